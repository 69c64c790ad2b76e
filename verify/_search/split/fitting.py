"""The fit of a Lyapunov candidate W to samples.

    minimise     the share of the converging samples with W > 1, smoothed
    subject to   at every sample:   W > 1,   or   W decreases over K steps and the K-th state lies in the domain

Nothing here is trusted: a state that the samples miss comes back from the cells as a counterexample.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from torch_sa._shared import Floats, Polynomial, evaluate, monomials_in
from verify._check.split.certificate import Candidate
from verify._check.split.region import ROUGH_SAMPLES, SplitRegion
from verify._check.split.taylor import MOST_MONOMIALS, MOST_STATES
from verify._runtime.memory import TooLarge, require
from verify._search.split.loss import HEIGHT, Loss
from verify._search.split.sampling import draw
from verify._search.split.survey import Survey
from verify._search.state import Search

# How far states must stay from the domain's faces, as a share of the way there.
_CLEARANCE = 0.005
# Up to this many states cells are cheap: they settle a slight decrease, and find faults sooner than descent does.
PLANE = 2
# The decrease demanded, as a share of the linearisation's. Beyond the plane a slow loop must give up to _MOST_DECREASE,
# so that W decreases by about _STEP_DECREASE in a step.
_LEAST_DECREASE, _MOST_DECREASE, _STEP_DECREASE = 0.02, 0.15, 1e-3
_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
_ITERATIONS = 20
# A fit is tested so many times; a thorough one up to the second number while the samples bear out less than this level.
_DRAWS, _MOST_DRAWS, _SOUND_LEVEL = 4, 10, 0.8
_MOST_ADDED = 6000
# The prediction overlooks this many samples, since refitting usually removes a few faults at little cost.
_OVERLOOKED = 8
_FALSIFICATIONS, _DESCENTS, _THOROUGH_DESCENTS = 8, 12, 40
_MANY_STARTS, _STARTS = 2**13, 192
_BYTES_A_MONOMIAL = 4e6


def require_room(n: int, degree: int) -> None:
    """Refuse a candidate that the checker or the memory cannot hold."""
    count = math.comb(n + degree, n)
    work = f"splitting {n} states at degree {degree}, with {count} monomials,"
    advice = "lower the degree, or use method='lifted'" if degree > 2 and n <= MOST_STATES else "use method='lifted'"
    if count > MOST_MONOMIALS or n > MOST_STATES:
        raise TooLarge(f"{work} is beyond the limits of {MOST_STATES} states and {MOST_MONOMIALS} monomials; {advice}")
    require(_BYTES_A_MONOMIAL * count * 2.0 ** min(n - 4, 0), work, advice)


class Fit:
    """A candidate of one degree for one number of steps, and the volume that samples predict for it."""

    def __init__(self, search: Search, survey: Survey, degree: int, steps: int, start: Polynomial) -> None:
        self._search, self._survey, self.degree, self.steps = search, survey, degree, steps
        self._n = n = len(survey.frame)
        self.candidate = Candidate(
            search.loop.guess, survey.frame, survey.error_axes, survey.box, survey.bounds, start, steps
        )
        self._region = SplitRegion(search.loop, self.candidate)
        self._rate = 1 - (1 - search.linearisation.rate) ** steps
        self._least_decrease = (
            _LEAST_DECREASE
            if n <= PLANE
            else float(np.clip(_STEP_DECREASE / search.linearisation.rate, _LEAST_DECREASE, _MOST_DECREASE))
        )
        self._monomials = monomials_in(range(n), 2, degree)
        # Beyond the plane, a W of a higher degree bends around its samples, and its cells are dear.
        self._draws, self._is_thorough = 0, n > PLANE and degree > 2

        # Features that are orthonormal over the box keep the steps well conditioned at any degree.
        points = self._draw(2 ** min(11 + n, 15))
        features = evaluate(self._monomials, points)
        triangle = np.linalg.qr(features / len(points) ** 0.5, mode="r")
        self._mixing = solve_triangular(triangle, np.eye(len(triangle)))
        self._weights = (features @ self._mixing).T @ start(points) / len(points)
        self._loss = Loss(self._features(survey.converging), self._linearised_decrease(), self._least_decrease)
        self._add(points)
        self._add(survey.failing, failing=True)
        self._solve(_PENALTIES)
        for drawn in range(1, _MOST_DRAWS + 1):
            faults, level = self._test()
            if not len(faults) or drawn >= (_MOST_DRAWS if self._is_thorough and level < _SOUND_LEVEL else _DRAWS):
                break
            self.refit(faults)
        self.start = self.candidate.lyapunov * (1 / level) if level > 0.01 else start
        self.predicted_volume = (
            SplitRegion(search.loop, replace(self.candidate, level=level), ROUGH_SAMPLES).volume if level > 0 else 0.0
        )

    def __str__(self) -> str:
        return f"degree {self.degree}" + (f" over {self.steps} steps" if self.steps > 1 else "")

    def refit(self, points: Floats) -> None:
        """Fit again with these points among the samples."""
        self._add(points[:: 1 + len(points) // _MOST_ADDED])
        self._solve(_PENALTIES[-2:])

    def falsify(self, suspects: Floats) -> None:
        """Refit on the counterexamples that descent finds from the weakest samples, far cheaper than cells."""
        for done in range(_FALSIFICATIONS * (1 + self._is_thorough)):
            points, decreases = self._descend(np.concatenate([suspects, self._draw(_MANY_STARTS)]))
            is_weak = decreases < self._least_decrease / 2
            if self._is_thorough and done >= _FALSIFICATIONS / 2:  # a refit may bring faults, so end on a tested W
                is_weak = (decreases < self._least_decrease / 8) & (self.candidate.lyapunov(points) < _SOUND_LEVEL)
            if not is_weak.any():
                return
            suspects = points[decreases < self._least_decrease]
            self.refit(suspects)

    def _descend(self, points: Floats) -> tuple[Floats, Floats]:
        """Points of the region at which the decrease is locally least, by random steps, and their decreases."""
        decreases, rng = self._decreases(points), np.random.default_rng(self._draws)
        order = np.argsort(np.where(decreases > -np.inf, decreases, self._least_decrease))[
            : np.count_nonzero(decreases < np.inf)
        ]
        chosen = np.r_[order[:_STARTS], rng.permutation(order[_STARTS:])[:_STARTS]]
        points, decreases, columns = points[chosen], decreases[chosen], np.arange(len(chosen))
        descents = _THOROUGH_DESCENTS if self._is_thorough else _DESCENTS
        for _ in range(descents if len(chosen) else 0):
            lengths = np.linalg.norm(points, axis=1)[:, None] * 10 ** rng.uniform(-2.5, -0.5, (8, len(points), 1))
            trials = points + lengths * rng.normal(size=(8, *points.shape))
            found = np.r_[[decreases], self._decreases(trials.reshape(-1, self._n)).reshape(8, -1)]
            best = found.argmin(axis=0)
            points, decreases = np.r_[[points], trials][best, columns], found[best, columns]
        return points, decreases

    def _decreases(self, points: Floats) -> Floats:
        """Each decrease in the loss's units: infinite outside the region, and minus that where the domain is left."""
        decreases, heights = np.full(len(points), np.inf), self.candidate.lyapunov(points)
        rows = np.flatnonzero(heights < 1 + HEIGHT / 2)
        kept, later, leaves = self._follow(points[rows])
        rows = rows[kept]
        decrease = (heights[rows] - self.candidate.lyapunov(later)) / (self._rate * _size(points[rows]))
        decreases[rows] = np.where(leaves, -np.inf, decrease)
        return decreases

    def _features(self, points: Floats) -> Floats:
        return evaluate(self._monomials, points) @ self._mixing

    def _linearised_decrease(self) -> Floats:
        """For each weight its part of the decrease's Hessian at the equilibrium, whose weakest axis samples miss."""
        linearisation, frame, n = self._search.linearisation, self._survey.frame, self._n
        if linearisation.is_kinked:
            return np.zeros((0, 0, len(self._mixing)))
        later = np.linalg.matrix_power(np.linalg.solve(frame, linearisation.jacobian @ frame), self.steps)
        first, second = (self._monomials[: n * (n + 1) // 2, :2] - 1).T
        now, then = (rows[first, :, None] * rows[second, None] for rows in (np.eye(n), later))
        decrease = (now - then).T @ self._mixing[: len(first)]
        return (decrease + decrease.swapaxes(0, 1)) / (2 * self._rate)

    def _draw(self, count: int) -> Floats:
        self._draws += 1
        bending = self.candidate.lyapunov if self._is_thorough else None
        return draw(self._survey, self._region, count, self._draws, bending)

    def _follow(self, points: Floats, leeway: float = 2 * _CLEARANCE) -> tuple[np.ndarray, Floats, np.ndarray]:
        """The rows that stay near the domain for K states, their K-th next states, and whether those leave it."""
        region, later, rows = self._region, points, np.arange(len(points))
        with np.errstate(all="ignore"):
            for _ in range(self.steps):
                self._search.deadline.remaining()
                near = region.excess(later) <= leeway
                rows, later = rows[near], region.step(later[near])
            stays = later @ region.faces < 1 - _CLEARANCE
            stays |= (points[rows] - later) @ region.faces > _CLEARANCE * self._rate
        leaves = ~stays.all(axis=1) | ~(np.abs(later).max(axis=1) < 1e3)
        return rows, np.where(leaves[:, None], points[rows], later), leaves

    def _add(self, points: Floats, failing: bool = False) -> None:
        rows, later, leaves = self._follow(points, 0.0) if failing else self._follow(points)
        here, size = self._features(points[rows]), _size(points[rows])
        self._loss.add(here, (here - self._features(later)) / (self._rate * size)[:, None], leaves | failing, size)

    def _test(self) -> tuple[Floats, float]:
        """New points at which W keeps less than half of its margins, and the level that nearly all bear out."""
        points = self._draw(2 ** min(13 + self._n, 16) // (1 + (self.steps > 4)))
        decreases = self._decreases(points)
        heights = np.where(decreases > 0, 1.0, self.candidate.lyapunov(points))[decreases < np.inf]
        level = np.sort(heights)[_OVERLOOKED] if len(heights) > _OVERLOOKED else 0.0
        return points[decreases < self._least_decrease / 2], min(float(level), 1.0)

    def _solve(self, penalties: tuple[float, ...]) -> None:
        for penalty in penalties:
            for _ in range(_ITERATIONS):
                self._search.deadline.remaining()
                self._weights, gained = self._loss.descend(self._weights, penalty)
                if not gained:
                    break
        self.candidate = replace(self.candidate, lyapunov=Polynomial(self._monomials, self._mixing @ self._weights))


def _size(points: Floats) -> Floats:
    """The size to expect of a candidate: quadratic near the equilibrium, and about 1 further out."""
    squares = (points * points).sum(axis=1)
    return squares / (1 + squares) + 1e-30
