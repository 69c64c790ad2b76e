"""Lines and slopes of a function that is known by its table."""

from __future__ import annotations

import math

import numpy as np

from verify._check.compiler import Entry, Pointer, at, bits_of, float_of, inlined, kernel, prefetch
from verify._check.engine.relaxations import tables
from verify._check.engine.relaxations.lines import Line, band, best_slope, level
from verify._check.engine.vectors import ROUNDING, TINY, larger, smaller

_FEW_PIECES, _READY_PIECES, _MANY_PIECES = 2, 8, 16
# Taylor's line is near the best if the curvature varies by less than this share.
_EVEN = 0.3


@inlined
def _place(v: float, shift: int, half: int) -> int:
    """The index of the nearest node on a grid."""
    pattern = bits_of(abs(v) + tables.OFFSET) - tables.OFFSET_BITS
    place = min((pattern + (1 << (shift - 1))) >> shift, half)
    return half - place if v < 0 else half + place


@inlined
def _bin(v: float) -> int:
    return _place(v, tables.SHIFT, tables.HALF)


@inlined
def _extremes(runs: Pointer, first: int, last: int) -> tuple[float, float]:
    """Minus the least, and the greatest, of a derivative over the bins first to last. Infinite if it is unknown."""
    depth = (bits_of(float(last - first + 1)) >> 52) - 1023
    left, right = 2 * (depth * tables.BINS + first), 2 * (depth * tables.BINS + last + 1 - (1 << depth))
    return larger(runs[left], runs[right]), larger(runs[left + 1], runs[right + 1])


@inlined
def _value(expansion: Pointer, v: float) -> tuple[float, float]:
    """The value at a point of the expansion's bin, and its inaccuracy."""
    d = v - expansion[tables.NODE]
    value = expansion[tables.VALUE] + d * (expansion[tables.SLOPE] + d * expansion[tables.BEND])
    inaccuracy = expansion[tables.INACCURACY] + abs(d) * (
        expansion[tables.SLOPE_INACCURACY] + abs(d) * expansion[tables.BEND_INACCURACY]
    )
    return value, inaccuracy


@inlined
def _tangent(expansion: Pointer, v: float) -> tuple[float, float]:
    """The slope at a point of the expansion's bin, and its inaccuracy."""
    d = v - expansion[tables.NODE]
    slope = expansion[tables.SLOPE] + 2 * d * expansion[tables.BEND]
    return slope, expansion[tables.SLOPE_INACCURACY] + 2 * abs(d) * expansion[tables.BEND_INACCURACY]


@inlined
def _nearest(table: Pointer, anchor: Pointer, v: float) -> Pointer:
    """The most accurate expansion at v."""
    if abs(v - anchor[tables.NODE]) <= anchor[tables.REACH]:
        return anchor
    place = _place(v, tables.FINE_SHIFT, tables.FINE_HALF)
    if 0 < place < 2 * tables.FINE_HALF:
        return at(table, tables.FINE_EXPANSIONS + tables.EXPANSION * place)
    return at(table, tables.EXPANSIONS + tables.EXPANSION * _bin(v))


@inlined
def _middle(low: float, high: float) -> tuple[float, float]:
    middle = (low + high) / 2
    return middle, larger(high - middle, middle - low) * (1 + ROUNDING)


@inlined
def ready_line(table: Pointer, low: float, high: float) -> int:
    """The place in the table of a line for a slightly wider interval, or 0 if there is none.

    Scaling by a power of two is exact, so rounding the ends outwards is too.
    """
    size = (bits_of(high - low) >> 52) - 1023 - tables.NARROWEST
    if not 0 <= size < tables.SIZES:
        return 0
    scale = float_of((1023 + tables.SPAN_BITS - tables.NARROWEST - size) << 52)
    start, end = np.floor(low * scale), -np.floor(-high * scale)
    if not -tables.FARTHEST <= start + end < tables.FARTHEST:
        return 0
    span, position = int(end - start) - (1 << tables.SPAN_BITS), int(start + end + tables.FARTHEST) >> 1
    if not 0 <= span < tables.SPANS:
        return 0
    return tables.LINES + tables.LINE * ((size * tables.SPANS + span) * tables.FARTHEST + position)


@inlined
def fetched_line(table: Pointer, low: float, high: float) -> int:
    """`ready_line`, which is also asked for from memory."""
    place = ready_line(table, low, high)
    prefetch(table, place)
    prefetch(table, place + 4)
    return place


@inlined
def line_at(table: Pointer, place: int) -> Line:
    return Line(0.0, table[place], table[place + 1], table[place + 2], table[place + 3], table[place + 4])


@Entry
@kernel
def fill_lines(table: Pointer, no_anchor: Pointer, work: Pointer) -> int:
    """Work out the table's ready lines, with their pivots at zero."""
    for size in range(tables.SIZES):
        unit = float_of((1023 + size + tables.NARROWEST - tables.SPAN_BITS) << 52)
        for span in range(1 << tables.SPAN_BITS, (1 << tables.SPAN_BITS) + tables.SPANS):
            for start in range(-tables.FARTHEST, tables.FARTHEST):
                if -tables.FARTHEST <= 2 * start + span < tables.FARTHEST:
                    low, high = start * unit, (start + span) * unit
                    line = _narrower(_sampled(table, no_anchor, low, high, _READY_PIECES, work))
                    row = (size * tables.SPANS + span - (1 << tables.SPAN_BITS)) * tables.FARTHEST
                    entry = at(table, tables.LINES + tables.LINE * (row + ((2 * start + span + tables.FARTHEST) >> 1)))
                    rounding = ROUNDING * (abs(line.value) + abs(line.slope * line.pivot) + line.error)
                    entry[0], entry[1] = line.value - line.slope * line.pivot, line.slope
                    entry[2], entry[3], entry[4] = line.error + rounding, line.least, line.most
    return 0


@inlined
def tabulated_line(table: Pointer, anchor: Pointer, low: float, high: float, work: Pointer) -> Line:
    place = ready_line(table, low, high)
    return line_at(table, place) if place else worked_line(table, anchor, low, high, work)


@inlined
def worked_line(table: Pointer, anchor: Pointer, low: float, high: float, work: Pointer) -> Line:
    """By Taylor's theorem if the curvature is nearly even, and else through points of the graph."""
    first, last = _bin(low), _bin(high)
    concave, convex = _extremes(at(table, tables.CURVATURES), first, last)
    if concave + convex < math.inf and (last - first <= 2 or concave + convex <= _EVEN * larger(concave, convex)):
        return _narrower(_taylor(table, anchor, low, high, larger(concave, 0.0), larger(convex, 0.0)))
    return _narrower(_sampled(table, anchor, low, high, _FEW_PIECES if high - low < 1 else _MANY_PIECES, work))


@inlined
def _narrower(line: Line) -> Line:
    """The line, unless the function's limits alone are better."""
    return line if line.error <= (line.most - line.least) / 2 else level(line.least, line.most)


@inlined
def _taylor(table: Pointer, anchor: Pointer, low: float, high: float, concave: float, convex: float) -> Line:
    """The remainder about the middle lies between -concave r^2 / 2 and convex r^2 / 2."""
    middle, radius = _middle(low, high)
    expansion = _nearest(table, anchor, middle)
    value, inaccuracy = _value(expansion, middle)
    slope, slope_inaccuracy = _tangent(expansion, middle)
    below, above = concave * radius * radius / 4, convex * radius * radius / 4
    error = (above + below + inaccuracy + slope_inaccuracy * radius) * (1 + ROUNDING) + TINY
    return Line(middle, value + (above - below), slope, error, table[tables.LEAST], table[tables.MOST])


@kernel
def _sampled(table: Pointer, anchor: Pointer, low: float, high: float, count: int, work: Pointer) -> Line:
    """A band about the ends of `count` pieces, widened by how far the function can leave each piece's chord."""
    xs, ys, inaccuracy = work, at(work, _MANY_PIECES + 1), 0.0
    for i in range(count + 1):
        xs[i] = high if i == count else smaller(low + (high - low) / count * i, high)
        ys[i], more = _value(_nearest(table, anchor, xs[i]), xs[i])
        inaccuracy = larger(inaccuracy, more) + 0 * ys[i] + 0 * inaccuracy  # keeps a NaN
    slope = best_slope(xs, ys, count) if high > low else 0.0
    bottom = top = gap = ys[0]
    last = _bin(low)
    for i in range(count):
        before, gap = gap, ys[i + 1] - slope * (xs[i + 1] - low)
        first, last = last, _bin(xs[i + 1])
        below, above = _bulges(table, first, last, xs[i + 1] - xs[i], abs(gap - before))
        bottom = smaller(smaller(before, gap) - below, bottom)
        top = larger(larger(before, gap) + above, top)
    value, error = band(xs, count, slope, bottom, top, inaccuracy)
    least, most = table[tables.LEAST], table[tables.MOST]
    if table[tables.IS_MONOTONE]:
        least = larger(smaller(ys[0], ys[count]) - 2 * inaccuracy - TINY, least)
        most = smaller(larger(ys[0], ys[count]) + 2 * inaccuracy + TINY, most)
    return Line(low, value, slope, error, least, most)


@inlined
def _bulges(table: Pointer, first: int, last: int, width: float, rise: float) -> tuple[float, float]:
    """How far f less a line can go below its lower end on a piece, and above its higher. They differ by `rise`."""
    concave, convex = _extremes(at(table, tables.CURVATURES), first, last)
    if concave + convex < math.inf:
        below, above = convex * width * width / 8, concave * width * width / 8
        return larger(below - rise / 4, 0.0), larger(above - rise / 4, 0.0)
    falling, rising = _extremes(at(table, tables.SLOPES), first, last)
    bulge = (falling + rising) * width / 4 if falling + rising < math.inf else math.inf
    return bulge, bulge


@kernel
def tabulated_slopes(table: Pointer, anchor: Pointer, low: float, high: float) -> tuple[float, float]:
    """Limits on the slope of every chord within the interval."""
    first, last = _bin(low), _bin(high)
    falling, rising = _extremes(at(table, tables.SLOPES), first, last)
    concave, convex = _extremes(at(table, tables.CURVATURES), first, last)
    middle, radius = _middle(low, high)
    slope, inaccuracy = _tangent(_nearest(table, anchor, middle), middle)
    inaccuracy = (inaccuracy + larger(abs(concave), abs(convex)) * radius) * (1 + ROUNDING) + TINY
    return larger(slope - inaccuracy, -falling), smaller(slope + inaccuracy, rising)
