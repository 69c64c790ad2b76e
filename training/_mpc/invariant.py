"""Invariant sets of a stable linear system."""

from __future__ import annotations

from collections import deque

import daqp  # type: ignore[import-not-found]
import numpy as np

from torch_sa._shared import Floats
from training._mpc.polytope import Polytope

_EXCESS = 1e-4
_THINNEST = 1e-3
_MOST_STEPS = 4096
_TOO_SLOW = f"the closed loop needs over {_MOST_STEPS} steps to settle; use a longer sampling time or a larger Q"


def robust_invariant_set(A: Floats, G: Floats, disturbances: Polytope, normals: Floats) -> Polytope:
    """A robustly invariant outer approximation of F = G W + A G W + A^2 G W + ..., for e+ = A e + G w with 0 in W.

    Minkowski sums have too many facets beyond three states, so none is formed. With h the support function of G W,
    each direction c gives the chain of inequalities

        c A^i e <= h(c A^i) + ... + h(c A^(s-1)) + margin(c),    i = 0, ..., s.

    If link i + 1 holds now, link i holds after any step. Once s is so large that the box formed by the axes' first
    links implies every last link, the set is invariant, and so contains F. It exceeds F by at most the margin along
    each c, and the directions include the axes and the `normals`, by which constraints will be tightened.
    """
    n, gramian = len(A), _gramian(A, G * np.ptp(disturbances.bounds(), axis=1))
    units = _floored(np.sqrt(np.diag(gramian)))
    spread = _spread(gramian / np.outer(units, units)) / units
    directions = np.vstack([np.eye(n), -np.eye(n), normals[normals.any(axis=1)], spread])
    links, terms = directions[None], np.empty((0, len(directions)))
    while len(terms) < _MOST_STEPS:
        for _ in range(max(16, len(terms) // 2)):
            links = np.concatenate([links, links[-1:] @ A])
        terms = np.concatenate([terms, disturbances.support(links[len(terms) : -1] @ G)])
        radii = _floored(terms[:, : 2 * n].sum(axis=0).reshape(2, n).max(axis=0))
        margins = _EXCESS * np.abs(directions) @ radii
        offsets = np.vstack([terms[::-1].cumsum(axis=0)[::-1], np.zeros_like(margins)]) + margins
        implied = np.abs(links) @ offsets[0, : 2 * n].reshape(2, n).max(axis=0) <= offsets
        implied[0] = False
        if implied[-1].all():
            needed = ~np.logical_or.accumulate(implied)
            return _pruned(links[needed] / offsets[needed][:, None], radii)
    raise ValueError(_TOO_SLOW)


def _gramian(A: Floats, G: Floats) -> Floats:
    """The sum of A^i G (A^i G)' by doubling which, unlike a Lyapunov solver, is indifferent to the states' units."""
    total = G @ G.T
    for _ in range(_MOST_STEPS.bit_length()):
        total, A = total + A @ total @ A.T, A @ A
    return np.where(np.eye(len(A)), np.abs(total), total)


def _floored(widths: Floats) -> Floats:
    """A small width for the states that no disturbance reaches."""
    return np.where(widths > 1e-12 * widths.max(), widths, _THINNEST * widths.max())


def _spread(gramian: Floats) -> Floats:
    """Directions that follow the shape of F: its principal axes, and in the plane a whole ring."""
    energies, axes = np.linalg.eigh(gramian)
    if len(gramian) != 2:
        return np.vstack([axes.T, -axes.T])
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    widths = np.sqrt(np.maximum(energies, _THINNEST**2 * energies.max()))
    return np.column_stack([np.cos(angles), np.sin(angles)]) @ (axes / widths).T


def _pruned(rows: Floats, radii: Floats) -> Polytope:
    """{e : rows e <= 1} without repeated and redundant rows."""
    rows = rows[np.sort(np.unique((rows * radii).round(10), axis=0, return_index=True)[1])]
    lengths = np.linalg.norm(rows * radii, axis=1)
    redundant = np.asarray(daqp.minrep(rows * radii / lengths[:, None], 1 / lengths)) == 1
    lengths = np.linalg.norm(rows[~redundant], axis=1)
    return Polytope(rows[~redundant] / lengths[:, None], 1 / lengths)


def maximal_invariant_set(A: Floats, allowed: Polytope) -> Polytope:
    """The states from which x+ = A x stays in `allowed` for ever. The origin must be in its interior.

    Each inequality is pulled back by a step and added, until the set implies all that are pulled back.
    """
    rows = list(allowed.A / allowed.b[:, None])
    pending = deque((row @ A, 1) for row in rows)
    while pending:
        row, step = pending.popleft()
        if step > _MOST_STEPS:
            raise ValueError(_TOO_SLOW)
        # The row itself, relaxed, keeps the linear program bounded.
        if Polytope([*rows, row / 2], np.ones(len(rows) + 1)).support(row) > 1 + 1e-9:
            rows.append(row)
            pending.append((row @ A, step + 1))
    return Polytope(np.reshape(rows, (-1, len(A))), np.ones(len(rows)))
