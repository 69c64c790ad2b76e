"""How far each signal of a linear loop can ever stray, and from which starts it keeps a range."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, balls
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.intervals import FloatIntervals
from verify._check.meter import BALL, CALL
from verify._check.sets.admissible import AdmissibleStarts
from verify._check.sets.frame import linear_map
from verify._check.small_gain.bounds import charge, raised, require_moderate, rounding, sizes_of
from verify._check.small_gain.linear import LinearLoop
from verify._check.small_gain.powers import Powers

# An input that is below this share of all others in every state is merged with those that drive only one.
_SLIGHT = 2.0**-20
_ENTRIES_AT_ONCE = 2**16


class Peaks:
    """With z the states less their place at rest, z+ = A z + B v, and a row is its value at rest plus C z + D v.

    Here |v| <= 1, and |z| is at most `extent` while the states keep their ranges. For each row, `forced` bounds
    |D| + the sum of |C A^k B| over the steps before each knot. `blur` is the part of the last that is due to the gaps.
    """

    def __init__(self, loop: LinearLoop, detail: int) -> None:
        self._loop, exact, k, n = loop, FloatIntervals.of, 1 + len(loop.middles), len(loop.centre)
        constant, states, free = np.split(loop.sizes, [k, k + n])
        pushes, matrix, inputs = np.split(loop.following.weights, [k, k + n], axis=1)
        offsets, self.outputs, direct = np.split(loop.rows.weights, [k, k + n], axis=1)
        try:
            self.rest = np.linalg.solve(np.eye(n) - matrix, pushes).astype(float)
        except np.linalg.LinAlgError:
            raise Rejected("on the ranges of its terminal set, the loop is not proved stable") from None
        require_moderate(self.rest, loop.following.weights, loop.rows.weights)
        drift = sizes_of(exact(matrix) @ exact(self.rest) + exact(pushes) - exact(self.rest)) @ constant
        inputs = _merged(inputs * free, loop.following.remainder + drift)
        self.extent = raised(states + np.abs(self.rest) @ constant)
        at_rest = exact(self.outputs) @ exact(self.rest) + exact(offsets)
        self.centres, shifts = at_rest.middle[:, 0], sizes_of(at_rest[:, 1:]) @ constant[1:] + at_rest.radius[:, 0]
        self.shifts = raised(shifts)
        require_moderate(inputs, self.extent, self.centres, self.shifts)
        self.powers = powers = Powers.of(matrix, detail, self.extent)

        entries = len(powers.knots) * len(self.outputs)
        units = entries * (inputs.shape[1] * (1.2 + n / 20) + 12 * n + n * n / 8) + 60 * CALL
        charge(units, 8 * entries * (4 * n + 8) + 16 * len(self.outputs) * inputs.shape[1])
        gaps, totals = np.diff(powers.knots)[:, None], raised(np.abs(inputs).sum(axis=1))
        gains = raised(self._gains(inputs) + self._inaccuracy(powers.values, totals))
        # The sum over a gap is at most that over the chord, plus the sum of the distances from the chord.
        blurs = gaps * (gaps * gaps - 1) / 12 * self._largest(powers.bends, raised(powers.within @ totals))
        sums = gains[:-1] * (gaps + 1) / 2 + gains[1:] * (gaps - 1) / 2 + blurs
        self.forced = raised(np.cumsum(np.r_[[np.abs(direct) @ free + loop.rows.remainder], sums], axis=0))
        self.blur = blurs.sum(axis=0)

    @cached_property
    def radii(self) -> Floats:
        """How far each row lies from its centre, from the last knot's step on."""
        return raised(self.shifts + self.forced[-1] + self._largest(self.powers.values[-1:], self.extent)[0])

    @cached_property
    def ranges(self) -> Floats:
        """Those of the signals, from that step on."""
        require_moderate(self.radii)
        low, high = FloatIntervals(self.centres, self.radii).limits()
        return np.c_[-self.of_signals(-low), self.of_signals(high)]

    def of_signals(self, rows: Floats) -> Floats:
        """For each signal, the greatest of its rows' numbers."""
        found = np.full(self._loop.owners.max() + 1, -np.inf)
        np.maximum.at(found, self._loop.owners, rows)
        return found

    @cached_property
    def sags(self) -> Floats:
        """For each gap and row, how far the response to a start within `extent` can lie from its chord."""
        gaps = np.diff(self.powers.knots)[:, None]
        return (gaps > 1) * gaps * gaps / 8 * self._largest(self.powers.bends, raised(self.powers.within @ self.extent))

    def starts_within(self, ranges: Floats, parameters: Floats) -> AdmissibleStarts:
        """The starts from which the signals lie strictly within the ranges up to the last knot's step."""
        loop, powers, n = self._loop, self.powers, len(self.extent)
        charge(30 * BALL * n * (n + len(parameters)) + 24 * n * self.forced.size)
        low, high = ranges[loop.owners].T
        room = np.nextafter(np.minimum(high - self.centres, self.centres - low), -np.inf)
        # A knot answers for the steps in the gaps on both its sides.
        sags, is_gap = np.pad(self.sags, ((1, 1), (0, 0))), np.r_[np.diff(powers.knots) > 1, False]
        used = self.forced[np.arange(len(is_gap)) + is_gap] + np.maximum(sags[:-1], sags[1:])
        used = raised(used + self.shifts + self._inaccuracy(powers.values, self.extent))
        limits = np.nextafter(room - used, -np.inf)
        # The first knot keeps a start within `extent`, which may be all that a later one asks.
        is_needed = ~(self._largest(powers.values, self.extent) <= limits).all(axis=1) | (powers.knots == 0)
        with exclusive_precision():
            place = balls(loop.centre) + balls(self.rest) @ balls(np.r_[1.0, -loop.middles])
        weights = np.eye(n + len(parameters))
        weights[:n, n:] = -self.rest[:, 1:]
        with exclusive_precision():
            shift = linear_map(np.r_[-place, balls(np.zeros(len(parameters)))], balls(weights))
        return AdmissibleStarts(parameters, shift, self.outputs, powers.values.middle[is_needed], limits[is_needed])

    def _gains(self, inputs: Floats) -> Floats:
        """About the sum of the absolute values in each row of C A^k B, at each knot."""
        powers, ones = self.powers.values.middle, np.ones(inputs.shape[1])
        gains, count = (
            np.empty((len(powers), len(self.outputs))),
            _ENTRIES_AT_ONCE // (len(self.outputs) * len(ones)) + 1,
        )
        for first in range(0, len(powers), count):
            responses = self.outputs @ (powers[first : first + count] @ inputs)
            gains[first : first + count] = np.abs(responses, out=responses) @ ones
        return gains

    def _inaccuracy(self, matrices: FloatIntervals, sizes: Floats) -> Floats:
        """What C M z may lose, for |z| within the sizes, to each M's radius and to the rounding of two products."""
        slack = matrices.radius + rounding(2 * len(self.extent)) * np.abs(matrices.middle)
        return raised(raised(slack @ sizes[..., None])[..., 0] @ np.abs(self.outputs).T)

    def _largest(self, matrices: FloatIntervals, sizes: Floats) -> Floats:
        """A bound on |C M z| for each M, and |z| within the sizes."""
        products = self.outputs @ matrices.middle
        return raised((np.abs(products, out=products) @ sizes[..., None])[..., 0] + self._inaccuracy(matrices, sizes))


def _merged(inputs: Floats, others: Floats) -> Floats:
    """Columns whose zonotope holds that of the rounded `inputs`, plus the box of the `others`."""
    sizes = np.abs(inputs)
    totals = sizes.sum(axis=1)
    is_boxed = (sizes > _SLIGHT / max(len(sizes.T), 1) * totals[:, None]).sum(axis=0) <= 1
    return np.c_[inputs[:, ~is_boxed], np.diag(raised(sizes[:, is_boxed].sum(axis=1) + others + rounding(1) * totals))]
