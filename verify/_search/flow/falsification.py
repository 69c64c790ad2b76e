"""The search by simulation for starts from which a specification fails."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.certificate import Counterexample
from verify._model.specification import Specification
from verify._search.flow.tuning import TUNING
from verify._simulation.rollouts import Scenarios, Simulator
from verify._work import pay, spent


@dataclass(frozen=True, eq=False)
class Trials:
    """Starts, and for each the uncertain values at every free step, of shape (starts, steps, values)."""

    starts: Floats
    values: Floats

    def __getitem__(self, rows: np.ndarray) -> Trials:
        return Trials(self.starts[rows], self.values[rows])


@dataclass(frozen=True, eq=False)
class Runs:
    """For each trial its least margin to a limit, the step of that, and the step at which it had arrived, or -1."""

    margins: Floats
    worst_steps: np.ndarray
    arrivals: np.ndarray

    @property
    def fail(self) -> np.ndarray:
        return (self.margins < 0) | (self.arrivals < 0)


class Falsifier:
    """`has_arrived` says of states and uncertain values whether to stop, once the timed steps are over.

    A proof would follow a trajectory for `longest` further steps. Of the trials that were `tried`, so many `failed`.
    """

    def __init__(
        self,
        specification: Specification,
        step: Simulator,
        scales: Floats,
        has_arrived: Callable[[Floats, Floats], np.ndarray],
        longest: int,
    ) -> None:
        self._specification, self.step, self._scales = specification, step, scales
        self._has_arrived, self._longest = has_arrived, longest
        self._rng, self._model, self._first_work = np.random.default_rng(0), specification.model, 0.0
        self.tried = self.failed = 0

    @property
    def has_limits(self) -> bool:
        specification = self._specification
        return bool(np.isfinite(specification.bounds).any() or len(specification.avoid) or specification.limits)

    def trials(self, starts: Floats) -> Trials:
        scenarios, values = Scenarios(self._model, len(starts), self._rng), []
        for _ in range(
            min(TUNING.free_steps, self._specification.last_timed_step + 20 * self._longest + 1)
            if len(self._model.disturbances) > self._model.n_roundings
            else 1
        ):
            values.append(scenarios.values)
            scenarios.change()
        chosen = np.stack(values, axis=1)
        chosen[..., chosen.shape[-1] - self._model.n_roundings :] = 0
        return Trials(starts, chosen)

    def first_trials(self) -> Trials:
        """The centre, corners, and states on faces and within."""
        low, high = self._specification.initial.T
        shares = self._rng.random((TUNING.population, len(low)))
        shares[: TUNING.population // 2] = shares[: TUNING.population // 2].round()
        shares[-TUNING.population // 4 :] = np.clip(2 * shares[-TUNING.population // 4 :] - 0.5, 0, 1)
        shares[-1] = 0.5
        return self.trials(np.clip(low + shares * (high - low), low, high))

    def run(self, trials: Trials) -> Runs:
        """A trajectory that lags far behind the others fails. One that is cut short for its work counts as arriving."""
        states, rows = trials.starts, np.arange(len(trials.starts))
        margins, timed = self._margins(states, states, trials.values[:, 0], 0, 0), self._specification.last_timed_step
        runs = Runs(margins, np.zeros(len(rows), dtype=int), np.full(len(rows), -1))
        begun, allowed = spent(), max(2 * self._first_work or TUNING.run_work, spent() / 4)
        for now in range(timed + 20 * self._longest + 1):
            pay(1e5 + 20 * states.size)
            values = trials.values[rows, now % trials.values.shape[1]]
            if now > max(timed + self._longest, 3 * runs.arrivals.max()) and spent() - begun > allowed / 4:
                break
            if now >= timed:
                runs.arrivals[rows if spent() - begun > allowed else rows[self._has_arrived(states, values)]] = now
            going = (
                (runs.arrivals[rows] < 0)
                & (runs.margins[rows] >= 0)
                & (np.abs(states / self._scales) < 1e30).all(axis=1)
            )
            if not going.any():
                break
            sampled, rows, values = states[going], rows[going], values[going]
            path, next_values = (
                list(self.step.path(sampled, values)),
                trials.values[rows, (now + 1) % trials.values.shape[1]],
            )
            for k, states in enumerate(path, 1):
                held = (states, next_values, now + 1) if k == len(path) else (sampled, values, now)
                margins = self._margins(states, *held, now + 1)
                is_lower = margins < runs.margins[rows]
                runs.margins[rows[is_lower]], runs.worst_steps[rows[is_lower]] = margins[is_lower], now + 1
        self._first_work = self._first_work or max(spent() - begun, TUNING.run_work / 32)
        self.tried, self.failed = self.tried + len(runs.fail), self.failed + int(runs.fail.sum())
        return runs

    @np.errstate(all="ignore")
    def _margins(self, states: Floats, sampled: Floats, uncertain: Floats, start: int, end: int) -> Floats:
        """The least distance to a limit, in units of the states' scales or the limit's own size."""
        specification, low, high = self._specification, *self._specification.bounds.T
        margins = [(np.minimum(states - low, high - states) / self._scales).min(axis=1)]
        for low, high in specification.avoid.transpose(0, 2, 1):
            margins.append((np.maximum(low - states, states - high) / self._scales).max(axis=1))
        for limit in specification.limits:
            if limit.first <= start and end <= limit.last:
                values = specification.measure(limit, states, uncertain, sampled)
                size = max((abs(end) for end in (limit.low, limit.high) if math.isfinite(end)), default=0) or 1
                margins.append(np.minimum(values - limit.low, limit.high - values) / size)
        return np.nan_to_num(np.min(margins, axis=0), nan=math.inf, posinf=math.inf)

    def descend(self, trials: Trials, runs: Runs) -> tuple[Trials, Runs]:
        """Breed from the trials with the least margins until one breaks a limit, or that stops paying."""
        least, end = [runs.margins.min()], spent() + TUNING.breeding_work
        while 0 <= least[-1] < math.inf and len(least) < TUNING.generations and spent() < end:
            if len(least) > 2 and least[-1] >= (1 - TUNING.least_descent) * least[-3]:
                break
            parents = np.argsort(runs.margins)[: TUNING.parents]
            children = np.tile(parents, TUNING.population // TUNING.parents)
            trials = self._mutated(trials[children], runs.worst_steps[children])
            runs = self.run(trials)
            least.append(runs.margins.min())
        return trials, runs

    def _mutated(self, trials: Trials, worst_steps: np.ndarray) -> Trials:
        """The first few stay as they are. Each other moves some sides of its start, or sets a span of a disturbance."""
        rng, (count, steps, n_values), n_fixed = self._rng, trials.values.shape, len(self._model.parameters)
        is_changed = (np.arange(count) >= TUNING.parents)[:, None]

        def moved(points: Floats, box: Floats) -> Floats:
            moves = rng.normal(size=points.shape) * 10 ** rng.uniform(-2, 0.3, (count, 1)) * np.ptp(box, axis=1)
            return np.clip(points + moves * is_changed * (rng.random(points.shape) < rng.random((count, 1))), *box.T)

        values = trials.values.copy()
        values[..., :n_fixed] = moved(values[:, 0, :n_fixed], self._model.parameters)[:, None]
        if n_free := n_values - n_fixed - self._model.n_roundings:
            horizons = np.clip(worst_steps, 1, steps)
            for row, first in enumerate((rng.random(count) * horizons).astype(int)[TUNING.parents :], TUNING.parents):
                span, which = int(horizons[row] ** rng.random()), rng.integers(n_free)
                values[row, first : first + span, n_fixed + which] = rng.choice(self._model.disturbances[which])
        return Trials(moved(trials.starts, self._specification.initial), values)

    def counterexamples(self, trials: Trials, runs: Runs) -> list[Counterexample]:
        """A few candidates, the clearest breach first."""
        n_fixed, n_values = len(self._model.parameters), trials.values.shape[-1] - self._model.n_roundings
        found = []
        for row in np.argsort(runs.margins)[: min(4, np.count_nonzero(runs.margins < 0))]:
            steps = min(runs.worst_steps[row] + 2, self._specification.steps or math.inf)
            values = trials.values[row, np.arange(int(steps)) % trials.values.shape[1]]
            found.append(
                Counterexample(trials.starts[row], trials.values[row, 0, :n_fixed], values[:, n_fixed:n_values])
            )
        return found

    def shares(self, starts: Floats) -> Floats:
        """The least share of the initial box, about its centre, that holds each start."""
        low, high = self._specification.initial.T
        return (np.abs(2 * starts - low - high) / np.where(high > low, high - low, math.inf)).max(axis=-1)

    def ceiling(self, trials: Trials, runs: Runs) -> float:
        """The least share of the box with a failing start, on the ways from the centre to the known ones."""
        centre, failing = self._specification.initial.mean(axis=1), trials[runs.fail]
        if not len(failing.starts):
            return math.inf
        for spread in 1.0, 1 / TUNING.rays, 1 / TUNING.rays**2:
            nearest = failing[
                np.argsort(self.shares(failing.starts))[: TUNING.rays * 4 if spread == 1 else TUNING.rays]
            ]
            factors = np.tile(1 - spread * np.linspace(0, 1, TUNING.rays + 1), len(nearest.starts))[:, None]
            rays = nearest[np.repeat(np.arange(len(nearest.starts)), TUNING.rays + 1)]
            rays = Trials(centre + factors * (rays.starts - centre), rays.values)
            failing = rays[self.run(rays).fail | (factors[:, 0] == 1)]
        return float(self.shares(failing.starts).min())
