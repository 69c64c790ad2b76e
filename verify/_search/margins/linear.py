"""The classical margins of the loop's linearisation, in floating point."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from torch_sa._shared import Floats
from verify._model.changes import OpenedLoop
from verify._model.description import inputs_at
from verify._search.flow.dynamics import Dynamics, slopes
from verify._search.flow.tuning import TUNING
from verify._search.instability import spectrum_at
from verify._simulation.rollouts import Simulator
from verify._work import pay

# No factor or delay beyond these is looked at.
MOST_FACTOR, MOST_DELAY = 1000.0, 100
# The Jacobians come from differences, which cannot tell this modulus from 1.
_MARGINAL = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """x+ = closed x + added w, where w is added to the controller's output, sent x."""

    closed: Floats
    added: Floats
    sent: Floats

    @classmethod
    def of(cls, opened: OpenedLoop, dynamics: Dynamics, sizes: Floats) -> LinearLoop | None:
        """None unless the loop is differentiable at its equilibrium, and stable. `sizes` are those of the inputs."""
        model, centre, scales, n = dynamics.model, dynamics.centre, dynamics.scales, len(dynamics.centre)
        middle = dynamics.step.ranges.mean(axis=1)
        if not dynamics.is_stable or dynamics.is_on_a_stair or spectrum_at(model, centre, middle) is None:
            return None
        nudges = TUNING.nudge * np.r_[scales, np.ptp(dynamics.step.ranges, axis=1), sizes]
        found = slopes(Simulator(opened.driven, dynamics.step.substeps), centre, nudges) / scales[:, None]
        probes = centre + np.r_[np.diag(nudges[:n]), -np.diag(nudges[:n])]
        forward, backward = np.split(inputs_at(model, probes, np.tile(middle, (2 * n, 1))), 2)
        sent = (forward - backward).T / (2 * TUNING.nudge)
        return cls(found[:, :n] * scales, found[:, -len(sizes) :] * sizes, sent / sizes[:, None])

    @property
    def _patterns(self) -> Floats:
        return patterns(len(self.sent))

    def _is_unstable(self, factor: complex) -> bool:
        """With the factor on all inputs, or on one."""
        pay(len(self._patterns) * (5e4 + 10 * len(self.closed) ** 3))
        loops = self.closed + (self.added * (factor - 1) * self._patterns[:, None]) @ self.sent
        return bool(np.abs(np.linalg.eigvals(loops)).max() >= _MARGINAL)

    @cached_property
    def gain(self) -> tuple[float | None, float | None]:
        """The nearest factors below and above 1 that are unstable."""
        low = _first(self._is_unstable, np.r_[np.linspace(1, 0.02, 99), np.geomspace(0.02, 1 / MOST_FACTOR, 20)])
        return low, _first(self._is_unstable, np.geomspace(1, MOST_FACTOR, 300))

    @cached_property
    def phase(self) -> float | None:
        """The least lag in degrees that is unstable."""
        return _first(lambda lag: self._is_unstable(np.exp(-1j * math.radians(lag))), np.linspace(0, 180, 181))

    @cached_property
    def delay(self) -> int | None:
        """The fewest further steps that are unstable."""
        (n, m), law = self.added.shape, self.added @ self.sent
        for steps in range(1, min(MOST_DELAY, 256 // m) + 1):
            pay(5e4 + 3 * (size := n + steps * m) ** 3)
            loop = np.eye(size, k=m)
            loop[:n] = 0
            loop[:n, :n], loop[:n, n : n + m], loop[-m:, :n] = self.closed - law, self.added, self.sent
            if np.abs(np.linalg.eigvals(loop)).max() >= _MARGINAL:
                return steps
        return None

    @cached_property
    def disk(self) -> float:
        """The size of the least destabilising uncertainty that is found. With one input that is the disk margin."""
        poles = np.abs(np.angle(np.linalg.eigvals(self.closed)))
        angles = np.unique(np.r_[0, np.geomspace(1e-6, math.pi, 200), np.linspace(0, math.pi, 100), poles])
        for _ in range(4):
            peak = int((heights := self._heights(angles)).argmax())
            angles = np.unique(
                np.r_[np.linspace(*angles[np.clip([peak - 1, peak + 1], 0, len(angles) - 1)]), angles[peak]]
            )
        return float(min(1 / heights.max(), 2))

    def _heights(self, angles: Floats) -> Floats:
        """A lower bound on the structured singular value of (S - T) / 2, by turning each input's phase to raise it."""
        (n, m), rows = self.added.shape, np.arange(len(angles))
        pay(len(angles) * (1e5 + 3 * n**3 + 100 * m**3))
        closed, (units, _) = matrix_balance(self.closed, permute=False, separate=True)
        circle = np.exp(1j * angles)[:, None, None] * np.eye(n)
        loops = self.sent * units @ np.linalg.solve(circle - closed, self.added / units[:, None]) + np.eye(m) / 2
        heights = np.zeros(len(angles))
        for _ in range(1 if m == 1 else 12):
            values, vectors = np.linalg.eig(loops)
            top = np.abs(values).argmax(axis=1)
            heights = np.maximum(heights, np.abs(values[rows, top]))
            shares = np.linalg.pinv(vectors)[rows, top] * vectors[rows, :, top]
            loops = loops * np.exp(-1j * np.angle(shares))[:, None]
        return heights


def patterns(n_inputs: int) -> Floats:
    """Which inputs are changed: all, and each alone."""
    return np.unique(np.r_[np.ones((1, n_inputs)), np.eye(n_inputs)], axis=0)


def _first(fails: Callable[[float], bool], grid: Floats) -> float | None:
    """The first value along the grid that fails, refined by bisection. The grid's own first does not."""
    index = next((k for k in range(1, len(grid)) if fails(grid[k])), None)
    if index is None:
        return None
    good, bad = grid[index - 1 : index + 1].tolist()
    for _ in range(20):
        good, bad = (good, middle) if fails(middle := (good + bad) / 2) else (middle, bad)
    return float(bad)
