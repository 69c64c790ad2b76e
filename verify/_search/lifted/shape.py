"""A candidate region {q(xi) <= 1}, in coordinates that make it about a unit ball."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, Polynomial, monomials_in
from verify._search.lifted.settings import SETTINGS
from verify._simulation.geometry import Outline, least_on_sphere


@dataclass(frozen=True, eq=False)
class Shape:
    """The deviations frame @ xi from the equilibrium with level_function(xi) <= 1."""

    frame: Floats
    level_function: Polynomial

    @classmethod
    def ball(cls, frame: Floats) -> Shape:
        return cls(frame, Polynomial.quadratic(np.eye(len(frame))))

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.level_function, len(self.frame), 3.0)

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.frame))) * self.outline.volume

    def dilated(self, factor: float) -> Shape:
        return Shape(self.frame * factor, self.level_function)

    def towards(self, other: Shape, step: float) -> Shape:
        """The set whose level function lies that share of the way to the gauge of another in the same frame."""
        return Shape(self.frame, (1 - step) * self.level_function + step * other.level_function).balanced()

    def raised(self, degree: int) -> Shape:
        """Nearly the same set, with a level function that has every monomial up to the degree."""
        if degree == self.level_function.degree:
            return self
        monomials = monomials_in(range(len(self.frame)), 2, degree)
        lowest = float(self.level_function(self.enclosure[0]))
        height = (self.level_function - lowest) * (1 / (1 - lowest))
        steep = 0.9 * height + 0.1 * height ** (degree // 2) + Polynomial(monomials, np.full(len(monomials), 1e-9))
        return Shape(self.frame, steep.part(1) * (1 / (1 - steep.part(0, 0).coefficients.sum())))

    def balanced(self) -> Shape:
        """The same set, in coordinates that make its enclosing ellipsoid a unit ball."""
        matrix = self.ellipsoid()[1]
        return Shape(self.frame @ matrix, self.level_function.substitute([Polynomial.linear(row) for row in matrix]))

    def ellipsoid(self) -> tuple[Floats, Floats]:
        """The centre c and a matrix M of an ellipsoid {c + M u : |u| <= 1} that is the set, or closely holds it."""
        if self.level_function.degree > 2:
            return self.outline.ellipsoid()
        axes = np.eye(len(self.frame))
        square, slope = self.level_function.part(2), self.level_function.part(1, 1)(axes)
        hessian = (square(axes[:, None] + axes) - square(axes[:, None] - axes)) / 4
        centre = -np.linalg.solve(hessian, slope) / 2
        return centre, np.linalg.cholesky(np.linalg.inv(hessian)) * np.sqrt(1 - self.level_function(centre))

    @cached_property
    def enclosure(self) -> tuple[Floats, float]:
        """The centre and radius of a ball in xi that holds the set."""
        centre, matrix = self.ellipsoid()
        radius = float(np.linalg.norm(matrix, 2))
        if self.level_function.degree == 2:
            return centre, radius * (1 + SETTINGS.clearance)
        while self._crosses(lambda rays, size: centre + size * rays, radius):
            radius *= 1.01
        return centre, radius * 1.02

    def _crosses(self, surface: Callable[[Floats, float], Floats], size: float) -> bool:
        """Whether the set reaches a surface, which maps unit vectors and a size to points."""
        return least_on_sphere(lambda rays: self.level_function(surface(rays, size)), len(self.frame)) < 1

    def room(self, limits: Floats) -> float:
        """The largest dilation that keeps the set within limits on the deviations, an array of shape (n, 2)."""
        if not np.isfinite(limits).any():
            return np.inf

        def pace(points: Floats) -> Floats:
            moves = points @ self.frame.T
            return np.maximum(moves / limits[:, 0], moves / limits[:, 1]).max(axis=1).clip(1e-9)

        if self.level_function.degree == 2:
            centre, matrix = self.ellipsoid()
            widths = np.linalg.norm(self.frame @ matrix, axis=1)
            ends = (self.frame @ centre)[:, None] + widths[:, None] * [-1, 1]
            return float((limits / ends).min()) * (1 - SETTINGS.clearance)
        factor = 1 / float(pace(self.outline.points).max())
        while self._crosses(lambda rays, size: rays / (size * pace(rays))[:, None], factor):
            factor *= 0.997
        return factor * (1 - 3 * SETTINGS.clearance)
