"""Bounds on a polynomial against exact arithmetic, and each clause of the split method's test of one cell."""

import math

import numpy as np
import pytest
from flint import arb, ctx
from graphs import RELU, Tape, X, Y, scaling
from zonotopes import EXACT, at_most, expand_slots, extremes, in_cube, write_forms

from torch_sa._graph.elementary import Reciprocal
from torch_sa._polynomial import Polynomial, balls, monomials_in
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.loop import ShiftedLoop
from verify._check.split.cells import CellTest, inner_limits
from verify._check.split.certificate import Candidate
from verify._check.split.taylor import taylor_of
from verify._model.loop import ClosedLoop


def exact_value(polynomial, points):
    padded = np.c_[balls(np.ones(len(points))), points]
    return padded[:, polynomial.monomials].prod(axis=2) @ balls(polynomial.coefficients)


def quadratic_at(quadratic, shares):
    n, shares = shares.shape[1], balls(shares)
    linear, square = balls(quadratic[2 : 2 + n]), balls(quadratic[2 + n :].reshape(n, n))
    return float(quadratic[0]) + shares @ linear + ((shares @ square) * shares).sum(axis=1)


@pytest.mark.parametrize("scale", [None, 0.3, 1e-3])
def test_a_polynomial_on_a_zonotope_is_its_quadratic_to_within_the_error(scale, effort):
    rng = np.random.default_rng(0)
    for trial in range(24 * effort):
        n, degree, size = 1 + trial % 3, rng.choice([2, 2, 3, 5]), (1e-300, 1e-170, 1e-9, 1e40, 1, 1, 1, 1)[trial % 8]
        monomials = monomials_in(range(n), 2, degree)
        polynomial = Polynomial(monomials, rng.normal(size=len(monomials)) * (rng.random(len(monomials)) < 0.8) + 1e-9)
        taylor = taylor_of(polynomial, n, scale)
        tape = (
            values_program(ClosedLoop.of(scaling(*[1.0] * n)), None).machine(np.eye(n), Accuracy(8), taylor=taylor).tape
        )
        centres = size * rng.normal(size=n) * rng.choice([0, 1, 1, 1], n)
        rows = (
            size * rng.normal(size=(n, n + 3)) * np.repeat([rng.choice([0, 1, 1, 1]), rng.choice([0, 1e-3, 1])], [n, 3])
        )
        rows[: rng.integers(0, n), n:] = 0
        remainder = size * rng.random(n) * rng.choice([0, 0, 1e-3, 1])
        write_forms(tape, centres, rows, remainder, first=n)
        quadratic, shares = np.zeros(2 + n + n * n), in_cube(rng, 2 * n + 3, 16)
        expand_slots(taylor, tape, n, quadratic)
        least, greatest = extremes(quadratic, n)
        with ctx.workprec(2 * EXACT):
            points, t = balls(centres) + balls(shares) @ balls(np.c_[rows, np.diag(remainder)]).T, arb(scale or 1)
            values = exact_value(polynomial, points * t) / t / t
            assert at_most(abs(values - quadratic_at(quadratic, shares[:, :n])), quadratic[1])
            assert at_most(least, values)
            assert at_most(values, greatest)
        if degree == 2 and not (remainder.any() or rows[:, n:].any()):
            assert quadratic[1] <= 1e-8 * size**2 + 1e-150


def test_the_least_value_of_a_quadratic(effort):
    """Its lowest point is known, and the error is the allowance that `expand` would give."""
    rng = np.random.default_rng(0)
    for trial in range(60 * effort):
        n = 1 + trial % 3
        factor, lowest = rng.normal(size=(n, rng.integers(1, n + 1))), rng.uniform(-1.5, 1.5, n)
        square = (factor @ factor.T - rng.choice([0, 0, 0.3]) * np.eye(n)) * rng.choice([1, 1, -1])
        terms = np.r_[-2 * square @ lowest, square.ravel()]
        quadratic = np.r_[0.1, 2.0**-39 * (1 + np.abs(terms).sum()), terms]
        with ctx.workprec(EXACT):
            values = quadratic_at(quadratic, np.r_[in_cube(rng, n, 8), [lowest.clip(-1, 1)]])
        for enough in -math.inf, math.inf:
            least, greatest = extremes(quadratic, n, enough)
            assert at_most(least, values)
            assert at_most(values, greatest)


def test_a_valley_across_the_axes_has_its_true_depth(effort):
    """(s + t - 1/2)^2, where each axis alone would allow -2."""
    assert -1e-9 < extremes(np.array([0.25, 0, -1, -1, 1, 1, 1, 1]), 2)[0] <= 0
    square, lowest = np.array([[1, 0.2, -0.3], [0.2, 2, 0.1], [-0.3, 0.1, 3]]), np.array([0.5, -0.3, 0.4])
    quadratic = np.r_[lowest @ square @ lowest, 1e-12, -2 * square @ lowest, square.ravel()]
    assert -3e-3 < extremes(quadratic, 3, 0.0)[0] <= 0


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("number", [math.inf, -math.inf, math.nan])
def test_a_quadratic_that_is_not_finite_has_no_least_value(place, number, effort):
    assert math.isnan(extremes(np.where(np.arange(4) == place, number, 1.0), 1)[0])


def cell_test(graph, lyapunov=X * X, cones=False, steps=1, level=100.0, core=0.25, **fields):
    n = graph.n_inputs
    fields = {"frame": np.eye(n), "box": [[-4, 4]] * n, "bounds": [[-math.inf, math.inf]] * n} | fields
    frame, box, bounds = (np.array(fields[key], dtype=float) for key in ("frame", "box", "bounds"))
    candidate = Candidate(np.zeros(n), frame, box, bounds, lyapunov, steps, level, core)
    return CellTest(ShiftedLoop(graph, np.zeros(n)), candidate, cones)


def on(test, *cells):
    """Each cell is the limits of each side."""
    return test(np.array(cells, dtype=float).reshape(len(cells), -1, 2).transpose(0, 2, 1))


def decreases(test, *cells):
    return on(test, *cells).decreases.tolist()


def misses(test, *cells):
    return (on(test, *cells).lower_bound > test.candidate.level).tolist()


def test_the_decrease_must_be_strict_on_the_whole_cell(effort):
    assert decreases(cell_test(scaling(0.999)), [1, 2], [-2, -1], [-1, 1]) == [True, True, False]
    assert decreases(cell_test(scaling(-1.0)), [1, 2], [1, 1]) == [False, False]
    tape = Tape(1)
    graph = tape.graph(tape.sum((0.5, 0), (1.0, tape.apply(RELU, tape.sum((1.0, 0), bias=-1.0)))))
    assert decreases(cell_test(graph), [1.5, 1.9], [1.5, 2.0], [0.5, 2.001]) == [True, False, False]


def test_the_errors_of_both_ends_count_against_the_decrease(effort):
    """Each claim fails at an end of its cell, by a term that is beyond the quadratic."""
    assert decreases(cell_test(scaling(0.01), X * X - 2.0**-28 * X**30), [0.5, 0.6], [1, 2.01]) == [True, False]
    tape = Tape(1)
    graph = tape.graph(tape.apply(RELU, tape.sum((3.0, 0), bias=-4.0)))
    assert decreases(cell_test(graph), [0.5, 1.0], [1.0, 2.01]) == [True, False]


def test_only_a_cell_wholly_in_the_core_is_left_to_the_cones(effort):
    test = cell_test(scaling(2.0, 2.0), X * X + Y * Y)
    core = np.array([[-0.25, 0.25]] * 2)
    beyond = [core + 1e-9 * np.eye(4)[k].reshape(2, 2) * [-1, 1] for k in range(4)]
    assert decreases(test, core, *beyond) == [True] + [False] * 4
    assert decreases(cell_test(scaling(2.0), cones=True, core=1.0), [1, 1]) == [False]


def test_a_cell_misses_the_region_only_if_all_of_it_does(effort):
    assert misses(cell_test(scaling(2.0), level=1.0), [1.01, 3], [1, 3], [0.99, 3]) == [True, False, False]
    cells = [1.01, 3], [1, 3], [-3, -2.01], [-3, -2]
    assert misses(cell_test(scaling(2.0), bounds=[[-2, 1]]), *cells) == [True, False, True, False]
    test = cell_test(scaling(2.0, 2.0), X * X + Y * Y, bounds=[[-9, 9], [-1, 1]], frame=[[1, 0], [1, 1]])
    assert misses(test, [[0.6, 1], [0.5, 1]], [[0.6, 1], [0.3, 1]]) == [True, False]


def test_only_the_first_states_can_excuse_a_cell(effort):
    for options in {"level": 16.0, "box": [[-99, 99]]}, {"bounds": [[-4, 4]], "box": [[-99, 99]]}, {"level": 999.0}:
        assert misses(cell_test(scaling(2.0), steps=3, **options), [1.1, 1.2], [0.9, 1.2]) == [True, False]
        assert misses(cell_test(scaling(2.0), steps=2, **options), [1.1, 1.2]) == [False]


def test_a_cone_is_never_excused(effort):
    assert misses(cell_test(scaling(2.0), cones=True, steps=3, level=0.01, box=[[-0.1, 0.1]]), [1, 1]) == [False]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("key", ["box", "bounds"])
def test_cells_and_cones_must_land_in_the_domain(key, sign, effort):
    limits = {key: [np.sort([-0.1 * sign, 4 * sign])]}
    cells = np.sort(sign * np.array([[0.3, 0.39], [0.3, 0.41]]))
    assert decreases(cell_test(scaling(-0.25), **limits), *cells) == [True, False]
    for core, lands in (0.39, True), (0.41, False):
        assert decreases(cell_test(scaling(-0.25), cones=True, core=core, **limits), [sign, sign]) == [lands]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("key", "face"), [("box", 1.0), ("bounds", 2.0)])
def test_a_cell_astride_a_face_lands_if_it_moves_away_from_it(key, face, order, sign, effort):
    """The other state decays fast enough for W to decrease either way."""
    first, second = (X, Y)[::order]
    options = {"lyapunov": first**2 + 9 * second**2, key: [[-face, face], [-9, 9]][::order], "frame": 2 * np.eye(2)}
    cell = [np.sort([0.9 * sign, 1.5 * sign]), [2, 2.1]][::order]
    for gain, lands in (0.99, True), (1.01, False), (-0.99, False):
        assert decreases(cell_test(scaling(*[gain, 0.1][::order]), **options), cell) == [lands]


def test_a_cone_must_land_wherever_it_starts(effort):
    assert decreases(cell_test(scaling(0.99), cones=True, core=1.0, bounds=[[-0.5, 0.5]]), [1, 1]) == [False]


def test_each_coordinate_has_its_own_limits_in_a_skew_frame(effort):
    """x = (xi0 + xi1, xi1), and the next xi is (2 xi0, 3 xi1)."""
    tape, box = Tape(2), [[-1, 1], [-2, 2]]
    graph = tape.graph(tape.sum((2.0, 0), (1.0, 1)), tape.sum((3.0, 1)))
    test = cell_test(graph, X * X + Y * Y, steps=2, frame=[[1, 1], [0, 1]], box=box)
    points = np.array([[0.45, 0.65], [0.55, -0.1], [-0.4, 0.7], [-0.45, -0.65]])
    assert misses(test, *np.stack([points, points + 0.01], axis=-1)) == [False, True, True, False]
    assert test.contains(points @ [[1, 0], [1, 1]]).tolist() == [True, False, False, True]


def pole():
    """x / 2, but undefined at 1."""
    tape = Tape(1)
    return tape.graph(tape.sum((0.5, 0), (0.0, tape.apply(Reciprocal(), tape.sum((1.0, 0), bias=-1.0)))))


def test_a_cell_on_which_any_step_may_be_undefined_is_not_settled(effort):
    test, cells = cell_test(pole(), steps=2), ([3, 3.1], [0.9, 1.1], [1.9, 2.1], [3, math.inf], [math.nan, 1], [3, 2.9])
    assert decreases(test, *cells) == [True] + [False] * 5
    assert not any(misses(test, *cells))


def test_a_member_keeps_to_the_domain_and_the_level_at_each_of_its_steps(effort):
    states = np.array([[-1.01], [-0.99], [0.99], [1.01]])
    for options in {"level": 4.0}, {"box": [[-2, 2]]}, {"bounds": [[-2, 2]]}:
        assert cell_test(scaling(2.0), steps=2, **options).contains(states).tolist() == [False, True, True, False]
        assert cell_test(scaling(0.5), steps=2, **options).contains(2 * states).tolist() == [False, True, True, False]
    assert cell_test(pole(), steps=2).contains(np.array([[1.0], [2.0], [1e308]])).tolist() == [False, True, False]


def test_a_polynomial_that_overflows_downwards_is_not_below_the_level(effort):
    """The mixed term alone overflows, and the sum is positive."""
    lyapunov, box = 1e30 * (0.9 * X * X + 0.9 * Y * Y - X * Y), [[-1e200, 1e200]] * 2
    assert not cell_test(scaling(0.5, 0.5), lyapunov, box=box).contains(np.full((1, 2), 1.38e139))[0]


def test_the_limits_about_an_inexact_equilibrium_are_rounded_inwards():
    test = cell_test(scaling(0.7, bias=0.1), bounds=[[-0.3, 0.9]])
    (_, (low, high)), centre = inner_limits(test.loop, test.candidate).tolist(), test.loop.tape[0]
    with ctx.workprec(EXACT):
        assert -0.3 <= centre + low < -0.3 + 1e-15
        assert 0.9 - 1e-15 < centre + high <= 0.9
