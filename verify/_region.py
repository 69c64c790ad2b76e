"""A checked certificate as functions of the user's states."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_sa._graph.nodes import Floats
from torch_sa._polynomial import Polynomial
from verify._check.checker import Checked
from verify._geometry import Outline

_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Region:
    """States are arrays of shape (points, n)."""

    checked: Checked

    @property
    def equilibrium(self) -> Floats:
        return self.checked.lifting.rest.state

    @property
    def is_global(self) -> bool:
        return self.checked.certificate.domain is None

    def lyapunov(self, states: Floats) -> Floats:
        return self._evaluate(self.checked.certificate.lyapunov, states)

    def contains(self, states: Floats) -> np.ndarray:
        domain = self.checked.certificate.domain
        inside = np.asarray(np.isfinite(states).all(axis=1))
        if domain is not None:
            with np.errstate(all="ignore"):
                inside &= np.linalg.norm(self._local(states) - domain.centre, axis=1) <= domain.radius
            inside[inside] = self.depth(states[inside]) >= 0
        return inside

    def depth(self, states: Floats) -> Floats:
        """A continuous function that is non-negative just on a local region."""
        return 1 - self._evaluate(self.checked.certificate.gauge, states)

    @property
    def volume(self) -> float:
        return math.inf if self.is_global else abs(float(np.linalg.det(self._frame))) * self._outline.volume

    @property
    def edge(self) -> Floats:
        """Points on the edge of a local region."""
        return self.equilibrium + self._outline.points @ self._frame.T

    @cached_property
    def _outline(self) -> Outline:
        certificate = self.checked.certificate
        assert certificate.domain is not None
        reach = float(np.linalg.norm(certificate.domain.centre)) + certificate.domain.radius
        return Outline.of(
            lambda points: self._evaluate(certificate.gauge, self.equilibrium + points @ self._frame.T),
            len(self._frame),
            reach,
        )

    @property
    def _frame(self) -> Floats:
        return self.checked.certificate.chart.frame

    def _local(self, states: Floats) -> Floats:
        return (states - self.equilibrium) @ self.checked.lifting.inverse_frame.astype(float).T

    def _evaluate(self, polynomial: Polynomial, states: Floats) -> Floats:
        lifting = self.checked.lifting
        read = self._local if polynomial.variables.max(initial=0) < lifting.n_states else lifting.read
        with np.errstate(all="ignore"):
            parts = [polynomial(read(states[start : start + _CHUNK])) for start in range(0, len(states), _CHUNK)]
        return np.concatenate([np.zeros(0), *parts])
