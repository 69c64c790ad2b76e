"""Tracing linear systems, cross products, and inverse trigonometric and hyperbolic functions."""

import math

import numpy as np
import pytest
import torch
from torch import linalg

from torch_sa._graph.nodes import Activation
from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace

FIXED = torch.tensor([[0.0, 0.3, 1.0], [0.7, 0.1, 0.0], [0.2, -0.9, 0.4]], dtype=torch.float64)


def points(width=3):
    return torch.from_numpy(np.random.default_rng(0).uniform(-2, 2, (100, width)))


def functions(graph):
    return {node.function for node in graph.nodes if isinstance(node, Activation)}


def matrix(*rows):
    return torch.stack([torch.stack(torch.broadcast_tensors(*row), -1) for row in rows], -2)


def mass(x):
    """That of a chain of pendulums."""
    links = torch.arange(x.shape[-1], 0, -1)
    return torch.minimum(links[:, None], links) * (x[..., :, None] - x[..., None, :]).cos()


def general(x):
    return FIXED + 0.1 * x[..., :, None].sin() * x[..., None, :].cos()


def cycle(x):
    """Regular everywhere, though its diagonal is zero at the origin."""
    return torch.diag_embed(0.5 * x.sin()) + torch.eye(x.shape[-1]).roll(1, 0)


OPERATIONS = {
    **{name: getattr(torch, name) for name in ("atan", "asin", "acos", "sinh", "cosh", "asinh", "acosh", "atanh")},
    **{name: getattr(torch, name) for name in ("erf", "erfc", "log2", "log10", "exp2", "logit", "deg2rad", "rad2deg")},
    "aliases in place": lambda x: x.clone().arctan_().sinh_().arcsinh_().atan2_(x.flip(-1)),
    "logit with eps": lambda x: x.logit(0.01),
    "atan2": lambda x: torch.atan2(x, x.roll(1, -1)),
    "atan2 of constants": lambda x: torch.atan2(x, torch.tensor([2.0, -1.0, 0.0])) + torch.tensor(-0.5).atan2(x),
    "wrapped angle": lambda x: torch.atan2((3 * x).sin(), (3 * x).cos()),
    "without NaN": lambda x: x.fmax(x.sin()) + x.fmin(x.cos()).nan_to_num(),
    "hypot": lambda x: x.hypot(x.flip(-1)),
    "varying exponent": lambda x: 2**x + (3 + x.sin()) ** x.tanh(),
    "cross": lambda x: torch.cross(x, x.sin(), -1) + linalg.cross(FIXED[:1], x),
    "cross down columns": lambda x: general(x).cross(mass(x), 1).flatten(1),
    "solve": lambda x: linalg.solve(mass(x), x),
    "solve a general matrix": lambda x: linalg.solve(general(x), mass(x)[..., :2]).flatten(1),
    "solve on the right": lambda x: linalg.solve(general(x), x[:, None], left=False)[:, 0],
    "solve a constant matrix": lambda x: linalg.solve(FIXED, x.T).T,
    "solve for a constant": lambda x: linalg.solve_ex(general(x), FIXED[0]).result,
    "inv": lambda x: (linalg.inv(general(x)) + mass(x).inverse() + linalg.matrix_power(cycle(x), -2)).flatten(1),
    "det": lambda x: linalg.det(general(x)) + mass(x).det(),
    "slogdet": lambda x: torch.stack(linalg.slogdet(general(3 * x) - 0.5 * mass(x)), -1),
    "logdet": lambda x: (general(x) + torch.diag_embed(x)).logdet(),
    "cholesky": lambda x: linalg.cholesky(mass(x) + FIXED.triu(1)).flatten(1),
    "upper cholesky": lambda x: linalg.cholesky(mass(x), upper=True).flatten(1),
    "cholesky_solve": lambda x: torch.cholesky_solve(x[..., None], linalg.cholesky(mass(x)))[..., 0],
    "cholesky_inverse": lambda x: torch.cholesky_inverse(mass(x), upper=True).flatten(1),
    "triangular": lambda x: linalg.solve_triangular(mass(x), general(x), upper=True, left=False).flatten(1),
    "unit": lambda x: linalg.solve_triangular(general(x), mass(x), upper=False, unitriangular=True).flatten(1),
    "pinv": lambda x: (linalg.pinv(general(x)[:, :2]) + general(x)[..., :2].pinverse().mT).flatten(1),
    "lstsq": lambda x: linalg.lstsq(general(x)[..., :2], x).solution,
    "trace": lambda x: torch.stack([torch.outer(row, row.sin()).trace() for row in x]),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_graph_has_the_same_values_and_the_same_gaps(name):
    function, x = OPERATIONS[name], points()
    np.testing.assert_allclose(trace(function, [3]).graph(x), function(x).reshape(len(x), -1), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("build", "size"), [(cycle, 2), (cycle, 4), (cycle, 7), (mass, 7)])
def test_a_regular_matrix_has_no_pole(build, size):
    def function(x):
        return linalg.solve(build(x), 1 + x)

    x = torch.cat([torch.zeros(1, size), points(size)])
    np.testing.assert_allclose(trace(function, [size]).graph(x), function(x), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("corner", [lambda v: v, lambda v: v * v, lambda v: 0 * v], ids=["odd", "square", "zero"])
def test_a_symmetric_matrix_may_have_a_zero_leading_entry(corner):
    def function(x):
        v, one = x[..., 0], torch.ones(len(x))
        return linalg.solve(matrix([corner(v), one], [one, 0.1 * v.cos()]), 1 + x)

    np.testing.assert_allclose(trace(function, [2]).graph([0.0, 0.0]), [0.9, 1.0])


def test_the_whole_result_is_undefined_where_torch_fails():
    assert np.isnan(trace(lambda x: linalg.solve(torch.diag_embed(x), x)[..., 1], [2]).graph([0.0, 1.0]))
    assert np.isnan(trace(lambda x: linalg.cholesky(torch.diag_embed(x))[..., 0, 0], [2]).graph([1.0, -1.0]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: linalg.solve(torch.ones(3, 3), x.T).T, "singular"),
        (lambda x: linalg.pinv(general(x), rtol=0.1).flatten(1), "singular values"),
        (lambda x: x * linalg.cholesky_ex(mass(x)).info[:, None], "no expression"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(TraceError, match=message):
        trace(function, [3])


def test_atan2_is_smooth_but_for_its_cut():
    graph = trace(lambda x: torch.atan2(x[..., 0], x[..., 1]), [2]).graph
    assert {function.name for function in functions(graph)} == {"sqrt", "reciprocal", "atan"}
    np.testing.assert_allclose(graph([[0, 1], [1, 0], [-1, 0]])[:, 0], [0, math.pi / 2, -math.pi / 2])
    assert np.isnan(graph([[0, -1], [0, 0]])).all()


def test_the_angle_of_a_sine_and_cosine_is_defined_on_the_cut():
    graph = trace(lambda x: torch.atan2(x.sin(), x.cos()), [1]).graph
    np.testing.assert_allclose(abs(graph([[math.pi], [-math.pi]])), math.pi)
