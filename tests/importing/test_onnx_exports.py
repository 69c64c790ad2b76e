"""Real exports from PyTorch, against the module that was exported and against onnx's reference evaluator."""

import numpy as np
import onnx
import pytest
import torch
from loops import assert_holds, linear, stop_after
from onnx.reference import ReferenceEvaluator
from torch import nn

from torch_sa import SAGRUCell, SASigmoid, SASoftplus, SATanh, export, load_onnx
from torch_sa._graph.nodes import Activation
from torch_sa._trace.tracer import trace
from verify import Plant, verify

pytestmark = pytest.mark.filterwarnings(
    *(f"ignore::{kind}Warning" for kind in ("Deprecation", "Future", "User", "torch.jit.Tracer"))
)


class Wired(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell, nn.Linear(3, 1)

    def forward(self, x, *state):
        given = state if len(state) > 1 else state[0]
        following = self.cell(x[None], given)[1] if isinstance(self.cell, nn.RNNBase) else self.cell(x, given)
        following = following if len(state) > 1 else (following,)
        return self.head(following[0].reshape(-1, 3)), *following


def chain(*activations):
    return nn.Sequential(
        nn.Linear(2, 3), *(part for one in activations for part in (one, nn.Linear(3, 3))), nn.Linear(3, 1)
    )


def features(x, layer):
    x = (x - torch.tensor([0.25, -1.5], dtype=x.dtype)) / torch.tensor([3.0, 0.75], dtype=x.dtype)
    first, rest = x[..., 0], x[..., 1:]
    parts = [first.sin(), first.cos(), x.abs().sum(-1), x.amax(-1), x.min(-1).values, x.mean(-1), first**2]
    wide = torch.cat([torch.stack(parts, -1), torch.maximum(rest, x[..., :1]), x.flip(-1)], -1)
    return (wide + layer(wide).relu())[..., ::3].clamp(min=-0.5)


def reshaping(x, layer, norm):
    grid = norm(layer(x)).view(x.shape[0], 2, -1).transpose(1, 2)
    left, right = nn.Flatten()(grid).chunk(2, -1)
    return (left * right).repeat(1, 2) + x[:, :1].expand(-1, 6)


def switches(x, layer):
    action = torch.tensor([-1.0, 0.0, 2.0], dtype=x.dtype)[layer(x).argmax(-1)]
    parts = [action, x[:, 0] % 2, x[:, 1].round(), x[:, 0].sign(), torch.atan2(x[:, 0], x[:, 1])]
    return torch.cat([torch.stack(parts, -1), torch.where(x.abs() < 0.5, x, 3 * x)], -1)


def normalisation():
    norm = nn.BatchNorm1d(6)
    norm(3 * torch.randn(9, 6) + 1)
    return Wired(reshaping, nn.Linear(2, 6), norm)


MODELS = {
    "piecewise": lambda: chain(nn.ReLU(), nn.LeakyReLU(0.1), nn.Hardtanh(-0.3, 0.7), nn.Dropout(), nn.Hardswish()),
    "smooth": lambda: chain(nn.Tanh(), nn.Sigmoid(), nn.Softplus(), nn.Softplus(2), nn.SiLU()),
    "semialgebraic": lambda: chain(SATanh(), SATanh(1.25), SASoftplus(0.5), SASigmoid()),
    "features": lambda: Wired(features, nn.Linear(10, 10)),
    "pinned": lambda: Wired(lambda x, net: net(x) - net(torch.zeros_like(x)), chain(nn.ReLU(), SASoftplus(0.5))),
    "normalisation": normalisation,
    "rectifiers": lambda: chain(nn.GELU(), nn.ELU(), nn.SELU(), nn.Mish(), nn.LayerNorm(3), nn.Softmax(-1)),
    "switches": lambda: Wired(switches, nn.Linear(2, 3)),
}
BATCHES = {"dynamic": (4,), "one": (1,), "four": (4,), "none": ()}


def exported(module, inputs, path, *, dynamo=False, dynamic_axes=None, **options):
    """`dynamic_axes` gives each input's batch axis."""
    names = ["x", "h", "c"][: len(inputs)]
    if dynamic_axes and dynamo:
        first, *others = ({axis: torch.export.Dim.DYNAMIC} for axis in dynamic_axes)
        options["dynamic_shapes"] = (first, tuple(others)) if others else (first,)
    elif dynamic_axes:
        options["dynamic_axes"] = {name: {axis: "batch"} for name, axis in zip(names, dynamic_axes, strict=True)}
    torch.onnx.export(module.eval(), inputs, path, dynamo=dynamo, input_names=names, verbose=False, **options)
    return load_onnx(path)


def activations(module):
    nodes = trace(module, [2]).graph.nodes
    return [node.function for node in nodes if isinstance(node, Activation)]


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("name", "batch", "dtype", "dynamo"),
    [
        *((name, "dynamic", torch.float32, dynamo) for name in MODELS for dynamo in (False, True)),
        *((name, "dynamic", torch.float64, False) for name in MODELS),
        ("normalisation", "one", torch.float32, False),
        ("normalisation", "four", torch.float64, True),
        ("features", "none", torch.float32, False),
        ("piecewise", "none", torch.float64, True),
    ],
)
def test_an_export_comes_back_as_the_same_function(name, batch, dtype, dynamo, tmp_path):
    module, path = MODELS[name]().to(dtype), tmp_path / "model.onnx"
    sample = torch.randn(*BATCHES[batch], 2, dtype=dtype)
    imported = exported(module, (sample,), path, dynamo=dynamo, dynamic_axes=[0] if batch == "dynamic" else None)

    (reference,) = ReferenceEvaluator(onnx.load(path)).run(None, {"x": sample.numpy()})
    np.testing.assert_allclose(imported(sample), reference, atol=1e-5)
    points = 3 * torch.randn(7, 2, dtype=torch.float64)
    expected = module.double()(points).detach()
    torch.testing.assert_close(imported(points), expected, atol=1e-6, rtol=1e-6)
    np.testing.assert_allclose(trace(imported, [2]).graph(points.numpy()), expected, atol=1e-6, rtol=1e-6)
    if name in ("smooth", "semialgebraic"):
        assert list(map(type, activations(imported))) == list(map(type, activations(module)))
    if name == "pinned":
        assert export(imported, 2).exact
        assert not imported(torch.zeros(2)).any()


@pytest.mark.parametrize("opset", [9, 11, 13, 17])
def test_older_opsets(opset, tmp_path):
    module = Wired(lambda x, net: net(x.unsqueeze(1).squeeze(1)).split(1, -1)[0].sum(1, True)[:, :1], chain(nn.ReLU6()))
    points = 9 * torch.randn(5, 2)
    torch.testing.assert_close(exported(module, (points,), tmp_path / "m", opset_version=opset)(points), module(points))


def test_unoptimised_export_keeps_our_activations_and_an_exact_zero(tmp_path):
    module = Wired(lambda x, net: net(x) - net(torch.zeros(1, 2)), MODELS["semialgebraic"]())
    imported = exported(module, (torch.zeros(1, 2),), tmp_path / "m.onnx", dynamo=True, optimize=False)
    assert activations(imported) == activations(module)
    assert not imported(torch.zeros(2)).any()


@pytest.mark.parametrize(
    ("cell", "shapes", "dynamo"),
    [
        (SAGRUCell, [(4, 3)], True),
        (nn.LSTMCell, [(4, 3), (4, 3)], False),
        (nn.RNN, [(1, 4, 3)], False),
        (nn.GRU, [(1, 4, 3)], False),
        (nn.LSTM, [(1, 4, 3), (1, 4, 3)], False),
    ],
)
def test_further_inputs_and_outputs_are_a_state(cell, shapes, dynamo, tmp_path):
    module, inputs = Recurrent(cell(2, 3)), tuple(map(torch.randn, [(4, 2), *shapes]))
    axes = [part.shape.index(4) for part in inputs]
    imported = exported(module, inputs, tmp_path / "m.onnx", dynamo=dynamo, dynamic_axes=axes)

    rows, expected = (torch.cat([part.reshape(4, -1) for part in parts], -1) for parts in (inputs, module(*inputs)))
    torch.testing.assert_close(torch.cat(imported(rows[:, :2], rows[:, 2:]), -1), expected)
    traced = trace(imported, [2], stateful=True)
    assert traced.n_states == imported.n_states == 3 * len(shapes)
    np.testing.assert_allclose(traced.graph(rows.double().numpy()), expected.detach(), atol=1e-6)


def test_a_fixed_batch_does_not_hide_the_mixing_of_rows(tmp_path):
    imported = exported(Wired(lambda x: x - x[3]), (torch.randn(4, 2),), tmp_path / "m.onnx")
    with pytest.raises(ValueError, match="mixes the rows"):
        export(imported, 2)


def test_external_weights_are_copied_exactly_and_give_the_same_certificate(tmp_path):
    wide = nn.Sequential(nn.Linear(2, 200), nn.ReLU(), nn.Linear(200, 1))
    imported = exported(wide, (torch.zeros(1, 2),), tmp_path / "wide.onnx", dynamo=True)
    assert (tmp_path / "wide.onnx.data").stat().st_size > 0
    assert [b.tolist() for b in imported.buffers()] == [p.tolist() for p in wide.parameters()]

    module = nn.Sequential(linear([[-0.7], [0.3]]), SATanh(), linear([[1.0, -0.2]]))
    imported = exported(module, (torch.zeros(1, 1, dtype=torch.float64),), tmp_path / "m.onnx")
    plant = Plant.linear([[1.2]], [1.0])
    result = verify(imported, plant, bounds=[(-3, 3)], method="lifted", progress=stop_after(1))
    assert_holds(result, module, plant)
    assert result.matches(module, plant)
