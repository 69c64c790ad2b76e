"""Scalar expressions in exact real arithmetic, each stored once.

Two numbers are combined only if the result is again a float, which is tested in rational arithmetic.
No simplification drops an expression that may be undefined: it stays as a term of weight zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress
from operator import attrgetter

import numpy as np
import torch
from flint import arb

from torch_sa._graph.elementary import Reciprocal, Sqrt
from torch_sa._graph.nodes import Floats
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU, Nonlinearity
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.lattice import Lattice, image

# A sum of at most this many terms absorbs the sums that it reads. A longer one would grow dense.
_SHORT = 4
# From so many inputs on, a layer is worth making at once.
WIDE = 16


@dataclass(frozen=True)
class Input:
    position: int
    sources: tuple[Scalar, ...] = ()


@dataclass(frozen=True)
class Sum:
    sources: tuple[Scalar, ...]
    weights: tuple[float, ...]
    bias: float = 0.0
    divisor: float = 1.0

    def __hash__(self) -> int:
        """A long sum is told by a sample of its terms."""
        step = 1 + len(self.sources) // 32
        return hash((self.sources[::step], self.weights[::step], self.bias, self.divisor))


@dataclass(frozen=True)
class Times:
    sources: tuple[Scalar, ...]


@dataclass(frozen=True)
class Applied:
    sources: tuple[Scalar, ...]
    function: Nonlinearity


@dataclass(frozen=True)
class System:
    """The equations of an implicit node. It is not a number itself, and only `Solved` reads it."""

    sources: tuple[Scalar, ...]
    functions: tuple[Nonlinearity, ...]
    feedback: tuple[tuple[float, ...], ...]
    multiplier: tuple[float, ...]


@dataclass(frozen=True)
class Solved:
    sources: tuple[Scalar, ...]
    row: int


Recipe = Input | Sum | Times | Applied | System | Solved


@dataclass(frozen=True, eq=False, repr=False)
class Scalar:
    """An expression. One that does not depend on the input has a rounded `value`, and if rational an `exact` one.

    It `is_partial` if it may be undefined for some input, and `has_jump` if it reads a discontinuous function of the
    input. One that varies but takes only discrete values has a `lattice`.
    """

    recipe: Recipe
    order: int
    value: float | None = None
    exact: Fraction | None = None
    is_partial: bool = False
    has_jump: bool = False
    lattice: Lattice | None = None


Value = Scalar | float


def varies(value: object) -> bool:
    return isinstance(value, Scalar) and value.value is None


def is_partial(value: object) -> bool:
    return isinstance(value, Scalar) and value.is_partial


def has_jump(value: object) -> bool:
    return isinstance(value, Scalar) and value.has_jump


def lattice_of(value: Value) -> Lattice | None:
    """The values that it can take, if it is discrete or a rational constant."""
    if not isinstance(value, Scalar):
        return Lattice.point(_finite(value))
    return value.lattice if value.exact is None else Lattice.point(value.exact)


def _lattice(recipe: Recipe) -> Lattice | None:
    if isinstance(recipe, Applied):
        return image(recipe.function, lattice_of(recipe.sources[0]))
    if isinstance(recipe, Times):
        left, right = map(lattice_of, recipe.sources)
        return left and right and left * right
    if not isinstance(recipe, Sum):
        return None
    terms = [(weight, source) for weight, source in zip(recipe.weights, recipe.sources, strict=True) if weight]
    if not all(source.lattice or source.exact is not None for _, source in terms):
        return None
    parts = (Lattice.point(weight) * part for weight, source in terms if (part := lattice_of(source)))
    return sum(parts, Lattice.point(recipe.bias)) * Lattice.point(1 / Fraction(recipe.divisor))


def rounded(value: Value, role: str) -> float:
    """The value as a float, for an argument that must not depend on the input."""
    if not isinstance(value, Scalar):
        return float(value)
    if value.value is None:
        raise Unsupported(f"has {role} that depends on the input, which is not supported. Make it a constant")
    return value.value


def _as_float(number: Fraction) -> float | None:
    try:
        nearest = float(number)
    except OverflowError:
        return None
    return nearest if nearest.as_integer_ratio() == (number.numerator, number.denominator) else None


def _as_floats(number: Fraction) -> list[float] | None:
    """A few floats that add up to the number, if there are any."""
    parts: list[float] = []
    while number and len(parts) < _SHORT and abs(number) < 2**1023:
        parts.append(float(number))
        number -= Fraction(parts[-1])
    return None if number else parts


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise Unsupported(f"meets the number {number}. Check for weights that are not finite and entries never set")
    return float(number)


class Expressions:
    """Makes scalars, and returns the same object whenever the same one is asked for again."""

    def __init__(self, *, fold: bool = True) -> None:
        self._fold = fold
        self._known: dict[Recipe, Scalar] = {}
        self._monomials: dict[tuple[int, ...], Scalar] = {}
        self._factors: dict[Scalar, tuple[int, ...]] = {}
        # For an index such as an argmax, whether it exceeds 0, 1, 2 and so on.
        self.thresholds: dict[Scalar, tuple[Scalar, ...]] = {}
        self.has_lookup = False

    def _intern(self, recipe: Recipe, value: float | None = None, exact: Fraction | None = None) -> Scalar:
        if (known := self._known.get(recipe)) is not None:
            return known
        partial, jumps = (any(map(attrgetter(flag), recipe.sources)) for flag in ("is_partial", "has_jump"))
        if value is None and isinstance(recipe, Applied):
            partial, jumps = partial or not recipe.function.is_total, jumps or not recipe.function.is_continuous
        lattice = _lattice(recipe) if value is None and (jumps or partial) else None
        scalar = self._known[recipe] = Scalar(recipe, len(self._known), value, exact, partial, jumps, lattice)
        return scalar

    def input(self, position: int) -> Scalar:
        return self._intern(Input(position))

    def whole_input(self, position: int, limit: int) -> Scalar:
        """An input that the caller knows to be a whole number up to this size. It must not have been made otherwise."""
        recipe, lattice = Input(position), Lattice(Fraction(1), (Fraction(-limit), Fraction(limit)))
        return self._known.setdefault(recipe, Scalar(recipe, len(self._known), None, None, False, False, lattice))

    def scalar(self, value: Value) -> Scalar:
        if isinstance(value, Scalar):
            return value
        number = _finite(value)
        return self._intern(Sum((), (), number), number, Fraction(number))

    def sum(self, terms: Iterable[tuple[float, Value]], divisor: float = 1.0) -> Scalar:
        """The sum of weight * value over the terms, divided by the divisor."""
        if _finite(divisor) == 0:
            raise Unsupported("divides by zero. Check the divisor")
        pairs = [(float(weight), self.scalar(value)) for weight, value in terms if _finite(weight) or is_partial(value)]
        weights: dict[Scalar | None, float] = {}
        for weight, source in pairs:
            inner = source.recipe
            foldable = not inner.sources or (self._fold and (len(inner.sources) == 1 or len(pairs) <= _SHORT))
            if not (foldable and isinstance(inner, Sum) and _absorb(weights, weight, inner)):
                while source in weights and not _absorb(weights, weight, Sum((source,), (1.0,))):
                    weight, source = 1.0, self._scaled(weight, source)
                weights.setdefault(source, weight)
        kept = (source for source, weight in weights.items() if source and (weight or source.is_partial))
        sources = sorted(kept, key=lambda s: s.order)
        recipe = Sum(tuple(sources), tuple(weights[s] for s in sources), weights.get(None, 0.0), float(divisor))
        return sources[0] if recipe.weights == (divisor,) and not recipe.bias else self._affine(recipe)

    def layer(
        self, weights: Floats, sources: Sequence[Scalar], offsets: Sequence[float], divisors: Sequence[float]
    ) -> list[Scalar]:
        """(offsets + weights @ sources) / divisors. It is `sum` for each row, and far faster on a wide layer."""
        is_plain = len(set(filter(self._stays_a_term, sources))) == len(sources) and np.isfinite(weights).all()
        columns = sorted(range(len(sources)), key=lambda k: sources[k].order) if is_plain else []
        ordered, rows = tuple(sources[k] for k in columns), []
        for row, in_order, offset, divisor in zip(weights, weights[:, columns], offsets, divisors, strict=True):
            if len(kept := in_order[in_order != 0]) > _SHORT:
                read = ordered if len(kept) == len(ordered) else tuple(compress(ordered, in_order.tolist()))
                terms = read, tuple(kept.tolist())
                rows.append(self._intern(Sum(*terms, rounded(self.scalar(offset), "a bias") + 0.0, float(divisor))))
            else:
                rows.append(self.sum([(1.0, offset), *zip(row.tolist(), sources, strict=True)], divisor))
        return rows

    def _stays_a_term(self, scalar: Scalar) -> bool:
        """Whether a long sum holds it as it is, or not at all if its weight is zero."""
        is_folded = self._fold and isinstance(scalar.recipe, Sum) and len(scalar.recipe.sources) == 1
        return varies(scalar) and not (is_folded or scalar.is_partial)

    def difference(self, left: Value, right: Value) -> Scalar:
        return self.sum([(1.0, left), (-1.0, right)])

    def combination(self, weights: Mapping[Scalar, Fraction], offset: Fraction = Fraction(0)) -> Scalar | None:
        """The offset plus the sum of weight * scalar, if that can be written in floats without rounding."""
        common = math.lcm(offset.denominator, *(weight.denominator for weight in weights.values()))
        divisor = Fraction(common, 2 ** (common.bit_length() - 1))
        terms: list[tuple[float, Value]] = []
        for source, weight in [(self.scalar(1.0), offset), *weights.items()]:
            if (parts := _as_floats(weight * divisor)) is None:
                return None
            terms += [(part, source) for part in parts or [0.0]]
        return None if _as_float(divisor) is None else self.sum(terms, float(divisor))

    def guarded(self, value: Value, guards: Iterable[Value]) -> Scalar:
        """The value wherever the guards are defined, and undefined elsewhere."""
        terms = [(0.0, guard) for guard in guards if is_partial(guard)]
        return self.sum([(1.0, value), *terms]) if terms else self.scalar(value)

    def _scaled(self, weight: float, source: Scalar) -> Scalar:
        """weight * source as a scalar other than the source."""
        recipe = Sum((source,), (weight,))
        return self._intern(recipe, source.value, source.exact) if weight == 1 else self._affine(recipe)

    def _affine(self, recipe: Sum) -> Scalar:
        if any(map(varies, recipe.sources)):
            return self._intern(recipe)
        total = Fraction(recipe.bias)
        for weight, source in zip(recipe.weights, recipe.sources, strict=True):
            total += Fraction(weight) * (source.exact or Fraction(rounded(source, "a term")))
        return self._constant(recipe, total / Fraction(recipe.divisor))

    def _constant(self, recipe: Sum | Times, value: Fraction) -> Scalar:
        """A constant, whose value is exact if those of its sources are."""
        nearest = _finite(float(value) if abs(value) < 2**1023 else math.inf)
        if any(source.exact is None for source in recipe.sources):
            return self._intern(recipe, nearest)
        return self._intern(recipe, nearest, value) if _as_float(value) is None else self.scalar(nearest)

    def dot(self, pairs: Iterable[tuple[Value, Value]]) -> Scalar:
        """The sum of the pairs' products."""
        return self.sum(self._term(left, right) for left, right in pairs)

    def times(self, left: Value, right: Value) -> Scalar:
        return self.dot([(left, right)])

    def exact_product(self, left: Value, right: Value) -> Scalar:
        """The product. Unlike `times`, it does not round a constant factor that is no float."""
        left, right = self.scalar(left), self.scalar(right)
        for constant, other in (left, right), (right, left):
            if varies(other) and not varies(constant):
                scaled = None if constant.exact is None else self.combination({other: constant.exact})
                return scaled or self._product(constant, other)
        return self.times(left, right)

    def _term(self, left: Value, right: Value) -> tuple[float, Value]:
        """A product as a weight and a value. A constant that multiplies the input counts as a stored weight."""
        if not isinstance(left, Scalar):
            return left, right
        if not isinstance(right, Scalar):
            return right, left
        for constant, other in (left, right), (right, left):
            is_float = constant.exact is not None and constant.exact == constant.value
            if constant.value is not None and (is_float or (self._fold and varies(other))):
                return constant.value, other
        for scaled, other in (left, right), (right, left):
            inner = scaled.recipe
            if self._fold and isinstance(inner, Sum) and len(inner.sources) == 1 and not inner.bias:
                return 1.0, self.sum([(inner.weights[0], self.times(inner.sources[0], other))], inner.divisor)
        return 1.0, self._product(*sorted((left, right), key=lambda s: s.order))

    def _product(self, left: Scalar, right: Scalar) -> Scalar:
        recipe = Times((left, right))
        if left.value is not None and right.value is not None:
            return self._constant(recipe, (left.exact or Fraction(left.value)) * (right.exact or Fraction(right.value)))
        factors = tuple(sorted(self._factors.get(left, (left.order,)) + self._factors.get(right, (right.order,))))
        product = self._monomials.setdefault(factors, self._intern(recipe))
        if len(factors) <= 64:  # repeated squaring would double the list each time
            self._factors[product] = factors
        return product

    def divide(self, numerator: Value, divisor: Value) -> Scalar:
        """The quotient. A constant that divides the input counts as a stored weight."""
        is_float = not isinstance(divisor, Scalar) or divisor.exact == divisor.value
        if varies(divisor) or not (is_float or varies(numerator)):
            return self.times(numerator, self.apply(Reciprocal(), divisor))
        return self.sum([(1.0, numerator)], rounded(divisor, "a divisor"))

    def power(self, base: Value, exponent: int) -> Scalar:
        if exponent < 0:
            return self.power(self.divide(1.0, base), -exponent)
        if exponent < 2:
            return self.scalar(base) if exponent else self.guarded(1.0, [base])
        half = self.power(base, exponent // 2)
        square = self.times(half, half)
        return self.times(square, base) if exponent % 2 else square

    def apply(self, function: Nonlinearity, argument: Value) -> Scalar:
        source = self.scalar(argument)
        if function == LeakyReLU(1.0) or _is_within(source, function):
            return source
        if source.value is None:
            return self._intern(Applied((source,), function))
        if source.exact is not None:
            if type(function) is LeakyReLU:
                return source if source.exact >= 0 else self.sum([(function.leak, source)])
            if type(function) is Sqrt and source.exact == 0:
                return source
            if type(function) is Clamp:
                held = min(max(source.exact, Fraction(function.low)), Fraction(function.high))
                return source if held == source.exact else self.scalar(float(held))
            if source.exact == source.value and (ball := function.value(arb(source.value))) == float(ball):
                return self.scalar(float(ball))
        value = float(function(torch.tensor(source.value, dtype=torch.float64)))
        if not (function.is_total or math.isfinite(value)):
            raise Unsupported(f"takes the {function.name} of {source.value:g}, which is undefined. Check its argument")
        return self._intern(Applied((source,), function), _finite(value))

    def maximum(self, left: Value, right: Value, sign: float = 1.0) -> Value:
        """The larger of two values, or with a sign of -1 the smaller."""
        if varies(right) and not varies(left):
            left, right = right, left
        if left == -sign * math.inf or right == -sign * math.inf:
            return left if right == -sign * math.inf else right
        excess = self.apply(LeakyReLU(), self.sum([(sign, left), (-sign, right)]))
        return self.sum([(1.0, right), (sign, excess)])

    def clamp(self, value: Value, low: Value, high: Value) -> Value:
        """min(max(value, low), high), where either limit may be infinite."""
        if not varies(low) and not varies(high):
            low, high = rounded(low, "a limit"), rounded(high, "a limit")
            if low >= high:
                return self.guarded(high, [value])
            if math.isfinite(low) and math.isfinite(high):
                return self.apply(Clamp(low, high), value)
        return self.maximum(self.maximum(value, low), high, -1.0)

    def with_sources(self, scalar: Scalar, sources: tuple[Scalar, ...]) -> Scalar:
        """The same operation on other sources."""
        recipe = scalar.recipe
        if sources == recipe.sources:
            return scalar
        if isinstance(recipe, Sum):
            return self.sum([(1.0, recipe.bias), *zip(recipe.weights, sources, strict=True)], recipe.divisor)
        if isinstance(recipe, Times):
            return self.exact_product(*sources)
        if isinstance(recipe, Applied):
            return self.apply(recipe.function, sources[0])
        return self._intern(replace(recipe, sources=sources))

    def solve(
        self, functions: Sequence[Nonlinearity], feedback: Floats, multiplier: Floats, offsets: Iterable[Value]
    ) -> list[Scalar]:
        """The solution y of y = functions(feedback @ y + offsets)."""
        for function in functions:
            if not function.is_continuous:
                raise Unsupported(f"has the activation {function.name}, which jumps. Use a continuous one")
        rows = tuple(tuple(map(_finite, row)) for row in feedback.tolist())
        sources = tuple(map(self.scalar, offsets))
        system = self._intern(System(sources, tuple(functions), rows, tuple(map(_finite, multiplier.tolist()))))
        return [self._intern(Solved((system,), row)) for row in range(len(sources))]


def _absorb(weights: dict[Scalar | None, float], weight: float, inner: Sum) -> bool:
    """Add weight * inner to the weights, where None keys the bias, if nothing rounds. Says whether it did."""
    scale, changed = Fraction(weight) / Fraction(inner.divisor), {}
    for source, factor in [(None, inner.bias), *zip(inner.sources, inner.weights, strict=True)]:
        if factor or is_partial(source):
            if (total := _as_float(Fraction(weights.get(source, 0.0)) + scale * Fraction(factor))) is None:
                return False
            changed[source] = total
    weights.update(changed)
    return True


def _is_within(source: Scalar, function: Nonlinearity) -> bool:
    """Whether the function is a clamp that the source, an activation of bounded range, never reaches."""
    if type(function) is not Clamp or not isinstance(source.recipe, Applied):
        return False
    low, high = source.recipe.function.limits()
    return function.low <= low and high <= function.high
