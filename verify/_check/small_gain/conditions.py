"""The conditions on a terminal set by small gain: that it keeps its ranges, where it settles, and that it contracts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.meter import CALL, spend
from verify._check.sets.admissible import AdmissibleSet
from verify._check.sets.boxes import bisect, over_all_steps
from verify._check.sets.tree import Cuts, generations
from verify._check.small_gain.bounds import centred, raised, require_moderate
from verify._check.small_gain.linear import Signals
from verify._check.small_gain.peaks import Peaks
from verify._model.specification import Specification

CONTRACTION_ROUNDS = 16


@dataclass(frozen=True, eq=False)
class SmallGain:
    """The parameters' ranges are cut into pieces, and each piece has `ranges` for all the loop's signals.

    `detail` is the number of knots in an octave of time. Each of the `narrowings` derives the ranges again from the
    last ones. Unless it is 0, it first halves every piece along the parameter of that number, counted from 1.
    If the loop `contracts`, it does so on the last of those ranges.
    """

    cuts: Cuts
    ranges: Floats
    detail: int
    narrowings: tuple[int, ...] = ()
    contracts: bool = False


@dataclass(frozen=True, eq=False)
class Piece:
    """Limits on the parameters, and ranges that the signals keep under those from some step on."""

    parameters: Floats
    ranges: Floats

    def narrowed(self, signals: Signals, detail: int, cut: int) -> list[Piece]:
        halves = bisect(self.parameters.T[None], np.array([cut - 1])) if cut else [self.parameters.T]
        return [
            Piece(half.T, _common(self.ranges, peaks_on(signals, self.ranges, half.T, detail).ranges))
            for half in halves
        ]


@dataclass(frozen=True, eq=False)
class ProvedSet:
    """From its `starts` the loop keeps its permanent limits, never leaves `hull`, and ends within `settles_in`."""

    starts: AdmissibleSet
    hull: Floats
    settles_in: Floats


@np.errstate(all="ignore")
def check_small_gain(specification: Specification, claim: SmallGain) -> ProvedSet:
    signals, n = Signals(specification), specification.model.n_states
    boxes, settled, starts = pieces_of(specification.model.parameters, claim.cuts), [], []
    if claim.ranges.shape != (len(boxes), signals.count, 2) or max(claim.narrowings, default=0) > len(boxes[0]):
        raise Rejected("the ranges of the terminal set do not fit the loop")
    if claim.contracts and specification.model.n_roundings:
        raise Rejected("two trajectories do not share their rounding errors, so a contraction says nothing of them")
    for parameters, ranges in zip(boxes, claim.ranges, strict=True):
        if not keeps_limits(specification, signals, ranges):
            raise Rejected("the ranges of the terminal set do not keep the limits")
        peaks = peaks_on(signals, ranges, parameters, claim.detail)
        if not is_strictly_within(peaks.ranges, ranges):
            raise Rejected("the loop is not proved to keep the ranges of its terminal set")
        # Two trajectories with a parameter on a face must contract in the same piece, so they must land in both.
        needed = np.nextafter(parameters, [-np.inf, np.inf]) if claim.contracts else parameters
        starts.append(peaks.starts_within(ranges, needed))
        spend("its terminal set's limits", 0, 3 * sum(each.nbytes for each in starts))
        pieces = [Piece(parameters, peaks.ranges)]
        for cut in claim.narrowings:
            spend("its terminal set's pieces", len(pieces) * CALL, 2 * len(pieces) * (ranges.nbytes + 1000))
            pieces = [part for piece in pieces for part in piece.narrowed(signals, claim.detail, cut)]
        if claim.contracts and not all(contracts(signals, piece, claim.detail) for piece in pieces):
            raise Rejected("the loop is not proved to contract in its terminal set")
        settled.append(over_all_steps(np.array([piece.ranges[:n] for piece in pieces])))
    return ProvedSet(AdmissibleSet(starts), over_all_steps(claim.ranges[:, :n]), over_all_steps(np.array(settled)))


def pieces_of(parameters: Floats, cuts: Cuts) -> list[Floats]:
    spend("its terminal set's pieces", 10 * CALL * len(cuts), 100 * len(cuts) * (parameters.size + 1))
    return [cell.T for cells, axes in generations(parameters.T[None], cuts) for cell in cells[axes < 0]]


def peaks_on(signals: Signals, ranges: Floats, parameters: Floats, detail: int) -> Peaks:
    require_moderate(ranges)
    if not (ranges[:, 0] <= ranges[:, 1]).all():
        raise Rejected("a range of the terminal set is empty")
    return Peaks(signals.linearised(ranges, parameters), detail)


def is_strictly_within(inner: Floats, outer: Floats) -> bool:
    return bool(((outer[:, 0] < inner[:, 0]) & (inner[:, 1] < outer[:, 1])).all())


def keeps_limits(specification: Specification, signals: Signals, ranges: Floats) -> bool:
    states, avoid = ranges[: specification.model.n_states], specification.avoid
    low, high = np.r_[states, ranges[signals.limited]].T
    least, most = np.concatenate([specification.bounds, *([[each.low, each.high]] for each in signals.limits)]).T
    is_apart = (states[:, 1] < avoid[..., 0]) | (states[:, 0] > avoid[..., 1])
    return bool(((least <= low) & (high <= most)).all() and is_apart.any(axis=1).all())


def contracts(signals: Signals, piece: Piece, detail: int) -> bool:
    """Whether some distances between two trajectories' signals lead to strictly smaller ones.

    The slopes are taken on slightly wider ranges, so that an equilibrium lies in their interior.
    """
    ranges = np.nextafter(piece.ranges, [-np.inf, np.inf])
    apart = first = centred(ranges)[1]
    before = np.inf
    for _ in range(CONTRACTION_ROUNDS):
        peaks = Peaks(signals.linearised(ranges, piece.parameters, apart), detail)
        later = raised(np.abs(peaks.ranges).max(axis=1))
        if (later < apart).all():
            return True
        growth = (first + later) / apart
        if before <= growth.max() > 2:
            break
        apart, before = first + later, growth.max()
    return False


def _common(ranges: Floats, others: Floats) -> Floats:
    return np.c_[np.maximum(ranges[:, 0], others[:, 0]), np.minimum(ranges[:, 1], others[:, 1])]
