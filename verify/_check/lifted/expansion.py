"""Paying the meter for multiplying polynomials out."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torch_sa._shared import Polynomial, degrees
from verify._check.meter import BALL, BALL_BYTES, CALL, spend

_COUNTLESS = 1e30


def pay_for_terms(cause: str, terms: float, degree: int, calls: int = 1) -> None:
    """Pay for making and collecting so many terms. Long monomials are sorted as Python's integers."""
    sorting = degree * (1 + degree / 64) if degree > 4 else 0
    spend(cause, terms * BALL * (3 + sorting) + 20 * CALL * calls, terms * (BALL_BYTES + 32 * degree))


def pay_for_product(cause: str, factors: Sequence[Polynomial]) -> None:
    """Pay for multiplying the factors from left to right."""
    variables, degree, terms = set[int](), 0, 1.0
    for factor in factors:
        variables.update(factor.variables.tolist())
        degree += factor.degree
        pay_for_terms(cause, terms * len(factor), degree)
        terms = min(terms * len(factor), _monomial_count(len(variables), degree))


def substitution_terms(polynomial: Polynomial, values: Sequence[Polynomial]) -> float:
    """A bound on the terms that `substitute` makes, for values of degree at most 1."""
    used = polynomial.variables.tolist()
    lengths = np.ones(max(used, default=0) + 2)
    lengths[[index + 1 for index in used]] = [len(values[index]) for index in used]
    multiplied_out = np.minimum(lengths[polynomial.monomials].prod(axis=1), _COUNTLESS)
    if polynomial.degree <= 2:
        return float(multiplied_out.sum())
    # Horner's rule collects terms as it goes, so each factor meets at most every monomial of a lower degree.
    variables = len({int(variable) for index in used for variable in values[index].variables})
    collected = [k * lengths.max() * _monomial_count(variables, max(k - 1, 0)) for k in range(polynomial.degree + 1)]
    return float(np.minimum(multiplied_out, np.take(collected, degrees(polynomial.monomials))).sum())


def _monomial_count(variables: int, degree: int) -> int:
    """The number of monomials up to a degree. For a huge count, a smaller one that is still beyond every limit."""
    return min(math.comb(variables + degree, min(variables, degree, 100)), int(_COUNTLESS))
