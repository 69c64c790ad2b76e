"""How "auto" shares its time between the methods.

Flow leads, since it proves a region at once and can go on at any time. If that leaves much to gain, the other methods
get trials against it. A trial is made longer each time that it beats the best region, or predicts to; but only once on
a prediction alone. Flow gets the time that is left.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from verify._search.flow.regions import RegionSearch, search_by_flow
from verify._search.lifted.strategy import search_locally
from verify._search.split.strategy import search_by_splitting
from verify._search.state import Search

# Shares of the time left, which counts as no more than _LONGEST_PLAN seconds.
_FIRST_TURN, _SPLIT_TRIAL, _LIFTED_TRIAL, _LONGEST_PLAN = 1 / 8, 1 / 3, 1 / 16, 1200.0
# A trial that gains this factor goes on for so many times as long as it has run, or the third if it only predicts to.
_GAIN, _EXTENSION, _CREDIT = 1.05, 3.0, 2.0
# With this share of what stays in simulation, flow goes on without a rival while it gains. With the second, no method
# has much to add. With less than the third, split's trial is twice as long.
_MOST, _NEARLY_ALL, _LITTLE = 0.4, 0.97, 0.1


def search_by_gain(search: Search) -> None:
    contest = _Contest(search)
    try:
        contest.run()
    finally:
        times = ", ".join(f"{name} for {seconds:.0f} s" for name, seconds in contest.seconds.items())
        search.notes.append(f"method: {times}" + ", shared by what each was gaining" * (len(contest.seconds) > 1))


class _Contest:
    def __init__(self, search: Search) -> None:
        self._search, self._flow = search, RegionSearch(search)
        self.seconds: dict[str, float] = defaultdict(float)

    def run(self) -> None:
        search, flow, seconds = self._search, self._flow, self._share(_FIRST_TURN)
        while self._flow_gains(seconds) and not flow.is_finished and search.volume >= _MOST * flow.expected:
            seconds *= 2
        # Split's cells multiply with each state, and so its chance falls.
        share = _SPLIT_TRIAL * min(1, 4 / len(search.bounds)) ** 2
        is_weak = not flow.is_finished and search.volume < _LITTLE * flow.expected
        if not self._trial("split", search_by_splitting, 2 * share if is_weak else share, 1):
            self._trial("lifted", search_locally, _LIFTED_TRIAL, 1 / 2)
        with self._timed("flow"):
            search_by_flow(search, flow)

    def _share(self, share: float) -> float:
        return share * min(self._search.deadline.remaining(), _LONGEST_PLAN)

    def _flow_gains(self, seconds: float) -> bool:
        """Until flow has a region, it must leave the others time."""
        search, before = self._search, self._search.volume
        with self._timed("flow"), search.deadline.share(1 / 2) if before <= 0 else nullcontext():
            self._flow.run(seconds)
        return search.volume > _GAIN * max(before, 0)

    def _trial(self, name: str, method: Callable[[Search], object], share: float, longest: float) -> bool:
        """Whether the method gained. It may take the share `longest` of the time at most, and all if flow has ended."""
        search, flow, begun = self._search, self._flow, time.monotonic()
        if flow.is_complete or search.volume >= _NEARLY_ALL * flow.ceiling:
            return False
        if search.at_rest.any() and search.volume > 0 and not flow.is_finished:
            return False  # only flow seeks the starts from which a controller at rest converges
        first = best = search.volume
        if flow.is_finished or first <= 0:
            share, longest = (1 if name == "lifted" else max(share, 1 / 8)), 1
        seconds, remaining, has_promised = self._share(share), search.deadline.remaining(), False

        with self._timed(name), search.deadline.turn(seconds) as extend:

            def go_on(factor: float) -> None:
                spent = time.monotonic() - begun
                extend(min(factor * spent, longest * remaining - spent))

            def on_gain() -> None:
                nonlocal best
                if search.volume > _GAIN * best:
                    best = search.volume
                    go_on(_EXTENSION)

            def on_prediction(volume: float) -> None:
                nonlocal has_promised
                if volume > _GAIN * search.volume and (best > first or not has_promised):
                    has_promised = True
                    go_on(_CREDIT)

            search.on_gain, search.on_prediction = on_gain, on_prediction
            try:
                method(search)
            finally:
                search.on_gain = search.on_prediction = None
        return best > first and not flow.is_finished

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        begun = time.monotonic()
        try:
            yield
        finally:
            self.seconds[name] += time.monotonic() - begun
