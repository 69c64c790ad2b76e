"""Simulated trajectories that stay in a box, which say how much each of its cells would add to the region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.engine.coordinates import Frame
from verify._check.flow.tubes import Cells
from verify._problem.simulation import Scenarios
from verify._runtime.deadline import Deadline
from verify._search.flow.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Staying:
    """The `points`, in a box's coordinates, that `count` trajectories need proved, and whose each point is.

    Each trajectory stands for the volume `worth`. `starts` are their first states, and the last arrived at `arrival`.
    """

    points: Floats
    owners: Slots
    starts: Floats
    worth: float
    arrival: int

    @property
    def count(self) -> int:
        return len(self.starts)

    @property
    def volume(self) -> float:
        return self.count * self.worth


@dataclass(frozen=True, eq=False)
class Sampler:
    """A trajectory has arrived within `near` of the equilibrium, in the frame `core`."""

    dynamics: Dynamics
    bounds: Floats
    core: Frame
    near: float
    longest: int
    deadline: Deadline
    rng: np.random.Generator

    def __call__(self, frame: Frame, box: Floats, count: int, proved: Sequence[Cells] = ()) -> Staying:
        """Under uncertainty a trajectory need only stay within the bounds, and only its start need be proved."""
        model, n = self.dynamics.model, len(box)
        scenarios = Scenarios(model, count, self.rng)
        local = np.c_[self.rng.uniform(*box.T, (count, n)), scenarios.values[:, : len(model.parameters)]]
        starts = states = frame.states(local)
        rows, visits, arrivals, due = np.arange(count), [], np.full(count, -1), 0
        for now in range(self.longest):
            self.deadline.remaining()
            points = np.c_[states, local[rows, n:]]
            distances = np.abs(self.core.local(points)[:, :n]).max(axis=1)
            stays = _within(states, self.bounds) & (
                distances < 1e6 if model.is_uncertain else _within(frame.local(points), box)
            )
            arrivals[rows[stays & (distances <= self.near)]] = now
            going = stays & (distances > self.near)
            if now == due:
                visits.append((points[going], rows[going]))
                due = -1 if model.is_uncertain else now + 1 + int(now / 8 + self.dynamics.time_constant / 32)
            if not going.any() or (now % 64 == 63 and now > 3 * arrivals.max() + 8 * self.dynamics.time_constant):
                break
            scenarios.keep(going)
            states, rows = self.dynamics.step(states[going], scenarios.values), rows[going]
            scenarios.change()
        points, owners = (np.concatenate(part) for part in zip(*visits, strict=True))
        needed = np.flatnonzero(arrivals[owners] >= 0)
        for cells in proved[::-1]:
            needed = needed[~cells.holds(points[needed])]
        worth = np.exp(np.linalg.slogdet(frame.matrix[:, :n])[1] + np.log(np.ptp(box, axis=1)).sum()) / count
        numbers = np.cumsum(arrivals >= 0) - 1
        return Staying(
            frame.local(points[needed]),
            numbers[owners[needed]],
            starts[arrivals >= 0],
            float(worth),
            int(arrivals.max()),
        )


def _within(points: Floats, box: Floats) -> np.ndarray:
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=1))
