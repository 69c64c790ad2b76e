"""Polynomials whose coefficients are affine in a program's unknowns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_sa._shared import Monomials, Polynomial, distinct, evaluate, outer, stack

KNOWN = -1


@dataclass(frozen=True, eq=False)
class Expression:
    """The sum of coefficients[k] * unknown[columns[k]] * monomials[k]; the column KNOWN stands for 1."""

    monomials: Monomials
    columns: NDArray[np.int64]
    coefficients: NDArray[np.float64]

    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Expression | Polynomial | float) -> Expression:
        if isinstance(value, Expression):
            return value
        known = value if isinstance(value, Polynomial) else Polynomial.constant(value)
        return cls(known.monomials, np.full(len(known), KNOWN), known.coefficients)

    @classmethod
    def sum(cls, parts: Iterable[Expression | Polynomial | float]) -> Expression:
        terms = [cls.of(0.0), *map(cls.of, parts)]
        return cls(
            stack(term.monomials for term in terms),
            np.concatenate([term.columns for term in terms]),
            np.concatenate([term.coefficients for term in terms]),
        )

    def __add__(self, other: Expression | Polynomial | float) -> Expression:
        return Expression.sum([self, other])

    def __mul__(self, other: Expression | Polynomial | float) -> Expression:
        factor = Expression.of(other)
        if (self.columns != KNOWN).any() and (factor.columns != KNOWN).any():
            raise ValueError("the product of two unknown polynomials is bilinear; fix one of them")
        return Expression(
            outer(self.monomials, factor.monomials),
            np.maximum.outer(self.columns, factor.columns).ravel(),
            np.outer(self.coefficients, factor.coefficients).ravel(),
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return Expression(self.monomials, self.columns, -self.coefficients)

    def __sub__(self, other: Expression | Polynomial | float) -> Expression:
        return self + -other

    def __rsub__(self, other: Polynomial | float) -> Expression:
        return -self + other

    def transformed(self, linear_map: Callable[[Polynomial], Polynomial]) -> Expression:
        """The image under a linear map of polynomials, such as a substitution."""
        monomials, places = distinct(self.monomials)
        parts = []
        for k, monomial in enumerate(monomials):
            rows = places == k
            weights = Expression(self.monomials[rows, :0], self.columns[rows], self.coefficients[rows])
            parts.append(weights * linear_map(Polynomial(monomial[None], [1.0])))
        return Expression.sum(parts)

    def mean(self, points: NDArray[np.float64], weights: NDArray[np.float64] | None = None) -> Expression:
        """The mean value over the points, as an expression of degree 0."""
        values = np.average(evaluate(self.monomials, points), axis=0, weights=weights)
        return Expression(self.monomials[:, :0], self.columns, self.coefficients * values)

    def at(self, unknowns: NDArray[np.float64]) -> Polynomial:
        """The polynomial for these values of the unknowns."""
        return Polynomial(self.monomials, self.coefficients * np.append(unknowns, 1.0)[self.columns])
