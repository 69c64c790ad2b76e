"""Recognising a switch that is a piecewise linear function of one linear form, and writing it better.

If it is continuous, as where(x > 0, x, 0.1 * x) is, it becomes a sum of ReLUs. A step whose argument is zero on a whole
interval, as in clamp(u) != u, becomes steps at that interval's ends.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from heapq import heappop, heappush
from weakref import WeakKeyDictionary

from flint import fmpq

from torch_sa._graph.jumps import Step
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU, Nonlinearity
from torch_sa._trace.expressions import Applied, Expressions, Scalar, Sum, Times
from torch_sa._trace.switching.profiles import Line, Profile

Terms = dict[Scalar, Fraction]

# How many nested functions are searched for the linear form, and how many steps one reading may take.
_DEPTH, _EFFORT = 4, 48
_ZERO, _ONE = Fraction(0), Fraction(1)
_EXPANDED: WeakKeyDictionary[Scalar, tuple[Terms, Fraction, list[Scalar]]] = WeakKeyDictionary()


class _NotPiecewise(Exception):
    """The scalar is no piecewise linear function of the form, or is too large to tell."""


@dataclass(frozen=True)
class Reading:
    """Profiles of some scalars as functions of the sum of `terms`, wherever the `guards` are defined."""

    terms: Terms
    guards: list[Scalar]
    profiles: list[Profile]


def read_together(*scalars: Scalar) -> Reading | None:
    """The scalars as functions of one linear form, which is sought inside the first."""
    for argument in reversed(list(_arguments(scalars[0]))):
        reader = _Reader(argument)
        try:
            profiles = [reader.profile(scalar) for scalar in scalars]
        except _NotPiecewise:
            continue
        return Reading(reader.terms, reader.guards, profiles)
    return None


def simplified(e: Expressions, scalar: Scalar) -> Scalar:
    """The scalar without its jumps if they cancel, and otherwise as it is."""
    reading = read_together(scalar) if scalar.has_jump else None
    if reading is None or not (profile := reading.profiles[0]).is_continuous:
        return scalar
    central = profile.line_after(_ZERO)
    terms = {atom: central.gain * weight for atom, weight in reading.terms.items()}
    for knot, left, right in zip(profile.knots, profile.lines, profile.lines[1:], strict=False):
        if (hinge := _applied(e, LeakyReLU(), reading, knot, 1 if knot > 0 else -1)) is None:
            return scalar
        terms[hinge] = terms.get(hinge, _ZERO) + right.gain - left.gain
    return _guarded_sum(e, terms, central.offset, reading) or scalar


def step(e: Expressions, v: Scalar) -> Scalar:
    """The step of v, written if possible so that no step's argument is zero on a whole interval."""
    plain = e.apply(Step(), v)
    reading = read_together(plain, v)
    if reading is None or Line(_ZERO) not in reading.profiles[1].lines:
        return plain
    profile, terms = reading.profiles[0], defaultdict[Scalar, Fraction](Fraction)
    offset = profile.lines[0].offset
    for knot, before, after in profile.jumps():
        offset += before
        for side, weight in (-1, -before), (1, after):
            if (part := _applied(e, Step(), reading, knot, side)) is None:
                return plain
            terms[part] += weight
    return _guarded_sum(e, terms, offset, reading) or plain


def _applied(e: Expressions, function: Nonlinearity, reading: Reading, knot: Fraction, side: int) -> Scalar | None:
    """The function of side * (the linear form - knot)."""
    argument = e.combination({atom: side * weight for atom, weight in reading.terms.items()}, -side * knot)
    return argument and e.apply(function, argument)


def _guarded_sum(e: Expressions, terms: Terms, offset: Fraction, reading: Reading) -> Scalar | None:
    total = e.combination(terms, offset)
    return total and e.guarded(total, [*reading.guards, *reading.terms])


def _arguments(scalar: Scalar) -> Iterator[Scalar]:
    """The arguments of the nested steps and kinks along the scalar's latest switch, from the outside in."""
    depth = 0
    while depth < _DEPTH:
        recipe = scalar.recipe
        if isinstance(recipe, Applied) and profile_of(recipe.function):
            yield (scalar := recipe.sources[0])
            depth += 1
        elif isinstance(recipe, Sum | Times) and (sources := _varying(recipe)):
            scalar = max(sources, key=lambda source: (source.has_jump, source.order))
        else:
            return


def _varying(recipe: Sum | Times) -> list[Scalar]:
    weights: Sequence[float] = recipe.weights if isinstance(recipe, Sum) else (1, 1)
    return [source for source, weight in zip(recipe.sources, weights, strict=True) if weight and source.value is None]


def profile_of(function: Nonlinearity) -> Profile | None:
    if type(function) is Step:
        return Profile((_ZERO,), (_ZERO,), (Line(_ZERO), Line(_ONE)))
    if type(function) is LeakyReLU:
        return Profile((_ZERO,), (_ZERO,), (Line(_ZERO, Fraction(function.leak)), Line(_ZERO, _ONE)))
    if type(function) is Clamp:
        low, high = Fraction(function.low), Fraction(function.high)
        return Profile((low, high), (low, high), (Line(low), Line(_ZERO, _ONE), Line(high)))
    return None


def expand(scalar: Scalar, guards: list[Scalar]) -> tuple[Terms, Fraction]:
    """The scalar as weights on scalars that are not sums, and an offset. Parts of no weight are added to the guards."""
    if not isinstance(scalar.recipe, Sum):
        return ({scalar: _ONE}, _ZERO) if scalar.exact is None else ({}, scalar.exact)
    if scalar not in _EXPANDED:
        _EXPANDED[scalar] = _expanded(scalar)
    terms, offset, unweighted = _EXPANDED[scalar]
    guards += unweighted
    return dict(terms), offset


def _expanded(scalar: Scalar) -> tuple[Terms, Fraction, list[Scalar]]:
    """It counts in FLINT's rationals, which are many times faster than Python's."""

    def rational(number: float | Fraction) -> fmpq:
        return fmpq(*number.as_integer_ratio())

    pending, queue = {scalar: fmpq(1)}, [(-scalar.order, scalar)]
    terms, offset, unweighted = {}, fmpq(0), []
    while queue:
        _, part = heappop(queue)
        weight, recipe = pending.pop(part), part.recipe
        if not weight:
            unweighted.append(part)
        elif part.exact is not None:
            offset += weight * rational(part.exact)
        elif isinstance(recipe, Sum):
            scale = weight / rational(recipe.divisor)
            offset += scale * rational(recipe.bias)
            for source, factor in zip(recipe.sources, recipe.weights, strict=True):
                if source not in pending:
                    heappush(queue, (-source.order, source))
                pending[source] = pending.get(source, 0) + scale * rational(factor)
        else:
            terms[part] = Fraction(int(weight.p), int(weight.q))
    return terms, Fraction(int(offset.p), int(offset.q)), unweighted


class _Reader:
    """Reads scalars as functions of the linear part of one argument."""

    def __init__(self, argument: Scalar) -> None:
        self.guards: list[Scalar] = []
        self._profiles: dict[Scalar, Profile] = {}
        self._effort = 0
        terms, _ = expand(argument, self.guards)
        self.terms = dict.fromkeys(terms, _ONE) if len(terms) == 1 else terms

    def profile(self, scalar: Scalar) -> Profile:
        terms, offset = expand(scalar, self.guards)
        gains = {terms.pop(atom, _ZERO) / weight for atom, weight in self.terms.items()}
        self._effort += len(terms)
        if len(gains) != 1 or self._effort > _EFFORT:
            raise _NotPiecewise
        total = Profile.straight(Line(offset, gains.pop()))
        for atom, weight in terms.items():
            if atom not in self._profiles:
                self._profiles[atom] = self._nonlinear(atom)
            total = total.plus(weight, self._profiles[atom])
        return total

    def _nonlinear(self, atom: Scalar) -> Profile:
        recipe, found = atom.recipe, None
        if isinstance(recipe, Times):
            found = self.profile(recipe.sources[0]).times(self.profile(recipe.sources[1]))
        elif isinstance(recipe, Applied) and (outer := profile_of(recipe.function)):
            found = self.profile(recipe.sources[0]).then(outer)
        if found is None or len(found.knots) > _EFFORT:
            raise _NotPiecewise
        return found
