"""Quantities that a requirement limits."""

from __future__ import annotations

import reprlib
from collections.abc import Callable

from torch import Tensor

from torch_sa._shared import Graph, trace
from verify._model.formulas.equations import Parser
from verify._model.plants.plant import Plant


def quantity_graph(quantity: str | Callable[[Tensor], Tensor], plant: Plant) -> Graph:
    """The graph of a formula or torch function, from the plant's states, without any delayed inputs, to one output."""
    if isinstance(quantity, str):
        n = plant._n_own_states
        parser = plant._parser or Parser(n, {}, (plant.names or ())[:n])
        quantity = parser.quantity(quantity)
    elif not callable(quantity):
        raise TypeError(f"a quantity must be a formula or a function of the state, not {reprlib.repr(quantity)}")
    return trace(quantity, [plant._n_own_states], 1, role="requirement's quantity").graph
