"""The branches of a tube leave out no trajectory, and do not blur a jump. Both are held against rational arithmetic."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from loops import remembered

from verify import Plant
from verify._check.certificate import Rejected
from verify._check.compiler import interpreting
from verify._check.engine.reach.limits import HOLDS, UNKNOWN
from verify._check.engine.relaxations.lines import level
from verify._check.engine.relaxations.sides import LIST, NOW, next_branch, one_side
from verify._check.flow.branches import BranchTest
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.sets.boxes import cube
from verify._model.closing import close_loop
from verify._model.specification import Specification

HALF = Fraction(1, 2)
# The next value of x1, as a formula and exactly. Each jumps at 1.
JUMPS = {
    "step": ("where(x1 > 1, x1 - 3, 0.5*x1 + 0.5)", lambda x: x - 3 if x > 1 else x / 2 + HALF),
    "floor": ("0.5*x1 + 0.5 - 3*floor(x1)", lambda x: x / 2 + HALF - 3 * math.floor(x)),
    "round": ("0.5*x1 + 0.5 - 3*round(0.5*x1)", lambda x: x / 2 + HALF - 3 * round(x / 2)),
    "nested": (
        "where(where(x1 > 1, x1, 2 - x1) > 1.03125, 5, x1)",
        lambda x: 5 if (x if x > 1 else 2 - x) > 1.03125 else x,
    ),
}


@remembered
def model_of(formulas, **options):
    return close_loop(None, Plant.from_equations(formulas, **options))


def branching(formulas, steps, grains=None, stops=False, bounds=None, **options):
    """With weights of zero, a branch ends at the first step after the timed ones."""
    model, n = model_of(formulas, **options), len(formulas)
    specification = Specification.within(model, cube(n, math.inf) if bounds is None else np.array(bounds, float))
    loop = FlowLoop(specification, Settings(16, np.eye(n), np.zeros(n), 4 * bool(options), 1))
    tubes = loop.tubes(loop.identity, [], steps - (not stops), timed=True)
    return BranchTest(tubes, stops, 1, np.zeros(n), np.array(grains or [0.0] * n), steps + 1)


def branches(formulas, low, high, *arguments, **options):
    """Those of one cell of the grid."""
    return branching(formulas, *arguments, **options)(np.r_[0.0, 1.0, low, high][None])


@pytest.mark.parametrize("name", JUMPS)
@pytest.mark.parametrize("steps", [1, 3])
def test_every_trajectory_lies_in_a_branch(name, steps, effort):
    formula, exact = JUMPS[name]
    found = branches([formula], 0.9375, 1.0625, steps)
    assert found.verdicts[0] == HOLDS
    for start in [*np.linspace(0.9375, 1.0625, 17), np.nextafter(1, 0), np.nextafter(1, 2)]:
        path = [Fraction(start)]
        for _ in range(steps):
            path.append(exact(path[-1]))
        ends = [int(step) for _, step, low, high in found.ends if low <= path[int(step)] <= high]
        assert ends
        for step, state in enumerate(path[: min(ends) + 1]):
            assert found.tube[step, 0, 0] <= state <= found.tube[step, 0, 1]
            assert found.hulls[0, 0, 0] <= state <= found.hulls[0, 0, 1]


@pytest.mark.parametrize("name", JUMPS)
def test_no_branch_is_wider_than_its_cell(name, effort):
    ends = branches([JUMPS[name][0]], 0.9375, 1.0625, 1).ends
    assert len(ends) >= 2
    assert (ends[:, 3] - ends[:, 2]).max() < 0.125 + 1e-9


@pytest.mark.parametrize("bounds", [(-1, 2), (-3, 1.02)], ids=["the upper side", "the lower side"])
def test_a_cell_fails_with_any_one_branch(bounds, effort):
    formulas = ["where(x1 > 1, x1 - 3, x1 + 0.5)"]
    assert branches(formulas, 0.99, 1.01, 1, bounds=[(-3, 2)]).verdicts[0] == HOLDS
    found = branches(formulas, 0.99, 1.01, 1, bounds=[bounds])
    assert found.verdicts[0] != HOLDS
    assert not len(found.ends)


def test_more_jumps_than_choices_are_enclosed_or_refused():
    formula = " + ".join(f"x2*(x1 > {k / 100})" for k in range(14))
    found = branches([formula, "x2"], [-1, 1], [1, 1], 1)
    assert found.verdicts[0] != HOLDS or (found.hulls[0, 0, 0] <= 0 and found.hulls[0, 0, 1] >= 14)


def test_the_branches_take_each_side_of_each_jump_interpreted():
    """A jump is known by its step, its slot and its two values. The last is the first again."""
    choices, found = np.zeros(LIST, np.int64), []
    while not found or next_branch(choices):
        found.append(())
        for choices[NOW], slot, below in (0, 5, 1.0), (1, 5, 1.0), (0, 6, 1.0), (0, 5, -1.0), (0, 5, 1.0):
            line = one_side(choices, slot, level(below, below + 1))
            assert line.least == line.most
            found[-1] += (line.least - below,)
    assert found == [(*sides, sides[0]) for sides in itertools.product((0, 1), repeat=4)]
    for line in level(-1.0, 1.0), level(2.0**51, 2.0**51 + 1), level(-(2.0**51), 1 - 2.0**51):
        assert one_side(choices, 5, line) == line


def test_a_staircase_of_many_steps_takes_no_side(effort):
    ((_, _, low, high),) = branches(["floor(x1)"], 0.5, 2.5, 1).ends
    assert low <= 0
    assert high >= 2


def test_a_jump_in_the_rates_takes_no_side(effort):
    """It may change sides within a step. From 0 the state stays there, where either side alone would carry it away."""
    found = branches(["-sign(x1)"], 0, 0, 1, dt=0.25, discretisation="exact")
    ((_, _, low, high),) = found.ends
    assert low <= 0 <= high


@pytest.mark.parametrize("grain", [1.0, 0.25, 0.1, 3.3e-3, 1e20])
def test_a_multiple_of_its_grain_stays_exact(grain, effort):
    found = branches([f"x1 + {grain!r}", f"x2 - {grain!r}"], [0, 0], [0, 0], 12, [grain] * 2, stops=True)
    for step, (rising, falling) in enumerate(found.tube):
        for low, high in rising, -falling[::-1]:
            assert low <= step * Fraction(grain) <= high
            assert high - low <= (0 if step <= 2 or grain in (1, 0.25) else 1e-14 * high)


def test_several_multiples_are_not_made_one(effort):
    low, high = branches(["x1 + 1"], 0, 1, 1, [1.0], stops=True).tube[1, 0]
    assert low <= 1
    assert high >= 2


DRIFT, CELLS = ["x1 + 1", "x2 - 10"], np.array([[0.0, 1, 0, 20, 1, 22], [5, 1, 100, 50, 101, 53]])


def test_each_cell_has_its_own_start_end_and_hull_and_the_last_row_holds_the_rest(effort):
    found = replace(branching(DRIFT, 7), rows=3)(CELLS)
    assert (found.verdicts.tolist(), found.steps.tolist()) == ([HOLDS] * 2, [8, 3])
    assert np.allclose(found.ends, [[0, 7, 7, -50, 8, -48], [1, 7, 102, 30, 103, 33]])
    assert np.allclose(found.hulls, [[[0, 8], [-50, 22]], [[100, 103], [30, 53]]])
    assert np.allclose(found.tube, [[[0, 1], [20, 22]], [[1, 2], [10, 12]], [[2, 103], [-50, 53]]])


def test_a_cell_that_is_cut_short_is_unknown(effort):
    test = branching(DRIFT, 7)
    assert replace(test, budget=11)(CELLS).verdicts.tolist() == [HOLDS, HOLDS]
    found = replace(test, budget=10)(CELLS)
    assert (found.verdicts.tolist(), found.steps.tolist()) == ([HOLDS, UNKNOWN], [8, 11])
    assert branching(DRIFT, 0, stops=True)(CELLS[:1], np.ones(1, np.int64)).verdicts.tolist() == [UNKNOWN]


def test_a_branch_takes_a_step_before_it_ends_interpreted(monkeypatch):
    monkeypatch.setattr("verify._check.engine.reach.branches._is_done", lambda *_: True)
    with interpreting():
        assert branching(DRIFT, 7)(CELLS).ends[:, 1].tolist() == [1, 6]


def test_a_step_that_is_not_proved_fails_its_cell_interpreted(monkeypatch):
    monkeypatch.setattr("verify._check.engine.reach.branches.advance", lambda *_: UNKNOWN)
    with interpreting():
        assert branching(DRIFT, 7)(CELLS).verdicts.tolist() == [UNKNOWN] * 2


def test_a_solution_that_escapes_within_a_step_fails_its_cell(effort):
    assert branches(["x1^2"], 10, 10, 1, dt=1, discretisation="exact").verdicts[0] != HOLDS


def test_cells_and_grains_must_fit_the_loop():
    for test, cells in (branching(DRIFT, 1), CELLS[:, 1:]), (branching(DRIFT, 1, [1.0]), CELLS):
        with pytest.raises(Rejected, match="does not fit"):
            test(cells)
