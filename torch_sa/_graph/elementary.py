"""The elementary functions of plants and input features. The checker trusts their ball methods."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from flint import arb
from torch import Tensor

from torch_sa._graph.nonlinearities import Constraints, Nonlinearity, monotone
from torch_sa._polynomial import Polynomial


@dataclass(frozen=True)
class _Wave(Nonlinearity):
    """A sine of any phase."""

    def curvature(self, v: arb) -> arb:
        return -self.value(v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-1), arb(1)

    def limits(self) -> tuple[float, float]:
        return -1.0, 1.0


@dataclass(frozen=True)
class Sin(_Wave):
    name = "sin"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.sin(v)

    def value(self, v: arb) -> arb:
        return v.sin()

    def slope(self, v: arb) -> arb:
        return v.cos()


@dataclass(frozen=True)
class Cos(_Wave):
    name = "cos"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.cos(v)

    def value(self, v: arb) -> arb:
        return v.cos()

    def slope(self, v: arb) -> arb:
        return -v.sin()


@dataclass(frozen=True)
class Exp(Nonlinearity):
    name = "exp"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.exp(v)

    def value(self, v: arb) -> arb:
        return monotone(arb.exp, v)

    def slope(self, v: arb) -> arb:
        return self.value(v)

    def curvature(self, v: arb) -> arb:
        return self.value(v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(math.inf)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class _Singular(Nonlinearity):
    """A function with a singularity at zero. It and its first two derivatives are monotone wherever it is smooth."""

    is_total = False

    @abstractmethod
    def _is_smooth(self, v: arb) -> bool:
        """Whether the function is proved smooth on the whole ball."""

    def _on(self, v: arb, formula: Callable[[arb], arb]) -> arb:
        return monotone(formula, v) if v.is_finite() and self._is_smooth(v) else arb(math.nan)


@dataclass(frozen=True)
class Sqrt(_Singular):
    """The square root. Proofs count zero as outside its domain, because the slope is unbounded there."""

    name = "sqrt"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.sqrt(v)

    def _is_smooth(self, v: arb) -> bool:
        return v > 0

    def value(self, v: arb) -> arb:
        return self._on(v, arb.sqrt)

    def slope(self, v: arb) -> arb:
        return self._on(v, lambda point: point.rsqrt() / 2)

    def curvature(self, v: arb) -> arb:
        return self._on(v, lambda point: -point.rsqrt() / point / 4)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(math.inf)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        return [y * y - v], [y]


@dataclass(frozen=True)
class Log(_Singular):
    name = "log"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.log(v)

    def _is_smooth(self, v: arb) -> bool:
        return v > 0

    def value(self, v: arb) -> arb:
        return self._on(v, arb.log)

    def slope(self, v: arb) -> arb:
        return self._on(v, lambda point: 1 / point)

    def curvature(self, v: arb) -> arb:
        return self._on(v, lambda point: -1 / (point * point))

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(math.inf)


@dataclass(frozen=True)
class Reciprocal(_Singular):
    name = "reciprocal"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.reciprocal(v)

    def _is_smooth(self, v: arb) -> bool:
        return v > 0 or v < 0

    def value(self, v: arb) -> arb:
        return self._on(v, lambda point: 1 / point)

    def slope(self, v: arb) -> arb:
        return self._on(v, lambda point: -1 / (point * point))

    def curvature(self, v: arb) -> arb:
        return self._on(v, lambda point: 2 / (point * point * point))

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-math.inf), arb(math.inf)  # every tangent falls, but a chord across the pole rises

    def constraints(self, v: Polynomial, y: Polynomial, auxiliaries: Sequence[Polynomial]) -> Constraints:
        return [y * v - 1], []
