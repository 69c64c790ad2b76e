"""Plants, in the forms in which users have them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from verify._problem import systems
from verify._problem.discretisation import LINEAR_SCHEMES, Dynamics, Stepped, read_step, step_matrices
from verify._problem.equations import Parser, read_texts
from verify._problem.names import read_names
from verify._problem.numbers import count, finite, floats

Numbers = ArrayLike | Tensor
Output = Callable[[Tensor], Tensor] | Numbers | None


class Plant:
    """The system x+ = dynamics(x, u), of which the controller sees output(x).

    `dynamics` uses torch operations on tensors of shapes (..., n_states) and (..., n_inputs). `output` is a function
    of x or a matrix, and by default the whole state. `names` label the states in reports and plots.

    With `dt` and `discretisation`, `dynamics` gives dx/dt instead, and the plant steps by that scheme with the input
    held: "euler", "midpoint", "heun" or "rk4", and for a plant from matrices also "zoh" or "tustin".
    Calling the plant takes one differentiable step.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        n_states: int,
        n_inputs: int,
        *,
        output: Output = None,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
    ) -> None:
        if not callable(dynamics):
            raise TypeError(f"dynamics must be a function of (x, u), not {dynamics!r}")
        self.n_states, self.n_inputs = count(n_states, "n_states"), count(n_inputs, "n_inputs")
        self.output: Callable[[Tensor], Tensor] = _sensor(output, self.n_states)
        self.names = None if names is None else read_names(names, "names", self.n_states)
        self.dt, self.discretisation = read_step(dt, discretisation), discretisation
        self.dynamics = dynamics if self.dt is None else _discretised(dynamics, self.dt, str(discretisation))

    @classmethod
    def linear(
        cls,
        A: Numbers,
        B: Numbers,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        output: Output = None,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
    ) -> Plant:
        """x+, or with `dt` dx/dt, is A x + B clamp(u, u_min, u_max).

        Each limit is a number, one number for each input, or absent.
        """
        a, b = np.atleast_2d(finite(A, "A")), np.atleast_1d(finite(B, "B"))
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise ValueError(f"A must be a square matrix, but has shape {a.shape}")
        if b.ndim > 2 or len(b) != len(a):
            raise ValueError(f"B must have one row for each of the {len(a)} states, but has shape {b.shape}")
        b = b[:, None] if b.ndim == 1 else b
        low, high = _limit(u_min, "u_min", -math.inf, b.shape[1]), _limit(u_max, "u_max", math.inf, b.shape[1])
        if not (low < high).all():
            raise ValueError(f"u_min must be below u_max, but they are {low.tolist()} and {high.tolist()}")
        dynamics = _Linear(torch.from_numpy(a), torch.from_numpy(b), low, high)
        return cls(dynamics, len(a), b.shape[1], output=output, names=names, dt=dt, discretisation=discretisation)

    @classmethod
    def from_equations(
        cls,
        equations: Sequence[str],
        constants: Mapping[str, float] | None = None,
        *,
        n_inputs: int | None = None,
        output: Output | Sequence[str] = None,
        names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
    ) -> Plant:
        """One formula for each next state, or with `dt` for each derivative. They are parsed and never run as code.

        They may use the constants, `names`, `input_names`, x1, x2, ... and u1, u2, ... `output` may be a list of
        formulas in the states. `n_inputs` defaults to the number of `input_names`, or else the highest input used.
        """
        texts = read_texts(equations, "equations")
        n_inputs = None if n_inputs is None else count(n_inputs, "n_inputs")
        states = () if names is None else read_names(names, "names", len(texts))
        inputs = () if input_names is None else read_names(input_names, "input_names", n_inputs)
        parser = Parser(len(texts), {} if constants is None else constants, states, inputs)
        dynamics = parser.dynamics(texts)
        n_inputs = n_inputs or len(inputs) or max(parser.n_inputs, 1)
        if parser.n_inputs > n_inputs:
            raise ValueError(f"the equations use u{parser.n_inputs}, but the last input is u{n_inputs}")
        if _holds_text(output):
            output = parser.output(read_texts(output, "output"))
        return cls(dynamics, len(texts), n_inputs, output=output, names=names, dt=dt, discretisation=discretisation)

    @classmethod
    def from_system(
        cls,
        system: Any,
        u_min: Numbers | None = None,
        u_max: Numbers | None = None,
        *,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        discretisation: str | None = None,
    ) -> Plant:
        """A state-space object of python-control or SciPy. The controller sees C x, and D must be zero.

        One in continuous time needs `dt` and `discretisation`. `names` default to the system's own state labels.
        """
        systems.require_usable(system, is_discretised=dt is not None or discretisation is not None)
        names = systems.state_names(system) if names is None else names
        return cls.linear(
            system.A, system.B, u_min, u_max, output=system.C, names=names, dt=dt, discretisation=discretisation
        )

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


def input_limits(plant: Plant) -> tuple[Tensor, Tensor] | None:
    """The limits at which a plant from matrices saturates its inputs. Those of any other plant are not known."""
    dynamics = plant.dynamics.derivative if isinstance(plant.dynamics, Stepped) else plant.dynamics
    return (dynamics.low, dynamics.high) if isinstance(dynamics, _Linear) else None


def _discretised(derivative: Dynamics, dt: float, scheme: str) -> Dynamics:
    if scheme not in LINEAR_SCHEMES:
        return Stepped(derivative, dt, scheme)
    if not isinstance(derivative, _Linear):
        raise ValueError(
            f"the discretisation {scheme!r} needs a linear plant's matrices: use Plant.linear or Plant.from_system, "
            "or a scheme such as 'rk4'"
        )
    a, b = step_matrices(derivative.a.numpy(), derivative.b.numpy(), dt, scheme)
    return _Linear(torch.tensor(a), torch.tensor(b), derivative.low, derivative.high)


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
    if _holds_text(output):
        raise TypeError("output must be a matrix of numbers or a function; only Plant.from_equations takes formulas")
    matrix = np.atleast_2d(finite(output, "output"))
    if matrix.ndim != 2 or matrix.shape[1] != n_states:
        raise ValueError(f"output needs one column for each of {n_states} states, but has shape {matrix.shape}")
    return _Matrix(torch.from_numpy(matrix))


def _holds_text(output: object) -> bool:
    entries = output.tolist() if isinstance(output, np.ndarray) else output
    return any(isinstance(entry, str) for entry in (entries if isinstance(entries, list | tuple) else [entries]))


def _limit(values: Numbers | None, name: str, absent: float, n_inputs: int) -> Tensor:
    if isinstance(values, list | tuple):
        values = [absent if value is None else value for value in values]
    limit = floats(absent if values is None else values, name).ravel()
    if np.isnan(limit).any():
        raise ValueError(f"{name} holds NaN")
    if len(limit) not in (1, n_inputs):
        raise ValueError(f"{name} must be one number or one for each of the {n_inputs} inputs, not {len(limit)}")
    return torch.from_numpy(limit).expand(n_inputs)
