"""An uncertain loop in deviations from its nominal equilibrium, and from the middle of each value's range."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Affine, Builder, Floats, Graph, balls
from verify._check.arithmetic.fixed_point import enclose_fixed_point, enclose_tape, pay_for_fixed_point
from verify._check.arithmetic.implicit import require_lipschitz
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.equilibrium import Equilibrium
from verify._check.loop import ShiftedLoop
from verify._model.loop import ClosedLoop


def not_carried(model: ClosedLoop) -> str | None:
    """What the loop has that the lifted method cannot carry beside uncertain values, if anything."""
    if model.rates is not None:
        return "exact sampling"
    if model.n_roundings:
        return "rounding in float32"
    return "a jump in an uncertain loop" if model.has_jumps else None


class UncertainLoop(ShiftedLoop):
    """The graph reads the states and then the values. After the next states it may give further outputs."""

    @ieee_arithmetic()
    def __init__(self, model: ClosedLoop, guess: Floats) -> None:
        graph, n = model.graph, model.n_states
        self.ranges, self.n_parameters = np.r_[model.parameters, model.disturbances], len(model.parameters)
        if obstacle := not_carried(model):
            raise Rejected(f"the lifted method cannot carry {obstacle}")
        if not (guess.shape == (n,) and 0 < n <= len(graph.outputs) and n < graph.n_inputs == n + len(self.ranges)):
            raise Rejected("the loop does not fit its states and uncertain values")
        if not (np.isfinite(self.ranges).all() and (self.ranges[:, 0] <= self.ranges[:, 1]).all()):
            raise Rejected("the range of an uncertain value is empty or not finite")
        middles = self.ranges[:, 0] / 2 + self.ranges[:, 1] / 2
        nominal = with_values(graph, middles)
        pay_for_fixed_point(nominal)
        require_lipschitz(nominal)
        with exclusive_precision():
            state = enclose_fixed_point(nominal, guess)[:n]
            tape = enclose_tape(graph, np.r_[state, balls(middles)])
        self._shift(graph, guess, Equilibrium(state, [tape]))


def with_values(graph: Graph, values: Floats) -> Graph:
    """The map from state to next state."""
    builder = Builder(graph.n_inputs - len(values))
    constants = builder.add(Affine.dense(np.zeros((len(values), 0)), builder.inputs[:0], values))
    return builder.finish(builder.inline(graph, np.r_[builder.inputs, constants])[: len(builder.inputs)])
