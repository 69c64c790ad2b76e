"""The recipes work wherever the operating point lies, and whatever the sizes of the states and inputs."""

import copy
from typing import NamedTuple

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from recurrent import Recurrent
from torch import nn

from torch_sa import REN, EquilibriumLayer, SALSTMCell, SATanh
from training import enlarge_region, fit, imitate, sample, stabilise
from training._loop import learner
from training._loop.environment import Environment
from training._loop.policy import Policy
from training._loop.trim import trim
from training._region import simulation, tuning
from training._stabilisation import recipe, teaching
from verify import Plant

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")
LYAPUNOV = {"method": "split", "degree": 2, "progress": False}


class Units(NamedTuple):
    """z+ = 1.2 z + sat(v), for x = state + state_size z and u = held + input_size v."""

    state: float
    state_size: float
    held: float
    input_size: float

    def plant(self):
        formula = "rest + 1.2*(x1 - rest) + xs*sat((u1 - held)/us)"
        return Plant.from_equations([formula], dict(zip(["rest", "xs", "held", "us"], self, strict=True)))

    def box(self, size):
        return [(self.state - size * self.state_size, self.state + size * self.state_size)]

    def expert(self, x):
        return self.held - 0.6 * self.input_size * (x - self.state) / self.state_size


KELVIN, PASCAL, SMALL = Units(350, 8, 300, 20), Units(1e5, 1e3, -3e-3, 1e-4), Units(0, 1e-4, 0, 1e4)


class WithOwnUnits(nn.Module):
    """It normalises what it reads, has a skip connection, and clamps in the user's units."""

    def __init__(self):
        super().__init__()
        self.hidden, self.last = nn.Linear(1, 3), nn.Linear(4, 1)

    def forward(self, y):
        return self.last(torch.cat([y, torch.tanh(self.hidden((y - 350) / 8))], -1)).clamp(280, 320)


def network(bias=True):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 4, bias), SATanh(), nn.Linear(4, 1, bias))


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(teaching, "_FITTING_STEPS", 60)
    monkeypatch.setattr(learner, "_LOCAL_STEPS", 40)
    monkeypatch.setattr(tuning, "_WARM_UP", 40)
    monkeypatch.setattr(simulation, "_DRAWS", 512)


def in_kelvin(module):
    seen = torch.tensor([[350.0], [342], [358], [346], [361]], dtype=torch.float64)
    policy = Policy(module, seen[:1])
    policy.use_units(seen, seen.new_tensor([[300]]), seen.new_tensor([16]))
    return policy, torch.cat([seen, torch.randn(5, policy.n_memory)], dim=1)


@pytest.mark.parametrize(
    "build",
    [
        network,
        lambda: network(bias=False),
        WithOwnUnits,
        lambda: EquilibriumLayer(1, 1, 2),
        lambda: REN(1, 1, 2, 2, contraction=0.9),
        lambda: REN(1, 1, 2, 2, lipschitz=3),
        lambda: Recurrent(nn.GRUCell(1, 2, bias=False)),
        lambda: Recurrent(SALSTMCell(1, 2)),
    ],
)
def test_a_change_of_units_keeps_the_function_and_suits_fresh_weights(build):
    torch.manual_seed(0)
    module = build().double()
    before = Policy(copy.deepcopy(module), torch.ones(1, 1))
    policy, rows = in_kelvin(module)
    for same in policy, policy.exported():
        assert_allclose(torch.cat(same.stepper()(rows[:, :1], rows[:, 1:]), 1).detach(), before(rows).detach(), 1e-8)
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in policy.exported().modules())

    learner.reinitialise(module)
    inputs = policy.exported()(rows * torch.eye(rows.shape[1])[0])[:, 0].detach()
    assert (inputs - 300).abs().max() < 40
    assert inputs.std() > 0.02


@pytest.mark.parametrize(
    ("module", "words"),
    [(REN(1, 1, 2, 1, keep_origin=True), "drop keep_origin"), (nn.PReLU(), "begin and end it with nn.Linear")],
)
def test_a_module_that_cannot_be_shifted_gets_a_warning(module, words):
    with pytest.warns(UserWarning, match=words):
        in_kelvin(module)


@pytest.mark.parametrize("units", [KELVIN, PASCAL, SMALL, Units(1, 1e-3, 2e6, 1e3)])
def test_the_input_that_holds_the_plant_is_found_inside_any_saturation(units):
    state = torch.tensor([[units.state + units.state_size]], dtype=torch.float64)
    found, held = trim(Environment(units.plant(), state), state, state.new_tensor([units.state_size]))
    assert found == state
    assert (held.item() - units.held) / units.input_size == pytest.approx(-0.2, abs=1e-5)


@pytest.mark.parametrize(("units", "bias"), [(PASCAL, True), (KELVIN, False)])
def test_fit(units, bias):
    data = sample(units.expert, units.plant(), units.box(1), 300, equilibrium=units.state)
    trained = fit(units.expert, network(bias), units.plant(), data, steps=250, equilibrium=units.state, progress=False)
    assert (trained(data[0].float()) - data[1]).square().mean().sqrt() < 0.08 * units.input_size


def test_a_reactor_in_kelvin_goes_from_imitation_to_a_certified_region():
    rates, heat = ["1 - Ca - r", "350 - T + 209.2*r + 2.092*(u1 - T)"], {"r": "7.2e10*exp(-8750/T)*Ca"}
    plant = Plant.from_equations(rates, definitions=heat, names=["Ca", "T"], dt=0.05, discretisation="euler")
    torch.manual_seed(0)
    outcome = imitate(
        lambda x: 300 - (85 * (x[:, 0] - 0.5) + 4.565 * (x[:, 1] - 350)).clamp(-20, 20),
        nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)),
        plant,
        bounds=[(0.49, 0.51), (349.5, 350.5)],
        sample_bounds=[(0.3, 0.7), (340, 358)],
        equilibrium=[0.5, 350],
        u_min=280,
        u_max=320,
        samples=500,
        steps=600,
        **LYAPUNOV,
    )
    assert outcome.error < 0.5
    assert outcome.result.contains([0.502, 350.1])


def test_imitation_with_state():
    torch.manual_seed(0)
    units, settings = PASCAL, {"samples": 200, "steps": 800, "time_limit": 1e-3, "progress": False}
    ren = REN(1, 1, 1, 1, acyclic=True)
    outcome = imitate(units.expert, ren, units.plant(), bounds=units.box(1), equilibrium=units.state, **settings)
    assert type(outcome.controller) is REN
    assert outcome.error < 0.05 * units.input_size
    assert_allclose(outcome.result.equilibrium, [units.state, 0], atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize(
    ("units", "build"), [(KELVIN, WithOwnUnits), (SMALL, network), (PASCAL, lambda: Recurrent(nn.RNNCell(1, 1)))]
)
def test_stabilise(units, build):
    torch.manual_seed(0)
    outcome = stabilise(build(), units.plant(), units.box(0.5), bounds=units.box(6), progress=False)
    assert outcome.result.certified, outcome


def test_sides_in_other_units_are_told_from_narrow_ones():
    def sizes(A, B, start):
        centre, start = torch.zeros(1, 2, dtype=torch.float64), np.outer(start, [-1, 1])
        bounds = np.tile([-np.inf, np.inf], (2, 1))
        return recipe.goal_for(Environment(Plant.linear(A, B), centre), start, bounds, centre, centre[:, :1]).state_size

    assert sizes([[1, 100], [0, 1]], [0, 1], [1, 1e-3]).tolist() == [1, 1e-3]
    assert sizes([[1, 0.1], [0, 1]], [0, 1], [1, 1e-3]).tolist() == [1, 1]


@pytest.mark.parametrize("has_state", [False, True])
def test_enlarge_region(has_state):
    (x0, xs, u0, us), weak = KELVIN, {"activations": SATanh()}
    weak |= {"D12": [[1 / xs]], "bv": [-x0 / xs], "D21": [[-0.45 * us]], "by": [float(u0)]}
    controller = REN.from_matrices(A=[[0.1]], **weak) if has_state else EquilibriumLayer.from_matrices(**weak)
    bounds = KELVIN.box(6) + [(-1, 1)] * has_state
    outcome = enlarge_region(
        controller, KELVIN.plant(), bounds=bounds, equilibrium=[x0], steps=10 if has_state else 20, **LYAPUNOV
    )
    assert outcome.improved, outcome.reason
    assert outcome.result.equilibrium[0] == pytest.approx(x0, abs=1e-6)
