"""Which terms and uncertain values widen a cell's tube, to first order.

An enclosure replaces each nonlinear term by a line and an error. Here simulated trajectories from the cell give each
term's range at each step, and so that line and that error. The lines then carry every error to the tube's last step.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import expm

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Nonlinearity, Product, Slots
from verify._model.loop import ClosedLoop
from verify._model.terms import term_names
from verify._simulation.rollouts import Scenarios, Simulator, work_to_simulate
from verify._work import pay

_TRAJECTORIES, _GRID = 32, 9
# Steps are linearised together, in about so many numbers.
_ROOM = 2**21


def work_to_apportion(step: Simulator, steps: int) -> float:
    model = step.model
    each = work_to_simulate(model.graph, _TRAJECTORIES)
    if model.rates is not None:
        each += 4 * step.substeps * work_to_simulate(model.rates, _TRAJECTORIES)
    return _work_to_name(model) + steps * (each + sum(map(_work_to_linearise, model.graphs)))


def _work_to_name(model: ClosedLoop) -> float:
    return sum(1e6 * len(graph.nodes) + 5e3 * graph.starts[-1] for graph in model.graphs)


def _work_to_linearise(graph: Graph) -> float:
    reads = sum(len(node) ** 3 if isinstance(node, Implicit) else node.sources.size for node in graph.nodes)
    return 3e4 + 300 * graph.starts[-1] + len(graph.outputs) * (reads + 10 * graph.starts[-1])


@np.errstate(all="ignore")
def apportion(
    step: Simulator, cell: Floats, to_states: Callable[[Floats], Floats], steps: int, metric: Floats
) -> list[tuple[str, float]]:
    """Each source's share of what all add to the tube in so many steps, the largest first; or none, if that is nothing.

    The `cell` is two corners, and `to_states` gives the states and parameters of its points.
    """
    model, rng = step.model, np.random.default_rng(0)
    n, n_fixed, n_named = model.n_states, len(model.parameters), len(model.value_names)
    places = rng.random((_TRAJECTORIES, cell.shape[1]))
    places[::2] = places[::2].round()
    points = to_states(cell[0] + places * (cell[1] - cell[0]))
    scenarios, path = Scenarios(model, _TRAJECTORIES, rng), list[Floats]()
    while len(path) < steps and np.abs(points).max() < 1e50:
        path.append(np.c_[points, scenarios.values[:, n_fixed:n_named]])
        points = np.c_[step(points[:, :n], _unrounded(model, path[-1])[:, n:]), points[:, n:]]
        scenarios.change()
    if not path:
        return []
    pay(_work_to_name(model))
    names = term_names(model, np.array(path)[np.linspace(0, len(path) - 1, 4).astype(int), np.arange(4), :n])
    count = max(_ROOM // (sum(graph.starts[-1] for graph in model.graphs) * max(_TRAJECTORIES, n)), 1)
    carry, moved, sizes = metric, np.zeros((n, n_fixed)), np.zeros(())
    for first in reversed(range(0, len(path), count)):
        for slopes in _steps(model, _unrounded(model, np.array(path[first : first + count])))[::-1]:
            effects = carry @ slopes
            carry, moved, sizes = effects[:, :n], moved + effects[:, n : n + n_fixed], sizes + _norms(effects[:, n:])
    sizes[:n_fixed] = _norms(moved)
    sizes[: len(step.ranges)] *= np.r_[np.ptp(cell, axis=0)[n:], np.ptp(model.disturbances, axis=1)] / 2
    sources = _value_names(model) + [
        own.get(slot, "")
        for graph, own in zip(model.graphs, names, strict=True)
        for slot in range(graph.n_inputs, graph.starts[-1])
    ]
    if not 1e-9 * np.abs(metric @ np.ptp(path[0][:, :n], axis=0)).max() < sizes.sum() < np.inf:
        return []
    shares = Counter[str]()
    for name, size in zip(sources, sizes / sizes.sum(), strict=True):
        shares[name] += size
    return [(name, float(share)) for name, share in shares.most_common() if share > 0]


def _norms(columns: Floats) -> Floats:
    return np.asarray(np.linalg.norm(columns, axis=0))


def _unrounded(model: ClosedLoop, points: Floats) -> Floats:
    return np.concatenate([points, np.zeros((*points.shape[:-1], model.n_roundings))], axis=-1)


def _value_names(model: ClosedLoop) -> list[str]:
    kinds = ["parameter "] * len(model.parameters) + ["disturbance "] * len(model.disturbances)
    named = [f"the {kind * name.isidentifier()}{name}" for kind, name in zip(kinds, model.value_names, strict=False)]
    return named + ["the controller's rounding"] * model.n_roundings


def _steps(model: ClosedLoop, inputs: Floats) -> Floats:
    """For each step, the next states' slopes in its inputs, and then in each slot's error as a share of its bound."""
    tape = model.graph.tape(inputs)
    slopes, n = _linearised(model.graph, tape), model.n_plant_states
    if model.rates is None or model.dt is None:
        return slopes
    own, held = np.split(np.arange(len(model.graph.outputs)), [model.n_states - n])
    arguments = np.moveaxis(tape[np.r_[np.arange(n), model.graph.outputs[held]]], 0, -1)
    in_states, in_held, in_errors = np.split(
        _linearised(model.rates, model.rates.tape(arguments)), [n, n + len(held)], axis=2
    )
    generator = np.zeros((len(inputs), 2 * n, 2 * n))
    generator[:, :n, :n], generator[:, :n, n:] = np.nan_to_num(in_states, posinf=0, neginf=0), np.eye(n)
    free, forced = np.split(expm(model.dt * generator)[:, :n], 2, axis=2)
    plant = forced @ np.concatenate([in_held @ slopes[:, held], in_errors], axis=2)
    plant[:, :, :n] += free
    return np.concatenate([plant, np.pad(slopes[:, own], ((0, 0), (0, 0), (0, in_errors.shape[2])))], axis=1)


class _Line(NamedTuple):
    """A node's slots are `weights` @ (`slopes` * the slots `read`), give or take `errors`. Both have a column a step.

    In an implicit node the slots act on each other as well.
    """

    read: Slots
    weights: sparse.csr_array
    slopes: Floats
    errors: Floats


def _linearised(graph: Graph, tape: Floats) -> Floats:
    """The same for a graph's outputs, in reverse mode. The tape has the shape (slots, steps, trajectories)."""
    steps, n_outputs = tape.shape[1], len(graph.outputs)
    pay(steps * _work_to_linearise(graph))
    adjoints = np.zeros((len(tape), steps, n_outputs))
    adjoints[graph.outputs, :, np.arange(n_outputs)] = 1
    for node, start, line in reversed(list(zip(graph.nodes, graph.starts, _lines(graph, tape), strict=False))):
        own = adjoints[start : start + len(node)]
        if isinstance(node, Implicit):
            loops = np.eye(len(node)) - node.feedback.T * np.nan_to_num(line.slopes.T[:, None])
            own[:] = np.linalg.solve(loops, own.transpose(1, 0, 2)).transpose(1, 0, 2)
        passed = (line.weights.T @ own.reshape(len(node), -1)).reshape(len(line.read), steps, n_outputs)
        np.add.at(adjoints, line.read, line.slopes[..., None] * passed)
        own *= line.errors[..., None]
    return adjoints.transpose(1, 2, 0)


def _lines(graph: Graph, tape: Floats) -> Iterator[_Line]:
    """A range is that of the trajectories, widened by the root sum of squares of the step's earlier errors."""
    low, high = tape.min(axis=-1), tape.max(axis=-1)
    middle, radius, blur = (low + high) / 2, (high - low) / 2, np.zeros(low.shape)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        read, own = node.sources.ravel(), slice(start, start + len(node))
        weights = sparse.csr_array(sparse.hstack([sparse.eye(len(node))] * (1 + isinstance(node, Product))))
        if isinstance(node, Affine):
            read, columns = np.unique(read, return_inverse=True)
            entries = node.weights / node.divisor[node.rows], (node.rows, columns)
            weights = sparse.csr_array(entries, (len(node), len(read)))
            slopes, errors = np.ones(low[read].shape), np.zeros(low[own].shape)
        elif isinstance(node, Product):
            slopes, errors = (
                middle[node.sources[::-1].ravel()],
                (radius[node.sources] + blur[node.sources]).prod(axis=0),
            )
        elif isinstance(node, Activation):
            slopes, errors = _chords(node.function, middle[read], radius[read] + blur[read])
        else:
            arguments = tape[read] + np.tensordot(node.feedback, tape[own], 1)
            radii = np.ptp(arguments, axis=-1) / 2
            ranges = zip(node.functions, arguments.min(axis=-1) + radii, radii + blur[read], strict=True)
            slopes, errors = np.stack([_chords(*each) for each in ranges], axis=1)
        blur[own] = np.sqrt(weights.multiply(weights) @ (slopes * blur[read]) ** 2 + errors**2)
        yield _Line(read, weights, slopes, errors)


def _chords(function: Nonlinearity, middle: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """The slope of the chord over each range, and how far the function strays from it where it is defined."""
    least = np.maximum(radius, 1e-9 * np.abs(middle) + 1e-100)
    offsets = least[..., None] * np.linspace(-1, 1, _GRID)
    values = function(torch.from_numpy(middle[..., None] + offsets)).numpy()
    values = np.where(np.isfinite(values), values, values[..., _GRID // 2, None])
    slopes = (values[..., -1] - values[..., 0]) / (2 * least)
    slopes = slopes if function.is_continuous else slopes.clip(-1, 1)
    return slopes, np.ptp(values - slopes[..., None] * offsets, axis=-1) / 2 * (radius > 0)
