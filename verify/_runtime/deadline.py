"""The time limit of a call."""

from __future__ import annotations

import math
import time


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
