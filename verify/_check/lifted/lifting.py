"""The loop as polynomial constraints on variables that all vanish at the equilibrium.

The variables are the states xi, then every unit's own variables, then one for each kept slot, and with two steps
the units' own variables at the next state. Each slot deviates from its equilibrium value by a linear form in them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Affine, Floats, Implicit, Polynomial, balls
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Chart
from verify._check.loop import BITS, ShiftedLoop
from verify._check.matrices import Balls, inverse, linear_part, product, zeros
from verify._check.units import Neuron, Unit, slope_factors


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


@dataclass(frozen=True, eq=False)
class Placed:
    """A unit at one time step: its name, the forms of its arguments, and its own variables."""

    unit: Unit
    name: str
    forms: Balls
    variables: range

    @cached_property
    def arguments(self) -> list[Polynomial]:
        return [*map(Polynomial.linear, self.forms), *(Polynomial.variable(j).as_balls() for j in self.variables)]

    def state(self, polynomials: dict[str, Polynomial]) -> dict[str, Fact]:
        return {f"{self.name}.{label}": Fact(outer, self.arguments) for label, outer in polynomials.items()}


class Lifting:
    """The variables of a chart, and the `facts` about them that hold at every state.

    What is known of a function that is not total is held apart, in `where_defined`. Such a fact, like y^2 = v for a
    root, denies that there are states where the function is undefined, so it must not help to show a region free of
    them. The others hold whatever value the function is given there.
    """

    def __init__(self, loop: ShiftedLoop, chart: Chart) -> None:
        self.loop, self.chart, self.graph = loop, chart, loop.graph
        self.n_states = n = self.graph.n_inputs
        if chart.frame.shape != (n, n) or chart.steps not in (1, 2):
            raise Rejected("the chart does not fit the loop")
        if len(set(chart.kept)) != len(chart.kept) or not all(n <= slot < len(loop.tape) for slot in chart.kept):
            raise Rejected("the chart keeps a slot that the loop does not compute")
        count = sum(len(unit.weights) for units in loop.units for unit in units)
        self.own = range(n, n + count)
        self.kept = range(self.own.stop, self.own.stop + len(chart.kept))
        self.later = range(self.kept.stop, self.kept.stop + count * (chart.steps - 1))
        self.size = self.later.stop
        self.facts, self.where_defined = Facts(), Facts()
        self.kept_forms: dict[int, Balls] = {}
        with ctx.workprec(BITS):
            self.inverse_frame = inverse(chart.frame, "the chart's frame")
            states = zeros(n, self.size)
            states[:, :n] = balls(chart.frame)
            states, placed = self._step(states, self.own.start, "", dict(zip(chart.kept, self.kept, strict=True)))
            self.placed = [placed]
            self._next_states = product(self.inverse_frame, states)
            self.successors = [Polynomial.linear(form) for form in self._next_states]
            if chart.steps == 2:
                self.placed.append(self._step(states, self.later.start, "+", {})[1])
                self.successors += [Polynomial.variable(index).as_balls() for index in self.later]
                self._link_steps()

    def after(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial at the next state."""
        if polynomial.variables.max(initial=0) >= len(self.successors):
            raise Rejected("a polynomial uses a variable whose next value is not lifted")
        if polynomial.degree != 2 or polynomial.variables.max() >= self.n_states:
            return polynomial.as_balls().substitute(self.successors)
        # A quadratic in the states is two matrix products, which is what makes many states affordable.
        square, weights = polynomial.part(2).as_balls(), zeros(self.n_states, self.n_states)
        weights[square.monomials[:, 0] - 1, square.monomials[:, 1] - 1] = square.coefficients
        later = Polynomial.quadratic(product(self._next_states.T, product(weights, self._next_states)))
        return later + polynomial.part(0, 1).as_balls().substitute(self.successors)

    def _step(self, states: Balls, first: int, mark: str, kept: dict[int, int]) -> tuple[Balls, list[list[Placed]]]:
        """Walk the graph once from the states' forms. Returns the next states' forms, and each node's units."""
        forms = zeros(self.graph.starts[-1], self.size)
        forms[: self.n_states] = states
        nodes = []
        for k, (node, start) in enumerate(zip(self.graph.nodes, self.graph.starts, strict=False)):
            units, written, variables = self.loop.units[k], forms[start : start + len(node)], []
            for unit, row in zip(units, written, strict=False):
                variables.append(range(first, first + len(unit.weights)))
                row[variables[-1]], first = unit.weights, variables[-1].stop
            if isinstance(node, Affine):
                written[:] = linear_part(node, forms)
                arguments = zeros(0, 0, 0)
            else:
                arguments = forms[np.atleast_2d(node.sources).T]
                slopes = np.array([unit.slopes for unit in units], dtype=object).reshape(arguments.shape[:2])
                if isinstance(node, Implicit):
                    drive = arguments[:, 0] + product(node.feedback, written)
                    arguments = product(self.loop.layers[k].sensitivity(slopes[:, 0]), drive)[:, None]
                written += (slopes[:, :, None] * arguments).sum(axis=1)
            names = [f"{start + i}{mark}" for i in range(len(units))]
            nodes.append([Placed(*parts) for parts in zip(units, names, arguments, variables, strict=True)])
            for placed, row in zip(nodes[-1], written, strict=False):
                if (placed.forms == 0).all(axis=1).any():  # a constant argument leaves the unit linear
                    self.facts.zero.update(placed.variables)
                    row[placed.variables] = arb(0)
                else:
                    self._record(placed)
            for slot in sorted(kept.keys() & range(start, start + len(node))):
                self._keep(forms[slot], kept[slot])
        return forms[self.graph.outputs], nodes

    def _facts_of(self, unit: Unit) -> Facts:
        return self.where_defined if isinstance(unit, Neuron) and not unit.function.is_total else self.facts

    def _record(self, placed: Placed) -> None:
        facts = self._facts_of(placed.unit)
        facts.inequalities.update(placed.state(placed.unit.inequalities))
        facts.equalities.update(placed.state(placed.unit.equalities))
        for j, definition in placed.unit.definitions.items():
            facts.definitions[placed.variables[j]] = Fact(definition, placed.arguments)

    def _keep(self, form: Balls, variable: int) -> None:
        """Name the form's nonlinear part by the variable."""
        self.kept_forms[variable] = np.concatenate([zeros(self.n_states), form[self.n_states :]])
        nonlinear = Polynomial.linear(self.kept_forms[variable])
        self.facts.equalities[f"kept{variable}"] = Fact(Polynomial.variable(variable) - nonlinear)
        form[self.n_states :], form[variable] = arb(0), arb(1)

    def _link_steps(self) -> None:
        """A neuron's change from one step to the next obeys its slope limits."""
        for now, later in zip(*([unit for node in step for unit in node] for step in self.placed), strict=True):
            if isinstance(unit := now.unit, Neuron):
                push = later.arguments[0] - now.arguments[0]
                rise = unit.output.substitute(later.arguments) - unit.output.substitute(now.arguments)
                if factors := slope_factors(push, rise, *unit.function.slope_limits()):
                    both = Polynomial.variable(0) * Polynomial.variable(1)
                    self._facts_of(unit).inequalities[f"{now.name}.slope"] = Fact(both, factors)

    def read(self, states: Floats) -> Floats:
        """The first step's variables in floating point, of shape (points, variables), at states (points, n)."""
        tape = self.graph.tape(states)
        columns = list(self.inverse_frame.astype(float) @ (states - self.loop.equilibrium).T)
        for node, start, units in zip(self.graph.nodes, self.graph.starts, self.loop.units, strict=False):
            if units:
                arguments = tape[np.atleast_2d(node.sources).T]
                if isinstance(node, Implicit):
                    arguments = arguments + (node.feedback @ tape[start : start + len(node)])[:, None]
                columns += [own for unit, values in zip(units, arguments, strict=True) for own in unit.read(values)]
        values = np.zeros((len(states), self.kept.stop))
        values[:, : len(columns)] = np.transpose(columns)
        for variable, form in self.kept_forms.items():
            values[:, variable] = values @ form[: self.kept.stop].astype(float)
        return values
