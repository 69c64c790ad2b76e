"""The search for ranges that a loop's signals keep, with as much room to spare as possible, on one piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Floor, Round
from verify._check.certificate import Rejected
from verify._check.small_gain.conditions import keeps_limits, peaks_on
from verify._check.small_gain.linear import Signals
from verify._check.small_gain.peaks import Peaks
from verify._model.specification import Specification
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.tuning import TUNING

# The room to spare at each level, from the most to the least: as a share of what the disturbances alone do to a signal,
# and of what a start in the linearisation's unit ball does.
LEVELS = [(2.0**-k, 0.02 * 3.0**-k) for k in range(-1, 7)] + [(2.0**-6, 1e-6), (2.0**-6, 1e-8)]


@dataclass(frozen=True, eq=False)
class Kept:
    """Ranges that the loop keeps with the room of this level, the narrower ones that follow from them, and those
    of the linearised loop.
    """

    level: int
    ranges: Floats
    inner: Floats
    linear: Floats


class RangeSearch:
    """It iterates upwards from ranges of no width. `detail` rises until the gaps between the knots cost little."""

    def __init__(self, specification: Specification, dynamics: Dynamics) -> None:
        self.specification, self.signals, self._dynamics = specification, Signals(specification), dynamics
        self.detail, self.takes_stairs_widely = TUNING.least_detail, dynamics.is_on_a_stair
        self._frame = dynamics.frame(follows_parameters=True)
        self._limits = np.tile([-np.inf, np.inf], (self.signals.count, 1))
        self._limits[: len(dynamics.centre)] = specification.bounds
        self._limits[self.signals.limited] = np.reshape(
            [(each.low, each.high) for each in self.signals.limits], (-1, 2)
        )
        self._stairs = self.signals.read_by(Floor, Round)
        self.has_stairs = len(self._stairs) > 0

    def best(self, parameters: Floats, highest: int, lowest: int) -> Kept | None:
        """With the most room between these two levels, or None if the loop does not even keep the lowest."""
        try:
            start = self._first(parameters)
        except Rejected:
            return None
        found = self._kept(parameters, start, start[0], lowest)
        level = highest
        while found and level < found.level:
            better = self._kept(parameters, start, found.inner, level)
            found, highest = better or found, highest if better else level + 1
            level = (highest + found.level) // 2 if highest < found.level else highest
        return found

    def worst_parameter(self, parameters: Floats, ranges: Floats | None = None) -> int:
        """The one that widens the states' ranges most, beyond moving them."""
        middles, n = parameters.mean(axis=1), len(self._dynamics.centre)
        if len(parameters) == 1:
            return 0
        widths = np.full((len(parameters), n), np.inf)
        for axis in np.flatnonzero(np.ptp(parameters, axis=1) > 0):
            fixed = parameters.copy()
            fixed[axis] = middles[axis]
            try:
                found = self._first(fixed)[0] if ranges is None else ranges
                for _ in range(2):
                    found = (peaks := self._peaks(self._widened(found), fixed)).ranges
                widths[axis] = peaks.of_signals(peaks.forced[-1])[:n]
            except Rejected:
                continue
        if np.isinf(widths).all():
            whole = np.ptp(self.specification.model.parameters, axis=1)
            return int((np.ptp(parameters, axis=1) / np.where(whole > 0, whole, 1)).argmax())
        return int(np.log(widths).sum(axis=1).argmin())

    def _first(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The ranges of the linearised loop, and the two measures of room."""
        middles = parameters.mean(axis=1)
        point = self.signals.at(self._frame.states(np.r_[np.zeros(len(self._frame.origin)), middles]), middles)
        peaks = self._peaks(self._widened(np.c_[point, point]), parameters)
        responses = np.linalg.norm(peaks.outputs @ (peaks.powers.values.middle[::4] @ self._dynamics.axes), axis=2)
        return peaks.ranges, peaks.of_signals(peaks.forced[-1]), peaks.of_signals(responses.max(axis=0))

    def _kept(self, parameters: Floats, start: tuple[Floats, ...], inner: Floats, level: int) -> Kept | None:
        """An iteration whose steps no longer shrink has failed."""
        (linear, disturbed, started), excesses = start, [np.inf, np.inf]
        forced = disturbed
        for _ in range(TUNING.most_iterations):
            room = np.array(LEVELS[level]) @ [np.maximum(disturbed, TUNING.error_share * forced), started]
            room += TUNING.least_room * np.ptp(inner, axis=1) + 1e-12 * np.abs(inner).max(axis=1) + 1e-100
            ranges = np.clip(self._widened(inner + room[:, None] * [-1, 1]), self._limits[:, :1], self._limits[:, 1:])
            try:
                later = (peaks := self._peaks(ranges, parameters)).ranges
            except Rejected:
                return None
            if self._needs_detail(peaks, room):
                self.detail *= 2
                continue
            spare, left = (ranges - inner) * [-1, 1], (ranges - later) * [-1, 1]
            if (left > np.maximum(spare, 0) / 2).all():
                is_allowed = keeps_limits(self.specification, self.signals, ranges)
                return Kept(level, ranges, later, linear) if is_allowed else None
            excesses.append(float(((spare - left).max(axis=1) / (np.ptp(later, axis=1) + room)).max()))
            is_stuck = len(excesses) > 5 and excesses[-1] > 0.8 * excesses[-3]
            if is_stuck or (later[:, 0] <= self._limits[:, 0]).any() or (later[:, 1] >= self._limits[:, 1]).any():
                return None
            inner, forced = later, peaks.of_signals(peaks.forced[-1])
        return None

    def _needs_detail(self, peaks: Peaks, room: Floats) -> bool:
        lost = peaks.of_signals(peaks.sags.max(axis=0)) > TUNING.most_sag * room
        blurred = peaks.of_signals(peaks.blur - TUNING.most_blur * peaks.forced[-1]) > TUNING.most_blur * room
        return self.detail < TUNING.most_detail and bool((lost | blurred).any())

    def _widened(self, ranges: Floats) -> Floats:
        """A quantiser is a line of slope 1 only on a range that holds three of its levels."""
        if not self.takes_stairs_widely:
            return ranges
        ranges, middles = ranges.copy(), ranges[self._stairs].mean(axis=1)
        ranges[self._stairs, 0] = np.minimum(ranges[self._stairs, 0], middles - 1.05)
        ranges[self._stairs, 1] = np.maximum(ranges[self._stairs, 1], middles + 1.05)
        return ranges

    def _peaks(self, ranges: Floats, parameters: Floats) -> Peaks:
        return peaks_on(self.signals, ranges, parameters, self.detail)
