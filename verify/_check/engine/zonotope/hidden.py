"""One hidden layer of a network, with its neurons across the vector lanes.

The neurons get no slots. Their forms are not in the tape's symbols, which are many, but in the network's own: the
deviation of each input from its centre, and the error of each neuron. Each of these has a magnitude that bounds it,
and a column with its coefficient in every neuron of the layer at hand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from verify._check.compiler import (
    BLOCK,
    LANES,
    Integers,
    Pointer,
    Vector,
    at,
    carve,
    inlined,
    load,
    maxima,
    minima,
    multiply_add,
    splat,
    store,
    total,
)
from verify._check.engine.relaxations.lines import Line
from verify._check.engine.relaxations.scalar import LINE_WORK, PIECEWISE, TABULATED, line_of, piecewise_line
from verify._check.engine.relaxations.smooth import fetched_line, line_at, worked_line
from verify._check.engine.vectors import (
    EPSILON,
    GROWTH,
    ROUNDING,
    TINY,
    clear,
    combine,
    padded,
    set_products,
    store_four,
    weighted_sums,
)
from verify._check.engine.zonotope.sums import RANGES, Ranges, ranges_at
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, MOVING, Tape

# The code starts with the numbers of inputs and of layers, the greatest height, the room for symbols, and the number of
# a cell's sides. Then come the inputs' slots, each layer, and the places of the outputs' matrix and
# noise.
INPUTS, LAYERS, HEIGHT, MOST_SYMBOLS, SIDES, HEADER = range(6)
# A layer is its number of neurons, the places of its matrix and its noise, its function's kind and data, and each
# neuron's anchor. Without noise, that place is -1.
NEURONS, MATRIX, NOISE, KIND, DATA, ANCHORS = range(6)


class _Lines(NamedTuple):
    """Each number of `Line` for the neurons of a layer, side by side."""

    pivot: Pointer
    value: Pointer
    slope: Pointer
    error: Pointer
    least: Pointer
    most: Pointer


class Room(NamedTuple):
    """`before` and `after` are a layer's arguments and values. `samples` is for working out a line.

    `rests` has the part of each magnitude that no row on the tape stands for. `newest` lists the layer's own neurons
    that have a symbol. Those of the layer before have their columns in the matrix, at `fresh`; all others in `carried`.
    `traces` has for each layer its radii, the effects of its errors and its parts in the cell's sides. No proof rests
    on those, nor on `origins`, the place of each error's effect.
    """

    samples: Pointer
    before: Ranges
    after: Ranges
    lines: _Lines
    gains: Pointer
    noise: Pointer
    magnitudes: Pointer
    rests: Pointer
    effects: Pointer
    carried: Pointer
    passed: Pointer
    traces: Pointer
    trace: int
    pairs: Integers
    offsets: Integers
    fresh: Integers
    newest: Integers
    origins: Integers


class Stage(NamedTuple):
    """A layer's first `n_carried` symbols have their columns in `columns`, the rest in `weights`."""

    n_neurons: int
    height: int
    weights: Pointer
    columns: Pointer
    n_carried: int
    n_symbols: int


@inlined
def network_room(tape: Tape, code: Integers) -> Room:
    height, most, trace = code[HEIGHT], code[MOST_SYMBOLS], (2 + padded(code[SIDES])) * code[HEIGHT]
    six, area = RANGES * height, height * most
    samples, before, after, lines, gains, noise, magnitudes, rests, effects, carried, passed, traces = carve(
        tape.work, LINE_WORK, six, six, six, height, height, most, most, most, area, area, code[LAYERS] * trace
    )
    pairs, offsets, fresh, newest, origins = carve(tape.places, 2 * height, most, most, most, most)
    a, b, c, d, e, f = ranges_at(lines, height)
    return Room(
        samples, ranges_at(before, height), ranges_at(after, height), _Lines(a, b, c, d, e, f), gains, noise,
        magnitudes, rests, effects, carried, passed, traces, trace, pairs, offsets, fresh, newest, origins,
    )  # fmt: skip


@inlined
def _column(room: Room, layer: Stage, c: int) -> Pointer:
    if c < layer.n_carried:
        return at(layer.columns, c * layer.height)
    return at(layer.weights, room.fresh[c - layer.n_carried])


@inlined
def carry(room: Room, layer: Stage, weights: Pointer, height: int, n_symbols: int) -> None:
    """Take the layer's columns through its slopes and the next matrix. Its own errors become the fresh ones."""
    for c in range(layer.n_symbols):
        set_products(at(room.passed, c * layer.height), room.lines.slope, _column(room, layer, c), layer.height)
    for k in range(n_symbols - layer.n_symbols):
        room.fresh[k] = room.newest[k] * height
    active = 0
    for j in range(layer.n_neurons):
        room.pairs[2 * active], room.pairs[2 * active + 1] = j * height, j
        active += room.lines.slope[j] != 0
    for c in range(0, layer.n_symbols, LANES):
        passed = at(room.passed, c * layer.height)
        combine(at(room.carried, c * height), height, weights, passed, layer.height, room.pairs, active, height)


@inlined
def spread(
    tape: Tape, room: Room, layer: Stage, sources: Pointer, count: int, length: int, n_sides: int, trace: Pointer
) -> None:
    """Start each radius with the norm of the row that the inputs' rows add up to, which is not kept."""
    for c in range(count):
        room.pairs[2 * c], room.pairs[2 * c + 1] = c * layer.height, sources[c] * tape.stride
    start, stop = tape.counters[BALL_START], min(tape.counters[BALL_STOP], length)
    base = tape.counters[MOVING] if length >= 2 * tape.counters[MOVING] else 0
    for i in range(0, layer.height, BLOCK):
        columns = at(layer.columns, i)
        left = right = splat(0.0)
        for column in range(0, length, LANES):
            if start <= column < stop or n_sides <= column < 2 * base:
                continue
            a, b, c0, d, e, f, g, h = weighted_sums(columns, at(tape.rows, column), 1, room.pairs, count)
            a, b, c0, d, e, f, g, h = abs(a), abs(b), abs(c0), abs(d), abs(e), abs(f), abs(g), abs(h)
            if column >= base:
                left, right = left + ((a + b) + (c0 + d)), right + ((e + f) + (g + h))
            if column < n_sides:
                store_four(at(trace, (2 + column) * layer.height + i), layer.height, a, b, c0, d)
                store_four(at(trace, (2 + column) * layer.height + i + LANES), layer.height, e, f, g, h)
        if start < stop:
            first, second = _lengths(tape, room, columns, count, start, stop)
            left, right = left + first, right + second
        if base:
            first, second = _moving_norms(tape, room, columns, count, base)
            left, right = left + first, right + second
        store(trace, i, left)
        store(trace, i + LANES, right)


@inlined
def _norm(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    return (abs(a) + abs(b)) + (abs(c) + abs(d))


@inlined
def _moving_norms(tape: Tape, room: Room, columns: Pointer, count: int, base: int) -> tuple[Vector, Vector]:
    """As in `narrow`, for a block of those rows: the part of all moving symbols but those of the ball itself."""
    start, stop = tape.counters[BALL_START], tape.counters[BALL_STOP]
    left = right = left_later = right_later = splat(0.0)
    for column in range(0, base, LANES):
        if not start <= column < stop:
            a, b, c, d, e, f, g, h = weighted_sums(columns, at(tape.rows, column), 1, room.pairs, count)
            p, q, r, s, t, u, v, w = weighted_sums(columns, at(tape.rows, base + column), 1, room.pairs, count)
            left, left_later = left + _norm(a - p, b - q, c - r, d - s), left_later + _norm(a + p, b + q, c + r, d + s)
            right = right + _norm(e - t, f - u, g - v, h - w)
            right_later = right_later + _norm(e + t, f + u, g + v, h + w)
    first, second = _lengths(tape, room, columns, count, base + start, base + stop)
    return maxima(left, left_later) + first, maxima(right, right_later) + second


@inlined
def _lengths(tape: Tape, room: Room, columns: Pointer, count: int, start: int, stop: int) -> tuple[Vector, Vector]:
    """The 2-norms of a block of those rows over these symbols. The 1-norms serve where squares are out of range."""
    left = right = splat(0.0)
    left_squares = right_squares = splat(TINY)
    for column in range(start, stop, LANES):
        a, b, c, d, e, f, g, h = weighted_sums(columns, at(tape.rows, column), 1, room.pairs, count)
        left, right = left + _norm(a, b, c, d), right + _norm(e, f, g, h)
        left_squares = left_squares + (multiply_add(a, a, b * b) + multiply_add(c, c, d * d))
        right_squares = right_squares + (multiply_add(e, e, f * f) + multiply_add(g, g, h * h))
    return minima(np.sqrt(left_squares), left), minima(np.sqrt(right_squares), right)


@inlined
def bound(room: Room, layer: Stage, radii: Pointer) -> float:
    """Complete the arguments' radii and intervals. Their sizes leave out the centres. Returns their part of the floor.

    That is not finite unless all of them are, with room to spare.
    """
    extent = splat(0.0)
    for i in range(0, layer.height, BLOCK):
        left_size = left_rest = load(room.before.own, i) + load(room.before.remainder, i)
        right_size = right_rest = load(room.before.own, i + LANES) + load(room.before.remainder, i + LANES)
        for c in range(layer.n_carried):
            column, magnitude, rest = (
                at(layer.columns, c * layer.height),
                splat(room.magnitudes[c]),
                splat(room.rests[c]),
            )
            left, right = abs(load(column, i)), abs(load(column, i + LANES))
            left_size, right_size = multiply_add(left, magnitude, left_size), multiply_add(right, magnitude, right_size)
            left_rest, right_rest = multiply_add(left, rest, left_rest), multiply_add(right, rest, right_rest)
        extent = extent + _settle(room.before, radii, i, left_size, left_rest)
        extent = extent + _settle(room.before, radii, i + LANES, right_size, right_rest)
    return TINY * (4 * total(extent))


@inlined
def _settle(before: Ranges, radii: Pointer, i: int, size: Vector, rest: Vector) -> Vector:
    """The narrower of two ranges counts. Whatever they are, the ends are left in order, as the tables need."""
    centre, radius = load(before.centre, i), (load(radii, i) + rest) * splat(GROWTH)
    reach = radius + splat(EPSILON) * abs(centre)
    low = minima(maxima(load(before.low, i), centre - reach), centre + reach)
    store(radii, i, radius)
    store(before.size, i, size * splat(GROWTH))
    store(before.low, i, low)
    store(before.high, i, maxima(minima(load(before.high, i), centre + reach), low))
    return abs(centre) + size + radius


@inlined
def find_lines(room: Room, layer: Stage, entry: Integers, numbers: Pointer) -> None:
    """Ready lines are looked up first, in a short loop whose reads from memory overlap."""
    low, high, lines, places, work = room.before.low, room.before.high, room.lines, room.pairs, room.samples
    kind, data, anchors = entry[KIND], at(numbers, entry[DATA]), at(entry, ANCHORS)
    if kind == TABULATED:
        for i in range(layer.n_neurons):
            places[i] = fetched_line(data, low[i], high[i])
        for i in range(layer.n_neurons):
            if places[i]:
                _put_line(lines, i, line_at(data, places[i]))
            else:
                _put_line(lines, i, worked_line(data, at(numbers, anchors[i]), low[i], high[i], work))
    elif kind == PIECEWISE:
        for i in range(layer.n_neurons):
            _put_line(lines, i, piecewise_line(data, low[i], high[i], work))
    else:
        for i in range(layer.n_neurons):
            _put_line(lines, i, line_of(kind, data, at(numbers, anchors[i]), low[i], high[i], work))
    for i in range(layer.n_neurons, layer.height):
        _put_line(lines, i, Line(0.0, 0.0, 0.0, 0.0, 0.0, 0.0))


@inlined
def _put_line(lines: _Lines, i: int, line: Line) -> None:
    lines.pivot[i], lines.value[i], lines.slope[i], lines.error[i], lines.least[i], lines.most[i] = line


@inlined
def apply_lines(room: Room, layer: Stage, radii: Pointer, floor: float, share: float) -> float:
    """`apply_line`, with every error in the remainder. `gains` gets the least error that is worth a symbol.

    That is about this share of the radius. Returns the errors' part of the floor.
    """
    before, after, lines, extent = room.before, room.after, room.lines, splat(0.0)
    for i in range(0, layer.height, LANES):
        pivot, value, slope = load(lines.pivot, i), load(lines.value, i), load(lines.slope, i)
        offset, spread = load(before.centre, i) - pivot, abs(slope) * load(before.size, i)
        centre, band = value + slope * offset, load(lines.error, i)
        band = band + (splat(ROUNDING) * (abs(value) + abs(slope * offset) + spread + band) + splat(floor))
        error = band + abs(slope) * load(before.remainder, i)
        first, last = slope * (load(before.low, i) - pivot), slope * (load(before.high, i) - pivot)
        extent = extent + error
        store(after.centre, i, centre)
        store(after.remainder, i, error)
        store(after.size, i, abs(centre) + spread + error)
        store(after.low, i, maxima(load(lines.least, i), value + minima(first, last) - band))
        store(after.high, i, minima(load(lines.most, i), value + maxima(first, last) + band))
        slight = splat(share) * abs(slope) * load(radii, i) + splat(4 * ROUNDING) * abs(centre) + splat(16 * floor)
        store(room.gains, i, slight)
    return TINY * total(extent)


@inlined
def give_symbols(room: Room, layer: Stage, most: int, origin: int) -> int:
    """Make each error that is worth it a symbol, while there is room. Returns the number of all symbols."""
    after, count = room.after, layer.n_symbols
    clear(after.own, 0, layer.height)
    clear(room.traces, origin, origin + layer.height)
    for j in range(layer.n_neurons if count < most else 0):
        error = after.remainder[j]
        if error > room.gains[j] and count < most:
            room.magnitudes[count], room.origins[count], room.newest[count - layer.n_symbols] = error, origin + j, j
            after.own[j], after.remainder[j], room.rests[count] = error, 0.0, error
            count += 1
    return count
