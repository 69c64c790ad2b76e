"""Questions about a call of `verify` or `reach` that can be answered without its search."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from torch import nn

from torch_sa._shared import Floats
from verify import Plant, Result, reach, verify
from verify._shared import (
    Solver,
    Workers,
    check_options,
    close_loop,
    nearest_equilibrium,
    read_bounds,
    read_specification,
    require_method,
)

_SAME_PLACE = 1e-6


def check_verification(
    caller: str, module: nn.Module, plant: Plant, centre: Floats, bounds: Any, options: dict[str, Any]
) -> Floats:
    """Raise now what would stop `verify` after training. Returns the bounds on all of the loop's states."""
    try:
        call = inspect.signature(verify).bind(module, plant, **options)
    except TypeError as error:
        raise TypeError(f"{caller} {error}, which verify does not take either") from None
    call.apply_defaults()
    require_method(call.arguments["method"])
    check_options(call.arguments["degree"], call.arguments["time_limit"])
    Solver(call.arguments["solver"])
    Workers(call.arguments["executor"])
    loop = close_loop(module, plant, call.arguments["precision"])
    if not loop.is_plain and call.arguments["method"] not in ("auto", "flow"):
        raise ValueError(
            f"the method {call.arguments['method']!r} covers no uncertainty, rounding or exact sampling; use 'flow'"
        )
    box = read_bounds(bounds, loop)
    if not ((box[: len(centre), 0] < centre) & (centre < box[: len(centre), 1])).all():
        raise ValueError("the equilibrium is not inside bounds")
    return box


def check_reach(caller: str, module: nn.Module, plant: Plant, options: dict[str, Any]) -> None:
    """Raise now what would stop `reach` after training."""
    try:
        inspect.signature(reach).bind(module, plant, **options)
    except TypeError as error:
        raise TypeError(
            f"{caller} {error}, which reach does not take either; with initial, reach is the proof"
        ) from None
    check_options(None, options.get("time_limit"))
    Workers(options.get("executor"))
    limits = options["bounds"], options.get("avoid", ()), options.get("require", ())
    loop = close_loop(module, plant, options.get("precision"))
    read_specification(loop, plant, options["initial"], *limits, None, options.get("converge", True))


def certifies(
    result: Result, module: nn.Module, plant: Plant, box: Floats, guess: Floats, precision: str | None
) -> bool:
    return result.certified and answers(result, module, plant, box, guess, precision)


def answers(result: Result, module: nn.Module, plant: Plant, box: Floats, guess: Floats, precision: str | None) -> bool:
    """Whether the result is for exactly this loop, box and precision, at the equilibrium nearest the guess."""
    if result._bounds is None or not np.array_equal(result._bounds, box):
        return False
    if result._model.is_narrow:
        return False
    if bool(precision) != bool(result._model.n_roundings) or not result.matches(module, plant):
        return False
    return rests_at(
        result, nearest_equilibrium(result._model.nominal, np.pad(guess, (0, len(box) - len(guess))), box), box
    )


def rests_at(result: Result, state: Floats | None, box: Floats) -> bool:
    """Whether the result's equilibrium is this state, but for the effect of rounding the weights."""
    if state is None or result.equilibrium is None:
        return False
    widths = np.ptp(box, axis=1)
    scales = np.where(np.isfinite(widths), widths, 1) + np.abs(state)
    return bool((np.abs(result.equilibrium - state) <= _SAME_PLACE * scales).all())
