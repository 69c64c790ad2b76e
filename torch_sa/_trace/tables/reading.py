"""Reading a scalar exactly as a polynomial in other scalars, whose coefficients are profiles along one axis.

Whatever is not piecewise linear along the axis stays as it is, as a factor. So a reading is always an identity.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

from torch_sa._graph.elementary import Reciprocal, Sqrt
from torch_sa._graph.jumps import Floor
from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._trace.expressions import Applied, Expressions, Scalar, Times
from torch_sa._trace.switching.piecewise import Terms, expand, profile_of
from torch_sa._trace.switching.profiles import Line, Profile

Monomial = tuple[Scalar, ...]

# The most steps of one floor, and the most terms of one product, that are followed.
_MOST_STEPS, _MOST_TERMS = 4096, 4096
# A floor is followed for so many steps beyond the last kink on it.
_MARGIN = 4
_ZERO, _ONE = Fraction(0), Fraction(1)
_IDENTITY = Line(_ZERO, _ONE)


def _constant(value: Fraction) -> Profile:
    return Profile.straight(Line(value))


_NOTHING, _UNIT = _constant(_ZERO), _constant(_ONE)


@dataclass(frozen=True)
class Expansion:
    """The sum of profile * monomial over the `terms`, wherever the `guards` are defined.

    It `has_switch` if a step or floor along the axis went into it.
    """

    terms: dict[Monomial, Profile]
    guards: frozenset[Scalar] = frozenset()
    has_switch: bool = False

    @classmethod
    def of(cls, terms: Iterable[tuple[Monomial, Fraction, Profile]], parts: list[Expansion]) -> Expansion:
        """The sum of weight * profile * monomial, which was made from these parts."""
        groups = defaultdict(list)
        for monomial, weight, profile in terms:
            groups[monomial].append((weight, profile))
        sums = {key: g[0][1] if len(g) == 1 and g[0][0] == 1 else Profile.sum(g) for key, g in groups.items()}
        guards = frozenset[Scalar]().union(*(part.guards for part in parts))
        kept = {key: profile for key, profile in sums.items() if profile != _NOTHING}
        return cls(kept, guards, any(part.has_switch for part in parts))

    @property
    def profile(self) -> Profile | None:
        """Its profile, if it depends on nothing but the axis."""
        return self.terms.get((), _NOTHING) if self.terms.keys() <= {()} else None


class Axis:
    """Reads scalars along the linear form that is the sum of weight * scalar over `form`."""

    def __init__(self, e: Expressions, form: Terms, kinks: dict[Scalar, list[Fraction]]) -> None:
        self._e, self.form, self._kinks = e, form, kinks
        self._start = max(atom.order for atom in form)
        self._fractions: set[Monomial] = set()
        self._atoms: dict[Scalar, Expansion] = {}

    def read(self, scalar: Scalar) -> Expansion:
        """Scalars are best read in the order of their making, which keeps the recursion shallow."""
        unweighted: list[Scalar] = []
        weights, offset = expand(scalar, unweighted)
        gains = {weights.get(atom, _ZERO) / weight for atom, weight in self.form.items()}
        gain = gains.pop() if len(gains) == 1 else _ZERO
        parts = {atom: self._atom(atom) for atom in weights if not (gain and atom in self.form)}
        terms = [(key, weights[atom], profile) for atom, part in parts.items() for key, profile in part.terms.items()]
        guarding = [self.read(part) for part in unweighted if part.is_partial]
        guarding.append(Expansion({}, frozenset(atom for atom in self.form if gain and atom.is_partial)))
        return Expansion.of([((), _ONE, Profile.straight(Line(offset, gain))), *terms], [*parts.values(), *guarding])

    def _atom(self, atom: Scalar) -> Expansion:
        if atom not in self._atoms:
            recipe, found = atom.recipe, None
            if atom.order > self._start and atom.value is None:
                if isinstance(recipe, Times):
                    found = _product(*map(self.read, recipe.sources))
                elif isinstance(recipe, Applied):
                    found = self._applied(atom, recipe.function)
            self._atoms[atom] = found or Expansion({(atom,): _UNIT}, frozenset([atom] if atom.is_partial else []))
        return self._atoms[atom]

    def _applied(self, atom: Scalar, function: Nonlinearity) -> Expansion | None:
        if (outer := profile_of(function)) is None and type(function) not in (Floor, Reciprocal, Sqrt):
            return None
        argument, terms = self.read(atom.recipe.sources[0]), None
        if outer is not None:
            terms = self._piecewise(outer, argument)
        elif (inner := argument.profile) is None:
            return None
        elif type(function) is Floor:
            terms = self._floor(atom, inner)
        elif inner.is_staircase:
            levels = [*inner.values, *(line.offset for line in inner.lines)]
            if type(function) is Sqrt:  # as a guard on an index that is always in range, it can go
                return Expansion({(atom,): _UNIT}, argument.guards) if min(levels) > 0 else None
            terms = {(): _mapped(inner, lambda level: 1 / level)} if all(levels) else None
        if terms is None:
            return None
        has_switch = argument.has_switch or not all(profile.is_continuous for profile in terms.values())
        return Expansion({key: part for key, part in terms.items() if part != _NOTHING}, argument.guards, has_switch)

    def _floor(self, atom: Scalar, inner: Profile) -> dict[Monomial, Profile] | None:
        """Its steps within a window. Beyond that it is its argument plus a fraction, which stays as a factor."""
        reached = [*inner.values, *(line.offset for line in inner.lines if not line.gain), *self._kinks.get(atom, ())]
        if not reached or max(reached) - min(reached) > _MOST_STEPS:
            return None
        levels = tuple(map(Fraction, range(math.floor(min(reached)) - _MARGIN, math.floor(max(reached)) + _MARGIN + 1)))
        steps = Profile(levels, levels, (_IDENTITY, *map(Line, levels[:-1]), _IDENTITY))
        beyond = Profile((levels[0], levels[-1]), (_ZERO, _ZERO), (Line(_ONE), Line(_ZERO), Line(_ONE)))
        self._fractions.add(fraction := (self._e.difference(atom, atom.recipe.sources[0]),))
        return {(): inner.then(steps), fraction: inner.then(beyond)}

    def _piecewise(self, outer: Profile, argument: Expansion) -> dict[Monomial, Profile] | None:
        """A step, kink or clamp. Fractions, which are less than 1 in size, pass if they cannot move it off a piece."""
        inner, shares = argument.terms.get((), _NOTHING), {key: part for key, part in argument.terms.items() if key}
        if not (shares.keys() <= self._fractions and all(share.is_staircase for share in shares.values())):
            return None
        value = inner.then(outer)
        if not shares:
            return {(): value}
        gains = tuple(Line(line.gain) for line in outer.lines)
        slope = inner.then(Profile(outer.knots, tuple(gain.offset for gain in gains[1:]), gains))
        slack = Profile.sum((_ONE, _mapped(share, abs)) for share in shares.values())
        # Each of these functions is monotone or has one kink, so it is on its tangent between two points that are.
        moved = _scaled(slope, slack)
        if any(inner.plus(side, slack).then(outer) != value.plus(side, moved) for side in (-_ONE, _ONE)):
            return None
        return {(): value} | {key: _scaled(slope, share) for key, share in shares.items()}


def kinks_on_floors(scalars: Iterable[Scalar]) -> dict[Scalar, list[Fraction]]:
    """For each floor, its values at which a step, kink or clamp of it changes its piece."""
    kinks = defaultdict[Scalar, list[Fraction]](list)
    for scalar in scalars:
        if scalar.has_jump and isinstance(scalar.recipe, Applied) and (outer := profile_of(scalar.recipe.function)):
            terms, offset = expand(scalar.recipe.sources[0], [])
            if all(isinstance(atom.recipe, Applied) and type(atom.recipe.function) is Floor for atom in terms):
                for atom, weight in terms.items():
                    kinks[atom] += [(knot - offset) / weight for knot in outer.knots]
    return kinks


def _product(left: Expansion, right: Expansion) -> Expansion | None:
    if not (left.has_switch or right.has_switch) or len(left.terms) * len(right.terms) > _MOST_TERMS:
        return None
    terms = []
    for one, first in left.terms.items():
        for other, second in right.terms.items():
            monomial = tuple(sorted(one + other, key=lambda factor: factor.order))
            constant, varying = (second, first) if first.knots or not first.is_staircase else (first, second)
            if not constant.knots and constant.is_staircase:
                terms.append((monomial, constant(_ZERO), varying))
            elif (profile := first.times(second)) is not None:
                terms.append((monomial, _ONE, profile))
            else:
                return None
    return Expansion.of(terms, [left, right])


def _mapped(staircase: Profile, function: Callable[[Fraction], Fraction]) -> Profile:
    first, *lines = (Line(function(line.offset)) for line in staircase.lines)
    return Profile.joined(first, zip(staircase.knots, map(function, staircase.values), lines, strict=True))


def _scaled(staircase: Profile, other: Profile) -> Profile:
    product = staircase.times(other)
    assert product is not None
    return product
