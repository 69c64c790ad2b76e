"""A module's input-output relation as polynomial equalities and inequalities."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from flint import arb, ctx
from numpy.typing import ArrayLike
from torch import Tensor

from torch_sa._graph.nodes import Activation, Affine, Floats, Graph, Implicit, Product
from torch_sa._graph.nonlinearities import LeakyReLU, Nonlinearity
from torch_sa._polynomial import Polynomial
from torch_sa._trace import enclosures
from torch_sa._trace.enclosures import LINE, Interval
from torch_sa._trace.tracer import trace

# A coefficient counts as a float only if its ball is exact, so too few bits could cost a variable but not soundness.
_BITS = 256
# In a layer of at most this many neurons every pair gets a slope constraint, and in a wider one only neighbours.
_ALL_PAIRS = 16
_ORIGINS = {
    "step": "a comparison, torch.where, sign, argmax or argmin",
    "floor": "floor, ceil, trunc, %, fmod, //, a wrapped angle or a cast to integers",
    "round": "torch.round",
}

Reader = Callable[[Floats], Floats]


def _array(values: ArrayLike | Tensor, size: int, what: str) -> Floats:
    array = np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values, dtype=float)
    if array.shape[-1:] != (size,):
        raise ValueError(f"{what} must have shape (..., {size}), not {array.shape}")
    return array


class Constraint(Polynomial):
    """A polynomial in the variables of an `Export`, which prints with their names.

    Attributes:
        coefficients: one float for each term.
        monomials: a row for each term, which lists its factors as positions counted from 1, padded with 0.
    """

    __slots__ = ("_names",)

    def __init__(self, polynomial: Polynomial, names: tuple[str, ...]) -> None:
        super().__init__(polynomial.monomials, polynomial.coefficients.astype(float))
        self._names = names

    def __call__(self, points: ArrayLike | Tensor) -> Floats:
        """Its value at the variables' values, as `Export.lift` gives them."""
        return super().__call__(_array(points, len(self._names), "the values of the variables, as lift(x) gives them,"))

    def __repr__(self) -> str:
        return self.format(self._names)


@dataclass(frozen=True, eq=False, repr=False)
class Export:
    """The set where every equality is 0 and every inequality is at least 0.

    Its projection on the variables at the positions `inputs` and `outputs` contains the module's graph, and is that
    graph if `exact`. An input at which the module is undefined is no part of its graph.

    Attributes:
        variables: the names: `x` inputs, `s` states, `y` outputs, `s1_next` next states, `z` neurons and products,
            `v` affine values, `w` auxiliaries.
        inputs, outputs: positions in `variables`. States follow the inputs, and next states follow the outputs.
        equalities, inequalities: lists of `Constraint`.
        exact: whether the constraints admit the module's values and no others.
        notes: conventions that applied, such as eval mode.
    """

    variables: list[str]
    inputs: list[int]
    outputs: list[int]
    equalities: list[Constraint]
    inequalities: list[Constraint]
    exact: bool
    notes: tuple[str, ...]
    _graph: Graph
    _readers: tuple[Reader, ...]

    def lift(self, x: ArrayLike | Tensor) -> Floats:
        """Every variable's value, of shape (..., len(variables)), at inputs of shape (..., len(inputs))."""
        tape = self._graph.tape(_array(x, len(self.inputs), "x, with any state after the inputs,"))
        return np.stack([read(tape) for read in self._readers], -1)

    def __repr__(self) -> str:
        return (
            f"{'Exact description' if self.exact else 'Enclosure'} in {len(self.variables)} variables: "
            f"{len(self.equalities)} equalities, {len(self.inequalities)} inequalities"
        )

    def __str__(self) -> str:
        lines = [repr(self), *self.notes]
        for title, places in ("inputs", self.inputs), ("outputs", self.outputs):
            lines.append(f"{title}: {', '.join(self.variables[place] for place in places)}")
        lines += [f"  {equality} = 0" for equality in self.equalities]
        lines += [f"  {inequality} >= 0" for inequality in self.inequalities]
        return "\n".join(lines)


def export(module: Callable[..., Any], n_inputs: int, *, bounds: ArrayLike | Tensor | None = None) -> Export:
    """Polynomial constraints that hold between a module's inputs and outputs, in real arithmetic.

    For a module with state, the state follows the inputs and the next state follows the outputs. `bounds` is one
    (low, high) for each input and state; it restricts the set to that box and tightens any enclosures.
    See docs/export.md.
    """
    if isinstance(n_inputs, bool) or not isinstance(n_inputs, Integral):
        raise TypeError(f"n_inputs must be a whole number, not {n_inputs!r}")
    if n_inputs < 1:
        raise ValueError(f"n_inputs must be at least 1, not {n_inputs}")
    traced = trace(module, [int(n_inputs)], stateful=True)
    graph, states = traced.graph, [f"s{i + 1}" for i in range(traced.n_states)]
    _require_continuous(graph)
    box = _box(bounds, graph.n_inputs)
    with ctx.workprec(_BITS):
        system = _System(graph, [f"x{i + 1}" for i in range(n_inputs)] + states, box)
        wanted = [f"y{i + 1}" for i in range(traced.n_outputs)] + [f"{state}_next" for state in states]
        outputs = [system.output(slot, name) for slot, name in zip(graph.outputs, wanted, strict=True)]
    names = system.numbered_names()
    return Export(
        list(names),
        list(range(graph.n_inputs)),
        outputs,
        [Constraint(equality, names) for equality in system.equalities],
        [Constraint(inequality, names) for inequality in system.inequalities],
        system.exact,
        traced.notes,
        graph,
        tuple(system.readers),
    )


def _require_continuous(graph: Graph) -> None:
    for function in (node.function for node in graph.nodes if isinstance(node, Activation)):
        if not function.is_continuous:
            origin = f", which comes from {_ORIGINS[function.name]}," if function.name in _ORIGINS else ""
            raise ValueError(
                f"cannot export the module: its {function.name!r}{origin} jumps, and so has no polynomial form. "
                "Export each branch on its own, or write the switch with clamp, relu, abs, minimum or maximum"
            )


def _box(bounds: ArrayLike | Tensor | None, size: int) -> list[Interval]:
    if bounds is None:
        return [LINE] * size
    box = _array(bounds, 2, "bounds")
    if box.shape != (size, 2) or not (box[:, 0] < box[:, 1]).all():
        raise ValueError(f"bounds must be {size} pairs (low, high) with low < high, for the inputs and then any state")
    return [(low, high) for low, high in box.tolist()]


def _are_floats(polynomials: Iterable[Polynomial]) -> bool:
    return all(value == float(value) for polynomial in polynomials for value in polynomial.coefficients)


@dataclass(eq=False)
class _Term:
    """A number of the graph: an affine form of the variables, and how to read its value off the tape."""

    form: Polynomial
    read: Reader
    interval: Interval = LINE
    variable: int | None = None


class _System:
    """Walks a graph and collects its constraints, with ball coefficients that are all exactly floats.

    Until they are numbered, variables other than inputs and outputs are named by a letter: v for an affine value,
    z for a neuron or product, w for an auxiliary.
    """

    def __init__(self, graph: Graph, names: list[str], box: list[Interval]) -> None:
        self.names: list[str] = []
        self.readers: list[Reader] = []
        self.equalities: list[Polynomial] = []
        self.inequalities: list[Polynomial] = []
        self.exact = True
        self._intervals = enclosures.ranges(graph, box)
        self._origins: dict[Nonlinearity, Polynomial] = {}
        self._tape = [self._slot(name, slot) for slot, name in enumerate(names)]
        for term in self._tape:
            self._confine(term.form, term.interval)
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            slots = range(start, start + len(node))
            if isinstance(node, Affine):
                self._tape += [self._row(node, row, slot) for row, slot in enumerate(slots)]
                continue
            self._tape += (written := [self._slot("z", slot) for slot in slots])
            if isinstance(node, Product):
                for (left, right), product in zip(node.sources.T, written, strict=True):
                    self._multiply(self._tape[left], self._tape[right], product)
            elif isinstance(node, Activation):
                self._layer([node.function] * len(node), [self._tape[source] for source in node.sources], written)
            else:
                self._layer(node.functions, [self._argument(node, row, slots) for row in range(len(node))], written)

    def _new(self, name: str, read: Reader, interval: Interval = LINE) -> _Term:
        self.names.append(name)
        self.readers.append(read)
        return _Term(Polynomial.variable(len(self.names) - 1).as_balls(), read, interval, len(self.names) - 1)

    def _slot(self, name: str, slot: int) -> _Term:
        return self._new(name, lambda tape: tape[slot], self._intervals[slot])

    def _name(self, term: _Term) -> Polynomial:
        """Give the term a variable of its own, unless it has one."""
        if term.variable is None:
            named = self._new("v", term.read)
            self.equalities.append(named.form - term.form)
            term.form, term.variable = named.form, named.variable
        return term.form

    def _combine(self, pairs: list[tuple[float, _Term]], bias: float, divisor: float, read: Reader) -> _Term:
        """(bias + the sum of weight * term) / divisor, with as few new variables as leave every number unrounded."""

        def total() -> Polynomial:
            monomials = [np.zeros((1, 1), dtype=np.int64)]
            monomials += [term.form.monomials.max(axis=1, initial=0, keepdims=True) for _, term in pairs]
            coefficients = [[arb(bias)], *(term.form.coefficients * arb(weight) for weight, term in pairs)]
            return Polynomial(np.concatenate(monomials), np.concatenate(coefficients))

        if not _are_floats([form := total()]):
            for _, term in pairs:
                self._name(term)
            form = total()
        if _are_floats([quotient := Polynomial(form.monomials, form.coefficients / arb(divisor))]):
            return _Term(quotient, read)
        named = self._new("v", read)
        self.equalities.append(named.form * divisor - form)
        return named

    def _row(self, node: Affine, row: int, slot: int) -> _Term:
        mine = node.rows == row
        pairs = [(weight, self._tape[s]) for weight, s in zip(node.weights[mine], node.sources[mine], strict=True)]
        term = self._combine(pairs, node.bias[row], float(node.divisor[row]), lambda tape: tape[slot])
        term.interval = self._intervals[slot]
        return term

    def _argument(self, node: Implicit, row: int, slots: range) -> _Term:
        """What one neuron of an implicit node is applied to."""
        weights, source = node.feedback[row], node.sources[row]
        pairs = [(weight, self._tape[slot]) for weight, slot in zip(weights, slots, strict=True) if weight]
        pairs.append((1.0, self._tape[source]))
        return self._combine(pairs, 0.0, 1.0, lambda tape: np.tensordot(weights, tape[slots], 1) + tape[source])

    def _multiply(self, left: _Term, right: _Term, product: _Term) -> None:
        if not _are_floats([expanded := left.form * right.form]):
            expanded = self._name(left) * self._name(right)
        self.equalities.append(product.form - expanded)

    def _layer(self, functions: Sequence[Nonlinearity], arguments: list[_Term], outputs: list[_Term]) -> None:
        enclosed: dict[Nonlinearity, list[tuple[_Term, _Term]]] = defaultdict(list)
        for function, v, y in zip(functions, arguments, outputs, strict=True):
            if not self._describe(function, v, y):
                self._enclose(function, v, y)
                enclosed[function].append((v, y))
        for function, neurons in enclosed.items():
            pairs = combinations(neurons, 2) if len(neurons) <= _ALL_PAIRS else pairwise(neurons)
            for (v, y), (other_v, other_y) in pairs:
                span = min(v.interval[0], other_v.interval[0]), max(v.interval[1], other_v.interval[1])
                self._between(v.form - other_v.form, y.form - other_y.form, enclosures.slopes(function, span))

    def _describe(self, function: Nonlinearity, v: _Term, y: _Term) -> bool:
        """Add a neuron's exact constraints, and say whether it has any."""
        count = len(function.auxiliaries(torch.zeros(1, dtype=torch.float64)))
        if function.constraints(v.form, y.form, [y.form] * count) is None:
            return False

        def auxiliary(k: int) -> Reader:
            return lambda tape: function.auxiliaries(torch.as_tensor(v.read(tape)))[k].numpy()

        extra = [self._new("w", auxiliary(k)).form for k in range(count)]
        equalities, inequalities = function.constraints(v.form, y.form, extra) or ([], [])
        if not _are_floats(equalities + inequalities):
            equalities, inequalities = function.constraints(self._name(v), y.form, extra) or ([], [])
        if not _are_floats(equalities + inequalities):
            if type(function) is not LeakyReLU:
                raise ValueError(
                    f"the constraints of {function} have coefficients that are not floats, so they cannot be exported "
                    "exactly. Give each product of its parameters an auxiliary variable"
                )
            # 1 + leak is not a float, so the leaking branch becomes a variable.
            branch = self._new("w", lambda tape: function.leak * v.read(tape)).form
            gaps = [(y.form - side) * math.copysign(1, 1 - function.leak) for side in (branch, v.form)]
            equalities, inequalities = [branch - v.form * function.leak, gaps[0] * gaps[1]], gaps
        self.equalities += equalities
        self.inequalities += inequalities
        return True

    def _enclose(self, function: Nonlinearity, v: _Term, y: _Term) -> None:
        """Add a neuron's range, and its sector about zero, or about one for a function that is undefined at zero."""
        self.exact = False
        self._confine(y.form, y.interval)
        run = self._name(v)
        for anchor in 0.0, 1.0:
            if function.value(arb(anchor)).is_finite():
                slopes = enclosures.sector(function, v.interval, anchor)
                self._between(run - anchor, y.form - self._origin(function, anchor), slopes)
                break

    def _origin(self, function: Nonlinearity, anchor: float) -> Polynomial:
        """The value at the anchor: a number if that is a short float, or else a variable held between two."""
        if function not in self._origins:
            ball = function.value(arb(anchor))
            if ball == float(np.float16(float(ball))):
                self._origins[function] = Polynomial.constant(ball)
            else:
                self._origins[function] = self._new("w", lambda tape: np.full_like(tape[0], float(ball))).form
                self._confine(self._origins[function], enclosures.ends(ball))
        return self._origins[function]

    def _between(self, run: Polynomial, rise: Polynomial, slopes: Interval) -> None:
        """That rise / run lies between the slopes. An infinite one bounds nothing."""
        if slopes == LINE:
            return
        above = rise - run * slopes[0] if math.isfinite(slopes[0]) else run
        below = run * slopes[1] - rise if math.isfinite(slopes[1]) else run
        self.inequalities.append(constraint := above * below)
        if not _are_floats([constraint]):
            raise ArithmeticError(f"the slope bounds {slopes} cannot be multiplied without rounding")

    def _confine(self, form: Polynomial, interval: Interval) -> None:
        for sign, end in zip((1.0, -1.0), interval, strict=True):
            if math.isfinite(end):
                self.inequalities.append((form - end) * sign)

    def output(self, slot: int, name: str) -> int:
        """The position of a variable of this name that equals the slot."""
        term = self._tape[slot]
        self._name(term)
        if term.variable is not None and self.names[term.variable].isalpha():
            self.names[term.variable] = name
            return term.variable
        self.equalities.append(self._new(name, term.read).form - term.form)
        return len(self.names) - 1

    def numbered_names(self) -> tuple[str, ...]:
        counts: Counter[str] = Counter()
        names = []
        for name in self.names:
            counts[name] += 1
            names.append(f"{name}{counts[name]}" if name.isalpha() else name)
        return tuple(names)
