"""Joining a controller and a plant into one graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_sa._shared import (
    KEEPS_JUMPS,
    Affine,
    Builder,
    Expressions,
    Floats,
    Graph,
    Scalar,
    Slots,
    Trace,
    digest_of,
    float32_notes,
    replay,
    to_graph,
    trace,
)
from verify._model.controllers import read_controller
from verify._model.description import describe
from verify._model.holding import split_rates
from verify._model.loop import ClosedLoop, identical
from verify._model.plants.delay import undelayed
from verify._model.plants.discretisation import reading
from verify._model.plants.plant import Plant, is_whole_state
from verify._model.plants.uncertainty import noise_on


def close_loop(
    controller: Any, plant: Plant, precision: str | None = None, *, narrow: bool = False, whole: Sequence[int] = ()
) -> ClosedLoop:
    """The loop x+ = plant(x, u) with u = controller(output(x)), or (u, state+) = controller(output(x), state).

    With a `precision`, it covers the controller's rounding in that type; if `narrow`, as format version 2 did.
    The controller's inputs at the positions `whole` are then taken to be whole numbers.
    """
    if precision not in (None, "float32"):
        raise ValueError(f"precision must be 'float32', or None for real arithmetic, not {precision!r}")
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a Plant, such as Plant(dynamics, n_states, n_inputs), not {plant!r}")
    dynamics, sensor = _trace_plant(plant, ())
    noise = noise_on(plant.noise, sensor.n_outputs)
    if controller is None and _inputs_read(dynamics.graph) & set(range(plant._n_own_states, dynamics.graph.n_inputs)):
        raise TypeError("the controller is None, but the plant has an input; for the open loop pass a gain of zeros")
    function, remarks = read_controller(controller, plant, sensor.n_outputs)
    policy = trace(function, [sensor.n_outputs], plant.n_inputs, role="controller", stateful=True)

    notes = [reading(plant.dt, plant.discretisation), *remarks, *policy.notes, *dynamics.notes, *sensor.notes]
    if plant.delay:
        notes.append(f"The input acts {plant.delay} step{'s' * (plant.delay > 1)} after it is decided.")
    if policy.overwrites_input or sensor.overwrites_input:
        culprit = "controller" if policy.overwrites_input else "plant's output map"
        notes.append(f"The {culprit} overwrites its input; it is taken to work on a copy of the plant's state.")
    deployed = policy
    if precision:
        deployed = trace(
            function,
            [sensor.n_outputs],
            plant.n_inputs,
            role="controller",
            stateful=True,
            precision=precision,
            narrow=narrow,
            whole=whole,
        )
        notes += float32_notes(narrow)
    nominal, n = _nominal(plant, dynamics, sensor, policy), plant._n_own_states
    loop = replace(ClosedLoop.of(nominal), n_plant_states=n)
    parts = _trace_uncertain_plant(plant) if plant._uncertainty.ranges else (dynamics, sensor)
    if precision or plant._uncertainty.ranges or noise.any() or plant._rates is not None:
        loop = replace(_model(plant, *parts, deployed, noise), guide=nominal, is_narrow=narrow)
    loop = replace(loop, description=describe(controller, plant, parts[1].graph, noise), deployed=deployed.graph)
    names = plant.names or ()
    loop = replace(loop, digest=digest_of(deployed.graph, deployed.n_states))
    return replace(loop, n_delayed=plant.n_states - n, state_names=names, notes=tuple(notes), controller=policy.graph)


def close_like(model: ClosedLoop, controller: Any, plant: Plant) -> ClosedLoop:
    """The loop, with the controller's rounding covered and its tables written in the same way as in the model."""
    close = partial(close_loop, controller, plant, "float32" if model.n_roundings else None, narrow=model.is_narrow)
    if identical(loop := close(), model) or not model.has_jumps:
        return loop
    context = copy_context()
    context.run(KEEPS_JUMPS.set, True)
    return context.run(close)


def used_inputs(plant: Plant) -> set[int]:
    """The inputs that the plant's step reads."""
    read = _inputs_read(_trace_plant(plant, list(plant._uncertainty.ranges))[0].graph)
    return {i for i in range(plant.n_inputs) if plant._n_own_states + i in read}


def driven_loop(loop: ClosedLoop, plant: Plant) -> tuple[Graph, Graph | None, Slots]:
    """The loop's graph with further inputs, which are added to the controller's outputs; its rates; and their slots."""
    assert loop.controller is not None
    m, (dynamics, sensor) = plant.n_inputs, _trace_plant(plant, list(plant._uncertainty.ranges))
    builder = Builder(loop.controller.n_inputs + m)
    decided = builder.inline(loop.controller, builder.inputs[:-m])
    applied = builder.add(Affine.dense(np.tile(np.eye(m), 2), np.r_[decided[:m], builder.inputs[-m:]]))
    # The further inputs take the place of a controller's roundings, and its own outputs follow its states.
    policy = replace(sensor, graph=builder.finish(np.r_[applied, decided[m:], decided[:m]]), n_roundings=m)
    policy = replace(policy, n_states=len(decided) - m)
    model = _model(plant, dynamics, sensor, policy, noise_on(plant.noise, sensor.n_outputs))
    sent = loop.n_states - (0 if model.rates is None else loop.n_plant_states) + np.arange(m)
    return replace(model.graph, outputs=np.delete(model.graph.outputs, sent)), model.rates, model.graph.outputs[sent]


class _ValuesLast:
    """A function of keyword values, which takes them as one vector after its other arguments."""

    def __init__(self, function: Callable[..., Tensor], names: Sequence[str]) -> None:
        self.function, self.names = function, names

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments[:-1], **dict(zip(self.names, arguments[-1].unbind(-1), strict=True)))


def _trace_plant(plant: Plant, names: Sequence[str]) -> tuple[Trace, Trace]:
    """The step, or the rates of an exact plant, and the output map, both without the delay.

    Their last inputs are the values named.
    """

    def traced(function: Callable[..., Tensor], sizes: list[int], n_outputs: int | None, role: str) -> Trace:
        if names:
            function, sizes = _ValuesLast(function, names), [*sizes, len(names)]
        return trace(function, sizes, n_outputs, role=role)

    n, law = plant._n_own_states, undelayed(plant.dynamics) if plant._rates is None else plant._rates
    dynamics, output = traced(law, [n, plant.n_inputs], n, "plant"), undelayed(plant.output)
    if is_whole_state(output):
        return dynamics, Trace(Graph(n + len(names), (), np.arange(n)), 0, (), False)
    return dynamics, traced(output, [n], None, "plant's output map")


def _trace_uncertain_plant(plant: Plant) -> tuple[Trace, Trace]:
    names = list(plant._uncertainty.ranges)
    dynamics, sensor = _trace_plant(plant, names)
    used = set(plant._gains.values())
    for graph in dynamics.graph, sensor.graph:
        read = _inputs_read(graph)
        used |= {name for slot, name in enumerate(names, graph.n_inputs - len(names)) if slot in read}
    plant._uncertainty.require_used(used, "neither the dynamics nor the output depend on it")
    return dynamics, sensor


def _inputs_read(graph: Graph) -> set[int]:
    slots = np.concatenate([graph.outputs, *(node.sources.ravel() for node in graph.nodes)])
    return set(slots[slots < graph.n_inputs].tolist())


def _nominal(plant: Plant, dynamics: Trace, sensor: Trace, policy: Trace) -> Graph:
    n, m, own = plant.n_states, plant.n_inputs, plant._n_own_states
    # Without folding, each control keeps a slot of its own.
    expressions = Expressions(fold=False)
    states = [expressions.input(i) for i in range(n + policy.n_states)]
    measured = replay(sensor.graph, states[:own], expressions)
    decided = replay(policy.graph, measured + states[n:], expressions)
    for i, name in plant._gains.items():
        decided[i] = expressions.sum([(sum(plant.parameters[name]) / 2, decided[i])])
    queue = states[own:n] + decided[:m]
    following = replay(dynamics.graph, states[:own] + queue[:m], expressions)
    if plant._rates is not None and plant.dt is not None:
        for i in range(own):
            following[i] = expressions.sum([(1.0, states[i]), (plant.dt, following[i])])
    return to_graph(len(states), following + queue[m:] + decided[m:])


def _model(plant: Plant, dynamics: Trace, sensor: Trace, policy: Trace, noise: Floats) -> ClosedLoop:
    n, m, own, uncertainty = plant.n_states, plant.n_inputs, plant._n_own_states, plant._uncertainty
    n_states, noisy = n + policy.n_states, np.flatnonzero(noise).tolist()
    names = (*uncertainty.ranges, *(f"noise on measurement {i + 1}" for i in noisy))
    expressions = Expressions(fold=False)
    inputs = [expressions.input(i) for i in range(n_states + len(names))]
    roundings = [expressions.input(len(inputs) + i) for i in range(policy.n_roundings)]
    values = inputs[n_states : len(inputs) - len(noisy)]

    uncertain = inputs[n_states:] + roundings
    decided = decisions(sensor.graph, policy.graph, noisy, inputs[:own], inputs[n:n_states], uncertain, expressions)
    for i, name in plant._gains.items():
        decided[i] = expressions.exact_product(values[names.index(name)], decided[i])
    queue = inputs[own:n] + decided[:m]
    arguments = inputs[:own] + queue[:m] + values
    following, held, rates = replay(dynamics.graph, arguments, expressions), list[Scalar](), None
    if plant._rates is not None:
        holding, rates = split_rates(dynamics.graph, own)
        following, held = [], replay(holding, arguments, expressions)
    noises = [(-noise[i], noise[i]) for i in noisy]
    return ClosedLoop(
        n_states=n_states,
        n_plant_states=own,
        parameters=_rows(uncertainty.parameters.values()),
        disturbances=_rows([*uncertainty.disturbances.values(), *noises, *[(-1.0, 1.0)] * len(roundings)]),
        value_names=names,
        graph=to_graph(len(inputs) + len(roundings), following + queue[m:] + decided[m:] + held),
        rates=rates,
        dt=None if rates is None else plant.dt,
        n_roundings=len(roundings),
    )


def decisions(
    sensor: Graph,
    policy: Graph,
    noisy: Sequence[int],
    states: list[Scalar],
    memory: list[Scalar],
    uncertain: list[Scalar],
    expressions: Expressions,
) -> list[Scalar]:
    """The controller's output and next `memory`. `uncertain` has the named values, the noises, and the roundings."""
    n_named = sensor.n_inputs - len(states)
    measured = replay(sensor, states + uncertain[:n_named], expressions)
    for i, error in zip(noisy, uncertain[n_named:], strict=False):
        measured[i] = expressions.sum([(1.0, measured[i]), (1.0, error)])
    return replay(policy, measured + memory + uncertain[n_named + len(noisy) :], expressions)


def _rows(ranges: Iterable[tuple[float, float]]) -> Floats:
    return np.array(list(ranges), dtype=float).reshape(-1, 2)
