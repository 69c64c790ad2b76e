"""An affine map of many rows that read the same slots."""

from __future__ import annotations

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel, splat, store
from verify._check.engine.vectors import TINY, add_products, combine, padded
from verify._check.engine.zonotope.sums import RANGES, Ranges, columns_of, in_blocks, ranges_at, row_in, weigh
from verify._check.engine.zonotope.tape import Tape, extend, finish, row_of, size_of


@inlined
def gather(tape: Tape, sources: Pointer, count: int, ranges: Ranges) -> None:
    store(ranges.size, padded(count) - LANES, splat(0.0))
    for k in range(count):
        source = sources[k]
        ranges.centre[k], ranges.remainder[k], ranges.own[k] = (
            tape.centre[source],
            tape.remainder[source],
            tape.own[source],
        )
        ranges.low[k], ranges.high[k], ranges.size[k] = tape.low[source], tape.high[source], size_of(tape, source)


@inlined
def dense_room(tape: Tape, n_rows: int, count: int) -> tuple[Ranges, Ranges, Integers]:
    terms, sums = carve(tape.work, RANGES * in_blocks(count), RANGES * in_blocks(n_rows))
    return ranges_at(terms, count), ranges_at(sums, n_rows), carve(tape.places, 2 * count)[0]


@kernel
def dense(tape: Tape, first: int, n_rows: int, sources: Pointer, count: int, matrix: Pointer) -> None:
    """`affine` for `n_rows` slots, a multiple of four, that read the same sources."""
    height, length, active = in_blocks(n_rows), 0, 0
    columns, (terms, sums, pairs) = columns_of(matrix, height), dense_room(tape, n_rows, count)
    for k in range(count):
        length = max(length, tape.length[sources[k]])
    for k in range(count):
        if tape.length[sources[k]]:
            extend(tape, sources[k], length)
            pairs[2 * active], pairs[2 * active + 1] = sources[k] * tape.stride, k * height
            active += 1
    for i in range(0, n_rows, LANES):
        combine(row_of(tape, first + i), tape.stride, tape.rows, at(columns, i), 1, pairs, active, length)
    for i in range(n_rows):
        tape.length[first + i], tape.own[first + i] = length, 0.0
    gather(tape, sources, count, terms)
    _add_own_errors(tape, first, n_rows, sources, count, row_in(matrix, n_rows, count, 0))
    weigh(matrix, height, count, terms, sums, TINY)
    for i in range(n_rows):
        finish(tape, first + i, sums.centre[i], sums.remainder[i], sums.low[i], sums.high[i])


@inlined
def _add_own_errors(tape: Tape, first: int, n_rows: int, sources: Pointer, count: int, matrix: Pointer) -> None:
    terms, _, erring = dense_room(tape, n_rows, count)
    errors, base, n_erring, end, are_adjacent = terms.own, tape.column[sources[0]], 0, 0, True
    for k in range(count):
        are_adjacent &= errors[k] > 0 and tape.column[sources[k]] == base + k
        if errors[k] > 0:
            erring[2 * n_erring], erring[2 * n_erring + 1] = k, tape.column[sources[k]]
            n_erring, end = n_erring + 1, max(end, tape.column[sources[k]] + 1)
    for i in range(n_rows if n_erring else 0):
        row, weights = row_of(tape, first + i), at(matrix, i * in_blocks(count))
        extend(tape, first + i, end)
        if are_adjacent:
            add_products(at(row, base), weights, errors, count & -LANES)
        for j in range(count & -LANES if are_adjacent else 0, n_erring):
            row[erring[2 * j + 1]] += weights[erring[2 * j]] * errors[erring[2 * j]]
