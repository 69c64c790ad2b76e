"""The record of the cells that are proved. A search says which cells to cut and to try; only a tube marks one."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Map, Rejected
from verify._check.engine.coordinates import Frame
from verify._check.flow.cells import Cells
from verify._check.flow.certificate import Core, Paving
from verify._check.flow.core import ProvedCore, check_core
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import Allowance, Tubes, TubeTest, empty_hull, hull_of, over_all_steps, widen
from verify._check.meter import CALL, spend

# A tube has at most so many rows, unless the specification asks for more.
_MOST_ROWS = 20_000


@dataclass(eq=False)
class Account:
    """A paving's cells, the hull of their tubes, and each step at which some of them ended in each other account.

    The core is the account None.
    """

    cells: Cells
    timed: bool
    recursive: bool
    hull: Floats
    work: int = 0
    landings: dict[Account | None, set[int]] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        return bool(self.cells.tree.is_proved[0])


class Ledger:
    """A proved cell's tube ends in the core or in cells proved before it; or, with no core, lasts as asked.

    `records` keeps the hull of the tubes, for `tube`.
    """

    def __init__(self, loop: FlowLoop, core: Core | None, mapper: Map, records: bool = False) -> None:
        if (core is None) != (loop.specification.steps is not None):
            raise Rejected("a claim needs a core if it has no last step, and only then")
        self.loop, self.core, self.mapper, self.records = loop, core, mapper, records
        self.proved_core: ProvedCore | None = check_core(loop, core, mapper) if core else None
        self.accounts: list[Account] = []
        self._rank = 0

    def open(self, frame: Frame, box: Floats, timed: bool = False, recursive: bool = False) -> Account:
        return self._opened(self.loop.cells(frame, box), timed, recursive)

    def attempt(
        self, account: Account, nodes: Slots, *, latest: int, patience: float, allowance: float, steps_each: float
    ) -> Tubes:
        """Follow open cells, and mark those whose tubes hold. The options after `*` only say when to give up."""
        goals = self._goals(account)
        test = self._test(account, goals)
        test = replace(
            test, latest=min(test.latest, max(latest, test.earliest)), patience=patience, allowance=allowance
        )
        tubes = test.on(account.cells.tree.cells(nodes), self.mapper, steps_each)
        self._enter(account, nodes[tubes.hold], tubes, goals)
        return tubes

    def test_for(self, account: Account) -> TubeTest:
        """The test that the account's cells face now, for a search to try on cells of its own."""
        return self._test(account, self._goals(account))

    def replay(self, pavings: tuple[Paving, ...]) -> None:
        """Prove every ranked cell of stored pavings, rank by rank, or raise `Rejected`."""
        turns, allowances = [], []
        for index, paving in enumerate(pavings):
            account = self._opened(self.loop.cells_of(paving), paving.timed, paving.recursive)
            allowances.append(Allowance(self._test(account, self._goals(account)), paving.work))
            order, leaves = np.argsort(paving.ranks, kind="stable"), account.cells.tree.leaves
            ranks, starts = np.unique(paving.ranks[order], return_index=True)
            turns += [
                (rank, index, nodes)
                for rank, nodes in zip(ranks, np.split(leaves[order], starts[1:]), strict=True)
                if rank
            ]
        spend("its order of proof", len(turns) * (100 * CALL * len(pavings) + 20 * sum(len(p.cuts) for p in pavings)))
        for _, index, nodes in sorted(turns, key=lambda turn: turn[:2]):
            self._confirm(self.accounts[index], nodes, allowances[index])

    def pavings(self) -> tuple[Paving, ...]:
        return tuple(self._paving(account) for account in self.accounts if account.cells.tree.is_proved.any())

    def proved_cells(self) -> list[Cells]:
        """Copies of the accounts' cells, which later proofs leave as they are."""
        return [Cells(account.cells.frame, copy.deepcopy(account.cells.tree)) for account in _needed(self.accounts)]

    def tube(self, account: Account) -> Floats:
        """Limits on the states from the account's proved cells, at each step until all have reached the core."""
        if not self.records:
            raise ValueError("this ledger keeps no record of its tubes")
        if self.proved_core is None:
            return account.hull
        tubes: dict[Account | None, Floats] = {None: self.proved_core.hull[None]}
        for other in self.accounts[: self.accounts.index(account) + 1]:
            tubes[other] = self._continued(other, tubes)
        return tubes[account]

    def _continued(self, account: Account, tubes: dict[Account | None, Floats]) -> Floats:
        """A tube that ends in a goal goes on as the goal's. The last row of each of these holds all later steps."""
        ends = [max(steps) + len(tubes[goal]) for goal, steps in account.landings.items() if goal in tubes]
        whole = hull_of([account.hull, empty_hull(min(max([1, *ends]), _MOST_ROWS), self.loop.n)])
        n_landings = sum(map(len, account.landings.values()))
        spend("its tube", n_landings * (5 * CALL + whole.nbytes), len(tubes) * whole.nbytes)
        for goal, steps in account.landings.items():
            later = tubes.get(goal, whole[:0])
            for step in sorted({min(step, len(whole) - 1) for step in steps}) if len(later) else ():
                shared = min(len(later), len(whole) - 1 - step)
                widen(whole[step : step + shared], later[:shared])
                widen(whole[step + shared :], over_all_steps(later[min(shared, len(later) - 1) :]))
        if account in account.landings:  # any state of the account may be met again
            widen(whole[min(*account.landings[account], len(whole) - 1) :], over_all_steps(whole))
        return whole

    def _confirm(self, account: Account, nodes: Slots, allowance: Allowance) -> None:
        goals = self._goals(account)
        tubes = allowance.confirm(self._test(account, goals), account.cells.tree.cells(nodes), self.mapper)
        if tubes is None:
            raise Rejected(
                "a cell's tube is not proved to keep the limits" + " and to end in proved cells" * bool(goals)
            )
        self._enter(account, nodes, tubes, goals)

    def _opened(self, cells: Cells, timed: bool, recursive: bool) -> Account:
        self.accounts.append(Account(cells, timed, recursive, empty_hull(0, self.loop.n)))
        return self.accounts[-1]

    def _goals(self, account: Account) -> list[Account | None]:
        """The core, the accounts before this one that no other makes needless, and itself if it is recursive."""
        if self.proved_core is None:
            return []
        return [None, *_needed(self.accounts[: self.accounts.index(account) + account.recursive])]

    def _test(self, account: Account, goals: list[Account | None]) -> TubeTest:
        specification, core = self.loop.specification, self.proved_core
        cells = [core.cells if goal is None else goal.cells for goal in goals] if core else []
        earliest = specification.last_timed_step if account.timed or not core else 0
        test = self.loop.tubes(account.cells.frame, cells, earliest, account.timed)
        return replace(test, rows=(_MOST_ROWS if core else earliest + 1) * self.records)

    def _enter(self, account: Account, nodes: Slots, tubes: Tubes, goals: list[Account | None]) -> None:
        """The cells are marked last, so that an interrupt leaves nothing claimed that is not recorded."""
        account.hull = hull_of([account.hull, tubes.hull])
        spend("its tube", account.hull.nbytes, sum(other.hull.nbytes for other in self.accounts))
        account.work += int((tubes.steps[tubes.hold] + 1).sum())
        for index, goal in enumerate(goals):
            if len(steps := tubes.steps[tubes.hold & (tubes.goals == index)]):
                account.landings.setdefault(goal, set()).update(np.unique(steps).tolist())
        self._rank += 1
        account.cells.tree.mark(nodes, self._rank)

    def _paving(self, account: Account) -> Paving:
        frame, tree = account.cells.frame, account.cells.tree
        cuts, ranks = tree.encode()
        box = tree.box[: self.loop.n]
        return Paving(frame.origin, frame.matrix, box, cuts, ranks, account.work, account.timed, account.recursive)


def _needed(accounts: list[Account]) -> list[Account]:
    useful = [account for account in accounts if account.cells.tree.is_proved.any()]
    return [account for i, account in enumerate(useful) if not any(_replaces(o, account) for o in useful[i + 1 :])]


def _replaces(later: Account, earlier: Account) -> bool:
    """Whether the later account holds all of the earlier, so that testing a tube against both would be a waste."""
    (frame, box), (other, inner) = ((account.cells.frame, account.cells.tree.box) for account in (later, earlier))
    is_alike = np.array_equal(frame.matrix, other.matrix) and np.array_equal(frame.origin, other.origin)
    return later.is_complete and is_alike and bool(((box[:, 0] <= inner[:, 0]) & (inner[:, 1] <= box[:, 1])).all())
