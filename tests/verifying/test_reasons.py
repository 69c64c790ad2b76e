"""A reason blames what is at fault, and says "unstable" only where that is shown."""

import math
import pickle

import numpy as np
import pytest
import torch

from verify import Plant, Requirement, reach, verify
from verify._model.closing import close_loop
from verify._search.instability import spectrum_at

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")
equations = Plant.from_equations
CART = [-1, -2], Plant.linear([[1, 0.1], [0, 1]], [0, 0.1], names=["position", "speed"])


def spectrum(controller, plant):
    model = close_loop(controller, plant)
    return spectrum_at(model, np.zeros(model.n_states), np.zeros(0))


def median(y):
    a, b, c = y.unbind(-1)
    return -torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))[..., None]


@pytest.mark.parametrize(
    ("controller", "plant"),
    [
        (median, Plant.linear([[1.2, 0, 0, 0]] * 4, [1, 1, 1, 1], output=np.eye(4)[1:])),
        (lambda x: -torch.nn.functional.elu(x, 3.0), Plant.linear(0.5, 1)),
        (None, equations(["-2*max(x1, 0)"])),
    ],
    ids=["an odd kink", "a kink that is no hinge", "one steep side"],
)
def test_a_kink_on_the_equilibrium_has_no_spectrum(controller, plant):
    assert spectrum(controller, plant) is None


@pytest.mark.parametrize(
    ("plant", "radius"),
    [
        (equations(["1.5*x1 - x1*abs(x1)"]), 1.5),
        (equations(["1.2*x1 - 1e-9*tanh(1e9*x1)"]), 0.2),
        (equations(["-1000*x1", "0.3*x2 + x1"], dt=1.0, discretisation="exact"), math.exp(0.3)),
    ],
    ids=["drag", "steep", "stiff"],
)
def test_the_spectrum_needs_no_differences(plant, radius):
    assert spectrum(None, plant).radius == pytest.approx(radius)


def test_a_defective_eigenvalue_on_the_circle_is_not_unstable():
    frame = np.random.default_rng(0).normal(size=(4, 4))
    chain = frame @ (np.eye(4) + np.eye(4, k=1)) @ np.linalg.inv(frame)
    found = spectrum([0, 0, 0, 0], Plant.linear(chain, np.ones(4)))
    assert found.radius > 1 + 1e-6
    assert not found.is_unstable


@pytest.mark.parametrize("bias", [0, 0.01])
def test_an_unstable_parameter_value_is_named(bias):
    plant = equations([f"300 + 1.5*(x1 - 300) - k*(x1 - 300) + {bias}"], parameters={"k": (0.3, 2)})
    result = verify(None, plant, bounds=[(299, 301)], equilibrium=[300])
    assert result.reason.startswith("unstable equilibrium: for k = 0.3, the linearised loop has an eigenvalue of")
    assert type(result.reason) is str
    for twin in result, pickle.loads(pickle.dumps(result)):
        assert str(twin).startswith("Not certified: the equilibrium is unstable for some of the uncertain values")


def test_a_disturbance_that_is_unstable_if_it_lasts_is_named():
    plant = equations(["w*x1"], disturbances={"w": (-0.5, 1.2)})
    assert verify(None, plant, bounds=[(-1, 1)]).reason.startswith("unstable equilibrium: for w = 1.2,")


@pytest.mark.parametrize("bound", [0.15, 0.2])
def test_a_bound_that_the_disturbance_reaches_is_named(bound):
    plant = equations(["0.5*x1 + w"], disturbances={"w": (-0.1, 0.1)})
    assert f"the bound x1 in [-{bound}, {bound}] is broken" in verify(None, plant, bounds=[(-bound, bound)]).reason


def test_a_load_that_the_input_cannot_hold_is_named():
    plant = equations(["x1 + 0.1*(load - sat(5*x1, 1))"], parameters={"load": (-0.5, 1.5)})
    assert "for load = 1.5" in verify(None, plant, bounds=[(-1, 1)], time_limit=30).reason


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"require": Requirement("sqrt(position)", high=2)}, "sqrt(position) <= 2 is undefined just beside"),
        ({"bounds": [(0, 2), (-1, 1)]}, "the bound position in [0, 2] is broken just beside the equilibrium"),
    ],
)
def test_the_loop_is_not_blamed_for_a_limit_on_its_equilibrium(limits, words):
    answer = reach(*CART, [(0.9, 1), (0, 0)], **limits)
    assert words in answer.reason
    assert "unstable" not in str(answer)
    assert str(pickle.loads(pickle.dumps(answer))).startswith("Not certified: a limit is in the way")


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"require": [Requirement("position", high=2), Requirement("-speed", high=0.3)]}, "requirement -speed <= 0.3"),
        ({"bounds": [(-2, 2), (-0.3, math.inf)]}, "the bound speed >= -0.3"),
        ({"avoid": [[(5, 6), (5, 6)], [(0.4, 0.5), (None, None)]]}, "the rule to avoid position in [0.4, 0.5] by"),
    ],
)
def test_a_counterexample_names_its_limit(limits, words):
    assert words in reach(*CART, [(1, 1), (0, 0)], steps=50, **limits).reason


def test_a_counterexample_names_its_parameters_and_a_start_in_the_users_units():
    plant = equations(["x1 + k"], parameters={"k": (0, 1e-3)})
    answer = reach(None, plant, [(300.0001, 300.0002)], bounds=[(0, 300.00119999)], steps=1)
    assert "from (300.0002) with k = 0.001 breaks" in answer.reason


def test_an_equilibrium_that_is_one_of_many_is_told_of_steps():
    motor = equations(["x2", "-x2 + u1"], dt=0.1, discretisation="euler")
    reason = reach([0, -1], motor, [(-0.1, 0.1), (-1, 1)]).reason
    assert reason.startswith("marginal")
    assert "steps=" in reason
    assert "retrain" not in reason


def test_a_box_whose_centre_is_at_rest_is_simulated_finely_enough():
    plant = equations(["6*x2", "-6*x1"], dt=1.0, discretisation="exact")
    assert reach(None, plant, [(-0.2, 0.2)] * 2, bounds=[(-1, 1)] * 2, steps=3).certified
