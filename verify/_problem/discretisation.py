"""From dx/dt to one step of length dt, during which the input is held."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torch_sa._shared import Floats
from verify._problem.names import suggestion
from verify._problem.numbers import number

Dynamics = Callable[[Tensor, Tensor], Tensor]
Rate = Callable[[Tensor], Tensor]


def _euler(rate: Rate, x: Tensor, dt: float) -> Tensor:
    return x + dt * rate(x)


def _midpoint(rate: Rate, x: Tensor, dt: float) -> Tensor:
    return x + dt * rate(x + dt / 2 * rate(x))


def _heun(rate: Rate, x: Tensor, dt: float) -> Tensor:
    first = rate(x)
    return x + dt / 2 * (first + rate(x + dt * first))


def _rk4(rate: Rate, x: Tensor, dt: float) -> Tensor:
    first = rate(x)
    second = rate(x + dt / 2 * first)
    third = rate(x + dt / 2 * second)
    fourth = rate(x + dt * third)
    return x + dt * (first + 2 * second + 2 * third + fourth) / 6  # dt / 6 would round


_EXPLICIT = {"euler": _euler, "midpoint": _midpoint, "heun": _heun, "rk4": _rk4}
LINEAR_SCHEMES = ("zoh", "tustin")


def read_step(dt: Any, scheme: Any) -> float | None:
    """The length of a step, or None if the plant is discrete already."""
    if dt is None and scheme is None:
        return None
    choices = f"{', '.join(map(repr, _EXPLICIT))} or, for a linear plant, {' or '.join(map(repr, LINEAR_SCHEMES))}"
    if scheme is None:
        raise ValueError(f"dt needs a discretisation: {choices}. If the dynamics give the next state, pass neither")
    if not isinstance(scheme, str) or scheme not in (*_EXPLICIT, *LINEAR_SCHEMES):
        hint = suggestion(scheme, [*_EXPLICIT, *LINEAR_SCHEMES])
        raise ValueError(f"the discretisation {scheme!r} is unknown{hint}; use {choices}")
    if dt is None:
        raise ValueError(f"the discretisation {scheme!r} needs dt, the length of a step")
    if not (step := number(dt, "dt")) > 0:
        raise ValueError(f"dt must be positive, not {step:g}")
    return step


class Stepped:
    """One step of an explicit scheme along dx/dt = derivative(x, u)."""

    def __init__(self, derivative: Dynamics, dt: float, scheme: str) -> None:
        self.derivative, self.dt, self.scheme = derivative, dt, scheme

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        return _EXPLICIT[self.scheme](lambda state: self._rate(state, u), x, self.dt)

    def _rate(self, x: Tensor, u: Tensor) -> Tensor:
        """The arguments are used again, so the user's function gets copies; and a wrong shape must not broadcast."""
        rate = self.derivative(x.clone(), u.clone())
        if not isinstance(rate, Tensor):
            raise TypeError(f"dynamics must return dx/dt as one tensor, not as {type(rate).__name__}")
        if x.shape[-1] == 1 and rate.shape == x.shape[:-1]:
            rate = rate[..., None]
        if rate.shape[-x.ndim :] not in (x.shape, np.broadcast_shapes(x.shape, (*u.shape[:-1], 1))[-x.ndim :]):
            raise ValueError(f"dynamics returns dx/dt of shape {tuple(rate.shape)} for x of shape {tuple(x.shape)}")
        return rate


def step_matrices(a: Floats, b: Floats, dt: float, scheme: str) -> tuple[Floats, Floats]:
    """A and B of one step along dx/dt = a x + b u.

    The state keeps its meaning, so Tustin's rule is the trapezoidal one and the output map does not change.
    """
    from scipy import linalg, signal

    n, m = b.shape
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="error", category=linalg.LinAlgWarning):
            a, b, *_ = signal.cont2discrete((a, b, np.zeros((1, n)), np.zeros((1, m))), dt, scheme)
        if np.isfinite(a).all() and np.isfinite(b).all():
            return a, b
    except (ValueError, linalg.LinAlgWarning):
        pass
    cause = "the step overflows" if scheme == "zoh" else "I - A dt / 2 is singular or overflows"
    raise ValueError(f"{scheme!r} cannot discretise this plant with dt = {dt:g}, as {cause}; choose a smaller dt")
