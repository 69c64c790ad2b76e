"""Polytopes as systems of inequalities."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from torch_sa._shared import Floats
from training._arrays import numbers, pairs

_TOLERANCE = 1e-9
_SOLVED, _INFEASIBLE, _UNBOUNDED = 0, 2, 3


class Polytope:
    """The set {x : A x <= b}, which may be flat or unbounded.

    Attributes:
        A, b: read-only arrays, of shapes (k, n) and (k,).
    """

    def __init__(self, A: Any, b: Any) -> None:
        self.A, self.b = numbers(A, "A"), numbers(b, "b")
        if self.A.ndim != 2 or not self.A.shape[1] or self.b.shape != self.A.shape[:1]:
            raise ValueError(f"A and b must have shapes (k, n) and (k,), not {self.A.shape} and {self.b.shape}")
        self.A.flags.writeable = self.b.flags.writeable = False

    def contains(self, points: Any) -> Any:
        """Whether each point of an array (..., n) lies in the set, to a relative 1e-9."""
        x = self._rows(points, "points")
        slack = _TOLERANCE * (np.abs(x) @ np.abs(self.A).T + np.abs(self.b))
        return (x @ self.A.T <= self.b + slack).all(axis=-1)

    def support(self, directions: Any) -> Floats:
        """The largest d . x over the set for each d of an array (..., n): inf if there is none, -inf if it is empty."""
        given = self._rows(directions, "directions")
        return self._maximise(given.reshape(-1, self.A.shape[1])).reshape(given.shape[:-1])

    def bounds(self) -> Floats:
        """The smallest box around the set, as a (low, high) pair for each coordinate."""
        axes = np.eye(self.A.shape[1])
        return np.column_stack([-self.support(-axes), self.support(axes)]) + 0.0

    def __repr__(self) -> str:
        return f"<Polytope of {len(self.b)} inequalities in {self.A.shape[1]} dimensions>"

    def _rows(self, values: Any, name: str) -> Floats:
        array = numbers(values, name)
        if array.shape[-1:] != self.A.shape[1:]:
            raise ValueError(f"{name} must have shape (..., {self.A.shape[1]}), not {array.shape}")
        return array

    def _maximise(self, directions: Floats) -> Floats:
        """All directions share one block-diagonal linear program, which is far quicker than one each."""
        if not (len(self.b) and len(directions)):
            return np.where(directions.any(axis=1), np.inf, 0.0)
        # The solver's tolerances are absolute, so the program is posed in units that make the set about 1 wide.
        reach = np.abs(self.A[self.b != 0] / self.b[self.b != 0, None]).max(axis=0, initial=0)
        units = 1 / np.where(reach > 0, reach, 1)
        lengths = _lengths(self.A * units)
        costs = directions * units
        outcome = linprog(
            -(costs / _lengths(costs)[:, None]).ravel(),
            A_ub=sparse.kron(sparse.eye(len(costs)), sparse.csr_array(self.A * units / lengths[:, None])),
            b_ub=np.tile(self.b / lengths, len(costs)),
            bounds=(None, None),
            options={"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE},
        )
        if outcome.status == _SOLVED:
            return (costs * outcome.x.reshape(costs.shape)).sum(axis=1)
        if len(directions) > 1:
            return np.concatenate([self._maximise(direction[None]) for direction in directions])
        if outcome.status not in (_INFEASIBLE, _UNBOUNDED):
            raise RuntimeError(f"a linear program over {self!r} failed: {outcome.message}")
        # Presolve can call an unbounded program infeasible; with no cost the two cannot be confused.
        is_empty = not directions.any() or self._maximise(np.zeros_like(directions))[0] < 0
        return np.array([-np.inf if is_empty else np.inf])


def _lengths(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1)


def read_set(value: Any, name: str, size: int) -> Polytope:
    """A polytope from itself, from (low, high) pairs, or from None for the whole space."""
    if isinstance(value, Polytope):
        if value.A.shape[1] != size:
            raise ValueError(f"{name} must have {size} dimensions, not {value.A.shape[1]}")
        return value
    box = np.tile([-np.inf, np.inf], (size, 1)) if value is None else pairs(value, name, size, infinite=True)
    offsets = np.concatenate([box[:, 1], -box[:, 0]])
    finite = np.isfinite(offsets)
    return Polytope(np.vstack([np.eye(size), -np.eye(size)])[finite], offsets[finite])
