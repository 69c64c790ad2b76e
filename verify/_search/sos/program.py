"""Unknowns in cones, linear equations between them, and their lowering to conic data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_sa._shared import Monomials, distinct, evaluate
from verify._search.sos.expression import KNOWN, Expression
from verify._search.sos.solvers import Conic, NoSolution, Solver

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

_FREE = 0
# Rewards small multipliers slightly, which keeps the optimal set bounded and so the dual strictly feasible.
_TRACE_PENALTY = 1e-8
_LARGEST_RESIDUAL = 1e-2
_NEGLIGIBLE = 1e-20


@cache
def triangle(size: int) -> tuple[Indices, Indices, Floats]:
    """The lower triangle row by row, with the factor by which each entry is stored."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


@dataclass(frozen=True, eq=False)
class Block:
    """A positive semidefinite unknown."""

    columns: Indices
    size: int

    def at(self, unknowns: Floats) -> Floats:
        rows, columns, factors = triangle(self.size)
        matrix = np.empty((self.size, self.size))
        matrix[rows, columns] = matrix[columns, rows] = unknowns[self.columns] / factors
        return matrix


class Program:
    """A conic program over polynomials, whose optimum is wanted to a relative `precision`.

    `scales` are the variables' typical sizes, which only aid the numerics.
    """

    def __init__(self, scales: Floats, precision: float = 1e-3) -> None:
        self.scales, self._precision = scales, precision
        self._cones: list[Block] = []
        self._equations: list[tuple[Indices, Indices, Floats]] = []
        self._n_columns = self._n_rows = 0

    def sizes(self, monomials: Monomials) -> Floats:
        return evaluate(monomials, self.scales)

    def _allocate(self, count: int, size: int) -> Block:
        self._n_columns += count
        self._cones.append(Block(np.arange(self._n_columns - count, self._n_columns), size))
        return self._cones[-1]

    def free(self, count: int) -> Indices:
        return self._allocate(count, _FREE).columns

    def semidefinite(self, size: int) -> Block:
        return self._allocate(size * (size + 1) // 2, size)

    def polynomial(self, monomials: Monomials) -> Expression:
        """An unknown polynomial in these monomials."""
        return Expression(monomials, self.free(len(monomials)), 1 / self.sizes(monomials))

    def scalar(self) -> Expression:
        return self.polynomial(np.zeros((1, 0), dtype=np.int64))

    def add_equations(self, count: int, rows: Indices, columns: Indices, values: Floats) -> None:
        """Require each of `count` rows to sum to zero; the column KNOWN holds the constants."""
        self._equations.append((rows + self._n_rows, columns, values))
        self._n_rows += count

    def require_zero(self, expression: Expression) -> None:
        monomials, rows = distinct(expression.monomials)
        values = expression.coefficients * self.sizes(monomials)[rows]
        self.add_equations(len(monomials), rows, expression.columns, values)

    def maximise(self, objective: Expression, solver: Solver) -> Floats:
        """The unknowns at the optimum."""
        return maximise_all([(self, objective)], solver)[0]

    def lower(self, objective: Expression) -> tuple[Conic, Indices]:
        """The conic data, and for each unknown its place in them."""
        cones = sorted(self._cones, key=lambda cone: cone.size)
        order = np.concatenate([cone.columns for cone in cones])
        rows, columns, values = map(np.concatenate, zip(*self._equations, strict=True))
        width = self._n_columns + 1
        full = sparse.csr_array((values, (rows, columns % width)), (self._n_rows, width))
        full.data[np.abs(full.data) < _NEGLIGIBLE] = 0
        full.eliminate_zeros()
        full = full[np.flatnonzero(np.diff(full.indptr))].tocsc()
        gain = np.bincount(objective.columns % width, objective.coefficients, width).astype(float)
        for cone in cones:
            if cone.size != _FREE:
                gain[cone.columns[triangle(cone.size)[2] == 1]] -= _TRACE_PENALTY
        problem = Conic(
            matrix=full[:, order],
            right=-full[:, [KNOWN]].toarray().ravel(),
            gain=gain[order],
            free=sum(len(cone.columns) for cone in cones if cone.size == _FREE),
            nonnegative=sum(cone.size == 1 for cone in cones),
            blocks=[cone.size for cone in cones if cone.size > 1],
            precision=self._precision,
        )
        return problem, np.argsort(order)


def maximise_all(programs: Sequence[tuple[Program, Expression]], solver: Solver) -> list[Floats]:
    """Solve independent programs. The solver's word is not taken: its answers must satisfy the equations."""
    problems, places = zip(*(program.lower(objective) for program, objective in programs), strict=True)
    answers = solver.solve(problems)
    for problem, (found, status) in zip(problems, answers, strict=True):
        residual = np.abs(problem.matrix @ found - problem.right).max(initial=0)
        if not residual <= _LARGEST_RESIDUAL * (np.abs(problem.right).max(initial=0) or 1):
            raise NoSolution(f"the answer of {status} misses the equations by {residual:.2g}")
    return [found[order] for (found, _), order in zip(answers, places, strict=True)]
