"""Plants in continuous time, and state-space objects of other libraries."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, signal

from training._imitation.task import plant_limits
from verify import Plant
from verify._model.closing import close_loop

A, B, C = [[0, 1], [-2, -0.5]], [[0], [1]], [[1, 0]]
ORDERS = {"euler": 1, "midpoint": 2, "heun": 2, "rk4": 4}
# The factor on x of one step along dx/dt = -x + u with dt = 1/2.
FACTORS = {"euler": 1 / 2, "midpoint": 5 / 8, "heun": 5 / 8, "rk4": 233 / 384, "zoh": math.exp(-0.5), "tustin": 3 / 5}


@pytest.mark.parametrize("scheme", FACTORS)
def test_one_step_of_a_lag_with_its_input_held_and_limited(scheme):
    plant, factor = Plant.linear(-1, 1, -1, 1, dt=0.5, discretisation=scheme), FACTORS[scheme]
    loop = close_loop(lambda x: -x, plant)
    np.testing.assert_allclose(loop.graph([[0.5], [4.0]])[:, 0], [factor - 0.5, 5 * factor - 1], rtol=1e-14)
    assert f"discretised model ({scheme}, dt = 0.5," in loop.notes[0]
    assert np.ravel(plant_limits(plant)).tolist() == [-1, 1]


@pytest.mark.parametrize("scheme", ORDERS)
def test_each_scheme_has_its_order(scheme):
    def error(dt):
        plant = Plant.from_equations(["x2", "sin(x1) - x2^3 + u1"], dt=dt, discretisation=scheme)
        flow = integrate.solve_ivp(
            lambda _, x: [x[1], math.sin(x[0]) - x[1] ** 3 - 1], (0, dt), [1, 0.5], rtol=1e-13, atol=1e-15
        )
        return np.linalg.norm(close_loop(lambda x: -x[..., 0], plant).graph([1, 0.5]) - flow.y[:, -1])

    assert math.log2(error(0.04) / error(0.02)) == pytest.approx(ORDERS[scheme] + 1, abs=0.2)


@pytest.mark.parametrize(("scheme", "expected"), [("midpoint", 3.25), ("heun", 3.5)])
def test_the_schemes_of_second_order_differ(scheme, expected):
    plant = Plant(lambda x, u: x[..., 0] ** 2, 1, 1, dt=1, discretisation=scheme)
    assert plant(torch.ones(3, 1), torch.zeros(3)).tolist() == [[expected]] * 3


def test_dynamics_that_overwrite_their_arguments_do_not_disturb_the_stages():
    plant = Plant(lambda x, u: x.neg_() + u.mul_(2), 1, 1, dt=0.5, discretisation="rk4")
    assert close_loop(lambda x: x / 2, plant).graph([3.0]) == [3]


def test_a_derivative_of_the_wrong_shape_is_not_broadcast():
    with pytest.raises(ValueError, match="dx/dt of shape"):
        Plant(lambda x, u: u, 2, 1, dt=0.1, discretisation="euler")(torch.ones(4, 2), torch.ones(4, 1))


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_a_system_is_the_same_plant_whoever_discretises_it(library):
    if library == "scipy":
        system = signal.StateSpace(*(np.array(matrix, dtype=float) for matrix in (A, B, C, [[0]])))
        discrete = system.to_discrete(0.1)
    else:
        system = pytest.importorskip("control").ss(A, B, C, 0)
        discrete = system.sample(0.1)
    ours = close_loop(torch.neg, Plant.from_system(system, -1, 1, dt=0.1, discretisation="zoh"))
    theirs = close_loop(torch.neg, Plant.from_system(discrete, -1, 1))
    expected = discrete.A @ [3, 1] - discrete.B[:, 0]
    np.testing.assert_allclose([ours.graph([3, 1]), theirs.graph([3, 1])], [expected] * 2, rtol=1e-14)
    assert "read as rates" in ours.notes[0]
    assert "read as giving the next state" in theirs.notes[0]
    assert ours.state_names == ()


def test_python_control_systems():
    control = pytest.importorskip("control")
    system = control.ss(A, B, C, 0, dt=True, states=["angle", "speed"])
    assert Plant.from_system(system).names == ("angle", "speed")
    assert Plant.from_system(system, names=["p", "q"]).names == ("p", "q")
    with pytest.raises(TypeError, match="transfer function"):
        Plant.from_system(control.tf([1], [1, 1]))
    with pytest.raises(ValueError, match="continuous time"):
        Plant.from_system(control.ss(A, B, C, 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Plant.linear(A, B, dt=0.1), "dt needs a discretisation"),
        (lambda: Plant.linear(A, B, discretisation="zoh"), "needs dt"),
        (lambda: Plant.linear(A, B, dt=0, discretisation="zoh"), "positive"),
        (lambda: Plant.linear(A, B, dt=math.nan, discretisation="zoh"), "NaN"),
        (lambda: Plant.linear(A, B, dt="0,1", discretisation="zoh"), "decimal comma"),
        (lambda: Plant.linear(A, B, dt=0.1, discretisation="RK45"), "did you mean 'rk4'"),
        (lambda: Plant.linear(2, 1, dt=1, discretisation="tustin"), "singular"),
        (lambda: Plant.linear(1000, 1, dt=1, discretisation="zoh"), "overflows"),
        (lambda: Plant.from_equations(["u1"], dt=0.1, discretisation="zoh"), "needs a linear plant"),
        (lambda: Plant.from_system(signal.StateSpace(A, B, C, 0)), "continuous time"),
        (lambda: Plant.from_system(signal.StateSpace(A, B, C, 1, dt=0.1)), "D must be zero"),
        (lambda: Plant.from_system(signal.StateSpace(A, B, C, 0, dt=0.1), dt=0.1), "discrete already"),
        (lambda: Plant.from_system(signal.TransferFunction([1], [1, 1])), "transfer function"),
        (lambda: Plant.from_system(signal.ZerosPolesGain([], [-1], 1)), "transfer function"),
        (lambda: Plant.from_system((A, B, C, 0)), "state-space object"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
