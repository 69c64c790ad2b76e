"""Small closed loops, and the test of a verdict by simulation."""

import numpy as np
import torch
from torch import nn

from torch_sa import EquilibriumLayer, SAGRUCell, SASoftplus, SATanh
from verify import Plant


def remembered(function):
    """`functools.cache` for arguments that are written as literals. A mutation run then traces each loop only once."""
    results = {}

    def call(*arguments, **options):
        if (key := repr((arguments, options))) not in results:
            results[key] = function(*arguments, **options)
        return results[key]

    return call


def linear(weight, bias=None):
    weight = torch.tensor(weight, dtype=torch.float64)
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias=bias is not None, dtype=torch.float64)
    layer.weight.data = weight
    if bias is not None:
        layer.bias.data = torch.tensor(bias, dtype=torch.float64)
    return layer


def autonomous(step, n):
    """x+ = step(x), as a controller and a plant."""
    return linear([[0.0] * n]), Plant(lambda x, u: step(x), n, 1)


def scalar_plant(pole):
    return Plant.linear([[pole]], [[1.0]])


def saturated():
    """x+ = 1.2 x + clamp(-0.7 x, -1, 1), which converges just on (-5, 5)."""
    return nn.Sequential(linear([[-0.7]]), nn.Hardtanh()), scalar_plant(1.2)


def spike():
    """x+ = 0.5 x plus a spike 0.002 wide and 0.6 high at x = 1."""
    hinges = linear([[1.0]] * 3, [-0.999, -1.0, -1.001])
    return nn.Sequential(hinges, nn.ReLU(), linear([[600.0, -1200.0, 600.0]])), scalar_plant(0.5)


def mass_spring_damper(sign=1):
    """The paper's first example, a backward Euler step written as an implicit layer."""
    dt, gain = 0.05, [-0.122 * sign, -1.27 * sign, 0, 0, 0]
    layer = EquilibriumLayer.from_matrices(
        D11=np.array([[0, dt, 0, 0, 0], [-dt / 2, 0, -dt / 2, dt, -dt], [0, 0.1, 0, 0, 0], gain, gain]),
        D12=np.eye(5, 2),
        D21=np.eye(2, 5),
        bv=np.array([0, -dt, 0, 1, -1]),
        activations=[nn.Identity(), nn.Identity(), SATanh(), SASoftplus(), SASoftplus()],
    )
    return layer, Plant(lambda x, u: u, 2, 2)


def pendulum(x, u):
    angle, speed = x[..., 0], x[..., 1]
    torque = angle - angle**3 / 6 - 0.2 * speed + torch.clamp(u[..., 0], -0.7, 0.7)
    return torch.stack([angle + 0.1 * speed, speed + 0.1 * torque], -1)


def stepper(controller, plant):
    """The loop on arrays, by the user's own modules in float64; controller states come last."""
    controller, n = controller.double(), plant.n_states

    @torch.no_grad()
    def step(states):
        x, memory = torch.from_numpy(states[:, :n]), torch.from_numpy(states[:, n:])
        if not memory.shape[1]:
            return plant(x, controller(plant.output(x))).numpy()
        u, memory = controller(plant.output(x), memory)
        return torch.cat([plant(x, u), memory], -1).numpy()

    return step


def assert_holds(result, controller, plant, steps=3000):
    """The region is invariant, V falls on it, and its states converge: at every scale, and just inside its edge."""
    assert result.certified, result.reason
    rng, centre, step = np.random.default_rng(0), result.equilibrium, stepper(controller, plant)
    np.testing.assert_allclose(step(centre[None])[0], centre, atol=1e-9)
    rays = rng.normal(size=(1500, len(centre)))
    near, far = np.zeros(len(rays)), np.full(len(rays), 1e3)
    for _ in range(32):
        middle = (near + far) / 2
        inside = result.contains(centre + middle[:, None] * rays)
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    shares = np.concatenate([np.ones(500), rng.uniform(size=500), 10 ** rng.uniform(-4, 0, 500)])
    states = centre + (shares * near)[:, None] * rays
    states = states[result.contains(states)]
    assert len(states) > 1000
    after = step(states)
    assert result.contains(after).all()
    assert (result.lyapunov(after) < result.lyapunov(states)).all()
    states = states[:: 1 + len(states) // 200]
    for _ in range(0 if result.is_global else steps):
        states = step(states)
        states = states[~(np.abs(states - centre).max(axis=1) < 1e-3 * near.min())]
        if not len(states):
            break
    assert result.is_global or not len(states)


def stop_after(rounds):
    """A progress function that acts as a user's Ctrl-C, which keeps these tests short without a clock."""
    lines = []

    def progress(line):
        lines.append(line)
        if sum(": volume" in line for line in lines) >= rounds:
            raise KeyboardInterrupt

    return progress


def stop_at(words):
    """A progress function that acts as a user's Ctrl-C at the first line with these words."""

    def progress(line):
        if words in line:
            raise KeyboardInterrupt

    return progress


class Gated(nn.Module):
    """A recurrent controller with products, a cosine and a division."""

    def __init__(self):
        super().__init__()
        self.cell = SAGRUCell(2, 1)

    def forward(self, x, state):
        state = self.cell(x, state)
        return state * torch.cos(x[..., :1]) / (3 + x[..., 1:] ** 2), state
