"""Outward-rounded ranges and sectors, for exporting functions that have no exact constraints."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from flint import arb

from torch_sa._graph.nodes import Activation, Affine, Graph, Product
from torch_sa._graph.nonlinearities import Nonlinearity, hull

Interval = tuple[float, float]

LINE = (-math.inf, math.inf)
_PIECES = 32
# Slopes keep so few bits that the sum and the product of two of them are floats.
_SLOPE_BITS = 20
_STEEPEST = 2.0**300


def ends(ball: arb) -> Interval:
    """Floats on either side of a ball."""
    if not ball.is_finite():
        return LINE
    low, high = float(ball.lower()), float(ball.upper())
    return (
        low if low <= ball else math.nextafter(low, -math.inf),
        high if high >= ball else math.nextafter(high, math.inf),
    )


def _ball(interval: Interval) -> arb:
    return arb(interval[0]).union(arb(interval[1])) if np.isfinite(interval).all() else arb(0, math.inf)


def image(function: Nonlinearity, interval: Interval) -> Interval:
    """An interval that holds the function's values on this one, wherever it is defined."""
    if function.slope_limits()[0] >= 0:
        low, high = (ends(function.value(arb(end))) if math.isfinite(end) else LINE for end in interval)
    else:
        low = high = ends(function.value(_ball(interval))) if np.isfinite(interval).all() else LINE
    return max(low[0], function.limits()[0]), min(high[1], function.limits()[1])


def ranges(graph: Graph, box: list[Interval]) -> list[Interval]:
    """An interval for each slot, for inputs in the box."""
    tape = list(box)
    for node in graph.nodes:
        if isinstance(node, Affine):
            totals = [[arb(bias) / divisor] * 2 for bias, divisor in zip(node.bias, node.divisor, strict=True)]
            for row, source, weight in zip(node.rows, node.sources, node.weights, strict=True):
                order = 1 if (weight > 0) == (node.divisor[row] > 0) else -1
                for side, end in enumerate(tape[source][::order]):
                    totals[row][side] += arb(weight) * end / node.divisor[row]
            tape += [(ends(low)[0], ends(high)[1]) for low, high in totals]
        elif isinstance(node, Product):
            tape += [ends(_ball(tape[left]) * _ball(tape[right])) for left, right in node.sources.T]
        elif isinstance(node, Activation):
            tape += [image(node.function, tape[source]) for source in node.sources]
        else:
            tape += [function.limits() for function in node.functions]
    return tape


def slopes(function: Nonlinearity, interval: Interval) -> Interval:
    """Bounds on the slope of every chord within the interval."""
    return _shortened(function, ends(function.slope(_ball(interval))) if np.isfinite(interval).all() else LINE)


def sector(function: Nonlinearity, interval: Interval, anchor: float = 0.0) -> Interval:
    """Bounds on the slope of the chord from the anchor to any point of the interval.

    From t to the next grid point, that slope is a mean of its value at t and the function's slopes between the two.
    """
    if not np.isfinite(interval).all():
        return _shortened(function, LINE)
    start = arb(anchor)
    origin, parts = function.value(start), [function.slope(start)]
    for end in (end for end in interval if end != anchor):
        grid = [*map(arb, (anchor + (end - anchor) * 1.2 ** np.arange(-_PIECES, 0.0)).tolist()), arb(end)]
        parts.append(function.slope(start.union(grid[0])))
        for near, far in pairwise(grid):
            chord, share = (function.value(near) - origin) / (near - start), (near - start) / (far - start)
            parts += [chord, share * chord + (1 - share) * function.slope(near.union(far))]
    return _shortened(function, ends(hull(parts)) if all(part.is_finite() for part in parts) else LINE)


def _shortened(function: Nonlinearity, bounds: Interval) -> Interval:
    """Slope bounds, cut to the function's own and rounded outwards to a few bits. Huge ones become infinite."""
    gentlest, steepest = function.slope_limits()
    low, high = max(bounds[0], ends(gentlest)[0]), min(bounds[1], ends(steepest)[1])
    low = min(low, _STEEPEST) if low >= -_STEEPEST else -math.inf
    high = max(high, -_STEEPEST) if high <= _STEEPEST else math.inf
    size = max((abs(slope) for slope in (low, high) if math.isfinite(slope)), default=1.0)
    step = 2.0 ** max(math.frexp(size)[1] - _SLOPE_BITS, -200)
    return float(np.floor(low / step) * step), float(np.ceil(high / step) * step)
