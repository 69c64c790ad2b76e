"""Arithmetic on rows of doubles, four entries at a time. Every row has room up to the next multiple of four."""

from __future__ import annotations

from verify._check.compiler import LANES, Pointer, inlined, kernel, load, multiply_add, splat, store, total

# The relative rounding error of one operation is at most half of this.
EPSILON = 2.0**-52
# Bounds the relative error of a formula of up to 100 operations.
ROUNDING = 2.0**-46
# A sum of up to 2^16 non-negative numbers, times this, is at least the exact sum.
GROWTH = 1 + 2.0**-36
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
def add_sizes(row: Pointer, weight: float, source: Pointer, stop: int) -> None:
    """row += weight * |source|."""
    column = 0
    while column < stop:
        store(row, column, multiply_add(splat(weight), abs(load(source, column)), load(row, column)))
        column += LANES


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
def dots(left: Pointer, right: Pointer, stop: int) -> tuple[float, float]:
    """The rounded sum of the products, and that of their absolute values."""
    signed, sizes, column = splat(0.0), splat(0.0), 0
    while column < stop:
        products = load(left, column) * load(right, column)
        signed, sizes = signed + products, sizes + abs(products)
        column += LANES
    return total(signed), total(sizes)


@kernel
def combine(rows: Pointer, target: int, stride: int, weights: Pointer, pairs: Pointer, count: int, stop: int) -> None:
    """Write four rows from `target` on, each a weighted sum of `count` others.

    `pairs` gives for each source the place of its row, and that of its four weights.
    """
    column = 0
    while column + LANES < stop:
        a = b = c = d = e = f = g = h = splat(0.0)
        for k in range(count):
            source, place = pairs[2 * k] + column, pairs[2 * k + 1]
            left, right = load(rows, source), load(rows, source + LANES)
            weight = splat(weights[place])
            a, e = multiply_add(weight, left, a), multiply_add(weight, right, e)
            weight = splat(weights[place + 1])
            b, f = multiply_add(weight, left, b), multiply_add(weight, right, f)
            weight = splat(weights[place + 2])
            c, g = multiply_add(weight, left, c), multiply_add(weight, right, g)
            weight = splat(weights[place + 3])
            d, h = multiply_add(weight, left, d), multiply_add(weight, right, h)
        _store_four(rows, target + column, stride, a, b, c, d)
        _store_four(rows, target + column + LANES, stride, e, f, g, h)
        column += 2 * LANES
    if column < stop:
        a = b = c = d = splat(0.0)
        for k in range(count):
            left, place = load(rows, pairs[2 * k] + column), pairs[2 * k + 1]
            a = multiply_add(splat(weights[place]), left, a)
            b = multiply_add(splat(weights[place + 1]), left, b)
            c = multiply_add(splat(weights[place + 2]), left, c)
            d = multiply_add(splat(weights[place + 3]), left, d)
        _store_four(rows, target + column, stride, a, b, c, d)


@inlined
def _store_four(rows: Pointer, place: int, stride: int, a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> None:
    store(rows, place, a)
    store(rows, place + stride, b)
    store(rows, place + 2 * stride, c)
    store(rows, place + 3 * stride, d)
