"""The count of a search's work. It comes from sizes alone, so it is the same on a busy machine and an idle one.

A unit is about a nanosecond of one core. No verdict rests on the count.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

SECOND = 1e9


class _Overdrawn(Exception):
    pass


class Work:
    """`poll` is called at each payment, and ends the search by raising."""

    def __init__(self) -> None:
        self.units, self.limit = 0, math.inf
        self.poll: Callable[[], object] = lambda: None
        self._lock = Lock()

    def pay(self, units: float) -> None:
        """From any thread. Whole numbers add up to the same sum in any order."""
        with self._lock:
            self.units += int(units)
        self.poll()
        if self.units > self.limit:
            raise _Overdrawn


_running: ContextVar[Work | None] = ContextVar("work", default=None)


@contextmanager
def counted_in(work: Work | None) -> Iterator[None]:
    """Send what this thread pays in the block to this count."""
    token = _running.set(work)
    try:
        yield
    finally:
        _running.reset(token)


def running() -> Work | None:
    return _running.get()


def pay(units: float) -> None:
    """Outside a search, work is free. Work whose result is cached pays 0, which only lets the search stop."""
    if work := running():
        work.pay(units)


def spent() -> int:
    work = running()
    return work.units if work else 0


@contextmanager
def at_most(units: float) -> Iterator[None]:
    """Leave the block once it has paid so much, and go on after it. It must pay from this thread alone."""
    work = running() or Work()
    outer, work.limit = work.limit, min(work.units + units, work.limit)
    try:
        yield
    except _Overdrawn:
        if work.units > outer:
            raise
    finally:
        work.limit = outer
