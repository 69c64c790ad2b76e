"""The fit of a Lyapunov candidate W to samples.

    minimise     the share of the converging samples with W > 1, smoothed
    subject to   at every sample:   W > 1,   or   W decreases over K steps and the K-th state lies in the domain

Nothing here is trusted: a state that the samples miss comes back from the cells as a counterexample.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from torch_sa._shared import Floats, Polynomial, evaluate, monomials_in
from verify._check.split.certificate import Candidate
from verify._check.split.taylor import MOST_MONOMIALS, MOST_STATES
from verify._runtime.memory import TooLarge, require
from verify._search.split.loss import Loss
from verify._search.split.sampling import PaidRegion, draw, thinned
from verify._search.split.settings import SETTINGS
from verify._search.split.survey import Survey
from verify._search.state import Search
from verify._work import SECOND, pay


def require_room(n: int, degree: int) -> None:
    """Refuse a candidate that the checker or the memory cannot hold."""
    count = math.comb(n + degree, n)
    work = f"splitting {n} states at degree {degree}, with {count} monomials,"
    advice = "lower the degree, or use method='lifted'" if degree > 2 and n <= MOST_STATES else "use method='lifted'"
    if count > MOST_MONOMIALS or n > MOST_STATES:
        raise TooLarge(f"{work} is beyond the limits of {MOST_STATES} states and {MOST_MONOMIALS} monomials; {advice}")
    require(4e6 * count * 2.0 ** min(n - 4, 0), work, advice)


class Fit:
    """A candidate of one degree for one number of steps, and the volume that samples predict for it.

    A fit is a value. `_todo` holds the calls that will make it ready, and these are made on a copy.
    """

    _region: PaidRegion

    def __init__(self, search: Search, survey: Survey, degree: int, steps: int, start: Polynomial) -> None:
        self._search, self.survey, self.degree, self.steps, self.start = search, survey, degree, steps, start
        self._n = n = len(survey.frame)
        self.candidate = Candidate(search.loop.guess, survey.frame, survey.box, survey.bounds, start, steps)
        self._rate = 1 - (1 - search.linearisation.rate) ** steps
        wanted = SETTINGS.step_decrease / search.linearisation.rate * (n > SETTINGS.plane)
        self._least_decrease = min(max(wanted, SETTINGS.least_decrease), SETTINGS.most_decrease)
        self._monomials = monomials_in(range(n), 2, degree)
        # Beyond the plane, a W of a higher degree bends around its samples, and its cells are dear.
        self._draws, self._is_thorough = 0, n > SETTINGS.plane and degree > 2
        self.predicted_volume, self._work = 0.0, 0.0
        self._todo: tuple[Callable[[Fit], None], ...] = (Fit._begin, partial(Fit._test, done=1))

    def __str__(self) -> str:
        return f"degree {self.degree}" + (f" over {self.steps} steps" if self.steps > 1 else "")

    @property
    def is_ready(self) -> bool:
        return not self._todo

    def advanced(self) -> Fit:
        fit = copy(self)
        fit._region, fit._work = PaidRegion(self._search, self.candidate), 0.0
        while fit._todo and fit._work + fit._region.work < SECOND / 4:
            call, fit._todo = fit._todo[0], fit._todo[1:]
            call(fit)
        return fit

    def falsified(self, suspects: Floats | None = None) -> Fit:
        """With refits to do on the counterexamples that descent finds, which is far cheaper than cells."""
        fit = copy(self)
        if self._n > SETTINGS.plane:
            fit._todo += (partial(Fit._falsify, suspects=self.survey.frame[:0] if suspects is None else suspects),)
        return fit

    def refitted(self, points: Floats) -> Fit:
        """The same, after a refit with these points among the samples."""
        fit = self.falsified(points)
        fit._first(partial(Fit._refit, points=points))
        return fit

    def _first(self, *calls: Callable[[Fit], None]) -> None:
        self._todo = (*calls, *self._todo)

    def _pay(self, units: float) -> None:
        self._work += units
        pay(units)

    def _begin(self) -> None:
        # Features that are orthonormal over the box keep the steps well conditioned at any degree.
        points = self._draw(2 ** min(11 + self._n, 15))
        features = evaluate(self._monomials, points)
        self._pay(features.size * (3 * self.degree + len(self._monomials) / 4))
        triangle = np.linalg.qr(features / len(points) ** 0.5, mode="r")
        self._mixing = solve_triangular(triangle, np.eye(len(triangle)))
        self._weights = (features @ self._mixing).T @ self.start(points) / len(points)
        self._loss = Loss(self._features(self.survey.converging), self._linearised_decrease(), self._least_decrease)
        self._add(points)
        self._add(self.survey.failing, failing=True)
        self._first(*(partial(Fit._solve, penalty=penalty) for penalty in SETTINGS.penalties))

    def _refit(self, points: Floats) -> None:
        self._add(thinned(points, SETTINGS.most_added))
        self._first(*(partial(Fit._solve, penalty=penalty) for penalty in SETTINGS.penalties[-2:]))

    def _solve(self, penalty: float, done: int = 1) -> None:
        self._pay(self._loss.work)
        self._weights, gained = self._loss.descend(self._weights, penalty)
        if gained and done < SETTINGS.iterations:
            self._first(partial(Fit._solve, penalty=penalty, done=done + 1))
        else:
            self.candidate = replace(self.candidate, lyapunov=Polynomial(self._monomials, self._mixing @ self._weights))

    def _test(self, done: int) -> None:
        """Refit on new points where W keeps under half its margins, or predict from the level that they bear out."""
        points = self._draw(2 ** min(13 + self._n, 16) // (1 + (self.steps > 4)))
        decreases = self._decreases(points)
        heights = np.where(decreases > 0, 1.0, self._heights(points))[decreases < np.inf]
        level = min(float(np.sort(heights)[SETTINGS.overlooked]), 1.0) if len(heights) > SETTINGS.overlooked else 0.0
        faults = points[decreases < self._least_decrease / 2]
        most = SETTINGS.thorough_tests if self._is_thorough and level < SETTINGS.sound_level else SETTINGS.tests
        if len(faults) and done < most:
            self._first(partial(Fit._refit, points=faults), partial(Fit._test, done=done + 1))
        elif level > 0:
            self.start = self.candidate.lyapunov * (1 / level) if level > 0.01 else self.start
            self.predicted_volume = PaidRegion(self._search, replace(self.candidate, level=level)).volume

    def _falsify(self, suspects: Floats, done: int = 0) -> None:
        if done == SETTINGS.falsifications * (1 + self._is_thorough):
            return
        points, decreases = self._descend(np.concatenate([suspects, self._draw(2**13)]))
        is_weak = decreases < self._least_decrease / 2
        if self._is_thorough and done >= SETTINGS.falsifications / 2:  # a refit may bring faults, so end on a tested W
            is_weak = (decreases < self._least_decrease / 8) & (self._heights(points) < SETTINGS.sound_level)
        if is_weak.any():
            suspects = points[decreases < self._least_decrease]
            self._first(partial(Fit._refit, points=suspects), partial(Fit._falsify, suspects=suspects, done=done + 1))

    def _descend(self, points: Floats) -> tuple[Floats, Floats]:
        """Points of the region at which the decrease is locally least, by random steps, and their decreases."""
        decreases, rng = self._decreases(points), np.random.default_rng(self._draws)
        order = np.argsort(np.where(decreases > -np.inf, decreases, self._least_decrease))[
            : np.count_nonzero(decreases < np.inf)
        ]
        starts = SETTINGS.descent_starts
        chosen = np.r_[order[:starts], rng.permutation(order[starts:])[:starts]]
        points, decreases, columns = points[chosen], decreases[chosen], np.arange(len(chosen))
        descents = SETTINGS.thorough_descents if self._is_thorough else SETTINGS.descents
        for _ in range(descents if len(chosen) else 0):
            lengths = np.linalg.norm(points, axis=1)[:, None] * 10 ** rng.uniform(-2.5, -0.5, (8, len(points), 1))
            trials = points + lengths * rng.normal(size=(8, *points.shape))
            found = np.r_[[decreases], self._decreases(trials.reshape(-1, self._n)).reshape(8, -1)]
            best = found.argmin(axis=0)
            points, decreases = np.r_[[points], trials][best, columns], found[best, columns]
        return points, decreases

    def _decreases(self, points: Floats) -> Floats:
        """Each decrease in the loss's units: infinite outside the region, and minus that where the domain is left."""
        decreases, heights = np.full(len(points), np.inf), self._heights(points)
        rows = np.flatnonzero(heights < 1 + SETTINGS.height / 2)
        kept, later, leaves = self._follow(points[rows])
        rows = rows[kept]
        decrease = (heights[rows] - self._heights(later)) / (self._rate * _size(points[rows]))
        decreases[rows] = np.where(leaves, -np.inf, decrease)
        return decreases

    def _heights(self, points: Floats) -> Floats:
        self._pay(len(points) * (200 + 3 * self._monomials.size))
        return self.candidate.lyapunov(points)

    def _features(self, points: Floats) -> Floats:
        self._pay(len(points) * 5 * self._monomials.size)
        return evaluate(self._monomials, points) @ self._mixing

    def _linearised_decrease(self) -> Floats:
        """For each weight its part of the decrease's Hessian at the equilibrium, whose weakest axis samples miss."""
        linearisation, frame, n = self._search.linearisation, self.survey.frame, self._n
        if linearisation.is_kinked:
            return np.zeros((0, 0, len(self._mixing)))
        later = np.linalg.matrix_power(np.linalg.solve(frame, linearisation.jacobian @ frame), self.steps)
        first, second = (self._monomials[: n * (n + 1) // 2, :2] - 1).T
        now, then = (rows[first, :, None] * rows[second, None] for rows in (np.eye(n), later))
        decrease = (now - then).T @ self._mixing[: len(first)]
        return (decrease + decrease.swapaxes(0, 1)) / (2 * self._rate)

    def _draw(self, count: int) -> Floats:
        self._draws += 1
        self._pay(count * self._n * (100 + 400 * self._is_thorough))
        bending = self.candidate.lyapunov if self._is_thorough else None
        return draw(self.survey, self._region, count, self._draws, bending)

    def _follow(self, points: Floats, leeway: float = 2 * SETTINGS.clearance) -> tuple[np.ndarray, Floats, np.ndarray]:
        """The rows that stay near the domain for K states, their K-th next states, and whether those leave it."""
        region, later, rows = self._region, points, np.arange(len(points))
        with np.errstate(all="ignore"):
            for _ in range(self.steps):
                near = region.excess(later) <= leeway
                rows, later = rows[near], region.step(later[near])
            stays = later @ region.faces < 1 - SETTINGS.clearance
            stays |= (points[rows] - later) @ region.faces > SETTINGS.clearance * self._rate
        leaves = ~stays.all(axis=1) | ~(np.abs(later).max(axis=1) < 1e3)
        return rows, np.where(leaves[:, None], points[rows], later), leaves

    def _add(self, points: Floats, failing: bool = False) -> None:
        rows, later, leaves = self._follow(points, 0.0) if failing else self._follow(points)
        here, size = self._features(points[rows]), _size(points[rows])
        self._loss = copy(self._loss)
        self._loss.add(here, (here - self._features(later)) / (self._rate * size)[:, None], leaves | failing, size)


def _size(points: Floats) -> Floats:
    """The size to expect of a candidate: quadratic near the equilibrium, and about 1 further out."""
    squares = (points * points).sum(axis=1)
    return squares / (1 + squares) + 1e-30
