"""The ONNX operators that slide a window over a tensor of shape (batch, channels, *space)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._onnx.layout import pad
from torch_sa._onnx.program import Operator

Sizes = Sequence[int] | None

_CONVOLUTIONS: dict[int, Callable[..., Tensor]] = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}


def _padded(
    x: Tensor, kernel: Sequence[int], strides: Sizes, dilations: Sizes, auto_pad: str, pads: Sizes, mode: str
) -> Tensor:
    space = range(2, x.ndim)
    if auto_pad in ("SAME_UPPER", "SAME_LOWER"):
        ones = [1] * len(kernel)
        totals = list(map(_same_padding, x.shape[2:], kernel, strides or ones, dilations or ones))
        lesser, greater = [total // 2 for total in totals], [total - total // 2 for total in totals]
        pads = lesser + greater if auto_pad == "SAME_UPPER" else greater + lesser
    elif auto_pad not in ("NOTSET", "VALID"):
        raise ValueError(f"'auto_pad' is {auto_pad!r}, which has no meaning")
    return pad(x, pads, axes=space, mode=mode) if pads else x


def _same_padding(size: int, kernel: int, stride: int, dilation: int) -> int:
    """The padding that leaves one window for each stride."""
    return max(0, (math.ceil(size / stride) - 1) * stride + (kernel - 1) * dilation + 1 - size)


def _conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    auto_pad: str = "NOTSET",
    dilations: Sizes = None,
    group: int = 1,
    kernel_shape: Sizes = None,
    pads: Sizes = None,
    strides: Sizes = None,
) -> Tensor:
    kernel = list(weight.shape[2:])
    if len(kernel) not in _CONVOLUTIONS or list(kernel_shape or kernel) != kernel or x.ndim != weight.ndim:
        raise ValueError(f"a weight of shape {tuple(weight.shape)} does not fit its input or its 'kernel_shape'")
    x = _padded(x, kernel, strides, dilations, auto_pad, pads, "constant")
    return _CONVOLUTIONS[len(kernel)](x, weight, bias, strides or 1, 0, dilations or 1, group)


def _windows(x: Tensor, kernel: Sequence[int], strides: Sizes, dilations: Sizes, ceil_mode: int) -> Tensor:
    """The entries of each window, along a new last axis."""
    if ceil_mode:
        raise ValueError("'ceil_mode' is not supported")
    ones = [1] * len(kernel)
    for axis, size, stride, dilation in zip(range(2, x.ndim), kernel, strides or ones, dilations or ones, strict=True):
        x = x.unfold(axis, (size - 1) * dilation + 1, stride)[..., ::dilation]
    return x.flatten(-len(kernel))


def _max_pool(
    x: Tensor,
    *,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    dilations: Sizes = None,
    pads: Sizes = None,
    storage_order: int = 0,
    strides: Sizes = None,
) -> Tensor:
    # A window without gaps that reaches the padding also holds the edge, so copies of the edge change no maximum.
    padded = _padded(x, kernel_shape, strides, dilations, auto_pad, pads, "edge")
    if padded.shape != x.shape and max(dilations or [1]) > 1:
        raise ValueError("'dilations' together with padding is not supported")
    return _windows(padded, kernel_shape, strides, dilations, ceil_mode).amax(-1)


def _average_pool(
    x: Tensor,
    *,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Sizes = None,
    pads: Sizes = None,
    strides: Sizes = None,
) -> Tensor:
    def sums(values: Tensor) -> Tensor:
        padded = _padded(values, kernel_shape, strides, dilations, auto_pad, pads, "constant")
        return _windows(padded, kernel_shape, strides, dilations, ceil_mode).sum(-1)

    return sums(x) / (math.prod(kernel_shape) if count_include_pad else sums(torch.ones_like(x)))


def _global_pool(combine: Callable[..., Any], x: Tensor) -> Tensor:
    return combine(x, dim=list(range(2, x.ndim)), keepdim=True)


WINDOWS: dict[str, Operator] = {
    "AveragePool": _average_pool,
    "Conv": _conv,
    "GlobalAveragePool": partial(_global_pool, torch.mean),
    "GlobalMaxPool": partial(_global_pool, torch.amax),
    "MaxPool": _max_pool,
}
