"""The frequency response of a loop's linearisation, in floating point. No proof rests on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import arb

from torch_sa._shared import Floats
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.lifted.lifting import Lifting
from verify._check.units import Neuron

_FREQUENCIES = 400
# A slope that varies by the second within this share of an argument is taken to jump there.
_NEAR, _JUMP = 1e-13, 1e-6


@dataclass(frozen=True, eq=False)
class Response:
    """From the disturbances to the outputs, for the middle of each parameter's range. At a kink, that of one side."""

    lifting: Lifting

    @cached_property
    def is_kinked(self) -> bool:
        """Whether a kink of the loop or of an output lies on the equilibrium, or within rounding of it."""
        neurons = [unit for units in self.lifting.loop.units for unit in units if isinstance(unit, Neuron)]
        with exclusive_precision():
            slopes = [each.function.slope(each.centre + arb(0, _NEAR) * (1 + abs(each.centre))) for each in neurons]
            return any(slope.rad() > _JUMP * (1 + abs(slope.mid())) for slope in slopes)

    @cached_property
    def system(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D, with the states in the chart's coordinates."""
        lifting, n = self.lifting, self.lifting.n_states
        axes = np.eye(lifting.size)[[*range(n), *lifting.disturbances]]
        rows = np.array([form(axes) for form in [*lifting.successors[:n], *lifting.outputs]])
        rows[:, n:] /= lifting.value_scales[len(lifting.parameters) :]
        return rows[:n, :n], rows[:n, n:], rows[n:, :n], rows[n:, n:]

    @cached_property
    def frequencies(self) -> Floats:
        """In radians a sample, with those of the poles."""
        poles = np.linalg.eigvals(self.system[0])
        lowest = np.clip(np.abs(1 - poles).min() / 30, 1e-10, 1e-2)
        return np.unique(np.r_[np.geomspace(lowest, np.pi, _FREQUENCIES), np.abs(np.angle(poles)).clip(lowest)])

    @cached_property
    def gains(self) -> Floats:
        A, B, C, D = self.system
        points = np.exp(1j * self.frequencies)
        return np.array([np.linalg.norm(C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D, 2) for z in points])

    @property
    def peak(self) -> float:
        return float(self.gains.max())
