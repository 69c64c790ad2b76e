"""The graph is what the untouched callable computes in its own type, and comparing them is neither blind nor fussy."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_sa import REN, SATanh
from torch_sa._graph.jumps import Floor
from torch_sa._graph.nodes import Activation, Affine, Builder
from torch_sa._trace.calling import Convention
from torch_sa._trace.comparison import Mismatch, compare
from torch_sa._trace.errors import TraceError
from torch_sa._trace.subject import Subject
from torch_sa._trace.tracer import trace
from verify import Plant

REDUNDANT = torch.outer(torch.tensor([1.0, 0.3]), torch.tensor([0.7, 0.1]))


class Weighted(nn.Module):
    def __init__(self, function, weight=(0.1, 1.003)):
        super().__init__()
        self.function, self.weight = function, nn.Parameter(torch.as_tensor(weight).clone())

    def forward(self, x):
        return self.function(x, self.weight)


def eps(tensor):
    return torch.finfo(tensor.dtype).eps


def in_autocast(x, w):
    with torch.autocast("cpu"):
        gain = w[None] @ torch.eye(2)
    return x * gain.float()


FOLLOWING = {
    "eps": Weighted(lambda x, w: x / (x.abs() + eps(x))),
    "eps of a weight": Weighted(lambda x, w: x * w / (w + eps(w)), [1.0, 1e-9]),
    "eps in a divisor's small entry": Weighted(lambda x, w: x / (w + eps(w)), [1.0, 0.0]),
    "eps and an activation": Weighted(lambda x, w: SATanh()(x / eps(x))),
    "dead zone": Weighted(lambda x, w: F.softshrink(x, eps(x))),
    "far limit": Weighted(lambda x, w: x.clamp(-1 / eps(x), 1 / eps(x))),
    "default eps": nn.RMSNorm(2),
    "rank": Weighted(lambda x, w: x @ torch.linalg.pinv(w), REDUNDANT),
    "matrix_rank": Weighted(lambda x, w: x * torch.linalg.matrix_rank(w), REDUNDANT),
    "comparison": Weighted(lambda x, w: x * (w > 0.1)),
    "branch on a weight": Weighted(lambda x, w: x if w[0] == 0.1 else -x),
    "floor": Weighted(lambda x, w: x * (10 * w).ceil()),
    "absorption": Weighted(lambda x, w: x * ((w + 1e8) - 1e8)),
    "underflow": Weighted(lambda x, w: x * (w * 1e-30 * 1e-30 * 1e30 * 1e30)),
    "branch on the type": Weighted(lambda x, w: x if x.dtype == torch.float64 else x + (x - 1e7).relu()),
    "half": Weighted(lambda x, w: x * w.half().float(), [1.000004, 1.0]),
    "bfloat16": Weighted(lambda x, w: x * (3 * w.bfloat16())),
    "float8": Weighted(lambda x, w: x * w.to(torch.float8_e4m3fn).float()),
    "assigned to half": Weighted(lambda x, w: x * torch.zeros(2, dtype=torch.half).copy_(w)),
    "autocast on weights": Weighted(in_autocast),
}


@pytest.mark.parametrize("name", FOLLOWING)
@pytest.mark.parametrize("wrap", [lambda module: module, lambda module: lambda x: module(x)], ids=["module", "closure"])
def test_what_follows_the_type_is_traced_as_it_is(name, wrap):
    module = FOLLOWING[name].eval()
    traced = trace(wrap(module), [2])
    x = torch.tensor([[1.0, 0.7]]) * torch.logspace(-9, 9, 19)[:, None]
    np.testing.assert_allclose(traced.graph(x.numpy()), module(x).detach(), rtol=1e-6)
    assert any("float32 inputs" in note for note in traced.notes)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / (x.abs() + eps(x)),
        lambda x: x + x.new_tensor(eps(x)),
        lambda x: x * (x.new_tensor(0.1) + 1e8 > 1e8),
        lambda x: F.rms_norm(x, [2]),
    ],
)
def test_without_weights_the_type_must_not_matter(function):
    with pytest.raises(TraceError, match="one function in float32 and another in float64"):
        trace(function, [2])


def test_autocast_on_the_input_is_named():
    class Mixed(nn.Linear):
        @torch.autocast("cpu")
        def forward(self, x):
            return super().forward(x).float()

    with pytest.raises(TraceError, match=r"bfloat16.*autocast"):
        trace(Mixed(2, 1), [2])
    with torch.autocast("cpu"):
        assert "Autocast is on" in trace(nn.Linear(2, 1), [2]).notes[0]


def test_dependence_on_the_gradient_mode():
    with pytest.raises(TraceError, match="gradient mode"):
        trace(lambda x: x if torch.is_grad_enabled() else -x, [1])


def deep():
    layers = [layer for _ in range(25) for layer in (nn.Linear(6, 6), nn.Tanh())]
    return nn.Sequential(nn.Linear(2, 6), *layers)


def normalised_offset():
    model = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8)).eval()
    model[0].bias.data[:] = model[1].running_mean[:] = 1000.3
    return model


ALIKE = {
    "offset that cancels": lambda: Weighted(lambda x, w: -0.7 * ((x + 1e6) - 1e6)),
    "guard on weights": lambda: Weighted(lambda x, w: x * w / w.norm().clamp_min(torch.finfo(w.dtype).tiny)),
    "constants in the input's type": lambda: lambda x: x + x.new_tensor(math.pi).sin(),
    "cast if need be": lambda: lambda x: 2 * (x if x.dtype == torch.float64 else x.double()),
    "types that do not mix": lambda: Weighted(lambda x, w: x @ w.diag() @ torch.eye(2, dtype=torch.float64)),
    "inverse in the input's type": lambda: lambda x: x @ x.new_tensor([[1.0, 0.9999], [0.9999, 1.0]]).inverse(),
    "constants beyond float32": lambda: lambda x: x * torch.tensor([1e50, 1e-50], dtype=torch.float64).to(x),
    "tiny constants": lambda: lambda x: x * 1e-60 * 1e70,
    "zero by cancellation": lambda: lambda x: x.sin() ** 2 + x.cos() ** 2 - 1,
    "huge intermediate": lambda: lambda x: (1e12 * x).tanh() + (x * x).exp(),
    "half weights": lambda: nn.Linear(2, 2).half(),
    "bfloat16 weights": lambda: nn.Sequential(nn.Linear(2, 4), nn.Tanh()).bfloat16(),
    "normalised offset": normalised_offset,
    "quantised": lambda: Weighted(lambda x, w: (1e4 * w * x).round() / 1e4 + w[x.argmax(-1, keepdim=True)]),
    "saturated decision": lambda: Weighted(lambda x, w: (x.tanh() >= 1) * w + (x.clamp(-0.1, 0.1) == 0.1)),
    "deep": deep,
    "ren": lambda: REN(2, 1, 4, 2, keep_origin=True),
}


@pytest.mark.parametrize("name", ALIKE)
def test_rounding_alone_changes_nothing(name):
    torch.manual_seed(0)
    assert not trace(ALIKE[name](), [2], stateful=True).notes


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (1e14 * x).tanh() + x / len(x),
        lambda x: torch.cat([1e14 * x, x / len(x)], -1),
        lambda x: 1e-14 * x / len(x),
        lambda x: x * (1 + 1e-9 * len(x)),
    ],
)
def test_large_values_hide_no_mismatch(function):
    with pytest.raises(TraceError, match="itself gives"):
        trace(function, [1])


def test_an_output_that_rounding_swamps_is_refused():
    with pytest.raises(TraceError, match="rounding swamps output 2"):
        trace(lambda x: torch.cat([x, (x + 1e30).relu() - 1e30], -1), [1])


def test_amplified_rounding_is_no_mismatch():
    s, c = "sin(x1 - x2)", "cos(x1 - x2)"
    a = f"(4*u1 + 2*sin(x1) - x4^2*{s}/2)"
    b, d = f"({s}*x3^2 + 8*u2 + 2*sin(x2) - {c}*{a})", f"({c}^2/2 - 1)"
    plant = Plant.from_equations(["x3", "x4", f"{a} + {c}*{b}/(2*{d})", f"-{b}/{d}"], dt=0.05, discretisation="rk4")
    z = torch.linspace(-0.5, 0.5, 6, dtype=torch.float64)
    np.testing.assert_allclose(trace(plant.dynamics, [4, 2], 4).graph(z.numpy()), plant(z[:4], z[4:]), rtol=1e-12)


def test_only_a_point_on_a_jump_may_fall_on_either_side():
    builder = Builder(1)
    graph = builder.finish(builder.add(Activation(Floor(), builder.add(Affine.dense([[1 / 49]], builder.inputs)))))
    convention = Convention(Subject(lambda x: x / 49, "module"), (1,), 1, True, True)
    points = torch.tensor([[49.0 * (1 + 2.0**-52)], [49.0 * (1 - 2.0**-52)], [60.0]], dtype=torch.float64)
    assert compare(graph, convention, points, torch.tensor([[0.0], [1.0], [1.0]], dtype=torch.float64)) == [1]
    with pytest.raises(Mismatch):
        compare(graph, convention, points, torch.zeros(3, 1, dtype=torch.float64))
