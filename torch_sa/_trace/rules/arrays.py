"""Arrays of scalar expressions, and the ways in which rules run over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._trace.expressions import Expressions, Value

Values = NDArray[Any]
Dims = int | Sequence[int] | None
Rule = Callable[..., Values]


def each(function: Callable[..., Any], *arrays: Any) -> Values:
    """The function on corresponding entries, with broadcasting."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def are_all(kind: type, x: Values) -> bool:
    return set(map(type, x.ravel().tolist())) <= {kind}


def entrywise(function: Callable[..., Value]) -> Rule:
    """The rule that applies function(e, ...) to corresponding entries."""
    return lambda e, *arrays: each(partial(function, e), *arrays)


def activate(function: Nonlinearity, e: Expressions, x: Values) -> Values:
    return each(partial(e.apply, function), x)


def combine_along(combine: Callable[[Values], Any], x: Values, dim: Dims = None) -> Values:
    """Combine the entries along some dimensions. The recorder restores those that `keepdim` keeps."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    axes = axes if x.ndim else []
    moved = np.moveaxis(x, axes, list(range(-len(axes), 0)))
    result = np.empty(moved.shape[: x.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = combine(moved[(*index, ...)].ravel())
    return result


def map_along(function: Callable[[Values], Sequence[Value]], x: Values, dim: int) -> Values:
    """Replace each row along a dimension by another of the same length."""
    return np.apply_along_axis(lambda row: np.array(function(row), dtype=object), dim, np.atleast_1d(x))
