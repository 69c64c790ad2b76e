"""The smooth activations. The checker trusts their ball methods, as it does those of every nonlinearity."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from flint import arb
from torch import Tensor

from torch_sa import functional
from torch_sa._graph.nonlinearities import Constraints, Smooth, monotone
from torch_sa._polynomial import Polynomial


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
        return monotone(self._at, v)

    def _at(self, v: arb) -> arb:
        root = (self.c + v * v / 4).sqrt()
        return self.c / (root - v / 2) if v < 0 else root + v / 2

    def derivative(self, v: arb) -> arb:
        return self.value(v) / (2 * self.value(v) - v)

    def curvature(self, v: arb) -> arb:
        return _even(lambda size: self.c * (self.c + size * size / 4).rsqrt() ** 3 / 4, v)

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
        return monotone(lambda point: self.c * point * self.auxiliaries(point)[0], v)

    def derivative(self, v: arb) -> arb:
        return self.c * self.auxiliaries(v)[0] ** 3

    def curvature(self, v: arb) -> arb:
        return -3 * self.value(v) * self.c * self.c * _even(lambda size: self.auxiliaries(size)[0] ** 4, v)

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

    def curvature(self, v: arb) -> arb:
        return self._odd.curvature(v) / 2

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
        return monotone(arb.tanh, v)

    def derivative(self, v: arb) -> arb:
        return v.sech() ** 2

    def curvature(self, v: arb) -> arb:
        return -2 * self.value(v) * self.slope(v)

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
        return monotone(logistic, v)

    def derivative(self, v: arb) -> arb:
        return (v / 2).sech() ** 2 / 4

    def curvature(self, v: arb) -> arb:
        return Tanh().curvature(v / 2) / 8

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
        return monotone(self._at, v)

    def _at(self, v: arb) -> arb:
        tail = (-abs(self.beta * v)).exp().log1p() / self.beta
        return tail + (v + abs(v)) / 2

    def derivative(self, v: arb) -> arb:
        return Sigmoid().value(self.beta * v)

    def curvature(self, v: arb) -> arb:
        return self.beta * Sigmoid().slope(self.beta * v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf


def logistic(v: arb) -> arb:
    """1 / (1 + exp(-v)), by way of an exponential that cannot overflow."""
    if v > 0:
        return 1 / (1 + (-v).exp())
    small = v.exp()
    return small / (1 + small)


def _even(formula: Callable[[arb], arb], v: arb) -> arb:
    """A monotone function of |v| on a ball."""
    return formula(v.abs_lower()).union(formula(v.abs_upper()))


def _require_positive(c: float, name: str = "c") -> None:
    if not 0 < c < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {c}")


SASigmoid._odd = SATanh(0.5)
