"""The operations of one call in float32, as the graph that covers it has seen them. C is generated from these."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from torch_sa._trace.expressions import Expressions, Scalar
from torch_sa._trace.rules import Values

# The operation whose results are its `exact` values, or their nearest float32 numbers.
SAME = "same"


@dataclass(frozen=True, eq=False)
class Performed:
    """An operation, with each tensor as its entries. Its `exact` values become its `results` by rounding.

    `types` are those of its tensors, and `dtype` is that of its result.
    """

    name: str
    exact: Values
    results: Values
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] | None = None
    operation: Any = None
    types: frozenset[torch.dtype] = frozenset()
    dtype: torch.dtype = torch.float32


@dataclass(frozen=True, eq=False)
class Run:
    """The operations in order, from the first `width` inputs to the outputs. Later inputs are other rows of a batch."""

    expressions: Expressions
    width: int
    operations: list[Performed]
    outputs: list[Scalar]
