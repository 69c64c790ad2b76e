"""Proving the cells of one box as a front that moves outwards, at one size of cell after another.

A disturbance widens a tube whatever its start. So a cell may fail only because the cells that it flows into are not
yet proved, and cutting it would be a waste.
"""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Slots
from verify._check.flow.proof import FlowProof, Partition
from verify._check.flow.tubes import Tubes
from verify._search.flow.covering import Covering
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Staying

# While a sweep proves this share of its cells, the front is tried again: those whose samples need so few more points.
_WORTH_REPEATING, _FRONT = 0.002, 3
# A sweep goes in about so many rounds, so that its later cells can rest on its earlier ones.
_ROUNDS, _FEWEST = 16, 32


class Sweeping(Covering):
    def __init__(self, effort: Effort, partition: Partition, staying: Staying) -> None:
        super().__init__(effort, partition, staying)
        self._sweep, self._position, self._tubes = self.tree.leaves[:0], 0, list[Tubes]()
        self._is_front = False

    @staticmethod
    def starts_afresh(proof: FlowProof) -> bool:
        """A tube must end within one paving, and a disturbed one is too wide for a strip beside the others."""
        return len(proof.loop.model.disturbances) > 0

    def round(self) -> None:
        if self._position >= len(self._sweep):
            self._begin_sweep()
        count = min(max(len(self._sweep) // _ROUNDS, _FEWEST), self._effort.round_size)
        if len(nodes := self._sweep[self._position : self._position + count]):
            self._tubes.append(self._refiner.attempt(nodes))
        self._position += count
        self._follow_points()

    def _begin_sweep(self) -> None:
        """Cells are cut only after a sweep over all of them has failed."""
        tubes = Tubes.join(self._tubes) if self._tubes else None
        has_gained = tubes is not None and tubes.hold.mean() > _WORTH_REPEATING
        if tubes is not None and not (has_gained or self._is_front):
            self._refiner.cut(self._sweep, tubes)
        self._is_front, self._tubes = has_gained, []
        self._follow_points()
        self._watch_for_a_stall()
        self._sweep, self._position = self._in_order(_FRONT if has_gained else math.inf), 0

    def _in_order(self, farthest: float) -> Slots:
        """The open cells that hold a sample or lie beside one that does, with those nearest to arriving first."""
        nodes, distances = self._refiner.open_cells, np.full(len(self.tree), np.inf)
        np.minimum.at(distances, self._places, self._still_needed())
        siblings = np.maximum(2 * self.tree.children[self.tree.parents[nodes]] + 1 - nodes, 0)
        own = np.minimum(distances[nodes], distances[np.where(nodes > 0, siblings, 0)] + 1)
        order = np.argsort(own, kind="stable")
        return nodes[order[own[order] < farthest + 1]]
