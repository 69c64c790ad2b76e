import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.signal import cont2discrete
from scipy.stats import ks_2samp
from torch import nn

from torch_sa import REN, EquilibriumLayer, SASoftplus, SATanh
from training import TubeMPC, fit, imitate, pin_output, sample, saturate
from verify import Plant

A, B = [[1, 0.1], [0, 1.05]], [0, 0.1]
PLANT, BOX = Plant.linear(A, B, -1, 1), [(-25, 25), (-2.1, 2.1)]
QUICK = {"method": "lifted", "degree": 2, "time_limit": 60, "progress": False}


def network(activation=nn.ReLU, n=2, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(n, 5), activation(), nn.Linear(5, 5), activation(), nn.Linear(5, 1))


def exact(module, x):
    return copy.deepcopy(module).double()(torch.tensor(x, dtype=torch.float64)).detach()


def gain(module, n=2):
    return torch.autograd.functional.jacobian(module, torch.zeros(1, n)).reshape(-1, n).numpy()


@torch.no_grad()
def converges(controller, plant, x):
    x = x.float()
    for _ in range(600):
        x = plant(x, controller(x))
    return x.norm(dim=1) < 1e-3


def same_weights(first, second):
    return all(torch.equal(a, b) for a, b in zip(first.parameters(), second.parameters(), strict=True))


def linear_expert(x):
    return -2 * x[:, 0] - 3 * x[:, 1]


@pytest.fixture(scope="module")
def mpc():
    return TubeMPC(A, B, 5, 1, 10, inputs=(-1, 1), disturbances=(-0.1, 0.1), disturbance_matrix=B)


@pytest.fixture(scope="module")
def samples(mpc):
    return sample(mpc, PLANT, BOX, 4000)


def test_samples_are_labelled_and_cover_a_small_feasible_set_evenly(mpc, samples):
    states, inputs = samples
    assert len(states) == 4000
    assert torch.equal(inputs, mpc(states))
    reference = np.random.default_rng(0).uniform([-3, -1.5], [3, 1.5], (20_000, 2))
    reference = reference[mpc.plan(reference).feasible]
    assert (ks_2samp(states.numpy(), reference).pvalue > 0.01).all()
    assert_allclose(np.ptp(states.numpy(), axis=0), np.ptp(reference, axis=0), rtol=0.02)


def test_samples_reach_the_ends_of_a_thin_domain_and_stay_in_bounds():
    def expert(x):
        return torch.where((x[:, 0] - x[:, 1]).abs() < 0.01, 0.0, torch.nan)

    states, _ = sample(expert, PLANT, [(-5, 3), (-10, 10)], 2000)
    assert -5 <= states[:, 0].min() < -4.9
    assert 2.9 < states[:, 0].max() <= 3


@pytest.mark.parametrize("kind", ["numpy", "float32", "module", "in place"])
def test_any_callable_is_an_expert(kind):
    row = torch.tensor([[-2.0, -3.0]])
    module = nn.Sequential(nn.Dropout(), nn.Linear(2, 1, bias=False))
    module[1].weight.data = row
    expert = {
        "numpy": lambda x: np.asarray(x) @ [-2, -3],
        "float32": lambda x: x @ row.T,
        "module": module,
        "in place": lambda x: x.mul_(row).sum(-1),
    }[kind]
    states, inputs = sample(expert, PLANT, BOX, 50)
    assert_allclose(inputs[:, 0], linear_expert(states), atol=1e-5)
    assert module.training


@pytest.mark.parametrize(("activation", "seed"), [(nn.ReLU, 1), (SASoftplus, 0), (SATanh, 0)])
def test_the_papers_network_learns_a_large_region(mpc, samples, activation, seed):
    trained = fit(mpc, network(activation, seed=seed), PLANT, samples, steps=3000, seed=seed, progress=False)
    controller = saturate(pin_output(trained, [0, 0]), -1, 1)
    assert exact(controller, [0, 0]).abs() < 1e-9
    assert_allclose(gain(controller), mpc.K, rtol=0.1)
    assert converges(controller, PLANT, samples[0][:500]).all()
    grid = torch.cartesian_prod(torch.linspace(-25, 25, 100), torch.linspace(-2.1, 2.1, 30))
    assert converges(controller, PLANT, grid).float().mean() * 50 * 4.2 > 2 * 6.86


def test_fitting_is_seeded_and_leaves_the_module_and_the_random_state(mpc, samples):
    module = network()
    module[2].requires_grad_(False)
    before, state, lines = copy.deepcopy(module), torch.get_rng_state(), []
    with torch.no_grad():
        runs = [fit(mpc, module, PLANT, samples, steps=50, seed=seed, progress=lines.append) for seed in (1, 1, 2)]
    assert same_weights(module, before)
    assert module.training
    assert torch.equal(torch.get_rng_state(), state)
    assert same_weights(runs[0], runs[1])
    assert not same_weights(runs[0], runs[2])
    assert same_weights(runs[0][2], module[2])
    assert lines[-1].startswith("round 4 of 4")


def test_fitting_copes_with_awkward_units():
    scale, force = np.array([1e3, 1e-3]), 1e4
    plant = Plant.linear(scale[:, None] * A / scale, scale * B / force, -force, force)
    row = force * np.array([[-2, -3]]) / scale

    def expert(x):
        return x.numpy() @ row.T

    data = sample(expert, plant, np.outer(scale, [-1, 1]), 1000)
    assert_allclose(gain(fit(expert, network(), plant, data, steps=1000, progress=False)), row, rtol=0.05)


def test_an_equilibrium_layer_can_learn():
    torch.manual_seed(0)
    data = sample(linear_expert, PLANT, [(-1, 1)] * 2, 500)
    trained = fit(linear_expert, EquilibriumLayer(2, 1, 3), PLANT, data, steps=400, progress=False)
    controller = pin_output(trained, [0, 0])
    assert exact(controller, [0, 0]).abs() < 1e-8
    assert converges(controller, PLANT, data[0] / 2).all()


@pytest.mark.parametrize("size", [0.05, 5], ids=["the bias moves", "the weights move"])
def test_pinning_solves_the_papers_program(size):
    torch.manual_seed(0)
    module, at = nn.Linear(4, 1), size * np.array([1, -2, 0.5, 1])
    pinned = pin_output(module, at, 3)
    assert exact(pinned, at).item() == pytest.approx(3, abs=1e-9)
    # The variables are dW, db and a bound on each.
    limits = np.array([[-1, 0]] * 4 + [[0, -1]])
    rows = np.block([[np.eye(5), limits], [-np.eye(5), limits]])
    needed = 3 - exact(module, at).numpy()
    least = linprog([0] * 5 + [1, 1], rows, np.zeros(10), [[*at, 1, 0, 0]], needed, bounds=(None, None)).fun
    change = (pinned.weight - module.weight).abs().max() + (pinned.bias - module.bias).abs().max()
    assert change.item() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    "ending",
    [
        lambda: [nn.Linear(4, 2)],
        lambda: [nn.Linear(4, 2, bias=False)],
        lambda: [nn.Linear(4, 2), nn.Hardtanh(-0.01, 0.01, inplace=True)],
        lambda: [nn.Linear(4, 2), SATanh()],
        lambda: [nn.Linear(4, 2).requires_grad_(False)],
    ],
)
def test_pinning_handles_any_ending(ending):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(3, 4), SASoftplus(), *ending())
    before = copy.deepcopy(module)
    assert_allclose(exact(pin_output(module, [1, 0, 2], [0.1, -0.2]), [1, 0, 2]), [0.1, -0.2], atol=3e-8)
    assert same_weights(module, before)


def test_saturation_takes_limits_for_each_output():
    u = torch.tensor([[-5.0, -5.0], [0.25, 0.5], [5.0, 5.0]])
    assert saturate(nn.Identity(), [-1, None], [0.5, 2])(u).tolist() == [[-1, -5], [0.25, 0.5], [0.5, 2]]
    assert saturate(nn.Identity(), u_max=1)(u).tolist() == [[-5, -5], [0.25, 0.5], [1, 1]]


@pytest.mark.parametrize("limits", [{"u_min": [-1, None], "u_max": [0.5, 2]}, {"u_max": 1}])
def test_the_recipe_certifies_two_inputs_with_uneven_limits(limits):
    torch.manual_seed(0)
    plant, module = Plant.linear(np.diag([1.1, 0.9]), np.eye(2)), nn.Sequential(nn.Linear(2, 2), nn.Flatten())
    settings = {"bounds": [(-0.5, 0.5)] * 2, "sample_bounds": [(-3, 3)] * 2, "samples": 500, "steps": 1500}
    outcome = imitate(lambda x: -0.6 * x, module, plant, **settings, **limits, **QUICK)
    assert outcome.result.certified
    assert_allclose(gain(outcome.controller), -0.6 * np.eye(2), atol=0.02)


def test_the_recipe_certifies_a_set_point_through_a_sensor_and_adds_the_saturation():
    torch.manual_seed(0)
    plant, module = Plant.linear(1.2, 1, output=[[10]]), nn.Linear(1, 1)
    settings = {"bounds": (-9, 9), "sample_bounds": (0, 2), "equilibrium": 1, "u_min": -1, "u_max": 1}
    outcome = imitate(lambda x: 0.5 - 0.7 * x, module, plant, samples=500, steps=1000, **settings, **QUICK)
    assert outcome.error < 0.01
    assert outcome.controller(torch.tensor([[-1e3], [1e3]])).tolist() == [[1], [-1]]
    assert outcome.result.equilibrium == pytest.approx([1], abs=1e-7)
    assert outcome.result.contains([[-2], [4], [5.01]]).tolist() == [True, True, False]
    assert "RMS error" in repr(outcome)


def test_a_cart_pole_goes_through_to_a_certificate():
    F, G = np.array([[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 21.582, 0]]), np.array([[0], [1], [0], [-2]])
    a, b, *_ = cont2discrete((F, G, np.eye(4), np.zeros((4, 1))), 0.05)
    expert = TubeMPC(a, b, [1, 1, 10, 1], 0.1, 20, inputs=(-10, 10))
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(4, 2), nn.ReLU(), nn.Linear(2, 1))
    boxes = {"bounds": [(-0.1, 0.1)] * 4, "sample_bounds": [(-2, 2), (-3, 3), (-0.6, 0.6), (-3, 3)]}
    outcome = imitate(expert, module, Plant.linear(a, b, -10, 10), samples=2000, steps=2000, **boxes, **QUICK)
    assert outcome.result.certified
    assert_allclose(outcome.result.equilibrium, 0, atol=1e-8)
    assert_allclose(gain(outcome.controller, 4), expert.K, rtol=0.1)
    assert [type(layer) for layer in outcome.controller] == [type(layer) for layer in module]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": None}, "needs bounds or sample_bounds"),
        ({"bounds": [(-1, 1)]}, "pair for each of the 2"),
        ({"bounds": [(1, 2), (-1, 1)]}, "not inside bounds"),
        ({"bounds": [(1, 2), (-1, 1)], "sample_bounds": BOX}, "not inside bounds"),
        ({"time_limt": 3}, "time_limt"),
        ({"degree": 3}, "degree must be"),
        ({"solver": "none such"}, "(?i)none such"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"u_min": 0.5}, "strictly between"),
        ({"u_min": [-1, -1]}, "one for each of the 1 inputs"),
        ({"equilibrium": [0, 1]}, "no equilibrium of the plant"),
        ({"plant": A}, "plant must be a Plant"),
        ({"expert": 3}, "expert must be a function"),
        ({"expert": lambda x: x}, "expert must map states"),
        ({"expert": lambda x: x[:, 0] / 0}, "no input at the equilibrium"),
        ({"expert": lambda x: torch.where(x.any(dim=1), torch.nan, 0.0)}, "hardly any state"),
        ({"expert": TubeMPC(1, 1, 1, 1, 1)}, "does not fit"),
        ({"module": linear_expert}, "must be a torch.nn.Module"),
        ({"module": nn.Linear(3, 1)}, "fails on the plant's 2 outputs"),
        ({"module": nn.Linear(2, 2)}, "has 2 outputs"),
        ({"module": nn.Linear(2, 1).half()}, "float32 or float64"),
        ({"module": nn.Linear(2, 1).requires_grad_(False)}, "no trainable parameters"),
        ({"module": REN(3, 1, 2, 1)}, r"inputs of shape \(..., 3\)"),
        ({"module": nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False), nn.Linear(2, 1))}, "BatchNorm1d"),
    ],
)
def test_bad_input_is_refused_before_any_training(change, message):
    arguments = {"expert": linear_expert, "module": network(), "plant": PLANT, "bounds": BOX, "progress": pytest.fail}
    with pytest.raises((TypeError, ValueError), match=message):
        imitate(**arguments | change)
