"""Graphs and certificates written by hand, and their values at high precision, for tests that need no search."""

import numpy as np
from flint import arb, ctx

from torch_sa._graph.nodes import Activation, Affine, Builder, Implicit, Product
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._polynomial import Polynomial, balls, monomials_in
from verify._check.lifted.certificate import Proof, Square

X, Y, Z = map(Polynomial.variable, range(3))
RELU = LeakyReLU()
PRECISE = 400


class Tape:
    """Each method appends a node, and returns the slot or slots that it writes."""

    def __init__(self, n):
        self._builder = Builder(n)

    def sum(self, *terms, bias=0.0, divisor=1.0):
        """The terms are pairs of a weight and a slot."""
        weights, slots = np.array([w for w, _ in terms], float), np.array([s for _, s in terms], np.int64)
        return self._builder.add(Affine(0 * slots, slots, weights, np.array([bias], float), np.array([divisor])))[0]

    def apply(self, function, slot):
        return self._builder.add(Activation(function, np.array([slot])))[0]

    def times(self, left, right):
        return self._builder.add(Product(np.array([[left], [right]])))[0]

    def solve(self, functions, feedback, slots, multiplier=1.0):
        node = Implicit(tuple(functions), np.array(feedback, float), np.full(len(slots), multiplier), np.array(slots))
        return self._builder.add(node)

    def graph(self, *outputs):
        return self._builder.finish(outputs)


def scaling(*gains, bias=0.0):
    """x+ = gain x + bias in each state."""
    tape = Tape(len(gains))
    return tape.graph(*(tape.sum((gain, i), bias=bias) for i, gain in enumerate(gains)))


def proof(variables=(0,), constant=False, equalities=(), **inequalities):
    """A proof on a linear basis, which leaves the Gram matrix to the checker. Each multiplier is a number."""
    basis, one = monomials_in(variables, int(not constant), 1), monomials_in([], 0, 0)
    terms = tuple(((name,), Square(one, np.array([[value]], float))) for name, value in inequalities.items())
    equalities = tuple((name, Polynomial.constant(value)) for name, value in dict(equalities).items())
    return Proof(Square(basis, np.zeros((len(basis), len(basis)))), terms, equalities)


def precise_tape(graph, state):
    """Every slot's value. An implicit layer must be a contraction by a half or better."""
    with ctx.workprec(PRECISE):
        tape = list(balls(state))
        for node in graph.nodes:
            tape += _precise_node(node, tape)
    return np.array(tape, dtype=object)


def _precise_node(node, tape):
    if isinstance(node, Affine):
        sums = list(balls(node.bias))
        for row, source, weight in zip(node.rows, node.sources, node.weights.tolist(), strict=True):
            sums[row] += weight * tape[source]
        return [total / divisor for total, divisor in zip(sums, node.divisor.tolist(), strict=True)]
    if isinstance(node, Product):
        return [tape[left] * tape[right] for left, right in node.sources.T]
    if isinstance(node, Activation):
        return [node.function.value(tape[source]) for source in node.sources]
    feedback, offsets = balls(node.feedback), np.array([tape[source] for source in node.sources])
    solution = balls(node.solve(offsets.astype(float)[None])[0])
    for _ in range(100):
        before, arguments = solution, feedback @ solution + offsets
        solution = np.array([f.value(v).mid() for f, v in zip(node.functions, arguments, strict=True)])
        if (error := max(abs(change).upper() for change in solution - before)) < 1e-40:
            break
    return [y + arb(0, 2 * (error + sum(v.rad() for v in offsets)) + 1e-100) for y in solution]


def precise_value(polynomial, variables):
    """At balls of shape (variables, points)."""
    padded = np.concatenate([balls(np.ones((1, variables.shape[1]))), variables])
    with ctx.workprec(PRECISE):
        return (balls(polynomial.coefficients)[:, None] * padded[polynomial.monomials].prod(axis=1)).sum(axis=0)
