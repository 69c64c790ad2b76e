"""Simulated trajectories that stay in a box, which say how much each of its cells would add to the region."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from torch_sa._shared import Floats, Slots
from verify._check.sets.cells import Cells, are_held
from verify._check.sets.frame import Frame
from verify._runtime.workers import Workers
from verify._search.flow.branching import Propagation
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.tuning import TUNING
from verify._simulation.geometry import log_volume
from verify._simulation.rollouts import Rollout, Scenarios
from verify._work import pay


@dataclass(frozen=True, eq=False)
class Samples:
    """The `points`, in a box's coordinates, that some trajectories need proved, and whose each is, in order of time.

    `sizes` has the half-width of the least cube that holds each trajectory. `volume` is that of all that stay, and the
    last arrived at step `arrival`.
    """

    points: Floats
    owners: Slots
    sizes: Floats
    volume: float
    arrival: int

    @property
    def count(self) -> int:
        return len(self.sizes)


@dataclass(eq=False)
class Tally:
    """Each batch's count of starts, and of those that left the bounds or stayed in the box without arriving."""

    batches: list[tuple[int, int]] = field(default_factory=list)

    @property
    def totals(self) -> tuple[int, int]:
        return sum(tried for tried, _ in self.batches), sum(failed for _, failed in self.batches)


class _Visits(NamedTuple):
    """Points and their trajectories' numbers; each trajectory's size and step of arrival, or -1; how many failed."""

    points: Floats
    owners: Slots
    sizes: Floats
    arrivals: Slots
    failed: int


@dataclass(frozen=True, eq=False)
class Sampler:
    """A trajectory has arrived once it is within `near` of the equilibrium in the frame `core`.

    Most trajectories start with the states `at_rest` at zero.
    """

    dynamics: Dynamics
    bounds: Floats
    at_rest: np.ndarray
    frame: Frame
    core: Frame
    near: float
    longest: int
    tally: Tally = field(default_factory=Tally)
    _rng: Generator = field(default_factory=lambda: np.random.default_rng(0))

    @classmethod
    def about(
        cls, propagation: Propagation, dynamics: Dynamics, bounds: Floats, frame: Frame, proved: float = 0.0
    ) -> Sampler:
        """For the propagation's core, about which a cube of the half-width `proved` is proved."""
        proof = propagation.proof
        assert proof.proved_core is not None
        near = max(proved / 4, 1.5 * np.abs(dynamics.excursions).max())
        core, none = proof.proved_core.cells.frame, np.zeros(len(bounds), dtype=bool)
        return cls(dynamics, bounds, none, frame, core, near, proof.loop.settings.longest)

    def __call__(
        self, box: Floats, count: int, proved: Sequence[Cells], safe: float, is_thorough: bool = False
    ) -> Samples:
        """Points in `proved` cells are not needed. Trajectories have also arrived in the ball of radius `safe`.

        A trajectory's points are ever more steps apart. A thorough look misses no hole between them.
        """
        simulate = partial(self._simulate, box, proved, safe, is_thorough)
        starts, each = self._starts(box, count // TUNING.at_rest if self.at_rest.any() else count)
        parts = self._in_parts(simulate, starts)
        volume = each * sum(part.count for part in parts)
        if self.at_rest.any():
            parts += self._in_parts(simulate, self._starts(box, count, at_rest=True)[0])
        firsts = np.cumsum([0, *(part.count for part in parts)])
        return Samples(
            points=np.concatenate([part.points for part in parts]),
            owners=np.concatenate([part.owners + first for part, first in zip(parts, firsts, strict=False)]),
            sizes=np.concatenate([part.sizes for part in parts]),
            volume=volume,
            arrival=max(part.arrival for part in parts),
        )

    def outgrows_the_bounds(self, box: Floats) -> bool:
        """Whether this box of the frame has more volume than they do."""
        return self._log_volume(box) > log_volume(self.bounds)

    def _log_volume(self, box: Floats) -> float:
        return float(np.linalg.slogdet(self.frame.matrix[:, : len(box)])[1]) + log_volume(box)

    def _in_parts(self, simulate: Callable[[tuple[Floats, Generator]], Samples], starts: Floats) -> list[Samples]:
        """The parts do not depend on the number of cores, so neither do the samples."""
        n_parts = max(min(len(starts) // TUNING.thread_samples, 2), len(starts) // (4 * TUNING.thread_samples), 1)
        jobs = zip(np.array_split(starts, n_parts), self._rng.spawn(n_parts), strict=True)
        return list(Workers().map(simulate, jobs))

    def _starts(self, box: Floats, count: int, at_rest: bool = False) -> tuple[Floats, float]:
        """States of the box within the bounds, and the volume that each stands for. They are drawn in the smaller."""
        found: list[Floats] = []
        no_parameters = np.zeros((count, len(self.dynamics.model.parameters)))
        is_in_bounds = self.outgrows_the_bounds(box)
        low, high = (self.bounds if is_in_bounds else box).T
        while len(found) < TUNING.most_draws and sum(map(len, found)) < count * 0.8:
            drawn = self._rng.uniform(low, high, (count, len(box)))
            states = drawn if is_in_bounds else self.frame.states(np.c_[drawn, no_parameters])
            if at_rest:
                states[:, self.at_rest] = 0
            if at_rest or is_in_bounds:
                states = states[_within(self.frame.local(np.c_[states, no_parameters])[:, : len(box)], box)]
            found.append(states[_within(states, self.bounds)])
        whole = np.exp(min(self._log_volume(box), log_volume(self.bounds)))
        return np.concatenate(found), float(whole) / (len(found) * count)

    def _simulate(
        self,
        box: Floats,
        proved: Sequence[Cells],
        safe: float,
        is_thorough: bool,
        job: tuple[Floats, Generator],
    ) -> Samples:
        states, rng = job
        visits = self._follow(box, [], safe, states, rng)
        self.tally.batches.append((len(states), visits.failed))
        if is_thorough and proved:  # a look-up at every step is dear, and in many states few trajectories stay
            visits = self._follow(box, proved, safe, states[visits.arrivals >= 0], rng)
        points, owners, sizes, arrivals, _ = visits
        needed = np.argsort(owners, kind="stable")
        needed = needed[arrivals[owners[needed]] >= 0]
        needed = needed[~are_held(points[needed], proved)]
        numbers = np.cumsum(arrivals >= 0) - 1
        local, last = self.frame.local(points[needed]), int(arrivals.max(initial=0))
        pay(300 * len(points))
        return Samples(local, numbers[owners[needed]], sizes[arrivals >= 0], 0.0, last)

    @np.errstate(all="ignore")
    def _follow(self, box: Floats, skipped: Sequence[Cells], safe: float, states: Floats, rng: Generator) -> _Visits:
        """A point that is due but lies in the `skipped` cells gives way to the trajectory's next."""
        model, n = self.dynamics.model, len(box)
        rollout = Rollout(self.dynamics.step, states, scenarios := Scenarios(model, len(states), rng))
        parameters, sizes = scenarios.values[:, : len(model.parameters)], np.zeros(len(states))
        visits, due, has_visit, arrivals = [], 0, np.zeros(len(states), dtype=bool), np.full(len(states), -1)
        failed = 0
        for now in range(self.longest):
            states, rows = rollout.states, rollout.rows
            pay(1e5 + 40 * states.size)
            points = np.c_[states, parameters[rows]]
            local = self.frame.local(points)[:, :n]
            is_bounded = _within(states, self.bounds)
            stays, failed = is_bounded & _within(local, box), failed + int(np.count_nonzero(~is_bounded))
            sizes[rows] = np.maximum(sizes[rows], np.abs(local).max(axis=1))
            is_near = np.abs(self.core.local(points)[:, :n]).max(axis=1) <= self.near
            is_near |= np.linalg.norm(local, axis=1) <= safe
            arrivals[rows[stays & is_near]], going = now, stays & ~is_near
            if now == due:
                has_visit[:], due = False, now + 1 + int(now / 8 + self.dynamics.time_constant / 32)
            if len(open_ := np.flatnonzero(going & ~has_visit[rows])):
                open_ = open_[~are_held(points[open_], skipped)]
                visits.append((points[open_], rows[open_]))
                has_visit[rows[open_]] = True
            # What is still on its way long after the last arrival has settled elsewhere.
            if not going.any() or now > 2 * arrivals.max(initial=-1) + 8 * self.dynamics.time_constant:
                break
            rollout.keep(going)
            rollout.advance()
        points, owners = (np.concatenate(part) for part in zip(*visits, (points[:0], rows[:0]), strict=True))
        return _Visits(points, owners, sizes, arrivals, int(failed + np.count_nonzero(going)))


def _within(points: Floats, box: Floats) -> np.ndarray:
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=1))
