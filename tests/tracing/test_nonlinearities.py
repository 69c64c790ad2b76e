"""The ball methods, which proofs trust, enclose the functions; and users can add functions of their own."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from flint import arb, ctx
from torch import nn

from torch_sa import REN
from torch_sa._export.constraints import export
from torch_sa._graph import elementary, rectifiers, smooth, special
from torch_sa._graph import nonlinearities as n
from torch_sa._graph.nodes import Implicit
from torch_sa._trace import enclosures, registry
from torch_sa._trace.errors import TraceError
from torch_sa._trace.registry import register_activation
from verify import Plant, load, verify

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
    elementary.Sin(),
    elementary.Cos(),
    elementary.Exp(),
    *(kind() for kind in (special.Atan, special.Sinh, special.Cosh, special.Asinh, special.Erf)),
    *(kind() for kind in (rectifiers.GELU, rectifiers.TanhGELU, rectifiers.Mish, rectifiers.LogSigmoid)),
]
ELUS = [rectifiers.ELU(), rectifiers.ELU(1.7), rectifiers.ELU(0.2)]
CONFINED = [special.Asin(), special.Acos(), special.Atanh(), special.Acosh()]
SINGULAR = [elementary.Sqrt(), elementary.Log(), elementary.Reciprocal()]
CURVED = [function for function in FUNCTIONS + SINGULAR if not isinstance(function, n.PiecewiseLinear)]


def holds(ball, number):
    return ball.is_finite() and ball.overlaps(arb(number, 1e-14 * (1 + abs(number))))


def is_smooth(function, low, high):
    if function in CONFINED:
        return function.domain[0] < low and high < function.domain[1]
    return function.is_total or low > 0 or (high < 0 and function.name == "reciprocal")


def intervals(function):
    generator = np.random.default_rng(0)
    centres = generator.normal(size=60) * 10 ** generator.uniform(-2, 2.5, 60)
    pairs = [(c - r, c + r) for c, r in zip(centres, 10 ** generator.uniform(-6, 2, 60), strict=True)]
    return [pair for pair in pairs if is_smooth(function, *pair)]


@pytest.mark.parametrize("function", FUNCTIONS + ELUS + SINGULAR + CONFINED, ids=repr)
def test_balls_enclose_values_and_slopes(function):
    (gentlest, steepest), (lowest, highest) = function.slope_limits(), function.limits()
    for low, high in intervals(function):
        ball = arb(low).union(arb(high))
        v = torch.linspace(low, high, 9, dtype=torch.float64, requires_grad=True)
        y = function(v)
        (slopes,) = torch.autograd.grad(y.sum(), v)
        for point, value, slope in zip(v.tolist(), y.tolist(), slopes.tolist(), strict=True):
            assert holds(function.value(ball), value)
            assert holds(function.slope(ball), slope)
            assert gentlest - 1e-14 <= slope <= steepest + 1e-14
            assert lowest <= value <= highest
            assert float(function.value(arb(point))) == pytest.approx(value, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("function", CURVED, ids=repr)
def test_balls_enclose_curvatures(function):
    step = arb(2) ** -100
    for low, high in intervals(function):
        curvature = function.curvature(arb(low).union(arb(high)))
        with ctx.workprec(2000):
            for v in map(arb, np.linspace(low, high, 7)):
                bend = (function.value(v + step) - 2 * function.value(v) + function.value(v - step)) / step**2
                assert holds(curvature, float(bend))
                assert float(function.curvature(v)) == pytest.approx(float(bend), rel=1e-9, abs=1e-40)


@pytest.mark.parametrize("function", CURVED, ids=repr)
def test_curvature_is_finite_and_tight_on_narrow_balls(function):
    sizes = np.geomspace(1e-3, 2e4, 60)
    for centre in np.r_[-sizes, 0, sizes]:
        ball = arb(centre, 0.005 * abs(centre) + 1e-5)
        if is_smooth(function, ball.lower(), ball.upper()):
            largest = max(function.curvature(v).abs_upper() for v in (ball.lower(), ball.mid(), ball.upper()))
            floor = min(ball.rad(), arb(1)) if function.name in ("sin", "cos") else 1e-4
            assert function.curvature(ball).abs_upper() <= 1.2 * largest + floor


@pytest.mark.parametrize("function", SINGULAR, ids=repr)
def test_no_ball_is_finite_where_the_function_may_be_undefined(function):
    balls = [arb(0), arb(1, 1), arb(-1, 1), arb(0.3, 2), arb(1, math.inf), arb(math.nan)]
    assert not function.is_total
    for ball in balls + [arb(-2, 1)] * (function.name != "reciprocal"):
        assert not any(method(ball).is_finite() for method in (function.value, function.slope, function.curvature))


@pytest.mark.parametrize("function", CONFINED, ids=repr)
def test_no_ball_is_finite_that_touches_the_end_of_a_domain(function):
    assert not function.is_total
    for end in filter(math.isfinite, function.domain):
        for ball in arb(end), arb(end - 0.25, 0.25), arb(end + 0.25, 0.25), arb(-3), arb(0, math.inf), arb(math.nan):
            assert not any(method(ball).is_finite() for method in (function.value, function.slope, function.curvature))


@pytest.mark.parametrize("function", ELUS, ids=repr)
def test_curvature_is_not_finite_where_the_slope_jumps(function):
    for ball in arb(0), arb(0.5, 0.5), arb(-0.5, 0.5), arb(0, 1e-9):
        assert function.curvature(ball).is_finite() == (function.alpha == 1)
        assert function.slope(ball).contains(1)
        assert function.slope(ball).contains(function.alpha)


@pytest.mark.parametrize("function", FUNCTIONS + ELUS + SINGULAR + CONFINED, ids=repr)
def test_built_in_functions_are_consistent_and_keep_their_names(function):
    registry.require_consistent(function)
    with pytest.raises(ValueError, match="belongs to a built-in"):
        type("Impostor", (n.Nonlinearity,), {"name": function.name})
    assert n.REGISTRY[function.name] is type(function)


@pytest.mark.parametrize("function", FUNCTIONS + ELUS + SINGULAR, ids=repr)
def test_sectors_hold_every_chord_from_the_anchor(function):
    anchor = 0.0 if function.is_total else 1.0
    origin = function.value(arb(anchor))
    for low, high in intervals(function)[:20]:
        gentlest, steepest = enclosures.sector(function, (low, high), anchor)
        for point in np.linspace(low, high, 12):
            chord = (function.value(arb(point)) - origin) / (arb(point) - anchor)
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
        ("curvature", lambda self, v: arb(0)),
        ("constraints", lambda self, v, y, auxiliaries: ([y - v], [])),
    ],
)
def test_a_description_that_contradicts_itself_is_refused(method, wrong):
    faulty = type("Faulty", (Softsign,), {"name": "test_faulty", method: wrong})
    register_activation(nn.Softsign, lambda module: faulty())
    with pytest.raises(TraceError, match=rf" {method}\(\)"):
        export(nn.Softsign(), 1)


@pytest.mark.usefixtures("_own_registry")
def test_a_description_must_say_that_it_is_undefined_somewhere():
    faulty = type("Faulty", (elementary.Log,), {"name": "test_faulty", "is_total": True})
    register_activation(nn.Softsign, lambda module: faulty())
    with pytest.raises(TraceError, match="Set `is_total` to False"):
        export(nn.Softsign(), 1)


@dataclass(frozen=True)
class EnclosedSoftsign(Softsign):
    name = "test_enclosed_softsign"
    auxiliaries, constraints = n.Nonlinearity.auxiliaries, n.Nonlinearity.constraints


@pytest.mark.usefixtures("_own_registry")
def test_a_registered_activation_works_in_a_ren_and_in_its_certificate(tmp_path, monkeypatch):
    register_activation(nn.Softsign, lambda module: EnclosedSoftsign())
    matrices = {"A": [[0.3]], "B1": [[0.1, 0.0]], "C1": [[0.2], [0.1]], "D11": [[0.0, 0.4], [-0.4, 0.0]]}
    matrices |= {"D12": [[1.0], [0.5]], "D21": [[-0.3, 0.1]]}
    controller = REN.from_matrices(**matrices, activations=[nn.Softsign(), nn.Softsign()])
    result = verify(controller, Plant.linear(0.6, 1), method="lifted")
    assert result.certified
    assert result.is_global
    (layer,) = (node for node in result._last._checked.certificate.graph.nodes if isinstance(node, Implicit))
    assert layer.functions == (EnclosedSoftsign(),) * 2
    result.save(tmp_path / "ren.cert")
    assert load(tmp_path / "ren.cert").certified
    monkeypatch.delitem(n.REGISTRY, EnclosedSoftsign.name)
    with pytest.raises(ValueError, match="define it before loading"):
        load(tmp_path / "ren.cert")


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
