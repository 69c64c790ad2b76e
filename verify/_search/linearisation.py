"""What floating-point experiments show of a loop. They steer the search and explain failures; none is a proof."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgWarning, matrix_balance, solve_discrete_lyapunov

from torch_sa._shared import Floats
from verify._check.loop import ShiftedLoop
from verify._check.units import Hinged
from verify._model.names import show
from verify._search.forms import jacobian_with
from verify._simulation.geometry import directions
from verify._simulation.rollouts import work_to_simulate
from verify._work import SECOND, pay

_SIMULATION_STEPS = 100_000
_SIMULATION_WORK = 2 * SECOND


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A loop near its equilibrium."""

    loop: ShiftedLoop

    @cached_property
    def jacobian(self) -> Floats:
        """The linearisation; at a kink, that of one side."""
        return jacobian_with(self.loop.graph, lambda k: np.array([u.slopes for u in self.loop.units[k]], dtype=float))

    def _remainders(self, moves: Floats) -> Floats:
        return self.loop.graph(self.loop.equilibrium + moves) - self.loop.equilibrium - moves @ self.jacobian.T

    @cached_property
    def is_kinked(self) -> bool:
        """Whether a kink lies on the equilibrium, or too near it to tell by floating point."""
        if not any(isinstance(unit, Hinged) for units in self.loop.units for unit in units):
            return False
        moves = directions(len(self.jacobian), 16) * 1e-9 * max(1, np.abs(self.loop.equilibrium).max())
        errors = self._remainders(moves)
        return bool(np.abs(errors).max() > 1e-6 * np.abs(moves).max() * max(1, np.abs(self.jacobian).max()))

    @cached_property
    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.jacobian)).max())

    @property
    def rate(self) -> float:
        """The share by which a quadratic V can be expected to decrease in a step."""
        return float(np.clip(abs(1 - self.spectral_radius**2), 1e-8, 1))

    @cached_property
    def frame(self) -> Floats:
        """Coordinates in which the linearisation contracts and the nonlinearities matter at unit distance."""
        n, radius = len(self.jacobian), self.spectral_radius
        decay = (1 + radius) / 2 if radius < 1 - 1e-12 else 1.1 * radius
        # Balancing keeps the states' units from shaping the ellipsoid. The diagonal says nothing of them.
        sizes = np.abs(self.jacobian)
        couplings = self.jacobian * (1 - np.eye(n)) * (sizes * np.maximum(sizes.T, 1) > 1e-12)
        _, (units, _) = matrix_balance(couplings, permute=False, separate=True)
        energy = lyapunov_matrix((self.jacobian * units / units[:, None]).T / decay, np.eye(n))
        energy += 1e-12 * np.diag(energy.diagonal())
        frame = units[:, None] * np.linalg.inv(np.linalg.cholesky(energy)).T
        frame /= np.abs(frame).max()
        sizes = 2.0 ** np.arange(-24, 25)
        moves = sizes[:, None, None] * (directions(n, 32) @ frame.T)
        with np.errstate(all="ignore"):
            bends = np.linalg.norm(self._remainders(moves) @ np.linalg.inv(frame).T, axis=-1).max(axis=1) / sizes
        bends = np.nan_to_num(bends, nan=np.inf)
        first = int(np.argmax(bends >= min(bends.max() / 2, 1)))
        return frame * (sizes[first] if first else 1)

    @cached_property
    def close_counterexample(self) -> str | None:
        """A state beside the equilibrium whose trajectory does not converge."""
        return self.counterexample((1e-6,), far=1e-2)

    def counterexample(self, sizes: tuple[float, ...], far: float, may_settle: bool = False) -> str | None:
        """A state at one of these distances, in units of the frame, whose trajectory goes far or settles elsewhere."""
        graph, centre, inverse = self.loop.graph, self.loop.equilibrium, np.linalg.inv(self.frame).T
        starts = centre + np.concatenate([directions(len(centre), 32) * size for size in sizes]) @ self.frame.T
        states, spent = starts, 0.0
        initial = np.linalg.norm((starts - centre) @ inverse, axis=1)
        for _ in range(_SIMULATION_STEPS // 50):
            pay(work := 50 * work_to_simulate(graph, len(states)))
            spent += work
            for _ in range(50):
                before, states = states, graph(states)
            with np.errstate(all="ignore"):
                distance = np.linalg.norm((states - centre) @ inverse, axis=1)
                away = distance > 1e-3 * initial
                diverged = ~(distance < far)
                settled = away & (np.linalg.norm((states - before) @ inverse, axis=1) <= 1e-12 * distance)
            if (found := np.flatnonzero(diverged if may_settle else diverged | settled)).size:
                fate = "moves away" if diverged[found[0]] else f"settles at {show(states[found[0]])}"
                return f"in simulation, the trajectory from {show(starts[found[0]])} {fate}"
            going = (distance > 1e-6 * np.minimum(initial, 1)) & ~settled
            starts, states, initial = starts[going], states[going], initial[going]
            if not len(states) or spent > _SIMULATION_WORK:
                break
        return None


def lyapunov_matrix(step: Floats, source: Floats) -> Floats:
    """P = step P step' + source. It only steers a search, so poor conditioning is not worth a warning to the user."""
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        return np.asarray(solve_discrete_lyapunov(step, source))
