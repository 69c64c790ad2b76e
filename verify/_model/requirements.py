"""Requirements, and the arguments of `reach`, checked and put in one form."""

from __future__ import annotations

import math
import reprlib
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torch_sa._shared import Floats
from verify._model.arguments import per_state, read_bounds
from verify._model.formulas.sympy_text import as_text
from verify._model.loop import ClosedLoop
from verify._model.numbers import floats
from verify._model.plants.plant import Plant
from verify._model.quantities import is_a_condition, quantity_graph
from verify._model.specification import Limit, Specification

MOST_STEPS = 500_000
_APART = "give a quantity and its limit apart, as in quantity='abs(u1)' and high=1"


@dataclass(frozen=True)
class Requirement:
    """That a quantity stays between two limits, for `reach`.

    Attributes:
        quantity: a formula, as in docs/plants.md#from-equations, in the plant's states, its inputs as the controller
            sends them, and its parameters and disturbances. Or a torch function of the state, which may go on to
            take `u`, and those values by their names.
        low, high: the limits, of which one may be absent.
        steps: (first, last) limits the quantity from the one step to the other, both included. The start is step 0.
            With (first, None) it is limited from then on, and by default always.
    """

    quantity: str | Callable[..., Tensor]
    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    steps: tuple[int, int | None] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantity", as_text(self.quantity))
        if not (isinstance(self.quantity, str) or callable(self.quantity)):
            raise TypeError(
                f"a quantity must be a formula or a function of the state, not {reprlib.repr(self.quantity)}"
            )
        low, high = self._limits
        if low == -math.inf and high == math.inf:
            raise ValueError(f"the requirement on {self._name} needs a low limit, a high one, or both; {_APART}")
        if not (low <= high and low < math.inf and high > -math.inf):
            raise ValueError(
                f"the limits on {self._name} are ({low:g}, {high:g}), but must be numbers with low <= high"
            )
        if self.steps is not None:
            pair: list[Any] = list(self.steps) if isinstance(self.steps, list | tuple | np.ndarray) else []
            is_open = len(pair) == 2 and (pair[1] is None or (isinstance(pair[1], float) and pair[1] == math.inf))
            if not (len(pair) == 2 and _is_step(pair[0]) and (is_open or (_is_step(pair[1]) and pair[0] <= pair[1]))):
                raise ValueError(
                    f"steps must be a pair (first, last) of whole numbers with 0 <= first <= last <= {MOST_STEPS}, "
                    f"or (first, None) or (first, inf) for no end, not {reprlib.repr(self.steps)}"
                )
            object.__setattr__(self, "steps", (int(pair[0]), None if is_open else int(pair[1])))

    @property
    def _name(self) -> str:
        return self.quantity if isinstance(self.quantity, str) else getattr(self.quantity, "__name__", "a function")

    @property
    def _limits(self) -> tuple[float, float]:
        given = [-math.inf if self.low is None else self.low, math.inf if self.high is None else self.high]
        limits = floats(given, f"the limits on {self._name}")
        if limits.shape != (2,):
            raise ValueError(f"each limit on {self._name} must be one number")
        return float(limits[0]), float(limits[1])


def _is_step(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) <= MOST_STEPS


def read_specification(
    loop: ClosedLoop,
    plant: Plant,
    initial: Any,
    bounds: Any,
    avoid: Any,
    require: Any,
    steps: Any,
    converge: Any = True,
) -> Specification:
    """With `steps`, nothing is asked of convergence, so both values of `converge` give the same question."""
    if not isinstance(converge, bool | np.bool_):
        raise TypeError(f"converge must be True or False, not {reprlib.repr(converge)}")
    if steps is not None and not (_is_step(steps) and steps >= 1):
        raise ValueError(f"steps must be None or a whole number from 1 to {MOST_STEPS}, not {steps!r}")
    start = _read_box(initial, "initial", loop, 0.0)
    if not np.abs(start).max() < 1e300:
        raise ValueError(f"initial must be bounded by finite numbers, not {start.tolist()}")
    boxes = [_read_box(box, f"avoid[{i}]", loop, math.inf) for i, box in enumerate(_boxes(avoid))]
    limits = tuple(_read_limit(requirement, plant, loop, steps) for requirement in _requirements(require))
    avoided = np.array(boxes).reshape(-1, *start.shape)
    box, converge = read_bounds(bounds, loop), bool(converge) or steps is not None
    return Specification(loop, start, box, avoided, limits, steps and int(steps), converge=converge)


def _read_box(value: Any, name: str, loop: ClosedLoop, absent: float) -> Floats:
    """Sides may have no width. States that are left out lie within `absent` of zero, as do limits of None."""
    if absent and isinstance(value, list | tuple) and all(isinstance(pair, list | tuple) for pair in value):
        value = [
            [side * absent if end is None else end for end, side in zip(pair, (-1, 1, 0), strict=False)]
            for pair in value
        ]
    box, given = (
        np.tile([-absent, absent], (loop.n_states, 1)) + 0.0,
        per_state(value, name, "a (low, high) pair", (2,), loop),
    )
    for i, (low, high) in enumerate(given):
        if not (low <= high and low < math.inf and high > -math.inf):
            fault = "which is reversed: it" if low > high else "but"
            raise ValueError(f"{name}[{i}] is ({low:g}, {high:g}), {fault} must be two numbers with low <= high")
    box[: len(given)] = given
    return box


def _boxes(avoid: Any) -> list[Any]:
    if avoid is None:
        return []
    if isinstance(avoid, str) or not hasattr(avoid, "__len__"):
        raise TypeError(
            f"avoid must be a list of boxes, each with a (low, high) pair for each state, not {reprlib.repr(avoid)}"
        )
    return list(avoid)


def _requirements(require: Any) -> list[Requirement]:
    given = [] if require is None else list(require) if isinstance(require, list | tuple) else [require]
    for entry in given:
        if not isinstance(entry, Requirement):
            raise TypeError(
                f"require takes Requirement objects, such as Requirement('x1', -1, 1), not {reprlib.repr(entry)}"
            )
    return given


def _read_limit(requirement: Requirement, plant: Plant, loop: ClosedLoop, steps: int | None) -> Limit:
    name, (first, last) = requirement._name, requirement.steps or (0, None)
    if steps is not None and steps < (last or first):
        span = f"lasts to step {last}" if last else f"begins at step {first}"
        raise ValueError(f"the requirement on {name} {span}, but steps is only {steps}")
    graph = quantity_graph(requirement.quantity, plant, loop)
    low, high = requirement._limits
    if low <= 0 and high >= 1 and is_a_condition(requirement.quantity, plant):
        warnings.warn(
            f"{name} is a condition, which counts as 0 or 1, so these limits ask nothing; {_APART}", stacklevel=2
        )
    return Limit(name, graph, low, high, first, math.inf if last is None else last)
