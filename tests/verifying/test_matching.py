"""Whether a certificate is about a given loop."""

import copy
import math

import pytest
import torch
from torch import nn

from torch_sa import REN, SATanh
from verify import Plant, load, verify
from verify._model.closing import close_loop
from verify._model.loop import identical

A, B = [[0.5, 0.1], [0, 0.4]], [0, 0.1]
PLANT = Plant.linear(A, B, -1, 1)


def network(activation=None):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 2, bias=False), activation or SATanh(), nn.Linear(2, 1, bias=False)).double()


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("matching") / "loop.cert"
    verify(network(), PLANT, method="lifted", degree=2).save(path)
    return load(path)


def test_the_same_loop_matches(loaded):
    assert loaded.matches(network(), Plant.linear(A, B, -1, 1, names=["p", "q"])) is True
    assert loaded.matches(network().float(), PLANT)


@pytest.mark.parametrize(("layer", "entry"), [(0, 0), (0, 1), (0, 2), (0, 3), (2, 0), (2, 1)])
def test_one_ulp_in_one_weight_does_not(loaded, layer, entry):
    controller = network()
    weights = controller[layer].weight.data.view(-1)
    weights[entry] = math.nextafter(weights[entry].item(), math.inf)
    assert loaded.matches(controller, PLANT) is False


@pytest.mark.parametrize("activation", [SATanh(c=math.nextafter(1, 2)), nn.Tanh(), nn.Identity()])
def test_another_activation_does_not(loaded, activation):
    assert not loaded.matches(network(activation), PLANT)


@pytest.mark.parametrize(
    "plant",
    [
        Plant.linear(A, [0, math.nextafter(0.1, 1)], -1, 1),
        Plant.linear(A, B, -1, math.nextafter(1, 2)),
        Plant.linear(A, B),
        Plant.linear(A, B, -1, 1, output=[[0, 1], [1, 0]]),
        Plant.linear(A, B, -1, 1, dt=1, discretisation="euler"),
        Plant(lambda x, u: PLANT(x, u).flip(-1), 2, 1),
        Plant(lambda x, u: PLANT(x, u) + (x - 1e100).relu(), 2, 1),
        Plant.linear(torch.eye(3) / 2, [0, 0, 1], output=torch.eye(2, 3)),
    ],
)
def test_another_plant_does_not(loaded, plant):
    assert not loaded.matches(network(), plant)


def test_implicit_layers_are_compared_too():
    torch.manual_seed(0)
    graph = close_loop(REN(2, 1, 3, 1), PLANT).graph
    other = copy.deepcopy(graph)
    assert identical(graph, other)
    (feedback,) = (node.feedback for node in other.nodes if hasattr(node, "feedback"))
    feedback[0, 1] = math.nextafter(feedback[0, 1], math.inf)
    assert not identical(graph, other)


def test_a_pair_that_forms_no_loop_is_an_error(loaded):
    with pytest.raises(ValueError, match="controller"):
        loaded.matches(nn.Linear(3, 1), PLANT)
