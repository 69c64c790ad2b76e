"""Scalar nonlinearities, one class each, holding everything that is known of them: the bases, and those with kinks.

The checker trusts these classes. Their ball methods must enclose the true value for every point of the argument,
and must not combine two floats in floating point.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import torch
from flint import arb
from torch import Tensor

from torch_sa._polynomial import Polynomial

Constraints = tuple[list[Polynomial], list[Polynomial]]

REGISTRY: dict[str, type[Nonlinearity]] = {}


@dataclass(frozen=True)
class Nonlinearity(ABC):
    """A locally Lipschitz function of one real variable. Its fields are floats, and are stored in certificates.

    Subclass it as a frozen dataclass, for `register_activation`. It needs `name`, `__call__`, `value`, `slope` and
    `slope_limits`, which give an enclosure; the rest is optional. A ball is an `arb` of python-flint.

    Attributes:
        name: a class attribute, by which certificates refer to the class.
        is_total: False for one that is undefined somewhere. Its `value`, `slope` and `curvature` must then not be
            finite on any ball that may touch such a point, and its limits speak of the other points.
        is_continuous: False for one that jumps. Its `slope` and `curvature` must then not be finite on any ball that
            may touch a jump.
    """

    name: ClassVar[str]
    is_total: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            if cls.name in REGISTRY and REGISTRY[cls.name].__module__.startswith(f"{__package__}."):
                raise ValueError(f"the name {cls.name!r} belongs to a built-in nonlinearity")
            REGISTRY[cls.name] = cls

    @property
    def parameters(self) -> tuple[float, ...]:
        """The values of the fields."""
        return astuple(self)

    @abstractmethod
    def __call__(self, v: Tensor) -> Tensor:
        """The function in floating point."""

    @abstractmethod
    def value(self, v: arb) -> arb:
        """A ball that holds the function's values on the ball v."""

    @abstractmethod
    def slope(self, v: arb) -> arb:
        """A ball that holds the slope of every chord and tangent within the ball v."""

    @abstractmethod
    def slope_limits(self) -> tuple[arb, arb]:
        """A lower and an upper bound on the slope over the whole line. Either may be infinite."""

    def curvature(self, v: arb) -> arb | None:
        """A ball that holds the second derivative at every point of the ball v, or None if that is not known."""
        return None

    def limits(self) -> tuple[float, float]:
        """A lower and an upper bound on the value over the whole line."""
        return -math.inf, math.inf

    def auxiliaries(self, v: Any) -> list[Any]:
        """The values of the further variables that `constraints` needs, for a tensor or a ball."""
        return []

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints | None:
        """Equalities (= 0) and inequalities (>= 0) that hold exactly when y is the value at v, if there are any."""
        return None


@dataclass(frozen=True)
class PiecewiseLinear(Nonlinearity):
    """offset + gain * v + the sum of weight * relu(v - knot) over the hinges."""

    @abstractmethod
    def line(self) -> tuple[arb, arb]:
        """The offset and the gain."""

    @abstractmethod
    def hinges(self) -> list[tuple[float, arb]]:
        """The knots, in rising order, each with its weight."""

    def _pieces(self, v: arb) -> list[tuple[arb, arb]]:
        """The offset and gain of each piece that v may lie on."""
        pieces, (offset, gain) = [], self.line()
        for knot, weight in self.hinges():
            if not v > knot:
                pieces.append((offset, gain))
            if v <= knot:
                return pieces
            offset, gain = offset - weight * knot, gain + weight
        return [*pieces, (offset, gain)]

    def value(self, v: arb) -> arb:
        return hull([offset + gain * v for offset, gain in self._pieces(v)])

    def slope(self, v: arb) -> arb:
        return hull([gain for _, gain in self._pieces(v)])

    def slope_limits(self) -> tuple[arb, arb]:
        gains = [gain for _, gain in self._pieces(arb(0, math.inf))]
        return min(gain.lower() for gain in gains), max(gain.upper() for gain in gains)


@dataclass(frozen=True)
class LeakyReLU(PiecewiseLinear):
    """v for positive v and leak * v otherwise: ReLU at a leak of 0, the identity at 1, abs at -1."""

    name = "leaky_relu"
    leak: float = 0.0

    def __post_init__(self) -> None:
        if not math.isfinite(self.leak):
            raise ValueError(f"a leaky ReLU's negative slope must be finite, not {self.leak}")

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.leaky_relu(v, self.leak) if self.leak else torch.relu(v)

    def line(self) -> tuple[arb, arb]:
        return arb(0), arb(self.leak)

    def hinges(self) -> list[tuple[float, arb]]:
        return [] if self.leak == 1 else [(0.0, 1 - arb(self.leak))]

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        if self.leak == 1:
            return [y - v], []
        gaps = [y - self.leak * v, y - v]
        return [gaps[0] * gaps[1]], gaps if self.leak < 1 else [-gap for gap in gaps]


@dataclass(frozen=True)
class Clamp(PiecewiseLinear):
    """v held between two finite limits."""

    name = "clamp"
    low: float
    high: float

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"a clamp needs finite limits in rising order, not {self.low} and {self.high}")

    def __call__(self, v: Tensor) -> Tensor:
        return torch.clamp(v, self.low, self.high)

    def line(self) -> tuple[arb, arb]:
        return arb(self.low), arb(0)

    def hinges(self) -> list[tuple[float, arb]]:
        return [(self.low, arb(1)), (self.high, arb(-1))]

    def limits(self) -> tuple[float, float]:
        return self.low, self.high

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        above, below, cut = y - self.low, self.high - y, v - y
        return [], [above, below, cut * above, -cut * below]


@dataclass(frozen=True)
class Smooth(Nonlinearity):
    """A differentiable function whose slope is monotone on each side of zero."""

    @abstractmethod
    def derivative(self, v: arb) -> arb:
        """A ball that holds the derivative at the exact point v."""

    def slope(self, v: arb) -> arb:
        points = [v.lower(), v.upper(), *([arb(0)] if v.contains(0) else [])]
        return hull([self.derivative(point) for point in points])


def monotone(formula: Callable[[arb], arb], v: arb) -> arb:
    """A monotone function on a ball, from its ends. A formula taken on a wide ball itself gives far too much."""
    return formula(v) if v.is_exact() else formula(v.lower()).union(formula(v.upper()))


def hull(parts: Sequence[arb]) -> arb:
    """A ball that holds all the parts."""
    whole = parts[0]
    for part in parts[1:]:
        whole = whole.union(part)
    return whole
