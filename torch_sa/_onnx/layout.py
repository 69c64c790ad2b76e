"""The ONNX operators that move entries, or that work on shapes and types."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._onnx.program import Operator

Integers = Tensor | Sequence[int]


def integers(values: Integers | None) -> list[int]:
    return [] if values is None else values.flatten().tolist() if isinstance(values, Tensor) else list(values)


def _cast(x: Tensor, to: torch.dtype, saturate: int = 1, round_mode: str = "up") -> Tensor:
    """The two options concern only 8-bit floats, which are refused on reading."""
    return x.to(to)


def _reshape(x: Tensor, shape: Integers, allowzero: int = 0) -> Tensor:
    return x.reshape([size if size or allowzero else x.shape[axis] for axis, size in enumerate(integers(shape))])


def _squeeze(x: Tensor, axes: Integers | None = None) -> Tensor:
    if any(x.shape[axis] != 1 for axis in integers(axes)):
        raise ValueError(f"the axes {integers(axes)} of the shape {tuple(x.shape)} do not all have size 1")
    return x.squeeze() if axes is None else x.squeeze(integers(axes))


def _unsqueeze(x: Tensor, axes: Integers) -> Tensor:
    places = range(x.ndim + len(integers(axes)))
    return reduce(torch.unsqueeze, sorted(places[axis] for axis in integers(axes)), x)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    axis = range(x.ndim)[axis]
    chosen = x.movedim(axis, 0)[indices.flatten().to(x.device)].movedim(0, axis)
    return chosen.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _gather_elements(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    return x.gather(axis, indices % x.shape[axis])


def _gather_nd(x: Tensor, indices: Tensor, batch_dims: int = 0) -> Tensor:
    if batch_dims:
        raise ValueError("'batch_dims' is not supported")
    return x[indices.unbind(-1)]


def _scatter_nd(x: Tensor, indices: Tensor, updates: Tensor, reduction: str = "none") -> Tensor:
    if reduction != "none":
        raise ValueError(f"'reduction' is {reduction!r}, and only 'none' is supported")
    return x.index_put(indices.unbind(-1), updates)


def pad(
    x: Tensor, pads: Integers, value: Tensor | float | None = None, axes: Integers | None = None, mode: str = "constant"
) -> Tensor:
    """Negative amounts remove entries."""
    along, amounts = integers(axes) or range(x.ndim), integers(pads)
    for axis, before, after in zip(along, amounts[: len(along)], amounts[len(along) :], strict=True):
        if before or after:
            x = _pad_last(x.movedim(axis, -1), before, after, mode, value).movedim(-1, axis)
    return x


def _pad_last(x: Tensor, before: int, after: int, mode: Any, value: Tensor | float | None) -> Tensor:
    if mode == "constant":
        return F.pad(x, (before, after), value=0.0 if value is None else float(value))
    if mode not in ("edge", "reflect", "wrap") or min(before, after) < 0:
        raise ValueError(f"the mode {mode!r} is not supported with the amounts {before} and {after}")
    places = np.pad(np.arange(x.shape[-1]), (before, after), mode)
    return x.index_select(-1, torch.tensor(places, device=x.device))


def _slice(
    x: Tensor, starts: Integers, ends: Integers, axes: Integers | None = None, steps: Integers | None = None
) -> Tensor:
    count = len(integers(starts))
    along, strides = integers(axes) or range(count), integers(steps) or [1] * count
    for start, end, axis, stride in zip(integers(starts), integers(ends), along, strides, strict=True):
        size = x.shape[axis]
        places = range(size)[max(start, -size) : end : stride]
        x = x.index_select(axis, torch.tensor(places, dtype=torch.int64, device=x.device))
    return x


def _split(x: Tensor, split: Integers | None = None, axis: int = 0, *, num_outputs: int) -> Sequence[Tensor]:
    return x.split(integers(split) or math.ceil(x.shape[axis] / num_outputs), axis)


def _constant_of_shape(shape: Tensor, value: Tensor | None = None) -> Tensor:
    return (torch.zeros((), dtype=torch.float64) if value is None else value.reshape(())).expand(integers(shape))


LAYOUT: dict[str, Operator] = {
    "Cast": _cast,
    "CastLike": lambda x, like, saturate=1, round_mode="up": x.to(like.dtype),
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "ConstantOfShape": _constant_of_shape,
    "Expand": lambda x, shape: x.expand(np.broadcast_shapes(x.shape, integers(shape))),
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:])),
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "Identity": lambda x: x,
    "Pad": pad,
    "Range": lambda start, limit, delta: torch.arange(start.item(), limit.item(), delta.item(), dtype=start.dtype),
    "Reshape": _reshape,
    "ScatterND": _scatter_nd,
    "Shape": lambda x, start=0, end=None: torch.tensor(x.shape[start:end], dtype=torch.int64),
    "Size": lambda x: torch.tensor(x.numel()),
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Tile": lambda x, repeats: x.repeat(integers(repeats)),
    "Transpose": lambda x, perm=None: x.permute(perm or list(reversed(range(x.ndim)))),
    "Trilu": lambda x, k=0, upper=1: x.triu(int(k)) if upper else x.tril(int(k)),
    "Unsqueeze": _unsqueeze,
}
