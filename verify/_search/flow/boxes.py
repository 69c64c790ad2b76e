"""Proving ever larger shares of the initial box: a small one at once, and then each from its centre outwards."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.flow.proof import Partition
from verify._model.specification import Specification
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.tuning import TUNING
from verify._work import spent


class TooCoarse(Exception):
    """The integration's own errors keep cells from being proved."""


def share_within(specification: Specification, box: Floats) -> float:
    """The largest share of the initial box, about its centre, that lies in this one."""
    low, high = specification.initial.T
    rooms = np.minimum(low + high - 2 * box[:, 0], 2 * box[:, 1] - low - high)[high > low] / (high - low)[high > low]
    for share in 1.0, min(rooms.min(initial=1), 1) * (1 - TUNING.thinnest):
        inner = specification.shrunk(share)
        if share > 0 and ((box[:, 0] <= inner[:, 0]) & (inner[:, 1] <= box[:, 1])).all():
            return float(share)
    return 0.0


@dataclass(eq=False)
class _Try:
    """At a box of this `share`, when `before` was proved. `distances` has the share at which each node begins."""

    branching: BranchAndBound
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

    propagation: Propagation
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
        return 1.0 if self.ceiling > 1 else TUNING.below_the_ceiling * self.ceiling

    @property
    def is_finished(self) -> bool:
        return self._try is None and self.share >= self.target * (1 if self.target == 1 else TUNING.below_the_ceiling)

    def step(self) -> None:
        if self._try:
            self._round(self._try)
        elif not self._work:
            self._first_box()
        else:
            self._plan()

    def take_up(self, partition: Partition) -> None:
        """Go on with the cells of an earlier search, as far as their box lies in this one."""
        box = partition.cells.tree.box[: self.propagation.proof.loop.n]
        if share := share_within(self.propagation.proof.loop.specification, box):
            work = partition.work * self.propagation.proof.test_for(partition).units
            self._try = _Try(BranchAndBound(self.propagation, partition), share, 0.0, work=int(work))

    def _first_box(self) -> None:
        """The largest box that is proved in one cell, or few."""
        share, begun = self.target, spent()
        while share > max(TUNING.thinnest, self.share):
            if self._open(share).proves_at_once():
                self._keep(share)
                self.report(f"{share:.3g} of the box is proved at once")
            share *= TUNING.shrinking if share > 0.05 else TUNING.shrinking**6
        if not self.share:
            branching = self._open(0.0)
            self._examine(branching, branching.tree.leaves, math.inf)
        self._work = max(spent() - begun, 1) / 8

    def _plan(self) -> None:
        planned = max(TUNING.growth * self._work, TUNING.least_work)
        growth = (planned / self._work) ** (1 / self._exponent)
        share = self.target if not self.share or self.share * growth**1.6 >= self.target else self.share * growth
        self._try = _Try(self._open(share), share, self.share, TUNING.overrun * planned if self.share else math.inf)

    def _open(self, share: float) -> BranchAndBound:
        loop = self.propagation.proof.loop
        box, recursive = loop.specification.shrunk(share), loop.model.is_disturbed or loop.model.has_jumps
        return BranchAndBound(
            self.propagation, self.propagation.proof.open(loop.identity, box, timed=True, recursive=recursive)
        )

    def _keep(self, share: float) -> None:
        self.share = max(self.share, share)

    def _round(self, attempt: _Try) -> None:
        """Work outwards, past the allowed work only while that gains."""
        branching, begun, nodes = attempt.branching, spent(), self._wanted(attempt)
        if not len(nodes) or (attempt.work > attempt.allowed and self.share <= attempt.before):
            self._end(attempt)
            return
        order = np.argsort(attempt.distances[nodes], kind="stable")
        done = branching.round(nodes[order[: min(self.propagation.round_size, max(len(order) // 2, 256))]])
        self._wanted(attempt)
        if len(done.abandoned) or attempt.work - attempt.examined > TUNING.round_work:
            some = (
                done.broken[: TUNING.probes],
                done.abandoned[: TUNING.probes],
                done.cut[:: 1 + len(done.cut) // TUNING.probes],
            )
            self._examine(branching, np.concatenate(some), attempt.distances[branching.abandoned].min(initial=math.inf))
            attempt.examined = attempt.work + spent() - begun
        attempt.work += spent() - begun

    def _wanted(self, attempt: _Try) -> Slots:
        """The open cells that begin within the target. All nearer the centre is proved, and that is kept."""
        branching = attempt.branching
        new = branching.tree.cells(np.arange(len(attempt.distances), len(branching.tree)))
        attempt.distances = np.r_[attempt.distances, self._shares(*new.transpose(1, 0, 2))]
        inner = attempt.distances[branching.tree.open_leaves].min(initial=math.inf) * (1 - TUNING.thinnest)
        self._keep(min(inner, attempt.share))
        nodes = branching.open_cells
        return nodes[attempt.distances[nodes] < self.target]

    def _end(self, attempt: _Try) -> None:
        """An unfinished box would have taken longer."""
        branching, work = attempt.branching, max(attempt.work, 1)
        self.ceiling = min(self.ceiling, max(attempt.distances[branching.abandoned].min(initial=math.inf), self.share))
        if attempt.before:
            slower = max(work * (1 if branching.partition.is_complete else 3) / self._work, 2)
            self._exponent = max(math.log(slower) / math.log(attempt.share / attempt.before), 2)
        if attempt.before and not branching.partition.is_complete:
            work = self._work * (self.share / attempt.before) ** self._exponent
        self._work, self._try = work, None
        cells = len(branching.tree.leaves)
        self.report(f"{self.share:.3g} of the box is proved; a try at {attempt.share:.3g} took {cells} cells")

    def _examine(self, branching: BranchAndBound, nodes: Slots, stuck: float) -> None:
        """No cutting helps a cell whose centre fails. If simulation passes it, finer integration may."""
        centres = branching.tree.cells(nodes).mean(axis=1)
        failing = centres[~branching.foresee(np.stack([centres, centres], axis=1))]
        if len(failing):
            simulated = self.examine(failing)
            if simulated == math.inf and self.can_be_finer:
                raise TooCoarse
            self.ceiling = min(self.ceiling, simulated)
            if not branching.partition.recursive or self.propagation.proof.core is None:
                self.ceiling = min(self.ceiling, float(self._shares(failing, failing).min()))
        self.ceiling = min(self.ceiling, max(stuck, self.share))

    def _shares(self, lows: Floats, highs: Floats) -> Floats:
        """The share of the initial box at which each cell begins."""
        low, high = self.propagation.proof.loop.specification.initial.T
        centre, n = (low + high) / 2, len(low)
        gaps = np.maximum(np.maximum(lows[:, :n] - centre, centre - highs[:, :n]), 0)
        return (2 * gaps / np.where(high > low, high - low, math.inf)).max(axis=1)
