"""One linearisation for many steps. After j of them, the states are written as

    x = P(e) + s M(e) + sides * t,        s = -1 + j * pace,

for affine forms P and M in the symbols e so far. M is a guess at half the way, and t is what that misses. One step from
the whole set, with new symbols for s, s e and t, gives t+ = A t + U(e) + s V(e) + E w for all s and t between -1 and 1.
That map is iterated while t is proved to stay so.

In scratch space a form is a row of `base` entries, a multiple of four, and then a vector that starts with its centre.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel, load, splat, store, total
from verify._check.engine.vectors import (
    GROWTH,
    ROUNDING,
    TINY,
    add_scaled,
    clear,
    combine,
    norm,
    padded,
    rounded_off,
    set_scaled,
    set_sum,
)
from verify._check.engine.zonotope.running import Layout, copy_slot
from verify._check.engine.zonotope.tape import (
    BALL_START,
    BALL_STOP,
    MOVING,
    SYMBOLS,
    Tape,
    extend,
    finish,
    narrow,
    row_of,
    size_of,
)


class Forecast(NamedTuple):
    """What the last linearisation says of the next. No proof rests on it.

    A step moved the states by `jacobian` times them, plus a form in the cell's symbols, which is a row of `biases`.
    `misses` has how fast each state left the guessed way.
    """

    jacobian: Pointer
    biases: Pointer
    misses: Pointer


class _Room(NamedTuple):
    """`matrix` is A, and `forms` has the rows of U and then of V. `spreads` bounds their parts in e.

    After j steps, t is a centre, plus S and Q times those parts, plus the sum of A^i E w_i over i < j, plus a rest.
    A row of `now` has that of S, of Q and of A^j E, and then that centre. `noise` bounds the sum, and `slack` the rest.
    A row of `first` has that of E, and of the first second difference of A^i E. `bends` adds up how far the others
    lie from that.
    """

    matrix: Pointer
    forms: Pointer
    first: Pointer
    before: Pointer
    now: Pointer
    later: Pointer
    spreads: Pointer
    rests: Pointer
    noise: Pointer
    bends: Pointer
    slack: Pointer
    next_slack: Pointer
    pairs: Integers


class _Turn(NamedTuple):
    """The pieces of `_Room` that take turns."""

    before: Pointer
    now: Pointer
    later: Pointer
    slack: Pointer
    next_slack: Pointer


@inlined
def linearisation_room(tape: Tape, n: int) -> _Room:
    height = padded(n)
    rows = height * tape.stride
    a, b, c, d, e, f, g, h, i, j, k, m = carve(
        tape.work, height * height, 2 * rows, rows, rows, rows, rows, 2 * height, n, n, n, n, n
    )
    return _Room(a, b, c, d, e, f, g, h, i, j, k, m, carve(tape.places, 4 * height)[0])


@inlined
def has_room(tape: Tape, n: int) -> bool:
    """For the new symbols of `widen_states`."""
    return 2 * padded(tape.counters[SYMBOLS]) + n + 4 * LANES < tape.stride


@kernel
def _multiply(
    tape: Tape, target: Pointer, matrix: Pointer, step: int, rows: Pointer, n: int, count: int, stop: int
) -> None:
    """The first `count` columns of a matrix of n rows, which lie `step` apart, times so many rows."""
    pairs = linearisation_room(tape, n).pairs
    for k in range(count):
        pairs[2 * k], pairs[2 * k + 1] = k * tape.stride, k
    for i in range(0, n, LANES):
        combine(at(target, i * tape.stride), tape.stride, rows, at(matrix, i * step), step, pairs, count, stop)


@inlined
def _spread(tape: Tape, form: Pointer, base: int) -> float:
    return rounded_off(norm(form, base), form, tape.counters[BALL_START], tape.counters[BALL_STOP])


@inlined
def _set_centre(form: Pointer, base: int, centre: float) -> None:
    clear(form, base, base + 2 * LANES)
    form[base] = centre


@kernel
def foresee(tape: Tape, n: int, fixed: int, forecast: Forecast, speeds: Pointer, turns: Pointer) -> None:
    """Leave the likely move of the next step in scratch space, and that move's own change. Write down their sizes."""
    room, base, sides = linearisation_room(tape, n), padded(tape.counters[SYMBOLS]), padded(fixed)
    for i in range(n):
        extend(tape, i, base)
        set_scaled(at(room.before, i * tape.stride), 1.0, row_of(tape, i), 0, base)
        _set_centre(at(room.before, i * tape.stride), base, tape.centre[i])
    _multiply(tape, room.now, forecast.jacobian, padded(n), room.before, n, n, base + 1)
    for i in range(n):
        move, bias = at(room.now, i * tape.stride), at(forecast.biases, i * (sides + LANES))
        add_scaled(move, 1.0, bias, sides)
        move[base] += bias[sides]
    _multiply(tape, room.later, forecast.jacobian, padded(n), room.now, n, n, base + 1)
    for i in range(n):
        move, turn = at(room.now, i * tape.stride), at(room.later, i * tape.stride)
        speeds[i], turns[i] = _spread(tape, move, base) + abs(move[base]), _spread(tape, turn, base) + abs(turn[base])


@kernel
def widen_states(tape: Tape, layout: Layout, steps: int, sides: Pointer) -> None:
    """Just after `foresee`: save the states, and replace them by the set for so many steps.

    The symbols from `base` on are s e, then s, and then t. The sides are raised to hold the remainders.
    """
    n, base, half = layout.n_states, padded(tape.counters[SYMBOLS]), (steps - 1) / 2
    room = linearisation_room(tape, n)
    for i in range(n):
        copy_slot(tape, layout.saved + i, i)
        row, move, turn = row_of(tape, i), at(room.now, i * tape.stride), at(room.later, i * tape.stride)
        extend(tape, i, 2 * base + n + 1 + LANES)
        set_sum(at(row, base), half, move, base + LANES, half * half, turn, base + LANES)
        for k in range(tape.counters[SYMBOLS], base):
            row[base + k] = 0.0
        add_scaled(row, 1.0, at(row, base), base)
        row[2 * base + 1 + i] = sides[i] = sides[i] + 2 * tape.remainder[i]
        finish(tape, i, tape.centre[i] + row[2 * base], 0.0, -math.inf, math.inf)
    tape.counters[SYMBOLS], tape.counters[MOVING] = 2 * base + n + 1, base
    for i in range(n):
        narrow(tape, i)


@kernel
def restore_states(tape: Tape, layout: Layout, symbols: int) -> None:
    for i in range(layout.n_states):
        copy_slot(tape, i, layout.saved + i)
    tape.counters[SYMBOLS] = symbols


@kernel
def iterate(
    tape: Tape, layout: Layout, fixed: int, symbols: int, steps: int, sides: Pointer, forecast: Forecast
) -> tuple[int, int]:
    """The carried block is one step from the widened states, which had so many `symbols` before.

    Make it the saved states after as many of the steps as that covers. Returns their number, which may be 0, and the
    first of the last new symbols, whose generators are minor.
    """
    n, base, room = layout.n_states, padded(symbols), linearisation_room(tape, layout.n_states)
    height, m, pace = padded(n), tape.counters[SYMBOLS] - (2 * base + n + 1), 2 / max(steps - 1, 1)
    if max(base, 2 * height) + 3 * m + 2 * n + 6 * LANES > tape.stride:
        return 0, 0
    _read_step(tape, layout, room, sides, base, m, pace)
    _learn(tape, layout, sides, base, fixed, forecast)
    turn, end, taken = _Turn(room.before, room.now, room.later, room.slack, room.next_slack), 2 * height + padded(m), 0
    while taken < steps and _is_within(tape, room, turn, n, end):
        turn, taken = _step(tape, room, turn, n, base, m, taken, taken * pace - 1), taken + 1
    if not taken:
        return 0, 0
    _multiply(tape, turn.later, turn.now, tape.stride, room.forms, n, 2 * height, base)
    for i in range(n):
        row, missed, noise = at(turn.now, i * tape.stride), at(turn.later, i * tape.stride), room.noise[i]
        size = abs(row[end]) + _weighted_size(row, room.spreads, 2 * height) + taken * taken * taken * noise
        rest = turn.slack[i] + (taken - 1) * (taken - 1) / 8 * room.bends[i] + (n + 8) * ROUNDING * size
        _set_centre(missed, base, row[end])
        _write_state(tape, layout, i, taken * pace - 1, sides[i], missed, rest, base)
        first, last = at(room.first, i * tape.stride), at(turn.before, i * tape.stride + 2 * height)
        _write_noise(tape, layout.carried + i, symbols, m, sides[i], taken, first, last)
        forecast.misses[i] = _miss(tape, room, i, base, steps, taken) * sides[i]
    tape.counters[SYMBOLS] = symbols + 3 * m
    return taken, symbols + 2 * m


@inlined
def _step(tape: Tape, room: _Room, turn: _Turn, n: int, base: int, m: int, taken: int, place: float) -> _Turn:
    """One step of t, with s at this place."""
    height, end = padded(n), 2 * padded(n) + padded(m)
    _multiply(tape, turn.later, room.matrix, height, turn.now, n, n, end + 1)
    for i in range(n):
        start = i * tape.stride
        row, later = at(turn.now, start), at(turn.later, start)
        later[i], later[height + i] = later[i] + 1, later[height + i] + place
        later[end] += room.forms[start + base] + place * room.forms[height * tape.stride + start + base]
        room.noise[i] += norm(at(row, 2 * height), m)
        turn.next_slack[i] = (room.rests[i] + _weighted_size(at(room.matrix, i * height), turn.slack, height)) * GROWTH
        if taken:
            usual, start = at(room.first, start + padded(m)), start + 2 * height
            room.bends[i] += _bend(at(turn.before, start), at(turn.now, start), at(turn.later, start), usual, m, taken)
    return _Turn(turn.now, turn.later, turn.before, turn.next_slack, turn.slack)


@inlined
def _miss(tape: Tape, room: _Room, i: int, base: int, steps: int, taken: int) -> float:
    """How fast t grew. A leap of one step guesses no way."""
    return room.noise[i] / taken + (room.spreads[i] + abs(room.forms[i * tape.stride + base])) * (steps > 1)


@inlined
def _read_step(tape: Tape, layout: Layout, room: _Room, sides: Pointer, base: int, m: int, pace: float) -> None:
    """Write down the map of t, and its start."""
    n, height = layout.n_states, padded(layout.n_states)
    clear(room.matrix, 0, height * height)
    clear(room.spreads, 0, 2 * height)
    clear(room.slack, 0, height)
    clear(room.next_slack, 0, height)
    for i in range(n, height):
        clear(room.forms, i * tape.stride, i * tape.stride + base + 2 * LANES)
        clear(room.forms, (height + i) * tape.stride, (height + i) * tape.stride + base + 2 * LANES)
    for i in range(n):
        slot, scale = layout.carried + i, 1 / sides[i]
        row, old, start = row_of(tape, slot), row_of(tape, i), at(room.now, i * tape.stride)
        u, v, first = (
            at(room.forms, i * tape.stride),
            at(room.forms, (height + i) * tape.stride),
            at(room.first, i * tape.stride),
        )
        for k in range(0, base, LANES):
            way = load(old, base + k)
            store(u, k, (load(row, k) - load(old, k) - splat(pace) * way) * splat(scale))
            store(v, k, (load(row, base + k) - way) * splat(scale))
        _set_centre(u, base, (tape.centre[slot] - tape.centre[i] - pace * old[2 * base]) * scale)
        _set_centre(v, base, (row[2 * base] - old[2 * base]) * scale)
        room.spreads[i], room.spreads[height + i] = _spread(tape, u, base) + TINY, _spread(tape, v, base) + TINY
        for k in range(n):
            room.matrix[i * height + k] = row[2 * base + 1 + k] * scale
        set_scaled(first, scale, at(row, 2 * base + 1 + n), 0, m)
        clear(first, padded(m), 2 * padded(m))
        clear(start, 0, 2 * height + padded(m) + 2 * LANES)
        set_scaled(at(start, 2 * height), 1.0, first, 0, m)
        size = (
            abs(tape.centre[slot]) + tape.remainder[slot] + norm(row, tape.counters[SYMBOLS]) + size_of(tape, i)
        ) * scale
        room.slack[i] = (tape.remainder[layout.saved + i] * GROWTH + ROUNDING * size_of(tape, i)) * scale
        room.rests[i] = tape.remainder[slot] * scale + (n + 8) * ROUNDING * size
        room.noise[i] = room.bends[i] = 0.0


@inlined
def _learn(tape: Tape, layout: Layout, sides: Pointer, base: int, fixed: int, forecast: Forecast) -> None:
    n, length = layout.n_states, padded(fixed)
    for i in range(n):
        slopes, bias = at(forecast.jacobian, i * padded(n)), at(forecast.biases, i * (length + LANES))
        set_sum(bias, 1.0, row_of(tape, layout.carried + i), length, -1.0, row_of(tape, i), length)
        bias[length] = tape.centre[layout.carried + i] - tape.centre[i]
        for k in range(n):
            slopes[k] = row_of(tape, layout.carried + i)[2 * base + 1 + k] / sides[k] - (i == k)
            add_scaled(bias, -slopes[k], row_of(tape, k), length)
            bias[length] -= slopes[k] * tape.centre[k]
        for k in range(fixed, length):
            bias[k] = 0.0


@inlined
def _weighted_size(row: Pointer, weights: Pointer, stop: int) -> float:
    sums = splat(0.0)
    for k in range(0, stop, LANES):
        sums = sums + abs(load(row, k)) * load(weights, k)
    return total(sums)


@inlined
def _is_within(tape: Tape, room: _Room, turn: _Turn, n: int, end: int) -> bool:
    is_within = True
    for i in range(n):
        row = at(turn.now, i * tape.stride)
        size = abs(row[end]) + _weighted_size(row, room.spreads, 2 * padded(n)) + room.noise[i] + turn.slack[i]
        is_within &= size * GROWTH <= 1
    return is_within


@inlined
def _bend(before: Pointer, now: Pointer, later: Pointer, usual: Pointer, m: int, taken: int) -> float:
    """How far the second difference lies from the `usual` one, which is the first."""
    sums = splat(0.0)
    for k in range(0, m, LANES):
        bend = (load(later, k) - load(now, k)) - (load(now, k) - load(before, k))
        if taken == 1:
            store(usual, k, bend)
        sums = sums + abs(bend - load(usual, k))
    return total(sums)


@inlined
def _write_state(
    tape: Tape, layout: Layout, i: int, place: float, side: float, missed: Pointer, rest: float, base: int
) -> None:
    """P + s M + side t, but for the part of t that is due to w."""
    slot, old = layout.carried + i, row_of(tape, i)
    set_sum(row_of(tape, slot), place, at(old, base), base, side, missed, base)
    add_scaled(row_of(tape, slot), 1.0, old, base)
    tape.centre[slot] = tape.centre[i] + (place * old[2 * base] + side * missed[base])
    tape.remainder[slot] = (side * rest + ROUNDING * size_of(tape, i) + TINY) * GROWTH


@inlined
def _write_noise(
    tape: Tape, slot: int, start: int, m: int, side: float, steps: int, first: Pointer, last: Pointer
) -> None:
    """A^i E lies near a parabola from the first to the last, which gives a generator for each end and for the bend."""
    row, weight = at(row_of(tape, slot), start), side * (steps / 2)
    set_scaled(row, weight, first, 0, m)
    set_scaled(at(row, m), weight, last, 0, m)
    set_scaled(at(row, 2 * m), side * (steps * (steps - 1) * (steps - 2) / 12), at(first, padded(m)), 0, m)
    clear(row, 3 * m, 3 * m + 2 * LANES)
    tape.length[slot] = padded(start + 3 * m)
    finish(tape, slot, tape.centre[slot], tape.remainder[slot], -math.inf, math.inf)
