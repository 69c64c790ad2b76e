"""Keeping the number of symbols down by an ellipsoid, which takes in the generators that are given up.

Merging into a few generators widens the set each time, and what was merged is soon merged again. A linear map carries
an ellipsoid with no loss, and many segments fit one as well when they come one by one as when they come at once.
"""

from __future__ import annotations

import numpy as np

from verify._check.compiler import LANES, Pointer, at, inlined, kernel, load, splat, store
from verify._check.engine.vectors import EPSILON, GROWTH, TINY, clear, dot, norm, padded, set_products, set_scaled
from verify._check.engine.zonotope.pairs import GONE, Room, choose_leavers, pairs_room
from verify._check.engine.zonotope.reduction import Reduction
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, FAILED, SYMBOLS, Tape, row_of

# Outweighs the underflows in the shape matrix, whose rows are scaled to sizes near 1.
_FLOOR = 2.0**-200


@kernel
def absorb_smallest(tape: Tape, plan: Reduction, first: int) -> None:
    """For the states from the slot `first` on, whose rows hold four zeros beyond the last symbol."""
    n, base, room = plan.n_states, padded(plan.fixed), pairs_room(tape, plan.n_states)
    while tape.counters[SYMBOLS] > plan.most:
        start, stop = max(tape.counters[BALL_STOP], plan.fixed), base + padded(n)
        if tape.counters[SYMBOLS] + stop - start + 2 * LANES > tape.stride:
            tape.counters[FAILED] = 1
            return
        choose_leavers(tape, plan, first, start, plan.kept - stop)
        gone, kept = _sort_out(tape, room, start)
        for i in range(n):
            _lay_out(room, row_of(tape, first + i), at(room.images, i * tape.stride), plan.fixed, stop, gone, kept)
        _enclose(tape, room, first, n, gone, base)
        tape.counters[BALL_START], tape.counters[BALL_STOP], tape.counters[SYMBOLS] = base, stop, stop + kept


@inlined
def _sort_out(tape: Tape, room: Room, start: int) -> tuple[int, int]:
    """List the columns of the ellipsoid and of all that is gone in `by_loss`, and the others in `order`.

    `losses` gets the weights of the former. The sum of 1 / weight^2 over the parts is at most 1, and with these it
    gives the least trace by the metric. Returns the lengths of the lists.
    """
    base, columns, weights = tape.counters[BALL_START], room.by_loss, room.losses
    gone, kept, squares = tape.counters[BALL_STOP] - base, 0, 0.0
    for k in range(gone):
        squares += room.sizes[base + k] * room.sizes[base + k]
    whole = np.sqrt(squares)
    for k in range(gone):
        columns[k], weights[k] = base + k, whole
    for k in range(tape.counters[SYMBOLS] - start):
        column = start + room.order[k]
        if room.fates[k] == GONE:
            columns[gone], weights[gone] = column, room.sizes[column]
            whole, gone = whole + room.sizes[column], gone + 1
        else:
            room.order[kept], kept = column, kept + 1
    for k in range(gone):
        weights[k] = np.sqrt(whole / weights[k]) * GROWTH
    store(weights, gone, splat(0.0))
    return gone, kept


@inlined
def _lay_out(room: Room, row: Pointer, taken: Pointer, fixed: int, stop: int, gone: int, kept: int) -> None:
    """Take out what is gone, and put the rest after the ellipsoid's columns, which end at `stop`."""
    for k in range(gone):
        taken[k] = row[room.by_loss[k]]
    store(taken, gone, splat(0.0))
    for k in range(kept):
        room.products[k] = row[room.order[k]]
    clear(row, fixed, stop)
    set_scaled(at(row, stop), 1.0, room.products, 0, kept)
    store(row, stop + kept, splat(0.0))


@inlined
def _enclose(tape: Tape, room: Room, first: int, n: int, width: int, base: int) -> None:
    """With N the weighted columns, write a triangle L with L L' above N N', by Cholesky's method."""
    height, spare = padded(n), 1 + 2 * n * (width + n + 8) * EPSILON
    clear(room.units, 0, n * height)
    for i in range(n):
        gone, found = at(room.images, i * tape.stride), at(room.units, i * height)
        scale = 1 / (norm(gone, width) + TINY)
        set_scaled(gone, scale, gone, 0, width)
        set_products(gone, gone, room.losses, width)
        for j in range(i):
            other = at(room.units, j * height)
            found[j] = (dot(gone, at(room.images, j * tape.stride), width) - dot(found, other, j)) / other[j]
        found[i] = np.sqrt(dot(gone, gone, width) * spare + _FLOOR - dot(found, found, i))
        row = at(row_of(tape, first + i), base)
        for j in range(0, height, LANES):
            store(row, j, load(found, j) / splat(scale))
        tape.remainder[first + i] = (tape.remainder[first + i] + EPSILON * norm(row, height) + TINY) * GROWTH
