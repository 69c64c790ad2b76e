"""The loop as a linear one with bounded errors, which it is while each of its signals keeps within a range.

The signals are the states, the argument of each nonlinearity, and each quantity that is limited for ever. With exact
sampling they also count between the samples, and the plant's rates at a sample are signals too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Activation, Floats, Graph, Nonlinearity, Slots
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import pay_for_writing, require_fitting
from verify._check.meter import CALL
from verify._check.small_gain.bounds import MOST_TERMS, centred, charge, raised, require_moderate
from verify._check.small_gain.forms import Forms, Relaxation
from verify._check.small_gain.sampling import period_of
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """Forms in 1, the parameters less their `middles`, the states less their `centre`, and then what varies freely.

    `following` gives the next states less the centre. Each signal lies between the `rows` of which it is the owner.
    """

    middles: Floats
    centre: Floats
    sizes: Floats
    following: Forms
    rows: Forms
    owners: Slots


class Signals:
    """Those of one loop and its limits. Ranges have a row (low, high) for each, and `limited` are the quantities'."""

    def __init__(self, specification: Specification) -> None:
        self.model = model = specification.model
        self.limits = [limit for limit in specification.limits if limit.last == math.inf]
        require_fitting(model, [limit.quantity for limit in self.limits])
        roundings, none = model.disturbances[len(model.disturbances) - model.n_roundings :], np.zeros((0, 2))

        def relaxed(graph: Graph, is_wide: bool) -> Relaxation:
            pay_for_writing(graph)
            return Relaxation(graph, roundings if is_wide else none)

        self._step = relaxed(model.graph, True)
        self._rates = relaxed(model.rates, False) if model.rates else None
        self._quantities = [
            relaxed(each.quantity, each.quantity.n_inputs > model.n_plant_states) for each in self.limits
        ]
        self._parts = [self._step, *filter(None, [self._rates]), *self._quantities]
        self._n_moving = model.n_plant_states * bool(self._rates)
        n_fixed = model.n_states + len(model.parameters)
        read = [part.graph.n_inputs - model.n_plant_states for part in self._quantities]
        self._n_drawn = max([self._step.graph.n_inputs, *read]) - n_fixed
        counts = [model.n_states, *(len(part.arguments) for part in self._parts), len(self.limits), self._n_moving]
        _, *places, self.limited, self._slopes = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self._places, self.count = dict(zip(self._parts, places, strict=True)), sum(counts)
        # The variables: 1, parameters, states, disturbances, the plant's states between the samples, and the errors.
        self._moving = 1 + n_fixed + self._n_drawn + np.arange(self._n_moving)
        firsts = np.cumsum([1 + n_fixed + self._n_drawn + self._n_moving, *(part.n_errors for part in self._parts)])
        self._firsts, self.width = dict(zip(self._parts, firsts.tolist(), strict=False)), int(firsts[-1])
        self.n_slots = sum(part.n_slots for part in self._parts)
        self._n_implicit = self.n_slots - sum(part.graph.starts[-1] for part in self._parts)
        if self.width + self.n_slots + sum(part.n_weights for part in self._parts) > MOST_TERMS:
            raise Rejected("the loop is too large for a terminal set by small gain")

    @property
    def units(self) -> float:
        """The work of `linearised`."""
        weights = sum(part.n_weights for part in self._parts)
        nodes = sum(len(part.graph.nodes) for part in self._parts)
        return (
            8 * CALL * (nodes + 4)
            + 400 * self.count
            + 4 * CALL * self._n_implicit
            + self.width * (weights / 4 + 8 * self.n_slots + 10 * self.count)
        )

    def linearised(self, ranges: Floats, parameters: Floats, apart: Floats | None = None) -> LinearLoop:
        """For parameters within these limits. With `apart`, it is the loop of the difference of two trajectories that
        have the same uncertain values, keep the ranges, and whose signals are at most so far apart.
        """
        charge(self.units, 8 * self.width * (self.n_slots + 8 * self.count))
        model, n, n_plant = self.model, self.model.n_states, self.model.n_plant_states
        centres, radii = centred(
            np.r_[parameters, ranges[:n], model.disturbances[: self._n_drawn], ranges[: self._n_moving]]
        )
        k, n_given = len(parameters), len(centres)
        sizes = np.r_[1.0, radii, np.zeros(self.width - 1 - n_given)]
        given = Forms(np.eye(n_given, self.width, 1), np.zeros(n_given))
        if apart is None:
            given.weights[:, 0] = centres
        else:
            centres[:], sizes[1 + k : 1 + k + n], sizes[self._moving] = 0, apart[:n], apart[: self._n_moving]
            given.weights[:k] = given.weights[k + n : k + n + self._n_drawn] = 0
        require_moderate(centres, sizes)

        def run(part: Relaxation, *inputs: Forms) -> tuple[Forms, Forms]:
            own = self._places[part]
            others = None if apart is None else apart[own]
            tape = part.tape(Forms.join(*inputs), sizes, self._firsts[part], ranges[own], others)
            return tape.rows(part.arguments), tape.rows(part.graph.outputs)

        sampled = given.rows(np.r_[k : k + n, :k, k + n : k + n + self._n_drawn])
        plant = given.rows(self._moving - 1) if self._rates else sampled.rows(slice(n_plant))
        arguments, following = run(self._step, sampled)
        signals = [plant, sampled.rows(slice(n_plant, n)), arguments]
        if self._rates:
            arguments, rates = run(self._rates, plant, following.rows(slice(n - n_plant, None)))
            signals.append(arguments)
        watched = [run(part, plant, sampled) for part in self._quantities]
        rows = Forms.join(*signals, *(each[0] for each in watched), *(each[1] for each in watched))
        owners = np.arange(self.count)
        if self._rates:
            most = np.abs(ranges[self._slopes]).max(axis=1) if apart is None else apart[self._slopes]
            moved, rows, owners = self._sampled(rates, rows, sizes, most)
            following = Forms.join(sampled.rows(slice(n_plant)).plus(moved, sizes), following.rows(slice(n - n_plant)))
        back = Forms(-centres[k : k + n, None] * np.eye(1, self.width), np.zeros(n))
        return LinearLoop(centres[:k], centres[k : k + n], sizes, following.plus(back, sizes), rows, owners)

    def _sampled(self, rates: Forms, rows: Forms, sizes: Floats, most: Floats) -> tuple[Forms, Forms, Slots]:
        """How far the plant moves in a period, and the rows at both of its ends, with their owners.

        The rates' errors vary within the period. In the motion their variables stand for their means.
        """
        assert self._rates is not None
        assert self.model.dt is not None
        moving, first = self._moving, self._firsts[self._rates]
        period = period_of(rates.weights[:, moving], self.model.dt)
        varying = np.where(np.arange(self.width) >= first, sizes, 0)
        wobble, slopes = rates.bound(varying), self._at_the_sample(rates, sizes)
        moved = slopes.mapped(period.integral, sizes)
        slack = period.variation @ wobble + period.inaccuracy @ most
        moved = Forms(moved.weights, raised(moved.remainder + slack))
        bulge = raised((period.variation + period.inaccuracy) @ most / 2 + moved.remainder)
        gains = rows.weights[:, moving]
        starts = self._at_the_sample(Forms(rows.weights, raised(rows.remainder + np.abs(gains) @ bulge)), sizes)
        movers = np.flatnonzero(gains.any(axis=1))
        ends = starts.rows(movers)
        ends = Forms(ends.weights * (np.arange(self.width) < first), ends.bound(varying))
        ends = ends.plus(Forms(moved.weights, np.zeros(len(moving))).mapped(gains[movers], sizes), sizes)
        return moved, Forms.join(starts, slopes, ends), np.r_[np.arange(self.count), movers]

    def _at_the_sample(self, forms: Forms, sizes: Floats) -> Forms:
        """With the plant's states at the sample in place of the moving ones."""
        others, states = forms.weights.copy(), np.zeros_like(forms.weights)
        others[:, self._moving] = 0
        states[:, 1 + len(self.model.parameters) + np.arange(self._n_moving)] = forms.weights[:, self._moving]
        return Forms(others, forms.remainder).plus(Forms(states, np.zeros(len(states))), sizes)

    def at(self, state: Floats, parameters: Floats) -> Floats:
        """Each signal in floating point, with the disturbances in the middle of their ranges."""
        model, n_plant = self.model, self.model.n_plant_states
        sampled = np.r_[state, parameters, model.disturbances.mean(axis=1)]
        tapes = {self._step: self._step.graph.tape(sampled[: self._step.graph.n_inputs])}
        if self._rates:
            held = tapes[self._step][self._step.graph.outputs[model.n_states - n_plant :]]
            tapes[self._rates] = self._rates.graph.tape(np.r_[state[:n_plant], held])
        for part in self._quantities:
            tapes[part] = part.graph.tape(np.r_[state[:n_plant], sampled][: part.graph.n_inputs])
        outputs = [tapes[part][part.graph.outputs] for part in (*self._quantities, *filter(None, [self._rates]))]
        return np.concatenate(
            [state, *(part.arguments_at(tapes[part][: part.graph.n_inputs]) for part in self._parts), *outputs]
        )

    def read_by(self, *kinds: type[Nonlinearity]) -> Slots:
        """The signals that are the argument of a function of these kinds."""
        found = [
            self._places[part][np.searchsorted(part.arguments, node.sources)]
            for part in self._parts
            for node in part.graph.nodes
            if isinstance(node, Activation) and isinstance(node.function, kinds)
        ]
        return np.concatenate([self.limited[:0], *found])
