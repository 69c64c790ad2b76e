"""The tape: for every slot an affine form in symbols e, each between -1 and 1, and an interval.

    value = centre + row . e + own * e[column] + a remainder of at most `remainder`,    low <= value <= high

The symbols are shared between slots, and so say how they move together. The first run over the starting cell.
A nonlinear operation adds one for its error, its `own`. Rounding, and errors too small for a symbol, are `remainder`.
Some neighbouring symbols may also have a 2-norm of at most 1, so that their generators span an ellipsoid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel, load, splat, total
from verify._check.engine.relaxations.lines import Line
from verify._check.engine.vectors import (
    EPSILON,
    GROWTH,
    ROUNDING,
    TINY,
    add_scaled,
    clear,
    dots,
    larger,
    norm,
    padded,
    rounded_off,
    set_long_sum,
    set_scaled,
    set_sum,
    smaller,
)

# The counters: the symbols in use, whether some slot has failed to be finite or is empty, and the symbols that lie in
# the unit ball. Those fill whole vectors, as do the first `MOVING` symbols: the next as many are these times one number
# between -1 and 1.
SYMBOLS, FAILED, BALL_START, BALL_STOP, MOVING, COUNTERS = range(6)
# An error below this share of its slot's radius gets no symbol.
SLIGHT = 2.0**-24


class Tape(NamedTuple):
    """`radius` bounds a slot's distance from its centre. A row is zero from `length` on, whatever is stored there.

    `causes` names two slots for each symbol whose width gave rise to it; no proof rests on that. Outside this folder a
    kernel reads only `centre`, `radius`, `low`, `high` and `counters`.

    `choices` says which side each jump takes, as in `relaxations/sides.py`. While it is all zeros, none takes a side.

    `work` and `places` are scratch space. A kernel takes its part of them through a function named `*_room`, which the
    allocator also runs, to measure them.
    """

    rows: Pointer
    stride: int
    centre: Pointer
    radius: Pointer
    remainder: Pointer
    own: Pointer
    low: Pointer
    high: Pointer
    length: Integers
    column: Integers
    counters: Integers
    causes: Integers
    choices: Integers
    work: Pointer
    places: Integers


@inlined
def row_of(tape: Tape, slot: int) -> Pointer:
    return at(tape.rows, slot * tape.stride)


@inlined
def coefficient(tape: Tape, slot: int, side: int) -> float:
    """The slot's entry for one of the cell's own symbols."""
    return row_of(tape, slot)[side] if side < tape.length[slot] else 0.0


@inlined
def rows_room(tape: Tape) -> tuple[Pointer, Pointer, Integers]:
    """Two rows, and an integer for each symbol."""
    first, second = carve(tape.work, tape.stride + LANES, tape.stride)
    return first, second, carve(tape.places, tape.stride)[0]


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
def _add_own(tape: Tape, slot: int, weight: float, source: int) -> float:
    """Add a multiple of the source's own symbol. Returns by how much the norm grows, or infinity if it may cancel."""
    if not tape.own[source] > 0:
        return 0.0
    row, column, entry = row_of(tape, slot), tape.column[source], weight * tape.own[source]
    extend(tape, slot, column + 1)
    before = row[column]
    row[column] = before + entry
    return abs(entry) if before == 0 else math.inf


@inlined
def _set_sum(tape: Tape, slot: int, a: float, left: int, b: float, right: int) -> float:
    """Make the row the weighted sum of two others. Returns its `norm`."""
    long, short = tape.length[left], tape.length[right] if b != 0 else 0
    tape.length[slot], tape.own[slot] = max(long, short), 0.0
    return set_sum(row_of(tape, slot), a, row_of(tape, left), long, b, row_of(tape, right), short)


@inlined
def _set_row(tape: Tape, slot: int, sources: Integers, weights: Pointer, count: int) -> float:
    if 0 < count <= 2:
        return _set_sum(tape, slot, weights[0], sources[0], weights[1] if count == 2 else 0.0, sources[count - 1])
    tape.length[slot], tape.own[slot] = align(tape, sources, count), 0.0
    return set_long_sum(row_of(tape, slot), tape.rows, tape.stride, sources, weights, count, tape.length[slot])


@inlined
def align(tape: Tape, slots: Integers, count: int) -> int:
    """Extend the rows to the length of the longest, and return it."""
    length = 0
    for k in range(count):
        length = max(length, tape.length[slots[k]])
    for k in range(count):
        extend(tape, slots[k], length)
    return length


@inlined
def _known_norm(tape: Tape, slot: int, spread: float) -> float:
    """How far the row reaches, given a bound on its `norm` or infinity."""
    row, length = row_of(tape, slot), tape.length[slot]
    spread = spread if spread < math.inf else norm(row, length)
    start, stop = tape.counters[BALL_START], min(tape.counters[BALL_STOP], length)
    return rounded_off(spread, row, start, stop) if start < stop else spread


@inlined
def spread_of(tape: Tape, slot: int) -> float:
    return _known_norm(tape, slot, math.inf)


@inlined
def settle(tape: Tape, slot: int, centre: float, spread: float, remainder: float, low: float, high: float) -> None:
    """Complete a slot whose symbols have at most the norm `spread`. The narrower of its two ranges counts."""
    radius = (spread + remainder) * GROWTH + TINY
    reach = radius + EPSILON * abs(centre)
    tape.centre[slot], tape.radius[slot], tape.remainder[slot] = centre, radius, remainder
    tape.low[slot], tape.high[slot] = larger(low, centre - reach), smaller(high, centre + reach)
    if not (4 * (abs(centre) + radius) < math.inf and tape.low[slot] <= tape.high[slot]):
        tape.counters[FAILED] = 1


@inlined
def finish(tape: Tape, slot: int, centre: float, remainder: float, low: float, high: float) -> None:
    settle(tape, slot, centre, spread_of(tape, slot), remainder, low, high)


@kernel
def narrow(tape: Tape, slot: int) -> None:
    """With moving symbols a row is a + s b, whose norm is greatest at s = 1 or s = -1. Limit the interval by that."""
    row, base, start, stop = (
        row_of(tape, slot),
        tape.counters[MOVING],
        tape.counters[BALL_START],
        tape.counters[BALL_STOP],
    )
    extend(tape, slot, 2 * base)
    earlier = later = splat(0.0)
    for column in range(0, base, LANES):
        if not start <= column < stop:
            a, b = load(row, column), load(row, base + column)
            earlier, later = earlier + abs(a - b), later + abs(a + b)
    spread = larger(total(earlier), total(later)) + norm(at(row, 2 * base), tape.length[slot] - 2 * base)
    for first in range(start, start + 2 * base, base):
        spread += rounded_off(norm(at(row, first), stop - start), row, first, first + stop - start)
    centre = tape.centre[slot]
    reach = (spread + tape.own[slot] + tape.remainder[slot]) * GROWTH + TINY + EPSILON * abs(centre)
    tape.low[slot] = larger(centre - reach, tape.low[slot])
    tape.high[slot] = larger(smaller(centre + reach, tape.high[slot]), tape.low[slot])


@inlined
def new_symbol(tape: Tape, cause: int, other_cause: int) -> int:
    column = tape.counters[SYMBOLS]
    tape.counters[SYMBOLS] += 1
    tape.causes[2 * column], tape.causes[2 * column + 1] = cause, other_cause
    return column


@inlined
def settle_error(
    tape: Tape, slot: int, centre: float, spread: float, error: float, low: float, high: float, a: int, b: int
) -> None:
    """Complete a slot, with a symbol of its own for its error if that is worth one and there is room."""
    if (
        error > SLIGHT * spread + 4 * ROUNDING * abs(centre) + 16 * TINY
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
    settle_error(tape, slot, centre, 0.0, larger(high - centre, centre - low) * (1 + ROUNDING), low, high, -1, -1)


@inlined
def affine(
    tape: Tape,
    slot: int,
    sources: Integers,
    weights: Pointer,
    count: int,
    bias: float,
    inaccuracy: float,
    weight_inaccuracy: float,
) -> None:
    """slot = bias + weights . sources. The bias may be off by `inaccuracy`, and each weight by `weight_inaccuracy`.

    Each number may also be off by one rounding of its own.
    """
    spread = _set_row(tape, slot, sources, weights, count)
    centre = low = high = bias
    remainder, size, sizes = 0.0, abs(bias), 0.0
    for k in range(count):
        source, weight = sources[k], weights[k]
        spread += _add_own(tape, slot, weight, source)
        sizes += size_of(tape, source)
        centre += weight * tape.centre[source]
        remainder += abs(weight) * tape.remainder[source]
        size += abs(weight) * size_of(tape, source)
        low += smaller(weight * tape.low[source], weight * tape.high[source])
        high += larger(weight * tape.low[source], weight * tape.high[source])
    rounding = (count + 8) * EPSILON
    slack = rounding * size + 2 * (inaccuracy + weight_inaccuracy * sizes) + TINY
    settle(
        tape,
        slot,
        centre,
        _known_norm(tape, slot, spread),
        remainder * (1 + rounding) + slack,
        low - slack,
        high + slack,
    )


@kernel
def sum_of_two(tape: Tape, slot: int, first: int, weight: float, second: int) -> None:
    """slot = first + weight * second."""
    weights, _, sources = rows_room(tape)
    sources[0], sources[1], weights[0], weights[1] = first, second, 1.0, weight
    affine(tape, slot, sources, weights, 2, 0.0, 0.0, 0.0)


@inlined
def nonlinear_part(tape: Tape, first: int, n: int, weights: Pointer, sums: Pointer) -> float:
    """For n slots from `first` on, the size of all that their weighted sum has beyond its first n symbols.

    The caller allows for the rounding. `sums` is room for a row and a vector.
    """
    length, remainder = n, 0.0
    for i in range(n):
        length = max(length, tape.length[first + i])
    clear(sums, 0, length + LANES)
    for i in range(n):
        add_scaled(sums, weights[i], row_of(tape, first + i), tape.length[first + i])
        remainder += abs(weights[i]) * tape.remainder[first + i]
    return norm(at(sums, n), length - n) + remainder


@inlined
def apply_line(tape: Tape, slot: int, source: int, line: Line, cause: int) -> None:
    """slot = f(source), for a line that encloses f on the source's interval."""
    start(tape, slot)
    if line.slope != 0:
        tape.length[slot] = tape.length[source]
        set_scaled(row_of(tape, slot), line.slope, row_of(tape, source), 0, tape.length[source])
        _add_own(tape, slot, line.slope, source)
    steepness, offset = abs(line.slope), tape.centre[source] - line.pivot
    rounding = ROUNDING * (abs(line.value) + steepness * (abs(offset) + tape.radius[source]) + line.error) + TINY
    spread = steepness * (tape.radius[source] - tape.remainder[source]) + rounding
    error = line.error + steepness * tape.remainder[source] + rounding
    before, after = line.slope * (tape.low[source] - line.pivot), line.slope * (tape.high[source] - line.pivot)
    low = larger(line.least, line.value + smaller(before, after) - line.error - rounding)
    high = smaller(line.most, line.value + larger(before, after) + line.error + rounding)
    settle_error(tape, slot, line.value + line.slope * offset, spread, error, low, high, cause, cause)


@inlined
def product(tape: Tape, slot: int, a: int, b: int) -> None:
    """a b = q a + p b - p q + (a - p) (b - q), for whichever pivots p and q leave the last term the narrower."""
    p, q, shift, error = _pivots(tape, a, b)
    spread = _set_sum(tape, slot, q, a, p, b) + _add_own(tape, slot, q, a) + _add_own(tape, slot, p, b)
    rounding = ROUNDING * size_of(tape, a) * size_of(tape, b) + TINY
    error += abs(q) * tape.remainder[a] + abs(p) * tape.remainder[b] + rounding
    low, high = _interval_product(tape, a, b)
    centre = q * tape.centre[a] + p * (tape.centre[b] - q) + shift
    settle_error(tape, slot, centre, _known_norm(tape, slot, spread), error, low, high, a, b)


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
