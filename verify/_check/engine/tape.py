"""The tape: for every slot an affine form in symbols e, each between -1 and 1, and an interval.

    value = centre + row . e + own * e[column] + a remainder of at most `loose`,    low <= value <= high

The symbols are shared between slots, and so say how they move together. The first run over the starting cell.
A nonlinear operation adds one for its error, its `own`. Rounding, and errors too small for a symbol, are `loose`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import LANES, Pointer, at, inlined, kernel, load, multiply_add, splat, store
from verify._check.engine.lines import Line
from verify._check.engine.rows import (
    EPSILON,
    GROWTH,
    ROUNDING,
    TINY,
    add_products,
    add_scaled,
    clear,
    combine,
    dots,
    larger,
    norm,
    padded,
    set_scaled,
    smaller,
)

# The counters: the symbols in use, and whether some slot has failed to be finite or is empty.
SYMBOLS, FAILED = range(2)
# An error below this share of its slot's radius gets no symbol.
_SLIGHT = 2.0**-24


class Tape(NamedTuple):
    """`radius` bounds a slot's distance from its centre. A row is zero from `length` on, whatever is stored there.

    `causes` names two slots for each symbol whose width is to blame for it; no proof rests on that.
    """

    rows: Pointer
    stride: int
    centre: Pointer
    radius: Pointer
    loose: Pointer
    own: Pointer
    low: Pointer
    high: Pointer
    length: Pointer
    column: Pointer
    counters: Pointer
    causes: Pointer
    work: Pointer
    places: Pointer


@inlined
def row_of(tape: Tape, slot: int) -> Pointer:
    return at(tape.rows, slot * tape.stride)


@inlined
def size_of(tape: Tape, slot: int) -> float:
    return abs(tape.centre[slot]) + tape.radius[slot]


@inlined
def extend(tape: Tape, slot: int, length: int) -> None:
    """Store the row's zeros up to this length."""
    clear(row_of(tape, slot), tape.length[slot], length)
    tape.length[slot] = max(tape.length[slot], padded(length))


@inlined
def start(tape: Tape, slot: int) -> None:
    tape.length[slot], tape.own[slot] = 0, 0.0


@inlined
def add(tape: Tape, slot: int, weight: float, source: int) -> None:
    """Add a multiple of the source's symbols to the slot's row."""
    row, have, length = row_of(tape, slot), tape.length[slot], tape.length[source]
    add_scaled(row, weight, row_of(tape, source), min(have, length))
    set_scaled(row, weight, row_of(tape, source), have, length)
    tape.length[slot] = max(have, length)
    if tape.own[source] > 0:
        extend(tape, slot, tape.column[source] + 1)
        row[tape.column[source]] += weight * tape.own[source]


@inlined
def settle(tape: Tape, slot: int, centre: float, spread: float, loose: float, low: float, high: float) -> None:
    """Complete a slot whose symbols have at most the norm `spread`. The narrower of its two ranges counts."""
    radius = (spread + loose) * GROWTH + TINY
    reach = radius + EPSILON * abs(centre)
    tape.centre[slot], tape.radius[slot], tape.loose[slot] = centre, radius, loose
    tape.low[slot], tape.high[slot] = larger(low, centre - reach), smaller(high, centre + reach)
    if not (4 * (abs(centre) + radius) < math.inf and tape.low[slot] <= tape.high[slot]):
        tape.counters[FAILED] = 1


@inlined
def finish(tape: Tape, slot: int, centre: float, loose: float, low: float, high: float) -> None:
    settle(tape, slot, centre, norm(row_of(tape, slot), tape.length[slot]), loose, low, high)


@inlined
def new_symbol(tape: Tape, cause: int, other_cause: int) -> int:
    column = tape.counters[SYMBOLS]
    tape.counters[SYMBOLS] += 1
    tape.causes[2 * column], tape.causes[2 * column + 1] = cause, other_cause
    return column


@inlined
def _settle_error(
    tape: Tape, slot: int, centre: float, spread: float, error: float, low: float, high: float, a: int, b: int
) -> None:
    """Complete a slot, with a symbol of its own for its error if that is worth one and there is room."""
    if (
        error > _SLIGHT * spread + 4 * ROUNDING * abs(centre) + 16 * TINY
        and tape.counters[SYMBOLS] < tape.stride - 2 * LANES
    ):
        tape.own[slot], tape.column[slot] = error, new_symbol(tape, a, b)
        settle(tape, slot, centre, spread + error, 0.0, low, high)
    else:
        settle(tape, slot, centre, spread, error, low, high)


@kernel
def set_interval(tape: Tape, slot: int, low: float, high: float) -> None:
    """Any value between the limits, whatever the other slots are."""
    centre = (low + high) / 2
    start(tape, slot)
    _settle_error(tape, slot, centre, 0.0, larger(high - centre, centre - low) * (1 + ROUNDING), low, high, -1, -1)


@kernel
def affine(
    tape: Tape,
    slot: int,
    sources: Pointer,
    weights: Pointer,
    count: int,
    bias: float,
    doubt: float,
    weight_doubt: float,
) -> None:
    """slot = bias + weights . sources. The bias may be off by `doubt`, and each weight by `weight_doubt`.

    Each number may also be off by one rounding of its own.
    """
    start(tape, slot)
    centre = low = high = bias
    loose, size, sizes = 0.0, abs(bias), 0.0
    for k in range(count):
        source, weight = sources[k], weights[k]
        sizes += size_of(tape, source)
        if weight != 0:
            add(tape, slot, weight, source)
            centre += weight * tape.centre[source]
            loose += abs(weight) * tape.loose[source]
            size += abs(weight) * size_of(tape, source)
            low += weight * (tape.low[source] if weight > 0 else tape.high[source])
            high += weight * (tape.high[source] if weight > 0 else tape.low[source])
    rounding = (count + 8) * EPSILON
    slack = rounding * size + 2 * (doubt + weight_doubt * sizes) + TINY
    finish(tape, slot, centre, loose * (1 + rounding) + slack, low - slack, high + slack)


@kernel
def dense(tape: Tape, first: int, height: int, sources: Pointer, count: int, data: Pointer) -> None:
    """`affine` for `height` slots, a multiple of four, that read the same sources.

    The data are the weights' doubt, the biases, their doubts, and the matrix by columns and then by padded rows.
    """
    columns = at(data, 1 + 2 * height)
    length = active = 0
    for k in range(count):
        length = max(length, tape.length[sources[k]])
    for k in range(count):
        if tape.length[sources[k]]:
            extend(tape, sources[k], length)
            tape.places[2 * active], tape.places[2 * active + 1] = sources[k] * tape.stride, k * height
            active += 1
    for i in range(0, height, LANES):
        combine(tape.rows, (first + i) * tape.stride, tape.stride, at(columns, i), tape.places, active, length)
    for i in range(height):
        tape.length[first + i], tape.own[first + i] = length, 0.0
    _add_own_errors(tape, first, height, sources, count, at(columns, count * height))
    _finish_dense(tape, first, height, sources, count, data)


@inlined
def _add_own_errors(tape: Tape, first: int, height: int, sources: Pointer, count: int, matrix: Pointer) -> None:
    errors, erring, base = tape.work, tape.places, tape.column[sources[0]]
    n_erring, end, are_adjacent = 0, 0, True
    for k in range(count):
        errors[k] = tape.own[sources[k]]
        are_adjacent &= errors[k] > 0 and tape.column[sources[k]] == base + k
        if errors[k] > 0:
            erring[2 * n_erring], erring[2 * n_erring + 1] = k, tape.column[sources[k]]
            n_erring, end = n_erring + 1, max(end, tape.column[sources[k]] + 1)
    store(errors, count, splat(0.0))
    for i in range(height if n_erring else 0):
        row, weights = row_of(tape, first + i), at(matrix, i * padded(count))
        extend(tape, first + i, end)
        if are_adjacent:
            add_products(at(row, base), weights, errors, count & -LANES)
        for j in range(count & -LANES if are_adjacent else 0, n_erring):
            row[erring[2 * j + 1]] += weights[erring[2 * j]] * errors[erring[2 * j]]


@inlined
def _finish_dense(tape: Tape, first: int, height: int, sources: Pointer, count: int, data: Pointer) -> None:
    """The sums of `affine`, four slots at a time. An interval is carried as its middle and its radius."""
    rounding, sizes, work = (count + 8) * EPSILON, 0.0, tape.work
    for k in range(count):
        source = sources[k]
        sizes += size_of(tape, source)
        slack = rounding * size_of(tape, source)
        work[4 * k], work[4 * k + 1] = tape.centre[source], tape.loose[source] + slack
        work[4 * k + 2] = (tape.low[source] + tape.high[source]) / 2
        work[4 * k + 3] = (tape.high[source] - tape.low[source]) / 2 + 2 * slack
    sums = at(work, 4 * count)
    for i in range(0, height, LANES):
        centres = middles = load(data, 1 + i)
        loose = radii = splat(2.0) * (load(data, 1 + height + i) + splat(data[0] * sizes)) + splat(rounding) * abs(
            centres
        )
        for k in range(count):
            weights = load(data, 1 + (2 + k) * height + i)
            centres = multiply_add(weights, splat(work[4 * k]), centres)
            loose = multiply_add(abs(weights), splat(work[4 * k + 1]), loose)
            middles = multiply_add(weights, splat(work[4 * k + 2]), middles)
            radii = multiply_add(abs(weights), splat(work[4 * k + 3]), radii)
        store(sums, 0, centres)
        store(sums, LANES, loose * splat(1 + rounding) + splat(TINY))
        store(sums, 2 * LANES, middles)
        store(sums, 3 * LANES, radii * splat(1 + rounding) + splat(TINY))
        for j in range(LANES):
            middle, radius = sums[2 * LANES + j], sums[3 * LANES + j]
            finish(tape, first + i + j, sums[j], sums[LANES + j], middle - radius, middle + radius)


@inlined
def apply_line(tape: Tape, slot: int, source: int, line: Line, cause: int) -> None:
    """slot = f(source), for a line that encloses f on the source's interval."""
    start(tape, slot)
    if line.slope != 0:
        add(tape, slot, line.slope, source)
    steepness, offset = abs(line.slope), tape.centre[source] - line.pivot
    rounding = ROUNDING * (abs(line.value) + steepness * (abs(offset) + tape.radius[source]) + line.error) + TINY
    spread = steepness * (tape.radius[source] - tape.loose[source]) + rounding
    error = line.error + steepness * tape.loose[source] + rounding
    before, after = line.slope * (tape.low[source] - line.pivot), line.slope * (tape.high[source] - line.pivot)
    low = larger(line.least, line.value + smaller(before, after) - line.error - rounding)
    high = smaller(line.most, line.value + larger(before, after) + line.error + rounding)
    _settle_error(tape, slot, line.value + line.slope * offset, spread, error, low, high, cause, cause)


@kernel
def product(tape: Tape, slot: int, a: int, b: int) -> None:
    """a b = q a + p b - p q + (a - p) (b - q), for whichever pivots p and q leave the last term the less doubt."""
    p, q, shift, error = _pivots(tape, a, b)
    start(tape, slot)
    add(tape, slot, q, a)
    add(tape, slot, p, b)
    rounding = ROUNDING * size_of(tape, a) * size_of(tape, b) + TINY
    error += abs(q) * tape.loose[a] + abs(p) * tape.loose[b] + rounding
    low, high = _interval_product(tape, a, b)
    centre, spread = q * tape.centre[a] + p * (tape.centre[b] - q) + shift, norm(row_of(tape, slot), tape.length[slot])
    _settle_error(tape, slot, centre, spread, error, low, high, a, b)


@inlined
def _pivots(tape: Tape, a: int, b: int) -> tuple[float, float, float, float]:
    """p and q, and the middle and the radius of the range of (a - p) (b - q)."""
    p, q = (tape.low[a] + tape.high[a]) / 2, (tape.low[b] + tape.high[b]) / 2
    radius = larger(tape.high[a] - p, p - tape.low[a]) * larger(tape.high[b] - q, q - tape.low[b])
    if a == b:
        return p, q, radius / 2, radius / 2
    # About the centres, each symbol's square lies between 0 and 1.
    signed, sizes = dots(row_of(tape, a), row_of(tape, b), min(tape.length[a], tape.length[b]))
    other = tape.radius[a] * tape.radius[b] * GROWTH - sizes / 2
    return (tape.centre[a], tape.centre[b], signed / 2, other) if other < radius else (p, q, 0.0, radius)


@inlined
def _interval_product(tape: Tape, a: int, b: int) -> tuple[float, float]:
    first, second = tape.low[a] * tape.low[b], tape.low[a] * tape.high[b]
    third, fourth = tape.high[a] * tape.low[b], tape.high[a] * tape.high[b]
    low = smaller(smaller(first, second), smaller(third, fourth))
    high = larger(larger(first, second), larger(third, fourth))
    low, high = low - ROUNDING * abs(low) - TINY, high + ROUNDING * abs(high) + TINY
    return larger(low, 0.0) if a == b else low, high
