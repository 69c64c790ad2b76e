"""From dx/dt to one step of length dt, during which the input is held."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from verify._model.names import suggestion
from verify._model.numbers import number, real_type
from verify._model.plants.integration import Rate, integrate
from verify._model.plants.uncertainty import in_one_batch

Dynamics = Callable[..., Tensor]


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


EXACT = "exact"
_STEPS = {"euler": _euler, "midpoint": _midpoint, "heun": _heun, "rk4": _rk4, EXACT: integrate}
LINEAR_SCHEMES = ("zoh", "tustin")
_READ_AS, _DISCRETISED = "The plant was read as", "The proof is for the discretised model"


def read_step(dt: Any, scheme: Any) -> float | None:
    """The length of a step, or None if the plant is discrete already."""
    if dt is None and scheme is None:
        return None
    choices = f"{', '.join(map(repr, _STEPS))} or, for a linear plant, {' or '.join(map(repr, LINEAR_SCHEMES))}"
    if scheme is None:
        raise ValueError(f"dt needs a discretisation: {choices}. If the dynamics give the next state, pass neither")
    if not isinstance(scheme, str) or scheme not in (*_STEPS, *LINEAR_SCHEMES):
        hint = suggestion(scheme, [*_STEPS, *LINEAR_SCHEMES])
        raise ValueError(f"the discretisation {scheme!r} is unknown{hint}; use {choices}")
    if dt is None:
        raise ValueError(f"the discretisation {scheme!r} needs dt, the length of a step")
    if not (step := number(dt, "dt")) > 0:
        raise ValueError(f"dt must be positive, not {step:g}")
    return step


def reading(dt: float | None, scheme: str | None) -> str:
    """The note that says how a plant's function, matrices or equations were read."""
    if dt is None:
        return f"{_READ_AS} giving the next state. If it gives rates, pass dt and discretisation."
    if scheme == EXACT:
        return f"{_READ_AS} rates, dx/dt, and is followed in continuous time (exact, dt = {dt!r}, input held)."
    return (
        f"{_READ_AS} rates, dx/dt. {_DISCRETISED} ({scheme}, dt = {dt!r}, input held), "
        "not for the plant in continuous time."
    )


def with_reading(notes: Sequence[str]) -> tuple[str, ...]:
    """A stored certificate's notes. Where they name no reading, the plant was read as giving the next state."""
    has_reading = any(note.startswith((_READ_AS, _DISCRETISED)) for note in notes)
    return tuple(notes) if has_reading else (reading(None, None), *notes)


class Stepped:
    """One step of a scheme along dx/dt = derivative(x, u), with the input and any named values held."""

    def __init__(self, derivative: Dynamics, dt: float, scheme: str) -> None:
        self.rates, self.dt, self.scheme = Rates(derivative), dt, scheme

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        if values or self.scheme == EXACT:
            x, u = in_one_batch([x.to(torch.promote_types(real_type(x), u.dtype)), u], values)
        return _STEPS[self.scheme](lambda state: self.rates(state, u, **values), x, self.dt)


class Rates:
    """The user's dx/dt. Its arguments are used again, so it gets copies; and a wrong shape must not broadcast."""

    def __init__(self, derivative: Dynamics) -> None:
        self.derivative = derivative

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        rate = self.derivative(x.clone(), u.clone(), **values)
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
