"""Activations that users describe themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from flint import arb
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function_unary

from torch_sa._graph.nonlinearities import REGISTRY, Nonlinearity
from torch_sa._polynomial import Polynomial
from torch_sa._trace.errors import Unsupported

Layer = TypeVar("Layer", bound=nn.Module)

_DESCRIPTIONS: dict[type[nn.Module], Callable[[Any], Nonlinearity]] = {}
_SLACK = 1e-9


def register_activation(layer: type[Layer], describe: Callable[[Layer], Nonlinearity]) -> None:
    """Trace every module of the class `layer` as the scalar function `describe(module)`.

    Proofs trust the `Nonlinearity`. Tracing tests it on samples, which finds slips but proves nothing.
    See docs/tracing.md#an-activation-of-your-own.
    """
    if not (isinstance(layer, type) and issubclass(layer, nn.Module)) or layer.forward is nn.Module.forward:
        raise TypeError(f"layer must be a subclass of torch.nn.Module with a forward method, not {layer!r}")
    if not callable(describe):
        raise TypeError(f"describe must be a function from the module to its Nonlinearity, not {describe!r}")
    _DESCRIPTIONS[layer] = describe


def description(module: nn.Module) -> Nonlinearity | None:
    """The function that the module's own class is registered to compute, if it is."""
    describe = _DESCRIPTIONS.get(type(module))
    return describe(module) if describe else None


def registered_call(x: Tensor, *, function: Nonlinearity, forward: Callable[[Tensor], Tensor]) -> Tensor:
    """forward(x), in a form that the tracer can intercept."""
    if has_torch_function_unary(x):
        return handle_torch_function(registered_call, (x,), x, function=function, forward=forward)
    return forward(x)


@contextmanager
def announcing_activations() -> Iterator[None]:
    """Route each registered class's forward through `registered_call`. Hooks and subclasses are traced around it."""
    with ExitStack() as stack:
        for layer, describe in _DESCRIPTIONS.items():
            if "forward" in vars(layer):
                stack.callback(setattr, layer, "forward", layer.forward)
            else:
                stack.callback(delattr, layer, "forward")
            layer.forward = _announced(layer.forward, describe)
        yield


def _announced(forward: Callable[..., Tensor], describe: Callable[[Any], Nonlinearity]) -> Callable[..., Tensor]:
    @wraps(forward)
    def announced(self: nn.Module, x: Tensor) -> Tensor:
        if not isinstance(function := describe(self), Nonlinearity):
            raise TypeError(f"the function registered for {type(self).__name__} gave {function!r}, not a Nonlinearity")
        return registered_call(x, function=function, forward=lambda v: forward(self, v))

    return announced


@cache
def require_consistent(function: Nonlinearity) -> None:
    """Refuse a nonlinearity whose bounds or constraints contradict its own values on a grid."""
    if REGISTRY.get(getattr(function, "name", "")) is not type(function):
        raise Unsupported("needs a class attribute `name` of its own, by which certificates refer to it")
    side = np.geomspace(1e-2, 30, 60)
    v = torch.from_numpy(np.r_[-side[::-1], 0, side])
    is_defined = function(v).isfinite()
    for point in v[~is_defined].tolist():
        if function.is_total or function.value(arb(point)).is_finite() or function.slope(arb(point)).is_finite():
            raise Unsupported(
                f"is undefined at {point:.6g}. Set `is_total` to False, and return balls that are not finite there"
            )
    v = v[is_defined]
    points, values = v.tolist(), function(v).tolist()
    (low, high), (gentlest, steepest) = function.limits(), function.slope_limits()
    for i, (point, value) in enumerate(zip(points, values, strict=True)):
        near = arb(value, _SLACK * (1 + abs(value)))
        if not function.value(arb(point)).overlaps(near) or near < low or near > high:
            raise Unsupported(f"is {value:.6g} at {point:.6g}, outside its own value() or limits(). Correct them")
        for j in range(i + 1, len(points), 13):
            chord = (values[j] - near) / (points[j] - point)
            span = arb(point).union(arb(points[j]))
            if not (function.value(span).overlaps(near) and function.slope(span).overlaps(chord)):
                raise Unsupported(f"leaves its own value() or slope() on [{point:.6g}, {points[j]:.6g}]. Correct them")
            if chord < gentlest or chord > steepest:
                raise Unsupported(f"has the slope {float(chord):.6g}, outside its own slope_limits(). Correct them")
    for left, right in pairwise(map(arb, points)):
        bend = (function.slope(right) - function.slope(left)) / (right - left)
        if (curvature := function.curvature(left.union(right))) is not None and not curvature.overlaps(bend):
            raise Unsupported(f"leaves its own curvature() on [{float(left):.6g}, {float(right):.6g}]. Correct it")
    lifted = torch.stack([v, function(v), *function.auxiliaries(v)], -1).numpy()
    argument, output, *auxiliaries = map(Polynomial.variable, range(lifted.shape[1]))
    equalities, inequalities = function.constraints(argument, output, auxiliaries) or ([], [])
    for constraint in [*equalities, *(-equality for equality in equalities), *inequalities]:
        size = Polynomial(constraint.monomials, abs(constraint.coefficients.astype(float)))(abs(lifted))
        if not (constraint(lifted) >= -_SLACK * (1 + size)).all():
            raise Unsupported("has values that break its own constraints(). Correct them")
