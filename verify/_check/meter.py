"""The count of a check's work, which stops it at a limit. No verdict rests on it.

Each step of the checker pays before it starts, from the sizes of what it is handed. No clock is read, so a certificate
costs the same on every machine. A unit of work is about a nanosecond of one core.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from verify._work import pay

# The units for an operation on one ball in an array, for a multiply-add inside a product of ball matrices, and for a
# call into NumPy on small arrays.
BALL, MULTIPLY_ADD, CALL = 400, 30, 10_000
BALL_BYTES = 100

GRAPH = "the size of its graph"
# This cause has a limit of its own.
CELLS = "its cells times their steps times the size of its graph"

_MINUTE, _GIB = 60e9, 2**30
_MOST_WORK, _MOST_CELL_WORK, _MOST_BYTES = 20 * _MINUTE, 120 * _MINUTE, 8 * _GIB


class OverLimit(ValueError):
    """A file may be sound, but reading or checking it would take at least `factor` times what is allowed."""

    def __init__(self, cause: str, factor: float) -> None:
        super().__init__(cause)
        self.advice = "a larger limit_factor" if factor > 1e6 else f"a limit_factor of at least {math.ceil(factor)}"


class Meter:
    """Work and memory by cause. Work adds up. Of memory, each cause counts with the most that it needs at once."""

    def __init__(self, limit_factor: float = math.inf) -> None:
        self._limit_factor = limit_factor
        self.work: dict[str, float] = defaultdict(float)
        self.memory: dict[str, float] = defaultdict(float)

    def spend(self, cause: str, units: float, memory: float = 0) -> None:
        self.work[cause] += units
        self.memory[cause] = max(self.memory[cause], memory)
        self.require_within(self._limit_factor)

    def require_within(self, factor: float) -> None:
        """Raise `OverLimit` if the count so far is beyond a limit times the factor."""
        others = {cause: units for cause, units in self.work.items() if cause != CELLS}
        accounts = [
            (others, _MOST_WORK, _MINUTE, "minutes"),
            ({CELLS: self.work.get(CELLS, 0)}, _MOST_CELL_WORK, _MINUTE, "minutes"),
            (self.memory, _MOST_BYTES, _GIB, "GiB"),
        ]
        amounts, limit, unit, name = max(accounts, key=lambda account: sum(account[0].values()) / account[1])
        if (total := sum(amounts.values())) > limit * factor:
            allowed, cause = limit * factor / unit, max(amounts, key=amounts.__getitem__)
            raise OverLimit(
                f"checking it could take {total / unit:.3g} {name}, where {allowed:.3g} are allowed, "
                f"mostly for {cause}",
                total / limit,
            )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Send what this thread spends in the block to this meter."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)


_running: ContextVar[Meter | None] = ContextVar("meter", default=None)


def spend(cause: str, units: float, memory: float = 0) -> None:
    """Pay for a step that needs so many units of work and bytes. A search is not charged, but may stop here."""
    pay(0)
    if meter := _running.get():
        meter.spend(cause, units, memory)
