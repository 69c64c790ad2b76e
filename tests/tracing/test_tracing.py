"""Code as people write it gives a graph that computes the same function, with no more nodes than it needs."""

import copy
import random
from fractions import Fraction

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations

from torch_sa import REN, EquilibriumLayer, SAGRUCell, SALSTMCell, SASigmoid, SASoftplus, SATanh
from torch_sa._graph import nonlinearities, smooth
from torch_sa._graph.nodes import Activation, Affine, Implicit, Product
from torch_sa._trace.tracer import nonlinearity_of, trace

K = torch.tensor([[0.3, -0.7, 0.1, 0.9], [1.1, 0.2, -0.4, 0.6]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def points(width, count=50):
    return 2 * torch.randn(count, width, dtype=torch.float64)


def assert_same(graph, x, expected):
    np.testing.assert_allclose(graph(x.numpy()), expected.detach().reshape(len(x), -1), rtol=1e-10, atol=1e-10)


def count(graph, kind):
    return sum(len(node) for node in graph.nodes if isinstance(node, kind))


def exactly(graph, x):
    """The graph of a piecewise polynomial function, in rational arithmetic."""
    tape = [Fraction(value) for value in x]
    for node in graph.nodes:
        if isinstance(node, Affine):
            totals = [Fraction(bias) for bias in node.bias]
            for row, source, weight in zip(node.rows, node.sources, node.weights, strict=True):
                totals[row] += Fraction(weight) * tape[source]
            tape += [total / Fraction(divisor) for total, divisor in zip(totals, node.divisor, strict=True)]
        elif isinstance(node, Product):
            tape += [tape[left] * tape[right] for left, right in node.sources.T]
        else:
            tape += [max(tape[s], 0) + Fraction(node.function.leak) * min(tape[s], 0) for s in node.sources]
    return [tape[slot] for slot in graph.outputs]


def assigned(x):
    out = torch.zeros(len(x), 3)
    view = out[:, 1:]
    out[:, 0] = x[:, 1] * x[:, 2]
    view += x[:, :2]
    view[:, 0].relu_()
    out[:, 2:].mul_(0.5)
    return out


def overwritten(x):
    out = torch.empty_like(x)
    out[:] = x
    alias = out.view(-1, 2, 2).transpose(1, 2)
    alias[:, 0] = 0.25
    out[:, [1]] = x[:, [3]] ** 2
    out.data[:, 3].zero_()
    return out


def with_out(x):
    out = x.clone()
    torch.add(torch.ones_like(x), 2, out=out)
    return out + torch.mul(x, x, out=x.new_empty(0))


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x


FUNCTIONS = {
    "arithmetic": lambda x: (1 - x) / 3 + torch.add(x, -x.flip(-1), alpha=0.3) - 0.1 * x + 0.2 * x,
    "powers": lambda x: x**3 - x.square() + x**0 + x ** torch.tensor([1.0, 2, 3, 5]),
    "fused": lambda x: torch.addcmul(x, x, x.roll(1, -1), value=0.3).lerp(x, 0.2).addcdiv(x, K[0]),
    "joins": lambda x: torch.cat([torch.stack(x.unbind(-1)[:2], -1), *x.chunk(2, -1), torch.ones(len(x), 1)], -1),
    "indexing": lambda x: x[:, [2, 0]] + x[:, torch.tensor([True, False, True, False])] + x[..., ::2],
    "padding": lambda x: F.pad(x, (1, 1), value=0.7) + F.pad(x, (0, 2)) + F.pad(x[:, None], (1, 1), "reflect")[:, 0],
    "masks": lambda x: torch.where(K[0] > 0, x, 0.5).masked_fill(K[1] < 0, 2.0) * (K[0] > 0.2),
    "matmul": lambda x: x @ K.T + (K @ x[..., None])[..., 0] + (x @ K[0])[:, None],
    "quadratic": lambda x: torch.einsum("bi,ij,bj->b", x, K.T @ K, x) + torch.bmm(x[:, None], x[..., None])[:, 0, 0],
    "bilinear": lambda x: F.bilinear(x[:, :2], x[:, 2:], K.view(2, 2, 2), K[0, :2]),
    "reductions": lambda x: x.sum(-1, keepdim=True) + x.mean(1)[:, None] + x.cumsum(-1) + x.prod(-1)[:, None],
    "extremes": lambda x: torch.max(x[:, 0], x[:, 1]) + x.min(-1).values + x.amax(-1) + x.norm(1, -1),
    "clamps": lambda x: x.clamp(min=0.2) + x.clamp(max=-0.1) + x.clamp(-K[0].abs(), K[1] + 1) + x.clamp(1, -1),
    "moving limits": lambda x: torch.clamp(x[:, 0], -x[:, 1].abs(), x[:, 2]),
    "activations": lambda x: F.relu6(x) + F.leaky_relu(x, 0.1) + F.hardswish(x) + F.softshrink(x) + F.silu(x),
    "smooth": lambda x: x.tanh() + x.sigmoid() + F.softplus(x, 0.5) + F.glu(x).repeat(1, 2),
    "assigned": assigned,
    "overwritten": overwritten,
    "out": with_out,
    "detached": lambda x: x.data * x.detach(),
    "autograd function": Doubling.apply,
    "inference mode": torch.inference_mode()(lambda x: F.linear(x, K).reshape(-1, 2).relu()),
    "squeezed": lambda x: torch.stack([x[:, :1].squeeze(), x[:, 1]], 1),
    "constant": lambda x: torch.ones(len(x), 2),
    "printed": lambda x: x * bool(f"{x}"),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    x = points(4)
    expected = FUNCTIONS[name](x.clone())
    found = trace(FUNCTIONS[name], [4]).graph(x.numpy())
    np.testing.assert_allclose(found, expected.reshape(50, -1), rtol=1e3 * torch.finfo(expected.dtype).eps, atol=1e-13)


class Twice(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def hooked():
    layer = nn.Linear(4, 2)
    layer.register_forward_pre_hook(lambda module, args: (args[0] + 1,))
    layer.register_forward_hook(lambda module, args, output: 2 * output)
    return layer


def normalised():
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.5), nn.ReLU(inplace=True), nn.PReLU(3))
    model(torch.randn(20, 4))
    return model


def shared():
    layer = nn.Linear(4, 4)
    return nn.Sequential(layer, SATanh(1.3), layer, SASoftplus(), layer, SASigmoid())


def old_weight_norm():
    with pytest.warns(FutureWarning):
        return nn.utils.weight_norm(nn.Linear(4, 2))


def image(*layers):
    return nn.Sequential(nn.Linear(4, 16), nn.Unflatten(1, (1, 4, 4)), *layers, nn.Flatten())


MODULES = {
    "subclass": lambda: Twice(4, 2),
    "hooks": hooked,
    "normalised": normalised,
    "shared": shared,
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(4, 3)),
    "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(4, 3)),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(4, 3)),
    "hook-based spectral norm": lambda: nn.utils.spectral_norm(nn.Linear(4, 3)),
    "hook-based weight norm": old_weight_norm,
    "conv1d": lambda: nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 2, padding=1), nn.MaxPool1d(2)),
    "conv2d": lambda: image(nn.Conv2d(1, 2, 2, dilation=2, padding=1), nn.BatchNorm2d(2), nn.AvgPool2d(3, 2, 1)),
    "transposed": lambda: image(nn.MaxPool2d(2), nn.ConvTranspose2d(1, 2, 2), nn.AdaptiveAvgPool2d(2)),
    "equilibrium": lambda: nn.Sequential(EquilibriumLayer(4, 2, 5), nn.Hardtanh()),
}


@pytest.mark.parametrize("name", MODULES)
def test_modules(name):
    module, x = MODULES[name](), points(4)
    graph = trace(module, [4]).graph
    assert_same(graph, x, module.double().eval()(x))


@pytest.mark.parametrize("name", ["normalised", "hook-based spectral norm", "conv2d", "equilibrium"])
@pytest.mark.parametrize("wrap", [lambda module: module, lambda module: lambda x: module(x)], ids=["module", "closure"])
def test_float32_modules_in_training_mode_are_left_as_they_were(name, wrap):
    module, x = MODULES[name](), points(4)
    weights, generator, python = copy.deepcopy(module.state_dict()), torch.get_rng_state(), random.getstate()
    traced = trace(wrap(module), [4])
    assert any("training mode" in note for note in traced.notes) == (name != "equilibrium")
    assert all(layer.training for layer in module.modules())
    torch.testing.assert_close(module.state_dict(), weights, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert (random.getstate(), torch.get_default_dtype()) == (python, torch.float32)
    assert_same(traced.graph, x, module.double().eval()(x))


def test_float32_constants_and_casts_are_promoted_exactly():
    gain = torch.tensor([[0.1, 0.7]])
    graph = trace(lambda x: x.float() @ gain.T * torch.tensor(0.3), [2]).graph
    assert exactly(graph, [0.1, 0]) == [Fraction(0.1) * Fraction(gain[0, 0].item()) * Fraction(float(np.float32(0.3)))]


def test_unbatched_code_is_called_on_vectors():
    x = points(4)
    assert_same(trace(lambda x: K @ x + x[0], [4]).graph, x, x @ K.T + x[:, :1])
    assert_same(trace(lambda x: -x[0], [4]).graph, x, -x[:, 0])
    assert_same(trace(lambda x: x.view(1, 4) @ K.T, [4], 2).graph, x, x @ K.T)


def test_tracing_works_under_the_callers_modes():
    module, x = nn.Sequential(nn.Linear(4, 2), nn.ReLU()), points(4)
    with torch.inference_mode(), torch.autocast("cpu"):
        graph = trace(module, [4]).graph
    assert_same(graph, x, module.double()(x))


def test_a_write_only_cache_is_not_hidden_state():
    class Caching(nn.Module):
        def forward(self, x):
            self.last = x.relu()
            return 2 * self.last

    assert trace(Caching(), [1]).graph([3.0]) == [6.0]


@pytest.mark.parametrize("seed", range(10))
def test_no_two_numbers_are_combined_with_rounding(seed):
    def program(x, number, relu):
        generator, values = random.Random(seed), list(x)
        for _ in range(25):
            a, b = generator.choice(values[-4:]), generator.choice(values)
            c = number(generator.choice([0.1, 0.3, -0.7, 2.0, 1.0, 3.0, 1e-20]))
            values.append(generator.choice([a + b, c * a - b, a / c, a + c, c * a + a, relu(a), a * x[0]]))
        return values

    graph = trace(lambda x: torch.stack(program(x.unbind(-1), float, torch.relu), -1), [2]).graph
    x = [Fraction(0.37), Fraction(-1.9)]
    assert exactly(graph, x) == program(x, Fraction, lambda v: max(v, 0))


@pytest.mark.parametrize("centre", [[0.0, 0.0], [0.3, -0.1]])
@pytest.mark.parametrize("style", ["module", "functional"])
def test_subtracting_the_value_at_a_point_leaves_an_exact_zero(centre, style):
    first = parametrizations.spectral_norm(nn.Linear(2, 6))
    net = nn.Sequential(first, nn.LeakyReLU(), nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 1)).double()
    goal = torch.tensor(centre, dtype=torch.float64)

    def functional(x):
        return F.relu(((x - K[0, :2]) / K[1, :2]) @ first.weight.T + first.bias) @ net[4].weight[0]

    f = net if style == "module" else functional
    graph = trace(lambda x: -f(goal) + f(x), [2]).graph
    assert exactly(graph, centre) == [0]
    assert count(graph, Activation) <= 12
    assert count(graph, Product) == 0


def test_weight_computations_stay_constants():
    weight = nn.Parameter(torch.randn(4, 4))
    graph = trace(lambda x: x.tanh() @ weight.tanh() * F.softplus(weight[0]), [4]).graph
    assert (count(graph, Activation), count(graph, Product)) == (4, 0)


def test_repeated_and_dead_work_costs_nothing():
    def f(x):
        a, b = x.unbind(-1)
        unused = x.tanh() * x
        clipped = a.clamp(-1, 1) + a.clamp(-1, 1).clamp(-2, 2)
        return torch.stack([a**2 + a**3 + a * a * a + 0.1 * a * b + b * a + clipped, unused[:, 0]], -1)[:, 0]

    graph = trace(f, [2]).graph
    assert (count(graph, Product), count(graph, Activation)) == (3, 1)


def test_a_plain_network_has_one_node_for_each_layer():
    net = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 1))
    assert [len(node) for node in trace(net, [2]).graph.nodes] == [8, 8, 8, 8, 1]


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell, nn.Linear(3, 1)

    def forward(self, x, state):
        state = self.cell(x, state)
        return self.head(state[0] if isinstance(state, tuple) else state).squeeze(-1), state


class Insistent(Recurrent):
    def forward(self, x, state):
        assert state is not None
        return super().forward(x, state)


@pytest.mark.parametrize("kind", [nn.RNNCell, nn.GRUCell, nn.LSTMCell, SAGRUCell, SALSTMCell])
@pytest.mark.parametrize("wrapper", [Recurrent, Insistent, None])
def test_cells(kind, wrapper):
    cell, is_pair = kind(2, 3), "LSTM" in kind.__name__
    module = wrapper(cell) if wrapper else cell
    traced = trace(module, [2], stateful=True)
    assert traced.n_states == (6 if is_pair else 3)
    z = points(2 + traced.n_states)
    returned = module.double()(z[:, :2], z[:, 2:].chunk(2, -1) if is_pair else z[:, 2:])
    output, state = returned if wrapper else (returned[0] if is_pair else returned, returned)
    assert_same(traced.graph, z, torch.cat([output.reshape(50, -1), *(state if is_pair else [state])], -1))


def test_a_state_with_the_batch_in_the_middle():
    class Stacked(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(2, 2, num_layers=2)

        def forward(self, x, state=None):
            y, state = self.gru(x[None], state)
            return y[0], state

    module, z = Stacked(), points(6)
    graph = trace(module, [2], stateful=True).graph
    y, state = module.double()(z[:, :2], torch.stack(z[:, 2:].chunk(2, -1)))
    assert_same(graph, z, torch.cat([y, *state], -1))


def test_a_closure_over_a_float32_lstm():
    lstm, z = nn.LSTM(2, 1), points(4)
    weights, before = list(lstm.parameters()), lstm(torch.ones(1, 2))[0]

    def controller(x, state):
        y, state = lstm(x[None], state)
        return y[0], state

    graph = trace(controller, [2], stateful=True).graph
    assert all(old is new for old, new in zip(weights, lstm.parameters(), strict=True))
    assert torch.equal(lstm(torch.ones(1, 2))[0], before)
    lstm.double()
    y, (h, c) = controller(z[:, :2], z[None, :, 2:].chunk(2, -1))
    assert_same(graph, z, torch.cat([y, h[0], c[0]], -1))


def test_an_optional_argument_is_not_a_state():
    assert trace(lambda x, mask=None: x, [2], stateful=True).n_states == 0
    assert trace(lambda x, gain=2.0: gain * x, [1], stateful=True).graph([1.0]) == [2.0]


@pytest.mark.parametrize("options", [{}, {"acyclic": True, "contraction": 0.9}, {"lipschitz": 2, "keep_origin": True}])
def test_a_ren_becomes_one_implicit_node(options):
    module, z = REN(2, 1, 4, 3, **options), points(5)
    graph = trace(module, [2], stateful=True).graph
    assert (count(graph, Implicit), count(graph, Activation)) == (4, 0)
    assert_same(graph, z, torch.cat(module.double()(z[:, :2], z[:, 2:]), -1))


def test_neurons_that_an_implicit_layer_never_reads_are_dropped():
    layer = EquilibriumLayer.from_matrices(
        D11=[[0, 0.5, 0], [-0.5, 0, 0], [0.3, 0, 0]],
        D12=[[1.0], [2.0], [3.0]],
        D21=[[0, 1.0, 0]],
        activations=[nn.ReLU(), SATanh(), nn.Identity()],
    )
    graph, x = trace(layer, [1]).graph, points(1)
    assert count(graph, Implicit) == 2
    assert_same(graph, x, layer.double()(x))


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (nn.Tanh(), smooth.Tanh()),
        (SATanh(2.0), smooth.SATanh(2.0)),
        (nn.Softplus(3.0), smooth.Softplus(3.0)),
        (nn.ReLU6(inplace=True), nonlinearities.Clamp(0.0, 6.0)),
        (nn.Identity(), nonlinearities.LeakyReLU(1.0)),
    ],
)
def test_nonlinearity_of(module, expected):
    assert nonlinearity_of(module) == expected
