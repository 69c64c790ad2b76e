"""Controllers that are given as other than a Python function: a gain, a system, a CasADi function, or nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from verify._model.formulas.casadi_function import CasadiController, is_casadi, read_casadi
from verify._model.formulas.tree import Measurement
from verify._model.numbers import finite, floats
from verify._model.plants import systems
from verify._model.plants.nonlinear_systems import NonlinearController, is_nonlinear
from verify._model.plants.plant import Plant

_SIGN = "No minus sign is added."


def read_controller(controller: Any, plant: Plant, n_measurements: int) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """The controller as a function, and notes that say how it was read."""
    shape, measured = (plant.n_inputs, n_measurements), "x" if plant._measures_state else "y"
    if controller is None:
        return _Gain(np.zeros(shape)), ("There is no controller.",)
    if is_casadi(controller):
        if controller.n_in() == 2:
            return CasadiController(controller, n_measurements, plant.n_inputs), ()
        return Measurement(read_casadi(controller, "the controller", [n_measurements], plant.n_inputs)), ()
    if is_nonlinear(controller):
        law = NonlinearController(controller)
        _require_shape((controller.noutputs or shape[0], controller.ninputs), shape)
        if law.n_states:
            _require_discrete(controller, plant._period, "write its update for one step, and give nlsys that dt")
        note = f"The controller is a nonlinear system, from {measured} to u as it stands. {_SIGN}"
        return law if law.n_states else law.static, (note,)
    if systems.is_system(controller):
        note = f"The controller is a linear system, from {measured} to u as it stands. {_SIGN}"
        return _system(controller, shape, plant._period), (note,)
    if not callable(controller) and (isinstance(controller, Real | list | tuple) or hasattr(controller, "__array__")):
        return _Gain(_gain(controller, shape)), (f"The controller is a gain, read as u = K {measured}. {_SIGN}",)
    return controller, ()


class _Gain:
    def __init__(self, matrix: Floats) -> None:
        self.matrix = torch.from_numpy(matrix)

    def __call__(self, y: Tensor) -> Tensor:
        return y @ self.matrix.to(y).T


class _StateSpace:
    """(u, next state) = matrix @ (y, state)."""

    def __init__(self, matrix: Floats, n_states: int) -> None:
        self.gain, self.n_states = _Gain(matrix), n_states

    def __call__(self, y: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        both = self.gain(torch.cat([y, state], -1))
        return both[..., : -self.n_states], both[..., -self.n_states :]


def _gain(given: Any, shape: tuple[int, int]) -> Floats:
    matrix = finite(given, "the gain")
    if matrix.ndim < 2 and matrix.size == math.prod(shape) and 1 in shape:
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(
            f"the gain must have shape {shape}, with a row for each input of the plant and a column for each "
            f"measurement, but has shape {matrix.shape}"
        )
    return matrix


def _system(system: Any, shape: tuple[int, int], period: float | None) -> Callable[..., Any]:
    system = systems.realised(system)
    a, b, c, d = (floats(getattr(system, name), f"the controller's {name}") for name in "ABCD")
    _require_shape(d.shape, shape)
    if not (b.any() or c.any()):  # SciPy gives a static system one state that nothing touches
        return _Gain(finite(d, "the controller"))
    _require_discrete(system, period, "discretise it with control.c2d, or SciPy's to_discrete")
    return _StateSpace(finite(np.block([[d, c], [b, a]]), "the controller"), len(a))


def _require_shape(found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if found != shape:
        raise ValueError(
            f"the controller has {found[1]} inputs and {found[0]} outputs, "
            f"but the plant gives {shape[1]} measurements and takes {shape[0]} inputs"
        )


def _require_discrete(system: Any, period: float | None, advice: str) -> None:
    if not system.dt:
        raise ValueError(f"the controller is in continuous time (its dt is {system.dt}); {advice}")
    own = systems.period(system)
    if own and period and not math.isclose(own, period):
        raise ValueError(f"the controller's dt is {own:g}, but the plant's is {period:g}; they must step together")
