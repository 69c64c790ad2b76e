"""Training through the loop: controllers with state, and uncertain plants."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from recurrent import Recurrent
from scipy.linalg import solve_discrete_lyapunov
from torch import nn

from torch_sa import REN, SAGRUCell, SALSTMCell
from torch_sa._shared import trace
from training import TubeMPC, enlarge_region, imitate
from training._imitation.finishing import SaturatedWithState
from training._imitation.task import Task
from training._loop import learner
from training._loop.environment import Environment
from training._loop.linearisation import Linearisation
from training._loop.policy import Policy
from training._region.pinning import project
from training._region.simulation import Simulator
from training._verification import certifies
from verify import Plant, verify

ZERO = torch.zeros(1, 1, dtype=torch.float64)


class Filtered(nn.Module):
    """A gain behind a low-pass filter, whose state is required."""

    n_states = 1

    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, y, state):
        state = 0.1 * state + 0.9 * y
        return self.gain * torch.tanh(state), state


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Linear(1, 1),
        lambda: REN(1, 1, 2, 2),
        lambda: SAGRUCell(1, 1),
        lambda: nn.LSTMCell(1, 1),
        lambda: Recurrent(SALSTMCell(1, 2)),
        lambda: Filtered(-0.5),
        lambda: SaturatedWithState(Policy(Recurrent(SALSTMCell(1, 2)), ZERO), np.array([-0.1]), np.array([0.1])),
    ],
)
def test_a_policy_lays_out_the_state_as_the_proof_does(build):
    torch.manual_seed(0)
    module = build()
    policy, traced = Policy(module, ZERO), trace(module, [1], 1, stateful=True)
    rows = torch.randn(5, 1 + traced.n_states, dtype=torch.float64)
    stepped = torch.cat(policy.stepper()(rows[:, :1], rows[:, 1:]), dim=1)
    assert_allclose(stepped.detach(), traced.graph(rows.numpy()), atol=1e-5)


def test_pinning_leaves_a_module_that_keeps_the_origin_by_construction():
    for seed in range(10):
        torch.manual_seed(seed)
        policy = Policy(REN(1, 1, 4, 2, acyclic=True, keep_origin=True), ZERO)
        weights = nn.utils.parameters_to_vector(policy.parameters())
        project(policy, ZERO.expand(1, 3), ZERO.expand(1, 3)[0] + 1e-8)
        assert torch.equal(nn.utils.parameters_to_vector(policy.parameters()), weights)


def test_parameters_stay_while_disturbances_and_noise_switch():
    plant = Plant.from_equations(["a*x1 + u1 + w"], parameters={"a": (1, 3)}, disturbances={"w": (0, 0.5)}, noise=0.1)
    torch.manual_seed(0)
    environment, ones = Environment(plant, ZERO), torch.ones(200, 1, dtype=torch.float64)
    values = environment.draw(50, 200)
    assert (values != values[0]).any(dim=0).any(dim=0).tolist() == [False, True, True]
    assert_allclose(environment.move(ones, 0 * ones, values[-1]).aminmax(), [1, 3.5])
    assert_allclose(environment.observe(ones, values[-1]).aminmax(), [0.9, 1.1])


def test_the_local_cost_is_the_lyapunov_equations_and_stays_finite():
    A, B, K = np.array([[1, 30], [0, 1.05]]), np.array([[0], [0.1]]), np.array([[-0.01, -3.0]])
    centre, ones = torch.zeros(1, 2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
    linear = Linearisation(Environment(Plant.linear(A, B), centre), centre, ZERO)
    wanted = solve_discrete_lyapunov((A + B @ K).T, np.eye(2) + K.T @ K).trace()
    assert linear.log_cost(torch.from_numpy(K), ones, ones[:1]).exp().item() == pytest.approx(wanted)
    assert 1000 < linear.log_cost(torch.from_numpy(-100 * K), ones, ones[:1]) < np.inf


def test_the_census_counts_what_the_parameters_do():
    torch.manual_seed(0)
    plant, known = Plant.from_equations(["a*x1 + sat(u1)"], parameters={"a": (1.2, 2)}), torch.tensor([[-6.0], [6]])
    gain = nn.Linear(1, 1, bias=False)
    nn.init.constant_(gain.weight, -1.5)
    simulator = Simulator(gain, plant, np.array([[-6.0, 6]]), np.zeros(1))
    census = simulator.census(known.double(), np.random.default_rng(0))
    assert census.failing.abs().min() < 1.1
    assert census.converging.abs().max() > 4.5


def test_a_ren_imitates_through_a_noisy_sensor_and_is_proved_under_it(monkeypatch):
    monkeypatch.setattr(learner, "_LOCAL_STEPS", 60)
    torch.manual_seed(0)
    plant, ren = Plant.linear(1.1, 1, output=[[2]], noise=0.002), REN(1, 1, 1, 1, acyclic=True)
    settings = {"bounds": [(-1, 1), (-1, 1)], "samples": 200, "steps": 500, "time_limit": 6, "progress": False}
    outcome = imitate(lambda x: -0.6 * x, ren, plant, u_min=-2, u_max=2, **settings)
    assert outcome.error < 0.05
    assert outcome.result.contains([0.3, 0])
    assert outcome.result.matches(outcome.controller, plant)
    assert np.ptp(outcome.result.settles_in[0]) > 0


def test_the_region_of_a_controller_with_state_grows():
    plant, settings = Plant.linear(1.2, 1, -1, 1), {"method": "split", "degree": 2, "progress": False}
    outcome = enlarge_region(Filtered(-0.4), plant, bounds=[(-6, 6)], steps=20, **settings)
    assert outcome.improved, outcome.reason
    assert "from a controller state of zero rose" in outcome.reason
    assert outcome.result.matches(outcome.controller, plant)


def test_a_proof_for_the_nominal_loop_stands_for_no_other():
    gain, plant, box = nn.Linear(1, 1, bias=False), Plant.linear(1.2, 1), np.array([[-1.0, 1]])
    nn.init.constant_(gain.weight, -0.7)
    result = verify(gain, plant, bounds=box, method="lifted", degree=2, progress=False)
    assert certifies(result, gain, plant, box, np.zeros(1), None)
    assert not certifies(result, gain, plant, box, np.zeros(1), "float32")
    assert not certifies(result, gain, Plant.linear(1.2, 1, noise=0.01), box, np.zeros(1), None)


@pytest.mark.parametrize(
    ("equation", "expert", "rounded", "exact"),
    [
        ("x1 - 0.1*sin(x1) + u1", lambda x: -0.5 * (x - torch.pi), 3.14, np.pi),
        ("1.2*x1 + u1", lambda x: 1 / 6 - 0.7 * x, 0.33, 1 / 3),
        ("1.2*x1 + u1", TubeMPC(1.2, 1, 1, 1, 3, inputs=(-1, 0), equilibrium=2), None, 2),
    ],
)
def test_the_equilibrium_is_found_near_a_rounded_one(equation, expert, rounded, exact):
    assert Task(expert, Plant.from_equations([equation]), rounded).rest_state.item() == pytest.approx(exact, abs=1e-9)
