"""A polynomial on a set of states, as a quadratic in the cell's symbols s plus a bounded error, and its least value."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from verify._check.compiler import LANES, Integers, Pointer, at, carve, inlined, kernel
from verify._check.engine.vectors import larger, smaller
from verify._check.engine.zonotope.tape import Tape, coefficient, nonlinear_part

# Every number computed here is a sum of fewer than 4000 rounded terms, whose absolute values add up to at most the
# polynomial with its coefficients' absolute values, taken at the set's farthest reach.
SHARE_LOST = 2.0**-39
# A quadratic is its constant, its error, its n linear coefficients and its n x n matrix.
CONSTANT, ERROR, LINEAR = range(3)
_SWEEPS = 3


class Taylor(NamedTuple):
    """W(c + y) is the sum of y^a shifts[k] c^columns[k], over monomials a and over k from starts[a] to starts[a + 1].

    A monomial is its parent times a factor. They rise in degree; those of degree three start at `cubic`. `gradient`
    and `hessian` say which are y[i] and y[i] y[j]. `slack`, a polynomial in the reach, bounds all that is left out.
    """

    n: int
    n_monomials: int
    cubic: int
    degree: int
    parents: Integers
    factors: Integers
    starts: Integers
    columns: Integers
    shifts: Pointer
    gradient: Integers
    hessian: Integers
    slack: Pointer


@inlined
def taylor_room(tape: Tape, taylor: Taylor) -> tuple[Pointer, ...]:
    """The first piece also serves `least`."""
    n, count = taylor.n, taylor.n_monomials
    return carve(tape.work, 2 * n * (n + 1), count, count, n, tape.stride + LANES)


@inlined
def _raise(taylor: Taylor, powers: Pointer, point: Pointer) -> None:
    powers[0] = 1.0
    for m in range(1, taylor.n_monomials):
        powers[m] = powers[taylor.parents[m]] * point[taylor.factors[m]]


@inlined
def _coefficient(taylor: Taylor, powers: Pointer, a: int) -> float:
    found = 0.0
    for k in range(taylor.starts[a], taylor.starts[a + 1]):
        found += taylor.shifts[k] * powers[taylor.columns[k]]
    return found


@kernel
def value_at_centre(taylor: Taylor, tape: Tape, first: int) -> float:
    powers = taylor_room(tape, taylor)[1]
    _raise(taylor, powers, at(tape.centre, first))
    return _coefficient(taylor, powers, 0)


@kernel
def expand(taylor: Taylor, tape: Tape, first: int, quadratic: Pointer) -> None:
    """The polynomial of the n slots from `first` on."""
    n, (room, powers, coefficients, gradient, sums) = taylor.n, taylor_room(tape, taylor)
    axes, hessian, bent = room, at(room, n * n), at(room, 2 * n * n)
    _raise(taylor, powers, at(tape.centre, first))
    for a in range(taylor.n_monomials):
        coefficients[a] = _coefficient(taylor, powers, a)
    for i in range(n):
        gradient[i] = coefficients[taylor.gradient[i]]
        for j in range(n):
            axes[n * j + i] = coefficient(tape, first + i, j)
            hessian[n * i + j] = coefficients[taylor.hessian[n * i + j]] * (1.0 if i == j else 0.5)
    quadratic[CONSTANT], square = coefficients[0], at(quadratic, LINEAR + n)
    for a in range(n):
        for i in range(n):
            bent[i] = _dot(at(hessian, n * i), at(axes, n * a), n)
        quadratic[LINEAR + a] = _dot(gradient, at(axes, n * a), n)
        for b in range(a + 1):
            square[n * a + b] = square[n * b + a] = _dot(bent, at(axes, n * b), n)
    error = nonlinear_part(tape, first, n, gradient, sums) + _quadratic_error(tape, first, n, axes, hessian, bent)
    quadratic[ERROR] = error + _higher_error(taylor, tape, first, powers, coefficients)


@inlined
def _dot(left: Pointer, right: Pointer, n: int) -> float:
    found = 0.0
    for i in range(n):
        found += left[i] * right[i]
    return found


@inlined
def _quadratic_error(tape: Tape, first: int, n: int, axes: Pointer, hessian: Pointer, noise: Pointer) -> float:
    """For y = linear part + noise, y' H y differs from the linear part's by at most |noise|' |H| (2 |y| - |noise|)."""
    for i in range(n):
        noise[i] = tape.radius[first + i]
        for a in range(n):
            noise[i] -= abs(axes[n * a + i])
    error = 0.0
    for i in range(n):
        for j in range(n):
            error += abs(hessian[n * i + j]) * noise[j] * (2 * tape.radius[first + i] - noise[i])
    return error


@inlined
def _higher_error(taylor: Taylor, tape: Tape, first: int, powers: Pointer, coefficients: Pointer) -> float:
    _raise(taylor, powers, at(tape.radius, first))
    error = reach = slack = 0.0
    for a in range(taylor.cubic, taylor.n_monomials):
        error += abs(coefficients[a]) * powers[a]
    for i in range(taylor.n):
        reach = larger(reach, abs(tape.centre[first + i]) + tape.radius[first + i])
    for order in range(taylor.degree + 1):
        slack = slack * reach + taylor.slack[taylor.degree - order]
    return error + slack


@inlined
def greatest(quadratic: Pointer, n: int) -> float:
    """An upper bound, which is good for a point."""
    found = quadratic[CONSTANT] + quadratic[ERROR]
    for k in range(n + n * n):
        found += abs(quadratic[LINEAR + k])
    return found


@kernel
def least(quadratic: Pointer, n: int, enough: float, room: Pointer) -> float:
    """A lower bound for s in the unit cube, or NaN. It need be no better than `enough`.

    For any L and y, |L's|^2 >= 2 y . L's - |y|^2, which takes a convex part out exactly.
    """
    linear, square = at(quadratic, LINEAR), at(quadratic, LINEAR + n)
    if not abs(greatest(quadratic, n)) < math.inf:
        return math.nan
    base = quadratic[CONSTANT] - quadratic[ERROR]
    plain = _by_axes(linear, square, n)
    if base + plain > enough:
        return base + plain
    factor, rest, point, shifted = room, at(room, n * n), at(room, 2 * n * n), at(room, 2 * n * n + n)
    _convex_part(square, n, factor, rest)
    _nearly_lowest(linear, square, n, point)
    price = 0.0
    for i in range(n):
        shifted[i] = linear[i]
    for k in range(n):
        y = _dot(at(factor, n * k), point, n)
        size = abs(y)
        for i in range(n):
            shifted[i] += 2 * factor[n * k + i] * y
            size += abs(factor[n * k + i])
        price += y * y + SHARE_LOST * size * size
    better = _by_axes(shifted, rest, n) - price
    return base + (better if plain < better < math.inf else plain)


@inlined
def _by_axes(linear: Pointer, square: Pointer, n: int) -> float:
    """A lower bound on linear . s + s' square s: each axis is minimised exactly, and the mixed terms count against."""
    found = 0.0
    for i in range(n):
        slope, bend = abs(linear[i]), square[n * i + i]
        found += -(slope / bend) * slope / 4 if slope < 2 * bend else bend - slope
        for j in range(i):
            found -= abs(square[n * i + j]) + abs(square[n * j + i])
    return found


@inlined
def _convex_part(square: Pointer, n: int, factor: Pointer, rest: Pointer) -> None:
    """square = L L' + rest, by Cholesky's steps, skipping pivots that are too small. `factor` holds L'."""
    floor = 0.0
    for k in range(n * n):
        rest[k], floor = square[k], larger(1e-6 * abs(square[k]), floor)
    for k in range(n):
        scale = 1 / np.sqrt(rest[n * k + k]) if rest[n * k + k] > floor else 0.0
        for i in range(n):
            factor[n * k + i] = rest[n * k + i] * scale
        for i in range(n):
            for j in range(n):
                rest[n * i + j] -= factor[n * k + i] * factor[n * k + j]


@inlined
def _nearly_lowest(linear: Pointer, square: Pointer, n: int, point: Pointer) -> None:
    """A point of the cube at which the quadratic is low, by coordinate descent."""
    for i in range(n):
        point[i] = 0.0
    for _ in range(_SWEEPS):
        for i in range(n):
            point[i] = 0.0
            slope = linear[i] + 2 * _dot(at(square, n * i), point, n)
            point[i] = larger(smaller(-slope / larger(2 * square[n * i + i], 1e-290), 1.0), -1.0)
