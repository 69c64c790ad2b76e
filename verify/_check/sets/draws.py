"""The states by which the volume of a region of cells is estimated. They prove nothing."""

from __future__ import annotations

import numpy as np
from scipy.stats import qmc

from torch_sa._shared import Floats
from verify._check.sets.cells import Cells
from verify._simulation.geometry import log_volume


class Draws:
    """States drawn evenly in the proved cells, however thin they are, or in the bounds if those have less `volume`."""

    def __init__(self, pavings: list[Cells], bounds: Floats) -> None:
        self._pavings, self._boxes, self._bounds = pavings, [cells.proved_boxes() for cells in pavings], bounds
        sizes = np.concatenate([cells.log_volumes(boxes) for cells, boxes in zip(pavings, self._boxes, strict=True)])
        self._ends = np.cumsum(np.exp(sizes - sizes.max()))
        of_cells, of_bounds = sizes.max() + np.log(self._ends[-1]), log_volume(bounds)
        self.volume, self._is_in_bounds = float(np.exp(min(of_cells, of_bounds))), of_bounds < of_cells
        self._rng, self._spread = np.random.default_rng(0), qmc.Sobol(len(pavings[0].tree.box), rng=0)

    def more(self, count: int) -> tuple[Floats, Floats]:
        """States, and for each the number of pavings that could have given it."""
        shares, n = self._spread.random(count), len(self._bounds)
        if self._is_in_bounds:
            return self._bounds[:, 0] + shares[:, :n] * np.ptp(self._bounds, axis=1), np.ones(count)
        # Evenly spaced picks give each cell its due share of the points.
        picks = np.searchsorted(self._ends, (np.arange(count) + self._rng.random()) / count * self._ends[-1])
        low, high = np.concatenate(self._boxes)[picks].transpose(1, 0, 2)
        firsts = np.searchsorted(picks, np.cumsum([len(boxes) for boxes in self._boxes])[:-1])
        parts = zip(self._pavings, np.split(low + shares * (high - low), firsts), strict=True)
        points = np.concatenate([np.c_[cells.frame.states(part), part[:, n:]] for cells, part in parts])
        return points[:, :n], np.maximum(np.sum([cells.holds(points) for cells in self._pavings], axis=0), 1)
