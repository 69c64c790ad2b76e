"""The lifted method on loops with sin, exp, roots and division: true facts, and no claim where one is undefined."""

from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from loops import assert_holds, linear, stop_after

from torch_sa._graph.elementary import Exp, Log, Reciprocal, Sqrt
from torch_sa._graph.nodes import Graph, Implicit
from torch_sa._polynomial import Polynomial, monomials_in
from verify import Plant, load, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges, require_defined
from verify._check.loop import ShiftedLoop
from verify._check.units import Multiplied
from verify._model.closing import close_loop
from verify._search.lifted.relaxation import narrowest_cut
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.geometry import in_ball

QUICK = {"method": "lifted", "degree": 2}
X = Polynomial.variable(0)


def scalar_loop(equation):
    return linear([[-0.3]]), Plant.from_equations([equation])


def graph_of(equation):
    return close_loop(*scalar_loop(equation)).graph


def pendulum(gravity=1.0):
    equations = ["x1 + 0.1*x2", "x2 + 0.1*(g*sin(x1) - 0.2*x2 + sat(u1, 0.7))"]
    return linear([[-2.0, -1.5]]), Plant.from_equations(equations, {"g": gravity})


def ball(radius, n=1):
    return Domain(np.zeros(n), radius, np.tile([-np.inf, np.inf], (n, 1)))


def lifted(equation, steps=1):
    return Lifting(ShiftedLoop(graph_of(equation), np.zeros(1)), Chart(np.zeros(1), np.eye(1), (), steps))


def halving(equation):
    """The proof that V = x^2 falls everywhere under x+ = 0.8 x + u, put forward for this loop."""
    grams = {"positive": 1.0, "decrease": 0.75}
    proofs = {name: Proof(Square(monomials_in([0], 1, 1), np.eye(1) * gram)) for name, gram in grams.items()}
    return LiftedCertificate(graph_of(equation), Chart(np.zeros(1), np.eye(1)), X * X, None, None, proofs)


TERMS = ["sin(3*x1)", "cos(2*x1 + x2)", "exp(x1 - x2)", "tan(x1/2)", "log(3 + x1)", "sqrt(2 + x1)", "x2/(x1 - 3)"]
TERMS += ["(3 + x2)^-1.5", "cos(x2)/(3 - sin(x1))", "0/(x1 + 3)", "sqrt(2 + abs(x1))", "exp(sin(x1))*(2 + x2)^0.3"]


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("radius", [0.05, 1.0])
def test_every_fact_holds_on_the_loops_own_values(term, radius):
    plant = Plant.from_equations([f"0.4*x1 + 0.2*x2 + 0.1*({term})", "0.3*x2 + u1"])
    graph = close_loop(linear([[0.1, -0.2]]), plant).graph
    loop = ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(2)))
    lifting = Lifting(loop, Chart(loop.guess, np.eye(2) + np.eye(2, k=1), narrowest_cut(loop), 2))
    domain = replace(ball(radius, 2), centre=np.full(2, 0.1 * radius))
    states = loop.equilibrium + (domain.centre + (1 - 1e-9) * radius * in_ball(2)) @ lifting.chart.frame.T
    following = lifting.read(graph(states))
    values = np.c_[lifting.read(states), following[:, lifting.own]]
    facts = Ranges(lifting, domain).facts
    np.testing.assert_allclose(
        [form(values) for form in lifting.successors], following[:, : lifting.own.stop].T, atol=1e-9
    )
    for fact in [*facts.inequalities.values(), *facts.equalities.values()]:
        assert all(coefficient.is_finite() for coefficient in fact.exact.coefficients)
    assert all(fact.exact(values).min() > -1e-9 for fact in facts.inequalities.values())
    assert all(np.abs(fact.exact(values)).max() < 1e-9 for fact in facts.equalities.values())
    for variable, definition in facts.definitions.items():
        np.testing.assert_allclose(definition.exact(values), values[:, variable], atol=1e-7)
    assert not values[:, sorted(facts.zero)].any()


@pytest.mark.parametrize("centre", [-2.0, 0.0, 0.3, 1.5])
def test_the_range_of_a_product_is_its_true_one(centre):
    span, other = arb(0.25, 1), arb(-0.5, 0.75)
    a, b = np.meshgrid(np.linspace(-0.75, 1.25, 201), np.linspace(-1.25, 0.25, 5))
    square = Multiplied(arb(centre), arb(centre), True).within([span, span]), (centre + a) ** 2 - centre**2
    product = Multiplied(arb(centre), arb(1), False).within([span, other]), (centre + a) * (1 + b) - centre
    for local, values in square, product:
        assert local.output.lower() <= values.min() < local.output.lower() + 1e-6
        assert local.output.upper() >= values.max() > local.output.upper() - 1e-6


# Each is zero at x = 0 and first fails at |x| = 1.
SINGULAR = ["x1/(1 - x1)", "sqrt(1 + x1) - 1", "log(1 - x1)", "tan(pi/2*x1)", "0/(x1 + 1)", "sat(x1/(1 - x1))"]
SINGULAR += ["(x1 - 1)/(x1 - 1) - 1", "x1/(x1 - 1)^2", "sqrt(abs(1 - x1)) - 1"]


@pytest.mark.parametrize("term", SINGULAR)
def test_a_domain_must_stay_clear_of_every_singularity(term):
    lifting = lifted(f"0.5*x1 + 0.01*({term})")
    assert "ball" in Ranges(lifting, ball(0.5)).facts.inequalities
    for radius in 1.0 + 1e-15, 1.37, 50.0:
        with pytest.raises(Rejected, match="not proved defined"):
            Ranges(lifting, ball(radius))


def test_a_domain_must_stay_clear_at_the_second_step_too():
    equation = "3*x1 + 0/(x1 - 1)"
    assert "ball" in Ranges(lifted(equation), ball(0.5)).facts.inequalities
    with pytest.raises(Rejected, match="reciprocal is not proved defined"):
        Ranges(lifted(equation, steps=2), ball(0.5))


def test_a_range_beyond_the_floats_is_rejected():
    with pytest.raises(Rejected, match="exp is not proved bounded"):
        Ranges(lifted("exp(x1) - 1"), ball(1e3))


@pytest.mark.parametrize("term", ["sqrt(1 + x1) - 1", "log(1 + x1)", "1/(1 + x1) - 1"])
def test_no_fact_of_a_singular_function_helps_to_show_that_a_region_avoids_it(term):
    """y^2 = 1 + x would rule out x < -1, and so hide any part of the region that lies there."""
    facts = lifted(term, steps=2).facts
    assert not facts.inequalities | facts.equalities | facts.definitions


@pytest.mark.parametrize("term", ["x1*x1/x1", "sqrt(x1*x1)", "0*log(x1)"])
def test_an_equilibrium_on_a_singularity_is_rejected(term):
    with pytest.raises(Rejected, match="not finite"):
        lifted(f"0.5*x1 + 0.1*{term}")


@pytest.mark.parametrize("function", [Exp(), Log(), Sqrt(), Reciprocal()], ids=repr)
def test_an_implicit_layer_needs_a_lipschitz_activation(function):
    node = Implicit((function,), np.zeros((1, 1)), np.ones(1), np.array([0]))
    with pytest.raises(Rejected, match="not Lipschitz"):
        ShiftedLoop(Graph(1, (node,), np.array([1])), np.ones(1))


def test_a_singular_loop_has_no_global_claim_and_no_region_that_reads_it():
    certificate = halving("0.8*x1 + u1 + 0/(x1 - 3)")
    with pytest.raises(Rejected, match="needs a bounded domain"):
        require_defined(certificate)
    require_defined(local := replace(certificate, domain=ball(2.0)))
    for field in "shape", "lyapunov":
        with pytest.raises(Rejected, match="in the states alone"):
            require_defined(replace(local, **{field: X * X + Polynomial.variable(1) ** 2}))


@pytest.mark.parametrize("term", ["0/({} - x1)", "0*sqrt({} - x1)", "0*log({} - x1)"])
def test_a_true_proof_fails_once_a_singularity_moves_into_its_region(term):
    far, near = (f"0.8*x1 + u1 + {term.format(place)}" for place in (30, 1))
    result = verify(*scalar_loop(far), bounds=[(-2, 2)], **QUICK)
    assert result.contains(np.array([[1.5]])).all()
    with pytest.raises(Rejected, match="not proved defined"):
        check(replace(result._last._checked.certificate, graph=graph_of(near)))


def test_a_pendulum_is_certified_and_its_proof_fits_no_heavier_one(tmp_path):
    result = verify(*pendulum(), bounds=[(-3, 3)] * 2, progress=stop_after(4), **QUICK)
    assert_holds(result, *pendulum())
    assert result.volume() > 1
    result.save(tmp_path / "pendulum.cert")
    assert load(tmp_path / "pendulum.cert").certified
    with pytest.raises(Rejected, match="fails"):
        check(replace(result._last._checked.certificate, graph=close_loop(*pendulum(2.5)).graph))


@pytest.mark.parametrize(
    ("equation", "bounds", "inside", "outside"),
    [
        ("0.8*x1/(1 - x1/4) + u1", [(-2, 2)], 1.3, 20 / 13),
        ("0.7*(exp(x1) - 1) + u1", None, 0.9, 1.2),
        ("0.7*(exp(x1) - 1) + u1", [(-3000, 3000)], 0.9, 1.2),
    ],
)
def test_a_region_comes_near_the_next_equilibrium(equation, bounds, inside, outside):
    result = verify(*scalar_loop(equation), bounds=bounds, **QUICK)
    assert_holds(result, *scalar_loop(equation))
    assert result.contains(np.array([[inside], [outside]])).tolist() == [True, False]


@pytest.mark.parametrize(("equation", "is_global"), [("0.5*x1 + 0.3*sin(x1)", True), ("0.9*x1 - 1.2*sin(x1)", False)])
def test_sin_is_global_only_where_it_should_be(equation, is_global):
    """The second loop has another equilibrium near x = 3.4."""
    loop = scalar_loop(equation)
    result = verify(*loop, **QUICK)
    assert_holds(result, *loop)
    assert result.is_global == is_global


def test_the_checker_refuses_a_global_proof_that_ignores_a_pole():
    check(halving("0.8*x1 + u1"))
    with pytest.raises(Rejected, match="needs a bounded domain"):
        check(halving("0.8*x1 + u1 + 0/(x1 - 3)"))


@pytest.mark.parametrize("bounds", [None, [(-3, 3)]])
@pytest.mark.parametrize("term", ["1e-6*x1/(x1 - 1)", "0/(x1 - 1)", "0.1*(sqrt(1 - x1) - 1)", "0.1*log(1 - x1)"])
def test_a_region_stops_short_of_a_singularity(term, bounds):
    loop = scalar_loop(f"0.8*x1 + u1 + {term}")
    result = verify(*loop, bounds=bounds, **QUICK)
    assert_holds(result, *loop)
    assert result.contains(np.array([[0.8]])).all()
    assert not result.contains(np.linspace(1, 5, 401)[:, None]).any()
