"""Measurements of a sublevel set {function <= 1} along rays from the origin. They guide and report; none is a proof."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from torch_sa._shared import Floats

Function = Callable[[Floats], Floats]

_STOPS = 24
_BISECTIONS = 20


@cache
def directions(n: int, count: int = 1024) -> Floats:
    """Unit vectors spread evenly over the sphere; `count` is a power of two."""
    if n == 1:
        return np.array([[1.0], [-1.0]])
    if n == 2:
        angles = np.arange(count) * (2 * math.pi / count)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    points = special.ndtri(qmc.Sobol(n, rng=0).random(count // 2).clip(1e-9, 1 - 1e-9))
    return _unit(np.concatenate([points, -points]))


def in_ball(n: int, count: int = 1024) -> Floats:
    """Points of the unit ball on eight shells."""
    rays = directions(n, count // 8)
    return np.concatenate([rays * radius for radius in np.linspace(1 / 8, 1, 8)])


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Outline:
    """Where rays cross the set's edge, with the volume that the crossings enclose."""

    points: Floats
    volume: float

    @classmethod
    def of(cls, function: Function, n: int, reach: float, count: int = 1024) -> Outline:
        """The outline of the part of the set within `reach` of the origin, which lies in it."""
        rays = directions(n, count)
        radii = np.linspace(0, reach, _STOPS + 1)
        inside = np.stack([function(rays * radius) <= 1 for radius in radii], axis=1)
        inside[:, 0], inside[:, -1] = True, False
        ray, stop = np.nonzero(inside[:, :-1] != inside[:, 1:])
        leaving, near, far = inside[ray, stop], radii[stop], radii[stop + 1]
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            same = (function(rays[ray] * middle[:, None]) <= 1) == leaving
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        ball = math.exp(n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1))
        return cls(rays[ray] * far[:, None], ball * float(np.where(leaving, 1, -1) @ far**n) / len(rays))

    def ellipsoid(self) -> tuple[Floats, Floats]:
        """The centre c and a matrix M of a small ellipsoid {c + M u : |u| <= 1} through the outermost points."""
        count, n = self.points.shape
        lifted, weights = np.c_[self.points, np.ones(count)], np.full(count, 1 / count)
        for _ in range(60):  # Titterington's multiplicative iteration for the least ellipsoid
            leverage = (lifted @ np.linalg.inv(lifted.T @ (lifted * weights[:, None])) * lifted).sum(axis=1)
            weights = weights * leverage / (n + 1)
        centre = weights @ self.points
        offsets = self.points - centre
        matrix = np.linalg.cholesky(offsets.T @ (offsets * weights[:, None]))
        return centre, matrix * np.linalg.norm(np.linalg.solve(matrix, offsets.T), axis=0).max()


def least_on_sphere(function: Function, n: int) -> float:
    """The least value over unit vectors, by sampling ever closer about the best so far."""
    rays = directions(n)
    values = function(rays)
    for spread in 0.5 ** np.arange(1, 9) if n > 1 else ():
        best = rays[np.argsort(values)[:4]]
        rays = _unit(np.concatenate([best, *(ray + spread * directions(n, 64) for ray in best)]))
        values = function(rays)
    return float(values.min())


def in_cube(n: int, count: int, seed: int = 0) -> Floats:
    """Points spread evenly over [0, 1]^n; `count` is a power of two."""
    return qmc.Sobol(n, rng=seed).random(count)


@np.errstate(divide="ignore", over="ignore")
def log_volume(box: Floats) -> float:
    """That of a box, given as the two ends of each side."""
    return float(np.log(np.ptp(box, axis=1)).sum())
