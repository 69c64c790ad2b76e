"""The one proof of an equilibrium, for every method: for all uncertain values, and between the samples too."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from flint import arb

from torch_sa._shared import Affine, Builder, Floats, Graph, balls
from verify._check.arithmetic.fixed_point import enclose_fixed_point, enclose_tape, pay_for_fixed_point
from verify._check.arithmetic.implicit import require_lipschitz
from verify._check.arithmetic.matrices import Balls
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._model.loop import ClosedLoop


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Balls that hold an equilibrium's `state`, and every slot of each of the loop's graphs there."""

    state: Balls
    tapes: list[Balls]

    @property
    def point(self) -> Floats:
        return np.array([0.0 if x.contains(0) else float(x) for x in self.state])


_KNOWN: WeakKeyDictionary[ClosedLoop, dict[tuple[float, ...], Equilibrium]] = WeakKeyDictionary()


def pay_for_equilibrium(model: ClosedLoop) -> None:
    """Apart from the proof, which is kept, so that the count does not depend on what came before."""
    pay_for_fixed_point(_with_rates_added(model))


def proved_equilibrium(model: ClosedLoop, guess: Floats) -> Equilibrium:
    """One near the guess, or raises `Rejected`. Under uncertainty it must be the guess itself."""
    if guess.shape != (model.n_states,):
        raise Rejected("the loop and its equilibrium differ in their number of states")
    known, key = _KNOWN.setdefault(model, {}), tuple(guess.tolist())
    if key not in known:
        known[key] = _proved(model, guess)
    return known[key]


def _proved(model: ClosedLoop, guess: Floats) -> Equilibrium:
    whole, n = _with_rates_added(model), model.n_states
    if len(whole.outputs) != n:
        raise Rejected("the loop and its equilibrium differ in their number of states")
    require_lipschitz(whole)
    with exclusive_precision():
        if model.is_uncertain:
            ranges = [arb(low).union(arb(high)) for low, high in np.r_[model.parameters, model.disturbances].tolist()]
            tape = enclose_tape(whole, np.r_[balls(guess), ranges])
            if not (tape[whole.outputs] == tape[:n]).all():
                raise Rejected("the equilibrium is not proved to stay put for every uncertain value")
        else:
            tape = enclose_fixed_point(whole, guess)
    if model.rates is None:
        return Equilibrium(tape[:n], [tape])
    end, held = model.graph.starts[-1], model.graph.outputs[n - model.n_plant_states :]
    inner = tape[end : end + model.rates.starts[-1] - model.rates.n_inputs]
    return Equilibrium(tape[:n], [tape[:end], np.r_[tape[: model.n_plant_states], tape[held], inner]])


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
