"""Proof that a state is an equilibrium for every uncertain value, and between the samples too."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from flint import arb

from torch_sa._shared import Affine, Builder, Floats, Graph, balls
from verify._check.arithmetic.equilibrium import enclose_equilibrium, enclose_tape, pay_for_equilibrium
from verify._check.arithmetic.implicit import require_lipschitz
from verify._check.arithmetic.matrices import Balls
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import Program, cone_program
from verify._model.loop import ClosedLoop


def stationary_state(model: ClosedLoop, guess: Floats) -> Balls:
    """Balls that hold such a state near the guess. Under uncertainty it must be the guess itself."""
    if guess.shape != (model.n_states,):
        raise Rejected("the loop and its equilibrium differ in their number of states")
    return _tapes(model, tuple(guess.tolist()))[0][: model.n_states]


def stationary_cone_program(model: ClosedLoop, guess: Floats, scale: float, substeps: int) -> Program:
    return cone_program(model, _tapes(model, tuple(guess.tolist())), scale, substeps)


@lru_cache(2)
def _tapes(model: ClosedLoop, guess: tuple[float, ...]) -> list[Balls]:
    """Every slot of the model's graphs at that state, for all the uncertain values."""
    whole = _with_rates_added(model)
    pay_for_equilibrium(whole)
    require_lipschitz(whole)
    with exclusive_precision():
        if model.is_uncertain:
            ranges = [arb(low).union(arb(high)) for low, high in np.r_[model.parameters, model.disturbances].tolist()]
            tape = enclose_tape(whole, np.r_[balls(guess), ranges])
            if not (tape[whole.outputs] == tape[: model.n_states]).all():
                raise Rejected("the equilibrium is not proved to stay put for every uncertain value")
        else:
            tape = enclose_equilibrium(whole, np.array(guess))
    if model.rates is None:
        return [tape]
    end, held = model.graph.starts[-1], model.graph.outputs[model.n_states - model.n_plant_states :]
    inner = tape[end : end + model.rates.starts[-1] - model.rates.n_inputs]
    return [tape[:end], np.r_[tape[: model.n_plant_states], tape[held], inner]]


def _with_rates_added(model: ClosedLoop) -> Graph:
    """A graph whose fixed points are the model's equilibria: each of the plant's states gains its rate.

    Its tape starts with that of the model's graph, and goes on with the slots that the rates write.
    """
    if model.rates is None:
        return model.graph
    builder, n = Builder(model.graph.n_inputs), model.n_plant_states
    later, held = np.split(builder.inline(model.graph, builder.inputs), [model.n_states - n])
    rates = builder.inline(model.rates, np.r_[builder.inputs[:n], held])
    moved = builder.add(Affine.dense(np.tile(np.eye(n), 2), np.r_[builder.inputs[:n], rates]))
    return builder.finish(np.r_[moved, later])
