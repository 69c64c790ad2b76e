"""The time limit of a call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_GRACE = 2.0


class OutOfTime(Exception):
    """The time limit has passed."""


class Deadline:
    """A time on the monotonic clock at which work must end."""

    def __init__(self, end: float = math.inf) -> None:
        self._end = self._last = end

    def remaining(self) -> float:
        """The seconds left; raises OutOfTime if there are none."""
        seconds = self._end - time.monotonic()
        if seconds <= 0:
            raise OutOfTime
        return seconds

    def remaining_in_all(self) -> float:
        """The same, but to the whole call's limit, which a turn may be extended to."""
        return self.remaining() + (self._last - self._end if self._end < self._last else 0.0)

    def require_in_time(self) -> None:
        """For a check, whose result is worth finishing: raises OutOfTime only a little after the whole call's limit."""
        if time.monotonic() > self._last + _GRACE:
            raise OutOfTime

    def share(self, share: float) -> AbstractContextManager[Any]:
        """Give a block this share of the time left, and go on after it if that runs out."""
        return self.turn(share * self.remaining())

    @contextmanager
    def turn(self, seconds: float) -> Iterator[Callable[[float], None]]:
        """The same for so many seconds. The block gets a function that leaves it at least so many more."""
        final, self._end = self._end, min(time.monotonic() + seconds, self._end)

        def extend(more: float) -> None:
            self._end = max(self._end, min(time.monotonic() + more, final))

        try:
            yield extend
        except OutOfTime:
            pass
        finally:
            self._end = final

    def expire(self) -> None:
        """Leave no time, so that work on every thread ends."""
        self._end = -math.inf
