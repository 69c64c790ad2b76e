"""Which method runs when."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from verify._problem.names import suggestion
from verify._runtime.deadline import OutOfTime
from verify._search import reasons
from verify._search.lifted.strategy import SMALL_BLOCK, search_globally, search_locally
from verify._search.split.strategy import search_by_splitting
from verify._search.state import Search

# The number of cells grows exponentially with the states.
_FEW_STATES, _MOST_STATES = 4, 6
_GOOD_SHARE = 0.25


def run(search: Search, method: str) -> str:
    """Search until done, out of time or interrupted, and say how it ended."""
    try:
        if not np.isfinite(search.bounds).any():
            with search.deadline.share(1 / 2):
                search_globally(search)
            if search.history:
                return "the Lyapunov function decreases at every state"
            search.remarks.append(reasons.not_global(search))
        if search.linearisation.is_kinked and search.linearisation.close_counterexample:
            return reasons.finished(search)
        _METHODS[method](search)
        return reasons.finished(search)
    except OutOfTime:
        return reasons.stopped(search, "the time limit was reached; raise time_limit to search further")
    except KeyboardInterrupt:
        return reasons.stopped(search, "the search was interrupted")


def _choose(search: Search) -> None:
    """Split finds the larger regions, but beyond the plane it may find none in time, so lifted leads if it can."""
    n = len(search.bounds)
    if n > _FEW_STATES:
        search.notes.append(f"method: lifted, as {n} states take too many cells to split finely")
        search_locally(search)
        if n <= _MOST_STATES:
            search.notes[-1] += "; then split in the time left"
            search_by_splitting(search)
    elif n > 2 and search.lifted_size <= SMALL_BLOCK:
        search.notes.append(f"method: lifted for a first region, then split, as there are only {n} states")
        with search.deadline.share(1 / 8):
            search_locally(search, thorough=False)
        search_by_splitting(search)
    else:
        search.notes.append(f"method: split, which finds the larger regions with up to {_FEW_STATES} states")
        if search_by_splitting(search) < _GOOD_SHARE:
            search.notes[-1] += "; then lifted, as split fell short"
            search_locally(search)


_METHODS: dict[str, Callable[[Search], object]] = {
    "auto": _choose,
    "lifted": search_locally,
    "split": search_by_splitting,
}


def require_method(method: object) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        *others, last = map(repr, _METHODS)
        raise ValueError(f"method must be {', '.join(others)} or {last}, not {method!r}{suggestion(method, _METHODS)}")
