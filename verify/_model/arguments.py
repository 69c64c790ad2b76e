"""The arguments of `verify`, checked and put in one form."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._model.loop import ClosedLoop
from verify._model.names import labels, show
from verify._model.numbers import floats

_QUIET_SECONDS = 5.0
# How near a face of the bounds, as a share of their size, rounding may leave an equilibrium that lies on it.
_ON_A_FACE = 1e-13


def check_options(degree: Any, time_limit: Any) -> None:
    if degree is not None and not (isinstance(degree, Integral) and int(degree) in range(2, 13, 2)):
        raise ValueError(f"degree must be None or an even integer from 2 to 12, not {degree!r}")
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise ValueError(f"time_limit must be a positive number of seconds or None, not {time_limit!r}")


def reporter(progress: Any, started: float) -> Callable[[str], None]:
    """What to do with each line of progress."""
    if callable(progress):
        return progress
    if progress not in (None, True, False):
        raise TypeError(f"progress must be None, True, False or a function of one string, not {progress!r}")
    quiet = _QUIET_SECONDS if progress is None else 0.0 if progress else math.inf

    def report(line: str) -> None:
        if (seconds := time.monotonic() - started) >= quiet:
            print(f"[{seconds:5.1f} s] {line}", file=sys.stderr, flush=True)

    return report


def read_bounds(bounds: Any, loop: ClosedLoop) -> Floats:
    """An array of shape (n, 2), with infinite entries where nothing is given."""
    box = np.tile([-np.inf, np.inf], (loop.n_states, 1))
    if bounds is not None:
        given = per_state(bounds, "bounds", "a (low, high) pair", (2,), loop)
        for i, (low, high) in enumerate(given):
            if not low < high:
                name = f" for {loop.state_names[i]!r}" if i < len(loop.state_names) else ""
                fault = "which is reversed: it" if low > high else "but"
                raise ValueError(
                    f"bounds[{i}]{name} is ({low:g}, {high:g}), {fault} must be two numbers with low < high"
                )
        box[: len(given)] = given
    return box


def read_guess(equilibrium: Any, loop: ClosedLoop) -> Floats:
    guess = np.zeros(loop.n_states)
    if equilibrium is not None:
        given = per_state(equilibrium, "equilibrium", "a number", (), loop)
        if not np.isfinite(given).all():
            raise ValueError(f"equilibrium must be finite, not {given.tolist()}")
        guess[: len(given)] = given
    return guess


def require_inside(equilibrium: Floats, box: Floats, names: Sequence[str]) -> None:
    """Refuse an equilibrium, or its first states, unless the bounds leave room on every side of it."""
    faces = []
    for name, value, limits in zip(labels(names, len(box)), equilibrium, box, strict=False):
        finite_limits = limits[np.isfinite(limits)]
        touched = finite_limits[np.abs(finite_limits - value) <= _ON_A_FACE * np.abs(finite_limits).max(initial=0)]
        faces += [f"{name} = {limit:g}" for limit in touched]
        if not (len(touched) or limits[0] < value < limits[1]):
            raise ValueError(
                f"the equilibrium {show(equilibrium)} is not inside bounds; widen them, or pass another equilibrium"
            )
    if faces:
        raise ValueError(
            f"the equilibrium {show(equilibrium)} is not inside bounds, but on their face {' and '.join(faces)}. "
            "A region surrounds its equilibrium, so widen the bounds a little there"
        )


def per_state(value: Any, name: str, entry: str, shape: tuple[int, ...], loop: ClosedLoop) -> Floats:
    """One entry for each plant state, and optionally for each delayed input and each controller state."""
    counts = sorted({loop.n_plant_states, loop.n_plant_states + loop.n_delayed, loop.n_states})
    wanted = f"{name} must hold {entry} for each of the {' or '.join(map(str, counts))} states"
    try:
        array = floats(value, "it")
    except (TypeError, ValueError) as fault:
        raise ValueError(f"{wanted}: {fault}") from None
    if not shape and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    array = array[None] if array.shape == shape and counts[0] == 1 else array
    if array.shape not in [(count, *shape) for count in counts]:
        raise ValueError(f"{wanted}, but has shape {array.shape}")
    return array
