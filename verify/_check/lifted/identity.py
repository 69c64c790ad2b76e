"""The test of one sum-of-squares proof."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Monomials, Polynomial, balls, degrees, distinct, locate, outer
from verify._check.arithmetic.matrices import Balls, is_positive_definite, zeros
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Proof, Square
from verify._check.lifted.expansion import pay_for_product, pay_for_terms
from verify._check.lifted.facts import Fact, Facts, pay_for_facts
from verify._check.meter import BALL, BALL_BYTES, MULTIPLY_ADD, spend

_GRAMS, _PRODUCTS = "its Gram matrices", "its products of facts"


def confirm(target: Polynomial, facts: Facts, proof: Proof) -> None:
    """Prove that target >= c |m|^2 for some c > 0 wherever the facts hold, with m the proof's basis, or raise.

    The multipliers' terms are non-negative there. So it is enough to write what they leave of the target exactly as
    m' M m, with M positive definite.
    """
    pay_for_facts(_named_facts(facts, proof))
    parts = [target.as_balls()]
    parts += [-_inequality_term(facts, names, square) for names, square in proof.inequalities]
    parts += [-_equality_term(facts, name, multiplier) for name, multiplier in proof.equalities]
    remainder = _sum(parts, facts)
    if not is_positive_definite(_exact_gram(remainder, proof.square, facts)):
        raise Rejected("the Gram matrix, with the identity's residual in it, is not positive definite")


def _named_facts(facts: Facts, proof: Proof) -> list[Fact]:
    inequalities = [_known(facts.inequalities, name) for names, _ in proof.inequalities for name in names]
    return inequalities + [_known(facts.equalities, name) for name, _ in proof.equalities]


def _inequality_term(facts: Facts, names: tuple[str, ...], square: Square) -> Polynomial:
    """A sum of squares times the product of the named inequalities."""
    gram = _gram(square)
    if not is_positive_definite(gram):
        raise Rejected(f"the multiplier of {' * '.join(names)} is not positive definite")
    multiplier = Polynomial(outer(square.basis, square.basis), gram.ravel())
    return _product([multiplier, *(facts.inequalities[name].exact for name in names)])


def _equality_term(facts: Facts, name: str, multiplier: Polynomial) -> Polynomial:
    return _product([multiplier.as_balls(), facts.equalities[name].exact])


def _exact_gram(polynomial: Polynomial, square: Square, facts: Facts) -> Balls:
    """A matrix M with m' M m = polynomial wherever the facts hold.

    It is the stored matrix, with what that leaves of each coefficient spread evenly over the entries that produce it.
    """
    gram = _gram(square)
    support, places = distinct(outer(square.basis, square.basis))
    residual = _coefficients(_raise_order(polynomial, support, facts), support)
    np.subtract.at(residual, places, gram.ravel())
    shares = residual / balls(np.bincount(places, minlength=len(support)))
    return gram + shares[places].reshape(gram.shape)


def _coefficients(polynomial: Polynomial, support: Monomials) -> Balls:
    """The coefficient of each monomial of the support. The polynomial may have no other terms."""
    rows = locate(polynomial.monomials, support)
    if (rows < 0).any():
        stray = Polynomial(polynomial.monomials[rows < 0][:1], [1.0])
        raise Rejected(f"the term in {stray} neither cancels nor fits the Gram matrix")
    coefficients = zeros(len(support))
    coefficients[rows] = polynomial.coefficients
    return coefficients


def _raise_order(polynomial: Polynomial, support: Monomials, facts: Facts) -> Polynomial:
    """Replace each linear term that the Gram matrix cannot hold by its variable's definition, if it has one.

    This is the exact cancellation at the equilibrium: it adds a constant multiple of an equality.
    """
    monomials, coefficients = polynomial.monomials, polynomial.coefficients
    stray = np.flatnonzero((degrees(monomials) == 1) & (locate(monomials, support) < 0))
    definitions = {row: fact for row in stray if (fact := facts.definitions.get(int(monomials[row, 0]) - 1))}
    pay_for_facts(list(definitions.values()))
    replacements = [fact.exact * coefficients[row] for row, fact in definitions.items()]
    others = ~np.isin(np.arange(len(polynomial)), list(definitions))
    return _sum([Polynomial(monomials[others], coefficients[others]), *replacements], facts)


def _product(factors: list[Polynomial]) -> Polynomial:
    pay_for_product(_PRODUCTS, factors)
    return math.prod(factors[1:], start=factors[0])


def _sum(parts: list[Polynomial], facts: Facts) -> Polynomial:
    """The sum, without the variables that the facts show to be zero."""
    pay_for_terms(_PRODUCTS, sum(map(len, parts)), max(part.monomials.shape[1] for part in parts))
    return Polynomial.sum(parts).without(facts.zero)


def _gram(square: Square) -> Balls:
    size, degree = square.basis.shape
    spend(_GRAMS, size**2 * (12 * BALL + MULTIPLY_ADD * size / 3), 6 * BALL_BYTES * size**2)
    pay_for_terms(_GRAMS, size**2, 2 * degree)
    if square.gram.shape != (size, size) or not np.array_equal(square.gram, square.gram.T):
        raise Rejected("a Gram matrix is not symmetric, or does not fit its basis")
    if (np.diff(square.basis, axis=1, append=0) > 0).any():
        raise Rejected("a basis has a monomial that is not in its standard form")
    return balls(square.gram)


def _known(facts: dict[str, Fact], name: str) -> Fact:
    if name not in facts:
        raise Rejected(f"it relies on {name!r}, which is not known to hold")
    return facts[name]
