"""Lines and slopes of each kind of scalar function."""

from __future__ import annotations

import math

import numpy as np

from verify._check.compiler import Entry, Integers, Pointer, at, bits_of, float_of, inlined, kernel
from verify._check.engine.relaxations import tables
from verify._check.engine.relaxations.lines import Line, band, best_slope, level, undefined
from verify._check.engine.relaxations.smooth import tabulated_line, tabulated_slopes
from verify._check.engine.vectors import ROUNDING, TINY, larger, smaller

# ROOT_OF_SIZE is a square root whose argument cannot be negative, such as a sum of squares.
TABULATED, PERIODIC, PIECEWISE, RECIPROCAL, ROOT, ROOT_OF_SIZE, LOGARITHM, STEP, FLOOR, ROUND = range(10)
# The closed forms below neither overflow nor underflow between the inverse of this and this.
_FARTHEST = 2.0**480
# `piecewise_line` needs room for both coordinates of each knot and end, which is more than any other line needs.
MOST_KNOTS = 256
LINE_WORK = 2 * (MOST_KNOTS + 2)
LINE_AND_SLOPES = 6
_PERIOD, _LOG_2 = 2 * math.pi, math.log(2)


@kernel
def line_of(kind: int, data: Pointer, anchor: Pointer, low: float, high: float, work: Pointer) -> Line:
    if kind == PIECEWISE:
        return piecewise_line(data, low, high, work)
    if kind == RECIPROCAL:
        return _reciprocal(low, high)
    if ROOT <= kind <= ROOT_OF_SIZE:
        return _root(larger(low, 0.0) if kind == ROOT_OF_SIZE else low, high, kind == ROOT_OF_SIZE)
    if kind >= STEP:
        return _staircase(kind, low, high)
    # f(v) = lift + f((v - shift) / scale), where the new argument is found to within `inaccuracy`.
    shift, scale, lift, inaccuracy = _reduction(kind, low, high)
    if not scale > 0:
        return undefined()
    line = tabulated_line(data, anchor, (low - shift) / scale - inaccuracy, (high - shift) / scale + inaccuracy, work)
    if kind == TABULATED:
        return line
    error = line.error + 2 * inaccuracy * abs(line.slope) + ROUNDING * (abs(lift) + abs(line.value))
    return Line(shift + scale * line.pivot, lift + line.value, line.slope / scale, error, line.least, line.most)


@kernel
def slopes_of(kind: int, data: Pointer, anchor: Pointer, low: float, high: float) -> tuple[float, float]:
    """Limits on the slope of every chord within the interval. They are not finite across a jump or a pole."""
    if kind == PIECEWISE:
        return _piecewise_slopes(data, low, high)
    if kind == RECIPROCAL:
        near, far = _sizes(low, high)
        return -(1 + ROUNDING) / (near * near), -(1 - ROUNDING) / (far * far)
    if ROOT <= kind <= ROOT_OF_SIZE:
        near, far = _sizes(larger(low, 0.0), high)
        return (1 - ROUNDING) / (2 * np.sqrt(far)), (1 + ROUNDING) / (2 * np.sqrt(near))
    if kind == LOGARITHM:
        near, far = _sizes(larger(low, 0.0), high)
        return (1 - ROUNDING) / far, (1 + ROUNDING) / near
    if kind >= STEP:
        return 0.0, 0.0 if _stair(kind, low) == _stair(kind, high) else math.inf
    shift, _, _, inaccuracy = _reduction(kind, low, high)
    return tabulated_slopes(data, anchor, low - shift - inaccuracy, high - shift + inaccuracy)


@inlined
def _reduction(kind: int, low: float, high: float) -> tuple[float, float, float, float]:
    """Bring a wave's argument near zero by whole periods, and a logarithm's near one by a power of two."""
    if kind == PERIODIC and abs(low) > 2 * _PERIOD:
        return _PERIOD * np.floor(low / _PERIOD), 1.0, 0.0, ROUNDING * (abs(low) + abs(high))
    if kind == LOGARITHM:
        if not 1 / _FARTHEST < low <= high < _FARTHEST:
            return 0.0, 0.0, 0.0, 0.0
        exponent = bits_of(1.5 * low) >> 52
        return 0.0, float_of(exponent << 52), (exponent - 1023) * _LOG_2, 0.0
    return 0.0, 1.0, 0.0, 0.0


@inlined
def _sizes(low: float, high: float) -> tuple[float, float]:
    """The least and the greatest absolute value, or NaN unless the interval keeps well away from zero and infinity."""
    near, far = (low, high) if low > 0 else (-high, -low)
    return (near, far) if 1 / _FARTHEST < near <= far < _FARTHEST else (math.nan, math.nan)


@inlined
def _reciprocal(low: float, high: float) -> Line:
    """1 / v lies below its chord on [a, b] by at most (1 / sqrt a - 1 / sqrt b)^2, and is odd."""
    near, far = _sizes(low, high)
    sign, root = 1.0 if low > 0 else -1.0, 1 / np.sqrt(near) - 1 / np.sqrt(far)
    gap, least, most = root * root / 2, (1 - ROUNDING) / far, (1 + ROUNDING) / near
    least, most = (least, most) if low > 0 else (-most, -least)
    return Line(sign * near, sign * (1 / near - gap), -1 / (near * far), gap + ROUNDING / near, least, most)


@inlined
def _root(low: float, high: float, takes_zero: bool) -> Line:
    """With roots a and b at the ends, the root lies above its chord by at most (b - a)^2 / (4 (a + b))."""
    if not (low > 0 or takes_zero):
        return undefined()
    near, far = np.sqrt(low), np.sqrt(larger(high, TINY))
    gap = (far - near) / (far + near) * (far - near) / 8
    return Line(low, near + gap, 1 / (near + far), gap + ROUNDING * far, near * (1 - ROUNDING), far * (1 + ROUNDING))


@inlined
def _stair(kind: int, v: float) -> float:
    if kind == STEP:
        return 1.0 if v > 0 else 0.0
    return np.floor(v) if kind == FLOOR else np.rint(v)


@inlined
def _staircase(kind: int, low: float, high: float) -> Line:
    """Each of these functions is nondecreasing, and two of them keep within 1/2 of a line of slope 1."""
    least, most = _stair(kind, low), _stair(kind, high)
    if most - least > 1:
        return Line(0.0, -0.5 if kind == FLOOR else 0.0, 1.0, 0.5, least, most)
    return level(least, most)


@inlined
def _piece(data: Pointer, index: int) -> Pointer:
    """The offset, the gain, and the inaccuracy of each."""
    return at(data, 1 + int(data[0]) + 4 * index)


@inlined
def _pieces_met(data: Pointer, low: float, high: float) -> tuple[int, int]:
    """The first and the last piece that the interval needs. Knot i ends piece i, and belongs to both its neighbours."""
    first = last = 0
    for i in range(int(data[0])):
        first += data[1 + i] <= low
        last += data[1 + i] < high
    return first, max(first, last)


@inlined
def piecewise_line(data: Pointer, low: float, high: float, work: Pointer) -> Line:
    """The function less a line is extreme at an end or a knot."""
    first, last = _pieces_met(data, low, high)
    if first == last:
        piece = _piece(data, first)
        return Line(0.0, piece[0], piece[1], piece[2] + piece[3] * larger(-low, high), -math.inf, math.inf)
    count, inaccuracy = last - first + 1, 0.0
    xs, ys = work, at(work, count + 1)
    for i in range(count + 1):
        xs[i] = low if i == 0 else high if i == count else data[first + i]
        piece = _piece(data, min(first + i, last))
        ys[i] = piece[0] + piece[1] * xs[i]
        inaccuracy += piece[2] + piece[3] * abs(xs[i])
    slope = best_slope(xs, ys, count)
    bottom = top = least = most = ys[0]
    for i in range(1, count + 1):
        gap = ys[i] - slope * (xs[i] - low)
        bottom, top = smaller(gap, bottom), larger(gap, top)
        least, most = smaller(ys[i], least), larger(ys[i], most)
        inaccuracy += 0 * gap  # keeps a NaN
    value, error = band(xs, count, slope, bottom, top, inaccuracy)
    return Line(low, value, slope, error, least - 2 * inaccuracy - TINY, most + 2 * inaccuracy + TINY)


@inlined
def _piecewise_slopes(data: Pointer, low: float, high: float) -> tuple[float, float]:
    first, last = _pieces_met(data, low, high)
    least, most = math.inf, -math.inf
    for index in range(first, last + 1):
        piece = _piece(data, index)
        least, most = smaller(least, piece[1] - piece[3]), larger(most, piece[1] + piece[3])
    return least, most


@inlined
def _sector(data: Pointer, side: int, length: float) -> tuple[float, float]:
    """The slope of the chords up to this length on one side, and its inaccuracy."""
    power = max((bits_of(abs(length) * (1 + ROUNDING)) >> 52) - 1022 - tables.LOWEST_POWER, 0)
    if power >= tables.POWERS:
        return 0.0, math.inf
    return data[4 * power + 2 * side], data[4 * power + 2 * side + 1]


@kernel
def sector_line(data: Pointer, scale: float, low: float, high: float) -> Line:
    """Encloses d -> (f(v + t d) - f(v)) / t for all t in (0, scale]: d times the slope of a chord from v."""
    left, left_inaccuracy = _sector(data, 0, scale * low)
    right, right_inaccuracy = _sector(data, 1, scale * high)
    if low >= 0:
        return Line(0.0, 0.0, right, right_inaccuracy * high, -math.inf, math.inf)
    if high <= 0:
        return Line(0.0, 0.0, left, -left_inaccuracy * low, -math.inf, math.inf)
    slope = (right * high - left * low) / (high - low)
    before, after = (left - slope) * low, (right - slope) * high
    bottom = smaller(smaller(before + left_inaccuracy * low, after - right_inaccuracy * high), 0.0)
    top = larger(larger(before - left_inaccuracy * low, after + right_inaccuracy * high), 0.0)
    size = (abs(slope) + abs(left) + abs(right) + left_inaccuracy + right_inaccuracy) * (high - low)
    return Line(0.0, (bottom + top) / 2, slope, (top - bottom) / 2 + ROUNDING * size, -math.inf, math.inf)


@inlined
def gain_line(least: float, most: float, low: float, high: float) -> Line:
    """Encloses d -> g d for every gain g between the limits."""
    inaccuracy = (most - least) / 2 + ROUNDING * (abs(least) + abs(most)) + TINY
    return Line(0.0, 0.0, (least + most) / 2, inaccuracy * larger(-low, high), -math.inf, math.inf)


@Entry
@kernel
def take_images(kind: int, data: Pointer, anchor: Pointer, intervals: Pointer, count: int, work: Pointer) -> int:
    """Replace each interval by limits on the function's values there, or by NaN."""
    for i in range(count):
        interval = at(intervals, 2 * i)
        low, high, interval[0], interval[1] = interval[0], interval[1], math.nan, math.nan
        if low <= high and 4 * (abs(low) + abs(high)) < math.inf:
            line = line_of(kind, data, anchor, low, high, work)
            before, after = line.slope * (low - line.pivot), line.slope * (high - line.pivot)
            error = line.error + ROUNDING * (abs(line.value) + abs(before) + abs(after) + line.error) + TINY
            if error < math.inf:
                interval[0] = larger(line.least, line.value + smaller(before, after) - error)
                interval[1] = smaller(line.most, line.value + larger(before, after) + error)
    return 0


@Entry
@kernel
def take_lines(kinds: Integers, data: Pointer, anchor: Pointer, rows: Pointer, count: int, work: Pointer) -> int:
    """Each row starts with an interval. It is replaced by a line and the limits of the slopes there, or by NaN."""
    for i in range(count):
        row = at(rows, LINE_AND_SLOPES * i)
        low, high, row[0], row[1] = row[0], row[1], math.nan, math.nan
        if low <= high and 4 * (abs(low) + abs(high)) < math.inf:
            line = line_of(kinds[i], data, anchor, low, high, work)
            row[0], row[1], row[2], row[3] = line.pivot, line.value, line.slope, line.error
            least, most = slopes_of(kinds[i], data, anchor, low, high)
            row[4], row[5] = least, most
    return 0
