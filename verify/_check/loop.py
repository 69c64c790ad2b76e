"""The loop in deviations from a proved equilibrium, which split and lifted certificates are about."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from flint import ctx

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Node, Product, balls
from verify._check.arithmetic.implicit import WellPosed
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.arithmetic.precision import BITS
from verify._check.equilibrium import Equilibrium, proved_equilibrium
from verify._check.units import Multiplied, Unit, neuron
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._work import pay


class ShiftedLoop:
    """A loop at a proved equilibrium: every slot's value there, and each node's units."""

    # Those of any values that the graph reads after the states: the parameters, then the disturbances.
    ranges: Floats = np.zeros((0, 2))
    n_parameters = 0

    @ieee_arithmetic()
    def __init__(self, graph: Graph, guess: Floats, model: ClosedLoop | None = None) -> None:
        """Given the `model` whose graph this is, it shares that one's proof of the equilibrium."""
        proved = proved_equilibrium(model if model and model.is_plain else ClosedLoop.of(graph), guess)
        self._shift(graph, guess, proved)

    def _shift(self, graph: Graph, guess: Floats, proved: Equilibrium) -> None:
        self.graph, self.guess = graph, guess
        self.tape, self.equilibrium = proved.tapes[0], proved.point
        with ctx.workprec(BITS):
            self.layers = {k: WellPosed(node) for k, node in enumerate(graph.nodes) if isinstance(node, Implicit)}
            self.units = [self._units(node, start) for node, start in zip(graph.nodes, graph.starts, strict=False)]

    @property
    def is_total(self) -> bool:
        """Whether every function of the loop is defined on the whole line."""
        return all(node.function.is_total for node in self.graph.nodes if isinstance(node, Activation))

    def _units(self, node: Node, start: int) -> list[Unit]:
        pay(0)
        centres = self.tape[node.sources]
        if isinstance(node, Affine):
            return []
        if isinstance(node, Product):
            return [Multiplied(self.tape[a], self.tape[b], a == b) for a, b in node.sources.T]
        if isinstance(node, Activation):
            return [neuron(node.function, centre) for centre in centres]
        centres = centres + balls(node.feedback) @ self.tape[start : start + len(node)]
        return [neuron(function, centre) for function, centre in zip(node.functions, centres, strict=True)]


_LOOPS: WeakKeyDictionary[Specification, ShiftedLoop] = WeakKeyDictionary()


def shifted_loop(specification: Specification) -> ShiftedLoop:
    """The question's loop at its equilibrium. That is proved once, however many certificates answer the question."""
    if specification not in _LOOPS:
        model = specification.model
        _LOOPS[specification] = ShiftedLoop(model.nominal, specification.equilibrium, model)
    return _LOOPS[specification]
