"""The unknowns in [-1, 1] that stand for one call's rounding errors, and the guard against its overflow."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._graph.elementary import Sqrt
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._trace.expressions import Applied, Expressions, Input, Scalar, Value, lattice_of, rounded, varies
from torch_sa._trace.roundoff import LARGEST, SMALLEST_NORMAL, UNIT, Error, is_single
from torch_sa._trace.rules import Values, each
from torch_sa._trace.schedule import FIRST_UNKNOWN, needed


class Unknowns:
    """Gives out the unknowns of one call, in order. With `keeps_whole`, small whole numbers need none."""

    def __init__(self, expressions: Expressions, keeps_whole: bool = False) -> None:
        self.e, self.count, self._keeps_whole = expressions, 0, keeps_whole
        # Each unknown's radius, with the factor that makes it at least u times the largest number on the way.
        self._radii: dict[Scalar, tuple[float, Scalar]] = {}
        self._loads: dict[Scalar, Value] = {}
        self._rounded: set[Scalar] = set()
        self._sizes: dict[Scalar, Value] = {}
        # For a rounded sum of products: the most roundings of a term, and the sum of the terms' sizes.
        self.sums: dict[Value, tuple[int, Value]] = {}
        # Values that an operation read, but whose expressions its result has lost, as in y == y.
        self.dropped: list[Scalar] = []

    def is_whole(self, value: Value) -> bool:
        """Whether it is a whole number that a float32 holds, and such are kept."""
        is_finite = isinstance(value, Scalar) or math.isfinite(value)
        lattice = lattice_of(value) if self._keeps_whole and is_finite else None
        return lattice is not None and lattice.is_whole and max(-lattice.low, lattice.high) <= 2**24

    def size(self, value: Value) -> Value:
        """An upper bound on the absolute value."""
        if not isinstance(value, Scalar) or not varies(value):
            return abs(rounded(value, "a constant"))
        if value in self._sizes:
            return self._sizes[value]
        return value if _is_nonnegative(value) else self.e.apply(LeakyReLU(-1.0), value)

    def term_size(self, value: Value) -> Value:
        """The size as a factor. That of a tiny constant covers its flushing, and keeps 0 * inf in sight."""
        return self.size(value) if varies(value) else max(abs(rounded(value, "a constant")), SMALLEST_NORMAL / UNIT)

    def round(self, value: Value, size: Value, error: Error, load: Value = 0.0) -> Scalar:
        constant = error.count * error.underflow + error.share * error.offset
        radius = self.e.sum([(error.share, size), (1.0, constant)])
        unknown = self.e.input(FIRST_UNKNOWN + self.count)
        result = self.e.sum([(1.0, value), (1.0, self.e.times(unknown, radius))])
        self.count += 1
        self._radii[unknown], self._loads[unknown] = (error.strain * UNIT / error.share, radius), load
        self._rounded.add(result)
        if isinstance(size, Scalar) and size.recipe == Applied((self.e.scalar(value),), LeakyReLU(-1.0)):
            # This spares a second absolute value. It does not read the unknown, so the size answers for overflow.
            self._sizes[result] = self.e.sum([(1.0, size), (1.0, radius)])
            self._radii[size], self._loads[size] = self._radii[unknown], load
        return result

    def round_all(self, values: Values, error: Error) -> Values:
        return each(lambda y, size, load: self.round(y, size, error, load), values, error.sizes, error.loads)

    def round_once(self, value: Value) -> Scalar:
        size = self.size(value)
        return self.round(value, size, Error(1, np.array(size)))

    def below(self, value: Value, size: Value, limit: float) -> Scalar:
        """The value, made undefined where the size passes the limit."""
        return self.e.guarded(value, [self.e.apply(Sqrt(), self.e.sum([(1.0, 1.0), (-1 / limit, size)]))])

    def finish(self, outputs: list[Scalar], width: int) -> list[Scalar]:
        """The outputs, made undefined unless the sizes of all that they read add up to less than `LARGEST`.

        An output that no operation rounded may be a float64 constant, or a subnormal number that arithmetic flushed.
        """
        is_final = [y in self._rounded or self.is_whole(y) or (not varies(y) and is_single(y)) for y in outputs]
        outputs = [y if final else self.round_once(y) for y, final in zip(outputs, is_final, strict=True)]
        dropped = _of_first_row(self.dropped, width)
        read = [scalar for scalar in needed(outputs + dropped) if scalar in self._radii]
        radii, loads = dict.fromkeys(self._radii[s] for s in read), dict.fromkeys(self._loads[s] for s in read)
        terms = [(-factor / (UNIT * LARGEST), radius) for factor, radius in radii]
        room = self.e.sum([(1.0, 1.0), *terms, *((-1 / LARGEST, load) for load in loads if load)])
        guard = self.e.apply(Sqrt(), room)
        return [self.e.guarded(output, [guard, *dropped]) for output in outputs]


def _of_first_row(values: list[Scalar], width: int) -> list[Scalar]:
    others: set[Scalar] = set()
    for scalar in needed(values):
        position = scalar.recipe.position if isinstance(scalar.recipe, Input) else 0
        if width <= position < FIRST_UNKNOWN or others.intersection(scalar.recipe.sources):
            others.add(scalar)
    return [value for value in dict.fromkeys(values) if value not in others]


def _is_nonnegative(value: Scalar) -> bool:
    if not isinstance(value.recipe, Applied):
        return False
    function = value.recipe.function
    return function.limits()[0] >= 0 or (isinstance(function, LeakyReLU) and function.leak <= 0)
