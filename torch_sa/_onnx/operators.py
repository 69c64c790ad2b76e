"""What each supported ONNX operator computes, in torch.

A function takes the node's inputs in order, with None for an absent one, and its attributes by name. What moved from an
attribute to an input in some opset can so arrive either way. An attribute that is no parameter here is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa import functional
from torch_sa._graph.smooth import Softplus
from torch_sa._onnx import recurrent

Integers = Tensor | Sequence[int]
Operator = Callable[..., Tensor | Sequence[Tensor]]

# Attributes are float32 numbers, and so are their defaults.
_LEAK, _EPSILON, _FIFTH = (float(np.float32(default)) for default in (0.01, 1e-5, 0.2))


def _integers(values: Integers | None) -> list[int]:
    return [] if values is None else values.flatten().tolist() if isinstance(values, Tensor) else list(values)


def _unary(function: Callable[[Tensor], Tensor]) -> Operator:
    return lambda x: function(x)


def _binary(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    return lambda x, y: function(x, y)


def _variadic(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    return lambda *terms: reduce(function, terms)


def _div(x: Tensor, y: Tensor) -> Tensor:
    return x / y if x.is_floating_point() else torch.div(x, y, rounding_mode="trunc")


def _gemm(
    a: Tensor, b: Tensor, c: Tensor | None = None, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Tensor:
    a, b = a.T if transA else a, b.T if transB else b
    if c is None:
        return a @ b if alpha == 1 else alpha * (a @ b)
    return torch.addmm(c, a, b, beta=beta, alpha=alpha)


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return x if min is None and max is None else torch.clamp(x, min, max)


def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    return F.prelu(x.reshape(1, -1), slope.expand_as(x).flatten()).reshape(x.shape)


def _batch_normalization(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    epsilon: float = _EPSILON,
    momentum: float | None = None,
    training_mode: int = 0,
) -> Tensor:
    if training_mode:
        raise ValueError("'training_mode' is set. Call eval() on the module before exporting it")
    return F.batch_norm(x, mean, variance, scale, bias, eps=epsilon)


def _dropout(x: Tensor, ratio: Any = None, training_mode: Any = None, seed: int = 0) -> tuple[Tensor, Tensor]:
    if training_mode:
        raise ValueError("'training_mode' is set. Call eval() on the module before exporting it")
    return x, torch.ones_like(x, dtype=torch.bool)


def _reduction(combine: Callable[..., Tensor], *, is_norm: bool = False) -> Operator:
    def operator(x: Tensor, axes: Integers | None = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Tensor:
        if noop_with_empty_axes and not _integers(axes):
            if is_norm:  # releases of onnx disagree on whether this is x or |x|
                raise ValueError("'noop_with_empty_axes' without axes is not supported")
            return x
        return combine(x, dim=_integers(axes) or list(range(x.ndim)), keepdim=bool(keepdims)).to(x.dtype)

    return operator


def _product(x: Tensor, dim: list[int], keepdim: bool) -> Tensor:
    x = reduce(lambda part, axis: part.prod(axis, keepdim=True), dim, x)
    return x if keepdim else x.squeeze(dim)


def _cast(x: Tensor, to: torch.dtype, saturate: int = 1, round_mode: str = "up") -> Tensor:
    """The two options concern only 8-bit floats, which are refused on reading."""
    return x.to(to)


def _reshape(x: Tensor, shape: Integers, allowzero: int = 0) -> Tensor:
    return x.reshape([size if size or allowzero else x.shape[axis] for axis, size in enumerate(_integers(shape))])


def _squeeze(x: Tensor, axes: Integers | None = None) -> Tensor:
    if any(x.shape[axis] != 1 for axis in _integers(axes)):
        raise ValueError(f"the axes {_integers(axes)} of the shape {tuple(x.shape)} do not all have size 1")
    return x.squeeze() if axes is None else x.squeeze(_integers(axes))


def _unsqueeze(x: Tensor, axes: Integers) -> Tensor:
    places = range(x.ndim + len(_integers(axes)))
    return reduce(torch.unsqueeze, sorted(places[axis] for axis in _integers(axes)), x)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    axis = range(x.ndim)[axis]
    chosen = x.index_select(axis, (indices + (indices < 0) * x.shape[axis]).flatten().to(x.device))
    return chosen.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _slice(
    x: Tensor, starts: Integers, ends: Integers, axes: Integers | None = None, steps: Integers | None = None
) -> Tensor:
    count = len(_integers(starts))
    along, strides = _integers(axes) or range(count), _integers(steps) or [1] * count
    for start, end, axis, stride in zip(_integers(starts), _integers(ends), along, strides, strict=True):
        size = x.shape[axis]
        places = range(size)[max(start, -size) : end : stride]
        x = x.index_select(axis, torch.tensor(places, dtype=torch.int64, device=x.device))
    return x


def _split(x: Tensor, split: Integers | None = None, axis: int = 0, *, num_outputs: int) -> Sequence[Tensor]:
    return x.split(_integers(split) or math.ceil(x.shape[axis] / num_outputs), axis)


def _constant_of_shape(shape: Tensor, value: Tensor | None = None) -> Tensor:
    return (torch.zeros((), dtype=torch.float64) if value is None else value.reshape(())).expand(_integers(shape))


# These jump, so they may work on shapes and stored numbers but not on the input's values.
DISCRETE: dict[str, Operator] = {
    "And": _binary(torch.logical_and),
    "Ceil": _unary(torch.ceil),
    "Equal": _binary(torch.eq),
    "Floor": _unary(torch.floor),
    "Greater": _binary(torch.gt),
    "Less": _binary(torch.lt),
    "Mod": lambda x, y, fmod=0: torch.fmod(x, y) if fmod else torch.remainder(x, y),
    "Not": _unary(torch.logical_not),
    "Range": lambda start, limit, delta: torch.arange(start.item(), limit.item(), delta.item(), dtype=start.dtype),
}

OPERATORS: dict[str, Operator] = DISCRETE | {
    "Abs": _unary(torch.abs),
    "Add": _binary(torch.add),
    "BatchNormalization": _batch_normalization,
    "Cast": _cast,
    "CastLike": lambda x, like, saturate=1, round_mode="up": x.to(like.dtype),
    "Clip": _clip,
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "ConstantOfShape": _constant_of_shape,
    "Cos": _unary(torch.cos),
    "Div": _div,
    "Dropout": _dropout,
    "Einsum": lambda *operands, equation: torch.einsum(equation, *operands),
    "Exp": _unary(torch.exp),
    "Expand": lambda x, shape: x.expand(np.broadcast_shapes(x.shape, _integers(shape))),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:])),
    "GRU": recurrent.gru,
    "Gather": _gather,
    "Gemm": _gemm,
    "HardSigmoid": lambda x, alpha=_FIFTH, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": _unary(F.hardswish),
    "Identity": lambda x: x,
    "LSTM": recurrent.lstm,
    "LeakyRelu": lambda x, alpha=_LEAK: F.leaky_relu(x, alpha),
    "Log": _unary(torch.log),
    "MatMul": _binary(torch.matmul),
    "Max": _variadic(torch.maximum),
    "Min": _variadic(torch.minimum),
    "Mul": _binary(torch.mul),
    "Neg": _unary(torch.neg),
    "PRelu": _prelu,
    "Pow": lambda x, exponent: torch.pow(x, exponent).to(x.dtype),
    "RNN": recurrent.rnn,
    "Reciprocal": _unary(torch.reciprocal),
    "ReduceL1": _reduction(partial(torch.linalg.vector_norm, ord=1), is_norm=True),
    "ReduceL2": _reduction(torch.linalg.vector_norm, is_norm=True),
    "ReduceMax": _reduction(torch.amax),
    "ReduceMean": _reduction(torch.mean),
    "ReduceMin": _reduction(torch.amin),
    "ReduceProd": _reduction(_product),
    "ReduceSum": _reduction(torch.sum),
    "Relu": _unary(torch.relu),
    "Reshape": _reshape,
    "Shape": lambda x, start=0, end=None: torch.tensor(x.shape[start:end], dtype=torch.int64),
    "Sigmoid": _unary(torch.sigmoid),
    "Sin": _unary(torch.sin),
    "Size": lambda x: torch.tensor(x.numel()),
    "Slice": _slice,
    "Softplus": lambda x: F.softplus(x, threshold=Softplus.THRESHOLD),
    "Split": _split,
    "Sqrt": _unary(torch.sqrt),
    "Squeeze": _squeeze,
    "Sub": _binary(torch.sub),
    "Sum": _variadic(torch.add),
    "Tan": _unary(torch.tan),
    "Tanh": _unary(torch.tanh),
    "Tile": lambda x, repeats: x.repeat(_integers(repeats)),
    "Transpose": lambda x, perm=None: x.permute(perm or list(reversed(range(x.ndim)))),
    "Unsqueeze": _unsqueeze,
    "Where": lambda condition, x, y: torch.where(condition, x, y),
    # Only `patterns.fuse` writes these.
    "torch.softplus": lambda x, beta, threshold: F.softplus(x, beta, threshold),
    "torch_sa.sa_sigmoid": lambda x: functional.sa_sigmoid(x),
    "torch_sa.sa_softplus": lambda x, c: functional.sa_softplus(x, c),
    "torch_sa.sa_tanh": lambda x, c=1.0: functional.sa_tanh(x, c),
}
