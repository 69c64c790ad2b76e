"""Joining a controller and a plant into one graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_sa._shared import Expressions, Graph, replay, to_graph, trace
from verify._problem.plant import Plant


@dataclass(frozen=True, eq=False)
class Loop:
    """The map from state to next state, with the plant's states before the controller's, and what to say of it."""

    graph: Graph
    n_plant_states: int
    notes: tuple[str, ...]
    names: tuple[str, ...] = ()


def close_loop(controller: Callable[..., Any], plant: Plant) -> Loop:
    """The loop x+ = plant(x, u) with u = controller(output(x)), or (u, state+) = controller(output(x), state)."""
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a Plant, such as Plant(dynamics, n_states, n_inputs), not {plant!r}")
    n, m = plant.n_states, plant.n_inputs
    dynamics = trace(plant.dynamics, [n, m], n, role="plant")
    sensor = trace(plant.output, [n], role="plant's output map")
    policy = trace(controller, [sensor.n_outputs], m, role="controller", stateful=True)

    # Without folding, each control keeps a slot of its own.
    expressions = Expressions(fold=False)
    states = [expressions.input(i) for i in range(n + policy.n_states)]
    measured = replay(sensor.graph, states[:n], expressions)
    decided = replay(policy.graph, measured + states[n:], expressions)
    following = replay(dynamics.graph, states[:n] + decided[:m], expressions)

    notes = [*policy.notes, *dynamics.notes, *sensor.notes]
    if plant.dt is not None:
        notes.append(
            f"The proof is for the discretised model ({plant.discretisation}, dt = {plant.dt!r}, input held), "
            "not for the plant in continuous time."
        )
    if policy.overwrites_input or sensor.overwrites_input:
        culprit = "controller" if policy.overwrites_input else "plant's output map"
        notes.append(f"The {culprit} overwrites its input; it is taken to work on a copy of the plant's state.")
    return Loop(to_graph(len(states), following + decided[m:]), n, tuple(notes), plant.names or ())
