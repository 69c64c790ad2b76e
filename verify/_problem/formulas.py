"""Parsed formulas, and their values on tensors."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Variable:
    is_input: bool
    index: int


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Formula, ...]


Formula = float | Variable | Call


@dataclass(frozen=True)
class Equations:
    """A vector of formulas as a function of (x, u)."""

    formulas: tuple[Formula, ...]

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
        rows = [_evaluate(formula, x, u) for formula in self.formulas]
        rows = [row if isinstance(row, Tensor) else torch.full_like(x[..., 0], _in_range(row, x)) for row in rows]
        return torch.stack(torch.broadcast_tensors(*rows), -1)


@dataclass(frozen=True)
class Measurement:
    """Equations that read no input, as a function of x."""

    equations: Equations

    def __call__(self, x: Tensor) -> Tensor:
        return self.equations(x, x[..., :0])


def _evaluate(formula: Formula, x: Tensor, u: Tensor) -> Tensor | float:
    if isinstance(formula, Variable):
        return (u if formula.is_input else x)[..., formula.index]
    if isinstance(formula, Call):
        return formula.function(*(_evaluate(argument, x, u) for argument in formula.arguments))
    return formula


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


def _elementary(name: str, value: Any) -> Any:
    """Torch's function of this name. For a constant outside its domain that is NaN or infinite."""
    function = getattr(torch, name)
    return function(value) if isinstance(value, Tensor) else float(function(torch.tensor(value, dtype=torch.float64)))


# Each function with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "abs": (abs, 1, 1),
    "clamp": (_clamp, 3, 3),
    "clip": (_clamp, 3, 3),
    "max": (_maximum, 2, math.inf),
    "min": (_minimum, 2, math.inf),
    "sat": (_clamp, 1, 3),
    **{name: (partial(_elementary, name), 1, 1) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")},
}
