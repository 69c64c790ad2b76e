"""The region of a certificate of the lifted method, in floating point."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, Polynomial
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.lifting import Lifting
from verify._check.loop import ShiftedLoop
from verify._check.region import Region, at_most, pay_for_measuring
from verify._problem.geometry import Outline


class LiftedRegion(Region):
    def __init__(self, loop: ShiftedLoop, certificate: LiftedCertificate) -> None:
        self._certificate, self._domain = certificate, certificate.domain
        super().__init__(loop, certificate.chart.frame, self._domain.bounds if self._domain else None)
        if self._domain:
            reads_neurons = certificate.level_function.variables.max(initial=0) >= len(self.frame)
            pay_for_measuring(loop.graph, certificate.level_function, int(reads_neurons))

    def _lyapunov(self, states: Floats) -> Floats:
        return self._certificate.lyapunov(self._variables(self._certificate.lyapunov, states))

    def _depth(self, states: Floats) -> Floats:
        """The region lies in the domain's ball, and saying so guards against rounding far outside it."""
        assert self._domain is not None
        distance = np.linalg.norm(self.local(states) - self._domain.centre, axis=1) / self._domain.radius
        level_function = self._certificate.level_function
        depth = 1 - at_most(level_function, self._variables(level_function, states))
        return np.where(distance <= 1, depth, np.fmin(depth, 1 - distance))

    @property
    def volume(self) -> float:
        return math.inf if self.is_global else abs(float(np.linalg.det(self.frame))) * self._outline.volume

    @property
    def samples(self) -> Floats:
        return self.states(self._outline.points)

    @cached_property
    def _outline(self) -> Outline:
        assert self._domain is not None
        reach = float(np.linalg.norm(self._domain.centre)) + self._domain.radius
        return Outline.of(lambda points: 1 - self.depth(self.states(points)), len(self.frame), reach)

    @cached_property
    def _lifting(self) -> Lifting:
        return Lifting(self.loop, self._certificate.chart)

    def _variables(self, polynomial: Polynomial, states: Floats) -> Floats:
        reads_neurons = polynomial.variables.max(initial=0) >= len(self.frame)
        return self._lifting.read(states) if reads_neurons else self.local(states)
