"""The split method's rounds: a richer W or more steps, whichever the samples favour, while the region can grow.

The decrease over K steps, and the sum of W that decreases at each, are the finite-time construction of Doban and
Lazar, "Computation of Lyapunov functions for nonlinear differential equations via a Massera-type construction".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torch_sa._shared import Polynomial
from verify._search.agenda import Agenda, Task
from verify._search.split.branching import BranchAndBound, Outcome
from verify._search.split.fitting import Fit, require_room
from verify._search.split.settings import SETTINGS
from verify._search.split.survey import Survey, Surveyor
from verify._search.state import Search
from verify._work import pay


@dataclass(frozen=True, eq=False)
class _Round:
    """Fits in order of merit. That of `rank` is in hand, and the next round starts from that of `best`.

    `held` is the volume proved before the round, and `predicted` what the last round's best fit predicted.
    """

    fits: tuple[Fit, ...]
    held: float
    predicted: float
    rank: int = 0
    best: int = 0


@dataclass(frozen=True, eq=False)
class _Pass:
    """One of the `left` tries to prove a fit. The last one `reached` this volume. With `then`, any region will do."""

    round: _Round
    fit: Fit
    left: int = SETTINGS.passes
    reached: float = 0.0
    then: Task | None = None


class SplitSearch(Agenda):
    """Simulate, fit a Lyapunov candidate, prove it by branch and bound, and refit it on the counterexamples."""

    name = "split"

    def __init__(self, search: Search) -> None:
        super().__init__(search, self._begin)
        self._prospect = self._next_work = 0.0

    @property
    def prospect(self) -> float:
        return 0.0 if self.is_finished else self._prospect

    @property
    def next_work(self) -> float:
        return self._next_work

    def _begin(self) -> Task:
        self.search.report("simulating to estimate the region of attraction")
        require_room(len(self.search.bounds), self.search.degree or 2)
        return partial(self._simulate, Surveyor.first(self.search))

    def _simulate(self, surveyor: Surveyor) -> Task | None:
        found = surveyor.advanced(self.search)
        if not isinstance(found, Survey):
            return partial(self._simulate, found) if found else None
        self.search.report(f"the region of attraction has a volume of about {found.volume:.4g} in simulation")
        ball = Polynomial.quadratic(np.eye(len(found.frame)))
        return partial(self._fit, (Fit(self.search, found, self.search.degree or 2, 1, ball),), (), None)

    def _fit(self, fits: tuple[Fit, ...], waiting: tuple[Fit, ...], predicted: float | None) -> Task | None:
        """Work on the fits side by side. Once they are ready, they start a round with those that are `waiting`."""
        search, fits = self.search, tuple(self.search.workers.map(Fit.advanced, fits))
        if not all(fit.is_ready for fit in fits):
            return partial(self._fit, fits, waiting, predicted)
        for fit in fits:
            search.report(f"a Lyapunov candidate of {fit} predicts a volume of {fit.predicted_volume:.4g}")
        if predicted is None:
            return self._open(fits[0])
        if not (fits := waiting + fits):
            return None
        fewest = min(fit.steps for fit in fits)  # more steps make `contains` dearer, so they must gain more
        ranked = sorted(fits, key=lambda fit: -fit.predicted_volume / SETTINGS.least_gain ** (fit.steps > fewest))
        return self._choose(_Round(tuple(ranked), search.volume, predicted))

    def _open(self, fit: Fit) -> Task | None:
        """A first fit that leaves much out waits for richer ones. It only gives a first region, if that is of use."""
        round = _Round((fit,), self.search.volume, fit.predicted_volume)
        if fit.predicted_volume >= fit.survey.volume / 2:
            return self._choose(round)
        richer = partial(self._fit, self._richer(fit), (fit,), fit.predicted_volume)
        if fit.predicted_volume <= SETTINGS.worth_proving * max(self.search.volume, 0):
            return richer
        self._prospect = fit.predicted_volume
        return partial(self._prepare, _Pass(round, fit.falsified(), then=richer))

    def _richer(self, fit: Fit) -> tuple[Fit, ...]:
        """The fits with more steps, and with a higher degree."""
        n, degree = len(self.search.bounds), fit.degree + 2
        more = 4 if n <= SETTINGS.plane or fit.steps == 1 else 2
        options = [(fit.degree, more * fit.steps)] if fit.steps < SETTINGS.most_steps else []
        is_small = degree <= SETTINGS.highest_degree and math.comb(n + degree, n) <= SETTINGS.most_monomials
        options += [(degree, fit.steps)] if is_small and not self.search.degree else []
        return tuple(Fit(self.search, fit.survey, *option, fit.start) for option in options)

    def _choose(self, round: _Round) -> Task | None:
        """Prove the next fit that predicts a gain. A runner-up must predict more, and after the last the round ends."""
        volume, best = self.search.volume, round.fits[round.best]
        for rank, fit in list(enumerate(round.fits))[round.rank :]:
            if fit.predicted_volume > SETTINGS.least_gain ** (1 + 5 * rank) * volume:
                self._prospect = fit.predicted_volume
                return partial(self._prepare, _Pass(replace(round, rank=rank), fit.falsified()))
        if volume * SETTINGS.least_gain > best.survey.volume:
            return None
        # Richer fits aim at all that converges. Without a gain so far, they are expected only to rise as the last did.
        rise = best.predicted_volume / round.predicted if round.predicted else 1.0
        self._prospect = min(math.inf if volume > round.held else rise * best.predicted_volume, best.survey.volume)
        return partial(self._fit, self._richer(best), (), best.predicted_volume)

    def _prepare(self, attempt: _Pass) -> Task:
        if not attempt.fit.is_ready:
            return partial(self._prepare, replace(attempt, fit=attempt.fit.advanced()))
        return partial(self._branch, attempt, BranchAndBound(self.search, attempt.fit.candidate))

    def _branch(self, attempt: _Pass, cells: BranchAndBound) -> Task | None:
        cells = cells.advanced()
        if not (cells.is_done or cells.has_doubled):
            return partial(self._branch, attempt, cells)
        outcome = cells.outcome()
        if outcome.certificate and outcome.volume > self.search.volume * (cells.is_done or SETTINGS.interim_gain):
            self._next_work = outcome.work_to_check
            return partial(self._offer, attempt, cells, outcome)
        return self._go_on(attempt, cells, outcome)

    def _offer(self, attempt: _Pass, cells: BranchAndBound, outcome: Outcome) -> Task | None:
        assert outcome.certificate
        pay(outcome.work_to_check)
        count = np.count_nonzero(outcome.certificate.cuts == 0)
        if self.search.offer(outcome.certificate, f"split into {count} cells, {attempt.fit}"):
            attempt = replace(attempt, round=replace(attempt.round, best=attempt.round.rank))
        self._next_work = 0.0
        return self._go_on(attempt, cells, outcome)

    def _go_on(self, attempt: _Pass, cells: BranchAndBound, outcome: Outcome) -> Task | None:
        """With the cells, or with a refit on their counterexamples while the volume changes and falls short."""
        if attempt.then and (cells.is_done or outcome.certificate):
            return attempt.then
        if not cells.is_done:
            return partial(self._branch, attempt, cells)
        gain, fit, round = SETTINGS.least_gain, attempt.fit, attempt.round
        if cells.is_full and self.search.volume == round.held > 0:
            self.search.remarks.append(f"split needs more cells for {fit} than a certificate may hold")
            return None
        has_stalled = cells.is_full or attempt.reached / gain < outcome.volume < gain * attempt.reached
        if attempt.left == 1 or has_stalled or not len(outcome.faults) or gain * outcome.volume > fit.predicted_volume:
            return self._choose(replace(round, rank=round.rank + 1))
        return partial(self._prepare, _Pass(round, fit.refitted(outcome.faults), attempt.left - 1, outcome.volume))
