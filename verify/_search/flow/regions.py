"""The flow method's search for a region: ever larger boxes about the core, each covered as far as that pays."""

from __future__ import annotations

import math
import time
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats
from verify._check.checker import check_ledger
from verify._check.flow.ledger import Ledger
from verify._check.flow.region import loop_of
from verify._runtime.deadline import OutOfTime
from verify._search import reasons
from verify._search.flow.core import find_core
from verify._search.flow.covering import Covering
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.frames import box_in, region_frame
from verify._search.flow.ladder import climb
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler, Staying
from verify._search.state import Search

# A box is left for a larger one once this share of the trajectories that stay in it is proved. The last is done at
# the second share. A larger box must add the third share.
_ENOUGH, _NEARLY_ALL, _LEAST_GAIN = 0.7, 0.999, 0.002
_COMPLETE = 0.97
# The next box is meant to take so many times as long as the last, and at least so many seconds.
_GROWTH, _LEAST_SECONDS = 4.0, 1.0
_LARGEST = 1e4
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**10, 2**17
# More samples are drawn if that takes no longer than this share of the cells' time so far, or than so many seconds.
_SAMPLING_SHARE, _CHEAP_SECONDS = 0.25, 1.0
# Trajectories are not followed into this share of a box that is covered. One hole there would cost all that pass it,
# so the ball keeps clear of known holes, and the last box does without it.
_SAFE_SHARE = 0.2


def search_by_flow(search: Search, flow: RegionSearch | None = None) -> None:
    """Begin, or go on, until the region stops growing or the time runs out."""
    flow = flow or RegionSearch(search)
    if not flow.is_finished:
        flow.run()
    if not flow.is_finished:
        raise OutOfTime


class RegionSearch:
    """It works in turns. `ceiling` is the volume that simulation shows to be the most there is, once that is known."""

    def __init__(self, search: Search) -> None:
        self._search, self.is_finished, self.ceiling = search, False, math.inf
        self._covering: Covering | None = None
        self._size, self._safe, self._samples = 0.0, 0.0, _FEWEST_SAMPLES
        # The seconds that the present box's cells, the last samples and the last offer took.
        self._on_cells = self._on_samples = self._on_offer = 0.0
        self._offered_steps = -1

    def run(self, seconds: float = math.inf) -> None:
        """Go on for so long, or until the region stops growing. What is proved is offered along the way."""
        search, begun = self._search, time.monotonic()
        with search.stage("following cells until they reach what is proved"):
            if self._covering is not None or self._start():
                offered = time.monotonic()
                while self._advance():
                    now = time.monotonic()
                    if now - begun > seconds or search.deadline.remaining() < 1.5 * self._on_offer + 0.2:
                        self._offer()
                        return
                    if now - offered > max(20 * self._on_offer, (now - search.started) / 2):
                        self._offer()
                        offered = time.monotonic()
                self._offer()
        self.is_finished = True

    @property
    def is_complete(self) -> bool:
        """Whether it has ended with nearly all the simulated trajectories that stay within the bounds."""
        return (
            self.is_finished and self.ceiling < math.inf and bool(self._covering and self._covering.share >= _COMPLETE)
        )

    @cached_property
    def expected(self) -> float:
        """Roughly the volume that stays within the bounds: that in ever larger boxes, until they add little."""
        if self._covering is None or self.ceiling < math.inf:
            return self.ceiling
        size, volume = self._size, self._covering.staying.volume
        while size < _LARGEST and np.isfinite(self._sample.bounds).any():
            staying = self._sample(self._box(size := 2 * size), _FEWEST_SAMPLES, [], self._safe)
            volume = max(volume, staying.volume)
            if np.count_nonzero(staying.sizes > size / 2) <= staying.count / 2 or self._search.volume < volume / 10:
                break
        return volume

    def _start(self) -> bool:
        search, question = self._search, self._search.question
        dynamics = Dynamics.of(question.whole_model, question.equilibrium, self._scales(), search.deadline)
        ledger = self._ledger(dynamics)
        if ledger is None or ledger.proved_core is None:
            return False
        self._effort, core = Effort.about(ledger, dynamics, search.deadline, 0), ledger.proved_core.cells.frame
        size = climb(self._effort, 2.0 if np.isfinite(question.bounds).any() else _LARGEST)
        self._offer()
        near, frame = max(size / 4, 1.5 * np.abs(dynamics.excursions(search.deadline)).max()), region_frame(dynamics)
        longest = ledger.loop.settings.longest
        self._sample = Sampler(dynamics, question.bounds, frame, core, near, longest, search.deadline, search.workers)
        # The first box has about the volume of the last cube, and room for what does not count as arriving.
        n = len(dynamics.centre)
        stretch = np.exp(np.linalg.slogdet(frame.inverse @ core.matrix[:, :n])[1] / n)
        self._size = 1.2 * max(size, 2 * near) * float(stretch)
        self._open(self._staying(self._size))
        return True

    def _scales(self) -> Floats:
        search = self._search
        limits = np.abs(search.bounds - search.question.equilibrium[:, None])
        known = np.where(np.isfinite(limits), limits, 0).max(axis=1)
        return known if known.any() or not search.is_plain else np.linalg.norm(search.linearisation.frame, axis=1)

    def _ledger(self, dynamics: Dynamics) -> Ledger | None:
        search, model = self._search, dynamics.model
        if dynamics.instability:
            search.obstacle = reasons.unstable(*dynamics.instability)
        elif dynamics.is_on_a_jump and not model.is_uncertain:
            search.obstacle = reasons.CHATTER
        else:
            settings = dynamics.settings(40 * dynamics.time_constant + 2000)
            specification = loop_of(search.question, settings).specification
            if ledger := find_core(specification, dynamics, settings, search.workers, search.deadline):
                return ledger
            search.obstacle = reasons.no_core(model.is_uncertain)
        return None

    def _box(self, size: float) -> Floats:
        return box_in(self._sample.frame, size, self._sample.bounds)

    def _staying(self, size: float) -> Staying:
        begun = time.monotonic()
        staying = self._sample(self._box(size), self._samples, self._effort.ledger.proved_cells(), self._safe)
        self._effort.latest = max(self._effort.latest, 2 * staying.arrival)
        self._on_samples = time.monotonic() - begun
        return staying

    def _open(self, staying: Staying) -> None:
        self._covering, self._on_cells = Covering(self._effort, self._sample.frame, self._box(self._size), staying), 0.0

    def _advance(self) -> bool:
        """One round of cells, more samples, or a larger box. False once nothing is left to gain."""
        covering, begun = self._covering, time.monotonic()
        assert covering is not None
        is_last = self.ceiling < math.inf
        is_covered = covering.share >= (_NEARLY_ALL if is_last else _ENOUGH) or covering.is_exhausted
        if self._wants_samples(covering, is_covered and is_last):
            self._samples *= 4
            covering.resample(self._staying(self._size))
            self.ceiling = covering.staying.volume if is_last else math.inf
        elif not is_covered:
            covering.round()
            self._on_cells += time.monotonic() - begun
        elif is_last:
            return False
        else:
            self._grow(covering)
        return True

    def _wants_samples(self, covering: Covering, is_used_up: bool) -> bool:
        """Cells that outnumber the samples would fit those and little else."""
        seconds = 4 * self._on_samples
        is_few = (
            is_used_up or len(covering.tree) > covering.staying.count or covering.staying.count < _FEWEST_SAMPLES / 16
        )
        is_cheap = seconds < max(_SAMPLING_SHARE * self._on_cells, _CHEAP_SECONDS) or (
            is_used_up and self._samples < 2**14
        )
        return self._samples < _MOST_SAMPLES and is_few and is_cheap and seconds < self._search.deadline.remaining() / 4

    def _grow(self, covering: Covering) -> None:
        """Open a larger box, or find that no more trajectories would stay in one."""
        planned = max(
            min(_GROWTH * self._on_cells, self._search.deadline.remaining() / 2), _LEAST_SECONDS, 4 * self._on_samples
        )
        factor = float(np.clip((planned / max(self._on_cells, 1e-3)) ** (1 / (len(covering.box) + 2)), 1.05, 2.0))
        if covering.share >= _ENOUGH and not self._sample.dynamics.model.is_uncertain:
            typical = min(self._size, float(np.quantile(np.r_[0, covering.staying.sizes], 0.5)))
            self._safe = min(_SAFE_SHARE * typical, covering.nearest_open / 2)
        self._samples = max(self._samples // 4, _FEWEST_SAMPLES)
        while self._size * factor <= _LARGEST and not np.array_equal(self._box(self._size * factor), covering.box):
            staying = self._staying(self._size * factor)
            if np.count_nonzero(staying.sizes > self._size) > _LEAST_GAIN * staying.count:
                self._size *= factor
                self._search.report(f"about {staying.volume:.4g} stays in the next box, by simulation")
                self._open(staying)
                return
            if factor >= 1.3:
                break
            factor = 1.3
        if self._safe:
            self._safe = 0.0
            covering.resample(self._staying(self._size))
        self.ceiling = covering.staying.volume

    def _offer(self) -> None:
        if self._effort.steps == self._offered_steps:
            return
        begun, ledger = time.monotonic(), self._effort.ledger
        count = 1 + sum(np.count_nonzero(account.cells.tree.ranks) for account in ledger.accounts)
        self._search.keep(check_ledger(ledger, self._search.question), f"flow of {count} cells")
        self._on_offer, self._offered_steps = time.monotonic() - begun, self._effort.steps
