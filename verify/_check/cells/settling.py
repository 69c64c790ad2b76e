"""The test of a cell. With W the gauge, D the domain and K the number of steps, the region is

    R = {xi : the first K states of the trajectory from xi lie in D, and W <= level at each}.

A cell is settled if it misses R, or if on all its points in D the K-th next state lies in D and has a lower W.
Near the equilibrium that fall vanishes, so the core {|xi|_inf <= core} is cut into cones and tested magnified.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_sa._graph.nodes import Floats
from verify._check.cells.scalar import ROUNDING, TINY, exclusive_precision, limits_of
from verify._check.cells.stepping import Stepper
from verify._check.cells.taylor import Expansion
from verify._check.certificate import Claim, Rejected
from verify._check.lifting import Rest

_MOST_STEPS = 256
_NUMBERS_IN_A_BATCH = 2**19


def batch_size(slots: int) -> int:
    """Enough cells that a thread spends most of its time outside the interpreter."""
    return int(np.clip(_NUMBERS_IN_A_BATCH // slots, 256, 4096))


@dataclass(frozen=True, eq=False)
class Findings:
    """For each cell: whether its fall is proved, and a level below which the region misses it.

    `blame` says how much each axis adds to the doubt. It only guides the search.
    """

    falls: np.ndarray
    floor: Floats
    blame: Floats


class Examiner:
    """Tests cells, given as an array of shape (2, n, cells) of their lower and upper corners.

    With `magnified`, a cell stands for the cone of all its multiples by a t in (0, claim.core].
    """

    def __init__(self, rest: Rest, claim: Claim, magnified: bool = False) -> None:
        n = rest.graph.n_inputs
        if not (claim.frame.shape == (n, n) and claim.box.shape == claim.bounds.shape == (n, 2)):
            raise Rejected("the region does not fit the loop")
        if not (0 < claim.core <= 1 and 0 < claim.level < math.inf and 1 <= claim.steps <= _MOST_STEPS):
            raise Rejected("the core, the level or the number of steps is out of range")
        self.rest, self.claim, self.magnified = rest, claim, magnified
        self._scale = claim.core if magnified else None
        self._step = Stepper(rest, claim.frame, claim.error_axes, self._scale)
        self._gauge = Expansion(claim.gauge, n, self._scale)
        self.batch = batch_size(self._step.width)
        self.normals, self._inner, self._outer = faces(rest, claim)
        if not (self._inner > 0).all():
            raise Rejected("the equilibrium is not inside the domain")

    def __call__(self, cells: Floats) -> Findings:
        with np.errstate(all="ignore"):
            return self._examine(*cells)

    def _examine(self, low: Floats, high: Floats) -> Findings:
        n, count = low.shape
        centre = (low + high) / 2
        radius = np.maximum(high - centre, centre - low) * (1 + ROUNDING)
        start = np.concatenate([centre[None], np.eye(n)[..., None] * radius])
        found = Findings(np.zeros(count, dtype=bool), np.full(count, -np.inf), radius.copy())
        if not self._scale:
            found.falls[:] = np.maximum(-low, high).max(axis=0) <= self.claim.core

        terms, errors, open_ = start, np.zeros((0, n, count)), np.arange(count)
        shares = radius * radius.sum(axis=0)
        first = gauge = self._gauge(terms, errors)
        for _ in range(self.claim.steps):
            if not self._scale:
                outside = (self._heights(terms, errors)[0] > self._outer).any(axis=0)
                found.floor[open_] = np.fmax(found.floor[open_], np.where(outside, np.inf, gauge.least()))
                kept = ~(found.floor[open_] > self.claim.level) & ~found.falls[open_]
                terms, errors, open_ = terms[..., kept], errors[..., kept], open_[kept]
                if not len(open_):
                    return found
            terms, errors, blame = self._step(terms, errors)
            shares[:, open_] += blame
            gauge = self._gauge(terms, errors)

        # The domain is convex and holds the equilibrium, so for a cone it is enough that its widest end lands in it.
        stays = self._heights(terms, errors)[1] * (self._scale or 1) * (1 + ROUNDING) <= self._inner
        if not self._scale:  # a state in the domain also stays behind a face that it does not move towards
            stays |= self._heights(terms - start[..., open_], errors)[1] <= 0
        fall = first.take(open_) - gauge
        falls = fall.least() > 0
        found.falls[open_] = falls & stays.all(axis=0)
        shares = shares[:, open_] / shares[:, open_].sum(axis=0)
        blame = np.abs(fall.linear) + np.abs(fall.square).sum(axis=0) + 2 * fall.error * shares
        # Where the fall is proved, what is left in doubt is the domain; where nothing is finite, only size counts.
        found.blame[:, open_] = np.where(~falls & np.isfinite(fall.error), blame, radius[:, open_])
        return found

    def _heights(self, terms: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """A lower and an upper bound on each face's normal . xi."""
        parts = np.concatenate([terms, errors])
        along, size = self.normals @ parts, np.abs(self.normals) @ np.abs(parts).sum(axis=0)
        radius = np.abs(along[1:]).sum(axis=0) + (len(parts) + 1) * ROUNDING * size + TINY
        return along[0] - radius, along[0] + radius


def faces(rest: Rest, claim: Claim) -> tuple[Floats, Floats, Floats]:
    """The domain {normals @ xi <= limits}: the normals, and columns of lower and upper bounds on the limits."""
    rows = []
    with exclusive_precision():
        for i, axis in enumerate(np.eye(len(claim.frame))):
            for side, end in ((-1, 0), (1, 1)):
                rows.append((side * axis, (side * claim.box[i, end],) * 2))
                if claim.bounds[i, end] != side * math.inf:
                    rows.append((side * claim.frame[i], limits_of(side * (float(claim.bounds[i, end]) - rest.tape[i]))))
    normals, limits = map(np.array, zip(*rows, strict=True))
    if not np.isfinite(limits).all():
        raise Rejected("the domain is not bounded by numbers")
    return normals, limits[:, :1], limits[:, 1:]
