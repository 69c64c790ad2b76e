"""What is asked of a loop, as one value for the search and the checker."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, Graph, Node, Nonlinearity
from verify._model.model import Model


@dataclass(frozen=True, eq=False)
class Question:
    """From which states within `bounds` does x+ = graph(x) converge to the equilibrium at `equilibrium`?

    `bounds` has shape (n, 2), with infinite entries where there is no limit. `equilibrium` is a guess in floating
    point, which the checker refines. If there is a `model`, the question is about that, and the graph only guides.
    """

    graph: Graph
    bounds: Floats
    equilibrium: Floats
    model: Model | None = None

    @cached_property
    def whole_model(self) -> Model:
        return self.model or Model.of(self.graph)


def identical(left: object, right: object) -> bool:
    """Whether two models or graphs, or two of their parts, agree in structure and in every stored number."""
    if type(left) is not type(right):
        return False
    if isinstance(left, Model | Graph | Node):
        return all(identical(getattr(left, field.name), getattr(right, field.name)) for field in fields(left))
    if isinstance(left, Nonlinearity) and isinstance(right, Nonlinearity):
        return left.parameters == right.parameters
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(identical, left, right))
    return np.array_equal(np.asarray(left), np.asarray(right))
