"""Rules for inverse trigonometric and hyperbolic functions, erf, and other entrywise functions."""

from __future__ import annotations

import math
from functools import partial

from torch_sa._graph.elementary import Cos, Exp, Log, Reciprocal, Sin, Sqrt
from torch_sa._graph.jumps import Floor
from torch_sa._graph.special import Acos, Acosh, Asin, Asinh, Atan, Atanh, Cosh, Erf, Sinh
from torch_sa._trace.expressions import Applied, Expressions, Scalar, Value, varies
from torch_sa._trace.rules.arrays import Rule, Values, activate, each, entrywise


def _hypot(e: Expressions, a: Value, b: Value) -> Scalar:
    return e.apply(Sqrt(), e.dot([(a, a), (b, b)]))


def _atan2(e: Expressions, y: Value, x: Value) -> Value:
    """Twice the half angle, which is smooth everywhere but on the cut y = 0, x <= 0, and undefined there."""
    y, x = e.scalar(y), e.scalar(x)
    if x.value is not None and x.value > 0:
        return e.apply(Atan(), e.divide(y, x))
    if x.value is not None and y.value == 0:
        return math.atan2(y.value, x.value)
    if isinstance(y.recipe, Applied) and y.recipe.function == Sin():
        (angle,) = y.recipe.sources
        if varies(angle) and x.recipe == Applied((angle,), Cos()):
            return _wrapped(e, angle)
    return e.times(2.0, e.apply(Atan(), e.divide(y, e.sum([(1.0, _hypot(e, x, y)), (1.0, x)]))))


def _wrapped(e: Expressions, angle: Scalar) -> Scalar:
    """The angle in (-pi, pi], with the real number pi."""
    turn = e.times(8.0, e.apply(Atan(), 1.0))
    turns = e.apply(Floor(), e.difference(0.5, e.exact_product(e.apply(Reciprocal(), turn), angle)))
    return e.sum([(1.0, angle), (1.0, e.exact_product(turn, turns))])


def _logarithm(base: float, e: Expressions, v: Value) -> Scalar:
    return e.exact_product(e.apply(Reciprocal(), e.apply(Log(), base)), e.apply(Log(), v))


def _logit(e: Expressions, x: Values, eps: float | None = None) -> Values:
    def one(v: Value) -> Scalar:
        held = v if eps is None or eps < 0 else e.clamp(v, eps, 1 - eps)
        return e.difference(e.apply(Log(), held), e.apply(Log(), e.difference(1.0, held)))

    return each(one, x)


RULES: dict[str, Rule] = {
    **{kind.name: partial(activate, kind()) for kind in (Atan, Asin, Acos, Sinh, Cosh, Asinh, Acosh, Atanh, Erf)},
    "erfc": entrywise(lambda e, v: e.difference(1.0, e.apply(Erf(), v))),
    "atan2": entrywise(_atan2),
    "hypot": entrywise(_hypot),
    "log2": entrywise(partial(_logarithm, 2.0)),
    "log10": entrywise(partial(_logarithm, 10.0)),
    "exp2": entrywise(lambda e, v: e.apply(Exp(), e.exact_product(e.apply(Log(), 2.0), v))),
    "logit": _logit,
    # These differ from maximum, minimum and the identity only where an argument is undefined.
    "fmax": entrywise(lambda e, a, b: e.maximum(a, b)),
    "fmin": entrywise(lambda e, a, b: e.maximum(a, b, -1.0)),
    "nan_to_num": lambda e, x, *_, **__: each(e.scalar, x),
    "deg2rad": entrywise(lambda e, v: e.times(math.pi / 180, v)),
    "rad2deg": entrywise(lambda e, v: e.times(180 / math.pi, v)),
}
