"""The lifted method under parameters and disturbances: known answers, and a false claim for each condition."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from flint import arb
from graphs import Tape, precise_value
from loops import linear, remembered, stop_after
from torch import nn

from benchmarks import cases
from tests.verifying.test_flow_conditions import box, graph_of, model_of
from torch_sa import SATanh
from torch_sa._shared import LeakyReLU, Polynomial, Sqrt, monomials_in
from verify import Plant, load, verify
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted import uncertain
from verify._check.lifted.certificate import Chart, Proof, Square
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.uncertain import Stage, UncertainCertificate, box_about, facts_on, require_within
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._model.closing import close_loop
from verify._model.specification import Specification

SQUASH = nn.Sequential(SATanh(), linear([[-0.5]]))
SWITCHING = ["1.8*p*x2", "1.8*(1 - p)*x1"]
equations = Plant.from_equations


@remembered
def loop_of(controller, formulas, **ranges):
    return close_loop(controller, equations(formulas, **ranges))


def lifted(controller, plant, **options):
    return verify(controller, plant, method="lifted", time_limit=None, **options)


def test_a_parameter_up_to_the_edge_of_stability():
    within, beyond = (lifted(SQUASH, equations(["a*x1 + u1"], parameters={"a": (0.5, a)})) for a in (0.99, 1.01))
    assert (within.is_global, within.settles_in.tolist()) == (True, [[0, 0]])
    assert (beyond.is_global, beyond.contains([[20.0], [50.0]]).tolist()) == (False, [True, False])
    assert beyond.to_module().contains(torch.tensor([[20.0], [50.0]])).tolist() == [True, False]
    with pytest.raises(ValueError, match="no Lyapunov function"):
        beyond.lyapunov([1.0])


@pytest.mark.parametrize("method", ["auto", "lifted"])
def test_a_disturbed_loop_settles_from_every_state(method, tmp_path):
    plant = equations(["0.9*x1 + u1 + w"], disturbances={"w": (-0.1, 0.1)})
    verify(SQUASH, plant, method=method, time_limit=None).save(tmp_path / "proof")
    result = load(tmp_path / "proof")
    assert str(result).startswith("Certified: globally ultimately bounded")
    assert np.abs(result.settles_in) == pytest.approx(0.1686 * 1.025, rel=0.024)
    assert result.matches(SQUASH, plant)
    assert json.loads((tmp_path / "proof").read_text())["version"] == 3


def test_a_constant_may_do_what_a_disturbance_may_not():
    assert verify(None, equations(SWITCHING, parameters={"p": (0, 1)}), time_limit=None).is_global
    assert not lifted(None, equations(SWITCHING, disturbances={"p": (0, 1)})).certified


def test_an_unstable_plant_has_a_global_ultimate_bound():
    """No absorbing set serves here, as the input is not bounded."""
    plant = equations(["350 + 1.2*(x1 - 350) + g*u1 + w"], parameters={"g": (0.9, 1.1)}, disturbances={"w": (-1, 1)})
    result = verify(lambda x: -0.7 * (x - 350) - 0.1 * torch.relu(x - 350), plant, equilibrium=[350], time_limit=None)
    assert result.is_global
    assert np.abs(result.settles_in - 350) == pytest.approx(1.02 / 0.43, rel=0.0196)


def test_a_lurie_system_with_its_gain_a_parameter():
    """Example 3 of C. Richardson's DT-Max-Series-Gain (MIT licence, (c) 2023), held for 0.01 s. Its limit is 0.68."""
    rates = np.zeros((7, 7))
    rates[:3] = [[-4, -3, 0, 0, 4, 1, 3], [2, 0, 0, 2, 0, 3, 1], [-1, -1, -2, 1, 0, 3, 1]]
    A, B = torch.linalg.matrix_exp(0.01 * torch.from_numpy(rates))[:3].tensor_split([3], 1)
    controller = nn.Sequential(linear([[-0.1, -0.2, 1], [-1, -0.3, 0.1], [-0.2, 0.1, 1], [0.1, -0.2, 0.2]]), nn.ReLU())
    plant = Plant(lambda x, u, g: x @ A.T + g[..., None] * (u @ B.T), 3, 4, parameters={"g": (0.1, 0.67)})
    assert verify(controller, plant, time_limit=None).is_global


def test_the_damper_is_global():
    case = cases.Case.named("damper_satanh")
    assert verify(case.controller, case.plant, time_limit=None).is_global


def test_the_search_for_a_region_does_not_start_at_the_size_of_a_faint_disturbance():
    plant = equations(["0.5*x1 + x1^2 + w"], disturbances={"w": (-1e-9, 1e-9)})
    assert lifted(None, plant, bounds=[(-1, 1)], progress=stop_after(1)).volume() > 1e-3


def test_a_region_under_a_disturbance():
    """The loop can run away from 0.4, and can stay at 0.1."""
    result = lifted(None, equations(["0.5*x1 + x1^2 + w"], disturbances={"w": (-0.04, 0.04)}))
    assert result.contains([[0.3], [0.4]]).tolist() == [True, False]
    assert 0.1 <= result.settles_in[0, 1] <= 0.105
    assert "nothing is proved from every state" in result.reason


FACTS = {
    "functions of a parameter": ["x1*0.5 + sin(x2)/m + w", "tanh(x1*m)*x2/4 + max(x1 + w, 0.1)*w"],
    "bounded factors": ["x1*tanh(x2 + 1)/2 + sat(x1*w)", "x2*sqrt(m)/2"],
}


@pytest.mark.parametrize("name", FACTS)
@pytest.mark.parametrize("domain", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
def test_every_fact_holds(name, domain):
    model = loop_of(None, FACTS[name], parameters={"m": (0.7, 2.1)}, disturbances={"w": (-0.3, 0.3)})
    frame = np.array([[0.3, 0.0], [0.1, 0.7]])
    lifting, rng = Lifting(UncertainLoop(model, np.zeros(2)), Chart(np.zeros(2), frame)), np.random.default_rng(0)
    rays = rng.normal(size=(2000, 2))
    states = 30 * rays**3 if domain is None else (rays / np.linalg.norm(rays, axis=1).clip(1)[:, None]) @ domain.T
    inputs = np.c_[states, np.clip(rng.uniform([0, -0.6], [3, 0.6], (2000, 2)), [0.7, -0.3], [2.1, 0.3])]
    points, facts = lifting.read(inputs), facts_on(lifting, domain)
    assert any("chord" in name for name in facts.inequalities)
    for label, fact in facts.inequalities.items():
        assert fact.approximate(points).min() > -1e-7, label
    following = np.transpose([form(points) for form in lifting.successors[:2]])
    np.testing.assert_allclose(following @ frame.T, model.graph(inputs), atol=1e-9)
    assert lifting.values[0].coefficients.tolist() == [arb(0.5)]


def with_stage(certificate, k=0, **fields):
    stages = list(certificate.stages)
    stages[k] = replace(stages[k], **fields)
    return replace(certificate, stages=tuple(stages))


def asking(certificate, **fields):
    return replace(certificate, specification=replace(certificate.specification, **fields))


def assert_refused(claims):
    for false, fault in claims:
        with pytest.raises(Rejected, match=fault):
            check(false)


@cache
def ultimate_bound():
    plant = equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.1, 0.1)})
    return lifted(-0.7, plant, bounds=[(-3, 3)])._last._certificate


def test_each_part_of_an_ultimate_bound_is_needed():
    check(true := ultimate_bound())
    model, first, free = true.specification.model, true.stages[0], np.array([[-np.inf, np.inf]])
    assert_refused(
        [
            (replace(true, end=true.end * 0.95), "'next' fails"),
            (replace(true, start=true.start * 1.05), "'start' fails"),
            (asking(replace(true, start=None), bounds=np.array([[-np.inf, 3]])), "no bounds"),
            (with_stage(true, rate=None), "between 0 and 1"),
            (replace(true, end=0 * true.end), "singular"),
            (replace(true, start=0 * true.start), "singular"),
            (asking(replace(true, start=None), bounds=free), "'contracts' fails"),
            (asking(true, bounds=np.array([[-3, 2.9]])), "within the bounds"),
            (asking(true, bounds=np.array([[-2.9, 3]])), "within the bounds"),
            (asking(true, model=replace(model, disturbances=1.1 * model.disturbances)), "'contracts' fails"),
            (asking(true, model=replace(model, disturbances=-model.disturbances)), "empty"),
            (asking(true, model=replace(model, n_roundings=1)), "cannot carry rounding"),
            (asking(true, model=replace(model, rates=model.graph)), "cannot carry exact sampling"),
            (asking(true, model=replace(model, parameters=model.disturbances)), "does not fit"),
            (with_stage(true, rate=1.5), "between 0 and 1"),
            (with_stage(true, rate=-0.1), "between 0 and 1"),
            (with_stage(true, level=1.5), "between 0 and 1"),
            (with_stage(true, level=0.0), "between 0 and 1"),
            (with_stage(true, lyapunov=first.lyapunov * 0.9), "'domain' fails"),
            (with_stage(true, lyapunov=first.lyapunov - 1e-9), "vanish"),
            (replace(true, end=None), "one stage"),
            (replace(true, stages=()), "no stage"),
        ]
    )


@cache
def convergence():
    plant = equations(["a*x1 + sat(u1)"], parameters={"a": (1.1, 1.2)})
    return lifted(-0.7, plant, bounds=[(-9, 9)], progress=stop_after(2))._last._certificate


def test_each_part_of_convergence_is_needed():
    check(true := convergence())
    first, weaker = true.stages[0], loop_of(-0.7, ["a*x1 + 0.2*sat(u1)"], parameters={"a": (1.1, 1.2)})
    assert_refused(
        [
            (asking(true, model=weaker), "'decrease' fails"),
            (replace(with_stage(true, lyapunov=first.lyapunov * 0.5), start=true.start * 1.4), "'domain' fails"),
            (with_stage(true, lyapunov=first.lyapunov - 1e-9 * Polynomial.variable(1) ** 2), "vanish"),
        ]
    )


def by_hand(formula, lyapunov, bases, rate=None, steps=1, **ranges):
    """A global claim whose proofs use no facts."""
    model = loop_of(None, [formula], **ranges)
    proofs = {name: Proof(Square(basis, np.zeros((len(basis),) * 2))) for name, basis in bases.items()}
    stage = Stage(Chart(np.zeros(1), np.eye(1), (), steps), lyapunov, proofs, rate)
    asked = Specification.within(model, np.array([[-np.inf, np.inf]]), np.zeros(1))
    return UncertainCertificate(asked, None, (stage,), None if rate is None else 2 * np.eye(1))


def test_claims_that_only_one_condition_refuses():
    x, w, own = map(Polynomial.variable, range(3))
    state, span = monomials_in([0], 1, 1), {"w": (-1, 1)}
    converging, none = {"positive": state, "decrease": state}, state[:0]
    assert_refused(
        [
            (by_hand("2*x1 + tanh(x1*w)", x * x * w, converging, disturbances=span), "reads a disturbance"),
            (by_hand("tanh(x1 + w)", x * own, converging, steps=2, disturbances=span), "reads a disturbance"),
            (by_hand("tanh(x1 + w)", own * own, converging, steps=2, parameters=span), "vanish"),
            (by_hand("w + sqrt(1 + x1) - 1", own * own, converging, steps=2, parameters=span), "may not read"),
            (by_hand("w + sqrt(1 + x1) - 1", x * x, converging, parameters=span), "needs a bounded domain"),
            (by_hand("x1*w + floor(x1 + 0.5)", x * x, converging, parameters=span), "cannot carry a jump"),
            (by_hand("x1*w", 0 * x, {"positive": none, "decrease": none}, parameters=span), "not strict"),
            (by_hand("x1*w", -x * x, converging, parameters=span), "'positive' fails"),
        ]
    )


def test_a_contraction_by_the_rate_one_must_be_strict():
    """x+ = -x never settles, though V+ - 1 <= V - 1."""
    x, state = Polynomial.variable(0), monomials_in([0], 1, 1)
    false = by_hand("x1*w", x * x, {"contracts": state[:0], "next": state}, 1.0, parameters={"w": (-1, 1)})
    flipping = loop_of(None, ["-x1"]).graph
    graph = replace(flipping, n_inputs=2, outputs=flipping.outputs + 1)
    with pytest.raises(Rejected, match="not strict"):
        check(asking(false, model=replace(false.specification.model, graph=graph)))


def test_an_ellipsoid_keeps_each_of_its_bounds():
    loop, frame = UncertainLoop(model_of("0.5*x1 + w", "0.5*x2", w=(0, 2)), np.zeros(2)), np.array([[3.0, 4], [0, 1]])
    found = box_about(loop, frame)
    assert found == pytest.approx(box((-3, 7), 1))
    assert (np.abs(found) > np.abs(box((-3, 7), 1))).all()
    require_within(loop, frame, box((-3.1, 7.1), 1.1))
    for bounds in box((-3.1, 7.1), 0.9), box(9):
        with pytest.raises(Rejected, match="within the bounds"):
            require_within(loop, frame, bounds)


def test_an_ellipsoid_in_another_frame_has_facts_that_hold_up_to_its_edge():
    def lifted_on(size):
        stage = Stage(Chart(np.zeros(1), size * np.eye(1)), Polynomial.variable(0) ** 2, {})
        return uncertain.lifted(UncertainLoop(model_of("0.5*x1 + w", w=1), np.zeros(1)), stage)

    with exclusive_precision():
        lifting, edge = lifted_on(3), np.array([[arb(1) / 3], [arb(0)]])
        facts = facts_on(lifting, np.eye(1)).inequalities
        assert not any(precise_value(fact.exact, edge)[0] < 0 for fact in facts.values())
    for false in lambda: lifted_on(0), lambda: facts_on(lifting, np.zeros((1, 1))):
        with pytest.raises(Rejected, match="singular"):
            false()


def test_a_loop_that_reads_a_value_in_one_argument_of_a_unit():
    """The value moves all of a product or an implicit layer. Its range lies below zero."""
    tape = Tape(3)
    slots = tape.times(0, 1), *tape.solve([LeakyReLU()] * 2, [[0, 0.5], [0, 0]], [0, 2])
    graph = tape.graph(tape.sum(*((0.1, slot) for slot in slots)))
    loop = UncertainLoop(replace(model_of("x1", p=(-3, -1), w=1), graph=graph), np.zeros(1))
    lifting = Lifting(loop, Chart(np.zeros(1), np.eye(1)))
    assert (list(lifting.parameters), list(lifting.disturbances), lifting.resting) == ([1], [2], [0])
    ends = lifting.read(np.array([[0.0, -3, 0], [0, -1, 0]]))
    assert lifting.facts.inequalities["range1"].approximate(ends) == pytest.approx([0, 0])


def test_a_loop_that_does_not_fit():
    model, tape = model_of("0.5*x1 + p + w", p=1, w=1), Tape(3)
    rooted = tape.graph(*tape.solve([Sqrt()], [[0.5]], [0]))
    for changes, guess, fault in [
        ({}, [0.0, 0.0], "does not fit"),
        ({"n_states": 0, "parameters": box(1, 1)}, [], "does not fit"),
        ({"graph": replace(model.graph, outputs=np.zeros(0, int))}, [0.0], "does not fit"),
        ({"graph": graph_of(["0.5*x1"], ["x1"]), "parameters": box(), "disturbances": box()}, [0.0], "does not fit"),
        ({"parameters": box((1, -1))}, [0.0], "empty"),
        ({"parameters": box((0, np.inf))}, [0.0], "not finite"),
        ({"graph": rooted}, [0.0], "Lipschitz"),
    ]:
        with pytest.raises(Rejected, match=fault):
            UncertainLoop(replace(model, **changes), np.array(guess))
    graph = (true := convergence()).specification.model.graph
    wider = replace(true.specification.model, graph=replace(graph, outputs=graph.outputs.repeat(2)))
    assert_refused([(asking(true, model=wider), "does not fit")])
