"""A quantised loop is examined at the equilibrium that the user gave, and settles about it."""

import math

import numpy as np
import pytest
import torch

from verify import Plant, reach, verify

PENDULUM = Plant.from_equations(["x2", "9.81*sin(x1) + sat(u1, 8)"], dt=0.05, discretisation="euler")
GOAL, START = [0.3, 0.0], [(0.25, 0.35), (-0.1, 0.1)]


def quantised(x, step):
    return torch.fake_quantize_per_tensor_affine(x, step, 0, -(2**20), 2**20)


def law(x):
    return -9.81 * math.sin(0.3) - (x - x.new_tensor(GOAL)) @ x.new_tensor([[20.0], [6.0]])


CONTROLLERS = {
    "sensor": lambda x: law(quantised(x, 2**-8)),
    "actuator": lambda x: quantised(law(x), 0.5),
    "floor": lambda x: (20 * law(x)).floor() / 20,
}


@pytest.mark.filterwarnings("error:the equilibrium is")
@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_settles_about_the_equilibrium_given(name):
    answer = reach(CONTROLLERS[name], PENDULUM, START, equilibrium=GOAL)
    assert answer.certified
    assert np.abs(answer.settles_in.T - GOAL).max() < 0.1


def test_verify_names_the_quantiser_and_the_call_that_works():
    result = verify(CONTROLLERS["sensor"], PENDULUM, equilibrium=GOAL)
    assert not result.certified
    assert result.equilibrium.tolist() == GOAL
    assert "quantised" in result.reason
    assert "reach" in result.reason


def test_a_wrapped_angle_is_no_quantiser():
    def wrapped(x):
        return 0.1 + law(torch.stack([(x[..., 0] + math.pi) % (2 * math.pi) - math.pi, x[..., 1]], -1))

    with pytest.warns(UserWarning, match="the equilibrium is"):
        assert verify(wrapped, PENDULUM, bounds=START, equilibrium=GOAL, method="flow").certified
