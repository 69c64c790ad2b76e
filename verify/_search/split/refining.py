"""Bisection until every cell is settled, lowering the level past any point where the claim is false."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.split.cells import CellTest
from verify._check.split.certificate import MOST_CUTS, Candidate, SplitCertificate
from verify._check.split.cover import bisect, roots, verdicts_on
from verify._check.split.region import ROUGH_SAMPLES, SplitRegion
from verify._search.state import Search

_CORES = 4.0 ** -np.arange(1, 11)
_SMALLEST_CELL = 2.0**-12
# A narrower core costs a few more shells of cells, which is less than many cones.
_FEW_CONES = 10_000
_FEW_CELLS = 20_000
# Only cells within this factor of the least lower bound are cut, since those alone hold the level down.
_BAND, _FEWEST_POPPED = 2.0, 1024
_LEAST_RISE = 1.01
_MOST_POINTS = 3000
_BELOW_A_FAULT = 0.995


class _Tree:
    """Cells numbered in the order of their making, and how each was cut."""

    def __init__(self, cells: Floats) -> None:
        self._n_roots = self.size = cells.shape[-1]
        self._cuts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.cells, self.lower_bounds = cells, np.full(self.size, -np.inf)
        self.numbers: np.ndarray = np.arange(self.size)

    def pop(self, count: int) -> tuple[Floats, np.ndarray, Floats]:
        """Take the open cells with the least lower bounds, so that an early stop costs only the region's rim."""
        chosen = np.ones(len(self.lower_bounds), dtype=bool)
        if count < len(chosen):
            chosen[np.argpartition(self.lower_bounds, count)[count:]] = False
        taken = self.cells[..., chosen], self.numbers[chosen], self.lower_bounds[chosen]
        self.keep(~chosen)
        return taken

    def keep(self, kept: np.ndarray) -> None:
        self.cells, self.numbers, self.lower_bounds = self.cells[..., kept], self.numbers[kept], self.lower_bounds[kept]

    def cut(self, cells: Floats, numbers: np.ndarray, lower_bounds: Floats, axes: np.ndarray) -> None:
        children = self.size + np.arange(2 * len(axes))
        self.size += len(children)
        self._cuts.append((numbers, axes + 1, children[::2]))
        self.cells = np.concatenate([self.cells, bisect(cells, axes)], axis=-1)
        self.numbers, self.lower_bounds = (
            np.r_[self.numbers, children],
            np.r_[self.lower_bounds, np.repeat(lower_bounds, 2)],
        )

    def encode(self) -> np.ndarray:
        codes, first_child = np.zeros(self.size, np.uint8), np.zeros(self.size, np.int64)
        for numbers, axes, children in self._cuts:
            codes[numbers], first_child[numbers] = axes, children
        generation: np.ndarray = np.arange(self._n_roots)
        parts = []
        while len(generation):
            parts.append(codes[generation])
            generation = (first_child[generation[parts[-1] > 0], None] + [0, 1]).ravel()
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Refinement:
    """The certificate, unless no level was left, its rough volume, and points at which W should be refitted."""

    certificate: SplitCertificate | None
    volume: float
    faults: Floats
    is_cut_short: bool = False


def refine(search: Search, candidate: Candidate, seconds: float) -> Refinement:
    deadline = time.monotonic() + seconds
    for core in _CORES:
        candidate = replace(candidate, core=float(core))
        core_cuts, rays = _refine_core(search, candidate, deadline)
        if core_cuts is not None:
            break
    else:
        return Refinement(None, 0.0, _thinned(_CORES[5] * rays), time.monotonic() > deadline)

    test, tree = CellTest(search.loop, candidate), _Tree(roots(candidate.box, cones=False))
    region = SplitRegion(search.loop, candidate)
    level, faults, hard, milestone = candidate.level, [], [], (_FEW_CELLS, 0.0)
    while len(tree.lower_bounds) and level > 0 and time.monotonic() < deadline and tree.size < MOST_CUTS / 2:
        lagging = int(np.count_nonzero(tree.lower_bounds <= _BAND * max(tree.lower_bounds.min(), 0)))
        cells, numbers, _ = tree.pop(
            min(max(lagging, _FEWEST_POPPED), max(4 * test.batch, len(tree.lower_bounds) // 8))
        )
        decreases, lower_bounds, blame = _test_cells(search, test, cells)
        open_ = ~decreases & ~(lower_bounds > level)
        centres, sizes = cells.mean(axis=0), np.ptp(cells, axis=0).max(axis=0)
        hopeless = open_ & (sizes < _SMALLEST_CELL * np.abs(centres).max(axis=0))
        heights = region.counterexample_levels(centres.T[open_])
        faults += [centres.T[hopeless], centres.T[open_][heights <= candidate.level]]
        hard.append(centres.T[open_][:: 1 + tree.size // _MOST_POINTS])
        level = min(
            level, _BELOW_A_FAULT * min(heights.min(initial=np.inf), lower_bounds[hopeless].min(initial=np.inf))
        )
        open_ &= ~(lower_bounds > level)
        tree.cut(cells[..., open_], numbers[open_], lower_bounds[open_], blame[:, open_].argmax(axis=0))
        if tree.size > 2 * milestone[0]:  # stop when twice the cells hardly raise a level that is already high
            lowest = tree.lower_bounds.min(initial=level)
            if level / 2 < lowest < _LEAST_RISE * milestone[1]:
                break
            milestone = tree.size, lowest
    is_cut_short = time.monotonic() >= deadline or tree.size >= MOST_CUTS / 2
    level = min(level, _BELOW_A_FAULT * tree.lower_bounds.min(initial=np.inf))
    certificate = SplitCertificate(search.loop.graph, replace(candidate, level=float(level)), tree.encode(), core_cuts)
    points = [_thinned(np.concatenate([tree.cells[0].T[:0], *parts])) for parts in (faults, hard)]
    volume = SplitRegion(search.loop, certificate.candidate, ROUGH_SAMPLES).volume if level > 0 else 0.0
    return Refinement(certificate if level > 0 else None, volume, np.concatenate(points), is_cut_short)


def _thinned(points: Floats) -> Floats:
    return points[:: 1 + len(points) // _MOST_POINTS]


def _refine_core(search: Search, candidate: Candidate, deadline: float) -> tuple[np.ndarray | None, Floats]:
    """The cuts that settle every cone or, if the core is too wide for that, the directions still in doubt."""
    test, tree = CellTest(search.loop, candidate, cones=True), _Tree(roots(candidate.box, cones=True))
    while len(tree.lower_bounds):
        cells, numbers, lower_bounds = tree.pop(len(tree.lower_bounds))
        decreases, _, blame = _test_cells(search, test, cells)
        doubtful = cells[..., ~decreases].mean(axis=0).T
        rays = doubtful[:: 1 + len(doubtful) // 256]
        fails = ~_test_cells(search, test, np.stack([rays.T, rays.T]))[0]
        if fails.any() or time.monotonic() > deadline or tree.size > _FEW_CONES * (1 + 0.01 / candidate.core):
            return None, doubtful
        tree.cut(
            cells[..., ~decreases], numbers[~decreases], lower_bounds[~decreases], blame[:, ~decreases].argmax(axis=0)
        )
    return tree.encode(), doubtful


def _test_cells(search: Search, test: CellTest, cells: Floats) -> tuple[np.ndarray, Floats, Floats]:
    found = verdicts_on(test, cells, search.workers.test_cells)
    return found.decreases, found.lower_bound, found.blame
