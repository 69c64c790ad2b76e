"""Where flow finds no core of its own, cells within another method's region become one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map, Rejected
from verify._check.checker import Checked
from verify._check.flow.certificate import Core, Paving
from verify._check.flow.core import keeping
from verify._check.flow.loop import FlowLoop
from verify._check.lyapunov import LEVEL_SETS, LevelSet
from verify._check.region import Ending
from verify._check.sets.boxes import cube
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._search.flow.branching import Bisection
from verify._search.flow.dynamics import Dynamics, square_root
from verify._search.flow.terminal import CoreSearch
from verify._search.flow.tuning import TUNING
from verify._search.method import Method
from verify._search.state import Search
from verify._work import pay, spent


@dataclass(frozen=True, eq=False)
class Regions:
    """A method, and the search to which it offers its regions."""

    method: Method
    search: Search

    @property
    def largest(self) -> Checked | None:
        """Of those in which tubes may end."""
        found = (each.checked for each in reversed(self.search.history) if each.volume < math.inf)
        return next((each for each in found if type(each.certificate) in LEVEL_SETS), None)


# From a box that keeps the limits and from the equilibrium to the search for regions, if a method carries the loop.
RegionSource = Callable[[Floats, Floats], Regions | None]


class LandingSearch(CoreSearch):
    """After a long pass has found no core, the `source` gets half of the work, and all of it once it has a region."""

    def __init__(
        self,
        loop: FlowLoop,
        dynamics: Dynamics,
        mapper: Map,
        source: RegionSource | None,
        records: bool = False,
        within: Floats | None = None,
        narrows: bool = True,
    ) -> None:
        super().__init__(loop, dynamics, mapper, records, within, narrows)
        self._source, self._own_work, self._other_work, self._is_exhausted = source, 0, 0, False
        self._regions: Regions | None = None

    def step(self) -> None:
        begun = spent()
        if self._is_others_turn:
            self._land()
            self._other_work += spent() - begun
        else:
            super().step()
            self._own_work, self._is_exhausted = self._own_work + spent() - begun, self.is_finished
        self.is_finished = bool(self.proof) or (self._is_exhausted and not self._source)

    def turn_to_the_source(self) -> bool:
        """Give up the core that was found, if a region may still take its place."""
        if self._source:
            self.proof, self.is_finished, self._is_exhausted = None, False, True
        return bool(self._source)

    @property
    def is_failing(self) -> bool:
        return not self.proof and (self._is_exhausted or super().is_failing)

    @property
    def _is_others_turn(self) -> bool:
        if not (self._source and (self._is_exhausted or self.has_failed_at_length)):
            return False
        regions = self._regions
        if self._is_exhausted or not regions or regions.largest:
            return True
        return self._other_work + regions.method.next_work <= self._own_work

    def _land(self) -> None:
        regions = self._regions
        if regions is None:
            assert self._source is not None
            if (box := self._box_within_limits()) is not None:
                self._regions, self._box = self._source(box, self.dynamics.centre), box
            self._source = self._source if self._regions else None
            return
        largest, method = regions.largest, regions.method
        if not (method.is_finished or (largest and self._other_work + method.next_work > self._patience(largest))):
            method.step()
            return
        if largest:
            with suppress(Rejected):
                self._finish(core_within(largest, self.loop, self.dynamics.scales))
        self._source = None

    def _patience(self, largest: Checked) -> float:
        """The work for regions. The first may be too small for tubes to reach, or have a wide ultimate bound."""
        widths = TUNING.ample_region * np.minimum(np.ptp(self._box, axis=1), 2 * self.dynamics.scales)
        is_ample = largest.region.volume >= widths.prod() and largest.region.ending is Ending.EQUILIBRIUM
        return TUNING.landing_work[0 if is_ample else 1]

    def _box_within_limits(self) -> Floats | None:
        """The first has room for an ellipsoid about the box of the scales."""
        loop, centre = self.loop, self.dynamics.centre
        room = (1 - TUNING.least_room) * (self._kept.bounds - centre[:, None])
        widest = TUNING.landing_room * math.sqrt(loop.n) * self.dynamics.scales[:, None] * cube(loop.n, 1.0)
        sides, test = np.clip(widest, room[:, :1], room[:, 1:]), keeping(loop)
        if not ((sides[:, 0] < 0) & (sides[:, 1] > 0)).all():
            return None
        for shrinkings in range(TUNING.most_shrinkings):
            box = centre[:, None] + TUNING.shrinking**shrinkings * sides
            if Bisection(self.mapper, TUNING.probes)(test, loop.cells(loop.identity, box).tree):
                return box
        return None


def core_within(checked: Checked, loop: FlowLoop, scales: Floats) -> Core:
    """The paving that holds most of the region, in its certificate's axes or in those of its samples."""
    region = checked.region
    assert isinstance(region, LevelSet)
    points = region.local(region.samples)
    shapes = region.frame, region.frame @ square_root(points.T @ points)
    pavings = [cells for axes in shapes for cells in _pavings(region, loop, axes, scales)]
    if not pavings:
        raise Rejected("no cube about the equilibrium is shown to lie in the region")
    cells = max(pavings, key=_log_volume)
    paving = Paving(cells.frame.origin, cells.frame.matrix, cells.tree.box[: loop.n], *cells.tree.encode(), 0)
    return Core(paving, None, region=checked.certificate)


def _pavings(region: LevelSet, loop: FlowLoop, axes: Floats, scales: Floats) -> Iterator[Cells]:
    """Of the largest cube that one cell proves, and of wider ones. The unit ball just fits within the scales."""
    n, values = loop.n, loop.model.parameters
    axes = axes / (np.linalg.norm(axes, axis=1) / scales).max()
    frame = Frame(region.equilibrium, np.c_[axes, np.zeros((n, len(values)))])
    reach = (np.abs(region.hull.T - region.equilibrium).max(axis=0) / np.abs(axes).sum(axis=1)).min()
    sizes = reach * 2.0 ** -np.arange(0, 40, 1 / 16)
    cubes = np.array([np.r_[cube(n, size), values].T for size in sizes])
    inner = sizes[_lie_within(region, frame, cubes)].max(initial=0)
    for factor in TUNING.landing_boxes if inner else ():
        cells = _paved(region, loop.cells(frame, cube(n, factor * inner)))
        if cells.tree.covers(np.r_[cube(n, inner / 2), values]):
            yield cells


def _lie_within(region: LevelSet, frame: Frame, cells: Floats) -> np.ndarray:
    """With some room, so that another processor confirms it."""
    pay(1e7 + len(cells) * region.units_a_cell)
    return region.holds(frame, cells + TUNING.least_room * np.ptp(cells, axis=1)[:, None] * np.array([[-1], [1]]))


def _paved(region: LevelSet, cells: Cells) -> Cells:
    """A cell is cut if its point nearest the equilibrium lies in the region."""
    tree, n = cells.tree, len(region.equilibrium)
    nodes = tree.leaves
    while len(nodes):
        boxes = tree.cells(nodes)
        tree.mark(nodes[_lie_within(region, cells.frame, boxes)], 1)
        nearest = cells.frame.states(np.clip(0, boxes[:, 0], boxes[:, 1]))
        is_cut = ~tree.is_proved[nodes] & (region.depth(nearest) > 0)
        if not is_cut.any() or len(tree) + 2 * is_cut.sum() > TUNING.landing_nodes:
            break
        nodes = tree.cut(nodes[is_cut], np.ptp(boxes[is_cut, :, :n], axis=1).argmax(axis=1))
    return cells


def _log_volume(cells: Cells) -> float:
    return float(np.logaddexp.reduce(cells.log_volumes(cells.proved_boxes())))
