"""Which method runs when."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from verify._check.meter import interruptible
from verify._model.names import suggestion
from verify._runtime.deadline import OutOfTime
from verify._search import reasons
from verify._search.flow.regions import search_by_flow
from verify._search.lifted.strategy import search_globally, search_locally
from verify._search.sharing import search_by_gain
from verify._search.split.strategy import search_by_splitting
from verify._search.state import Search


def run(search: Search, method: str) -> str:
    """Search until done, out of time or interrupted, and say how it ended."""
    try:
        with interruptible(search.deadline.require_in_time):
            return (_run_plain if search.is_plain else _run_flow)(search, method)
    except OutOfTime:
        return reasons.stopped(search, reasons.OUT_OF_TIME)
    except KeyboardInterrupt:
        return reasons.stopped(search, reasons.INTERRUPTED)


def _run_flow(search: Search, method: str) -> str:
    """Only flow carries a model, and needs no proved equilibrium."""
    if method not in ("auto", "flow"):
        return reasons.needs_flow(search, method)
    if not search.specification.model.is_plain and not np.isfinite(search.bounds).any():
        search.remarks.append(reasons.NO_GLOBAL_CLAIM)
    search_by_flow(search)
    return reasons.finished(search)


def _run_plain(search: Search, method: str) -> str:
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


_METHODS: dict[str, Callable[[Search], object]] = {
    "auto": search_by_gain,
    "lifted": search_locally,
    "split": search_by_splitting,
    "flow": search_by_flow,
}


def require_method(method: object) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        *others, last = map(repr, _METHODS)
        raise ValueError(f"method must be {', '.join(others)} or {last}, not {method!r}{suggestion(method, _METHODS)}")
