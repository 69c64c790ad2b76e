"""Well-posedness of an implicit node y = f(D y + s), and enclosures of its solution."""

from __future__ import annotations

import numpy as np
from flint import arb
from scipy.linalg import eigvalsh

from torch_sa._shared import Implicit, balls
from verify._check.certificate import Rejected
from verify._check.matrices import Balls, inverse, is_positive_definite, midpoints, norm, zeros

_NEWTON_STEPS = 6


class WellPosed:
    """An implicit node that is proved to have exactly one solution for every s, Lipschitz in s.

    With slopes in [0, k], L the multiplier and W = L / k, the proof is 2 W - L D - D' L > margin * W.
    """

    def __init__(self, node: Implicit) -> None:
        self.node, self.feedback = node, balls(node.feedback)
        lowest, highest = zip(*(function.slope_limits() for function in node.functions), strict=True)
        if not (all(slope >= 0 for slope in lowest) and all(slope > 0 for slope in highest)):
            raise Rejected("an implicit layer has an activation that is not rising")
        if not (node.multiplier > 0).all():
            raise Rejected("an implicit layer's multiplier is not positive")
        self.steepest = np.array(highest, dtype=object)
        self._weights = balls(node.multiplier) / self.steepest
        self._coupling = balls(node.multiplier)[:, None] * self.feedback
        diagonal = zeros(len(node), len(node))
        np.fill_diagonal(diagonal, self._weights)
        matrix = 2 * diagonal - self._coupling - self._coupling.T
        self._margin = arb(0.9 * eigvalsh(matrix.astype(float), diagonal.astype(float))[0])
        if not (self._margin > 0 and is_positive_definite(matrix - diagonal * self._margin)):
            raise Rejected("an implicit layer is not proved well-posed")

    def distance(self, residual: Balls) -> Balls:
        """Balls that hold y - g, for any guess g whose residual f(D g + s) - g lies in the given balls.

        With r the residual, p = y - g - r is f(D y + s) - f(D g + s). The slope limits give
        p' L (D p + D r) >= p' W p, hence margin * |p|_W <= 2 |L D r|_(1/W).
        """
        roots = np.array([weight.sqrt() for weight in self._weights], dtype=object)
        size = 2 * norm(self._coupling @ residual / roots) / self._margin
        return residual + np.array([arb(0, (size / root).upper()) for root in roots], dtype=object)

    def slopes(self, arguments: Balls) -> Balls:
        return np.array([f.slope(v) for f, v in zip(self.node.functions, arguments, strict=True)], dtype=object)

    def sensitivity(self, slopes: Balls) -> Balls:
        """(I - D diag(slopes))^-1, which maps a change of s to the change of D y + s."""
        return inverse(balls(np.eye(len(slopes))) - self.feedback * slopes, "an implicit layer's linearisation")

    def solution(self, offsets: Balls) -> Balls:
        """Balls that hold the solution for every s in the offsets."""
        centre = midpoints(offsets)
        guess = balls(self.node.solve(centre.astype(float)[None])[0])
        for _ in range(_NEWTON_STEPS):
            residual = self._residual(guess, centre)
            if (residual == 0).all():
                break
            slopes = midpoints(self.slopes(midpoints(self.feedback @ guess + centre)))
            guess = midpoints(guess + residual + slopes * (self.sensitivity(slopes) @ (self.feedback @ residual)))
        return guess + self.distance(self._residual(guess, offsets))

    def _residual(self, guess: Balls, offsets: Balls) -> Balls:
        arguments = self.feedback @ guess + offsets
        return np.array([f.value(v) for f, v in zip(self.node.functions, arguments, strict=True)], dtype=object) - guess
