"""What simulation shows of a loop near its equilibrium, and the settings of the engine that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import LONGEST
from verify._check.sets.boxes import cube
from verify._check.sets.frame import Frame
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._runtime.workers import Workers
from verify._search.flow.tuning import TUNING
from verify._search.linearisation import lyapunov_matrix
from verify._simulation.rollouts import Rollout, Scenarios, Simulator, simulator_for


def generators_for(model: ClosedLoop) -> int:
    """To begin with. Far fewer widen the tubes by much, and far more only slow them."""
    return int(np.clip(16 * model.n_states, 64, 480)) if model.n_states < 160 else 3 * model.n_states


def substeps_for(model: ClosedLoop, points: Floats, scales: Floats) -> int:
    """The fewest substeps with which most of these states take an accurate step; 0 in discrete time."""
    if model.rates is None:
        return 0
    whole, substeps = Specification.within(model, cube(model.n_states, math.inf)), 1
    cells = np.c_[points, np.tile(model.parameters.mean(axis=1), (len(points), 1))][:, None, None].repeat(2, axis=2)
    calm = model.disturbances.mean(axis=1)[None, :, None].repeat(2, axis=2)
    before, fewer = math.inf, 1
    while substeps < TUNING.most_substeps:
        loop = FlowLoop(whole, Settings(generators_for(model), np.diag(1 / scales), points[0], substeps, 1))
        test = replace(loop.tubes(loop.identity, [], earliest=1), rows=2, disturbances=calm)
        found = [test.on(cell, Workers().test_cells) for cell in cells]
        error = float(np.quantile([_error_share(tubes.hull, scales) for tubes in found], 0.7, method="lower"))
        if error <= TUNING.integration_error:
            break
        if 0.1 > error > before / 2:  # what is left is not the integration's
            return fewer
        before, fewer = error, substeps
        substeps *= 4 if error > 8 * TUNING.integration_error else 2
    return min(substeps, TUNING.most_substeps)


def _error_share(hull: Floats, scales: Floats) -> float:
    if len(hull) < 2:
        return math.inf
    start, end = hull.mean(axis=2)
    return float(np.linalg.norm(np.ptp(hull[1], axis=1) / scales) / 2 / (np.linalg.norm((end - start) / scales) + 1e-4))


def square_root(matrix: Floats) -> Floats:
    """Of a matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 1e-14 * values.max())) @ vectors.T


def slopes(function: Simulator, point: Floats, nudges: Floats) -> Floats:
    """Central differences of a step along the states and then the uncertain values, in the middle of their ranges."""
    n = len(point)
    probes = np.r_[point, function.ranges.mean(axis=1)] + np.r_[np.diag(nudges), -np.diag(nudges)]
    forward, backward = np.split(function(probes[:, :n], probes[:, n:]), 2)
    with np.errstate(all="ignore"):
        return np.nan_to_num((forward - backward).T / (2 * nudges), nan=0, posinf=0, neginf=0)


def scales_of(step: Simulator, centre: Floats, known: Floats) -> Floats:
    """A typical deviation of each state. One that is not `known` is what the linearisation makes of the others."""
    is_known = np.isfinite(known) & (known > 0)
    guess = np.where(is_known, known, np.maximum(np.abs(centre), 1))
    jacobian = slopes(step, centre, TUNING.nudge * np.r_[guess, np.ptp(step.ranges, axis=1)])[:, : len(centre)]
    reached = _reached(jacobian, guess * is_known, np.zeros((len(centre), 0)))
    return np.where(is_known, known, np.where(reached > 1e-6 * guess, reached, guess))


def _reached(jacobian: Floats, deviations: Floats, pushes: Floats) -> Floats:
    """About how far a linear loop moves each state, from these deviations and under these lasting pushes."""
    jacobian = jacobian / max(np.abs(np.linalg.eigvals(jacobian)).max(), 1)
    spread, reached = np.diag(deviations), np.zeros(len(deviations))
    for _ in range(12):  # over 1, 2, 4, ... steps
        reached = np.maximum(reached, np.linalg.norm(np.c_[jacobian @ spread, pushes], axis=1))
        spread, pushes, jacobian = jacobian @ spread, pushes + jacobian @ pushes, jacobian @ jacobian
    return reached


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A loop about the equilibrium of its nominal model. `scales` has a typical deviation for each state."""

    model: ClosedLoop
    centre: Floats
    scales: Floats
    substeps: int
    step: Simulator

    @classmethod
    def of(cls, model: ClosedLoop, centre: Floats, known: Floats) -> Dynamics:
        """`known` has a typical deviation for each state, or where none is known, 0, infinity or a speck."""
        is_known = np.isfinite(known) & (known > 1e-13 * known[np.isfinite(known)].max(initial=0))
        rough = cls._at(model, centre, np.where(is_known, known, 1e-3 * np.maximum(np.abs(centre), 1)))
        rough = rough._narrowed()
        if is_known.all():
            return rough
        return cls._at(model, centre, scales_of(rough.step, centre, np.where(is_known, rough.scales, 0)))

    @classmethod
    def from_starts(cls, model: ClosedLoop, centre: Floats, initial: Floats) -> Dynamics:
        """A state that starts at a point, or within a speck, takes its scale from how far the loop moves it."""
        found = cls.of(model, centre, np.abs(initial.T - centre).max(axis=0))
        pushes = np.hstack(found._slopes[1:]) * np.ptp(found.step.ranges, axis=1) / 2
        reached = _reached(found.jacobian, found.scales, pushes * found.is_stable)
        is_small = found.scales * np.where(np.ptp(initial, axis=1) > 0, TUNING.vast, TUNING.overshoot) < reached
        return cls._at(model, centre, np.where(is_small, reached, found.scales)) if is_small.any() else found

    def _narrowed(self) -> Dynamics:
        """Bounds that only stand for infinity are no scales: even a nudge in them leaves the linear range."""
        moderate, found = np.minimum(self.scales, TUNING.vast * np.maximum(np.abs(self.centre), 1)), self
        if (moderate < self.scales).any():
            radius = self._at(self.model, self.centre, moderate).spectral_radius
            while (moderate < found.scales).any() and abs(found.spectral_radius - radius) > 0.02 * abs(1 - radius):
                found = self._at(self.model, self.centre, np.maximum(found.scales / TUNING.vast, moderate))
        return found

    @classmethod
    def _at(cls, model: ClosedLoop, centre: Floats, scales: Floats) -> Dynamics:
        points = centre + 0.3 * scales * np.random.default_rng(0).uniform(-1, 1, (7, len(centre)))
        substeps = substeps_for(model, points, scales)
        return cls(model, centre, scales, substeps, simulator_for(model, points, substeps))

    @cached_property
    def _slopes(self) -> list[Floats]:
        """The Jacobians in the states, the parameters and the disturbances. At a jump they are taken widely."""
        nudges = np.r_[self.scales, np.ptp(self.step.ranges, axis=1)] * TUNING.nudge
        nudges[len(nudges) - self.model.n_roundings :] = 1
        found = slopes(self.step, self.centre, nudges)
        if self.is_on_a_jump or self.is_on_a_stair:
            found = slopes(self.step, self.centre, np.r_[0.5 * self.scales, nudges[len(self.scales) :]])
        return np.split(found, np.cumsum([len(self.centre), len(self.model.parameters)]), axis=1)

    @cached_property
    def is_on_a_jump(self) -> bool:
        if not self.model.has_jumps:
            return False
        nudges = np.r_[self.scales, np.ptp(self.step.ranges, axis=1)] * TUNING.nudge
        near, far = (slopes(self.step, self.centre, size * nudges)[:, : len(self.centre)] for size in (1, 10))
        return bool(np.abs((near - far) * self.scales / self.scales[:, None]).max() > 1)

    @cached_property
    def is_on_a_stair(self) -> bool:
        """Whether the loop is stable only when seen widely, because one step of a quantiser leaves it open."""
        if not self.model.has_jumps or self.is_on_a_jump:
            return False
        nudges, n = np.r_[self.scales, np.ptp(self.step.ranges, axis=1)], len(self.centre)
        near, far = (slopes(self.step, self.centre, size * nudges)[:, :n] for size in (TUNING.nudge, 0.5))
        return bool(np.abs(np.linalg.eigvals(far)).max() < 1 - 1e-7 <= np.abs(np.linalg.eigvals(near)).max())

    @property
    def jacobian(self) -> Floats:
        return self._slopes[0]

    @cached_property
    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.jacobian)).max())

    @property
    def time_constant(self) -> float:
        """About the steps in which the slowest deviation falls by the factor e."""
        return len(self.centre) + 1 / float(np.clip(abs(1 - self.spectral_radius), 1e-5 if self.is_stable else 1e-2, 1))

    @property
    def is_stable(self) -> bool:
        return self.spectral_radius < 1 - 1e-7

    @cached_property
    def axes(self) -> Floats:
        """Axes in which the linearisation contracts. Their unit ball just fits within the scales."""
        radius, n = self.spectral_radius, len(self.centre)
        decay = (1 + radius) / 2 if self.is_stable else 1.1 * radius
        energy = lyapunov_matrix((self.jacobian * self.scales / self.scales[:, None]).T / decay, np.eye(n))
        axes = np.linalg.inv(square_root(energy))
        return self.scales[:, None] * axes / np.linalg.norm(axes, axis=1).max()

    def frame(self, follows_parameters: bool) -> Frame:
        """The axes about the equilibrium, which may be taken to move linearly with the parameters."""
        shear: np.ndarray = np.zeros_like(self._slopes[1])
        if follows_parameters and self.is_stable:
            shear = np.linalg.solve(np.eye(len(self.centre)) - self.jacobian, self._slopes[1])
        return Frame(self.centre - shear @ self.model.parameters.mean(axis=1), np.c_[self.axes, shear])

    def settings(self, longest: float = 0) -> Settings:
        """Those to begin with. Merging compounds where errors are many or large, and an ellipsoid then pays."""
        steps = int(min(60 * self.time_constant + longest + 100, LONGEST // 4))
        metric, is_fast = np.linalg.inv(self.axes).astype(float), bool(self.time_constant >= TUNING.fast_loop)
        first = Settings(generators_for(self.model), metric, self.centre, self.substeps, steps)
        leap = TUNING.leap if is_fast and not (self.is_on_a_jump or self.is_on_a_stair) else 0.0
        return replace(first, ellipsoid=is_fast or self.model.is_disturbed, leap=leap)

    @cached_property
    def excursions(self) -> Floats:
        """The least and greatest xi that the loop goes on reaching, in simulation or in the linear worst case."""
        if not (self.model.is_uncertain or self.model.has_jumps):
            return np.zeros((len(self.centre), 2))
        frame = self.frame(follows_parameters=True)
        rng, n = np.random.default_rng(0), len(self.centre)
        scenarios, steps = (
            Scenarios(self.model, TUNING.scenarios, rng),
            int(min(16 * self.time_constant, TUNING.excursion_steps)),
        )
        parameters = scenarios.values[:, : len(self.model.parameters)]
        states = frame.states(np.c_[rng.normal(size=(TUNING.scenarios, n)) * 1e-2 * self.model.has_jumps, parameters])
        path = Rollout(self.step, states, scenarios).advance(steps * (1 + self.model.has_jumps))[(steps + 3) // 2 :]
        points = frame.local(np.c_[path.reshape(-1, n), np.tile(parameters, (len(path), 1))])[:, :n]
        worst = self._worst_response(frame)
        return np.c_[np.minimum(points.min(axis=0), -worst), np.maximum(points.max(axis=0), worst)]

    def _worst_response(self, frame: Frame) -> Floats:
        responses, worst = self._slopes[2] * np.ptp(self.model.disturbances, axis=1) / 2, np.zeros(len(self.centre))
        for _ in range(
            int(min(8 * self.time_constant, 20 * TUNING.excursion_steps)) if self.is_stable and responses.size else 0
        ):
            worst += np.abs(frame.inverse @ responses).sum(axis=1)
            responses = self.jacobian @ responses
        return worst
