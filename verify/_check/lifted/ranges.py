"""The facts that hold only on a domain: its faces, each variable's range, and sectors narrowed to those ranges."""

from __future__ import annotations

import math

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Activation, Affine, Implicit, Polynomial, balls
from verify._check.arithmetic.implicit import WellPosed
from verify._check.arithmetic.matrices import Balls, linear_part, norm, zeros
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Domain, LiftedCertificate
from verify._check.lifted.facts import Fact
from verify._check.lifted.lifting import Lifting, Placed
from verify._check.meter import BALL, CALL, GRAPH, spend
from verify._check.units import Local, Neuron, Unit, product_sector

_SWEEPS = 3
_INFLATIONS = 8
_INFLATION = 1.25


def require_defined(certificate: LiftedCertificate) -> None:
    """Reject a claim about states at which `Ranges` does not show every function of the loop to be defined."""
    graph = certificate.graph
    for function in (node.function for node in graph.nodes if isinstance(node, Activation)):
        if function.is_total:
            continue
        if certificate.domain is None:
            raise Rejected(f"{function.name} is not defined everywhere, so a claim needs a bounded domain")
        if certificate.level_function.variables.max(initial=0) >= graph.n_inputs:
            raise Rejected(
                f"{function.name} is not defined everywhere, so the region must be given in the states alone"
            )


def faces(lifting: Lifting, domain: Domain) -> dict[str, Polynomial]:
    """The polynomials that are all non-negative exactly on the domain."""
    n = lifting.n_states
    if domain.centre.shape != (n,) or domain.bounds.shape != (n, 2) or np.isnan(domain.bounds).any():
        raise Rejected("the domain does not fit the loop")
    if not 0 < domain.radius < math.inf:
        raise Rejected("the domain's radius is not a positive number")
    with ctx.workprec(BITS):
        offsets = [Polynomial.variable(i) - centre for i, centre in enumerate(balls(domain.centre))]
        found = {"ball": arb(domain.radius) ** 2 - Polynomial.sum(offset * offset for offset in offsets)}
        for i, (low, high) in enumerate(domain.bounds.tolist()):
            state = Polynomial.linear(balls(lifting.chart.frame[i])) + lifting.loop.tape[i]
            if low != -math.inf:
                found[f"low{i}"] = state - low
            if high != math.inf:
                found[f"high{i}"] = high - state
    return found


class Ranges:
    """Balls that hold each variable on the domain, and the facts that follow.

    An argument is bounded twice, through its linear form and by intervals along the graph, and the narrower
    bound counts on each side. A domain on which some function may be undefined, at either step, is rejected.
    Without a domain the states are free, and only uncertain values and bounded functions have ranges.
    """

    def __init__(self, lifting: Lifting, domain: Domain | None) -> None:
        self._lifting, self._domain = lifting, domain
        n, loop = lifting.n_states, lifting.loop
        self._inequalities = {name: Fact(face) for name, face in faces(lifting, domain).items()} if domain else {}
        with ctx.workprec(BITS):
            self.variables = np.full(lifting.size, arb(0, math.inf), dtype=object)
            self._values = [_between(*pair) - loop.tape[j] for j, pair in enumerate(loop.ranges.tolist(), n)]
            self.variables[n : lifting.own.start] = self._values / balls(lifting.value_scales)
            if domain:
                self._box = np.array([_between(*pair) for pair in domain.bounds.tolist()]) - loop.tape[:n]
            self.variables[:n] = [self._span(row) for row in balls(np.eye(n))]
            states = [self._span(row) for row in balls(lifting.chart.frame)]
            for placed in lifting.placed:
                states = self._step(states, placed)
            self._state_sizes()
        zero = [index for index, span in enumerate(self.variables) if span.is_zero()]
        self.facts = (lifting.facts | lifting.where_defined).given(self._inequalities, zero)

    def _state_sizes(self) -> None:
        for index, span in enumerate(self.variables):
            if span.is_finite() and not span.is_zero():
                self._inequalities[f"size{index}"] = Fact(span.abs_upper() ** 2 - Polynomial.variable(index) ** 2)

    def _on_ball(self, direction: Balls) -> arb:
        """The range of direction . xi on the domain's ball, by the Cauchy-Schwarz inequality."""
        assert self._domain is not None
        reach = norm(direction) * self._domain.radius
        return direction @ balls(self._domain.centre) + arb(0, reach.upper())

    def _on_domain(self, direction: Balls) -> arb:
        if self._domain is None:
            return arb(0) if (direction == 0).all() else arb(0, math.inf)
        return _meet(self._on_ball(direction), direction @ self._lifting.inverse_frame @ self._box)

    def _span(self, form: Balls) -> arb:
        """The range of a linear form."""
        n = self._lifting.n_states
        spend(GRAPH, BALL * (n * n + 3 * len(form)) + 100 * CALL)
        span = self._on_domain(form[:n])
        for index in (n + np.flatnonzero(~(form[n:] == 0))).tolist():
            if index in self._lifting.kept and not self.variables[index].is_finite():
                self.variables[index] = self._span(self._lifting.kept_forms[index])
            span += form[index] * self.variables[index]
        return span

    def _step(self, states: list[arb], nodes: list[list[Placed]]) -> list[arb]:
        """Carry the ranges of the states' deviations through the graph, and return those of the next states."""
        graph = self._lifting.graph
        slots = zeros(graph.starts[-1])
        slots[: graph.n_inputs] = states + self._values
        for k, (node, start, units) in enumerate(zip(graph.nodes, graph.starts, nodes, strict=False)):
            written = slice(start, start + len(node))
            if isinstance(node, Affine):
                slots[written] = linear_part(node, slots[:, None])[:, 0]
            elif isinstance(node, Implicit):
                slots[written] = self._implicit(self._lifting.loop.layers[k], units, slots[node.sources])
            else:
                intervals = slots[np.atleast_2d(node.sources).T]
                slots[written] = [self._unit(*pair).output for pair in zip(units, intervals, strict=True)]
        for index, form in self._lifting.kept_forms.items():
            self.variables[index] = self._span(form)
        return list(slots[graph.outputs[: len(states)]])

    def _unit(self, placed: Placed, intervals: Balls) -> Local:
        spans = [_meet(self._span(form), interval) for form, interval in zip(placed.forms, intervals, strict=True)]
        is_bounded = all(span.is_finite() for span in spans)
        if self._domain and not is_bounded:
            raise Rejected("a neuron's argument is not proved bounded on the domain")
        local = placed.unit.within(spans) if is_bounded else _unbounded(placed.unit, spans)
        self.variables[placed.variables] = local.variables
        self._inequalities |= placed.state(local.inequalities)
        return local

    def _implicit(self, layer: WellPosed, units: list[Placed], offsets: Balls) -> Balls:
        """Start from the Lipschitz bound, with the equilibrium as the guess, and narrow neuron by neuron."""
        outputs = np.full(len(units), arb(0, math.inf), dtype=object)
        if all(span.is_finite() for span in offsets):
            outputs = layer.distance(np.array([span.union(arb(0)) for span in layer.steepest * offsets], dtype=object))
        self._trap(units)
        for _ in range(_SWEEPS):
            for i, placed in enumerate(units):
                argument = np.array([layer.feedback[i] @ outputs + offsets[i]])
                outputs[i] = _meet(outputs[i], self._unit(placed, argument).output)
        return outputs

    def _trap(self, units: list[Placed]) -> None:
        """Look for a box that the layer's equations map its own variables into, and record it if there is one.

        By Brouwer's theorem such a box holds a solution, and a well-posed layer has only one.
        """
        own = [variable for placed in units for variable in placed.variables]
        self.variables[own] = arb(0)
        for _ in range(_INFLATIONS):
            spans = [self._span(placed.forms[0]) for placed in units]
            if not all(span.is_finite() for span in spans):
                break
            image = []
            for placed, span in zip(units, spans, strict=True):
                image += placed.unit.within([span]).variables
            if all(old.contains(new) for old, new in zip(self.variables[own], image, strict=True)):
                return
            self.variables[own] = [new * _INFLATION if new.is_finite() else new for new in image]
        self.variables[own] = arb(0, math.inf)


def _unbounded(unit: Unit, spans: list[arb]) -> Local:
    """A neuron keeps its limits, and a product with one bounded factor lies in a sector of the other."""
    unknown = [arb(0, math.inf)] * len(unit.weights)
    if not isinstance(unit, Neuron):
        sectors = {
            f"chord{j}": product_sector(j, span.lower(), span.upper())
            for j, span in enumerate(spans)
            if span.is_finite()
        }
        return Local(unknown[0], unknown, sectors)
    if not unit.function.is_total:
        raise Rejected(f"{unit.function.name} is not defined everywhere, so a claim needs a bounded domain")
    return Local(_between(*unit.function.limits()) - unit.value, unknown, {})


def _between(low: float, high: float) -> arb:
    return arb(low).union(arb(high)) if math.isfinite(low) and math.isfinite(high) else arb(0, math.inf)


def _meet(first: arb, second: arb) -> arb:
    """A ball that holds every number in both."""
    if not (first.is_finite() and second.is_finite()):
        return first if first.is_finite() else second
    if not first.overlaps(second):
        raise Rejected("the domain is empty")
    return first.intersection(second)
