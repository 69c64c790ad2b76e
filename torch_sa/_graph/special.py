"""Inverse trigonometric and hyperbolic functions, and erf. The checker trusts their ball methods."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from flint import arb
from torch import Tensor

from torch_sa._graph.turning import Turning

_ABOVE_PI = math.nextafter(math.pi, math.inf)
_ROOT_HALF, _ROOT_THIRD = 0.7071067811865476, 0.5773502691896257


@dataclass(frozen=True)
class Atan(Turning):
    name = "atan"
    slope_turns = (0.0,)
    curvature_turns = -_ROOT_THIRD, _ROOT_THIRD

    def __call__(self, v: Tensor) -> Tensor:
        return torch.atan(v)

    def _value(self, v: arb) -> arb:
        return v.atan()

    def _slope(self, v: arb) -> arb:
        return 1 / (1 + v * v)

    def _curvature(self, v: arb) -> arb:
        return -2 * v * self._slope(v) ** 2

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return -_ABOVE_PI / 2, _ABOVE_PI / 2


@dataclass(frozen=True)
class Asin(Turning):
    """The inverse sine. Proofs count -1 and 1 as outside its domain, because the slope is unbounded there."""

    name = "asin"
    is_total = False
    domain = -1.0, 1.0
    slope_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.asin(v)

    def _value(self, v: arb) -> arb:
        return v.asin()

    def _slope(self, v: arb) -> arb:
        return ((1 - v) * (1 + v)).rsqrt()

    def _curvature(self, v: arb) -> arb:
        return v * self._slope(v) ** 3

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(1), arb(math.inf)

    def limits(self) -> tuple[float, float]:
        return -_ABOVE_PI / 2, _ABOVE_PI / 2


@dataclass(frozen=True)
class Acos(Turning):
    """The inverse cosine, on the domain of the inverse sine."""

    name = "acos"
    is_total = False
    domain = -1.0, 1.0
    slope_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.acos(v)

    def _value(self, v: arb) -> arb:
        return v.acos()

    def _slope(self, v: arb) -> arb:
        return -((1 - v) * (1 + v)).rsqrt()

    def _curvature(self, v: arb) -> arb:
        return v * self._slope(v) ** 3

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-math.inf), arb(-1)

    def limits(self) -> tuple[float, float]:
        return 0.0, _ABOVE_PI


@dataclass(frozen=True)
class Sinh(Turning):
    name = "sinh"
    slope_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.sinh(v)

    def _value(self, v: arb) -> arb:
        return v.sinh()

    def _slope(self, v: arb) -> arb:
        return v.cosh()

    def _curvature(self, v: arb) -> arb:
        return v.sinh()

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(1), arb(math.inf)


@dataclass(frozen=True)
class Cosh(Turning):
    name = "cosh"
    value_turns = curvature_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.cosh(v)

    def _value(self, v: arb) -> arb:
        return v.cosh()

    def _slope(self, v: arb) -> arb:
        return v.sinh()

    def _curvature(self, v: arb) -> arb:
        return v.cosh()

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-math.inf), arb(math.inf)

    def limits(self) -> tuple[float, float]:
        return 1.0, math.inf


@dataclass(frozen=True)
class Asinh(Turning):
    name = "asinh"
    slope_turns = (0.0,)
    curvature_turns = -_ROOT_HALF, _ROOT_HALF

    def __call__(self, v: Tensor) -> Tensor:
        return torch.asinh(v)

    def _value(self, v: arb) -> arb:
        return v.asinh()

    def _slope(self, v: arb) -> arb:
        return (1 + v * v).rsqrt()

    def _curvature(self, v: arb) -> arb:
        return -v * self._slope(v) ** 3

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)


@dataclass(frozen=True)
class Acosh(Turning):
    """The inverse hyperbolic cosine. Proofs count 1 as outside its domain, because the slope is unbounded there."""

    name = "acosh"
    is_total = False
    domain = 1.0, math.inf

    def __call__(self, v: Tensor) -> Tensor:
        return torch.acosh(v)

    def _value(self, v: arb) -> arb:
        return ((v - 1) * (v + 1)).sqrt().asinh()

    def _slope(self, v: arb) -> arb:
        return ((v - 1) * (v + 1)).rsqrt()

    def _curvature(self, v: arb) -> arb:
        return -v * self._slope(v) ** 3

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(math.inf)

    def limits(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class Atanh(Turning):
    name = "atanh"
    is_total = False
    domain = -1.0, 1.0
    slope_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.atanh(v)

    def _value(self, v: arb) -> arb:
        return (v.log1p() - (-v).log1p()) / 2

    def _slope(self, v: arb) -> arb:
        return 1 / ((1 - v) * (1 + v))

    def _curvature(self, v: arb) -> arb:
        return 2 * v * self._slope(v) ** 2

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(1), arb(math.inf)


@dataclass(frozen=True)
class Erf(Turning):
    name = "erf"
    slope_turns = (0.0,)
    curvature_turns = -_ROOT_HALF, _ROOT_HALF

    def __call__(self, v: Tensor) -> Tensor:
        return torch.erf(v)

    def _value(self, v: arb) -> arb:
        return v.erf()

    def _slope(self, v: arb) -> arb:
        return 2 * (-v * v).exp() / arb.const_sqrt_pi()

    def _curvature(self, v: arb) -> arb:
        return -2 * v * self._slope(v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1.12838)  # above 2 / sqrt(pi)

    def limits(self) -> tuple[float, float]:
        return -1.0, 1.0
