"""The cells of a split certificate. They are stored as the bisections that make them, so they cannot fail to cover."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torch_sa._shared import Floats
from verify._check.batches import mapped
from verify._check.certificate import Map, Rejected
from verify._check.loop import ShiftedLoop
from verify._check.region import pay_for_measuring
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
    allowed = _MORE_CELLS * cells.shape[-1] + _SPARE_CELLS
    for _ in range(_MORE_ROUNDS):
        found = verdicts_on(test, cells, mapper)
        is_open = ~(found.decreases | (found.lower_bound > test.candidate.level))
        if not is_open.any():
            return True
        cells = bisect(cells[..., is_open], found.influence[:, is_open].argmax(axis=0))
        allowed -= cells.shape[-1]
        if allowed < 0:
            break
        test.pay_for(cells.shape[-1])
    return False


def verdicts_on(test: CellTest, cells: Floats, mapper: Map) -> Verdicts:
    found = list(mapped(test, list(batches(cells, test.batch)) or [cells], mapper))
    arrays = zip(*((part.decreases, part.lower_bound, part.influence) for part in found), strict=True)
    decreases, lower_bound, influence = (np.concatenate(group, axis=-1) for group in arrays)
    return Verdicts(decreases, lower_bound, influence, sum(part.steps for part in found))


def roots(box: Floats, cones: bool) -> Floats:
    """The cells that bisection starts from: the box, or for the core the faces of the unit cube."""
    if not cones:
        return box.T[..., None]
    axes = np.eye(len(box))
    cube = np.stack([-np.ones_like(axes), np.ones_like(axes)])
    return np.concatenate([np.where(axes == 1, side, cube) for side in (-1.0, 1.0)], axis=-1)


def bisect(cells: Floats, axes: np.ndarray) -> Floats:
    """Each cell's lower and upper half along its axis, side by side."""
    halves, columns = np.repeat(cells, 2, axis=-1), 2 * np.arange(len(axes))
    low, high = halves[:, axes, columns]
    halves[1, axes, columns] = halves[0, axes, columns + 1] = (low + high) / 2
    return halves


def leaves(cells: Floats, cuts: np.ndarray) -> Floats:
    """The cells that are not cut. Generation by generation, `cuts` has 0 for such a cell and else its axis plus 1."""
    found = []
    while count := cells.shape[-1]:
        codes, cuts = cuts[:count].astype(np.int64), cuts[count:]
        if len(codes) < count or codes.max() > cells.shape[1]:
            raise Rejected("the list of cells is incomplete")
        found.append(cells[..., codes == 0])
        cells = bisect(cells[..., codes > 0], codes[codes > 0] - 1)
    if len(cuts):
        raise Rejected("the list of cells is too long")
    return np.concatenate(found, axis=-1)


def batches(cells: Floats, size: int) -> Iterator[Floats]:
    return (cells[..., start : start + size] for start in range(0, cells.shape[-1], size))
