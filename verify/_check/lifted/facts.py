"""Polynomial facts about the lifted variables, which a proof may use by name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch_sa._shared import Polynomial
from verify._check.lifted.expansion import pay_for_terms, substitution_terms


@dataclass(frozen=True, eq=False)
class Fact:
    """A polynomial of the lifted variables, held as a small polynomial of some larger ones until it is needed."""

    outer: Polynomial
    arguments: Sequence[Polynomial] | None = None

    @cached_property
    def exact(self) -> Polynomial:
        return self.outer.as_balls() if self.arguments is None else self.outer.as_balls().substitute(self.arguments)

    @cached_property
    def approximate(self) -> Polynomial:
        """The same in floating point, for the search."""
        outer = self.outer.as_floats()
        return outer if self.arguments is None else outer.substitute([form.as_floats() for form in self.arguments])


@dataclass(frozen=True, eq=False)
class Facts:
    """Named inequalities (>= 0) and equalities (= 0), variables that equal a polynomial, and variables that are 0."""

    inequalities: dict[str, Fact] = field(default_factory=dict)
    equalities: dict[str, Fact] = field(default_factory=dict)
    definitions: dict[int, Fact] = field(default_factory=dict)
    zero: set[int] = field(default_factory=set)

    def given(self, inequalities: dict[str, Fact], zero: Iterable[int] = ()) -> Facts:
        return Facts(self.inequalities | inequalities, self.equalities, self.definitions, self.zero.union(zero))

    def __or__(self, other: Facts) -> Facts:
        return Facts(
            self.inequalities | other.inequalities,
            self.equalities | other.equalities,
            self.definitions | other.definitions,
            self.zero | other.zero,
        )


def pay_for_facts(facts: Iterable[Fact]) -> None:
    """Pay for multiplying the facts out, all of which are then held at once."""
    terms, degree, different = 0.0, 0, dict.fromkeys(facts)
    for fact in different:
        terms += len(fact.outer) if fact.arguments is None else substitution_terms(fact.outer, fact.arguments)
        degree = max(degree, fact.outer.degree)
    pay_for_terms("the facts about its neurons", terms, degree, 5 * len(different))
