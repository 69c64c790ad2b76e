"""Dense layers and their neurons as one instruction: from the tape, through each hidden layer, and back."""

from __future__ import annotations

import math

from verify._check.compiler import BLOCK, LANES, Pointer, at, inlined, kernel, load, splat, store, total
from verify._check.engine.vectors import (
    EPSILON,
    GROWTH,
    TINY,
    add_sizes,
    clear,
    combine,
    dot,
    dot_each,
    norm,
    padded,
    set_products,
    set_scaled,
)
from verify._check.engine.zonotope.dense import gather
from verify._check.engine.zonotope.hidden import (
    ANCHORS,
    HEADER,
    INPUTS,
    LAYERS,
    MATRIX,
    MOST_SYMBOLS,
    NEURONS,
    NOISE,
    SIDES,
    Room,
    Stage,
    apply_lines,
    bound,
    carry,
    find_lines,
    give_symbols,
    network_room,
    spread,
)
from verify._check.engine.zonotope.noise import add_noise, noise_of_neurons, noise_of_sums
from verify._check.engine.zonotope.sums import columns_of, in_blocks, row_in, weigh, weigh_rows
from verify._check.engine.zonotope.tape import (
    FAILED,
    SLIGHT,
    SYMBOLS,
    Tape,
    align,
    extend,
    new_symbol,
    row_of,
    settle_error,
    spread_of,
    start,
)

# Noise gives every neuron an error, and each symbol costs a column in all later layers. With the usual share, a step
# of a ReLU network of 2 x 256 neurons takes about twice as long as without noise, and with this one 1.4 times.
_SLIGHT_WITH_NOISE = 2.0**-13


@kernel
def network(tape: Tape, first: int, n_outputs: int, code: Pointer, numbers: Pointer) -> None:
    """Write the outputs from the slot `first` on, and after them a slot for the cause of the neurons' errors.

    `floor` outweighs the underflow of a coefficient times its magnitude, and of a gain times a form.
    """
    room, n_inputs, sources = network_room(tape, code), code[INPUTS], at(code, HEADER)
    length, floor = _enter(tape, room, sources, n_inputs)
    layer, entry = Stage(n_inputs, 0, numbers, numbers, n_inputs, n_inputs), at(sources, n_inputs)
    n_symbols = n_inputs
    for depth in range(code[LAYERS]):
        count, matrix = entry[NEURONS], at(numbers, entry[MATRIX])
        height, trace = in_blocks(count), at(room.traces, depth * room.trace)
        weights = columns_of(matrix, height)
        if entry[NOISE] >= 0:
            noise_of_sums(tape, room.after, at(numbers, entry[NOISE]), height, room.noise)
        weigh(matrix, height, layer.n_neurons, room.after, room.before, floor)
        if entry[NOISE] >= 0:
            add_noise(room.before, room.noise, height)
        if depth:
            carry(room, layer, weights, height, n_symbols)
        layer = Stage(count, height, weights, room.carried if depth else weights, layer.n_symbols, n_symbols)
        spread(tape, room, layer, sources, n_inputs, length, code[SIDES], trace)
        floor += bound(room, layer, trace)
        if not floor < math.inf:
            tape.counters[FAILED] = 1
            return
        find_lines(room, layer, entry, numbers)
        floor += apply_lines(room, layer, trace, floor, _SLIGHT_WITH_NOISE if entry[NOISE] >= 0 else SLIGHT)
        if entry[NOISE] >= 0:
            noise_of_neurons(room.before, room.after, at(numbers, entry[NOISE]), height, room.noise)
            floor += add_noise(room.after, room.noise, height)
        is_shared = n_outputs > 1 or depth + 1 < code[LAYERS]
        n_symbols = give_symbols(
            room, layer, code[MOST_SYMBOLS] - BLOCK if is_shared else 0, depth * room.trace + height
        )
        entry = at(entry, ANCHORS + count)
    matrix = at(numbers, entry[0])
    if entry[1] >= 0:
        noise_of_sums(tape, room.after, at(numbers, entry[1]), in_blocks(n_outputs), room.noise)
    weigh_rows(matrix, n_outputs, layer.n_neurons, room.after, room.before, n_inputs, floor)
    if entry[1] >= 0:
        add_noise(room.before, room.noise, padded(n_outputs))
    _leave(tape, room, layer, n_symbols, first, n_outputs, code, matrix)
    _take_influence(tape, room, first + padded(n_outputs), code, length)


@inlined
def _enter(tape: Tape, room: Room, sources: Pointer, count: int) -> tuple[int, float]:
    """Each input is its centre plus its symbol. Returns the length of their rows, which now hold all their symbols."""
    extent = 1.0
    gather(tape, sources, count, room.after)
    for c in range(count):
        source = sources[c]
        if tape.own[source] > 0:
            extend(tape, source, tape.column[source] + 1)
            row_of(tape, source)[tape.column[source]] += tape.own[source]
            tape.own[source] = 0.0
        room.after.remainder[c], room.after.own[c], room.magnitudes[c] = 0.0, 0.0, tape.radius[source]
        room.rests[c] = tape.remainder[source] + (count + 8) * EPSILON * tape.radius[source]
        extent += tape.radius[source]
    return align(tape, sources, count), TINY * extent


@inlined
def _leave(
    tape: Tape, room: Room, layer: Stage, n_symbols: int, first: int, n_outputs: int, code: Pointer, matrix: Pointer
) -> None:
    """Write the outputs in the tape's symbols. Several share a new one for each error; one alone needs only its own."""
    n_inputs, sources, base, cause = code[INPUTS], at(code, HEADER), tape.counters[SYMBOLS], first + padded(n_outputs)
    n_errors, most, length = n_symbols - n_inputs, code[MOST_SYMBOLS], tape.length[sources[0]]
    shared = max(min(n_errors, tape.stride - 3 * LANES - base), 0) if n_outputs > 1 else 0
    for _ in range(shared):
        new_symbol(tape, cause, cause)
    _pull_back(room, layer, n_symbols, matrix, n_outputs, most, at(room.traces, (code[LAYERS] - 1) * room.trace))
    for c in range(n_inputs):
        room.pairs[2 * c], room.pairs[2 * c + 1] = sources[c] * tape.stride, c
    for i in range(0, n_outputs, LANES):
        combine(
            row_of(tape, first + i),
            tape.stride,
            tape.rows,
            at(room.passed, i * most),
            most,
            room.pairs,
            n_inputs,
            length,
        )
    clear(room.effects, 0, n_errors)
    for i in range(n_outputs):
        slot, remainder, coefficients = first + i, room.before.remainder[i], at(room.passed, i * most)
        tape.length[slot], tape.own[slot], terms = length, 0.0, at(coefficients, n_inputs)
        for c in range(n_inputs):
            remainder += abs(coefficients[c]) * tape.remainder[sources[c]]
        set_products(terms, terms, at(room.magnitudes, n_inputs), n_errors)
        store(terms, n_errors, splat(0.0))
        add_sizes(room.effects, 1.0, terms, n_errors)
        remainder += norm(at(terms, shared), n_errors - shared)
        if shared:
            extend(tape, slot, base)
            store(terms, shared, splat(0.0))
            set_scaled(at(row_of(tape, slot), base), 1.0, terms, 0, shared + LANES - 1)
            tape.length[slot] = padded(base + shared)
        centre, width = room.before.centre[i], spread_of(tape, slot)
        settle_error(
            tape, slot, centre, width, remainder * GROWTH, room.before.low[i], room.before.high[i], cause, cause
        )
    for k in range(n_errors):
        room.traces[room.origins[n_inputs + k]] += room.effects[k]


@inlined
def _pull_back(
    room: Room, layer: Stage, n_symbols: int, matrix: Pointer, n_outputs: int, most: int, trace: Pointer
) -> None:
    """Each symbol's coefficient in each output. They go to `passed`, in rows of the length `most`."""
    n_carried, n_fresh, height = layer.n_carried, layer.n_symbols - layer.n_carried, layer.height
    for c in range(padded(n_carried)):
        room.offsets[c] = c * height if c < n_carried else 0
    for k in range(n_fresh, padded(n_fresh)):
        room.fresh[k] = 0
    for i in range(n_outputs):
        found, weights = at(room.passed, i * most), row_in(matrix, n_outputs, layer.n_neurons, i)
        set_products(room.gains, weights, room.after.remainder, height)
        add_sizes(at(trace, height), 1.0, room.gains, height)
        set_products(room.gains, weights, room.lines.slope, height)
        dot_each(found, room.gains, layer.columns, room.offsets, n_carried, height)
        dot_each(at(found, n_carried), room.gains, layer.weights, room.fresh, n_fresh, height)
        for c in range(layer.n_symbols, n_symbols):
            found[c] = weights[room.newest[c - layer.n_symbols]]


@inlined
def _take_influence(tape: Tape, room: Room, slot: int, code: Pointer, length: int) -> None:
    """A row with each side's share in the neurons' arguments, weighted by the effects of their errors."""
    row, n_sides, entry, whole = row_of(tape, slot), min(code[SIDES], length), at(code, HEADER + code[INPUTS]), TINY
    start(tape, slot)
    extend(tape, slot, n_sides)
    for depth in range(code[LAYERS]):
        trace, height = at(room.traces, depth * room.trace), in_blocks(entry[NEURONS])
        for i in range(0, height, LANES):
            whole += total(load(trace, height + i))
            store(room.gains, i, load(trace, height + i) / load(trace, i))
        for side in range(n_sides):
            row[side] += dot(room.gains, at(trace, (2 + side) * height), height)
        entry = at(entry, ANCHORS + entry[NEURONS])
    tape.radius[slot] = whole
