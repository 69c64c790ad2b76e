"""The C formulas of the operations that work entry by entry. A rule takes the builder, then ATen's arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_sa._export.c.program import Builder, as_entries
from torch_sa._export.c.spelling import literal
from torch_sa._trace.rules import Values

Rule = Callable[..., Values]


def formula(text: str, *defaults: float) -> Rule:
    """The rule whose last operands have these defaults. Arguments that the text does not read are dropped."""
    count = 1 + max(i for i in range(4) if f"{{{i}}}" in text)

    def rule(b: Builder, *operands: Any, **_: Any) -> Values:
        return b.map(text, *operands[:count], *defaults[len(defaults) - max(count - len(operands), 0) :])

    return rule


def _add(b: Builder, x: Any, y: Any, alpha: float = 1) -> Values:
    if abs(alpha) == 1:
        return b.map("{0} + {1}" if alpha == 1 else "{0} - {1}", x, y)
    return b.map("{0} + {1} * {2}", x, alpha, y)


def _clamp(b: Builder, x: Values, low: Any = None, high: Any = None) -> Values:
    if low is None or high is None:
        return b.map("smaller({0}, {1})", x, high) if low is None else b.map("larger({0}, {1})", x, low)
    return b.map("clamp({0}, {1}, {2})", x, low, high)


def _power_of(k: float) -> str:
    whole, part = int(abs(k)), math.modf(abs(k))[0]
    factors = [{1: "{0}", 2: "{0} * {0}"}.get(whole, f"whole_power({{0}}, {whole})")] if whole or not part else []
    if part == 0.5:
        factors.append("sqrtf({0})")
    elif part:
        mantissa, exponent = math.frexp(part)
        high = math.ldexp(math.floor(mantissa * 2**12), exponent - 12)
        factors.append(f"fractional_power({{0}}, {literal(high)}, {literal(part - high)})")
    return " * ".join(factors) if k >= 0 else f"1.0f / ({' * '.join(factors)})"


def _pow(b: Builder, x: Any, exponents: Any) -> Values:
    x, exponents = np.broadcast_arrays(as_entries(x), as_entries(exponents))
    results = np.empty(x.shape, dtype=object)
    for k in dict.fromkeys(exponents.flat):
        results[exponents == k] = b.map(_power_of(k), x)[exponents == k]
    return results


def _softplus(b: Builder, x: Values, beta: float = 1, *_: Any) -> Values:
    return b.map("approx_softplus({0})", x) if beta == 1 else b.map("approx_softplus(stored({1} * {0})) / {1}", x, beta)


def _elu(b: Builder, x: Values, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Values:
    if alpha == scale == input_scale == 1:
        return b.map("{0} > 0.0f ? {0} : approx_expm1({0})", x)
    return b.map("{0} > 0.0f ? {1} * {0} : {2} * approx_expm1(stored({3} * {0}))", x, scale, alpha * scale, input_scale)


def _sa_tanh(b: Builder, x: Values, c: float) -> Values:
    return b.map("sa_tanh({0})", x) if c == 1 else b.map("sa_tanh({1} * {0})", x, c)


def _floor_divide(b: Builder, x: Any, y: Any, rounding_mode: str = "floor") -> Values:
    """Only integers get here."""
    return b.map("quotient_down({0}, {1})" if rounding_mode == "floor" else "({0} - rest_of({0}, {1})) / {1}", x, y)


def _batch_norm(b: Builder, x: Values, weight: Any, bias: Any, mean: Values, variance: Values, *options: Any) -> Values:
    scale = (1.0 if weight is None else weight.astype(float)) / np.sqrt(variance.astype(float) + options[-1])
    parts = (np.reshape(part, (-1,) + (1,) * (x.ndim - 2)) for part in (mean, scale, 0.0 if bias is None else bias))
    return b.map("({0} - {1}) * {2} + {3}", x, *parts)


_APPROXIMATED = """
    exp exp2 expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh asinh erf tanh sigmoid silu mish
    """.split()  # noqa: SIM905
_COMPARISONS = {"gt": ">", "lt": "<", "ge": ">=", "le": "<=", "eq": "==", "ne": "!="}
_CONNECTIVES = {"and": "&&", "or": "||", "xor": "!="}

RULES: dict[str, Rule] = {
    **{name: formula(f"approx_{name}({{0}})") for name in _APPROXIMATED},
    **{name: formula(f"(float)({{0}} {sign} {{1}})") for name, sign in _COMPARISONS.items()},
    **{
        f"{kind}_{name}": formula(f"(float)(({{0}} != 0.0f) {sign} ({{1}} != 0.0f))")
        for name, sign in _CONNECTIVES.items()
        for kind in ("logical", "bitwise")
    },
    **dict.fromkeys(("logical_not", "bitwise_not"), formula("(float)({0} == 0.0f)")),
    "add": _add,
    "sub": lambda b, x, y, alpha=1: _add(b, x, y, -alpha),
    "rsub": lambda b, x, y, alpha=1: _add(b, y, x, -alpha),
    "neg": formula("-{0}"),
    "mul": formula("{0} * {1}"),
    "div": formula("{0} / {1}"),
    "addcmul": lambda b, x, y, z, value=1: b.map("{0} + {1} * {2}" if value == 1 else "{0} - {1} * {2}", x, y, z),
    "pow": _pow,
    "sqrt": formula("sqrtf({0})"),
    "rsqrt": formula("1.0f / sqrtf({0})"),
    "reciprocal": formula("1.0f / {0}"),
    "hypot": formula("sqrtf({0} * {0} + {1} * {1})"),
    "atan2": formula("approx_atan2({0}, {1})"),
    "deg2rad": formula("{0} * {1}", math.pi / 180),
    "rad2deg": formula("{0} * {1}", 180 / math.pi),
    "abs": formula("size_of({0})"),
    "relu": formula("relu({0})"),
    "maximum": formula("larger({0}, {1})"),
    "minimum": formula("smaller({0}, {1})"),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda b, x, high: _clamp(b, x, None, high),
    "hardtanh": formula("clamp({0}, {1}, {2})", -1.0, 1.0),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), formula("{0} > 0.0f ? {0} : {1} * {0}", 0.01)),
    "softshrink": formula("{0} - clamp({0}, -{1}, {1})", 0.5),
    "hardsigmoid": formula("clamp({0} + 3.0f, 0.0f, 6.0f) / 6.0f"),
    "hardswish": formula("{0} * clamp({0} + 3.0f, 0.0f, 6.0f) / 6.0f"),
    "softplus": _softplus,
    "elu": _elu,
    "celu": formula("{0} > 0.0f ? {0} : {1} * approx_expm1({0} / {1})", 1.0),
    "gelu": lambda b, x, approximate="none": b.map(f"approx_gelu{'_tanh' * (approximate != 'none')}({{0}})", x),
    "sa_tanh": _sa_tanh,
    "sa_sigmoid": formula("sa_sigmoid({0})"),
    "sa_softplus": lambda b, x, c: b.map("sa_softplus({0}, {1})", x, c),
    **dict.fromkeys(("native_batch_norm", "_native_batch_norm_legit_no_training"), _batch_norm),
    "isnan": formula("(float)({0} != {0})"),
    "isinf": formula("(float)(size_of({0}) > FLT_MAX)"),
    **dict.fromkeys(("sign", "sgn"), formula("(float)(({0} > 0.0f) - ({0} < 0.0f))")),
    "heaviside": formula("{0} == 0.0f ? {1} : (float)({0} > 0.0f)"),
    "floor": formula("round_down({0})"),
    "ceil": formula("-round_down(-{0})"),
    "trunc": formula("towards_zero({0})"),
    "round": formula("round_even({0})"),
    "frac": formula("{0} - towards_zero({0})"),
    "fmod": formula("rest_of({0}, {1})"),
    "remainder": formula("modulo({0}, {1})"),
    "floor_divide": _floor_divide,
}
