"""The test of a cell. With W the Lyapunov candidate, D the domain and K the number of steps, the region is

    R = {xi : the first K states of the trajectory from xi lie in D, and W <= level at each}.

A cell is settled if it misses R, or if on all its points in D the K-th next state lies in D and has a lower W.
Near the equilibrium that decrease vanishes, so the core {|xi|_inf <= core} is cut into cones and tested scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic import ieee_arithmetic
from verify._check.cells.scalar import ROUNDING, TINY, exclusive_precision, limits_of
from verify._check.cells.stepping import Stepper
from verify._check.cells.taylor import Expansion
from verify._check.certificate import Rejected
from verify._check.loop import ShiftedLoop
from verify._check.split.certificate import Candidate

_MOST_STEPS = 256
_NUMBERS_IN_A_BATCH = 2**19


def batch_size(slots: int) -> int:
    """Enough cells that a thread spends most of its time outside the interpreter."""
    return int(np.clip(_NUMBERS_IN_A_BATCH // slots, 256, 4096))


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each cell: whether its decrease is proved, and a level below which the region misses it.

    `blame` says how much each axis adds to the doubt. It only guides the search.
    """

    decreases: np.ndarray
    lower_bound: Floats
    blame: Floats


class CellTest:
    """Tests cells, given as an array of shape (2, n, cells) of their lower and upper corners.

    With `cones`, a cell stands for the cone of all its multiples by a t in (0, candidate.core].
    """

    def __init__(self, loop: ShiftedLoop, candidate: Candidate, cones: bool = False) -> None:
        n = loop.graph.n_inputs
        if not (candidate.frame.shape == (n, n) and candidate.box.shape == candidate.bounds.shape == (n, 2)):
            raise Rejected("the region does not fit the loop")
        if not (0 < candidate.core <= 1 and 0 < candidate.level < math.inf and 1 <= candidate.steps <= _MOST_STEPS):
            raise Rejected("the core, the level or the number of steps is out of range")
        self.loop, self.candidate, self.cones = loop, candidate, cones
        self._scale = candidate.core if cones else None
        self._step = Stepper(loop, candidate.frame, candidate.error_axes, self._scale)
        self._lyapunov = Expansion(candidate.lyapunov, n, self._scale)
        self.batch = batch_size(self._step.width)
        self.normals, self._inner, self._outer = faces(loop, candidate)
        if not (self._inner > 0).all():
            raise Rejected("the equilibrium is not inside the domain")

    @ieee_arithmetic()
    def __call__(self, cells: Floats) -> Verdicts:
        with np.errstate(all="ignore"):
            return self._test_cells(*cells)

    def _test_cells(self, low: Floats, high: Floats) -> Verdicts:
        n, count = low.shape
        centre = (low + high) / 2
        radius = np.maximum(high - centre, centre - low) * (1 + ROUNDING)
        start = np.concatenate([centre[None], np.eye(n)[..., None] * radius])
        found = Verdicts(np.zeros(count, dtype=bool), np.full(count, -np.inf), radius.copy())
        if not self._scale:
            found.decreases[:] = np.maximum(-low, high).max(axis=0) <= self.candidate.core

        terms, errors, open_ = start, np.zeros((0, n, count)), np.arange(count)
        shares = radius * radius.sum(axis=0)
        first = lyapunov = self._lyapunov(terms, errors)
        for _ in range(self.candidate.steps):
            if not self._scale:
                outside = (self._heights(terms, errors)[0] > self._outer).any(axis=0)
                found.lower_bound[open_] = np.fmax(
                    found.lower_bound[open_], np.where(outside, np.inf, lyapunov.least())
                )
                kept = ~(found.lower_bound[open_] > self.candidate.level) & ~found.decreases[open_]
                terms, errors, open_ = terms[..., kept], errors[..., kept], open_[kept]
                if not len(open_):
                    return found
            terms, errors, blame = self._step(terms, errors)
            shares[:, open_] += blame
            lyapunov = self._lyapunov(terms, errors)

        # The domain is convex and holds the equilibrium, so for a cone it is enough that its widest end lands in it.
        stays = self._heights(terms, errors)[1] * (self._scale or 1) * (1 + ROUNDING) <= self._inner
        if not self._scale:  # a state in the domain also stays behind a face that it does not move towards
            stays |= self._heights(terms - start[..., open_], errors)[1] <= 0
        decrease = first.take(open_) - lyapunov
        decreases = decrease.least() > 0
        found.decreases[open_] = decreases & stays.all(axis=0)
        shares = shares[:, open_] / shares[:, open_].sum(axis=0)
        blame = np.abs(decrease.linear) + np.abs(decrease.square).sum(axis=0) + 2 * decrease.error * shares
        # Where the decrease is proved, what is left in doubt is the domain; where nothing is finite, only size counts.
        found.blame[:, open_] = np.where(~decreases & np.isfinite(decrease.error), blame, radius[:, open_])
        return found

    def _heights(self, terms: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """A lower and an upper bound on each face's normal . xi."""
        parts = np.concatenate([terms, errors])
        along, size = self.normals @ parts, np.abs(self.normals) @ np.abs(parts).sum(axis=0)
        radius = np.abs(along[1:]).sum(axis=0) + (len(parts) + 1) * ROUNDING * size + TINY
        return along[0] - radius, along[0] + radius


def faces(loop: ShiftedLoop, candidate: Candidate) -> tuple[Floats, Floats, Floats]:
    """The domain {normals @ xi <= limits}: the normals, and columns of lower and upper bounds on the limits."""
    rows = []
    with exclusive_precision():
        for i, axis in enumerate(np.eye(len(candidate.frame))):
            for side, end in ((-1, 0), (1, 1)):
                rows.append((side * axis, (side * candidate.box[i, end],) * 2))
                if candidate.bounds[i, end] != side * math.inf:
                    rows.append(
                        (side * candidate.frame[i], limits_of(side * (float(candidate.bounds[i, end]) - loop.tape[i])))
                    )
    normals, limits = map(np.array, zip(*rows, strict=True))
    if not np.isfinite(limits).all():
        raise Rejected("the domain is not bounded by numbers")
    return normals, limits[:, :1], limits[:, 1:]
