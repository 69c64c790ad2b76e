"""Whatever has no faithful graph is refused, by name."""

import random
import threading

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import nonlinearity_of, trace


class Custom(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(np.sinc(x.numpy()))


def swallowed(x):
    try:
        return x.lgamma()
    except ValueError:
        return x


OPERATIONS = {
    "branch": (lambda x: x if x.sum() > 1e6 else -x, "'__bool__'.*decision.*torch.where"),
    "truth": (lambda x: x if x.sum() else -x, "'__bool__'.*decision"),
    "item": (lambda x: x * x.sum().item(), "'item'.*out of torch"),
    "float": (lambda x: x * float(x.sum()), "'__float__'"),
    "numpy": (lambda x: x * x.detach().numpy().sum(), "'numpy'"),
    "asarray": (lambda x: torch.as_tensor(np.asarray(x, float)), "'__array__'"),
    "tolist": (lambda x: torch.tensor(x.data.tolist()), "'tolist'"),
    "constructor": (lambda x: x + torch.tensor([x[0, 0], x[0, 1]]), "'tensor'.*torch.stack"),
    "autograd function": (ThroughNumpy.apply, "'numpy.sinc'"),
    "noise": (lambda x: x + 1e-30 * torch.randn_like(x), "'randn_like'.*random"),
    "dropout": (lambda x: F.dropout(x, 0.5), "random"),
    "half": (lambda x: x.half(), "rounds.*float16"),
    "bits": (lambda x: x.view(torch.int64) * 1.0, "bits"),
    "lgamma": (torch.lgamma, "'lgamma'.*not supported"),
    "swallowed": (swallowed, "'lgamma'"),
    "zero divisor": (lambda x: x / 0, "divides by zero"),
    "high power": (lambda x: x**-65, "'pow'.*-65"),
    "undefined constant": (lambda x: torch.cat([x, x - x - 1], -1).log(), "'log'.*of -1, which is undefined"),
    "norm": (lambda x: x.norm(3, dim=-1), "order 3"),
    "infinity": (lambda x: x * torch.inf, "'mul'.*inf"),
    "unset": (lambda x: x + torch.empty(2), "never set"),
    "softplus": (lambda x: F.softplus(x, threshold=5), "threshold of 5"),
    "batch statistics": (nn.BatchNorm1d(2, track_running_stats=False).forward, "running statistics"),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations(name):
    function, message = OPERATIONS[name]
    with pytest.raises(TraceError, match=message) as refusal:
        trace(nn.Sequential(nn.Identity(), nn.Sequential(Custom(function))), [2])
    assert "layer '1.0" in str(refusal.value)


@pytest.mark.parametrize("layer", [Custom(torch.digamma), Custom(lambda x: x.sort().values)], ids=repr)
def test_an_unsupported_layer_is_named(layer):
    with pytest.raises(TraceError, match=rf"layer '1' \({type(layer).__name__}\).*register_activation"):
        trace(nn.Sequential(nn.Linear(2, 2), layer), [2])


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_weight_that_is_not_finite(value):
    net = nn.Sequential(nn.ReLU(), nn.Linear(2, 2))
    net[1].weight.data[0, 0] = value
    with pytest.raises(TraceError, match=r"'1.weight' \(Linear\) holds NaN or infinity"):
        trace(net, [2])


def test_wrong_sizes():
    with pytest.raises(TraceError, match=r"layer '1' \(Linear\).*given 2 values.*Check the sizes"):
        trace(nn.Sequential(nn.Linear(2, 3), nn.Linear(4, 1)), [2])
    with pytest.raises(TraceError, match="must return 1 value for each point"):
        trace(nn.Linear(2, 3), [2], 1)
    with pytest.raises(TraceError, match="returns a dict"):
        trace(lambda x: {"u": x}, [2])
    with pytest.raises(TraceError, match="no values yet"):
        trace(nn.LazyLinear(2), [2])


class Remembering(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.step, self.calls, self.history = step, 0, []
        self.register_buffer("total", torch.zeros(2))

    def forward(self, x):
        return self.step(self, x)


def integrate(self, x):
    self.total += x.sum(0)
    return x + self.total


def delay(self, x):
    faint, self.total = (self.total - 1e6).relu(), x.sum(0)
    return x + faint


def warm_up(self, x):
    self.calls += 1
    return x if self.calls < 1000 else -x


def append(self, x):
    self.history.append(x)
    return x if len(self.history) < 1000 else -x


@pytest.mark.parametrize(
    ("step", "message"), [(integrate, "outlives"), (delay, "earlier call"), (warm_up, "'calls'"), (append, "'history'")]
)
def test_hidden_state(step, message):
    with pytest.raises(TraceError, match=rf"{message}.*forward\(x, state\)"):
        trace(Remembering(step), [2])


def test_a_closures_tensor_is_not_written_to():
    total = torch.zeros(2)
    with pytest.raises(TraceError, match="outlives"):
        trace(lambda x: x + total[:].add_(1), [2])
    assert not total.any()


def test_a_first_call_that_differs():
    def first_only(self, x):
        sign, self.calls = (1 if self.calls else -1), 1
        return sign * x

    with pytest.raises(TraceError, match="itself gives"):
        trace(Remembering(first_only), [2])


@pytest.mark.parametrize("source", [random, np.random, np.random.default_rng(0), random.Random(0)])
def test_rare_exploration(source):
    before = random.getstate()
    with pytest.raises(TraceError, match="random"):
        trace(lambda x: -x if source.random() < 1e-9 else x, [2])
    assert random.getstate() == before


def test_dependence_on_the_batch():
    with pytest.raises(TraceError, match="mixes the rows"):
        trace(lambda x: x - 1e-20 * x.mean(0), [2])
    with pytest.raises(TraceError, match="batch size"):
        trace(lambda x: x / len(x), [2])


def test_work_that_the_tracer_cannot_see():
    def elsewhere(x):
        found = []
        thread = threading.Thread(target=lambda: found.append(1e-20 * x))
        thread.start()
        thread.join()
        return x + found[0]

    with pytest.raises(TraceError, match="same steps"):
        trace(elsewhere, [2])


def test_states_that_do_not_fit():
    def controller(x, state):
        return x + state, state[..., :1]

    with pytest.raises(TraceError, match="Set `n_states`"):
        trace(controller, [2], stateful=True)
    controller.n_states = 2
    with pytest.raises(TraceError, match="is given a state of shapes"):
        trace(controller, [2], stateful=True)
    controller.n_states = "two"
    with pytest.raises(TraceError, match="n_states must be a size"):
        trace(controller, [2], stateful=True)


def test_things_that_are_not_modules():
    with pytest.raises(TypeError, match="torch module or a function"):
        trace(nn.ReLU, [2])
    with pytest.raises(TraceError, match="cannot be copied"):
        trace(Custom(threading.Lock()), [2])
    with pytest.raises(TraceError, match="SiLU is not"):
        nonlinearity_of(nn.SiLU())
