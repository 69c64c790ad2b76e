"""What each supported operator of ONNX's standard domain computes, in torch.

A function takes the node's inputs in order, with None for an absent one, and its attributes by name. What moved from an
attribute to an input in some opset can so arrive either way. An attribute that is no parameter here is refused.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._onnx.activations import ACTIVATIONS
from torch_sa._onnx.layout import LAYOUT, Integers, integers
from torch_sa._onnx.program import Operator, float32
from torch_sa._onnx.recurrent import RECURRENT
from torch_sa._onnx.windows import WINDOWS

_EPSILON = float32(1e-5)
_IN_TRAINING = "'training_mode' is set. Call eval() on the module before exporting it"


def _binary(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    return lambda x, y: function(x, y)


def _variadic(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    return lambda *terms: reduce(function, terms)


def _div(x: Tensor, y: Tensor) -> Tensor:
    return x / y if x.is_floating_point() else torch.div(x, y, rounding_mode="trunc")


def _gemm(
    a: Tensor, b: Tensor, c: Tensor | None = None, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Tensor:
    a, b = a.mT if transA and a.ndim > 1 else a, b.T if transB else b
    if c is None:
        return a @ b if alpha == 1 else alpha * (a @ b)
    if a.ndim == 2:
        return torch.addmm(c, a, b, beta=beta, alpha=alpha)
    shape = (*a.shape[:-1], b.shape[-1])
    return _gemm(a.reshape(-1, len(b)), b, c.expand(shape).reshape(-1, shape[-1]), alpha, beta).reshape(shape)


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return x if min is None and max is None else torch.clamp(x, min, max)


def _batch_normalization(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    epsilon: float = _EPSILON,
    momentum: float | None = None,
    spatial: int = 1,
    training_mode: int = 0,
) -> Tensor:
    if training_mode:
        raise ValueError(_IN_TRAINING)
    if spatial:
        return F.batch_norm(x, mean, variance, scale, bias, eps=epsilon)
    flat = F.batch_norm(x.flatten(1), mean.flatten(), variance.flatten(), scale.flatten(), bias.flatten(), eps=epsilon)
    return flat.reshape(x.shape)


def _layer_normalization(
    x: Tensor, scale: Tensor, bias: Tensor | None = None, axis: int = -1, epsilon: float = _EPSILON, stash_type: int = 1
) -> Tensor:
    scaled = F.layer_norm(x, x.shape[axis:], eps=epsilon) * scale
    return scaled if bias is None else scaled + bias


def _rms_normalization(
    x: Tensor, scale: Tensor, axis: int = -1, epsilon: float = _EPSILON, stash_type: int = 1
) -> Tensor:
    return x * torch.rsqrt(x.square().mean(list(range(x.ndim))[axis:], keepdim=True) + epsilon) * scale


def _dropout(x: Tensor, ratio: Any = None, training_mode: Any = None, seed: int = 0) -> tuple[Tensor, Tensor]:
    if training_mode:
        raise ValueError(_IN_TRAINING)
    return x, torch.ones_like(x, dtype=torch.bool)


def _reduction(combine: Callable[..., Tensor], *, maps_entries: bool = False) -> Operator:
    def operator(x: Tensor, axes: Integers | None = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Tensor:
        if noop_with_empty_axes and not integers(axes):
            if maps_entries:  # releases of onnx disagree on whether this is x or |x|
                raise ValueError("'noop_with_empty_axes' without axes is not supported")
            return x
        return combine(x, dim=integers(axes) or list(range(x.ndim)), keepdim=bool(keepdims)).to(x.dtype)

    return operator


def _product(x: Tensor, dim: list[int], keepdim: bool) -> Tensor:
    x = reduce(lambda part, axis: part.prod(axis, keepdim=True), dim, x)
    return x if keepdim else x.squeeze(dim)


def _position(choose: Callable[..., Tensor]) -> Operator:
    def operator(x: Tensor, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
        if select_last_index:
            return x.shape[axis] - 1 - choose(x.flip(axis), axis, bool(keepdims))
        return choose(x, axis, bool(keepdims))

    return operator


def _hardmax(x: Tensor, axis: int = -1) -> Tensor:
    places = torch.arange(x.shape[axis], device=x.device)
    return (x.movedim(axis, -1).argmax(-1, keepdim=True) == places).to(x.dtype).movedim(-1, axis)


def _cumsum(x: Tensor, axis: Tensor, exclusive: int = 0, reverse: int = 0) -> Tensor:
    along = int(axis)
    sums = x.flip(along).cumsum(along).flip(along) if reverse else x.cumsum(along)
    return sums - x if exclusive else sums


NORMALISED_EXPONENTIALS: dict[str, Operator] = {
    "Hardmax": _hardmax,
    "LogSoftmax": lambda x, axis=-1: torch.log_softmax(x, axis),
    "Softmax": lambda x, axis=-1: torch.softmax(x, axis),
}

_DECISIONS: dict[str, Operator] = {
    "And": _binary(torch.logical_and),
    "ArgMax": _position(torch.argmax),
    "ArgMin": _position(torch.argmin),
    "Equal": _binary(torch.eq),
    "Greater": _binary(torch.gt),
    "GreaterOrEqual": _binary(torch.ge),
    "Less": _binary(torch.lt),
    "LessOrEqual": _binary(torch.le),
    "Not": lambda x: torch.logical_not(x),
    "Or": _binary(torch.logical_or),
    "Where": lambda condition, x, y: torch.where(condition, x, y),
    "Xor": _binary(torch.logical_xor),
}

_ARITHMETIC: dict[str, Operator] = {
    "Add": _binary(torch.add),
    "BatchNormalization": _batch_normalization,
    "Clip": _clip,
    "CumSum": _cumsum,
    "Div": _div,
    "Dropout": _dropout,
    "Einsum": lambda *operands, equation: torch.einsum(equation, *operands),
    "Gemm": _gemm,
    "LayerNormalization": _layer_normalization,
    "LpNormalization": lambda x, axis=-1, p=2: x / torch.linalg.vector_norm(x, p, axis, keepdim=True),
    "MatMul": _binary(torch.matmul),
    "Max": _variadic(torch.maximum),
    "Mean": lambda *terms: reduce(torch.add, terms) / len(terms),
    "Min": _variadic(torch.minimum),
    "Mod": lambda x, y, fmod=0: torch.fmod(x, y) if fmod else torch.remainder(x, y),
    "Mul": _binary(torch.mul),
    "Pow": lambda x, exponent: torch.pow(x, exponent).to(x.dtype),
    "RMSNormalization": _rms_normalization,
    "ReduceL1": _reduction(partial(torch.linalg.vector_norm, ord=1), maps_entries=True),
    "ReduceL2": _reduction(torch.linalg.vector_norm, maps_entries=True),
    "ReduceLogSumExp": _reduction(torch.logsumexp),
    "ReduceMax": _reduction(torch.amax),
    "ReduceMean": _reduction(torch.mean),
    "ReduceMin": _reduction(torch.amin),
    "ReduceProd": _reduction(_product),
    "ReduceSum": _reduction(torch.sum),
    "ReduceSumSquare": _reduction(lambda x, **options: x.square().sum(**options), maps_entries=True),
    "Sub": _binary(torch.sub),
    "Sum": _variadic(torch.add),
}

STANDARD = _ARITHMETIC | _DECISIONS | NORMALISED_EXPONENTIALS | ACTIVATIONS | LAYOUT | RECURRENT | WINDOWS
