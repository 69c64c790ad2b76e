"""The orders in which the cells of one box are proved: by what they add to the region, or as a front."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.flow.proof import FlowProof, Partition
from verify._check.flow.tubes import Tubes
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.samples import Samples
from verify._search.flow.tuning import TUNING
from verify._work import pay


class Order(ABC):
    """The open cells of a box, and the samples that still need them. A subclass sets the order."""

    def __init__(self, propagation: Propagation, partition: Partition, samples: Samples) -> None:
        self._propagation, self._branching, self.partition = (
            propagation,
            BranchAndBound(propagation, partition),
            partition,
        )
        self.tree, self.box = partition.cells.tree, partition.cells.tree.box[: propagation.proof.loop.n]
        self._size_at_gain, self._is_stalled = max(len(self.tree), TUNING.telling), False
        self.resample(samples)

    @staticmethod
    def starts_afresh(proof: FlowProof) -> bool:
        """Whether cells are needed even where other pavings have proved some."""
        return False

    def resample(self, samples: Samples) -> None:
        self.samples, self._points, self._owners = samples, samples.points, samples.owners
        self._places = np.zeros(len(self._points), dtype=np.int64)
        self._follow_points()

    @property
    def share(self) -> float:
        """The share of the sampled trajectories that stay in proved cells."""
        return 1 - len(np.unique(self._owners)) / max(self.samples.count, 1)

    @property
    def nearest_open(self) -> float:
        """The distance from the centre to the nearest sample that is still needed."""
        return float(np.linalg.norm(self._points, axis=1).min(initial=np.inf))

    @property
    def is_exhausted(self) -> bool:
        """Whether no open cell that is worth cutting holds a sample."""
        return self._is_stalled or not np.isin(self._places, self._branching.open_cells).any()

    @abstractmethod
    def round(self) -> None:
        """Try some of the open cells, and cut some that fail."""

    def _watch_for_a_stall(self) -> None:
        if len(self.tree) > TUNING.stalled * self._size_at_gain:
            self._size_at_gain, self._is_stalled = len(self.tree), not self._any_sample_holds()

    def _any_sample_holds(self) -> bool:
        """A trajectory that only came near the equilibrium counts as staying, though no cutting proves it."""
        probes = self._points[:: 1 + len(self._points) // (2 * TUNING.probes)]
        return bool(self._branching.foresee(np.stack([probes, probes], axis=1)).any())

    def _still_needed(self) -> Slots:
        """For each point, how many its trajectory needs from there on."""
        return np.cumsum(np.bincount(self._owners))[self._owners] - np.arange(len(self._owners))

    def _follow_points(self) -> None:
        places = self.tree.locate(self._points, self._places)
        needed = ~self.tree.is_proved[places]
        if not needed.all():
            self._size_at_gain = max(len(self.tree), TUNING.telling)
        self._points, self._owners, self._places = self._points[needed], self._owners[needed], places[needed]
        pay(150 * len(places))


class HeaviestFirst(Order):
    """A cell weighs what it would add to the region."""

    def __init__(self, propagation: Propagation, partition: Partition, samples: Samples) -> None:
        super().__init__(propagation, partition, samples)
        self._inherited = np.zeros(len(self.tree))

    def round(self) -> None:
        nodes = self._branching.open_cells
        weights = self._weights()[nodes]
        heavy = int(np.count_nonzero(weights >= weights.max() / TUNING.band))
        count = min(max(heavy, TUNING.telling), self._propagation.round_size, int(np.count_nonzero(weights)))
        chosen = np.argsort(-weights, kind="stable")[:count]
        done = self._branching.round(nodes[chosen])
        parents = chosen[np.isin(nodes[chosen], done.cut)]
        self._inherited = np.r_[self._inherited, np.repeat(TUNING.inherited * weights[parents], 2)]
        self._follow_points()
        self._watch_for_a_stall()

    def _weights(self) -> Floats:
        """A trajectory's volume counts most for the last point that it still needs, whose tube is the shortest."""
        shares = 1 / (self.samples.count * self._still_needed() ** 2)
        return self._inherited + np.bincount(self._places, shares, len(self.tree)) / 2


class Sweeping(Order):
    """A front moves outwards, at one size of cell after another.

    A disturbance widens a tube whatever its start. So a cell may fail only because the cells that it flows into are not
    yet proved, and cutting it would be a waste.
    """

    def __init__(self, propagation: Propagation, partition: Partition, samples: Samples) -> None:
        super().__init__(propagation, partition, samples)
        self._sweep, self._position, self._tubes = self.tree.leaves[:0], 0, list[Tubes]()
        self._is_front = False

    @staticmethod
    def starts_afresh(proof: FlowProof) -> bool:
        """A tube must end within one paving, and a disturbed one is too wide for a strip beside the others."""
        return len(proof.loop.model.disturbances) > 0

    def round(self) -> None:
        if self._position >= len(self._sweep):
            self._begin_sweep()
        count = min(max(len(self._sweep) // TUNING.sweep_rounds, 2 * TUNING.probes), self._propagation.round_size)
        if len(nodes := self._sweep[self._position : self._position + count]):
            self._tubes.append(self._branching.attempt(nodes))
        self._position += count
        self._follow_points()

    def _begin_sweep(self) -> None:
        """Cells are cut only after a sweep over all of them has failed."""
        tubes = Tubes.join(self._tubes) if self._tubes else None
        has_gained = tubes is not None and tubes.hold.mean() > TUNING.least_gain
        if tubes is not None and not (has_gained or self._is_front):
            self._branching.cut(self._sweep, tubes)
        self._is_front, self._tubes = has_gained, []
        self._follow_points()
        self._watch_for_a_stall()
        self._sweep, self._position = self._in_order(TUNING.front if has_gained else math.inf), 0

    def _in_order(self, farthest: float) -> Slots:
        """The open cells that hold a sample or lie beside one that does, with those nearest to arriving first."""
        nodes, distances = self._branching.open_cells, np.full(len(self.tree), np.inf)
        np.minimum.at(distances, self._places, self._still_needed())
        siblings = np.maximum(2 * self.tree.children[self.tree.parents[nodes]] + 1 - nodes, 0)
        own = np.minimum(distances[nodes], distances[np.where(nodes > 0, siblings, 0)] + 1)
        order = np.argsort(own, kind="stable")
        return nodes[order[own[order] < farthest + 1]]
