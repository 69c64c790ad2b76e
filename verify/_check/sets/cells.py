"""The cells of a paving: where they lie among the states, and their form for the engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected
from verify._check.engine.reach.terminal import PAVING
from verify._check.sets.boxes import are_within
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import Polytope
from verify._check.sets.tree import Tree
from verify._work import pay


@dataclass(frozen=True, eq=False)
class Cells:
    """A paving: a tree of cells in a frame. As a terminal set it is the union of the proved ones."""

    frame: Frame
    tree: Tree

    def encoded(self) -> tuple[int, Polytope, Slots, Floats]:
        tree, box = self.tree, Polytope(self.frame.exit, self.tree.box)
        if len(tree.box) != self.frame.matrix.shape[1]:
            raise Rejected("a paving's box does not fit its frame")
        return box.encoded() if tree.is_proved[0] else (PAVING, box, np.c_[tree.pruned(), tree.axes].ravel(), tree.cuts)

    def holds(self, points: Floats) -> np.ndarray:
        """Whether each point of the states and parameters lies in a proved cell, as far as floating point shows."""
        pay(1e5 + 60 * points.size)
        inside = are_within(local := self.frame.local(points), self.tree.box)
        inside[inside] = self.tree.is_proved[self.tree.locate(local[inside])]
        return inside

    def proved_boxes(self) -> Floats:
        """The largest nodes that are proved."""
        tree = self.tree
        return tree.cells(np.flatnonzero(tree.is_proved & ~np.r_[False, tree.is_proved[tree.parents[1:]]]))

    def log_volumes(self, boxes: Floats) -> Floats:
        """Each box's volume in the states, times its share of the parameters' ranges."""
        n = len(self.frame.matrix)
        widths, whole = boxes[:, 1] - boxes[:, 0], np.ptp(self.tree.box[n:], axis=1)
        widths[:, n:] = np.divide(widths[:, n:], whole, out=np.ones_like(widths[:, n:]), where=whole > 0)
        return np.log(np.maximum(widths, 1e-300)).sum(axis=1) + np.linalg.slogdet(self.frame.matrix[:, :n])[1]


def are_held(points: Floats, groups: Sequence[Cells]) -> np.ndarray:
    """Whether any of the groups holds each point. The first are the smallest, where trajectories spend most steps."""
    inside = np.zeros(len(points), dtype=bool)
    for cells in groups:
        if len(rows := np.flatnonzero(~inside)):
            inside[rows] = cells.holds(points[rows])
    return inside
