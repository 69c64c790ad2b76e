"""Which method runs when."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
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


def _by_gain(search: Search) -> None:
    """Flow leads, since it proves a region at once and can go on at any time. The others get trials against it.

    The time that is left then goes first to the method that gained fastest in its last turn.
    """
    flow, rates = RegionSearch(search), {}
    seconds = min(search.deadline.remaining(), _LONGEST_PLAN) * _FIRST_TURN

    def turn(name: str, work: Callable[[], object], limit: float) -> None:
        before, begun, is_finished = search.volume, time.monotonic(), False
        with search.deadline.share(min(limit / search.deadline.remaining(), 1 / 2) if search.volume > 0 else 1 / 2):
            work()
            is_finished = flow.is_finished if name == "flow" else search.deadline.remaining() > limit / 4
        gain = math.log(search.volume / before) if before > 0 else math.inf if search.volume > 0 else 0.0
        rates[name] = -math.inf if is_finished else gain / (time.monotonic() - begun)

    def is_done() -> bool:
        return search.volume >= _NEARLY_ALL * flow.ceiling

    turn("flow", lambda: flow.run(seconds), math.inf)
    for name in "lifted", "split":
        while not (flow.is_finished or name == "lifted") and rates["flow"] * seconds > _LEAST_GAIN:
            seconds = min(2 * seconds, search.deadline.remaining() * _TRIAL * 4)
            turn("flow", partial(flow.run, seconds), math.inf)
        if not is_done():
            turn(name, partial(_METHODS[name], search), min(search.deadline.remaining(), _LONGEST_PLAN) * _TRIAL)
    for name in sorted(rates, key=lambda name: (-rates[name], name != "flow")):
        if rates[name] > -math.inf and not is_done():
            _by_flow(search, flow) if name == "flow" else _METHODS[name](search)


_METHODS: dict[str, Callable[[Search], object]] = {
    "auto": _by_gain,
    "lifted": search_locally,
    "split": search_by_splitting,
    "flow": _by_flow,
}


def require_method(method: object) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        *others, last = map(repr, _METHODS)
        raise ValueError(f"method must be {', '.join(others)} or {last}, not {method!r}{suggestion(method, _METHODS)}")
