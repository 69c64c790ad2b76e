"""A tally of the time and memory that a check would take, at the prices of one present-day core."""

from __future__ import annotations

from collections import defaultdict

from verify._result.storage.text import OverLimit

# Seconds for an operation on one ball in an array, for one multiply-add inside a product of ball matrices, and for
# a call into NumPy on small arrays.
BALL, MULTIPLY_ADD, CALL = 0.4e-6, 3e-8, 1e-5
BALL_BYTES = 100

CELLS = "its cells times their steps times the size of its graph"
_MOST_SECONDS, _MOST_CELL_SECONDS, _MOST_BYTES = 20 * 60, 2 * 3600, 8 * 2**30


class Budget:
    """Costs by cause. Memory is either `held` to the end, or `passing`, of which only the largest amount counts."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._held: dict[str, float] = defaultdict(float)
        self._passing: dict[str, float] = defaultdict(float)

    def spend(self, cause: str, seconds: float, *, held: float = 0, passing: float = 0) -> None:
        self._seconds[cause] += seconds
        self._held[cause] += held
        self._passing[cause] = max(self._passing[cause], passing)

    @property
    def seconds(self) -> float:
        return sum(self._seconds.values())

    @property
    def memory(self) -> float:
        return sum(self._held.values()) + max(self._passing.values(), default=0)

    def require_within(self, factor: float) -> None:
        others = {cause: seconds for cause, seconds in self._seconds.items() if cause != CELLS}
        sizes = {cause: held + self._passing[cause] for cause, held in self._held.items()}
        accounts = [
            (sum(others.values()), _MOST_SECONDS, 60, "minutes", others),
            (self._seconds[CELLS], _MOST_CELL_SECONDS, 60, "minutes", {CELLS: 1.0}),
            (self.memory, _MOST_BYTES, 2**30, "GiB", sizes),
        ]
        amount, limit, unit, name, causes = max(accounts, key=lambda account: account[0] / account[1])
        if amount > limit * factor:
            raise OverLimit(
                f"checking it could take {amount / unit:.3g} {name}, where {limit * factor / unit:.3g} are allowed, "
                f"mostly for {max(causes, key=causes.__getitem__)}",
                amount / limit,
            )
