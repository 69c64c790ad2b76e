"""Well-posedness of an implicit node y = f(D y + s), and enclosures of its solution."""

from __future__ import annotations

import numpy as np
from flint import arb
from scipy.linalg import eigvalsh

from torch_sa._shared import Graph, Implicit, balls
from verify._check.arithmetic.matrices import Balls, inverse, is_positive_definite, midpoints, norm, zeros
from verify._check.certificate import Rejected

_NEWTON_STEPS = 6


class WellPosed:
    """An implicit node that is proved to have exactly one solution for every s, Lipschitz in s.

    With slopes in [0, k], L the multiplier and W = L / k, the proof is 2 W - L D - D' L > margin * W.
    """

    def __init__(self, node: Implicit) -> None:
        self.node, self.feedback = node, balls(node.feedback)
        self.steepest = _steepest_slopes(node)
        if not (node.multiplier > 0).all():
            raise Rejected("an implicit layer's multiplier is not positive")
        self._weights = balls(node.multiplier) / self.steepest
        self._coupling = balls(node.multiplier)[:, None] * self.feedback
        self._margin = self._prove_margin()
        self._roots = np.array([weight.sqrt() for weight in self._weights], dtype=object)

    def _prove_margin(self) -> arb:
        """Floating point suggests the margin, and ball arithmetic confirms it."""
        diagonal = zeros(len(self.node), len(self.node))
        np.fill_diagonal(diagonal, self._weights)
        matrix = 2 * diagonal - self._coupling - self._coupling.T
        margin = arb(0.9 * eigvalsh(matrix.astype(float), diagonal.astype(float))[0])
        if not (margin > 0 and is_positive_definite(matrix - diagonal * margin)):
            raise Rejected("an implicit layer is not proved well-posed")
        return margin

    def distance(self, residual: Balls) -> Balls:
        """Balls that hold y - g, for any guess g whose residual f(D g + s) - g lies in the given balls.

        With r the residual, p = y - g - r is f(D y + s) - f(D g + s). The slope limits give
        p' L (D p + D r) >= p' W p, hence margin * |p|_W <= 2 |L D r|_(1/W).
        """
        return residual + self._bound_on_p(self._coupling @ residual)

    def residual_gains(self) -> Balls:
        """Balls that hold a matrix G with y - g = G r: by the triangle inequality, r is bounded entry by entry."""
        columns = [self._bound_on_p(column) for column in self._coupling.T]
        return balls(np.eye(len(columns))) + np.transpose(columns)

    def _bound_on_p(self, coupled: Balls) -> Balls:
        """Balls about zero that hold p, given L D r."""
        size = 2 * norm(coupled / self._roots) / self._margin
        return np.array([arb(0, (size / root).upper()) for root in self._roots], dtype=object)

    def slopes(self, arguments: Balls) -> Balls:
        return np.array([f.slope(v) for f, v in zip(self.node.functions, arguments, strict=True)], dtype=object)

    def sensitivity(self, slopes: Balls) -> Balls:
        """(I - D diag(slopes))^-1, which maps a change of s to the change of D y + s."""
        return inverse(balls(np.eye(len(slopes))) - self.feedback * slopes, "an implicit layer's linearisation")

    def solution(self, offsets: Balls) -> Balls:
        """Balls that hold the solution for every s in the offsets."""
        guess = self._guess(midpoints(offsets))
        return guess + self.distance(self._residual(guess, offsets))

    def _guess(self, offsets: Balls) -> Balls:
        """The solution in floating point, refined by Newton's method. Nothing rests on it."""
        guess = balls(self.node.solve(offsets.astype(float)[None])[0])
        for _ in range(_NEWTON_STEPS):
            residual = self._residual(guess, offsets)
            if (residual == 0).all():
                break
            slopes = midpoints(self.slopes(midpoints(self.feedback @ guess + offsets)))
            guess = midpoints(guess + residual + slopes * (self.sensitivity(slopes) @ (self.feedback @ residual)))
        return guess

    def _residual(self, guess: Balls, offsets: Balls) -> Balls:
        arguments = self.feedback @ guess + offsets
        return np.array([f.value(v) for f, v in zip(self.node.functions, arguments, strict=True)], dtype=object) - guess


def _steepest_slopes(node: Implicit) -> Balls:
    """For each neuron a k > 0 such that its slopes lie in [0, k]."""
    limits = [function.slope_limits() for function in node.functions]
    if not all(lowest >= 0 and highest > 0 for lowest, highest in limits):
        raise Rejected("an implicit layer has an activation that is not rising")
    return np.array([highest for _, highest in limits], dtype=object)


def require_lipschitz(graph: Graph) -> None:
    for function in (f for node in graph.nodes if isinstance(node, Implicit) for f in node.functions):
        if not (function.is_total and all(slope.is_finite() for slope in function.slope_limits())):
            raise Rejected(f"an implicit layer has the activation {function.name}, which is not Lipschitz")
