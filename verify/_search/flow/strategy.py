"""The flow method's search for a region of attraction: a terminal set, cubes about it, and two ways to pave on."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.checker import Checked, check_proof
from verify._check.flow.proof import FlowProof, Partition
from verify._check.flow.region import FlowRegion, loop_of
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.diagnosis import Diagnosis, instability
from verify._search.flow.branching import Propagation
from verify._search.flow.cubes import climb, highest_cube
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.failures import Explanation
from verify._search.flow.frames import region_frame, state_frame
from verify._search.flow.hints import Hints
from verify._search.flow.landing import LandingSearch, RegionSource
from verify._search.flow.orders import HeaviestFirst, Order, Sweeping
from verify._search.flow.pavings import GrowingPaving
from verify._search.flow.samples import Sampler
from verify._search.flow.tuning import TUNING
from verify._search.method import Method
from verify._search.scheduler import Contender
from verify._search.state import Search
from verify._work import pay, spent


class _Part(Method):
    """A numerical failure ends it."""

    name, work = "flow", 0

    def __init__(self, search: Search) -> None:
        self.search = search

    def step(self) -> None:
        begun = spent()
        with self.search.stage():
            self._advance()
            self.work += spent() - begun
            return
        self.is_finished = True

    @abstractmethod
    def _advance(self) -> None: ...


class RegionSearch(_Part):
    """Its own steps find the terminal set and the cubes. Then its two pavings go on from them.

    It goes on from the flow method's last region in the search's history, or tries the cells of `hints` first.
    Without a terminal set of its own, it lands in a region of the `source`.
    """

    def __init__(self, search: Search, hints: Hints | None = None, source: RegionSource | None = None) -> None:
        super().__init__(search)
        self._source = source
        self._hints, self._next, self.volume = hints, self._examine, 0.0
        self._offered: Checked | None = None
        self._ranked, self._offered_at, self._on_offer = -1, 0, 0
        self.sampler: Sampler | None = None
        self.stage, self.explanation = "examining the loop", Explanation()
        self.heaviest, self.sweeps = _Paving(self, HeaviestFirst), _Paving(self, Sweeping)

    def contenders(self, due: float) -> list[Contender]:
        return [Contender(self, due=due), *(Contender(way, way.share) for way in (self.heaviest, self.sweeps))]

    @property
    def all_work(self) -> int:
        return self.work + self.heaviest.work + self.sweeps.work

    @property
    def has_ended(self) -> bool:
        return self.is_finished and all(way.is_finished or not way.share() for way in (self.heaviest, self.sweeps))

    @property
    def has_nearly_all(self) -> bool:
        """Of the simulated trajectories that stay within the bounds."""
        return any(way.boxes and way.boxes.fresh_share >= TUNING.complete for way in (self.heaviest, self.sweeps))

    @property
    def ceiling(self) -> float:
        """The volume that stays within the bounds, by simulation; infinite until that is known."""
        first, second = (way.boxes.ceiling if way.boxes else math.inf for way in (self.heaviest, self.sweeps))
        return max(first, second) if second < math.inf else first

    @property
    def unproved_share(self) -> float:
        """Of what stays within the bounds, roughly. An estimate that the region has outgrown says nothing."""
        whole = self.ceiling if self.ceiling < math.inf or self.heaviest.is_estimate_stale else self.heaviest.expected
        return 1 - self.search.volume / whole if 0 < self.search.volume < whole else float(self.search.volume <= 0)

    @property
    def evidence(self) -> str:
        """What simulation and a failed cell have shown."""
        tried, failed = self.sampler.tally.totals if self.sampler else (0, 0)
        failure = (
            "leave the bounds or " * bool(np.isfinite(self.search.bounds).any()) + "stay away from the equilibrium"
        )
        return joined(reasons.simulated(tried, failed, failure), self.explanation.text)

    @property
    def is_offer_due(self) -> bool:
        since = self.all_work - self._offered_at
        return since > min(TUNING.between_offers * self._on_offer, max(self._offered_at, 2 * self._on_offer))

    def offer(self) -> None:
        begun, proof = spent(), self.propagation.proof
        count = 1 + sum(int(np.count_nonzero(partition.cells.tree.ranks)) for partition in proof.partitions)
        if count != self._ranked:
            pay(3e7 + 1000 * sum(len(partition.cells.tree) for partition in proof.partitions))
            checked = check_proof(proof, self.search.specification)
            self.search.keep(checked, f"flow of {count} cells", includes=self._offered)
            self._offered, self.volume = checked, max(self.volume, checked.region.volume)
            self._on_offer, self._ranked = spent() - begun, count
        self._offered_at = self.all_work + spent() - begun

    def _advance(self) -> None:
        """A core of its own may yet give no region: that needs a cube which returns to itself in one piece."""
        try:
            self._next()
        except Rejected as fault:
            if self._offered or self._next != self._climb or not self._cores.turn_to_the_source():
                raise
            self.search.rejection, self._hints, self._next = str(fault), None, self._find_core

    def _examine(self) -> None:
        search, specification = self.search, self.search.specification
        search.call.report("following cells until they reach what is proved")
        self.dynamics = dynamics = Dynamics.of(specification.model, specification.equilibrium, self._scales())
        loop = loop_of(specification, dynamics.settings(40 * dynamics.time_constant + 2000))
        earlier = [each.checked for each in search.history if isinstance(each.checked.region, FlowRegion)]
        if earlier and isinstance(region := earlier[-1].region, FlowRegion):
            self._offered = earlier[-1]
            self._begin(region.proof.continued(loop.specification, search.call.test_cells))
        elif obstacle := instability(dynamics):
            search.obstacle, self.is_finished = obstacle, True
        elif dynamics.is_on_a_jump and not dynamics.model.is_uncertain:
            search.obstacle, self.is_finished = reasons.CHATTER, True
        else:
            loop = self._hints.suited(loop) if self._hints else loop
            self._cores = LandingSearch(
                loop, dynamics, search.call.test_cells, self._source, within=specification.bounds
            )
            self._next = self._find_core
            self.stage = "looking for a terminal set about the equilibrium"

    def _scales(self) -> Floats:
        search = self.search
        limits = np.abs(search.bounds - search.specification.equilibrium[:, None])
        known = np.where(np.isfinite(limits), limits, 0).max(axis=1)
        return known if known.any() or not search.is_plain else np.linalg.norm(search.linearisation.frame, axis=1)

    def _find_core(self) -> None:
        if not self._cores.is_finished:
            self._cores.step()
            if self._cores.is_failing:
                self.explanation.note_no_terminal_set(self.dynamics)
        elif self._cores.proof:
            self._begin(self._cores.proof)
        else:
            obstacle = Diagnosis(self._cores.loop.specification).no_terminal_set(self.dynamics)
            self.search.obstacle, self.is_finished = joined(obstacle, self.explanation.text), True

    def _begin(self, proof: FlowProof) -> None:
        self.propagation, self._next = Propagation.about(proof, self.dynamics, 0), self._climb
        self.stage, self.explanation = "paving outwards from the terminal set", Explanation()

    def _climb(self) -> None:
        search, propagation = self.search, self.propagation
        if self._hints and not self._hints.is_finished:
            self._hints.step(propagation)
            if self._hints.is_finished or self.is_offer_due:
                self.offer()
            return
        if not any(partition.recursive for partition in propagation.proof.partitions):
            climb(propagation, 2.0 if np.isfinite(search.bounds).any() else TUNING.largest)
        self.offer()
        size, frame, n = highest_cube(propagation.proof), region_frame(self.dynamics), len(search.bounds)
        sampler = replace(Sampler.about(propagation, self.dynamics, search.bounds, frame, size), at_rest=search.at_rest)
        # The first box has about the volume of the last cube, and room for what does not count as arriving.
        stretch = np.exp(np.linalg.slogdet(frame.inverse @ sampler.core.matrix[:, :n])[1] / n)
        self.first_size = 1.2 * max(size, 2 * sampler.near) * float(stretch)
        self.sampler, self.is_finished = sampler, True


class _Paving(_Part):
    """One way to pave. `rate` is the volume that it has lately gained for a unit of work."""

    def __init__(self, flow: RegionSearch, kind: type[Order]) -> None:
        super().__init__(flow.search)
        self._flow, self._kind, self.rate, self.expected, self._estimated_at = flow, kind, 0.0, math.inf, 0.0
        self.boxes: GrowingPaving | None = None

    @property
    def prospect(self) -> float:
        """The region's volume after as much work again, at that rate."""
        return self._flow.volume + self.rate * self._flow.all_work

    @property
    def is_estimate_stale(self) -> bool:
        """Whether the region has doubled since the volume that stays was `expected`."""
        return self.search.volume > 2 * self._estimated_at

    @property
    def wants_a_rival(self) -> bool:
        """Whether it gains slowly, or has outgrown the bounds, so that its cells lie largely outside them."""
        if self.boxes is None or self.work <= TUNING.before_sweeps:
            return False
        return self.prospect < (1 + TUNING.slow_gain) * self._flow.volume or self.boxes.outgrows_the_bounds

    def share(self) -> float:
        flow, first = self._flow, self._flow.heaviest
        if self.boxes:
            return TUNING.trailing_share
        is_due = self is first or ((first.is_finished or first.wants_a_rival) and np.isfinite(self.search.bounds).all())
        return float(flow.sampler is not None and is_due)

    def _advance(self) -> None:
        flow, boxes = self._flow, self.boxes
        flow.explanation.update(flow.propagation.failed, flow.dynamics.step)
        if (boxes and boxes.is_finished) or (flow.has_nearly_all and flow.all_work > TUNING.polishing):
            flow.offer()
            self.is_finished = True
        elif boxes is None:
            self.boxes = self._opened()
        elif flow.is_offer_due:
            flow.offer()
        elif self is flow.heaviest and self.work > TUNING.before_sweeps and self.is_estimate_stale:
            self.expected, self._estimated_at = boxes.expected(self.search.volume), self.search.volume
        else:
            begun, before = spent(), boxes.gained
            boxes.step()
            took = spent() - begun
            self.rate += (boxes.gained - before - self.rate * took) / (took + self.work / 3 + 1)

    def _opened(self) -> GrowingPaving:
        flow, sampler, size = self._flow, self._flow.sampler, self._flow.first_size
        assert sampler is not None
        if self is flow.sweeps:
            sampler, size = replace(sampler, frame=state_frame(flow.dynamics)), TUNING.largest
        return GrowingPaving(flow.propagation, sampler, size, self._kind, self.search.report, self._earlier(sampler))

    def _earlier(self, sampler: Sampler) -> Partition | None:
        """The last paving of an earlier search that went this way. Those of sweeps fill the bounds along their axes."""
        flow, n = self._flow, len(sampler.bounds)
        for partition in reversed(flow.propagation.proof.partitions):
            matrix = partition.cells.frame.matrix[:, :n]
            corners = partition.cells.frame.origin + partition.cells.tree.box[:n].T @ matrix.T
            is_swept = np.count_nonzero(matrix) == n and np.allclose(corners, sampler.bounds.T, atol=0)
            is_taken = flow.heaviest.boxes and partition is flow.heaviest.boxes.partition
            if partition.recursive and not partition.timed and is_swept == (self is flow.sweeps) and not is_taken:
                return partition
        return None
