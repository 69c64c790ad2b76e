"""Discrete-time plants."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from verify._loop.equations import parse

Numbers = ArrayLike | Tensor
Output = Callable[[Tensor], Tensor] | Numbers | None


class Plant:
    """The system x+ = dynamics(x, u), of which the controller sees output(x).

    `dynamics` uses torch operations on tensors of shapes (..., n_states) and (..., n_inputs). `output` is a function
    of x or a matrix, and by default the whole state. Calling the plant takes one differentiable step.
    """

    def __init__(
        self, dynamics: Callable[[Tensor, Tensor], Tensor], n_states: int, n_inputs: int, *, output: Output = None
    ) -> None:
        if not callable(dynamics):
            raise TypeError(f"dynamics must be a function (x, u) -> next x, not {dynamics!r}")
        self.dynamics = dynamics
        self.n_states, self.n_inputs = _count(n_states, "n_states"), _count(n_inputs, "n_inputs")
        self.output: Callable[[Tensor], Tensor] = _sensor(output, self.n_states)

    @classmethod
    def linear(
        cls,
        A: Numbers,
        B: Numbers,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        output: Output = None,
    ) -> Plant:
        """x+ = A x + B clamp(u, u_min, u_max). Each limit is a number, one number for each input, or absent."""
        a, b = torch.atleast_2d(_numbers(A, "A")), torch.atleast_1d(_numbers(B, "B"))
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise ValueError(f"A must be a square matrix, but has shape {tuple(a.shape)}")
        if b.ndim > 2 or len(b) != len(a):
            raise ValueError(f"B must have one row for each of the {len(a)} states, but has shape {tuple(b.shape)}")
        b = b[:, None] if b.ndim == 1 else b
        low, high = _limit(u_min, "u_min", -math.inf, b.shape[1]), _limit(u_max, "u_max", math.inf, b.shape[1])
        if not (low < high).all():
            raise ValueError(f"u_min must be below u_max, but they are {low.tolist()} and {high.tolist()}")
        return cls(_Linear(a, b, low, high), len(a), b.shape[1], output=output)

    @classmethod
    def from_equations(
        cls,
        equations: Sequence[str],
        constants: Mapping[str, float] | None = None,
        *,
        n_inputs: int | None = None,
        output: Output = None,
    ) -> Plant:
        """One formula in x1, x2, ..., u1, u2, ... and the constants for each next state.

        The formulas are parsed and never run as code. `n_inputs` defaults to the highest input that they name.
        """
        dynamics = parse(equations, constants or {})
        n_inputs = max(dynamics.n_inputs, 1) if n_inputs is None else _count(n_inputs, "n_inputs")
        if dynamics.n_inputs > n_inputs:
            raise ValueError(f"the equations use u{dynamics.n_inputs}, but n_inputs is {n_inputs}")
        return cls(dynamics, len(dynamics.formulas), n_inputs, output=output)

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state. With one input, u may also have the shape (...,)."""
        if not (isinstance(x, Tensor) and isinstance(u, Tensor)):
            raise TypeError(f"a plant is called on tensors, not on {type(x).__name__} and {type(u).__name__}")
        if self.n_inputs == 1 and u.shape == x.shape[:-1]:
            u = u[..., None]
        if x.shape[-1:] != (self.n_states,) or u.shape[-1:] != (self.n_inputs,):
            raise ValueError(
                f"x and u must have shapes (..., {self.n_states}) and (..., {self.n_inputs}), "
                f"not {tuple(x.shape)} and {tuple(u.shape)}"
            )
        return self.dynamics(x, u)

    def __repr__(self) -> str:
        return f"Plant(n_states={self.n_states}, n_inputs={self.n_inputs})"


class _Linear:
    def __init__(self, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> None:
        self.a, self.b, self.low, self.high = a, b, low, high

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        x = _real(x)
        return x @ self.a.to(x).T + torch.clamp(u.to(x), self.low.to(x), self.high.to(x)) @ self.b.to(x).T


class _Matrix:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        x = _real(x)
        return x @ self.matrix.to(x).T


def _whole_state(x: Tensor) -> Tensor:
    return x


def _real(x: Tensor) -> Tensor:
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def _sensor(output: Output, n_states: int) -> Callable[[Tensor], Tensor]:
    if output is None:
        return _whole_state
    if callable(output):
        return output
    matrix = torch.atleast_2d(_numbers(output, "output"))
    if matrix.ndim != 2 or matrix.shape[1] != n_states:
        raise ValueError(f"output needs one column for each of {n_states} states, but has shape {tuple(matrix.shape)}")
    return _Matrix(matrix)


def _count(value: int, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def _numbers(values: Numbers, name: str, *, finite: bool = True) -> Tensor:
    """An exact float64 copy."""
    try:
        array = np.asarray(values.tolist() if isinstance(values, Tensor) else values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {values!r}")
    if not array.size:
        raise ValueError(f"{name} is empty")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ValueError(f"{name} holds NaN{' or infinity' * finite}")
    return torch.from_numpy(array.astype(np.float64))


def _limit(values: Numbers | None, name: str, absent: float, n_inputs: int) -> Tensor:
    if isinstance(values, list | tuple):
        values = [absent if value is None else value for value in values]
    limit = _numbers(absent if values is None else values, name, finite=False).flatten()
    if len(limit) not in (1, n_inputs):
        raise ValueError(f"{name} must be one number or one for each of the {n_inputs} inputs, not {len(limit)}")
    return limit.expand(n_inputs)
