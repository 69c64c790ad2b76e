"""Questions about a call of `verify` that can be answered without making it."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from torch import nn

from torch_sa._shared import Floats
from training._imitation.task import Task
from verify import Plant, Result, verify
from verify._shared import (
    Deadline,
    Solver,
    Workers,
    check_options,
    close_loop,
    nearest_equilibrium,
    read_bounds,
    require_method,
)

_SAME_PLACE = 1e-6


def check_verification(caller: str, module: nn.Module, task: Task, bounds: Any, options: dict[str, Any]) -> None:
    """Raise now what `verify` would raise after training."""
    try:
        call = inspect.signature(verify).bind(module, task.plant, **options)
    except TypeError as error:
        raise TypeError(f"{caller} {error}, which verify does not take either") from None
    call.apply_defaults()
    require_method(call.arguments["method"])
    check_options(call.arguments["degree"], call.arguments["time_limit"])
    Solver(call.arguments["solver"])
    Workers(Deadline(), call.arguments["executor"])
    loop = close_loop(module, task.plant)
    box, centre = read_bounds(bounds, loop), task.rest_state[0].numpy()
    if not ((box[:, 0] < centre) & (centre < box[:, 1])).all():
        raise ValueError("the equilibrium is not inside bounds")


def certifies(result: Result, module: nn.Module, plant: Plant, box: Floats, guess: Floats) -> bool:
    """Whether the result is a proof for exactly this loop and box, at the equilibrium nearest the guess."""
    if not result.certified or result._bounds is None or not np.array_equal(result._bounds, box):
        return False
    return result.matches(module, plant) and rests_at(result, nearest_equilibrium(result._graph, guess), box)


def rests_at(result: Result, state: Floats | None, box: Floats) -> bool:
    """Whether the result's equilibrium is this state, but for the effect of rounding the weights."""
    if state is None or result.equilibrium is None:
        return False
    return bool((np.abs(result.equilibrium - state) <= _SAME_PLACE * (np.ptp(box, axis=1) + np.abs(state))).all())
