"""What the lifted checker derives of a loop holds at its states, at high precision and with no tolerance."""

import numpy as np
import pytest
from flint import arb, ctx
from graphs import PRECISE, RELU, Tape, X, Y, precise_tape, precise_value

from torch_sa._graph.elementary import Exp, Reciprocal, Sqrt
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import SATanh, Softplus, Tanh
from torch_sa._polynomial import Polynomial, balls
from verify._check.arithmetic.matrices import inverse
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.intervals import BallIntervals
from verify._check.lifted.certificate import Chart, Domain
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges
from verify._check.lifted.variables import LiftedPolynomial
from verify._check.loop import ShiftedLoop
from verify._check.units import Multiplied, neuron


def assert_facts(values, inequalities, equalities):
    for name, fact in inequalities.items():
        assert not (precise_value(fact, values) < 0).any(), name
    for name, fact in equalities.items():
        assert all(value.contains(0) and value.rad() < 1e-9 for value in precise_value(fact, values)), name


def assert_in(values, span):
    assert all(span.overlaps(value) for value in values)


def assert_unit(unit, centres, spans, deviations, function):
    """All that a unit states, at these deviations of its arguments. Returns how loose its output's range is."""
    with ctx.workprec(BITS):
        local = unit.within(spans)
    with ctx.workprec(PRECISE):
        arguments = [centre + row for centre, row in zip(centres, deviations, strict=True)]
        own = np.array([v.balls for v in unit.enclose([BallIntervals(row) for row in arguments])])
        rises = np.frompyfunc(function, len(centres), 1)(*arguments) - function(*centres)
        mismatch = rises - np.array(unit.slopes) @ deviations - np.array(unit.weights) @ own
    values = np.concatenate([deviations, own])
    definitions = {j: fact - Polynomial.variable(len(centres) + j) for j, fact in unit.definitions.items()}
    assert_in(mismatch, arb(0))
    assert_facts(values, unit.inequalities | local.inequalities, unit.equalities | definitions)
    for row, span in zip([rises, *own], [local.output, *local.variables], strict=True):
        assert_in(row, span)
    return 2 * float(local.output.rad()) / np.ptp(np.r_[rises.astype(float), 0])


FUNCTIONS = [RELU, LeakyReLU(-0.5), Clamp(-0.25, 0.5), SATanh(1.5), Tanh(), Softplus(1.0), Exp()]


@pytest.mark.parametrize("function", FUNCTIONS, ids=str)
@pytest.mark.parametrize(("centre", "low", "high"), [(0, -2, 1), (0.25, -1, 3), (-0.5, -0.25, 2), (1, -4, 0.5)])
def test_a_neuron(function, centre, low, high):
    with ctx.workprec(BITS):
        unit = neuron(function, arb(centre))
    deviations = balls([[*np.linspace(low, high, 20), -centre, 1e-9, -1e-9]])
    span = arb(low).union(arb(high))
    assert assert_unit(unit, [arb(centre)], [span], deviations, function.value) < 1.1


@pytest.mark.parametrize("function", [Sqrt(), Reciprocal()], ids=str)
def test_a_function_that_is_not_defined_everywhere(function):
    with ctx.workprec(BITS):
        unit = neuron(function, arb(2))
    assert assert_unit(unit, [arb(2)], [arb(1, 2)], balls([np.linspace(-1, 3, 20)]), function.value) < 1.1
    with pytest.raises(Rejected, match="not proved defined"):
        unit.within([arb(0, 2.5)])


def test_a_range_must_be_of_a_size_that_floats_hold():
    with pytest.raises(Rejected, match="not proved bounded"):
        neuron(Exp(), arb(0)).within([arb(0, 300)])


@pytest.mark.parametrize("centre", [arb(0, 2.0**-20), arb(2.0**-21, 2.0**-20)])
@pytest.mark.parametrize(("low", "high"), [(-4, 1), (1, 4), (-4, -1)])
def test_a_knot_inside_the_ball_at_the_equilibrium(centre, low, high):
    with ctx.workprec(BITS):
        unit = neuron(RELU, centre)
    assert set(unit.inequalities) == {"sector0"}
    assert not unit.equalities | unit.definitions
    assert_in(balls([max(low, 0), max(high, 0)]), unit.within([arb(low).union(arb(high))]).variables[0])


def test_a_knot_that_rounding_hides_on_the_far_side():
    """The argument is above the knot, so the hinge is lifted as relu(-v), but the gap's ball reaches below zero."""
    with ctx.workprec(PRECISE):
        centres = [arb(2.0**-60 + k * 2.0**-110, 2.0**-60) + arb(2) ** -300 for k in range(3)]
        centres = [centre - centre.lower() + arb(2) ** -300 for centre in centres]
    with ctx.workprec(BITS):
        units = [neuron(RELU, centre) for centre in centres]
        hidden = [unit for unit in units if unit.slopes == [1] and "on0" not in unit.inequalities]
        assert hidden
        for unit in hidden:
            assert unit.within([arb(-4).union(arb(1))]).variables[0].contains(4 - 1e-9)


@pytest.mark.parametrize(("centre", "low", "high"), [(0.5, -2, 1), (-3, -1, 2), (1, -3, 0.5), (0.25, 1, 2)])
def test_products(centre, low, high):
    span, steps = arb(low).union(arb(high)), np.r_[np.linspace(low, high, 7), np.clip([0, -centre], low, high)]
    centre, grid = arb(centre), balls(np.reshape(np.meshgrid(steps, [-3, 0, 1]), (2, -1)))
    square, product = Multiplied(centre, centre, True), Multiplied(centre, arb(-2), False)
    assert assert_unit(square, [centre] * 2, [span] * 2, balls([steps] * 2), lambda a, b: a * b) < 1.01
    assert assert_unit(product, [centre, arb(-2)], [span, arb(-1, 2)], grid, lambda a, b: a * b) < 1.01


def network():
    """Kinks, a curve, a product with a constant, a square and a product, about the equilibrium (1, 0)."""
    tape = Tape(2)
    shifted = tape.sum((2, 0), (1, 1), bias=-2, divisor=2.0)
    kinked, curved = tape.apply(RELU, tape.sum((1, shifted), bias=-0.25)), tape.apply(SATanh(1.0), shifted)
    doubled = tape.times(tape.sum(bias=2), tape.apply(Clamp(-1, 0.25), tape.sum((1, kinked), (-1, curved))))
    mixed = tape.sum((0.25, tape.times(1, 1)), (0.25, tape.times(0, 1)), (0.25, doubled))
    return tape.graph(tape.sum((0.5, 0), (0.5, mixed), bias=0.5), tape.sum((-0.5, 1), (1, mixed))), [1, 0], (mixed,)


def implicit(feedback):
    tape = Tape(2)
    first, second = tape.solve([RELU, SATanh(1.0)], feedback, [tape.sum((1, 0), (1, 1), bias=-0.125), 1])
    return tape.graph(tape.sum((0.5, first), (0.25, second)), tape.sum((0.5, 0), (-0.5, second))), [0, 0], ()


LOOPS = {"network": network, "implicit": lambda: implicit([[0.25, 0.125], [0.0625, 0.125]])}
FRAME = np.array([[1.0, 0.5], [-0.25, 1]])


def lifted_values(lifting, points):
    """Every variable at each xi, with the first step's variables at the next state."""
    loop, graph = lifting.loop, lifting.graph
    reader = LiftedPolynomial(BallIntervals, loop, FRAME, X)

    def read(states):
        tapes = np.transpose([precise_tape(graph, state) for state in states.T])
        own = BallIntervals.join(reader._own_variables(BallIntervals(tapes))).balls
        return np.concatenate([inverse(FRAME, "") @ (states - loop.tape[:2, None]), own]), tapes[graph.outputs]

    with ctx.workprec(PRECISE):
        now, following = read(loop.tape[:2, None] + balls(FRAME) @ balls(points.T))
        then, _ = read(following)
        kept = [form[: len(now)] @ now for form in lifting.kept_forms.values()]
    return np.array([*now, *kept, *then[2:]]), then


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize(("radius", "limit"), [(0.125, np.inf), (3.0, np.inf), (3.0, 0.5)])
def test_a_loop(name, radius, limit):
    graph, equilibrium, kept = LOOPS[name]()
    loop = ShiftedLoop(graph, np.array(equilibrium, float))
    lifting = Lifting(loop, Chart(loop.guess, FRAME, kept, 2))
    sides = np.array([[-1, 2], [-2, 1]]) * limit
    domain = Domain(radius * np.array([0.25, -0.125]), radius, loop.guess[:, None] + sides)
    angles = np.arange(12) * np.pi / 6
    points = domain.centre + 0.999 * radius * np.c_[np.cos(angles), np.sin(angles)]
    if limit < np.inf:
        points = 0.999 * np.reshape(np.meshgrid(*sides), (2, -1)).T @ np.linalg.inv(FRAME).T
    values, then = lifted_values(lifting, np.r_[points, points[:2] / 100])

    ranges = Ranges(lifting, domain)
    with ctx.workprec(BITS):
        facts = ranges.facts
        inequalities, equalities = ({k: f.exact for k, f in g.items()} for g in (facts.inequalities, facts.equalities))
        equalities |= {j: fact.exact - Polynomial.variable(j) for j, fact in facts.definitions.items()}
        polynomials = [X * Y + 2 * X * X - Y, X**3, X * Polynomial.variable(2), *map(Polynomial.variable, lifting.own)]
        later = [lifting.after(polynomial) for polynomial in polynomials]
    assert_facts(values, inequalities, equalities)
    for row, span in zip(values, ranges.variables, strict=True):
        assert_in(row, span)
    assert_in(values[sorted(facts.zero)].ravel(), arb(0))
    for polynomial, after in zip(polynomials, later, strict=True):
        assert all(map(arb.overlaps, precise_value(after, values), precise_value(polynomial, then)))
    assert {"ball", "size0", "size1"} <= set(inequalities)
    assert any(name.endswith(".slope") for name in inequalities)
