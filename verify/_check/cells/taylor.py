"""A polynomial on many cells, as a quadratic in each cell's coordinates plus a bounded error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Polynomial, degrees, locate, monomials_in, multiply
from verify._check.certificate import Rejected

MOST_STATES, MOST_MONOMIALS = 20, 1500
_SWEEPS = 4
# Every number computed here is a sum of fewer than 4000 rounded terms, whose absolute values add up to at most the
# polynomial with its coefficients' absolute values, taken at the cell's farthest reach.
_ROUNDING = 2.0**-39
# With coefficients up to the first, the second outweighs anything that is lost to underflow, degree by degree.
_LARGEST_COEFFICIENT, _UNDERFLOW = 1e30, 1e-200


@dataclass(frozen=True, eq=False)
class Quadratic:
    """constant + linear . s + s' square s, to within `error`, for s in [-1, 1]^n."""

    constant: Floats
    linear: Floats
    square: Floats
    error: Floats

    def __sub__(self, other: Quadratic) -> Quadratic:
        parts = self.constant - other.constant, self.linear - other.linear, self.square - other.square
        return Quadratic(*parts, self.error + other.error)

    def take(self, cells: np.ndarray) -> Quadratic:
        return Quadratic(*(part[..., cells] for part in vars(self).values()))

    @np.errstate(all="ignore")
    def least(self) -> Floats:
        """A lower bound. For any L and y, |L's|^2 >= 2 y . L's - |y|^2, which takes a convex part out exactly."""
        factor, point = _convex_part(self.square), _nearly_lowest(self.linear, self.square)
        y = np.einsum("ikc,ic->kc", factor, point)
        rest = self.square - np.einsum("ikc,jkc->ijc", factor, factor)
        size = (np.abs(factor).sum(axis=0) + np.abs(y)) ** 2
        shifted = _by_axes(self.linear + 2 * np.einsum("ikc,kc->ic", factor, y), rest) - (y * y + _ROUNDING * size).sum(
            axis=0
        )
        plain = _by_axes(self.linear, self.square)
        lowest = self.constant + np.where(np.isfinite(shifted) & (shifted > plain), shifted, plain) - self.error
        return np.where(np.isfinite(lowest + self.square.sum(axis=(0, 1))), lowest, np.nan)


def _by_axes(linear: Floats, square: Floats) -> Floats:
    """A lower bound on linear . s + s' square s: each axis is minimised exactly, and the mixed terms count against."""
    slopes, bends = np.abs(linear), np.einsum("iic->ic", square)
    along = np.where(slopes < 2 * bends, -(slopes / bends) * slopes / 4, bends - slopes)
    return along.sum(axis=0) - np.abs(square)[~np.eye(len(bends), dtype=bool)].sum(axis=0)


def _convex_part(square: Floats) -> Floats:
    """A Cholesky factor that skips the pivots that are too small."""
    rest, factor = square.copy(), np.zeros_like(square)
    floor = 1e-6 * np.abs(square).max(axis=(0, 1))
    for k in range(len(square)):
        factor[:, k] = np.where(rest[k, k] > floor, rest[:, k] / np.sqrt(rest[k, k]), 0)
        rest -= factor[:, None, k] * factor[None, :, k]
    return factor


def _nearly_lowest(linear: Floats, square: Floats) -> Floats:
    """A point of the cube at which the quadratic is low, by coordinate descent."""
    point = np.zeros_like(linear)
    for _ in range(_SWEEPS):
        for i, row in enumerate(square):
            point[i] = 0
            slope = linear[i] + 2 * np.einsum("jc,jc->c", row, point)
            point[i] = np.clip(-slope / np.maximum(2 * row[i], 1e-290), -1, 1)
    return point


class Expansion:
    """Taylor expansions of a polynomial W in n variables or, given a scale, of W(t d) / t^2 for all t in (0, scale]."""

    def __init__(self, polynomial: Polynomial, n: int, scale: float | None = None) -> None:
        if polynomial.variables.max(initial=0) >= n or len(polynomial.part(0, 1)):
            raise Rejected("the polynomial must be in the states, and vanish to second order at the equilibrium")
        if math.comb(n + polynomial.degree, n) > MOST_MONOMIALS or n > MOST_STATES:
            raise Rejected("the polynomial has too many monomials")
        if not (np.abs(polynomial.coefficients) <= _LARGEST_COEFFICIENT).all():
            raise Rejected("the polynomial has too large a coefficient")
        orders = np.arange(max(polynomial.degree, 2) + 1)
        sizes = np.bincount(degrees(polynomial.monomials), np.abs(polynomial.coefficients), len(orders))
        self._slack = _ROUNDING * sizes
        if scale:
            self._slack[3:] = 2 * sizes[3:] * np.cumprod(np.full(len(orders) - 3, scale))
            polynomial = polynomial.part(2, 2)
        self._slack += _UNDERFLOW

        self._monomials = monomials = monomials_in(range(n), 0, max(polynomial.degree, 2))
        self._orders = degrees(monomials)
        self._parents = locate(monomials[:, 1:], monomials)
        self._blocks = [np.flatnonzero(self._orders == order) for order in range(1, monomials.shape[1] + 1)]
        # W(c + y) = the sum over monomials a and b of y^a shift[a, b] c^b.
        first, second = np.nonzero(self._orders[:, None] + self._orders <= polynomial.degree)
        rows = locate(multiply(monomials[first], monomials[second]), polynomial.monomials)
        exponents = (monomials[:, :, None] == np.arange(1, n + 1)).sum(axis=1)
        binomials = np.frompyfunc(math.comb, 2, 1)(exponents[first] + exponents[second], exponents[first]).prod(axis=1)
        self._shift = np.zeros((len(monomials), len(monomials)))
        self._shift[first, second] = np.append(polynomial.coefficients, 0)[rows] * binomials.astype(float)
        axes = np.arange(1, n + 1)[:, None]
        self._gradient = locate(axes, monomials)
        self._hessian = locate(multiply(np.repeat(axes, n, axis=0), np.tile(axes, (n, 1))), monomials).reshape(n, n)
        self._halves = (1 + np.eye(n))[..., None] / 2
        self._cubic = math.comb(n + 2, 2)

    def _powers(self, points: Floats) -> Floats:
        values = np.ones((len(self._monomials), points.shape[1]))
        for block in self._blocks:
            values[block] = values[self._parents[block]] * points[self._monomials[block, 0] - 1]
        return values

    def __call__(self, terms: Floats, errors: Floats) -> Quadratic:
        """The polynomial at terms[0] + terms[1:] . s + errors . e, for any e with entries in [-1, 1]."""
        centre, axes = terms[0], terms[1:]
        spread, noise = np.abs(axes).sum(axis=0), np.abs(errors).sum(axis=0)
        coefficients = self._shift @ self._powers(centre)
        gradient, hessian = coefficients[self._gradient], coefficients[self._hessian] * self._halves
        error = np.abs(np.einsum("ic,eic->ec", gradient, errors)).sum(axis=0)
        error += (np.einsum("ijc,jc->ic", np.abs(hessian), noise) * (2 * spread + noise)).sum(axis=0)
        error += np.einsum("mc,mc->c", np.abs(coefficients[self._cubic :]), self._powers(spread + noise)[self._cubic :])
        reach, slack = (np.abs(centre) + spread + noise).max(axis=0), np.zeros_like(error)
        for share in self._slack[::-1]:
            slack = slack * reach + share
        square = np.einsum("aic,bic->abc", axes, np.einsum("ijc,bjc->bic", hessian, axes))
        return Quadratic(coefficients[0], np.einsum("ic,aic->ac", gradient, axes), square, error + slack)
