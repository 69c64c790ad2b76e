"""Proof that a graph has a fixed point near a guess, with an enclosure of every slot's value at it."""

from __future__ import annotations

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Node, Product, balls
from verify._check.arithmetic.implicit import WellPosed
from verify._check.arithmetic.matrices import Balls, inverse, linear_part, midpoints, pay_for_walks, product, zeros
from verify._check.certificate import Rejected
from verify._check.meter import BALL, BALL_BYTES, CALL, MULTIPLY_ADD, spend
from verify._work import pay

# Sums and products of floats stay exact at this precision through a dozen layers, so exact equilibria are seen.
_BITS = 1024
# How many times dearer a product is at that precision.
_DEARER = 4
_NEWTON_STEPS, _CONVERGED = 12, 1e-100
_INFLATIONS, _LEAST_RADIUS = 12, 1e-200
# A result reports the enclosure's midpoint as the equilibrium, so the enclosure must be far narrower than a float.
_WIDEST = 1e-60


def enclose_fixed_point(graph: Graph, guess: Floats) -> Balls:
    """Balls that hold the whole tape at one fixed point of the graph."""
    with ctx.workprec(_BITS):
        point = balls(guess)
        tape = _tape(graph, point)
        if (tape[graph.outputs] - point == 0).all():
            return tape
        return _tape(graph, _krawczyk(graph, _newton(graph, point)))


def enclose_moving_fixed_point(graph: Graph, guess: Floats, values: Balls) -> Balls:
    """Balls that hold a fixed point for each choice of the graph's later inputs within `values`.

    This is Krawczyk's test, with the defect at the guess enclosed by its slopes in those inputs.
    """
    with ctx.workprec(_BITS):
        point, middles, n = balls(guess), midpoints(values), len(guess)
        identity = balls(np.eye(graph.n_inputs))
        tape, slopes = _evaluate(graph, np.r_[point, middles], identity[:, :n])
        preconditioner = _preconditioner(slopes[graph.outputs] - identity[:n, :n])
        inverse(preconditioner, "the preconditioner")
        drift = product(preconditioner, _evaluate(graph, np.r_[point, values], identity[:, n:])[1][graph.outputs])
        image = step = -(preconditioner @ (tape[graph.outputs] - point)) - drift @ (values - middles)
        for _ in range(_INFLATIONS):
            box = _inflated(image)
            slopes = _evaluate(graph, np.r_[point + box, values], identity[:, :n])[1][graph.outputs]
            image = step + (identity[:n, :n] - product(preconditioner, slopes - identity[:n, :n])) @ box
            if _includes(box, image):
                return point + image
    raise Rejected("no equilibrium is proved to exist for every value of the parameters")


def enclose_tape(graph: Graph, inputs: Balls) -> Balls:
    """Balls that hold the whole tape, for all inputs in the given balls."""
    with ctx.workprec(_BITS):
        return _tape(graph, inputs)


def pay_for_fixed_point(graph: Graph) -> None:
    """Pay for every iteration that is allowed, since how many it takes may depend on rounding."""
    n, walks = graph.n_inputs, _NEWTON_STEPS + _INFLATIONS + 3
    pay_for_walks(graph, n + 1, walks, _DEARER)
    spend("its number of states", walks * _DEARER * 2 * MULTIPLY_ADD * n**3, 8 * _DEARER * BALL_BYTES * n**2)
    neurons = sum(len(node) for node in graph.nodes if not isinstance(node, Affine))
    spend("its number of neurons", (5 * walks + 300) * CALL * neurons, 100 * BALL_BYTES * neurons)
    for m in (len(node) for node in graph.nodes if isinstance(node, Implicit)):
        solution = 8 * _DEARER * MULTIPLY_ADD * m * m * (m + n) + 60 * BALL * m * m + 40 * CALL * (m + 30)
        spend("its implicit layers", walks * solution, 8 * _DEARER * BALL_BYTES * m * m)


def _newton(graph: Graph, point: Balls) -> Balls:
    """An exact point that is nearer to a fixed point. Nothing rests on it."""
    for _ in range(_NEWTON_STEPS - 1):
        defect, slopes = _defect(graph, point)
        step = -(_preconditioner(slopes) @ defect)
        if all(abs(entry) < _CONVERGED for entry in step):
            break
        point = midpoints(point + step)
    return point


def _krawczyk(graph: Graph, point: Balls) -> Balls:
    """A box that holds a fixed point.

    If x - C (F(x) - x) maps a box into itself and C is invertible, Brouwer's theorem gives a fixed point of F in
    the image. The image is enclosed by slopes, which also hold across kinks. Boxes are taken relative to the point.
    """
    defect, slopes = _defect(graph, point)
    preconditioner = _preconditioner(slopes)
    inverse(preconditioner, "the preconditioner")
    image = step = -(preconditioner @ defect)
    for _ in range(_INFLATIONS):
        box = _inflated(image)
        _, slopes = _defect(graph, point + box)
        contraction = balls(np.eye(len(point))) - product(preconditioner, slopes)
        image = step + contraction @ box
        if _includes(box, image):
            _require_narrow(image, point)
            return point + image
    raise Rejected("no equilibrium is proved to exist near the stated one")


def _preconditioner(slopes: Balls) -> Balls:
    return midpoints(inverse(midpoints(slopes), "the equilibrium's linearisation, less the identity,"))


def _inflated(box: Balls) -> Balls:
    """A wider box about zero."""
    return np.array([arb(0, 2 * entry.abs_upper() + _LEAST_RADIUS) for entry in box], dtype=object)


def _includes(box: Balls, image: Balls) -> bool:
    return all(outer.is_finite() and outer.contains(inner) for outer, inner in zip(box, image, strict=True))


def _require_narrow(box: Balls, point: Balls) -> None:
    if not all(entry.abs_upper() < _WIDEST * (1 + abs(x)) for entry, x in zip(box, point, strict=True)):
        raise Rejected("no equilibrium is proved to exist near enough to the stated one")


def _tape(graph: Graph, states: Balls) -> Balls:
    return _evaluate(graph, states, zeros(len(states), 0))[0]


def _defect(graph: Graph, states: Balls) -> tuple[Balls, Balls]:
    """Enclose F(x) - x over a box, and the matrix of its slopes between any two points of the box."""
    identity = balls(np.eye(len(states)))
    tape, slopes = _evaluate(graph, states, identity)
    return tape[graph.outputs] - states, slopes[graph.outputs] - identity


def _evaluate(graph: Graph, inputs: Balls, directions: Balls) -> tuple[Balls, Balls]:
    """Enclose every slot's value, and its slopes along the columns of `directions`, over the input balls."""
    values, slopes = zeros(graph.starts[-1]), zeros(graph.starts[-1], directions.shape[1])
    values[: graph.n_inputs], slopes[: graph.n_inputs] = inputs, directions
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        pay(0)
        written = slice(start, start + len(node))
        values[written], slopes[written] = _evaluate_node(node, values, slopes)
        if not all(value.is_finite() for value in values[written]):
            raise Rejected("the loop is not finite near the stated equilibrium")
    return values, slopes


def _evaluate_node(node: Node, values: Balls, slopes: Balls) -> tuple[Balls, Balls]:
    if isinstance(node, Affine):
        bias = balls(node.bias) / balls(node.divisor)
        return linear_part(node, values[:, None])[:, 0] + bias, linear_part(node, slopes)
    arguments, incoming = values[node.sources], slopes[node.sources]
    if isinstance(node, Product):
        left, right = arguments
        return left * right, right[:, None] * incoming[0] + left[:, None] * incoming[1]
    if isinstance(node, Activation):
        gains = np.array([node.function.slope(v) for v in arguments])
        return np.array([node.function.value(v) for v in arguments]), gains[:, None] * incoming
    layer = WellPosed(node)
    solution = layer.solution(arguments)
    if not incoming.size:
        return solution, incoming
    gains = layer.slopes(layer.feedback @ solution + arguments)
    return solution, gains[:, None] * product(layer.sensitivity(gains), incoming)
