"""Which method runs when."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from verify._problem.names import suggestion
from verify._runtime.deadline import OutOfTime
from verify._search import reasons
from verify._search.flow.regions import RegionSearch
from verify._search.lifted.strategy import search_globally, search_locally
from verify._search.split.strategy import search_by_splitting
from verify._search.state import Search

# The shares of the time left for flow's first turn, and for another method's trial.
_FIRST_TURN, _TRIAL = 1 / 8, 1 / 10
# Shares are taken of no more than so many seconds. Flow goes on without a rival while a turn gains this share.
_LONGEST_PLAN, _LEAST_GAIN = 1200.0, 0.05
# A region this near to all that simulation shows leaves the other methods nothing to gain.
_NEARLY_ALL = 0.97


def run(search: Search, method: str) -> str:
    """Search until done, out of time or interrupted, and say how it ended."""
    try:
        if not search.is_plain:
            if method not in ("auto", "flow"):
                return reasons.needs_flow(search, method)
            search.remarks += [reasons.NO_GLOBAL_CLAIM] * (not np.isfinite(search.bounds).any())
            _by_flow(search)
            return reasons.finished(search)
        if hopeless := reasons.hopeless(search.linearisation):
            return hopeless
        if not np.isfinite(search.bounds).any():
            with search.deadline.share(1 / 2):
                search_globally(search)
            if search.history:
                return "the Lyapunov function decreases at every state"
            search.remarks.append(reasons.not_global(search))
        if not (search.linearisation.is_kinked and search.linearisation.close_counterexample):
            _METHODS[method](search)
        return reasons.finished(search)
    except OutOfTime:
        return reasons.stopped(search, reasons.OUT_OF_TIME)
    except KeyboardInterrupt:
        return reasons.stopped(search, reasons.INTERRUPTED)


def _by_flow(search: Search, flow: RegionSearch | None = None) -> None:
    flow = flow or RegionSearch(search)
    if not flow.is_finished:
        flow.run()
    if not flow.is_finished:
        raise OutOfTime


class _Contest:
    """Flow leads, since it proves a region at once and can go on at any time. The other methods get trials against it.

    Lifted gets its trial early if flow is still far from all that converges, and split once flow gains little. The time
    that is left then goes first to the method that gained fastest in its last turn.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._flow = search, RegionSearch(search)
        self._gains: dict[str, float] = {}
        self._seconds: dict[str, float] = defaultdict(float)
        self._unfinished: dict[str, float] = {}

    def __call__(self) -> None:
        try:
            self._share_the_time()
        finally:
            times = ", ".join(f"{name} for {seconds:.0f} s" for name, seconds in self._seconds.items())
            self._search.notes.append(f"method: {times}, by what each was gaining")

    def _share_the_time(self) -> None:
        seconds = self._share(_FIRST_TURN)
        self._flow_for(seconds)
        if self._flow.ceiling == math.inf and self._search.volume > 0:
            self._trial("lifted")
        while not self._flow.is_finished and self._gains["flow"] > _LEAST_GAIN:
            self._flow_for(seconds := 2 * seconds)
        for name in "split", "lifted":
            if name not in self._gains:
                self._trial(name)
        for name in sorted(self._unfinished, key=lambda name: (-self._unfinished[name], name != "flow")):
            if name == "flow":
                self._turn(name, partial(_by_flow, self._search, self._flow))
            elif not self._is_settled:
                self._turn(name, partial(_METHODS[name], self._search))

    @property
    def _is_settled(self) -> bool:
        return self._flow.is_complete or self._search.volume >= _NEARLY_ALL * self._flow.ceiling

    def _share(self, share: float) -> float:
        return share * min(self._search.deadline.remaining(), _LONGEST_PLAN)

    def _flow_for(self, seconds: float) -> None:
        """Until flow has a region, it must leave the others time."""
        with self._search.deadline.share(1 / 2) if self._search.volume <= 0 else nullcontext():
            self._turn("flow", partial(self._flow.run, seconds))
        if self._flow.is_finished:
            self._unfinished.pop("flow")

    def _trial(self, name: str) -> None:
        """A method that ends well within its trial has no more to give. With no region yet, a trial is long."""
        if self._is_settled:
            return
        seconds = self._share(_TRIAL if self._search.volume > 0 and not self._flow.is_finished else 1 / 2)
        with self._search.deadline.share(seconds / self._search.deadline.remaining()):
            self._turn(name, partial(_METHODS[name], self._search))
            if self._search.deadline.remaining() > seconds / 4:
                self._unfinished.pop(name)

    def _turn(self, name: str, work: Callable[[], object]) -> None:
        """Note the logarithm of what the volume gains, and for the method's rank the same for each second."""
        before, begun = self._search.volume, time.monotonic()
        try:
            work()
        finally:
            after, seconds = self._search.volume, time.monotonic() - begun
            self._gains[name] = math.log(after / before) if before > 0 else math.inf if after > 0 else 0.0
            self._seconds[name] += seconds
            self._unfinished[name] = self._gains[name] / max(seconds, 1e-3)


_METHODS: dict[str, Callable[[Search], object]] = {
    "auto": lambda search: _Contest(search)(),
    "lifted": search_locally,
    "split": search_by_splitting,
    "flow": _by_flow,
}


def require_method(method: object) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        *others, last = map(repr, _METHODS)
        raise ValueError(f"method must be {', '.join(others)} or {last}, not {method!r}{suggestion(method, _METHODS)}")
