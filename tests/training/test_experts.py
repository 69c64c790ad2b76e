"""Experts as engineers have them: recorded data, laws with set-points, and a nonlinear MPC."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from torch import nn

from torch_sa import REN, SATanh
from training import fit, imitate, sample
from training._imitation import apprentice
from training._loop import learner
from verify import Answer, Plant

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")
A, B, K = np.array([[1, 0.2], [0, 1.05]]), np.array([0, 0.2]), np.array([-1.5, -2])
PLANT, BOX = Plant.linear(A, B), [(-1, 1)] * 2
NO_PROOF = {"time_limit": 1e-3, "progress": False}
TRACKER = Plant.from_equations(["1.1*x1 + u1"], parameters={"r": (1, 3)}, output=["x1", "r"])


def network(n=2):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(n, 4), SATanh(), nn.Linear(4, 1))


def runs(rest=0, noise=0.0):
    """Arrays by step and run, most of whose states lie near the equilibrium and on its slowest mode."""
    rng = np.random.default_rng(0)
    states = [rng.uniform(-1, 1, (12, 2))]
    for _ in range(40):
        states.append(states[-1] @ (A + np.outer(B, K)).T)
    states = np.array(states)
    return states + np.array([rest, 0]), states @ K + noise * rng.standard_normal(states.shape[:2])


def tracking(x, r):
    return -0.1 * r - 0.6 * (x[:, 0] - r)


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(apprentice, "_STEPS", 60)
    monkeypatch.setattr(learner, "_LOCAL_STEPS", 60)


def test_noisy_recorded_runs_give_the_experts_gain_and_a_proved_box():
    data, initial = runs(rest=50, noise=0.02), [(49.7, 50.3), (-0.3, 0.3)]
    outcome = imitate(data, network(), PLANT, initial=initial, equilibrium=[50, 0], steps=400, progress=False)
    assert isinstance(outcome.result, Answer)
    assert outcome.result.certified, outcome
    assert outcome.result.matches(outcome.controller, PLANT)
    assert 0.01 < outcome.error < 0.06
    assert_allclose(torch.autograd.functional.jacobian(outcome.controller, torch.tensor([50.0, 0]))[0], K, rtol=0.1)


def test_recorded_runs_teach_a_controller_with_state():
    torch.manual_seed(0)
    states = torch.linspace(-1, 1, 50)
    ren = REN(1, 1, 1, 1, acyclic=True)
    assert imitate((states, -0.6 * states), ren, Plant.linear(1.1, 1), steps=500, **NO_PROOF).error < 0.05


def test_a_set_point_reaches_the_expert_and_is_tracked():
    settings = {"initial": [(1.98, 2.02)], "equilibrium": 2, "samples": 400, "steps": 400, "progress": False}
    outcome = imitate(tracking, network(), TRACKER, **settings)
    assert outcome.reason == "the box was proved in round 1", "runs to a set-point beyond the box do not fail"
    x, r = torch.full((3, 1), 2.0), torch.tensor([1, 1.6, 3])
    for _ in range(20):
        x = TRACKER(x, outcome.controller(TRACKER.output(x, r=r)), r=r)
    assert_allclose(x[:, 0].detach(), r, atol=0.1)


def test_runs_that_the_expert_loses_do_not_spoil_the_fit():
    """The expert loses the starts beyond 2.46."""
    settings = {"initial": [(-3, 3)], "samples": 400, "steps": 400, **NO_PROOF}
    outcome = imitate(lambda x: -0.5 * x.tanh(), network(1), Plant.linear(1.2, 1), **settings)
    x = torch.linspace(-2, 2, 5)[:, None]
    assert_allclose(outcome.controller(x).detach(), -0.5 * x.tanh(), atol=0.03)


def test_fit_labels_its_states_again_for_each_set_point():
    data = sample(tracking, TRACKER, [(0, 4)], 200, equilibrium=2)
    assert_allclose(data[1][:, 0], tracking(data[0], 2))
    trained = fit(tracking, nn.Linear(2, 1), TRACKER, data, steps=300, equilibrium=2, progress=False)
    assert_allclose(trained.weight.detach(), [[-0.6, 0.5]], atol=0.02)


def test_a_nonlinear_mpc_is_imitated_and_its_box_proved():
    plant, calls = Plant.from_equations(["x1 + 0.5*sin(x1) + 0.5*u1"]), []

    def residuals(inputs, x):
        path = [x := x + 0.5 * np.sin(x) + 0.5 * u for u in inputs]
        return np.r_[path, 0.5 * inputs]

    def mpc(states):
        calls.append(len(states))
        plans = [least_squares(residuals, np.zeros(2), bounds=(-2, 2), args=(x,), ftol=1e-4) for (x,) in states.numpy()]
        return [plan.x[:1] for plan in plans]

    settings = {"initial": [(-1, 1)], "u_min": -2, "u_max": 2, "samples": 100, "steps": 400, "progress": False}
    outcome = imitate(mpc, network(1), plant, **settings)
    assert outcome.result.certified, outcome
    assert outcome.error < 0.05
    assert sum(calls) < 500


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"expert": runs()[:1]}, "pair of states and inputs"),
        ({"expert": (runs()[0], runs()[1][1:])}, r"must have shapes \(k, 2\) and \(k, 1\)"),
        ({"expert": (runs()[0], np.nan * runs()[1])}, "finite numbers"),
        ({"expert": (runs()[0][0], runs()[1][0])}, "at least 15"),
        ({"expert": (np.outer(np.linspace(-1, 1, 30), [1, 2]), np.zeros(30))}, "only 1 of 2 directions"),
        ({"expert": runs(rest=50)}, "not inside the range of the recorded states; pass the operating point"),
        ({"expert": lambda x, r: x[:, 0]}, "'r', which is no parameter"),
        ({"expert": lambda x: [None, "no"]}, "must return an array"),
        ({"initial": [(-2, 2)] * 2}, "not within bounds"),
        ({"expert": lambda x: x[:, 0], "initial": BOX, "bounds": None}, "all of 16 runs from initial move far away"),
        ({"initial": BOX, "converge": "no"}, "converge must be"),
        ({"initial": BOX, "degree": 2}, "reach does not take"),
        ({"initial": BOX, "precision": "float8"}, "precision"),
        ({"initial": BOX, "time_limit": -1}, "time_limit"),
    ],
)
def test_bad_input_is_refused_before_any_training(change, words):
    arguments = {"expert": runs(), "module": network(), "plant": PLANT, "bounds": BOX, "progress": pytest.fail}
    with pytest.raises((TypeError, ValueError), match=words):
        imitate(**arguments | change)
