"""Proving ever larger shares of the initial box.

A box takes about the work of all before it, so a search that is stopped has lost little, whatever was asked. Its work
is estimated before much is spent on it, and it starts from the cuts of the last. It is cut along the states' axes or,
if that takes less, by way of a turned `Cover`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.flow.proof import Partition
from verify._check.sets.tree import Cuts
from verify._model.specification import Specification
from verify._search.flow.branching import BranchAndBound, Descent, Propagation
from verify._search.flow.covers import Cover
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


def _power(larger: float, slower: float) -> float:
    """That by which the work grows, if a box so many times larger is so many times slower."""
    return max(math.log(max(slower, 2)) / math.log(larger), 2)


@dataclass(eq=False)
class _Try:
    """At a box of this `share`, when `before` was proved. `distances` has the share at which each node begins.

    It is given up if what is left would take more than is `allowed`. `expected` is its whole work, by the last
    estimate. One that `is_recursive` counts on tubes ending in its own cells, which no estimate foresees. It is given
    up when it has long had no gain; `gained` has the share and its work at the last. One that `is_turned` cuts a cover.
    """

    branching: BranchAndBound
    share: float
    before: float
    allowed: float
    work: int = 0
    is_recursive: bool = False
    is_turned: bool = False
    gained: tuple[float, int] = 0.0, 0
    expected: float = 0.0
    examined: int = 0
    descent: Descent | None = None
    distances: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(eq=False)
class BoxSearch:
    """`share` of the initial box is proved, and no more than `ceiling` can be.

    `examine` is given points of the states and parameters that are in doubt, and returns the least share that holds
    one from which the specification fails. `prepared` is the work that went before the first box.
    """

    propagation: Propagation
    examine: Callable[[Floats], float]
    report: Callable[[str], None]
    ceiling: float = math.inf
    can_be_finer: bool = False
    prepared: float = 0.0
    share: float = 0.0
    _try: _Try | None = None
    _cuts: Cuts | None = None
    # A box's work is taken to grow as a power of its share, from that of a `_known` share. `_work` is that of all.
    _known: tuple[float, float] | None = None
    _exponent: float = 4.0
    _is_measured: bool = False
    _work: float = 0.0
    # The least share with a point whose tube fails, but may yet end in other cells of a larger box.
    _direct: float = math.inf
    _has_recursed: bool = False
    # Whether the last whole box was cut by way of a cover, and the work at which the other way is next tried.
    _is_turned: bool = False
    _other_at: float = 0.0

    @cached_property
    def _cover(self) -> Cover | None:
        return Cover.of(self.propagation.proof)

    @property
    def target(self) -> float:
        return 1.0 if self.ceiling > 1 else TUNING.below_the_ceiling * self.ceiling

    @property
    def is_finished(self) -> bool:
        return self._try is None and self._has_reached(self._direct_target if self._has_recursed else self.target)

    @property
    def _direct_target(self) -> float:
        return self.target if self._direct > 1 else min(self.target, TUNING.below_the_ceiling * self._direct)

    def _has_reached(self, target: float) -> bool:
        return self.share >= target * (1 if target == 1 else TUNING.below_the_ceiling)

    @property
    def awaits_recursion(self) -> bool:
        """Whether a point's tube has failed that may yet end in cells that are proved later."""
        return self._direct < self.ceiling

    def forecast(self, so_far: float, factor: float) -> tuple[float, float] | None:
        """The share that this factor of the work so far would prove, and the factor that the whole box would take.

        Both are rough, as the power tends to rise with the share. There are none until two boxes have been measured.
        """
        attempt, exponent = self._try, self._exponent if self._is_measured else None
        if not (self._known and self.share):
            return None
        known, work = self._known
        if attempt and attempt.share > known and attempt.is_turned == self._is_turned:
            least = attempt.work + (attempt.descent.left if attempt.descent else 0)
            if attempt.expected and not attempt.descent:
                exponent = _power(attempt.share / known, max(attempt.expected, least) / work)
            elif exponent:
                exponent = max(exponent, _power(attempt.share / known, least / work))
        if exponent is None:
            return None
        # The boxes on the way take work too.
        overhead, done = 1 + 1 / TUNING.next_box, attempt.work if attempt else 0
        share = known * (((factor - 1) * so_far + done) / overhead / work) ** (1 / exponent)
        whole = work * math.exp(min(-exponent * math.log(known), 100))
        whole = (whole if attempt and attempt.share == 1 else overhead * whole) - done
        share = min(max(share, self.share), max(self._direct_target, self.share))
        return share, 1 + max(whole, 0) / so_far if self._direct_target == 1 else math.inf

    def is_futile(self, so_far: float, factor: float) -> bool:
        """Whether no try is under way, and the next would add next to nothing within this factor of the work."""
        if self._try or self.awaits_recursion or self.is_finished:
            return False
        forecast = self.forecast(so_far, factor)
        return forecast is not None and forecast[0] <= TUNING.gain * self.share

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
            work = int(partition.work * self.propagation.proof.test_for(partition).units)
            allowed = TUNING.stretch * self._planned(work)
            self._try = _Try(BranchAndBound(self.propagation, partition), share, 0.0, allowed, work)

    def _first_box(self) -> None:
        """The largest box that is proved in one cell, or few. Failing that, the centre shows how to cut parameters."""
        share, first = self.target, spent()
        while share > max(TUNING.thinnest, self.share):
            branching, begun = self._open(share, None), spent()
            if branching.proves_at_once():
                self._cuts, self._known = branching.tree.encode()[0], (share, max(spent() - begun, 1))
                self._keep(share)
                self.report(f"{share:.3g} of the box is proved at once")
            else:
                self.propagation.proof.withdraw(branching.partition)
            share *= TUNING.shrinking if share > 0.05 else TUNING.shrinking**6
        self._work = max(spent() - first, 1)
        if not self.share:
            self._try = _Try(self._open(0.0, None), 0.0, 0.0, math.inf)
        elif not self._known:
            self._known = self.share, self._work
        self._work += self.prepared

    @staticmethod
    def _planned(so_far: float) -> float:
        return max(TUNING.next_box * so_far, TUNING.least_work)

    def _plan(self) -> None:
        """The target is worth a stretch, as nothing follows it."""
        share, planned = self._direct_target, self._planned(self._work)
        if self.awaits_recursion and self.share >= TUNING.before_recursion * self._direct and not self._has_recursed:
            allowed = planned if self.share else math.inf
            self._try = _Try(self._open(self.target, None), self.target, self.share, allowed, is_recursive=True)
            return
        if self._known:
            known, work = self._known
            if known * (TUNING.stretch * planned / work) ** (1 / self._exponent) < share:
                share = max(known * (planned / work) ** (1 / self._exponent), self.share * TUNING.least_step)
        share = min(share, self._direct_target)
        allowed = planned * (TUNING.stretch if share == self._direct_target else TUNING.overrun)
        is_turned, cuts = self._is_turned, self._cuts
        if self.share and self._work >= max(self._other_at, TUNING.least_work) and self._cover:
            is_turned, cuts, allowed = not is_turned, None, TUNING.other_way * planned
            self._other_at = TUNING.growth * self._work
        branching = self._open_cover(share, cuts) if is_turned else self._open(share, cuts)
        self._try = _Try(branching, share, self.share, allowed, is_turned=is_turned)

    def _open_cover(self, share: float, cuts: Cuts | None) -> BranchAndBound:
        assert self._cover is not None
        partition = self.propagation.proof.open(self._cover.frame, self._cover.box(share), timed=True, cuts=cuts)
        return BranchAndBound(self.propagation, partition)

    def _open(self, share: float, cuts: Cuts | None) -> BranchAndBound:
        """`cuts` are those of a smaller box, since a cell that failed there would fail again."""
        loop = self.propagation.proof.loop
        box, recursive = loop.specification.shrunk(share), loop.model.is_disturbed or loop.model.has_jumps
        partition = self.propagation.proof.open(loop.identity, box, timed=True, recursive=recursive, cuts=cuts)
        return BranchAndBound(self.propagation, partition)

    def _keep(self, share: float) -> None:
        self.share = max(self.share, share)

    def _round(self, attempt: _Try) -> None:
        """Estimate what is left whenever the last estimate is far exceeded, and else work outwards."""
        branching, begun, nodes = attempt.branching, spent(), self._wanted(attempt)
        if not len(nodes) or (attempt.is_recursive and self._is_idle(attempt)):
            if (
                attempt.is_turned
                and branching.partition.is_complete
                and self._open(attempt.share, None).proves_at_once()
            ):
                self._keep(attempt.share)
            self._end(attempt, attempt.work * (1 if branching.partition.is_complete else 3))
            return
        if not (attempt.descent or attempt.is_recursive) and attempt.work >= TUNING.stretch * attempt.expected:
            planned = min(attempt.allowed, self._planned(self._work))
            attempt.descent = Descent(branching, nodes, len(nodes), TUNING.generation_share * planned)
        if descent := attempt.descent:
            done = descent.round(nodes)
        else:
            order = np.argsort(attempt.distances[nodes], kind="stable")
            done = branching.round(nodes[order[: min(self.propagation.round_size, max(len(order) // 2, 256))]])
        self._wanted(attempt)
        allowed = max(attempt.allowed, attempt.work)
        is_estimated = descent and (descent.is_finished or descent.left > TUNING.far_beyond * allowed)
        is_due = is_estimated or attempt.work - attempt.examined > TUNING.round_work
        if (len(done.abandoned) or is_due) and not attempt.is_turned:
            some = done.cut[:: 1 + len(done.cut) // TUNING.probes]
            self._examine(attempt, np.r_[done.broken[: TUNING.probes], done.abandoned[: TUNING.probes], some])
            attempt.examined = attempt.work + spent() - begun
        attempt.work += spent() - begun
        if descent and is_estimated:
            attempt.descent, attempt.expected = None, attempt.work + descent.left
            if descent.left > allowed:
                self._end(attempt, attempt.expected)

    def _is_idle(self, attempt: _Try) -> bool:
        """It goes on regardless if nothing else is left to try: no smaller box, and no sweeps."""
        if self.share > TUNING.gain * attempt.gained[0]:
            attempt.gained = self.share, attempt.work
        is_last = self._has_reached(self._direct_target) and not self.propagation.proof.loop.model.is_disturbed
        return attempt.work > 2 * attempt.gained[1] + attempt.allowed and not is_last

    def _wanted(self, attempt: _Try) -> Slots:
        """The open cells that begin within the target. All nearer the centre is proved, and that is kept."""
        branching = attempt.branching
        if attempt.is_turned:  # its cells may lie outside the box, so one that fails says nothing of that
            attempt.distances = np.zeros(len(branching.tree))
            return branching.open_cells[: 0 if len(branching.abandoned) else None]
        new = branching.tree.cells(np.arange(len(attempt.distances), len(branching.tree)))
        attempt.distances = np.r_[attempt.distances, self._shares(*new.transpose(1, 0, 2))]
        inner = attempt.distances[branching.tree.open_leaves].min(initial=math.inf) * (1 - TUNING.thinnest)
        self._keep(min(inner, attempt.share))
        nodes = branching.open_cells
        return nodes[attempt.distances[nodes] < (self.target if attempt.is_recursive else self._direct_target)]

    def _end(self, attempt: _Try, work: float) -> None:
        """`work` is what its whole box took, or would have taken."""
        branching, work = attempt.branching, max(work, 1)
        is_complete = branching.partition.is_complete and self.share >= attempt.share
        if not attempt.is_turned:
            self._lower_ceiling(attempt, attempt.distances[branching.abandoned], attempt.is_recursive)
        elif not is_complete:
            work = max(work, attempt.allowed)
        if attempt.is_recursive:
            self._has_recursed = True
        elif attempt.is_turned != self._is_turned:
            self._is_measured &= not is_complete
        elif self._known and self.share and attempt.share > self._known[0]:
            known, before = self._known
            self._exponent, self._is_measured = _power(attempt.share / known, work / before), True
            self._known = self.share, before * (self.share / known) ** self._exponent
        elif attempt.share:
            self._known = attempt.share, work
        if is_complete:
            self._is_turned = attempt.is_turned
            self._cuts, self._known = branching.tree.encode()[0], (attempt.share, work) if attempt.share else None
        if self.share <= attempt.before:
            self.propagation.proof.withdraw(branching.partition)
        self._work, self._try = self._work + max(attempt.work, 1), None
        fate = "took" if is_complete else "was left at"
        cells = f"{len(branching.tree.leaves)} {'turned ' * attempt.is_turned}cells"
        shown = self.share if self.share == 1 else min(self.share, 0.999)
        self.report(f"{shown:.3g} of the box is proved; a try at {attempt.share:.3g} {fate} {cells}")

    def _lower_ceiling(self, attempt: _Try, shares: Floats, is_final: bool = False) -> None:
        """At these shares are cells that no cutting proves, at least until the cells that they flow into are proved."""
        least = max(float(shares.min(initial=math.inf)), self.share)
        self._direct = min(self._direct, least)
        if is_final or not (attempt.branching.partition.recursive and self.propagation.proof.core):
            self.ceiling = min(self.ceiling, least)

    def _examine(self, attempt: _Try, nodes: Slots) -> None:
        """No cutting helps a cell whose centre fails. If simulation passes it, finer integration may."""
        branching, centres = attempt.branching, attempt.branching.tree.cells(nodes).mean(axis=1)
        failing = centres[~branching.foresee(np.stack([centres, centres], axis=1))] if len(nodes) else centres
        if len(failing):
            simulated = self.examine(failing)
            if simulated == math.inf and self.can_be_finer:
                raise TooCoarse
            self.ceiling = min(self.ceiling, simulated)
            self._lower_ceiling(attempt, self._shares(failing, failing))
        self._lower_ceiling(attempt, attempt.distances[branching.abandoned], attempt.is_recursive)

    def _shares(self, lows: Floats, highs: Floats) -> Floats:
        """The share of the initial box at which each cell begins."""
        low, high = self.propagation.proof.loop.specification.initial.T
        centre, n = (low + high) / 2, len(low)
        gaps = np.maximum(np.maximum(lows[:, :n] - centre, centre - highs[:, :n]), 0)
        return (2 * gaps / np.where(high > low, high - low, math.inf)).max(axis=1)
