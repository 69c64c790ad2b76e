"""Rounds of trying and cutting the open cells of a paving, in an order that the caller sets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.engine.reach.limits import BROKEN
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof, Partition
from verify._check.flow.tubes import Tubes
from verify._search.flow.cutting import ERROR_RATIO, sides
from verify._search.flow.dynamics import Dynamics
from verify._work import SECOND, pay, spent

# A round takes about so much work at most, and a tree has at most so many nodes.
_ROUND_WORK, MOST_NODES = 2 * SECOND, 2**22
# Failed cells are tried again, whole, if this share of a few of them then holds.
_RETRIED, _WORTH_RETRYING = 16, 0.15


@dataclass(eq=False)
class Effort:
    """When a tube is given up, and how fast tubes have gone so far."""

    proof: FlowProof
    latest: int
    error_margin: float
    error_ratio: float = ERROR_RATIO
    steps_each: float = 0.0
    work_each: float = 0.0

    @classmethod
    def about(cls, proof: FlowProof, dynamics: Dynamics, arrival: int) -> Effort:
        """For tubes that end in a core, which simulation nears within `arrival` steps."""
        assert proof.proved_core is not None
        latest = proof.loop.specification.last_timed_step + 2 * arrival + int(20 * dynamics.time_constant)
        # Errors as wide as the core, which holds those of the disturbances, are no reason to give up.
        widths = 2 * np.ptp(proof.proved_core.hull, axis=1) + 0.01 * dynamics.scales
        return cls(proof, latest, float(np.linalg.norm(proof.loop.settings.metric, axis=0) @ widths))

    @property
    def round_size(self) -> int:
        """How many tubes fit a round."""
        return max(int(_ROUND_WORK / self.work_each), 2) if self.work_each else 2

    def with_settings(self, settings: Settings) -> Effort:
        """The same on a new ledger, whose core is checked again."""
        proof = self.proof
        loop = FlowLoop(proof.loop.specification, settings)
        return replace(self, proof=FlowProof(loop, proof.core, proof.mapper, proof.records), work_each=0.0)


@dataclass(frozen=True, eq=False)
class Round:
    """The cells that were cut, their halves side by side, and the cells that no cutting will prove."""

    cut: Slots
    halves: Slots
    hopeless: Slots
    broken: Slots


class Refiner:
    """All its state is the account's tree and the cells that it has given up, so a round may be cut short."""

    def __init__(self, effort: Effort, partition: Partition) -> None:
        self._effort, self.partition, self.tree = effort, partition, partition.cells.tree
        self.hopeless = self.tree.leaves[:0]

    @property
    def open_cells(self) -> Slots:
        is_open = (self.tree.children < 0) & ~self.tree.is_proved
        is_open[self.hopeless] = False
        return np.flatnonzero(is_open)

    def attempt(self, nodes: Slots) -> Tubes:
        effort = self._effort
        pay(3e6 + 100 * len(self.tree) + 5000 * len(nodes))
        begun = spent()
        options = {
            "error_ratio": effort.error_ratio,
            "error_margin": effort.error_margin,
            "steps_each": effort.steps_each,
        }
        tubes = effort.proof.attempt(self.partition, nodes, latest=effort.latest, **options)
        effort.steps_each, effort.work_each = float(tubes.steps.mean()) + 1, (spent() - begun) / len(nodes)
        return tubes

    def foresee(self, cells: Floats) -> np.ndarray:
        """Whether each of these cells would be proved."""
        test = self._effort.proof.test_for(self.partition)
        test = replace(test, latest=min(test.latest, max(self._effort.latest, test.earliest)), rows=0)
        return test.on(cells, self._effort.proof.mapper, self._effort.steps_each).hold

    def round(self, nodes: Slots) -> Round:
        """Try these cells, and cut those that fail."""
        tubes = self.attempt(nodes)
        if self.partition.recursive and tubes.hold.any() and self._effort.proof.loop.model.is_uncertain:
            self._retry(nodes[~tubes.hold])
        return self.cut(nodes, tubes)

    def cut(self, nodes: Slots, tubes: Tubes) -> Round:
        """Cut the cells whose tubes failed, unless they have been proved since."""
        failed, influence, verdicts = nodes[~tubes.hold], tubes.influence[~tubes.hold], tubes.verdicts[~tubes.hold]
        axes, are_wide = sides(self.tree, self.tree.cells(failed), influence)
        is_open = ~self.tree.is_proved[failed]
        chosen = is_open & are_wide & (verdicts != BROKEN) & (len(self.tree) < MOST_NODES)
        halves = self.tree.cut(failed[chosen], axes[chosen])
        self.hopeless = np.r_[self.hopeless, failed[is_open & ~chosen]]
        return Round(failed[chosen], halves, failed[is_open & ~chosen], failed[verdicts == BROKEN])

    def proves_at_once(self) -> bool:
        """Whether about as few cells as the core needed prove the whole box."""
        core, nodes = self._effort.proof.proved_core, self.tree.leaves
        left = 4 * len(core.cells.tree) - 3 if core else 1
        while 0 < len(nodes) <= left:
            left, nodes = left - len(nodes), self.round(nodes).halves
        return self.partition.is_complete

    def _retry(self, nodes: Slots) -> None:
        """A cell may have failed only because the cells that it flows into were not yet proved."""
        while len(nodes):
            few = nodes[:: 1 + len(nodes) // _RETRIED]
            if self.attempt(few).hold.mean() < _WORTH_RETRYING / 3:
                return
            if len(rest := np.setdiff1d(nodes, few)):
                self.attempt(rest)
            nodes = nodes[~self.tree.is_proved[nodes]]
