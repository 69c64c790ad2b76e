"""The powers of a stable matrix at a few steps, the knots, and how far those between lie from a straight line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.intervals import FloatIntervals
from verify._check.meter import CALL
from verify._check.small_gain.bounds import charge, raised, require_moderate, sizes_of

MOST_DETAIL, _MOST_OCTAVES = 2**12, 30
# The knots end once a power shrinks the states' box to this share.
_FADED = 1e-6


@dataclass(frozen=True, eq=False)
class Powers:
    """`values` has A^k for each of the `knots` k, which start at 0.

    `bends` has A^k (A - I)^2 for all but the last. `within` bounds |A^i| for each i below the gap to the next knot.
    """

    knots: Floats
    values: FloatIntervals
    bends: FloatIntervals
    within: Floats

    @classmethod
    def of(cls, matrix: Floats, detail: int, sizes: Floats) -> Powers:
        """Every step up to twice `detail` is a knot, and then so many in each octave, until the `sizes` have faded."""
        if not (1 <= detail <= MOST_DETAIL and detail & (detail - 1) == 0):
            raise Rejected("the number of knots in an octave is out of range, or not a power of two")
        n, exact = len(matrix), FloatIntervals.of
        units = 10 * CALL + detail * (n**3 / 2 + 80 * n**2)
        charge(3 * units, 300 * detail * n**2)
        first, square = exact(np.eye(n)[None]), exact(matrix)
        while len(first.middle) < 2 * detail:
            first, square = FloatIntervals.join([first, first @ square]), square @ square
        octaves, within = [first], [np.tile(np.eye(n), (2 * detail, 1, 1))]
        # For each knot, a bound on all powers from it to the next.
        knots, reached, octave = np.arange(2.0 * detail), sizes_of(first), first[detail:]
        while not (sizes_of(square) @ sizes <= _FADED * (sizes + _FADED**2 * sizes.max())).all():
            charge(units, 100 * (len(knots) + detail) * n**2)
            require_moderate(square.middle, square.radius)
            if len(octaves) > _MOST_OCTAVES:
                raise Rejected("on the ranges of its terminal set, the loop is not proved stable")
            gap, octave, square = 2.0 ** len(octaves), octave @ octave, square @ square
            octaves.append(octave)
            within.append(np.tile(reached[knots < gap].max(axis=0), (detail, 1, 1)))
            reached = np.concatenate([reached, raised(sizes_of(octave) @ within[-1][0])])
            knots = np.r_[knots, gap * np.arange(detail, 2 * detail)]
        values, change = FloatIntervals.join([*octaves, square[None]]), exact(matrix) - exact(np.eye(n))
        powers = cls(
            np.r_[knots, 2.0 ** len(octaves) * detail], values, values[:-1] @ (change @ change), np.concatenate(within)
        )
        require_moderate(values.middle, values.radius, powers.bends.middle, powers.bends.radius, powers.within)
        return powers
