"""How the terms of a proof on {q <= 1} move with q, to first order and with the multipliers held fixed."""

from __future__ import annotations

import math
from functools import cached_property

from flint import arb

from torch_sa._shared import Polynomial, outer
from verify._check.arithmetic.matrices import Balls
from verify._check.lifted.certificate import Domain, Proof, Square
from verify._check.lifted.facts import Fact
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges
from verify._search.lifted.relaxation import Setting
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.shape import Shape
from verify._work import pay


class _OnEllipsoid(Ranges):
    """The ranges that a quadratic shape would give, without the change to a chart of its own."""

    def __init__(self, lifting: Lifting, domain: Domain, shape: Shape) -> None:
        self._centre, self._axes = shape.ellipsoid()
        super().__init__(lifting, domain)

    def _on_ball(self, direction: Balls) -> arb:
        vector = direction.astype(float)
        return arb(vector @ self._centre, math.hypot(*vector @ self._axes))


class Sensitivity:
    """A change of q alters the fact 1 - q >= 0, and through the neurons' ranges the sectors that hold on the set."""

    def __init__(self, setting: Setting, domain: Domain, shape: Shape) -> None:
        self._setting, self._domain, self._shape = setting, domain, shape
        self._moved: dict[bytes, dict[str, Fact]] = {}

    def drift(self, proof: Proof, monomial: Polynomial) -> Polynomial:
        """The change in the proof's inequality terms for each unit of the monomial that is added to q."""
        known, moved = self._setting.hypotheses.inequalities, self._range_drifts(monomial)
        parts = []
        for names, square in proof.inequalities:
            if "region" in names:
                others = (known[name] for name in names if name != "region")
                parts.append(math.prod(others, start=-monomial * _expand(square)))
            elif len(names) == 1 and names[0] in moved:
                parts.append(moved[names[0]].approximate.without(self._setting.facts.zero) * _expand(square))
        return Polynomial.sum(parts)

    def _range_drifts(self, monomial: Polynomial) -> dict[str, Fact]:
        """By finite differences. They are left out for higher degrees, whose multipliers need the ranges little."""
        if self._shape.level_function.degree > 2:
            return {}
        key = monomial.monomials.tobytes()
        if key not in self._moved:
            after, before = self._facts(self._shape.level_function - SETTINGS.difference_step * monomial), self._unmoved
            self._moved[key] = {
                name: Fact(
                    (before[name].outer - fact.outer).as_floats() * (1 / SETTINGS.difference_step), fact.arguments
                )
                for name, fact in after.items()
                if name in before
            }
        return self._moved[key]

    @cached_property
    def _unmoved(self) -> dict[str, Fact]:
        return self._facts(self._shape.level_function)

    def _facts(self, level_function: Polynomial) -> dict[str, Fact]:
        lifting = self._setting.lifting
        pay(4e5 * lifting.size)
        facts = _OnEllipsoid(lifting, self._domain, Shape(self._shape.frame, level_function)).facts.inequalities
        return {name: fact for name, fact in facts.items() if name not in lifting.facts.inequalities}


def _expand(square: Square) -> Polynomial:
    return Polynomial(outer(square.basis, square.basis), square.gram.ravel())
