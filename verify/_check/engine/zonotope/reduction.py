"""Keeping the number of symbols down, for a block of neighbouring slots that carries all that later steps read."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel
from verify._check.engine.vectors import (
    GROWTH,
    ROUNDING,
    TINY,
    add_products,
    add_scaled,
    add_sizes,
    clear,
    dot_each,
    larger,
    padded,
    set_scaled,
    set_sum,
)
from verify._check.engine.zonotope.tape import SYMBOLS, Tape, extend, finish, new_symbol, row_of, rows_room

# A slot's remainder gets a symbol once it is this share of the radius; and what is left of a row is dropped into it.
_LARGEST_SHARE, _NEGLIGIBLE = 2.0**-16, 2.0**-30
# A tube may fail by its mere width, so each side's influence also counts this share of what it spans at the end.
_WIDTH_SHARE = 0.1


class Reduction(NamedTuple):
    """The first `fixed` symbols, the cell's, are never merged. Beyond `most` symbols, all but `kept` are.
    With `has_ellipsoid` they go into that, and a step's largest errors are spared; see `ellipsoid.py` and `pairs.py`.

    `metric`, a square matrix of `n_states` rows, says how large a generator is, and `weights` has its columns' norms.
    `influence` has for each side of the cell the power of its length with which the errors so far grow. No proof rests
    on any of these.
    """

    fixed: int
    kept: int
    most: int
    n_states: int
    metric: Pointer
    weights: Pointer
    influence: Pointer
    has_ellipsoid: bool


@inlined
def merge_fresh(tape: Tape, plan: Reduction, first: int, count: int, fresh: int) -> None:
    """Merge the symbols from `fresh` on, which the last operations made, into at most one for each slot of the block.

    The block is not ready to be read again before `complete`.
    """
    take_stock(tape, plan, first, count, fresh)
    merge(tape, plan, first, count, fresh)


@kernel
def take_stock(tape: Tape, plan: Reduction, first: int, count: int, fresh: int) -> None:
    """Note what causes the errors from `fresh` on, and make the block ready to be merged."""
    _weigh(tape, plan, first, count)
    for slot in range(first, first + count):
        extend(tape, slot, tape.counters[SYMBOLS] + LANES)
    _influence(tape, plan, first, count, fresh)
    tighten(tape, first, count)


@kernel
def tighten(tape: Tape, first: int, count: int) -> None:
    for slot in range(first, first + count):
        if (
            tape.remainder[slot] > _LARGEST_SHARE * tape.radius[slot] + 256 * TINY
            and tape.counters[SYMBOLS] < tape.stride - 2 * LANES
        ):
            _tighten(tape, slot, first, count)


@inlined
def merge_smallest(tape: Tape, plan: Reduction, first: int, count: int) -> None:
    if tape.counters[SYMBOLS] > plan.most:
        _put_small_last(tape, plan, first, count)
        merge(tape, plan, first, count, plan.kept)


@kernel
def complete(tape: Tape, first: int, count: int) -> None:
    for slot in range(first, first + count):
        tape.length[slot] = padded(tape.counters[SYMBOLS])
        finish(tape, slot, tape.centre[slot], tape.remainder[slot], tape.low[slot], tape.high[slot])


@inlined
def _weigh(tape: Tape, plan: Reduction, first: int, count: int) -> None:
    """A slot that is no state, such as a held input, counts by its relative error."""
    size = 0.0
    for i in range(plan.n_states if count > plan.n_states else 0):
        size += plan.weights[i] * tape.radius[first + i]
    for i in range(plan.n_states, count):
        plan.weights[i] = 0.1 * size / plan.n_states / (tape.radius[first + i] + 1e-6 * abs(tape.centre[first + i]))


@inlined
def _tighten(tape: Tape, slot: int, first: int, count: int) -> None:
    """Give the slot's remainder a symbol, so that later steps may shrink it."""
    column = new_symbol(tape, -1, -1)
    for other in range(first, first + count):
        extend(tape, other, column + 1 + LANES)
    row_of(tape, slot)[column], tape.remainder[slot] = tape.remainder[slot], 0.0


@inlined
def errors_of(tape: Tape, plan: Reduction, first: int, count: int) -> float:
    """The weighted width of the block, less each side's linear part, which is left in the second row of room."""
    linear, errors = rows_room(tape)[1], 0.0
    clear(linear, 0, plan.fixed)
    for i in range(count):
        add_sizes(linear, plan.weights[i], row_of(tape, first + i), min(plan.fixed, tape.length[first + i]))
        errors += plan.weights[i] * tape.radius[first + i]
    for j in range(plan.fixed):
        errors -= linear[j]
    return larger(errors, TINY)


@inlined
def write_influence(tape: Tape, plan: Reduction, found: Pointer) -> None:
    """How much of the states' width each side of the cell causes."""
    errors, linear = errors_of(tape, plan, 0, plan.n_states), rows_room(tape)[1]
    for j in range(plan.fixed):
        found[j] = plan.influence[j] * errors + _WIDTH_SHARE * linear[j]


@inlined
def _influence(tape: Tape, plan: Reduction, first: int, count: int, fresh: int) -> None:
    """An error grows with the width that causes it. Older errors are part of that width, and pass their causes on."""
    errors, (effects, direct, _) = errors_of(tape, plan, first, count), rows_room(tape)
    width = tape.counters[SYMBOLS] - fresh
    clear(effects, 0, width)
    clear(direct, 0, plan.fixed)
    for i in range(count):
        add_sizes(effects, plan.weights[i], at(row_of(tape, first + i), fresh), width)
    causes, effect, inherited = at(tape.causes, 2 * fresh), 0.0, errors
    for k in range(width):
        cause, other, effect = causes[2 * k], causes[2 * k + 1], effect + effects[k]
        if k + 1 < width and cause == causes[2 * k + 2] and other == causes[2 * k + 3]:
            continue
        if cause >= 0:
            _attribute(tape, plan, cause, effect if other != cause else 2 * effect, direct)
        if other != cause:
            _attribute(tape, plan, other, effect, direct)
        inherited, effect = inherited + (effect if cause >= 0 else -effect), 0.0
    for j in range(plan.fixed):
        inherited -= direct[j]
    kept, scale = larger(inherited / errors, 0.0), 1 / errors
    for j in range(plan.fixed):
        plan.influence[j] = kept * plan.influence[j] + scale * direct[j]


@inlined
def _attribute(tape: Tape, plan: Reduction, slot: int, effect: float, direct: Pointer) -> None:
    add_sizes(direct, effect / tape.radius[slot], row_of(tape, slot), min(plan.fixed, tape.length[slot]))


@inlined
def merge_room(tape: Tape, count: int) -> tuple[tuple[Pointer, ...], Integers]:
    numbers = carve(tape.work, count, count, count, count, count * count, count * tape.stride)
    return numbers, carve(tape.places, count + LANES)[0]


@kernel
def merge(tape: Tape, plan: Reduction, first: int, count: int, fresh: int) -> None:
    """Replace the symbols from `fresh` on by at most `count` new ones. The rows hold four zeros beyond the last.

    For any vector t, the matrix E of these columns is t r + (E - t r), where r is one of its rows. The first part is
    one generator, t |r|. With t from least squares the second is smaller than E, and zero in that row.
    """
    width = tape.counters[SYMBOLS] - fresh
    stride, ((sizes, floors, losses, products, generators, rest), places) = padded(width), merge_room(tape, count)
    for i in range(count):
        sizes[i] = set_sum(at(rest, i * stride), 1.0, at(row_of(tape, first + i), fresh), stride, 0.0, rest, 0)
        floors[i], losses[i] = _NEGLIGIBLE * sizes[i] + TINY, 0.0
    made, pivot = 0, _largest(sizes, floors, plan.weights, count)
    while pivot >= 0:
        if made + 1 >= width:  # as many generators as before would only be wider
            return
        size, direction, generator = sizes[pivot], at(rest, pivot * stride), at(generators, made * count)
        sizes[pivot], places[0], live = 0.0, pivot * stride, 1
        for i in range(count):
            places[live], generator[i] = i * stride, 0.0
            live += sizes[i] > floors[i]
        places[live] = places[live + 1] = places[live + 2] = 0
        dot_each(products, direction, rest, places, live, width)
        live = 0
        for i in range(count):
            if sizes[i] > floors[i]:
                live += 1
                row, share = at(rest, i * stride), products[live] / products[0]
                if 0 < abs(share) * size < 1e3 * sizes[i]:
                    generator[i] = share * size
                    losses[i] += ROUNDING * (sizes[i] + abs(generator[i])) + TINY
                    sizes[i] = set_sum(row, 1.0, row, stride, -share, direction, stride)
        generator[pivot] = size
        made, pivot = made + 1, _largest(sizes, floors, plan.weights, count)
    for i in range(count):
        row = at(row_of(tape, first + i), fresh)
        clear(row, 0, width)
        for k in range(made):
            row[k] = generators[k * count + i]
        tape.remainder[first + i] = (tape.remainder[first + i] + losses[i] + sizes[i]) * GROWTH
    tape.counters[SYMBOLS] = fresh + made


@inlined
def _largest(sizes: Pointer, floors: Pointer, weights: Pointer, count: int) -> int:
    """The row that is largest by weight among those above their floor, or -1."""
    best, most = -1, -1.0
    for i in range(count):
        if sizes[i] > floors[i] and not sizes[i] * weights[i] <= most:
            best, most = i, sizes[i] * weights[i]
    return best


@kernel
def sort_down(order: Integers, scores: Pointer, count: int) -> None:
    """List the places by falling score. That is quick where they are nearly in order."""
    for k in range(count):
        place = k
        while place and scores[order[place - 1]] < scores[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k


@kernel
def _put_small_last(tape: Tape, plan: Reduction, first: int, count: int) -> None:
    """Sort the symbols that are not fixed by the size of their generators, largest first."""
    width, n = tape.counters[SYMBOLS] - plan.fixed, plan.n_states
    scores, image, order = rows_room(tape)
    clear(scores, 0, width)
    for i in range(count):
        clear(image, 0, width)
        for j in range(n if i < n else 0):
            if plan.metric[i * n + j] != 0:
                add_scaled(image, plan.metric[i * n + j], at(row_of(tape, first + j), plan.fixed), width)
        if i >= n:
            add_scaled(image, plan.weights[i], at(row_of(tape, first + i), plan.fixed), width)
        add_products(scores, image, image, width)
    sort_down(order, scores, width)
    for slot in range(first, first + count):
        row = at(row_of(tape, slot), plan.fixed)
        set_scaled(image, 1.0, row, 0, width)
        for k in range(width):
            row[k] = image[order[k]]
