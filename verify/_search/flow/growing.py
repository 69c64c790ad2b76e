"""Ever larger boxes in one frame, each covered as far as that pays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.proof import Partition
from verify._search.flow.covering import Covering
from verify._search.flow.frames import box_in
from verify._search.flow.refining import Effort
from verify._search.flow.staying import Sampler, Staying
from verify._work import SECOND, spent

# A box is left for a larger one once this share of the trajectories that stay in it is proved. The last is covered to
# the second share, and is done when new samples show the third. A larger box, or new samples, must add the fourth.
_ENOUGH, _NEARLY_ALL, _DONE, _LEAST_GAIN = 0.7, 0.998, 0.996, 0.002
# The next box is meant to take so many times the work of the last, and at least so much.
_GROWTH, _LEAST_WORK = 4.0, 2 * SECOND
LARGEST = 1e4
_FEWEST_SAMPLES, _FINAL_SAMPLES, _MOST_SAMPLES = 2**10, 2**12, 2**16
# Fewer trajectories that stay say little of the share that is proved.
_TELLING = 64
# More samples are drawn if that takes no more than this share of the cells' work so far, or than so much.
_SAMPLING_SHARE, _CHEAP_WORK = 0.25, SECOND
# Trajectories are not followed into this share of a box that is covered. One hole there would cost all that pass it,
# so the ball keeps clear of known holes, and the last box does without it.
_SAFE_SHARE = 0.2


class Growing:
    """`ceiling` is the volume that simulation shows to be the most there is in this frame, once that is known.

    `fresh_share` is the share of that which was proved when new samples were last drawn. `gained` is the volume that
    its cells have added, by the samples.
    """

    def __init__(
        self,
        effort: Effort,
        sampler: Sampler,
        size: float,
        kind: type[Covering],
        report: Callable[[str], None],
        partition: Partition | None = None,
    ) -> None:
        """It goes on with the cells of the `partition`, if there is one, in their own frame and box."""
        if partition:
            box = partition.cells.tree.box[: len(sampler.bounds)]
            sampler, size = replace(sampler, frame=partition.cells.frame), float(np.abs(box).max())
        self._effort, self._sample, self._kind, self._report = effort, sampler, kind, report
        self.starts_afresh = kind.starts_afresh(effort.proof)
        self._size, self._safe, self._samples, self.fresh_share = size, 0.0, _FEWEST_SAMPLES, -1.0
        self.ceiling, self.gained, self.is_finished, self._is_thorough = math.inf, 0.0, False, False
        # The work that the present box's cells and the last samples took.
        self._on_cells = self._on_samples = 0.0
        if partition:
            self._covering = kind(effort, partition, self._staying(box))
            self._on_cells = partition.work * effort.proof.test_for(partition).units
        else:
            self._open(size, self._staying(self._box(size)))

    @property
    def share(self) -> float:
        """The share that is proved of the simulated trajectories that stay in the present box."""
        return self._covering.share

    @property
    def partition(self) -> Partition:
        return self._covering.partition

    @property
    def has_proved_cells(self) -> bool:
        return bool(self._covering.tree.is_proved.any())

    def step(self) -> None:
        """One round of cells, more samples, or a larger box; or find that nothing is left to gain."""
        covering, begun, is_last = self._covering, spent(), self.ceiling < math.inf
        is_covered = covering.share >= (_NEARLY_ALL if is_last else _ENOUGH) or covering.is_exhausted
        if is_covered and is_last:
            self._look_afresh()
        elif self._wants_samples():
            self._resample(4 * self._samples)
        elif not is_covered:
            before = covering.share
            covering.round()
            self.gained += (covering.share - before) * covering.staying.volume
            self._on_cells += spent() - begun
        else:
            self._grow()

    def expected(self, proved: float) -> float:
        """Roughly the volume that stays within the bounds: that in ever larger boxes, until they add little."""
        size, volume = self._size, self._covering.staying.volume
        while size < LARGEST and np.isfinite(self._sample.bounds).any():
            staying = self._sample(self._box(size := 2 * size), _FEWEST_SAMPLES, [], self._safe)
            volume = max(volume, staying.volume)
            if np.count_nonzero(staying.sizes > size / 2) <= staying.count / 2 or proved < volume / 10:
                break
        return volume

    def _box(self, size: float) -> Floats:
        return box_in(self._sample.frame, size, self._sample.bounds)

    def _staying(self, box: Floats) -> Staying:
        begun, proved = spent(), [] if self.starts_afresh else self._effort.proof.proved_cells()
        staying = self._sample(box, self._samples, proved, self._safe, self._is_thorough)
        self._effort.latest = max(self._effort.latest, 2 * staying.arrival)
        self._on_samples = spent() - begun
        return staying

    def _open(self, size: float, staying: Staying) -> None:
        partition = self._effort.proof.open(self._sample.frame, self._box(size), recursive=True)
        self._covering, self._size, self._on_cells = self._kind(self._effort, partition, staying), size, 0.0

    def _resample(self, count: int) -> None:
        self._samples = count
        self._covering.resample(self._staying(self._covering.box))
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
        return self._samples < _MOST_SAMPLES and 4 * self._on_samples < max(spent(), _CHEAP_WORK)

    def _wants_samples(self) -> bool:
        """Cells that outnumber the samples would fit those and little else."""
        work, count = 4 * self._on_samples, self._covering.staying.count
        is_few = len(self._covering.tree) > count or count < _TELLING
        is_cheap = work < max(_SAMPLING_SHARE * self._on_cells, _CHEAP_WORK)
        return is_few and is_cheap and self._can_afford_more()

    def _grow(self) -> None:
        """Open a larger box, or find that no more trajectories would stay in one."""
        covering, factor = self._covering, self._next_factor()
        if covering.share >= _ENOUGH and not self._sample.dynamics.model.is_uncertain:
            typical = min(self._size, float(np.quantile(np.r_[0, covering.staying.sizes], 0.5)))
            self._safe = min(_SAFE_SHARE * typical, covering.nearest_open / 2)
        samples, self._samples = self._samples, max(self._samples // 4, _FEWEST_SAMPLES)
        while self._size * factor <= LARGEST and not np.array_equal(self._box(self._size * factor), covering.box):
            staying = self._staying(self._box(self._size * factor))
            if np.count_nonzero(staying.sizes > self._size) > _LEAST_GAIN * staying.count:
                self._report(f"about {staying.volume:.4g} stays in the next box, by simulation")
                self._open(self._size * factor, staying)
                return
            if factor >= 1.3:
                break
            factor = 1.3
        self._safe, self._samples, self.ceiling = 0.0, samples, covering.staying.volume

    def _next_factor(self) -> float:
        planned = max(_GROWTH * self._on_cells, _LEAST_WORK, 4 * self._on_samples)
        return float(np.clip((planned / max(self._on_cells, 1e6)) ** (1 / (len(self._covering.box) + 2)), 1.05, 2.0))
