"""Rounding to integers. A discrete argument is first moved off the jumps, on which it would otherwise sit."""

from __future__ import annotations

import math
from fractions import Fraction

from torch_sa._graph.jumps import Floor, Round
from torch_sa._trace.expressions import Expressions, Scalar, Value, lattice_of
from torch_sa._trace.lattice import common_grain

_LAST_EXACT = 2**53


def floor(e: Expressions, v: Value) -> Scalar:
    if (lattice := lattice_of(v)) is None:
        return e.apply(Floor(), v)
    if lattice.is_whole:
        return e.scalar(v)
    if -_LAST_EXACT < lattice.low < _LAST_EXACT and lattice.high < math.floor(lattice.low) + 1:
        return e.guarded(float(math.floor(lattice.low)), [v])
    shift = float(common_grain(lattice.grain, Fraction(1)) / 2)
    return e.apply(Floor(), e.sum([(1.0, v), (1.0, shift)]))


def ceil(e: Expressions, v: Value) -> Scalar:
    return e.times(-1.0, floor(e, e.times(-1.0, v)))


def nearest(e: Expressions, v: Value) -> Scalar:
    lattice = lattice_of(v)
    return e.scalar(v) if lattice and lattice.is_whole else e.apply(Round(), v)


def trunc(e: Expressions, v: Value) -> Scalar:
    """Rounding towards zero, with no jump at zero."""
    lattice = lattice_of(v)
    if lattice and (lattice.is_whole or lattice.low >= 0):
        return floor(e, v)
    above, below = (floor(e, e.maximum(e.times(side, v), 0.5)) for side in (1.0, -1.0))
    return e.difference(above, below)
