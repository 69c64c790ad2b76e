"""The graph for precision="float32" covers real float32 runs, in any order of summation, and not much more."""

import copy
import functools
import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations

from torch_sa import REN, SASigmoid, SASoftplus, SATanh, functional
from torch_sa._trace.errors import TraceError
from torch_sa._trace.roundoff import SMALLEST_NORMAL, ULPS
from torch_sa._trace.tracer import trace

W = torch.tensor([[0.3, -0.7], [1.1, 0.2]], dtype=torch.float64)
SCALES = [1e-42, 1e-38, 1e-20, 1e-4, 0.1, 1, 1, 1, 5, 30]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def in_float32(function, width=2, **options):
    return trace(function, [width], precision="float32", **options)


def points(width=2, count=200, scales=SCALES):
    return np.random.default_rng(0).normal(size=(count, width)) * np.resize(scales, (count, 1))


def enclosure(traced, x):
    """The least and greatest value of each output that the unknowns reach, at the corners that its slopes point to."""
    n = traced.n_roundings

    def at(unknowns):
        inputs = np.broadcast_to(x[:, None], (*unknowns.shape[:2], x.shape[1]))
        return traced.graph(np.concatenate([inputs, unknowns], -1))

    units = np.broadcast_to(np.eye(n), (len(x), n, n))
    corners = np.where(at(units) >= at(-units), 1.0, -1.0).transpose(0, 2, 1)
    return (np.diagonal(at(sign * corners), axis1=1, axis2=2) for sign in (-1, 1))


def assert_covers(traced, x, runs, widest=1e-3):
    low, high = enclosure(traced, x)
    defined = np.isfinite(low + high)
    assert defined.mean() > 0.3
    for run in runs:
        values = np.asarray(run, dtype=float).reshape(low.shape)
        assert ((low <= values) & (values <= high))[defined].all()
    sizes = np.abs(low) + np.abs(x).max(1, keepdims=True) + 1
    assert np.median(((high - low) / sizes)[defined]) < widest


def torch_runs(function, x):
    """In a batch and point by point, which take different kernels, and with subnormal numbers flushed."""
    x = torch.from_numpy(x).float()
    with torch.no_grad():
        runs = [function(x), torch.cat([function(row) for row in x.split(1)])]
        torch.set_flush_denormal(True)
        try:
            runs.append(function(x))
        finally:
            torch.set_flush_denormal(False)
    return runs


def pairwise(terms):
    half = len(terms) // 2
    return terms[0] if not half else pairwise(terms[:half]) + pairwise(terms[half:])


def fused(terms):
    return functools.reduce(lambda total, term: (total + term).astype(np.float32), terms, np.float32(0))


ORDERS = {
    "forward": lambda terms: sum(terms.astype(np.float32)),
    "backward": lambda terms: sum(terms[::-1].astype(np.float32)),
    "rising": lambda terms: sum(np.sort(terms, 0).astype(np.float32)),
    "pairwise": lambda terms: pairwise(terms.astype(np.float32)),
    "fused": fused,
    "fused falling": lambda terms: fused(np.sort(terms, 0)[::-1]),
}


def by_hand(net, x, order):
    """The network in float32. A product of two float32 numbers is exact in float64."""
    x = x.astype(np.float32)
    for layer in net:
        if isinstance(layer, nn.Linear):
            weight, bias = (part.detach().float().double().numpy() for part in (layer.weight, layer.bias))
            products = x.T[:, :, None] * weight.T[:, None]
            x = order(np.concatenate([products, np.broadcast_to(bias, (1, *products.shape[1:]))]))
        else:
            x = layer(torch.from_numpy(x)).numpy()
        assert x.dtype == np.float32
    return x


@pytest.mark.parametrize("activation", [nn.ReLU(), nn.Tanh()], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_network_in_every_order(activation, dtype):
    net = nn.Sequential(nn.Linear(2, 12), activation, nn.Linear(12, 12), activation, nn.Linear(12, 2)).to(dtype)
    traced, x = in_float32(net), points()
    runs = [by_hand(net, x, order) for order in ORDERS.values()]
    assert len({run.tobytes() for run in runs}) == len(ORDERS)
    assert_covers(traced, x, runs + torch_runs(copy.deepcopy(net).float(), x), widest=3e-5)
    assert traced.n_roundings == 2 + 26 + 24 * isinstance(activation, nn.Tanh)
    assert next(net.parameters()).dtype == dtype


def test_the_worst_order_needs_the_whole_allowance():
    """Added to 1 one at a time, every small term is lost."""
    traced, x = in_float32(lambda x: x.sum(-1), 64), np.array([[1.0] + [2.0**-24] * 63])
    low, _ = enclosure(traced, x)
    assert ORDERS["forward"](x[0]) == 1
    assert 1 - 8 * 2.0**-24 < low.item() <= 1


def normalised():
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.PReLU(3))
    model[0].bias.data += 1000
    for _ in range(99):
        model(torch.randn(20, 2))
    return model.eval()


def centred():
    net = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    return lambda x: net(x) - net(torch.zeros(1, 2))


CODE = {
    "measurement": lambda x: x,
    "constants": lambda x: 0.1 * x + 1 / 3 - x.flip(-1) / 7,
    "scaled sums": lambda x: torch.add(x, x.flip(-1), alpha=-0.3) + torch.rsub(x, 0.7, alpha=3),
    "products": lambda x: x * x.flip(-1) * 1e20 + torch.addcmul(x, x, x, value=-1),
    "subnormal weight": lambda x: (x * 1e-40) * 1e20 * 1e20,
    "underflow": lambda x: (x * 1e-30) * 1e-14 * 1e22 * 1e22,
    "quotients": lambda x: x / (0.1 + x * x) + (2 + x.abs()).rsqrt() + (1 + x.abs()) ** -3,
    "powers": lambda x: x**5 + (x * x + 1) ** 1.5,
    "reductions": lambda x: x.mean(-1, keepdim=True) + x.cumsum(-1) + x.amax(-1, keepdim=True),
    "norm": lambda x: 1e20 * x.norm(dim=-1),
    "quadratic": lambda x: torch.einsum("bi,ij,bj->b", x, W.float(), x),
    "limits": lambda x: x.clamp(-0.1, 0.7),
    "padding": lambda x: F.pad(x, (1, 0), value=0.1),
    "float64 inside": lambda x: (x.double() @ W).clamp(-0.1, 0.1).float(),
    "computed constants": lambda x: x * ((torch.tensor([0.3, 5.0]) + 1e5) - 1e5).sin(),
    "elementary": lambda x: torch.cat([x.sin(), x.cos(), x.tan(), (x / 3).exp(), (1 + x.abs()).log()], -1),
    "activations": lambda x: torch.cat([f(x) for f in (F.sigmoid, F.softplus, F.silu, F.hardswish, F.softshrink)], -1),
    "further activations": lambda x: torch.cat(
        [F.gelu(x), F.gelu(x, approximate="tanh"), F.mish(x), F.elu(x, 0.3)], -1
    ),
    "switch": lambda x: torch.where(x > 0.1, 0.3 * x, 0.7) + 0.1 * (x < -1),
    "quotient in a branch": lambda x: torch.where(x > 0.1, x / (1 + x.flip(-1) ** 2), 0.5),
    "wrapped": lambda x: (x + 3) % (2 * math.pi) + torch.atan2(x[:, :1], 1 + x[:, 1:].abs()),
    "table": lambda x: W[(x + torch.tensor([0.0, 0.5])).argmax(-1)].float(),
    "semialgebraic": lambda x: torch.cat([SATanh(0.3)(x), SASoftplus()(x), SASigmoid()(x)], -1),
}
MODULES = {
    "normalised": normalised,
    "centred": centred,
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv1d(1, 2, 2, padding=1), nn.AvgPool1d(2)),
}


@pytest.mark.parametrize("name", [*CODE, *MODULES])
def test_operations(name):
    function, x = CODE.get(name) or MODULES[name](), points()
    widest = {"subnormal weight": 1e3, "underflow": 1e8, "normalised": 0.1, "computed constants": 0.1}.get(name, 1e-4)
    assert_covers(in_float32(function), x, torch_runs(function, x), widest)


def test_float64_constants_in_either_type():
    gain, x = W.numpy(), points()
    runs = [x.astype(np.float32) @ gain.astype(np.float32).T, x.astype(np.float32) @ gain.T]
    assert_covers(in_float32(lambda x: gain @ x), x, runs, 1e-5)
    assert_covers(in_float32(lambda x: x @ W.T), x, runs, 1e-5)


def test_a_controller_with_state():
    cell, z = nn.LSTMCell(2, 2), points(6, 60)
    traced = in_float32(cell, stateful=True)

    def step(z):
        h, c = cell(z[:, :2], z[:, 2:].chunk(2, -1))
        return torch.cat([h, h, c], -1)

    assert (traced.n_states, traced.n_outputs, traced.graph.n_inputs) == (4, 2, 6 + traced.n_roundings)
    assert_covers(traced, z, torch_runs(step, z), 1e-4)


@pytest.mark.parametrize("function", [lambda x: (x > 0.1) * 1.0, lambda x: (10 * x).floor(), lambda x: x % 0.1])
def test_rounding_may_cross_a_jump(function):
    traced, x = in_float32(function, 1), 0.1 + np.linspace(-2e-8, 2e-8, 41)[:, None]
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=traced.n_roundings)))
    for point, value in zip(x, function(torch.tensor(x).float()).numpy(), strict=True):
        reached = traced.graph(np.column_stack([np.repeat(point, len(corners)), corners]))
        assert np.abs(reached - value).min() < 1e-7


def test_a_dead_zone_is_not_folded_away():
    def law(x):
        return -0.7 * ((x + 1e6) - 1e6)

    traced, x = in_float32(law, 1), np.linspace(-0.2, 0.2, 41)[:, None]
    low, high = enclosure(traced, x)
    assert law(torch.tensor(0.03)) == 0
    assert_covers(traced, x, torch_runs(law, x), 0.1)
    np.testing.assert_allclose(high - low, 2 * 0.7e6 * 2.0**-24, rtol=1e-2)


@pytest.mark.parametrize(
    ("function", "fine", "overflows"),
    [
        (lambda x: x.clamp(-1, 1), 1e20, 1e39),
        (lambda x: (x * 1e25 * 1e10) * 1e-25, 1e-10, 1e4),
        (lambda x: x.pow(4) @ torch.zeros(1, 1), 1e6, 1e10),
        (lambda x: 0 * (x * x * x), 1e9, 1e13),
        (lambda x: (y := x.pow(4)) - y, 1e6, 1e10),
        (lambda x: torch.cat([x, x], -1).norm(dim=-1), 1e15, 1e20),
    ],
)
def test_the_graph_is_undefined_before_float32_overflows(function, fine, overflows):
    traced = in_float32(function, 1)
    values = traced.graph([[x] + [0.0] * traced.n_roundings for x in (fine, overflows)])
    assert np.isfinite(values[0]).all()
    assert np.isnan(values[1]).all()


FUNCTIONS = [
    *(torch.tanh, torch.sigmoid, torch.exp, torch.expm1, torch.log, torch.log1p, torch.sin, torch.cos, torch.tan),
    *(torch.rsqrt, torch.erf, torch.atan, torch.asin, torch.acos, torch.sinh, torch.cosh, torch.asinh, F.elu, F.celu),
    *(torch.exp2, torch.log2, torch.log10, functional.sa_tanh, functional.sa_softplus, functional.sa_sigmoid),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_torchs_functions_are_as_accurate_as_assumed(function):
    sizes = torch.cat([torch.logspace(-30, 30, 10_000), torch.linspace(0, 30, 10_000)])
    for x in torch.cat([sizes, -sizes]), sizes[::7], -sizes[::7]:
        exact = function(x.double())
        error = (function(x) - exact).abs()
        assert (error <= ULPS * (2.0**-23 * exact.abs() + SMALLEST_NORMAL))[exact.abs() < 1e30].all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (REN(2, 1, 3, 0), "equilibrium layer"),
        (parametrizations.spectral_norm(nn.Linear(2, 3)), "SpectralNorm.*a weight that the module computes"),
        (lambda x: x * W[0].sin().half(), "rounds a computed weight"),
        (lambda x: x.softmax(-1), "softmax' has no bound"),
        (lambda x: x.prod(-1), "'prod' has no bound on its rounding"),
        (lambda x: x @ torch.linalg.matrix_exp(W.float()), "matrix_exp.*store the result"),
        (lambda x: x @ torch.full((2, 600), 0.3).tanh(), "1200 weights"),
        (lambda x: (1 + x * x) ** 0.1, "exponent that is not"),
        (lambda x: x.double() * 1e35, "near overflow"),
        (lambda x: x.double() / 1e-40, "underflows"),
        (lambda x: torch.addmm(x, x, W.to(x), alpha=0.5), "scale factor"),
        (lambda x: x * math.sqrt(W.sum().item()), "float32"),
    ],
)
def test_what_cannot_be_covered_is_named(function, message):
    with pytest.raises(TraceError, match=message):
        in_float32(function, stateful=True)


def test_an_unknown_precision():
    with pytest.raises(ValueError, match="precision must be 'float32' or None"):
        trace(torch.neg, [1], precision="float16")


def test_fake_quantize_and_a_table_are_covered():
    def quantised(x):
        return torch.fake_quantize_per_tensor_affine(x, 0.1, 3, -128, 127)

    def table(x):
        return np.interp(x, [-1, 0.1, 0.3, 2], [0.7, -0.2, 1.1, 1.3])

    x = np.float32(points(scales=[0.1, 1, 5])).astype(float)
    assert_covers(in_float32(quantised), x, torch_runs(quantised, x))
    assert_covers(in_float32(table), x, [table(x), np.float32(table(x))])


def test_a_range_must_not_depend_on_the_runtime():
    trace(lambda x: x * torch.linspace(-1, 1, 9)[3] + torch.arange(5.0)[2], [1], precision="float32")
    with pytest.raises(TraceError, match=r"'linspace'.*buffer"):
        trace(lambda x: x * torch.linspace(-3, 7, 101)[31], [1], precision="float32")
