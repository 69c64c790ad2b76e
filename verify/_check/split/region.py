"""The region of a candidate of the split method."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from flint import arb

from torch_sa._shared import Floats, balls
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.loop import ShiftedLoop
from verify._check.region import Region
from verify._check.sets.frame import Frame
from verify._check.split.cells import CellTest, inner_limits
from verify._check.split.certificate import Candidate
from verify._simulation.geometry import Outline, in_cube

ROUGH_SAMPLES = 2**13
# With fewer samples in it, a region is measured along rays, out to this multiple of its quadratic part's ellipsoid.
_TELLING, _FARTHEST = 100, 4.0


class SplitRegion(Region):
    """Its Lyapunov function is the sum of W over the candidate's number of states along the trajectory."""

    def __init__(self, loop: ShiftedLoop, candidate: Candidate, samples: int = 2**16) -> None:
        self.loop = loop
        super().__init__(loop.equilibrium, candidate.frame, candidate.bounds)
        self.candidate, self._samples = candidate, samples
        limits, normals = inner_limits(loop, candidate), np.r_[np.eye(len(self.frame)), self.frame]
        self.faces = np.concatenate([(normals / side[:, None])[np.isfinite(side)] for side in limits.T]).T

    def _surely_contains(self, states: Floats) -> np.ndarray:
        return self._test.contains(states)

    def holds(self, frame: Frame, cells: Floats) -> np.ndarray:
        """Whether all states of each cell of the frame are proved to lie in the region."""
        return self._test.holds(frame, cells)

    @property
    def units_a_cell(self) -> float:
        return self._test.units

    @cached_property
    def hull(self) -> Floats:
        """A box that no trajectory from the region leaves. The region is invariant, and lies in the domain."""
        with exclusive_precision():
            sides = np.array([arb(low).union(arb(high)) for low, high in self.candidate.box.tolist()])
            states = self.loop.tape[: len(self.frame)] + balls(self.frame) @ sides
            return self._within_bounds(np.array(list(map(limits_of, states))))

    @cached_property
    def _test(self) -> CellTest:
        return CellTest(self.loop, self.candidate)

    def excess(self, points: Floats) -> Floats:
        """How far each xi lies beyond the domain, as a share of the way from the equilibrium to the face."""
        return (points @ self.faces).max(axis=1) - 1

    def step(self, points: Floats) -> Floats:
        return self.local(self.loop.graph(self.states(points)))

    def _path(self, points: Floats) -> Iterator[Floats]:
        yield points
        for _ in range(self.candidate.steps - 1):
            yield (points := self.step(points))

    def _lyapunov(self, states: Floats) -> Floats:
        values = [self.candidate.lyapunov(points) for points in self._path(self.local(states))]
        return np.sum(values, axis=0) / self.candidate.level

    def _margin(self, points: Floats) -> Floats:
        return np.minimum(1 - self.candidate.lyapunov(points) / self.candidate.level, -self.excess(points))

    def _depth(self, states: Floats) -> Floats:
        points = self.local(states)
        depth, open_ = self._margin(points), np.arange(len(points))
        for _ in range(self.candidate.steps - 1):
            near = depth[open_] > -0.1  # further out, only the sign matters
            points, open_ = self.step(points[near]), open_[near]
            depth[open_] = np.minimum(depth[open_], self._margin(points))
        return depth

    def counterexample_levels(self, points: Floats) -> Floats:
        """For a xi at which the claim fails, the least level whose region holds it; for any other, infinity."""
        lyapunov = self.candidate.lyapunov
        with np.errstate(all="ignore"):
            path = list(self._path(points))
            last = self.step(path[-1])
            holds = (lyapunov(last) < lyapunov(points)) & (self.excess(last) <= 0)
            in_core = np.abs(points).max(axis=1) <= self.candidate.core
            in_domain = np.max([*map(self.excess, path)], axis=0) <= 0
            return np.where(holds | in_core | ~in_domain, np.inf, np.max([*map(lyapunov, path)], axis=0))

    @cached_property
    def _inside(self) -> tuple[Floats, float]:
        """Samples of the region and its volume. The sampled box narrows while the region fills little of it."""
        box = self.candidate.box
        for _ in range(12):
            states = self.states(box[:, 0] + in_cube(len(box), self._samples) * np.ptp(box, axis=1))
            states = np.r_[[self.equilibrium], states[self.depth(states) >= 0]]
            points, spacing = self.local(states), np.ptp(box, axis=1) / self._samples ** (1 / len(box))
            narrow = np.stack([points.min(axis=0) - 2 * spacing, points.max(axis=0) + 2 * spacing], axis=1)
            narrow = narrow.clip(box[:, :1], box[:, 1:])
            if len(states) > self._samples / 50 or np.ptp(narrow, axis=1).prod() > np.ptp(box, axis=1).prod() / 2:
                break
            box = narrow
        if len(states) < _TELLING:
            return self._along_rays()
        size = abs(np.linalg.det(self.frame)) * np.ptp(box, axis=1).prod()
        return states, float(size * (len(states) - 1) / self._samples)

    def _along_rays(self) -> tuple[Floats, float]:
        """The same for a region that samples miss, from rays in the axes of W's quadratic part."""
        candidate, n = self.candidate, len(self.frame)
        quadratic, form = candidate.lyapunov.part(2, 2), np.zeros((n, n))
        if len(quadratic):
            np.add.at(form, tuple(quadratic.monomials[:, :2].T - 1), quadratic.coefficients)
        values, axes = np.linalg.eigh((form + form.T) / 2)
        least = candidate.level / (np.abs(candidate.box).max(axis=1) ** 2).sum()
        axes = axes * np.sqrt(candidate.level / np.maximum(values, least))
        outline = Outline.of(lambda points: 1 - self.depth(self.states(points @ axes.T)), n, _FARTHEST)
        return self.states(outline.points @ axes.T), float(abs(np.linalg.det(self.frame @ axes)) * outline.volume)

    @property
    def volume(self) -> float:
        return self._inside[1]

    @property
    def samples(self) -> Floats:
        return self._inside[0]
