"""The C for each operation gives what the float32 graph allows, and agrees with PyTorch."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from compiled import needs_gcc
from torch import nn

from benchmarks.soundness.compiled import FUSED, PLAIN, Compiled
from tests.tracing.test_float32 import CODE, MODULES, assert_covers, in_float32, points
from torch_sa import REN, EquilibriumLayer, SAGRUCell, SALSTMCell, SASoftplus, SATanh, to_c
from torch_sa._export.c import lookups, lowering
from torch_sa._trace import roundoff
from torch_sa._trace.rules import lookups as traced_lookups

pytestmark = needs_gcc
TABLE, EDGES = torch.arange(24.0).reshape(3, 4, 2) / 7, torch.tensor([-1.0, 0.0, 0.5])


def joined(*parts):
    return torch.cat([part.reshape(len(parts[0]), -1).float() for part in parts], -1)


def smooth(x):
    small, positive = x.clamp(-20, 20), x.abs() + 0.25
    unary = "exp2 expm1 sinh cosh asinh atan erf tanh deg2rad rad2deg neg".split()  # noqa: SIM905
    return joined(
        *(getattr(small, name)() for name in unary),
        *(getattr(positive, name)() for name in ("log1p", "log2", "log10", "sqrt", "reciprocal")),
        *(positive**k for k in (0.25, -2.6875, 2, 0, torch.tensor([3.0, -0.5]))),
        *((small / 21).asin(), (small / 21).acos(), torch.atan2(positive, x.flip(-1)), torch.hypot(x, positive)),
        *(F.gelu(x), F.gelu(x, approximate="tanh"), F.mish(x), small.sin(), small.cos(), small.tan(), positive**1.5),
        *(F.selu(x), F.celu(x, 0.3), F.softplus(x, 0.3), F.hardsigmoid(x), F.leaky_relu(x, 0.2), F.relu6(x)),
        *(x.norm(1, -1), x.norm(torch.inf, -1), x.min(-1)[0], torch.minimum(x, -x.flip(-1)), x.clamp(max=0.3)),
        *(x.clamp_min(0.1), x.clamp_max(0.1), torch.addmm(x, x, TABLE[0, :2], beta=0.3, alpha=-1), x @ EDGES[1:]),
    )


def decisions(x):
    a, b = x > 0.1, x.flip(-1) <= -0.3
    return joined(
        *(a & b, a | b, a ^ b, ~a, a + b, torch.logical_or(x, b), a.all(-1), a.any(-1), torch.count_nonzero(b, -1)),
        *(x.sign(), torch.heaviside(x, torch.tensor(0.5)), x.floor(), x.ceil(), x.trunc(), x.round(), x.frac()),
        *(x.fmod(0.7), x % -0.7, 5 % (x.abs() + 1), x.argmin(-1), x.max(-1)[1], torch.bucketize(x, EDGES), x.bool()),
        *(x.int() * 3 - 1, x.long() // 3, x.long() % 3, torch.div(x.long(), 2, rounding_mode="trunc"), x.int() == 1),
    )


def indexing(x):
    k, j, y = x.argmax(-1), (x[:, 0] > 1).long() - 2, x.clone()
    y[x < 0] = 0.3
    z = torch.cat([x, -x], -1)
    z[torch.arange(len(x)), j] = 0.5
    return joined(
        *(y, z, TABLE[k], TABLE[k, j], TABLE[:, j].transpose(0, 1), TABLE.take(k), F.embedding(k, TABLE[0])),
        *(x.gather(1, k[:, None]), x.scatter(1, k[:, None], 2.0), F.one_hot(k, 2), x.masked_fill(x > 1, 0.1)),
    )


def image(*layers):
    return nn.Sequential(nn.Unflatten(1, (2, 3, 3)), *layers, nn.Flatten())


def normalised():
    layer = nn.LayerNorm(9)
    layer.weight.data.normal_(), layer.bias.data.normal_()
    return nn.Sequential(nn.Linear(2, 9), layer, nn.Linear(9, 2), nn.LayerNorm(2, elementwise_affine=False))


class Delays(nn.Module):
    """Its state passes straight through, and so must not be overwritten too soon."""

    n_states = 3

    def forward(self, y, state):
        return state[:, 2:], torch.cat([y[:, :1], state[:, 1:2], state[:, :1]], -1)


LAYERS = {
    "layer norm": (normalised, 2),
    "convolution": (lambda: image(nn.Conv2d(2, 4, 2, (2, 1), 1, (1, 2), groups=2), nn.MaxPool2d(2, padding=1)), 18),
    "transposed": (lambda: image(nn.ConvTranspose2d(2, 2, 2, 2, 2, 1, groups=2), nn.AdaptiveAvgPool2d(2)), 18),
    "ren": (lambda: REN(2, 1, 4, 2, acyclic=True, contraction=0.9), 2),
    "mixed": (
        lambda: EquilibriumLayer(2, 1, 4, [nn.ReLU(), nn.LeakyReLU(), nn.Identity(), SASoftplus()], acyclic=True),
        2,
    ),
    "gru": (lambda: SAGRUCell(2, 2), 2),
    "lstm": (lambda: SALSTMCell(2, 2), 2),
    "delays": (Delays, 2),
    "wide": (lambda: nn.Sequential(nn.Linear(9, 11), SATanh(2.0), nn.Linear(11, 2)).double(), 9),
}


TESTED_BELOW = {"measurement", "limits", "elementary", "further activations", "switch", "table", "powers", "wrapped"}


def compiled_runs(function, width, x_of, builds=(PLAIN,)):
    code = to_c(function, width)
    programs = [Compiled(code, flags) for flags in builds]
    assert not any(program.self_test() for program in programs)
    x = x_of(width + programs[0].n_states)
    return x, [program(x) for program in programs]


@pytest.mark.parametrize("name", [name for name in (*CODE, *MODULES, *LAYERS) if name not in TESTED_BELOW])
def test_the_graph_covers_the_code(name):
    torch.manual_seed(0)
    make, width = LAYERS.get(name) or (MODULES.get(name), 2)
    function = make() if make else CODE[name]
    x, runs = compiled_runs(function, width, lambda n: points(n, 40))
    assert_covers(in_float32(function, width, stateful=True), x, runs, np.inf)


def test_the_graph_covers_each_function():
    x, runs = compiled_runs(smooth, 2, lambda n: points(n, 20, [1e-4, 0.1, 1, 1, 5]), (PLAIN, FUSED))
    assert_covers(in_float32(smooth), x, runs)


@pytest.mark.parametrize("function", [decisions, indexing])
def test_decisions_are_those_of_pytorch(function):
    x, runs = compiled_runs(
        function, 2, lambda n: np.r_[points(n, 200, [1, 3]), np.arange(-6, 6).reshape(-1, 2) / 2, [[1, 1]]]
    )
    for run in runs:
        np.testing.assert_array_equal(run, function(torch.from_numpy(x).float()))


def test_each_operation_that_float32_takes_has_a_rule():
    taken = {*roundoff.ERRORS, *roundoff.SELECTIONS, *roundoff.DECISIONS, *traced_lookups.RULES}
    assert taken <= {*lowering.RULES, *lookups.POOLS}
