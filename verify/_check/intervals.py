"""Arrays of real numbers, each known to lie in an interval. Points run along the last axis.

`FloatIntervals` is fast. `BallIntervals` has the same operations at 128 bits, for where floats cancel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from flint import arb
from numpy.typing import ArrayLike

from torch_sa._shared import Floats, Nonlinearity, balls
from verify._check.arithmetic.matrices import Balls, product
from verify._check.arithmetic.precision import limits_of, middle_of
from verify._check.engine.lowering.functions import image
from verify._check.engine.vectors import EPSILON, TINY


class Intervals(Protocol):
    """Each operation encloses its exact result for all numbers in its operands. NaN stands for an unknown number."""

    @classmethod
    def of(cls, numbers: ArrayLike) -> Self:
        """Intervals that hold these floats or balls."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts, one after the other along the first axis."""

    @property
    def middle(self) -> Floats:
        """A float near each interval's centre."""

    def limits(self) -> tuple[Floats, Floats]:
        """A lower and an upper bound on each number."""

    def apply(self, function: Nonlinearity) -> Self: ...
    def auxiliary(self, function: Nonlinearity, index: int) -> Self: ...
    def __getitem__(self, index: Any) -> Self: ...
    def absolute(self) -> Self: ...
    def __add__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...
    def __matmul__(self, other: Self) -> Self: ...


Numbers = TypeVar("Numbers", bound=Intervals)


@dataclass(frozen=True, eq=False)
class FloatIntervals:
    """The numbers within `radius` of `middle`."""

    middle: Floats
    radius: Floats

    @classmethod
    def of(cls, numbers: ArrayLike) -> Self:
        array = np.asarray(numbers)
        if array.dtype != object:
            return cls(array.astype(float), np.zeros(array.shape))
        middle, radius = np.vectorize(middle_of, otypes=[float, float])(array)
        return cls(middle, np.maximum(radius, TINY))  # subnormals are slow

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([part.middle for part in parts]), np.concatenate([part.radius for part in parts]))

    @classmethod
    def rounded(cls, middle: Floats, radius: Floats, size: Floats | float, terms: int) -> Self:
        """Widen a result by its rounding. Each of the three arrays is a computed sum of at most k = `terms` products.

        `size` is the sum for the middle, taken in absolute values. In any order of summation, the middle is off by at
        most about k u size, and the computed radius and size fall short by about the share k u. Twice that, with
        k + 4 for k, covers the terms of second order and the four operations here.
        """
        share = (terms + 4) * EPSILON
        return cls(middle, (radius + share * size) * (1 + share) + TINY)

    def limits(self) -> tuple[Floats, Floats]:
        """The neighbouring floats cover the rounding. An overflow leaves NaN."""
        radius = np.where(np.isfinite(self.middle) & np.isfinite(self.radius), self.radius, np.nan)
        return np.nextafter(self.middle - radius, -np.inf), np.nextafter(self.middle + radius, np.inf)

    def apply(self, function: Nonlinearity) -> Self:
        low, high = image(function, *self.limits())
        return self.rounded((low + high) / 2, (high - low) / 2, np.abs(low) + np.abs(high), 2)

    def auxiliary(self, function: Nonlinearity, index: int) -> Self:
        """Unknown, since only a function's values are tabulated."""
        return self.of(np.full(self.middle.shape, np.nan))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.middle[index], self.radius[index])

    def absolute(self) -> Self:
        return type(self)(np.abs(self.middle), self.radius)

    def __add__(self, other: Self) -> Self:
        middle = self.middle + other.middle
        return self.rounded(middle, self.radius + other.radius, np.abs(middle), 2)

    def __sub__(self, other: Self) -> Self:
        return self + type(self)(-other.middle, other.radius)

    def __mul__(self, other: Self) -> Self:
        """|a b - m n| <= |m| s + r (|n| + s), for a within r of m and b within s of n."""
        middle = self.middle * other.middle
        radius = np.abs(self.middle) * other.radius + self.radius * (np.abs(other.middle) + other.radius)
        return self.rounded(middle, radius, np.abs(middle), 3)

    def __matmul__(self, other: Self) -> Self:
        """The bound for a product, summed."""
        left, right = np.abs(self.middle), np.abs(other.middle)
        middle = self.middle @ other.middle
        radius = left @ other.radius + self.radius @ (right + other.radius)
        return self.rounded(middle, radius, left @ right, left.shape[-1] + 2)


@dataclass(frozen=True, eq=False)
class BallIntervals:
    """To be used within `exclusive_precision`."""

    balls: Balls

    @classmethod
    def of(cls, numbers: ArrayLike) -> Self:
        return cls(balls(numbers))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([part.balls for part in parts]))

    @property
    def middle(self) -> Floats:
        return self.balls.astype(float)

    def limits(self) -> tuple[Floats, Floats]:
        low, high = np.vectorize(limits_of, otypes=[float, float])(self.balls)
        return low, high

    def apply(self, function: Nonlinearity) -> Self:
        return type(self)(np.frompyfunc(function.value, 1, 1)(self.balls))

    def auxiliary(self, function: Nonlinearity, index: int) -> Self:
        return self.of(np.frompyfunc(lambda v: arb(function.auxiliaries(v)[index]), 1, 1)(self.balls))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.balls[index])

    def absolute(self) -> Self:
        return type(self)(np.abs(self.balls))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.balls + other.balls)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.balls - other.balls)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.balls * other.balls)

    def __matmul__(self, other: Self) -> Self:
        return type(self)(product(self.balls, other.balls))
