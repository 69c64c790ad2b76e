"""How far each operation's float32 result may lie from its exact value on the same operands.

With u = 2^-24, a result that took n roundings is within gamma(n) = n u / (1 - n u) of a size that is given for each
operation, and underflow adds at most the smallest normal number for each rounding. See Higham, Accuracy and Stability
of Numerical Algorithms, chapter 3.

Stored certificates are matched against these rules number by number. Those of format version 2 used `NARROW_ERRORS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Value, rounded, varies
from torch_sa._trace.rules import Values, each

# The small excess covers a result that is rounded to float64 first, and the rounding of the allowances themselves.
UNIT = 2.0**-24 * (1 + 2.0**-16)
SMALLEST_NORMAL = 2.0**-126
# Every size must stay below this, which leaves room for the steps inside an operation before 2^128 overflows.
LARGEST = 2.0**100
# Functions are right to this many units in the last place. One such unit is at most 2 u of the value.
ULPS = 8
FUNCTION_ROUNDINGS = 2 * ULPS
# A number that is squared on the way counts so many times its size, which keeps it below 2^60.
SQUARED = LARGEST / 2.0**60

UNCOVERED = "has no bound on its rounding in float32. Write it with sums, products and activations"


def float32_notes(narrow: bool) -> tuple[str, ...]:
    """What a report must say of a claim in float32."""
    if narrow:
        return (
            f"This float32 claim is of format version 2, and assumes more than a new one: functions right to {ULPS} "
            "units in the last place of their result, no overflow in softplus, fmod or a cast, and integers below "
            "2^24. That can fail in ONNX Runtime, in PyTorch on Arm or without MKL, and in generated C. Prove it "
            "again to cover them.",
        )
    return (
        "The proof covers the controller's rounding in float32, in the C of `to_c`, in PyTorch on a CPU and in ONNX "
        f"Runtime's CPU provider. These two runtimes' functions are taken to be right to {ULPS} units in the last "
        "place, most of them of |result| + 1. TF32, half precision and XNNPACK's approximations are not covered. "
        "Nor is a BatchNorm or a constant factor that an exporter or ONNX Runtime's optimiser folds into a matrix "
        "product or convolution.",
    )


@dataclass(frozen=True)
class Operands:
    """An operation's arguments, with each tensor as its entries, and its exact `result`.

    `size` gives an upper bound on a value's absolute value. `on_sizes` is the operation's result on such bounds.
    `are_single` says that every operand is a float32. `sums` has, for each value that is a sum of products, the most
    roundings of a term and the sum of the terms' sizes.
    """

    e: Expressions
    arguments: dict[str, Any]
    result: Values
    size: Callable[[Value], Value]
    on_sizes: Callable[[], Values]
    are_single: bool
    has_subnormal: bool
    sums: dict[Value, tuple[int, Value]]

    def sizes(self, values: Any) -> Values:
        return each(self.size, values)


@dataclass(frozen=True)
class Error:
    """At most gamma(count) * (sizes + offset) + count * underflow.

    The operation overflows only if `strain` * sizes is large, or `loads` is.
    """

    count: int
    sizes: Values
    underflow: float = SMALLEST_NORMAL
    strain: float = 1.0
    offset: float = 0.0
    loads: Any = 0.0

    @property
    def share(self) -> float:
        """gamma(count), rounded up to so few bits that its products with float32 weights are exact."""
        if self.count * UNIT > 0.01:
            raise Unsupported(f"sums {self.count} terms, which float32 cannot do accurately. Use a narrower layer")
        mantissa, exponent = math.frexp(self.count * UNIT / (1 - self.count * UNIT))
        return math.ldexp(math.ceil(mantissa * 2**12), exponent - 12)


Rule = Callable[[Operands], Error]


def is_single(value: Any) -> bool:
    """Whether a constant is zero, infinite or a normal float32, which every evaluation reads alike."""
    number = rounded(value, "a constant")
    if isinstance(value, Scalar) and value.exact != number:
        return False
    with np.errstate(over="ignore"):
        return not is_subnormal(number) and (float(np.float32(number)) == number or math.isnan(number))


def is_subnormal(value: Any) -> bool:
    return not varies(value) and 0 < abs(rounded(value, "a constant")) < SMALLEST_NORMAL


def _require_normal(o: Operands) -> None:
    if o.has_subnormal:
        raise Unsupported("has a constant that underflows in float32. Rescale it")


def _relative(count: int) -> Rule:
    def error(o: Operands) -> Error:
        _require_normal(o)
        return Error(count, o.sizes(o.result))

    return error


def _with_argument(o: Operands) -> Error:
    """A function whose usual formula cancels terms of its argument's size, as 1 + erf does in GELU's tail."""
    _require_normal(o)
    sizes = each(lambda y, v: o.e.sum([(1.0, y), (1.0, v)]), o.sizes(o.result), o.sizes(o.arguments["self"]))
    return Error(FUNCTION_ROUNDINGS, sizes)


def _absolute(rule: Rule, offset: Callable[[Operands], float] = lambda _: 1.0) -> Rule:
    """A runtime may cancel terms of about the offset's size, as exp(v) - 1 does, or fit only the absolute error."""
    return lambda o: replace(rule(o), offset=offset(o))


def _elu_offset(o: Operands) -> float:
    return max(abs(o.arguments.get("alpha", 1) * o.arguments.get("scale", 1)), 1.0)


def _softplus(o: Operands) -> Error:
    """ONNX's has no beta, so an export scales the argument up and the result down."""
    beta = o.arguments.get("beta", 1)
    loads = each(lambda v: o.e.times(beta, v), o.sizes(o.arguments["self"])) if beta > 2**20 else 0.0
    return replace(_with_argument(o), offset=max(1 / beta, 1.0), loads=loads)


def semialgebraic(name: str, c: float, o: Operands) -> Error:
    """The bound for one of `functional`'s activations, which also holds for the textbook formula that ONNX gets."""
    if not 2.0**-60 < c < 2.0**60:
        raise Unsupported(f"has c = {c:g}, which is too extreme for float32. Rescale its input instead")
    weight = SQUARED * (c if name == "sa_tanh" else 1.0)
    loads = each(lambda v: o.e.times(weight, o.sums[v][1] if v in o.sums else o.size(v)), o.arguments["self"])
    if name == "sa_softplus":
        return replace(_with_argument(o), loads=loads)
    return replace(_FUNCTION(o), offset=float(name == "sa_sigmoid"), loads=loads)


def _remainder(o: Operands) -> Error:
    """An export computes a - floor(a / b) * b. The recorder has moved a by what the quotient's rounding amounts to."""
    return replace(_with_argument(o), count=6)


def _sum_of(terms: Callable[[Operands], int]) -> Rule:
    """A sum of so many products, in any order and with or without fusing.

    Each term is rounded at most once for each term, once as a constant, and twice by a mean's division.
    """

    def error(o: Operands) -> Error:
        if abs(o.arguments.get("alpha", 1)) != 1 or abs(o.arguments.get("value", 1)) != 1:
            raise Unsupported(
                "has a scale factor of its own, which float32 may apply at any stage. Multiply by it first"
            )
        return Error(terms(o) + 3, o.on_sizes(), 2 * SMALLEST_NORMAL)

    return error


def _add(o: Operands) -> Error:
    # A difference that is identically zero must still show that its operands may overflow.
    has_cancelled = any(map(varies, np.ravel(o.arguments["self"]))) and not all(map(varies, o.result.flat))
    if o.are_single and abs(o.arguments.get("alpha", 1)) == 1 and not has_cancelled:
        return Error(1, o.sizes(o.result))
    return Error(4, o.on_sizes())


def _add_or_merge(o: Operands) -> Error:
    """A runtime may add into the running total of a sum of products, which rounds the addend with each term."""
    error = _add(o)

    def size(own: Value, left: Value, right: Value) -> Value:
        pairs = [(o.sums[a][0], terms_of(o, b)[1]) for a, b in ((left, right), (right, left)) if a in o.sums]
        # A sum is short enough for gamma(n) to be below 33/32 n u.
        return o.e.sum([(1.0, own), *((n * 33 / 32 / error.count, s) for n, s in pairs)]) if pairs else own

    return replace(error, sizes=each(size, error.sizes, o.arguments["self"], o.arguments["other"]))


def terms_of(o: Operands, value: Value) -> tuple[int, Value]:
    return o.sums.get(value) or (1, o.size(value))


def _multiply(o: Operands) -> Error:
    if not o.has_subnormal and all(map(varies, o.result.flat)):
        return Error(1 if o.are_single else 3, o.sizes(o.result))
    return Error(3, o.on_sizes())


def _divide(o: Operands) -> Error:
    """A division may be a product with a reciprocal, and either operand a rounded constant."""
    _require_normal(o)
    return Error(4, o.sizes(o.result) if all(map(varies, o.result.flat)) else _quotient_sizes(o))


def _quotient_sizes(o: Operands) -> Values:
    return each(
        lambda y, d: o.e.sum([(1.0, y), (SMALLEST_NORMAL, d)]), o.sizes(o.result), o.sizes(o.arguments["other"])
    )


def _power(o: Operands) -> Error:
    """A power is a library function, or else repeated multiplication."""
    exponents = np.ravel(o.arguments["exponent"])
    if any(varies(exponent) or not is_single(exponent) for exponent in exponents):
        raise Unsupported("has an exponent that is not a constant float32. Write it as exp(k * log(x))")
    highest = max(abs(rounded(exponent, "an exponent")) for exponent in exponents)
    return _relative(FUNCTION_ROUNDINGS + 2 * math.ceil(highest))(o)


def _norm(o: Operands) -> Error:
    """The squares of a 2-norm underflow and overflow at the roots of the usual limits."""
    terms = o.arguments["self"].size // o.result.size
    return Error(terms + 3, o.sizes(o.result), math.sqrt(2 * SMALLEST_NORMAL), SQUARED)


def _hypot(o: Operands) -> Error:
    return replace(_FUNCTION(o), underflow=math.sqrt(2 * SMALLEST_NORMAL), strain=SQUARED)


def _batch_norm(o: Operands) -> Error:
    """Either (x - mean) / deviation * weight + bias, or x * scale + shift with both worked out first."""
    _require_normal(o)
    x, eps = o.arguments["input"], o.arguments["eps"]

    def channels(name: str, default: float) -> Any:
        values = o.arguments[name]
        return default if values is None else np.reshape(values, (-1,) + (1,) * (x.ndim - 2))

    def size(v: Value, weight: Value, bias: Value, mean: Value, variance: Value) -> Value:
        gain, spread = abs(rounded(weight, "a weight")), rounded(variance, "a variance")
        if not (spread >= 0 and spread + eps > 2.0**-40 and gain < 2.0**20):
            raise Unsupported("has a variance or weight too extreme for float32. Fold it into the layer before")
        scale = max(gain / math.sqrt(spread + eps), SMALLEST_NORMAL / UNIT * 2.0**20)
        return o.e.sum([(scale, o.size(v)), (scale, o.size(mean)), (1.0, o.size(bias))])

    parts = channels("weight", 1.0), channels("bias", 0.0), channels("running_mean", 0.0), channels("running_var", 1.0)
    return Error(FUNCTION_ROUNDINGS, each(size, x, *parts), 2.0**40 * SMALLEST_NORMAL)


def _inner(left: str) -> Rule:
    return _sum_of(lambda o: o.arguments[left].shape[-1] + 1)


def _taps(o: Operands) -> int:
    weight = o.arguments["weight"]
    return max(weight[0].size, weight[:, 0].size) + 1


_FUNCTION = _relative(FUNCTION_ROUNDINGS)

NARROW_ERRORS: dict[str, Rule] = {
    **dict.fromkeys(("add", "sub", "rsub"), _add),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _inner("self")),
    "addmm": _inner("mat1"),
    "addmv": _inner("mat"),
    "baddbmm": _inner("batch1"),
    "addcmul": _sum_of(lambda o: 3),
    "convolution": _sum_of(_taps),
    **dict.fromkeys(("sum", "mean"), _sum_of(lambda o: o.arguments["self"].size // max(o.result.size, 1))),
    "cumsum": _sum_of(lambda o: np.atleast_1d(o.arguments["self"]).shape[o.arguments["dim"]]),
    **dict.fromkeys(
        ("avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d"),
        _sum_of(lambda o: 3 * math.prod(o.arguments["self"].shape[-3:])),
    ),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("native_batch_norm", "_native_batch_norm_legit_no_training"), _batch_norm),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel", "deg2rad", "rad2deg", "remainder", "frac"), _relative(3)),
    **dict.fromkeys(
        """
        sqrt rsqrt reciprocal exp exp2 expm1 log log1p log2 log10 sin cos tan asin acos atan atan2 sinh cosh asinh
        hypot erf tanh sigmoid hardsigmoid hardswish elu celu
        """.split(),  # noqa: SIM905
        _FUNCTION,
    ),
    **dict.fromkeys(("softplus", "silu", "gelu", "mish", "softshrink"), _with_argument),
}
ERRORS: dict[str, Rule] = NARROW_ERRORS | {
    **dict.fromkeys(
        """
        expm1 log log1p log2 log10 sin cos tan asin acos atan atan2 sinh asinh erf tanh sigmoid hardsigmoid hardswish
        """.split(),  # noqa: SIM905
        _absolute(_FUNCTION),
    ),
    **dict.fromkeys(("elu", "celu"), _absolute(_FUNCTION, _elu_offset)),
    **dict.fromkeys(("silu", "gelu", "mish"), _absolute(_with_argument)),
    "softplus": _softplus,
    "add": _add_or_merge,
    "hypot": _hypot,
    "remainder": _remainder,
}
PRODUCT_SUMS = frozenset({"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution"})

# Each result of these is one of the operands, or its negative.
SELECTIONS = frozenset(
    """
    abs neg relu clamp clamp_min clamp_max hardtanh maximum minimum max min amax amin embedding
    max_pool2d_with_indices max_pool3d_with_indices adaptive_max_pool2d
    """.split()  # noqa: SIM905
)
# These jump, so it matters on which side of its float32 a constant lies. None of them but the last two rounds.
DECISIONS = frozenset(
    """
    gt lt ge le eq ne isnan isinf sign sgn heaviside floor ceil trunc round argmax argmin bucketize searchsorted fmod
    all any count_nonzero logical_not logical_and logical_or logical_xor bitwise_not bitwise_and bitwise_or bitwise_xor
    remainder frac
    """.split()  # noqa: SIM905
)
