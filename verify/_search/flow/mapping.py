"""The search for a cell map: ever finer grids, until one closes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.flow.certificate import Counterexample, Settings
from verify._check.flow.grid import Grid
from verify._check.flow.loop import FlowLoop
from verify._check.flow.mapping import CellMap, Stuck, timeless
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import CheckedReach, breach_of, conclude_map
from verify._check.flow.tubes import LONGEST
from verify._check.sets.boxes import are_within, over_all_steps
from verify._model import wording
from verify._model.names import labels
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._search import reasons
from verify._search.diagnosis import Diagnosis
from verify._search.flow.boxes import share_within
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.dynamics import generators_for, substeps_for
from verify._search.flow.falsification import Falsifier, Runs, Trials
from verify._search.flow.survey import Survey
from verify._search.flow.tuning import TUNING
from verify._search.method import Method
from verify._work import spent


class MapSearch(Method):
    """`best` proves `share` of the initial box. Level k has about 2^k cells across each state's simulated range.

    `loop` confirms the `counterexample`. `failing` is what simulation holds against the question, and `obstacle` what
    stopped the last grid. A loop that must converge needs a `propagation`, which leads to a core.
    """

    name = "cell map"

    def __init__(self, specification: Specification, call: Call, earlier: CheckedReach | None = None) -> None:
        self.specification, self.call, self.work = specification, call, 0
        self.best = earlier if earlier and earlier.certificate.grid else None
        box = self.best.certificate.box if self.best else None
        self.share = 0.0 if box is None else share_within(specification, box)
        self.is_finished = self.share >= 1
        self.loop: FlowLoop | None = None
        self.counterexample: Counterexample | None = None
        self.failing: str | None = None
        self.obstacle: str | None = None
        self._level, self._target, self._ceiling = TUNING.first_level, 1.0, 1.0
        self.survey: Survey | None = None
        self.propagation: Propagation | None = None
        self._timed = specification.last_timed_step
        self._stop_at, self._has_looked_again, self._grid_work = math.inf, False, 0
        self._next: Callable[[], None] = self._simulate

    def step(self) -> None:
        begun, is_on_a_grid = spent(), self._next == self._advance
        try:
            self._next()
        finally:
            self.work += spent() - begun
            self._grid_work += (spent() - begun) * is_on_a_grid
        self.is_finished |= self.work > self._stop_at

    @property
    def _is_in_doubt(self) -> bool:
        """Simulating a slow loop costs more than its proof, so only the grids' own work counts."""
        return self._grid_work > TUNING.before_doubt or self._level > TUNING.last_level

    def _simulate(self) -> None:
        self.call.report("simulating where the loop goes in the long run")
        specification, model = self.specification, self.specification.model
        self._survey = self.survey = survey = Survey.of(specification)
        substeps, metric = substeps_for(model, survey.points, survey.scales), np.diag(1 / survey.scales)
        self._settings = Settings(generators_for(model), metric, survey.points[-1], substeps, max(survey.steps // 2, 1))
        # Where the loop is steady, later steps show nothing new, but for the limits that begin or end there.
        ends = [limit.first if limit.last == math.inf else int(limit.last) for limit in specification.limits]
        self._horizons = [
            min(max([2 * span, *(end + span // 2 for end in ends), 1]), specification.steps or LONGEST)
            for span in (min(survey.steps, TUNING.many_timed_steps), survey.steps)
        ]
        self.loop, self._next = FlowLoop(specification, self._settings), self._falsify

    def _falsifier_for(self, specification: Specification, steps: int) -> Falsifier:
        return Falsifier(replace(specification, steps=steps), self._survey.step, self._survey.scales, _at_once, 0)

    def _run_trials(self, steps: int) -> None:
        self._falsifier = self._falsifier_for(self.specification, steps)
        trials = self._falsifier.first_trials()
        self._trials = trials, self._falsifier.run(trials)
        self._learn(*self._trials)

    def _falsify(self) -> None:
        """The shorter horizon comes first, unless the survey has left the bounds."""
        self._run_trials(self._horizons[0 if are_within(self._survey.hull.T, self.specification.bounds).all() else 1])
        if self.specification.steps is None and not self.failing and (state := self._survey.drifting) is not None:
            names = labels(self.specification.model.state_names, len(self._survey.hull))
            self.failing = reasons.drifts(names[state], self._survey.steps)
        if self.propagation:
            self._stop_at = min(self._stop_at, TUNING.spare_work)
            self.is_finished |= not self._leading_to_the_core(over_all_steps(self._survey.lasting))
        self._next = self._shorten

    def _shorten(self) -> None:
        """Each timed step has cells of its own. So where limits seem to hold for ever sooner, they are asked so."""
        specification, survey = self.specification, self._survey
        if self._timed > TUNING.many_timed_steps and survey.is_steady and not self.failing:
            for timed in 0, survey.steps // 16, survey.steps // 8, survey.steps // 4, survey.steps // 2:
                sooner = timeless(specification, timed)
                falsifier = self._falsifier_for(sooner, timed + survey.steps // 2)
                if not (sooner.limits and falsifier.run(self._trials[0]).fail.any()):
                    self._timed = min(timed + timed // 2, self._timed)
                    break
        self._next = self._open

    def _look_again(self) -> None:
        """Before grids get costly: simulate for longer, breed for a breach, and see whether any grid could close."""
        specification = self.specification
        if self._horizons[1] > self._horizons[0]:
            self._run_trials(self._horizons[1])
        if self._falsifier.has_limits and not self._trials[1].fail.any():
            self._learn(*self._falsifier.descend(*self._trials))
        is_for_ever = specification.steps is None or self._timed < specification.steps
        if is_for_ever and not self.failing and self._survey.is_conservative():
            if specification.steps is None:
                self.failing, self._stop_at = reasons.CONSERVED, self.work + TUNING.before_doubt
            else:
                self._timed, self._level = specification.steps, TUNING.first_level
        self._has_looked_again, self._next = True, self._open
        self.is_finished |= self._level > TUNING.last_level

    def _learn(self, trials: Trials, runs: Runs) -> None:
        """Keep a counterexample that the checker confirms, and aim below the least share that fails."""
        assert self.loop is not None
        falsifier, specification = self._falsifier, self.specification
        if not runs.fail.any():
            return
        ceiling, found = falsifier.ceiling(trials, runs), None
        for candidate in falsifier.counterexamples(trials, runs):
            try:
                breach = breach_of(self.loop, candidate)
            except Rejected:
                continue
            is_read = specification.has_wide_limits and specification.model.is_disturbed
            found = replace(candidate, disturbances=candidate.disturbances[: breach + is_read])
            break
        row = int(runs.margins.argmin() if runs.margins.min() < 0 else runs.fail.argmax())
        step = int(runs.worst_steps[row]) if runs.margins[row] < 0 else None
        diagnosis = Diagnosis(replace(specification, steps=specification.steps or 1))
        self.failing = diagnosis.simulated_failure(falsifier.step, trials.starts[row], trials.values[row], step)
        self.counterexample, self._has_looked_again = found, True
        self._target = self._ceiling = TUNING.below_a_failure * ceiling
        self._stop_at, self.is_finished = (
            self.work + TUNING.when_refuted / 2,
            not self._ceiling > self.share + TUNING.least_gain,
        )

    def _open(self) -> None:
        """Integration errs by the square of a substep, and a tube needs longer to shrink to a finer cell."""
        specification, settings, finer = self.specification, self._settings, self._level - TUNING.first_level
        ranges = np.ptp(specification.model.parameters, axis=1)
        sizes = np.r_[self._survey.scales, 2**TUNING.parameter_level * np.where(ranges > 0, ranges, 1.0)]
        longest = min(int(settings.longest * (1 + finer / 4)), LONGEST)
        settings = replace(settings, substeps=min(settings.substeps << max(finer - 3, 0) // 2, TUNING.most_substeps))
        if self.propagation:
            settings = self.propagation.proof.loop.settings
        pitch = np.ldexp(0.5, np.frexp(sizes)[1] - self._level)
        self._map = CellMap(
            specification, settings, Grid(pitch, self._timed, longest, 0), specification.shrunk(self._target)
        )
        self._next = self._advance

    def _advance(self) -> None:
        cells, survey = self._map, self._survey
        if not cells.is_closed:
            try:
                cells.advance(self.call.test_cells)
            except Stuck as stuck:
                self._refine(self._about(stuck), is_at_the_start=stuck.step == 0)
                return
            except Rejected as fault:
                self.obstacle, self.is_finished = f"the checker refuses the cell map: {fault}", True
                return
        if cells.is_closed and not self.propagation:
            self._keep(conclude_map(cells))
        elif cells.is_closed:
            if proof := self._leading_to_the_core(cells.settles_in()):
                self._keep(conclude_map(cells, proof))
            else:
                self._refine(reasons.CELLS_SPREAD, is_at_the_start=False)
        elif len(cells) > TUNING.most_map_nodes:
            self.obstacle, self.is_finished = reasons.too_many_cells(len(cells)), True
        elif survey.is_steady and not are_within(cells.hull.T, self._room()).all() and np.isfinite(cells.hull).all():
            self._refine(reasons.CELLS_SPREAD, is_at_the_start=False)
        elif self._is_in_doubt and not (self._has_looked_again or self.best):
            aim = self._target, self._timed
            self._look_again()
            self._next = self._advance if aim == (self._target, self._timed) else self._open

    def _leading_to_the_core(self, box: Floats | None) -> FlowProof | None:
        """A copy of the proof that holds this box too, with room for another processor's rounding, if few cells do."""
        assert self.propagation is not None
        assert box is not None
        proof = self.propagation.proof.continued(self.specification, self.call.test_cells)
        while any(partition.timed for partition in proof.partitions):
            proof.withdraw(proof.partitions[-1])
        room = TUNING.steady * np.ptp(box, axis=1) + TUNING.negligible * self._survey.scales
        partition = proof.open(proof.loop.identity, box + room[:, None] * [-1, 1])
        return proof if BranchAndBound(replace(self.propagation, proof=proof), partition).proves_at_once() else None

    def _room(self) -> Floats:
        """Cells that get further than this from all simulated states are taken to spread without end."""
        return self._survey.hull + TUNING.spread * self._survey.scales[:, None] * [-1, 1]

    def _about(self, stuck: Stuck) -> str:
        centre = stuck.cell[: len(self._survey.hull)].mean(axis=1)
        return reasons.cell_fails(wording.point(centre, self._survey.hull), self._falsifier.has_limits)

    def _refine(self, obstacle: str, is_at_the_start: bool) -> None:
        """Where a start is to blame and nothing is proved, half the box is tried on the same grid first."""
        self.call.report(f"a grid of about {2**self._level} cells a side does not close")
        self.obstacle = obstacle
        if is_at_the_start and not self.share and self._target == self._ceiling and self._is_in_doubt:
            self._target /= 2
        else:
            self._level, self._target = self._level + 1, self._ceiling
        self.is_finished |= self._level > TUNING.last_level and self._has_looked_again
        self._next = self._look_again if self._is_in_doubt and not self._has_looked_again else self._open

    def _keep(self, answer: CheckedReach) -> None:
        """Once the whole box is proved, finer grids narrow where the loop settles, for as long as that is cheap."""
        before = self._width(self.best) if self.share >= 1 else math.inf
        if self._width(answer) < before or self.propagation:
            self.best, self.share = answer, self._target
        self.call.report(f"{self._target:.3g} of the box is proved by {len(self._map)} cells")
        if self.share < 1 or self.propagation:
            self._level, self._target, self.is_finished = self._level + 1, self._ceiling, self.share >= self._ceiling
        else:
            self._stop_at = min(self._stop_at, 1.5 * self.work + TUNING.finer_grids_work)
            width, least = self._width(answer), self._relative(self._survey.lasting_widths)
            is_gaining = width > TUNING.negligible + least * (1 + TUNING.steady)
            is_gaining &= width < (1 - TUNING.steady) * before or width > 4 * least + 1
            self._level, self.is_finished = self._level + 2, not is_gaining or self._level + 2 > TUNING.last_level
        self._next = self._open

    def _width(self, answer: CheckedReach | None) -> float:
        return 0.0 if answer is None or answer.settles_in is None else self._relative(np.ptp(answer.settles_in, axis=1))

    def _relative(self, widths: Floats) -> float:
        return float((widths / self._survey.scales)[~self._survey.is_whole].sum())


def _at_once(states: Floats, _: Floats) -> np.ndarray:
    return np.ones(len(states), dtype=bool)
