"""The semialgebraic activations as functions.

The textbook formulas overflow or cancel in the tails, and so do the derivatives that autograd takes of them. Each
function therefore has several forms. In eager mode a short in-place `value` is paired with an explicit `slope`.
Compilers, `torch.func` and forward mode get `composite`, which is longer but can be differentiated as it stands, to any
order. ONNX gets the `textbook` formula, which other tools can read.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import handle_torch_function, has_torch_function_unary

__all__ = ["sa_sigmoid", "sa_softplus", "sa_tanh"]

# Beyond this a saturating function is flat to float64 precision.
_SATURATED = 2.0**30
# With fewer entries than this, calling a kernel costs more than running it.
_MANY = 8192
# Below this a sum of squares is safe in float32, with the powers and quotients that follow it.
_IN_RANGE = 2.0**80


def sa_softplus(x: Tensor, c: float = math.log(2) ** 2) -> Tensor:
    """x/2 + sqrt(c + x^2/4), elementwise. The default c, ln(2)^2, gives softplus's value at zero."""
    if has_torch_function_unary(x):
        return handle_torch_function(sa_softplus, (x,), x, c=c)
    return _apply(_SOFTPLUS, x, _checked(c))


def sa_tanh(x: Tensor, c: float = 1.0) -> Tensor:
    """c x / sqrt(1 + (c x)^2), elementwise. Its largest slope is c, at zero."""
    if has_torch_function_unary(x):
        return handle_torch_function(sa_tanh, (x,), x, c=c)
    return _apply(_TANH, x, _checked(c))


def sa_sigmoid(x: Tensor) -> Tensor:
    """(1 + sa_tanh(x / 2)) / 2, elementwise. It has the logistic function's value and slope at zero."""
    if has_torch_function_unary(x):
        return handle_torch_function(sa_sigmoid, (x,), x)
    return _apply(_SIGMOID, x, 1.0)


def _checked(c: float) -> float:
    if not isinstance(c, float) and (isinstance(c, bool) or not isinstance(c, Real)):
        raise TypeError(f"c must be a Python number, not {type(c).__name__}; it cannot be trained")
    if not 0 < c < math.inf:
        raise ValueError(f"c must be positive and finite, not {c}")
    return float(c)


class _Forms(NamedTuple):
    value: Callable[[Tensor, float], Tensor]
    slope: Callable[[Tensor, float], Tensor]
    composite: Callable[[Tensor, float], Tensor]
    textbook: Callable[[Tensor, float], Tensor]
    # The value and the slope, or None, where keeping the slope is much faster than finding it again.
    both: Callable[[Tensor, float], tuple[Tensor, Tensor] | None] | None = None


class _WithSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, c: float, forms: _Forms) -> Tensor:
        y, slope = (forms.both and forms.both(x, c)) or (forms.value(x, c), None)
        ctx.save_for_backward(x, slope)
        ctx.c, ctx.slope = c, forms.slope
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (x, slope), recorded = ctx.saved_tensors, torch.is_grad_enabled()
        if slope is not None and not recorded:
            return gradient * slope, None, None
        slope = ctx.slope(x, ctx.c)
        in_place = type(gradient) is Tensor and not recorded and not _is_batched(gradient)
        return slope.mul_(gradient) if in_place else gradient * slope, None, None


def _apply(forms: _Forms, x: Tensor, c: float) -> Tensor:
    if not isinstance(x, Tensor) or x.is_complex():
        raise TypeError(f"a semialgebraic activation takes a real tensor, not {getattr(x, 'dtype', type(x).__name__)}")
    dtype = x.dtype if x.is_floating_point() else torch.get_default_dtype()
    working = torch.float64 if dtype == torch.float64 or not 1e-6 <= c <= 1e6 else torch.float32
    if x.dtype != working:
        x = x.to(working)
    if _is_transformed(x):
        y = forms.textbook(x, c) if torch.onnx.is_in_onnx_export() else forms.composite(x, c)
    elif x.requires_grad and torch.is_grad_enabled():
        y = _WithSlope.apply(x, c, forms)
    else:
        y = forms.value(x, c)
    return y if dtype == working else y.to(dtype)


def _is_transformed(x: Tensor) -> bool:
    """Whether anything but eager reverse mode is watching the operations on x."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
        or forward_ad.unpack_dual(x).tangent is not None
    )


def _is_batched(gradient: Tensor) -> bool:
    """Whether a backward pass runs under vmap or another transform."""
    return _is_transformed(gradient) or torch._C._functorch.is_legacy_batchedtensor(gradient)


def _scalar(value: float, like: Tensor) -> Tensor:
    return torch.scalar_tensor(value, dtype=like.dtype, device=like.device)


def _squares(x: Tensor, constant: float) -> Tensor | None:
    """x^2 + constant, if that is in range and its root is the faster way to `torch.hypot`.

    On a CPU, hypot costs as much as a dozen products. The short ways that start here also make few new tensors, since
    touching fresh memory costs more than their arithmetic.
    """
    if not (type(x) is Tensor and x.is_cpu and x.numel() >= _MANY and constant > 1e-200):
        return None
    # These ways are not fit to be differentiated, and a dispatch mode may not let the range be read.
    if (x.requires_grad and torch.is_grad_enabled()) or torch._C._len_torch_dispatch_stack():
        return None
    total = torch.addcmul(_scalar(constant, x), x, x)
    return total if total.amax().item() < _IN_RANGE else None


def _split(x: Tensor, knee: float) -> tuple[Tensor, Tensor, Tensor]:
    """Where |x| <= knee, x / knee there, and knee / |x| elsewhere. Each is harmless where it does not apply."""
    inner = x.abs() <= knee
    return inner, torch.where(inner, x, 0.0) / knee, knee / torch.where(inner, knee, x).abs()


def _tanh_value(x: Tensor, c: float) -> Tensor:
    if (squares := _squares(x, 1 / c / c)) is not None:
        return squares.rsqrt_().mul_(x)
    z = x.clamp(-_SATURATED, _SATURATED) if c == 1 else (c * x).clamp_(-_SATURATED, _SATURATED)
    return z.div_(torch.hypot(z, _scalar(1.0, x)))


def _tanh_slope(x: Tensor, c: float) -> Tensor:
    z = x if c == 1 else c * x
    if (squares := _squares(z, 1.0)) is not None:
        cube = squares.rsqrt().div_(squares)
        return cube if c == 1 else cube.mul_(c)
    largest = torch.finfo(x.dtype).max / 2
    cube = torch.hypot(z.clamp(-largest, largest), _scalar(1.0, x)).reciprocal() ** 3
    return cube if c == 1 else c * cube


def _tanh_composite(x: Tensor, c: float) -> Tensor:
    inner, z, t = _split(x, 1 / c)
    return torch.where(inner, z / torch.sqrt(1 + z * z), x.detach().sign() / torch.sqrt(1 + t * t))


def _sigmoid_value(x: Tensor, c: float) -> Tensor:
    x = x.clamp(max=_SATURATED)
    two = _scalar(2.0, x)
    root = torch.hypot(x, two)
    total = x.abs().add_(root)
    return x.relu_().addcdiv_(two, total).div_(root)


def _sigmoid_slope(x: Tensor, c: float) -> Tensor:
    return _tanh_slope(x, 0.5) / 2


def _sigmoid_composite(x: Tensor, c: float) -> Tensor:
    inner, z, t = _split(x, 2.0)
    root = torch.sqrt(1 + t * t)
    tail = t * t / (2 * root * (1 + root))
    return torch.where(inner, (1 + z / torch.sqrt(1 + z * z)) / 2, torch.where(x > 0, 1 - tail, tail))


def _softplus_from(squares: Tensor, x: Tensor, c: float) -> Tensor:
    """relu(x) + 2c / (root + |x|), from root^2 = x^2 + 4c, which it overwrites."""
    y = x.relu()
    return y.addcdiv_(_scalar(2 * c, x), squares.sqrt_().add_(y, alpha=2).sub_(x))


def _softplus_both(x: Tensor, c: float) -> tuple[Tensor, Tensor] | None:
    if (squares := _squares(x, 4 * c)) is None:
        return None
    y = _softplus_from(squares, x, c)
    # The slope is 1 / (2 - x / y), which cannot cancel, as x < y.
    return y, torch.addcdiv(_scalar(2.0, x), x, y, value=-1, out=squares).reciprocal_()


def _softplus_value(x: Tensor, c: float) -> Tensor:
    if (squares := _squares(x, 4 * c)) is not None:
        return _softplus_from(squares, x, c)
    half = x.abs().mul_(0.5)
    total = torch.hypot(half, _scalar(math.sqrt(c), x)).add_(half)
    return x.relu().addcdiv_(_scalar(c, x), total)


def _softplus_slope(x: Tensor, c: float) -> Tensor:
    return _apply(_SIGMOID, x / math.sqrt(c), 1.0)


def _softplus_composite(x: Tensor, c: float) -> Tensor:
    height = math.sqrt(c)
    inner, z, t = _split(x, 2 * height)
    tail = height * t / (1 + torch.sqrt(1 + t * t))
    return torch.where(inner, height * (z + torch.sqrt(1 + z * z)), x.relu() + tail)


def _tanh_textbook(x: Tensor, c: float) -> Tensor:
    z = x if c == 1 else c * x
    return z / torch.sqrt(1 + z * z)


def _sigmoid_textbook(x: Tensor, c: float) -> Tensor:
    return 0.5 * _tanh_textbook(x, 0.5) + 0.5


def _softplus_textbook(x: Tensor, c: float) -> Tensor:
    half = 0.5 * x
    return half + torch.sqrt(c + half * half)


_TANH = _Forms(_tanh_value, _tanh_slope, _tanh_composite, _tanh_textbook)
_SIGMOID = _Forms(_sigmoid_value, _sigmoid_slope, _sigmoid_composite, _sigmoid_textbook)
_SOFTPLUS = _Forms(_softplus_value, _softplus_slope, _softplus_composite, _softplus_textbook, _softplus_both)
