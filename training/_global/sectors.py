"""A traced function as a linear map in feedback with its nonlinearities, and the plant in that form.

A nonlinearity with slopes in [middle - radius, middle + radius] changes by middle * dv + p when its argument changes
by dv. With q = radius * dv, all that is kept of it is |p| <= |q|.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Nonlinearity, Product
from training._region.tuning import NoGain
from verify import Plant
from verify._shared import close_loop, linearised, next_state_forms

_MOST_VARIED = 4  # of more uncertain values than this, only some corners are taken


@dataclass(frozen=True, eq=False)
class Sectors:
    """`matrix` maps changes of (inputs, p) to those of (outputs, q).

    Each nonlinearity has its gentlest slope at p = flattest * q. That slope is zero if it `is_bounded`.
    """

    matrix: Floats
    flattest: Floats
    is_bounded: np.ndarray


def sectors_of(graph: Graph, n: int, values: Floats, role: str) -> Sectors:
    """For a graph that reads n inputs, and then these constant values."""
    moves, tape = _moving(graph, n), graph.tape(np.r_[np.zeros(n), values])
    units = [(k, i) for k, node in enumerate(graph.nodes) for i in range(len(node)) if _bends(graph, k, i, moves)]
    columns = {unit: n + index for index, unit in enumerate(units)}
    drives, flattest, is_bounded = [], [], []

    def through(k: int, arguments: Floats) -> Floats:
        node, rest = graph.nodes[k], np.zeros_like(arguments[:, 0])
        if isinstance(node, Product):
            if moves[node.sources].all(axis=0).any():
                raise NoGain(f"the {role} multiplies two signals, and tuning needs a bound on each slope; pass bounds")
            return linearised(node, np.where(moves[node.sources], 0, tape[node.sources])[::-1].T, arguments, rest)[1]
        assert not isinstance(node, Affine)
        functions = [node.function] * len(node) if isinstance(node, Activation) else node.functions
        bent, limits = [i for i in range(len(node)) if (k, i) in columns], np.zeros((len(node), 2))
        for i in bent:
            limits[i], rest[i, columns[k, i]] = _slope_limits(functions[i], role), 1
        middles, radii = limits.mean(axis=1), np.ptp(limits, axis=1) / 2
        arguments, outputs = linearised(node, middles[:, None], arguments, rest)
        for i in bent:
            drives.append(radii[i] * arguments[i, 0])
            flattest.append(np.clip(-middles[i] / (radii[i] or 1), -1, 1))
            is_bounded.append(np.isfinite(functions[i].limits()).all())
        return outputs

    inputs = np.pad(np.eye(n), ((0, len(values)), (0, len(units))))
    outputs = next_state_forms(graph, inputs, through)
    return Sectors(np.vstack([outputs, *drives]), np.array(flattest, dtype=float), np.array(is_bounded, dtype=bool))


def _moving(graph: Graph, n: int) -> np.ndarray:
    """Whether each slot depends on the first n inputs."""
    moves = np.arange(graph.starts[-1]) < n
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        read = moves[node.sources]
        if isinstance(node, Affine):
            read = np.bincount(node.rows, read, len(node)) > 0
        moves[start : start + len(node)] = read.any() if isinstance(node, Implicit) else np.atleast_2d(read).any(axis=0)
    return moves


def _bends(graph: Graph, k: int, i: int, moves: np.ndarray) -> bool:
    return isinstance(graph.nodes[k], Activation | Implicit) and bool(moves[graph.starts[k] + i])


def _slope_limits(function: Nonlinearity, role: str) -> Floats:
    limits = np.array([float(limit) for limit in function.slope_limits()])
    if not (function.is_total and function.is_continuous and np.isfinite(limits).all()):
        raise NoGain(f"the {role} has a {function.name}, and tuning needs a bound on each slope; pass bounds")
    return limits


class _Port(nn.Module):
    """A controller that sends the first part of its state, and stores what it measures in the second."""

    def __init__(self, n_inputs: int, n_measurements: int) -> None:
        super().__init__()
        self.n_inputs, self.n_states = n_inputs, n_inputs + n_measurements

    def forward(self, measurements: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        sent = state[..., : self.n_inputs]
        return sent, torch.cat([sent, measurements], -1)


class OpenLoop:
    """The plant with its delay and sensors. Its loop with a port maps (x, u, y) to (x+, u, y at x), and reads no y."""

    def __init__(self, plant: Plant, n_measurements: int) -> None:
        self.n_states, self.n_inputs = plant.n_states, plant.n_inputs
        self._loop = close_loop(_Port(plant.n_inputs, n_measurements), plant)

    def step(self, states: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The nominal plant's next states, and what is measured at these."""
        unread = np.zeros((*states.shape[:-1], self._loop.n_states - self.n_states - self.n_inputs))
        outputs = self._loop.nominal(np.concatenate([states, inputs, unread], -1))
        return outputs[..., : self.n_states], outputs[..., self.n_states + self.n_inputs :]

    def corners(self, rng: np.random.Generator) -> list[Sectors]:
        """At the middles of the uncertain ranges, and at the corners of those that bear on the slopes."""
        ranges = np.r_[self._loop.parameters, self._loop.disturbances]

        def at(shares: Floats) -> Sectors:
            values = ranges[:, 0] + shares * np.ptp(ranges, axis=1)
            return sectors_of(self._loop.graph, self._loop.n_states, values, "plant")

        somewhere, axes = rng.uniform(0.1, 0.4, len(ranges)), np.eye(len(ranges))
        usual = at(somewhere).matrix
        varied = axes[[not np.array_equal(at(somewhere + axis / 2).matrix, usual) for axis in axes]]
        if len(varied) <= _MOST_VARIED:
            signs = np.array(list(itertools.product((-1, 1), repeat=len(varied))))
        else:
            signs = rng.choice((-1, 1), (2**_MOST_VARIED, len(varied)))
        return [at(0.5 + shift / 2) for shift in [np.zeros(len(ranges)), *(signs @ varied if len(varied) else ())]]
