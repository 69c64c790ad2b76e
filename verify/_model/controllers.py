"""Controllers that are given as other than a Python function: a gain, a system, a CasADi function, or nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_sa._shared import Floats, Gain, from_system, is_gain, is_system, require_discrete
from verify._model.formulas.casadi_function import CasadiController, is_casadi, read_casadi
from verify._model.formulas.tree import Measurement
from verify._model.numbers import finite
from verify._model.plants import systems
from verify._model.plants.nonlinear_systems import NonlinearController, is_nonlinear
from verify._model.plants.plant import Plant

_SIGN = "No minus sign is added."


def read_controller(controller: Any, plant: Plant, n_measurements: int) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """The controller as a function, and notes that say how it was read."""
    shape, measured = (plant.n_inputs, n_measurements), "x" if plant._measures_state else "y"
    if controller is None:
        return Gain(np.zeros(shape)), ("There is no controller.",)
    if is_casadi(controller):
        if controller.n_in() == 2:
            return CasadiController(controller, n_measurements, plant.n_inputs), ()
        return Measurement(read_casadi(controller, "the controller", [n_measurements], plant.n_inputs)), ()
    if is_nonlinear(controller):
        law = NonlinearController(controller)
        _require_shape((controller.noutputs or shape[0], controller.ninputs), shape)
        if law.n_states:
            require_discrete(controller, "write its update for one step, and give nlsys that dt")
            _require_same_step(controller, plant._period)
        note = f"The controller is a nonlinear system, from {measured} to u as it stands. {_SIGN}"
        return law if law.n_states else law.static, (note,)
    if is_system(controller):
        note = f"The controller is a linear system, from {measured} to u as it stands. {_SIGN}"
        return _system(controller, shape, plant._period), (note,)
    if is_gain(controller):
        return Gain(_gain(controller, shape)), (f"The controller is a gain, read as u = K {measured}. {_SIGN}",)
    return controller, ()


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
    function, found = from_system(system)
    _require_shape(found, shape)
    if not isinstance(function, Gain):
        _require_same_step(system, period)
    return function


def _require_shape(found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if found != shape:
        raise ValueError(
            f"the controller has {found[1]} inputs and {found[0]} outputs, "
            f"but the plant gives {shape[1]} measurements and takes {shape[0]} inputs"
        )


def _require_same_step(system: Any, period: float | None) -> None:
    own = systems.period(system)
    if own and period and not math.isclose(own, period):
        raise ValueError(f"the controller's dt is {own:g}, but the plant's is {period:g}; they must step together")
