"""Following the branches of many cells of a cell map, on any core or process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.certificate import Rejected
from verify._check.engine.reach.branches import MOST_BRANCHES, Images, Mapping, map_cells
from verify._check.engine.reach.limits import UNKNOWN
from verify._check.flow.tubes import TubeTest
from verify._check.sets.boxes import empty_hull


@dataclass(frozen=True, eq=False)
class Branches:
    """The fields of the engine's `Images`. An end is a cell's index, a step, and the two corners of a box of states."""

    verdicts: Slots
    steps: Slots
    influence: Floats
    hulls: Floats
    ends: Floats
    tube: Floats


@dataclass(frozen=True, eq=False)
class BranchTest:
    """Tests cells as `map_cells` takes them. `tubes` gives the program, the limits and the last timed step.

    A batch takes at most `budget` steps, and leaves the cells that it does not finish unknown.
    """

    tubes: TubeTest
    stops: bool
    longest: int
    weights: Floats
    grains: Floats
    rows: int
    budget: int = 2**62

    @ieee_arithmetic()
    def __call__(self, cells: Floats, called_off: Slots | None = None) -> Branches:
        tubes, count = self.tubes, len(cells)
        program = tubes.recipe.program
        n = program.layout.n_states
        if cells.shape[1:] != (2 + 2 * program.width,) or not self.weights.shape == self.grains.shape == (n,):
            raise Rejected("a cell or the grid does not fit the loop")
        images = Images(
            verdicts=np.full(count, UNKNOWN, dtype=np.int64),
            steps=np.zeros(count, dtype=np.int64),
            influence=np.zeros((count, program.width)),
            hulls=empty_hull(count, n),
            n_ends=np.zeros(1, dtype=np.int64),
            ends=np.empty((count * MOST_BRANCHES, 2 + 2 * n)),
            n_rows=self.rows,
            tube=empty_hull(self.rows, n),
            trail=np.empty((self.rows, n, 2)),
        )
        task = Mapping(
            timed=int(tubes.earliest),
            stops=self.stops,
            longest=int(self.longest),
            weights=self.weights,
            grains=self.grains,
            entrance=tubes.start.entrance,
            disturbances=np.ascontiguousarray(tubes.disturbances, dtype=float),
            limits=tubes.limits,
        )
        machine, budget = program.machine(tubes.metric, tubes.accuracy, called_off), np.array([self.budget])
        if map_cells(machine, task, np.ascontiguousarray(cells, dtype=float), count, images, budget) < count:
            images.steps[-1] = self.budget + 1
        ends = images.ends[: images.n_ends[0]].copy()
        return Branches(images.verdicts, images.steps, images.influence, images.hulls, ends, images.tube)
