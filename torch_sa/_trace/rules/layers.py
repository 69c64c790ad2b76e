"""Rules for GELU and its kin, softmax, and normalisation by a layer's own statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_sa._graph.elementary import Sqrt
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._graph.rectifiers import ELU, GELU, LogSigmoid, Mish, TanhGELU
from torch_sa._graph.smooth import Sigmoid
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Value
from torch_sa._trace.rules.arrays import Dims, Rule, Values, activate, combine_along, each, entrywise, map_along


def _elu(e: Expressions, x: Values, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Values:
    """scale * v for positive v, and otherwise scale * alpha * (exp(input_scale * v) - 1)."""
    if not (0 <= alpha < math.inf and input_scale > 0):
        raise Unsupported(f"has an alpha of {alpha:g} and an input scale of {input_scale:g}. Use positive ones")

    def one(v: Value) -> Scalar:
        excess = e.exact_product(e.difference(1.0, input_scale), e.apply(LeakyReLU(), v))
        return e.sum([(scale, e.apply(ELU(float(alpha)), e.times(input_scale, v))), (scale, excess)])

    return each(one, x)


def _celu(e: Expressions, x: Values, alpha: float = 1) -> Values:
    if not 0 < alpha < math.inf:
        raise Unsupported(f"has an alpha of {alpha:g}. Use a positive one")
    return each(lambda v: e.times(alpha, e.apply(ELU(), e.divide(v, alpha))), x)


def _logaddexp(e: Expressions, a: Value, b: Value) -> Value:
    """log(exp(a) + exp(b)), in a form that cannot overflow and has no singularity."""
    if -math.inf in (a, b):
        return b if a == -math.inf else a
    return e.difference(a, e.apply(LogSigmoid(), e.difference(a, b)))


def _logsumexp(e: Expressions, row: Values) -> Value:
    if len(row) < 2:
        return row[0] if len(row) else -math.inf
    return _logaddexp(e, *(_logsumexp(e, half) for half in np.array_split(row, 2)))


def _rivals(e: Expressions, row: Values, outside: Value = -math.inf) -> list[Value]:
    """For each entry, the logsumexp of all the others and of `outside`."""
    if len(row) < 2:
        return [outside] * len(row)
    left, right = np.array_split(row, 2)
    beside_left, beside_right = (_logaddexp(e, outside, _logsumexp(e, half)) for half in (right, left))
    return _rivals(e, left, beside_left) + _rivals(e, right, beside_right)


def _softmax(function: Sigmoid | LogSigmoid, e: Expressions, x: Values, dim: int, *_: Any, **__: Any) -> Values:
    """Each share is the sigmoid of its entry's lead over the others, so it has limits and bounded slopes."""
    nothing, everything = function.limits()

    def share(entry: Value, rival: Value) -> Value:
        if entry == -math.inf:
            return nothing
        return e.guarded(everything, [entry]) if rival == -math.inf else e.apply(function, e.difference(entry, rival))

    return map_along(lambda row: list(map(share, row, _rivals(e, row))), x, dim)


def _mean(e: Expressions, row: Values) -> Scalar:
    return e.sum(((1.0, v) for v in row), len(row))


def _variance(e: Expressions, row: Values, correction: float = 0) -> Scalar:
    mean = _mean(e, row)
    squares = [e.power(e.difference(v, mean), 2) for v in row]
    return e.sum(((1.0, square) for square in squares), max(len(row) - correction, 0))


def _var(e: Expressions, x: Values, dim: Dims = None, correction: float | None = None, **_: Any) -> Values:
    return combine_along(partial(_variance, e, correction=1 if correction is None else correction), x, dim)


def _std(e: Expressions, x: Values, dim: Dims = None, **options: Any) -> Values:
    return activate(Sqrt(), e, _var(e, x, dim, **options))


def _means(e: Expressions, x: Values, dim: Dims = None, **_: Any) -> Values:
    return combine_along(partial(_mean, e), x, dim)


def _standardised(e: Expressions, x: Values, size: int, eps: float) -> Values:
    """Each run of `size` entries less its mean, over the root of its variance plus eps."""

    def run(row: Values) -> list[Scalar]:
        mean = _mean(e, row)
        scale = e.divide(1.0, e.apply(Sqrt(), e.sum([(1.0, _variance(e, row)), (1.0, eps)])))
        return [e.times(e.difference(v, mean), scale) for v in row]

    return map_along(run, x.reshape(-1, size), 1).reshape(x.shape)


def _rescaled(e: Expressions, x: Values, weight: Any, bias: Any, shape: Sequence[int]) -> Values:
    gains = 1.0 if weight is None else weight.reshape(shape)
    shifts = 0.0 if bias is None else bias.reshape(shape)
    return each(lambda v, gain, shift: e.dot([(gain, v), (1.0, shift)]), x, gains, shifts)


def _layer_norm(e: Expressions, x: Values, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Values:
    return _rescaled(e, _standardised(e, x, math.prod(shape), eps), weight, bias, shape)


def _group_norm(e: Expressions, x: Values, weight: Any, bias: Any, *options: Any) -> Values:
    _, channels, length, groups, eps = options
    standardised = _standardised(e, x, channels * length // groups, eps)
    return _rescaled(e, standardised, weight, bias, (channels,) + (1,) * (x.ndim - 2))


RULES: dict[str, Rule] = {
    "gelu": lambda e, x, approximate="none": activate(GELU() if approximate == "none" else TanhGELU(), e, x),
    "elu": _elu,
    "celu": _celu,
    "mish": partial(activate, Mish()),
    "log_sigmoid_forward": partial(activate, LogSigmoid()),
    "logaddexp": entrywise(_logaddexp),
    "logsumexp": lambda e, x, dim, keepdim=False: combine_along(partial(_logsumexp, e), x, dim),
    "_softmax": partial(_softmax, Sigmoid()),
    "_safe_softmax": partial(_softmax, Sigmoid()),
    "_log_softmax": partial(_softmax, LogSigmoid()),
    "var": _var,
    "std": _std,
    "var_mean": _var,
    "std_mean": _std,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
SECOND_RESULTS: dict[str, Rule] = {"var_mean": _means, "std_mean": _means}
