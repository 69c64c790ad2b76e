"""Proving as large a share of the initial box as the time allows: a small one at once, and then ever larger ones."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._search.flow.refining import Effort, Refiner

# Each box is meant to take so many times as long as the last, and at least so many seconds. It is given up after so
# many times that.
_GROWTH, _LEAST_SECONDS, _OVERRUN = 5.0, 1.5, 5.0
_SHRINKING, _SMALLEST = 0.7, 1e-9
# A box this near to one that cannot be proved is not worth growing.
_BELOW_THE_CEILING = 0.99
_SECONDS_BETWEEN_EXAMINATIONS, _EXAMINED = 1.0, 16


class TooCoarse(Exception):
    """The integration's own errors keep cells from being proved."""


@dataclass(eq=False)
class BoxSearch:
    """`share` of the initial box is proved, and no more than `ceiling` can be.

    `examine` is given points of the states and parameters that are in doubt, and returns the least share that holds
    one from which the specification fails.
    """

    effort: Effort
    examine: Callable[[Floats], float]
    report: Callable[[str], None]
    ceiling: float = math.inf
    can_be_finer: bool = False
    share: float = 0.0
    box: Floats | None = None

    @property
    def target(self) -> float:
        return 1.0 if self.ceiling > 1 else _BELOW_THE_CEILING * self.ceiling

    def __call__(self) -> None:
        begun = time.monotonic()
        self._first_box()
        if self.box is None:
            refiner = self._open(0.0)
            self._examine(refiner, refiner.tree.leaves, math.inf)
        seconds, exponent = (time.monotonic() - begun) / 8, 4.0
        while self.share < self.target * (1 if self.target == 1 else _BELOW_THE_CEILING):
            before, remaining = self.share, self.effort.deadline.remaining()
            planned = min(max(_GROWTH * seconds, _LEAST_SECONDS), remaining / 2)
            growth = max(planned / seconds, 1.5) ** (1 / exponent)
            share = self.target if not before or before * growth**1.6 >= self.target else before * growth
            is_last = not before or 2 * _OVERRUN * planned > remaining
            took, is_whole = self._prove(share, math.inf if is_last else _OVERRUN * planned)
            if before:  # the time grows as a power of the share, and an unfinished box would have taken longer
                exponent = max(math.log(max(took * (1 if is_whole else 3) / seconds, 2)) / math.log(share / before), 2)
            seconds = took if is_whole else seconds * (self.share / before) ** exponent if before else took

    def _first_box(self) -> None:
        """The largest box that is proved in one cell, or few."""
        share = self.target
        while share > _SMALLEST and self.box is None:
            if self._open(share).proves_at_once():
                self._keep(share)
                self.report(f"{share:.3g} of the box is proved at once")
            share *= _SHRINKING if share > 0.05 else _SHRINKING**6

    def _open(self, share: float) -> Refiner:
        loop = self.effort.proof.loop
        recursive = loop.model.is_disturbed or loop.model.has_jumps
        return Refiner(self.effort, loop.identity, loop.specification.shrunk(share), timed=True, recursive=recursive)

    def _keep(self, share: float) -> None:
        if share > self.share:
            self.box, self.share = self.effort.proof.loop.specification.shrunk(share), share

    def _prove(self, share: float, seconds: float) -> tuple[float, bool]:
        """Work outwards, past the seconds only while that gains. Returns the time, and whether all is proved."""
        refiner, begun = self._open(share), time.monotonic()
        nodes, distances, stuck, examined = refiner.tree.leaves, np.zeros(1), math.inf, begun
        before = self.share
        while len(nodes) and (time.monotonic() - begun < seconds or self.share > before):
            order = np.argsort(distances, kind="stable")
            chosen, waiting = np.split(order, [min(self.effort.round_size, max(len(order) // 2, 256))])
            done = refiner.round(nodes[chosen])
            stuck = min(stuck, self._distances(refiner, done.hopeless).min(initial=math.inf))
            if len(done.hopeless) or time.monotonic() - examined > _SECONDS_BETWEEN_EXAMINATIONS:
                self._examine(
                    refiner,
                    np.r_[
                        done.broken[:_EXAMINED], done.hopeless[:_EXAMINED], done.cut[:: 1 + len(done.cut) // _EXAMINED]
                    ],
                    stuck,
                )
                examined = time.monotonic()
            nodes = np.r_[nodes[waiting], done.halves]
            distances = np.r_[distances[waiting], self._distances(refiner, done.halves)]
            inner = min(distances.min(initial=math.inf), stuck)
            self._keep(share if refiner.partition.is_complete else min(inner, share) * (1 - 1e-9))
            is_wanted = distances < self.target
            stuck = min(stuck, distances[~is_wanted].min(initial=math.inf))
            nodes, distances = nodes[is_wanted], distances[is_wanted]
        self.report(
            f"{self.share:.3g} of the box is proved; a try at {share:.3g} took {len(refiner.tree.leaves)} cells"
        )
        return time.monotonic() - begun, refiner.partition.is_complete

    def _examine(self, refiner: Refiner, nodes: Slots, stuck: float) -> None:
        """No cutting helps a cell whose centre fails. If simulation passes it, finer integration may."""
        centres = refiner.tree.cells(nodes).mean(axis=1)
        failing = centres[~refiner.foresee(np.stack([centres, centres], axis=1))]
        if len(failing):
            simulated = self.examine(failing)
            if simulated == math.inf and self.can_be_finer:
                raise TooCoarse
            self.ceiling = min(self.ceiling, simulated)
            if not refiner.partition.recursive or self.effort.proof.core is None:
                self.ceiling = min(self.ceiling, float(self._shares(failing, failing).min()))
        self.ceiling = min(self.ceiling, max(stuck, self.share))

    def _distances(self, refiner: Refiner, nodes: Slots) -> Floats:
        return self._shares(*refiner.tree.cells(nodes).transpose(1, 0, 2))

    def _shares(self, lows: Floats, highs: Floats) -> Floats:
        """The share of the initial box at which each cell begins."""
        low, high = self.effort.proof.loop.specification.initial.T
        centre, n = (low + high) / 2, len(low)
        gaps = np.maximum(np.maximum(lows[:, :n] - centre, centre - highs[:, :n]), 0)
        return (2 * gaps / np.where(high > low, high - low, math.inf)).max(axis=1)
