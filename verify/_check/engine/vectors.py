"""Arithmetic on rows of doubles, four entries at a time. Every row has room up to the next multiple of four."""

from __future__ import annotations

import numpy as np

from verify._check.compiler import (
    LANES,
    Pointer,
    Vector,
    at,
    inlined,
    kernel,
    load,
    multiply_add,
    splat,
    store,
    total,
    totals,
)

# The relative rounding error of one operation is at most half of this.
EPSILON = 2.0**-52
# Bounds the relative error of a formula of up to 100 operations.
ROUNDING = 2.0**-46
# A sum of up to 2^16 non-negative numbers, times this, is at least the exact sum.
GROWTH = 1 + 2.0**-36
# Such a sum, times this, is at most the exact one.
SHRINKAGE = 1 - 2.0**-36
# Outweighs all that one operation on a row can lose to underflow.
TINY = 2.0**-900


@inlined
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def larger(first: float, second: float) -> float:
    """The second, unless the first is greater. So a NaN is kept only in second place."""
    return first if first > second else second


@inlined
def smaller(first: float, second: float) -> float:
    return first if first < second else second


@inlined
def clear(row: Pointer, start: int, stop: int) -> None:
    while start < stop:
        store(row, start, splat(0.0))
        start += LANES


@inlined
def set_scaled(row: Pointer, weight: float, source: Pointer, start: int, stop: int) -> None:
    while start < stop:
        store(row, start, splat(weight) * load(source, start))
        start += LANES


@inlined
def add_scaled(row: Pointer, weight: float, source: Pointer, stop: int) -> None:
    column = 0
    while column < stop:
        store(row, column, multiply_add(splat(weight), load(source, column), load(row, column)))
        column += LANES


@inlined
def set_sum(row: Pointer, a: float, left: Pointer, long: int, b: float, right: Pointer, short: int) -> float:
    """row = a left + b right, for rows of these lengths. Returns its `norm`."""
    if long < short:
        a, left, long, b, right, short = b, right, short, a, left, long
    sums = others = splat(0.0)
    for column in range(0, short, LANES):
        entries = multiply_add(splat(a), load(left, column), splat(b) * load(right, column))
        store(row, column, entries)
        sums, others = others, sums + abs(entries)
    for column in range(short, long, LANES):
        entries = splat(a) * load(left, column)
        store(row, column, entries)
        sums, others = others, sums + abs(entries)
    return total(sums + others) * GROWTH


@inlined
def set_long_sum(
    row: Pointer, rows: Pointer, stride: int, sources: Pointer, weights: Pointer, count: int, stop: int
) -> float:
    """`set_sum` for many rows of one length."""
    sums, whole = splat(0.0), stop & -4 * LANES
    for column in range(0, whole, 4 * LANES):
        a = b = c = d = splat(0.0)
        for k in range(count):
            weight, part = splat(weights[k]), at(rows, sources[k] * stride + column)
            a, b = multiply_add(weight, load(part, 0), a), multiply_add(weight, load(part, LANES), b)
            c, d = multiply_add(weight, load(part, 2 * LANES), c), multiply_add(weight, load(part, 3 * LANES), d)
        store_four(at(row, column), LANES, a, b, c, d)
        sums = sums + ((abs(a) + abs(b)) + (abs(c) + abs(d)))
    for column in range(whole, stop, LANES):
        a = splat(0.0)
        for k in range(count):
            a = multiply_add(splat(weights[k]), load(rows, sources[k] * stride + column), a)
        store(row, column, a)
        sums = sums + abs(a)
    return total(sums) * GROWTH


@inlined
def add_sizes(row: Pointer, weight: float, source: Pointer, stop: int) -> None:
    """row += weight * |source|."""
    column = 0
    while column < stop:
        store(row, column, multiply_add(splat(weight), abs(load(source, column)), load(row, column)))
        column += LANES


@inlined
def set_products(row: Pointer, left: Pointer, right: Pointer, stop: int) -> None:
    for column in range(0, stop, LANES):
        store(row, column, load(left, column) * load(right, column))


@inlined
def add_products(row: Pointer, left: Pointer, right: Pointer, stop: int) -> None:
    column = 0
    while column < stop:
        store(row, column, multiply_add(load(left, column), load(right, column), load(row, column)))
        column += LANES


@inlined
def norm(row: Pointer, stop: int) -> float:
    """An upper bound on the sum of the absolute values."""
    sums, column = splat(0.0), 0
    while column < stop:
        sums = sums + abs(load(row, column))
        column += LANES
    return total(sums) * GROWTH


@inlined
def rounded_off(spread: float, row: Pointer, start: int, stop: int) -> float:
    """From a bound on a row's `norm`, one in which these columns count by their 2-norm."""
    sums = squares = splat(0.0)
    for column in range(start, stop, LANES):
        entries = load(row, column)
        sums, squares = sums + abs(entries), multiply_add(entries, entries, squares)
    return smaller((spread - total(sums) * SHRINKAGE + np.sqrt(total(squares) + TINY)) * GROWTH, spread)


@inlined
def dots(left: Pointer, right: Pointer, stop: int) -> tuple[float, float]:
    """The rounded sum of the products, and that of their absolute values."""
    signed, sizes, column = splat(0.0), splat(0.0), 0
    while column < stop:
        products = load(left, column) * load(right, column)
        signed, sizes = signed + products, sizes + abs(products)
        column += LANES
    return total(signed), total(sizes)


@inlined
def dot(left: Pointer, right: Pointer, stop: int) -> float:
    """The rounded sum of the products."""
    sums = splat(0.0)
    for column in range(0, stop, LANES):
        sums = multiply_add(load(left, column), load(right, column), sums)
    return total(sums)


@inlined
def dot_each(found: Pointer, left: Pointer, rows: Pointer, places: Pointer, count: int, stop: int) -> None:
    """`dot` with the row at each place. Up to three more are written, for places that must be valid too."""
    for k in range(0, count, LANES):
        a = b = c = d = splat(0.0)
        for column in range(0, stop, LANES):
            entries, parts = load(left, column), at(rows, column)
            a, b = (
                multiply_add(entries, load(parts, places[k]), a),
                multiply_add(entries, load(parts, places[k + 1]), b),
            )
            c = multiply_add(entries, load(parts, places[k + 2]), c)
            d = multiply_add(entries, load(parts, places[k + 3]), d)
        store(found, k, totals(a, b, c, d))


@inlined
def weighted_sums(rows: Pointer, weights: Pointer, step: int, pairs: Pointer, count: int) -> tuple[Vector, ...]:
    """The first vector of each of four weighted sums of `count` rows, and then the second of each.

    `pairs` gives for each row its place, and that of its four weights, which lie `step` apart.
    """
    a = b = c = d = e = f = g = h = splat(0.0)
    for k in range(count):
        left, right, place = load(rows, pairs[2 * k]), load(rows, pairs[2 * k] + LANES), pairs[2 * k + 1]
        weight = splat(weights[place])
        a, e = multiply_add(weight, left, a), multiply_add(weight, right, e)
        weight = splat(at(weights, step)[place])
        b, f = multiply_add(weight, left, b), multiply_add(weight, right, f)
        weight = splat(at(weights, 2 * step)[place])
        c, g = multiply_add(weight, left, c), multiply_add(weight, right, g)
        weight = splat(at(weights, 3 * step)[place])
        d, h = multiply_add(weight, left, d), multiply_add(weight, right, h)
    return a, b, c, d, e, f, g, h


@kernel
def combine(
    target: Pointer, stride: int, rows: Pointer, weights: Pointer, step: int, pairs: Pointer, count: int, stop: int
) -> None:
    """Write the four `weighted_sums` in full, and up to a vector beyond."""
    for column in range(0, stop, 2 * LANES):
        a, b, c, d, e, f, g, h = weighted_sums(at(rows, column), weights, step, pairs, count)
        store_four(at(target, column), stride, a, b, c, d)
        store_four(at(target, column + LANES), stride, e, f, g, h)


@inlined
def store_four(target: Pointer, stride: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(target, 0, a)
    store(target, stride, b)
    store(target, 2 * stride, c)
    store(target, 3 * stride, d)
