"""The outputs whose energy `l2_gain` bounds, joined to the loop's graph."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_sa._shared import Expressions, replay, to_graph
from verify._model.formulas.sympy_text import as_text
from verify._model.loop import ClosedLoop
from verify._model.plants.plant import Plant
from verify._model.quantities import quantity_graph

Output = str | Callable[..., Tensor]


def read_outputs(output: Any) -> list[Output]:
    outputs = list(map(as_text, output if isinstance(output, list | tuple) else [output]))
    if not (outputs and all(isinstance(each, str) or callable(each) for each in outputs)):
        raise TypeError(
            f"the output must be a formula such as 'x1', a function of the state, or a list of these, "
            f"not {reprlib.repr(output)}"
        )
    return outputs


def labels_of(outputs: list[Output]) -> tuple[str, ...]:
    return tuple(each if isinstance(each, str) else getattr(each, "__name__", "a function") for each in outputs)


def with_outputs(loop: ClosedLoop, plant: Plant, outputs: list[Output]) -> ClosedLoop:
    """The loop whose graph gives the outputs after all else. An output that reads the input shares its neurons."""
    expressions = Expressions(fold=False)
    inputs = [expressions.input(i) for i in range(loop.graph.n_inputs)]
    results = replay(loop.graph, inputs, expressions)
    for graph in (quantity_graph(each, plant, loop) for each in outputs):
        results += replay(graph, (inputs[: loop.n_plant_states] + inputs)[: graph.n_inputs], expressions)
    return replace(loop, graph=to_graph(len(inputs), results), guide=loop.nominal)
