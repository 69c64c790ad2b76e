"""The frame in which a region's cells are boxes."""

from __future__ import annotations

import os

import numpy as np

from torch_sa._shared import Floats
from verify._check.engine.coordinates import Frame
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler


def box_in(frame: Frame, size: float, bounds: Floats) -> Floats:
    """The cube of this half-width, less the slabs that lie wholly beyond the bounds."""
    with np.errstate(invalid="ignore"):
        ends = np.nan_to_num(
            frame.inverse[:, :, None] * (bounds - frame.origin[:, None]), nan=0, posinf=np.inf, neginf=-np.inf
        )
    return np.stack([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)], axis=1).clip(-size, size)


def choose_frame(effort: Effort, sample: Sampler, size: float) -> tuple[Frame, float]:
    dynamics = sample.dynamics
    kind = os.environ.get("FRAME", "axis")
    zeros = np.zeros((len(dynamics.centre), len(dynamics.model.parameters)))
    axes = dynamics.axes
    if kind == "axis":
        return Frame(dynamics.centre, np.c_[np.diag(dynamics.scales), zeros]), size
    if kind == "gram":
        from scipy.linalg import solve_discrete_lyapunov

        w = dynamics.scales
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(dynamics.jacobian * w / w[:, None], np.eye(len(w))))
        axes = vectors * np.sqrt(values) @ vectors.T
        axes = w[:, None] * axes / np.linalg.norm(axes, axis=1).max()
    if kind.endswith("bend"):
        states = dynamics.centre + sample.rng.uniform(-1, 1, (256, len(axes))) @ axes.T * 2 * size
        slopes = (dynamics.step(states[:, None] + 1e-4 * axes.T) - dynamics.step(states)[:, None]) @ np.linalg.inv(
            axes
        ).T
        slopes -= np.median(slopes, axis=0)
        axes = axes @ np.linalg.eigh(np.einsum("pai,pbi->ab", slopes, slopes))[1]
    return Frame(dynamics.centre, np.c_[axes, zeros]), size * 1.3
