"""Proving ever larger shares of the initial box: a small one at once, and then each from its centre outwards."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.flow.proof import Partition
from verify._model.specification import Specification
from verify._search.flow.refining import Effort, Refiner
from verify._work import SECOND, spent

# Each box is meant to take so many times the work of the last, and at least so much. It is given up after so many times
# that.
_GROWTH, _LEAST_WORK, _OVERRUN = 4.0, 3 * SECOND, 5.0
_SHRINKING, _SMALLEST, _JUST_WITHIN = 0.7, 1e-9, 1 - 1e-9
# A box this near to one that cannot be proved is not worth growing.
_BELOW_THE_CEILING = 0.99
_WORK_BETWEEN_EXAMINATIONS, _EXAMINED = 2 * SECOND, 16


class TooCoarse(Exception):
    """The integration's own errors keep cells from being proved."""


def share_within(specification: Specification, box: Floats) -> float:
    """The largest share of the initial box, about its centre, that lies in this one."""
    low, high = specification.initial.T
    rooms = np.minimum(low + high - 2 * box[:, 0], 2 * box[:, 1] - low - high)[high > low] / (high - low)[high > low]
    for share in 1.0, min(rooms.min(initial=1), 1) * _JUST_WITHIN:
        inner = specification.shrunk(share)
        if share > 0 and ((box[:, 0] <= inner[:, 0]) & (inner[:, 1] <= box[:, 1])).all():
            return float(share)
    return 0.0


@dataclass(eq=False)
class _Try:
    """At a box of this `share`, when `before` was proved. `distances` has the share at which each node begins."""

    refiner: Refiner
    share: float
    before: float
    allowed: float = math.inf
    work: int = 0
    examined: int = 0
    distances: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(eq=False)
class BoxSearch:
    """`share` of the initial box is proved, and no more than `ceiling` can be.

    `examine` is given points of the states and parameters that are in doubt, and returns the least share that holds
    one from which the specification fails.
    """

    effort: Effort
    examine: Callable[[Floats], float]
    report: Callable[[str], None]
    ceiling: float = math.inf
    can_be_finer: bool = False
    share: float = 0.0
    _try: _Try | None = None
    # The work of a box is taken to grow as a power of its share. `_work` is that of the proved one.
    _work: float = 0.0
    _exponent: float = 4.0

    @property
    def target(self) -> float:
        return 1.0 if self.ceiling > 1 else _BELOW_THE_CEILING * self.ceiling

    @property
    def is_finished(self) -> bool:
        return self._try is None and self.share >= self.target * (1 if self.target == 1 else _BELOW_THE_CEILING)

    def step(self) -> None:
        if self._try:
            self._round(self._try)
        elif not self._work:
            self._first_box()
        else:
            self._plan()

    def take_up(self, partition: Partition) -> None:
        """Go on with the cells of an earlier search, as far as their box lies in this one."""
        box = partition.cells.tree.box[: self.effort.proof.loop.n]
        if share := share_within(self.effort.proof.loop.specification, box):
            work = partition.work * self.effort.proof.test_for(partition).units
            self._try = _Try(Refiner(self.effort, partition), share, 0.0, work=int(work))

    def _first_box(self) -> None:
        """The largest box that is proved in one cell, or few."""
        share, begun = self.target, spent()
        while share > max(_SMALLEST, self.share):
            if self._open(share).proves_at_once():
                self._keep(share)
                self.report(f"{share:.3g} of the box is proved at once")
            share *= _SHRINKING if share > 0.05 else _SHRINKING**6
        if not self.share:
            refiner = self._open(0.0)
            self._examine(refiner, refiner.tree.leaves, math.inf)
        self._work = max(spent() - begun, 1) / 8

    def _plan(self) -> None:
        planned = max(_GROWTH * self._work, _LEAST_WORK)
        growth = (planned / self._work) ** (1 / self._exponent)
        share = self.target if not self.share or self.share * growth**1.6 >= self.target else self.share * growth
        self._try = _Try(self._open(share), share, self.share, _OVERRUN * planned if self.share else math.inf)

    def _open(self, share: float) -> Refiner:
        loop = self.effort.proof.loop
        box, recursive = loop.specification.shrunk(share), loop.model.is_disturbed or loop.model.has_jumps
        return Refiner(self.effort, self.effort.proof.open(loop.identity, box, timed=True, recursive=recursive))

    def _keep(self, share: float) -> None:
        self.share = max(self.share, share)

    def _round(self, attempt: _Try) -> None:
        """Work outwards, past the allowed work only while that gains."""
        refiner, begun, nodes = attempt.refiner, spent(), self._wanted(attempt)
        if not len(nodes) or (attempt.work > attempt.allowed and self.share <= attempt.before):
            self._end(attempt)
            return
        order = np.argsort(attempt.distances[nodes], kind="stable")
        done = refiner.round(nodes[order[: min(self.effort.round_size, max(len(order) // 2, 256))]])
        self._wanted(attempt)
        if len(done.hopeless) or attempt.work - attempt.examined > _WORK_BETWEEN_EXAMINATIONS:
            some = done.broken[:_EXAMINED], done.hopeless[:_EXAMINED], done.cut[:: 1 + len(done.cut) // _EXAMINED]
            self._examine(refiner, np.concatenate(some), attempt.distances[refiner.hopeless].min(initial=math.inf))
            attempt.examined = attempt.work + spent() - begun
        attempt.work += spent() - begun

    def _wanted(self, attempt: _Try) -> Slots:
        """The open cells that begin within the target. All nearer the centre is proved, and that is kept."""
        refiner = attempt.refiner
        new = refiner.tree.cells(np.arange(len(attempt.distances), len(refiner.tree)))
        attempt.distances = np.r_[attempt.distances, self._shares(*new.transpose(1, 0, 2))]
        inner = attempt.distances[refiner.tree.open_leaves].min(initial=math.inf) * _JUST_WITHIN
        self._keep(min(inner, attempt.share))
        nodes = refiner.open_cells
        return nodes[attempt.distances[nodes] < self.target]

    def _end(self, attempt: _Try) -> None:
        """An unfinished box would have taken longer."""
        refiner, work = attempt.refiner, max(attempt.work, 1)
        self.ceiling = min(self.ceiling, max(attempt.distances[refiner.hopeless].min(initial=math.inf), self.share))
        if attempt.before:
            slower = max(work * (1 if refiner.partition.is_complete else 3) / self._work, 2)
            self._exponent = max(math.log(slower) / math.log(attempt.share / attempt.before), 2)
        if attempt.before and not refiner.partition.is_complete:
            work = self._work * (self.share / attempt.before) ** self._exponent
        self._work, self._try = work, None
        cells = len(refiner.tree.leaves)
        self.report(f"{self.share:.3g} of the box is proved; a try at {attempt.share:.3g} took {cells} cells")

    def _examine(self, refiner: Refiner, nodes: Slots, stuck: float) -> None:
        """No cutting helps a cell whose centre fails. If simulation passes it, finer integration may."""
        centres = refiner.tree.cells(nodes).mean(axis=1)
        failing = centres[~refiner.foresee(np.stack([centres, centres], axis=1))]
        if len(failing):
            simulated = self.examine(failing)
            if simulated == math.inf and self.can_be_finer:
                raise TooCoarse
            self.ceiling = min(self.ceiling, simulated)
            if not refiner.partition.recursive or self.effort.proof.core is None:
                self.ceiling = min(self.ceiling, float(self._shares(failing, failing).min()))
        self.ceiling = min(self.ceiling, max(stuck, self.share))

    def _shares(self, lows: Floats, highs: Floats) -> Floats:
        """The share of the initial box at which each cell begins."""
        low, high = self.effort.proof.loop.specification.initial.T
        centre, n = (low + high) / 2, len(low)
        gaps = np.maximum(np.maximum(lows[:, :n] - centre, centre - highs[:, :n]), 0)
        return (2 * gaps / np.where(high > low, high - low, math.inf)).max(axis=1)
