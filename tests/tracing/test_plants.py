"""Plants, and the loops that they close."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_sa import REN
from torch_sa._graph.nodes import Activation, Affine
from verify._model.closing import close_loop
from verify._model.plants.plant import Plant

A, B = [[1.0, 0.1], [0.0, 1.05]], [[0.0], [0.1]]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def by_hand(x, u):
    return torch.stack([x[..., 0] + 0.1 * x[..., 1], 1.05 * x[..., 1] + 0.1 * u[..., 0].clamp(-1, 1)], -1)


PLANTS = {
    "function": Plant(by_hand, 2, 1),
    "lists": Plant.linear(A, B, u_min=-1, u_max=1),
    "arrays": Plant.linear(np.array(A), np.array(B)[:, 0], [-1], np.ones(1)),
    "tensors": Plant.linear(torch.tensor(A, dtype=torch.float64), B, torch.tensor(-1.0), 1),
    "lists of tensors": Plant.linear(list(torch.tensor(A, dtype=torch.float64, requires_grad=True)), B, -1, 1),
    "named equations": Plant.from_equations(
        ["angle + dt*x2", "1.05*\N{GREEK SMALL LETTER OMEGA} + dt*sat(torque)"],
        {"dt": torch.tensor(0.1, dtype=torch.float64)},
        names=["angle", "\N{GREEK SMALL LETTER OMEGA}"],
        input_names=["torque"],
    ),
    "equations": Plant.from_equations(["x1 + dt*x2", "1.05*x2 + dt*sat(u1)"], {"dt": 0.1}),
}


@pytest.mark.parametrize("name", PLANTS)
def test_every_way_to_write_a_plant_gives_the_same_loop(name):
    controller, x = nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 1)).eval(), 20 * torch.randn(40, 2).double()
    loop = close_loop(controller, PLANTS[name])
    assert (loop.n_plant_states, loop.is_plain, len(loop.notes)) == (2, True, 1)
    np.testing.assert_allclose(loop.graph(x), by_hand(x, controller.double()(x)).detach(), atol=1e-13)
    weights = np.concatenate([node.weights for node in loop.graph.nodes if isinstance(node, Affine)])
    assert {0.1, 1.05} <= set(weights)


@pytest.mark.parametrize("name", PLANTS)
def test_plants_are_differentiable_and_keep_the_inputs_type(name):
    x, u = torch.randn(3, 5, 2), torch.full((3, 5), 0.5, requires_grad=True)
    following = PLANTS[name](x, u)
    torch.testing.assert_close(following, by_hand(x, u[..., None]))
    torch.testing.assert_close(torch.autograd.grad(following.sum(), u)[0], torch.full((3, 5), 0.1))


def test_one_sided_limits_for_each_input():
    plant = Plant.linear(np.zeros((3, 3)), np.eye(3), u_min=[0, None, -np.inf], u_max=[None, 2, None])
    graph = close_loop(nn.Identity(), plant).graph
    assert graph([[-5.0, -5, -5], [5, 5, 5]]).tolist() == [[0, -5, -5], [5, 2, 5]]
    assert sum(len(node) for node in graph.nodes if isinstance(node, Activation)) == 2


def test_a_plant_may_close_over_float32_matrices():
    a, b = torch.tensor(A), torch.tensor(B)
    graph = close_loop(lambda x: -x[..., 0], Plant(lambda x, u: x @ a.T + u @ b.T, 2, 1)).graph
    np.testing.assert_array_equal(graph(np.eye(2)).T, a.double() - b.double() @ torch.eye(2).double()[:1])


@pytest.mark.parametrize("output", [[1, 0], [[1.0, 0.0]], lambda x: x[..., 0]])
def test_output_feedback_with_controller_state(output):
    controller, z = REN(1, 1, 3, 2), torch.randn(20, 4).double()
    loop = close_loop(controller, Plant.linear(A, B, -1, 1, output=output))
    u, state = controller.double()(z[:, :1], z[:, 2:])
    np.testing.assert_allclose(loop.graph(z), torch.cat([by_hand(z[:, :2], u), state], -1).detach(), atol=1e-10)
    assert loop.n_plant_states == 2
    assert len(loop.notes) == 1  # nothing in a REN depends on training mode


def test_a_limit_that_the_controller_already_keeps_and_an_unused_control_cost_nothing():
    plant = Plant.from_equations(["x1 + clip(u1, -1, 1)", "x2"], n_inputs=2)
    graph = close_loop(nn.Hardtanh(), plant).graph
    assert [len(node) for node in graph.nodes if isinstance(node, Activation)] == [1]


def test_a_controller_that_overwrites_its_input_leaves_the_plants_state_alone():
    loop = close_loop(lambda x: x.mul_(-0.5), Plant.linear(1, 1))
    assert loop.graph([1.0]) == [0.5]
    assert "overwrites its input" in loop.notes[-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x1^2 + 2^3*u1 - x1**3/4", -9 - 16 - 6.75),
        ("max(x1, u1, 4) + min(1, u1) + abs(u1)", 4),
        ("sat(x1, 2) + sat(u1, -0.5, 1) + clamp(x1, u1, k^0.5)", 3.5),
        ("k / 8", 0.5),
        ("\ufeff\N{MINUS SIGN}x1\N{NO-BREAK SPACE}\N{MULTIPLICATION SIGN} 2\r\n\N{EN DASH} u1", -4),
        ("clip(u1,0,5) + sat(u1,-1,1) + max(0,5*x1) + max(x1,0, 5) + min(x1,0.5,2)", 19.5),
        (" + ".join(["x1"] * 1200), 3600),
    ],
    ids=lambda value: str(value)[:20],
)
def test_equations(text, expected):
    plant = Plant.from_equations([text], {"k": 4})
    assert plant(torch.tensor([3.0]), torch.tensor([-2.0])).tolist() == [expected]
    assert close_loop(lambda x: x - 5, plant).graph([3.0]) == [expected]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sin(x1) + cos(pi*u1/8) - tan(x1)", np.sin(3) + np.cos(np.pi / 4) - np.tan(3)),
        ("exp(u1) * log(x1) + tanh(u1)", np.exp(-2) * np.log(3) + np.tanh(-2)),
        ("sqrt(x1 + 1) / u1 + 6 / x1", 1),
        ("x1^-2 + x1^1.5 + x1^0.3", 1 / 9 + 3**1.5 + 3**0.3),
        ("sqrt(4) * cos(pi) * x1", -6),
    ],
)
def test_equations_with_elementary_functions(text, expected):
    plant = Plant.from_equations([text])
    assert plant(torch.tensor([3.0]).double(), torch.tensor([-2.0]).double()).item() == pytest.approx(expected)
    assert close_loop(lambda x: x - 5, plant).graph([3.0])[0] == pytest.approx(expected)


FURTHER = [
    ("atan(x1) + asin(u1/4) - acos(1/x1)", np.arctan(3) + np.arcsin(-0.5) - np.arccos(1 / 3)),
    ("atan2(x1, u1) + atan2(-0.1, x1) + atan2(1, 1)", np.arctan2(3, -2) + np.arctan2(-0.1, 3) + np.pi / 4),
    ("sinh(u1) * cosh(x1) / \N{GREEK SMALL LETTER PI}", np.sinh(-2) * np.cosh(3) / np.pi),
    ("sign(u1) + floor(x1/2) + ceil(u1/3) + round(x1/1.1) + round(2.5)", 5),
    ("mod(u1, 1.5) + x1 % -2 + mod(7, 4)", 3),
    ("where(x1 > u1, 0.1, 7) + where(x1 <= 2, x1, u1) + where(1 < 2, 10, x1)", 8.1),
    ("0.1*(u1 < 0 < x1) + (x1 < 0 or not u1 \N{GREATER-THAN OR EQUAL TO} 1) + (2 > 1 and x1 < 0)", 1.1),
    ("where(ahead, gap, 0) + ahead + half", 6.5),
]


@pytest.mark.parametrize(("text", "expected"), FURTHER)
def test_equations_with_further_functions_and_switches(text, expected):
    definitions = {"gap": "x1 - u1", "ahead": "gap > half", "unread": "log(-x1)"}
    plant = Plant.from_equations([text], {"one": 1, "half": "one/2"}, definitions=definitions)
    assert plant(torch.tensor([3.0]).double(), torch.tensor([-2.0]).double()).item() == pytest.approx(expected, 1e-14)
    assert close_loop(lambda x: x - 5, plant).graph([3.0])[0] == pytest.approx(expected, 1e-13)


def test_a_definition_is_worked_out_once():
    definitions = {"d0": "x1"} | {f"d{i + 1}": f"(d{i} + d{i})/2" for i in range(400)}
    assert Plant.from_equations(["d400"], definitions=definitions)(torch.ones(1), torch.ones(1)) == 1


def test_a_constant_may_share_a_functions_name():
    assert Plant.from_equations(["sign*sign(x1)"], {"sign": -2})(torch.ones(1), torch.ones(1)) == -2


def test_given_names_come_before_numbered_ones():
    plant = Plant.from_equations(["x2", "x1 + \N{MICRO SIGN}"], names=["x2", "x1"], input_names=["\N{MICRO SIGN}", "v"])
    assert plant(torch.tensor([1.0, 10]), torch.tensor([100.0, 1000])).tolist() == [1, 110]


def test_an_output_of_formulas():
    plant = Plant.from_equations(["u1", "u2"], {"k": 2}, names=["p", "q"], output=["k*p*x2", "q^2"])
    assert close_loop(nn.Identity(), plant).graph([3.0, 5]).tolist() == [30, 25]


def test_constants_beyond_float32_work_on_float32_tensors():
    plant = Plant.from_equations(["sat(u1, 1e308) + min(x1, 1e308) + max(x1, -1e308)", "-1e308"])
    assert plant(torch.ones(2), torch.ones(1)).tolist() == [3, -np.inf]


def test_a_constant_may_be_called_pi():
    assert Plant.from_equations(["pi * x1"], {"pi": 3})(torch.ones(1), torch.ones(1)).item() == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 +", "cannot be read"),
        ("x1 = u1", "right-hand side"),
        *(
            (f"{left} = -x1", "next state.*pass dt")
            for left in ("dx1/dt", "x1'", "\N{LATIN SMALL LETTER X WITH DOT ABOVE}")
        ),
        ("0x1 + u1", r"0x1 lacks an operator; write a product as 0\*x1"),
        ("x1 - 0b1", "0b1 lacks an operator"),
        *((f"{name}(x1)", f"{name} is not supported; use") for name in ("sinc", "atanh", "sind", "log10", "sec")),
        ("arctan(x1)", "did you mean 'atan'"),
        ("sgn(x1)", "did you mean 'sign'"),
        ("where(x1, 1, 2)", "x1 is no condition"),
        ("where(x1 == 0, 1, 2)", "compare with"),
        ("mod(x1, 0)", "divides by zero"),
        ("x1 + asin(2)", "not a finite real"),
        ("x2", "there is no x2"),
        ("u0", "there is no u0"),
        ("g * x1", "g is unknown"),
        ("erf(x1)", "erf is not supported"),
        ("sin(x1, 2)", "takes 1 argument,"),
        ("print('text')", "print is not supported"),
        ("x1.real", "not allowed"),
        ("x1 if u1 else 0", "not allowed"),
        ("x1 * log(0)", r"log\(0\) is not a finite real"),
        ("x1 + sqrt(-1)", r"sqrt\(-1\) is not a finite real"),
        ("x1 / (1 - 1)", "divides by zero"),
        ("2 ^ x1", "constant exponent"),
        ("clip(x1, 1)", "takes 3 arguments"),
        ("sat(u1, -1)", "rising order"),
        ("1e999 * x1", "finite"),
        ("(-1)^0.5", "finite real"),
        ("9^9^9", "range"),
        ("0,5*x1", "0,5 looks like a decimal comma; write 0.5"),
        ("x1 * (1,05 + u1)", "1,05 looks like a decimal comma"),
        ("sin(0,5*x1)", "decimal comma"),
        ("x1 + max(0,5)", "decimal comma"),
        ("max(x1, 0,5)", "decimal comma.*or a space"),
        ("sat(u1,0,5)", "decimal comma"),
        ("sat(0,5*u1)", "decimal comma"),
        ("sat(u1*2,-0,5,1)", "decimal comma"),
        ("clip(u1, -0,5, 0,5)", "decimal comma"),
        ("X1", "did you mean 'x1'"),
        ("sinn(x1)", "did you mean 'sin'"),
        ("ln(x1)", "did you mean 'log'"),
        ("x1(1 + u1)", "write a product with"),
        ("x1\N{SUPERSCRIPT TWO}", "write powers with"),
        ("x1 # drift\n + u1", "'#' has no meaning"),
        ("u99999999999", "there is no"),
        ("", "empty"),
        ("-" * 500 + "x1", "nested too deeply"),
    ],
)
def test_bad_equations(text, message):
    with pytest.raises(ValueError, match=f"equation 1.*{message}"):
        Plant.from_equations([text])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Plant(None, 2, 1), TypeError, "dynamics must be"),
        (lambda: Plant(by_hand, 2.0, 1), TypeError, "n_states"),
        (lambda: Plant(by_hand, 2, 0), ValueError, "n_inputs"),
        (lambda: Plant(by_hand, 2, 1, output=[1, 0, 0]), ValueError, "one column"),
        (lambda: Plant.linear([[1, 0]], B), ValueError, "square"),
        (lambda: Plant.linear([[1, 0], [1]], B), ValueError, "different lengths"),
        (lambda: Plant.linear(A, [[0, 1]]), ValueError, "one row"),
        (lambda: Plant.linear(A, [0, np.nan]), ValueError, "B holds NaN"),
        (lambda: Plant.linear(A, [0, 1j]), TypeError, "real numbers"),
        (lambda: Plant.linear(A, B, 1, -1), ValueError, "below"),
        (lambda: Plant.linear(A, B, [1, 2]), ValueError, "u_min must be one number"),
        (lambda: Plant.from_equations("x1"), TypeError, "list of strings"),
        (lambda: Plant.from_equations([]), ValueError, "empty"),
        (lambda: Plant.from_equations(["u2"], n_inputs=1), ValueError, "use u2"),
        (lambda: Plant.from_equations(["x1"], {"x1": 1}), ValueError, "reserved"),
        (lambda: Plant.from_equations(["x1"], {"k": "1"}), TypeError, "real number"),
        (lambda: Plant.from_equations(["x1"], {"k": "0,5"}), TypeError, "decimal comma"),
        (lambda: Plant.from_equations(["x1"], {"k": "2*x1"}), ValueError, "belongs in definitions"),
        (lambda: Plant.from_equations(["a"], definitions={"a": "b", "b": "a"}), ValueError, "earlier definitions"),
        (lambda: Plant.from_equations(["a"], definitions={"a": "u1"}, output=["a"]), ValueError, "depends on an input"),
        (lambda: Plant.linear(A, [0, "0,1"]), TypeError, "decimal comma"),
        (lambda: Plant.linear(A, B, names=["a"]), ValueError, "must hold 2 names"),
        (lambda: Plant.linear(A, B, names="ab"), TypeError, "list of strings"),
        (lambda: Plant.linear(A, B, names=["a", "a "]), ValueError, "twice"),
        (lambda: Plant.linear(A, B, names=["a", ""]), ValueError, "1 to 100 characters"),
        (lambda: Plant.linear(A, B, output=["x1"]), TypeError, "only Plant.from_equations"),
        (lambda: Plant.from_equations(["sped"], names=["speed"]), ValueError, "did you mean 'speed'"),
        (lambda: Plant.from_equations(["k"], {"k": 1}, names=["k"]), ValueError, "two things"),
        (lambda: Plant.from_equations(["lambda"], names=["lambda"]), ValueError, "only be a label"),
        (lambda: Plant.from_equations(["u2"], input_names=["f"]), ValueError, "use u2"),
        (lambda: Plant.from_equations(["u1"], n_inputs=2, input_names=["f"]), ValueError, "must hold 2 names"),
        (lambda: Plant.from_equations(["x1"], output=["x1 + u1"]), ValueError, "output 1.*u1 is an input"),
        (lambda: PLANTS["lists"](torch.zeros(3), torch.zeros(1)), ValueError, "shapes"),
        (lambda: PLANTS["lists"](np.zeros(2), np.zeros(1)), TypeError, "tensors"),
        (lambda: close_loop(nn.Linear(2, 1), by_hand), TypeError, "must be a Plant"),
        (lambda: close_loop(nn.Linear(2, 2), PLANTS["lists"]), ValueError, "controller returns shape"),
        (lambda: close_loop(nn.Linear(3, 1), PLANTS["lists"]), ValueError, r"controller \(Linear\) fails"),
        (lambda: close_loop(nn.Linear(2, 1), Plant(lambda x, u: u, 2, 1)), ValueError, "plant returns shape"),
    ],
)
def test_bad_plants(make, error, message):
    with pytest.raises(error, match=message):
        make()
