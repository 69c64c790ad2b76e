"""Ever larger boxes in one frame, each covered as far as that pays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.proof import Partition
from verify._search.flow.branching import Propagation
from verify._search.flow.frames import box_in
from verify._search.flow.orders import Order
from verify._search.flow.samples import Sampler, Samples
from verify._search.flow.tuning import TUNING
from verify._work import spent


class GrowingPaving:
    """`ceiling` is the volume that simulation shows to be the most there is in this frame, once that is known.

    `fresh_share` is the share of that which was proved when new samples were last drawn. `gained` is the volume that
    its cells have added, by the samples.
    """

    def __init__(
        self,
        propagation: Propagation,
        sampler: Sampler,
        size: float,
        kind: type[Order],
        report: Callable[[str], None],
        partition: Partition | None = None,
    ) -> None:
        """It goes on with the cells of the `partition`, if there is one, in their own frame and box."""
        if partition:
            box = partition.cells.tree.box[: len(sampler.bounds)]
            sampler, size = replace(sampler, frame=partition.cells.frame), float(np.abs(box).max())
        self._propagation, self._sample, self._kind, self._report = propagation, sampler, kind, report
        self.starts_afresh = kind.starts_afresh(propagation.proof)
        self._size, self._safe, self._count, self.fresh_share = size, 0.0, TUNING.fewest_samples, -1.0
        self.ceiling, self.gained, self.is_finished, self._is_thorough = math.inf, 0.0, False, False
        # The work that the present box's cells and the last samples took.
        self._on_cells = self._on_samples = 0.0
        if partition:
            self._order = kind(propagation, partition, self._sampled(box))
            self._on_cells = partition.work * propagation.proof.test_for(partition).units
        else:
            self._open(size, self._sampled(self._box(size)))

    @property
    def share(self) -> float:
        """The share that is proved of the simulated trajectories that stay in the present box."""
        return self._order.share

    @property
    def partition(self) -> Partition:
        return self._order.partition

    @property
    def outgrows_the_bounds(self) -> bool:
        return self._sample.outgrows_the_bounds(self._order.box)

    def step(self) -> None:
        """One round of cells, more samples, or a larger box; or find that nothing is left to gain."""
        order, begun, is_last = self._order, spent(), self.ceiling < math.inf
        is_covered = order.share >= (TUNING.nearly_all if is_last else TUNING.enough) or order.is_exhausted
        if is_covered and is_last:
            self._look_afresh()
        elif self._wants_samples():
            self._resample(4 * self._count)
        elif not is_covered:
            before = order.share
            order.round()
            self.gained += (order.share - before) * order.samples.volume
            self._on_cells += spent() - begun
        else:
            self._grow()

    def expected(self, proved: float) -> float:
        """Roughly the volume that stays within the bounds: that in ever larger boxes, until they add little."""
        size, volume = self._size, self._order.samples.volume
        while size < TUNING.largest and np.isfinite(self._sample.bounds).any():
            samples = self._sample(self._box(size := 2 * size), TUNING.fewest_samples, [], self._safe)
            volume = max(volume, samples.volume)
            if np.count_nonzero(samples.sizes > size / 2) <= samples.count / 2 or proved < volume / 10:
                break
        return volume

    def _box(self, size: float) -> Floats:
        return box_in(self._sample.frame, size, self._sample.bounds)

    def _sampled(self, box: Floats, count: int = TUNING.fewest_samples) -> Samples:
        begun, proved = spent(), [] if self.starts_afresh else self._propagation.proof.proved_cells()
        samples = self._sample(box, count, proved, self._safe, self._is_thorough)
        self._propagation.latest = max(self._propagation.latest, 2 * samples.arrival)
        self._on_samples = spent() - begun
        return samples

    def _open(self, size: float, samples: Samples) -> None:
        partition = self._propagation.proof.open(self._sample.frame, self._box(size), recursive=True)
        self._order, self._size, self._on_cells = self._kind(self._propagation, partition, samples), size, 0.0

    def _resample(self, count: int) -> None:
        samples, self._count = self._sampled(self._order.box, count), count
        self._order.resample(samples)
        if self.ceiling < math.inf:
            self.ceiling = self._order.samples.volume

    def _look_afresh(self) -> None:
        """The cells were chosen for the samples, so only new samples tell whether they are enough."""
        is_few = len(self._order.tree) > self._order.samples.count and self._can_afford_more()
        self._is_thorough, before = True, self.fresh_share
        self._resample(max(self._count * (4 if is_few else 1), TUNING.final_samples))
        self.fresh_share = self.share if self._order.samples.count >= TUNING.telling else 0.0
        self.is_finished = self.share >= TUNING.done or self.fresh_share < before + TUNING.least_gain

    def _can_afford_more(self) -> bool:
        return self._count < TUNING.most_samples and 4 * self._on_samples < max(spent(), TUNING.cheap_work)

    def _wants_samples(self) -> bool:
        """Cells that outnumber the samples would fit those and little else."""
        work, count = 4 * self._on_samples, self._order.samples.count
        is_few = len(self._order.tree) > count or count < TUNING.telling
        is_cheap = work < max(TUNING.sampling_share * self._on_cells, TUNING.cheap_work)
        return is_few and is_cheap and self._can_afford_more()

    def _grow(self) -> None:
        """Open a larger box, or find that no more trajectories would stay in one."""
        order, factor = self._order, self._next_factor()
        if order.share >= TUNING.enough and not self._sample.dynamics.model.is_uncertain:
            typical = min(self._size, float(np.quantile(np.r_[0, order.samples.sizes], 0.5)))
            self._safe = min(TUNING.safe_share * typical, order.nearest_open / 2)
        count = max(self._count // 4, TUNING.fewest_samples)
        while self._size * factor <= TUNING.largest and not np.array_equal(self._box(self._size * factor), order.box):
            samples = self._sampled(self._box(self._size * factor), count)
            if np.count_nonzero(samples.sizes > self._size) > TUNING.least_gain * samples.count:
                self._report(f"about {samples.volume:.4g} stays in the next box, by simulation")
                self._open(self._size * factor, samples)
                self._count = count
                return
            if factor >= 1.3:
                break
            factor = 1.3
        self._safe, self.ceiling = 0.0, order.samples.volume

    def _next_factor(self) -> float:
        planned = max(TUNING.growth * self._on_cells, TUNING.least_work, 4 * self._on_samples)
        return float(np.clip((planned / max(self._on_cells, 1e6)) ** (1 / (len(self._order.box) + 2)), 1.05, 2.0))
