"""The tests of the flow method for one loop and one specification."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from torch_sa._shared import Affine, Floats, Graph
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import (
    MOST_STATES,
    Program,
    cone_program,
    contraction_program,
    values_program,
)
from verify._check.engine.reach.limits import Limits
from verify._check.engine.reach.terminal import Sets
from verify._check.equilibrium import proved_equilibrium
from verify._check.flow.certificate import Paving, Settings
from verify._check.flow.tubes import Recipe, TubeTest
from verify._check.meter import BALL, MULTIPLY_ADD, spend
from verify._check.sets.admissible import AdmissibleSet
from verify._check.sets.boxes import cube
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import Polytope, TerminalSet, packed
from verify._check.sets.tree import Tree
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification

# A set must shrink to this share to have contracted.
SHRUNK = 1 - 2.0**-10


class FlowLoop:
    def __init__(self, specification: Specification, settings: Settings) -> None:
        self.specification, self.settings, self.model = specification, settings, specification.model.bare
        _require_consistent(specification, settings)
        self.n, self.identity = self.model.n_states, Frame.identity(self.model.n_states, len(self.model.parameters))
        self.width = self.n + len(self.model.parameters)

    def cells(self, frame: Frame, box: Floats, cuts: np.ndarray | None = None) -> Cells:
        """A box in a frame, times the parameters' ranges."""
        if (frame.origin.shape, frame.matrix.shape, box.shape) != ((self.n,), self.identity.matrix.shape, (self.n, 2)):
            raise Rejected("a frame or a box does not fit the loop")
        spend("its frames", (30 * BALL + 4 * MULTIPLY_ADD * self.n) * frame.matrix.size)
        whole = np.r_[box, self.model.parameters]
        return Cells(frame, Tree(whole) if cuts is None else Tree.decode(whole, cuts))

    def cells_of(self, paving: Paving) -> Cells:
        """The paving's cells, none of them proved yet. Their ranks are in the order of `tree.leaves`."""
        cells = self.cells(Frame(paving.origin, paving.frame), paving.box, paving.cuts)
        if len(paving.ranks) != len(cells.tree.leaves):
            raise Rejected("the ranks do not fit the cells")
        return cells

    def tubes(self, start: Frame, terminals: Sequence[TerminalSet], earliest: int, timed: bool = False) -> TubeTest:
        """Tubes keep each limit that holds for ever, from their start; or, if `timed`, every limit at its own steps.

        They end in a terminal set, or without one at `earliest`.
        """
        return TubeTest(
            recipe=self._values,
            metric=self.settings.metric,
            generators=self.settings.generators,
            start=start,
            disturbances=self.model.disturbances[None],
            earliest=earliest,
            latest=earliest + self.settings.longest * bool(terminals),
            terminals=self.packed(terminals),
            limits=self._limits(timed),
            ellipsoid=self.settings.ellipsoid,
            leap=self.settings.leap,
        )

    def packed(self, sets: Sequence[TerminalSet]) -> Sets:
        """Tests of an admissible set that fail may cost about half as much as the steps between them."""
        n_rows = sum(each.n_rows for each in sets if isinstance(each, AdmissibleSet))
        pace = self._values.program.cost / self.width / 2 if n_rows else 0.0
        return packed(sets, self.width)._replace(most_rows=n_rows, pace=pace)

    def cones(self, equilibrium: Floats, frame: Frame, scale: float) -> TubeTest:
        """Cells of the unit cube, scaled by any t up to `scale` about the equilibrium, return well within it."""
        start = Frame(np.zeros(self.n), frame.matrix)
        return TubeTest(
            recipe=Recipe(_cone_program, self.model, equilibrium, scale, self.settings.substeps),
            metric=self.settings.metric,
            generators=self.settings.generators,
            start=start,
            disturbances=self.model.disturbances[None],
            earliest=1,
            latest=self.settings.longest,
            terminals=packed([self.proved(start, cube(self.n, SHRUNK))], self.width),
        )

    def contraction(self, frame: Frame, box: Floats, earliest: int, latest: int) -> TubeTest:
        """Cells return to the box, and the unit cube of differences within them has shrunk. See `with_differences`."""
        square, shear = frame.matrix[:, : self.n], frame.matrix[:, self.n :]
        start = Frame(np.r_[frame.origin, np.zeros(self.n)], np.c_[block_diag(square, square), np.r_[shear, 0 * shear]])
        terminal = Polytope(start.exit, np.r_[box, cube(self.n, SHRUNK), self.model.parameters])
        return TubeTest(
            recipe=self._differences,
            metric=block_diag(frame.inverse / np.abs(box).max(), frame.inverse),
            generators=2 * self.settings.generators,
            start=start,
            disturbances=self.model.disturbances[None],
            earliest=earliest,
            latest=latest,
            terminals=packed([terminal], self.n + self.width),
        )

    def with_differences(self, cells: Floats) -> Floats:
        """Cells of the states and parameters as those of the contraction's test."""
        differences = np.tile(cube(self.n, 1.0).T, (len(cells), 1, 1))
        return np.concatenate([cells[..., : self.n], differences, cells[..., self.n :]], axis=-1)

    def proved(self, frame: Frame, box: Floats) -> Cells:
        """A whole box as a terminal set."""
        cells = self.cells(frame, box)
        cells.tree.mark(cells.tree.leaves, 1)
        return cells

    @cached_property
    def _values(self) -> Recipe:
        quantities = [
            _computed(limit.quantity, self.model.n_plant_states + self.width) for limit in self.specification.limits
        ]
        return Recipe(values_program, self.model, self.settings.typical, self.settings.substeps, quantities)

    @cached_property
    def _differences(self) -> Recipe:
        return Recipe(contraction_program, self.model, self.settings.typical, self.settings.substeps)

    def _limits(self, timed: bool) -> Limits:
        specification = self.specification
        rules = [(low, high, 0.0, math.inf) for low, high in specification.bounds]
        rules += [
            (limit.low, limit.high, limit.first if timed else 0 if limit.last == math.inf else math.inf, limit.last)
            for limit in specification.limits
        ]
        boxes = np.ascontiguousarray(specification.avoid, dtype=float)
        return Limits(len(rules), np.array(rules, dtype=float), self.n, len(boxes), boxes, False)


def _computed(quantity: Graph, n_fixed: int) -> Graph:
    """The engine draws the disturbances only for a quantity that has code, so a bare one is copied.

    They are the inputs after the first `n_fixed`.
    """
    if not n_fixed <= quantity.outputs[0] < quantity.n_inputs:
        return quantity
    copy = Affine(np.arange(1), quantity.outputs, np.ones(1), np.zeros(1), np.ones(1))
    return Graph(quantity.n_inputs, (*quantity.nodes, copy), np.array([quantity.starts[-1]]))


def _cone_program(model: ClosedLoop, guess: Floats, scale: float, substeps: int) -> Program:
    return cone_program(model, proved_equilibrium(model, guess).tapes, scale, substeps)


def _require_consistent(specification: Specification, settings: Settings) -> None:
    model = specification.model
    n = model.n_states
    _require_usable(model)
    shapes = [specification.initial.shape, specification.bounds.shape, specification.avoid.shape[1:]]
    if shapes != [(n, 2)] * 3 or settings.typical.shape != (n,) or settings.longest < 1:
        raise Rejected("a box or the settings do not fit the loop")
    wide = model.n_plant_states + n + len(model.parameters) + len(model.disturbances)
    for limit in specification.limits:
        if limit.quantity.n_inputs not in (model.n_plant_states, wide) or len(limit.quantity.outputs) != 1:
            raise Rejected("a requirement does not fit the loop")


def _require_usable(model: ClosedLoop) -> None:
    """That the graphs fit the states is tested when a program is written."""
    ranges = np.r_[model.parameters, model.disturbances]
    if not (np.isfinite(ranges).all() and (ranges[:, 0] <= ranges[:, 1]).all()):
        raise Rejected("the range of an uncertain value is empty, or not bounded by numbers")
    if model.n_states + len(model.parameters) > MOST_STATES:
        raise Rejected(f"the loop has more than {MOST_STATES} states and parameters")
