"""The search that answers `reach`: for a counterexample first, then for a core, and then for ever larger boxes."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import LinAlgError

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import single_threaded_blas
from verify._check.certificate import Rejected
from verify._check.flow.certificate import Counterexample, Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import CheckedReach, breach_of, conclude
from verify._check.meter import interruptible
from verify._model.names import show
from verify._model.specification import Specification
from verify._runtime.deadline import Deadline, OutOfTime
from verify._runtime.outcome import joined
from verify._runtime.workers import Workers
from verify._search import reasons
from verify._search.diagnosis import Diagnosis, instability
from verify._search.flow.boxes import BoxSearch, TooCoarse
from verify._search.flow.core import arrival_test, find_core
from verify._search.flow.dynamics import MOST_SUBSTEPS, Dynamics, generators_for, substeps_for
from verify._search.flow.falsifying import Falsifier, Runs, Trials
from verify._search.flow.frames import state_frame
from verify._search.flow.growing import Growing
from verify._search.flow.ladder import climb
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler
from verify._search.flow.sweeping import Sweeping
from verify._simulation.rollouts import Simulator, simulator_for

# The centre's own tube may be this share as wide as the spread of the trajectories.
_INTEGRATION_SHARE = 0.04
_WHEN_REFUTED = 1 / 8
# The substeps are made this many times as many, at most so often.
_FINER, _MOST_REFINEMENTS = 4, 3
# The first turn of sweeps takes so many seconds, in a box so many times as wide as the initial one.
_FIRST_SWEEPS, _SWEPT_SIZE = 4.0, 4.0


@dataclass(eq=False)
class ReachSearch:
    """`equilibrium` is that of the nominal loop nearest the `guess`, or None if none was found or none is needed."""

    specification: Specification
    guess: Floats
    equilibrium: Floats | None
    deadline: Deadline
    workers: Workers
    report: Callable[[str], None]
    obstacle: str | None = None
    _undefined: str | None = None
    _loop: FlowLoop | None = None
    _searches: list[BoxSearch] = field(default_factory=list)
    _counterexample: Counterexample | None = None
    _failing: list[str] = field(default_factory=list)

    def __call__(self) -> tuple[CheckedReach | None, str]:
        """The best checked answer, and why the search went no further."""
        cause = None
        try:
            with interruptible(self.deadline.require_in_time), single_threaded_blas:
                self._search()
        except OutOfTime:
            cause = reasons.OUT_OF_TIME
        except KeyboardInterrupt:
            cause = reasons.INTERRUPTED
        except Rejected as fault:
            cause = f"the checker refuses a step of the proof: {fault}"
        except (ArithmeticError, LinAlgError, MemoryError) as error:
            cause = f"the search failed numerically, or ran out of memory: {error}"
        if self._loop is None:
            return None, joined(self.obstacle, cause)
        if boxes := max(self._searches, key=lambda search: search.share, default=None):
            answer = conclude(boxes.effort.proof.loop, boxes.effort.proof, boxes.box, self._counterexample)
        else:
            answer = conclude(self._loop, None, None, self._counterexample)
        return answer, self._reason(answer, cause)

    def _reason(self, answer: CheckedReach, cause: str | None) -> str:
        if answer.certified:
            return "the whole box is proved"
        if answer.breach is not None and (found := self._counterexample):
            return self._diagnosis.counterexample(found.start, found.parameters, answer.broken_limit, answer.breach)
        stuck = "some cells could not be proved however finely they were cut; a limit may be met exactly"
        return joined(self.obstacle, self._undefined, *self._failing, cause) or stuck

    @property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self.specification)

    def _search(self) -> None:
        if self.specification.steps is not None:
            self._over_a_horizon()
        else:
            self._for_ever()

    def _over_a_horizon(self) -> None:
        specification, model = self.specification, self.specification.model
        centre = specification.initial.mean(axis=1)[None]
        scales, points = self._spreads(simulator_for(model, centre, MOST_SUBSTEPS))
        substeps = substeps_for(model, points, scales, self.deadline)
        settings = Settings(generators_for(model), np.diag(1 / scales), points[-1], substeps, 1)
        self._loop = FlowLoop(specification, settings)
        falsifier = Falsifier(specification, simulator_for(model, points, substeps), scales, _at_once, 0, self.deadline)
        ceiling, _ = self._falsify(falsifier)
        with self._time_for_boxes():
            if ceiling > 0:
                proof = FlowProof(self._accurate(self._loop, scales), None, self.workers.test_cells, records=True)
                self._grow(
                    Effort(proof, self.deadline, 0, error_margin=len(scales), error_ratio=8.0), falsifier, ceiling
                )

    def _spreads(self, step: Simulator) -> tuple[Floats, Floats]:
        """How far trajectories lie apart in each state, and states along the centre's."""
        low, high = self.specification.initial.T
        states = low + np.r_[np.full((1, len(low)), 0.5), np.random.default_rng(0).random((31, len(low)))] * (
            high - low
        )
        path = [states]
        with self.deadline.share(1 / 20):
            while len(path) <= (self.specification.steps or 0) and self.deadline.remaining():
                if not np.abs(states := step(states)).max() < 1e100:
                    break
                path.append(states)
        paths = np.array(path)
        scales = (
            np.ptp(paths, axis=1).max(axis=0) / 2
            + 1e-3 * np.ptp(paths[:, 0], axis=0)
            + 1e-9 * np.abs(paths).max(axis=(0, 1))
        )
        return np.where(scales > 0, scales, 1.0), paths[np.linspace(0, len(paths) - 1, 7).astype(int), 0]

    def _accurate(self, loop: FlowLoop, scales: Floats) -> FlowLoop:
        """The loop with as many substeps as keep the centre's own tube thin, while more of them help."""
        model, steps, width = loop.model, self.specification.last_timed_step, math.inf
        start = np.r_[self.specification.initial, model.parameters].mean(axis=1)
        while 0 < loop.settings.substeps < MOST_SUBSTEPS:
            calm = model.disturbances.mean(axis=1)[None, :, None].repeat(2, axis=2)
            test = replace(loop.tubes(loop.identity, [], steps, timed=True), rows=steps + 1, disturbances=calm)
            hull = test.on(np.tile(start, (1, 2, 1)), self.workers.test_cells).hull
            before, width = width, float((np.ptp(hull, axis=2) / scales).max()) if len(hull) else math.inf
            if width <= _INTEGRATION_SHARE or math.inf > width > 0.7 * before or (self._failing and width == math.inf):
                break
            loop = FlowLoop(self.specification, replace(loop.settings, substeps=2 * loop.settings.substeps))
        return loop

    def _for_ever(self) -> None:
        specification, model = self.specification, self.specification.model
        centre = self.guess if self.equilibrium is None else self.equilibrium
        extents = np.abs(specification.initial - centre[:, None]).max(axis=1)
        dynamics = Dynamics.of(model, centre, extents, self.deadline)
        if self.equilibrium is None and not model.has_jumps:
            self.obstacle = reasons.no_equilibrium(centre)
        else:
            self.obstacle = instability(dynamics, self.deadline)
        self._loop = FlowLoop(specification, dynamics.settings())
        longest = min(self._loop.settings.longest, 1000) if self.obstacle else 20 * self._loop.settings.longest
        falsifier = Falsifier(
            specification, dynamics.step, dynamics.scales, arrival_test(dynamics, self.deadline), longest, self.deadline
        )
        ceiling, arrival = self._falsify(falsifier)
        self.obstacle = self.obstacle or self._diagnosis.limit_at_the_equilibrium(dynamics)
        if not self.obstacle and ceiling > 0:
            with self._time_for_boxes():
                self._towards_a_core(dynamics, falsifier, ceiling, arrival)

    def _time_for_boxes(self) -> AbstractContextManager[None]:
        """A refuted question is answered, so the box that is left gets only a share of the time."""
        return self.deadline.share(_WHEN_REFUTED) if self._counterexample else nullcontext()

    def _towards_a_core(self, dynamics: Dynamics, falsifier: Falsifier, ceiling: float, arrival: int) -> None:
        specification, model = self.specification, self.specification.model
        self.report("looking for a core about the equilibrium")
        proof = find_core(
            specification, dynamics, dynamics.settings(4 * arrival), self.workers, self.deadline, records=True
        )
        if proof is None:
            self.obstacle = self._diagnosis.no_terminal_set(dynamics, self.deadline)
            return
        self._grow(Effort.about(proof, dynamics, self.deadline, arrival), falsifier, ceiling)
        if model.is_disturbed and not self._is_settled:
            self._behind_a_front(dynamics, falsifier)

    def _behind_a_front(self, dynamics: Dynamics, falsifier: Falsifier) -> None:
        """A disturbance spreads long tubes too far. So pave where they pass, in ever longer turns, and try again."""
        effort, seconds = self._searches[-1].effort, _FIRST_SWEEPS
        self.report("sweeping outwards from the core")
        sampler = Sampler.about(effort, dynamics, self.specification.bounds, state_frame(dynamics), self.workers)
        boxes = Growing(effort, sampler, _SWEPT_SIZE, Sweeping, self.report)
        while not (self._is_settled or boxes.is_finished):
            boxes.run(min(seconds, self.deadline.remaining() / 2))
            with self.deadline.turn(seconds / 2):
                self._grow(effort, falsifier, math.inf)
            seconds *= 1.5

    @property
    def _is_settled(self) -> bool:
        return bool(self._failing) or any(search.share >= 1 for search in self._searches)

    def _falsify(self, falsifier: Falsifier) -> tuple[float, int]:
        """Returns the share of the box beyond which simulation fails, and the most steps that an arrival took."""
        self.report("simulating in search of a counterexample")
        ceiling, arrival = math.inf, 0
        with self.deadline.share(1 / 5):
            trials = falsifier.first_trials()
            runs = falsifier.run(trials)
            arrival = int(runs.arrivals.max(initial=0))
            if falsifier.has_limits:
                with self.deadline.share(1 / 3):
                    bred, outcomes = falsifier.descend(trials, runs)
                    trials, runs = (bred, outcomes) if outcomes.margins.min() < 0 else (trials, runs)
            ceiling = self._learn(falsifier, trials, runs)
            ceiling = falsifier.ceiling(trials, runs)
            self._undefined = self._diagnosis.undefined(falsifier.step, self.deadline)
        return ceiling, arrival

    def _learn(self, falsifier: Falsifier, trials: Trials, runs: Runs) -> float:
        """Keep a counterexample that the checker confirms. Returns the least share with a start that fails."""
        assert self._loop is not None
        for candidate in falsifier.counterexamples(trials, runs) if self._counterexample is None else ():
            try:
                breach = breach_of(self._loop, candidate)
            except Rejected:
                continue
            self._counterexample = replace(candidate, disturbances=candidate.disturbances[:breach])
            self.report(f"a counterexample from {show(candidate.start)} is confirmed")
            break
        if runs.fail.any() and not self._failing:
            row = int(runs.margins.argmin() if runs.margins.min() < 0 else runs.fail.argmax())
            breach_step = int(runs.worst_steps[row]) if runs.margins[row] < 0 else None
            self._failing.append(
                self._diagnosis.simulated_failure(falsifier.step, trials.starts[row], trials.values[row], breach_step)
            )
        return float(falsifier.shares(trials.starts[runs.fail]).min(initial=math.inf))

    def _grow(self, effort: Effort, falsifier: Falsifier, ceiling: float) -> None:
        def examine(points: Floats) -> float:
            found = math.inf
            with self.deadline.share(1 / 20):
                trials = falsifier.trials(points[:, : effort.proof.loop.n])
                trials.values[..., : points.shape[1] - effort.proof.loop.n] = points[:, None, effort.proof.loop.n :]
                found = self._learn(falsifier, trials, falsifier.run(trials))
            return found

        for remaining in reversed(range(_MOST_REFINEMENTS + 1)):
            loop = effort.proof.loop
            can_be_finer = bool(remaining) and 0 < _FINER * loop.settings.substeps <= MOST_SUBSTEPS
            self._searches.append(BoxSearch(effort, examine, self.report, ceiling, can_be_finer))
            if effort.proof.core:
                climb(effort, 1.0)
            with suppress(TooCoarse):
                self._searches[-1]()
                return
            self.report(f"integrating in {_FINER * loop.settings.substeps} substeps")
            effort = effort.with_settings(replace(effort.proof.loop.settings, substeps=_FINER * loop.settings.substeps))


def _at_once(states: Floats, _: Floats) -> np.ndarray:
    return np.ones(len(states), dtype=bool)
