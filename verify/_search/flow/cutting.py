"""Which side of a failed cell to cut, and bisection of the cells of a core."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Map
from verify._check.engine.reach.limits import BROKEN
from verify._check.flow.tubes import Tubes, TubeTest, sides_to_cut
from verify._check.sets.tree import Tree

# A tube is given up once its errors are so many times its linear part.
ERROR_RATIO = 3.0
# No side is cut below this share of the whole box's.
_THINNEST = 2.0**-30


def sides(tree: Tree, cells: Floats, influence: Floats) -> tuple[Slots, np.ndarray]:
    """For each cell the side to cut, and whether that is still worth cutting."""
    axes = sides_to_cut(cells, influence)
    widths = np.ptp(cells, axis=1)[np.arange(len(cells)), axes]
    return axes, widths > _THINNEST * np.ptp(tree.box, axis=1)[axes]


@dataclass(frozen=True, eq=False)
class Bisection:
    """Cuts a tree until a test holds on every cell, in at most so many tubes. It marks nothing as proved."""

    mapper: Map
    most_tubes: int
    is_needed: Callable[[Floats], np.ndarray] | None = None
    widened: Callable[[Floats], Floats] | None = None

    def __call__(self, test: TubeTest, tree: Tree, error_margin: float = 0.0) -> Tubes | None:
        test, nodes = replace(test, error_ratio=ERROR_RATIO, error_margin=error_margin), tree.leaves
        left, proved = self.most_tubes, []
        while True:
            cells = tree.cells(nodes)
            if self.is_needed:
                nodes, cells = nodes[self.is_needed(cells)], cells[self.is_needed(cells)]
            if (left := left - len(nodes)) < 0:
                return None
            tubes = test.on(self.widened(cells) if self.widened else cells, self.mapper)
            proved.append(tubes.of(tubes.hold))
            if tubes.hold.all():
                return Tubes.join(proved)
            axes, are_wide = sides(
                tree, cells[~tubes.hold], self._influence(tubes.influence[~tubes.hold], len(tree.box))
            )
            if (tubes.verdicts == BROKEN).any() or not are_wide.all():
                return None
            nodes = tree.cut(nodes[~tubes.hold], axes)

    @staticmethod
    def _influence(influence: Floats, n_sides: int) -> Floats:
        """Without that of the differences, which follow the states' sides and are never cut."""
        n = influence.shape[1] - n_sides
        return np.delete(influence, np.arange(n, 2 * n), axis=1)
