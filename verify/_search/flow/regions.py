"""The flow method's search for a region: ever larger boxes about the core, each covered as far as that pays."""

from __future__ import annotations

import math
import time

import numpy as np

from torch_sa._shared import Floats
from verify._check.checker import check_ledger
from verify._check.flow.region import loop_of
from verify._search import reasons
from verify._search.flow.core import find_core
from verify._search.flow.covering import Covering
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.frames import box_in, choose_frame
from verify._search.flow.refining import Effort, climb
from verify._search.flow.staying import Sampler, Staying
from verify._search.state import Search

# A box is left for a larger one once this share of the trajectories that stay in it is proved. The last is done at
# the second share.
_ENOUGH, _NEARLY_ALL = 0.8, 0.997
# The next box is meant to take so many times as long, and at least so many seconds. It must hold this much more.
_GROWTH, _LEAST_SECONDS, _LEAST_GAIN = 4.0, 1.0, 1.02
_LARGEST = 1e4
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**11, 2**16


class RegionSearch:
    """It works in turns. `ceiling` is the volume that simulation shows to be the most there is, once that is known."""

    def __init__(self, search: Search) -> None:
        self._search, self.is_finished, self.volume, self.ceiling = search, False, 0.0, math.inf
        self._covering: Covering | None = None
        self._seconds, self._spent, self._measuring, self._exponent = 0.0, 0.0, 0.0, float(len(search.bounds))

    def run(self, seconds: float = math.inf) -> None:
        """Go on for so long, or until the region stops growing. What is proved is offered along the way."""
        search, begun = self._search, time.monotonic()
        with search.stage("following cells until they reach what is proved"):
            self.is_finished = True  # unless the turn ends in good order
            if self._covering is None and not self._start():
                return
            offered = time.monotonic()
            while (is_growing := self._advance()) and time.monotonic() - begun < seconds:
                if search.deadline.remaining() < 1.5 * self._measuring + 0.2:
                    break
                if time.monotonic() - offered > max(20 * self._measuring, (time.monotonic() - begun) / 2):
                    self._offer()
                    offered = time.monotonic()
            self._offer()
            self.is_finished = not is_growing

    def _start(self) -> bool:
        search, question = self._search, self._search.question
        known = np.abs(question.bounds - question.equilibrium[:, None])
        known = np.where(np.isfinite(known), known, 0).max(axis=1)
        if not known.any() and search.is_plain:
            known = np.linalg.norm(search.linearisation.frame, axis=1)
        dynamics = Dynamics.of(question.whole_model, question.equilibrium, known, search.deadline)
        if dynamics.instability:
            search.obstacle = reasons.unstable(*dynamics.instability)
            return False
        settings = dynamics.settings(40 * dynamics.time_constant + 2000)
        ledger = find_core(
            loop_of(question, settings).specification, dynamics, settings, search.workers, search.deadline
        )
        if ledger is None or ledger.proved_core is None:
            chatters = dynamics.is_on_a_jump and not question.whole_model.is_uncertain
            search.obstacle = reasons.CHATTER if chatters else reasons.no_core(question.whole_model.is_uncertain)
            return False
        self._effort, core = Effort.about(ledger, dynamics, search.deadline, 0), ledger.proved_core.cells
        size = climb(self._effort, _LARGEST if not np.isfinite(question.bounds).any() else 2.0)
        self._offer()
        near = max(size / 4, 1.5 * np.abs(dynamics.excursions(search.deadline)).max())
        self._sample = Sampler(
            dynamics, question.bounds, core.frame, near, settings.longest, search.deadline, np.random.default_rng(0)
        )
        self._frame, self._size = choose_frame(self._effort, self._sample, size)
        self._open(self._staying(self._size, _FEWEST_SAMPLES))
        return True

    def _box(self, size: float) -> Floats:
        return box_in(self._frame, size, self._sample.bounds)

    def _staying(self, size: float, count: int) -> Staying:
        staying = self._sample(self._frame, self._box(size), count, self._effort.ledger.proved_cells())
        self._effort.latest = max(self._effort.latest, 2 * staying.arrival)
        return staying

    def _open(self, staying: Staying) -> None:
        self._covering, self._spent = Covering(self._effort, self._frame, self._box(self._size), staying), 0.0
        self._samples = _FEWEST_SAMPLES

    def _advance(self) -> bool:
        """One round of cells, or the choice of what comes next. False once nothing is left to gain."""
        covering, begun = self._covering, time.monotonic()
        assert covering is not None
        is_last = self.ceiling < math.inf
        if (
            covering.share < (_NEARLY_ALL if is_last else _ENOUGH)
            and not covering.is_exhausted
            and not self._outgrown(covering)
        ):
            covering.round()
            self._spent += time.monotonic() - begun
        elif self._samples < _MOST_SAMPLES and self._outgrown(covering):
            self._samples *= 4
            covering.resample(self._staying(self._size, self._samples))
        elif is_last:
            return False
        else:
            self._grow(covering)
        return True

    def _outgrown(self, covering: Covering) -> bool:
        """Whether the cells are so many that they would fit the samples and little else."""
        return self._samples < _MOST_SAMPLES and len(covering.tree) > covering.staying.count

    def _grow(self, covering: Covering) -> None:
        planned = max(min(_GROWTH * self._spent, self._search.deadline.remaining() / 2), _LEAST_SECONDS)
        factor = float(np.clip((planned / max(self._spent, 1e-3)) ** (1 / self._exponent), 1.05, 2.0))
        while self._size * factor <= _LARGEST and not np.array_equal(self._box(self._size * factor), covering.box):
            staying = self._staying(self._size * factor, _FEWEST_SAMPLES)
            if staying.volume > covering.staying.volume * (1 + 2 / math.sqrt(max(staying.count, 1))):
                self._size *= factor
                self._search.report(f"about {staying.volume:.4g} stays in the next box")
                self._open(staying)
                return
            if factor >= 2:
                break
            factor = min(factor**2, 2.0)
        self.ceiling = covering.staying.volume

    def _offer(self) -> None:
        begun, ledger = time.monotonic(), self._effort.ledger
        checked = check_ledger(ledger, self._search.question)
        self.volume = max(self.volume, checked.region.volume)
        count = sum(np.count_nonzero(account.cells.tree.ranks) for account in ledger.accounts)
        self._search.keep(checked, f"flow of {count + 1} cells")
        self._measuring = time.monotonic() - begun
