"""The cells of a certificate. They are stored as the bisections that make them, so they cannot fail to cover."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from torch_sa._shared import Floats
from verify._check.cells.settling import CellTest, Verdicts
from verify._check.certificate import Rejected
from verify._check.loop import ShiftedLoop
from verify._check.split.certificate import SplitCertificate
from verify._check.split.work import pay_for_cells

Map = Callable[[CellTest, Iterable[Floats]], Iterable[Verdicts]]


def check_cells(certificate: SplitCertificate, loop: ShiftedLoop, mapper: Map = map) -> None:
    """Confirm that every cone of the core decreases, and that every cell of the domain is settled."""
    candidate = certificate.candidate
    for cones, cuts in ((True, certificate.core_cuts), (False, certificate.cuts)):
        test = CellTest(loop, candidate, cones)
        pay_for_cells(loop.graph, candidate, int(np.count_nonzero(cuts == 0)))
        parts = list(batches(leaves(roots(candidate.box, cones), cuts), test.batch))
        for _, found in zip(parts, mapper(test, parts), strict=True):
            if not (found.decreases | (found.lower_bound > candidate.level)).all():
                raise Rejected("the decrease is not proved on a " + ("cone of the core" if cones else "cell"))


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
