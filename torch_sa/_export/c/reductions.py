"""The loops of the operations that combine many entries: products of matrices, sums, extremes and LayerNorm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torch_sa._export.c.entrywise import Rule
from torch_sa._export.c.program import PRODUCTS, Builder, Variable, as_entries
from torch_sa._trace.rules import Values
from torch_sa._trace.rules.arrays import Dims

SUM = "total += {0};"


def _rows(x: Values, dim: Dims) -> Values:
    """The entries to be combined, along the last axis."""
    axes = ([dim] if isinstance(dim, int) else list(dim or range(x.ndim))) if x.ndim else []
    moved = np.moveaxis(x, axes, list(range(-len(axes), 0)))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], math.prod(moved.shape[x.ndim - len(axes) :]))


def _folding(formula: str, start: float) -> Rule:
    return lambda b, x, dim=None, *_, **__: b.fold(formula, start, _rows(x, dim))


def _mean(b: Builder, x: Values, dim: Dims = None, *_: Any, **__: Any) -> Values:
    return b.map("{0} / {1}", b.fold(SUM, 0.0, rows := _rows(x, dim)), rows.shape[-1])


def extreme(function: str, b: Builder, x: Values, dim: Dims = None, *_: Any) -> Values:
    rows = _rows(x, dim)
    return b.fold(f"total = {function}(total, {{0}});", rows[..., 0], rows[..., 1:])


def _position(function: str, b: Builder, x: Values, dim: int | None = None, *_: Any) -> Values:
    """Going backwards ends on the first of equal extremes."""
    rows, best = _rows(x, dim)[..., ::-1], extreme(function, b, x, dim)[..., None]
    return b.fold("total = {0} == {1} ? {2} : total;", 0.0, rows, best, np.arange(rows.shape[-1])[::-1])


def _cumsum(b: Builder, x: Values, dim: int, **_: Any) -> Values:
    rows = np.moveaxis(np.atleast_1d(x), dim, -1)
    sums = b.fold("total += {1} != 0.0f ? {0} : 0.0f;", 0.0, rows[..., None, :], np.tri(rows.shape[-1]))
    return np.moveaxis(sums, -1, dim)


def _norm(b: Builder, x: Values, order: float = 2, dim: Dims = None, *_: Any, **__: Any) -> Values:
    rows = _rows(x, dim)
    if order == 2:
        return b.map("sqrtf({0})", b.fold(PRODUCTS, 0.0, rows, rows))
    return b.fold("total += size_of({0});" if order == 1 else "total = larger(total, size_of({0}));", 0.0, rows)


def _addmm(b: Builder, bias: Any, left: Values, right: Values, beta: float = 1, alpha: float = 1) -> Values:
    start = bias if beta == 1 else b.map("{0} * {1}", beta, bias) if beta else 0.0
    factors = (left, right) if right.ndim == 1 else (left[..., None, :], right.mT[..., None, :, :])
    # The weights come first, as in W x.
    if any(isinstance(entry, Variable) for entry in left.flat):
        factors = factors[::-1]
    return b.fold(PRODUCTS if alpha == 1 else "total -= {0} * {1};", start, *factors)


def _convolution(b: Builder, x: Values, weight: Values, bias: Any, *options: Any) -> Values:
    """A transposed convolution is a plain one, of the input with zeros between its entries and the kernel reversed."""
    rank, (stride, padding, dilation, is_transposed, more, groups) = x.ndim - 2, options
    stride, padding, dilation, more = (np.broadcast_to(part, rank) for part in (stride, padding, dilation, more))
    spans, spatial = dilation * (np.array(weight.shape[2:]) - 1), tuple(range(-rank, 0))
    weight, before, after = weight.reshape(groups, -1, *weight.shape[1:]), padding, padding
    if is_transposed:
        spread = np.full((*x.shape[:2], *(stride * (np.array(x.shape[2:]) - 1) + 1)), 0.0, dtype=object)
        spread[_every(stride)] = x
        x, weight, stride = spread, np.flip(weight.swapaxes(1, 2), spatial), np.ones(rank, int)
        before, after = spans - padding, spans - padding + more
    x = np.pad(x, [(0, 0), (0, 0), *np.maximum(np.c_[before, after], 0)], constant_values=0.0)
    x = x[(..., *(slice(max(-p, 0), min(q, 0) or None) for p, q in zip(before, after, strict=True)))]
    windows = sliding_window_view(x, tuple(spans + 1), spatial)[_every([*stride, *dilation])]
    # The axes become: batch, group, output channel, position, input channel, tap.
    windows = np.moveaxis(windows.reshape(len(x), groups, 1, -1, *windows.shape[2:]), 3, 3 + rank)
    start = 0.0 if bias is None else bias.reshape(groups, -1, *[1] * rank)
    return b.fold(PRODUCTS, start, np.expand_dims(weight, tuple(range(2, 2 + rank))), windows, axes=1 + rank)


def _every(steps: Any) -> tuple[Any, ...]:
    return ..., *(slice(None, None, step) for step in steps)


def _layer_norm(b: Builder, x: Values, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Values:
    rows = x.reshape(-1, n := math.prod(shape))
    centred = b.map("{0} - {1}", rows, _mean(b, rows, 1)[:, None])
    scale = b.map("1.0f / sqrtf({0} / {1} + {2})", b.fold(PRODUCTS, 0.0, centred, centred), n, eps)[:, None]
    gain, shift = (
        as_entries(part).ravel() for part in (1.0 if weight is None else weight, 0.0 if bias is None else bias)
    )
    return b.map("{0} * {1} * {2} + {3}", centred, scale, gain, shift)


def _bucketize(b: Builder, x: Any, edges: Values, right: bool = False, **options: Any) -> Values:
    sign = ">=" if right or options.get("side") == "right" else ">"
    return b.fold(f"total += (float)({{0}} {sign} {{1}});", 0.0, as_entries(x)[..., None], edges)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda b, left, right: _addmm(b, 0.0, left, right)),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _addmm),
    "convolution": _convolution,
    "sum": _folding(SUM, 0.0),
    "mean": _mean,
    "cumsum": _cumsum,
    "linalg_vector_norm": _norm,
    "native_layer_norm": _layer_norm,
    **dict.fromkeys(("max", "amax"), partial(extreme, "larger")),
    **dict.fromkeys(("min", "amin"), partial(extreme, "smaller")),
    "argmax": partial(_position, "larger"),
    "argmin": partial(_position, "smaller"),
    "all": _folding("total = {0} != 0.0f ? total : 0.0f;", 1.0),
    "any": _folding("total = {0} != 0.0f ? 1.0f : total;", 0.0),
    "count_nonzero": _folding("total += (float)({0} != 0.0f);", 0.0),
    "bucketize": _bucketize,
    "searchsorted": lambda b, edges, x, **options: _bucketize(b, x, edges, **options),
}
