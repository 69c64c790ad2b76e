"""Finding the tables that code interpolates by indexing, and writing them without the jumps of their indices.

In values[i] + w * (values[i + 1] - values[i]) every term jumps at a knot, and their sum does not. Such a sum becomes
the table's increments times ramps, each of which rises from 0 to 1 across one segment. Axes are taken one at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from fractions import Fraction
from functools import reduce
from itertools import pairwise

from torch_sa._graph.elementary import Reciprocal
from torch_sa._graph.jumps import Floor, Step
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._trace.errors import TraceError
from torch_sa._trace.expressions import Applied, Expressions, Scalar, Sum, Times, varies
from torch_sa._trace.schedule import needed
from torch_sa._trace.switching.piecewise import Terms, expand, profile_of
from torch_sa._trace.switching.profiles import Profile
from torch_sa._trace.tables.reading import Axis, Expansion, kinks_on_floors

# Slopes that were computed beforehand miss the next entry by their rounding. Relative to the numbers there, a gap up
# to the first of these is float64's and is closed. One up to the second stays, as a small step beside the ramps.
_ROUNDING, _SMALL = Fraction(1, 2**50), Fraction(1, 2**14)
# For closing a gap, a neighbouring knot counts as no further off than so many times the knot's own size, or 1.
# Otherwise a limit such as 1e18, which stands for none, would make any jump beside it pass for rounding.
_FARTHEST = 2**16
# How many kinks may lie between an axis and its index.
_DEPTH = 3
_ZERO, _ONE = Fraction(0), Fraction(1)
# Certificates of format version 2 hold their tables as written, with the jumps.
KEEPS_JUMPS = ContextVar("keeps_jumps", default=False)


def with_continuous_tables(e: Expressions, outputs: list[Scalar]) -> tuple[list[Scalar], bool]:
    """The outputs with their tables rewritten, and whether that closed gaps of the size of float64's rounding."""
    tried: set[frozenset[tuple[Scalar, Fraction]]] = set()
    closes_gaps, seen, is_due = False, set[Scalar](), e.has_lookup and not KEEPS_JUMPS.get()
    while is_due and (switch := next((s for s in needed(outputs) if _is_switch(s) and s not in seen), None)):
        seen.add(switch)
        for form in _forms(switch):
            if (key := frozenset(form.items())) not in tried:
                tried.add(key)
                writer = _Writer(e, Axis(e, form, kinks_on_floors(needed(outputs))))
                before, outputs = outputs, writer.rewritten(outputs)
                closes_gaps |= writer.closes_gaps
                if outputs != before:
                    break
    return outputs, closes_gaps


def _is_switch(scalar: Scalar) -> bool:
    return varies(scalar) and isinstance(scalar.recipe, Applied) and type(scalar.recipe.function) in (Step, Floor)


def _forms(switch: Scalar) -> Iterator[Terms]:
    """The linear forms that may be the axis of a switch: its argument, and then those inside a kink or clamp there."""
    for _ in range(_DEPTH + 1):
        terms, _offset = expand(switch.recipe.sources[0], [])
        if not (moving := [atom for atom in terms if varies(atom)]):
            return
        switch = max(moving, key=lambda atom: atom.order)
        yield {
            atom: weight / (terms[switch] if len(terms) == 1 else _sign(terms[switch]))
            for atom, weight in terms.items()
        }
        if not (isinstance(switch.recipe, Applied) and profile_of(switch.recipe.function)):
            return


def _sign(number: Fraction) -> int:
    return 1 if number > 0 else -1


class _Writer:
    """Rewrites the tables along one axis."""

    def __init__(self, e: Expressions, axis: Axis) -> None:
        self._e, self._axis = e, axis
        self.closes_gaps = False

    def rewritten(self, outputs: list[Scalar]) -> list[Scalar]:
        """The outputs, with each earliest scalar in which the jumps along the axis cancel written without them."""
        new: dict[Scalar, Scalar] = {}
        along = set(self._axis.form)
        for old in needed(outputs):
            scalar = self._e.with_sources(old, tuple(new[source] for source in old.recipe.sources))
            if not along.isdisjoint(old.recipe.sources):
                along.add(old)
                if scalar.has_jump and isinstance(scalar.recipe, Sum | Times) and scalar.lattice is None:
                    scalar = self._without_jumps(self._axis.read(scalar)) or scalar
            new[old] = scalar
        return [new[output] for output in outputs]

    def _without_jumps(self, expansion: Expansion) -> Scalar | None:
        profiles = expansion.terms.values()
        if not expansion.has_switch or not all(_is_nearly_continuous(profile) for profile in profiles):
            return None
        knots = sorted({knot for profile in profiles for knot in profile.knots}) or [_ZERO]
        centre = min(range(len(knots)), key=lambda k: abs(knots[k]))
        basis, e = self._basis(knots, centre), self._e
        columns = defaultdict[Scalar, list[tuple[Fraction, Scalar]]](list)
        for monomial, profile in expansion.terms.items():
            factor = reduce(e.exact_product, monomial, e.scalar(1.0))
            values, gaps = self._split(profile, knots)
            outer = profile.lines[0].gain, profile.lines[-1].gain
            weights = [values[centre], -outer[0], *(b - a for a, b in pairwise(values)), outer[1]]
            for weight, part in [*zip(weights, basis, strict=True), *gaps]:
                if weight:
                    columns[part].append((weight, factor))
        terms: list[tuple[Fraction, Scalar]] = []
        for part, column in columns.items():
            if len(column) == 1 or not varies(part):
                terms += [(weight, e.exact_product(part, factor)) for weight, factor in column]
            else:
                terms.append((_ONE, e.exact_product(part, _weighted(e, column))))
        total = _weighted(e, terms)
        return e.guarded(total, sorted(expansion.guards.difference(needed([total])), key=lambda guard: guard.order))

    def _shifted(self, knot: Fraction, side: int) -> Scalar:
        """side * (the axis - knot)."""
        terms = [(side * weight, atom) for atom, weight in self._axis.form.items()]
        return _weighted(self._e, [*terms, (-side * knot, self._e.scalar(1.0))])

    def _basis(self, knots: list[Fraction], centre: int) -> list[Scalar]:
        """One, the distance before the first knot, each segment's ramp, and the distance beyond the last.

        All but the first are zero at the central knot. Neighbours share their hinges, whose bounds then cancel.
        """
        e = self._e
        right = [e.apply(LeakyReLU(), self._shifted(knot, 1)) for knot in knots[centre:]]
        left = [e.apply(LeakyReLU(), self._shifted(knot, -1)) for knot in knots[:centre]]
        left.append(e.difference(right[0], self._shifted(knots[centre], 1)))
        pairs = zip([*pairwise(left), *pairwise(right)], pairwise(knots), strict=True)
        ramps = [_weighted(e, [(1 / (stop - start), e.difference(a, b))]) for (a, b), (start, stop) in pairs]
        return [e.scalar(1.0), left[0], *ramps, right[-1]]

    def _split(self, profile: Profile, knots: list[Fraction]) -> tuple[list[Fraction], list[tuple[Fraction, Scalar]]]:
        """The values at the knots of the profile's continuous part, and its remaining steps with their heights."""
        gaps, closed = [], {}
        for k, (knot, before, after) in enumerate(profile.jumps()):
            if not (before or after):
                continue
            if abs(before) + abs(after) <= _ROUNDING * _size(profile, k, _FARTHEST * max(abs(knot), _ONE)):
                # The table's own entry is the side with the fewer digits.
                sides = profile(knot) - before, profile(knot) + after
                closed[knot] = min(sides, key=lambda v: v.denominator.bit_length())
                self.closes_gaps = True
            else:
                gaps.append((knot, before, after))
        steps, values = [], []
        for knot, before, after in gaps:
            # Below the knot the profile is `before` less than at it, and above it `after` more.
            rises = (-before, -1), (after, 1)
            steps += [(height, self._e.apply(Step(), self._shifted(knot, side))) for height, side in rises if height]
        for t in knots:
            stepped = sum(
                (-before if t < knot else after if t > knot else _ZERO for knot, before, after in gaps), _ZERO
            )
            values.append(closed.get(t, profile(t)) - stepped)
        return values, steps


def _size(profile: Profile, k: int, limit: Fraction | None = None) -> Fraction:
    """The size of the numbers from which the profile is computed about its knot k, at arguments up to the limit."""
    near = [abs(t) if limit is None else min(abs(t), limit) for t in profile.knots[max(k - 1, 0) : k + 2]]
    return max(abs(line.offset) + abs(line.gain * t) for line in profile.lines[k : k + 2] for t in near)


def _is_nearly_continuous(profile: Profile) -> bool:
    jumps = [(k, abs(before) + abs(after)) for k, (_, before, after) in enumerate(profile.jumps()) if before or after]
    if jumps and profile.is_staircase:
        return False
    return all(height <= _SMALL * _size(profile, k) for k, height in jumps)


def _weighted(e: Expressions, terms: Iterable[tuple[Fraction, Scalar]]) -> Scalar:
    """The sum of weight * scalar, exactly, whatever digits the weights have."""
    weights = defaultdict[Scalar, Fraction](Fraction)
    for weight, scalar in terms:
        weights[scalar] += weight
    if (total := e.combination(weights)) is not None:
        return total
    parts = [e.combination({scalar: weight}) or _quotient(e, weight, scalar) for scalar, weight in weights.items()]
    return e.sum((1.0, part) for part in parts)


def _quotient(e: Expressions, weight: Fraction, scalar: Scalar) -> Scalar:
    scale = 2 ** (weight.denominator.bit_length() - 1)
    numerator = e.sum((part, scalar) for part in _floats(Fraction(weight.numerator, scale)))
    divisor = e.sum((part, 1.0) for part in _floats(Fraction(weight.denominator, scale)))
    return e.exact_product(e.apply(Reciprocal(), divisor), numerator)


def _floats(number: Fraction) -> Iterator[float]:
    """Floats that add up to a number whose denominator is a power of two."""
    while number:
        if not (part := float(number)):
            raise TraceError(
                "a table's numbers span more than float64's range. Round its tiniest knots and entries to 0"
            )
        yield part
        number -= Fraction(part)
