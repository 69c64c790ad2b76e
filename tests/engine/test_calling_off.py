"""Batches that are called off end at once and prove nothing, even if they had not yet started."""

import numpy as np
from graphs import scaling
from zonotopes import follow

from torch_sa._polynomial import Polynomial
from verify import Plant
from verify._check.compiler import interpreting
from verify._check.engine.lowering.program import values_program
from verify._check.engine.reach import stepping
from verify._check.flow.tubes import Recipe, TubeTest
from verify._check.loop import shifted_loop
from verify._check.sets.frame import Frame
from verify._check.split.cells import CellTest
from verify._check.split.certificate import Candidate
from verify._check.split.cover import verdicts_on
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification


def too_late(job, batches):
    job.call_off()
    return map(job, batches)


def test_tubes_are_called_off_for_one_map_only():
    recipe = Recipe(values_program, ClosedLoop.of(scaling(0.5)), None)
    test, cells = TubeTest(recipe, np.eye(1), 4, Frame.identity(1, 0), np.zeros((1, 0, 2)), 3, 3), np.ones((40, 2, 1))
    assert not test.on(cells, too_late).hold.any()
    assert test.on(cells, map).hold.all()


def test_the_cells_of_split_are_called_off_for_one_map_only():
    box, one = np.array([[-1.0, 1.0]]), np.eye(1)
    loop = shifted_loop(Specification.within(ClosedLoop.of(scaling(0.5)), box, np.zeros(1)))
    test = CellTest(loop, Candidate(np.zeros(1), one, box, box, Polynomial.quadratic(one), 1, 1.0, 0.1))
    cells = np.array([[[0.5], [0.6]]])
    found = verdicts_on(test, cells, too_late)
    assert (found.steps, found.decreases.tolist()) == (0, [False])
    assert verdicts_on(test, cells, map).decreases.all()


def test_a_step_is_called_off_between_its_substeps(monkeypatch):
    model = close_loop([-1.0], Plant.from_equations(["u1"], dt=0.1, discretisation="exact"))
    begun, substep = [], stepping._substep

    def call_off_the_third(machine, *others):
        begun.append(machine)
        machine.called_off[0] = len(begun) >= 3
        return substep(machine, *others)

    monkeypatch.setattr(stepping, "_substep", call_off_the_third)
    with interpreting():
        assert follow(values_program(model, None, 16), [[0, 1]], 1).verdicts == []
    assert len(begun) == 3
