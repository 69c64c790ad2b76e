"""`contains` accepts no state outside the proved region, and loses none but at its edge."""

import operator
from dataclasses import replace

import numpy as np
import pytest
from flint import arb, ctx
from graphs import PRECISE, RELU, Tape, X, Y, Z, precise_tape, precise_value, proof, scaling

from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import SATanh
from torch_sa._polynomial import Polynomial, balls, monomials_in
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.checker import check
from verify._check.intervals import BallIntervals, FloatIntervals
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate
from verify._check.lifted.evaluation import PolynomialEnclosure, TapeEnclosure
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.region import LiftedRegion
from verify._check.lifted.variables import LiftedPolynomial
from verify._check.loop import ShiftedLoop
from verify._check.split.certificate import Candidate
from verify._check.split.region import SplitRegion

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
NO_BOUNDS = np.array([[-np.inf, np.inf]])


def assert_encloses(intervals, exact):
    """Wherever the intervals say anything, which must be on most entries."""
    known = np.isfinite(intervals.middle) & np.isfinite(intervals.radius)
    with ctx.workprec(5000):
        assert (np.abs(exact - balls(intervals.middle))[known] <= balls(intervals.radius[known])).all()
    assert known.mean() > 0.5


def random_intervals(rng, shape, scale, width):
    """Intervals, and a corner of them."""
    middle = rng.normal(size=shape) * scale
    radius = np.abs(middle) * width * rng.random(shape)
    with ctx.workprec(5000):
        return FloatIntervals(middle, radius), balls(middle) + balls(radius * rng.choice([-1, 1], shape))


@pytest.mark.parametrize("width", [0, 1e-16, 3, 1e20])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.matmul])
def test_arithmetic_encloses_the_exact_result_from_1e_minus_300_to_1e300(operation, width):
    rng = np.random.default_rng(0)
    for scales in [(1, 1), (1e-300, 1e280), (1e280, 1e-300), (1e-300, 1e-20), (1e-300, 1e-300), (1e140, 1e120)]:
        (left, a), (right, b) = (random_intervals(rng, (6, 6), scale, width) for scale in scales)
        with ctx.workprec(5000):
            assert_encloses(operation(left, right), operation(a, b))
            assert_encloses(left.absolute(), np.abs(a))


def test_a_long_sum_may_lose_every_small_term():
    """The allowance holds for any order of summation, including the worst."""
    row = np.r_[1.0, np.full(999, 2.0**-53)]
    total = FloatIntervals.of(row[None]) @ FloatIntervals.of(np.ones((1000, 1)))
    assert total.radius[0, 0] >= 999 * 2.0**-53


def test_the_allowance_is_the_one_derived_in_the_theorem():
    """A product of matrices with one column has k = 3, for the two roundings in each term of its radius."""
    one = FloatIntervals.of([[1.0]])
    assert (one @ one).radius[0, 0] >= 2 * (3 + 4) * 2.0**-53


def test_limits_lie_outside_and_an_overflow_says_nothing():
    low, high = FloatIntervals(np.array([1.0, -np.inf, 0]), np.array([1e-20, 1, np.inf])).limits()
    assert low[0] < 1 < high[0]
    assert np.isnan([low[1:], high[1:]]).all()


def test_balls_become_intervals_that_hold_them():
    with ctx.workprec(PRECISE):
        numbers = np.array([arb(1) / 3, arb(2) ** -1100, arb(1, 0.5)])
        assert_encloses(FloatIntervals.of(numbers), np.array([*numbers[:2], arb(1.5)]))


@pytest.mark.parametrize("function", [Clamp(-0.5, 1), SATanh(1.0)], ids=str)
@pytest.mark.parametrize("width", [0, 0.3])
def test_a_function_encloses_its_values(function, width):
    intervals, exact = random_intervals(np.random.default_rng(0), 40, np.geomspace(1e-3, 10, 40), width)
    with ctx.workprec(PRECISE):
        assert_encloses(intervals.apply(function), np.array([function.value(v) for v in exact]))
    assert np.isfinite(FloatIntervals.of([-0.5, 0, 1]).apply(function).radius).all()


def test_a_polynomial_encloses_its_values():
    rng = np.random.default_rng(0)
    monomials = monomials_in(range(3), 1, 4)[::3]
    polynomial, (points, exact) = Polynomial(monomials, rng.normal(size=12)), random_intervals(rng, (3, 9), 2, 1e-15)
    found = PolynomialEnclosure(FloatIntervals, polynomial)(points)
    assert_encloses(found, precise_value(polynomial, exact))
    assert found.radius.max() < 1e-9


def every_node():
    tape = Tape(2)
    curved = tape.apply(SATanh(1.0), tape.sum((1, 0), (-2, 1), bias=1, divisor=3.0))
    first, second = tape.solve([RELU, SATanh(1.0)], [[0.125, 0.125], [-0.125, 0.125]], [tape.sum((1, 0), bias=1), 1])
    return tape.graph(tape.sum((0.5, curved), (0.25, second)), tape.sum((0.5, tape.times(first, curved)), bias=0.1))


@pytest.fixture(scope="module")
def loop():
    return ShiftedLoop(every_node(), np.zeros(2))


STATES = np.array([[0.3, -0.7], [-3, 2], [5, 0.1]])


@pytest.mark.parametrize("miss", [0, 0.01])
def test_the_tape_is_enclosed_whatever_the_guess_at_an_implicit_layer(loop, miss, monkeypatch):
    exact, kind = np.transpose([precise_tape(loop.graph, state) for state in STATES]), type(loop.layers[3].node)
    monkeypatch.setattr(kind, "solve", lambda node, offsets, solve=kind.solve: solve(node, offsets) + miss)
    with exclusive_precision():
        tape = TapeEnclosure(FloatIntervals, loop)(FloatIntervals.of(STATES.T))
    assert_encloses(tape, exact)
    assert tape.radius.max() < 1e-5 + miss


@pytest.mark.parametrize("numbers", [FloatIntervals, BallIntervals])
def test_the_variables_are_those_of_the_lifting(loop, numbers):
    frame = np.array([[1.0, 0.5], [-0.25, 1]])
    for index, expected in enumerate(Lifting(loop, Chart(loop.guess, frame)).read(STATES).T):
        with exclusive_precision():
            limits = LiftedPolynomial(numbers, loop, frame, Polynomial.variable(index)).limits(STATES)
        if numbers is FloatIntervals and index in (3, 6):  # the auxiliary variables of the two SATanh
            assert np.isnan(limits).all()
        else:
            np.testing.assert_allclose(limits, [expected, expected], atol=1e-5)


def cancelling(offset):
    """x+ = x / 2 + d^2 / 8, where d = (x + offset) - offset. V = x^2 / 100 + d^2 is at most 1 for |x| < 0.99504."""
    tape = Tape(1)
    same = tape.sum((1, tape.sum((1, 0), bias=offset)), bias=-offset)
    return tape.graph(tape.sum((0.5, 0), (0.125, tape.times(same, same))))


def lifted_region(graph, level_function, frame, radius=10.0):
    n = graph.n_inputs
    chart, domain = Chart(np.zeros(n), np.array(frame), (), 2), Domain(np.zeros(n), radius, NO_BOUNDS.repeat(n, 0))
    certificate = LiftedCertificate(graph, chart, level_function, None, domain, {})
    return LiftedRegion(ShiftedLoop(graph, np.zeros(n)), certificate)


def split_region(graph, lyapunov, frame, steps=1, reach=2.0, **fields):
    n = graph.n_inputs
    box, bounds = np.tile([-reach, reach], (n, 1)), NO_BOUNDS.repeat(n, 0)
    candidate = Candidate(np.zeros(n), np.array(frame), box, bounds, lyapunov, steps)
    return SplitRegion(ShiftedLoop(graph, np.zeros(n)), replace(candidate, **fields))


@pytest.mark.parametrize("offset", [0, 1e13, 1e20])
def test_a_lifted_region_is_exact_where_the_graph_cancels(offset):
    region = lifted_region(cancelling(offset), 0.01 * X * X + Y, [[1.0]])
    assert region.contains(np.array([[0], [0.5], [-0.995], [0.995]])).all()
    assert not region.contains(np.array([[0.9951], [-0.9951], [9], [1e300], [np.inf], [np.nan]])).any()


def test_what_even_balls_leave_in_doubt_is_left_out():
    assert not lifted_region(cancelling(1e300), 0.01 * X * X + Y, [[1.0]]).contains(np.array([[9.0], [1.0]])).any()


@pytest.mark.parametrize("make", [lifted_region, split_region])
@pytest.mark.parametrize("frame", [[[1, 1e17], [1, 1]], [[1, 1], [1, 1 + 1e-9]], [[1e-150, 0], [3e-150, 7e150]]])
def test_any_frame(make, frame):
    region, rng = make(scaling(0.5, 0.5, bias=0.0), X * X + Y * Y, frame), np.random.default_rng(0)
    angles, radii = rng.uniform(0, 7, 300), np.repeat([0.999, 1, 1.5], 100)
    states = (radii * [np.cos(angles), np.sin(angles)]).T @ np.transpose(frame)
    with ctx.workprec(2000):
        (a, b), (c, d) = balls(frame)
        levels = (((np.array([[d, -b], [-c, a]]) @ balls(states.T)) / (a * d - b * c)) ** 2).sum(axis=0)
    inside = region.contains(states)
    assert (levels[inside] <= 1).all()
    assert inside[:100].all()


@pytest.mark.parametrize("make", [lifted_region, split_region])
def test_the_region_lies_about_the_true_equilibrium_and_not_its_float(make):
    """The equilibrium is 4/3, and the region is narrower than the gap to the nearest float."""
    graph, nearest = scaling(0.25, bias=1.0), np.array([[4 / 3]])
    assert not make(graph, X * X, [[1e-17]]).contains(nearest).any()
    assert make(graph, X * X, [[1e-14]]).contains(nearest).all()


@pytest.mark.parametrize("make", [lifted_region, split_region])
def test_terms_that_cancel_in_the_polynomial(make):
    """In floats the last three terms swallow the first."""
    polynomial = X * X + 2.0**70 * (Y - Z) ** 2
    region = make(scaling(0.5, 0.5, 0.5), polynomial, np.eye(3))
    assert not region.contains(np.array([[1.5, y, y] for y in (0.1, 0.7, 1)])).any()


def test_a_split_region_keeps_to_its_box_bounds_and_level_at_every_step():
    """The loop doubles and flips x - 1, so each limit also cuts the other side, at half the distance."""
    graph, everywhere = scaling(-2.0, bias=3.0), np.array([[-9.0, 9]])
    states = 1 + np.array([[-0.51], [-0.49], [0.99], [1.01]])
    for fields in [
        {"box": np.array([[-9.0, 1]]), "level": 99.0},
        {"box": everywhere, "bounds": np.array([[-9.0, 2]]), "level": 99.0},
    ]:
        assert split_region(graph, X * X, [[1.0]], 2, **fields).contains(states).tolist() == [False, True, True, False]
        mirrored = {key: -value[:, ::-1] + 2 * (key == "bounds") for key, value in fields.items() if key != "level"}
        found = split_region(graph, X * X, [[1.0]], 2, **fields | mirrored).contains(2 - states)
        assert found.tolist() == [False, True, True, False]
    states = 1 + np.array([[0.24], [0.26], [0.51], [1.01]])
    assert split_region(graph, X * X, [[1.0]], 3).contains(states).tolist() == [True, False, False, False]


def test_a_split_region_tests_every_state_of_the_loop():
    region = split_region(scaling(0.5, 0.5), X * X + Y * Y, np.eye(2), level=99.0)
    assert region.contains(np.array([[1, 1], [1, 3.0]])).tolist() == [True, False]


def test_a_split_region_allows_for_cancellation_in_its_steps():
    """The loop is x+ = 2 x, but in floats x+ = 0."""
    tape = Tape(1)
    graph = tape.graph(tape.sum((2, tape.sum((1, 0), bias=1e20)), bias=-2e20))
    assert not split_region(graph, X * X, [[1.0]], 2).contains(np.array([[0.9]])).any()


def test_many_steps_of_a_rotation_lose_no_interior():
    """Boxes would swell by a factor of 1.4 in each step, and 1e18 in all."""
    tape = Tape(2)
    graph = tape.graph(tape.sum((0.7, 0), (0.7, 1)), tape.sum((-0.7, 0), (0.7, 1)))
    assert split_region(graph, X * X + Y * Y, np.eye(2), 128).contains(np.array([[0.7, 0.7]])).all()


def test_a_global_region_holds_every_finite_state():
    proofs = dict.fromkeys(["positive", "decrease"], proof([0, 1]))
    certificate = LiftedCertificate(scaling(0.5, 0.5), Chart(np.zeros(2), np.eye(2)), X * X + Y * Y, None, None, proofs)
    states = np.array([[1e308, 0], [0, np.inf], [np.nan, 0]])
    assert check(certificate).region.contains(states).tolist() == [True, False, False]


def test_many_states_are_each_answered():
    states = np.linspace(-2, 2, 5000)[:, None]
    assert (split_region(scaling(0.5), X * X, [[-1.0]]).contains(states) == (np.abs(states[:, 0]) < 1)).all()


def test_a_mirrored_frame():
    assert split_region(scaling(0.5, 0.5), X * X + Y * Y, -np.eye(2)).contains(np.array([[0.7, 0.7]])).all()


def test_a_decreasing_function_encloses_its_values():
    low, high = FloatIntervals(np.array([-3.0]), np.ones(1)).apply(LeakyReLU(-1.0)).limits()
    assert low <= 2 <= 4 <= high
