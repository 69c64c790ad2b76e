"""Rules for comparisons, logic, rounding and the position of an extreme."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Value, rounded
from torch_sa._trace.rules.arrays import Dims, Rule, Values, combine_along, each, entrywise
from torch_sa._trace.switching import logic, rounding
from torch_sa._trace.switching.choices import gated, where
from torch_sa._trace.switching.logic import at_least, conjunction, disjunction, equal, greater, negation, truth

Rounding = Callable[[Expressions, Value], Scalar]
Connective = Callable[[Expressions, Sequence[Value]], Scalar]


def _position(sign: float, e: Expressions, x: Values, dim: int | None = None, keepdim: bool = False) -> Values:
    """The first position of the maximum, or with a sign of -1 of the minimum."""
    signed = each(lambda v: e.times(sign, v) if isinstance(v, Scalar) else sign * v, x)
    return combine_along(partial(logic.argmax, e), signed, dim)


def _size(e: Expressions, v: Value) -> Scalar:
    return e.apply(LeakyReLU(-1.0), v)


def _exclusive(e: Expressions, truths: Sequence[Value]) -> Scalar:
    return _size(e, e.difference(*truths))


def _on_truths(connective: Connective) -> Rule:
    return entrywise(lambda e, *parts: connective(e, [truth(e, part) for part in parts]))


def _across(connective: Connective, e: Expressions, x: Values, dim: Dims = None, keepdim: bool = False) -> Values:
    return combine_along(lambda row: connective(e, [truth(e, v) for v in row]), x, dim)


def _never(e: Expressions, v: Value) -> Value:
    """Whether v is NaN or infinite, which it is not wherever it is defined."""
    if not (isinstance(v, Scalar) or np.isfinite(v)):
        raise Unsupported(f"meets the number {v}. Test only values that depend on the input")
    return e.guarded(0.0, [v])


def _quotient(to_whole: Rounding, e: Expressions, a: Value, b: Value) -> Scalar:
    return to_whole(e, e.divide(a, b))


def _remainder(to_whole: Rounding, e: Expressions, a: Value, b: Value) -> Scalar:
    return e.difference(a, e.times(b, _quotient(to_whole, e, a, b)))


def _rounded_division(e: Expressions, x: Values, y: Values, rounding_mode: str = "floor") -> Values:
    return each(partial(_quotient, rounding.floor if rounding_mode == "floor" else rounding.trunc, e), x, y)


def _round(e: Expressions, x: Values, decimals: int = 0) -> Values:
    scale = 10.0 ** abs(decimals)
    there, back = (e.times, e.divide) if decimals >= 0 else (e.divide, e.times)
    return each(lambda v: back(rounding.nearest(e, there(v, scale)), scale), x)


def _heaviside(e: Expressions, v: Value, at_zero: Value) -> Scalar:
    above = greater(e, v, 0.0)
    return e.sum([(1.0, above), (1.0, gated(e, e.difference(at_least(e, v, 0.0), above), at_zero))])


def _copysign(e: Expressions, a: Value, b: Value) -> Scalar:
    return gated(e, e.sum([(1.0, 1.0), (-2.0, greater(e, 0.0, b))]), _size(e, a))


def _bucketize(e: Expressions, x: Values, edges: Values, right: bool = False, **options: Any) -> Values:
    numbers = [rounded(edge, "a boundary") for edge in edges.flat]
    if edges.ndim != 1 or options.get("sorter") is not None or any(a > b for a, b in pairwise(numbers)):
        raise Unsupported("needs one row of boundaries in rising order. Sort them")
    passes = at_least if right or options.get("side") == "right" else greater
    return each(lambda v: logic.count(e, [passes(e, v, edge) for edge in numbers]), x)


RULES: dict[str, Rule] = {
    "gt": entrywise(greater),
    "lt": entrywise(lambda e, a, b: greater(e, b, a)),
    "ge": entrywise(at_least),
    "le": entrywise(lambda e, a, b: at_least(e, b, a)),
    "eq": entrywise(equal),
    "ne": entrywise(lambda e, a, b: negation(e, equal(e, a, b))),
    "isnan": entrywise(_never),
    "isinf": entrywise(_never),
    "bitwise_not": entrywise(negation),
    "bitwise_and": entrywise(lambda e, *parts: conjunction(e, parts)),
    "bitwise_or": entrywise(lambda e, *parts: disjunction(e, parts)),
    "bitwise_xor": entrywise(lambda e, *parts: _exclusive(e, parts)),
    "logical_not": entrywise(lambda e, v: negation(e, truth(e, v))),
    "logical_and": _on_truths(conjunction),
    "logical_or": _on_truths(disjunction),
    "logical_xor": _on_truths(_exclusive),
    "all": partial(_across, conjunction),
    "any": partial(_across, disjunction),
    "count_nonzero": partial(_across, lambda e, truths: e.sum((1.0, part) for part in truths)),
    "sign": entrywise(logic.sign),
    "sgn": entrywise(logic.sign),
    "heaviside": entrywise(_heaviside),
    "copysign": entrywise(_copysign),
    "threshold": entrywise(lambda e, v, limit, value: where(e, greater(e, v, limit), v, value)),
    "hardshrink": entrywise(lambda e, v, width=0.5: where(e, greater(e, _size(e, v), width), v, 0.0)),
    "floor": entrywise(rounding.floor),
    "ceil": entrywise(rounding.ceil),
    "trunc": entrywise(rounding.trunc),
    "round": _round,
    "frac": entrywise(lambda e, v: _remainder(rounding.trunc, e, v, 1.0)),
    "floor_divide": _rounded_division,
    "remainder": entrywise(partial(_remainder, rounding.floor)),
    "fmod": entrywise(partial(_remainder, rounding.trunc)),
    "argmax": partial(_position, 1.0),
    "argmin": partial(_position, -1.0),
    "bucketize": _bucketize,
    "searchsorted": lambda e, edges, x, **options: _bucketize(e, x, edges, **options),
}
SECOND_RESULTS: dict[str, Rule] = {"max": RULES["argmax"], "min": RULES["argmin"]}
