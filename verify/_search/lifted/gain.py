"""The L2 gain from the disturbances w to the outputs y, by a storage function (Willems, 1972).

    minimise g over V:   V >= 0   and   V - V+ + g |w|^2 - |y|^2 > 0

It is tried at every state, and on a small ellipsoid that the loop is proved to stay in, where sectors are narrower.
"""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context, Decimal
from functools import cached_property, partial

import numpy as np

from torch_sa._shared import Floats
from verify._check.lifted.certificate import Chart
from verify._check.lifted.gain import CheckedGain, GainCertificate, check_gain, energies
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.response import Response
from verify._check.lifted.uncertain import Stage, box_about
from verify._check.lifted.uncertain_loop import not_carried
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.agenda import Task
from verify._search.lifted import ellipsoids
from verify._search.lifted.ellipsoids import Invariant
from verify._search.lifted.relaxation import Relaxation, pay_for_lifting
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.stepping import Solve
from verify._search.lifted.uncertain import UncertainPrograms, describe, work_to_check
from verify._search.lifted.uncertain_setting import Aim, UncertainSetting, with_enough_margin
from verify._search.scheduler import until_stopped
from verify._search.sos.program import Program
from verify._search.state import Search
from verify._work import pay

NO_DISTURBANCE = "the plant has no disturbance to measure a gain from; give it disturbances= or noise="
_MOVED = (
    "a parameter moves the equilibrium or the outputs there, and the claim needs one start that is at rest for all "
    "parameters; fix that parameter, or declare it a disturbance"
)
_MOVED_BY_ROUNDING = (
    "a parameter may move the equilibrium by a rounding error, as when it multiplies the output of a network whose "
    "biases are cancelled in floating point, and the claim needs one start that is exactly at rest for all parameters; "
    "fix that parameter, or use a network without biases about an equilibrium at the origin"
)
_NOT_KEPT = (
    "no ellipsoid was found within the bounds that the loop is proved to stay in; widen the bounds, or narrow the "
    "disturbances"
)
_NO_STORAGE = (
    "no storage function was found, at every state or on an ellipsoid that the loop stays in; the disturbances may "
    "drive it away, so try narrower ranges"
)


class GainSearch(UncertainPrograms):
    """`best` is the least bound that has passed the checker, and `invariant` the ellipsoid in use."""

    def __init__(self, search: Search, outputs: tuple[str, ...]) -> None:
        super().__init__(search)
        self._outputs, self._has_bounds = outputs, bool(np.isfinite(search.bounds).any())
        self.best: CheckedGain | None = None
        self.description = ""
        self._invariant: tuple[Invariant, bool] | None = None
        plain, *richer = (partial(self._begin, each) for each in self.relaxations(with_neurons=True))
        self.tasks = (plain, *(partial(self._enclose, each) for each in self.relaxations(False)), *richer)

    def run(self) -> str:
        """Search until done, out of time or interrupted, and say how it ended."""
        ending = list[str]()
        cause = until_stopped(lambda: ending.append(self._run()), self.search.counter, self.search.call.deadline)
        return cause or ending[0]

    def _run(self) -> str:
        search = self.search
        if obstacle := not_carried(search.specification.model):
            return f"l2_gain rests on the lifted method, which cannot carry {obstacle}"
        if search.unproved_equilibrium:
            return f"the loop could not be examined at its equilibrium: {search.unproved_equilibrium}"
        if hopeless := reasons.hopeless(search.linearisation):
            return hopeless
        while not (self.is_finished or search.obstacle):
            self.step()
            if self.best and self._is_tight:
                return f"the bound is within {SETTINGS.tight_gain:.0%} of the linearisation's gain"
        oversized = search.oversized and reasons.too_large(search.oversized)
        if self.best:
            return joined("no other program gave a smaller bound", oversized)
        failure = search.failure and f"solver failure: {search.failure}"
        refusal = search.rejection and f"the checker refuses a step of the proof: {search.rejection}"
        missing = _NOT_KEPT if self._has_bounds and not self._invariant else _NO_STORAGE
        return search.obstacle or oversized or joined(missing, failure, refusal)

    @property
    def _is_tight(self) -> bool:
        least = 0 if self._response.is_kinked else self._response.peak
        return self.best is not None and self.best.certificate.bound <= (1 + SETTINGS.tight_gain) * least

    @cached_property
    def _response(self) -> Response:
        pay_for_lifting(self.loop, two_steps=False)
        pay(2e7 + 500 * len(self.loop.equilibrium) ** 3)
        return Response(Lifting(self.loop, Chart(self.loop.guess, self.search.linearisation.frame)))

    @cached_property
    def _size(self) -> float:
        """The gain weighs all disturbances alike, so one size serves for all."""
        return math.exp(np.log(np.diff(self.search.specification.model.disturbances) / 2).mean())

    @cached_property
    def _frame(self) -> Floats:
        near = self.search.linearisation
        pushes = self._size * self._response.system[1]
        return ellipsoids.reached(near, pushes) if pushes.any() else near.frame

    @property
    def _is_seen_to_move(self) -> bool:
        """Whether the next state or an output differs beyond rounding between the ends of a parameter's range."""
        loop, frame = self.loop, self.search.linearisation.frame
        middles = loop.ranges.mean(axis=1)
        values = middles + np.concatenate([np.diag(ends - middles)[: loop.n_parameters] for ends in loop.ranges.T])
        moved = loop.graph(np.c_[np.tile(loop.equilibrium, (len(values), 1)), values])
        beside = loop.graph(np.c_[loop.equilibrium + frame.T, np.tile(middles, (len(frame), 1))])
        return bool((np.ptp(moved, axis=0) > 1e-11 * np.abs(beside).max(axis=0)).any())

    def _begin(self, relaxation: Relaxation) -> Task | None:
        """On the ellipsoid if there is one, since all that holds at every state holds there too."""
        work = self.work(relaxation, 2 if relaxation == Relaxation() else 10)
        if not work or (self._has_bounds and not self._invariant) or not (self._invariant or self.loop.is_total):
            return None
        if relaxation.neurons and not (self.loop.is_total and any(self.loop.units)):
            return None
        return Solve(partial(self._store, relaxation), work)

    def _enclose(self, relaxation: Relaxation) -> Task | None:
        """A small invariant ellipsoid or, failing that, one that every state is drawn into."""
        if self._invariant or not (self._has_bounds or any(self.loop.units)):
            return None
        if not (work := self.work(relaxation, 30) / 3):
            return None
        self.search.report(f"an invariant ellipsoid with {describe(relaxation)}")
        family = self.family(relaxation)

        def use(found: Invariant | Floats | None, is_local: bool = True) -> Task | None:
            if isinstance(found, Invariant):  # the first stage gives an early bound, which may be tight already
                narrowing = self.narrow(family, found, work, partial(self._adopt, is_local, None))
                return partial(self._adopt, is_local, narrowing, found)
            return Solve(from_afar, work) if is_local and self.loop.is_total else None

        def from_afar() -> Task | None:
            return use(ellipsoids.smallest(family, self.excursions, is_local=False), is_local=False)

        return self.enclose(family, work, use)

    def _adopt(self, is_local: bool, then: Task | None, found: Invariant) -> Task | None:
        (low, high), (lowest, highest) = box_about(self.loop, found.outer).T, self.search.bounds.T
        if ((lowest <= low) & (high <= highest)).all() and self._invariant != (found, is_local):
            self._invariant = found, is_local
            self._store(Relaxation())
        return then

    def _store(self, relaxation: Relaxation) -> None:
        search, (found, is_local) = self.search, self._invariant or (None, False)
        end = found.outer if found else None
        description = f"{describe(relaxation)}, " + ("on an invariant ellipsoid" if found else "at every state")
        setting = self.family(relaxation).on(self._frame, Aim.GAIN, end, self._size)
        if not setting.is_at_rest:
            search.obstacle = _MOVED if self._is_seen_to_move else _MOVED_BY_ROUNDING
            return
        taken, given = (float(energy(setting.points).mean()) for energy in energies(setting.lifting))
        guess = max(self._response.peak, math.sqrt(given / taken) / 10) or 1.0
        solution = with_enough_margin(partial(self._solve, setting, guess))
        if solution and not 1 / 3 < solution[0] / guess < 10:
            again = with_enough_margin(partial(self._solve, setting, solution[0]))
            solution = again if again and again[0] < solution[0] else solution
        if not solution or (self.best and solution[0] >= self.best.certificate.bound):
            return
        stages = found.stages if found else ()
        pay(work_to_check((*stages, solution[1])))
        self.best = check_gain(GainCertificate(search.specification, self._outputs, *solution, stages, end, is_local))
        self.description = description
        search.report(f"{description}: gain {solution[0]:.5g}")

    def _solve(
        self, setting: UncertainSetting, guess: float, margin: float
    ) -> tuple[tuple[float, Stage] | None, float]:
        """The supply is scaled so that V is about 1 on the chart's unit ball, if the gain is about the guess."""
        program, unit = Program(setting.scales), (guess * self._size) ** 2 / setting.rate
        taken, given = (each.as_floats().without(setting.facts.zero) * (1 / unit) for each in energies(setting.lifting))
        square, storage = program.scalar(), setting.unknown(program)
        dissipation = storage - setting.after(storage) + square * taken * guess**2 - given
        conditions = {
            "positive": setting.positive(program, storage, margin),
            "decrease": setting.vanishing(program, dissipation, margin),
        }
        unknowns = program.maximise(-square, setting.solver)
        if not (ratio := float(square.at(unknowns).coefficients.sum())) > 0:
            return None, 0.0
        bound = float(Context(5, ROUND_CEILING).create_decimal(Decimal(guess * math.sqrt(ratio))))
        proofs = {name: condition.proof(unknowns, unit) for name, condition in conditions.items()}
        stage = Stage(setting.lifting.chart, storage.at(unknowns) * unit, proofs)
        return (bound, stage), min(condition.slack(unknowns) for condition in conditions.values())
