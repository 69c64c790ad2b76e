"""The loop as polynomial constraints on variables that all vanish at the equilibrium.

The variables are the states xi, any parameters and disturbances, every unit's own variables, then one for each kept
slot, and with two steps the units' own variables at the next state. Each slot deviates from its equilibrium value by a
linear form in them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Affine, Floats, Implicit, Polynomial, balls
from verify._check.arithmetic.matrices import Balls, inverse, linear_part, pay_for_walks, product, zeros
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Chart
from verify._check.lifted.expansion import pay_for_terms, substitution_terms
from verify._check.lifted.facts import Fact, Facts
from verify._check.loop import ShiftedLoop
from verify._check.meter import BALL, BALL_BYTES, CALL, GRAPH, MULTIPLY_ADD, spend
from verify._check.units import Neuron, Unit, slope_factors

_NEXT_STATE = "its polynomials at the next state"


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
        _require_fitting(loop, chart)
        self.loop, self.chart, self.graph = loop, chart, loop.graph
        self.n_states = n = len(loop.equilibrium)
        self.parameters = range(n, n + loop.n_parameters)
        self.disturbances = range(self.parameters.stop, self.graph.n_inputs)
        # A power of two near half the width of each value's range, so that scaling rounds nothing.
        self.value_scales = np.ldexp(1.0, np.frexp(loop.ranges[:, 1] / 2 - loop.ranges[:, 0] / 2)[1] - 1)
        count = sum(len(unit.weights) for units in loop.units for unit in units)
        self.own = range(self.graph.n_inputs, self.graph.n_inputs + count)
        self.kept = range(self.own.stop, self.own.stop + len(chart.kept))
        self.later = range(self.kept.stop, self.kept.stop + count * (chart.steps - 1))
        self.size = self.later.stop
        self.facts, self.where_defined = Facts(), Facts()
        self.kept_forms: dict[int, Balls] = {}
        self._pay()
        with ctx.workprec(BITS):
            self._lift()

    def _pay(self) -> None:
        walks = 2 * self.chart.steps  # a region that reads the neurons lifts them again
        pay_for_walks(self.graph, self.size, walks)
        products = self.n_states**2 + walks * sum(len(layer.node) ** 2 for layer in self.loop.layers.values())
        spend(GRAPH, MULTIPLY_ADD * self.size * products + 50 * CALL * walks * self.size)

    def _lift(self) -> None:
        frame = self.chart.frame
        self.inverse_frame = inverse(frame, "the chart's frame")
        n = self.n_states
        inputs = zeros(self.graph.n_inputs, self.size)
        inputs[:n, :n], inputs[n:, n : self.own.start] = balls(frame), balls(np.diag(self.value_scales))
        outputs, placed = self._step(inputs, self.own, "", dict(zip(self.chart.kept, self.kept, strict=True)))
        self.placed, following = [placed], outputs[:n]
        # The deviations of the uncertain values, and of the graph's outputs after the next states.
        self.values, self.outputs = ([*map(Polynomial.linear, forms)] for forms in (inputs[n:], outputs[n:]))
        for j, (value, (low, high)) in enumerate(zip(self.values, self.loop.ranges.tolist(), strict=True), n):
            middle = self.loop.tape[j]
            self.facts.inequalities[f"range{j}"] = Fact((value + (middle - low)) * ((high - middle) - value))
        self._next_states = product(self.inverse_frame, following)
        self.successors = [Polynomial.linear(form) for form in self._next_states]
        self.successors += [Polynomial.variable(index).as_balls() for index in range(n, self.own.start)]
        if self.chart.steps == 2:  # the disturbances are held, which bears on nothing that `after` accepts
            self.placed.append(self._step(np.r_[following, inputs[n:]], self.later, "+", {})[1])
            self.successors += [Polynomial.variable(index).as_balls() for index in self.later]
            self._link_steps()

    def moved_by(self, inputs: range) -> list[int]:
        """These inputs of the graph, and the own variables of the units that read them, however indirectly."""
        is_moved, variables = np.isin(np.arange(self.graph.starts[-1]), inputs), list(inputs)
        for node, start, units in zip(self.graph.nodes, self.graph.starts, self.placed[0], strict=False):
            reads, written = is_moved[node.sources], is_moved[start : start + len(node)]
            if isinstance(node, Affine):
                written[node.rows[reads]] = True
            else:
                written[:] = reads.any() if isinstance(node, Implicit) else np.atleast_2d(reads).any(axis=0)
            variables += [
                own for placed, moved in zip(units, written, strict=False) for own in placed.variables if moved
            ]
        return variables

    @cached_property
    def resting(self) -> list[int]:
        """The variables that no uncertain value reaches, which therefore vanish at x* whatever those are."""
        return sorted({*range(self.own.stop)} - {*self.moved_by(range(self.n_states, self.own.start))})

    def after(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial at the next state."""
        if polynomial.variables.max(initial=0) >= len(self.successors):
            raise Rejected("a polynomial uses a variable whose next value is not lifted")
        if self.disturbances and np.isin(polynomial.variables, self.moved_by(self.disturbances)).any():
            raise Rejected("a polynomial reads a disturbance, whose next value is not known")
        if polynomial.degree == 2 and polynomial.variables.max() < self.n_states:
            return self._quadratic_after(polynomial.part(2)) + self._substituted(polynomial.part(0, 1))
        return self._substituted(polynomial)

    def _substituted(self, polynomial: Polynomial) -> Polynomial:
        terms = substitution_terms(polynomial, self.successors)
        pay_for_terms(_NEXT_STATE, terms, polynomial.degree, len(polynomial) * polynomial.degree)
        return polynomial.as_balls().substitute(self.successors)

    def _quadratic_after(self, form: Polynomial) -> Polynomial:
        """A quadratic form in the states takes two matrix products, which is what makes many states affordable."""
        spend(_NEXT_STATE, self.size**2 * (4 * BALL + MULTIPLY_ADD * self.n_states), 2 * BALL_BYTES * self.size**2)
        weights = zeros(self.n_states, self.n_states)
        weights[form.monomials[:, 0] - 1, form.monomials[:, 1] - 1] = form.as_balls().coefficients
        return Polynomial.quadratic(product(self._next_states.T, product(weights, self._next_states)))

    def _step(self, inputs: Balls, own: range, mark: str, kept: dict[int, int]) -> tuple[Balls, list[list[Placed]]]:
        """Walk the graph once from its inputs' forms. Returns its outputs' forms, and each node's units."""
        forms = zeros(self.graph.starts[-1], self.size)
        forms[: len(inputs)] = inputs
        nodes: list[list[Placed]] = []
        for k, (node, start) in enumerate(zip(self.graph.nodes, self.graph.starts, strict=False)):
            slots = range(start, start + len(node))
            if isinstance(node, Affine):
                forms[slots] = linear_part(node, forms)
                nodes.append([])
            else:
                units, names = self.loop.units[k], [f"{slot}{mark}" for slot in slots]
                variables, own = _share_out(own, units)
                arguments, forms[slots] = self._unit_forms(k, forms, variables)
                nodes.append([Placed(*parts) for parts in zip(units, names, arguments, variables, strict=True)])
            for placed, slot in zip(nodes[-1], slots, strict=False):
                self._record(placed, forms[slot])
            for slot in sorted(kept.keys() & slots):
                self._keep(forms[slot], kept[slot])
        return forms[self.graph.outputs], nodes

    def _unit_forms(self, k: int, forms: Balls, variables: list[range]) -> tuple[Balls, Balls]:
        """The forms of the arguments of node k's units, and of their outputs, slopes . arguments + weights . own."""
        node, units = self.graph.nodes[k], self.loop.units[k]
        nonlinear = zeros(len(units), self.size)
        for row, unit, own in zip(nonlinear, units, variables, strict=True):
            row[own] = unit.weights
        arguments = forms[np.atleast_2d(node.sources).T]
        slopes = np.array([unit.slopes for unit in units], dtype=object)
        if isinstance(node, Implicit):  # v = D (slopes v + nonlinear) + s, solved for v
            drive = arguments[:, 0] + product(node.feedback, nonlinear)
            arguments = product(self.loop.layers[k].sensitivity(slopes[:, 0]), drive)[:, None]
        return arguments, nonlinear + (slopes[:, :, None] * arguments).sum(axis=1)

    def _facts_of(self, unit: Unit) -> Facts:
        return self.where_defined if isinstance(unit, Neuron) and not unit.function.is_total else self.facts

    def _record(self, placed: Placed, output: Balls) -> None:
        """State a unit's facts. A constant argument leaves it linear, and its own variables at zero."""
        if (placed.forms == 0).all(axis=1).any():
            self.facts.zero.update(placed.variables)
            output[placed.variables] = arb(0)
            return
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

    def read(self, inputs: Floats) -> Floats:
        """The first step's variables in floating point, of shape (points, variables), at rows of the graph's inputs."""
        tape, n = self.graph.tape(inputs), self.n_states
        columns = list(self.inverse_frame.astype(float) @ (inputs[:, :n] - self.loop.equilibrium).T)
        columns += list(((inputs[:, n:] - self.loop.tape[n : self.own.start].astype(float)) / self.value_scales).T)
        for node, start, units in zip(self.graph.nodes, self.graph.starts, self.loop.units, strict=False):
            if units:
                arguments = tape[np.atleast_2d(node.sources).T]
                if isinstance(node, Implicit):
                    arguments = arguments + (node.feedback @ tape[start : start + len(node)])[:, None]
                columns += [own for unit, values in zip(units, arguments, strict=True) for own in unit.read(values)]
        values = np.zeros((len(inputs), self.kept.stop))
        values[:, : len(columns)] = np.transpose(columns)
        for variable, form in self.kept_forms.items():
            values[:, variable] = values @ form[: self.kept.stop].astype(float)
        return values


def _require_fitting(loop: ShiftedLoop, chart: Chart) -> None:
    if chart.steps not in (1, 2):
        raise Rejected("the chart lifts neither one step nor two")
    if len(set(chart.kept)) != len(chart.kept):
        raise Rejected("the chart keeps a slot twice")
    if not all(loop.graph.n_inputs <= slot < len(loop.tape) for slot in chart.kept):
        raise Rejected("the chart keeps a slot that the loop does not compute")


def _share_out(variables: range, units: list[Unit]) -> tuple[list[range], range]:
    """The next of the variables for each unit in turn, and those that are left."""
    stops = list(accumulate((len(unit.weights) for unit in units), initial=0))
    return [variables[start:stop] for start, stop in pairwise(stops)], variables[stops[-1] :]
