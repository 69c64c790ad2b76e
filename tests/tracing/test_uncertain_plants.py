"""Plants with parameters, disturbances, noise, delay or exact sampling, and the models that their loops become."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, signal
from torch import nn

from torch_sa import REN
from torch_sa._graph.nodes import Activation
from verify import Plant
from verify._model.closing import close_loop
from verify._model.loop import identical
from verify._model.quantities import quantity_graph

UNCERTAIN = {"parameters": {"m": (1, 3)}, "disturbances": {"w": (-0.5, 1)}}
GAIN = [-1.0, -0.5]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def spring(x, u, m, w):
    assert m.shape == w.shape == x.shape[:-1]
    return torch.stack([x[..., 1], (u[..., 0].clamp(-1, 1) - x[..., 0]) / m + w], -1)


FORMS = {
    "function": lambda **options: Plant(spring, 2, 1, **options),
    "keywords": lambda **options: Plant(lambda x, u, **named: spring(x, u, **named), 2, 1, **options),
    "equations": lambda **options: Plant.from_equations(["x2", "(sat(u1) - x1)/m + w"], **options),
    "definitions": lambda **options: Plant.from_equations(
        ["x2", "pull + w"], definitions={"force": "sat(u1) - x1", "pull": "force/m"}, **options
    ),
    "matrices": lambda **options: Plant.linear(
        [[0, 1], ["-1/m", 0]], [0, "1/m"], -1, 1, disturbance_matrix=[0, 1], **options
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(form):
    plant = FORMS[form](**UNCERTAIN, noise=[0, 0.25], dt=0.5, discretisation="euler")
    loop, points = close_loop(GAIN, plant), np.random.default_rng(0).uniform(1, 2, (9, 5)) * [1, -2, 1, 1, 1]
    model = loop
    assert (model.n_states, model.n_plant_states, model.rates, model.dt) == (2, 2, None, None)
    assert model.value_names == ("m", "w", "noise on measurement 2")
    assert (model.parameters.tolist(), model.disturbances.tolist()) == ([[1, 3]], [[-0.5, 1], [-0.25, 0.25]])

    x, (m, w, error) = tensor(points[:, :2]), tensor(points[:, 2:].T)
    u = (x @ tensor(GAIN) + GAIN[1] * error)[:, None]
    expected = x + spring(x, u, m, w) / 2
    np.testing.assert_allclose(model.graph(points), expected, atol=1e-14)
    torch.testing.assert_close(plant(x, u, m=m, w=w), expected)
    torch.testing.assert_close(plant(x, u), plant(x, u, m=2, w=0.25))
    np.testing.assert_allclose(loop.nominal(x), plant(x, x @ tensor(GAIN)), atol=1e-14)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1, "discretisation": "exact"}, {"delay": 1}])
def test_one_state_may_be_stepped_under_many_values(options):
    plant, masses = Plant(spring, 2, 1, **UNCERTAIN, **options), tensor([1, 2, 3]).requires_grad_()
    x, u = torch.ones(plant.n_states).double() / 2, tensor([1.0])
    together = plant(x, u + 1, m=masses)
    torch.testing.assert_close(together[2], plant(x, u + 1, m=3))
    assert torch.autograd.grad(together.sum(), masses)[0].isfinite().all()


def test_no_uncertainty_and_no_noise_is_a_plain_plant():
    plain, empty = Plant.linear(1, 1), Plant.linear(1, 1, parameters={}, noise=0)
    assert close_loop(-0.5, empty).is_plain
    assert identical(close_loop(-0.5, plain).nominal, close_loop(-0.5, Plant.linear(1, 1, noise=0.1)).nominal)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: Plant.from_equations(["x1 + u1"], output=["x1 - r"], **options),
        lambda **options: Plant(lambda x, u: x + u, 1, 1, output=lambda x, r: x[..., 0] - r, **options),
        lambda **options: Plant.linear(1, 1, output=lambda x, r: x[..., 0] - r, **options),
    ],
)
def test_a_set_point_reaches_the_controller_through_the_output(make):
    loop = close_loop(-0.5, make(parameters={"r": (0, 2)}))
    assert (loop.graph([3, 2]), loop.nominal([3])) == ([2.5], [2])


def test_a_systems_disturbance_is_held_like_its_input():
    system = signal.StateSpace([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    options = {"dt": 0.3, "discretisation": "zoh", "disturbance_matrix": [[0, 0], [1, 2]]}
    plant = Plant.from_system(system, **UNCERTAIN, **options)
    x, u = tensor([1, 2]), tensor([0.5])
    torch.testing.assert_close(plant(x, u, m=1, w=3), plant(x, u + 7, m=0, w=0))


def test_exact_rates_hold_only_what_moves():
    torch.manual_seed(0)
    equations = ["x2 + 1/3", "sin(x1)/exp(m) + sat(u1)*cos(w)", "tanh(u1)"]
    plant = Plant.from_equations(equations, **UNCERTAIN, output=["x1^2"], dt=0.1, discretisation="exact")
    controller = REN(1, 1, 3, 2).double()
    loop, points = close_loop(controller, plant), torch.randn(8, 7).double()
    model, (x1, x2, _, _, _, m, w) = loop, points.T
    assert (model.n_states, model.n_plant_states, model.dt, model.rates.n_inputs) == (5, 3, 0.1, 6)
    assert [node.function.name for node in model.rates.nodes if isinstance(node, Activation)] == ["sin"]

    with torch.no_grad():
        u, memory = controller(x1[:, None] ** 2, points[:, 3:5])
    rates = torch.stack([x2 + 1 / 3, x1.sin() / m.exp() + u[:, 0].clamp(-1, 1) * w.cos(), u[:, 0].tanh()], -1)
    sampled = model.graph(points)
    np.testing.assert_allclose(sampled[:, :2], memory, atol=1e-9)
    np.testing.assert_allclose(model.rates(np.c_[points[:, :3], sampled[:, 2:]]), rates, atol=1e-9)
    np.testing.assert_allclose(loop.nominal(points[:, :5])[:, 0], x1 + 0.1 * rates[:, 0])


def test_exact_rates_may_hold_nothing():
    model = close_loop(None, Plant.from_equations(["-x1^3", "1"], dt=1, discretisation="exact"))
    assert (model.graph([2, 0]).tolist(), model.rates([2, 0]).tolist()) == ([], [-8, 1])


@pytest.mark.parametrize(
    ("equations", "dt"),
    [
        (["x2", "20*sin(x1) - x2 + u1"], 0.7),
        (["x2", "-900*x1 + u1"], 0.2),
        (["x2 + u1", "-1e6*(x2 + sin(x1))"], 0.5),
        (["x2", "1000*((1 - x1^2)*x2 - x1) + u1"], 0.1),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_calling_an_exact_plant_follows_the_differential_equation(equations, dt, dtype, tolerance):
    rates, u = Plant.from_equations(equations), tensor([0.5])
    starts = tensor([[2, 0.3], [-1.7, 1]])
    found = Plant.from_equations(equations, dt=dt, discretisation="exact")(starts.to(dtype), u.to(dtype))
    assert found.dtype == dtype
    for start, end in zip(starts, found, strict=True):
        flow = integrate.solve_ivp(
            lambda _, x: rates(tensor(x), u).numpy(), (0, dt), start, "LSODA", rtol=1e-10, atol=1e-12
        )
        np.testing.assert_allclose(end, flow.y[:, -1], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("a", [[[0, 1], [9, -1]], [[-1, 1], [0, -1e5]]])
def test_an_exact_plant_has_the_right_gradient_at_rest(a):
    plant = Plant.linear(a, [0, 1], dt=0.5, discretisation="exact")
    jacobian, _ = torch.autograd.functional.jacobian(plant, (tensor([0, 0]), tensor([0])))
    np.testing.assert_allclose(jacobian, linalg.expm(0.5 * np.array(a)), atol=1e-6)


def test_a_row_that_is_undefined_leaves_the_others_alone():
    plant = Plant.from_equations(["-sqrt(x1) + u1"], dt=0.1, discretisation="exact")
    following = plant(tensor([[4], [-1]]), tensor([0, 0]))
    assert following[0].item() == pytest.approx(1.95**2)
    assert following[1].isnan()


def test_a_rate_that_chatters_comes_to_an_end():
    plant = Plant.from_equations(["-sign(x1) + u1"], dt=1, discretisation="exact")
    assert abs(plant(tensor([0.3]), tensor([0.1]))) < 0.02


@pytest.mark.parametrize("form", ["function", "equations", "matrices"])
def test_a_delayed_input_waits_among_the_states(form):
    prompt, late = (FORMS[form](**UNCERTAIN, dt=0.1, discretisation="rk4", delay=delay) for delay in (0, 2))
    assert late.names == ("x1", "x2", "u1[k-2]", "u1[k-1]")
    state = tensor([0.5, 0.2, 0.3, -0.4])
    u = late.output(state) @ tensor(GAIN)
    expected = torch.cat([prompt(state[:2], state[2]), state[3:], u[None]])
    torch.testing.assert_close(late(state, u), expected)
    loop = close_loop(GAIN, late)
    assert (loop.n_plant_states, loop.n_states) == (2, 4)
    np.testing.assert_allclose(loop.nominal(state), expected)


def test_an_exact_plant_holds_its_oldest_input():
    model = close_loop(-2, Plant.linear(-1, 1, dt=0.1, discretisation="exact", delay=2))
    assert (model.n_states, model.n_plant_states) == (3, 1)
    assert model.graph([1, 5, 7]).tolist() == [7, -2, 5]


def test_quantities():
    plant = Plant.from_equations(
        ["v", "u1/m + w"], {"k": 2}, names=["p", "v"], definitions={"energy": "k*p^2 + x2^2"}, delay=1, **UNCERTAIN
    )
    loop, named = close_loop(GAIN, plant), Plant.linear(1, 1, names=["a"])
    assert quantity_graph("energy - k", plant, loop)([1, 3]) == [9]
    assert quantity_graph(lambda x: x[..., 0] * x[..., 1], plant, loop)([2, 3]) == [6]
    assert quantity_graph("a*pi", named, close_loop(1, named))([2]) == [2 * math.pi]
    with pytest.raises(ValueError, match="must return 1"):
        quantity_graph(nn.Identity(), plant, loop)


def scalar(**options):
    return Plant.from_equations(["a*x1 + u1"], **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scalar(parameters={"a": (2, 1)}), r"parameter 'a', \(2, 1\), is reversed"),
        (lambda: scalar(disturbances={"a": (1, 1)}), "disturbance 'a'.* is empty"),
        (lambda: scalar(parameters={"a": ()}), "is empty"),
        (lambda: scalar(parameters={"a": (0, math.inf)}), "must be finite"),
        (lambda: scalar(parameters={"a": (math.nan, 1)}), "must be finite"),
        (lambda: scalar(parameters={"a": 1}), "must be a pair"),
        (lambda: scalar(parameters=[("a", (0, 1))]), "must map each name"),
        (lambda: scalar(parameters={"a": (0, 1), "b": (0, 1)}), "parameter 'b' is unused"),
        (lambda: scalar(parameters={"a": (0, 1), "b": (0, 1)}, definitions={"c": "b"}), "'b' is unused"),
        (lambda: scalar(parameters={"a": (0, 1)}, disturbances={"a": (0, 1)}), "'a' names two things"),
        (lambda: scalar(parameters={"a": (0, 1)}, constants={"a": 1}), "'a' names two things"),
        (lambda: scalar(parameters={"a": (0, 1)}, names=["a"]), "'a' names two things"),
        (lambda: scalar(parameters={"u1": (0, 1)}), "reserved"),
        (lambda: scalar(parameters={"a b": (0, 1)}), "not a name"),
        (lambda: Plant(spring, 2, 1, names=["m", "v"], **UNCERTAIN), "'m' names two things"),
        (lambda: Plant(lambda m, u, w: m, 1, 1, **UNCERTAIN), "'m' names two things"),
        (lambda: Plant(lambda x, u, m: x, 1, 1, **UNCERTAIN), "disturbance 'w' is unused"),
        (lambda: Plant(lambda x, u, mm, w: x, 1, 1, **UNCERTAIN), "needs 'mm'.*did you mean 'm'"),
        (lambda: close_loop(1, Plant(lambda x, u, m, w: x * m[..., None], 1, 1, **UNCERTAIN)), "'w' is unused"),
        (lambda: Plant.linear(1, 1, parameters={"m": (1, 2)}), "'m' is unused.*formulas"),
        (lambda: Plant.linear(1, 1, disturbances={"w": (1, 2)}), "'w' is unused.*disturbance_matrix"),
        (lambda: Plant.linear(1, 1, disturbance_matrix=1), "needs a range for each column"),
        (lambda: Plant.linear(1, 1, disturbance_matrix=[[1, 2, 3]], **UNCERTAIN), "one column for each of the 1"),
        (lambda: Plant.linear("m*x1", 1, disturbance_matrix=1, **UNCERTAIN), "x1 is unknown"),
        (lambda: FORMS["matrices"](dt=1, discretisation="zoh", **UNCERTAIN), "for formulas use 'exact'"),
        (lambda: Plant.linear(np.eye(2), [0, 1], noise=[1]), "each of the 2 measurements, not 1"),
        (lambda: Plant.linear(np.eye(2), [0, 1], output=[1, 0], noise=[1, 1]), "each of the 1 measurements"),
        (lambda: close_loop(1, Plant.linear(1, 1, output=torch.sin, noise=[1, 1])), "each of the 1 measurements"),
        (lambda: Plant.linear(1, 1, noise=-1), "negative"),
        (lambda: Plant.linear(1, 1, noise=math.inf), "NaN or infinity"),
        (lambda: Plant.linear(1, 1, delay=0.02), "whole number of steps"),
        (lambda: Plant.linear(1, 1, delay=-1), "from 0 to"),
        (lambda: Plant(spring, 2, 1, **UNCERTAIN)(torch.ones(2), torch.ones(1), mm=1), "did you mean 'm'"),
        (lambda: Plant(spring, 2, 1, **UNCERTAIN)(torch.ones(3, 2), torch.ones(3), m=[1, 2]), "do not broadcast"),
    ],
)
def test_refusals_are_one_line(make, message):
    with pytest.raises((ValueError, TypeError), match=message) as refusal:
        make()
    assert "\n" not in str(refusal.value)
