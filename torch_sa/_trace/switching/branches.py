"""Keeping a branch defined where it is not taken, as in where(x > 1, sqrt(x), x).

A graph computes both branches. So each function that the condition guards gets an argument that is its own wherever
the condition holds, and lies inside its domain elsewhere.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from torch_sa._graph.elementary import Log, Reciprocal, Sqrt
from torch_sa._graph.nonlinearities import LeakyReLU, Nonlinearity
from torch_sa._graph.turning import Turning
from torch_sa._trace.enclosures import Interval
from torch_sa._trace.expressions import Applied, Expressions, Scalar, Sum, Times, Value, is_partial, varies
from torch_sa._trace.sampling import inputs_of, sample
from torch_sa._trace.schedule import needed
from torch_sa._trace.switching.piecewise import read_together

_POSITIVE = 0.0, math.inf
# An argument that comes this near the end of the domain on a sample is taken to reach it.
_NEAR = 1e-9


def protected(e: Expressions, condition: Scalar, branch: Value, other: Value) -> Value:
    """A value that equals the branch wherever the condition holds. What the other branch needs too is left alone."""
    if not is_partial(branch):
        return branch
    branch, shared = e.scalar(branch), set(needed([condition, e.scalar(other)]))
    rebuilt: dict[Scalar, Scalar] = {}
    for scalar in needed([branch]):
        if scalar.is_partial and scalar not in shared:
            sources = tuple(rebuilt.get(source, source) for source in scalar.recipe.sources)
            recipe = replace(scalar.recipe, sources=sources)
            if isinstance(recipe, Applied):
                rebuilt[scalar] = _application(e, condition, recipe.function, sources[0])
            elif isinstance(recipe, Sum | Times) and recipe != scalar.recipe:
                rebuilt[scalar] = _arithmetic(e, recipe)
    return rebuilt.get(branch, branch)


def _arithmetic(e: Expressions, recipe: Sum | Times) -> Scalar:
    if isinstance(recipe, Times):
        return e.exact_product(*recipe.sources)
    return e.sum([(1.0, recipe.bias), *zip(recipe.weights, recipe.sources, strict=True)], recipe.divisor)


def _application(e: Expressions, condition: Scalar, function: Nonlinearity, v: Scalar) -> Scalar:
    if not function.is_total and varies(v):
        if type(function) is Reciprocal:
            return _reciprocal(e, condition, v)
        if type(function) in (Sqrt, Log) or isinstance(function, Turning):
            domain = function.domain if isinstance(function, Turning) else _POSITIVE
            return e.apply(function, _clamped(e, condition, v, domain) or _replaced(e, condition, v, domain) or v)
    return e.apply(function, v)


def _reciprocal(e: Expressions, condition: Scalar, v: Scalar) -> Scalar:
    """1 / v. If v takes both signs this is v / |v|^2, since no continuous stand-in for v could avoid zero."""
    for domain in _POSITIVE, (-math.inf, 0.0):
        if held := _clamped(e, condition, v, domain):
            return e.apply(Reciprocal(), held)
    size = e.apply(LeakyReLU(-1.0), v)
    values = sample([v])
    if (values > _NEAR).all() or (values < -_NEAR).all():
        return e.apply(Reciprocal(), v)
    held = _clamped(e, condition, size, _POSITIVE) or _switched(e, condition, size, 1.0)
    return e.times(v, e.power(held, -2)) if held else e.apply(Reciprocal(), v)


def _clamped(e: Expressions, condition: Scalar, v: Scalar, domain: Interval) -> Scalar | None:
    """v held within its range under the condition, if that is known and lies inside the domain."""
    low, high = _range_under(condition, v)
    is_inside = (domain[0] < low or domain[0] == -math.inf) and (high < domain[1] or domain[1] == math.inf)
    if not (is_inside and low < high):
        return None
    low, high = (limit if math.isfinite(end) else end for limit, end in zip((low, high), domain, strict=True))
    return e.scalar(e.clamp(v, low, high))


def _replaced(e: Expressions, condition: Scalar, v: Scalar, domain: Interval) -> Scalar | None:
    """v under the condition and otherwise a point of the domain, if v is seen to reach the domain's end."""
    values = sample([v])
    if np.all((domain[0] + _NEAR < values) & (values < domain[1] - _NEAR)):
        return None
    return _switched(e, condition, v, domain[0] + 1)


def _switched(e: Expressions, condition: Scalar, v: Scalar, otherwise: float) -> Scalar | None:
    """v under the condition and otherwise a constant, unless the condition says nothing of v's inputs."""
    if inputs_of([condition]).isdisjoint(inputs_of([v])):
        return None
    return e.sum([(1.0, otherwise), (1.0, e.times(condition, e.difference(v, otherwise)))])


def _range_under(condition: Scalar, v: Scalar) -> Interval:
    """Floats on either side of v wherever the condition holds."""
    if (reading := read_together(condition, v)) is None:
        return -math.inf, math.inf
    holds, profile = reading.profiles
    knots = sorted({*holds.knots, *profile.knots, Fraction(0)})
    values: list[Fraction | float] = [profile(knot) for knot in knots if holds(knot)]
    for start, stop in zip([None, *knots], [*knots, None], strict=True):
        inner = knots[0] - 1 if start is None else start
        line = profile.line_after(inner)
        if holds.line_after(inner).offset:
            values += [line(end) for end in (start, stop) if end is not None]
            if line.gain and None in (start, stop):
                values.append(math.inf if (line.gain > 0) == (stop is None) else -math.inf)
    return _float_below(min(values, default=-math.inf)), -_float_below(-max(values, default=math.inf))


def _float_below(number: Fraction | float) -> float:
    nearest = float(number)
    return nearest if nearest <= number else math.nextafter(nearest, -math.inf)
