"""Bisection until every cell is settled, lowering the level past any point where the claim is false."""

from __future__ import annotations

import time
from collections.abc import Iterator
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


def refine(search: Search, candidate: Candidate, share: float) -> Iterator[Refinement]:
    """Work for this share of the time left. One that is cut short by time goes on in the same way if asked again."""
    deadline = time.monotonic() + share * search.deadline.remaining()
    for core in _CORES:
        candidate = replace(candidate, core=float(core))
        core_cuts, rays = _refine_core(search, candidate, deadline)
        if core_cuts is not None:
            break
    else:
        yield Refinement(None, 0.0, _thinned(_CORES[5] * rays), time.monotonic() > deadline)
        return
    cells = _Cells(search, candidate, core_cuts)
    while not cells.is_settled and not cells.is_full:
        cells.round()
        if time.monotonic() >= deadline and not cells.is_settled:
            yield cells.outcome(is_cut_short=True)
            deadline = time.monotonic() + share * search.deadline.remaining()
    yield cells.outcome(cells.is_full)


class _Cells:
    """The cells about a settled core. The level drops below each point at which the claim is false."""

    def __init__(self, search: Search, candidate: Candidate, core_cuts: np.ndarray) -> None:
        self._search, self._candidate, self._core_cuts = search, candidate, core_cuts
        self._test, self._tree = CellTest(search.loop, candidate), _Tree(roots(candidate.box, cones=False))
        self._region, self._level = SplitRegion(search.loop, candidate), candidate.level
        self._faults, self._hard = list[Floats](), list[Floats]()
        self._milestone, self._has_stalled = (_FEW_CELLS, 0.0), False

    @property
    def is_settled(self) -> bool:
        return self._has_stalled or not (len(self._tree.lower_bounds) and self._level > 0)

    @property
    def is_full(self) -> bool:
        return self._tree.size >= MOST_CUTS / 2

    def round(self) -> None:
        tree = self._tree
        lagging = int(np.count_nonzero(tree.lower_bounds <= _BAND * max(tree.lower_bounds.min(), 0)))
        most = max(4 * self._test.batch, len(tree.lower_bounds) // 8)
        cells, numbers, _ = tree.pop(min(max(lagging, _FEWEST_POPPED), most))
        decreases, lower_bounds, influence = _test_cells(self._search, self._test, cells)
        open_ = ~decreases & ~(lower_bounds > self._level)
        self._lower_level(cells[..., open_], lower_bounds[open_])
        open_ &= ~(lower_bounds > self._level)
        tree.cut(cells[..., open_], numbers[open_], lower_bounds[open_], influence[:, open_].argmax(axis=0))
        if tree.size > 2 * self._milestone[0]:  # stop when twice the cells hardly raise a level that is already high
            lowest = tree.lower_bounds.min(initial=self._level)
            self._has_stalled = self._level / 2 < lowest < _LEAST_RISE * self._milestone[1]
            self._milestone = tree.size, lowest

    def _lower_level(self, cells: Floats, lower_bounds: Floats) -> None:
        centres, sizes = cells.mean(axis=0).T, np.ptp(cells, axis=0).max(axis=0)
        hopeless = sizes < _SMALLEST_CELL * np.abs(centres).max(axis=1)
        heights = self._region.counterexample_levels(centres)
        self._faults += [centres[hopeless], centres[heights <= self._candidate.level]]
        self._hard.append(centres[:: 1 + self._tree.size // _MOST_POINTS])
        fault = min(heights.min(initial=np.inf), lower_bounds[hopeless].min(initial=np.inf))
        self._level = min(self._level, _BELOW_A_FAULT * fault)

    def outcome(self, is_cut_short: bool) -> Refinement:
        tree, loop = self._tree, self._search.loop
        level = float(min(self._level, _BELOW_A_FAULT * tree.lower_bounds.min(initial=np.inf)))
        points = [_thinned(np.concatenate([tree.cells[0].T[:0], *parts])) for parts in (self._faults, self._hard)]
        if not level > 0:
            return Refinement(None, 0.0, np.concatenate(points), is_cut_short)
        certificate = SplitCertificate(
            loop.graph, replace(self._candidate, level=level), tree.encode(), self._core_cuts
        )
        volume = SplitRegion(loop, certificate.candidate, ROUGH_SAMPLES).volume
        return Refinement(certificate, volume, np.concatenate(points), is_cut_short)


def _thinned(points: Floats) -> Floats:
    return points[:: 1 + len(points) // _MOST_POINTS]


def _refine_core(search: Search, candidate: Candidate, deadline: float) -> tuple[np.ndarray | None, Floats]:
    """The cuts that settle every cone or, if the core is too wide for that, the directions still in doubt."""
    test, tree = CellTest(search.loop, candidate, cones=True), _Tree(roots(candidate.box, cones=True))
    while len(tree.lower_bounds):
        cells, numbers, lower_bounds = tree.pop(len(tree.lower_bounds))
        decreases, _, influence = _test_cells(search, test, cells)
        doubtful = cells[..., ~decreases].mean(axis=0).T
        rays = doubtful[:: 1 + len(doubtful) // 256]
        fails = ~_test_cells(search, test, np.stack([rays.T, rays.T]))[0]
        if fails.any() or time.monotonic() > deadline or tree.size > _FEW_CONES * (1 + 0.01 / candidate.core):
            return None, doubtful
        tree.cut(
            cells[..., ~decreases],
            numbers[~decreases],
            lower_bounds[~decreases],
            influence[:, ~decreases].argmax(axis=0),
        )
    return tree.encode(), doubtful


def _test_cells(search: Search, test: CellTest, cells: Floats) -> tuple[np.ndarray, Floats, Floats]:
    found = verdicts_on(test, cells, search.workers.test_cells)
    return found.decreases, found.lower_bound, found.influence
