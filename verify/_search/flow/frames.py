"""The frames in which a region's cells are boxes."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats
from verify._check.sets.frame import Frame
from verify._search.flow.dynamics import Dynamics, square_root
from verify._search.flow.tuning import TUNING
from verify._search.linearisation import lyapunov_matrix
from verify._simulation.differences import bending_axes


def region_frame(dynamics: Dynamics) -> Frame:
    """A cube in this frame is nearly invariant, and its cells need be thin only along the axes where the loop bends.

    Its ball is the ellipsoid that the linearised loop sweeps out from the states' scales.
    """
    scales, n = dynamics.scales, len(dynamics.centre)
    jacobian = (
        dynamics.jacobian * scales / scales[:, None] / (1 if dynamics.is_stable else 1.1 * dynamics.spectral_radius)
    )
    axes = square_root(lyapunov_matrix(jacobian, np.eye(n)))
    axes = scales[:, None] * axes / np.linalg.norm(axes, axis=1).max()
    rng, count = np.random.default_rng(0), max(16, min(TUNING.population, 16 * TUNING.population // n))
    states = dynamics.centre + (rng.uniform(-1, 1, (count, n)) * 10 ** rng.uniform(-1.5, 0, (count, 1))) @ axes.T
    shear = np.zeros((n, len(dynamics.model.parameters)))
    return Frame(dynamics.centre, np.c_[bending_axes(dynamics.step, states, axes, 0.8), shear])


def state_frame(dynamics: Dynamics) -> Frame:
    """The states' own axes, along which the bounds run, and often the loop's saturations too."""
    shear = np.zeros((len(dynamics.centre), len(dynamics.model.parameters)))
    return Frame(dynamics.centre, np.c_[np.diag(dynamics.scales), shear])


def box_in(frame: Frame, size: float, bounds: Floats) -> Floats:
    """The cube of this half-width, less the slabs that lie wholly beyond the bounds."""
    with np.errstate(invalid="ignore"):
        ends = frame.inverse[:, :, None] * (bounds - frame.origin[:, None])
    ends = np.where(np.isnan(ends), 0, ends)
    return np.stack([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)], axis=1).clip(-size, size)
