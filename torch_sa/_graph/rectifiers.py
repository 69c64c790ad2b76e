"""GELU, Mish, ELU and log-sigmoid. The checker trusts their ball methods.

Their limits are the values at their turning points, rounded outwards.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from flint import arb
from torch import Tensor

from torch_sa._graph.nonlinearities import Nonlinearity, hull, monotone
from torch_sa._graph.smooth import logistic
from torch_sa._graph.turning import Turning

_CUBIC = 0.044715


@dataclass(frozen=True)
class GELU(Turning):
    """v times the normal distribution function."""

    name = "gelu"
    value_turns = (-0.7517915246935645,)
    slope_turns = -1.4142135623730951, 1.4142135623730951
    curvature_turns = -2.0, 0.0, 2.0

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.gelu(v)

    def _value(self, v: arb) -> arb:
        return v * _normal_distribution(v)

    def _slope(self, v: arb) -> arb:
        return _normal_distribution(v) + v * _normal_density(v)

    def _curvature(self, v: arb) -> arb:
        return (2 - v * v) * _normal_density(v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-0.128905), arb(1.128905)

    def limits(self) -> tuple[float, float]:
        return -0.169972, math.inf


@dataclass(frozen=True)
class TanhGELU(Turning):
    """GELU's approximation v (1 + tanh(g)) / 2, with g = sqrt(2 / pi) (v + 0.044715 v^3)."""

    name = "gelu_tanh"
    value_turns = (-0.7524614220710163,)
    slope_turns = -1.4185040087908283, 1.4185040087908283
    curvature_turns = -2.013480724624258, 0.0, 2.013480724624258

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.gelu(v, approximate="tanh")

    def _inner(self, v: arb) -> tuple[arb, arb, arb]:
        """g and its first two derivatives."""
        scale, square = (2 / arb.pi()).sqrt(), _CUBIC * v * v
        return scale * v * (1 + square), scale * (1 + 3 * square), 6 * scale * _CUBIC * v

    def _value(self, v: arb) -> arb:
        return v * logistic(2 * self._inner(v)[0])

    def _slope(self, v: arb) -> arb:
        g, rise, _ = self._inner(v)
        return logistic(2 * g) + v * rise * _sech_squared(g) / 2

    def _curvature(self, v: arb) -> arb:
        g, rise, bend = self._inner(v)
        return _sech_squared(g) * (rise + v * (bend / 2 - rise * rise * g.tanh()))

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-0.128994), arb(1.128994)

    def limits(self) -> tuple[float, float]:
        return -0.170041, math.inf


@dataclass(frozen=True)
class Mish(Turning):
    """v tanh(log(1 + exp(v)))."""

    name = "mish"
    value_turns = (-1.1924312145154952,)
    slope_turns = -2.256376396360793, 1.4905711794854284
    curvature_turns = -3.2673378465204044, -0.08793443131491421, 2.114842563020877

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.mish(v)

    def _value(self, v: arb) -> arb:
        return v * _softplus(v).tanh()

    def _slope(self, v: arb) -> arb:
        inner = _softplus(v)
        return inner.tanh() + v * _sech_squared(inner) * logistic(v)

    def _curvature(self, v: arb) -> arb:
        inner, rise = _softplus(v), logistic(v)
        return _sech_squared(inner) * rise * (2 + v * (1 - rise - 2 * rise * inner.tanh()))

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(-0.112527), arb(1.088499)

    def limits(self) -> tuple[float, float]:
        return -0.308844, math.inf


@dataclass(frozen=True)
class LogSigmoid(Turning):
    """-log(1 + exp(-v)), from which softmax is composed."""

    name = "log_sigmoid"
    curvature_turns = (0.0,)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(v)

    def _value(self, v: arb) -> arb:
        return -_softplus(-v)

    def _slope(self, v: arb) -> arb:
        return logistic(-v)

    def _curvature(self, v: arb) -> arb:
        return -_sech_squared(v / 2) / 4

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(1)

    def limits(self) -> tuple[float, float]:
        return -math.inf, 0.0


@dataclass(frozen=True)
class ELU(Nonlinearity):
    """v for positive v and alpha (exp(v) - 1) otherwise. Its slope jumps at zero unless alpha is 1."""

    name = "elu"
    alpha: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.alpha < math.inf:
            raise ValueError(f"an ELU's alpha must be finite and not negative, not {self.alpha}")

    def __call__(self, v: Tensor) -> Tensor:
        return torch.nn.functional.elu(v, self.alpha)

    def value(self, v: arb) -> arb:
        return monotone(lambda point: point if point > 0 else self.alpha * point.expm1(), v)

    def slope(self, v: arb) -> arb:
        return self._derivative(v, arb(1))

    def curvature(self, v: arb) -> arb:
        return arb(math.nan) if self.alpha != 1 and v.contains(0) else self._derivative(v, arb(0))

    def _derivative(self, v: arb, on_the_right: arb) -> arb:
        """Left of zero, every derivative is alpha exp(v)."""
        if v > 0:
            return on_the_right
        if v < 0:
            return self.alpha * monotone(arb.exp, v)
        return hull([self.alpha * v.lower().exp(), arb(self.alpha), on_the_right])

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(max(self.alpha, 1.0))

    def limits(self) -> tuple[float, float]:
        return -self.alpha, math.inf


def _normal_distribution(v: arb) -> arb:
    return (-v / arb(2).sqrt()).erfc() / 2


def _normal_density(v: arb) -> arb:
    return (-v * v / 2).exp() / (2 * arb.pi()).sqrt()


def _sech_squared(v: arb) -> arb:
    """The slope of tanh. FLINT's own sech is not finite on a huge ball."""
    small = (-2 * abs(v)).exp()
    return 4 * small / (1 + small) ** 2


def _softplus(v: arb) -> arb:
    """log(1 + exp(v)), by way of an exponential that cannot overflow."""
    return v + (-v).exp().log1p() if v > 0 else v.exp().log1p()
