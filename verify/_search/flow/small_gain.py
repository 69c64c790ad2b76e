"""The search for a core by small gain: pieces that keep their ranges, their narrowing, and a cube that enters them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map, Rejected
from verify._check.flow.certificate import Core, Paving
from verify._check.flow.core import entering
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import Tubes
from verify._check.sets.boxes import bisect, cube, over_all_steps
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._check.small_gain.conditions import Piece, SmallGain, check_small_gain, contracts
from verify._model.specification import Specification
from verify._search.flow.branching import Bisection
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.ranges import LEVELS, Kept, RangeSearch
from verify._search.flow.tuning import TUNING
from verify._work import spent


class SmallGainSearch:
    """`core` is what it has found once it `is_finished`. Its ranges keep the limits of `specification`.

    If the equilibrium `stays_put`, a contraction makes it the ending. Unless it `narrows`, it does so only for the
    sake of a contraction.
    """

    def __init__(
        self,
        loop: FlowLoop,
        specification: Specification,
        dynamics: Dynamics,
        mapper: Map,
        stays_put: bool,
        narrows: bool = True,
    ) -> None:
        self._loop, self._specification, self._dynamics, self._mapper = loop, specification, dynamics, mapper
        self._stays_put, self._may_contract = stays_put, not (loop.model.n_roundings or dynamics.is_on_a_jump)
        self._next: Callable[[], None] = self._begin
        self._narrows = narrows
        self._open, self._cuts, self._kept = [loop.model.parameters], list[int](), list[tuple[Floats, Kept]]()
        self._narrowings, self._narrowing_work, self._contracts = list[int](), 0, False
        self.core: Core | None = None
        self.is_finished = False

    def step(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._next()
        except Rejected:
            self.is_finished = True

    @property
    def is_sharp(self) -> bool:
        """Whether no other core could say much more: it contracts if it may, and is near the linear bound."""
        if self.core is None or self._contracts != self._may_contract:
            return False
        if not self._narrows:
            return True
        linear = over_all_steps(np.array([kept.linear[: self._loop.n] for _, kept in self._kept]))
        least = np.ptp(linear, axis=1) + TUNING.negligible * self._dynamics.scales
        return bool((np.ptp(self._hull(self._pieces), axis=1) / least).mean() < TUNING.sharp)

    def _begin(self) -> None:
        """No piece has more room than the middle of the parameters' ranges."""
        ranges, parameters = RangeSearch(self._specification, self._dynamics), self._open[0]
        middle = parameters.mean(axis=1)[:, None].repeat(2, axis=1)
        found = ranges.best(middle, 0, TUNING.ample_level) or ranges.best(
            middle, TUNING.ample_level + 1, len(LEVELS) - 1
        )
        if not found and ranges.has_stairs:
            ranges.takes_stairs_widely = not ranges.takes_stairs_widely
            found = ranges.best(middle, 0, len(LEVELS) - 1)
        self._ranges, self._next, self.is_finished = ranges, self._cover, not found
        if found:
            self._highest = found.level
            if not len(parameters):
                self._open, self._cuts, self._kept = [], [0], [(parameters, found)]

    def _cover(self) -> None:
        """Pieces are taken generation by generation, which is the order of a certificate."""
        if not self._open:
            self._pieces = [Piece(parameters, kept.inner) for parameters, kept in self._kept]
            self._next = self._narrow
            return
        parameters, count, lowest = self._open[0], len(self._open) + len(self._kept), len(LEVELS) - 1
        if count < TUNING.few_pieces:
            lowest = min(max(self._highest + 1, TUNING.ample_level), lowest)
        if found := self._ranges.best(parameters, self._highest, lowest):
            self._open, self._cuts, self._kept = self._open[1:], [*self._cuts, 0], [*self._kept, (parameters, found)]
        elif count >= TUNING.most_pieces or self._has_a_bad_corner(parameters, count):
            self.is_finished = True
        else:
            axis = self._ranges.worst_parameter(parameters)
            halves = bisect(parameters.T[None], np.array([axis])).transpose(0, 2, 1)
            self._open, self._cuts = [*self._open[1:], *halves], [*self._cuts, axis + 1]

    def _has_a_bad_corner(self, parameters: Floats, count: int) -> bool:
        """No cutting helps a single value that fails. One is tried at the first cut, and at every few after it."""
        ends = np.random.default_rng(count).integers(2, size=len(parameters))
        corners = [parameters[np.arange(len(ends)), each] for each in (ends, 1 - ends)] if count % 4 == 1 else []
        return not all(self._ranges.best(np.c_[each, each], *[len(LEVELS) - 1] * 2) for each in corners)

    def _narrow(self) -> None:
        """Another round while that pays, and else a halving of every piece."""
        begun, widths = spent(), np.ptp(self._hull(self._pieces), axis=1)
        is_done = len(self._narrowings) >= TUNING.most_narrowings or not (self._narrows or self._may_contract)
        is_done = is_done or ((self._stays_put or not self._narrows) and self._is_contraction())
        if not is_done and (widths > TUNING.negligible * self._dynamics.scales).any():
            cuts, pieces = [0], self._narrowed(self._pieces, 0)
            took = spent() - begun
            is_affordable = self._narrowing_work + 6 * took < TUNING.halving_work
            if self._gain(pieces) < TUNING.worth_halving and is_affordable and self._loop.model.parameters.size:
                widest = max(pieces, key=lambda each: (np.ptp(each.ranges[: len(widths)], axis=1) / widths).sum())
                axis = self._ranges.worst_parameter(widest.parameters, widest.ranges)
                # The states gain only in the next round, once the lines are taken on the halves' own ranges.
                halves = self._narrowed(self._pieces, axis + 1)
                later = self._narrowed(halves, 0)
                if len(later) > len(pieces) and later is not halves and self._gain(later) > 2 * TUNING.worth_halving:
                    cuts, pieces, took = [axis + 1, 0], later, 4 * took
            if self._gain(pieces) > TUNING.worth_narrowing:
                self._pieces, self._narrowings = pieces, [*self._narrowings, *cuts]
                self._narrowing_work += took
                return
        self._contracts, self._next = self._is_contraction(), self._enter

    def _narrowed(self, pieces: list[Piece], cut: int) -> list[Piece]:
        """Narrow ranges may fail, as within one step of a quantiser. Then nothing is gained."""
        try:
            return [part for each in pieces for part in each.narrowed(self._ranges.signals, self._ranges.detail, cut)]
        except Rejected:
            return pieces

    def _hull(self, pieces: list[Piece]) -> Floats:
        return over_all_steps(np.array([piece.ranges[: self._loop.n] for piece in pieces]))

    def _gain(self, pieces: list[Piece]) -> float:
        """The greatest share by which a state's ultimate bound narrows, unless that was negligible already."""
        before, after = (np.ptp(self._hull(each), axis=1) for each in (self._pieces, pieces))
        return float(((before - after) / np.maximum(before, TUNING.negligible * self._dynamics.scales)).max())

    def _is_contraction(self) -> bool:
        signals, detail = self._ranges.signals, self._ranges.detail
        try:
            return self._may_contract and all(contracts(signals, piece, detail) for piece in self._pieces)
        except Rejected:
            return False

    def _enter(self) -> None:
        loop, ranges = self._loop, np.array([kept.ranges for _, kept in self._kept])
        cuts = np.array(self._cuts, dtype=np.uint8)
        claim = SmallGain(cuts, ranges, self._ranges.detail, tuple(self._narrowings), self._contracts)
        proved, frame = check_small_gain(loop.specification, claim), self._dynamics.frame(follows_parameters=True)
        box = proved.settles_in + TUNING.slack * np.ptp(proved.settles_in, axis=1)[:, None] * [-1, 1]
        box = np.clip(box, proved.hull[:, :1], proved.hull[:, 1:])
        test = replace(entering(loop, frame, proved.starts), latest=int(8 * self._dynamics.time_constant))
        margin = float(np.linalg.norm(loop.settings.metric, axis=0) @ (2 * np.ptp(proved.hull, axis=1)))
        for most_tubes, size in ((count, size) for count in (1, 16 * len(ranges) + 16) for size in TUNING.cone_sizes):
            tree = loop.cells(frame, cube(loop.n, size)).tree
            if tubes := Bisection(self._mapper, most_tubes)(test, tree, margin):
                settles_in = None if self._stays_put and self._contracts else box
                self.core = Core(paving_of(frame, tree, tubes), None, 0, settles_in, claim)
                break
        self.is_finished = True


def paving_of(frame: Frame, tree: Tree, tubes: Tubes) -> Paving:
    """A core's cells, all of which these tubes prove."""
    (cuts, ranks), work = tree.encode(), int(tubes.work.sum())
    return Paving(frame.origin, frame.matrix, tree.box[: len(frame.origin)], cuts, np.ones_like(ranks), work)
