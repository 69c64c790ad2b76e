"""The points at which a candidate is fitted and tested: even ones, and those on the thin sets that these miss."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from torch_sa._shared import Floats, Polynomial
from verify._check.split.certificate import Candidate
from verify._check.split.region import ROUGH_SAMPLES, SplitRegion
from verify._search.split.survey import Survey
from verify._search.state import Search
from verify._simulation.geometry import directions, in_cube
from verify._simulation.rollouts import work_to_simulate
from verify._work import pay


class PaidRegion(SplitRegion):
    """A candidate's region with a rough volume. The search pays for each point that it steps or measures."""

    def __init__(self, search: Search, candidate: Candidate) -> None:
        super().__init__(search.loop, candidate, ROUGH_SAMPLES)
        self.work = 0.0

    def _pay(self, units: float) -> None:
        self.work += units
        pay(units)

    def step(self, points: Floats) -> Floats:
        self._pay(work_to_simulate(self.loop.graph, len(points)) + 100 * len(points))
        return super().step(points)

    def _margin(self, points: Floats) -> Floats:
        self._pay(len(points) * (200 + 3 * self.candidate.lyapunov.monomials.size))
        return super()._margin(points)


def thinned(points: Floats, most: int) -> Floats:
    return points[:: 1 + len(points) // most]


def draw(survey: Survey, region: SplitRegion, count: int, seed: int, bending: Polynomial | None) -> Floats:
    """Points all over the box, on the domain's faces, at every scale about the equilibrium, and along trajectories.

    A polynomial that is `bending` around those gets more. It dips where faces meet, and one island ruins every level.
    """
    n, few, rng = len(survey.frame), count // 4, np.random.default_rng(seed)
    cube = in_cube(n + 1, count, seed)
    points = survey.spread(cube[:, 1:])
    inner = points[:few] * 10 ** (-5 * cube[:few, :1] ** 2)
    rim = points[:few] / np.maximum(1 + region.excess(points[:few]), 1e-9)[:, None]
    visited = _visited(region, np.concatenate([points[: few // 16], inner[: few // 16]]))
    parts = [points, inner, rim, visited, 1e-6 * directions(n, 64)]
    if bending is not None:
        edges = on_faces(region.faces, min(4 * count, 2**16) // n, rng)
        lowest, others = np.split(edges[np.argsort(bending(edges))], [few])
        parts += [lowest, rng.permutation(others)[: few // 2], _beside(visited, few, rng)]
    return np.concatenate(parts)


def on_faces(faces: Floats, count: int, rng: Generator) -> Floats:
    """So many points on the faces of each dimension, vertices too, of the polytope where x @ faces <= 1.

    A walk goes in a random direction until it meets a face, and keeps within the faces that it has met.
    """
    n, stops = len(faces), []
    points, along = np.zeros((count, n)), np.tile(np.eye(n), (count, 1, 1))
    for _ in range(n):
        headings = np.einsum("pij,pj->pi", along, rng.normal(size=(count, n)))
        speeds = headings @ faces
        times = np.where(speeds > 1e-9, (1 - points @ faces) / np.maximum(speeds, 1e-9), np.inf)
        stops.append(points := points + np.nan_to_num(times.min(axis=1), posinf=0)[:, None] * headings)
        normals = np.einsum("pij,pj->pi", along, faces.T[times.argmin(axis=1)])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        along -= normals[:, :, None] * normals[:, None]
    return np.concatenate(stops) * (1 - 1e-9)


@np.errstate(all="ignore")
def _visited(region: SplitRegion, moving: Floats) -> Floats:
    """Trajectories gather on thin sets, and there the decrease is slowest."""
    passed = []
    for step in range(1, 65):
        moving = region.step(moving[region.excess(moving) <= 0])
        passed += [moving[region.excess(moving) <= 0]] * (step.bit_count() == 1)
    visited = np.concatenate(passed)
    return visited[np.abs(visited).max(axis=1) > 1e-6]


def _beside(points: Floats, count: int, rng: Generator) -> Floats:
    """A high gain holds trajectories in a layer, and W falls least at its sides, where the input saturates."""
    chosen = points[rng.integers(len(points), size=count)] if len(points) else points
    lengths = np.linalg.norm(chosen, axis=1, keepdims=True) * 10 ** rng.uniform(-3, -1, (len(chosen), 1))
    return chosen + lengths * rng.normal(size=chosen.shape)
