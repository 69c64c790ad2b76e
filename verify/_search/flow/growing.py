"""Ever larger boxes in one frame, each covered as far as that pays."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from torch_sa._shared import Floats
from verify._check.sets.cells import Cells
from verify._search.flow.covering import Covering
from verify._search.flow.frames import box_in
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler, Staying

# A box is left for a larger one once this share of the trajectories that stay in it is proved. The last is covered to
# the second share, and is done when new samples show the third. A larger box, or new samples, must add the fourth.
_ENOUGH, _NEARLY_ALL, _DONE, _LEAST_GAIN = 0.7, 0.998, 0.996, 0.002
# The next box is meant to take so many times as long as the last, and at least so many seconds.
_GROWTH, _LEAST_SECONDS = 4.0, 1.0
LARGEST = 1e4
_FEWEST_SAMPLES, _FINAL_SAMPLES, _MOST_SAMPLES = 2**10, 2**12, 2**16
# Fewer trajectories that stay say little of the share that is proved.
_TELLING = 64
# More samples are drawn if that takes no longer than this share of the cells' time so far, or than so many seconds.
_SAMPLING_SHARE, _CHEAP_SECONDS = 0.25, 0.5
# Trajectories are not followed into this share of a box that is covered. One hole there would cost all that pass it,
# so the ball keeps clear of known holes, and the last box does without it.
_SAFE_SHARE = 0.2


class Growing:
    """`ceiling` is the volume that simulation shows to be the most there is in this frame, once that is known.

    `fresh_share` is the share of that which was proved when new samples were last drawn.
    """

    def __init__(
        self, effort: Effort, sampler: Sampler, size: float, kind: type[Covering], report: Callable[[str], None]
    ) -> None:
        self._effort, self._sample, self._kind, self._report = effort, sampler, kind, report
        self.starts_afresh = kind.starts_afresh(effort.proof)
        self._size, self._safe, self._samples, self.fresh_share = size, 0.0, _FEWEST_SAMPLES, -1.0
        self.ceiling, self.is_finished, self._is_thorough = math.inf, False, False
        # The seconds that the present box's cells and the last samples took.
        self._on_cells = self._on_samples = 0.0
        self._open(self._staying(size))

    @property
    def share(self) -> float:
        """The share that is proved of the simulated trajectories that stay in the present box."""
        return self._covering.share

    @property
    def paved(self) -> float:
        """The volume of the present box's proved cells."""
        cells = Cells(self._covering.frame, self._covering.tree)
        return float(np.exp(cells.log_volumes(cells.proved_boxes())).sum())

    def run(self, seconds: float) -> None:
        """At least one step, and more until the seconds have passed."""
        end = time.monotonic() + seconds
        while not self.is_finished:
            self._advance()
            if time.monotonic() > end:
                return

    def _advance(self) -> None:
        """One round of cells, more samples, or a larger box; or find that nothing is left to gain."""
        covering, begun, is_last = self._covering, time.monotonic(), self.ceiling < math.inf
        is_covered = covering.share >= (_NEARLY_ALL if is_last else _ENOUGH) or covering.is_exhausted
        if is_covered and is_last:
            self._look_afresh()
        elif self._wants_samples():
            self._resample(4 * self._samples)
        elif not is_covered:
            covering.round()
            self._on_cells += time.monotonic() - begun
        else:
            self._grow()

    def expected(self, proved: float) -> float:
        """Roughly the volume that stays within the bounds: that in ever larger boxes, until they add little."""
        if self.ceiling < math.inf:
            return self.ceiling
        size, volume = self._size, self._covering.staying.volume
        while size < LARGEST and np.isfinite(self._sample.bounds).any():
            staying = self._sample(self._box(size := 2 * size), _FEWEST_SAMPLES, [], self._safe)
            volume = max(volume, staying.volume)
            if np.count_nonzero(staying.sizes > size / 2) <= staying.count / 2 or proved < volume / 10:
                break
        return volume

    def _box(self, size: float) -> Floats:
        return box_in(self._sample.frame, size, self._sample.bounds)

    def _staying(self, size: float) -> Staying:
        begun, proved = time.monotonic(), [] if self.starts_afresh else self._effort.proof.proved_cells()
        staying = self._sample(self._box(size), self._samples, proved, self._safe, self._is_thorough)
        self._effort.latest = max(self._effort.latest, 2 * staying.arrival)
        self._on_samples = time.monotonic() - begun
        return staying

    def _open(self, staying: Staying) -> None:
        self._covering = self._kind(self._effort, self._sample.frame, self._box(self._size), staying)
        self._on_cells = 0.0

    def _resample(self, count: int) -> None:
        self._samples = count
        self._covering.resample(self._staying(self._size))
        if self.ceiling < math.inf:
            self.ceiling = self._covering.staying.volume

    def _look_afresh(self) -> None:
        """The cells were chosen for the samples, so only new samples tell whether they are enough."""
        is_few = len(self._covering.tree) > self._covering.staying.count and self._can_afford_more()
        self._is_thorough, before = True, self.fresh_share
        self._resample(max(self._samples * (4 if is_few else 1), _FINAL_SAMPLES))
        self.fresh_share = self.share if self._covering.staying.count >= _TELLING else 0.0
        self.is_finished = self.share >= _DONE or self.fresh_share < before + _LEAST_GAIN

    def _can_afford_more(self) -> bool:
        return self._samples < _MOST_SAMPLES and 16 * self._on_samples < self._effort.deadline.remaining()

    def _wants_samples(self) -> bool:
        """Cells that outnumber the samples would fit those and little else."""
        seconds, count = 4 * self._on_samples, self._covering.staying.count
        is_few = len(self._covering.tree) > count or count < _TELLING
        is_cheap = seconds < max(_SAMPLING_SHARE * self._on_cells, _CHEAP_SECONDS)
        return is_few and is_cheap and self._can_afford_more()

    def _grow(self) -> None:
        """Open a larger box, or find that no more trajectories would stay in one."""
        covering, factor = self._covering, self._next_factor()
        if covering.share >= _ENOUGH and not self._sample.dynamics.model.is_uncertain:
            typical = min(self._size, float(np.quantile(np.r_[0, covering.staying.sizes], 0.5)))
            self._safe = min(_SAFE_SHARE * typical, covering.nearest_open / 2)
        samples, self._samples = self._samples, max(self._samples // 4, _FEWEST_SAMPLES)
        while self._size * factor <= LARGEST and not np.array_equal(self._box(self._size * factor), covering.box):
            staying = self._staying(self._size * factor)
            if np.count_nonzero(staying.sizes > self._size) > _LEAST_GAIN * staying.count:
                self._size *= factor
                self._report(f"about {staying.volume:.4g} stays in the next box, by simulation")
                self._open(staying)
                return
            if factor >= 1.3:
                break
            factor = 1.3
        self._safe, self._samples, self.ceiling = 0.0, samples, covering.staying.volume

    def _next_factor(self) -> float:
        planned = min(_GROWTH * self._on_cells, self._effort.deadline.remaining() / 2)
        planned = max(planned, _LEAST_SECONDS, 4 * self._on_samples)
        return float(np.clip((planned / max(self._on_cells, 1e-3)) ** (1 / (len(self._covering.box) + 2)), 1.05, 2.0))
