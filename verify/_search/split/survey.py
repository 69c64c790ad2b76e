"""Simulation of where the loop converges from, which sets the coordinates and what the fit aims for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._search.split.settings import SETTINGS
from verify._search.state import Search
from verify._simulation.differences import bending_axes
from verify._simulation.geometry import in_cube
from verify._simulation.rollouts import work_to_simulate
from verify._work import pay


@dataclass(frozen=True, eq=False)
class Survey:
    """A box in coordinates xi that fits around the states that converge, with samples that do and do not."""

    bounds: Floats
    frame: Floats
    box: Floats
    converging: Floats
    failing: Floats
    volume: float

    def spread(self, points: Floats) -> Floats:
        """Points of the unit cube, moved to the box."""
        return self.box[:, 0] + points * np.ptp(self.box, axis=1)


@dataclass(frozen=True, eq=False)
class Surveyor:
    """The next box to simulate from, and the best survey so far. With no boxes `left`, that one is the last."""

    limits: Floats
    frame: Floats
    box: Floats
    found: Survey | None = None
    left: int = SETTINGS.boxes

    @classmethod
    def first(cls, search: Search) -> Surveyor:
        """About the linearisation's ellipsoid."""
        limits, frame = _working_limits(search), search.linearisation.frame
        frame = frame * min(1, 4 * (np.abs(limits).max(axis=1) / np.abs(frame).sum(axis=1)).min())
        return cls(limits, frame, np.tile([-1.0, 1.0], (len(frame), 1)))

    def advanced(self, search: Search) -> Surveyor | Survey | None:
        """Fit a wider box to what converges, until that stops growing; then a close one, which gives the survey."""
        n, found = len(self.frame), self.found
        trial = _sample(search, self.limits, self.frame, self.box, 2 ** (min(8 + n, 11) + 2 * (not self.left)))
        is_telling = len(trial.converging) >= 25 * n
        if not self.left:
            return trial if is_telling else found
        if not (best := trial if is_telling else found):  # the box is too wide
            return replace(self, frame=self.frame / 9 ** (1 / n), left=self.left - 1) if self.left > 1 else None
        grew = not found or best.volume > 1.15 * found.volume
        has_room = np.abs(self.frame).max() <= SETTINGS.largest_growth * np.abs(search.linearisation.frame).max()
        left = self.left - 1 if grew and has_room else 0
        frame, box = _fitted_box(search, self.limits, best.converging @ best.frame.T, 8 ** (1 / n) if left else 1.15)
        return Surveyor(self.limits, frame, box, best, left)


def _working_limits(search: Search) -> Floats:
    """The limits on the deviations. If only some states have them, the others get the range that they are used in."""
    limits, graph, centre = search.limits, search.loop.graph, search.loop.equilibrium
    bounded = np.isfinite(np.ptp(limits, axis=1))
    if bounded.all() or not bounded.any():
        return limits
    given, cube = np.where(bounded[:, None], limits, 0), in_cube(len(limits) + 1, 512)
    states, reach = centre + cube[:, :1] * (given[:, 0] + cube[:, 1:] * np.ptp(given, axis=1)), np.zeros(len(limits))
    for _ in range(50):
        pay(work_to_simulate(graph, len(states)))
        states = graph(states)
        states = states[((search.bounds[:, 0] < states) & (states < search.bounds[:, 1])).all(axis=1)]
        reach = np.maximum(reach, np.abs(states - centre).max(axis=0, initial=0))
    reach = np.where(reach > 0, 1.5 * reach, np.abs(search.linearisation.frame).sum(axis=1))
    return np.where(np.isfinite(limits), limits, reach[:, None] * [-1, 1])


def _fitted_box(search: Search, limits: Floats, deviations: Floats, widening: float) -> tuple[Floats, Floats]:
    """Coordinates in which the points fill about a unit ball, and a box around them that is no larger than needed."""
    n = deviations.shape[1]
    sizes = np.abs(deviations).max(axis=0)
    values, axes = np.linalg.eigh((n + 2) * (deviations / sizes).T @ (deviations / sizes) / len(deviations))
    frame = sizes[:, None] * (axes * np.sqrt(values) @ axes.T)
    states = search.loop.equilibrium + np.r_[deviations[:512], 0.1 * deviations[:512]]
    pay(work_to_simulate(search.loop.graph, states.size + len(states)))
    frame = bending_axes(search.loop.graph, states, frame)
    inverse = np.linalg.inv(frame)
    points = deviations @ inverse.T
    box = widening * np.stack([np.minimum(points.min(axis=0), -0.1), np.maximum(points.max(axis=0), 0.1)], axis=1)
    if np.isfinite(limits).all():
        ends = inverse[:, :, None] * limits
        box = box.clip(1.01 * ends.min(axis=2).sum(axis=1)[:, None], 1.01 * ends.max(axis=2).sum(axis=1)[:, None])
    return frame, box


def _sample(search: Search, limits: Floats, frame: Floats, box: Floats, count: int) -> Survey:
    """Simulate from all over the box. A trajectory counts if it nears the equilibrium without leaving the bounds."""
    graph, centre, (low, high) = search.loop.graph, search.loop.equilibrium, limits.T + search.loop.equilibrium
    starts = box[:, 0] + in_cube(len(box), count) * np.ptp(box, axis=1)
    states, running, converges = centre + starts @ frame.T, np.arange(count), np.zeros(count, dtype=bool)
    inverse, spent = np.linalg.inv(frame).T, 0.0
    near = 0.02 * min(1, np.linalg.svd(inverse.T @ search.linearisation.frame, compute_uv=False).max())
    with np.errstate(all="ignore"):
        for step in range(SETTINGS.simulated_steps):
            distance = np.abs((states - centre) @ inverse).max(axis=1)
            alive = ((low <= states) & (states <= high)).all(axis=1) & (distance < 100)
            converges[running[alive & (distance < near)]] = True
            going = alive & (distance >= near)
            states, running = states[going], running[going]
            if not len(running) or spent > SETTINGS.simulation_work:
                break
            pay(work := work_to_simulate(graph, len(states)))
            spent += work
            before, states = states, graph(states)
            if step % 16 == 0:  # one that has settled elsewhere is done
                moving = np.abs((states - before) @ inverse).max(axis=1) > 1e-4 * near * search.linearisation.rate
                states, running = states[moving], running[moving]
    failed = ~converges
    failed[running] = False
    # In a slow loop nothing may have arrived yet; then getting nearer has to do.
    if step * search.linearisation.rate < 20 and len(running):
        gone = np.linalg.norm((states - centre) @ inverse, axis=1) / np.linalg.norm(starts[running], axis=1)
        converges[running[gone < 1]] = True
    size = abs(np.linalg.det(frame)) * np.ptp(box, axis=1).prod()
    bounds = np.where(np.isfinite(search.bounds), search.bounds, np.c_[low, high])
    return Survey(bounds, frame, box, starts[converges], starts[failed], float(size * converges.mean()))
