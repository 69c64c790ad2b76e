"""Choosing between values by a truth value or an index."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

from torch_sa._graph.elementary import Sqrt
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Sum, Times, Value, has_jump, lattice_of, rounded, varies
from torch_sa._trace.switching.branches import protected
from torch_sa._trace.switching.logic import greater, negation
from torch_sa._trace.switching.piecewise import simplified


def where(e: Expressions, condition: Value, a: Value, b: Value) -> Value:
    """a if the condition holds, and otherwise b. A branch that is NaN leaves the result undefined."""
    if not varies(condition):
        return a if rounded(condition, "a condition") else b
    condition, opposite = e.scalar(condition), negation(e, condition)
    for is_taken, branch, other in (condition, a, b), (opposite, b, a):
        if not isinstance(branch, Scalar) and math.isnan(branch):
            return e.guarded(other, [_defined_above(e, 0.5, is_taken)])
    _require_finite([a, b])
    a, b = protected(e, condition, a, b), protected(e, opposite, b, a)
    return simplified(e, e.sum([(1.0, b), (1.0, gated(e, condition, e.difference(a, b)))]))


def gated(e: Expressions, gate: Value, value: Value) -> Scalar:
    """gate * value, without the gate's jump if the value or one of its two factors is zero there."""
    gate, value = e.scalar(gate), e.scalar(value)
    if not (varies(gate) and varies(value)):
        return e.exact_product(gate, value)
    recipe = value.recipe
    if isinstance(recipe, Sum) and len(recipe.sources) == 1 and not recipe.bias:
        return e.sum([(recipe.weights[0], gated(e, gate, recipe.sources[0]))], recipe.divisor)
    if isinstance(recipe, Times) and all(map(varies, recipe.sources)):
        for first, second in recipe.sources, recipe.sources[::-1]:
            if varies(part := simplified(e, e.times(gate, first))) and not has_jump(part):
                return e.times(part, second)
    return simplified(e, e.times(gate, value))


class Selection:
    """The positions that an index may name on an axis. Out of range it is an error, and so undefined."""

    def __init__(self, e: Expressions, index: Scalar, size: int, *, wraps: bool) -> None:
        self._e, lattice = e, lattice_of(index)
        e.has_lookup = True
        least, greatest = (lattice.low, lattice.high) if lattice else (-math.inf, math.inf)
        first, last = math.ceil(max(least, -size if wraps else 0)), math.floor(min(greatest, size - 1))
        self.positions = range(first, last + 1)
        self.guards = [_defined_above(e, index, first - 0.5)] if least < first else []
        self.guards += [_defined_above(e, last + 0.5, index)] if greatest > last else []
        thresholds: list[Value] = [1.0, *(greater(e, index, float(j)) for j in self.positions[:-1]), 0.0]
        self.indicators = [e.difference(reached, passed) for reached, passed in pairwise(thresholds)]

    def choose(self, entries: Sequence[Value]) -> Scalar:
        """The entry that the index names, of one for each of the positions."""
        e = self._e
        _require_finite(entries)
        if len(entries) == 2:
            return e.guarded(where(e, self.indicators[1], entries[1], entries[0]), self.guards)
        parts = (e.exact_product(*pair) for pair in zip(self.indicators, entries, strict=True))
        return e.guarded(e.sum((1.0, part) for part in parts), self.guards)


def _defined_above(e: Expressions, a: Value, b: Value) -> Scalar:
    """An expression that is defined just where a > b."""
    return e.apply(Sqrt(), e.difference(a, b))


def _require_finite(entries: Sequence[Value]) -> None:
    for entry in entries:
        if not isinstance(entry, Scalar) and not math.isfinite(entry):
            raise Unsupported(f"may choose the number {entry}, depending on the input. Use a large finite number")
