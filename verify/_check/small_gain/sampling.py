"""One sampling period of the linear differential equation dx/dt = A x + b + e(t), for a constant b."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.intervals import FloatIntervals
from verify._check.meter import CALL
from verify._check.small_gain.bounds import LARGEST, charge, raised, require_moderate, sizes_of

_FEWEST_SUBSTEPS, _MOST_SUBSTEPS, _TERMS = 32, 2**14, 20


class Period(NamedTuple):
    """`integral` is about that of exp(A t) over the period, and off by at most `inaccuracy`.

    `variation` bounds the integral of |exp(A t) - integral / dt|, entry by entry.
    """

    integral: Floats
    inaccuracy: Floats
    variation: Floats


def period_of(matrix: Floats, dt: float) -> Period:
    require_moderate(matrix, np.array(dt))
    n, count, scales = len(matrix), _FEWEST_SUBSTEPS, _balanced(np.abs(matrix) * dt)
    speed = raised(dt * (np.abs(matrix) @ scales / scales).max())
    while count <= _MOST_SUBSTEPS and not speed <= count / 4:
        count *= 2
    if count > _MOST_SUBSTEPS or not dt > 2.0**-200:
        raise Rejected("the plant is too stiff for a terminal set by small gain, or its period too short")
    charge(20 * _TERMS * CALL + (count + _TERMS) * (2 * n**3 + 60 * n**2), 100 * count * n**2)
    substep, exact = dt / count, FloatIntervals.of
    # In the scaled norm, A h is at most 1/4. So what either series leaves out is below 2 / (4^20 20!).
    left_out = FloatIntervals(np.zeros((n, n)), raised(2.0**-98 * scales[:, None] / scales))
    term, scaled = exact(np.eye(n)), exact(matrix) * exact(substep)
    step, mean, change = term + left_out, term + left_out, left_out.radius
    for k in range(1, _TERMS):
        term = term @ scaled * _reciprocal(k)
        step, mean, change = step + term, mean + term * _reciprocal(k + 1), raised(change + sizes_of(term))
    starts = exact(np.eye(n)[None])
    while len(starts.middle) < count:
        starts, step = FloatIntervals.join([starts, starts @ step]), step @ step
    total = FloatIntervals.rounded(starts.middle.sum(0), starts.radius.sum(0), np.abs(starts.middle).sum(0), count)
    integral = total @ mean * exact(substep)
    # Within a substep, exp(A t) leaves its value at the start by at most that times `change`, and so half on average.
    gaps = sizes_of(starts * exact(substep) - exact(integral.middle / count)).sum(axis=0)
    variation = raised(gaps + substep / 2 * sizes_of(starts).sum(axis=0) @ change)
    require_moderate(integral.middle, integral.radius, variation)
    return Period(integral.middle, integral.radius, variation)


def _reciprocal(k: int) -> FloatIntervals:
    return FloatIntervals(np.array(1 / k), np.array(2.0**-52 / k))


def _balanced(gains: Floats) -> Floats:
    """Positive scales for the states, in which the gains' norm is near their spectral radius. Any would be sound."""
    level, ones = max(2 * np.abs(np.linalg.eigvals(gains)).max(), 1), np.ones(len(gains))
    return np.fmin(np.fmax(np.linalg.solve(np.diag(ones) - gains / level, ones), 1), LARGEST)
