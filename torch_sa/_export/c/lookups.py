"""Pooling, and reading and writing through masks and indices that depend on the input.

Such an index never becomes an address. It is compared with each position, so no input can reach outside an array.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_sa._export.c.entrywise import Rule, formula
from torch_sa._export.c.program import Builder, Variable, as_entries
from torch_sa._export.c.reductions import SUM, extreme
from torch_sa._trace.rules import Values
from torch_sa._trace.rules.lookups import Indices, _Access, _along, _beside, _to_front

_WHERE = "{0} != 0.0f ? {1} : {2}"


def _flat_positions(b: Builder, indices: Indices, shape: tuple[int, ...]) -> Values:
    """The position that the indices name in the flattened axes. A negative index counts from the end."""
    flat = as_entries(0.0)
    for axis, (index, size) in enumerate(zip((i for i in indices if i is not None), shape, strict=True)):
        if any(isinstance(entry, Variable) for entry in index.flat):
            index = b.map("{0} < 0.0f ? {0} + {1} : {0}", index, size)
        else:
            index = as_entries(index.astype(float) % size)
        flat = b.map("{0} * {1} + {2}", flat, size, index) if axis else index
    return flat


def _pick(b: Builder, x: Values, indices: Indices) -> Values:
    access = _Access(indices)
    source = _to_front(x, access.axes)
    shape, rest = source.shape[: len(access.axes)], source.shape[len(access.axes) :]
    flat = _flat_positions(b, indices, shape).reshape(*access.shape, *[1] * len(rest), 1)
    options = np.moveaxis(source.reshape(-1, *rest), 0, -1)
    picked = b.fold("total = {0} == {1} ? {2} : total;", 0.0, flat, np.arange(math.prod(shape)), options)
    return np.moveaxis(picked, range(len(access.shape)), access.result_axes)


def _put(b: Builder, x: Values, indices: Indices, values: Any, *_: Any) -> Values:
    access = _Access(indices)
    target = _to_front(x, access.axes)
    shape, rest = target.shape[: len(access.axes)], list(target.shape[len(access.axes) :])
    written = [*rest[: access.result_axes.start], *access.shape, *rest[access.result_axes.start :]]
    values = _to_front(np.broadcast_to(as_entries(values), written), access.result_axes).reshape(-1, *rest)
    positions = np.arange(math.prod(shape)).reshape(*shape, *[1] * len(rest), 1)
    flat = _flat_positions(b, indices, shape).ravel()
    after = b.fold("total = {0} == {1} ? {2} : total;", target, flat, positions, np.moveaxis(values, 0, -1))
    return np.moveaxis(after, range(len(access.axes)), access.axes)


def _put_under_mask(b: Builder, x: Values, indices: Indices, values: Values, *_: Any) -> Values:
    ((first, mask),) = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    spread = mask.reshape(mask.shape + (1,) * (x.ndim - first - mask.ndim))
    return b.map(_WHERE, spread, values.reshape(()) if values.size == 1 else values, x)


def _scatter(b: Builder, x: Values, dim: int, index: Values, source: Any) -> Values:
    return _put(b, x, _beside(index, dim), source[tuple(map(slice, index.shape))] if np.ndim(source) else source)


def _pool(rank: int, averages: bool, operation: Any, b: Builder, x: Values, *options: Any) -> Values:
    """The operation's response to each single entry shows its windows. Short ones are filled up to one length."""
    size = math.prod(x.shape[-rank:])
    response = operation(torch.eye(size, dtype=torch.float64).reshape(size, 1, *x.shape[-rank:]), *options)
    shares = (response if averages else response[0]).reshape(size, -1).numpy().T
    windows = [np.flatnonzero(row > 0).tolist() for row in shares]
    places = [window + [size if averages else window[0]] * (max(map(len, windows)) - len(window)) for window in windows]
    rows = np.pad(x.reshape(-1, size), [(0, 0), (0, 1)], constant_values=0.0)[:, places]
    if not averages:
        return extreme("larger", b, rows, -1)
    return b.map("{0} / {1}", b.fold(SUM, 0.0, rows), np.round(1 / shares.max(axis=1)))


RULES: dict[str, Rule] = {
    "where": formula(_WHERE),
    "masked_fill": lambda b, x, mask, value: b.map(_WHERE, mask, value, x),
    "put_under_mask": _put_under_mask,
    "index": _pick,
    "take": lambda b, x, index: _pick(b, x.ravel(), [index]),
    "gather": lambda b, x, dim, index, **_: _pick(b, x, _beside(index, dim)),
    "index_select": lambda b, x, dim, index: _pick(b, x, _along(x, dim, index)),
    "embedding": lambda b, table, index, *_: _pick(b, table, [index]),
    "scatter": _scatter,
    **dict.fromkeys(("index_put", "_index_put_impl"), _put),
    "index_fill": lambda b, x, dim, index, value: _put(b, x, _along(x, dim, index), value),
}
POOLS: dict[str, Rule] = {
    **dict.fromkeys(("avg_pool2d", "_adaptive_avg_pool2d"), partial(_pool, 2, True)),
    "avg_pool3d": partial(_pool, 3, True),
    **dict.fromkeys(("max_pool2d_with_indices", "adaptive_max_pool2d"), partial(_pool, 2, False)),
    "max_pool3d_with_indices": partial(_pool, 3, False),
}
