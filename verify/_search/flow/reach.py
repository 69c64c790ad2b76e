"""The search that answers `reach`: for a counterexample first, then for a core, and then for ever larger boxes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.flow.certificate import Counterexample
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import CheckedReach, breach_of, conclude
from verify._model.names import show
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.diagnosis import Diagnosis, instability
from verify._search.flow.boxes import BoxSearch, TooCoarse, share_within
from verify._search.flow.branching import Propagation
from verify._search.flow.cubes import climb_for_a_box
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.failures import Explanation
from verify._search.flow.falsification import Falsifier, Runs, Trials
from verify._search.flow.frames import state_frame
from verify._search.flow.hints import Hints
from verify._search.flow.horizon import accurate, over_a_horizon
from verify._search.flow.landing import LandingSearch, RegionSource
from verify._search.flow.orders import Sweeping
from verify._search.flow.pavings import GrowingPaving
from verify._search.flow.samples import Sampler
from verify._search.flow.terminal import arrival_test
from verify._search.flow.tuning import TUNING
from verify._search.method import Method
from verify._search.outlook import Growth
from verify._search.scheduler import Contender, Scheduler, until_stopped
from verify._work import Work, spent

_BOXES = "proving ever larger parts of the box"


class ReachSearch(Method):
    """`equilibrium` is that of the nominal loop nearest the `guess`, or None if none was found or none is needed.

    It goes on from an `earlier` answer to the same question, or tries the cells of `hints` first. Without a terminal
    set of its own, it lands in a region of the `source`.
    """

    name = "flow"

    def __init__(
        self,
        specification: Specification,
        guess: Floats,
        equilibrium: Floats | None,
        call: Call,
        earlier: CheckedReach | None = None,
        hints: Hints | None = None,
        source: RegionSource | None = None,
    ) -> None:
        self.specification, self.guess, self.equilibrium, self.call = specification, guess, equilibrium, call
        self._diagnosis, self._hints, self._work = Diagnosis(specification), hints, Work()
        self._source = source
        self.cause: str | None = None
        self._obstacle: str | None = None
        self._undefined: str | None = None
        self._failing: str | None = None
        self._loop: FlowLoop | None = None
        self._counterexample: Counterexample | None = None
        self._proof: tuple[FlowProof, Floats] | None = None
        self._share, self._ceiling, self._arrival, self._refinements = 0.0, math.inf, 0, 0
        self._last_gain, self._retry_at, self._sweeps = (0.0, 0), 0.0, _Sweeps(self)
        self._next: Callable[[], None] = self._prepare
        self._stage, self._explanation, self._tries = "examining the loop", Explanation(), 0
        self._falsifier: Falsifier | None = None
        self._boxes: BoxSearch | None = None
        self._unbred: tuple[Trials, Runs] | None = None
        if earlier:
            self._take_over(earlier)
        self._growth = Growth(self._share)
        sweeps = Contender(self._sweeps, lambda: float(self._retry_at > 0 and not self.is_finished))
        boxes = Contender(self, lambda: float(sweeps.work >= self._retry_at or self._sweeps.is_finished))
        self._swept = lambda: sweeps.work
        self._scheduler = Scheduler([boxes, sweeps], lambda: self._share + bool(self._counterexample))

    def run(self) -> tuple[CheckedReach | None, str]:
        """Begin or go on. Returns the best checked answer, and why the search went no further."""
        call = self.call
        try:
            self.cause = until_stopped(lambda: self._scheduler.run(call.on_gain), self._work, call.deadline)
        except Rejected as fault:
            self.cause = f"the checker refuses a step of the proof: {fault}"
        except (ArithmeticError, LinAlgError, MemoryError) as error:
            self.cause = f"the search failed numerically, or ran out of memory: {error}"
        return self.answer(self.cause)

    def answer(self, cause: str | None) -> tuple[CheckedReach | None, str]:
        if self._loop is None:
            return None, self._undecided(cause)
        proof, box = self._proof or (None, None)
        answer = conclude(proof.loop if proof else self._loop, proof, box, self._counterexample)
        if answer.certified:
            return answer, "the whole box is proved"
        if answer.breach is not None and (found := self._counterexample):
            limit = answer.broken_limit
            return answer, self._diagnosis.counterexample(found.start, found.parameters, limit, answer.breach)
        return answer, self._undecided(cause)

    def _undecided(self, cause: str | None) -> str:
        """What was found in the way, where the search stood, what it has seen, and what would help."""
        found, falsifier = joined(self._obstacle, self._undefined, self._failing), self._falsifier
        simulated = reasons.simulated(falsifier.tried, falsifier.failed) if falsifier else None
        seen = joined(simulated, self._explanation.text)
        if cause in (reasons.OUT_OF_TIME, reasons.INTERRUPTED):
            advice = self._outlook() if cause == reasons.OUT_OF_TIME and not self._obstacle else None
            return joined(found, f"{cause} while {self._stage}", seen, advice)
        if cause or not self._boxes:
            return joined(found, cause, seen if self._explanation.lacks_a_terminal_set else None) or reasons.STUCK
        return joined(found or reasons.STUCK, seen, reasons.ENDED, None if self._undefined else self._remedy)

    def _outlook(self) -> str:
        """Whether more time would help, and else what would."""
        boxes, work = self._boxes, self._work.units
        if self.is_finished:
            return joined(reasons.ENDED, self._remedy)
        if not (boxes and self._falsifier):
            return reasons.NO_QUICK_TERMINAL_SET if self._explanation.lacks_a_terminal_set else reasons.TOO_SHORT
        if self._tries == 1 and not self._falsifier.failed:
            return reasons.BEFORE_A_RETRY
        if not self._share:
            return joined(reasons.CENTRE_FAILS, self._remedy) if boxes.awaits_recursion else reasons.TOO_SHORT
        if self._tries or boxes.awaits_recursion or boxes.share < self._share:
            return self._growth.advice(work, "the proved box", self._remedy)
        if not (forecast := boxes.forecast(work, TUNING.within_reach)):
            return reasons.TOO_SHORT
        if forecast[1] <= TUNING.within_reach and not self._falsifier.failed:
            return reasons.whole_box_within(forecast[1])
        return reasons.whole_box_beyond(TUNING.within_reach, forecast[0], self._remedy)

    @property
    def _remedy(self) -> str:
        description, has_horizon = self.specification.model.description, self.specification.steps is not None
        return (
            reasons.STABILISE
            if description and description.controller and not has_horizon
            else reasons.ask_less(has_horizon)
        )

    def _enter(self, stage: str) -> None:
        self._stage = stage
        self.call.report(stage)

    @property
    def falls_short(self) -> bool:
        """Whether simulation fails within the box, or a whole try at it has."""
        return bool(self._failing or self._retry_at)

    def step(self) -> None:
        """A refuted question is answered, so its box is grown only while each doubling of the work adds 5%."""
        self._next()
        self._growth.note(self._work.units, self._share)
        if self._boxes and self._falsifier and self._share < 1 and not self._counterexample:
            self._explanation.update(self._propagation.failed, self._falsifier.step, self.is_finished)
        if self._share > TUNING.gain * self._last_gain[0] or not self._counterexample:
            self._last_gain = self._share, spent()
        if self._counterexample and spent() > TUNING.when_refuted:
            latest = 2 * self._last_gain[1] + TUNING.when_refuted
            if spent() > latest or (self._boxes and self._boxes.is_futile(spent(), latest / spent())):
                self.is_finished = True

    def _take_over(self, earlier: CheckedReach) -> None:
        certificate = earlier.certificate
        self._loop = FlowLoop(self.specification, certificate.settings)
        self._counterexample = certificate.counterexample
        if earlier.proof and certificate.box is not None:
            self._proof = earlier.proof.continued(self.specification, self.call.test_cells), certificate.box
            self._share, self.is_finished = share_within(self.specification, certificate.box), earlier.certified

    def _prepare(self) -> None:
        specification, model = self.specification, self.specification.model
        if specification.steps is not None:
            self._first_loop, step, self._scales = over_a_horizon(specification)
            self._falsifier = Falsifier(specification, step, self._scales, _at_once, 0)
        else:
            centre = self.guess if self.equilibrium is None else self.equilibrium
            self._dynamics = dynamics = Dynamics.from_starts(model, centre, specification.initial)
            is_lost = self.equilibrium is None and not model.has_jumps
            self._obstacle = reasons.no_equilibrium(centre) if is_lost else instability(dynamics)
            self._first_loop = FlowLoop(specification, settings := dynamics.settings())
            longest = min(settings.longest, 1000) // 20 if self._obstacle else settings.longest
            self._falsifier = Falsifier(specification, dynamics.step, dynamics.scales, arrival_test(dynamics), longest)
        self._loop, self._next = self._loop or self._first_loop, self._falsify

    def _falsify(self) -> None:
        """Find the share of the box beyond which simulation fails, and the most steps that an arrival takes."""
        self._enter("simulating in search of a counterexample")
        falsifier = self._falsifier
        assert falsifier is not None
        trials = falsifier.first_trials()
        if self.specification.steps is None and not falsifier.has_limits:
            # No counterexample can be found, and a fast loop's trajectories are long.
            stride = min(
                1 + int(self._dynamics.time_constant / TUNING.steps_each_trial), TUNING.population // TUNING.telling
            )
            trials = trials[np.arange(len(trials.starts))[::-stride]]
        begun, runs = spent(), falsifier.run(trials)
        self._arrival = int(runs.arrivals.max(initial=0))
        if self.specification.steps is not None and not runs.fail.any():
            # A proof over a horizon needs no terminal set, and is often quicker than breeding.
            self._unbred, self._breed_at = (trials, runs), spent() + TUNING.before_breeding * (spent() - begun)
        else:
            self._breed(trials, runs)
        if self.specification.steps is None:
            self._obstacle = self._obstacle or self._diagnosis.limit_at_the_equilibrium(self._dynamics)
        self._next, self.is_finished = self._open, bool(self._obstacle) or self._ceiling <= 0

    def _breed(self, trials: Trials, runs: Runs) -> None:
        falsifier = self._falsifier
        assert falsifier is not None
        if falsifier.has_limits:
            bred, outcomes = falsifier.descend(trials, runs)
            trials, runs = (bred, outcomes) if outcomes.margins.min() < 0 else (trials, runs)
        self._learn(trials, runs)
        self._ceiling = min(self._ceiling, falsifier.ceiling(trials, runs))
        self._undefined, self._unbred = self._diagnosis.undefined(falsifier.step), None

    def _open(self) -> None:
        if self._proof:
            self._begin(self._proof[0])
        elif self.specification.steps is not None:
            loop = accurate(self._first_loop, self._scales, self.call.test_cells, bool(self._failing))
            self._begin(FlowProof(self._hinted(loop), None, self.call.test_cells, records=True))
        else:
            self._enter("looking for a terminal set about the equilibrium")
            loop = self._hinted(FlowLoop(self.specification, self._dynamics.settings(4 * self._arrival)))
            self._cores = LandingSearch(
                loop, self._dynamics, self.call.test_cells, self._source, records=True, narrows=self.call.narrows
            )
            self._next = self._find_core

    def _hinted(self, loop: FlowLoop) -> FlowLoop:
        return self._hints.suited(loop) if self._hints else loop

    def _find_core(self) -> None:
        if not self._cores.is_finished:
            self._cores.step()
            if self._cores.is_failing:
                self._explanation.note_no_terminal_set(self._dynamics)
        elif self._cores.proof:
            self._begin(self._cores.proof)
        else:
            self._obstacle, self.is_finished = self._diagnosis.no_terminal_set(self._dynamics), True

    def _begin(self, proof: FlowProof) -> None:
        if proof.core:
            self._propagation = Propagation.about(proof, self._dynamics, self._arrival)
        else:
            self._propagation = Propagation(proof, 0, error_margin=len(self._scales), error_ratio=8.0)
        self._next, self._stage, self._explanation = self._open_boxes, _BOXES, Explanation()

    def _open_boxes(self) -> None:
        propagation = self._propagation
        if self._hints and not self._hints.is_finished:
            self._hints.step(propagation)
            return
        timed = [each for each in propagation.proof.partitions if each.timed and each.cells.frame.is_identity]
        if not timed:
            climb_for_a_box(propagation, 1.0, min(self._ceiling, 1.0))
        can_be_finer = self._refinements < TUNING.most_refinements and 0 < self._finer <= TUNING.most_substeps
        prepared = 0 if self._boxes else self._work.units
        self._boxes = BoxSearch(propagation, self._examine, self.call.report, self._ceiling, can_be_finer, prepared)
        if timed:
            self._boxes.share = self._share
            if not self._retry_at:
                self._boxes.take_up(timed[-1])
        self._is_last_try, self._next, self._stage = self._sweeps.is_finished, self._grow, _BOXES

    @property
    def _finer(self) -> int:
        return TUNING.finer * self._propagation.proof.loop.settings.substeps

    def _grow(self) -> None:
        boxes, proof = self._boxes, self._propagation.proof
        assert boxes is not None
        try:
            if self._unbred and (boxes.is_finished or spent() > self._breed_at):
                self._breed(*self._unbred)
                boxes.ceiling = min(boxes.ceiling, self._ceiling)
            else:
                boxes.step()
        except TooCoarse:
            self.call.report(f"integrating in {self._finer} substeps")
            self._propagation = self._propagation.with_settings(replace(proof.loop.settings, substeps=self._finer))
            self._refinements, self._next = self._refinements + 1, self._open_boxes
        finally:
            if boxes.share > self._share * (1 + 1e-6) or boxes.share >= 1:
                self._proof, self._share = (proof, self.specification.shrunk(boxes.share)), boxes.share
        if self._next == self._grow and boxes.is_finished and (self._share >= 1 or not self._unbred):
            is_settled = self._share >= min(TUNING.near_a_failure * self._ceiling, 1) or self._is_last_try
            self.is_finished = is_settled or not (proof.core and proof.loop.model.is_disturbed)
            self._retry_at = max(1.5 * self._swept(), self._swept() + TUNING.between_tries)
            self._refinements, self._next, self._tries = TUNING.most_refinements, self._open_boxes, self._tries + 1

    def _examine(self, points: Floats) -> float:
        assert self._falsifier is not None
        n = self.specification.model.n_states
        trials = self._falsifier.trials(points[:, :n])
        trials.values[..., : points.shape[1] - n] = points[:, None, n:]
        self._ceiling = min(self._ceiling, failing := self._learn(trials, self._falsifier.run(trials)))
        return failing

    def _learn(self, trials: Trials, runs: Runs) -> float:
        """Keep a counterexample that the checker confirms. Returns the least share with a start that fails."""
        assert self._loop is not None
        assert self._falsifier is not None
        falsifier = self._falsifier
        for candidate in falsifier.counterexamples(trials, runs) if self._counterexample is None else ():
            try:
                breach = breach_of(self._loop, candidate)
            except Rejected:
                continue
            # A requirement may read the disturbances of the step at which it is broken.
            is_read = self.specification.has_wide_limits and self.specification.model.is_disturbed
            self._counterexample = replace(candidate, disturbances=candidate.disturbances[: breach + is_read])
            self._last_gain = self._share, spent()
            self.call.report(f"a counterexample from {show(candidate.start)} is confirmed")
            break
        if runs.fail.any() and not self._failing:
            row = int(runs.margins.argmin() if runs.margins.min() < 0 else runs.fail.argmax())
            breach_step = int(runs.worst_steps[row]) if runs.margins[row] < 0 else None
            start, values = trials.starts[row], trials.values[row]
            self._failing = self._diagnosis.simulated_failure(falsifier.step, start, values, breach_step)
        return float(falsifier.shares(trials.starts[runs.fail]).min(initial=math.inf))


class _Sweeps(Method):
    """A disturbance spreads long tubes too far. So pave where they pass, for the next try at the box to end in."""

    name = "flow"

    def __init__(self, reach: ReachSearch) -> None:
        self._reach = reach
        self._paving: GrowingPaving | None = None

    def step(self) -> None:
        reach = self._reach
        if self._paving:
            self._paving.step()
        else:
            reach._enter("sweeping outwards from the terminal set")
            frame, propagation = state_frame(reach._dynamics), reach._propagation
            sampler = Sampler.about(propagation, reach._dynamics, reach.specification.bounds, frame)
            self._paving = GrowingPaving(propagation, sampler, TUNING.swept_size, Sweeping, reach.call.report)
        self.is_finished = self._paving.is_finished


def _at_once(states: Floats, _: Floats) -> np.ndarray:
    return np.ones(len(states), dtype=bool)
