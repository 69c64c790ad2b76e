"""The values that a discrete expression can take, such as a mask, an index or a quantised signal."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

from torch_sa._graph.jumps import Floor, Round, Step
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU, Nonlinearity

Limits = tuple[Fraction, Fraction]


@dataclass(frozen=True)
class Lattice:
    """The whole multiples of `grain`, between two `limits` if it has any."""

    grain: Fraction
    limits: Limits | None = None

    @classmethod
    def point(cls, number: float | Fraction) -> Lattice:
        exact = Fraction(number)
        return cls(abs(exact), (exact, exact))

    @property
    def is_whole(self) -> bool:
        return self.grain.denominator == 1

    @property
    def low(self) -> Fraction | float:
        return self.limits[0] if self.limits else -math.inf

    @property
    def high(self) -> Fraction | float:
        return self.limits[1] if self.limits else math.inf

    def __add__(self, other: Lattice) -> Lattice:
        grain = common_grain(self.grain, other.grain)
        if not (self.limits and other.limits):
            return Lattice(grain)
        return Lattice(grain, (self.limits[0] + other.limits[0], self.limits[1] + other.limits[1]))

    def __mul__(self, other: Lattice) -> Lattice:
        corners = [a * b for a in self.limits or () for b in other.limits or ()]
        return Lattice(self.grain * other.grain, (min(corners), max(corners)) if corners else None)


def common_grain(a: Fraction, b: Fraction) -> Fraction:
    """The greatest number of which both are whole multiples."""
    return Fraction(math.gcd(a.numerator, b.numerator), math.lcm(a.denominator, b.denominator))


def image(function: Nonlinearity, argument: Lattice | None) -> Lattice | None:
    """The lattice of a function's values, if they are known to lie on one. The argument may lie on none."""
    limits = argument.limits if argument else None
    if type(function) is Step:
        return Lattice(Fraction(1), (Fraction(0), Fraction(1)))
    if type(function) in (Floor, Round):
        whole = math.floor if type(function) is Floor else round
        return Lattice(Fraction(1), limits and (Fraction(whole(limits[0])), Fraction(whole(limits[1]))))
    if argument and type(function) is Clamp:
        low, high = Fraction(function.low), Fraction(function.high)
        least, greatest = (min(max(end, low), high) for end in limits or (low, high))
        return Lattice(common_grain(argument.grain, common_grain(low, high)), (least, greatest))
    if argument and type(function) is LeakyReLU:
        leak = Fraction(function.leak)
        points = [*limits, min(max(Fraction(0), limits[0]), limits[1])] if limits else []
        values = [point if point > 0 else leak * point for point in points]
        return Lattice(argument.grain / leak.denominator, (min(values), max(values)) if values else None)
    return None
