"""A model in floating point. It steers searches and draws pictures; nothing that it gives is a proof."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Affine, Floats, Graph, Implicit
from verify._model.loop import ClosedLoop
from verify._work import pay

# A share of the motion in one step.
_AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False)
class Simulator:
    """States have shape (points, n). A plant in continuous time takes `substeps` steps of RK4 in each of the loop's."""

    model: ClosedLoop
    substeps: int = 1

    @property
    def ranges(self) -> Floats:
        """Those of the parameters, and then of the disturbances."""
        return np.r_[self.model.parameters, self.model.disturbances]

    def __call__(self, states: Floats, values: Floats | None = None) -> Floats:
        """The next states, for these uncertain values or else the middle of each range."""
        *_, following = self.path(states.reshape(-1, self.model.n_states), values)
        return following.reshape(states.shape)

    def path(self, states: Floats, values: Floats | None = None) -> Iterator[Floats]:
        """The states that one step passes through. The last are the next states."""
        model = self.model
        values = np.broadcast_to(
            self.ranges.mean(axis=1) if values is None else values, (len(states), len(self.ranges))
        )
        outputs = _evaluated(model.graph, states, values)
        if model.rates is None or model.dt is None:
            yield outputs
            return
        n, h = model.n_plant_states, model.dt / self.substeps
        x, own, held = states[:, :n], outputs[:, : model.n_states - n], outputs[:, model.n_states - n :]
        for remaining in reversed(range(self.substeps)):
            with np.errstate(all="ignore"):
                first = _evaluated(model.rates, x, held)
                second = _evaluated(model.rates, x + h / 2 * first, held)
                third = _evaluated(model.rates, x + h / 2 * second, held)
                x = x + h / 6 * (first + 2 * second + 2 * third + _evaluated(model.rates, x + h * third, held))
            yield np.hstack([x, states[:, n:] if remaining else own])


def work_to_simulate(graph: Graph, count: int) -> float:
    """That of one step from so many states. The prices are fitted to the benchmark cases, within a factor of 2."""
    weights = sum(len(node.rows) for node in graph.nodes if isinstance(node, Affine))
    solves = sum(len(node) * (len(node) + 100) for node in graph.nodes if isinstance(node, Implicit))
    calls = sum(2e6 if isinstance(node, Implicit) else 1e4 for node in graph.nodes)
    return calls + count * (5 * graph.starts[-1] + weights / 16 + solves)


def _evaluated(graph: Graph, states: Floats, values: Floats) -> Floats:
    pay(work_to_simulate(graph, len(states)))
    return graph(np.hstack([states, values]))


def simulator_for(model: ClosedLoop, states: Floats, most: int) -> Simulator:
    """One with the fewest substeps, up to about `most`, that twice as many agree with on most of these states."""
    simulator = Simulator(model)
    while model.rates is not None and simulator.substeps < most:
        finer = Simulator(model, 2 * simulator.substeps)
        with np.errstate(all="ignore"):
            rough, path = simulator(states), np.array(list(finer.path(states)))
            motion = np.abs(path - states).max(axis=0)
            motion += np.median(motion, axis=0) + 1e-9 * np.abs(states)
            if (np.abs(rough - path[-1]) <= _AGREEMENT * motion).all(axis=1).mean() > 0.6:
                break
        simulator = finer
    return simulator


class Scenarios:
    """Uncertain values for many trajectories: mostly extreme, with disturbances that switch at every rate."""

    def __init__(self, model: ClosedLoop, count: int, rng: np.random.Generator) -> None:
        self._ranges, self._rng, n_fixed = np.r_[model.parameters, model.disturbances], rng, len(model.parameters)
        self._shares = rng.integers(2, size=(count, len(self._ranges))).astype(float)
        self._shares[1::2, :n_fixed] = rng.random((count // 2, n_fixed))
        self._chances = 10 ** rng.uniform(-2.5, -0.3, (count, 1)) * (np.arange(len(self._ranges)) >= n_fixed)

    @property
    def values(self) -> Floats:
        low, high = self._ranges.T
        return np.clip(low + self._shares * (high - low), low, high)

    def change(self) -> None:
        if self._chances.any():
            switches = self._rng.random(self._shares.shape) < self._chances
            self._shares = np.where(switches, 1 - self._shares, self._shares)

    def keep(self, kept: np.ndarray) -> None:
        self._shares, self._chances = self._shares[kept], self._chances[kept]


class Rollout:
    """Trajectories that advance together, under scenarios or else the middle of each range.

    `rows` says which of the starts are still followed.
    """

    def __init__(self, step: Simulator, starts: Floats, scenarios: Scenarios | None = None) -> None:
        self._step, self._scenarios, self.states, self.rows = step, scenarios, starts, np.arange(len(starts))

    def keep(self, going: np.ndarray) -> None:
        self.states, self.rows = self.states[going], self.rows[going]
        if self._scenarios:
            self._scenarios.keep(going)

    def advance(self, steps: int = 1) -> Floats:
        """The states from the present ones on, with the step as the first axis."""
        path = [self.states]
        for _ in range(steps):
            path.append(self._step(path[-1], self._scenarios.values if self._scenarios else None))
            if self._scenarios:
                self._scenarios.change()
        self.states = path[-1]
        return np.array(path)
