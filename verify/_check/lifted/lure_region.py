"""The region of a Lur'e function, which is the whole space, and the function in floating point."""

from __future__ import annotations

import math

import numpy as np
import torch
from flint import fmpq_mat

from torch_sa._shared import Floats, PiecewiseLinear
from verify._check.lifted.lure import LureCertificate, LureSystem, check_lure
from verify._check.loop import ShiftedLoop
from verify._check.region import Region
from verify._check.units import Neuron

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class LureRegion(Region):
    """The function need not fall at every step, but its sum over n + 1 steps does. That sum is `lyapunov`."""

    def __init__(self, loop: ShiftedLoop, certificate: LureCertificate) -> None:
        self._system: LureSystem = check_lure(certificate, loop)
        self._loop, self._certificate = loop, certificate
        super().__init__(loop.equilibrium, certificate.frame, None)

    def _lyapunov(self, states: Floats) -> Floats:
        system, graph, total = self._system, self._loop.graph, np.zeros(len(states))
        energy, arguments = floats_of(fmpq_mat(self._certificate.energy)), floats_of(system.arguments)
        weights = [float(weight) for weight in self._certificate.multipliers[0]]
        at_rest = graph.tape(self.equilibrium)[system.slots, None]
        for _ in range(system.n + 1):
            tape = graph.tape(states)
            z, states = tape[system.slots] - at_rest, tape[graph.outputs].T
            total += (z * (energy @ z)).sum(axis=0)
            for unit, weight, k, v, y in zip(
                system.neurons, weights, system.steepest, arguments @ z, z[system.n :], strict=True
            ):
                total += weight and weight * (_integral(unit, float(k), v) - y * y / (2 * float(k)))
        return total

    @property
    def volume(self) -> float:
        return math.inf

    @property
    def samples(self) -> Floats:
        return self.states(np.random.default_rng(0).uniform(-1, 1, (256, len(self.frame))))

    def _surely_contains(self, states: Floats) -> np.ndarray:
        return np.ones(len(states), dtype=bool)

    def _depth(self, states: Floats) -> Floats:
        return np.ones(len(states))


def _integral(unit: Neuron, steepest: float, runs: Floats) -> Floats:
    """Of the neuron's deviation, by Gauss's rule between its knots, and on panels that double in width."""
    function, centre = unit.function, float(unit.centre)
    reach = max(float(np.abs(runs[np.isfinite(runs)]).max(initial=0)) + abs(centre), 1 / steepest)
    sizes = 2.0 ** np.arange(-4, math.log2(reach * steepest) + 2) / steepest
    knots = [knot for knot, _ in function.hinges()] if isinstance(function, PiecewiseLinear) else [*-sizes, *sizes]
    cuts = np.array([-math.inf, *sorted(knots), math.inf]) - centre
    ends = np.clip(cuts, np.minimum(runs, 0)[:, None], np.maximum(runs, 0)[:, None])
    halves = np.diff(ends) / 2
    points = centre + (ends[:, :-1] + halves)[..., None] + halves[..., None] * _NODES
    rises = function(torch.from_numpy(points)) - function(torch.tensor(centre, dtype=torch.float64))
    return np.sign(runs) * (rises.numpy() @ _WEIGHTS * halves).sum(axis=1)


def floats_of(matrix: fmpq_mat) -> Floats:
    return np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())
