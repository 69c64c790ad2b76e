"""NumPy's `interp` and SciPy's interpolators, on tensors. Each takes the arguments of the function that it follows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._trace.arrays import FUNCTIONS, Array, is_traced, to_tensor
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.tables.splines import Knots, evaluate, outside


def _argument(value: Any) -> Tensor:
    return to_tensor(value).double().as_subclass(Array)


def _numbers(value: Any) -> Any:
    """A table as an array, or as a tensor if it depends on the input."""
    if is_traced(value):
        return _argument(value)
    if np.iscomplexobj(numbers := np.asarray(value)) or not np.isfinite(numbers).all():
        raise Unsupported("has a table whose entries are not all real and finite. Fill the gaps")
    return numbers.astype(float)


def _knots(points: Any, extended: bool = False) -> Knots:
    if is_traced(points):
        raise Unsupported("has knots that depend on the input. Scale the argument instead")
    return Knots(np.asarray(points).astype(float), bool(extended))


def _linear(axes: list[Knots], values: Any, arguments: Sequence[Tensor]) -> Tensor:
    if tuple(values.shape[: len(axes)]) != tuple(len(axis.points) for axis in axes):
        raise ValueError(f"a table of shape {tuple(values.shape)} does not have one entry for each knot")
    for position, axis in enumerate(axes):
        values = axis.of_values(values.swapaxes(0, position)).swapaxes(0, position)
    return evaluate(axes, to_tensor(values), arguments)


def _staircase(edges: list[Any], values: Any, arguments: Sequence[Tensor], *, right: bool = False) -> Tensor:
    pairs = zip(arguments, edges, strict=True)
    indices = tuple(torch.bucketize(t.reshape(-1).contiguous(), to_tensor(part), right=right) for t, part in pairs)
    return _argument(values)[indices].reshape((*arguments[0].shape, *values.shape[len(edges) :]))


def _midpoints(axis: Knots) -> Any:
    return axis.points[1:] / 2 + axis.points[:-1] / 2


def _spline(
    knots: Sequence[Any], coefficients: Any, degrees: Sequence[int], arguments: Sequence[Tensor], extended: bool
) -> tuple[Tensor, list[Knots]]:
    """A product of B-splines, and its axes."""
    from scipy.interpolate import BSpline

    weights, axes = _numbers(coefficients), []
    for position, (t, k) in enumerate(zip(knots, degrees, strict=True)):
        points, repeats = np.unique(t[k : len(t) - k], return_counts=True)
        axes.append(axis := _knots(points, extended))
        if max(repeats[0], repeats[-1]) > 1:
            raise Unsupported("has an outer piece of no width, where it may jump. For steps, use kind='previous'")
        spline = BSpline(t, weights.swapaxes(0, position), k)
        derivatives = np.array([spline(axis.points[:-1], d) for d in range(k + 1)])
        weights = axis.of_pieces(derivatives, meet=repeats.max() <= k).swapaxes(0, position)
    return evaluate(axes, to_tensor(weights), arguments), axes


def _beyond(y: Tensor, axes: Sequence[Knots], arguments: Sequence[Tensor], fill: Any) -> Tensor:
    for axis, t in zip(axes, arguments, strict=True):
        y = outside(y, t, axis, fill, fill)
    return y


def _placed(y: Tensor, t: Tensor, axis: int) -> Tensor:
    """The result with the argument's dimensions where the table has its knots."""
    return y.movedim(tuple(range(t.ndim)), tuple(range(axis, axis + t.ndim))) if t.ndim and axis else y


def _require_plain(*orders: Any) -> None:
    if any(np.any(order) for order in orders):
        raise Unsupported("is asked for a derivative. Make that a spline of its own, with derivative()")


def _unless_held(fill: Any, end: Any) -> Any:
    """The value beyond an end, or None if it is the table's own, which then has no jump."""
    if is_traced(fill):
        raise Unsupported("has a value beyond its ends that depends on the input. Use np.where")
    return None if fill is None or (not is_traced(end) and np.all(fill == end)) else fill


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: float | None = None) -> Tensor:
    t, values = _argument(x), _numbers(fp)
    if period is not None:
        period = abs(period)
        points, first = np.unique(np.asarray(xp) % period, return_index=True)
        if is_traced(values) or not np.array_equal(
            values, values[first][np.searchsorted(points, np.asarray(xp) % period)]
        ):
            raise Unsupported("needs one constant value at each point of its period")
        t, xp = t % period, np.r_[points[-1] - period, points, points[0] + period]
        values, left, right = values[np.r_[first[-1], first, first[0]]], None, None
    axis = _knots(xp)
    return outside(
        _linear([axis], values, [t]), t, axis, _unless_held(left, values[0]), _unless_held(right, values[-1])
    )


def _interp1d(self: Any, x: Any) -> Tensor:
    t, kind, extended = _argument(x), self._kind, isinstance(self.fill_value, str)
    axis, values = _knots(self.x, extended), _numbers(np.moveaxis(self.y, self.axis, 0))
    if kind == "linear":
        y = _linear([axis], values, [t])
    elif kind == "spline":
        spline = self._spline
        y, _ = _spline([spline.t], spline.c.reshape(-1, *values.shape[1:]), [spline.k], [t], extended)
    else:
        edges = axis.points[1:] if kind == "previous" else axis.points[:-1] if kind == "next" else _midpoints(axis)
        y = _staircase([edges], values, [t], right=kind in ("previous", "nearest-up"))
    if not extended:
        fill = math.nan if self.bounds_error else self.fill_value
        below, above = fill if isinstance(fill, tuple) and len(fill) == 2 else (fill, fill)
        y = outside(y, t, axis, _unless_held(below, values[0]), _unless_held(above, values[-1]))
    return _placed(y, t, self.axis)


def _coordinates(xi: Any, count: int) -> list[Tensor]:
    if isinstance(xi, tuple) and len(xi) > 1:
        parts = list(torch.broadcast_tensors(*map(_argument, xi)))
    else:
        points = _argument(xi[0] if isinstance(xi, tuple) else xi)
        parts = list((points.reshape(-1, count) if points.ndim == 1 else points).unbind(-1))
    if len(parts) != count:
        raise ValueError(f"the points have dimension {len(parts)}, but the table has dimension {count}")
    return parts


def _regular_grid(self: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Tensor:
    _require_plain(nu)
    method, fill = method or self.method, math.nan if self.bounds_error else self.fill_value
    axes, values = [_knots(points, fill is None) for points in self.grid], _numbers(self.values)
    arguments = _coordinates(xi, len(axes))
    if method in ("linear", "slinear"):
        y = _linear(axes, values, arguments)
    elif method == "nearest":
        y = _staircase([_midpoints(axis) for axis in axes], values, arguments)
    elif method in ("cubic", "quintic") and method == self.method:
        y, _ = _spline(self._spline.t, self._spline.c, self._spline.k, arguments, fill is None)
    else:
        raise Unsupported(f"has the method {method!r}. Build it with 'linear', 'nearest', 'cubic' or 'quintic'")
    return _beyond(y, axes, arguments, fill)


def _interpn(
    points: Any, values: Any, xi: Any, method: str = "linear", bounds_error: bool = True, fill_value: Any = math.nan
) -> Tensor:
    from scipy.interpolate import RegularGridInterpolator

    if is_traced((points, values)):
        raise Unsupported("has a table that depends on the input. Make that input one more axis")
    return _regular_grid(RegularGridInterpolator(points, values, method, bounds_error, fill_value), xi)


def _wrapped(t: Tensor, start: float, stop: float, extrapolate: Any) -> Tensor:
    return float(start) + (t - float(start)) % float(stop - start) if extrapolate == "periodic" else t


def _piecewise_polynomial(self: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Tensor:
    _require_plain(nu)
    extrapolate = self.extrapolate if extrapolate is None else extrapolate
    axis, t = _knots(self.x, extrapolate), _wrapped(_argument(x), self.x[0], self.x[-1], extrapolate)
    derivatives = np.array([math.factorial(d) * part for d, part in enumerate(_numbers(self.c)[::-1])])
    y = evaluate([axis], to_tensor(axis.of_pieces(derivatives)), [t])
    return _placed(_beyond(y, [axis], [t], None if extrapolate else math.nan), t, self.axis)


def _b_spline(self: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Tensor:
    _require_plain(nu)
    extrapolate = self.extrapolate if extrapolate is None else extrapolate
    t = _wrapped(_argument(x), self.t[self.k], self.t[-self.k - 1], extrapolate)
    y, axes = _spline([self.t], self.c, [self.k], [t], bool(extrapolate))
    return _placed(_beyond(y, axes, [t], None if extrapolate else math.nan), t, self.axis)


def _univariate(self: Any, x: Any, nu: int = 0, ext: Any = None) -> Tensor:
    _require_plain(nu)
    mode = self.ext if ext is None else {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    (knots, coefficients, degree), t = self._eval_args, _argument(x)
    y, axes = _spline([knots], coefficients, [degree], [t], mode == 0)
    return _beyond(y, axes, [t], [None, 0.0, math.nan, None][mode])


def _bivariate(self: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Tensor:
    _require_plain(dx, dy)
    first, second = _argument(x), _argument(y)
    arguments = torch.broadcast_tensors(*((first.reshape(-1, 1), second.reshape(1, -1)) if grid else (first, second)))
    *knots, coefficients = self.tck
    shape = [len(t) - k - 1 for t, k in zip(knots, self.degrees, strict=True)]
    return _spline(knots, coefficients[: math.prod(shape)].reshape(shape), self.degrees, arguments, False)[0]


FUNCTIONS[np.interp] = interp
# What follows the call of each class of scipy.interpolate, and of its subclasses.
INTERPOLATORS: dict[str, Callable[..., Tensor]] = {
    "RegularGridInterpolator": _regular_grid,
    "interp1d": _interp1d,
    "PPoly": _piecewise_polynomial,
    "BSpline": _b_spline,
    "UnivariateSpline": _univariate,
    "BivariateSpline": _bivariate,
}
INTERPOLATING_FUNCTIONS: dict[str, Callable[..., Tensor]] = {"interpn": _interpn}
