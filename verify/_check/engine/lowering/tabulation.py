"""Making the tables of a scalar function, in ball arithmetic."""

from __future__ import annotations

import math

import numpy as np
from flint import arb

from torch_sa._shared import Floats, Nonlinearity, PiecewiseLinear
from verify._check.arithmetic.precision import exclusive_precision, limits_of, middle_of
from verify._check.engine.relaxations import tables
from verify._check.engine.vectors import ROUNDING
from verify._work import pay

_ANCHOR_REACH = 2.0**-13


def derivatives_of(function: Nonlinearity) -> Floats:
    """The function's table up to its ready lines."""
    with exclusive_precision():
        coarse, curvatures, slopes = _grid(function, tables.SHIFT, tables.HALF)
        fine = _grid(function, tables.FINE_SHIFT, tables.FINE_HALF)[0]
        gentlest, steepest = function.slope_limits()
    header = np.zeros(tables.EXPANSIONS)
    header[[tables.LEAST, tables.MOST]] = function.limits() if function.is_total else (-math.inf, math.inf)
    header[tables.IS_MONOTONE] = function.is_total and (gentlest >= 0 or steepest <= 0)
    return np.concatenate([header, coarse.ravel(), _extremes(curvatures), _extremes(slopes), fine.ravel()])


def anchor_of(function: Nonlinearity, point: float) -> Floats:
    """An expansion about a point of the caller's choice, which is far tighter there than the table's nearest."""
    reach = _ANCHOR_REACH * (abs(point) + tables.OFFSET)
    with exclusive_precision():
        expansion = _expand(function, point, _between(point - reach, point + reach))[0]
    return np.array([*expansion[: tables.REACH], reach if np.isfinite(expansion).all() else -1.0])


def _grid(function: Nonlinearity, shift: int, half: int) -> tuple[Floats, Floats, Floats]:
    """Each bin's expansion, and the limits of the curvature and of the slope on it."""
    sizes = ((np.arange(half + 1) << shift) + tables.OFFSET_BITS).view(np.float64) - tables.OFFSET
    nodes = np.r_[-sizes[:0:-1], sizes].tolist()
    expansions, curvatures, slopes = (
        np.full((len(nodes), tables.EXPANSION), np.nan),
        *np.full((2, len(nodes), 2), np.nan),
    )
    for i in range(1, len(nodes) - 1):
        ball = _between((nodes[i - 1] + nodes[i]) / 2, (nodes[i] + nodes[i + 1]) / 2)
        expansions[i], curvatures[i], slopes[i] = _expand(function, nodes[i], ball)
    return expansions, curvatures, slopes


def _between(low: float, high: float) -> arb:
    """A ball that reaches a little beyond both numbers, by more than finding a bin can round."""
    return arb((low + high) / 2, (high - low) / 2 + ROUNDING * (max(-low, high) + tables.OFFSET))


def _expand(
    function: Nonlinearity, node: float, ball: arb
) -> tuple[list[float], tuple[float, float], tuple[float, float]]:
    """Taylor's theorem about a node, on a ball that holds it; and the limits of the curvature and the slope there.

    The remainder is of second order where the curvature is known, and else of first.
    """
    point, curvature = arb(node), function.curvature(ball)
    if curvature is not None and curvature.is_finite():
        tangent, bend = function.slope(point), curvature / 2
        slopes = tangent + curvature * (ball - point)
    else:
        curvature, bend = arb(math.nan), arb(0)
        tangent = slopes = function.slope(ball)
    numbers, inaccuracies = zip(*map(middle_of, (function.value(point), tangent, bend)), strict=True)
    allowances = [
        inaccuracy * (1 + ROUNDING) + ROUNDING * abs(number)
        for number, inaccuracy in zip(numbers, inaccuracies, strict=True)
    ]
    return [node, *numbers, *allowances, 0.0], limits_of(curvature), limits_of(slopes)


def _extremes(limits: Floats) -> Floats:
    """Level k holds minus the least and the greatest of 2^k neighbouring bins, so two look-ups cover any run."""
    levels = [np.where(np.isnan(limits), np.inf, limits * [-1, 1])]
    for k in range(tables.LEVELS - 1):
        levels.append(np.maximum(levels[-1], np.roll(levels[-1], -(2**k), axis=0)))
    return np.concatenate(levels).ravel()


def pieces_of(function: PiecewiseLinear) -> Floats:
    """The number of knots, the knots, and for each piece its offset, its gain and the inaccuracy of both."""
    with exclusive_precision():
        lines = [function.line()]
        for knot, weight in function.hinges():
            lines.append((lines[-1][0] - weight * knot, lines[-1][1] + weight))
        pieces = np.array([[middle_of(number) for number in line] for line in lines])
    numbers = pieces[..., 0]
    inaccuracies = pieces[..., 1] * (1 + ROUNDING) + ROUNDING * np.abs(numbers)
    knots = [knot for knot, _ in function.hinges()]
    return np.r_[len(knots), knots, np.c_[numbers, inaccuracies].ravel()]


def sectors_of(function: Nonlinearity, centre: arb) -> Floats:
    """The sector table of the chords that start at any point of the ball `centre`."""
    pay(0)
    table = np.empty((tables.POWERS, 2, 2))
    with exclusive_precision():
        for side, column in (-1, table[:, 0]), (1, table[:, 1]):
            narrowest = middle_of(_chords(function, centre, side * arb(2) ** tables.LOWEST_POWER))
            for k in reversed(range(tables.POWERS)):
                column[: k + 1] = middle_of(_chords(function, centre, side * arb(2) ** (tables.LOWEST_POWER + k)))
                if column[k, 1] <= 2 * narrowest[1] + ROUNDING * abs(narrowest[0]):  # shorter chords gain nothing
                    break
    table[..., 1] = table[..., 1] * (1 + ROUNDING) + ROUNDING * np.abs(table[..., 0])
    return table.ravel()


def _chords(function: Nonlinearity, centre: arb, length: arb) -> arb:
    """A ball that holds the slope of every chord from the centre to a point at most `length` beyond it."""
    ends = centre, centre + length
    if not isinstance(function, PiecewiseLinear):
        return function.slope(ends[0].union(ends[1]))
    # Hinge by hinge, so that a knot exactly at the centre counts on one side only.
    slope = function.line()[1]
    for knot, weight in function.hinges():
        if not all(v <= knot for v in ends):
            slope += weight if all(v >= knot for v in ends) else weight.union(arb(0))
    return slope
