"""One neuron or product, in deviations from its value at the equilibrium.

A unit's output deviates by slopes . (its arguments' deviations) + weights . (its own variables). Each own variable
is zero at the equilibrium, and of second order there unless a kink lies on it. A unit states what it knows as small
polynomials in its arguments' deviations followed by its own variables.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from flint import arb

from torch_sa._shared import Floats, Nonlinearity, PiecewiseLinear, Polynomial, hull, locate, monomials_in
from verify._check.arithmetic.matrices import inverse, zeros
from verify._check.certificate import Rejected

if TYPE_CHECKING:
    from verify._check.intervals import Numbers

_Z = [Polynomial.variable(index).as_balls() for index in range(16)]
_PIECES = 8
# A product of two bounds of this size is still a float, as the search needs.
_LARGEST = 1e100


@dataclass(frozen=True)
class Local:
    """What holds while the arguments' deviations stay in given balls."""

    output: arb
    variables: list[arb]
    inequalities: dict[str, Polynomial]


class Unit(ABC):
    """`definitions[j]` is a polynomial of order two or more that equals own variable j."""

    slopes: list[arb]
    weights: list[arb]
    inequalities: dict[str, Polynomial]
    equalities: dict[str, Polynomial]
    definitions: dict[int, Polynomial]

    @abstractmethod
    def within(self, ranges: Sequence[arb]) -> Local:
        """Bounds and inequalities for arguments that deviate within these balls."""

    @abstractmethod
    def read(self, arguments: Sequence[Floats]) -> list[Floats]:
        """The own variables in floating point, from the arguments' values."""

    @abstractmethod
    def enclose(self, arguments: Sequence[Numbers]) -> list[Numbers]:
        """The own variables, from intervals that hold the arguments' values."""


class Neuron(Unit):
    """A scalar nonlinearity whose argument at the equilibrium lies in the ball `centre`."""

    def __init__(self, function: Nonlinearity, centre: arb) -> None:
        self.function, self.centre, self.value = function, centre, function.value(centre)
        self.inequalities, self.equalities, self.definitions = {}, {}, {}
        self._lift()
        self.output = Polynomial.linear(np.array([*self.slopes, *self.weights], dtype=object))
        low, high = function.limits()
        if low > -math.inf and high < math.inf:
            self.inequalities["floor"] = self.output + (self.value - low)
            self.inequalities["ceiling"] = (high - self.value) - self.output
            self.inequalities["limits"] = self.inequalities["floor"] * self.inequalities["ceiling"]

    @abstractmethod
    def _lift(self) -> None:
        """Choose the own variables, and state what holds for every argument at which the function is defined."""


@cache
def _hinge_polynomials(j: int, side: int) -> tuple[Polynomial, Polynomial, Polynomial]:
    """own, own - push and own * (push - own), which are exact at any precision."""
    own, push = _Z[1 + j], side * _Z[0]
    return own, own - push, own * (push - own)


@dataclass(frozen=True)
class _Hinge:
    """relu(side * (v - knot)) = relu(push - gap), where the push is side times the argument's deviation.

    The own variable is its deviation. The side makes the gap non-negative, unless the knot lies inside the ball that
    holds the argument at x*.
    """

    knot: float
    side: int
    gap: arb


class Hinged(Neuron):
    """A piecewise linear function. Each hinge is lifted on the side that is flat at x*."""

    function: PiecewiseLinear

    def _lift(self) -> None:
        slope = self.function.line()[1]
        self.weights = []
        self._hinges: list[_Hinge] = []
        for j, (knot, weight) in enumerate(self.function.hinges()):
            side = -1 if self.centre > knot else 1
            if side < 0:  # relu(v) = v + relu(-v)
                slope += weight
            self.weights.append(weight)
            self._hinges.append(_Hinge(knot, side, side * (knot - self.centre)))
            self._state_facts(j, self._hinges[j])
        self.slopes = [slope]

    def _state_facts(self, j: int, hinge: _Hinge) -> None:
        """If the gap's sign is unknown, only the sector is left: own lies between 0 and the push."""
        own, lead, sector = _hinge_polynomials(j, hinge.side)
        if hinge.gap >= 0:
            off = lead + hinge.gap
            self.inequalities |= {f"on{j}": own, f"off{j}": off}
            self.equalities[f"switch{j}"] = own * off
        if hinge.gap > 0:
            self.definitions[j] = sector * (1 / hinge.gap)
        if not hinge.gap.is_zero():
            self.inequalities[f"sector{j}"] = sector

    def within(self, ranges: Sequence[arb]) -> Local:
        (span,) = ranges
        variables, inequalities = [], {}
        for j, hinge in enumerate(self._hinges):
            push, gap = hinge.side * span, hinge.gap
            reach = push.upper()
            if not gap >= 0:
                variables.append(push.union(arb(0)))
            elif reach <= gap:
                variables.append(arb(0))
            else:
                variables.append((reach - gap).union(arb(0)))
                if gap > 0:  # a convex function lies below its chord
                    chord = (1 - gap / reach).upper()
                    inequalities[f"chord{j}"] = _Z[1 + j] * (chord * hinge.side * _Z[0] - _Z[1 + j])
        return Local(self._output_range(span), variables, inequalities)

    def _output_range(self, span: arb) -> arb:
        """The extremes lie at the ends and at the knots between them."""
        whole = self.centre + span
        low, high = whole.lower(), whole.upper()
        knots = [arb(hinge.knot) for hinge in self._hinges if low <= hinge.knot <= high]
        return hull([self.function.value(v) for v in (low, high, *knots)]) - self.value

    def read(self, arguments: Sequence[Floats]) -> list[Floats]:
        return [np.maximum(hinge.side * (arguments[0] - hinge.knot), 0) for hinge in self._hinges]

    def enclose(self, arguments: Sequence[Numbers]) -> list[Numbers]:
        (v,), variables = arguments, []
        for hinge in self._hinges:
            beyond = (v - v.of(hinge.knot)) * v.of(hinge.side)
            at_equilibrium = (abs(hinge.gap) - hinge.gap) / 2
            variables.append((beyond + beyond.absolute()) * v.of(0.5) - v.of(at_equilibrium))
        return variables


class Curved(Neuron):
    """Any other function. It lifts what the tangent at x* leaves of its value, and of each auxiliary variable."""

    def _lift(self) -> None:
        if not (self.value.is_finite() and self.function.slope(self.centre).is_finite()):
            raise Rejected(f"{self.function.name} is not proved defined at the equilibrium")
        self._at_equilibrium = [self.value, *self.function.auxiliaries(self.centre)]
        count = len(self._at_equilibrium)
        self.weights = [arb(1), *zeros(count - 1)]
        shifted = [_Z[1 + j] + value for j, value in enumerate(self._at_equilibrium)]
        exact = self.function.constraints(_Z[0] + self.centre, shifted[0], shifted[1:])
        if exact is None or len(exact[0]) != count:
            self._tangents = [self.function.slope(self.centre).mid(), *zeros(count - 1)]
        else:
            self._lift_exactly(*exact)
        self.slopes = self._tangents[:1]
        if sector := self._sector(*self.function.slope_limits()):
            self.inequalities["sector"] = sector[0] * sector[1]

    def _lift_exactly(self, equalities: list[Polynomial], inequalities: list[Polynomial]) -> None:
        """The equalities hold at the equilibrium, so they read a dv + J dy + higher terms = 0. Solve them for dy."""
        count = len(equalities)
        jacobian = zeros(count, 1 + count)
        for row, equality in zip(jacobian, equalities, strict=True):
            places = locate(monomials_in(range(1 + count), 1, 1)[::-1], equality.monomials)
            row[places >= 0] = equality.coefficients[places[places >= 0]]
        solver = -inverse(jacobian[:, 1:], f"the Jacobian of {self.function.name}'s constraints")
        self._tangents = list(solver @ jacobian[:, 0])
        deviations = [_Z[0], *(_Z[1 + j] + tangent * _Z[0] for j, tangent in enumerate(self._tangents))]
        higher = [equality.part(2).substitute(deviations) for equality in equalities]
        for j, row in enumerate(solver):
            self.definitions[j] = Polynomial.sum(terms * weight for terms, weight in zip(higher, row, strict=True))
            self.equalities[f"curve{j}"] = _Z[1 + j] - self.definitions[j]
        self.inequalities |= {f"branch{j}": side.substitute(deviations) for j, side in enumerate(inequalities)}

    def _sector(self, low: arb, high: arb) -> list[Polynomial]:
        """That the chord from the equilibrium has a slope between low and high."""
        return slope_factors(_Z[0], _Z[1], low - self.slopes[0], high - self.slopes[0])

    def within(self, ranges: Sequence[arb]) -> Local:
        (span,) = ranges
        chords, rises, remainders = self._walk_outwards(span)
        if not all(bound.is_finite() and bound.abs_upper() < _LARGEST for bound in (*chords, *rises)):
            fault = "bounded" if self.function.is_total else "defined"
            raise Rejected(f"{self.function.name} is not proved {fault} on the whole domain")
        sector = hull(chords)
        above, below = self._sector(sector.lower(), sector.upper())
        auxiliaries = [arb(0, math.inf) for _ in self._at_equilibrium[1:]]
        direct = self.function.value(self.centre + span.union(arb(0))) - self.value
        output = hull(rises).intersection(direct) if direct.is_finite() else hull(rises)
        return Local(output, [hull(remainders), *auxiliaries], {"chord": above * below})

    def _walk_outwards(self, span: arb) -> tuple[list[arb], list[arb], list[arb]]:
        """Balls whose hulls hold the slope of each chord from x*, its rise, and what the tangent leaves of that.

        On piece k of equal pieces, a chord is a mean of the chord to the piece's start and a slope within the piece,
        in which the slope weighs at most 1 / (k + 1). The pieces cover the range, so finite slopes on all of them
        prove the function defined on it.
        """
        tangent = self.slopes[0]
        chords, rises, remainders = [self.function.slope(self.centre)], [arb(0)], [arb(0)]
        for end in (span.lower(), span.upper()):
            stops = [] if end == 0 else [end * k / _PIECES for k in range(_PIECES + 1)]
            for k, (near, far) in enumerate(pairwise(stops)):
                slope = self.function.slope(self.centre + near.union(far))
                rise = self.function.value(self.centre + near) - self.value
                further = rise + slope * (far - near)
                chord = rise / near if k else slope
                chords += [chord, (k * chord + slope) / (k + 1)]
                rises += [rise, further]
                remainders += [rise - tangent * near, further - tangent * far]
        return chords, rises, remainders

    def read(self, arguments: Sequence[Floats]) -> list[Floats]:
        v = torch.from_numpy(arguments[0])
        values = [self.function(v), *self.function.auxiliaries(v)]
        deviation = arguments[0] - float(self.centre)
        return [
            value.numpy() - float(base) - float(tangent) * deviation
            for value, base, tangent in zip(values, self._at_equilibrium, self._tangents, strict=True)
        ]

    def enclose(self, arguments: Sequence[Numbers]) -> list[Numbers]:
        (v,) = arguments
        values = [v.apply(self.function), *(v.auxiliary(self.function, j) for j in range(len(self.weights) - 1))]
        deviation = v - v.of(self.centre)
        return [
            value - v.of(base) - v.of(tangent) * deviation
            for value, base, tangent in zip(values, self._at_equilibrium, self._tangents, strict=True)
        ]


class Multiplied(Unit):
    """A product. It lifts the product of its factors' deviations."""

    def __init__(self, left: arb, right: arb, is_square: bool) -> None:
        self.slopes, self.weights, self._is_square = [right, left], [arb(1)], is_square
        self.definitions = {0: _Z[0] * _Z[1]}
        self.equalities = {"product": _Z[2] - self.definitions[0]}
        self.inequalities = {"square": _Z[2]} if is_square else {}

    def within(self, ranges: Sequence[arb]) -> Local:
        left, right = ((span.lower(), span.upper()) for span in ranges)
        corners = [a * b for a, b in zip(left, right, strict=True)]
        own = hull([*corners, arb(0)] if self._is_square else [*corners, left[0] * right[1], left[1] * right[0]])
        inequalities = {
            f"chord{j}": product_sector(j, low, high)
            for j, (low, high) in enumerate([left] if self._is_square else [left, right])
        }
        # A product is extreme at a corner, and a square at an end or where its argument is zero.
        pairs = [(a, a) for a in left] if self._is_square else [(a, b) for a in left for b in right]
        outputs = [a * b + self.slopes[0] * a + self.slopes[1] * b for a, b in pairs]
        if self._is_square and ranges[0].overlaps(-self.slopes[0]):
            outputs.append(-self.slopes[0] * self.slopes[0])
        return Local(hull(outputs), [own], inequalities)

    def read(self, arguments: Sequence[Floats]) -> list[Floats]:
        return [(arguments[0] - float(self.slopes[1])) * (arguments[1] - float(self.slopes[0]))]

    def enclose(self, arguments: Sequence[Numbers]) -> list[Numbers]:
        left, right = arguments
        return [(left - left.of(self.slopes[1])) * (right - right.of(self.slopes[0]))]


def product_sector(j: int, low: arb, high: arb) -> Polynomial:
    """Non-negative for a product whose factor j deviates by between low and high."""
    return (_Z[2] - low * _Z[1 - j]) * (high * _Z[1 - j] - _Z[2])


def slope_factors(run: Polynomial, rise: Polynomial, low: arb, high: arb) -> list[Polynomial]:
    """Two polynomials whose product is non-negative if rise / run lies between the slopes, if either is finite."""
    if not (low.is_finite() or high.is_finite()):
        return []
    return [rise - low * run if low.is_finite() else run, high * run - rise if high.is_finite() else run]


def neuron(function: Nonlinearity, centre: arb) -> Neuron:
    return (Hinged if isinstance(function, PiecewiseLinear) else Curved)(function, centre)
