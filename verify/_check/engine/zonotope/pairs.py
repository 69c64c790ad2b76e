"""Pairing generators that are nearly parallel: the larger takes the smaller's part along it, which leaves a small rest.

Only `pair_up` changes the set. Sizes and angles are by the metric, and no proof rests on them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel, load, maxima, splat, store
from verify._check.engine.vectors import (
    EPSILON,
    GROWTH,
    ROUNDING,
    TINY,
    add_products,
    clear,
    combine,
    larger,
    padded,
    set_scaled,
    smaller,
)
from verify._check.engine.zonotope.reduction import Reduction, sort_down
from verify._check.engine.zonotope.tape import SYMBOLS, Tape, row_of

# Fewer than so many of a step's new generators stay as they are: those that are more than that share of them all.
MOST_SPARED = 64
# Up to this sine of their angle, a pair loses less than a merged generator does.
_WIDEST = 0.25
# A generator below this share of the mean size is not worth the search for a partner.
_DUST = 0.01
# Sizes are shares of the whole set's, and are kept within these limits.
_LEAST, _MOST = 2.0**-100, 2.0**100
_ALONE = -1
# What becomes of a generator. A host has taken a part of another, and stays.
FREE, HOST, GONE = range(3)


class Room(NamedTuple):
    """`images` and `sizes` are in the order of the columns. The other lists go by falling size, as `order` has it.

    `units` has the generators' directions, and `cosines` their angles with their `partners`.
    """

    images: Pointer
    units: Pointer
    products: Pointer
    sizes: Pointer
    cosines: Pointer
    losses: Pointer
    lanes: Pointer
    order: Integers
    by_loss: Integers
    partners: Integers
    fates: Integers
    places: Integers


@inlined
def pairs_room(tape: Tape, count: int) -> Room:
    row, rows = tape.stride, padded(count) * tape.stride
    images, units, products, sizes, cosines, losses, lanes = carve(
        tape.work, rows, rows, LANES * row, row, row, row, LANES
    )
    order, by_loss, partners, fates, places = carve(tape.places, row, row, row, row, 2 * count)
    return Room(images, units, products, sizes, cosines, losses, lanes, order, by_loss, partners, fates, places)


@inlined
def pair_up(tape: Tape, first: int, count: int, host: int, column: int, share: float) -> None:
    """For any t, the generators g and h span no more than (1 + |t|) g and h - t g."""
    for slot in range(first, first + count):
        row = row_of(tape, slot)
        longer = (1 + abs(share)) * row[host]
        tape.remainder[slot] = (tape.remainder[slot] + ROUNDING * (abs(longer) + abs(row[column])) + TINY) * GROWTH
        row[host], row[column] = longer, row[column] - share * row[host]


@kernel
def spare_largest(tape: Tape, plan: Reduction, first: int, count: int, fresh: int) -> int:
    """Put the largest generators from `fresh` on first, and pair the others with them. Returns where those start."""
    room, width, spared = pairs_room(tape, count), tape.counters[SYMBOLS] - fresh, 0
    whole = _measure(tape, plan, first, count, fresh)
    for k in range(width):
        if room.sizes[k] * MOST_SPARED > whole:
            _set_unit(tape, room, count, spared, k)
            room.order[spared], room.losses[spared], spared = k, room.sizes[k], spared + 1
    _end_units(tape, room, count, spared)
    for k in range(width if 0 < spared < width else 0):
        if not k & (LANES - 1):
            combine(room.products, tape.stride, room.units, at(room.images, k), 1, room.places, count, spared)
        size, products = room.sizes[k], at(room.products, (k & (LANES - 1)) * tape.stride)
        if size * MOST_SPARED <= whole and size * width > _DUST * whole:
            partner, _ = _closest(room, products, spared, size)
            if partner != _ALONE:
                share = products[partner] / room.losses[partner]
                pair_up(tape, first, count, fresh + room.order[partner], fresh + k, share)
                room.losses[partner] += abs(products[partner])
    for slot in range(first, first + count):
        row = at(row_of(tape, slot), fresh)
        for k in range(spared):
            row[k], row[room.order[k]] = row[room.order[k]], row[k]
    return fresh + spared


@kernel
def choose_leavers(tape: Tape, plan: Reduction, first: int, start: int, kept: int) -> None:
    """Of the states' generators from `start` on, mark some as gone: of all but `kept`, those whose partner stays.

    They are those that lose least. Each is paired, if it can be, and its size is then that of its rest.
    """
    n, room, count = plan.n_states, pairs_room(tape, plan.n_states), tape.counters[SYMBOLS] - start
    _measure(tape, plan, first, n, 0)
    sort_down(room.order, at(room.sizes, start), count)
    _find_partners(tape, room, n, start, count)
    sort_down(room.by_loss, room.losses, count)
    for place in range(kept, count):
        k = room.by_loss[count - 1 - (place - kept)]
        partner, column = room.partners[k], start + room.order[k]
        if room.fates[k] == FREE and partner == _ALONE:
            room.fates[k] = GONE
        elif room.fates[k] == FREE and room.fates[partner] != GONE:
            room.fates[k], room.fates[partner], host = GONE, HOST, start + room.order[partner]
            share = room.cosines[k] * room.sizes[column] / room.sizes[host]
            pair_up(tape, first, n, host, column, share)
            room.sizes[host] *= 1 + abs(share)
            room.sizes[column] = larger(room.losses[k] * _WIDEST, _LEAST)


@kernel
def _measure(tape: Tape, plan: Reduction, first: int, count: int, start: int) -> float:
    """The image and the size of each generator from `start` on. Returns the sum of the sizes."""
    n, room, width, extent = plan.n_states, pairs_room(tape, count), tape.counters[SYMBOLS] - start, TINY
    rows, whole = at(row_of(tape, first), start), 0.0
    for j in range(n):
        room.places[2 * j], room.places[2 * j + 1] = j * tape.stride, j
        extent += plan.weights[j] * tape.radius[first + j]
    for i in range(0, n, LANES):
        combine(at(room.images, i * tape.stride), tape.stride, rows, at(plan.metric, i * n), n, room.places, n, width)
    for i in range(n, count):
        set_scaled(at(room.images, i * tape.stride), plan.weights[i], at(rows, i * tape.stride), 0, width)
    clear(room.sizes, 0, width)
    for i in range(count):
        image = at(room.images, i * tape.stride)
        set_scaled(image, 1 / extent, image, 0, width)
        add_products(room.sizes, image, image, width)
    for k in range(width):
        room.sizes[k] = smaller(larger(np.sqrt(room.sizes[k]), _LEAST), _MOST)
        whole += room.sizes[k]
    return whole


@inlined
def _set_unit(tape: Tape, room: Room, count: int, place: int, column: int) -> None:
    scale = 1 / room.sizes[column]
    for i in range(count):
        room.units[i * tape.stride + place] = scale * room.images[i * tape.stride + column]


@inlined
def _end_units(tape: Tape, room: Room, count: int, n_units: int) -> None:
    for i in range(count):
        clear(room.units, i * tape.stride + n_units, i * tape.stride + n_units + 2 * LANES)
        room.places[2 * i] = room.places[2 * i + 1] = i * tape.stride


@inlined
def _closest(room: Room, products: Pointer, count: int, size: float) -> tuple[int, float]:
    """From a generator's products with so many directions, and then zeros: its partner, and the sine of their angle."""
    most, partner = splat(0.0), 0
    for j in range(0, count, LANES):
        most = maxima(abs(load(products, j)), most)
    store(room.lanes, 0, most)
    product = larger(larger(room.lanes[0], room.lanes[1]), larger(room.lanes[2], room.lanes[3]))
    square = 1 - (product / size) * (product / size)
    if not square < _WIDEST * _WIDEST:
        return _ALONE, _WIDEST
    for j in range(count):
        partner = j if abs(products[j]) == product else partner
    return partner, np.sqrt(larger(square, EPSILON))


@inlined
def _find_partners(tape: Tape, room: Room, n: int, start: int, count: int) -> None:
    """Each generator's partner is a larger one. Its loss is its size, or less by as much as the pair is narrow."""
    whole, sought = 0.0, 0
    for k in range(count):
        room.losses[k], room.partners[k], room.fates[k] = room.sizes[start + room.order[k]], _ALONE, FREE
        whole += room.losses[k]
    while sought < count and room.losses[sought] * count > _DUST * whole:
        _set_unit(tape, room, n, sought, start + room.order[sought])
        sought += 1
    _end_units(tape, room, n, sought)
    for k in range(sought):
        if not k & (LANES - 1):
            combine(room.products, tape.stride, room.units, at(room.units, k), 1, room.places, n, k + LANES)
        cosines = at(room.products, (k & (LANES - 1)) * tape.stride)
        store(cosines, k, splat(0.0))
        partner, sine = _closest(room, cosines, k, 1.0)
        if partner != _ALONE:
            room.partners[k], room.cosines[k] = partner, cosines[partner]
            room.losses[k] *= sine / _WIDEST
