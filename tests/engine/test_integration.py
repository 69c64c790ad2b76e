"""The paths of a substep: each state has its own way to leave the guessed line."""

import numpy as np
from flint import ctx
from zonotopes import EXACT, at_most, form_of, write_forms

from torch_sa._polynomial import balls
from verify import Plant
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.zonotope.integration import enclose_path, move
from verify._check.engine.zonotope.tape import SYMBOLS
from verify._model.closing import close_loop


def prepared():
    model = close_loop([-1.0, -1.0], Plant.from_equations(["x2", "u1"], dt=0.1, discretisation="exact"))
    program = values_program(model, None, 1)
    return program.machine(np.eye(2), Accuracy(16)).tape, program.layout, program.code[program.layout.movers :]


def test_each_state_has_its_own_symbols_for_its_slope_and_its_residual():
    tape, layout, movers = prepared()
    centres, rows, residuals = np.array([3.0, -7.0]), np.array([[1 / 3, 0.2], [0.1, -5 / 7]]), np.array([0.25, 0.5])
    write_forms(tape, np.zeros(2), np.zeros((2, 2)), np.zeros(2), first=layout.carried)
    write_forms(tape, centres, rows, np.zeros(2), first=layout.spare)
    assert enclose_path(tape, layout, residuals, movers, 2)
    assert tape.counters[SYMBOLS] == 7
    with ctx.workprec(EXACT):
        found = form_of(tape, [layout.moving, layout.moving + 1])[1]
        assert at_most(np.diag(abs(balls(rows)).sum(axis=1) * layout.substep / 2), found[:, 3:5])
    np.testing.assert_allclose(found[:, 2].astype(float), centres * layout.substep / 2)
    assert found[:, 5:7].astype(float).tolist() == np.diag(residuals).tolist()


def test_only_the_odd_symbols_of_each_rate_cancel():
    tape, layout, movers = prepared()
    write_forms(tape, np.zeros(2), np.zeros((2, 7)), np.zeros(2), first=layout.carried)
    write_forms(tape, np.zeros(2), np.ones((2, 7)), np.zeros(2), first=layout.rate)
    move(tape, layout, movers, 2)
    found = form_of(tape, [layout.carried, layout.carried + 1])[1][:, :7].astype(float)
    assert (found / layout.substep).tolist() == [[1, 1, 0, 0, 0, 1, 1]] * 2
