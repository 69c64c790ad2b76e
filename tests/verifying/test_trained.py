"""Controllers trained in float32, and random loops: no certificate may be contradicted by simulation."""

import copy

import numpy as np
import pytest
import torch
from loops import assert_holds, pendulum, stop_after
from torch import nn

from torch_sa import REN, SAGRUCell, SASigmoid, SASoftplus, SATanh
from verify import Plant, verify

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = SAGRUCell(1, 2), nn.Linear(3, 1)

    def forward(self, y, state):
        state = self.cell(y, state)
        return self.head(torch.cat([state, y], -1)), state


def train(controller, plant, steps):
    optimiser = torch.optim.Adam(controller.parameters(), lr=0.03)
    for _ in range(steps):
        x, state, cost = torch.rand(64, 2) - 0.5, None, 0
        policy = controller.stepper() if isinstance(controller, REN) else controller
        for _ in range(30):
            u, state = (policy(x), None) if isinstance(controller, nn.Sequential) else policy(plant.output(x), state)
            x = plant(x, u)
            cost = cost + x.square().mean() + 0.1 * u.square().mean()
        optimiser.zero_grad()
        cost.backward()
        nn.utils.clip_grad_norm_(controller.parameters(), 1.0)
        optimiser.step()


TRAINED = {
    "SATanh": (lambda: nn.Sequential(nn.Linear(2, 8), SATanh(), nn.Linear(8, 1)), None, 60),
    "SASoftplus": (lambda: nn.Sequential(nn.Linear(2, 8), SASoftplus(), nn.Linear(8, 1)), None, 60),
    "REN": (lambda: REN(2, 1, 8, 2), None, 60),
    "gated output feedback": (Recurrent, [[1.0, 0.0]], 200),
}


@pytest.mark.parametrize("name", TRAINED)
def test_trained_controllers_are_certified(name):
    torch.manual_seed(0)
    build, output, steps = TRAINED[name]
    controller, plant = build(), Plant(pendulum, 2, 1, output=output)
    train(controller, plant, steps)
    weights = copy.deepcopy(controller.state_dict())
    result = verify(controller, plant, bounds=[(-2, 2), (-2, 2)], method="lifted", progress=stop_after(4))
    torch.testing.assert_close(controller.state_dict(), weights, rtol=0, atol=0)
    assert controller.training
    assert_holds(result, controller, plant)


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("method", ["lifted", "split"])
def test_random_loops(seed, method):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    activation = [
        nn.ReLU(),
        SATanh(),
        SASoftplus(),
        nn.Hardtanh(),
        nn.LeakyReLU(0.2),
        SASigmoid(),
        nn.Tanh(),
        nn.ReLU(),
    ]
    controller = nn.Sequential(nn.Linear(2, 2, bias=seed % 8 != 7), activation[seed % 8], nn.Linear(2, 1, bias=False))
    a = torch.tensor(rng.normal(size=(2, 2)))
    a *= rng.uniform(0.5, 0.95) / torch.linalg.eigvals(a).abs().max()
    bend = 0.2 * (seed >= 8)
    plant = Plant(lambda x, u: x @ a.T + 0.3 * u.clamp(-1, 1) + bend * x * x.flip(-1), 2, 1)
    result = verify(controller, plant, method=method, progress=stop_after(6 if method == "lifted" else 2))
    if result.certified:
        assert_holds(result, controller, plant)
    else:
        assert result.reason.startswith(("unstable equilibrium", "counterexample", "no equilibrium"))
