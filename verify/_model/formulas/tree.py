"""Parsed formulas, and their values on tensors."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from verify._model.numbers import real_type


class Kind(Enum):
    STATE = "a state"
    INPUT = "an input"
    UNCERTAIN = "a parameter or disturbance"
    DEFINED = "a definition"


@dataclass(frozen=True)
class Variable:
    """A state or input by its index, or anything else by its name."""

    kind: Kind
    key: int | str


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Formula, ...]


Formula = float | Variable | Call


@dataclass(frozen=True)
class Equations:
    """A vector of formulas as a function of (x, u). The definitions that they need are worked out first, in order."""

    formulas: tuple[Formula, ...]
    definitions: tuple[tuple[str, Formula], ...] = ()

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        x, known = x.to(real_type(x)), dict[str, Any](values)
        for name, formula in self.definitions:
            known[name] = _evaluate(formula, x, u, known)
        rows = [_evaluate(formula, x, u, known) for formula in self.formulas]
        return torch.stack(torch.broadcast_tensors(*(_like(row, x[..., 0]) for row in rows)), -1)


@dataclass(frozen=True)
class Measurement:
    """Equations that read no input, as a function of x."""

    equations: Equations

    def __call__(self, x: Tensor, /, **values: Tensor) -> Tensor:
        return self.equations(x, x[..., :0], **values)


def _evaluate(formula: Formula, x: Tensor, u: Tensor, known: dict[str, Any]) -> Tensor | float:
    if isinstance(formula, Call):
        return formula.function(*(_evaluate(argument, x, u, known) for argument in formula.arguments))
    if not isinstance(formula, Variable):
        return formula
    if isinstance(formula.key, str):
        return known[formula.key]
    return (u if formula.kind is Kind.INPUT else x)[..., formula.key]


def _like(value: Tensor | float, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full_like(like, _in_range(value, like), dtype=real_type(like))


def _in_range(value: Any, like: Tensor) -> Any:
    """A constant too large for the tensor's type becomes infinite, as in arithmetic; clamp would raise instead."""
    overflows = isinstance(value, float) and like.is_floating_point() and abs(value) > torch.finfo(like.dtype).max
    return math.copysign(math.inf, value) if overflows else value


def _larger(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Tensor) else (b, a)
    return torch.clamp(a, min=_in_range(b, a)) if isinstance(a, Tensor) else max(a, b)


def _smaller(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Tensor) else (b, a)
    return torch.clamp(a, max=_in_range(b, a)) if isinstance(a, Tensor) else min(a, b)


def _maximum(*values: Any) -> Any:
    return reduce(_larger, values)


def _minimum(*values: Any) -> Any:
    return reduce(_smaller, values)


def _clamp(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, Tensor) and isinstance(low, float) and isinstance(high, float):
        return torch.clamp(value, _in_range(low, value), _in_range(high, value))
    return _smaller(_larger(value, low), high)


def total(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def elementary(name: str, *values: Any) -> Any:
    """Torch's function of this name. For constants outside its domain that is NaN or infinite."""
    function = getattr(torch, name)
    if tensors := [value for value in values if isinstance(value, Tensor)]:
        return function(*(_like(value, tensors[0]) for value in values))
    return float(function(*(torch.tensor(value, dtype=torch.float64) for value in values)))


def choose(condition: Tensor, chosen: Any, otherwise: Any, like: Tensor) -> Tensor:
    """Constants take the type of `like`."""
    return torch.where(condition, _like(chosen, like), _like(otherwise, like))


def is_indicator(formula: Formula) -> bool:
    """Whether it is 1 where a condition holds, and 0 elsewhere."""
    return isinstance(formula, Call) and formula.function is choose and formula.arguments[1:3] == (1.0, 0.0)


def both(first: Any, second: Any) -> Any:
    return _truth(first) & _truth(second)


def either(first: Any, second: Any) -> Any:
    return _truth(first) | _truth(second)


def opposite(condition: Any) -> Any:
    return ~condition if isinstance(condition, Tensor) else not condition


def _truth(condition: Any) -> Any:
    """A constant condition is the number 0 or 1."""
    return condition if isinstance(condition, Tensor) else bool(condition)


_AS_IN_TORCH = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt sign round floor ceil".split()  # noqa: SIM905

# Each function with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "abs": (abs, 1, 1),
    "clamp": (_clamp, 3, 3),
    "clip": (_clamp, 3, 3),
    "max": (_maximum, 2, math.inf),
    "min": (_minimum, 2, math.inf),
    "sat": (_clamp, 1, 3),
    **{name: (partial(elementary, name), 1, 1) for name in _AS_IN_TORCH},
    "atan2": (partial(elementary, "atan2"), 2, 2),
    "mod": (operator.mod, 2, 2),
    "where": (choose, 3, 3),
}
