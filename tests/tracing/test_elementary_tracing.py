"""Tracing and exporting sin, cos, exp, log, roots and division, without losing sight of where they are undefined."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_sa import export
from torch_sa._graph.nodes import Activation
from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace
from verify._model.closing import close_loop
from verify._model.plants.plant import Plant


def points(low=-3.0, high=3.0, width=2):
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, (200, width)))


def is_total(graph):
    return all(node.function.is_total for node in graph.nodes if isinstance(node, Activation))


def violation(described, values):
    gaps = [abs(p(values)) for p in described.equalities] + [-p(values) for p in described.inequalities]
    return np.max(gaps, axis=0)


EXACT = {
    "sqrt": torch.sqrt,
    "rsqrt": torch.rsqrt,
    "reciprocal": torch.reciprocal,
    "quotient": lambda x: x / (0.1 + 0.3 * x.flip(-1)),
    "powers": lambda x: x**-3 + x**1.5 + x**-2.5,
    "norm": lambda x: x.norm(dim=-1, keepdim=True),
}
ENCLOSED = {
    "sin": torch.sin,
    "cos": lambda x: torch.cos(0.7 * x + 0.1),
    "tan": torch.tan,
    "exp": torch.exp,
    "expm1": torch.expm1,
    "log": torch.log,
    "log1p": torch.log1p,
    "power": lambda x: x**0.3,
    "silu": F.silu,
    "in place": lambda x: x.clone().exp_().div_(x).sin_(),
}


@pytest.mark.parametrize("name", EXACT | ENCLOSED)
def test_the_graph_has_the_same_values_and_the_same_gaps(name):
    function, x = (EXACT | ENCLOSED)[name], points()
    np.testing.assert_allclose(trace(function, [2]).graph(x), function(x), rtol=1e-10, atol=1e-12)


HIDING = {
    "x / x": lambda x: x / x,
    "0 * (1 / x)": lambda x: x + 0 * (1 / x),
    "0 / x": lambda x: 0 / x,
    "cancelled": lambda x: 1 / x - 1 / x,
    "cancelled within sums": lambda x: (x + 2 * x.log()) - 2 * (x.log() + 1),
    "scaled again": lambda x: 3 * (0 * x.sqrt()) * x,
    "zero factor": lambda x: (x - x) * x.sqrt(),
    "zero weights": lambda x: F.linear(1 / x, torch.zeros(1, 2)),
    "zero alpha": lambda x: torch.add(x, 1 / x, alpha=0),
    "clamp": lambda x: (1 / x).clamp(-1, 1),
    "flat clamp": lambda x: x.sqrt().clamp(1, 1),
    "maximum": lambda x: torch.maximum(x.log(), x.log()),
    "zeroth power": lambda x: x.log() ** 0,
    "squared root": lambda x: x.sqrt() ** 2,
    "behind an activation": lambda x: 0 * torch.tanh(1 / x),
}


@pytest.mark.parametrize("name", HIDING)
def test_what_may_be_undefined_is_never_simplified_away(name):
    assert not is_total(trace(HIDING[name], [2]).graph)
    assert not is_total(close_loop(lambda x: x[..., 0], Plant(lambda x, u: x + HIDING[name](x), 2, 1)).graph)


def test_closing_the_loop_hides_nothing_either():
    assert not is_total(close_loop(lambda x: 1 / x, Plant(lambda x, u: x / 2 + 0 * u, 1, 1)).graph)
    assert not is_total(close_loop(lambda y: 0 * y, Plant.linear(0.5, 1, output=torch.log)).graph)
    with pytest.raises(TraceError, match="closed loop takes the reciprocal of 0"):
        close_loop(lambda x: 0 * x, Plant(lambda x, u: x / u, 1, 1))


def test_a_value_that_is_never_used_is_left_out():
    assert is_total(trace(lambda x: torch.cat([x, 1 / x], -1)[..., :2], [2]).graph)


def test_a_constant_through_the_same_steps_cancels_exactly():
    weight = torch.tensor([[0.3, -0.7]], dtype=torch.float64)

    def net(x):
        v = F.linear(x, weight, weight[:, 0])
        return v.cos() / (2 + v.exp()).sqrt()

    graph = trace(lambda x: net(x) - net(torch.zeros(1, 2)), [2]).graph
    assert [len(node) for node in graph.nodes if isinstance(node, Activation) and not node.function.is_total] == [2, 2]
    assert abs(graph([0.0, 0.0])[0]) < 1e-16


@pytest.mark.parametrize("function", [torch.sqrt, lambda x: (x - 5000).log(), lambda x: (1e-6 - x * x).sqrt()])
def test_a_narrow_domain_is_still_compared(function):
    assert not is_total(trace(function, [12]).graph)
    with pytest.raises(TraceError, match="itself gives"):
        trace(lambda x: function(x) + (len(x) > 2), [12])


def test_a_function_that_is_defined_nowhere_is_refused():
    with pytest.raises(TraceError, match="undefined or overflows at nearly every input"):
        trace(lambda x: (-1 - x * x).sqrt(), [2])


def test_a_nan_that_the_graph_lacks_is_a_mismatch():
    with pytest.raises(TraceError, match=r"itself gives \[nan"):
        trace(lambda x: x.sqrt() * (torch.nan if len(x) > 2 else 1.0), [1])


@pytest.mark.parametrize("name", EXACT)
def test_roots_and_quotients_export_exactly(name):
    described, x = export(EXACT[name], 2), points(0.3)
    values = described.lift(x)
    assert described.exact
    np.testing.assert_allclose(values[:, described.outputs], EXACT[name](x))
    assert violation(described, values).max() < 1e-10
    for variable in range(2, len(described.variables)):
        assert violation(described, values + 0.1 * np.eye(values.shape[1])[variable]).min() > 1e-6


def test_the_other_root_is_no_solution():
    assert violation(export(torch.sqrt, 1), np.array([4.0, -2.0])) == 2


@pytest.mark.parametrize("name", ENCLOSED)
@pytest.mark.parametrize("box", [None, (-3, 3), (0.2, 0.9), (0, 1), (2, 3), (-900, 900), (499, 500)], ids=str)
def test_enclosures_hold(name, box):
    described = export(ENCLOSED[name], 2, bounds=box and [box] * 2)
    values = described.lift(points(*box or ()))
    values = values[np.abs(values).max(axis=1) < 1e100]
    assert not described.exact
    assert all(np.isfinite(p.coefficients).all() for p in described.equalities + described.inequalities)
    assert (violation(described, values) <= 1e-12 * (1 + np.abs(values).max(axis=1)) ** 2).all()


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log"])
def test_enclosures_on_a_box_exclude_wrong_values(name):
    described = export(ENCLOSED[name], 1, bounds=[(0.5, 0.9)])
    for change in -0.3, 0.3:
        values = described.lift(points(0.5, 0.9, 1))
        values[:, described.outputs] += 2 * change
        assert violation(described, values).min() > 1e-3
