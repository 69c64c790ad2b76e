"""Which method takes the next step.

This is stride scheduling (Waldspurger and Weihl, 1995) by counted work. The method that stands to reach most leads, and
each other gets its own share of the leader's work. The clock only stops the search. So a call passes through the same
results on every run, and more time never gives less.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from verify._check.arithmetic.modes import single_threaded_blas, single_threaded_torch
from verify._runtime.deadline import Deadline, OutOfTime
from verify._search import reasons
from verify._search.method import Method
from verify._work import Work, counted_in, pay, spent

# A prospect that has risen by this factor is believed until all work has grown by the second. Both are round guesses.
_RISE, _CREDIT = 1.05, 2.0


def until_stopped(search: Callable[[], None], work: Work, deadline: Deadline) -> str | None:
    """Count the search's work, and stop it at the deadline or on Ctrl-C. Returns why it was stopped, if it was."""
    work.poll = deadline.remaining
    try:
        with counted_in(work), single_threaded_blas, single_threaded_torch():
            search()
    except OutOfTime:
        return reasons.OUT_OF_TIME
    except KeyboardInterrupt:
        return reasons.INTERRUPTED
    return None


@dataclass(eq=False)
class Contender:
    """A method and its standing.

    `share` gives its work beside the leader's; at 0 it waits. `due` is the leader's work at which its next step falls
    due, so a start above 0 gives the others a lead.
    """

    method: Method
    share: Callable[[], float] = lambda: 1.0
    due: float = 0.0
    work: int = 0
    proved: float = 0.0
    predicted: float = 0.0
    believed_until: float = 0.0


class Scheduler:
    """`best` gives the size of the best result so far, in the measure of the methods' prospects."""

    def __init__(self, contenders: Sequence[Contender], best: Callable[[], float]) -> None:
        self.contenders, self._best, self._now = contenders, best, 0.0

    def run(self, on_gain: Callable[[], None]) -> None:
        """Go on until no method has more to do. If it is stopped, it may be run again."""
        while self._best() < math.inf and (shares := self._shares()):
            pay(0)
            before = self._best()
            self._step(min(shares, key=lambda each: each.due + each.method.next_work / shares[each]), shares)
            if self._best() > before:
                with counted_in(None):
                    on_gain()

    def _shares(self) -> dict[Contender, float]:
        shares = {each: share for each in self.contenders if not each.method.is_finished and (share := each.share())}
        return shares | {max(shares, key=self._standing): 1.0} if shares else {}

    def _standing(self, contender: Contender) -> float:
        is_believed = spent() <= contender.believed_until
        return max(contender.proved, contender.method.prospect if is_believed else 0.0)

    def _step(self, contender: Contender, shares: dict[Contender, float]) -> None:
        """A method that has waited is owed nothing for that time."""
        self._now = max(self._now, min(each.due for each in shares))
        for each in self.contenders:
            each.due = max(each.due, self._now)
        begun, before = spent(), self._best()
        try:
            contender.method.step()
        finally:
            took = spent() - begun
            contender.work += took
            self._judge(contender, before)
            contender.due += max(took, 1) / self._shares().get(contender, 1.0)

    def _judge(self, contender: Contender, before: float) -> None:
        best, prospect = self._best(), contender.method.prospect
        if best > before:
            contender.proved = contender.predicted = best
        if best > before or prospect > _RISE * contender.predicted:
            contender.predicted = max(prospect, contender.predicted)
            contender.believed_until = _CREDIT * spent()
