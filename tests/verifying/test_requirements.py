"""Requirements on inputs, parameters and disturbances, and from a step onwards."""

import json

import numpy as np
import pytest
import sympy
import torch
from budgets import budget
from matplotlib import pyplot

from verify import Plant, Requirement, load, reach
from verify._model.closing import close_loop
from verify._model.quantities import quantity_graph

GAIN, START = [-1, -2], [(-0.3, 0.3)] * 2
CART = ["x1 + 0.1*x2", "x2 + 0.1*sat(u1, 0.5)"]


def asked(plant, requirement, initial=START, **options):
    with budget(20):
        return reach(GAIN, plant, initial, require=requirement, time_limit=None, progress=False, **options)


@pytest.mark.parametrize(
    "quantity",
    [
        "x1*u1 + r - w",
        lambda x, u, *, w, r: x[..., 0] * u[..., 0] + r - w,
        lambda x, u=None, r=0.0, w=0.0, gain=1.0: gain * x[..., 0] * u[..., 0] + r - w,
        lambda x, u, **values: x[..., 0] * u[..., 0] + values.get("r", 0.0) - values.get("w", 0.0),
        sympy.sympify("x1*u1 + r - w"),
    ],
    ids=["formula", "function", "defaults", "any keyword", "SymPy"],
)
def test_a_quantity_reads_the_input_as_it_is_sent(quantity):
    """That is with noise and the controller's state, and before any delay or saturation."""

    def controller(y, state):
        return 2 * y + state, state

    controller.n_states = 1
    ranges = {"parameters": {"r": (0, 1)}, "disturbances": {"w": (0, 1)}}
    plant = Plant(
        lambda x, u, w: u.tanh() + w[..., None], 1, 1, output=lambda x, r: x - r[..., None], noise=1, delay=1, **ranges
    )
    graph = quantity_graph(Requirement(quantity, 0).quantity, plant, close_loop(controller, plant))
    present, (sampled, waiting, state), (r, w, noise) = 3, (5, 7, 11), (0.5, 0.125, 0.25)
    expected = present * (2 * (sampled - r + noise) + state) + r - w
    assert graph([present, sampled, waiting, state, r, w, noise]).tolist() == [expected]


@pytest.mark.parametrize(
    ("plant", "options", "peak"),
    [
        (Plant.from_equations(CART), {}, 0.9),
        (Plant.from_equations(CART), {"precision": "float32", "steps": 3}, 0.9),
        (Plant.from_equations(CART, noise=0.01), {"steps": 3}, 0.93),
        (Plant.from_equations(["x2", "u1"], dt=0.1, discretisation="exact"), {"steps": 3}, 0.9),
    ],
    ids=["for ever", "float32", "noise", "exact"],
)
def test_a_limit_on_the_input_is_proved_above_its_peak_and_refuted_below(plant, options, peak, tmp_path):
    for share in 1.02, 0.99:
        answer = asked(plant, Requirement("abs(u1)", high=share * peak), **options)
        answer.save(tmp_path / "a.cert")
        assert json.loads((tmp_path / "a.cert").read_text())["version"] == 3
        for each in answer, load(tmp_path / "a.cert"):
            assert (each.certified, each.counterexample is None) == (share > 1, share > 1), answer.reason
            assert "abs(u1)" in str(each)
    pyplot.close(answer.plot())


def test_a_tracking_error_is_small_from_a_step_on(tmp_path):
    """It is (1 + k / 9) 0.9^k times the set-point, which is 0.0114 at step 62 and 0.0105 at step 63."""
    plant = Plant.from_equations(["x1 + 0.1*x2", "x2 + 0.1*u1"], parameters={"r": (-1, 1)}, output=["x1 - r", "x2"])
    early, late = (
        asked(plant, Requirement("abs(x1 - r)", high=0.011, steps=(k, None)), [(0, 0)] * 2) for k in (62, 63)
    )
    assert late.certified
    assert len(early.counterexample) == 63
    late.save(tmp_path / "a.cert")
    loaded = load(tmp_path / "a.cert")
    assert loaded.certified
    assert loaded.require == (Requirement("abs(x1 - r)", high=0.011, steps=(63, np.inf)),)
    assert "from step 63 on" in str(loaded)
    pyplot.close(loaded.plot())


def test_a_condition_is_required_by_a_low_limit():
    plant = Plant.from_equations(["x1/2", "x2/2 + 0*u1"])
    assert asked(plant, Requirement("x1 < 2 or x2 < 0", low=0.5), [(0, 1)] * 2, steps=2).certified
    assert not asked(plant, Requirement("x1 < 2 or x2 < 0", low=0.5), [(3, 3), (1, 1)], steps=2).certified


def test_a_late_limit_that_the_equilibrium_breaks_is_not_proved():
    answer = asked(Plant.linear(np.eye(2) / 2, [0, 0]), Requirement("x1", low=1e-3, steps=(2, None)), [(1, 1)] * 2)
    assert not answer.certified
    assert "x1 >= 0.001 from step 2 on" in answer.reason


@pytest.mark.parametrize(
    ("requirement", "fault"),
    [
        (lambda: Requirement("u2", 0), "the last input is u1"),
        (lambda: Requirement(lambda x, force: torch.sum(x), 0), "needs 'force'"),
        (lambda: Requirement("x1", 0, steps=(5, None)), "begins at step 5, but steps is only 4"),
        (lambda: Requirement("x1", 0, steps=(None, 5)), r"or \(first, None\)"),
        (lambda: Requirement("abs(u1) <= 2"), "its limit apart"),
    ],
)
def test_refusals(requirement, fault):
    with pytest.raises(ValueError, match=fault):
        asked(Plant.from_equations(CART), requirement(), steps=4)


def test_limits_that_every_condition_keeps_get_a_warning():
    plant = Plant.from_equations(["0.5*x1"])
    with pytest.warns(UserWarning, match="these limits ask nothing"):
        reach(None, plant, [(-1, 1)], require=[Requirement("x1 <= 0.5", high=2)], steps=2, progress=False)
