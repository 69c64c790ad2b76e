"""The fit's objective with its constraints as penalties, and Gauss-Newton steps on it.

W is linear in its weights, so each sample is a row of features. Decreases are in units of what the
linearisation would give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._search.split.settings import SETTINGS

# The weights of the terms, and the most that one sample may count. All are round guesses.
_AMPLE_WEIGHT, _WEIGHT_AT_EQUILIBRIUM, _RIDGE, _MOST_EMPHASIS = 2.0, 0.01, 1e-7, 1e4


@dataclass(frozen=True, eq=False)
class _Lack:
    """By how much each sample misses the nearer of its two ways to comply, and whether that way is height."""

    amount: Floats
    by_height: np.ndarray
    weight: float


class Loss:
    """`wanted` are the features of converging states, and `at_equilibrium` maps weights to the decrease's Hessian."""

    def __init__(self, wanted: Floats, at_equilibrium: Floats, least_decrease: float) -> None:
        self._wanted, self._at_equilibrium, self._least_decrease = wanted, at_equilibrium, least_decrease
        self._ample_decrease = max(SETTINGS.ample_decrease, 2 * least_decrease)
        self._decrease_at_equilibrium = max(SETTINGS.decrease_at_equilibrium, 2 * least_decrease)
        self._heights, self._decreases = wanted[:0], wanted[:0]
        self._targets, self._barred = np.zeros(0), np.zeros(0)

    @property
    def work(self) -> float:
        """That of one step of `descend`."""
        return 4e5 + (len(self._wanted) + 2 * len(self._heights)) * (40 + 2 * self._wanted.shape[1])

    def add(self, features: Floats, decreases: Floats, must_exclude: np.ndarray, size: Floats) -> None:
        """Heights count for more near the equilibrium, where a point must be corrected and cannot be excluded."""
        emphasis = np.minimum(0.5 / size, _MOST_EMPHASIS)
        self._heights = np.concatenate([self._heights, features * emphasis[:, None]])
        self._decreases = np.concatenate([self._decreases, decreases])
        self._targets = np.concatenate([self._targets, (1 + SETTINGS.height) * emphasis])
        self._barred = np.concatenate([self._barred, np.where(must_exclude, np.inf, 0)])

    def _evaluate(self, values: list[Floats], weights: Floats, penalty: float) -> tuple[float, Floats, list[_Lack]]:
        wanted, heights, decreases = values
        excess = np.maximum(wanted - 1 + SETTINGS.softness, 0) / SETTINGS.softness
        low = np.maximum(self._targets - heights, 0)
        slow = np.maximum(self._least_decrease - decreases, 0) + self._barred
        meagre = np.maximum(self._ample_decrease - decreases, 0)
        lacks = [
            _Lack(np.minimum(low, slow), low < slow, penalty / len(low)),
            _Lack(np.minimum(low, meagre), low < meagre, _AMPLE_WEIGHT / len(low)),
        ]
        shortfall = np.maximum(self._decrease_at_equilibrium - np.linalg.eigvalsh(self._at_equilibrium @ weights), 0)
        loss = np.log1p(excess * excess).mean() / 2 + _RIDGE * weights @ weights
        loss += sum(lack.weight * lack.amount @ lack.amount for lack in lacks)
        return float(loss + penalty * _WEIGHT_AT_EQUILIBRIUM * shortfall @ shortfall), excess, lacks

    def descend(self, weights: Floats, penalty: float) -> tuple[Floats, bool]:
        """The weights after one step with a line search, and whether it gained much."""
        matrices = self._wanted, self._heights, self._decreases
        values = [matrix @ weights for matrix in matrices]
        loss, excess, lacks = self._evaluate(values, weights, penalty)
        step = -np.linalg.solve(*self._derivatives(weights, penalty, excess, lacks))
        moves = [matrix @ step for matrix in matrices]
        best, length = (loss, 0.0), 2.0
        while length > 1e-6:
            moved = [value + length * move for value, move in zip(values, moves, strict=True)]
            trial = self._evaluate(moved, weights + length * step, penalty)[0]
            if trial > best[0] and best[1]:
                break
            best, length = min(best, (trial, length)), length / 3
        return weights + best[1] * step, loss - best[0] > 1e-5 * loss

    def _derivatives(
        self, weights: Floats, penalty: float, excess: Floats, lacks: list[_Lack]
    ) -> tuple[Floats, Floats]:
        """A positive definite stand-in for the Hessian, and the gradient."""
        rows, share = self._wanted[excess > 0], 1 / (1 + excess[excess > 0] ** 2) / (len(excess) * SETTINGS.softness)
        gradient = rows.T @ (share * excess[excess > 0]) + 2 * _RIDGE * weights
        hessian = rows.T @ (rows * (share / SETTINGS.softness)[:, None]) + 2 * _RIDGE * np.eye(len(weights))
        for lack in lacks:
            for matrix, chosen in (self._heights, lack.by_height), (self._decreases, ~lack.by_height):
                active = chosen & (lack.amount > 0)
                rows = matrix[active]
                gradient -= 2 * lack.weight * (lack.amount[active] @ rows)
                hessian += 2 * lack.weight * (rows.T @ rows)

        levels, axes = np.linalg.eigh(self._at_equilibrium @ weights)
        turned = np.einsum("ia,ijk,jb->abk", axes, self._at_equilibrium, axes)
        factor = 2 * penalty * _WEIGHT_AT_EQUILIBRIUM
        for a in np.flatnonzero(levels < self._decrease_at_equilibrium):
            shortfall = self._decrease_at_equilibrium - levels[a]
            bends = 2 * shortfall / np.maximum(levels - levels[a], 2 * shortfall)  # as its axis turns to the others
            gradient -= factor * shortfall * turned[a, a]
            hessian += factor * turned[a].T @ (bends[:, None] * turned[a])
        return hessian + 1e-14 * np.diag(hessian.diagonal()), gradient
