"""Gains and linear systems as controllers that can be traced."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._graph.nodes import Floats


class Gain:
    def __init__(self, matrix: Floats) -> None:
        self.matrix = torch.from_numpy(matrix)

    def __call__(self, y: Tensor) -> Tensor:
        return y @ self.matrix.to(y).T


class StateSpace:
    """(u, next state) = matrix @ (y, state)."""

    def __init__(self, matrix: Floats, n_states: int) -> None:
        self.gain, self.n_states = Gain(matrix), n_states

    def __call__(self, y: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        both = self.gain(torch.cat([y, state], -1))
        return both[..., : -self.n_states], both[..., -self.n_states :]


def is_system(candidate: Any) -> bool:
    """The class is asked for poles, as SciPy computes them on access and fails if there are several outputs."""
    return hasattr(type(candidate), "poles") and hasattr(candidate, "dt")


def is_gain(candidate: Any) -> bool:
    return not callable(candidate) and (isinstance(candidate, Real | list | tuple) or hasattr(candidate, "__array__"))


def from_system(system: Any) -> tuple[Callable[..., Any], tuple[int, ...]]:
    """The function and the shape of its D. A transfer function gets the states that its own library chooses."""
    if not all(hasattr(system, name) for name in "ABCD"):
        try:
            system = system.to_ss()
        except (AttributeError, NotImplementedError, TypeError, ValueError) as fault:
            raise ValueError(f"the controller cannot be put in state-space form: {fault}") from None
    a, b, c, d = (_finite(getattr(system, name), f"the controller's {name}") for name in "ABCD")
    if not (b.any() or c.any()):  # SciPy gives a static system one state that nothing touches
        return Gain(d), d.shape
    require_discrete(system, "discretise it with control.c2d, or SciPy's to_discrete")
    return StateSpace(np.block([[d, c], [b, a]]), len(a)), d.shape


def require_discrete(system: Any, advice: str) -> None:
    if not system.dt:
        raise ValueError(f"the controller is in continuous time (its dt is {system.dt}); {advice}")


def as_function(controller: Any, n_inputs: int) -> Callable[..., Any]:
    """The controller as `verify` reads it, where no plant says how many outputs it has."""
    if is_system(controller):
        function, shape = from_system(controller)
    elif is_gain(controller):
        matrix = _finite(controller.detach().double() if isinstance(controller, Tensor) else controller, "the gain")
        matrix = matrix.reshape((-1, 1) if n_inputs == 1 else (1, -1)) if matrix.ndim < 2 else matrix
        function, shape = Gain(matrix), matrix.shape
    elif (library := type(controller).__module__.partition(".")[0]) in ("casadi", "control"):
        raise TypeError(f"a nonlinear controller from {library} has no C code. Write it in torch, and prove that")
    else:
        return controller
    if shape[1:] != (n_inputs,):
        raise ValueError(f"the controller has shape {shape}, but needs a column for each of its {n_inputs} inputs")
    return function


def _finite(given: Any, role: str) -> Floats:
    if np.iscomplexobj(given) or not np.isfinite(matrix := np.asarray(given, dtype=float).copy()).all():
        raise ValueError(f"{role} must hold finite real numbers")
    return matrix
