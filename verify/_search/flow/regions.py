"""The flow method's search for a region: two ways to pave it, which take turns by what each is gaining."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import single_threaded_blas
from verify._check.checker import Checked, check_proof
from verify._check.flow.proof import FlowProof
from verify._check.flow.region import loop_of
from verify._runtime.deadline import OutOfTime
from verify._search import reasons
from verify._search.diagnosis import Diagnosis, instability
from verify._search.flow.core import find_core
from verify._search.flow.covering import HeaviestFirst
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.frames import region_frame, state_frame
from verify._search.flow.growing import LARGEST, Growing
from verify._search.flow.ladder import climb
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler
from verify._search.flow.sweeping import Sweeping
from verify._search.state import Search

# With this share of what stays, the search is complete, and goes on for at most the second share of the time limit.
_COMPLETE, _POLISHING_SHARE = 0.98, 0.25
# A turn lasts this share of the time so far, and at least so many times as long as measuring the region after it.
_TURN, _OFFERS_IN_A_TURN = 0.5, 10
# Sweeps begin once a turn adds less than this share to the region. The way that gains less gets the second share of
# the other's time, or the third while it has proved no cell.
_SLOW_GAIN, _TRAILING_SHARE, _BARREN_SHARE = 0.25, 0.2, 0.05


@dataclass(eq=False)
class _Way:
    """`rate` is the volume that its last turn gained in a second. `seconds` count from when it had a rival."""

    boxes: Growing
    seconds: float = 0.0
    rate: float = math.inf


def search_by_flow(search: Search, flow: RegionSearch | None = None) -> None:
    """Begin, or go on, until the region stops growing or the time runs out."""
    flow = flow or RegionSearch(search)
    if not flow.is_finished:
        flow.run()
    if not flow.is_finished:
        raise OutOfTime


class RegionSearch:
    """It can stop after any round and go on later."""

    def __init__(self, search: Search) -> None:
        self._search, self.is_finished, self._ways = search, False, list[_Way]()
        self._on_offer, self._offered_cells, self._volume, self._spent = 0.0, -1, 0.0, 0.0
        self._polishing_end = time.monotonic() + _POLISHING_SHARE * search.deadline.remaining()
        self._offered: Checked | None = None

    def run(self, seconds: float = math.inf) -> None:
        """Go on for so long, or until the region stops growing. What is proved is offered after each turn."""
        end = time.monotonic() + seconds
        with self._search.stage("following cells until they reach what is proved"), single_threaded_blas:
            if self._ways or self._start():
                while choice := self._next_turn():
                    if time.monotonic() > end or self._spare_seconds <= 0:
                        return
                    self._turn(*choice, end)
        self.is_finished = True

    @property
    def ceiling(self) -> float:
        """The volume that simulation shows to be the most there is, once that is known."""
        first, *others = [way.boxes.ceiling for way in self._ways] or [math.inf]
        return max([first, *filter(math.isfinite, others)])

    @property
    def is_complete(self) -> bool:
        """Whether it has ended with nearly all the simulated trajectories that stay within the bounds."""
        return self.is_finished and self._has_nearly_all

    @property
    def _has_nearly_all(self) -> bool:
        return any(way.boxes.fresh_share >= _COMPLETE for way in self._ways)

    @cached_property
    def expected(self) -> float:
        """Roughly the volume that stays within the bounds."""
        return self._ways[0].boxes.expected(self._search.volume) if self._ways else math.inf

    @property
    def _spare_seconds(self) -> float:
        """Those left, but for the last offer's."""
        return self._search.deadline.remaining() - 1.5 * self._on_offer - 0.2

    def _next_turn(self) -> tuple[_Way, float] | None:
        """The way that gains most, unless the other is owed time; and for how long."""
        if self._has_nearly_all and time.monotonic() > self._polishing_end:
            return None
        seconds = max(_TURN * self._spent, _OFFERS_IN_A_TURN * self._on_offer)
        if len(self._ways) == 1 and self._wants_sweeps(self._ways[0], seconds):
            self._begin_sweeps()
        ways = sorted((way for way in self._ways if not way.boxes.is_finished), key=lambda way: -way.rate)
        if len(ways) < 2:
            return (ways[0], seconds) if ways else None
        leading, trailing = ways
        if leading.rate == math.inf:
            return leading, seconds / 4
        owed = _TRAILING_SHARE if trailing.boxes.paved else _BARREN_SHARE
        return (trailing, owed * self._spent) if trailing.seconds < owed * leading.seconds else (leading, seconds)

    def _wants_sweeps(self, first: _Way, seconds: float) -> bool:
        is_slow = first.boxes.is_finished or first.rate * seconds < _SLOW_GAIN * self._volume
        return is_slow and bool(np.isfinite(self._search.bounds).all()) and self._spare_seconds > 0

    def _begin_sweeps(self) -> None:
        sampler = replace(self._sample, frame=state_frame(self._sample.dynamics))
        self._ways[0].seconds = 0.0
        self._ways.append(_Way(Growing(self._effort, sampler, LARGEST, Sweeping, self._search.report)))

    def _turn(self, way: _Way, seconds: float, end: float) -> None:
        """Cells that rest on no others must first catch up with the region, and that counts as a gain too."""
        begun, before, starts_afresh = time.monotonic(), self._volume, way.boxes.starts_afresh
        paved = way.boxes.paved if starts_afresh else 0.0
        way.boxes.run(min(seconds, end - begun, self._spare_seconds))
        took = time.monotonic() - begun
        self._offer()
        caught_up = min(way.boxes.paved, before) - paved if starts_afresh else 0.0
        way.seconds, self._spent = way.seconds + took, self._spent + took
        way.rate = (self._volume - before + max(caught_up, 0)) / max(took, 1e-3)

    def _start(self) -> bool:
        search, specification = self._search, self._search.specification
        dynamics = Dynamics.of(specification.model, specification.equilibrium, self._scales(), search.deadline)
        proof = self._proof(dynamics)
        if proof is None or proof.proved_core is None:
            return False
        self._effort, core = Effort.about(proof, dynamics, search.deadline, 0), proof.proved_core.cells.frame
        size = climb(self._effort, 2.0 if np.isfinite(specification.bounds).any() else LARGEST)
        self._offer()
        frame = region_frame(dynamics)
        sampler = Sampler.about(self._effort, dynamics, specification.bounds, frame, search.workers, size)
        self._sample = replace(sampler, at_rest=search.at_rest)
        # The first box has about the volume of the last cube, and room for what does not count as arriving.
        n = len(dynamics.centre)
        stretch = np.exp(np.linalg.slogdet(frame.inverse @ core.matrix[:, :n])[1] / n)
        first = 1.2 * max(size, 2 * sampler.near) * float(stretch)
        self._ways.append(_Way(Growing(self._effort, self._sample, first, HeaviestFirst, search.report)))
        return True

    def _scales(self) -> Floats:
        search = self._search
        limits = np.abs(search.bounds - search.specification.equilibrium[:, None])
        known = np.where(np.isfinite(limits), limits, 0).max(axis=1)
        return known if known.any() or not search.is_plain else np.linalg.norm(search.linearisation.frame, axis=1)

    def _proof(self, dynamics: Dynamics) -> FlowProof | None:
        search, model = self._search, dynamics.model
        if obstacle := instability(dynamics, search.deadline):
            search.obstacle = obstacle
        elif dynamics.is_on_a_jump and not model.is_uncertain:
            search.obstacle = reasons.CHATTER
        else:
            settings = dynamics.settings(40 * dynamics.time_constant + 2000)
            specification = loop_of(search.specification, settings).specification
            if proof := find_core(specification, dynamics, settings, search.workers, search.deadline):
                return proof
            search.obstacle = Diagnosis(specification).no_terminal_set(dynamics, search.deadline)
        return None

    def _offer(self) -> None:
        begun, proof = time.monotonic(), self._effort.proof
        count = 1 + sum(int(np.count_nonzero(partition.cells.tree.ranks)) for partition in proof.partitions)
        if count == self._offered_cells:
            return
        checked = check_proof(proof, self._search.specification)
        self._search.keep(checked, f"flow of {count} cells", includes=self._offered)
        self._offered, self._volume = checked, max(self._volume, checked.region.volume)
        self._on_offer, self._offered_cells = time.monotonic() - begun, count
