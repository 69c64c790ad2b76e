"""Every continuous nonlinearity against the Taylor series of its definition, at high precision and no tolerance."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from flint import arb, arb_series, ctx

from torch_sa._graph import elementary, rectifiers, smooth, special
from torch_sa._graph.nonlinearities import REGISTRY, Clamp, LeakyReLU
from torch_sa._graph.turning import Turning

BITS = 3200


def logistic(v):
    return 1 / (1 + (-v).exp())


def tanh(v):
    return 2 * logistic(2 * v) - 1


def softplus(v):
    return (1 + v.exp()).log()


def asinh(v):
    return (v + (1 + v * v).sqrt()).log()


DEFINITIONS = {
    LeakyReLU(0.1): lambda v: v if v[0] > 0 else 0.1 * v,
    Clamp(-0.3, 0.7): lambda v: v if -0.3 < v[0] < 0.7 else 0 * v + (0.7 if v[0] > 0 else -0.3),
    smooth.SASoftplus(0.48): lambda v: v / 2 + (0.48 + v * v / 4).sqrt(),
    smooth.SATanh(1.171): lambda v: 1.171 * v / (1 + (1.171 * v) ** 2).sqrt(),
    smooth.SASigmoid(): lambda v: (1 + v / (4 + v * v).sqrt()) / 2,
    smooth.Tanh(): tanh,
    smooth.Sigmoid(): logistic,
    smooth.Softplus(3.0): lambda v: softplus(3 * v) / 3,
    elementary.Sin(): arb_series.sin,
    elementary.Cos(): arb_series.cos,
    elementary.Exp(): arb_series.exp,
    elementary.Sqrt(): arb_series.sqrt,
    elementary.Log(): arb_series.log,
    elementary.Reciprocal(): lambda v: 1 / v,
    special.Atan(): arb_series.atan,
    special.Asin(): arb_series.asin,
    special.Acos(): arb_series.acos,
    special.Sinh(): lambda v: (v.exp() - (-v).exp()) / 2,
    special.Cosh(): lambda v: (v.exp() + (-v).exp()) / 2,
    special.Asinh(): lambda v: asinh(v) if v[0] > 0 else -asinh(-v),
    special.Acosh(): lambda v: (v + (v * v - 1).sqrt()).log(),
    special.Atanh(): lambda v: ((1 + v) / (1 - v)).log() / 2,
    special.Erf(): arb_series.erf,
    rectifiers.GELU(): lambda v: v * (1 + (v / arb(2).sqrt()).erf()) / 2,
    rectifiers.TanhGELU(): lambda v: v * logistic((8 / arb.pi()).sqrt() * (v + 0.044715 * v**3)),
    rectifiers.Mish(): lambda v: v * (1 - 2 / (1 + (1 + v.exp()) ** 2)),
    rectifiers.LogSigmoid(): lambda v: -softplus(-v),
    rectifiers.ELU(): lambda v: v if v[0] > 0 else v.exp() - 1,
    rectifiers.ELU(1.7): lambda v: v if v[0] > 0 else 1.7 * (v.exp() - 1),
}
TURNING = [function for function in DEFINITIONS if isinstance(function, Turning)]
SIZES = [*np.geomspace(1e-300, 1e300, 13), 1e-17, 1e-8, 1e-3, *np.arange(0.1, 4, 0.3), 1 - 1e-9, 1 + 1e-9, 9, 40, 800]


def derivatives(function, v, count):
    series = DEFINITIONS[function](arb_series([v, 1], prec=count))
    return [series[order] * math.factorial(order) for order in range(count)]


def turns(function):
    return [getattr(function, f"{kind}_turns", ()) for kind in ("value", "slope", "curvature")]


def is_smooth(function, low, high):
    start, stop = getattr(function, "domain", (0, math.inf))
    return function.is_total or (start < low and high < stop) or (high < 0 and function.name == "reciprocal")


@cache
def samples(function):
    """Points in rising order, each with the value and two derivatives there."""
    points = {float(sign * size) for size in SIZES for sign in (-1, 1)}.union(*turns(function))
    with ctx.workprec(BITS):
        found = [(v, derivatives(function, arb(v), 3)) for v in sorted(points) if is_smooth(function, v, v)]
    assert all(truth.is_finite() for _, truths in found for truth in truths)
    return found


def enclosures(function, ball):
    return [
        bound for bound in (function.value(ball), function.slope(ball), function.curvature(ball)) if bound is not None
    ]


def test_every_continuous_function_is_tested():
    built_in = {kind for kind in REGISTRY.values() if kind.__module__.startswith("torch_sa") and kind.is_continuous}
    assert built_in == set(map(type, DEFINITIONS))


@pytest.mark.parametrize("bits", [53, 128])
@pytest.mark.parametrize("function", DEFINITIONS, ids=repr)
def test_points_and_narrow_balls(function, bits):
    for v, truths in samples(function):
        for radius in 0, 1e-12 * abs(v):
            with ctx.workprec(bits):
                bounds = enclosures(function, arb(v, radius))
            for bound, truth in zip(bounds, truths, strict=False):
                assert bound.overlaps(truth), v
                if not radius and abs(truth) < 1e300 and (abs(v) < 1e9 or function.name not in ("sin", "cos")):
                    assert bound.rad() < 1e-12 * (1 + abs(truth)) or v in (-0.3, 0.7), v


@pytest.mark.parametrize("function", DEFINITIONS, ids=repr)
def test_wide_balls(function):
    found = samples(function)
    for length in 2, 3, 7, 19, 41:
        for run in (found[start : start + length] for start in range(len(found) - 1)):
            bounds = enclosures(function, arb(run[0][0]).union(arb(run[-1][0])))
            for v, truths in run:
                assert all(map(arb.overlaps, bounds, truths)), (run[0][0], v, run[-1][0])


@pytest.mark.parametrize("function", DEFINITIONS, ids=repr)
def test_limits(function):
    (low, high), (gentlest, steepest) = function.limits(), function.slope_limits()
    for v, (value, slope, _) in samples(function):
        assert not any([value < low, value > high, slope < gentlest, slope > steepest]), v


@pytest.mark.parametrize("function", TURNING, ids=repr)
def test_a_wide_ball_gives_little_more_than_the_range(function):
    found = [(v, truths) for v, truths in samples(function) if 1e-4 < abs(v) < 50 or v == 0]
    for run in (found[start : start + 6] for start in range(len(found) - 1)):
        if function.is_total or min(abs(abs(v) - 1) for v, _ in run) > 1e-3:
            for order, bound in enumerate(enclosures(function, arb(run[0][0]).union(arb(run[-1][0])))):
                values = [float(truths[order]) for _, truths in run]
                assert 2 * bound.rad() <= 1.001 * np.ptp(values) + 1e-12


def has_no_zero(bound, low, high):
    """Whether bisection proves that a function has no zero between two floats."""
    if high - low < 0.05 and not bound(arb(low).union(arb(high))).contains(0):
        return True
    middle = (low + high) / 2
    return high - low > 1e-9 and has_no_zero(bound, low, middle) and has_no_zero(bound, middle, high)


@pytest.mark.parametrize("function", TURNING, ids=repr)
def test_the_turning_points_are_right_and_complete(function):
    """Each has a change of sign within a unit in the last place, and up to 5 there is no other."""
    start, stop = max(function.domain[0] + 0.01, -5), min(function.domain[1] - 0.01, 5)
    for order, points in enumerate(turns(function), 1):

        def derivative(v, offset=0, order=order):
            return derivatives(function, v, order + 2)[order + offset]

        with ctx.workprec(128):
            for point in points:
                step = math.ulp(point or 1)
                assert derivative(arb(point) - step) * derivative(arb(point) + step) < 0
                assert point or derivative(arb(0)).contains(0)
                assert has_no_zero(lambda v: derivative(v, 1), point - 0.1, point + 0.1)
            for low, high in pairwise([start - 0.1, *points, stop + 0.1]):
                assert has_no_zero(derivative, low + 0.1, high - 0.1)
