"""The graph for precision="float32" covers PyTorch and ONNX Runtime, and is undefined where they overflow."""

import io
import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.tracing.test_float32 import assert_covers, in_float32, points, torch_runs
from torch_sa import REN, EquilibriumLayer, SAGRUCell, SALSTMCell, SASigmoid, SASoftplus, SATanh
from torch_sa._trace.errors import TraceError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
SIZES = np.r_[np.geomspace(1e-12, 1e12, 1500), np.linspace(0, 20, 3000)]
LINE = np.float32(np.r_[SIZES, -SIZES]).astype(float)[:, None]


class Module(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def onnx_runs(function, x):
    """With and without the runtime's fusions, in a batch and point by point."""
    runtime, file, x = pytest.importorskip("onnxruntime"), io.BytesIO(), np.float32(x)
    options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}, "opset_version": 20, "dynamo": False}
    torch.onnx.export(Module(function).eval(), (torch.from_numpy(x[:2]),), file, **options)
    runs = []
    for level in runtime.GraphOptimizationLevel.ORT_DISABLE_ALL, runtime.GraphOptimizationLevel.ORT_ENABLE_ALL:
        settings = runtime.SessionOptions()
        settings.graph_optimization_level, settings.intra_op_num_threads = level, 1
        session = runtime.InferenceSession(file.getvalue(), settings, ["CPUExecutionProvider"])
        for parts in [x], np.array_split(x, min(len(x), 300)):
            runs.append(np.concatenate([session.run(None, {"x": part})[0] for part in parts]))
    return runs


FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("tanh", "sigmoid", "erf", "sin", "cos", "tan", "atan", "exp")},
    **{name: getattr(F, name) for name in ("elu", "selu", "hardsigmoid", "hardswish", "silu", "gelu", "mish")},
    **{name: getattr(torch, name) for name in ("log", "log1p", "log2", "log10", "sqrt", "rsqrt", "reciprocal")},
    "asin": lambda x: (x / 16).asin(),
    "acos": lambda x: (x / 16).acos(),
    "power": lambda x: x**1.5,
    "large elu": nn.ELU(100.0),
    "celu": nn.CELU(30.0),
    "gelu by tanh": nn.GELU("tanh"),
    "softplus": nn.Softplus(),
    "soft softplus": nn.Softplus(0.01),
    "sa_tanh": SATanh(0.3),
    "sa_sigmoid": SASigmoid(),
    "sa_softplus": SASoftplus(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    function = FUNCTIONS[name]
    with torch.no_grad():
        runs = [function(torch.from_numpy(LINE).float()), *onnx_runs(function, LINE)]
    traced = in_float32(function, 1)
    # The points are float32 numbers, so the first unknown, which rounds the input, gets no part in it.
    corners = [(0, *signs) for signs in itertools.product([-1, 1], repeat=traced.n_roundings - 1)]
    reached = np.array([traced.graph(np.c_[LINE, np.tile(corner, (len(LINE), 1))]) for corner in corners])
    low, high, defined = reached.min(0), reached.max(0), np.isfinite(reached).all(0)
    assert defined.mean() > 0.3
    assert all(((low <= np.asarray(run)) & (np.asarray(run) <= high))[defined].all() for run in runs)
    assert np.median(((high - low) / (1 + abs(low) + abs(LINE)))[defined]) < 3e-4


def test_an_exported_remainder_may_take_the_next_quotient():
    def law(x):
        return x % 0.375 + 0

    x = np.nextafter(np.float32(0.375 * np.arange(1, 200)), np.float32(0)).astype(float)[:, None] - 0.375 * 100
    traced = in_float32(law, 1)
    corners = np.array(np.meshgrid(*[[-1, 1]] * traced.n_roundings)).reshape(traced.n_roundings, -1).T
    corners[:, 0] = 0
    for run in onnx_runs(law, x):
        for point, value in zip(x, run, strict=True):
            assert np.abs(traced.graph(np.c_[np.repeat(point, len(corners)), corners]) - value).min() < 1e-4


def test_a_bias_may_be_added_first():
    """Each of the small terms is then lost."""
    weight, x = torch.full((64, 1), 2.0**-24), np.ones((1, 64))
    assert_covers(in_float32(lambda x: x @ weight + torch.ones(1), 64), x, [[1.0]])


def stepping(cell, width):
    """From (input, state) to (output, next state)."""

    def step(z):
        x, state = z[:, :2], z[:, 2:]
        if isinstance(cell, nn.LSTM | nn.GRU):
            start = tuple(part[None].contiguous() for part in state.chunk(width // 3, -1))
            y, after = cell(x[None], start if len(start) > 1 else start[0])
            return torch.cat([y[0], *(part[0] for part in (after if len(start) > 1 else [after]))], -1)
        after = cell(x, state.chunk(2, -1) if width == 6 else state)
        return torch.cat(after if isinstance(after, tuple) else [after], -1)

    module = Module(step)
    module.cell = cell
    return module


def normalised(shift):
    net = nn.Sequential(nn.Linear(2, 9), nn.LayerNorm(9), nn.Linear(9, 2))
    net[0].bias.data += shift
    net[1].weight.data.normal_(), net[1].bias.data.normal_()
    return net


LAYERS = {
    "layer norm": (lambda: normalised(0), 2),
    "layer norm far from zero": (lambda: normalised(10), 2),
    "sa_gru": (lambda: stepping(SAGRUCell(2, 3), 3), 5),
    "sa_lstm": (lambda: stepping(SALSTMCell(2, 3), 6), 8),
    "gru": (lambda: stepping(nn.GRU(2, 3), 3), 5),
    "lstm": (lambda: stepping(nn.LSTM(2, 3), 6), 8),
}


@pytest.mark.filterwarnings("ignore:Exporting a model to ONNX with a batch_size")
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name):
    torch.manual_seed(0)
    make, width = LAYERS[name]
    layer, x = make(), points(width, 60)
    assert_covers(in_float32(layer, width), x, torch_runs(layer, x) + onnx_runs(layer, x), 1e-2)


@pytest.mark.parametrize(
    ("make", "width"),
    [
        (lambda: stepping(REN(2, 1, 4, 3, acyclic=True, contraction=0.9, keep_origin=True), 3), 5),
        (lambda: EquilibriumLayer(2, 1, 3, [nn.ReLU(), nn.Tanh(), SASoftplus()], acyclic=True, lipschitz=2), 2),
    ],
)
def test_acyclic_layers(make, width):
    torch.manual_seed(0)
    layer, x = make(), points(width, 60)
    assert_covers(in_float32(layer, width), x, torch_runs(layer, x), 1e-4)
    assert not any("_explicit" in vars(part) for part in layer.modules())


def test_an_implicit_layer_is_named_with_its_remedy():
    with pytest.raises(TraceError, match=r"'1' \(EquilibriumLayer\).*acyclic=True"):
        in_float32(nn.Sequential(nn.Linear(2, 2), EquilibriumLayer(2, 1, 3)))


@pytest.mark.parametrize(
    ("function", "fine", "wrong"),
    [
        (nn.Softplus(threshold=100), 80, 92),
        (nn.Softplus(10, math.inf), -1e3, 9),
        (lambda x: x.int().float(), 2e9, 3e9),
        (lambda x: x.long().float(), -9e18, -1e19),
        (lambda x: x.long().int().float(), 2e9, 3e9),
        (lambda x: torch.zeros_like(x, dtype=torch.int32).copy_(x).float(), 2e9, 3e9),
        (lambda x: (x.int() * x.int()).float(), 4000, 7e4),
        (lambda x: (x.long() + 1) - x, 1e7, 2.0**24),
        (lambda x: ((x.long() + 1) > x) * 1.0, 1e7, 2.0**24),
        (lambda x: torch.fmod(x, 2.0**-100), 0.5, 1e10),
        (lambda x: torch.remainder(x, 2.0**-100), 0.5, 1e10),
        (lambda x: (x * x * x).isinf() * 1.0, 1e9, 1e13),
        (lambda x: ((y := x * x * x - x * x * x) == y) * 1.0, 1e9, 1e13),
        (SATanh(), 1e17, 1e20),
        (SATanh(1e5), 1e12, 1e15),
        (SASigmoid(), 1e17, 1e20),
        (SASoftplus(), 1e17, -1e20),
        (lambda x: F.layer_norm(torch.cat([x, -x], -1), (2,)), 1e14, 1e20),
    ],
)
def test_the_graph_is_undefined_before_a_runtime_goes_wrong(function, fine, wrong):
    traced = in_float32(function, 1)
    values = traced.graph([[x] + [0.0] * traced.n_roundings for x in (fine, wrong)])
    np.testing.assert_allclose(values[0], function(torch.tensor([[float(fine)]]))[0], rtol=1e-6, atol=1e-30)
    assert np.isnan(values[1]).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (x.long() + (2**24 + 1)).float(), "16777217, which float32 may not hold"),
        (lambda x: (x.int() == 2**32 + 10**6) * 1.0, "int32 may not hold"),
        (SATanh(1e-30), "too extreme"),
    ],
)
def test_constants_that_a_type_cannot_hold_are_named(function, message):
    with pytest.raises(TraceError, match=message):
        in_float32(function)
