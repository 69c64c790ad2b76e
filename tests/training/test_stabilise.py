import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from training import stabilise
from training._loop.learner import Learner
from training._stabilisation import recipe, regulator, teaching
from training._stabilisation.goal import Trial
from training._stabilisation.proving import answers_while_promising
from verify import Plant, reach
from verify._shared import OUT_OF_TIME, Deadline

PLANT = Plant.from_equations(["a*x1 + sat(u1)"], parameters={"a": (1.1, 1.3)})
# No input recovers |x| >= 1 / 0.3 when a = 1.3.
BOUNDS, POSSIBLE, IMPOSSIBLE = [(-6, 6)], [(-2, 2)], [(-4, 4)]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(teaching, "_FITTING_STEPS", 80)
    monkeypatch.setattr(teaching, "_ROUND_STEPS", 5)


def test_a_box_is_proved_for_every_parameter_and_the_module_is_left_alone():
    module = network()
    weights, random_state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        outcome = stabilise(module, PLANT, POSSIBLE, bounds=BOUNDS, progress=False)
    assert outcome.result.certified, outcome
    assert outcome.result.matches(outcome.controller, PLANT)
    assert not outcome.result.settles_in.any()
    assert all(weight.requires_grad for weight in outcome.controller.parameters())
    assert all(torch.equal(weights[name], weight) for name, weight in module.state_dict().items())
    assert torch.equal(torch.get_rng_state(), random_state)
    assert "was proved" in str(outcome)


def test_a_set_point_is_held_through_a_clamp_under_disturbance_and_noise():
    plant = Plant.from_equations(["1.1*x1 + u1 - 1 + w"], disturbances={"w": (-0.01, 0.01)}, noise=0.01)
    module = nn.Sequential(network(), nn.Hardtanh(0, 2))
    outcome = stabilise(module, plant, [(2.5, 3.5)], bounds=[(1, 5)], progress=False)
    assert outcome.result.certified, outcome
    assert_allclose(outcome.controller(torch.tensor([[3.0]])).item(), 0.7, atol=1e-6)
    assert 0.02 < np.ptp(outcome.result.settles_in) < 0.2


def test_a_failure_keeps_the_best_checked_answer(monkeypatch):
    answers = []

    def once(*arguments, **options):
        if answers:
            raise RuntimeError("out of memory")
        answers.append(reach(*arguments, **options | {"time_limit": 20}))
        return answers[0]

    monkeypatch.setattr(recipe, "reach", once)
    outcome = stabilise(network(), PLANT, IMPOSSIBLE, bounds=BOUNDS, progress=False)
    assert outcome.result is answers[0]
    assert outcome.result.counterexample is not None
    assert outcome.result.matches(outcome.controller, PLANT)
    assert "out of memory" in outcome.reason


@pytest.mark.parametrize(
    ("shares", "limits"),
    [([0.3], [10]), ([0.6, 0.65], [10, 10]), ([None, 0.8, 0.9, 0.95], [10, 10, 20, 40]), ([0.7, 1], [10, 10])],
)
def test_a_proof_is_resumed_only_while_its_box_may_grow_to_the_whole(shares, limits):
    initial, calls = np.array([(-1.0, 1.0)] * 6), []

    def prove(time_limit, resume=None):
        share = shares[len(calls)]
        calls.append((time_limit, resume))
        return SimpleNamespace(initial=initial, box=share and share * initial, reason=OUT_OF_TIME * (share != 1))

    answers = list(answers_while_promising(prove, 80))
    assert [limit for limit, _ in calls] == limits
    assert all(resumed is answer for (_, resumed), answer in zip(calls, [None, *answers[:-1]], strict=True))


def test_no_time_still_gives_an_answer_for_the_controller():
    outcome = stabilise(network(), PLANT, POSSIBLE, time_limit=1e-3, progress=False)
    assert not outcome.result.certified
    assert outcome.result.matches(outcome.controller, PLANT)
    assert "time limit" in outcome.reason


def test_a_mode_that_no_input_reaches_is_named():
    outcome = stabilise(nn.Linear(2, 1), Plant.linear(np.diag([0.5, 1.2]), [1, 0]), [(-1, 1)] * 2, progress=False)
    assert not outcome.result.certified
    assert "cannot stabilise" in outcome.reason


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"module": torch.tanh}, "torch.nn.Module"),
        ({"module": network().requires_grad_(False)}, "no trainable"),
        ({"plant": torch.add}, "must be a Plant"),
        ({"initial": [(1, -1)]}, "reversed"),
        ({"initial": [(-7, 7)]}, "not within bounds"),
        ({"time_limit": 0}, "time_limit"),
        ({"seed": 0.5}, "seed"),
        ({"plant": Plant.from_equations(["x1 + 2 + sat(u1)"])}, "no input holds"),
        ({"plant": Plant(lambda x, u: 1.2 * x.detach() + u.detach(), 1, 1)}, "differentiate"),
        ({"module": nn.Linear(1, 1, bias=False), "plant": Plant.from_equations(["x1 + 1 + u1"])}, "cannot give"),
    ],
)
def test_bad_input_is_refused_before_any_training(change, words):
    arguments = {"module": network(), "plant": PLANT, "initial": POSSIBLE, "bounds": BOUNDS, "progress": pytest.fail}
    with pytest.raises((TypeError, ValueError), match=words):
        stabilise(**arguments | change)


def test_an_output_that_starts_behind_a_clamp_is_freed_without_fresh_weights(monkeypatch):
    monkeypatch.setattr(Learner, "restart", lambda learner: pytest.fail("the weights were drawn again"))
    module = nn.Sequential(network(), nn.Hardtanh(5, 9))
    plant = Plant.from_equations(["1.1*x1 + u1 - 7"])
    learner, _ = recipe._read_problem(module, plant, POSSIBLE, BOUNDS, None, Deadline())
    assert_allclose(learner.finished()(torch.zeros(1)).item(), 7, rtol=1e-6)


@pytest.mark.parametrize(
    ("failing", "chosen", "tried"), [([0.3, 0.5, 0.6, 0.4, 0, 0, 0, 0], 4, 7), ([0, 0, 0, 0], 0, 3)]
)
def test_the_choice_of_a_regulator_goes_on_past_bold_ones_that_fail(failing, chosen, tried, monkeypatch):
    monkeypatch.setattr(regulator, "state_feedback", lambda *_: None)
    trials = iter([Trial(torch.arange(10) < 10 * share, torch.zeros(10)) for share in failing])
    goal = SimpleNamespace(starts=lambda _: None, trial=lambda *_: next(trials))
    candidates = [SimpleNamespace(time_constant=50.0 + k) for k in range(len(failing))]
    assert regulator.easiest(None, goal, candidates, None) is candidates[chosen]
    assert len(list(trials)) == len(failing) - tried
