"""The time limit of a call."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(Exception):
    """The time limit has passed."""


class Deadline:
    """A time on the monotonic clock at which work must end."""

    def __init__(self, end: float = math.inf) -> None:
        self._end = end

    def remaining(self) -> float:
        """The seconds left; raises OutOfTime if there are none."""
        seconds = self._end - time.monotonic()
        if seconds <= 0:
            raise OutOfTime
        return seconds

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Give a block this share of the time left, and go on after it if that runs out."""
        final, self._end = self._end, time.monotonic() + share * self.remaining()
        try:
            yield
        except OutOfTime:
            pass
        finally:
            self._end = final

    def expire(self) -> None:
        """Leave no time, so that work on every thread ends."""
        self._end = -math.inf
