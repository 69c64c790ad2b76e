"""Policies as libraries for reinforcement learning write them: distributions, NumPy around torch, and quantisation."""

import numpy as np
import pytest
import torch
from torch import FloatTensor, nn
from torch import distributions as D
from torch.nn import functional as F

from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace

pytestmark = pytest.mark.filterwarnings("ignore:To copy construct", "ignore:.*ao.quantization", "ignore:.*reduce_range")

torch.manual_seed(0)
HEAD, SPREAD = nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 2).requires_grad_(False)
POINTS = torch.randn(40, 2)
MEAN, VARIANCE = np.array([0.3, -1.0]), np.array([0.25, 4.0])


def sample_and_mean(x):
    normal = D.Normal(HEAD(x), SPREAD(x).exp())
    action = normal.rsample()
    return action.tanh(), normal.log_prob(action).sum(-1), normal.mean.tanh()


def beta(x):
    return D.Beta(1 + F.softplus(HEAD(x)), 1 + F.softplus(SPREAD(x)))


DISTRIBUTIONS = {
    "mean": lambda x: D.Normal(HEAD(x), SPREAD(x).exp(), validate_args=True).mean,
    "independent": lambda x: D.Independent(D.Normal(HEAD(x), F.softplus(SPREAD(x))), 1).mode,
    "multivariate": lambda x: D.MultivariateNormal(HEAD(x), torch.diag_embed(0.1 + SPREAD(x) ** 2)).mean,
    "categorical": lambda x: D.Categorical(logits=HEAD(x)).mode.float(),
    "beta's mean": lambda x: (beta(x).entropy(), beta(x).mean)[1],
    "beta's mode": lambda x: beta(x).mode,
    "beside a sample": lambda x: sample_and_mean(x)[2],
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions(name, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)  # torch.compile switches it off
    state = torch.get_rng_state()
    graph = trace(DISTRIBUTIONS[name], [2]).graph
    np.testing.assert_allclose(graph(POINTS), DISTRIBUTIONS[name](POINTS).reshape(40, -1), atol=1e-5)
    assert name == "beside a sample" or torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="scale"):
        D.Normal(0.0, -1.0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: sample_and_mean(x)[0], "random numbers"),
        (lambda x: x + 1e-300 * sample_and_mean(x)[1][..., None], "random numbers"),
        (lambda x: torch.where(torch.rand_like(x) < 1e-12, 0, x), "random numbers"),
        (lambda x: x if torch.rand(()) < 2 else -x, "random numbers"),
        (lambda x: x + (torch.rand(()) < 1e-12).item(), "random numbers"),
        (lambda x: x[..., : 2 + len(torch.rand(2).gt(2).nonzero())], "random numbers"),
        (lambda x: x + (torch.rand(()) < 1e-12) if len(x) == 1 else x, "random numbers"),
        (lambda x: beta(x).entropy(), "'(lgamma|digamma)' is not supported"),
    ],
)
def test_what_is_drawn_or_unknown_may_not_matter(function, message):
    with pytest.raises(TraceError, match=message):
        trace(function, [2])


def normalised(observation):
    return np.clip((observation - MEAN) / np.sqrt(VARIANCE + 1e-8), -2, 2)


CONVERSIONS = {
    "FloatTensor": lambda o: HEAD(torch.FloatTensor(normalised(o))),
    "imported": lambda o: HEAD(FloatTensor(o.reshape(1, -1))).cpu().data.numpy().flatten(),
    "from_numpy": lambda o: HEAD(torch.from_numpy(normalised(o)).float().unsqueeze(0)).detach().numpy()[0],
    "no other NumPy": lambda o: HEAD(torch.from_numpy(o).type(torch.FloatTensor)),
    "Tensor": lambda o: HEAD(torch.Tensor(normalised(o))),
    "tensor": lambda o: np.clip(HEAD(torch.tensor(normalised(o), dtype=torch.float32)).numpy(), -0.5, 0.5),
    "as_tensor": lambda o: HEAD(torch.as_tensor(np.array(o) - MEAN, dtype=torch.float32)),
    "a list": lambda o: HEAD(torch.FloatTensor([o[1], np.sin(o[0])])) * torch.from_numpy(MEAN),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_numpy_around_torch(name):
    expected = [np.ravel(CONVERSIONS[name](point)) for point in POINTS.double().numpy()]
    np.testing.assert_allclose(trace(CONVERSIONS[name], [2]).graph(POINTS), expected, atol=1e-5)
    assert FloatTensor is torch.FloatTensor
    assert type(FloatTensor) is type(torch.LongTensor)


def aware(version):
    from torch.ao import quantization

    network = nn.Sequential(quantization.QuantStub(), nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 1))
    network.qconfig = quantization.get_default_qat_qconfig("x86", version)
    quantization.prepare_qat(network, inplace=True)(POINTS)
    return network.eval().apply(quantization.disable_observer)


SCALES, ZEROS = torch.tensor([0.1, 0.03]), torch.tensor([3, -7], dtype=torch.int32)
QUANTISED = {
    "per tensor": lambda: lambda x: torch.fake_quantize_per_tensor_affine(x, 0.1, 5, 0, 15),
    "tensor scale": lambda: lambda x: torch.fake_quantize_per_tensor_affine(x, SCALES[0], ZEROS[0], -8, 7),
    "per channel": lambda: lambda x: torch.fake_quantize_per_channel_affine(x, SCALES, ZEROS, 1, -16, 15),
    "aware training": lambda: aware(0),
    "aware training, fused": lambda: aware(1),
}


@pytest.mark.parametrize("name", QUANTISED)
def test_fake_quantize(name):
    function = QUANTISED[name]()
    expected = function(POINTS).detach()
    np.testing.assert_allclose(trace(function, [2]).graph(POINTS), expected, atol=1e-6)
    assert torch.equal(function(POINTS), expected)
    covering = trace(function, [2], precision="float32")
    np.testing.assert_allclose(covering.graph(F.pad(POINTS, (0, covering.n_roundings))), expected, atol=1e-6)


@pytest.mark.parametrize("version", [0, 1])
def test_an_observer_must_be_off(version):
    with pytest.raises(TraceError, match="disable_observer"):
        trace(aware(version).apply(torch.ao.quantization.enable_observer), [2])
