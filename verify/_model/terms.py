"""What to call each nonlinear term of a loop, in the words of the user's controller and plant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Node
from verify._model.loop import ClosedLoop
from verify._model.names import labels

# Two terms are one if their values agree to this share, which leaves room for weights in float32.
_AGREEMENT = 1e-5
_MOST_NAMED = 4
_LEAKS = {0.0: "ReLU", -1.0: "abs"}


def term_names(model: ClosedLoop, states: Floats) -> list[dict[int, str]]:
    """For each of the loop's graphs, a name for every nonlinear slot. Those of one layer share theirs.

    The loop's graph does not say which terms are the controller's, so they are known by their values at some `states`.
    """
    layers = _layers(model, states)
    variables = [*labels(model.state_names, model.n_states), *model.value_names, "the controller's output"]
    reads = np.eye(model.graph.n_inputs, len(variables), dtype=bool)
    reads[len(variables) - 1 :] = False
    names, reads = _named(model.graph, reads, layers, variables)
    if model.rates is None:
        return [names]
    held = model.graph.outputs[model.n_states - model.n_plant_states :]
    return [names, _named(model.rates, np.r_[reads[: model.n_plant_states], reads[held]], {}, variables)[0]]


def _kind(node: Node) -> str:
    if not isinstance(node, Activation):
        return "implicit neurons" if isinstance(node, Implicit) else "product"
    name = node.function.name
    if name == "leaky_relu":
        return _LEAKS.get(node.function.parameters[0], "leaky ReLU")
    return {"clamp": "saturation", "step": "switch", "reciprocal": "division"}.get(name, name)


def _signatures(graph: Graph, inputs: Floats) -> Iterator[tuple[str, int, Floats]]:
    """Each nonlinear node's kind, its first slot, and for each of its slots the arguments' sum and the value."""
    tape = np.nan_to_num(graph.tape(inputs), posinf=0, neginf=0).clip(-1e100, 1e100)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        if not isinstance(node, Affine):
            arguments = tape[node.sources.reshape(-1, len(node))].sum(axis=0)
            yield _kind(node), start, np.c_[arguments, tape[start : start + len(node)]]


def _layers(model: ClosedLoop, states: Floats) -> dict[int, str]:
    """The slots of the loop's graph that are the controller's, each with its layer."""
    if model.controller is None or model.description is None:
        return {}
    n, sensor = model.n_plant_states, model.description.sensor
    values = np.tile(np.r_[model.parameters, model.disturbances].mean(axis=1), (len(states), 1))
    measured = sensor(np.c_[states[:, :n], values[:, : sensor.n_inputs - n]])
    own = list(_signatures(model.controller, np.c_[measured, states[:, n + model.n_delayed :]]))
    looped = list(_signatures(model.graph, np.c_[states, values]))
    totals, seen, found = Counter(kind for kind, _, _ in own), Counter[str](), dict[int, str]()
    for kind, _, signatures in own:
        seen[kind] += 1
        name, tree = f"the controller's {kind}", KDTree(signatures)
        if totals[kind] > 1:
            name += f" (layer {seen[kind]} of {totals[kind]})"
        for start, others in ((start, others) for other, start, others in looped if other == kind):
            is_same = tree.query(others)[0] <= _AGREEMENT * np.linalg.norm(others, axis=1)
            found |= dict.fromkeys((start + np.flatnonzero(is_same)).tolist(), name)
    return found


def _named(
    graph: Graph, inputs: np.ndarray, layers: dict[int, str], variables: list[str]
) -> tuple[dict[int, str], np.ndarray]:
    """The names, and which variables each slot reads. A term of the plant is named by those."""
    reads, names = np.zeros((graph.starts[-1], len(variables)), dtype=bool), dict(layers)
    reads[: graph.n_inputs] = inputs
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        if isinstance(node, Affine):
            np.logical_or.at(reads, start + node.rows, reads[node.sources])
            continue
        for slot, read in enumerate(np.logical_or.reduce(reads[node.sources.reshape(-1, len(node))]), start):
            reads[slot] = np.arange(len(variables)) == len(variables) - 1 if slot in layers else read
            *others, last = [variables[i] for i in np.flatnonzero(read)] or ["constants"]
            listed = f"{', '.join(others)} and {last}" if others else last
            names.setdefault(
                slot, f"the plant's {_kind(node)} in {listed if len(others) < _MOST_NAMED else 'many variables'}"
            )
    return names, reads
