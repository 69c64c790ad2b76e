"""A line that encloses a scalar function on an interval, and the least band about a line that holds given points."""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import Pointer, inlined
from verify._check.engine.vectors import ROUNDING, TINY, larger, smaller


class Line(NamedTuple):
    """On the interval, |f(v) - value - slope (v - pivot)| <= error and least <= f(v) <= most.

    Where the function may be undefined, the error is not finite.
    """

    pivot: float
    value: float
    slope: float
    error: float
    least: float
    most: float


@inlined
def undefined() -> Line:
    return Line(0.0, 0.0, 0.0, math.inf, -math.inf, math.inf)


@inlined
def level(least: float, most: float) -> Line:
    """The line of slope zero for a function with these limits."""
    error = (most - least) / 2 + ROUNDING * (abs(least) + abs(most)) + TINY
    return Line(0.0, (least + most) / 2, 0.0, error, least, most)


@inlined
def best_slope(xs: Pointer, ys: Pointer, count: int) -> float:
    """About the slope of the narrowest band around the points 0 to `count`. No proof rests on it.

    It is the chord's, tilted if there are points on both sides of the chord.
    """
    width = xs[count] - xs[0]
    slope = (ys[count] - ys[0]) / width
    top = bottom = top_at = bottom_at = 0.0
    for i in range(1, count):
        run = xs[i] - xs[0]
        gap = ys[i] - ys[0] - slope * run
        top_at, bottom_at = run if gap > top else top_at, run if gap < bottom else bottom_at
        top, bottom = larger(gap, top), smaller(gap, bottom)
    if top > 0 and bottom < 0:
        if top_at > bottom_at:
            return slope + smaller(top / top_at, -bottom / (width - bottom_at))
        return slope - smaller(top / (width - top_at), -bottom / bottom_at)
    return slope


@inlined
def band(xs: Pointer, count: int, slope: float, bottom: float, top: float, inaccuracy: float) -> tuple[float, float]:
    """The value at xs[0] and the error of the line for which f(v) - slope (v - xs[0]) lies between bottom and top."""
    size = abs(bottom) + abs(top) + abs(slope) * (xs[count] - xs[0])
    return (bottom + top) / 2, (top - bottom) / 2 + inaccuracy + ROUNDING * (size + inaccuracy) + TINY
