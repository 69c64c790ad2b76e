"""Plants from matrices."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from verify._model.formulas.equations import Parser
from verify._model.formulas.tree import Call, Equations, Formula, Kind, Variable, total
from verify._model.numbers import finite, floats, real_type
from verify._model.plants.discretisation import step_matrices
from verify._model.plants.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Linear:
    """a x + b clamp(u, low, high) + e w, where w holds the values that `columns` names.

    An entry that is a formula is zero in its matrix, and `varying` adds its term.
    """

    a: Tensor
    b: Tensor
    low: Tensor
    high: Tensor
    e: Tensor
    columns: tuple[str, ...]
    varying: Equations | None

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        x = x.to(real_type(x))
        u = torch.clamp(u.to(x), self.low.to(x), self.high.to(x))
        result = x @ self.a.to(x).T + u @ self.b.to(x).T
        if self.columns:
            result = result + torch.stack([values[name] for name in self.columns], -1) @ self.e.to(x).T
        return result if self.varying is None else result + self.varying(x, u, **values)

    def stepped(self, dt: float, scheme: str) -> Linear:
        """One step along these rates by "zoh" or "tustin", with the input and the disturbances held."""
        if self.varying is not None:
            raise ValueError(f"the discretisation {scheme!r} needs matrices of numbers; for formulas use 'exact'")
        a, driving = step_matrices(self.a.numpy(), torch.cat([self.b, self.e], 1).numpy(), dt, scheme)
        b, e = np.split(driving, [self.b.shape[1]], axis=1)
        return replace(self, a=torch.tensor(a), b=torch.tensor(b), e=torch.tensor(e))


def read_linear(
    A: Any, B: Any, u_min: Any, u_max: Any, disturbance_matrix: Any, uncertainty: Uncertainty
) -> tuple[Linear, set[str]]:
    """The dynamics, and the names of the uncertain values that they use."""
    parser = Parser(0, {}, uncertain=list(uncertainty.ranges))
    a = _Entries.read(A, "A", parser)
    if a.numbers.ndim > 2 or len(set(np.atleast_2d(a.numbers).shape)) != 1:
        raise ValueError(f"A must be a square matrix, but has shape {np.atleast_2d(a.numbers).shape}")
    n = len(np.atleast_2d(a.numbers))
    a, b = a.with_rows(n, "A"), _Entries.read(B, "B", parser).with_rows(n, "B")
    e = _Entries(np.zeros((n, 0)), {})
    if disturbance_matrix is not None:
        e = _Entries.read(disturbance_matrix, "disturbance_matrix", parser).with_rows(n, "disturbance_matrix")
    columns = _columns(e.numbers.shape[1], uncertainty)

    m = b.numbers.shape[1]
    low, high = read_limits(u_min, u_max, m)
    terms = [
        *a.terms([Variable(Kind.STATE, index) for index in range(n)]),
        *b.terms([Variable(Kind.INPUT, index) for index in range(m)]),
        *e.terms([Variable(Kind.UNCERTAIN, name) for name in columns]),
    ]
    sums = (Call(total, (0.0, *(term for row, term in terms if row == state))) for state in range(n))
    varying = Equations(tuple(sums)) if terms else None
    return Linear(a.tensor, b.tensor, low, high, e.tensor, columns, varying), {*columns, *parser.used_values}


@dataclass(frozen=True, eq=False)
class _Entries:
    """A matrix's numbers, and its formulas by their places in the flattened matrix."""

    numbers: Floats
    formulas: dict[int, Formula]

    @classmethod
    def read(cls, matrix: Any, name: str, parser: Parser) -> _Entries:
        if not parser.has_uncertain_values:
            return cls(finite(matrix, name), {})
        numbers = finite(_without_text(matrix, 0.0), name)
        places = np.flatnonzero(np.isnan(floats(_without_text(matrix, math.nan), name)))
        formulas = parser.entries(_texts(matrix), f"{name}'s formula")
        return cls(numbers, dict(zip(places.tolist(), formulas, strict=True)))

    def with_rows(self, n: int, name: str) -> _Entries:
        """A vector counts as one column."""
        numbers = np.atleast_1d(self.numbers)
        if numbers.ndim > 2 or len(numbers) != n:
            raise ValueError(f"{name} must have one row for each of the {n} states, but has shape {numbers.shape}")
        return replace(self, numbers=numbers.reshape(n, -1))

    def terms(self, variables: list[Variable]) -> list[tuple[int, Formula]]:
        """Each formula's row, and its product with the variable of its column."""
        places = {divmod(place, len(variables)): formula for place, formula in self.formulas.items()}
        return [(row, Call(operator.mul, (formula, variables[column]))) for (row, column), formula in places.items()]

    @property
    def tensor(self) -> Tensor:
        return torch.from_numpy(self.numbers)


def _listed(matrix: Any) -> Any:
    return matrix.tolist() if isinstance(matrix, np.ndarray) else matrix


def _without_text(matrix: Any, filler: float, depth: int = 2) -> Any:
    if isinstance(matrix := _listed(matrix), list | tuple) and depth:
        return [_without_text(part, filler, depth - 1) for part in matrix]
    return filler if isinstance(matrix, str) else matrix


def _texts(matrix: Any) -> list[str]:
    if isinstance(matrix := _listed(matrix), list | tuple):
        return [text for part in matrix for text in _texts(part)]
    return [matrix] if isinstance(matrix, str) else []


def _columns(count: int, uncertainty: Uncertainty) -> tuple[str, ...]:
    """The values that a disturbance matrix with so many columns multiplies."""
    for names in (), uncertainty.disturbances, uncertainty.ranges:
        if len(names) == count:
            return tuple(names)
    if not uncertainty.ranges:
        raise ValueError("disturbance_matrix needs a range for each column, as in disturbances={'w': (-0.1, 0.1)}")
    raise ValueError(
        f"disturbance_matrix must have one column for each of the {len(uncertainty.disturbances)} disturbances, "
        f"but has {count}"
    )


def read_limits(u_min: Any, u_max: Any, n_inputs: int) -> tuple[Tensor, Tensor]:
    low, high = _limit(u_min, "u_min", -math.inf, n_inputs), _limit(u_max, "u_max", math.inf, n_inputs)
    if not (low < high).all():
        raise ValueError(f"u_min must be below u_max, but they are {low.tolist()} and {high.tolist()}")
    return low, high


def _limit(values: Any, name: str, absent: float, n_inputs: int) -> Tensor:
    if isinstance(values, list | tuple):
        values = [absent if value is None else value for value in values]
    limit = floats(absent if values is None else values, name).ravel()
    if np.isnan(limit).any():
        raise ValueError(f"{name} holds NaN")
    if len(limit) not in (1, n_inputs):
        raise ValueError(f"{name} must be one number or one for each of the {n_inputs} inputs, not {len(limit)}")
    return torch.from_numpy(limit).expand(n_inputs)
