"""A loop as a program for the engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Slots
from verify._check.arithmetic.implicit import WellPosed, require_lipschitz
from verify._check.arithmetic.matrices import Balls
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.compiler import LANES
from verify._check.engine.lowering.assembly import MOST_ERRORS, Assembler
from verify._check.engine.lowering.folding import MOST_TERMS
from verify._check.engine.lowering.functions import WITH_TABLES, kind_of
from verify._check.engine.lowering.graphs import Lowered, Lowering, functions_of
from verify._check.engine.lowering.layers import MOST_LAYERS
from verify._check.engine.lowering.memory import Need, Scratch, new_tape
from verify._check.engine.lowering.roundings import as_noise
from verify._check.engine.lowering.switches import Sides, sides_of
from verify._check.engine.reach.quadratics import Taylor, taylor_room
from verify._check.engine.reach.stepping import RUN_LEVELS, Leaps, Machine
from verify._check.engine.reach.terminal import paving_room
from verify._check.engine.relaxations.tables import TABLE
from verify._check.engine.vectors import padded
from verify._check.engine.zonotope.linearisation import Forecast, linearisation_room
from verify._check.engine.zonotope.pairs import MOST_SPARED, pairs_room
from verify._check.engine.zonotope.reduction import Reduction, merge_room
from verify._check.engine.zonotope.running import Code, Layout
from verify._check.engine.zonotope.tape import rows_room
from verify._check.meter import BALL, CALL, GRAPH, spend
from verify._model.loop import ClosedLoop

MOST_STATES, MOST_DISTURBANCES, MOST_GENERATORS = 256, 8 * MOST_ERRORS, 4096
# `GROWTH` covers the sum of so many entries.
_LONGEST_ROW = 2**16
_TABLE_UNITS = 5e8
# A tube is taken to lie across a switch in one of so many steps. Such a step is at most about twice the price.
_STEPS_FOR_A_SWITCH = 8

# Lowers a graph on the slots of each copy of its inputs, and returns those of each copy of its outputs.
Stage = Callable[[Graph, list[Slots]], list[Slots]]


class Accuracy(NamedTuple):
    """So many `generators` are kept for errors. The others go into an `ellipsoid`, or else are merged into a few.

    With the ellipsoid, steps share a linearisation where that widens the states by at most about the share `leap`.
    """

    generators: int
    ellipsoid: bool = False
    leap: float = 0.0


@dataclass(frozen=True, eq=False)
class Program:
    """`cost` is about the number of operations on rows in one step, and `plain_cost` the nanoseconds of all others."""

    code: Slots
    numbers: Floats
    layout: Layout
    n_slots: int
    n_errors: int
    scratch: Scratch
    cost: int
    plain_cost: int

    @property
    def width(self) -> int:
        """The number of a cell's sides."""
        return self.layout.n_states + self.layout.n_parameters

    def stride(self, accuracy: Accuracy) -> int:
        """The length of a row: an odd number of cache lines, so that rows do not crowd into few sets of the cache."""
        count, kept = self.layout.n_carried, self.width + accuracy.generators
        more = accuracy.ellipsoid * (count + 2 * LANES) + (accuracy.leap > 0) * (kept + 5 * count + 2 * MOST_SPARED)
        return (kept + self.n_errors + 2 * count + 24 + more) // 8 * 8 | 8

    def pay_for_room(self, accuracy: Accuracy) -> None:
        scratch = (
            7 * padded(self.layout.n_carried) if accuracy.ellipsoid or accuracy.leap else 2 * self.layout.n_carried
        )
        rows = (self.n_slots + scratch) * self.stride(accuracy)
        spend("the size of its tape", 0, 8 * (rows + self.scratch.work + self.scratch.places))

    def units(self, accuracy: Accuracy) -> float:
        """About the nanoseconds that a step takes."""
        generators, count = accuracy.generators, self.layout.n_carried
        pairing = accuracy.ellipsoid * (count + 8) * (3.2 * self.n_errors + 1.8 * generators)
        return self.plain_cost + self.cost * (1.5 + (self.width + generators + self.n_errors / 4) / 16) + pairing

    def machine(
        self, metric: Floats, accuracy: Accuracy, called_off: Slots | None = None, taylor: Taylor | None = None
    ) -> Machine:
        """Room for the generators of errors, of which `metric` says which are small, and for a polynomial."""
        count, stride, n = self.layout.n_carried, self.stride(accuracy), self.layout.n_states
        generators, has_ellipsoid = int(accuracy.generators), bool(accuracy.ellipsoid)
        if not (0 <= generators <= MOST_GENERATORS and stride <= _LONGEST_ROW):
            raise Rejected("the number of generators, or of held values, is out of range")
        needs: list[Need] = [(rows_room,), (merge_room, count), (paving_room, self.width)]
        needs += [(pairs_room, count)] * has_ellipsoid + [(linearisation_room, n)] * bool(accuracy.leap > 0)
        scratch = self.scratch.meeting(*needs, *[(taylor_room, taylor)] * bool(taylor), stride=stride)
        tape, own = (
            new_tape(self.n_slots, stride, scratch),
            padded(self.width) + padded(n) if has_ellipsoid else self.width,
        )
        plan = Reduction(
            fixed=self.width,
            kept=own + max(generators - count - generators // 3, 0),
            most=own + generators,
            n_states=n,
            metric=np.concatenate([np.reshape(metric, n * n), np.zeros(LANES * n)]),
            weights=np.concatenate([np.linalg.norm(metric, axis=0), np.zeros(count)]),
            influence=np.zeros(self.width + LANES),
            has_ellipsoid=has_ellipsoid,
        )
        (residuals, swept), runs = np.zeros((2, 2 * n)), np.zeros(RUN_LEVELS, np.int64)
        flag = np.zeros(1, np.int64) if called_off is None else called_off
        return Machine(
            tape, Code(self.code, self.numbers), self.layout, plan, residuals, swept, runs, flag, self._leaps(accuracy)
        )

    def _leaps(self, accuracy: Accuracy) -> Leaps:
        """A leap is a step on twice the generators, with a few products of matrices, and one for each step it takes.

        So it does not pay where a step is itself hardly more than that.
        """
        n, length, step = self.layout.n_states, padded(self.width), self.units(accuracy)
        price = self.units(accuracy._replace(generators=2 * accuracy.generators)) + n * (n + 4) * accuracy.generators
        price_each = 30 + n * (n + 16) * (n + 12) / 6
        misses, speeds, turns, sides, passed, influence = np.zeros((6, 2 * length))
        jacobian, biases = np.zeros((2, padded(n) * (length + LANES)))
        forecast, share = (
            Forecast(jacobian, biases, misses),
            float(accuracy.leap) * (accuracy.ellipsoid and 3 * price_each < step),
        )
        return Leaps(share, price / step, price_each / step, forecast, speeds, turns, sides, passed, influence)


def values_program(
    model: ClosedLoop, typical: Floats | None, substeps: int = 0, quantities: Sequence[Graph] = ()
) -> Program:
    """The loop itself. It is tightest near the `typical` state. `quantities` are the graphs of `Limit`s."""
    builder = _Builder(model, 1, typical, quantities)
    # The float32 certificates of format 2 were found with a symbol for each rounding error, and may need that.
    limits = np.abs(model.disturbances[::-1][: model.n_roundings * (not model.is_narrow)][::-1]).max(axis=1)
    noisy = as_noise(model.graph, limits) if len(limits) else None

    def stage(graph: Graph, inputs: list[Slots]) -> list[Slots]:
        typical, (graph, noise) = builder.typical(graph), noisy if noisy and graph is model.graph else (graph, None)
        typical = None if typical is None else typical[: graph.n_inputs]
        return [builder.lowering.outputs(graph, inputs[0], typical, noise)]

    drawn = builder.uncertain[: -len(limits)] if noisy else builder.uncertain
    return builder.finish(stage, [drawn], substeps, quantities, None if model.n_roundings else sides_of(model.graph))


def contraction_program(model: ClosedLoop, typical: Floats | None, substeps: int) -> Program:
    """The loop, and after its states the difference of two trajectories in one tube, with like uncertain values."""
    builder = _Builder(model, 2, typical)

    def stage(graph: Graph, inputs: list[Slots]) -> list[Slots]:
        ranges = builder.values(graph, inputs[0])
        differences = builder.lowering.differences(graph, inputs[1], ranges, builder.typical(graph))
        return [ranges.values[graph.outputs], differences[graph.outputs]]

    return builder.finish(stage, [builder.uncertain, np.full_like(builder.uncertain, -1)], substeps)


def cone_program(model: ClosedLoop, tapes: Sequence[Balls], scale: float, substeps: int = 0) -> Program:
    """d -> (F(x + t d) - x) / t for all t in (0, scale], about a state x that no uncertain value moves.

    `tapes` hold the slots at x, for all those values: of the model's graph, and then of its rates.
    """
    builder = _Builder(model, 1, None)
    lowering = builder.lowering
    if len(builder.uncertain):
        base = lowering.constants(tapes[0][: model.n_states])
        bases = [lowering.values(model.graph, np.r_[base, builder.uncertain])]
        if model.rates:
            held = bases[0].values[model.graph.outputs[model.n_states - model.n_plant_states :]]
            bases.append(lowering.values(model.rates, np.r_[base[: model.n_plant_states], held]))
    else:
        bases = [lowering.factors(graph, tape) for graph, tape in zip(model.graphs, tapes, strict=True)]

    def stage(graph: Graph, inputs: list[Slots]) -> list[Slots]:
        k = int(graph is not model.graph)
        with exclusive_precision():
            return [lowering.cones(graph, inputs[0], bases[k], tapes[k], scale)[graph.outputs]]

    return builder.finish(stage, [np.full_like(builder.uncertain, -1)], substeps)


def pay_for_writing(graph: Graph) -> None:
    """Pay for the graph's matrices, for each neuron's data, and for a table of each smooth function."""
    weights = sum(len(node.rows) for node in graph.nodes if isinstance(node, Affine))
    neurons = [f for node in graph.nodes if isinstance(node, Activation | Implicit) for f in functions_of(node)]
    spend(GRAPH, BALL * weights + 100 * CALL * (len(graph.nodes) + len(neurons)), 100 * weights)
    passes = len(graph.nodes) + min(len(neurons), 4 * MOST_LAYERS)  # each node and layer picks its terms from all
    spend(GRAPH, 20 * passes * (weights + graph.starts[-1]) + 5 * CALL * min(weights, MOST_TERMS * graph.starts[-1]))
    count = sum(kind_of(function) in WITH_TABLES for function in set(neurons))
    spend("its many different activations", _TABLE_UNITS * count, 3 * 8 * TABLE * count)


def require_fitting(model: ClosedLoop, quantities: Sequence[Graph]) -> None:
    """Machine code checks no index, so each graph must read and write just the slots that are laid out for it."""
    n, n_plant = model.n_states, model.n_plant_states
    shapes = [(graph.n_inputs, len(graph.outputs)) for graph in model.graphs]
    n_inputs, n_held = n + len(model.parameters) + len(model.disturbances), shapes[0][1] - (n - n_plant)
    needed = [(n_inputs, n)] if model.rates is None else [(n_inputs, n - n_plant + n_held), (n_plant + n_held, n_plant)]
    if shapes != needed or not 0 < n_plant <= n or n_held < 0 or (model.rates is not None and model.dt is None):
        raise Rejected("the loop's graphs do not fit its states")
    if any(graph.n_inputs > n_plant + n_inputs or len(graph.outputs) != 1 for graph in quantities):
        raise Rejected("a quantity is not one function of the loop's states and uncertain values")


class _Builder:
    def __init__(
        self, model: ClosedLoop, copies: int, typical: Floats | None, quantities: Sequence[Graph] = ()
    ) -> None:
        require_fitting(model, quantities)
        if model.n_states + len(model.parameters) > MOST_STATES or len(model.disturbances) > MOST_DISTURBANCES:
            raise Rejected(f"the loop has more than {MOST_STATES} states and parameters, or too many disturbances")
        self._model, self._out = model, Assembler(copies * model.n_states + len(model.parameters))
        self._states = list(self._out.reserve(copies * model.n_states).reshape(copies, -1))
        self.uncertain = self._out.reserve(len(model.parameters) + len(model.disturbances))
        self.lowering = Lowering(self._out)
        self._typical = typical
        for graph in (*model.graphs, *quantities):
            pay_for_writing(graph)
            require_lipschitz(graph)
            with exclusive_precision():
                for node in graph.nodes:
                    if isinstance(node, Implicit):
                        WellPosed(node)

    def typical(self, graph: Graph) -> Floats | None:
        """The inputs of the model's graph or rates at the typical state, and the middle of each uncertain range."""
        model = self._model
        if self._typical is None:
            return None
        inputs = np.r_[self._typical, model.parameters.mean(axis=1), model.disturbances.mean(axis=1)]
        if graph is model.graph:
            return inputs
        return np.r_[inputs[: model.n_plant_states], model.graph(inputs)[model.n_states - model.n_plant_states :]]

    def values(self, graph: Graph, inputs: Slots) -> Lowered:
        return self.lowering.values(graph, inputs, self.typical(graph))

    def finish(
        self,
        stage: Stage,
        uncertain: list[Slots],
        substeps: int,
        quantities: Sequence[Graph] = (),
        sides: Sides | None = None,
    ) -> Program:
        model, out, states = self._model, self._out, np.concatenate(self._states)
        outputs = stage(model.graph, [np.r_[pair] for pair in zip(self._states, uncertain, strict=True)])
        n_plant, n_own = model.n_plant_states, model.n_states - model.n_plant_states
        if model.rates is None:
            carried = out.block(np.concatenate(outputs))
        else:
            following = [np.r_[own[:n_plant], found[:n_own]] for own, found in zip(self._states, outputs, strict=True)]
            carried = out.block(np.concatenate([*following, *(found[n_own:] for found in outputs)]))
        step, cost, plain_cost = out.end_segment(), out.cost + len(carried) ** 2, out.plain_cost
        layout = Layout(
            n_states=len(states),
            n_parameters=len(model.parameters),
            n_disturbances=len(model.disturbances),
            n_drawn=len(uncertain[0]) - len(model.parameters),
            step=step,
            carried=int(carried[0]),
            n_carried=len(carried),
            quantities=self._watched(self._states[0], quantities),
            n_watched=len(model.disturbances) * any(graph.n_inputs > n_plant for graph in quantities),
            spare=int(out.reserve(3 * (len(states) + len(model.parameters)) + 2)[0]),
            saved=int(out.reserve(len(states))[0]),
        )
        if model.rates is not None and model.dt is not None:
            if substeps < 1 or substeps & (substeps - 1) or not model.dt / substeps > 2.0**-500:
                raise Rejected("the number of substeps is not a power of two, or leaves them too short")
            held = np.where(
                [found[n_own:] >= 0 for found in outputs], carried[len(states) :].reshape(len(outputs), -1), -1
            )
            before = out.cost
            layout = self._with_rates(
                layout._replace(substeps=substeps, substep=model.dt / substeps), stage, held, quantities
            )
            cost += substeps * (2 * (out.cost - before) + len(carried) ** 2 + 16 * len(states))
            plain_cost += 2 * substeps * (out.plain_cost - plain_cost)
        if sides:
            before, plain_before, errors = out.cost, out.plain_cost, out.n_errors
            layout = self._with_sides(layout, sides)
            cost += (out.cost - before) // _STEPS_FOR_A_SWITCH
            plain_cost += (out.plain_cost - plain_before) // _STEPS_FOR_A_SWITCH
            out.n_errors = max(errors, out.n_errors - errors)
        code, numbers = out.arrays()
        n_errors = min(out.n_errors + layout.n_drawn + layout.n_watched, MOST_ERRORS)
        return Program(
            code,
            numbers,
            layout,
            out.n_slots,
            n_errors + (2 + 2 * layout.substeps.bit_length()) * layout.n_moving,
            out.scratch,
            cost + 16,
            plain_cost,
        )

    def _with_sides(self, layout: Layout, sides: Sides) -> Layout:
        model, out, inputs = self._model, self._out, np.r_[self._states[0], self.uncertain]
        for graph in sides:
            pay_for_writing(graph)
        switch = out.block(self.lowering.outputs(sides.switch, inputs, None))[0]
        switching, outputs = out.end_segment(), self.lowering.outputs(sides.both, inputs, self.typical(model.graph))
        moving = self._states[0][: 0 if model.rates is None else model.n_plant_states]
        out.overwrite(layout.carried, np.r_[moving, outputs])
        return layout._replace(switching=switching, switch=int(switch), both_sides=out.end_segment())

    def _with_rates(self, layout: Layout, stage: Stage, held: Slots, quantities: Sequence[Graph]) -> Layout:
        model, out = self._model, self._out
        assert model.rates is not None
        moving = out.reserve(len(held) * model.n_plant_states).reshape(len(held), -1)
        rate = out.block(np.concatenate(stage(model.rates, [np.r_[pair] for pair in zip(moving, held, strict=True)])))
        return layout._replace(
            rates=out.end_segment(),
            n_moving=moving.size,
            movers=out.code(np.concatenate([own[: model.n_plant_states] for own in self._states])),
            moving=int(moving[0, 0]),
            rate=int(rate[0]),
            quantities_between=self._watched(np.r_[moving[0], self._states[0][model.n_plant_states :]], quantities),
        )

    def _watched(self, states: Slots, quantities: Sequence[Graph]) -> int:
        """The place of the list of each quantity's segment and slot, the states first."""
        entries = [(0, slot) for slot in states.tolist()]
        inputs = np.r_[states[: self._model.n_plant_states], self._states[0], self.uncertain]
        for graph in quantities:
            slot = self.lowering.values(graph, inputs[: graph.n_inputs]).values[graph.outputs[0]]
            entries.append((self._out.end_segment(), int(slot)))
        return self._out.code(np.array(entries))
