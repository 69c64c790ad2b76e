"""Branch and bound: cells are tried, and those that fail are halved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Map
from verify._check.engine.reach.limits import BROKEN, UNKNOWN
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof, Partition
from verify._check.flow.tubes import Tubes, TubeTest, sides_to_cut
from verify._check.sets.tree import Tree
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.failures import FailedCell
from verify._search.flow.tuning import TUNING
from verify._work import pay, spent

# Finding a cell's corners, and cutting it.
_CELL_WORK = 5000


@dataclass(eq=False)
class Propagation:
    """When a tube is given up, how fast tubes have gone so far, and a cell that has lately `failed`."""

    proof: FlowProof
    latest: int
    error_margin: float
    error_ratio: float = TUNING.error_ratio
    steps_each: float = 0.0
    work_each: float = 0.0
    failed: FailedCell | None = None

    @classmethod
    def about(cls, proof: FlowProof, dynamics: Dynamics, arrival: int) -> Propagation:
        """For tubes that end in a core, which simulation nears within `arrival` steps."""
        assert proof.proved_core is not None
        latest = proof.loop.specification.last_timed_step + 2 * arrival + int(20 * dynamics.time_constant)
        # Errors as wide as the core, which holds those of the disturbances, are no reason to give up.
        widths = 2 * np.ptp(proof.proved_core.hull, axis=1) + 0.01 * dynamics.scales
        return cls(proof, latest, float(np.linalg.norm(proof.loop.settings.metric, axis=0) @ widths))

    @property
    def round_size(self) -> int:
        """How many tubes fit a round."""
        return max(int(TUNING.round_work / self.work_each), 2) if self.work_each else 2

    def with_settings(self, settings: Settings) -> Propagation:
        """The same on a new proof, whose core is checked again."""
        proof = self.proof
        loop = FlowLoop(proof.loop.specification, settings)
        return replace(self, proof=FlowProof(loop, proof.core, proof.mapper, proof.records), work_each=0.0)


@dataclass(frozen=True, eq=False)
class Round:
    """The cells that were cut, their halves side by side, and the cells that no cutting will prove."""

    cut: Slots
    halves: Slots
    abandoned: Slots
    broken: Slots


class BranchAndBound:
    """All its state is the partition's tree and the cells that it has given up, so a round may be cut short."""

    def __init__(self, propagation: Propagation, partition: Partition) -> None:
        self._propagation, self.partition, self.tree = propagation, partition, partition.cells.tree
        self.abandoned = self.tree.leaves[:0]

    @property
    def open_cells(self) -> Slots:
        is_open = (self.tree.children < 0) & ~self.tree.is_proved
        is_open[self.abandoned] = False
        return np.flatnonzero(is_open)

    @property
    def work_each(self) -> float:
        """That of a cell lately, without what a round takes however few its cells."""
        propagation = self._propagation
        return (
            _CELL_WORK + propagation.steps_each * propagation.proof.loop.tubes(self.partition.cells.frame, [], 0).units
        )

    def attempt(self, nodes: Slots) -> Tubes:
        propagation = self._propagation
        pay(3e6 + 100 * len(self.tree) + _CELL_WORK * len(nodes))
        begun = spent()
        options = {name: vars(propagation)[name] for name in ("latest", "error_ratio", "error_margin", "steps_each")}
        tubes = propagation.proof.attempt(self.partition, nodes, **options)
        propagation.steps_each, propagation.work_each = float(tubes.work.mean()), (spent() - begun) / len(nodes)
        self._note_a_failure(nodes, tubes)
        return tubes

    def _note_a_failure(self, nodes: Slots, tubes: Tubes) -> None:
        """That of median length, of those not proved to break a limit. A cover's cell may lie outside the box."""
        propagation, partition, loop = self._propagation, self.partition, self._propagation.proof.loop
        is_cover = partition.timed and not partition.cells.frame.is_identity
        if not is_cover and len(rows := np.flatnonzero(tubes.verdicts == UNKNOWN)):
            row = rows[np.argsort(tubes.steps[rows], kind="stable")[len(rows) // 2]]
            cell, steps = self.tree.cells(nodes[row, None])[0], int(tubes.steps[row])
            latest = min(
                propagation.latest, loop.settings.longest + partition.timed * loop.specification.last_timed_step
            )
            propagation.failed = FailedCell(loop, partition.cells.frame, cell, partition.timed, steps, steps >= latest)

    def foresee(self, cells: Floats) -> np.ndarray:
        """Whether each of these cells would be proved."""
        test = self._propagation.proof.test_for(self.partition)
        test = replace(test, latest=min(test.latest, max(self._propagation.latest, test.earliest)), rows=0)
        return test.on(cells, self._propagation.proof.mapper, self._propagation.steps_each).hold

    def round(self, nodes: Slots) -> Round:
        """Try these cells, and cut those that fail."""
        tubes = self.attempt(nodes)
        if self.partition.recursive and tubes.hold.any() and self._propagation.proof.loop.model.is_uncertain:
            self._retry(nodes[~tubes.hold])
        return self.cut(nodes, tubes)

    def cut(self, nodes: Slots, tubes: Tubes) -> Round:
        """Cut the cells whose tubes failed, unless they have been proved since."""
        failed, influence, verdicts = nodes[~tubes.hold], tubes.influence[~tubes.hold], tubes.verdicts[~tubes.hold]
        axes, are_wide = sides(self.tree, self.tree.cells(failed), influence)
        is_open = ~self.tree.is_proved[failed]
        chosen = is_open & are_wide & (verdicts != BROKEN) & (len(self.tree) < TUNING.most_nodes)
        halves = self.tree.cut(failed[chosen], axes[chosen])
        self.abandoned = np.r_[self.abandoned, failed[is_open & ~chosen]]
        return Round(failed[chosen], halves, failed[is_open & ~chosen], failed[verdicts == BROKEN])

    def proves_at_once(self) -> bool:
        """Whether about as few cells as the core needed prove the whole box."""
        core, nodes = self._propagation.proof.proved_core, self.tree.leaves
        left = 4 * core.n_tubes - 3 if core else 1
        while 0 < len(nodes) <= left:
            left, nodes = left - len(nodes), self.round(nodes).halves
        return self.partition.is_complete

    def _retry(self, nodes: Slots) -> None:
        """A cell may have failed only because the cells that it flows into were not yet proved."""
        while len(nodes):
            few = nodes[:: 1 + len(nodes) // TUNING.probes]
            if self.attempt(few).hold.mean() < TUNING.worth_retrying:
                return
            if len(rest := np.setdiff1d(nodes, few)):
                self.attempt(rest)
            nodes = nodes[~self.tree.is_proved[nodes]]


@dataclass(eq=False)
class Descent:
    """Estimates the work that open cells will take, by proving a random few of each generation.

    This is stochastic enumeration (Rubinstein, 2013). The `nodes` stand for `population` cells. `passed` is the work of
    those that were passed over so far, and `each` that of one cell lately.
    """

    branching: BranchAndBound
    nodes: Slots
    population: float
    generation_work: float
    passed: float = 0.0
    each: float = 0.0

    @property
    def is_finished(self) -> bool:
        return not len(self.nodes)

    @property
    def left(self) -> float:
        """Until it is finished, this counts only the generations so far."""
        return self.passed + self.population * self.each

    def round(self, wanted: Slots) -> Round:
        """Cells that are no longer `wanted` take no work."""
        rng = np.random.default_rng(len(self.branching.tree))
        left = self.nodes[np.isin(self.nodes, wanted)]
        size = int(np.clip(self.generation_work / self.branching.work_each, *TUNING.generation))
        if not len(nodes := rng.permutation(left)[:size]):
            self.nodes, self.population = nodes, 0.0
            return Round(nodes, nodes, nodes, nodes)
        done, population = self.branching.round(nodes), self.population * len(left) / len(self.nodes)
        self.each = self.branching.work_each
        self.passed += (population - len(nodes)) * self.each
        self.nodes, self.population = done.halves, population * len(done.halves) / len(nodes)
        return done


def sides(tree: Tree, cells: Floats, influence: Floats) -> tuple[Slots, np.ndarray]:
    """For each cell the side to cut, and whether that is still worth cutting."""
    axes = sides_to_cut(cells, influence)
    widths = np.ptp(cells, axis=1)[np.arange(len(cells)), axes]
    return axes, widths > TUNING.thinnest * np.ptp(tree.box, axis=1)[axes]


@dataclass(frozen=True, eq=False)
class Bisection:
    """Cuts a tree until a test holds on every cell, in at most so many tubes. It marks nothing as proved."""

    mapper: Map
    most_tubes: int
    is_needed: Callable[[Floats], np.ndarray] | None = None
    widened: Callable[[Floats], Floats] | None = None

    def __call__(self, test: TubeTest, tree: Tree, error_margin: float = 0.0) -> Tubes | None:
        test, nodes = replace(test, error_ratio=TUNING.error_ratio, error_margin=error_margin), tree.leaves
        left, proved = self.most_tubes, []
        while True:
            cells = tree.cells(nodes)
            if self.is_needed:
                nodes, cells = nodes[self.is_needed(cells)], cells[self.is_needed(cells)]
            if (left := left - len(nodes)) < 0:
                return None
            tubes = test.on(self.widened(cells) if self.widened else cells, self.mapper)
            proved.append(tubes.of(tubes.hold))
            if tubes.hold.all():
                return Tubes.join(proved)
            axes, are_wide = sides(
                tree, cells[~tubes.hold], self._influence(tubes.influence[~tubes.hold], len(tree.box))
            )
            if (tubes.verdicts == BROKEN).any() or not are_wide.all():
                return None
            nodes = tree.cut(nodes[~tubes.hold], axes)

    @staticmethod
    def _influence(influence: Floats, n_sides: int) -> Floats:
        """Without that of the differences, which follow the states' sides and are never cut."""
        n = influence.shape[1] - n_sides
        return np.delete(influence, np.arange(n, 2 * n), axis=1)
