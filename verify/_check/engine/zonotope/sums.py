"""The centres, remainders and intervals of a dense affine map, several at a time."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import (
    BLOCK,
    LANES,
    Pointer,
    Vector,
    at,
    carve,
    inlined,
    kernel,
    load,
    multiply_add,
    splat,
    store,
    total,
)
from verify._check.engine.vectors import EPSILON

# A matrix is a block that starts with the weights' inaccuracy, and then the biases, theirs, the columns and the
# rows, each padded to whole blocks.
BIASES = BLOCK
RANGES = 6


class Ranges(NamedTuple):
    """Each number of `Tape` for several values, side by side. `size` bounds the sum of a form's absolute terms."""

    centre: Pointer
    remainder: Pointer
    own: Pointer
    low: Pointer
    high: Pointer
    size: Pointer


@inlined
def in_blocks(count: int) -> int:
    return (count + BLOCK - 1) & -BLOCK


@inlined
def ranges_at(room: Pointer, length: int) -> Ranges:
    a, b, c, d, e, f = carve(room, length, length, length, length, length, length)
    return Ranges(a, b, c, d, e, f)


@inlined
def columns_of(matrix: Pointer, height: int) -> Pointer:
    return at(matrix, BIASES + 2 * height)


@inlined
def row_in(matrix: Pointer, n_rows: int, count: int, i: int) -> Pointer:
    return at(columns_of(matrix, in_blocks(n_rows)), count * in_blocks(n_rows) + i * in_blocks(count))


@kernel
def weigh(matrix: Pointer, height: int, count: int, terms: Ranges, sums: Ranges, floor: float) -> None:
    """The sums of `affine`, but for their sizes, with room for underflows up to `floor`.

    The terms are used up, and are finite to the end of their last vector.
    """
    rounding = splat((count + 8) * EPSILON)
    inaccuracy = _prepare(matrix, count, terms, rounding)
    for i in range(0, height, BLOCK):
        left, right = (
            _start(matrix, height, i, inaccuracy, rounding),
            _start(matrix, height, i + LANES, inaccuracy, rounding),
        )
        column = at(columns_of(matrix, height), i)
        for k in range(count):
            first, second = load(column, k * height), load(column, k * height + LANES)
            centres = _add_each(left.centre, right.centre, first, second, terms.centre[k])
            middles = _add_each(left.middle, right.middle, first, second, terms.low[k])
            remainder = _add_each(left.remainder, right.remainder, abs(first), abs(second), terms.remainder[k])
            own = _add_each(left.own, right.own, abs(first), abs(second), terms.own[k])
            radii = _add_each(left.radius, right.radius, abs(first), abs(second), terms.high[k])
            left = _Totals(centres[0], remainder[0], own[0], middles[0], radii[0])
            right = _Totals(centres[1], remainder[1], own[1], middles[1], radii[1])
        _put(sums, i, left, rounding, floor)
        _put(sums, i + LANES, right, rounding, floor)


@inlined
def weigh_rows(matrix: Pointer, n_rows: int, count: int, terms: Ranges, sums: Ranges, extra: int, floor: float) -> None:
    """`weigh` row by row, which suits few rows, with room for `extra` more roundings. It leaves out the own errors."""
    rounding, zero = splat((count + extra + 8) * EPSILON), splat(0.0)
    inaccuracy = _prepare(matrix, count, terms, rounding)
    for i in range(n_rows):
        row, parts = row_in(matrix, n_rows, count, i), _Totals(zero, zero, zero, zero, zero)
        for k in range(0, count, LANES):
            term = _Totals(
                load(terms.centre, k), load(terms.remainder, k), zero, load(terms.low, k), load(terms.high, k)
            )
            parts = _add(parts, load(row, k), term)
        sums.centre[i], sums.remainder[i] = total(parts.centre), total(parts.remainder)
        sums.low[i], sums.high[i] = total(parts.middle), total(parts.radius)
    for i in range(0, n_rows, LANES):
        found_rows = _Totals(load(sums.centre, i), load(sums.remainder, i), zero, load(sums.low, i), load(sums.high, i))
        _put(
            sums,
            i,
            _add(_start(matrix, in_blocks(n_rows), i, inaccuracy, rounding), splat(1.0), found_rows),
            rounding,
            floor,
        )


@inlined
def _prepare(matrix: Pointer, count: int, terms: Ranges, rounding: Vector) -> Vector:
    """Add the allowances, and turn each interval into its middle and its radius. Returns the weights' inaccuracy."""
    sizes = splat(0.0)
    for k in range(0, count, LANES):
        low, high, slack = load(terms.low, k), load(terms.high, k), rounding * load(terms.size, k)
        sizes = sizes + load(terms.size, k)
        store(terms.remainder, k, load(terms.remainder, k) + slack)
        store(terms.low, k, (low + high) * splat(0.5))
        store(terms.high, k, (high - low) * splat(0.5) + (slack + slack))
    return splat(matrix[0] * total(sizes))


class _Totals(NamedTuple):
    centre: Vector
    remainder: Vector
    own: Vector
    middle: Vector
    radius: Vector


@inlined
def _start(matrix: Pointer, height: int, i: int, inaccuracy: Vector, rounding: Vector) -> _Totals:
    bias = load(matrix, BIASES + i)
    slack = splat(2.0) * (load(matrix, BIASES + height + i) + inaccuracy) + rounding * abs(bias)
    return _Totals(bias, slack, splat(0.0), bias, slack)


@inlined
def _add_each(left: Vector, right: Vector, first: Vector, second: Vector, term: float) -> tuple[Vector, Vector]:
    return multiply_add(first, splat(term), left), multiply_add(second, splat(term), right)


@inlined
def _add(totals: _Totals, weights: Vector, term: _Totals) -> _Totals:
    return _Totals(
        multiply_add(weights, term.centre, totals.centre),
        multiply_add(abs(weights), term.remainder, totals.remainder),
        multiply_add(abs(weights), term.own, totals.own),
        multiply_add(weights, term.middle, totals.middle),
        multiply_add(abs(weights), term.radius, totals.radius),
    )


@inlined
def _put(sums: Ranges, i: int, totals: _Totals, rounding: Vector, floor: float) -> None:
    growth = splat(1.0) + rounding
    radius = totals.radius * growth + splat(floor)
    store(sums.centre, i, totals.centre)
    store(sums.remainder, i, totals.remainder * growth + splat(floor))
    store(sums.own, i, totals.own * growth)
    store(sums.low, i, totals.middle - radius)
    store(sums.high, i, totals.middle + radius)
