"""Proof that an equilibrium exists near a guess, with an enclosure of every slot's value at it."""

from __future__ import annotations

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Activation, Affine, Floats, Graph, Product, balls
from verify._check.certificate import Rejected
from verify._check.implicit import WellPosed
from verify._check.matrices import Balls, inverse, linear_part, midpoints, product, zeros

# Sums and products of floats stay exact at this precision through a dozen layers, so exact equilibria are seen.
_BITS = 1024
_NEWTON_STEPS = 12
_INFLATIONS = 12
# A result reports the enclosure's midpoint as the equilibrium, so the enclosure must be far narrower than a float.
_WIDEST = 1e-60


def enclose_equilibrium(graph: Graph, guess: Floats) -> Balls:
    """Balls that hold the whole tape at one fixed point of the graph."""
    with ctx.workprec(_BITS):
        point = balls(guess)
        tape, _ = _evaluate(graph, point, zeros(len(point), 0))
        if (tape[graph.outputs] - point == 0).all():
            return tape
        return _evaluate(graph, _krawczyk(graph, point), zeros(len(point), 0))[0]


def _krawczyk(graph: Graph, point: Balls) -> Balls:
    """A box that holds a fixed point.

    If x - C (F(x) - x) maps a box into itself and C is invertible, Brouwer's theorem gives a fixed point of F in
    the image. The image is enclosed by slopes, which also hold across kinks.
    """
    identity = balls(np.eye(len(point)))

    def defect(states: Balls) -> tuple[Balls, Balls]:
        tape, slopes = _evaluate(graph, states, identity)
        return tape[graph.outputs] - states, slopes[graph.outputs] - identity

    for remaining in reversed(range(_NEWTON_STEPS)):
        residual, slopes = defect(point)
        preconditioner = midpoints(inverse(midpoints(slopes), "the equilibrium's linearisation, less the identity,"))
        step = -(preconditioner @ residual)
        if not remaining or all(abs(entry) < 1e-100 for entry in step):
            break
        point = midpoints(point + step)
    inverse(preconditioner, "the preconditioner")
    image = step
    for _ in range(_INFLATIONS):
        box = np.array([arb(0, 2 * entry.abs_upper() + 1e-200) for entry in image], dtype=object)
        image = step + (identity - product(preconditioner, defect(point + box)[1])) @ box
        if all(outer.is_finite() and outer.contains(inner) for outer, inner in zip(box, image, strict=True)):
            if all(entry.abs_upper() < _WIDEST * (1 + abs(x)) for entry, x in zip(image, point, strict=True)):
                return point + image
            break
    raise Rejected("no equilibrium is proved to exist near the stated one")


def _evaluate(graph: Graph, inputs: Balls, directions: Balls) -> tuple[Balls, Balls]:
    """Enclose every slot's value, and its slopes along the columns of `directions`, over the input balls."""
    values, slopes = zeros(graph.starts[-1]), zeros(graph.starts[-1], directions.shape[1])
    values[: graph.n_inputs], slopes[: graph.n_inputs] = inputs, directions
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        written, arguments = slice(start, start + len(node)), values[node.sources]
        if isinstance(node, Affine):
            values[written] = linear_part(node, values[:, None])[:, 0] + balls(node.bias) / balls(node.divisor)
            slopes[written] = linear_part(node, slopes)
        elif isinstance(node, Product):
            values[written] = arguments[0] * arguments[1]
            slopes[written] = (arguments[::-1, :, None] * slopes[node.sources]).sum(axis=0)
        elif isinstance(node, Activation):
            values[written] = [node.function.value(v) for v in arguments]
            slopes[written] = np.array([[node.function.slope(v)] for v in arguments]) * slopes[node.sources]
        else:
            layer = WellPosed(node)
            values[written] = layer.solution(arguments)
            if directions.size:
                gains = layer.slopes(layer.feedback @ values[written] + arguments)
                slopes[written] = gains[:, None] * product(layer.sensitivity(gains), slopes[node.sources])
        if not all(value.is_finite() for value in values[written]):
            raise Rejected("the loop is not finite near the stated equilibrium")
    return values, slopes
