"""A polynomial's Taylor expansions about any point, as the tables that the engine reads."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Floats, Polynomial, degrees, locate, monomials_in, multiply
from verify._check.certificate import Rejected
from verify._check.engine.reach.quadratics import SHARE_LOST, Taylor

MOST_STATES, MOST_MONOMIALS = 20, 1500
# With coefficients up to the first, the second outweighs anything that is lost to underflow, degree by degree.
_LARGEST_COEFFICIENT, _UNDERFLOW = 1e30, 1e-200
# That needs binomial coefficients well below 1e90.
_HIGHEST_DEGREE = 200


def taylor_of(polynomial: Polynomial, n: int, scale: float | None = None) -> Taylor:
    """The tables of a polynomial W in n variables or, given a scale, of W(t d) / t^2 for all t in (0, scale]."""
    _require_usable(polynomial, n)
    slack = _slack(polynomial, scale)
    polynomial = polynomial.part(2, 2) if scale else polynomial
    monomials = monomials_in(range(n), 0, max(polynomial.degree, 2))
    orders, axes = degrees(monomials), np.arange(1, n + 1)[:, None]
    # The term y^a c^b of (c + y)^(a + b) has a product of binomial coefficients.
    first, second = np.nonzero(orders[:, None] + orders <= polynomial.degree)
    rows = locate(multiply(monomials[first], monomials[second]), polynomial.monomials)
    first, second, rows = first[rows >= 0], second[rows >= 0], rows[rows >= 0]
    exponents = (monomials[:, :, None] == np.arange(1, n + 1)).sum(axis=1)
    binomials = np.frompyfunc(math.comb, 2, 1)(exponents[first] + exponents[second], exponents[first]).prod(axis=1)
    return Taylor(
        n=n,
        n_monomials=len(monomials),
        cubic=math.comb(n + 2, 2),
        degree=len(slack) - 1,
        parents=locate(monomials[:, 1:], monomials),
        factors=monomials[:, 0] - 1,
        starts=np.searchsorted(first, np.arange(len(monomials) + 1)),
        columns=second,
        shifts=polynomial.coefficients[rows] * binomials.astype(float),
        gradient=locate(axes, monomials),
        hessian=locate(multiply(np.repeat(axes, n, axis=0), np.tile(axes, (n, 1))), monomials),
        slack=slack,
    )


def _require_usable(polynomial: Polynomial, n: int) -> None:
    if polynomial.variables.max(initial=0) >= n or len(polynomial.part(0, 1)):
        raise Rejected("the polynomial must be in the states, and vanish to second order at the equilibrium")
    if math.comb(n + polynomial.degree, n) > MOST_MONOMIALS or n > MOST_STATES or polynomial.degree > _HIGHEST_DEGREE:
        raise Rejected("the polynomial has too many monomials")
    if not (np.abs(polynomial.coefficients) <= _LARGEST_COEFFICIENT).all():
        raise Rejected("the polynomial has too large a coefficient")


def _slack(polynomial: Polynomial, scale: float | None) -> Floats:
    """For each degree, a bound on its terms' rounding; on a cone, those above the second are left out whole."""
    count = max(polynomial.degree, 2) + 1
    sizes = np.bincount(degrees(polynomial.monomials), np.abs(polynomial.coefficients), count)
    slack = SHARE_LOST * sizes
    if scale:
        slack[3:] = 2 * sizes[3:] * np.cumprod(np.full(count - 3, scale))
    return slack + _UNDERFLOW
