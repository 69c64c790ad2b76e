"""The region of a certificate of the lifted method: the states at which its level function q is at most 1."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from flint import arb

from torch_sa._shared import Floats, Polynomial, balls
from verify._check.arithmetic.matrices import norm
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.intervals import BallIntervals, FloatIntervals
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.uncertain import UncertainCertificate, box_about
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._check.lifted.variables import LiftedPolynomial, reads_neurons
from verify._check.loop import ShiftedLoop
from verify._check.meter import BALL, spend
from verify._check.region import Ending, Region, in_chunks, pay_for_enclosed_tape, pay_for_measuring, units_to_simulate
from verify._check.sets.frame import Frame
from verify._simulation.geometry import Outline

# Where floats leave q more in doubt than this, and so leave open whether a state is inside, balls decide.
_WIDEST = 1e-4


class LiftedRegion(Region):
    def __init__(self, loop: ShiftedLoop, certificate: LiftedCertificate) -> None:
        self._certificate, self._domain = certificate, certificate.domain
        self.loop = loop
        super().__init__(loop.equilibrium, certificate.chart.frame, self._domain.bounds if self._domain else None)
        if self._domain:
            steps = int(reads_neurons(certificate.level_function, loop))
            pay_for_measuring(loop.graph, certificate.level_function, steps)
            if steps:
                pay_for_enclosed_tape(loop.graph)

    def _surely_contains(self, states: Floats) -> np.ndarray:
        return self._upper_bound(states) <= 1

    def holds(self, frame: Frame, cells: Floats) -> np.ndarray:
        """Whether all states of each cell of the frame are proved to lie in a local region."""
        return in_chunks(lambda part: self._in_floats.limits_on(frame.origin, frame.matrix, part)[1], cells) <= 1

    @property
    def units_a_cell(self) -> float:
        function = self._certificate.level_function
        tape = units_to_simulate(self.loop.graph) * reads_neurons(function, self.loop)
        return 30 * (len(function) * (function.degree + 1) + tape + self.frame.size)

    @cached_property
    def hull(self) -> Floats:
        """A box that no trajectory from a local region leaves. The region is invariant, and lies in the domain."""
        assert self._domain is not None
        with exclusive_precision():
            centre = self.loop.tape[: len(self.frame)] + balls(self.frame) @ balls(self._domain.centre)
            reach = [arb(0, (norm(row) * abs(self._domain.radius)).upper()) for row in balls(self.frame)]
            return self._within_bounds(np.array([limits_of(x + r) for x, r in zip(centre, reach, strict=True)]))

    def _upper_bound(self, states: Floats) -> Floats:
        """An upper bound on q, or NaN."""
        low, high = self._in_floats.limits(states)
        is_decided = (high <= 1) | (low > 1) | (high - low <= _WIDEST)
        retried = ~is_decided & (self._distance(states) <= 1)
        if retried.any():
            self._pay_for_balls(int(retried.sum()))
            with exclusive_precision():
                _, high[retried] = self._in_balls.limits(states[retried])
        return high

    def _pay_for_balls(self, count: int) -> None:
        size = 10 * self.loop.graph.starts[-1] + 3 * len(self._certificate.level_function)
        spend("measuring its region", BALL * size * count)

    @cached_property
    def _in_floats(self) -> LiftedPolynomial[FloatIntervals]:
        with exclusive_precision():
            return LiftedPolynomial(FloatIntervals, self.loop, self.frame, self._certificate.level_function)

    @cached_property
    def _in_balls(self) -> LiftedPolynomial[BallIntervals]:
        return LiftedPolynomial(BallIntervals, self.loop, self.frame, self._certificate.level_function)

    def _distance(self, states: Floats) -> Floats:
        """From the centre of the domain's ball, which holds the region, in units of its radius."""
        assert self._domain is not None
        return np.linalg.norm(self.local(states) - self._domain.centre, axis=1) / self._domain.radius

    def _depth(self, states: Floats) -> Floats:
        depth, distance = 1 - self._upper_bound(states), self._distance(states)
        return np.where(distance <= 1, depth, np.fmin(depth, 1 - distance))

    def _lyapunov(self, states: Floats) -> Floats:
        lyapunov = self._certificate.lyapunov
        return lyapunov(self._lifting.read(states) if reads_neurons(lyapunov, self.loop) else self.local(states))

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


class UncertainRegion(LiftedRegion):
    """The ellipsoid of starts, which is the unit ball of the frame, or the whole space."""

    def __init__(self, loop: UncertainLoop, certificate: UncertainCertificate) -> None:
        start, n = certificate.start, len(loop.equilibrium)
        chart = Chart(loop.guess, certificate.stages[0].chart.frame if start is None else start)
        domain = None if start is None else Domain(np.zeros(n), 1.01, certificate.specification.bounds)
        ball = Polynomial.quadratic(np.eye(n))
        super().__init__(loop, LiftedCertificate(loop.graph, chart, ball, None, domain, {}))
        if certificate.end is not None:
            self.ending, self.settles_in = Ending.ULTIMATE_BOUND, box_about(loop, certificate.end)
        self._uncertain_loop, self._first_domain = loop, certificate.stages[0].chart.frame

    @cached_property
    def hull(self) -> Floats:
        """The starts are no invariant set, but the loop stays in the first stage's domain."""
        return self._within_bounds(box_about(self._uncertain_loop, self._first_domain))

    def _lyapunov(self, states: Floats) -> Floats:
        raise ValueError("a proof under uncertainty has no Lyapunov function; see settles_in")

    @property
    def volume(self) -> float:
        n = len(self.frame)
        logarithm = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1) + np.linalg.slogdet(self.frame)[1]
        return math.inf if self.is_global else math.exp(min(logarithm, 700))

    @property
    def extent(self) -> Floats:
        return self.equilibrium[:, None] + np.linalg.norm(self.frame, axis=1)[:, None] * np.array([-1, 1])
