"""The constraint that a polynomial is non-negative on a semialgebraic set.

    target = m' (Q + margin I) m + the sum of s_k * (a product of inequalities) + the sum of p_k * (an equality)

Q and each s_k are sums of squares. The basis m decides the rest: a multiplier gets just those monomials whose terms
the Gram matrix can hold, so that a checker can move every rounding error into it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torch_sa._shared import Monomials, Polynomial, degrees, distinct, multiply, outer, stack
from verify._check.lifted.certificate import Proof, Square
from verify._runtime.memory import require
from verify._search.sos.expression import Expression
from verify._search.sos.program import Block, Floats, Indices, Program, triangle
from verify._work import pay

ONE: Monomials = np.zeros((1, 0), dtype=np.int64)
_EIGENVALUE_FLOOR = 1e-11


def gram_bytes(size: int) -> float:
    """About what a Gram block takes to assemble, to solve with SCS and to check."""
    return 4e3 * size**2


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """The set, and the products of its inequalities that get a multiplier.

    Those in `products` get a sum of squares, those in `scalar_products` a number. Terms in the monomials
    `cancelling` need no place in the Gram matrix, because the checker can cancel them exactly. Beside the
    basis, every multiplier may be made of the monomials `roots`.
    """

    inequalities: Mapping[str, Polynomial] = field(default_factory=dict)
    equalities: Mapping[str, Polynomial] = field(default_factory=dict)
    products: Sequence[tuple[str, ...]] = ()
    scalar_products: Sequence[tuple[str, ...]] = ()
    cancelling: Monomials = field(default_factory=lambda: ONE[:0])
    roots: Monomials = field(default_factory=lambda: ONE)

    def given(self, name: str, inequality: Polynomial) -> Hypotheses:
        """The same with one more inequality."""
        return replace(self, inequalities={**self.inequalities, name: inequality}, products=[*self.products, (name,)])


class _Table:
    """Monomials with fast look-up."""

    def __init__(self, monomials: Monomials, n_variables: int) -> None:
        self.monomials = distinct(monomials)[0]
        self.degree = self.monomials.shape[1]
        base = n_variables + 1
        kind = np.int64 if base**self.degree < 2**63 else object
        self._powers = np.array([base**k for k in reversed(range(self.degree))], dtype=kind)
        self._keys = self.monomials @ self._powers

    def find(self, monomials: Monomials) -> Indices:
        """Each monomial's row, or -1."""
        if not len(self._keys):
            return np.full(len(monomials), -1)
        keys = monomials[:, : self.degree] @ self._powers[: monomials.shape[1]]
        rows = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where((self._keys[rows] == keys) & ~monomials[:, self.degree :].any(axis=1), rows, -1)

    def holds(self, factors: Monomials, polynomial: Polynomial) -> np.ndarray:
        """For each factor, whether every term of factor * polynomial is in the table."""
        rows = self.find(outer(factors, polynomial.monomials))
        return np.asarray((rows >= 0).reshape(len(factors), len(polynomial)).all(axis=1))


@dataclass(frozen=True, eq=False)
class _Multiplier:
    names: tuple[str, ...]
    polynomial: Polynomial
    basis: Monomials


class Positivity:
    """The constraint as added to a program. `unit` is the target's typical size, which the margin is relative to."""

    def __init__(
        self,
        program: Program,
        target: Expression | Polynomial,
        basis: Monomials,
        hypotheses: Hypotheses,
        margin: Expression | float,
        unit: float = 1.0,
    ) -> None:
        self._program, self._unit, self._margin = program, unit, Expression.of(margin)
        require(gram_bytes(len(basis)), f"a Gram block of size {len(basis)}", "lower the degree or the neurons")
        target = Expression.of(target)
        self.basis, signed, free = _select(distinct(basis)[0], target, hypotheses, len(program.scales))
        self._main = program.semidefinite(len(self.basis)) if len(self.basis) else Block(np.zeros(0, np.int64), 0)
        self._signed = [(entry, program.semidefinite(len(entry.basis))) for entry in signed]
        self._free = [
            (entry, program.polynomial(entry.basis) * (unit / self._size(entry.polynomial))) for entry in free
        ]
        diagonal = Polynomial(multiply(self.basis, self.basis), unit / program.sizes(self.basis) ** 2)
        terms = [self._square(self.basis, self._main, unit), self._margin * diagonal, -target]
        for entry, block in self._signed:
            terms.append(self._square(entry.basis, block, unit / self._size(entry.polynomial)) * entry.polynomial)
        terms += [multiplier * entry.polynomial for entry, multiplier in self._free]
        self._residual = Expression.sum(terms) * (1 / unit)
        program.require_zero(self._residual)
        pay(1.5e6 + 1e5 * (len(signed) + len(free)) + 4e3 * len(self._residual.columns))

    def _size(self, polynomial: Polynomial) -> float:
        return float(np.abs(polynomial.coefficients * self._program.sizes(polynomial.monomials)).max()) or 1.0

    def _square(self, basis: Monomials, block: Block, factor: float) -> Expression:
        rows, columns, stored = triangle(len(basis))
        sizes = self._program.sizes(basis)
        values = factor * stored / (sizes[rows] * sizes[columns])
        return Expression(multiply(basis[rows], basis[columns]), block.columns, values)

    def gram(self, unknowns: Floats) -> Floats:
        """The scaled Gram matrix, with its margin and with the identity's residual spread over it."""
        residual, size = self._residual.at(unknowns), len(self.basis)
        support, places = distinct(outer(self.basis, self.basis))
        rows = _Table(support, len(self._program.scales)).find(residual.monomials)
        errors = np.zeros(len(support))
        errors[rows[rows >= 0]] = (residual.coefficients * self._program.sizes(residual.monomials))[rows >= 0]
        spread = (errors / np.bincount(places, minlength=len(support)))[places].reshape(size, size)
        return self._main.at(unknowns) + self._margin.at(unknowns).coefficients.sum() * np.eye(size) - spread

    def slack(self, unknowns: Floats) -> float:
        """The least eigenvalue of that matrix. The proof can pass the checker only if it is positive."""
        return float(np.linalg.eigvalsh(self.gram(unknowns)).min(initial=math.inf))

    def proof(self, unknowns: Floats, factor: float = 1.0) -> Proof:
        """The proof, for the target times a positive factor."""
        inequalities = []
        for entry, block in self._signed:
            values, vectors = np.linalg.eigh(block.at(unknowns))
            gram = vectors * np.maximum(values, _EIGENVALUE_FLOOR * max(values[-1], 1e-3)) @ vectors.T
            inequalities.append(
                (entry.names, self._unscaled(entry.basis, gram * factor / self._size(entry.polynomial)))
            )
        equalities = [(entry.names[0], multiplier.at(unknowns) * factor) for entry, multiplier in self._free]
        return Proof(self._unscaled(self.basis, self.gram(unknowns) * factor), tuple(inequalities), tuple(equalities))

    def _unscaled(self, basis: Monomials, gram: Floats) -> Square:
        sizes = self._program.sizes(basis)
        return Square(basis, self._unit * (gram + gram.T) / 2 / np.outer(sizes, sizes))


def _select(
    basis: Monomials, target: Expression, hypotheses: Hypotheses, n_variables: int
) -> tuple[Monomials, list[_Multiplier], list[_Multiplier]]:
    """The basis without monomials whose square nothing else produces, and the multipliers that fit it."""
    while True:
        table = _Table(stack([outer(basis, basis), hypotheses.cancelling]), n_variables)
        signed, free = _multipliers(basis, table, hypotheses)
        rows, columns = np.tril_indices(len(basis), -1)
        produced = [target.monomials, multiply(basis[rows], basis[columns])]
        produced += [outer(outer(entry.basis, entry.basis), entry.polynomial.monomials) for entry in signed]
        produced += [outer(entry.basis, entry.polynomial.monomials) for entry in free]
        supported = np.isin(table.find(multiply(basis, basis)), table.find(stack(produced)))
        if supported.all():
            return basis, signed, free
        basis = basis[supported]


def _multipliers(
    basis: Monomials, table: _Table, hypotheses: Hypotheses
) -> tuple[list[_Multiplier], list[_Multiplier]]:
    roots = distinct(stack([hypotheses.roots, basis]))[0]
    factors = distinct(outer(roots, roots))[0]
    signed, free = [], []
    for candidates, products in ((roots, hypotheses.products), (hypotheses.roots, hypotheses.scalar_products)):
        for names in products:
            polynomial = math.prod(
                (hypotheses.inequalities[n] for n in names[1:]), start=hypotheses.inequalities[names[0]]
            )
            fitting = _clique(
                candidates[2 * degrees(candidates) + polynomial.degree <= table.degree], polynomial, table
            )
            if len(fitting) and len(polynomial):
                signed.append(_Multiplier(names, polynomial, fitting))
    for name, polynomial in hypotheses.equalities.items():
        fitting = factors[degrees(factors) + polynomial.degree <= table.degree]
        fitting = fitting[table.holds(fitting, polynomial)]
        if len(fitting) and len(polynomial):
            free.append(_Multiplier((name,), polynomial, fitting))
    return signed, free


def _clique(candidates: Monomials, polynomial: Polynomial, table: _Table) -> Monomials:
    """A large subset of the candidates all of whose products, times the polynomial, are in the table."""
    candidates = candidates[table.holds(multiply(candidates, candidates), polynomial)]
    if len(candidates) <= 1:
        return candidates
    conflicts = ~table.holds(outer(candidates, candidates), polynomial).reshape(len(candidates), -1)
    kept = np.ones(len(candidates), dtype=bool)
    while (counts := conflicts[:, kept].sum(axis=1) * kept).any():
        kept[len(counts) - 1 - np.argmax(counts[::-1])] = False
    return candidates[kept]
