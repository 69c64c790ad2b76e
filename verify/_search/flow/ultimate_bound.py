"""Narrowing the box that a loop settles in, by following the core's tubes for longer and cutting those that set it."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.batches import mapped
from verify._check.certificate import Map
from verify._check.flow.core import returning, settling
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import Tubes, TubeTest
from verify._check.sets.boxes import over_all_steps
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._search.flow.branching import Bisection, sides
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.tuning import TUNING


def tighten(
    loop: FlowLoop, dynamics: Dynamics, frame: Frame, tree: Tree, mapper: Map, error_margin: float
) -> Iterator[tuple[int, Floats, Tree, Tubes]]:
    """Yields a number of steps, a box that holds the loop from then on, a finer tree, and its returning tubes."""
    back = returning(loop, loop.proved(frame, tree.box[: loop.n]))
    returns = Bisection(mapper, len(tree))(back, tree, error_margin)
    if returns is None:
        return
    period = int(returns.steps.max())
    for steps in (int(share * dynamics.time_constant) for share in TUNING.time_constants):
        test = replace(settling(loop, frame, steps, period), error_ratio=TUNING.error_ratio, error_margin=error_margin)
        if Bisection(mapper, 8 * len(tree) + 64)(test, trial := copy.deepcopy(tree), error_margin):
            break
    else:
        return
    for hull in _narrowing(test, trial, mapper):
        returns = Bisection(mapper, len(trial))(back, finer := copy.deepcopy(trial), error_margin)
        if returns and returns.steps.max() <= period and len(finer) == len(trial):
            whole = over_all_steps(returns.hull)
            yield steps, np.clip(hull, whole[:, :1], whole[:, 1:]), finer, returns


def _narrowing(test: TubeTest, tree: Tree, mapper: Map) -> Iterator[Floats]:
    """The hull of the tubes' last rows, each time that cutting the outermost cells has narrowed it."""
    nodes, hulls, influence = tree.leaves[:0], np.zeros((0, len(test.metric), 2)), np.zeros((0, len(tree.box)))
    fresh, best, idle = tree.leaves, None, 0
    while idle < TUNING.idle_rounds and len(nodes) < TUNING.narrowing_cells and len(fresh):
        found = [test.paid(tubes) for tubes in list(mapped(test, list(tree.cells(fresh)[:, None]), mapper))]
        if not all(tubes.hold[0] for tubes in found):
            return
        nodes, hulls = np.r_[nodes, fresh], np.r_[hulls, [tubes.hull[-1] for tubes in found]]
        influence = np.r_[influence, [tubes.influence[0] for tubes in found]]
        hull = over_all_steps(hulls)
        widths = np.ptp(hull, axis=1)
        idle += 1
        if best is None or (widths / best).mean() < 1 - TUNING.least_narrowing:
            best, idle = widths, 0
            yield hull
        chosen = np.flatnonzero((np.abs(hulls - hull) <= TUNING.near_a_face * widths[:, None]).any(axis=(1, 2)))
        axes, are_wide = sides(tree, tree.cells(nodes[chosen]), influence[chosen])
        fresh = tree.cut(nodes[chosen[are_wide]], axes[are_wide])
        nodes, hulls, influence = (np.delete(array, chosen[are_wide], axis=0) for array in (nodes, hulls, influence))
