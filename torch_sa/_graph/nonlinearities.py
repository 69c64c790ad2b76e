"""Scalar nonlinearities, one class each, holding everything that is known of them.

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

from torch_sa import functional
from torch_sa._polynomial import Polynomial

Constraints = tuple[list[Polynomial], list[Polynomial]]

REGISTRY: dict[str, type[Nonlinearity]] = {}


@dataclass(frozen=True)
class Nonlinearity(ABC):
    """A Lipschitz function of one real variable. Its fields are floats, and are stored in certificates."""

    name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            if cls.name in REGISTRY and REGISTRY[cls.name].__module__ == __name__:
                raise ValueError(f"the name {cls.name!r} belongs to a built-in nonlinearity")
            REGISTRY[cls.name] = cls

    @property
    def parameters(self) -> tuple[float, ...]:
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
        """A lower and an upper bound on the slope over the whole line."""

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


@dataclass(frozen=True)
class SASoftplus(Smooth):
    """v/2 + sqrt(c + v^2/4): the positive root of y (y - v) = c."""

    name = "sa_softplus"
    c: float

    def __post_init__(self) -> None:
        _require_positive(self.c)

    def __call__(self, v: Tensor) -> Tensor:
        return functional.sa_softplus(v, self.c)

    def value(self, v: arb) -> arb:
        return _rising(self._at, v)

    def _at(self, v: arb) -> arb:
        root = (self.c + v * v / 4).sqrt()
        return self.c / (root - v / 2) if v < 0 else root + v / 2

    def derivative(self, v: arb) -> arb:
        return self.value(v) / (2 * self.value(v) - v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        return [y * (y - v) - self.c], [y, y - v]


@dataclass(frozen=True)
class SATanh(Smooth):
    """c v / sqrt(1 + (c v)^2), which with w = 1 / sqrt(1 + (c v)^2) lies on the unit circle."""

    name = "sa_tanh"
    c: float

    def __post_init__(self) -> None:
        _require_positive(self.c)

    def __call__(self, v: Tensor) -> Tensor:
        return functional.sa_tanh(v, self.c)

    def auxiliaries(self, v: Any) -> list[Any]:
        scaled = self.c * v
        return [(1 + scaled * scaled).rsqrt()]

    def value(self, v: arb) -> arb:
        return _rising(lambda point: self.c * point * self.auxiliaries(point)[0], v)

    def derivative(self, v: arb) -> arb:
        return self.c * self.auxiliaries(v)[0] ** 3

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(self.c)

    def limits(self) -> tuple[float, float]:
        return -1.0, 1.0

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        (w,) = auxiliaries
        return [y * y + w * w - 1, y - self.c * v * w], [w]


@dataclass(frozen=True)
class SASigmoid(Smooth):
    """(1 + SATanh(v / 2)) / 2, which has the logistic function's value and slope at zero."""

    name = "sa_sigmoid"
    _odd: ClassVar[SATanh]

    def __call__(self, v: Tensor) -> Tensor:
        return functional.sa_sigmoid(v)

    def auxiliaries(self, v: Any) -> list[Any]:
        return self._odd.auxiliaries(v)

    def value(self, v: arb) -> arb:
        return (1 + self._odd.value(v)) / 2

    def derivative(self, v: arb) -> arb:
        return self._odd.derivative(v) / 2

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(0.25)

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        return self._odd.constraints(v, 2 * y - 1, auxiliaries)


@dataclass(frozen=True)
class Tanh(Smooth):
    """The hyperbolic tangent, which no polynomial constraints describe."""

    name = "tanh"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.tanh(v)

    def value(self, v: arb) -> arb:
        return _rising(arb.tanh, v)

    def derivative(self, v: arb) -> arb:
        return v.sech() ** 2

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return -1.0, 1.0


@dataclass(frozen=True)
class Sigmoid(Smooth):
    """The logistic function 1 / (1 + exp(-v))."""

    name = "sigmoid"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.sigmoid(v)

    def value(self, v: arb) -> arb:
        return _rising(lambda point: 1 / (1 + (-point).exp()), v)

    def derivative(self, v: arb) -> arb:
        return (v / 2).sech() ** 2 / 4

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(0.25)

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True)
class Softplus(Smooth):
    """log(1 + exp(beta v)) / beta on the whole line, without torch's switch to the identity."""

    name = "softplus"
    beta: float = 1.0
    # Beyond this value of beta v, the function and the identity are the same float64.
    THRESHOLD: ClassVar[float] = 40.0

    def __post_init__(self) -> None:
        _require_positive(self.beta, "beta")

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.softplus(v, self.beta, self.THRESHOLD)

    def value(self, v: arb) -> arb:
        return _rising(self._at, v)

    def _at(self, v: arb) -> arb:
        tail = (-abs(self.beta * v)).exp().log1p() / self.beta
        return tail + (v + abs(v)) / 2

    def derivative(self, v: arb) -> arb:
        return Sigmoid().value(self.beta * v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf


def _rising(formula: Callable[[arb], arb], v: arb) -> arb:
    """A rising function on a ball, from its ends. A formula taken on a wide ball itself gives far too much."""
    return formula(v) if v.is_exact() else formula(v.lower()).union(formula(v.upper()))


def hull(parts: Sequence[arb]) -> arb:
    """A ball that holds all the parts."""
    whole = parts[0]
    for part in parts[1:]:
        whole = whole.union(part)
    return whole


def _require_positive(c: float, name: str = "c") -> None:
    if not 0 < c < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {c}")


SASigmoid._odd = SATanh(0.5)
