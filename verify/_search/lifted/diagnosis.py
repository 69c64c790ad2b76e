"""Why a global proof fails: other equilibria, a trajectory that does not converge, or slopes that destabilise."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.lifted.uncertain_loop import with_values
from verify._check.loop import ShiftedLoop
from verify._check.units import Neuron
from verify._model import wording
from verify._model.names import show
from verify._search.forms import jacobian_with
from verify._search.lifted.settings import SETTINGS
from verify._search.linearisation import Linearisation
from verify._search.method import Method
from verify._search.state import Search
from verify._simulation.equilibrium import fixed_points
from verify._simulation.geometry import directions
from verify._simulation.rollouts import work_to_simulate
from verify._work import at_most, pay

# In units of the linearisation's frame: the starts of a simulation, and where a trajectory has moved away.
STARTS, FAR = (1e-2, 1.0, 10.0, 1e3), 1e8


class UncertainDiagnosis(Method):
    """A step holds the uncertain values at their middles, or at one corner of their ranges, and examines that loop.

    A start that moves away is the search's counterexample. Anything else that is `found` leaves room for a global
    ultimate bound.
    """

    name = "lifted"

    def __init__(self, search: Search) -> None:
        model = search.specification.model
        low, high = np.r_[model.parameters, model.disturbances].T
        corners = np.where(np.random.default_rng(0).integers(2, size=(SETTINGS.mixed_corners, len(low))), high, low)
        cases = np.r_[[low / 2 + high / 2, high, low], corners]
        self._search, self._cases = search, list(cases[np.sort(np.unique(cases, axis=0, return_index=True)[1])])
        self._equilibria: str | None = None
        self._slopes: str | None = None

    @property
    def found(self) -> str | None:
        return self._search.counterexample or self._equilibria or self._slopes

    def step(self) -> None:
        with suppress(Rejected, ArithmeticError, LinAlgError):
            self._examine(self._cases[0])
        self._cases = self._cases[1:]
        self.is_finished = not self._cases or bool(self._search.counterexample)

    def _examine(self, values: Floats) -> None:
        search, model = self._search, self._search.specification.model
        graph, nominal = with_values(model.graph, values), search.linearisation
        pay(1e6 * search.lifted_size + 60 * work_to_simulate(graph, graph.n_inputs + 7))
        for point in fixed_points(graph, nominal.loop.equilibrium[None], np.abs(nominal.frame).max(axis=1)):
            near, case = Linearisation(ShiftedLoop(graph, point)), wording.named_values(model, values)
            if not self._equilibria and (others := other_equilibria(near)):
                self._equilibria = f"for {case}, {others}"
            if not self.found and (slopes := unstable_slopes(near)):
                self._slopes = f"sectors alone cannot prove convergence, since for {case}, {slopes}"
            with at_most(SETTINGS.corner_work):
                start = near.counterexample(STARTS, FAR, may_settle=True)
                search.counterexample = start and f"for {case}, {start}"


def other_equilibria(linearisation: Linearisation) -> str | None:
    """Newton's method also finds those that repel. The checker confirms each, since a slow drift may round to zero."""
    graph, centre, frame = linearisation.loop.graph, linearisation.loop.equilibrium, linearisation.frame
    starts = centre + np.concatenate([directions(len(centre), 4) * size for size in np.logspace(-1, 3, 9)]) @ frame.T
    pay(60 * work_to_simulate(graph, len(starts) * (len(centre) + 7)))
    known, found = centre[None], fixed_points(graph, starts, np.abs(frame).max(axis=1))
    for _ in range(SETTINGS.named_equilibria):
        gaps = np.abs((found[:, None] - known) @ np.linalg.inv(frame).T).max(axis=2).min(axis=1)
        if not len(found := found[gaps > 1e-3]):
            break
        with suppress(Rejected):
            point = ShiftedLoop(graph, found[0]).equilibrium
            known = np.r_[known, [point]] if np.abs(np.linalg.solve(frame, point - found[0])).max() < 5e-4 else known
        found = found[1:]
    return f"the loop also has an equilibrium at {' and at '.join(map(show, known[1:]))}" if len(known) > 1 else None


def unstable_slopes(linearisation: Linearisation) -> str | None:
    """A linear loop within the neurons' slope limits that is not stable, by flipping one slope at a time."""
    loop = linearisation.loop
    slopes = [np.array([unit.slopes for unit in units], dtype=float) for units in loop.units]
    neurons = [
        (slopes[k][i], limits)
        for k, units in enumerate(loop.units)
        for i, unit in enumerate(units)
        if isinstance(unit, Neuron) and np.isfinite(limits := np.array(unit.function.slope_limits(), dtype=float)).all()
    ]

    def radius(sides: np.ndarray) -> float:
        pay(work_to_simulate(loop.graph, loop.graph.n_inputs) + 500 * len(neurons) + 20 * loop.graph.n_inputs**3)
        for (slope, limits), side in zip(neurons, sides, strict=True):
            slope[0] = limits[side]
        return float(np.abs(np.linalg.eigvals(jacobian_with(loop.graph, slopes.__getitem__))).max())

    for start in (0, 1) if neurons else ():
        best = radius(sides := np.full(len(neurons), start))
        for k in np.tile(np.arange(len(neurons)), 2)[: SETTINGS.slope_flips]:
            if best < 1 and (flipped := radius(trial := sides ^ (np.arange(len(sides)) == k))) > best + 1e-12:
                best, sides = flipped, trial
        if best >= 1 - 1e-12:
            which = (
                f"{sides.sum()} of {len(sides)} nonlinearities at their greatest slope and the others at their least"
            )
            if sides.min() == sides.max():
                which = f"every nonlinearity at its {'greatest' if sides[0] else 'least'} slope"
            return f"with {which}, the linearised loop has an eigenvalue of modulus {best:.6g}"
    return None
