"""A box cut into cells by bisection, and which of the cells are proved."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected
from verify._check.engine.reach.terminal import OPEN, PROVED
from verify._check.meter import CALL, spend
from verify._check.sets.boxes import are_within, bisect

# Generation by generation, 0 for a cell and else the axis of its cut plus 1.
Cuts = NDArray[np.uint8]
_NONE = -1


class Tree:
    """Nodes are numbered from the root, 0. A cell is a node that is not cut, given as its lower and upper corner."""

    def __init__(self, box: Floats) -> None:
        if not ((box[:, 0] <= box[:, 1]).all() and np.abs(box).max() < 1e300):
            raise Rejected("a box of cells is empty, or not bounded by numbers")
        self.box = np.array(box, dtype=float)
        self.parents, self.children = np.array([_NONE]), np.array([_NONE])
        self.axes, self.cuts = np.zeros(1, dtype=np.int64), np.zeros(1)
        self.ranks, self.is_proved = np.zeros(1, dtype=np.uint32), np.zeros(1, dtype=bool)

    @classmethod
    def decode(cls, box: Floats, cuts: Cuts) -> Tree:
        spend("its cells", 300 * len(cuts) * len(box), (64 + 32 * len(box)) * len(cuts))
        tree, nodes = cls(box), np.zeros(1, dtype=np.int64)
        for cells, axes in generations(box.T[None], cuts):
            spend("its cells", 10 * CALL + 10 * len(tree))
            nodes = tree._cut(nodes[axes >= 0], cells[axes >= 0], axes[axes >= 0])
        return tree

    def encode(self) -> tuple[Cuts, np.ndarray]:
        """The cuts, and the cells' ranks in the same order."""
        cuts, nodes = encoded(1, self.children, self.axes)
        return cuts, self.ranks[nodes[cuts == 0]]

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def leaves(self) -> Slots:
        return np.flatnonzero(self.children == _NONE)

    @property
    def open_leaves(self) -> Slots:
        return np.flatnonzero((self.children == _NONE) & ~self.is_proved)

    def cells(self, nodes: Slots) -> Floats:
        """An array of shape (nodes, 2, sides). Each ancestor's cut limits one side, and the nearest is the tightest."""
        cells, rows = np.tile(self.box.T, (len(nodes), 1, 1)), np.flatnonzero(nodes > 0)
        nodes = nodes[rows]
        while len(rows):
            spend("its cells", 5 * CALL + 40 * len(rows))
            parents = self.parents[nodes]
            is_lower, axes, cuts = self.children[parents] == nodes, self.axes[parents], self.cuts[parents]
            old = cells[rows, is_lower.astype(np.int64), axes]
            cells[rows, is_lower.astype(np.int64), axes] = np.where(
                is_lower, np.minimum(old, cuts), np.maximum(old, cuts)
            )
            rows, nodes = rows[parents > 0], parents[parents > 0]
        return cells

    def cut(self, nodes: Slots, axes: Slots) -> Slots:
        """Halve open cells. Returns each one's lower and upper half, side by side."""
        if len(np.unique(nodes)) < len(nodes) or (self.children[nodes] != _NONE).any() or self.is_proved[nodes].any():
            raise ValueError("only an open cell can be cut, and only once")
        if not ((axes >= 0) & (axes < len(self.box))).all():
            raise ValueError("a cell has no such side")
        return self._cut(nodes, self.cells(nodes), axes)

    def _cut(self, nodes: Slots, cells: Floats, axes: Slots) -> Slots:
        """The arrays are replaced in one call, so that an interrupt leaves the tree whole."""
        halves, count = bisect(cells, axes), 2 * len(nodes)
        made, added = len(self) + np.arange(count), {"parents": np.repeat(nodes, 2), "children": np.full(count, _NONE)}
        added |= {name: np.zeros(count, vars(self)[name].dtype) for name in ("axes", "cuts", "ranks", "is_proved")}
        grown = {name: np.concatenate([vars(self)[name], more]) for name, more in added.items()}
        grown["children"][nodes], grown["axes"][nodes] = made[::2], axes
        grown["cuts"][nodes] = halves[np.arange(0, count, 2), 1, axes]
        vars(self).update(grown)
        return made

    def mark(self, nodes: Slots, rank: int | np.ndarray) -> None:
        """Count these cells as proved, and with them each node whose halves both are."""
        self.ranks[nodes] = rank
        while len(nodes):
            self.is_proved[nodes] = True
            parents = np.unique(self.parents[nodes[nodes > 0]])
            nodes = parents[self.is_proved[self.children[parents]] & self.is_proved[self.children[parents] + 1]]

    def pruned(self) -> Slots:
        """Each node's first child, or what the engine reads in its place."""
        return np.where(self.is_proved, PROVED, np.where(self.children == _NONE, OPEN, self.children))

    def locate(self, points: Floats, nodes: Slots | None = None) -> Slots:
        """For each point of the box, the first node on its way down from `nodes` that is a cell or is proved."""
        nodes = np.zeros(len(points), dtype=np.int64) if nodes is None else nodes.copy()
        rows = np.arange(len(points))
        while len(rows := rows[(self.children[nodes[rows]] != _NONE) & ~self.is_proved[nodes[rows]]]):
            here = nodes[rows]
            nodes[rows] = self.children[here] + (points[rows, self.axes[here]] > self.cuts[here])
        return nodes

    def covers(self, box: Floats) -> bool:
        """Whether the proved cells hold a box. They are closed, so an open cell that only touches it does no harm."""
        if not (are_within(box.T, self.box).all() and (box[:, 0] <= box[:, 1]).all()):
            return False
        low, high = self.cells(self.open_leaves).transpose(1, 0, 2)
        is_apart = (high < box[:, 0]) | (low > box[:, 1])
        only_touches = ((high <= box[:, 0]) | (low >= box[:, 1])) & (box[:, 0] < box[:, 1])
        return bool((is_apart | only_touches).any(axis=1).all())


def generations(cells: Floats, cuts: Cuts) -> Iterator[tuple[Floats, Slots]]:
    """From these roots on, each generation's cells and the axes along which they are cut, or -1."""
    while len(cells):
        axes, cuts = cuts[: len(cells)].astype(np.int64) - 1, cuts[len(cells) :]
        if len(axes) < len(cells) or axes.max() >= cells.shape[-1]:
            raise Rejected("the list of cells is incomplete")
        yield cells, axes
        cells = bisect(cells[axes >= 0], axes[axes >= 0])
    if len(cuts):
        raise Rejected("the list of cells is too long")


def encoded(n_roots: int, children: Slots, axes: Slots) -> tuple[Cuts, Slots]:
    """The cuts, and the node of each. The roots are the first nodes, and a cell's first child is -1."""
    found: list[np.ndarray] = [np.arange(n_roots)]
    while len(firsts := children[found[-1]]):
        found.append((firsts[firsts != _NONE, None] + [0, 1]).ravel())
    nodes = np.concatenate(found)
    return np.where(children[nodes] == _NONE, 0, axes[nodes] + 1).astype(np.uint8), nodes
