"""The cells of a split certificate. They are stored as the bisections that make them, so they cannot fail to cover."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats
from verify._check.batches import mapped
from verify._check.certificate import Map, Rejected
from verify._check.loop import ShiftedLoop
from verify._check.region import pay_for_measuring
from verify._check.sets.boxes import bisect, cube
from verify._check.sets.tree import generations
from verify._check.split.cells import CellTest, Verdicts
from verify._check.split.certificate import SplitCertificate

# Another release or processor may round differently, so a stored cell that fails is cut further: for so many rounds,
# and into at most so many cells for each stored one, and so many besides.
_MORE_ROUNDS, _MORE_CELLS, _SPARE_CELLS = 24, 4, 4096


def check_cells(certificate: SplitCertificate, loop: ShiftedLoop, mapper: Map = map) -> None:
    """Confirm that every cone of the core decreases, and that every cell of the domain is settled."""
    candidate, trees = certificate.candidate, (certificate.core_cuts, certificate.cuts)
    pay_for_measuring(loop.graph, candidate.lyapunov, candidate.steps)
    tests = [CellTest(loop, candidate, cones) for cones in (True, False)]
    for test, cuts in zip(tests, trees, strict=True):
        test.pay_for(int(np.count_nonzero(cuts == 0)))
    for test, cuts in zip(tests, trees, strict=True):
        if not _settles(test, leaves(roots(candidate.box, test.cones), cuts), mapper):
            raise Rejected("the decrease is not proved on a " + ("cone of the core" if test.cones else "cell"))


def _settles(test: CellTest, cells: Floats, mapper: Map) -> bool:
    allowed = _MORE_CELLS * len(cells) + _SPARE_CELLS
    for _ in range(_MORE_ROUNDS):
        found = verdicts_on(test, cells, mapper)
        is_open = ~(found.decreases | (found.lower_bound > test.candidate.level))
        if not is_open.any():
            return True
        cells = bisect(cells[is_open], found.influence[is_open].argmax(axis=1))
        allowed -= len(cells)
        if allowed < 0:
            break
        test.pay_for(len(cells))
    return False


def verdicts_on(test: CellTest, cells: Floats, mapper: Map) -> Verdicts:
    found = list(mapped(test, np.split(cells, range(test.batch, len(cells), test.batch)), mapper))
    arrays = zip(*((part.decreases, part.lower_bound, part.influence) for part in found), strict=True)
    decreases, lower_bound, influence = map(np.concatenate, arrays)
    return Verdicts(decreases, lower_bound, influence, sum(part.steps for part in found))


def roots(box: Floats, cones: bool) -> Floats:
    """The cells that bisection starts from: the box, or for the core the faces of the unit cube."""
    if not cones:
        return box.T[None]
    is_flat = np.eye(len(box), dtype=bool)[:, None]
    return np.concatenate([np.where(is_flat, side, cube(len(box), 1.0).T) for side in (-1.0, 1.0)])


def leaves(cells: Floats, cuts: np.ndarray) -> Floats:
    return np.concatenate([found[axes < 0] for found, axes in generations(cells, cuts)])
