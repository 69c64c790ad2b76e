"""Proving the cells of one box in the order of what they add to the region."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.flow.proof import FlowProof, Partition
from verify._search.flow.refining import Effort, Refiner
from verify._search.flow.staying import Staying
from verify._work import pay

# Samples are few among small cells, so a cell also inherits this share of its parent's weight.
_INHERITED = 0.2
# A round takes the cells within this factor of the heaviest, and at least so many.
_BAND, _FEWEST = 8.0, 64
# When the tree has grown so many times with no gain, so many of the open samples are tried as cells of no width.
_STALLED, _PROBES = 4, 32


class Covering(ABC):
    """The open cells of a box, and the samples that still need them. A subclass sets the order."""

    def __init__(self, effort: Effort, partition: Partition, staying: Staying) -> None:
        self._effort, self._refiner, self.partition = effort, Refiner(effort, partition), partition
        self.tree, self.box = partition.cells.tree, partition.cells.tree.box[: effort.proof.loop.n]
        self._size_at_gain, self._is_hopeless = max(len(self.tree), _FEWEST), False
        self.resample(staying)

    @staticmethod
    def starts_afresh(proof: FlowProof) -> bool:
        """Whether cells are needed even where other pavings have proved some."""
        return False

    def resample(self, staying: Staying) -> None:
        self.staying, self._points, self._owners = staying, staying.points, staying.owners
        self._places = np.zeros(len(self._points), dtype=np.int64)
        self._follow_points()

    @property
    def share(self) -> float:
        """The share of the sampled trajectories that stay in proved cells."""
        return 1 - len(np.unique(self._owners)) / max(self.staying.count, 1)

    @property
    def nearest_open(self) -> float:
        """The distance from the centre to the nearest sample that is still needed."""
        return float(np.linalg.norm(self._points, axis=1).min(initial=np.inf))

    @property
    def is_exhausted(self) -> bool:
        """Whether no open cell that is worth cutting holds a sample."""
        return self._is_hopeless or not np.isin(self._places, self._refiner.open_cells).any()

    @abstractmethod
    def round(self) -> None:
        """Try some of the open cells, and cut some that fail."""

    def _watch_for_a_stall(self) -> None:
        if len(self.tree) > _STALLED * self._size_at_gain:
            self._size_at_gain, self._is_hopeless = len(self.tree), not self._any_sample_holds()

    def _any_sample_holds(self) -> bool:
        """A trajectory that only came near the equilibrium counts as staying, though no cutting proves it."""
        probes = self._points[:: 1 + len(self._points) // _PROBES]
        return bool(self._refiner.foresee(np.stack([probes, probes], axis=1)).any())

    def _still_needed(self) -> Slots:
        """For each point, how many its trajectory needs from there on."""
        return np.cumsum(np.bincount(self._owners))[self._owners] - np.arange(len(self._owners))

    def _follow_points(self) -> None:
        places = self.tree.locate(self._points, self._places)
        needed = ~self.tree.is_proved[places]
        if not needed.all():
            self._size_at_gain = max(len(self.tree), _FEWEST)
        self._points, self._owners, self._places = self._points[needed], self._owners[needed], places[needed]
        pay(150 * len(places))


class HeaviestFirst(Covering):
    """A cell weighs what it would add to the region."""

    def __init__(self, effort: Effort, partition: Partition, staying: Staying) -> None:
        super().__init__(effort, partition, staying)
        self._inherited = np.zeros(len(self.tree))

    def round(self) -> None:
        nodes = self._refiner.open_cells
        weights = self._weights()[nodes]
        heavy = int(np.count_nonzero(weights >= weights.max() / _BAND))
        count = min(max(heavy, _FEWEST), self._effort.round_size, int(np.count_nonzero(weights)))
        chosen = np.argsort(-weights, kind="stable")[:count]
        done = self._refiner.round(nodes[chosen])
        parents = chosen[np.isin(nodes[chosen], done.cut)]
        self._inherited = np.r_[self._inherited, np.repeat(_INHERITED * weights[parents], 2)]
        self._follow_points()
        self._watch_for_a_stall()

    def _weights(self) -> Floats:
        """A trajectory's volume counts most for the last point that it still needs, whose tube is the shortest."""
        shares = 1 / (self.staying.count * self._still_needed() ** 2)
        return self._inherited + np.bincount(self._places, shares, len(self.tree)) / 2
