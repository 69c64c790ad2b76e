"""What multiplying out the proofs of a lifted certificate would cost, from bounds on each polynomial's terms."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
from flint import arb

from torch_sa._shared import (
    Activation,
    Affine,
    Graph,
    Implicit,
    Monomials,
    Node,
    Nonlinearity,
    PiecewiseLinear,
    Polynomial,
    degrees,
)
from verify._check.lifted.certificate import LiftedCertificate, Proof, Square
from verify._result.storage.budget import BALL, BALL_BYTES, CALL, MULTIPLY_ADD, Budget

_UNIT_FACT = re.compile(r"([0-9]+)(\+?)\.([a-z]+)[0-9]*")
_COUNTLESS = 1e30
_FACTS, _PRODUCTS, _GRAMS = "the facts about its neurons", "its products of facts", "its Gram matrices"
_SUBSTITUTION = "its polynomials at the next state"


def monomial_count(variables: float, degree: float) -> float:
    """The number of monomials up to a degree, roughly, and without building a huge integer."""
    logarithm = math.lgamma(variables + degree + 1) - math.lgamma(variables + 1) - math.lgamma(degree + 1)
    return math.exp(min(logarithm, math.log(_COUNTLESS)))


@dataclass(frozen=True)
class _Size:
    """Upper bounds on a polynomial's terms, degree and number of variables."""

    terms: float
    degree: int
    variables: int

    @classmethod
    def full(cls, variables: int, degree: int) -> _Size:
        return cls(monomial_count(variables, degree), degree, variables)

    @classmethod
    def of(cls, monomials: Monomials) -> _Size:
        return cls(len(monomials), monomials.shape[1], len(np.unique(monomials)))


_CURVES: dict[type, tuple[int, int, int]] = {}


def _curve(function: Nonlinearity) -> tuple[int, int, int]:
    """The own variables of a function without hinges, and the degrees of its exact equalities and inequalities.

    One function stands for its class, since a file may hold very many.
    """
    if type(function) not in _CURVES:
        count = 1 + len(function.auxiliaries(arb(1)))
        v, y, *others = (Polynomial.variable(index).as_balls() for index in range(1 + count))
        equalities, inequalities = function.constraints(v, y, others) or ([], [])
        first, second = (max((p.degree for p in group), default=0) for group in (equalities, inequalities))
        _CURVES[type(function)] = count, first, second
    return _CURVES[type(function)]


def _functions(node: Node) -> list[Nonlinearity | None]:
    """The function of each of the node's units, with None for a product."""
    if isinstance(node, Implicit):
        return list(node.functions)
    return [] if isinstance(node, Affine) else [node.function if isinstance(node, Activation) else None] * len(node)


def own_counts(node: Node) -> list[int]:
    """How many variables each of the node's units is lifted to."""
    return [
        1 if f is None else len(f.hinges()) if isinstance(f, PiecewiseLinear) else _curve(f)[0]
        for f in _functions(node)
    ]


class _Widths:
    """How many variables each unit may read, found as `Lifting` finds the forms. An integer's bits hold a set."""

    def __init__(self, certificate: LiftedCertificate) -> None:
        graph = certificate.graph
        self.size = n = graph.n_inputs
        self.units: dict[tuple[int, bool], tuple[Nonlinearity | None, int]] = {}
        following = self._step(graph, 2**n - 1, set(certificate.chart.kept), False)
        self.successor = following.bit_count()
        if certificate.chart.steps == 2:
            self._step(graph, following, set(), True)

    def _fresh(self, count: int) -> int:
        self.size += count
        return (2**count - 1) << (self.size - count)

    def _step(self, graph: Graph, states: int, kept: set[int], is_later: bool) -> int:
        tape = [states] * graph.n_inputs
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            if isinstance(node, Affine):
                written = [0] * len(node)
                for row, source in zip(node.rows.tolist(), node.sources.tolist(), strict=True):
                    written[row] |= tape[source]
            else:
                sources = np.atleast_2d(node.sources)[[0, -1]].T.tolist()
                pairs = zip(sources, own_counts(node), strict=True)
                written = [tape[left] | tape[right] | self._fresh(count) for (left, right), count in pairs]
                if isinstance(node, Implicit):
                    written = [reduce(or_, written)] * len(node)
                for i, function in enumerate(_functions(node)):
                    self.units[start + i, is_later] = function, written[i].bit_count()
            tape += [states | self._fresh(1) if start + i in kept else bits for i, bits in enumerate(written)]
        return reduce(or_, (tape[slot] for slot in graph.outputs.tolist()), states)


class _Expansion:
    def __init__(self, budget: Budget, certificate: LiftedCertificate) -> None:
        self._budget, self._widths, self._n = budget, _Widths(certificate), certificate.graph.n_inputs
        self._facts = {
            "region": _Size.of(certificate.level_function.monomials),
            "ball": _Size(2 * self._n + 1, 2, self._n),
        }

    def _spend(self, cause: str, terms: float, degree: int, calls: float = 1, at_once: float = math.inf) -> None:
        """Making and collecting so many terms. Monomials beyond 63 bits are sorted as Python's integers."""
        is_long = degree * math.log2(self._widths.size + 1) >= 63
        seconds = terms * BALL * (3 + degree * (1 + degree / 64) * (1 if is_long else 0.1)) + 20 * CALL * calls
        size = min(terms, at_once) * (BALL_BYTES + (64 if is_long else 24) * degree)
        self._budget.spend(cause, seconds, passing=size)

    def _fact(self, name: str) -> _Size:
        if name not in self._facts:
            self._facts[name] = size = self._bound(name)
            self._spend(_FACTS, size.terms * math.factorial(size.degree), size.degree, 5)
            self._budget.spend(_FACTS, 0, held=size.terms * BALL_BYTES)
        return self._facts[name]

    def _bound(self, name: str) -> _Size:
        if not (match := _UNIT_FACT.fullmatch(name)):
            return _Size(2, 2, 1) if name.startswith("size") else _Size.full(self._widths.size, 1)
        slot, label = int(match[1]), match[3]
        function, width = self._widths.units.get((slot, bool(match[2])), (None, 0))
        if label in ("on", "square"):
            return _Size(1, 1, 1)
        if label in ("off", "floor", "ceiling"):
            return _Size.full(width, 1)
        if label == "slope":
            return _Size.full(min(self._widths.size, width + self._widths.units.get((slot, True), (None, 0))[1]), 2)
        if isinstance(function, PiecewiseLinear):
            return _Size.full(width, 2) if label == "limits" else _Size(width + 1, 2, width)
        if function is not None and label in ("curve", "branch"):
            return _Size.full(width, _curve(function)[1 if label == "curve" else 2])
        return _Size.full(width, 2)

    def definitions(self) -> _Size:
        """The polynomials that may replace the linear terms of a proof, all together."""
        terms, degree = 0.0, 2
        for function, width in self._widths.units.values():
            if isinstance(function, PiecewiseLinear):
                terms += len(function.hinges()) * (width + 1)
            elif order := 2 if function is None else _curve(function)[1]:
                terms += (1 if function is None else _curve(function)[0]) * monomial_count(width, order)
                degree = max(degree, order)
        return _Size(terms, degree, self._widths.size)

    def after(self, polynomial: Polynomial) -> _Size:
        """The two ways of `Lifting.after`."""
        if polynomial.degree != 2 or polynomial.variables.max() >= self._n:
            return self._substituted(polynomial)
        entries = self._widths.size**2
        self._budget.spend(
            _SUBSTITUTION, entries * (4 * BALL + MULTIPLY_ADD * self._n), passing=2 * BALL_BYTES * entries
        )
        self._substituted(polynomial.part(0, 1))
        return _Size.full(self._widths.successor, 2)

    def _substituted(self, polynomial: Polynomial) -> _Size:
        """Horner's rule, from the last factor to the first."""
        monomials, width = polynomial.monomials, self._widths.successor
        variables = width + int((polynomial.variables >= self._n).sum())
        counts = np.array([monomial_count(variables, degree) for degree in range(monomials.shape[1] + 1)])
        monomials = monomials[np.lexsort(monomials.T[::-1])] if monomials.size else monomials
        terms, orders = np.ones(len(monomials)), np.zeros(len(monomials), np.int64)
        for k in reversed(range(monomials.shape[1] if len(monomials) else 0)):
            factors = monomials[:, k]
            terms, orders = terms * np.where((factors > 0) & (factors <= self._n), width, 1), orders + (factors > 0)
            starts = np.flatnonzero(np.r_[True, (monomials[1:, :k] != monomials[:-1, :k]).any(axis=1)])
            totals, degree = np.add.reduceat(terms, starts), int(orders.max())
            self._spend(_SUBSTITUTION, totals.sum(), degree, int(np.count_nonzero(factors)), at_once=totals.max())
            monomials, orders = monomials[starts], np.maximum.reduceat(orders, starts)
            terms = np.minimum(totals, counts[orders])
        return _Size(float(terms.sum()), polynomial.degree, variables)

    def _square(self, square: Square) -> _Size:
        basis, size = _Size.of(square.basis), len(square.basis)
        self._budget.spend(_GRAMS, size**2 * (12 * BALL + MULTIPLY_ADD * size / 3), passing=6 * BALL_BYTES * size**2)
        self._spend(_GRAMS, size**2, 2 * basis.degree, 2)
        terms = min(size * (size + 1) / 2, monomial_count(basis.variables, 2 * basis.degree))
        return _Size(terms, 2 * basis.degree, basis.variables)

    def _times(self, left: _Size, name: str) -> _Size:
        right = self._fact(name)
        degree, variables = left.degree + right.degree, min(self._widths.size, left.variables + right.variables)
        self._spend(_PRODUCTS, left.terms * right.terms, degree)
        return _Size(min(left.terms * right.terms, monomial_count(variables, degree)), degree, variables)

    def proof(self, proof: Proof, target: list[_Size]) -> None:
        parts = [*target, self._square(proof.square)]
        parts += [reduce(self._times, names, self._square(square)) for names, square in proof.inequalities]
        parts += [self._times(_Size.of(multiplier.monomials), name) for name, multiplier in proof.equalities]
        self._spend(_PRODUCTS, 1.5 * sum(part.terms for part in parts), max(part.degree for part in parts))


def price_proofs(budget: Budget, certificate: LiftedCertificate) -> None:
    expansion, lyapunov = _Expansion(budget, certificate), _Size.of(certificate.lyapunov.monomials)
    targets = {"positive": [lyapunov], "decrease": [lyapunov, expansion.after(certificate.lyapunov)]}
    if certificate.shape is not None:
        targets["invariant"] = [expansion.after(certificate.shape)]
    definitions = expansion.definitions()
    for name, proof in certificate.proofs.items():
        holds_linear_terms = (degrees(proof.square.basis) == 0).any()
        expansion.proof(proof, [*targets.get(name, []), *[definitions] * (not holds_linear_terms)])
