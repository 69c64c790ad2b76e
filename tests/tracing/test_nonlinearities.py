"""The ball methods, which proofs trust, enclose the functions; and users can add functions of their own."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from flint import arb
from torch import nn

from torch_sa._export import export
from torch_sa._graph import nonlinearities as n
from torch_sa._graph import smooth
from torch_sa._trace import enclosures, registry
from torch_sa._trace.errors import TraceError
from torch_sa._trace.registry import register_activation

FUNCTIONS = [
    *map(n.LeakyReLU, [0.0, 0.01, 1.0, -1.0, 2.5]),
    n.Clamp(-0.3, 0.7),
    smooth.SASoftplus(0.48),
    smooth.SATanh(1.171),
    smooth.SASigmoid(),
    smooth.Tanh(),
    smooth.Sigmoid(),
    smooth.Softplus(),
    smooth.Softplus(3.0),
]


def holds(ball, number):
    return ball.is_finite() and ball.overlaps(arb(number, 1e-14 * (1 + abs(number))))


def intervals():
    generator = np.random.default_rng(0)
    centres = generator.normal(size=60) * 10 ** generator.uniform(-2, 2.5, 60)
    return [(c - r, c + r) for c, r in zip(centres, 10 ** generator.uniform(-6, 2, 60), strict=True)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_balls_enclose_values_and_slopes(function):
    (gentlest, steepest), (lowest, highest) = function.slope_limits(), function.limits()
    for low, high in intervals():
        ball = arb(low).union(arb(high))
        v = torch.linspace(low, high, 9, dtype=torch.float64, requires_grad=True)
        y = function(v)
        (slopes,) = torch.autograd.grad(y.sum(), v)
        for point, value, slope in zip(v.tolist(), y.tolist(), slopes.tolist(), strict=True):
            assert holds(function.value(ball), value)
            assert holds(function.slope(ball), slope)
            assert holds(gentlest.union(steepest), slope)
            assert lowest <= value <= highest
            assert float(function.value(arb(point))) == pytest.approx(value, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_sectors_hold_every_chord_from_zero(function):
    origin = function.value(arb(0))
    for low, high in intervals()[:20]:
        gentlest, steepest = enclosures.sector(function, (low, high))
        for point in np.linspace(low, high, 12):
            chord = (function.value(arb(point)) - origin) / point
            assert not chord < gentlest
            assert not chord > steepest


@dataclass(frozen=True)
class Softsign(n.Smooth):
    name = "test_softsign"

    def __call__(self, v):
        return v / (1 + v.abs())

    def value(self, v):
        return n.hull([end / (1 + abs(end)) for end in (v.lower(), v.upper())])

    def derivative(self, v):
        return 1 / (1 + abs(v)) ** 2

    def slope_limits(self):
        return arb(0), arb(1)

    def auxiliaries(self, v):
        return [abs(v)]

    def constraints(self, v, y, auxiliaries):
        (size,) = auxiliaries
        return [size * size - v * v, y * (1 + size) - v], [size]


@pytest.fixture
def _own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_DESCRIPTIONS", {})


@pytest.mark.usefixtures("_own_registry")
def test_a_registered_activation_exports_with_its_subclasses_and_hooks():
    class Shifted(nn.Softsign):
        def forward(self, x):
            return super().forward(x) + 1

    forward, layer = nn.Softsign.forward, Shifted()
    layer.register_forward_hook(lambda module, args, output: 2 * output)
    register_activation(nn.Softsign, lambda module: Softsign())
    described = export(layer, 1)
    assert described.exact
    assert described.lift([3.0])[described.outputs] == [3.5]
    assert nn.Softsign.forward is forward


@pytest.mark.usefixtures("_own_registry")
def test_a_description_of_another_function_is_refused():
    register_activation(nn.Softsign, lambda module: smooth.Tanh())
    with pytest.raises(TraceError, match="registered description"):
        export(nn.Softsign(), 1)


@pytest.mark.usefixtures("_own_registry")
@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("value", lambda self, v: v.tanh()),
        ("limits", lambda self: (0.0, math.inf)),
        ("slope", lambda self, v: arb(1)),
        ("slope_limits", lambda self: (arb(0), arb(0.5))),
        ("constraints", lambda self, v, y, auxiliaries: ([y - v], [])),
    ],
)
def test_a_description_that_contradicts_itself_is_refused(method, wrong):
    faulty = type("Faulty", (Softsign,), {"name": "test_faulty", method: wrong})
    register_activation(nn.Softsign, lambda module: faulty())
    with pytest.raises(TraceError, match=rf" {method}\(\)"):
        export(nn.Softsign(), 1)


@pytest.mark.usefixtures("_own_registry")
def test_bad_registrations():
    with pytest.raises(TypeError, match="subclass of"):
        register_activation(nn.Softsign(), lambda module: Softsign())
    with pytest.raises(TypeError, match="describe must be a function"):
        register_activation(nn.Softsign, None)
    register_activation(nn.Softsign, lambda module: "softsign")
    with pytest.raises(TraceError, match="not a Nonlinearity"):
        export(nn.Softsign(), 1)
    register_activation(nn.Softsign, lambda module: type("Nameless", (Softsign,), {})())
    with pytest.raises(TraceError, match="`name` of its own"):
        export(nn.Softsign(), 1)
