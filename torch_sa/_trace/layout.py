"""Operations that move entries or slide a window over them. Running one on labels shows what it reads."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions
from torch_sa._trace.rules import Values

Operation = Callable[..., Any]

MOVES = frozenset(
    """
    _to_copy cat clone constant_pad_nd copy diag_embed diagonal_copy fill flip gather im2col index index_copy
    index_fill index_put _index_put_impl index_select masked_fill masked_select reflection_pad1d reflection_pad2d
    repeat replication_pad1d replication_pad2d roll scatter select_scatter slice_scatter stack take tril triu where
    zero block_diag
    """.split()  # noqa: SIM905
)
# The arguments that say where entries go.
SELECTORS = ("index", "indices", "mask", "condition")


def move(operation: Operation, arguments: dict[str, Any], read: Callable[[Tensor], Values]) -> Values:
    """The result of an operation that only copies entries of its floating-point arguments, or writes zeros."""
    if arguments.get("accumulate") or arguments.get("reduce"):
        raise Unsupported("accumulates into its target. Add the terms with + or sum")
    table: list[Any] = [0.0]

    def label(tensor: Tensor) -> Tensor:
        start = len(table)
        table.extend(read(tensor).ravel())
        return torch.arange(start, len(table), dtype=torch.float64).reshape(tensor.shape)

    labelled = {}
    for name, argument in arguments.items():
        if name == "value" and not isinstance(argument, Tensor):
            labelled[name] = len(table)
            table.append(float(argument))
        elif name in SELECTORS:
            labelled[name] = argument
        else:
            labelled[name] = tree_map_only(Tensor, label, argument)
    return np.asarray(np.array(table, dtype=object)[operation(*_split(operation, labelled)).long().numpy()], object)


def _split(operation: Any, arguments: dict[str, Any]) -> list[Any]:
    """The positional arguments. The others, such as dtype and memory format, do not affect where entries go."""
    return [arguments[a.name] for a in operation._schema.arguments if not a.kwarg_only and a.name in arguments]


def _impulses(shape: tuple[int, ...]) -> Tensor:
    """One tensor of this shape for each entry, which is 1 there and 0 elsewhere."""
    return torch.eye(math.prod(shape), dtype=torch.float64).reshape(-1, *shape)


def _convolution(operation: Operation, e: Expressions, x: Values, weight: Values, bias: Any, *options: Any) -> Values:
    labels = torch.arange(1, weight.size + 1, dtype=torch.float64).reshape(weight.shape)
    taps = operation(_impulses(x.shape[1:]), labels, None, *options).round().long().numpy()
    result = np.empty((len(x), *taps.shape[1:]), dtype=object)
    for index in np.ndindex(taps.shape[1:]):
        column = taps[(slice(None), *index)]
        window = np.flatnonzero(column)
        offset = (1.0, 0.0 if bias is None else bias[index[0]])
        for row, sample in enumerate(x):
            pairs = zip(weight.flat[column[window] - 1], sample.flat[window], strict=True)
            result[(row, *index)] = e.dot([offset, *pairs])
    return result


def _pool(rank: int, average: bool, operation: Operation, e: Expressions, x: Values, *options: Any) -> Values:
    response = operation(_impulses(x.shape[-rank:])[:, None], *options)
    shares = (response if average else response[0])[:, 0].numpy()
    result = np.empty((*x.shape[:-rank], *shares.shape[1:]), dtype=object)
    for index in np.ndindex(result.shape):
        column = shares[(slice(None), *index[-rank:])]
        window = x[index[:-rank]].ravel()[column > 0]
        if average:
            result[index] = e.sum(((1.0, v) for v in window), round(1 / column.max()))
        else:
            result[index] = reduce(e.maximum, window)
    return result


WINDOWS: dict[str, Callable[..., Values]] = {
    "convolution": _convolution,
    "avg_pool2d": partial(_pool, 2, True),
    "avg_pool3d": partial(_pool, 3, True),
    "_adaptive_avg_pool2d": partial(_pool, 2, True),
    "max_pool2d_with_indices": partial(_pool, 2, False),
    "max_pool3d_with_indices": partial(_pool, 3, False),
    "adaptive_max_pool2d": partial(_pool, 2, False),
}
