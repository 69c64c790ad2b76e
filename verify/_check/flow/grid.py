"""The grid of a cell map. A box is here a row of its lower corner and then its upper one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected


@dataclass(frozen=True, eq=False)
class Grid:
    """All that a certificate states of a cell map, which the checker builds again.

    Each state and parameter has a `pitch`, which is a power of two. The map tells the steps apart up to `timed`,
    and a tube ends at most `longest` steps later. `work` is about the steps that the tubes take.
    """

    pitch: Floats
    timed: int
    longest: int
    work: int


class Lattice:
    """Cell k of a side is [k, k + 1] times its pitch, cut to the `domain`; with a grain, the point k times that."""

    def __init__(self, pitch: Floats, grains: Floats, domain: Floats) -> None:
        if (
            pitch.shape != (len(domain),)
            or not ((np.frexp(pitch)[0] == 0.5) & (np.abs(np.frexp(pitch)[1]) < 900)).all()
        ):
            raise Rejected("the grid needs a pitch for each state and parameter, which is a power of two")
        grains = np.r_[grains, np.zeros(len(pitch) - len(grains))]
        self.is_wide, self.pitch, self._domain = grains == 0, np.where(grains == 0, pitch, grains), domain

    @np.errstate(over="ignore", under="ignore")
    def indices(self, boxes: Floats) -> tuple[Floats, Floats]:
        """The first and the last cell that each side needs.

        A quotient by a power of two is exact unless it underflows. One by a grain is rounded past no whole number.
        """
        low, high = np.split(boxes, 2, axis=1)
        if not (np.abs(boxes) < 2.0**50 * np.tile(self.pitch, 2)).all():
            raise Rejected("the grid is too fine for the size of the states")
        low_index, high_index = low / self.pitch, high / self.pitch
        below, above = np.floor(low_index), np.ceil(high_index)
        first = np.where(self.is_wide, below - (below * self.pitch > low), np.ceil(low_index))
        last = np.where(self.is_wide, above - (above * self.pitch >= high), np.floor(high_index))
        return first, np.maximum(first, last)

    def boxes(self, first: Floats, last: Floats) -> Floats:
        corners = self._corners(first, -1), self._corners(last + self.is_wide, 1)
        return np.hstack([np.clip(corner, *self._domain.T) for corner in corners]) + 0.0

    def halves(self, boxes: Floats, axes: Slots) -> Floats:
        """Each box's lower and upper part, one after the other, for a side that needs several cells."""
        (first, last), rows = self.indices(boxes), np.arange(len(boxes))
        middle, parts = np.floor((first + last + 1) / 2), np.repeat(boxes, 2, axis=0)
        parts[2 * rows, len(self.pitch) + axes] = self._corners(middle - 1 + self.is_wide, 1)[rows, axes]
        parts[2 * rows + 1, axes] = self._corners(middle, -1)[rows, axes]
        return parts + 0.0

    def _corners(self, indices: Floats, direction: int) -> Floats:
        """The indices times the pitch, rounded in this direction unless that is known to be exact."""
        corners, is_exact = indices * self.pitch, (np.abs(indices) <= 2) | (np.frexp(self.pitch)[0] == 0.5)
        return np.where(is_exact, corners, np.nextafter(corners, direction * np.inf))


def single_cells(first: Floats, last: Floats) -> tuple[Slots, Floats]:
    """Every cell of these ranges: the row that it belongs to, and its indices."""
    widths = (last - first + 1).astype(np.int64)
    counts = widths.prod(axis=1)
    rows = np.repeat(np.arange(len(counts)), counts)
    places, cells = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], first[rows]
    for side in np.flatnonzero((widths > 1).any(axis=0)):
        places, offsets = np.divmod(places, widths[rows, side])
        cells[:, side] += offsets
    return rows, cells
