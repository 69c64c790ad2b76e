"""Enclosures of a region's coordinates, a polynomial and the loop's tape at given states, a column for each state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic

import numpy as np

from torch_sa._shared import (
    Activation,
    Affine,
    Floats,
    Implicit,
    Node,
    Polynomial,
    Product,
    balls,
    degrees,
    distinct,
    locate,
    stack,
)
from verify._check.arithmetic.implicit import WellPosed
from verify._check.arithmetic.matrices import dense_weights, frame_inverse
from verify._check.intervals import Numbers
from verify._check.loop import ShiftedLoop


class Coordinates(Generic[Numbers]):
    """x = x* + frame @ xi, about the proved equilibrium and with the frame's exact inverse."""

    def __init__(self, numbers: type[Numbers], loop: ShiftedLoop, frame: Floats) -> None:
        self._equilibrium = numbers.of(loop.tape[: len(frame), None])
        self._inverse = numbers.of(frame_inverse(frame))

    def local(self, states: Numbers) -> Numbers:
        return self._inverse @ (states - self._equilibrium)

    def directions(self, deviations: Numbers) -> Numbers:
        return self._inverse @ deviations


class PolynomialEnclosure(Generic[Numbers]):
    """A polynomial without a constant term. Each monomial is a variable times a monomial of the degree below."""

    def __init__(self, numbers: type[Numbers], polynomial: Polynomial) -> None:
        self._numbers, given = numbers, polynomial.monomials
        needed, _ = distinct(stack([np.ones((1, 1), np.int64), *(given[:, k:] for k in range(given.shape[1]))]))
        coefficients = np.append(polynomial.coefficients, 0.0)[locate(needed, given)]
        self._degrees = []
        below = needed[:0]
        for degree in range(1, needed.shape[1] + 1):
            rows = degrees(needed) == degree
            variables, tails = needed[rows, 0] - 1, locate(needed[rows, 1:], below)
            self._degrees.append((variables, tails, numbers.of(coefficients[None, rows])))
            below = needed[rows]

    def __call__(self, variables: Numbers) -> Numbers:
        (first, _, coefficients), *higher = self._degrees
        monomials = variables[first]
        total = coefficients @ monomials
        for first, tails, coefficients in higher:
            monomials = variables[first] * monomials[tails]
            total = total + coefficients @ monomials
        return total[0]


class TapeEnclosure(Generic[Numbers]):
    """Every slot's value."""

    def __init__(self, numbers: type[Numbers], loop: ShiftedLoop) -> None:
        self._numbers = numbers
        self._nodes = [self._rule(node, loop.layers.get(k)) for k, node in enumerate(loop.graph.nodes)]

    def __call__(self, states: Numbers) -> Numbers:
        tape = states
        for rule in self._nodes:
            tape = self._numbers.join([tape, rule(tape)])
        return tape

    def _rule(self, node: Node, layer: WellPosed | None) -> Callable[[Numbers], Numbers]:
        if isinstance(node, Affine):
            return self._affine(node)
        if isinstance(node, Product):
            return lambda tape: tape[node.sources[0]] * tape[node.sources[1]]
        if isinstance(node, Activation):
            return lambda tape: tape[node.sources].apply(node.function)
        assert layer is not None
        return self._implicit(node, layer)

    def _affine(self, node: Affine) -> Callable[[Numbers], Numbers]:
        sources, weights = dense_weights(node)
        divisor = balls(node.divisor)[:, None]
        matrix, bias = self._numbers.of(weights / divisor), self._numbers.of(balls(node.bias)[:, None] / divisor)
        return lambda tape: matrix @ tape[sources] + bias

    def _implicit(self, node: Implicit, layer: WellPosed) -> Callable[[Numbers], Numbers]:
        """A guess, corrected by what its residual allows."""
        numbers = self._numbers
        feedback, gains = numbers.of(node.feedback), numbers.of(layer.residual_gains())

        def solution(tape: Numbers) -> Numbers:
            offsets = tape[node.sources]
            guess = numbers.of(node.solve(offsets.middle.T).T)
            arguments = feedback @ guess + offsets
            outputs = numbers.join([arguments[[i]].apply(function) for i, function in enumerate(node.functions)])
            return guess + gains @ (outputs - guess)

        return solution
