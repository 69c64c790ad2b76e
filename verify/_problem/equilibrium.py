"""The search for an equilibrium in floating point. The checker proves that there is one."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._problem.geometry import directions

_NEWTON_STEPS = 60


def nearest_equilibrium(graph: Graph, guess: Floats) -> Floats | None:
    """The fixed point nearest the guess among those that damped Newton steps reach from many starts."""
    if (graph(guess) == guess).all():
        return guess
    fixed = _fixed_points(graph, guess[None])
    reach = 10 * np.linalg.norm(fixed - guess, axis=1).min(initial=np.inf)
    if starts := [guess + directions(len(guess), 8) * 10.0**k for k in range(-6, 4) if 10.0**k <= reach]:
        fixed = np.concatenate([fixed, _fixed_points(graph, np.concatenate(starts))])
    return fixed[np.linalg.norm(fixed - guess, axis=1).argmin()] if len(fixed) else None


def _fixed_points(graph: Graph, points: Floats) -> Floats:
    n, lengths = points.shape[1], 0.25 ** np.arange(6)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            defects = graph(points) - points
            spacing = 1e-7 * np.maximum(np.abs(points), 1e-2)
            probes = points[:, None] + spacing[:, None] * np.eye(n)
            slopes = (graph(probes) - probes - defects[:, None]) / spacing[..., None]
            slopes[~np.isfinite(slopes)] = 0
            steps = -(defects[:, None] @ np.linalg.pinv(slopes, rcond=1e-13))
            trials = points[:, None] + lengths[:, None] * steps
            errors = np.nan_to_num(np.linalg.norm(graph(trials) - trials, axis=-1), nan=np.inf)
            points = trials[np.arange(len(points)), errors.argmin(axis=1)]
            if not (np.abs(steps) > 1e-14 * np.abs(points[:, None]) + 1e-16).any():
                break
        return points[np.abs(graph(points) - points).max(axis=1) <= 1e-12 * (1 + np.abs(points).max(axis=1))]
