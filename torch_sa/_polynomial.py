"""Sparse polynomials whose coefficients are floats or balls.

A monomial is a row of factors: variable i is written i + 1, the row is sorted downwards and padded with zeros.
So x0^2 x3 is [4, 1, 1], and a row's width follows the degree and not the number of variables.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import ArrayLike, NDArray

Monomials = NDArray[np.int64]

_to_ball = np.frompyfunc(arb, 1, 1)


def balls(values: ArrayLike) -> NDArray[Any]:
    """The same numbers, exactly, as an array of balls."""
    array = np.asarray(values)
    return np.asarray(_to_ball(array if array.dtype == object else array.astype(float)), dtype=object)


def stack(parts: Iterable[Monomials]) -> Monomials:
    """Several lists of monomials as one."""
    parts = list(parts)
    rows = np.zeros((sum(map(len, parts)), max((part.shape[1] for part in parts), default=0)), dtype=np.int64)
    start = 0
    for part in parts:
        rows[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return rows


def degrees(monomials: Monomials) -> NDArray[np.int64]:
    return (monomials > 0).sum(axis=1)


def multiply(left: Monomials, right: Monomials) -> Monomials:
    """The products of corresponding rows."""
    return -np.sort(-np.concatenate([left, right], axis=1), axis=1)


def outer(left: Monomials, right: Monomials) -> Monomials:
    """All products: row i * len(right) + j is left[i] * right[j]."""
    rows = np.empty((len(left), len(right), left.shape[1] + right.shape[1]), dtype=np.int64)
    rows[:, :, : left.shape[1]], rows[:, :, left.shape[1] :] = left[:, None], right
    rows.sort()
    return rows.reshape(len(left) * len(right), rows.shape[2])[:, ::-1]


def distinct(monomials: Monomials) -> tuple[Monomials, NDArray[np.int64]]:
    """The different monomials in a fixed order, and the place of each given one among them."""
    monomials = monomials[:, : degrees(monomials).max(initial=0)]
    base, width = int(monomials.max(initial=0)) + 1, monomials.shape[1]
    powers = np.array([base**k for k in reversed(range(width))], dtype=np.int64 if base**width < 2**63 else object)
    _, first, places = np.unique(monomials @ powers, return_index=True, return_inverse=True)
    return monomials[first], places


def locate(monomials: Monomials, among: Monomials) -> NDArray[np.int64]:
    """For each monomial a row of `among` that equals it, or -1."""
    found, places = distinct(stack([among, monomials]))
    rows = np.full(len(found), -1)
    rows[places[: len(among)]] = np.arange(len(among))
    return rows[places[len(among) :]]


def monomials_in(variables: Iterable[int], low: int, high: int) -> Monomials:
    """All monomials in the variables whose degree lies between `low` and `high`."""
    factors = sorted((int(variable) + 1 for variable in variables), reverse=True)
    rows = [
        row + (0,) * (high - degree)
        for degree in range(low, high + 1)
        for row in combinations_with_replacement(factors, degree)
    ]
    return np.array(rows, dtype=np.int64).reshape(len(rows), high)


def evaluate(monomials: Monomials, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """The monomials' values, of shape (..., len(monomials)), at points of shape (..., n)."""
    padded = np.concatenate([np.ones((*points.shape[:-1], 1)), points], axis=-1)
    values = np.ones((*points.shape[:-1], len(monomials)))
    for factors in monomials.T:
        values *= padded[..., factors]
    return values


def _alike(arrays: Sequence[NDArray[Any]]) -> Sequence[NDArray[Any]]:
    """Turn floats into balls wherever they meet balls, so that no operation on a ball polynomial rounds unseen."""
    if any(array.dtype == object for array in arrays):
        return [array if array.dtype == object else balls(array) for array in arrays]
    return arrays


class Polynomial:
    """A sum of distinct monomials with coefficients that are all floats or all balls."""

    __slots__ = ("coefficients", "monomials")
    __array_ufunc__ = None

    def __init__(self, monomials: Monomials, coefficients: ArrayLike) -> None:
        values = np.asarray(coefficients)
        monomials, places = distinct(monomials)
        if values.dtype == object and len(monomials) == len(values):
            sums = np.empty_like(values)
            sums[places] = values
        elif values.dtype == object:
            sums = np.full(len(monomials), arb(0), dtype=object)
            np.add.at(sums, places, values)
        else:
            sums = np.bincount(places, values, len(monomials)).astype(float)
        self._keep(monomials, sums)

    def _keep(self, monomials: Monomials, coefficients: NDArray[Any]) -> None:
        # A ball equals zero only if it is exactly zero, whereas != would also drop one that merely contains zero.
        kept = ~(coefficients == 0)
        self.monomials: Monomials = monomials[kept]
        self.coefficients: NDArray[Any] = coefficients[kept]

    @classmethod
    def _of_distinct(cls, monomials: Monomials, coefficients: NDArray[Any]) -> Polynomial:
        """The constructor without its search for equal monomials."""
        polynomial = cls.__new__(cls)
        polynomial._keep(monomials, coefficients)
        return polynomial

    @classmethod
    def constant(cls, value: float | arb) -> Polynomial:
        return cls._of_distinct(np.zeros((1, 0), np.int64), np.array([value], object if type(value) is arb else float))

    @classmethod
    def variable(cls, index: int) -> Polynomial:
        return cls._of_distinct(np.array([[index + 1]]), np.ones(1))

    @classmethod
    def linear(cls, coefficients: ArrayLike) -> Polynomial:
        """The linear form with these coefficients on the first variables."""
        values = np.asarray(coefficients)
        return cls._of_distinct(
            np.arange(1, len(values) + 1)[:, None], values if values.dtype == object else 1.0 * values
        )

    @classmethod
    def quadratic(cls, matrix: NDArray[Any]) -> Polynomial:
        """z' matrix z, for z the first variables."""
        rows, columns = np.tril_indices(len(matrix))
        sums, mixed = matrix[rows, columns], rows > columns
        sums[mixed] += matrix[columns[mixed], rows[mixed]]
        return cls._of_distinct(np.c_[rows, columns] + 1, sums)

    @classmethod
    def sum(cls, parts: Iterable[Polynomial]) -> Polynomial:
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        coefficients = _alike([np.zeros(0), *(part.coefficients for part in parts)])
        return cls(stack(part.monomials for part in parts), np.concatenate(coefficients))

    @property
    def degree(self) -> int:
        return int(degrees(self.monomials).max(initial=0))

    @property
    def variables(self) -> NDArray[np.int64]:
        """The indices of the variables that occur."""
        return np.unique(self.monomials[self.monomials > 0]) - 1

    def part(self, low: int, high: float = np.inf) -> Polynomial:
        """The terms whose degree lies between `low` and `high`."""
        order = degrees(self.monomials)
        kept = (low <= order) & (order <= high)
        return self._of_distinct(self.monomials[kept], self.coefficients[kept])

    def as_balls(self) -> Polynomial:
        return (
            self if self.coefficients.dtype == object else self._of_distinct(self.monomials, balls(self.coefficients))
        )

    def as_floats(self) -> Polynomial:
        """The polynomial with each ball replaced by its midpoint; a ball about zero keeps its term, as a speck."""
        values = self.coefficients.astype(float)
        for row in np.flatnonzero(values == 0):
            values[row] = max(float(self.coefficients[row].rad()), 1e-100)
        return self._of_distinct(self.monomials, values)

    def without(self, variables: Iterable[int]) -> Polynomial:
        """The polynomial with these variables set to zero."""
        kept = ~np.isin(self.monomials, np.fromiter(variables, np.int64) + 1).any(axis=1)
        return self._of_distinct(self.monomials[kept], self.coefficients[kept])

    def substitute(self, values: Sequence[Polynomial]) -> Polynomial:
        """The polynomial with variable i replaced by values[i], by Horner's rule."""
        if self.degree == 0:
            return self
        parts = []
        for factor in np.unique(self.monomials[:, 0]):
            rows = self.monomials[:, 0] == factor
            rest = self._of_distinct(self.monomials[rows, 1:], self.coefficients[rows])
            parts.append(rest.substitute(values) * values[factor - 1] if factor else rest)
        return Polynomial.sum(parts)

    def __call__(self, points: ArrayLike) -> NDArray[np.float64]:
        """The values at points of shape (..., number of variables)."""
        return evaluate(self.monomials, np.asarray(points, dtype=float)) @ self.coefficients.astype(float)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __add__(self, other: Polynomial | float | arb) -> Polynomial:
        if isinstance(other, int | float | arb):
            other = Polynomial.constant(other)
        return Polynomial.sum([self, other]) if isinstance(other, Polynomial) else NotImplemented

    def __mul__(self, other: Polynomial | float | arb) -> Polynomial:
        if isinstance(other, int | float | arb):
            other = Polynomial.constant(other)
        if not isinstance(other, Polynomial):
            return NotImplemented
        left, right = _alike([self.coefficients, other.coefficients])
        build = self._of_distinct if min(len(left), len(right)) == 1 else Polynomial
        return build(outer(self.monomials, other.monomials), np.multiply.outer(left, right).ravel())

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Polynomial:
        return self._of_distinct(self.monomials, -self.coefficients)

    def __sub__(self, other: Polynomial | float | arb) -> Polynomial:
        return self + -other

    def __rsub__(self, other: float | arb) -> Polynomial:
        return -self + other

    def __pow__(self, exponent: int) -> Polynomial:
        if exponent < 0:
            raise ValueError(f"a polynomial has no power {exponent}")
        return self * self ** (exponent - 1) if exponent else Polynomial.constant(1.0)

    def format(self, names: Sequence[str] | None = None) -> str:
        """The polynomial as text, highest degree first, with coefficients that read back as the same floats."""
        text = ""
        for row in np.argsort(-degrees(self.monomials), kind="stable"):
            value = float(self.coefficients[row])
            powers = Counter(int(factor) - 1 for factor in self.monomials[row, ::-1] if factor)
            factors = [(names[i] if names else f"z{i + 1}") + (f"^{k}" if k > 1 else "") for i, k in powers.items()]
            number = [] if abs(value) == 1 and factors else [repr(abs(value)).removesuffix(".0")]
            sign = (" - " if text else "-") if value < 0 else (" + " if text else "")
            text += sign + "*".join(number + factors)
        return text or "0"

    def __repr__(self) -> str:
        return self.format()
