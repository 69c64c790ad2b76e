"""Adding to a value any number whose size is at most a weighted sum of the sizes of other values."""

from __future__ import annotations

from verify._check.compiler import (
    BLOCK,
    LANES,
    Integers,
    Pointer,
    Vector,
    at,
    inlined,
    kernel,
    load,
    maxima,
    splat,
    store,
    total,
)
from verify._check.engine.vectors import EPSILON, GROWTH, TINY, add_scaled, larger, set_scaled
from verify._check.engine.zonotope.sums import Ranges
from verify._check.engine.zonotope.tape import Tape, settle, settle_error, spread_of

# A rounded sum of up to 2^30 products of non-negative numbers, times this, is above the exact one by 2^-21 of it.
SPARE = 1 + 2.0**-20
# A layer's noise starts with a block that holds its number of columns. Then come vectors: each neuron's weights for its
# own size, its argument's and 1; each sum's weight for 1; and the columns. Last, each column has the slot that it is
# for, or -1 - j for neuron j of the layer before.
OWN, ARGUMENT, NEURON_OFFSET, SUM_OFFSET, COLUMNS = range(5)


@inlined
def _size(low: float, high: float) -> float:
    return larger(-low, high) + 0 * low  # keeps a NaN


@inlined
def _sizes(ranges: Ranges, i: int) -> Vector:
    low = load(ranges.low, i)
    return maxima(-low, load(ranges.high, i)) + splat(0.0) * low


@kernel
def widen(tape: Tape, count: int, code: Integers, numbers: Pointer) -> None:
    """For slots that nothing has read yet. Each has itself, a count and so many slots; and an offset and weights."""
    for _ in range(count):
        slot, n, noise = code[0], code[1], numbers[0]
        for k in range(n):
            noise += numbers[1 + k] * _size(tape.low[code[2 + k]], tape.high[code[2 + k]])
        noise, low, high = noise * SPARE + TINY, tape.low[slot], tape.high[slot]
        low, high = low - (noise + EPSILON * abs(low)), high + (noise + EPSILON * abs(high))
        spread = spread_of(tape, slot)
        error = (tape.own[slot] + tape.remainder[slot] + noise) * GROWTH
        if tape.own[slot] > 0:
            tape.own[slot] = error
            settle(tape, slot, tape.centre[slot], spread + error, 0.0, low, high)
        else:
            settle_error(tape, slot, tape.centre[slot], spread, error, low, high, -1, -1)
        code, numbers = at(code, 2 + n), at(numbers, 1 + n)


@inlined
def _vector(data: Pointer, height: int, index: int) -> Pointer:
    return at(data, BLOCK + index * height)


@kernel
def noise_of_sums(tape: Tape, terms: Ranges, data: Pointer, height: int, noise: Pointer) -> None:
    count = int(data[0])
    set_scaled(noise, 1.0, _vector(data, height, SUM_OFFSET), 0, height)
    for k in range(count):
        place = int(_vector(data, height, COLUMNS + count)[k])
        if place >= 0:
            size = _size(tape.low[place], tape.high[place])
        else:
            size = _size(terms.low[-1 - place], terms.high[-1 - place])
        add_scaled(noise, size, _vector(data, height, COLUMNS + k), height)


@kernel
def noise_of_neurons(arguments: Ranges, values: Ranges, data: Pointer, height: int, noise: Pointer) -> None:
    for i in range(0, height, LANES):
        own = load(_vector(data, height, OWN), i) * _sizes(values, i)
        other = load(_vector(data, height, ARGUMENT), i) * _sizes(arguments, i)
        store(noise, i, own + other + load(_vector(data, height, NEURON_OFFSET), i))


@kernel
def add_noise(ranges: Ranges, noise: Pointer, height: int) -> float:
    """It joins the remainders. Returns its part of a network's floor."""
    extent = splat(0.0)
    for i in range(0, height, LANES):
        bound, low, high = load(noise, i) * splat(SPARE) + splat(TINY), load(ranges.low, i), load(ranges.high, i)
        store(ranges.low, i, low - (bound + splat(EPSILON) * abs(low)))
        store(ranges.high, i, high + (bound + splat(EPSILON) * abs(high)))
        store(ranges.remainder, i, (load(ranges.remainder, i) + bound) * splat(GROWTH))
        store(ranges.size, i, (load(ranges.size, i) + bound) * splat(GROWTH))
        extent = extent + bound
    return TINY * total(extent)
