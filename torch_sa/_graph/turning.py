"""Smooth functions whose range on a ball follows from its ends and their turning points. The checker trusts this."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

from flint import arb

from torch_sa._graph.nonlinearities import Nonlinearity, hull


@dataclass(frozen=True)
class Turning(Nonlinearity):
    """A function that is smooth on the open interval `domain`, and undefined outside it.

    The three lists of turns hold the float nearest to each local extremum of the function and of its first two
    derivatives. Each of these is monotone between its turns. A subclass's formulas need be tight only on points.
    """

    domain: ClassVar[tuple[float, float]] = -math.inf, math.inf
    value_turns: ClassVar[tuple[float, ...]] = ()
    slope_turns: ClassVar[tuple[float, ...]] = ()
    curvature_turns: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def _value(self, v: arb) -> arb: ...

    @abstractmethod
    def _slope(self, v: arb) -> arb: ...

    @abstractmethod
    def _curvature(self, v: arb) -> arb: ...

    def value(self, v: arb) -> arb:
        return self._range(self._value, self.value_turns, v)

    def slope(self, v: arb) -> arb:
        return self._range(self._slope, self.slope_turns, v)

    def curvature(self, v: arb) -> arb:
        return self._range(self._curvature, self.curvature_turns, v)

    def _range(self, formula: Callable[[arb], arb], turns: tuple[float, ...], v: arb) -> arb:
        if not (v.is_finite() and (self.is_total or self.domain[0] < v < self.domain[1])):
            return arb(math.nan)
        if v.is_exact():
            return formula(v)
        inner = [v.intersection(bracket) for bracket in _brackets(turns) if v.overlaps(bracket)]
        return hull([formula(part) for part in (v.lower(), v.upper(), *inner)])


@cache
def _brackets(turns: tuple[float, ...]) -> list[arb]:
    """Balls that hold the turning points. One at zero is exact."""
    return [arb(turn, 4 * math.ulp(turn) if turn else 0) for turn in turns]
