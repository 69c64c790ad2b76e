"""Rules for reading and writing through masks and indices that depend on the input."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Value, rounded, varies
from torch_sa._trace.rules.arrays import Rule, Values, each, entrywise
from torch_sa._trace.switching.choices import Selection, where
from torch_sa._trace.switching.logic import conjunction

# One array of positions for each leading dimension, or None for a dimension that is taken whole.
Indices = Sequence[Values | None]

VARYING_SIZE = "uses a selection by a mask that depends on the input, whose size varies. Use torch.where(mask, a, b)"


class _Access:
    """Indexing as torch does it, on an array whose indexed dimensions `axes` have been moved to the front."""

    def __init__(self, indices: Indices) -> None:
        self.axes = [axis for axis, index in enumerate(indices) if index is not None]
        self._indices = np.broadcast_arrays(*(index for index in indices if index is not None))
        self.shape = self._indices[0].shape
        # The result's own dimensions stand where the indexed ones did if those are adjacent, and otherwise first.
        start = self.axes[0] if self.axes[-1] - self.axes[0] == len(self.axes) - 1 else 0
        self.result_axes = range(start, start + len(self.shape))

    def at(self, place: tuple[int, ...]) -> list[Value]:
        return [index[place] for index in self._indices]


def _to_front(x: Values, axes: Sequence[int]) -> Values:
    return np.moveaxis(x, axes, range(len(axes)))


def _narrow(e: Expressions, x: Values, indices: list[Value], wraps: bool) -> tuple[Values, list[Selection]]:
    """A view of x with the constant indices applied, and a selection for each leading dimension that is left."""
    fixed = [slice(None) if varies(index) else int(rounded(index, "an index")) for index in indices]
    sizes = zip(indices, x.shape, strict=False)
    return x[(*fixed, ...)], [Selection(e, e.scalar(k), size, wraps=wraps) for k, size in sizes if varies(k)]


def _choose(selection: Selection, table: Values) -> Values:
    rows = table[list(selection.positions)]
    chosen = [selection.choose(list(column)) for column in rows.reshape(len(rows), -1).T]
    return np.array(chosen, dtype=object).reshape(table.shape[1:])


def _pick(e: Expressions, x: Values, indices: Indices, wraps: bool = True) -> Values:
    access = _Access(indices)
    source = _to_front(x, access.axes)
    result = np.empty(access.shape + source.shape[len(access.axes) :], dtype=object)
    for place in np.ndindex(access.shape):
        table, selections = _narrow(e, source, access.at(place), wraps)
        for selection in selections:
            table = _choose(selection, table)
        result[(*place, ...)] = table
    return np.moveaxis(result, range(len(access.shape)), access.result_axes)


def _overwrite(e: Expressions, table: Values, selections: list[Selection], values: Values) -> None:
    guards = [guard for selection in selections for guard in selection.guards]
    for cases in itertools.product(*(zip(s.positions, s.indicators, strict=True) for s in selections)):
        place: tuple[Any, ...] = (*(position for position, _ in cases), ...)
        is_hit = conjunction(e, [indicator for _, indicator in cases])
        table[place] = each(partial(where, e, is_hit), values, table[place])
    if guards:
        table[...] = each(lambda v: e.guarded(v, guards), table)


def _put(e: Expressions, x: Values, indices: Indices, values: Any, wraps: bool = True) -> Values:
    access, result = _Access(indices), x.copy()
    target = _to_front(result, access.axes)
    shape = list(target.shape[len(access.axes) :])
    shape[access.result_axes.start : access.result_axes.start] = access.shape
    written = _to_front(np.broadcast_to(np.asarray(values, dtype=object), shape), access.result_axes)
    for place in np.ndindex(access.shape):
        _overwrite(e, *_narrow(e, target, access.at(place), wraps), written[(*place, ...)])
    return result


def _beside(index: Values, dim: int) -> Indices:
    """The indices of a gather or scatter, which keeps its place in every other dimension."""
    indices: list[Values] = list(np.indices(index.shape, sparse=True))
    indices[dim] = index
    return indices


def _along(x: Values, dim: int, index: Values) -> Indices:
    return [None] * (dim % x.ndim) + [index]


def _scatter(e: Expressions, x: Values, dim: int, index: Values, source: Any, **options: Any) -> Values:
    _require_plain_write(options.get("reduce"))
    values = source[tuple(map(slice, index.shape))] if np.ndim(source) else source
    return _put(e, x, _beside(index, dim), values, wraps=False)


def _index_put(
    e: Expressions, x: Values, indices: Indices, values: Values, accumulate: bool = False, *_: Any
) -> Values:
    _require_plain_write(accumulate)
    return _put(e, x, indices, values)


def put_under_mask(e: Expressions, x: Values, indices: Indices, values: Values, accumulate: bool = False) -> Values:
    """x[..., mask] = values, where all the places that the mask selects get the same values."""
    _require_plain_write(accumulate)
    (first, mask), *others = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    after = x.ndim - first - mask.ndim
    if others or (values.size > 1 and values.ndim > after):
        raise Unsupported(VARYING_SIZE)
    written = values.reshape(()) if values.size == 1 else values
    return each(partial(where, e), mask.reshape(mask.shape + (1,) * after), written, x)


def _require_plain_write(accumulates: object) -> None:
    if accumulates:
        raise Unsupported("accumulates into its target. Add the terms with + or sum")


def _masked_fill(e: Expressions, v: Value, mask: Value, value: Value) -> Value:
    return where(e, mask, value, v)


RULES: dict[str, Rule] = {
    "where": entrywise(where),
    "masked_fill": entrywise(_masked_fill),
    "index": _pick,
    "take": lambda e, x, index: _pick(e, x.ravel(), [index]),
    "gather": lambda e, x, dim, index, **_: _pick(e, x, _beside(index, dim), wraps=False),
    "index_select": lambda e, x, dim, index: _pick(e, x, _along(x, dim, index), wraps=False),
    "embedding": lambda e, table, index, *_: _pick(e, table, [index], wraps=False),
    "scatter": _scatter,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_fill": lambda e, x, dim, index, value: _put(e, x, _along(x, dim, index), value),
}
