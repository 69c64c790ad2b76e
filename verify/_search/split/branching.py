"""Branch and bound until every cell is settled, lowering the level past any point where the claim is false."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.meter import CELLS, Meter
from verify._check.sets.boxes import bisect
from verify._check.sets.tree import encoded
from verify._check.split.cells import CellTest, Verdicts
from verify._check.split.certificate import MOST_CUTS, Candidate, SplitCertificate
from verify._check.split.cover import roots, verdicts_on
from verify._search.split.sampling import PaidRegion, thinned
from verify._search.split.settings import SETTINGS
from verify._search.state import Search
from verify._work import pay


class _Tree:
    """Cells numbered in the order of their making, and how each was cut. No array is changed, so a copy is cheap."""

    def __init__(self, cells: Floats) -> None:
        self._n_roots = self.size = len(cells)
        self._cuts: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...] = ()
        self.cells, self.lower_bounds = cells, np.full(self.size, -np.inf)
        self.numbers: np.ndarray = np.arange(self.size)

    def pop(self, count: int) -> tuple[Floats, np.ndarray, Floats]:
        """Take the open cells with the least lower bounds, so that an early stop costs only the region's rim."""
        chosen = np.ones(len(self.lower_bounds), dtype=bool)
        if count < len(chosen):
            chosen[np.argpartition(self.lower_bounds, count)[count:]] = False
        taken = self.cells[chosen], self.numbers[chosen], self.lower_bounds[chosen]
        kept = ~chosen
        self.cells, self.numbers, self.lower_bounds = self.cells[kept], self.numbers[kept], self.lower_bounds[kept]
        return taken

    def cut(self, cells: Floats, numbers: np.ndarray, lower_bounds: Floats, axes: np.ndarray) -> None:
        children = self.size + np.arange(2 * len(axes))
        self.size += len(children)
        self._cuts += ((numbers, axes, children[::2]),)
        self.cells = np.concatenate([self.cells, bisect(cells, axes)])
        self.numbers = np.r_[self.numbers, children]
        self.lower_bounds = np.r_[self.lower_bounds, np.repeat(lower_bounds, 2)]

    def encode(self) -> np.ndarray:
        first_children, all_axes = np.full((2, self.size), -1)
        for numbers, axes, children in self._cuts:
            all_axes[numbers], first_children[numbers] = axes, children
        return encoded(self._n_roots, first_children, all_axes)[0]


@dataclass(frozen=True, eq=False)
class Outcome:
    """The certificate, unless no level was left, its rough volume, and points at which W should be refitted."""

    certificate: SplitCertificate | None
    volume: float
    faults: Floats
    work_to_check: float = 0.0


class BranchAndBound:
    """First the cones of a core, which narrows until all are settled, and then the cells about it."""

    def __init__(self, search: Search, candidate: Candidate) -> None:
        self._search, self._candidate, self._level = search, candidate, candidate.level
        self._core_cuts = np.zeros(0, np.uint8)
        self._faults: tuple[Floats, ...] = (candidate.frame[:0],)
        self._hard: tuple[Floats, ...] = self._faults
        self._milestone, self._cell_work = (SETTINGS.few_cells, 0.0), 0.0
        self.is_done = self.has_doubled = False
        self._start(core=1 / 4, cones=True)

    def _start(self, core: float, cones: bool) -> None:
        self._candidate, meter = replace(self._candidate, core=core), Meter()
        with meter.running():
            self._test = CellTest(self._search.loop, self._candidate, cones)
            self._test.pay_for(1)
        self._tree, self._region = _Tree(roots(self._candidate.box, cones)), PaidRegion(self._search, self._candidate)
        self._step_work = meter.work[CELLS] / self._candidate.steps
        pay(5e6)

    @property
    def is_full(self) -> bool:
        return self._tree.size >= MOST_CUTS / 2

    def advanced(self) -> BranchAndBound:
        """A copy in which one more batch of the open cells is tested, and cut where that fails."""
        cells = copy(self)
        cells._tree = copy(self._tree)
        cells._cut_cones() if self._test.cones else cells._cut_cells()
        return cells

    def _verdicts(self, cells: Floats) -> Verdicts:
        found = verdicts_on(self._test, cells, self._search.workers.test_cells)
        work = found.steps * self._step_work + 1000 * len(cells)
        self._cell_work += work
        pay(1e6 + work + 100 * len(self._tree.lower_bounds))
        return found

    def _cut_cones(self) -> None:
        tree, core = self._tree, self._candidate.core
        cones, numbers, lower_bounds = tree.pop(32 * self._test.batch)
        found = self._verdicts(cones)
        open_ = ~found.decreases
        middles = cones[open_].mean(axis=1)
        rays = thinned(middles, 256)
        tree.cut(cones[open_], numbers[open_], lower_bounds[open_], found.influence[open_].argmax(axis=1))
        if not len(tree.lower_bounds):
            self._core_cuts = tree.encode()
            self._start(core, cones=False)
        elif not self._verdicts(np.stack([rays, rays], axis=1)).decreases.all() or tree.size > min(
            SETTINGS.few_cones * (1 + 0.01 / core), MOST_CUTS / 4
        ):
            if core > 4.0**-SETTINGS.cores:
                self._start(core / 4, cones=True)
            else:
                self._level, self._faults, self.is_done = 0.0, (4.0**-6 * middles,), True

    def _cut_cells(self) -> None:
        """Only cells within twice the least lower bound are cut, since those alone hold the level down."""
        tree = self._tree
        lagging = int(np.count_nonzero(tree.lower_bounds <= 2 * max(tree.lower_bounds.min(), 0)))
        most = max(4 * self._test.batch, len(tree.lower_bounds) // 8)
        cells, numbers, _ = tree.pop(min(max(lagging, 1024), most))
        found = self._verdicts(cells)
        lower_bounds = found.lower_bound
        open_ = ~found.decreases & ~(lower_bounds > self._level)
        self._lower_level(cells[open_], lower_bounds[open_])
        open_ &= ~(lower_bounds > self._level)
        tree.cut(cells[open_], numbers[open_], lower_bounds[open_], found.influence[open_].argmax(axis=1))
        self.is_done = self.is_full or not (len(tree.lower_bounds) and self._level > 0)
        self.has_doubled = tree.size > 2 * self._milestone[0]
        if self.has_doubled:  # stop when twice the cells hardly raise a level that is already high
            lowest = tree.lower_bounds.min(initial=self._level)
            self.is_done |= bool(self._level / 2 < lowest < SETTINGS.least_rise * self._milestone[1])
            self._milestone = tree.size, lowest

    def _lower_level(self, cells: Floats, lower_bounds: Floats) -> None:
        centres, sizes = cells.mean(axis=1), np.ptp(cells, axis=1).max(axis=1)
        hopeless = sizes < SETTINGS.smallest_cell * np.abs(centres).max(axis=1)
        heights = self._region.counterexample_levels(centres)
        self._faults += (centres[hopeless], centres[heights <= self._candidate.level])
        self._hard += (centres[:: 1 + 2 * self._tree.size // SETTINGS.most_added].copy(),)
        fault = min(heights.min(initial=np.inf), lower_bounds[hopeless].min(initial=np.inf))
        self._level = min(self._level, SETTINGS.below_a_fault * fault)

    def outcome(self) -> Outcome:
        """What the cells prove so far. The checker tests only the leaves, which are half of them, and cuts none."""
        tree, graph = self._tree, self._search.loop.graph
        level = float(min(self._level, SETTINGS.below_a_fault * tree.lower_bounds.min(initial=np.inf)))
        points = [thinned(np.concatenate(parts), SETTINGS.most_added // 2) for parts in (self._faults, self._hard)]
        if not level > 0:
            return Outcome(None, 0.0, np.concatenate(points))
        certificate = SplitCertificate(graph, replace(self._candidate, level=level), tree.encode(), self._core_cuts)
        region = PaidRegion(self._search, certificate.candidate)
        volume = region.volume
        return Outcome(certificate, volume, np.concatenate(points), self._cell_work / 4 + 8 * region.work)
