"""A large sparse matrix inequality, split into blocks along the cliques of its pattern.

A matrix with a chordal pattern is positive semidefinite just if it is a sum of such matrices, one on each clique.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from verify._search.sos.backends import least_eigenvalue
from verify._search.sos.expression import KNOWN, Expression
from verify._search.sos.program import Floats, Indices, Program, triangle
from verify._search.sos.solvers import NoSolution, Solver

# Blocks slow a first-order solver's convergence, so they must save it this factor on each iteration.
_LEAST_SAVING = 3.0
# Asking for this margin lets a first-order solver cross into the cone long before it converges.
_MARGIN = 1e-3


class MatrixInequality:
    """The search for unknowns at which a matrix M, which is linear in them, is positive definite.

    It is given as the form y' M y. Entries of y with the same label in `groups` share their cliques, and groups
    are eliminated from the highest down.
    """

    def __init__(self, groups: Indices) -> None:
        self._program, self._size = Program(np.ones(0)), len(groups)
        self._groups = np.unique(groups, return_inverse=True)[1]
        self._parts: list[tuple[Indices, Indices, Floats]] = []
        self._definitions: list[tuple[Indices, Indices, Floats]] = []

    def free(self, count: int) -> Indices:
        return self._program.free(count)

    def nonnegative(self, count: int) -> Indices:
        return np.array([self._program.semidefinite(1).columns[0] for _ in range(count)], dtype=np.int64)

    def normalise(self, columns: Indices) -> None:
        """Fix the mean of these unknowns at 1, which the margin is relative to."""
        values = np.r_[np.ones(len(columns)), -len(columns)]
        self._program.add_equations(1, np.zeros(len(values), np.int64), np.r_[columns, KNOWN], values)

    def define(self, columns: Indices, values: Floats) -> Indices:
        """New unknowns, which are the sums of values * unknown[columns] along the last axis."""
        columns, values = np.broadcast_arrays(columns, values)
        defined = self.free(math.prod(columns.shape[:-1]))
        rows = np.repeat(np.arange(len(defined)), columns.shape[-1])
        self._definitions.append((defined[rows], columns.ravel(), values.ravel()))
        self._program.add_equations(
            len(defined),
            np.r_[rows, np.arange(len(defined))],
            np.r_[columns.ravel(), defined],
            np.r_[values.ravel(), -np.ones(len(defined))],
        )
        return defined.reshape(columns.shape[:-1])

    def add(self, first: ArrayLike, second: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Add values * unknown[columns] * y[first] * y[second], for arrays that broadcast together."""
        places = np.maximum(first, second) * self._size + np.minimum(first, second)
        places, columns, values = (array.ravel() for array in np.broadcast_arrays(places, columns, values))
        self._parts.append((places, columns, values))

    def _terms(self) -> tuple[Indices, Indices, Floats]:
        if len(self._parts) > 1:
            places, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
            self._parts = [(places, columns, values)]
        return self._parts[0]

    def cliques(self) -> list[Indices]:
        """The entries of y in each block."""
        first, second = np.divmod(np.unique(self._terms()[0]), self._size)
        linked = np.eye(self._groups.max() + 1, dtype=bool)
        linked[self._groups[first], self._groups[second]] = linked[self._groups[second], self._groups[first]] = True
        found: list[set[int]] = []
        for group in reversed(range(len(linked))):
            members = np.flatnonzero(linked[group, : group + 1])
            linked[np.ix_(members, members)] = True
            if not any(clique.issuperset(members.tolist()) for clique in found):
                found.append(set(members.tolist()))
        cliques = [np.flatnonzero(np.isin(self._groups, list(clique))) for clique in found]
        pays = _LEAST_SAVING * sum(len(clique) ** 3 for clique in cliques) <= self._size**3
        return cliques if pays else [np.arange(self._size)]

    def solve(self, solver: Solver) -> Floats | None:
        """The unknowns, or None if the solver found none."""
        diagonal = np.arange(self._size) * (self._size + 1)
        parts = [self._terms(), (diagonal, np.full(self._size, KNOWN), np.full(self._size, -_MARGIN))]
        for clique in self.cliques():
            rows, columns, stored = triangle(len(clique))
            block = self._program.semidefinite(len(clique))
            parts.append((clique[rows] * self._size + clique[columns], block.columns, -stored))
        places, columns, values = map(np.concatenate, zip(*parts, strict=True))
        used, rows = np.unique(places, return_inverse=True)
        # In the cone's own metric, each block's entries have the weight 1.
        weights = np.where(np.isin(used, diagonal), 1, math.sqrt(0.5))
        self._program.add_equations(len(used), rows, columns, values * weights[rows])

        problem, order = self._program.lower(Expression.of(0.0))
        goal = self._goal(order)
        try:
            ((found, _),) = solver.solve([replace(problem, goal=goal)])
        except NoSolution:
            return None
        return found[order] if least_eigenvalue(goal, found) > 0 else None

    def _goal(self, order: Indices) -> list[sparse.csr_array]:
        """The maps from the solver's unknowns to M. The first works the definitions out again, exactly."""
        others = np.setdiff1d(np.arange(len(order)), [row for rows, _, _ in self._definitions for row in set(rows)])
        parts = [(others, others, np.ones(len(others))), *self._definitions]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        places, unknowns, weights = self._terms()
        return [
            sparse.csr_array((values, (rows, order[columns])), (len(order), len(order))),
            sparse.csr_array((weights, (places, unknowns)), (self._size**2, len(order))),
        ]
