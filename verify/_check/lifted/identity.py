"""The test of one sum-of-squares proof."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Polynomial, balls, degrees, distinct, locate, outer
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Proof, Square
from verify._check.lifted.lifting import Fact, Facts
from verify._check.matrices import Balls, is_positive_definite, zeros


def confirm(target: Polynomial, facts: Facts, proof: Proof) -> None:
    """Prove that target >= c |m|^2 for some c > 0 wherever the facts hold, with m the proof's basis, or raise.

    The target, less the multipliers' terms, is written exactly as m' M m by spreading what the stored Gram matrix
    leaves of each coefficient evenly over the entries that produce it. Then M must be positive definite.
    """
    parts = [target.as_balls()]
    for names, square in proof.inequalities:
        gram = _gram(square)
        if not is_positive_definite(gram):
            raise Rejected(f"the multiplier of {' * '.join(names)} is not positive definite")
        multiplier = Polynomial(outer(square.basis, square.basis), -gram.ravel())
        parts.append(math.prod((_known(facts.inequalities, name) for name in names), start=multiplier))
    for name, multiplier in proof.equalities:
        parts.append(-multiplier.as_balls() * _known(facts.equalities, name))

    gram = _gram(proof.square)
    support, places = distinct(outer(proof.square.basis, proof.square.basis))
    remainder = _raise_order(Polynomial.sum(parts).without(facts.zero), support, facts)
    rows = locate(remainder.monomials, support)
    if (rows < 0).any():
        stray = Polynomial(remainder.monomials[rows < 0][:1], [1.0])
        raise Rejected(f"the term in {stray} neither cancels nor fits the Gram matrix")
    errors = zeros(len(support))
    errors[rows] = remainder.coefficients
    np.subtract.at(errors, places, gram.ravel())
    shares = (errors / balls(np.bincount(places, minlength=len(support))))[places]
    if not is_positive_definite(gram + shares.reshape(gram.shape)):
        raise Rejected("the Gram matrix, with the identity's residual in it, is not positive definite")


def _raise_order(polynomial: Polynomial, support: np.ndarray, facts: Facts) -> Polynomial:
    """Replace each linear term that the Gram matrix cannot hold by its variable's definition, if it has one.

    This is the exact cancellation at the equilibrium: it adds a constant multiple of an equality.
    """
    stray = (degrees(polynomial.monomials) == 1) & (locate(polynomial.monomials, support) < 0)
    parts = []
    for row in np.flatnonzero(stray):
        if definition := facts.definitions.get(int(polynomial.monomials[row, 0]) - 1):
            parts.append(definition.exact * polynomial.coefficients[row])
        else:
            stray[row] = False
    others = Polynomial(polynomial.monomials[~stray], polynomial.coefficients[~stray])
    return Polynomial.sum([others, *parts]).without(facts.zero)


def _gram(square: Square) -> Balls:
    size = len(square.basis)
    if square.gram.shape != (size, size) or not np.array_equal(square.gram, square.gram.T):
        raise Rejected("a Gram matrix is not symmetric, or does not fit its basis")
    if (np.diff(square.basis, axis=1, append=0) > 0).any():
        raise Rejected("a basis has a monomial that is not in its standard form")
    return balls(square.gram)


def _known(facts: dict[str, Fact], name: str) -> Polynomial:
    if name not in facts:
        raise Rejected(f"it relies on {name!r}, which is not known to hold")
    return facts[name].exact
