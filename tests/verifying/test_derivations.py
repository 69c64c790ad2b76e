"""Stored certificates name their facts, so the checker must keep deriving each of them, and as tightly."""

import numpy as np
import pytest
from flint import arb, ctx
from graphs import RELU, Tape, X, Y, scaling

from torch_sa._graph.elementary import Exp, Sqrt
from torch_sa._graph.nonlinearities import Clamp
from torch_sa._graph.smooth import SATanh, Tanh
from torch_sa._polynomial import Polynomial
from verify._check.certificate import Rejected
from verify._check.intervals import BallIntervals
from verify._check.lifted.certificate import Chart, Domain
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges, _meet, faces
from verify._check.loop import ShiftedLoop
from verify._check.units import Multiplied, neuron, slope_factors

UNBOUNDED = arb(0, np.inf)
LIMITS = {"floor", "ceiling", "limits"}


class Negated(Exp):
    """Its limits are those of -exp."""

    def limits(self):
        return -np.inf, 0.0


class Underdetermined(SATanh):
    def constraints(self, v, y, auxiliaries):
        return super().constraints(v, y, auxiliaries)[0][:1], []


def same(left, right):
    return np.abs((left - right).coefficients.astype(float)).max(initial=0) < 1e-6


def ends(span):
    return pytest.approx([float(span.lower()), float(span.upper())], abs=1e-6)


@pytest.mark.parametrize(
    ("function", "centre", "inequalities", "equalities", "definitions"),
    [
        (RELU, 0, {"on0", "off0"}, {"switch0"}, 0),
        (RELU, 1, {"on0", "off0", "sector0"}, {"switch0"}, 1),
        (Clamp(0, 1), 0, {"on0", "off0", "on1", "off1", "sector1", *LIMITS}, {"switch0", "switch1"}, 1),
        (Tanh(), 1, {"sector", *LIMITS}, set(), 0),
        (SATanh(1.0), 1, {"sector", "branch0", *LIMITS}, {"curve0", "curve1"}, 2),
        (Underdetermined(1.0), 1, {"sector", *LIMITS}, set(), 0),
        (Exp(), 1, {"sector"}, set(), 0),
        (Negated(), 1, {"sector"}, set(), 0),
    ],
    ids=lambda value: "+".join(sorted(value)) if isinstance(value, set) else repr(value),
)
def test_the_facts_of_a_neuron(function, centre, inequalities, equalities, definitions):
    unit = neuron(function, arb(centre))
    assert (set(unit.inequalities), set(unit.equalities), len(unit.definitions)) == (
        inequalities,
        equalities,
        definitions,
    )


def test_a_curve_needs_a_slope_at_the_equilibrium():
    class Steep(Exp):
        def slope(self, v):
            return UNBOUNDED

    class Undefined(Tanh):
        def value(self, v):
            return UNBOUNDED

    for function in (Steep(), Undefined()):
        with pytest.raises(Rejected, match="not proved defined at the equilibrium"):
            neuron(function, arb(0))


def test_a_hinge_on_a_range():
    assert neuron(RELU, arb(0)).slopes == [0]
    assert not neuron(RELU, arb(0)).within([arb(0, 4)]).inequalities
    assert neuron(RELU, arb(-1)).within([arb(0, 0.5)]).variables == [0]
    local = neuron(RELU, arb(-1)).within([arb(0, 4)])
    assert ends(local.variables[0]) == [0, 3]
    assert same(local.inequalities["chord0"], Y * (0.75 * X - Y))


def test_a_hinges_chord_is_rounded_upwards():
    with ctx.workprec(4):
        chord = neuron(RELU, arb(-1)).within([arb(3)]).inequalities["chord0"]
    assert chord([3.0, 2.0]) >= 0


def test_a_hinge_that_may_be_on_at_the_equilibrium_is_measured_from_there():
    (own,) = neuron(RELU, arb(0.75, 1)).enclose([BallIntervals.of([5.0])])
    assert own.balls[0].contains(3.25)
    assert own.balls[0].contains(5)


def test_a_curve_on_a_range():
    assert neuron(Exp(), arb(0)).within([arb(1.5, 0.5)]).output.contains(0)
    assert neuron(Tanh(), arb(0)).within([arb(0, 0.125)]).variables[0].abs_upper() < 1e-3


def test_a_product_on_a_range():
    local = Multiplied(arb(1), arb(1), False).within([arb(0, 2), arb(2, 0.5)])
    assert same(local.inequalities["chord0"], (Polynomial.variable(2) + 2 * Y) * (2 * Y - Polynomial.variable(2)))
    assert ends(Multiplied(arb(1), arb(3), False).within([arb(-3, 0.25), arb(-3)]).output) == [-3, -3]


def test_a_sector_with_one_side_or_two():
    for low, high, expected in [(1, 2, (Y - X) * (2 * X - Y)), (1, np.inf, (Y - X) * X), (-np.inf, 2, X * (2 * X - Y))]:
        first, second = slope_factors(X, Y, arb(low), arb(high))
        assert same(first * second, expected)


def lift(graph, kept=()):
    n = graph.n_inputs
    return Lifting(ShiftedLoop(graph, np.zeros(n)), Chart(np.zeros(n), np.eye(n), kept))


def ball(n, radius, bounds=(-np.inf, np.inf)):
    return Domain(np.zeros(n), radius, np.tile(bounds, (n, 1)))


@pytest.fixture(scope="module")
def lifting():
    """The variables are x, a hinge, a product with a constant, a root, and a SATanh with its auxiliary."""
    tape = Tape(1)
    hinge = tape.apply(RELU, tape.sum((1, 0), bias=-1))
    tape.times(0, tape.sum(bias=2))
    tape.apply(Sqrt(), tape.sum((1, 0), bias=9))
    tape.apply(SATanh(1.0), 0)
    return lift(tape.graph(tape.sum((0.5, 0), (0.1, hinge))))


def test_the_facts_of_a_loop(lifting):
    assert lifting.facts.zero == {2}
    assert {"2.switch0", "7.curve0"} <= set(lifting.facts.equalities)
    assert set(lifting.where_defined.equalities) == {"6.curve0"}
    on_domain = set(Ranges(lifting, ball(1, 2.0)).facts.inequalities) - set(lifting.facts.inequalities)
    assert {"ball", "2.chord0", "6.chord", "7.chord"} <= on_domain
    assert {name for name in on_domain if name.startswith("size")} == {"size0", "size1", "size3", "size4"}


@pytest.mark.parametrize(
    ("bounds", "expected"), [((-1, 0.5), [-1, 0.5]), ((-1, np.inf), [-2, 2]), ((-np.inf, 1), [-2, 2])]
)
def test_a_range_is_the_narrower_of_the_balls_and_the_boxs(lifting, bounds, expected):
    assert ends(Ranges(lifting, ball(1, 2.0, bounds)).variables[0]) == expected


def test_a_range_is_rounded_outwards(monkeypatch):
    lifting = lift(scaling(0.5))
    monkeypatch.setattr("verify._check.lifted.ranges.BITS", 4)
    assert Ranges(lifting, ball(1, 0.99)).variables[0].contains(0.99)


def test_a_ball_that_says_nothing_leaves_the_other():
    for nothing in (UNBOUNDED, arb(np.nan), arb(np.inf)):
        assert _meet(nothing, arb(1)) == _meet(arb(1), nothing) == 1


@pytest.mark.parametrize("bounds", [np.zeros((0, 2)), np.array([[np.nan, 1]])])
def test_faces_need_a_pair_of_numbers_for_each_state(bounds):
    with pytest.raises(Rejected, match="does not fit"):
        faces(lift(scaling(0.5)), Domain(np.zeros(1), 1.0, bounds))


def test_an_argument_must_be_bounded(lifting):
    ranges, tape = Ranges(lifting, ball(1, 2.0)), Tape(1)
    placed = lift(tape.graph(tape.times(0, tape.apply(RELU, 0)))).placed[0][1][0]
    ranges.variables[1] = UNBOUNDED
    with pytest.raises(Rejected, match="not proved bounded"):
        ranges._unit(placed, np.array([UNBOUNDED] * 2))


@pytest.mark.parametrize("centre", [0.0, 3.0, -3.0])
def test_the_ranges_of_a_layer_with_strong_feedback(centre):
    """The first neuron is never on, and the second takes many sweeps to settle."""
    tape = Tape(1)
    offsets = [tape.sum((1, 0), bias=-99), tape.sum((1, 0), bias=-1)]
    _, second = tape.solve([RELU, RELU], [[0, 0], [0, 0.875]], offsets)
    lifting = lift(tape.graph(tape.sum((0.01, second))))
    ranges = Ranges(lifting, Domain(np.array([centre]), 2.0, np.array([[-np.inf, np.inf]])))
    for state in (centre - 2, centre + 2):
        assert ranges.variables[2].contains(8 * max(state - 1, 0))


def test_the_ranges_of_a_layer_on_a_domain_away_from_the_equilibrium():
    """The neuron stays flat, so its deviation is 0 although its argument's is not."""
    tape = Tape(1)
    (flat,) = tape.solve([RELU], [[0]], [tape.sum((1, 0), bias=-9)])
    graph = tape.graph(tape.sum((0.5, 0), (1, flat)))
    ranges = Ranges(lift(graph), Domain(np.array([3.0]), 1.0, np.array([[-np.inf, np.inf]])))
    assert ranges.variables[1] == 0
