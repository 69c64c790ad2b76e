"""Ctrl-C in a recipe returns the weights so far, with a verdict that is true of them."""

import pytest
import torch
from torch import nn

from torch_sa import REN
from training import enlarge_region, fit, imitate, sample, stabilise
from training._loop import learner
from training._region import simulation, tuning
from training._stabilisation import teaching
from verify import Plant

PLANT, BOX = Plant.linear(1.2, 1, -1, 1), [(-1, 1)]
X = torch.tensor([[0.5]])


def expert(x):
    return -0.6 * x


def gain(value=0.0):
    module = nn.Linear(1, 1)
    module.weight.data.fill_(value)
    module.bias.data.zero_()
    return module


def ctrl_c_at(words):
    def progress(line):
        if words in line:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(teaching, "_FITTING_STEPS", 60)
    monkeypatch.setattr(learner, "_LOCAL_STEPS", 40)
    monkeypatch.setattr(tuning, "_WARM_UP", 40)
    monkeypatch.setattr(simulation, "_DRAWS", 512)


def assert_unproved(outcome):
    assert not outcome.result.certified
    assert "interrupted" in outcome.result.reason
    assert "interrupted" in outcome.reason
    assert outcome.result.matches(outcome.controller, PLANT)


@pytest.mark.parametrize(
    ("words", "initial"), [("labelled", None), ("start 2", None), ("verifying", None), ("round 2", BOX)]
)
def test_imitate(words, initial):
    settings = {"bounds": BOX, "initial": initial, "samples": 100, "steps": 600, "progress": ctrl_c_at(words)}
    outcome = imitate(expert, gain(-0.3), PLANT, **settings)
    assert_unproved(outcome)
    assert outcome.controller(X).item() == pytest.approx(-0.15 if words == "labelled" else -0.3, abs=0.05)
    assert ("before any training" in outcome.reason) == (words == "labelled")


def test_imitate_with_state():
    torch.manual_seed(0)
    settings = {"bounds": BOX, "samples": 100, "steps": 100, "progress": ctrl_c_at("round 1")}
    outcome = imitate(expert, REN(1, 1, 1, 1, acyclic=True), PLANT, **settings)
    assert_unproved(outcome)
    assert outcome.error < 0.2


def test_fit():
    data = sample(expert, PLANT, BOX, 100)
    with pytest.warns(UserWarning, match="interrupted"):
        trained = fit(expert, gain(), PLANT, data, steps=300, progress=ctrl_c_at("round 2"))
    assert trained(X).item() == pytest.approx(-0.3, abs=0.02)


def test_stabilise():
    outcome = stabilise(gain(), PLANT, BOX, progress=ctrl_c_at("round 1"))
    assert_unproved(outcome)
    assert outcome.controller(X).item() < -0.1


def test_enlarge_region_keeps_the_proved_controller_and_the_tuned_one():
    weak = nn.Sequential(gain(1), nn.Tanh(), gain(-0.45))
    settings = {"bounds": [(-6, 6)], "method": "split", "degree": 2, "progress": ctrl_c_at("round 1 of")}
    outcome = enlarge_region(weak, PLANT, **settings)
    assert outcome.controller is weak
    assert outcome.result.certified
    assert outcome.tuned(8 * X).item() < weak(8 * X).item() - 0.01
