"""A cell map: boxes that hold the start, and each of which leads only to others. It needs no equilibrium.

A *node* is a step and a box of states and parameters. The step after the last timed one stands for all later steps.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torch_sa._shared import Floats, Slots
from verify._check.batches import mapped
from verify._check.certificate import Map, Rejected
from verify._check.engine.reach.branches import MOST_BRANCHES
from verify._check.engine.reach.limits import HOLDS
from verify._check.flow.branches import Branches, BranchTest
from verify._check.flow.certificate import Settings
from verify._check.flow.counters import counted
from verify._check.flow.grid import Grid, Lattice, single_cells
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import LONGEST
from verify._check.meter import CALL, CELLS, spend
from verify._check.sets.boxes import empty_hull, hull_of, over_all_steps, widen
from verify._model.specification import Specification
from verify._work import pay

# A tube has at most so many rows, unless the specification asks for more.
_MOST_ROWS = 20_000
# An end is taken cell by cell if it needs no more than so many, or than the map has nodes; and at most the second.
_FEW_CELLS, _MANY_CELLS = 64, 4096
# A round takes so many nodes, in batches of about so much work.
_ROUND, _BATCH_UNITS = 512, 5e7
# The work of noting that one node leads to another.
_EDGE_UNITS = 500
# Another release or processor may need a finer grid, so a check may take so many times the stated steps, and these.
_MORE_WORK, _SPARE_STEPS, _FINER_TRIES = 6, 10**5, 3


class Stuck(Rejected):
    """A single `cell` of the grid, from this `step` on, is not proved to keep the limits. The map had `taken` steps."""

    def __init__(self, step: int, cell: Floats, taken: int) -> None:
        super().__init__("a cell of the grid is not proved to keep the limits")
        self.step, self.cell, self.taken = step, cell, taken


class CellMap:
    """Every node is followed, and leads to nodes that hold its branches' ends; or is cut, and leads to its halves."""

    def __init__(self, specification: Specification, settings: Settings, grid: Grid, box: Floats) -> None:
        FlowLoop(specification, settings)  # which refuses what does not fit
        if (
            box.shape != specification.initial.shape
            or not (box[:, 0] <= box[:, 1]).all()
            or not 1 <= grid.longest <= LONGEST
        ):
            raise Rejected("the box is empty or does not fit the loop, or the tubes are too long")
        self.specification, self.settings, self.box, self._grid = specification, settings, box, grid
        exact, parameters = counted(timeless(specification, grid.timed)), specification.model.parameters
        loop, self._timed = FlowLoop(exact.specification, settings), min(grid.timed, specification.last_timed_step)
        self._lattice = lattice = Lattice(grid.pitch, exact.grains, np.r_[specification.bounds, parameters])
        stops = exact.specification.steps is not None
        self._test = BranchTest(
            tubes=loop.tubes(loop.identity, [], self._timed, timed=True),
            stops=stops,
            longest=grid.longest,
            weights=(lattice.is_wide / lattice.pitch)[: loop.n],
            grains=exact.grains,
            rows=self._timed + 1 if stops else min(self._timed + grid.longest + 2, _MOST_ROWS),
        )
        self._test.tubes.recipe.program.pay_for_room(self._test.tubes.accuracy)
        spend("its tube", 0, 64 * max(self._test.rows, specification.steps or 0) * loop.n)
        self._tube, self._first_late = empty_hull(self._test.rows, loop.n), math.inf
        self._numbers: dict[bytes, int] = {}
        self._nodes: list[bytes] = []
        self._edges: list[Slots] = []
        self._hulls: list[tuple[list[int], Floats]] = []
        self._waiting: list[int] = []
        self._done = self._n_edges = self.steps = 0
        self.hull = empty_hull(1, loop.n)[0]
        self._enter(np.r_[0.0, np.r_[box, parameters].T.ravel()][None])

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def units(self) -> float:
        """The work of one step."""
        return self._test.tubes.units

    @property
    def is_closed(self) -> bool:
        return self._done == len(self)

    @property
    def grid(self) -> Grid:
        return replace(self._grid, work=min(self.steps, 2**31 - 1))

    def advance(self, mapper: Map, most_steps: int = 2**62) -> None:
        """Deal with the next nodes, or raise `Rejected`. The map changes last, so that a round may be cut short."""
        lattice, steps_each = self._lattice, (self.steps + self._grid.longest) / (self._done + 1)
        size = int(np.clip(_BATCH_UNITS / (self.units * steps_each), 1, _ROUND // 8))
        numbers = self._waiting[-min(16 * size, _ROUND) :]  # the newest first, so that a grid that fails does so soon
        nodes = _rows([self._nodes[number] for number in numbers])
        first, last = lattice.indices(nodes[:, 1:])
        is_single = (first == last).all(axis=1)
        found = self._followed(np.c_[nodes[:, 0], is_single, nodes[:, 1:]], size, mapper, most_steps)
        failed = np.flatnonzero(found.verdicts != HOLDS)
        for node in nodes[failed[is_single[failed]]][:1]:
            raise Stuck(int(node[0]), node[1:].reshape(2, -1).T, self.steps + int(found.steps.sum()))
        halves = lattice.halves(nodes[failed, 1:], _sides(found.influence[failed], (last - first)[failed]))
        owners, covers = self._covers(nodes, found.ends)
        owners = np.r_[owners, failed.repeat(2)]
        following = np.r_[covers, np.c_[nodes[failed.repeat(2), 0], halves]]
        found.hulls[failed] = [math.inf, -math.inf]
        is_first_late = (found.ends[:, 1] > self._timed) & (nodes[found.ends[:, 0].astype(int), 0] <= self._timed)

        del self._waiting[-len(numbers) :]
        self._edges.append(np.array([np.array(numbers)[owners], self._enter(following)], dtype=np.int64))
        self._hulls.append((numbers, found.hulls))
        widen(self._tube, found.tube)
        widen(self.hull, over_all_steps(found.hulls))
        self._first_late = min(self._first_late, found.ends[is_first_late, 1].min(initial=math.inf))
        self._n_edges, self.steps = self._n_edges + len(owners), self.steps + int(found.steps.sum())
        self._done += len(nodes)

    def tube(self) -> Floats:
        """The states at each step. With no last step, the last row holds all later ones."""
        self._require_closed()
        if self._test.stops:
            return self._tube
        reached = np.flatnonzero(self._tube[:, 0, 0] <= self._tube[:, 0, 1])[-1]
        tube, is_late = self._tube[: reached + 2].copy(), _rows(self._nodes)[:, 0] > self._timed
        widen(tube[int(min(self._first_late, len(tube) - 1)) :], self._hull_of(np.flatnonzero(is_late)))
        steps = self.specification.steps
        return tube if steps is None else tube[np.minimum(np.arange(steps + 1), len(tube) - 1)]

    def settles_in(self) -> Floats | None:
        """A trajectory goes from node to node for ever, so in the end it meets only nodes that lie on a cycle."""
        self._require_closed()
        if self.specification.steps is not None:
            return None
        sources, targets = np.concatenate(self._edges, axis=1)
        links = sparse.csr_array((np.ones(len(sources), dtype=bool), (sources, targets)), (len(self), len(self)))
        parts = connected_components(links, connection="strong")[1]
        return self._hull_of(sources[parts[sources] == parts[targets]])

    def _hull_of(self, wanted: Slots) -> Floats:
        numbers, hulls = map(np.concatenate, zip(*self._hulls, strict=True))
        return over_all_steps(hulls[np.isin(numbers, wanted)])

    def _require_closed(self) -> None:
        if not self.is_closed:
            raise Rejected("the cell map has nodes that were not followed")

    def _followed(self, cells: Floats, size: int, mapper: Map, most_steps: int) -> Branches:
        size = max(min(size, len(cells) // 4), 1)
        test, starts = replace(self._test, budget=max(most_steps - self.steps, 0)), range(0, len(cells), size)
        overhead = 100 * CALL + len(starts) * (20 * CALL + 2 * self._tube.nbytes)
        spend("its cells", overhead, 16 * MOST_BRANCHES * cells[:size].size)
        parts, steps, tube = [], self.steps, self._tube[:0]
        batches = [cells[first : first + size] for first in starts]
        for first, part in zip(starts, mapped(test, batches, mapper if len(batches) > 1 else map), strict=True):
            if (steps := steps + int(part.steps.sum())) > most_steps:
                raise Rejected("the cell map takes far more steps than the certificate states")
            part.ends[:, 0] += first
            parts.append((part.verdicts, part.steps, part.influence, part.hulls, part.ends))
            tube = hull_of([tube, part.tube])
        pay(overhead + self.units * (steps - self.steps))
        verdicts, taken, influence, hulls, ends = map(np.concatenate, zip(*parts, strict=True))
        return Branches(verdicts, taken, influence, hulls, ends, tube)

    def _covers(self, nodes: Floats, ends: Floats) -> tuple[Slots, Floats]:
        """Nodes that hold the ends, and whose end each belongs to. A parameter keeps its node's range."""
        n, owners = len(self.box), ends[:, 0].astype(np.int64)
        low, high = np.split(nodes[owners, 1:], 2, axis=1)
        first, last = self._lattice.indices(np.c_[ends[:, 2 : 2 + n], low[:, n:], ends[:, 2 + n :], high[:, n:]])
        with np.errstate(over="ignore"):
            counts = (last - first + 1).prod(axis=1)
        is_few = counts <= np.clip(len(self), _FEW_CELLS, _MANY_CELLS)
        count = counts[is_few].sum() + len(ends)
        memory = 40 * (self._n_edges + count) + (len(self) + 4 * count) * (200 + 24 * nodes.shape[1])
        spend("its cells", _EDGE_UNITS * count, memory)
        pay(_EDGE_UNITS * count)
        rows, cells = single_cells(first[is_few], last[is_few])
        rows = np.r_[np.flatnonzero(is_few)[rows], np.flatnonzero(~is_few)]
        boxes = self._lattice.boxes(np.r_[cells, first[~is_few]], np.r_[cells, last[~is_few]])
        return owners[rows], np.c_[np.minimum(ends[rows, 1], self._timed + 1), boxes]

    def _enter(self, nodes: Floats) -> list[int]:
        """The number of each node. Those that are new wait their turn."""
        keys = np.ascontiguousarray(nodes).view(f"V{8 * nodes.shape[1]}").ravel().tolist()
        new = [key for key in dict.fromkeys(keys) if key not in self._numbers]
        numbers = range(len(self), len(self) + len(new))
        self._numbers.update(zip(new, numbers, strict=True))
        self._waiting += numbers
        self._nodes += new
        return [self._numbers[key] for key in keys]


def timeless(specification: Specification, timed: int) -> Specification:
    """One that asks no less, and in which no limit begins or ends after this step: such hold from there on."""
    if timed >= specification.last_timed_step:
        return specification
    limits = (
        replace(x, first=min(x.first, timed), last=math.inf) if x.last > timed else x for x in specification.limits
    )
    return replace(specification, limits=tuple(limits), steps=None)


def _rows(keys: list[bytes]) -> Floats:
    return np.frombuffer(b"".join(keys)).reshape(len(keys), -1)


def _sides(influence: Floats, extra_cells: Floats) -> Slots:
    """Of the sides that need several cells, that of most influence; where none has any, the longest."""
    influence = np.where(np.isfinite(influence) & (extra_cells > 0), influence, 0)
    return np.where(influence.max(axis=1, initial=0) > 0, influence.argmax(axis=1), extra_cells.argmax(axis=1))


def pay_for_map(cells: CellMap, grid: Grid) -> int:
    """Pay in advance for the steps that a stored grid may take, and return their number."""
    steps = _MORE_WORK * grid.work + _SPARE_STEPS
    spend(CELLS, steps * cells.units)
    return steps


def closed_map(specification: Specification, settings: Settings, grid: Grid, box: Floats, mapper: Map) -> CellMap:
    """The cell map of a stored grid, or of a finer one."""
    cells = CellMap(specification, settings, grid, box)
    left = pay_for_map(cells, grid)
    for finer in range(1, _FINER_TRIES + 1):
        try:
            while not cells.is_closed:
                cells.advance(mapper, left)
            break
        except Stuck as stuck:
            if finer == _FINER_TRIES:
                raise
            left -= stuck.taken
            cells = CellMap(specification, settings, replace(grid, pitch=grid.pitch / 2**finer), box)
    return cells
