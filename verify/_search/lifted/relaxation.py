"""The choice of variables, basis and multipliers, and the two conditions on V that every program shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TypeVar

import numpy as np

from torch_sa._shared import Affine, Floats, Monomials, Polynomial, distinct, evaluate, monomials_in, outer, stack
from verify._check.lifted.certificate import Chart, LiftedCertificate
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.lifting import Lifting
from verify._check.loop import ShiftedLoop
from verify._check.units import Curved, Hinged
from verify._runtime.memory import require
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.expression import Expression
from verify._search.sos.positivity import ONE, Hypotheses, Positivity
from verify._search.sos.program import Program
from verify._search.state import Search
from verify._work import pay

Key = TypeVar("Key")


@dataclass(frozen=True)
class Relaxation:
    """How much a program may use.

    `degree` is that of V and of the region's shape. With `neurons`, V also reads the lifted variables. The basis
    holds every variable, the states' monomials up to `state_degree`, and with `coupled` each lifted variable times
    each state, which lets the multipliers depend on the state. A `dense` basis has every monomial up to half the
    degree. With `rich`, products of two inequalities get polynomial multipliers, and kept variables count as states.
    """

    degree: int = 2
    state_degree: int = 1
    coupled: bool = False
    dense: bool = False
    rich: bool = False
    neurons: bool = False

    def __str__(self) -> str:
        arguments = "states and neurons" if self.neurons else "states"
        basis = ", dense basis" if self.dense else ", coupled basis" if self.coupled else ""
        return f"V of degree {self.degree} in the {arguments}{basis}"

    def lift(self, loop: ShiftedLoop, frame: Floats) -> Lifting:
        pay_for_lifting(loop, self.neurons)
        kept = narrowest_cut(loop) if self.degree > 2 and not self.dense else ()
        return Lifting(loop, Chart(loop.guess, frame, kept, 2 if self.neurons else 1))


def pay_for_lifting(loop: ShiftedLoop, two_steps: bool) -> None:
    """With the ranges that will be found on it."""
    count, factor = sum(map(len, loop.units)), 4 if two_steps else 1
    size = 200 * len(loop.tape) * count * factor
    require(size, f"lifting {count} neurons", "use fewer neurons or, with few states, method='split' and bounds")
    pay(1e6 + count * (5e5 + 700 * count) * factor)


def offer(search: Search, certificate: LiftedCertificate, description: str) -> bool:
    """Pay for the check and for measuring the region, and offer the certificate."""
    proofs = certificate.proofs.values()
    terms = sum(len(proof.inequalities) + len(proof.equalities) + proof.square.gram.size / 50 for proof in proofs)
    pay(5e6 + 2e5 * terms + (3e7 + 5e5 * search.lifted_size) * (certificate.domain is not None))
    return search.offer(certificate, description)


def narrowest_cut(loop: ShiftedLoop) -> tuple[int, ...]:
    """Few slots whose nonlinear parts determine the next state's, such as the saturated control.

    Naming them keeps V at the next state a polynomial in few variables.
    """
    graph = loop.graph
    nonlinear = np.zeros(graph.starts[-1], dtype=bool)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        nonlinear[
            start + node.rows[nonlinear[node.sources]] if isinstance(node, Affine) else slice(start, start + len(node))
        ] = True
    cut = best = {int(slot) for slot in graph.outputs if nonlinear[slot]}
    for node, start in reversed(list(zip(graph.nodes, graph.starts, strict=False))):
        if isinstance(node, Affine):
            sources = node.sources[np.isin(start + node.rows, list(cut))]
            cut = cut.difference(range(start, start + len(node))).union(sources[nonlinear[sources]].tolist())
            best = min(best, cut, key=len)
    return tuple(sorted(best))


class Setting:
    """A relaxation made concrete for some facts.

    The scaling comes from `samples`, typical states as xi, and from `rate`, the relative decrease of V in a step.
    """

    # The units whose variables take their argument's size, as the samples may barely reach a hinge.
    _sized_by_argument: type = Hinged

    def __init__(self, relaxation: Relaxation, lifting: Lifting, facts: Facts, samples: Floats, rate: float) -> None:
        self.relaxation, self.lifting, self.facts = relaxation, lifting, facts
        self._samples, self.rate = samples, rate
        self.states = range(lifting.n_states)
        self._units = [unit for step in lifting.placed for node in step for unit in node]
        # An auxiliary variable helps only where its equalities can take multipliers that depend on the state.
        lifted = [
            variable
            for placed in self._units
            for variable, weight in zip(placed.variables, placed.unit.weights, strict=True)
            if relaxation.coupled or relaxation.dense or not weight.is_zero()
        ]
        self.lifted = [variable for variable in lifted if variable not in facts.zero]
        self.kept = [variable for variable in lifting.kept if variable not in facts.zero]
        self.present = [*self.states, *(variable for variable in self.lifted if variable in lifting.own)]

    def under(self, relaxation: Relaxation) -> Setting:
        """Another relaxation on the same chart and with the same variables at zero, to learn its size."""
        lifting = relaxation.lift(self.lifting.loop, self.lifting.chart.frame)
        facts = lifting.facts.given({}, self.facts.zero)
        return Setting(relaxation, lifting, facts, self._samples, self.rate)

    @cached_property
    def basis(self) -> Monomials:
        """The Gram basis for a polynomial of the present and next state that vanishes at the equilibrium."""
        relaxation = self.relaxation
        parts = [
            monomials_in(self.states, 1, relaxation.state_degree),
            monomials_in([*self.states, *self.kept], 1, relaxation.degree // 2),
            monomials_in(self.lifted, 1, 1),
        ]
        if relaxation.coupled:
            parts.append(outer(parts[-1], monomials_in([*self.states, *self.kept * relaxation.rich], 1, 1)))
        if relaxation.dense:
            parts.append(monomials_in([*self.states, *self.lifted], 2, relaxation.degree // 2))
        return distinct(stack(parts))[0]

    @cached_property
    def points(self) -> Floats:
        """Every first-step variable at the samples."""
        return self.lifting.read(self.lifting.loop.equilibrium + self._samples @ self.lifting.chart.frame.T)

    @cached_property
    def scales(self) -> Floats:
        lifting = self.lifting
        sizes = np.abs(self.points).max(axis=0)
        for placed in (placed for node in lifting.placed[0] for placed in node):
            if isinstance(placed.unit, self._sized_by_argument):
                argument = np.abs(self.points @ placed.forms[0, : len(sizes)].astype(float)).max()
                sizes[placed.variables] = np.maximum(sizes[placed.variables], 0.3 * argument)
        sizes = np.where(sizes > 0, sizes, 1.0)
        # In a slow loop with a high gain, a variable's square would outweigh the decrease of V by orders of magnitude.
        own = np.eye(len(sizes), lifting.size)[lifting.n_states :]
        pull = np.linalg.norm([form(own) for form in self._successors[: lifting.n_states]], axis=0)
        sizes[lifting.n_states :] /= np.maximum(1, sizes[lifting.n_states :] * pull / (2 * self.rate**0.5))
        return np.concatenate([sizes, sizes[lifting.own][: len(lifting.later)]])

    def _usable(self, facts: Mapping[Key, Fact]) -> dict[Key, Polynomial]:
        """The facts that speak of this relaxation's variables alone, in floating point."""
        usable = {*range(self.lifting.own.start), *self.lifted, *self.kept}
        polynomials = {name: fact.approximate.without(self.facts.zero) for name, fact in facts.items()}
        return {name: p for name, p in polynomials.items() if p.degree and usable.issuperset(p.variables.tolist())}

    @cached_property
    def hypotheses(self) -> Hypotheses:
        """The facts, with the products that are worth a multiplier."""
        inequalities, equalities = self._usable(self.facts.inequalities), self._usable(self.facts.equalities)
        limits: list[tuple[str, ...]] = [("region",)]
        if "region" in inequalities:  # it implies the domain's faces
            inequalities = {name: g for name, g in inequalities.items() if not name.startswith(("ball", "low", "high"))}
        else:
            limits = [("ball",), *((f"low{i}", f"high{i}") for i in self.states)]
            limits = [names for names in limits if inequalities.keys() >= set(names)]
        linear = [name for name, g in inequalities.items() if g.degree == 1 and name != "region"]
        if not self.relaxation.rich:  # the limits of a smooth neuron are too loose to be worth their many products
            curved = {placed.name for placed in self._units if isinstance(placed.unit, Curved)}
            linear = [name for name in linear if name.partition(".")[0] not in curved]
        products = [(name,) for name in inequalities] + [names for names in limits if len(names) > 1]
        products += [(*names, name) for names in limits for name in linear if "." in name]
        pairs = [pair for pair in combinations(linear, 2) if pair[0].replace(".on", ".off") != pair[1]]
        cancelling = [
            variable
            for variable, definition in self._usable(self.facts.definitions).items()
            if variable in self.lifted
            and np.abs(definition.coefficients * evaluate(definition.monomials, self.scales)).max()
            <= SETTINGS.largest_definition * self.scales[variable]
        ]
        terms = sum(len(inequalities[first]) * len(inequalities[second]) for first, second in pairs)
        pairs = pairs if len(pairs) <= SETTINGS.most_products and terms <= SETTINGS.most_terms else []
        if self.relaxation.rich:
            products, pairs = [*products, *pairs], []
        return Hypotheses(inequalities, equalities, products, pairs, monomials_in(cancelling, 1, 1))

    @cached_property
    def _successors(self) -> list[Polynomial]:
        return [form.as_floats().without(self.facts.zero) for form in self.lifting.successors]

    def after(self, function: Expression | Polynomial) -> Expression:
        """The function at the next state."""
        return Expression.of(function).transformed(lambda monomial: monomial.substitute(self._successors))

    @cached_property
    def _candidate_monomials(self) -> Monomials:
        """V's monomials. With neurons this is the paper's richer class, linear in the variables of second order."""
        if not self.relaxation.neurons:
            return monomials_in(self.states, 2, self.relaxation.degree)
        cancelling = self.hypotheses.cancelling
        return stack([monomials_in(self.present, 2, 2), cancelling[np.isin(cancelling[:, 0] - 1, self.present)]])

    def candidate(self, program: Program) -> Expression:
        """An unknown V whose mean over the samples is 1."""
        lyapunov = program.polynomial(self._candidate_monomials)
        program.require_zero(lyapunov.mean(self.points) - 1)
        return lyapunov

    @property
    def positive_basis(self) -> Monomials:
        """The Gram basis for V itself."""
        return monomials_in(self.present if self.relaxation.neurons else self.states, 1, self.relaxation.degree // 2)

    @property
    def present_hypotheses(self) -> Hypotheses:
        """The facts that bear on V itself."""
        return self.hypotheses if self.relaxation.neurons else Hypotheses()

    def positive(self, program: Program, lyapunov: Expression, margin: Expression | float) -> Positivity:
        """V >= 0."""
        return Positivity(program, lyapunov, self.positive_basis, self.present_hypotheses, margin)

    def vanishing(self, program: Program, target: Expression, margin: Expression | float) -> Positivity:
        """target >= 0, for a target that is zero at the equilibrium."""
        return Positivity(program, target, self.basis, self.hypotheses, margin, self.rate)

    def nonnegative(self, program: Program, target: Expression, margin: Expression | float) -> Positivity:
        """target >= 0, for a target that is positive at the equilibrium."""
        return Positivity(program, target, stack([ONE, self.basis]), self.hypotheses, margin, self.rate)
