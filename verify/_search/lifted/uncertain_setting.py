"""A relaxation made concrete for a loop with parameters and disturbances.

A target is a quadratic form in some *signals*: the variables that vanish wherever it must. The other variables enter
through the ranges that they give to products and, in a coupled basis, as factors of the signals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from torch_sa._shared import Floats, Monomials, Polynomial, distinct, monomials_in, outer, stack
from verify._check.lifted.certificate import Chart, Proof, Square
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.uncertain import facts_on
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._check.units import Neuron
from verify._search.lifted.relaxation import Relaxation, Setting, pay_for_lifting
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.expression import Expression
from verify._search.sos.positivity import ONE, Hypotheses, Positivity
from verify._search.sos.program import Program
from verify._search.sos.solvers import NoSolution, Solver
from verify._simulation.geometry import in_ball

Found = TypeVar("Found")


class Aim(Enum):
    """What a program is to prove. Its target vanishes at x* for all values, without disturbances, or nowhere."""

    CONVERGENCE = auto()
    GAIN = auto()
    BOUND = auto()


@dataclass(frozen=True)
class Family:
    """The programs of one relaxation for one loop. With a `coupled` one, V is affine in the parameters."""

    loop: UncertainLoop
    relaxation: Relaxation
    rate: float
    solver: Solver

    def on(self, frame: Floats, aim: Aim, domain: Floats | None, size: float | None = None) -> UncertainSetting:
        pay_for_lifting(self.loop, self.relaxation.neurons)
        lifting = Lifting(self.loop, Chart(self.loop.guess, frame, (), 1 + self.relaxation.neurons))
        return UncertainSetting(self, lifting, aim, domain, size)


class UncertainSetting(Setting):
    """On the ellipsoid `domain`, or else at every state. A `size` scales each disturbance in place of its range."""

    _sized_by_argument = Neuron

    def __init__(self, family: Family, lifting: Lifting, aim: Aim, domain: Floats | None, size: float | None) -> None:
        facts, self.aim, self.solver = facts_on(lifting, domain), aim, family.solver
        # The bases hold no auxiliary variables, so they are chosen as for an uncoupled relaxation.
        super().__init__(
            replace(family.relaxation, coupled=False), lifting, facts, in_ball(lifting.n_states), family.rate
        )
        self.parameters = list(lifting.parameters) * family.relaxation.coupled
        self._values = range(lifting.n_states, lifting.own.start)
        self._widths = np.diff(lifting.loop.ranges)[:, 0] / 2
        if size:
            self._widths[len(lifting.parameters) :] = size

    def _read(self, points: Floats, moving: range) -> Floats:
        """At these xi, with the `moving` values anywhere in their ranges, often at an end, and the others halfway."""
        loop = self.lifting.loop
        shares = np.random.default_rng(0).uniform(-1.5, 1.5, (len(points), len(loop.ranges))).clip(-1, 1)
        values = loop.ranges.mean(axis=1) + shares * np.isin(self._values, moving) * self._widths
        with np.errstate(all="ignore"):
            read = self.lifting.read(np.c_[loop.equilibrium + points @ self.lifting.chart.frame.T, values])
        return np.nan_to_num(read, posinf=0, neginf=0)

    @cached_property
    def points(self) -> Floats:
        return self._read(self._samples, self._values)

    @cached_property
    def signals(self) -> list[int]:
        lifting = self.lifting
        variables = [*self.states, *self._values, *self.lifted]
        if self.aim is Aim.BOUND:
            return variables
        moving = self._values if self.aim is Aim.CONVERGENCE else lifting.parameters
        at_rest = np.abs(self._read(np.zeros((32, lifting.n_states)), moving)).max(axis=0)
        moved = {variable for variable in lifting.moved_by(moving) if at_rest[variable] > 1e-12 * self.scales[variable]}
        moved |= {later for own, later in zip(lifting.own, lifting.later, strict=False) if own in moved}
        return [variable for variable in variables if variable not in moved]

    @cached_property
    def is_at_rest(self) -> bool:
        """Whether the next state and the outputs read the signals alone. If not, some value moves the equilibrium."""
        forms = [*self.lifting.successors[: self.lifting.n_states], *self.lifting.outputs]
        return {*self.signals, *self.facts.zero}.issuperset(np.concatenate([f.variables for f in forms]).tolist())

    @cached_property
    def _factors(self) -> Monomials:
        """1 and, in a coupled basis, the parameters and the functions of them alone."""
        lifting = self.lifting
        varying = {*lifting.moved_by(self.states), *lifting.moved_by(lifting.disturbances)}
        constants = [own for own in self.lifted if own in lifting.own and own not in varying]
        return stack([ONE, monomials_in(self.parameters and [*self.parameters, *constants], 1, 1)])

    @cached_property
    def basis(self) -> Monomials:
        return distinct(outer(self._factors, monomials_in(self.signals, self.aim is not Aim.BOUND, 1)))[0]

    @cached_property
    def hypotheses(self) -> Hypotheses:
        """In a coupled basis, each multiplier need be non-negative only on the parameters' ranges."""
        known = super().hypotheses
        repeated = {f"size{j}" for j in self._values}
        products = [names for names in known.products if names[0] not in repeated]
        ranges = [f"range{j}" for j in self.parameters]
        ranged = [(name, *names) for name in ranges for names in [*products, *known.scalar_products] if "." in names[0]]
        definitions = self.facts.definitions
        cancels = [
            set(self.signals).issuperset(definitions[factor - 1].approximate.variables.tolist())
            for factor in known.cancelling[:, 0]
        ]
        return replace(
            known,
            products=products,
            scalar_products=[*known.scalar_products, *ranged],
            cancelling=known.cancelling[np.array(cancels, dtype=bool)],
            roots=self._factors,
        )

    @cached_property
    def _arguments(self) -> list[int]:
        """The signals that V reads."""
        return [each for each in self.present if each in self.lifting.resting] if self.relaxation.neurons else []

    @cached_property
    def _candidate_monomials(self) -> Monomials:
        squares, cancelling = monomials_in(self.states, 2, 2), self.hypotheses.cancelling
        parts = [outer(monomials_in(self.parameters, 0, 1), squares), monomials_in(self._arguments, 2, 2)]
        return distinct(stack([*parts, cancelling[np.isin(cancelling[:, 0] - 1, self._arguments)]]))[0]

    @property
    def positive_basis(self) -> Monomials:
        coupled = outer(monomials_in(self.parameters, 0, 1), monomials_in(self.states, 1, 1))
        return stack([coupled, monomials_in(self._arguments, 1, 1)])

    @property
    def present_hypotheses(self) -> Hypotheses:
        if self.relaxation.neurons:
            return self.hypotheses
        ranges = {f"range{j}": self.hypotheses.inequalities[f"range{j}"] for j in self.parameters}
        return Hypotheses(ranges, products=[(name,) for name in ranges])

    def unknown(self, program: Program) -> Expression:
        """An unknown V of any size."""
        return program.polynomial(self._candidate_monomials)

    def matrices(self, lyapunov: Polynomial) -> Floats:
        """Those of a V in the states, at each corner of the parameters' ranges."""
        n, lifting = len(self.states), self.lifting
        reach = self._widths / lifting.value_scales
        corners = np.array(list(product(*([-reach[j - n], reach[j - n]] for j in self.parameters))))

        def at(points: Floats) -> Floats:
            return np.array([lyapunov(np.concatenate([points, np.tile(c, (n, n, 1))], axis=2)) for c in corners])

        axes = np.eye(n)
        return (at(axes[:, None] + axes) - at(axes[:, None] - axes)) / 4

    def prove_positive(self, form: Polynomial, sizes: float = 1.0) -> Proof:
        """For a form in the states that is positive definite for all parameters, where the states have that size."""
        if not self.parameters:  # the checker's residual is the whole Gram matrix
            return Proof(Square(monomials_in(self.states, 1, 1), np.zeros((len(self.states),) * 2)))
        program = Program(np.r_[np.full(len(self.states), sizes), self.scales[len(self.states) :]], 0.1)
        margin, unit = program.scalar(), float(np.abs(form.coefficients).max()) * sizes**2
        condition = Positivity(program, form, self.positive_basis, self.present_hypotheses, margin, unit)
        if not condition.slack(unknowns := program.maximise(margin, self.solver)) > 0:
            raise NoSolution("a sublevel set is not proved to lie within its ellipsoid")
        return condition.proof(unknowns)


def with_enough_margin(attempt: Callable[[float], tuple[Found | None, float]]) -> Found | None:
    """`attempt` optimises with a fixed margin, and gives its result and the slack that the solver's error leaves.

    If none is left, the margin is raised to some times that error.
    """
    margin = SETTINGS.fixed_margin
    for _ in range(SETTINGS.margin_trials):
        try:
            found, slack = attempt(margin)
        except NoSolution:
            break
        if found is None or slack > 0:
            return found
        margin = 4 * (margin - slack)
    return None
