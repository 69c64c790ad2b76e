"""Tracing GELU and its kin, softmax, and normalisation."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_sa import export
from torch_sa._graph.nodes import Activation
from torch_sa._graph.smooth import Tanh
from torch_sa._trace.expressions import Expressions
from torch_sa._trace.tracer import nonlinearity_of, trace

MASK = torch.tensor([False, True, False, False])


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


LAYERS = {
    "GELU": nn.GELU(),
    "tanh GELU": nn.GELU("tanh"),
    "ELU": nn.ELU(),
    "ELU in place": nn.ELU(0.3, inplace=True),
    "scaled ELU": Lambda(lambda x: torch.ops.aten.elu(x, 0.5, 2.0, 0.3)),
    "SELU": nn.SELU(),
    "CELU": nn.CELU(0.7, inplace=True),
    "Mish": nn.Mish(inplace=True),
    "LogSigmoid": nn.LogSigmoid(),
    "LayerNorm": nn.LayerNorm(4),
    "bare LayerNorm": nn.LayerNorm(4, eps=0.1, elementwise_affine=False),
    "LayerNorm of a matrix": nn.Sequential(nn.Unflatten(1, (2, 2)), nn.LayerNorm((2, 2), bias=False), nn.Flatten()),
    "RMSNorm": nn.RMSNorm(4, eps=1e-5),
    "GroupNorm": nn.GroupNorm(2, 4),
    "Softmax": nn.Softmax(-1),
    "Softmin": nn.Softmin(1),
    "LogSoftmax": nn.LogSoftmax(-1),
    "masked softmax": Lambda(lambda x: x.masked_fill(MASK, -torch.inf).softmax(-1)),
    "softmax of one": Lambda(lambda x: x + x[:, None].softmax(1)[:, 0]),
    "logsumexp": Lambda(lambda x: torch.logaddexp(x, x[:, :3].logsumexp(-1, keepdim=True))),
    "attention": Lambda(lambda x: F.scaled_dot_product_attention(*[x.view(-1, 2, 2)] * 3).flatten(1)),
    "moments": Lambda(lambda x: torch.stack([*torch.var_mean(x, 1), x.std(-1), x.var(1, unbiased=False)], -1)),
}


def network(layer):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 4), layer, nn.Linear(4, 2)).double()
    for parameter in net.parameters():
        nn.init.normal_(parameter)
    return net.requires_grad_(False)


def points(scale=3.0):
    return torch.from_numpy(np.random.default_rng(0).uniform(-scale, scale, (100, 2)))


def functions(graph):
    return [node.function for node in graph.nodes if isinstance(node, Activation)]


@pytest.mark.parametrize("name", LAYERS)
def test_the_graph_and_the_export_hold_the_same_values(name):
    net, x = network(LAYERS[name]), points()
    described = export(net, 2, bounds=[(-3, 3)] * 2)
    values = described.lift(x)
    np.testing.assert_allclose(values[:, described.outputs], net(x), rtol=1e-10, atol=1e-12)
    assert all(np.abs(equality(values)).max() < 1e-9 for equality in described.equalities)
    assert all(inequality(values).min() > -1e-9 for inequality in described.inequalities)
    assert described.exact == ("Norm" in name or name in ("moments", "softmax of one"))


@pytest.mark.parametrize("name", ["GELU", "tanh GELU", "ELU", "ELU in place", "Mish", "LogSigmoid"])
def test_an_activation_is_one_function(name):
    x = points()
    assert torch.equal(nonlinearity_of(LAYERS[name])(x), LAYERS[name](x.clone()))


@pytest.mark.parametrize("name", ["Softmax", "LogSoftmax"])
def test_softmax_has_bounded_slopes_and_does_not_overflow(name):
    net, x = network(LAYERS[name]), points(1e5)
    graph = trace(net, [2]).graph
    assert all(f.is_total and all(slope.is_finite() for slope in f.slope_limits()) for f in functions(graph))
    np.testing.assert_allclose(graph(x), net(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["GELU", "LayerNorm", "Softmax"])
def test_a_constant_through_the_same_layers_stays_in_the_graph(name):
    net = network(LAYERS[name])
    plain, centred = (trace(f, [2]).graph for f in (net, lambda x: -net(torch.zeros(1, 2)) + net(x)))
    count = [sum(len(node) for node in graph.nodes if isinstance(node, Activation)) for graph in (plain, centred)]
    assert count[1] == 2 * count[0]


def test_a_function_of_constants_alone_is_a_stored_weight():
    assert not functions(trace(lambda x: x + F.gelu(0 * x + 1), [2]).graph)


@pytest.mark.parametrize("fold", [True, False])
def test_a_layer_made_at_once_is_the_same_as_row_by_row(fold):
    e, generator = Expressions(fold=fold), np.random.default_rng(0)
    plain = [e.apply(Tanh(), e.input(i)) for i in generator.permutation(20)]
    weights = generator.normal(size=(12, 20)) * (generator.random((12, 20)) < np.linspace(0, 1.1, 12)[:, None])
    offsets, divisors = [0.0, -0.0, *generator.normal(size=10)], [1.0, 3.0] * 6
    for odd in plain[0], plain[1], e.times(3.0, plain[1]), e.scalar(2.0), e.divide(1.0, plain[1]):
        sources = [odd, *plain[1:]]
        rows = zip(weights, offsets, divisors, strict=True)
        expected = [e.sum([(1.0, offset), *zip(row, sources, strict=True)], divisor) for row, offset, divisor in rows]
        assert e.layer(weights, sources, offsets, divisors) == expected
