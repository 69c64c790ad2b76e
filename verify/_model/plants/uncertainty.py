"""A plant's parameters, disturbances and noise, and how their values reach the user's functions."""

from __future__ import annotations

import inspect
import reprlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from verify._model.formulas.sympy_text import as_text
from verify._model.names import LONGEST_NAME, is_identifier, suggestion
from verify._model.numbers import finite, floats, real_type

Ranges = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Uncertainty:
    """The range of each named value."""

    parameters: Ranges
    disturbances: Ranges

    @classmethod
    def read(cls, parameters: Any, disturbances: Any) -> Uncertainty:
        constant, varying = _ranges(parameters, "parameter"), _ranges(disturbances, "disturbance")
        if both := [name for name in constant if name in varying]:
            raise ValueError(f"{both[0]!r} names two things: a parameter and a disturbance need different names")
        return cls(constant, varying)

    @property
    def ranges(self) -> Ranges:
        return self.parameters | self.disturbances

    def describe(self, name: str) -> str:
        return f"the {'parameter' if name in self.parameters else 'disturbance'} {name!r}"

    def require_apart(self, states: Collection[str]) -> None:
        if clashes := [name for name in self.ranges if name in states]:
            raise ValueError(f"{clashes[0]!r} names two things: {self.describe(clashes[0])} and a state")

    def require_used(self, used: Collection[str], advice: str) -> None:
        """A value that changes nothing is most likely misspelt or forgotten, and the proof would not cover it."""
        if unused := [name for name in self.ranges if name not in used]:
            raise ValueError(f"{self.describe(unused[0])} is unused: {advice}")


def _ranges(given: Any, kind: str) -> Ranges:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{kind}s must map each name to its range (low, high), not {reprlib.repr(given)}")
    given = dict(zip(as_text(dict.fromkeys(given)), given.values(), strict=True))
    for name in given:
        # A plant is called as plant(x, u, **values).
        if not is_identifier(name) or len(name) > LONGEST_NAME or name in ("self", "x", "u"):
            raise ValueError(f"{reprlib.repr(name)} cannot name a {kind}: it is reserved, or not a name")
    return {name: _range(limits, f"the range of the {kind} {name!r}") for name, limits in given.items()}


def _range(limits: Any, what: str) -> tuple[float, float]:
    pair = floats(limits, what)
    if not pair.size:
        raise ValueError(f"{what} is empty: give (low, high)")
    if pair.shape != (2,):
        raise ValueError(f"{what} must be a pair (low, high), not {reprlib.repr(pair.tolist())}")
    low, high = pair.tolist()
    if not np.isfinite(pair).all():
        raise ValueError(f"{what} must be finite, but is ({low:g}, {high:g})")
    if low > high:
        raise ValueError(f"{what}, ({low:g}, {high:g}), is reversed: give (low, high)")
    if low == high:
        raise ValueError(f"{what}, ({low:g}, {high:g}), is empty: widen it, or write a known value as a constant")
    return low, high


def read_noise(noise: Any) -> Floats:
    """The greatest error in each measurement, or with no axis that in all of them."""
    sizes = finite(0.0 if noise is None else noise, "noise")
    if sizes.ndim > 1:
        raise ValueError(f"noise must be one number, or one for each measurement, but has shape {sizes.shape}")
    if (sizes < 0).any():
        raise ValueError(f"noise is the greatest size of an error, so it cannot be negative, as {sizes.min():g} is")
    return sizes


def noise_on(noise: Floats, n_measurements: int) -> Floats:
    if noise.shape not in ((), (n_measurements,)):
        raise ValueError(
            f"noise must be one number, or one for each of the {n_measurements} measurements, not {len(noise)}"
        )
    return np.broadcast_to(noise, n_measurements)


class WithValues:
    """A function of tensors that gets, by keyword, each named value that it takes: as passed, or else the midpoint."""

    def __init__(self, function: Callable[..., Tensor], n_arguments: int, role: str, ranges: Ranges) -> None:
        self.function = function
        self.midpoints = {name: low / 2 + high / 2 for name, (low, high) in ranges.items()}
        self.taken = _taken(function, n_arguments, role, list(ranges))

    def __call__(self, x: Tensor, /, *others: Tensor, **passed: Any) -> Tensor:
        values = self.midpoints | read_values(passed, self.midpoints, x)
        x, *rest = in_one_batch([x, *others], values)
        return self.function(x, *rest, **{name: _filled(values[name], x) for name in self.taken})


def read_values(passed: Mapping[str, Any], known: Collection[str], x: Tensor) -> dict[str, Tensor]:
    """Values passed to a plant, as tensors of the state's type."""
    for name in passed:
        if name not in known:
            raise TypeError(f"the plant has no parameter or disturbance {name!r}{suggestion(name, known)}")
    tensors = {name: v if isinstance(v, Tensor) else torch.from_numpy(floats(v, name)) for name, v in passed.items()}
    return {name: value.to(x.device, real_type(x)) for name, value in tensors.items()}


def in_one_batch(vectors: list[Tensor], values: Mapping[str, Any]) -> list[Tensor]:
    """The vectors, with the leading shape that they and the values broadcast to."""
    shapes = [vector.shape[:-1] for vector in vectors]
    named = {name: tuple(value.shape) for name, value in values.items() if isinstance(value, Tensor)}
    try:
        batch = np.broadcast_shapes(*shapes, *named.values())
    except ValueError:
        raise ValueError(f"the batches of shapes {[*map(tuple, shapes), *named.items()]} do not broadcast") from None
    return [v if v.shape[:-1] == batch else v.expand(*batch, -1).clone() for v in vectors]


def _filled(value: Tensor | float, x: Tensor) -> Tensor:
    """A tensor of the batch's shape, which the user's function may overwrite."""
    if isinstance(value, Tensor):
        return value.expand(x.shape[:-1]).clone()
    return torch.full(x.shape[:-1], value, dtype=real_type(x), device=x.device)


def _taken(function: Callable[..., Any], n_arguments: int, role: str, names: list[str]) -> list[str]:
    """The names that the function accepts as keywords, after so many positional arguments."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # a compiled function has no signature
        return names if n_arguments > 1 else []
    parameters = list(signature.parameters.values())
    leading = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][:n_arguments]
    if clashes := [p.name for p in leading if p.name in names and p.kind is p.POSITIONAL_OR_KEYWORD]:
        raise ValueError(f"{clashes[0]!r} names two things: an uncertain value, and a positional argument of {role}")
    keywords = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p not in leading]
    if missing := [p.name for p in keywords if p.default is p.empty and p.name not in names]:
        raise ValueError(
            f"{role} needs {missing[0]!r}, which is no parameter or disturbance{suggestion(missing[0], names)}"
        )
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return names
    return [p.name for p in keywords if p.name in names]
