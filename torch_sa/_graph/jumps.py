"""The three discontinuous functions, from which every switch is composed. The checker trusts their ball methods."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from flint import arb
from torch import Tensor

from torch_sa._graph.nonlinearities import Nonlinearity, monotone


@dataclass(frozen=True)
class _Staircase(Nonlinearity):
    """A nondecreasing function that is constant between its jumps. A ball that ends on a jump touches it."""

    is_continuous = False

    @abstractmethod
    def _at(self, v: arb) -> arb:
        """The value at the exact point v."""

    @abstractmethod
    def _is_flat(self, v: arb) -> bool:
        """Whether the ball is proved to touch no jump."""

    def value(self, v: arb) -> arb:
        if not v.is_finite():
            return arb(math.nan)
        return self._at(v.mid()) if self._is_flat(v) else monotone(self._at, v)

    def slope(self, v: arb) -> arb:
        return arb(0) if v.is_finite() and self._is_flat(v) else arb(math.nan)

    def curvature(self, v: arb) -> arb:
        return self.slope(v)

    def slope_limits(self) -> tuple[arb, arb]:
        return arb(0), arb(math.inf)


@dataclass(frozen=True)
class Step(_Staircase):
    """1 for positive v, and 0 otherwise."""

    name = "step"

    def __call__(self, v: Tensor) -> Tensor:
        return v.clamp(0, 1).ceil()  # unlike a comparison, this keeps NaN

    def _at(self, v: arb) -> arb:
        return arb(int(v > 0))

    def _is_flat(self, v: arb) -> bool:
        return v > 0 or v < 0

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True)
class Floor(_Staircase):
    """The greatest integer that is at most v."""

    name = "floor"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.floor(v)

    def _at(self, v: arb) -> arb:
        return v.floor()

    def _is_flat(self, v: arb) -> bool:
        return not v.contains_integer()


@dataclass(frozen=True)
class Round(_Staircase):
    """The nearest integer, and the even one of two that are equally near."""

    name = "round"

    def __call__(self, v: Tensor) -> Tensor:
        return torch.round(v)

    def _at(self, v: arb) -> arb:
        below, above = v.floor(), v.ceil()
        excess = v - below
        if excess == 0.5:
            return below if (below / 2).is_integer() else above
        if excess < 0.5:
            return below
        return above if excess > 0.5 else below.union(above)

    def _is_flat(self, v: arb) -> bool:
        offset = v - self._at(v.mid())
        return offset > -0.5 and offset < 0.5
