import copy

import numpy as np
import pytest
import torch
from loops import assert_holds, linear
from numpy.testing import assert_allclose
from torch import nn

from torch_sa import REN, EquilibriumLayer, SATanh
from training import enlarge_region
from training._region import recipe
from training._region.pinning import exact_output, settle
from training._region.tuning import tune
from verify import Plant, load, verify

# x+ = 1.2 x + u converges on (-5, 5) at best, and on about (-2, 2) under `weak`.
PLANT, BOX = Plant.linear([[1.2]], [1.0], -1, 1), [(-6, 6)]
QUICK = {"bounds": BOX, "method": "split", "degree": 2, "progress": False}


def weak():
    return nn.Sequential(linear([[1.0]]), SATanh(), linear([[-0.45]]))


def same_weights(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def raising(error):
    def function(*_, **__):
        raise error

    return function


def tuned(controller, plant, result, bounds=BOX, steps=20, closeness=0.1, seed=0):
    return tune(controller, plant, np.array(bounds, dtype=float), result, steps, closeness, seed, lambda line: None)


@pytest.fixture(scope="module")
def before():
    return verify(weak(), PLANT, **QUICK)


def test_the_region_grows_and_the_original_is_left_alone(before):
    controller, lines = weak(), []
    random_state = torch.get_rng_state()
    with torch.no_grad():
        outcome = enlarge_region(controller, PLANT, result=before, steps=80, **QUICK | {"progress": lines.append})
    assert torch.equal(torch.get_rng_state(), random_state)
    assert outcome.improved
    assert outcome.before is before
    assert 1.5 * before.volume() < outcome.result.volume() < 10
    assert_holds(outcome.result, outcome.controller, PLANT)
    assert same_weights(controller, weak())
    assert controller.training
    assert any(line.startswith("round 4 of 4") for line in lines)
    assert "rose from" in str(outcome)


@pytest.mark.filterwarnings("ignore:the equilibrium is")
def test_an_offset_equilibrium_a_clamp_and_frozen_weights_are_kept():
    matrix = torch.tensor([[1.2]])  # makes a plant that only takes float32
    plant = Plant(lambda x, u: x @ matrix + u, 1, 1, output=[[2.0]])
    hidden, last = linear([[0.5], [0.3]], [0.1, -0.2]), linear([[-0.3, -0.2]], [0.02])
    controller = nn.Sequential(hidden, SATanh(), last, nn.Hardtanh()).float()
    hidden.bias.requires_grad_(False)
    outcome = enlarge_region(controller, plant, steps=40, **QUICK)
    assert outcome.improved, outcome.reason
    assert abs(outcome.before.equilibrium[0]) > 0.05
    assert_allclose(outcome.result.equilibrium, outcome.before.equilibrium, rtol=0, atol=1e-7)
    assert str(outcome.controller) == str(controller)
    assert torch.equal(outcome.controller[0].bias, hidden.bias)
    assert outcome.controller[0].weight.dtype == torch.float32


def test_the_seed_fixes_the_weights_and_closeness_holds_them_back(before):
    first = tuned(weak(), PLANT, before)
    assert same_weights(first, tuned(weak(), PLANT, before))
    assert not same_weights(first, tuned(weak(), PLANT, before, seed=1))
    x = torch.linspace(-1, 1, 21, dtype=torch.float64)[:, None]
    free, held = (tuned(weak(), PLANT, before, steps=40, closeness=weight)(x) - weak()(x) for weight in (0, 10))
    assert held.norm() < free.norm() / 2


def test_a_plant_that_is_undefined_in_part_of_the_box():
    plant = Plant.from_equations(["1.2*x1 + sat(u1) + 0.01*log(1 + x1/2.5)"])
    outcome = enlarge_region(weak(), plant, steps=40, **QUICK)
    assert outcome.improved, outcome.reason
    assert_holds(outcome.result, outcome.controller, plant)


@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        (lambda: nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 2), nn.Tanh()), 5e-9),
        (lambda: EquilibriumLayer(2, 2, 4), 1e-6),
    ],
    ids=["squashed", "implicit"],
)
def test_settling_restores_several_outputs(build, tolerance):
    torch.manual_seed(0)
    module, at = build(), torch.tensor([[0.3, -0.2]], dtype=torch.float64)
    target = exact_output(module, at, 2) + 0.05
    settle(module, at, target)
    assert_allclose(exact_output(module, at, 2), target, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("tuning", "words"),
    [
        (raising(KeyboardInterrupt()), "interrupted"),
        (raising(RuntimeError("out of memory")), "RuntimeError: out of memory"),
        (lambda *_: nn.Sequential(linear([[1.0]]), SATanh(), linear([[-0.3]])), "not clearly larger"),
        (lambda *_: linear([[0.1]]), "not certified"),
        (lambda *_: linear([[-0.7]], [0.01]), "moved the equilibrium"),
    ],
)
@pytest.mark.filterwarnings("ignore:the equilibrium is")
def test_the_original_comes_back_unless_tuning_helps(monkeypatch, before, tuning, words):
    monkeypatch.setattr(recipe, "tune", tuning)
    controller = weak()
    outcome = enlarge_region(controller, PLANT, result=before, **QUICK)
    assert outcome.controller is controller
    assert outcome.result is before
    assert not outcome.improved
    assert words in outcome.reason


def test_an_interrupt_in_the_first_verification_ends_the_call():
    lines = []

    def progress(line):
        lines.append(line)
        if ": volume" in line:
            raise KeyboardInterrupt

    outcome = enlarge_region(weak(), PLANT, **QUICK | {"progress": progress})
    assert outcome.result.certified
    assert "interrupted" in outcome.reason
    assert ": volume" in lines[-1]


def test_an_unstable_loop_comes_back_with_the_reason():
    outcome = enlarge_region(linear([[0.1]]), PLANT, **QUICK)
    assert not outcome.result.certified
    assert "too few states converge" in outcome.reason


def test_a_result_is_taken_only_for_its_own_loop_and_bounds(monkeypatch, before, tmp_path):
    class Verified(Exception):
        pass

    monkeypatch.setattr(recipe, "verify", raising(Verified()))
    monkeypatch.setattr(recipe, "tune", raising(KeyboardInterrupt()))
    before.save(tmp_path / "weak.cert")
    loaded = load(tmp_path / "weak.cert")
    assert enlarge_region(weak(), PLANT, result=loaded, **QUICK).result is loaded

    nudged = copy.deepcopy(weak())
    nudged[0].weight.data += 2**-52
    for controller, plant, changes in [
        (nudged, PLANT, {}),
        (weak(), Plant.linear([[1.2]], [1.0], -1, 0.9), {}),
        (weak(), PLANT, {"bounds": [(-6, 7)]}),
        (weak(), PLANT, {"equilibrium": [2.0]}),
    ]:
        with pytest.raises(Verified):
            enlarge_region(controller, plant, result=before, **QUICK | changes)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"controller": torch.tanh}, TypeError, "torch.nn.Module"),
        ({"controller": weak().requires_grad_(False)}, ValueError, "no trainable"),
        ({"controller": REN(1, 2, 2, 1)}, ValueError, "2 outputs"),
        ({"plant": Plant.linear(1.2, 1, noise=0.01)}, ValueError, "covers no uncertainty"),
        ({"controller": nn.Linear(1, 2)}, ValueError, "2 outputs"),
        ({"plant": torch.add}, TypeError, "must be a Plant"),
        ({"bounds": [(-np.inf, 1)]}, ValueError, "finite"),
        ({"bounds": [(1, 2)]}, ValueError, "not inside"),
        ({"result": "weak.cert"}, TypeError, "result must be"),
        ({"steps": 0}, ValueError, "steps"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"closeness": np.nan}, ValueError, "closeness"),
        ({"degree": 3}, ValueError, "degree"),
        ({"epochs": 3}, TypeError, "enlarge_region got an unexpected"),
    ],
)
def test_arguments_are_checked_before_any_long_work(monkeypatch, changes, error, words):
    monkeypatch.setattr(recipe, "verify", raising(AssertionError("verification began")))
    with pytest.raises(error, match=words):
        enlarge_region(**{"controller": weak(), "plant": PLANT, **QUICK, **changes})
