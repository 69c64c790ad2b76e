"""Upper bounds in floating point, for numbers that are known to be moderate, and the count of their work."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.engine.vectors import EPSILON
from verify._check.intervals import FloatIntervals
from verify._check.meter import spend
from verify._work import pay

# No size is above the first. So the second outweighs all underflows of a sum, even where a size multiplies them.
LARGEST, LEAST = 1e60, 1e-120
MOST_TERMS = 2**22


def charge(units: float, memory: float = 0) -> None:
    """A search does this work itself, and pays for it as a check does."""
    spend("its terminal set", units, memory)
    pay(units)


def raised(sums: Floats) -> Floats:
    """An upper bound on a formula of non-negative numbers in which each term is rounded fewer than 2^25 times."""
    return sums * (1 + 2.0**-27) + LEAST


def rounding(terms: int | np.ndarray) -> Floats:
    """Twice the relative error of a sum of so many products, each of whose factors may have been rounded before."""
    return (np.asarray(terms) + 4) * EPSILON


def sizes_of(numbers: FloatIntervals) -> Floats:
    return raised(np.abs(numbers.middle) + numbers.radius)


def centred(ranges: Floats) -> tuple[Floats, Floats]:
    """A point in each row (low, high), and a bound on its distance from both ends."""
    low, high = ranges.T
    middle = (low + high) / 2
    return middle, raised(np.maximum(high - middle, middle - low))


def require_moderate(*arrays: Floats) -> None:
    if not all(np.abs(array).max(initial=0) <= LARGEST for array in arrays):
        raise Rejected("on the ranges of its terminal set, the loop is not proved defined, stable and of moderate size")
