"""Lookup tables: each form gives the library's own values, and a continuous one has no jump."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.interpolate
import torch
from scipy.interpolate import (
    CubicSpline,
    PchipInterpolator,
    PPoly,
    RectBivariateSpline,
    RegularGridInterpolator,
    UnivariateSpline,
    interp1d,
    interpn,
    make_interp_spline,
)

from torch_sa._graph.elementary import Reciprocal
from torch_sa._graph.nodes import Activation, Affine, Product
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace
from verify import Plant, reach, verify

GENERATOR = np.random.default_rng(0)
X, Y = np.array([-2.1, -0.7, 0.1, 0.3, 1.0, 1.9]), np.array([0.5, 0.8, 1.7, 2.0])
V, MAP = GENERATOR.normal(size=6), GENERATOR.normal(size=(6, 4))
KNOTS, VALUES, ROWS, GRID = map(torch.tensor, (X, V, Y, MAP))
POINTS = np.concatenate([1.5 * GENERATOR.normal(size=(60, 2)), np.stack(np.meshgrid(X, Y), -1).reshape(-1, 2)])


def has_jump(graph):
    return any(isinstance(node, Activation) and not node.function.is_continuous for node in graph.nodes)


def segment(p, knots=KNOTS, **options):
    i = (torch.searchsorted(knots, p.contiguous(), **options) - 1).clamp(0, len(knots) - 2)
    return i, (p - knots[i]) / (knots[i + 1] - knots[i])


def blended(x, **options):
    i, w = segment(x[..., 0], **options)
    return VALUES[i] * (1 - w) + VALUES[i + 1] * w - x[..., 1]


def held(x):
    i, w = segment(0.3 * x[..., 0] - x[..., 1])
    return torch.lerp(VALUES[i], VALUES[i + 1], w.clamp(0, 1))


def uniform(x):
    t = (x[..., 0] + 1.3) / 0.7
    i = t.floor().long().clamp(0, 4)
    return VALUES[i] + (t - i) * (VALUES[i + 1] - VALUES[i])


def truncated(x):
    t = (x[..., 0].clamp(-1, 2) + 1) / 3 * 5
    i = t.long().clamp(max=4)
    return VALUES[i] + (t - i) * (VALUES[i + 1] - VALUES[i])


def in_kelvin(x):
    t = 350 + 2 * x[..., 0]
    i = (t.long() - 348).clamp(0, 4)
    return torch.lerp(VALUES[i], VALUES[i + 1], t - 348 - i)


def scheduled(x):
    i, w = segment(x[..., 0])
    return (GRID[i, :2] + w[..., None] * (GRID[i + 1, :2] - GRID[i, :2])).mul(x).sum(-1)


def bilinear(x):
    (i, a), (j, b) = segment(x[..., 0]), segment(x[..., 1], ROWS)
    return (
        (1 - b) * ((1 - a) * GRID[i, j] + a * GRID[i + 1, j])
        + b * (1 - a) * GRID[i, j + 1]
        + a * b * GRID[i + 1, j + 1]
    )


def chained(x):
    return blended(torch.stack([uniform(x), x[..., 1]], -1))


def by_slopes(x, slopes=VALUES.diff() / KNOTS.diff()):  # noqa: B008
    i = torch.bucketize(x[..., 0].contiguous(), KNOTS[1:-1])
    return VALUES[i] + slopes[i] * (x[..., 0] - KNOTS[i])


INDEXED = {
    function.__name__: function
    for function in (blended, held, uniform, truncated, in_kelvin, scheduled, bilinear, chained)
}
INDEXED["from the right"] = lambda x: blended(x, right=True)


@pytest.mark.parametrize("name", INDEXED)
def test_interpolation_by_indexing_has_no_jump(name):
    traced = trace(INDEXED[name], [2])
    np.testing.assert_allclose(traced.graph(POINTS)[:, 0], INDEXED[name](torch.tensor(POINTS)), atol=1e-12)
    assert not has_jump(traced.graph)
    assert not any("table" in note for note in traced.notes)


def test_each_stage_of_runge_kutta_has_its_own_table():
    plant = Plant(lambda x, u: torch.stack([x[..., 1], u[..., 0] + blended(x)], -1), 2, 1, dt=0.1, discretisation="rk4")
    assert not has_jump(trace(plant.dynamics, [2, 1]).graph)


def exactly(graph, point):
    tape = list(map(Fraction, point))
    for node in graph.nodes:
        if isinstance(node, Affine):
            totals = list(map(Fraction, node.bias))
            for row, source, weight in zip(node.rows, node.sources, node.weights, strict=True):
                totals[row] += Fraction(weight) * tape[source]
            tape += [total / Fraction(divisor) for total, divisor in zip(totals, node.divisor, strict=True)]
        elif isinstance(node, Product):
            tape += [tape[left] * tape[right] for left, right in node.sources.T]
        else:
            assert node.function in (LeakyReLU(), Reciprocal())
            tape += [max(tape[s], 0) if node.function == LeakyReLU() else 1 / tape[s] for s in node.sources]
    return tape[graph.outputs[0]]


def test_no_entry_or_slope_is_rounded():
    graph = trace(bilinear, [2]).graph
    assert [[exactly(graph, (p, q)) for q in Y] for p in X] == MAP.tolist()


def test_slopes_computed_beforehand():
    traced = trace(by_slopes, [2])
    assert not has_jump(traced.graph)
    assert "counts as rounding" in traced.notes[0]
    np.testing.assert_allclose(traced.graph(POINTS)[:, 0], by_slopes(torch.tensor(POINTS)), atol=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_note_on_gaps_is_that_of_the_module_in_its_own_type(dtype):
    class Table(torch.nn.Linear):
        def forward(self, x):
            return by_slopes(x.double()) if x.dtype == dtype else x[..., 0]

    notes = trace(Table(1, 1), [2]).notes
    assert any("taken to meet" in note for note in notes) == (dtype == torch.float32)


@pytest.mark.parametrize("error", [1e-13, 1e-7, 0.1])
def test_a_real_gap_stays(error):
    slopes = (1 + error) * VALUES.diff() / KNOTS.diff()
    graph = trace(lambda x: by_slopes(x, slopes), [2]).graph
    points = np.concatenate([POINTS, np.nextafter(POINTS, 9)])
    np.testing.assert_allclose(graph(points)[:, 0], by_slopes(torch.tensor(points), slopes), rtol=0, atol=2e-14)
    assert has_jump(graph)


def test_an_index_out_of_range_stays_undefined():
    def table(x):
        i = torch.bucketize(x[..., 0].contiguous(), torch.tensor([-1.0, 0.0, 50.0]))
        return VALUES[:3][i] + 0 * x[..., 0] + torch.tensor([0.0, 1, 2, 2])[i] * x[..., 1].sqrt()

    values = trace(table, [2]).graph([[0.5, 1], [51, 1], [-2, -1]])[:, 0]
    assert np.isfinite(values).tolist() == [True, False, False]


def on_first(interpolator):
    return lambda x: interpolator(x[0])


LIBRARIES = {
    "interp": lambda x: np.interp(x, X, V),
    "interp, lists": lambda x: np.interp(x[0], [1, 2, 4], [0, 3, 1], left=0, right=1),
    "interp, nested": lambda x: np.interp(x[1], Y, [np.interp(x[0], X, column) for column in MAP.T]),
    "interp, ends (jump)": lambda x: np.interp(x[0], X, V, left=-3, right=np.nan),
    "interp, period (jump)": lambda x: np.interp(x[0], [0, 1, 2.5, 3], [1, 0, 2, 1], period=3),
    "grid": RegularGridInterpolator((X, Y), MAP, bounds_error=False, fill_value=None),
    "grid, descending": RegularGridInterpolator((X[::-1], Y), np.stack([MAP, MAP**2], -1), bounds_error=False),
    "grid, cubic": RegularGridInterpolator((X, Y), MAP, "cubic", bounds_error=False, fill_value=None),
    "grid, nearest (jump)": RegularGridInterpolator((X, Y), MAP, "nearest", bounds_error=False, fill_value=7.0),
    "interpn": lambda x: interpn((X, Y), MAP, (x[0], x[1]), bounds_error=False),
    "interpn, by module": lambda x: scipy.interpolate.interpn((X, Y), MAP, np.array([x[1], x[0]]), bounds_error=False),
    "interp1d": on_first(interp1d(X, MAP.T, fill_value="extrapolate")),
    "interp1d, held": on_first(interp1d(X, V, "cubic", bounds_error=False, fill_value=(V[0], V[-1]))),
    "interp1d, previous (jump)": on_first(interp1d(X, V, "previous", fill_value="extrapolate")),
    "interp1d, next (jump)": on_first(interp1d(X, V, "next", bounds_error=False, fill_value=0.0)),
    "cubic spline": on_first(CubicSpline(X - 5, MAP)),
    "pchip": on_first(PchipInterpolator(X + 2.2, V, extrapolate=False)),
    "b-spline": on_first(make_interp_spline(Y, V[:4], k=2)),
    "univariate": on_first(UnivariateSpline(X, V, s=0, ext="const")),
    "bivariate": lambda x, spline=RectBivariateSpline(X, Y, MAP, ky=1): spline.ev(x[0], x[1]) + spline(*x)[0, 0],  # noqa: B008
}


@pytest.mark.parametrize("name", LIBRARIES)
def test_numpy_and_scipy(name):
    expected = np.array([np.ravel(LIBRARIES[name](point)) for point in POINTS])
    graph = trace(LIBRARIES[name], [2]).graph
    np.testing.assert_allclose(graph(POINTS), expected, rtol=1e-10, atol=1e-11)
    assert has_jump(graph) == ("jump" in name)
    assert scipy.interpolate.interpn is interpn
    assert "__call__" not in vars(interp1d)


def quantised(x):
    return torch.fake_quantize_per_tensor_affine(x[..., 0], 0.1, 3, 0, 7)


def beta_mode(x):
    return torch.distributions.Beta(2 + x[..., 0], 1 + x[..., 1]).mode


@pytest.mark.parametrize(
    "function",
    [
        *(held, bilinear, quantised, beta_mode),
        *(
            LIBRARIES[name]
            for name in ("interp, nested", "interp, period (jump)", "grid, cubic", "grid, nearest (jump)")
        ),
        *(LIBRARIES[name] for name in ("interp1d, held", "b-spline")),
    ],
)
def test_a_tube_encloses_the_step_across_knots(function):
    answer = reach(function, Plant.linear(np.zeros((2, 2)), [1, 0]), [(-0.1, 0.5), (0.7, 0.9)], steps=1)
    values = [
        float(np.ravel(function(torch.tensor(x)))[0]) for x in GENERATOR.uniform([-0.1, 0.7], [0.5, 0.9], (99, 2))
    ]
    low, high = answer.tube[1, 0]
    assert answer.certified
    assert -np.inf < low <= min(values) <= max(values) <= high < np.inf


def test_a_table_that_is_defined_only_far_from_zero():
    table = RegularGridInterpolator((350 + X, 1e-3 * Y), MAP)
    graph = trace(lambda x: table(x), [2]).graph
    np.testing.assert_allclose(graph([[350, 1e-3], [340, 1e-3]])[:, 0], [table([350, 1e-3])[0], np.nan])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.interp(x[0], [0, 1, 1], [0, 1, 2]), "'numpy.interp'.*rising order"),
        (lambda x: np.interp(0.5, x, [0, 1]), "knots that depend on the input"),
        (lambda x: np.interp(x[0], [0, 1], [0, np.nan]), "finite"),
        (lambda x: np.interp(x[0], [0, 1], [0, 1, 2]), "one entry for each knot"),
        (RegularGridInterpolator((X, Y), MAP, "pchip"), "'RegularGridInterpolator'.*'pchip'"),
        (on_first(PPoly(np.ones((2, 3)), Y)), "do not meet"),
        (lambda x: CubicSpline(X, V)(x[0], 1), "derivative"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(TraceError, match=message):
        trace(function, [2])


STOPS = torch.linspace(-2, 2, 41, dtype=torch.float64)
FORCES = STOPS + 0.3 * STOPS**3


def indexed_spring(p):
    i, w = segment(p, STOPS)
    return FORCES[i] + w * (FORCES[i + 1] - FORCES[i])


@pytest.mark.parametrize("spring", [indexed_spring, lambda p: np.interp(p, STOPS, FORCES)])
def test_a_table_of_41_knots_gets_a_region(spring):
    plant = Plant(
        lambda x, u: torch.stack([x[..., 1], u[..., 0] - spring(x[..., 0])], -1), 2, 1, dt=0.1, discretisation="euler"
    )
    assert verify([-1, -2], plant, bounds=[(-1, 1)] * 2, method="flow").volume() > 3


def test_a_plant_with_a_scipy_table_is_proved_and_has_gradients():
    drag = RegularGridInterpolator((X, Y - 1), 0.1 * np.add.outer(X, Y - 1))
    plant = Plant(lambda x, u: np.array([x[1], u[0] - drag((x[0], x[1]))]), 2, 1, dt=0.1, discretisation="euler")
    x = torch.full((3, 2), 0.2, dtype=torch.float64, requires_grad=True)
    plant(x, torch.zeros(3, 1, dtype=torch.float64))[:, 1].sum().backward()
    np.testing.assert_allclose(x.grad, [[-0.01, 0.99]] * 3)
    assert reach([-1, -2], plant, [(-0.2, 0.2)] * 2).certified


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PPoly([[0, 0, 0, 1], [1, 1, 1, 1], [-100, 0, 55, 50.01]], [-100, 0, 50, 50.01, 1e6]), "do not meet"),
        (interp1d([0, 5e6], [0, 1], "zero", bounds_error=False, fill_value=(0, 1)), "no width"),
    ],
)
def test_a_spline_is_refused_for_a_jump_that_no_trial_finds(table, message):
    with pytest.raises(TraceError, match=message):
        trace(on_first(table), [2])


def test_a_far_limit_does_not_make_a_jump_pass_for_rounding():
    edges, lifts = (torch.tensor(part, dtype=torch.float64) for part in ([50, 50 + 2**-7], [0, 0.1, 0]))

    def notched(x):
        x = x.clamp(-1e18, 1e18)
        return x + lifts[torch.bucketize(x, edges)]

    np.testing.assert_allclose(trace(notched, [1]).graph([[50.005]]), [[50.105]])
