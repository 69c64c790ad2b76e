"""The region does not depend on the states' units, their origin or their order."""

import numpy as np
import pytest
import torch
from budgets import budget

from verify import Plant, verify

BOUNDS = np.array([(-3.0, 3.0), (-4.0, 4.0)])


def pendulum(seed):
    """A saturated pendulum whose basin's edge crosses the bounds, and its law."""
    gravity, limit, gain, damping = np.random.default_rng(seed).uniform([4, 3, 9, 3], [6, 4, 12, 5]).tolist()

    def step(x, u):
        torque = u[..., 0].clamp(-limit, limit)
        return torch.stack([x[..., 0] + 0.1 * x[..., 1], x[..., 1] + 0.1 * (gravity * x[..., 0].sin() + torque)], -1)

    return step, lambda x: -gain * x[..., :1] - damping * x[..., 1:]


def volume(seed, method, scales=(1, 1), shifts=(0, 0), order=(0, 1)):
    """The volume in the original units, of the same loop in the states (scales * x + shifts)[order]."""
    (step, law), order = pendulum(seed), list(order)
    scales, shifts = (torch.tensor(values, dtype=torch.float64) for values in (scales, shifts))

    def original(y):
        return (y[..., order] - shifts) / scales

    plant = Plant(lambda y, u: (scales * step(original(y), u) + shifts)[..., order], 2, 1)
    bounds = (scales[:, None] * torch.from_numpy(BOUNDS) + shifts[:, None])[order].sort().values
    options = {"bounds": bounds, "equilibrium": shifts[order], "method": method, "progress": False}
    options |= {} if method == "auto" else {"degree": 4}
    with budget(12):
        return verify(lambda y: law(original(y)), plant, **options).volume() / float(scales.prod().abs())


@pytest.mark.parametrize(("seed", "method"), [(0, "auto"), (1, "auto"), (2, "split")])
def test_rescaling_shifting_and_reordering_keep_the_volume(seed, method):
    rng, plain = np.random.default_rng(seed), volume(seed, method)
    scales = rng.choice([-1, 1], 2) * 10.0 ** rng.permutation([9, rng.uniform(-9, -3)])
    assert plain > 3
    assert volume(seed, method, scales=scales) == pytest.approx(plain, rel=0.1)
    assert volume(seed, method, shifts=rng.uniform(-1e3, 1e3, 2), order=(1, 0)) == pytest.approx(plain, rel=0.1)


def test_the_spelling_of_a_small_quotient_does_not_matter():
    def levitated(force):
        plant = Plant.from_equations(["x2", f"9.81 - 0.002*{force}"], dt=4e-3, discretisation="euler")
        gain, goal = torch.tensor([[150.0], [3.0]], dtype=torch.float64), torch.tensor([0.01, 0], dtype=torch.float64)
        options = {"bounds": [(0.002, 0.03), (-0.5, 0.5)], "equilibrium": goal, "progress": False}
        with budget(2):
            return verify(lambda x: 0.01 * 4905**0.5 + (x - goal) @ gain, plant, **options).volume()

    assert levitated("sat(u1, 0, 2)^2/x1^2") == pytest.approx(levitated("(sat(u1, 0, 2)/x1)^2"), rel=0.1)
