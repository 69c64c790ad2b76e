"""A barrier method for matrix inequalities whose unknowns each enter through a few products of two vectors.

A storage function for N neurons has an N by N inequality with about N such unknowns. A step here then costs N^3,
where a general interior-point solver takes N^6, and the answer lies well inside the cone, as the checker needs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from torch_sa._shared import Floats, Slots
from verify._work import pay

# Half the squared Newton decrement at which a point counts as central, and the most steps towards one.
_CENTRAL, _MOST_STEPS = 0.2, 40


class Pencil:
    """The sum over terms t of x[unknowns[t]] * signs[t] * (a b' + b a') / 2, for rows a and b of `vectors`."""

    def __init__(self, vectors: Floats, terms: Sequence[tuple[Slots, Slots, Slots, float]], n_unknowns: int) -> None:
        """Each of `terms` is (unknowns, the rows a, the rows b, their sign)."""
        self.vectors, self.size = vectors, vectors.shape[1]
        unknowns, self._first, self._second = (np.concatenate([term[k] for term in terms]) for k in range(3))
        signs = np.concatenate([np.full(len(term[0]), term[3]) for term in terms])
        self._sums = sparse.csr_array((signs, (unknowns, np.arange(len(signs)))), (n_unknowns, len(signs)))
        self.work = 2e5 + 40 * len(signs) ** 2 + 0.4 * len(vectors) ** 2 * self.size

    def __call__(self, x: Floats) -> Floats:
        half = (self.vectors[self._first].T * (x @ self._sums / 2)) @ self.vectors[self._second]
        return half + half.T

    def traces(self, pulled: Floats) -> Floats:
        """tr(X F) for each unknown's matrix F, given `pulled` = vectors X vectors'."""
        return self._sums @ pulled[self._first, self._second]

    def double_traces(self, one: Floats, other: Floats) -> Floats:
        """tr(X F Y G) for each two unknowns' matrices, given X and Y pulled back in the same way."""
        a, b = self._first, self._second
        crossed = one[a][:, b] * other[b][:, a]
        whole = one[a][:, a] * other[b][:, b] + one[b][:, b] * other[a][:, a] + crossed + crossed.T
        return self._sums @ (self._sums @ whole).T / 4


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost . x + the sum of tr(C F(x)^-1 C') over `spreads` (F, C).

    Each of `cones` must be positive definite, and each unknown of `positive` above 0. normal . x keeps its value.
    """

    cones: Sequence[Pencil]
    positive: Slots
    normal: Floats
    cost: Floats
    spreads: Sequence[tuple[Pencil, Floats]] = ()

    @property
    def degree(self) -> int:
        """At a central point, the objective is within this over the weight of its least value."""
        return sum(cone.size for cone in self.cones) + len(self.positive)

    def objective(self, x: Floats) -> float:
        return float(self.cost @ x + sum(np.square(_whitened(form(x), rows)).sum() for form, rows in self.spreads))

    def centred(self, x: Floats, weight: float) -> Floats:
        """From a point inside, one near the least of weight * objective + barrier."""
        value = self._value(x, weight)
        for _ in range(_MOST_STEPS):
            pay(sum(pencil.work for pencil in [*self.cones, *(form for form, _ in self.spreads)]) + len(x) ** 3 / 20)
            gradient, hessian = self._derivatives(x, weight)
            scale = 1 / np.sqrt(hessian.diagonal())
            factor = cho_factor(hessian * scale * scale[:, None] + 1e-13 * np.eye(len(x)))
            free, tied = scale * cho_solve(factor, (scale * np.array([-gradient, self.normal])).T).T
            step = free - tied * (self.normal @ free) / (self.normal @ tied)
            slope, length = float(gradient @ step), 1.0
            if -slope < 2 * _CENTRAL:
                break
            while not (trial := self._value(x + length * step, weight)) <= value + 0.1 * length * slope:
                if (length := length / 2) < 1e-9:
                    return x
            x, value = x + length * step, trial
        return x

    def _value(self, x: Floats, weight: float) -> float:
        if not (x[self.positive] > 0).all():
            return math.inf
        try:
            volumes = [2 * np.log(np.linalg.cholesky(cone(x)).diagonal()).sum() for cone in self.cones]
            return float(weight * self.objective(x) - sum(volumes) - np.log(x[self.positive]).sum())
        except LinAlgError:
            return math.inf

    def _derivatives(self, x: Floats, weight: float) -> tuple[Floats, Floats]:
        gradient, hessian = weight * self.cost, np.zeros((len(x), len(x)))
        gradient[self.positive] -= 1 / x[self.positive]
        hessian[self.positive, self.positive] = 1 / x[self.positive] ** 2
        for cone in self.cones:
            white = _whitened(cone(x), cone.vectors)
            gradient -= cone.traces(pulled := white @ white.T)
            hessian += cone.double_traces(pulled, pulled)
        for form, rows in self.spreads:
            white, spread = np.split(_whitened(form(x), np.r_[form.vectors, rows]), [len(form.vectors)])
            gradient -= weight * form.traces(pulled := white @ (spread.T @ spread) @ white.T)
            hessian += 2 * weight * form.double_traces(pulled, white @ white.T)
        return gradient, hessian


def sizes_within(matrix: Floats, rows: Floats) -> Floats:
    """The greatest value of each linear form on the ellipsoid y' matrix y <= 1."""
    return np.linalg.norm(_whitened(matrix, rows), axis=1)


def _whitened(matrix: Floats, rows: Floats) -> Floats:
    return solve_triangular(np.linalg.cholesky(matrix), rows.T, lower=True, check_finite=False).T
