"""A controller's counters and latches in float32, which holds whole numbers exactly."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch_sa._shared import Expressions, Graph, Round, lattice_of, replay
from verify._model.closing import close_like, close_loop
from verify._model.loop import ClosedLoop, identical
from verify._model.plants.plant import Plant
from verify._model.specification import Specification

# A graph with whole states is undefined beyond twice this, so a state that starts further out is rounded as others are.
_LARGEST_START = 2**19


def with_whole_states(loop: ClosedLoop, controller: Any, plant: Plant, specification: Specification) -> ClosedLoop:
    """The loop without roundings of the controller's states that are whole numbers at every step from the initial box.

    It is the real loop on these trajectories only, so it serves no claim about the states near an equilibrium.
    """
    if (specification.converge and specification.steps is None) or not (loop.n_roundings and loop.has_jumps):
        return loop
    assert loop.controller is not None
    starts = specification.initial[loop.n_plant_states + loop.n_delayed :]
    first = loop.controller.n_inputs - len(starts)
    is_whole = [low == high and low.is_integer() and abs(low) <= _LARGEST_START for low, high in starts.tolist()]
    whole = tuple(first + i for i in range(len(starts)) if is_whole[i])
    graph, found = loop.controller, loop
    while kept := _staying_whole(graph, whole, first + len(starts)):
        if kept == whole and found is not loop:
            return replace(found, digest=loop.digest) if found.n_roundings else loop
        whole, found = kept, close_loop(controller, plant, "float32", whole=kept)
        assert found.deployed is not None
        graph = found.deployed
    return loop


def close_as_asked(specification: Specification, controller: Any, plant: Plant) -> ClosedLoop:
    """The loop of this controller and plant, written as the specification's own would be."""
    model = specification.model
    if identical(loop := close_like(model, controller, plant), model) or model.is_narrow or not model.n_roundings:
        return loop
    loop = close_loop(controller, plant, "float32")
    return with_whole_states(loop, controller, plant, specification) if loop.n_states == model.n_states else loop


def _staying_whole(graph: Graph, whole: tuple[int, ...], width: int) -> tuple[int, ...]:
    """The most of these states that are all whole again if they all are. The states end the first `width` inputs."""
    while whole:
        expressions = Expressions(fold=False)
        inputs = [expressions.input(i) for i in range(graph.n_inputs)]
        outputs = replay(
            graph, [expressions.apply(Round(), x) if i in whole else x for i, x in enumerate(inputs)], expressions
        )
        kept = tuple(i for i in whole if (lattice := lattice_of(outputs[i - width])) and lattice.is_whole)
        if kept == whole:
            break
        whole = kept
    return whole
