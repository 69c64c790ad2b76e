"""The fit's objective with its constraints as penalties, and Gauss-Newton steps on it.

The gauge is linear in its weights, so each sample is a row of features. Falls are in units of what the
linearisation would give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._graph.nodes import Floats

# How far above 1 the gauge must be where it does not fall.
HEIGHT = 0.02
# More than the least fall is encouraged, and at the equilibrium demanded, because it lets the cells be larger.
_AMPLE_FALL, _AMPLE_WEIGHT = 0.2, 2.0
_FALL_AT_REST, _WEIGHT_AT_REST = 0.08, 0.01
_MOST_EMPHASIS = 1e4
_SOFTNESS = 0.3
_RIDGE = 1e-7


@dataclass(frozen=True, eq=False)
class _Lack:
    """By how much each sample misses the nearer of its two ways to comply, and whether that way is height."""

    amount: Floats
    by_height: np.ndarray
    weight: float


class Loss:
    """`wanted` are the features of converging states, and `at_rest` maps the weights to the fall's Hessian."""

    def __init__(self, wanted: Floats, at_rest: Floats, least_fall: float) -> None:
        self._wanted, self._at_rest, self._least_fall = wanted, at_rest, least_fall
        self._ample_fall, self._fall_at_rest = max(_AMPLE_FALL, 2 * least_fall), max(_FALL_AT_REST, 2 * least_fall)
        self._heights, self._falls = wanted[:0], wanted[:0]
        self._targets, self._barred = np.zeros(0), np.zeros(0)

    def add(self, features: Floats, falls: Floats, must_exclude: np.ndarray, size: Floats) -> None:
        """Heights count for more near the equilibrium, where a point must be mended and cannot be excluded."""
        emphasis = np.minimum(0.5 / size, _MOST_EMPHASIS)
        self._heights = np.concatenate([self._heights, features * emphasis[:, None]])
        self._falls = np.concatenate([self._falls, falls])
        self._targets = np.concatenate([self._targets, (1 + HEIGHT) * emphasis])
        self._barred = np.concatenate([self._barred, np.where(must_exclude, np.inf, 0)])

    def _evaluate(self, values: list[Floats], weights: Floats, penalty: float) -> tuple[float, Floats, list[_Lack]]:
        wanted, heights, falls = values
        excess = np.maximum(wanted - 1 + _SOFTNESS, 0) / _SOFTNESS
        low = np.maximum(self._targets - heights, 0)
        slow = np.maximum(self._least_fall - falls, 0) + self._barred
        meagre = np.maximum(self._ample_fall - falls, 0)
        lacks = [
            _Lack(np.minimum(low, slow), low < slow, penalty / len(low)),
            _Lack(np.minimum(low, meagre), low < meagre, _AMPLE_WEIGHT / len(low)),
        ]
        shortfall = np.maximum(self._fall_at_rest - np.linalg.eigvalsh(self._at_rest @ weights), 0)
        loss = np.log1p(excess * excess).mean() / 2 + _RIDGE * weights @ weights
        loss += sum(lack.weight * lack.amount @ lack.amount for lack in lacks)
        return float(loss + penalty * _WEIGHT_AT_REST * shortfall @ shortfall), excess, lacks

    def descend(self, weights: Floats, penalty: float) -> tuple[Floats, bool]:
        """The weights after one step with a line search, and whether it gained much."""
        matrices = self._wanted, self._heights, self._falls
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
        rows, share = self._wanted[excess > 0], 1 / (1 + excess[excess > 0] ** 2) / (len(excess) * _SOFTNESS)
        gradient = rows.T @ (share * excess[excess > 0]) + 2 * _RIDGE * weights
        hessian = rows.T @ (rows * (share / _SOFTNESS)[:, None]) + 2 * _RIDGE * np.eye(len(weights))
        for lack in lacks:
            for matrix, chosen in (self._heights, lack.by_height), (self._falls, ~lack.by_height):
                active = chosen & (lack.amount > 0)
                rows = matrix[active]
                gradient -= 2 * lack.weight * (lack.amount[active] @ rows)
                hessian += 2 * lack.weight * (rows.T @ rows)

        levels, axes = np.linalg.eigh(self._at_rest @ weights)
        turned, factor = np.einsum("ia,ijk,jb->abk", axes, self._at_rest, axes), 2 * penalty * _WEIGHT_AT_REST
        for a in np.flatnonzero(levels < self._fall_at_rest):
            shortfall = self._fall_at_rest - levels[a]
            bends = 2 * shortfall / np.maximum(levels - levels[a], 2 * shortfall)  # as its axis turns to the others
            gradient -= factor * shortfall * turned[a, a]
            hessian += factor * turned[a].T @ (bends[:, None] * turned[a])
        return hessian + 1e-14 * np.diag(hessian.diagonal()), gradient
