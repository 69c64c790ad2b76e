"""Enclosures of a polynomial of the lifted variables at given states."""

from __future__ import annotations

from typing import Generic

import numpy as np
from flint import arb

from torch_sa._shared import Floats, Implicit, Polynomial
from verify._check.intervals import Numbers
from verify._check.lifted.evaluation import Coordinates, PolynomialEnclosure, TapeEnclosure
from verify._check.loop import ShiftedLoop


class LiftedPolynomial(Generic[Numbers]):
    """A polynomial of xi and the units' own variables, which are all that a checked one can use."""

    def __init__(self, numbers: type[Numbers], loop: ShiftedLoop, frame: Floats, polynomial: Polynomial) -> None:
        self._numbers, self._loop = numbers, loop
        self._coordinates = Coordinates(numbers, loop, frame)
        self._polynomial = PolynomialEnclosure(numbers, polynomial)
        self._tape = TapeEnclosure(numbers, loop) if reads_neurons(polynomial, loop) else None

    def limits(self, states: Floats) -> tuple[Floats, Floats]:
        """A lower and an upper bound at each state."""
        columns = self._numbers.of(states.T)
        return self._limits(columns, self._coordinates.local(columns))

    def limits_on(self, origin: Floats, matrix: Floats, cells: Floats) -> tuple[Floats, Floats]:
        """The same for all states origin + matrix @ point, with the point in a cell of shape (2, sides)."""
        numbers = self._numbers
        low, high = numbers.of(cells[:, 0].T), numbers.of(cells[:, 1].T)
        points = (low + high) * numbers.of(0.5) + (high - low) * numbers.of(arb(0, 0.5))
        origins, axes = numbers.of(origin[:, None]), numbers.of(matrix)
        local = self._coordinates.local(origins) + self._coordinates.directions(axes) @ points
        return self._limits(origins + axes @ points, local)

    def _limits(self, columns: Numbers, local: Numbers) -> tuple[Floats, Floats]:
        variables = [local]
        if self._tape is not None:
            variables += self._own_variables(self._tape(columns))
        return self._polynomial(self._numbers.join(variables)).limits()

    def _own_variables(self, tape: Numbers) -> list[Numbers]:
        graph, variables = self._loop.graph, []
        for node, start, units in zip(graph.nodes, graph.starts, self._loop.units, strict=False):
            if not units:
                continue
            arguments = [tape[sources] for sources in np.atleast_2d(node.sources)]
            if isinstance(node, Implicit):
                arguments[0] = arguments[0] + self._numbers.of(node.feedback) @ tape[start : start + len(node)]
            for i, unit in enumerate(units):
                variables += unit.enclose([argument[[i]] for argument in arguments])
        return variables


def reads_neurons(polynomial: Polynomial, loop: ShiftedLoop) -> bool:
    return bool(polynomial.variables.max(initial=0) >= loop.graph.n_inputs)
