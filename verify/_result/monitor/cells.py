"""Whether a state lies in the proved cells of the flow method, as a module."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from verify._check.sets.cells import Cells
from verify._check.sets.tree import Tree
from verify._result.monitor.layers import TINY, UNIT, Constants, Program, is_within

# The most cuts that a state's error may lie across, and the most together with those of the parameters' ranges.
_MOST_CROSSINGS, _WITH_PARAMETERS = 4, 7


class InCells(Constants):
    """A state with its error is a small box in each paving's frame, and every cell that the box meets must be proved.

    So probes go down each tree. At the k-th cut that the box lies across, probe j takes the side that bit k of j names.
    """

    def __init__(self, pavings: Sequence[Cells], parameters: Floats, bounds: Floats) -> None:
        trees, n = [cells.tree for cells in pavings], len(bounds)
        roots = np.cumsum([0, *map(len, trees)])[:-1]
        is_end = np.concatenate([tree.is_proved | (tree.children < 0) for tree in trees])
        children = np.concatenate([tree.children + root for tree, root in zip(trees, roots, strict=True)])
        axes = np.concatenate([tree.axes for tree in trees])
        crossings = _WITH_PARAMETERS if (axes[~is_end] >= n).any() else min(n, _MOST_CROSSINGS)
        boxes = np.array([tree.box[:n] for tree in trees])
        super().__init__(
            roots=np.repeat(roots[:, None], 2**crossings, axis=1),
            probes=2**crossings + np.arange(2**crossings),
            firsts=np.where(is_end, np.arange(len(is_end)), children),
            is_cut=~is_end,
            is_proved=np.concatenate([tree.is_proved for tree in trees]),
            is_of_state=axes < n,
            axes=np.minimum(axes, n - 1),
            cuts=np.concatenate([tree.cuts for tree in trees]),
            drifts=np.array([_drift(cells, parameters) for cells in pavings]),
            low=boxes[..., 0],
            high=boxes[..., 1],
            least=bounds[:, 0],
            most=bounds[:, 1],
        )
        self.depth, self.coordinates = max(map(_depth, trees)), _coordinates(pavings, parameters)

    def forward(self, states: Tensor) -> Tensor:
        exact, drifts = torch.zeros_like(states), self.floats("drifts", states)
        points, radii = (part.reshape(-1, *drifts.shape) for part in self.coordinates.enclose(states, exact))
        radii = (radii + drifts) * (1 + 4 * UNIT) + 2 * UNIT * points.abs() + TINY
        in_box = is_within(points, radii, self.floats("low", states), self.floats("high", states))
        in_bounds = is_within(states, exact, self.floats("least", states), self.floats("most", states))
        return in_bounds & (in_box & self._are_proved(points - radii, points + radii)).any(dim=-1)

    def _are_proved(self, low: Tensor, high: Tensor) -> Tensor:
        """A probe's bits lie below a leading one, which is shifted out only if it meets more cuts than it has bits."""
        table, cuts = self.get_buffer, self.floats("cuts", low)
        nodes = table("roots").expand(low.shape[0], -1, -1)
        bits = table("probes").expand_as(nodes)
        for _ in range(self.depth):
            axes, is_cut, is_of_state = table("axes")[nodes], table("is_cut")[nodes], table("is_of_state")[nodes]
            is_above = is_of_state & (low.gather(2, axes) > cuts[nodes])
            is_below = is_of_state & (high.gather(2, axes) < cuts[nodes])
            is_across = is_cut & ~is_above & ~is_below
            goes_up = (is_cut & is_above) | (is_across & (bits % 2 == 1))
            nodes, bits = table("firsts")[nodes] + goes_up.long(), torch.where(is_across, bits // 2, bits)
        return (table("is_proved")[nodes] & (bits > 0)).all(dim=-1)


def _coordinates(pavings: Sequence[Cells], parameters: Floats) -> Program:
    """From the states to their coordinates in every frame, at the middle of the parameters' ranges."""
    n = len(pavings[0].frame.matrix)
    program, middle = Program(n), np.r_[np.zeros(n), parameters.mean(axis=1)]
    program.copy(np.concatenate([program.coordinates(c.frame.states(middle), c.frame.inverse) for c in pavings]))
    return program


def _drift(cells: Cells, parameters: Floats) -> Floats:
    """How far a state's coordinates move with the parameters."""
    inverse, moves = cells.frame.inverse, cells.frame.matrix[:, len(cells.frame.matrix) :]
    rounding = UNIT * np.abs(inverse) @ np.abs(moves) @ np.abs(parameters).max(axis=1)
    return np.abs(inverse @ moves) @ np.ptp(parameters, axis=1) / 2 + rounding


def _depth(tree: Tree) -> int:
    nodes, depth = np.zeros(1, dtype=np.int64), 0
    while len(nodes := nodes[(tree.children[nodes] >= 0) & ~tree.is_proved[nodes]]):
        nodes, depth = np.r_[tree.children[nodes], tree.children[nodes] + 1], depth + 1
    return depth
