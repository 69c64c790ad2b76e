"""From a graph to instructions: for its values, for the difference of two trajectories, or for a cone of deviations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, LeakyReLU, Nonlinearity, Product, Slots
from verify._check.arithmetic.matrices import Balls
from verify._check.arithmetic.precision import exclusive_precision, middle_of
from verify._check.engine.lowering import tabulation
from verify._check.engine.lowering.assembly import Assembler, Terms
from verify._check.engine.lowering.folding import terms_of
from verify._check.engine.lowering.functions import WITH_TABLES, data_of, kind_of
from verify._check.engine.lowering.roundings import Noise, lengthened
from verify._check.engine.lowering.schedule import Schedule, fused_schedule, plain_schedule
from verify._check.engine.relaxations import scalar, tables
from verify._check.engine.zonotope import neuron


@dataclass(frozen=True, eq=False)
class Lowered:
    """For each slot of a graph, the program's slot with its value, and for a neuron that with its argument."""

    values: Slots
    arguments: Slots


def functions_of(node: Activation | Implicit) -> Sequence[Nonlinearity]:
    return node.functions if isinstance(node, Implicit) else [node.function] * len(node)


def arguments_of(graph: Graph, tape: np.ndarray) -> np.ndarray:
    """Each neuron's argument in its slot, from a tape of floats or balls."""
    arguments = tape.copy()
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        written = slice(start, start + len(node))
        if isinstance(node, Activation):
            arguments[written] = tape[node.sources]
        elif isinstance(node, Implicit):
            arguments[written] = tape[node.sources] + node.feedback.astype(tape.dtype) @ tape[written]
    return arguments


class Lowering:
    """In a difference or a cone, the slot -1 stands for a deviation that is exactly zero."""

    def __init__(self, assembler: Assembler) -> None:
        self._out = assembler
        self._data: dict[Nonlinearity, tuple[int, int]] = {}
        self._anchors: dict[tuple[Nonlinearity, float], int] = {}
        self._no_anchor = assembler.numbers(tables.NO_ANCHOR)

    def values(self, graph: Graph, inputs: Slots, typical: Floats | None = None) -> Lowered:
        """The graph's values. They are tightest near the `typical` inputs."""
        return self._values(graph, inputs, typical, plain_schedule(graph))

    def outputs(self, graph: Graph, inputs: Slots, typical: Floats | None, noise: Noise | None = None) -> Slots:
        """The values of the outputs alone, which take less work. They are written last."""
        n, end = len(graph.outputs), graph.starts[-1]
        copies = Affine(np.arange(n), graph.outputs, np.ones(n), np.zeros(n), np.ones(n))
        graph = Graph(graph.n_inputs, (*graph.nodes, copies), end + np.arange(n))
        noise = None if noise is None else lengthened(noise, n)
        return self._values(graph, inputs, typical, fused_schedule(graph, noise), noise).values[graph.outputs]

    def _values(
        self, graph: Graph, inputs: Slots, typical: Floats | None, schedule: Schedule, noise: Noise | None = None
    ) -> Lowered:
        values, arguments = np.full((2, len(schedule.is_skipped)), -1)
        values[: graph.n_inputs], is_size, anchors = inputs, never_negative(graph, noise), _anchors(graph, typical)

        def records(node: Activation | Implicit, neurons: Slots, sources: Slots) -> list[list[int]]:
            triples = zip(functions_of(node), anchors[neurons], is_size[sources], strict=False)
            return [self._record(neuron.VALUE, *triple) for triple in triples]

        for node, start in zip(graph.nodes, graph.starts, strict=False):
            kept = np.flatnonzero(~schedule.is_skipped[start : start + len(node)])
            written = start + kept
            if isinstance(node, Affine):
                terms, sources = schedule.sums.part(written)
                values[written] = self._out.affine(terms._replace(sources=values[sources][terms.sources]))
            elif isinstance(node, Product):
                values[written] = self._out.products(*values[node.sources])
            elif len(kept):
                neurons = records(node, written, node.sources[kept])
                values[written], arguments[written] = self._layer(node, values[node.sources[kept]], neurons, None)
            if schedule.noise is not None:
                noisy = start + np.flatnonzero(np.diff(schedule.noise.indptr[start : start + len(node) + 1]))
                if len(noisy):
                    self._out.widen(values[noisy], schedule.noise[noisy], values)
            for network in schedule.networks.get(start, ()):
                functions = [records(layer.node, layer.neurons, layer.arguments) for layer in network.layers]
                inputs = values[network.layers[0].sources]
                noises = [self._out.layer_noise(each, values) for each in network.noises]
                values[network.outputs] = self._out.network(inputs, network.matrices, functions, noises)
        return Lowered(values, arguments)

    def differences(self, graph: Graph, inputs: Slots, ranges: Lowered, typical: Floats | None) -> Slots:
        """The difference of each slot between any two inputs whose slots both lie within the `ranges`."""
        anchors = _anchors(graph, typical)

        def record(function: Nonlinearity, slot: int) -> list[int]:
            return self._record(neuron.DIFFERENCE, function, anchors[slot])

        return self._deviations(graph, inputs, ranges, record, None)

    def cones(self, graph: Graph, inputs: Slots, base: Lowered, balls: Balls, scale: float) -> Slots:
        """Each slot's (value at base + t input, less its value at the base) / t, for all t in (0, scale].

        At the base, the slots lie within both `base` and `balls`.
        """
        centres, place = arguments_of(graph, balls), self._out.numbers([scale])

        def record(function: Nonlinearity, slot: int) -> list[int]:
            return [neuron.CONE, 0, self._out.numbers(tabulation.sectors_of(function, centres[slot])), place]

        (t,) = self._out.constants(np.array([scale / 2]), np.array([scale / 2]))
        return self._deviations(graph, inputs, base, record, t)

    def factors(self, graph: Graph, balls: Balls) -> Lowered:
        """Constants for the slots that products read, which is all that `cones` needs of a base that never changes."""
        values = np.full(graph.starts[-1], -1)
        read = np.unique([slot for node in graph.nodes if isinstance(node, Product) for slot in node.sources.ravel()])
        if len(read):
            values[read] = self.constants(balls[read])
        return Lowered(values, np.full_like(values, -1))

    def constants(self, balls: Balls) -> Slots:
        with exclusive_precision():
            return self._out.constants(*np.array([middle_of(ball) for ball in balls]).T)

    def _deviations(
        self,
        graph: Graph,
        inputs: Slots,
        base: Lowered,
        record: Callable[[Nonlinearity, int], list[int]],
        t: int | None,
    ) -> Slots:
        deviations = np.full(graph.starts[-1], -1)
        deviations[: graph.n_inputs] = inputs
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            written, sources = np.arange(start, start + len(node)), deviations[node.sources]
            if (sources < 0).all():
                continue
            if isinstance(node, Affine):
                deviations[written] = self._sums(terms_of(node, sources, np.zeros(len(node))))
            elif isinstance(node, Product):
                deviations[written] = self._product_rule(sources, base.values[node.sources], t)
            else:
                if isinstance(node, Implicit):
                    sources = self._out.block(sources)
                written, functions = written[sources >= 0], np.array(functions_of(node))[sources >= 0]
                records = [record(function, slot) for function, slot in zip(functions, written.tolist(), strict=True)]
                others = base.arguments[written] if t is None else None
                deviations[written] = self._layer(node, sources[sources >= 0], records, others)[0]
        return deviations

    def _sums(self, terms: Terms) -> Slots:
        """Sums without a bias, of which only those with a term that is not zero get a slot."""
        kept, slots = terms.sources >= 0, np.full(len(terms.bias), -1)
        used, rows = np.unique(terms.rows[kept], return_inverse=True)
        zeros = np.zeros(len(used))
        slots[used] = self._out.affine(
            Terms(rows, terms.sources[kept], terms.weights[kept], zeros, zeros, terms.weight_inaccuracy)
        )
        return slots

    def _product_rule(self, deviations: Slots, factors: Slots, t: int | None) -> Slots:
        """a b - a' b' = b da + a' db, and with a and b at the base, ((a + t da) (b + t db) - a b) / t adds t da db."""
        parts = [self._gains(deviations[0], factors[1]), self._gains(deviations[1], factors[0])]
        if t is not None:
            both, second = (deviations >= 0).all(axis=0), np.full(deviations.shape[1], -1)
            second[both] = self._out.products(*deviations[:, both])
            parts.append(self._gains(second, np.full(len(second), t)))
        rows, zeros = np.tile(np.arange(len(parts[0])), len(parts)), np.zeros(len(parts[0]))
        return self._sums(Terms(rows, np.concatenate(parts), np.ones(len(rows)), zeros, zeros))

    def _gains(self, sources: Slots, gains: Slots) -> Slots:
        slots, kept = np.full(len(sources), -1), sources >= 0
        slots[kept] = self._out.neurons(
            [[neuron.GAIN, 0, 0, 0, *pair] for pair in np.c_[sources, gains][kept].tolist()]
        )
        return slots

    def _record(self, rule: int, function: Nonlinearity, anchor: float, of_size: bool = False) -> list[int]:
        """A neuron without its two slots."""
        if function not in self._data:
            self._data[function] = kind_of(function), self._out.numbers(data_of(function))
        kind, data = self._data[function]
        if kind not in WITH_TABLES or not np.isfinite(anchor):
            return [rule, scalar.ROOT_OF_SIZE if kind == scalar.ROOT and of_size else kind, data, self._no_anchor]
        if (function, anchor) not in self._anchors:
            self._anchors[function, anchor] = self._out.numbers(tabulation.anchor_of(function, float(anchor)))
        return [rule, kind, data, self._anchors[function, anchor]]

    def _layer(
        self, node: Activation | Implicit, sources: Slots, records: list[list[int]], others: Slots | None
    ) -> tuple[Slots, Slots]:
        """The slots of the neurons and of their arguments. A neuron's other slot is by default its source."""

        def complete(i: int, source: int) -> list[int]:
            return [*records[i], source, source if others is None else int(others[i])]

        if isinstance(node, Implicit) and np.triu(node.feedback).any():
            return self._out.implicit([complete(*pair) for pair in enumerate(sources.tolist())], sources, node.feedback)
        if isinstance(node, Activation):
            return self._out.neurons([complete(*pair) for pair in enumerate(sources.tolist())]), sources
        outputs, arguments = np.full((2, len(node)), -1)
        for i, row in enumerate(node.feedback):  # each neuron reads only earlier ones
            read, zero = np.flatnonzero(row), np.zeros(1)
            terms = Terms(
                np.zeros(len(read) + 1, np.int64), np.r_[outputs[read], sources[i]], np.r_[row[read], 1.0], zero, zero
            )
            (arguments[i],) = self._out.affine(terms)
            (outputs[i],) = self._out.neurons([complete(i, int(arguments[i]))])
        return outputs, arguments


def _anchors(graph: Graph, typical: Floats | None) -> Floats:
    return np.full(graph.starts[-1], np.nan) if typical is None else arguments_of(graph, graph.tape(typical))


def never_negative(graph: Graph, noise: Noise | None) -> np.ndarray:
    """Which slots cannot be negative, by their form alone."""
    is_size = np.zeros(graph.starts[-1], dtype=bool)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        written = is_size[start : start + len(node)]
        if isinstance(node, Affine):
            written[:] = (node.bias >= 0) & (node.divisor > 0)
            written[node.rows[~(is_size[node.sources] & (node.weights >= 0))]] = False
        elif isinstance(node, Product):
            written[:] = (node.sources[0] == node.sources[1]) | is_size[node.sources].all(axis=0)
        elif isinstance(node, Activation):
            written[:] = node.function.limits()[0] >= 0 or node.function in (LeakyReLU(0.0), LeakyReLU(-1.0))
        if noise is not None:
            written &= np.diff(noise.indptr[start : start + len(node) + 1]) == 0
    return is_size
