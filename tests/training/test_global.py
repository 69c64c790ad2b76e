"""`enlarge_region` without bounds."""

import numpy as np
import pytest
import torch
from budgets import budget
from loops import linear
from numpy.testing import assert_allclose
from torch import nn

from torch_sa import REN, SATanh
from training import enlarge_region
from training._global.neurons import SectorLoop
from training._global.sectors import OpenLoop
from training._loop.policy import Policy
from training._region import recipe
from verify import Plant, load, verify

LAG = Plant.linear([[0.9]], [1.0])


def trapped():
    """On `LAG`, its second neuron makes further equilibria at 3.8 and 14.7."""
    return nn.Sequential(linear([[1.0], [1.0]], [0.0, -4.0]), SATanh(), linear([[-0.3, 0.9]], [0.9 * 4 / 17**0.5]))


def squashed(gain):
    return nn.Sequential(linear([[1.0]]), SATanh(), linear([[gain]]))


def weights_of(module):
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


@torch.no_grad()
def path(controller, start, steps):
    states = [torch.tensor([[start]], dtype=torch.float64)]
    for _ in range(steps):
        states.append(LAG(states[-1], controller(states[-1])))
    return torch.cat(states).flatten().numpy()


@pytest.fixture(scope="module")
def freed():
    return enlarge_region(trapped(), LAG, progress=False)


def test_a_second_equilibrium_is_removed_and_the_response_near_the_first_is_kept(freed, tmp_path):
    assert "also has an equilibrium" in freed.before.reason
    assert freed.improved
    assert path(trapped(), 20.0, 300)[-1] > 14
    assert abs(path(freed.controller, 20.0, 2000)[-1]) < 1e-6
    assert_allclose(path(freed.controller, 0.5, 20), path(trapped(), 0.5, 20), atol=0.02)
    freed.result.save(tmp_path / "global.cert")
    assert load(tmp_path / "global.cert").is_global
    assert freed.result.matches(freed.controller, LAG)


def test_the_users_units_do_not_matter(freed):
    """The state is 350 + x / 100, and the input 3.5 + u / 1000."""
    controller = trapped()
    with torch.no_grad():
        controller[0].weight *= 100
        controller[0].bias -= 35000
        controller[2].weight /= 1000
        controller[2].bias.div_(1000).add_(3.5)
    outcome = enlarge_region(controller, Plant.linear([[0.9]], [10.0]), equilibrium=[350], progress=False)
    assert outcome.result.is_global
    assert_allclose(outcome.result.equilibrium, [350], atol=1e-8)
    x = torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]
    with torch.no_grad():
        assert_allclose(1000 * (outcome.controller(350 + x / 100) - 3.5), freed.controller(x), atol=0.02)


def test_a_ren_with_an_unstable_loop_is_made_global_and_left_alone():
    torch.manual_seed(0)
    ren = REN(1, 1, 1, 1, acyclic=True, keep_origin=True)
    ren.weights.D22.data.fill_(0.3)
    ren.weights.B2.requires_grad_(False)
    given, random_state = weights_of(ren), torch.get_rng_state()
    with torch.no_grad():
        outcome = enlarge_region(ren, LAG, progress=False)
    assert "it was unstable" in outcome.reason
    assert outcome.result.is_global
    assert torch.equal(weights_of(ren), given)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert torch.equal(outcome.controller.weights.B2, ren.weights.B2)
    assert outcome.controller.weights.D22.dtype == torch.float32


def test_the_gain_stops_just_short_of_the_limit_for_the_worst_parameter():
    """x+ = a x - k sigma(x) is stable for all a in [0.5, 0.9] just if k < 1.5."""
    plant = Plant.from_equations(["a*x1 + u1"], parameters={"a": (0.5, 0.9)})
    controller = squashed(-1.8)
    controller[0].requires_grad_(False)
    outcome = enlarge_region(controller, plant, progress=False)
    assert outcome.result.is_global
    assert 1.45 < -outcome.controller[2].weight.item() < 1.5


@pytest.mark.parametrize("plant", [LAG, Plant.from_equations(["a*x1 + u1"], parameters={"a": (0.5, 0.9)})])
def test_a_global_controller_is_returned_as_it_is(plant):
    controller = nn.Sequential(linear([[1.0]]), nn.ReLU(), linear([[-0.5]]))
    outcome = enlarge_region(controller, plant, progress=False)
    assert outcome.controller is controller
    assert outcome.result.is_global
    assert not outcome.improved
    assert outcome.tuned is None


def test_so_is_one_whose_earlier_search_was_too_short():
    with budget(0):
        short = verify(controller := squashed(-0.5), LAG, progress=False)
    outcome = enlarge_region(controller, LAG, result=short, progress=False)
    assert not short.certified
    assert outcome.controller is controller
    assert outcome.result.is_global


def test_a_brief_first_search_is_named_and_taken_further_if_tuning_fails(monkeypatch):
    monkeypatch.setattr(recipe, "_FIRST_LOOK", 1e-9)
    assert "a longer time_limit may prove it" in enlarge_region(squashed(-2.0), LAG, progress=False).reason
    # Tuning refuses an integrator behind a bounded activation, which a Lur'e function proves.
    outcome = enlarge_region(controller := squashed(-0.5), Plant.linear(1, 1), progress=False)
    assert outcome.controller is controller
    assert outcome.result.is_global
    assert "proved globally already" in outcome.reason


def test_ctrl_c_returns_the_weights_so_far(freed):
    def progress(line):
        if "round 2" in line:
            raise KeyboardInterrupt

    outcome = enlarge_region(controller := trapped(), LAG, result=freed.before, progress=progress)
    assert outcome.before is freed.before
    assert outcome.controller is controller
    assert "interrupted" in outcome.reason
    assert not torch.equal(weights_of(outcome.tuned), weights_of(controller))
    assert abs(path(outcome.tuned, 0.0, 1)[-1]) < 1e-12


def test_later_calls_of_verify_seek_regions_again(freed):
    assert not freed.before.certified
    with budget(0.5):
        assert verify(trapped(), LAG, resume=freed.before, progress=False).certified


@pytest.mark.parametrize(
    ("controller", "plant", "words"),
    [
        (squashed(-0.5), Plant.linear(1.2, 1), "no weights can make this loop globally stable: a mode of modulus 1.2"),
        (linear([[-0.3]]), Plant.linear(1.2, 1, -1, 1, delay=1), "no weights can make this loop globally stable"),
        (squashed(0.5), Plant.linear([[1, 0.1], [0, 1]], [0.005, 0.1], output=[[1, 1]]), "no weights can meet"),
        (linear([[-0.5]]), Plant.from_equations(["x1 + x1^3 + u1"]), "the plant multiplies two signals"),
        (nn.RNNCell(1, 1, bias=False), Plant.linear(3.0, 1), "not made of linear layers and activations"),
    ],
)
def test_one_line_says_why_nothing_can_be_done(controller, plant, words):
    outcome = enlarge_region(controller, plant, progress=False)
    assert outcome.controller is controller
    assert words in outcome.reason
    assert outcome.tuned is None


class Mixed(nn.Module):
    """An implicit layer, an activation in place, a clamp, and a linear path."""

    n_states = 2

    def __init__(self):
        super().__init__()
        self.ren, self.first = REN(3, 1, 3, 2, [nn.Tanh(), nn.ReLU(), SATanh(2.0)]), nn.Linear(1, 3)

    def forward(self, y, state):
        u, state = self.ren(self.first(y).relu_(), state)
        return u.clamp(-2, 3) + 0.3 * y, state


def test_the_linear_part_with_the_slopes_at_a_state_is_the_loops_jacobian_there():
    torch.manual_seed(1)
    module, state = Mixed().double(), torch.tensor([0.7, -0.4, 0.2, 0.1], dtype=torch.float64)
    plant = Plant.from_equations(["0.9*x1 + 0.1*x2", "0.8*x2 - 0.2*sin(x1) + u1"], output=[[1, 0.5]])

    def step(x):
        u, memory = module(plant.output(x[None, :2]), x[None, 2:])
        return torch.cat([plant(x[None, :2], u), memory], 1)[0]

    policy, at_rest = Policy(module, state[None, :1]), state.new_zeros(1, 3)
    loop = SectorLoop(policy, OpenLoop(plant, 1), at_rest, np.ones(4), np.random.default_rng(0))
    with torch.no_grad():
        y, matrices = plant.output(state[None, :2]), module.ren.matrices()
        hidden = module.first(y)[0]
        drive = matrices["D12"] @ hidden.relu() + matrices["C1"] @ state[2:] + matrices["bv"]
        v = drive + matrices["D11"] @ module.ren._explicit().solve(drive)
    # As shares of each slope's range, from -1 to 1.
    neurons = [2 / v[0].cosh() ** 2 - 1, v[1].sign(), 2 * (1 + 4 * v[2] ** 2) ** -1.5 - 1]
    shares = torch.stack([state[0].cos(), *hidden.sign(), *neurons, state.new_ones(())])
    assert_allclose(loop.with_slopes(shares)[0], torch.autograd.functional.jacobian(step, state), atol=1e-9)
