"""A cheap account of one call: the operations that met the input, and the constants that they met it with."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Whether a call takes these steps depends on the input's type, and they change no value by more than rounding.
COPIES = frozenset({"_to_copy", "clone"})
EXIT = "a read of the input's value"
_SINGLE = torch.finfo(torch.float32)


@dataclass(frozen=True)
class Tolerance:
    """How far two constants may differ: `relative` to the first's largest entry, plus an `absolute` amount."""

    relative: float = 0.0
    absolute: float = 0.0
    allows_overflow: bool = False

    def admits(self, left: Any, right: Any) -> bool:
        if left is right:
            return True
        left, right = _numbers(left), _numbers(right)
        if left.shape != right.shape or (left.dtype.kind != "f" and right.dtype.kind != "f"):
            return np.array_equal(left, right)
        if self.allows_overflow:
            left, right = (np.clip(part, _SINGLE.min, _SINGLE.max) for part in (left, right))
        size = np.abs(left[np.isfinite(left)]).max(initial=0) + _SINGLE.tiny
        return np.allclose(left, right, rtol=0, atol=self.relative * size + self.absolute, equal_nan=True)


_EXACT = Tolerance()


@dataclass(frozen=True)
class Step:
    name: str
    constants: list[Any]


@dataclass
class Steps:
    """`literals` are the numbers that Python gave to any operation, to float32's precision.

    `completed` counts the steps that computed something and did not fail.
    """

    taken: list[Step] = field(default_factory=list)
    literals: set[float] = field(default_factory=set)
    rounds_constants: bool = False
    completed: int = 0
    calls_numpy: bool = False

    @property
    def names(self) -> set[str]:
        return {step.name for step in self.taken}

    @property
    def reads_input(self) -> bool:
        return not self.names.isdisjoint({EXIT, "_local_scalar_dense"})

    def add(self, name: str, constants: list[Any]) -> None:
        if name not in COPIES:
            self.taken.append(Step(name, constants))

    def add_literals(self, numbers: Any) -> None:
        with np.errstate(over="ignore"):
            values = np.asarray(numbers, dtype=np.float32).ravel()
        self.literals.update(values[~np.isnan(values)].tolist())

    def difference(self, other: Steps, tolerance: Tolerance = _EXACT) -> str | None:
        """The name of the first step that differs, if any does."""
        for mine, theirs in zip_longest(self.taken, other.taken):
            if mine is None or theirs is None:
                return (mine or theirs).name
            if mine.name != theirs.name or len(mine.constants) != len(theirs.constants):
                return mine.name
            if not all(map(tolerance.admits, mine.constants, theirs.constants)):
                return mine.name
        return None


def _numbers(constant: Any) -> np.ndarray:
    if not isinstance(constant, Tensor):
        return np.asarray(constant)
    dense = constant.detach().to_dense()
    return (dense.double() if dense.is_floating_point() else dense).numpy(force=True)
