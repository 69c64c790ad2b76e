"""The record of the cells that are proved. A search says which cells to cut and to try; only a tube marks one."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Map, Rejected
from verify._check.flow.certificate import Core, Paving
from verify._check.flow.core import ProvedCore, check_core
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import StepBudget, Tubes, TubeTest
from verify._check.meter import CALL, spend
from verify._check.sets.boxes import empty_hull, hull_of, over_all_steps, widen
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Cuts
from verify._model.specification import Specification

# A tube has at most so many rows, unless the specification asks for more.
_MOST_ROWS = 20_000


@dataclass(eq=False)
class Partition:
    """A paving's cells, the hull of their tubes, and each step at which some of them ended in each other partition.

    The core is the partition None.
    """

    cells: Cells
    timed: bool
    recursive: bool
    hull: Floats
    work: int = 0
    landings: dict[Partition | None, set[int]] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        return bool(self.cells.tree.is_proved[0])


class FlowProof:
    """A proved cell's tube ends in the core or in cells proved before it; or, with no core, lasts as asked.

    `records` keeps the hull of the tubes, for `tube`.
    """

    def __init__(self, loop: FlowLoop, core: Core | None, mapper: Map, records: bool = False) -> None:
        if (core is None) != (loop.specification.steps is not None):
            raise Rejected("a claim needs a core if it has no last step, and only then")
        self.loop, self.core, self.mapper, self.records = loop, core, mapper, records
        self.proved_core: ProvedCore | None = check_core(loop, core, mapper) if core else None
        self.partitions: list[Partition] = []
        self._rank = 0

    def open(
        self, frame: Frame, box: Floats, timed: bool = False, recursive: bool = False, cuts: Cuts | None = None
    ) -> Partition:
        return self._opened(self.loop.cells(frame, box, cuts), timed, recursive)

    def withdraw(self, partition: Partition) -> None:
        """Forget the partition if it is the last, since then no other rests on it."""
        if self.partitions[-1] is partition:
            self.partitions.pop()

    def attempt(
        self,
        partition: Partition,
        nodes: Slots,
        *,
        latest: int,
        error_ratio: float,
        error_margin: float,
        steps_each: float,
    ) -> Tubes:
        """Follow open cells, and mark those whose tubes hold. The options after `*` only say when to give up."""
        terminals = self._terminals(partition)
        test = self._test(partition, terminals)
        test = replace(
            test,
            latest=min(test.latest, max(latest, test.earliest)),
            error_ratio=error_ratio,
            error_margin=error_margin,
        )
        tubes = test.on(partition.cells.tree.cells(nodes), self.mapper, steps_each)
        self._enter(partition, nodes[tubes.hold], tubes, terminals)
        return tubes

    def test_for(self, partition: Partition) -> TubeTest:
        """The test that the partition's cells face now, for a search to try on cells of its own."""
        return self._test(partition, self._terminals(partition))

    def replay(self, pavings: tuple[Paving, ...]) -> None:
        """Prove every ranked cell of stored pavings, rank by rank, or raise `Rejected`."""
        turns, budgets = self.reopen(pavings), {}
        for partition, paving in zip(self.partitions[::-1], pavings[::-1], strict=False):
            budgets[partition] = StepBudget(self.test_for(partition), paving.work)
        spend("its order of proof", len(turns) * (100 * CALL * len(pavings) + 20 * sum(len(p.cuts) for p in pavings)))
        for partition, nodes in turns:
            self._confirm(partition, nodes, budgets[partition])

    def reopen(self, pavings: tuple[Paving, ...]) -> list[tuple[Partition, Slots]]:
        """Open the cells of stored pavings, none of them proved. Returns those of each rank, in order."""
        turns = []
        for paving in pavings:
            partition = self._opened(self.loop.cells_of(paving), paving.timed, paving.recursive)
            order, leaves = np.argsort(paving.ranks, kind="stable"), partition.cells.tree.leaves
            ranks, starts = np.unique(paving.ranks[order], return_index=True)
            groups = zip(ranks, np.split(leaves[order], starts[1:]), strict=True)
            turns += [(rank, partition, nodes) for rank, nodes in groups if rank]
        return [turn[1:] for turn in sorted(turns, key=lambda turn: turn[0])]

    def close_unproved(self) -> None:
        self.partitions = [partition for partition in self.partitions if partition.cells.tree.is_proved.any()]

    def snapshot(self) -> FlowProof:
        """A copy, which later proofs leave as it is."""
        other, frames = copy.copy(self), {id(each.cells.frame): each.cells.frame for each in self.partitions}
        other.close_unproved()
        other.partitions, other.mapper = copy.deepcopy(other.partitions, frames), map
        return other

    def continued(self, specification: Specification, mapper: Map) -> FlowProof:
        """A copy to go on with, for the same question."""
        if specification.differences(self.loop.specification):
            raise Rejected("the cells are proved for another question")
        other = self.snapshot()
        other.loop, other.mapper = FlowLoop(specification, self.loop.settings), mapper
        return other

    def pavings(self) -> tuple[Paving, ...]:
        return tuple(self._paving(partition) for partition in self.partitions if partition.cells.tree.is_proved.any())

    def proved_cells(self) -> list[Cells]:
        return [partition.cells for partition in _needed(self.partitions)]

    def tube(self, partition: Partition) -> Floats:
        """Limits on the states from the partition's proved cells, at each step until all have reached the core."""
        if not self.records:
            raise ValueError("this proof keeps no record of its tubes")
        if self.proved_core is None:
            return partition.hull
        tubes: dict[Partition | None, Floats] = {None: self.proved_core.hull[None]}
        for other in self.partitions[: self.partitions.index(partition) + 1]:
            tubes[other] = self._continued(other, tubes)
        return tubes[partition]

    def _continued(self, partition: Partition, tubes: dict[Partition | None, Floats]) -> Floats:
        """A tube goes on as that of its terminal set. The last row of each of these holds all later steps."""
        ends = [
            max(steps) + len(tubes[terminal]) for terminal, steps in partition.landings.items() if terminal in tubes
        ]
        whole = hull_of([partition.hull, empty_hull(min(max([1, *ends]), _MOST_ROWS), self.loop.n)])
        n_landings = sum(map(len, partition.landings.values()))
        spend("its tube", n_landings * (5 * CALL + whole.nbytes), len(tubes) * whole.nbytes)
        for terminal, steps in partition.landings.items():
            later = tubes.get(terminal, whole[:0])
            for step in sorted({min(step, len(whole) - 1) for step in steps}) if len(later) else ():
                shared = min(len(later), len(whole) - 1 - step)
                widen(whole[step : step + shared], later[:shared])
                widen(whole[step + shared :], over_all_steps(later[min(shared, len(later) - 1) :]))
        if partition in partition.landings:  # any state of the partition may be met again
            widen(whole[min(*partition.landings[partition], len(whole) - 1) :], over_all_steps(whole))
        return whole

    def _confirm(self, partition: Partition, nodes: Slots, budget: StepBudget) -> None:
        terminals = self._terminals(partition)
        tubes = budget.confirm(self._test(partition, terminals), partition.cells.tree.cells(nodes), self.mapper)
        if tubes is None:
            raise Rejected(
                "a cell's tube is not proved to keep the limits" + " and to end in proved cells" * bool(terminals)
            )
        self._enter(partition, nodes, tubes, terminals)

    def _opened(self, cells: Cells, timed: bool, recursive: bool) -> Partition:
        self.partitions.append(Partition(cells, timed, recursive, empty_hull(0, self.loop.n)))
        return self.partitions[-1]

    def _terminals(self, partition: Partition) -> list[Partition | None]:
        """The core, the partitions before this one that no other makes needless, and itself if it is recursive."""
        if self.proved_core is None:
            return []
        earlier = self.partitions[: self.partitions.index(partition) + partition.recursive]
        # A timed tube keeps a late limit only from its first step on, so its cells are no place to end.
        is_late = any(limit.is_late for limit in self.loop.specification.limits)
        return [None, *_needed([other for other in earlier if not (other.timed and is_late)])]

    def _test(self, partition: Partition, terminals: list[Partition | None]) -> TubeTest:
        specification, core = self.loop.specification, self.proved_core
        cells = [core.terminal_set if terminal is None else terminal.cells for terminal in terminals] if core else []
        earliest = specification.last_timed_step if partition.timed or not core else 0
        test = self.loop.tubes(partition.cells.frame, cells, earliest, partition.timed)
        return replace(test, rows=(_MOST_ROWS if core else earliest + 1) * self.records)

    def _enter(self, partition: Partition, nodes: Slots, tubes: Tubes, terminals: list[Partition | None]) -> None:
        """The cells are marked last, so that an interrupt leaves nothing claimed that is not recorded.

        A cell keeps its first rank, since later cells may rest on it.
        """
        partition.hull = hull_of([partition.hull, tubes.hull])
        spend("its tube", partition.hull.nbytes, sum(other.hull.nbytes for other in self.partitions))
        partition.work += int(tubes.work[tubes.hold].sum())
        for index, terminal in enumerate(terminals):
            if len(steps := tubes.steps[tubes.hold & (tubes.terminals == index)]):
                partition.landings.setdefault(terminal, set()).update(np.unique(steps).tolist())
        self._rank += 1
        partition.cells.tree.mark(nodes[~partition.cells.tree.is_proved[nodes]], self._rank)

    def _paving(self, partition: Partition) -> Paving:
        frame, tree = partition.cells.frame, partition.cells.tree
        cuts, ranks = tree.encode()
        box = tree.box[: self.loop.n]
        return Paving(
            frame.origin, frame.matrix, box, cuts, ranks, partition.work, partition.timed, partition.recursive
        )


def _needed(partitions: list[Partition]) -> list[Partition]:
    useful = [partition for partition in partitions if partition.cells.tree.is_proved.any()]
    return [
        partition for i, partition in enumerate(useful) if not any(_replaces(o, partition) for o in useful[i + 1 :])
    ]


def _replaces(later: Partition, earlier: Partition) -> bool:
    """Whether the later partition holds all of the earlier, so that testing a tube against both would be a waste."""
    (frame, box), (other, inner) = ((partition.cells.frame, partition.cells.tree.box) for partition in (later, earlier))
    is_alike = np.array_equal(frame.matrix, other.matrix) and np.array_equal(frame.origin, other.origin)
    return later.is_complete and is_alike and bool(((box[:, 0] <= inner[:, 0]) & (inner[:, 1] <= box[:, 1])).all())
