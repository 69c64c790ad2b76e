"""Solving linear systems of expressions, with a pole only where the matrix is singular.

Pivots cannot be exchanged as the input varies. So an entry is a pivot only if its vanishing makes the matrix singular.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from torch_sa._graph.elementary import Sqrt
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Value, rounded, varies
from torch_sa._trace.sampling import sample

Matrix = NDArray[Any]

# The work of expanding by minors doubles with each row. These are the most rows for a solution and a determinant.
_CRAMER, _LAPLACE = 6, 10
_ROUNDING = 1e-9


def product(e: Expressions, left: Matrix, right: Matrix) -> Matrix:
    shape = len(left), right.shape[1]
    return _tabulate(lambda i, j: e.dot(zip(left[i], right[:, j], strict=True)), shape)


def solve(e: Expressions, a: Matrix, b: Matrix) -> Matrix:
    """The x with a x = b. All of it is undefined where a is singular."""
    if not any(map(varies, a.flat)):
        return product(e, _constant_inverse(a), b)
    solver = _Solver(e)
    x = solver.solve(a, b)
    return _tabulate(lambda i, j: e.guarded(x[i, j], solver.poles), x.shape)


def determinant(e: Expressions, a: Matrix) -> Scalar:
    if len(a) > _LAPLACE:
        raise Unsupported(f"has a matrix of {len(a)} rows that depends on the input. The limit is {_LAPLACE}")
    everything = tuple(range(len(a)))
    return _minors(e, a)(everything, everything)


def cholesky(e: Expressions, a: Matrix) -> Matrix:
    """The lower factor, from a's lower triangle. All of it is undefined unless a is positive definite."""
    factor = np.full(a.shape, 0.0, dtype=object)
    for i, j in zip(*np.tril_indices(len(a)), strict=True):
        rest = e.difference(a[i, j], e.dot(zip(factor[i, :j], factor[j, :j], strict=True)))
        factor[i, j] = e.apply(Sqrt(), rest) if i == j else e.divide(rest, factor[j, j])
    return _tabulate(lambda i, j: e.guarded(factor[i, j], factor.diagonal()) if j <= i else 0.0, a.shape)


class _Solver:
    """Solves one system, and collects in `poles` the reciprocals of its divisors."""

    def __init__(self, e: Expressions) -> None:
        self._e = e
        self.poles: list[Scalar] = []

    def solve(self, a: Matrix, b: Matrix) -> Matrix:
        if not len(a):
            return b
        if pivot := _lone_entry(a):
            return self._eliminate(a, b, pivot, self.solve)
        if _looks_semidefinite(self._e, a):
            return self._in_order(a, b)
        if len(a) <= _CRAMER:
            return self._by_minors(a, b)
        return self._in_order(product(self._e, a.T, a), product(self._e, a.T, b))

    def _in_order(self, a: Matrix, b: Matrix) -> Matrix:
        """For a semidefinite matrix, which is singular wherever a leading minor is zero."""
        return self._eliminate(a, b, (0, 0), self._in_order) if len(a) else b

    def _eliminate(
        self, a: Matrix, b: Matrix, pivot: tuple[int, int], solve_rest: Callable[[Matrix, Matrix], Matrix]
    ) -> Matrix:
        """One step of Gaussian elimination, and of the substitution back."""
        e, (i, j), size = self._e, pivot, len(a) - 1
        rows = np.concatenate([np.delete(a, j, axis=1), b], axis=1)
        scaled = self._divide(rows[[i]], a[i, j])
        column = np.delete(a[:, [j]], i, axis=0)
        reduced = self._subtract(np.delete(rows, i, axis=0), product(e, column, scaled))
        rest = solve_rest(reduced[:, :size], reduced[:, size:])
        own = self._subtract(scaled[:, size:], product(e, scaled[:, :size], rest))
        return np.concatenate([rest[:j], own, rest[j:]])

    def _by_minors(self, a: Matrix, b: Matrix) -> Matrix:
        """Cramer's rule."""
        e, minor, everything = self._e, _minors(self._e, a), tuple(range(len(a)))

        def cofactor(j: int, i: int) -> Scalar:
            return e.times((-1.0) ** (i + j), minor(_without(everything, i), _without(everything, j)))

        return self._divide(product(e, _tabulate(cofactor, a.shape), b), minor(everything, everything))

    def _divide(self, entries: Matrix, divisor: Value) -> Matrix:
        if varies(divisor):
            self.poles.append(self._e.divide(1.0, divisor))
        return _tabulate(lambda i, j: self._e.divide(entries[i, j], divisor), entries.shape)

    def _subtract(self, left: Matrix, right: Matrix) -> Matrix:
        return _tabulate(lambda i, j: self._e.difference(left[i, j], right[i, j]), left.shape)


def _tabulate(entry: Callable[[int, int], Value], shape: tuple[int, ...]) -> Matrix:
    return np.array([entry(*index) for index in np.ndindex(shape)], dtype=object).reshape(shape)


def _without(indices: tuple[int, ...], position: int) -> tuple[int, ...]:
    return indices[:position] + indices[position + 1 :]


def _is_zero(entry: Value) -> bool:
    return (entry.exact if isinstance(entry, Scalar) else entry) == 0


def _minors(e: Expressions, a: Matrix) -> Callable[[tuple[int, ...], tuple[int, ...]], Scalar]:
    """The determinant of any rows and columns of a, by Laplace's expansion with each minor made once."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Scalar:
        if not rows:
            return e.scalar(1.0)
        terms = [
            ((-1.0) ** k, e.times(a[rows[0], column], minor(rows[1:], _without(columns, k))))
            for k, column in enumerate(columns)
            if not _is_zero(a[rows[0], column])
        ]
        return e.sum(terms)

    return minor


def _lone_entry(a: Matrix) -> tuple[int, int] | None:
    """An entry that is alone in its row or its column, and so a factor of the determinant."""
    is_filled = np.array([not _is_zero(entry) for entry in a.flat]).reshape(a.shape)
    is_alone = (is_filled.sum(axis=0) == 1) | (is_filled.sum(axis=1, keepdims=True) == 1)
    places = np.argwhere(is_filled & is_alone)
    return (int(places[0, 0]), int(places[0, 1])) if len(places) else None


def _looks_semidefinite(e: Expressions, a: Matrix) -> bool:
    """Whether a or -a is symmetric and positive semidefinite on samples, as a mass matrix is."""
    matrices = sample([e.scalar(entry) for entry in a.flat]).reshape(-1, *a.shape)
    roots = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
    with np.errstate(all="ignore"):
        scaled = matrices / roots[:, :, None] / roots[:, None, :]
    if not (len(scaled) and np.isfinite(scaled).all() and np.abs(scaled - scaled.mT).max() < _ROUNDING):
        return False
    eigenvalues = np.linalg.eigvalsh(scaled)
    return bool(eigenvalues.min() > -_ROUNDING or eigenvalues.max() < _ROUNDING)


def _constant_inverse(a: Matrix) -> Matrix:
    """The floats nearest to the inverse's entries, which then count as stored weights."""
    numbers = [rounded(entry, "a matrix") for entry in a.flat]
    if not np.isfinite(numbers).all():
        raise Unsupported("has a matrix that is not finite. Check its entries")
    try:
        inverse = fmpq_mat(*a.shape, [fmpq(*number.as_integer_ratio()) for number in numbers]).inv()
    except ZeroDivisionError:
        raise Unsupported("has a singular matrix. Check its entries") from None
    return _tabulate(lambda i, j: int(inverse[i, j].p) / int(inverse[i, j].q), a.shape)
