"""The search for an equilibrium in floating point. The checker proves that there is one."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._simulation.geometry import directions

_NEWTON_STEPS = 60


def nearest_equilibrium(graph: Graph, guess: Floats, box: Floats | None = None) -> Floats | None:
    """The fixed point nearest the guess among those that damped Newton steps reach from many starts.

    The sides of a `box` give the states' units, where they are finite and far from 1.
    """
    if (graph(guess) == guess).all():
        return guess
    widths = np.ones(len(guess)) if box is None else np.ptp(box, axis=1)
    units: np.ndarray = 2.0 ** np.round(
        np.log2(np.where((widths > 0) & (widths < np.inf) & ~((widths > 1e-2) & (widths < 1e3)), widths, 1))
    )
    fixed = fixed_points(graph, guess[None], units)
    reach = 10 * np.linalg.norm((fixed - guess) / units, axis=1).min(initial=np.inf)
    if starts := [guess + units * directions(len(guess), 8) * 10.0**k for k in range(-6, 4) if 10.0**k <= reach]:
        fixed = np.concatenate([fixed, fixed_points(graph, np.concatenate(starts), units)])
    return fixed[np.linalg.norm(fixed - guess, axis=1).argmin()] if len(fixed) else None


def fixed_points(graph: Graph, states: Floats, units: Floats) -> Floats:
    n, lengths, points = len(units), 0.25 ** np.arange(6), states / units

    def defects_at(points: Floats) -> Floats:
        return graph(points * units) / units - points

    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            defects, spacing = defects_at(points), 1e-7 * np.maximum(np.abs(points), 1e-2)
            slopes = (defects_at(points[:, None] + spacing[:, None] * np.eye(n)) - defects[:, None]) / spacing[
                ..., None
            ]
            slopes[~np.isfinite(slopes)] = 0
            steps = -(defects[:, None] @ np.linalg.pinv(slopes, rcond=1e-13))
            trials = points[:, None] + lengths[:, None] * steps
            errors = np.nan_to_num(np.linalg.norm(defects_at(trials), axis=-1), nan=np.inf)
            points = trials[np.arange(len(points)), errors.argmin(axis=1)]
            if not (np.abs(steps) > 1e-14 * np.abs(points[:, None]) + 1e-16).any():
                break
        return units * points[np.abs(defects_at(points)).max(axis=1) <= 1e-12 * (1 + np.abs(points).max(axis=1))]
