"""False claims on each proof path are refused, and the facts that the checker derives are true."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from flint import arb
from loops import Gated, autonomous, linear, mass_spring_damper, saturated, scalar_plant
from torch import nn

from torch_sa import REN, SASigmoid, SASoftplus, SATanh
from torch_sa._graph.nodes import Graph, Implicit
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._polynomial import Polynomial, balls, monomials_in
from verify import Plant, load, verify
from verify._check.arithmetic.matrices import is_positive_definite
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges
from verify._check.loop import ShiftedLoop
from verify._model.closing import close_loop
from verify._search.lifted.relaxation import narrowest_cut
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.geometry import in_ball

LOOPS = {
    "global": (lambda: (nn.Sequential(SATanh(), linear([[0.4]])), scalar_plant(0.5)), {}),
    "implicit": (mass_spring_damper, {}),
    "alternation": (saturated, {"bounds": [(-9, 9)]}),
    "sublevel": (lambda: autonomous(lambda x: 0.6 * x.abs() - 0.2 * x, 1), {"bounds": [(-1, 2)], "degree": 2}),
}


@pytest.fixture(scope="module", params=LOOPS)
def saved(request, tmp_path_factory):
    build, options = LOOPS[request.param]
    path, result = tmp_path_factory.mktemp("certificates") / "loop.cert", verify(*build(), method="lifted", **options)
    if request.param == "sublevel":
        last = next(k for k, entry in enumerate(result.history) if "sublevel" in entry.description)
        result = replace(result, history=result.history[: last + 1])
    result.save(path)
    assert load(path).certified
    return path.read_text()


def another_plant(record):
    last = record["graph"]["nodes"][-1]
    if last["kind"] == "affine":
        last["weights"] = [2 * weight for weight in last["weights"]]
    else:
        last["feedback"][1][3:] = [-entry for entry in last["feedback"][1][3:]]
        record["graph"]["nodes"][0]["bias"][1] *= -1


def larger_region(record):
    level_function = record["shape"] or record["lyapunov"]
    level_function["coefficients"] = [
        value / (1.2 if record["domain"] else -1) for value in level_function["coefficients"]
    ]


def indefinite_gram(record):
    square = record["proofs"]["decrease"]["square"]
    square["gram"][0] = -abs(square["gram"][0])
    square["basis"], square["gram"] = square["basis"][:1], square["gram"][:1]


def negative_multiplier(record):
    term = record["proofs"]["decrease"]["inequalities"][0]
    term["gram"] = [-value for value in term["gram"]]


def unknown_fact(record):
    record["proofs"]["decrease"]["inequalities"][0]["facts"] = ["wishful"]


def dropped_proof(record):
    del record["proofs"][sorted(record["proofs"])[-1]]


def zero_lyapunov(record):
    record["lyapunov"] = {"monomials": [], "coefficients": []}
    for name in ("positive", "decrease"):
        record["proofs"][name] = {"square": {"basis": [], "gram": []}, "inequalities": [], "equalities": []}


def raised_lyapunov(record):
    record["lyapunov"]["monomials"].append([])
    record["lyapunov"]["coefficients"].append(2.0)


def other_domain(record):
    n = record["graph"]["n_inputs"]
    record["domain"] = {"centre": [0.0] * n, "radius": 0.1, "bounds": [[None, None]] * n}


def singular_frame(record):
    record["chart"]["frame"][0] = [0.0] * record["graph"]["n_inputs"]


FORGERIES = [
    *(another_plant, larger_region, indefinite_gram, negative_multiplier, unknown_fact, dropped_proof),
    *(zero_lyapunov, raised_lyapunov, other_domain, singular_frame),
]


@pytest.mark.parametrize("forge", FORGERIES)
def test_a_forged_certificate_is_refused(saved, forge, tmp_path):
    record = json.loads(saved)
    forge(record)
    (tmp_path / "forged").write_text(json.dumps(record))
    result = load(tmp_path / "forged")
    assert not result.certified
    assert "checker refuses" in result.reason


@pytest.mark.parametrize("change", ["global", "narrower bounds"])
def test_a_local_proof_proves_no_other_claim(change):
    certificate = verify(*saturated(), bounds=[(-9, 9)], method="lifted")._last._checked.certificate
    narrower = replace(certificate.domain, bounds=np.array([[-9.0, 4.0]]))
    with pytest.raises(Rejected):
        check(
            replace(certificate, shape=None, domain=None)
            if change == "global"
            else replace(certificate, domain=narrower)
        )


def test_a_falling_v_on_a_set_that_is_not_invariant_proves_nothing():
    """For x+ = 2x, V = -x^2 falls everywhere. Its decrease has a true proof, but the other obligations have none."""
    x, square = Polynomial.variable(0), monomials_in([0], 1, 1)
    proofs = dict.fromkeys(("decrease", "positive", "invariant", "ball"), Proof(Square(square, np.array([[3.0]]))))
    graph, chart = close_loop(*autonomous(lambda x: 2 * x, 1)).graph, Chart(np.zeros(1), np.eye(1))
    with pytest.raises(Rejected, match="'positive' fails"):
        check(LiftedCertificate(graph, chart, -x * x, None, None, proofs))
    proofs["ball"] = Proof(
        Square(monomials_in([0], 0, 1), np.eye(2)), ((("region",), Square(square[:, :0], np.eye(1) / 2)),)
    )
    domain = Domain(np.zeros(1), 1.0, np.array([[-np.inf, np.inf]]))
    with pytest.raises(Rejected, match="'invariant' fails"):
        check(LiftedCertificate(graph, chart, -x * x, 4 * x * x, domain, proofs))


def test_an_implicit_layer_must_be_well_posed():
    node = Implicit((LeakyReLU(),), np.array([[2.0]]), np.ones(1), np.array([0]))
    with pytest.raises(Rejected, match="not proved well-posed"):
        ShiftedLoop(Graph(1, (node,), np.array([1])), np.zeros(1))


def test_an_equilibrium_must_be_pinned_down():
    graph = close_loop(*autonomous(lambda x: x - x.exp() / 2 + 0.6, 1)).graph
    assert ShiftedLoop(graph, np.array([0.2])).equilibrium == pytest.approx([np.log(1.2)], abs=1e-15)
    with pytest.raises(Rejected):
        ShiftedLoop(graph, np.array([10.0]))


def test_a_near_miss_is_no_equilibrium():
    graph = close_loop(*autonomous(lambda x: x + x * x + 1e-40, 1)).graph
    with pytest.raises(Rejected):
        ShiftedLoop(graph, np.array([1e-25]))


@pytest.mark.parametrize(("corner", "verdict"), [(1 + 1e-12, True), (1.0, False), (arb(1 + 1e-12, 1e-11), False)])
def test_definiteness_is_decided_for_the_whole_ball(corner, verdict):
    matrix = balls([[1e-20, 1e-10], [1e-10, 0]])
    matrix[0, 0], matrix[1, 1] = matrix[0, 1] ** 2, arb(corner)
    assert is_positive_definite(matrix) == verdict


ACTIVATIONS = [nn.ReLU(), nn.LeakyReLU(-0.3), nn.Hardtanh(-0.2, 0.4), SATanh(1.7), SASoftplus(), SASigmoid()]
ACTIVATIONS += [nn.Tanh(), nn.Sigmoid(), nn.Softplus()]
CONTROLLERS = {
    **{str(a): lambda a=a: nn.Sequential(nn.Linear(2, 3), a, nn.Linear(3, 2), a, nn.Linear(2, 1)) for a in ACTIVATIONS},
    "REN": lambda: REN(2, 1, 3, 1),
    "ReLU REN": lambda: REN(2, 1, 3, 1, nn.ReLU()),
    "gated": Gated,
}


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("radius", [0.05, 3.0])
def test_every_fact_holds_on_the_loops_own_values(name, radius):
    torch.manual_seed(1)
    graph = close_loop(CONTROLLERS[name](), Plant.linear([[0.5, 0.2], [0, 0.3]], [0.1, 0.4], -0.3, 0.5)).graph
    n = graph.n_inputs
    loop = ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(n)))
    lifting = Lifting(loop, Chart(loop.guess, np.eye(n) + np.eye(n, k=1), narrowest_cut(loop), 2))
    domain = Domain(np.full(n, 0.1 * radius), radius, np.tile([-np.inf, np.inf], (n, 1)))
    states = loop.equilibrium + (domain.centre + (1 - 1e-9) * radius * in_ball(n)) @ lifting.chart.frame.T
    following = lifting.read(graph(states))
    values = np.c_[lifting.read(states), following[:, lifting.own]]
    facts = Ranges(lifting, domain).facts
    np.testing.assert_allclose(
        [form(values) for form in lifting.successors], following[:, : lifting.own.stop].T, atol=1e-9
    )
    assert min(fact.exact(values).min() for fact in facts.inequalities.values()) > -1e-9
    assert max(np.abs(fact.exact(values)).max() for fact in facts.equalities.values()) < 1e-9
    for variable, definition in facts.definitions.items():
        np.testing.assert_allclose(definition.exact(values), values[:, variable], atol=1e-7)
    assert not values[:, sorted(facts.zero)].any()


@pytest.mark.parametrize("steps", [1, 2])
def test_a_quadratic_at_the_next_state_equals_its_substitution(steps):
    rng, graph = np.random.default_rng(0), close_loop(*mass_spring_damper()).graph
    loop = ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(2)))
    lifting = Lifting(loop, Chart(loop.guess, rng.normal(size=(2, 2)), steps=steps))
    quadratic = Polynomial(monomials_in(range(2), 0, 2), rng.normal(size=6))
    difference = lifting.after(quadratic) - quadratic.as_balls().substitute(lifting.successors)
    assert len(lifting.after(quadratic)) > 6
    assert all(ball.contains(0) and ball.rad() < 1e-12 for ball in difference.coefficients)
