"""Rules for arithmetic, reductions, the elementary functions and the classic activations."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from torch_sa._graph.elementary import Cos, Exp, Log, Sin, Sqrt
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._graph.smooth import Sigmoid, Softplus, Tanh
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import WIDE, Expressions, Scalar, Value, has_jump, rounded, varies
from torch_sa._trace.rules.arrays import Dims, Rule, Values, activate, are_all, combine_along, each
from torch_sa._trace.switching.choices import gated
from torch_sa._trace.switching.piecewise import simplified

# From this threshold on, torch's switch from softplus to the identity is below float32's rounding.
SOFTPLUS_THRESHOLD = 20
_HIGHEST_POWER = 64


def _add(e: Expressions, x: Values, y: Values | float, alpha: float = 1) -> Values:
    return each(lambda a, b: simplified(e, e.sum([(1.0, a), (alpha, b)])), x, y)


def _mul(e: Expressions, x: Values | float, y: Values | float) -> Values:
    def one(a: Value, b: Value) -> Value:
        if has_jump(a) or has_jump(b):
            return gated(e, a, b) if has_jump(a) else gated(e, b, a)
        return e.times(a, b)

    return each(one, x, y)


def _div(e: Expressions, x: Values | float, y: Values | float, rounding_mode: None = None) -> Values:
    return each(e.divide, x, y)


def _pow(e: Expressions, x: Values, exponents: Values | float) -> Values:
    def power(base: Value, exponent: Value) -> Value:
        if varies(exponent):
            return e.apply(Exp(), e.exact_product(e.apply(Log(), base), exponent))
        k = rounded(exponent, "an exponent")
        if not abs(k) <= _HIGHEST_POWER:
            raise Unsupported(f"has the exponent {k:g}. Use exponents from -{_HIGHEST_POWER} to {_HIGHEST_POWER}")
        if k.is_integer():
            return e.power(base, int(k))
        if (2 * k).is_integer():
            return e.power(e.apply(Sqrt(), base), int(2 * k))
        return e.apply(Exp(), e.times(k, e.apply(Log(), base)))

    return each(power, x, exponents)


def _clamp(e: Expressions, x: Values, low: Any = None, high: Any = None) -> Values:
    return each(e.clamp, x, -math.inf if low is None else low, math.inf if high is None else high)


def _leaky_relu(e: Expressions, x: Values, leak: Values | float = 0.01) -> Values:
    def one(v: Value, slope: Value) -> Value:
        return e.apply(LeakyReLU(rounded(e.scalar(slope), "a slope")), v)

    return each(one, x, leak)


def _softplus(e: Expressions, x: Values, beta: float = 1, threshold: float = SOFTPLUS_THRESHOLD) -> Values:
    if not threshold >= SOFTPLUS_THRESHOLD:
        raise Unsupported(
            f"jumps to the identity at its threshold of {threshold:g}. Use a threshold of {SOFTPLUS_THRESHOLD} or more"
        )
    if not 0 < beta < math.inf:
        raise Unsupported(f"has a beta of {beta:g}. Use a positive one")
    return activate(Softplus(float(beta)), e, x)


def _hardsigmoid(e: Expressions, x: Values) -> Values:
    return _div(e, each(lambda v: e.sum([(1.0, e.clamp(v, -3.0, 3.0)), (1.0, 3.0)]), x), 6.0)


def _glu(e: Expressions, x: Values, dim: int = -1) -> Values:
    signal, gate = np.split(x, 2, dim)
    return _mul(e, signal, activate(Sigmoid(), e, gate))


def _sum(e: Expressions, x: Values, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Values:
    return combine_along(lambda row: e.sum((1.0, v) for v in row), x, dim)


def _mean(e: Expressions, x: Values, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Values:
    return combine_along(lambda row: e.sum(((1.0, v) for v in row), len(row)), x, dim)


def _prod(e: Expressions, x: Values, dim: Dims = None, keepdim: bool = False, dtype: Any = None) -> Values:
    return combine_along(lambda row: reduce(e.times, row, e.scalar(1.0)), x, dim)


def _extreme(sign: float, e: Expressions, x: Values, dim: Dims = None, keepdim: bool = False) -> Values:
    return combine_along(lambda row: reduce(partial(e.maximum, sign=sign), row), x, dim)


def _cumsum(e: Expressions, x: Values, dim: int, dtype: Any = None) -> Values:
    return np.frompyfunc(lambda a, b: e.sum([(1.0, a), (1.0, b)]), 2, 1).accumulate(np.atleast_1d(x), dim)


def _norm(e: Expressions, x: Values, order: float = 2, dim: Dims = None, keepdim: bool = False, **_: Any) -> Values:
    if order == 2:
        return activate(Sqrt(), e, _sum(e, _mul(e, x, x), dim))
    if order not in (1, math.inf):
        raise Unsupported(f"has the order {order:g}. Use the 1-norm, the 2-norm or the infinity norm")
    sizes = activate(LeakyReLU(-1.0), e, x)
    return _sum(e, sizes, dim) if order == 1 else _extreme(1.0, e, sizes, dim)


def _addmm(e: Expressions, bias: Any, left: Values, right: Values, beta: float = 1, alpha: float = 1) -> Values:
    """beta * bias + alpha * left @ right, for matrices, batches of them, or a vector on the right."""
    if right.ndim == 1:
        return _addmm(e, np.asarray(bias)[..., None], np.atleast_2d(left), right[:, None], beta, alpha)[:, 0]
    result = np.empty((*left.shape[:-1], right.shape[-1]), dtype=object)
    offsets: Any = np.broadcast_to(np.asarray(bias if beta else 0.0, dtype=object), result.shape)
    if left.ndim == 2 and left.shape[1] >= WIDE and alpha == beta == 1 and are_all(float, offsets):
        if are_all(Scalar, left) and are_all(float, right):
            return _layers(e, right.T, left, offsets)
        if right.shape[1] == 1 and are_all(Scalar, right) and are_all(float, left):
            return _layers(e, left, right.T, offsets.T).T
    for index in np.ndindex(result.shape):
        pairs = [*zip(left[index[:-1]], right[index[:-2]][:, index[-1]], strict=True)]
        result[index] = e.dot([(beta, offsets[index]), *(pairs if alpha == 1 else [(alpha, e.dot(pairs))])])
    return result


def _layers(e: Expressions, weights: Values, points: Values, offsets: Values) -> Values:
    matrix, result = weights.astype(float), np.empty(offsets.shape, dtype=object)
    for row, point in enumerate(points):
        result[row] = e.layer(matrix, list(point), list(offsets[row]), [1.0] * len(matrix))
    return result


def _mm(e: Expressions, left: Values, right: Values) -> Values:
    return _addmm(e, 0.0, left, right)


def _batch_norm(
    e: Expressions, x: Values, weight: Any, bias: Any, mean: Values, variance: Values, *options: Any
) -> Values:
    """Batch normalisation by running statistics, whose scale weight / sqrt(variance + eps) counts as a weight."""

    def channel(v: Value, gain: Value, shift: Value, centre: Value, spread: Value) -> Value:
        scale = rounded(gain, "a weight") / np.sqrt(rounded(spread, "a variance") + options[-1])
        return e.sum([(scale, e.sum([(1.0, v), (-1.0, centre)])), (1.0, shift)])

    parts = 1.0 if weight is None else weight, 0.0 if bias is None else bias, mean, variance
    return each(channel, x, *(np.reshape(part, (-1,) + (1,) * (x.ndim - 2)) for part in parts))


RULES: dict[str, Rule] = {
    "add": _add,
    "sub": lambda e, x, y, alpha=1: _add(e, x, y, -alpha),
    "rsub": lambda e, x, y, alpha=1: _add(e, y, x, -alpha),
    "neg": lambda e, x: _mul(e, -1.0, x),
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "reciprocal": lambda e, x: _div(e, 1.0, x),
    "sqrt": partial(activate, Sqrt()),
    "rsqrt": lambda e, x: _pow(e, x, -0.5),
    "sin": partial(activate, Sin()),
    "cos": partial(activate, Cos()),
    "tan": lambda e, x: _div(e, activate(Sin(), e, x), activate(Cos(), e, x)),
    "exp": partial(activate, Exp()),
    "expm1": lambda e, x: _add(e, activate(Exp(), e, x), -1.0),
    "log": partial(activate, Log()),
    "log1p": lambda e, x: activate(Log(), e, _add(e, x, 1.0)),
    "addcmul": lambda e, x, y, z, value=1: _add(e, x, _mul(e, y, z), value),
    "addcdiv": lambda e, x, y, z, value=1: _add(e, x, _div(e, y, z), value),
    "lerp": lambda e, x, y, weight: _add(e, x, _mul(e, weight, _add(e, y, x, -1))),
    "mm": _mm,
    "bmm": _mm,
    "mv": _mm,
    "dot": _mm,
    "addmm": _addmm,
    "addmv": _addmm,
    "baddbmm": _addmm,
    "sum": _sum,
    "mean": _mean,
    "prod": _prod,
    "cumsum": _cumsum,
    "linalg_vector_norm": _norm,
    "amax": partial(_extreme, 1.0),
    "amin": partial(_extreme, -1.0),
    "max": partial(_extreme, 1.0),
    "min": partial(_extreme, -1.0),
    "maximum": lambda e, x, y: each(e.maximum, x, y),
    "minimum": lambda e, x, y: each(e.maximum, x, y, -1.0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda e, x, high: _clamp(e, x, None, high),
    "hardtanh": lambda e, x, low=-1.0, high=1.0: _clamp(e, x, low, high),
    "softshrink": lambda e, x, width=0.5: _add(e, x, _clamp(e, x, -width, width), -1),
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda e, x: _mul(e, x, _hardsigmoid(e, x)),
    "relu": partial(activate, LeakyReLU()),
    "abs": partial(activate, LeakyReLU(-1.0)),
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "tanh": partial(activate, Tanh()),
    "sigmoid": partial(activate, Sigmoid()),
    "softplus": _softplus,
    "silu": lambda e, x: _mul(e, x, activate(Sigmoid(), e, x)),
    "glu": _glu,
    "native_batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": _batch_norm,
}
