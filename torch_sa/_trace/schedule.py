"""From scalar expressions to a graph of few nodes, and back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain

import numpy as np

from torch_sa._graph.nodes import Activation, Affine, Builder, Graph, Implicit, Node, Product, Slots
from torch_sa._trace.errors import TraceError, Unsupported
from torch_sa._trace.expressions import WIDE, Applied, Expressions, Input, Scalar, Solved, Sum, System, Times

# The unknowns for rounding errors are inputs, numbered from here while recording: beyond the inputs of any batch.
FIRST_UNKNOWN = 2**20


def needed(outputs: Iterable[Scalar]) -> list[Scalar]:
    """The outputs and all that they read, each after its sources."""
    found, latest = set[Scalar](), set(outputs)
    while latest:
        found |= latest
        latest = set(chain.from_iterable(scalar.recipe.sources for scalar in latest)) - found
    return sorted(found, key=lambda scalar: scalar.order)


def to_graph(n_inputs: int, outputs: Sequence[Scalar]) -> Graph:
    """The graph of what the outputs need. Scalars of one kind at one depth share a node."""
    builder = Builder(n_inputs)
    slots: dict[Scalar, int] = {}
    # A depth counts nonlinear layers, and then the affine maps since the last of them.
    depths: dict[Scalar, tuple[int, int]] = {}
    groups: dict[tuple[tuple[int, int], Hashable], list[Scalar]] = {}
    for scalar in needed(outputs):
        recipe = scalar.recipe
        layer, step = max(map(depths.__getitem__, recipe.sources), default=(0, 0))
        if isinstance(recipe, Input):
            slots[scalar], depths[scalar] = recipe.position, (0, 0)
        elif isinstance(recipe, System):
            depths[scalar] = layer, step
        else:
            depths[scalar] = (layer, step + 1) if isinstance(recipe, Sum) else (layer + 1, 0)
            kind: Hashable = recipe.sources if isinstance(recipe, Solved) else getattr(recipe, "function", "")
            groups.setdefault((depths[scalar], kind), []).append(scalar)
    for _, group in sorted(groups.items(), key=lambda item: item[0][0]):
        node, rows = _node(group, slots)
        slots.update(zip(group, builder.add(node)[rows].tolist(), strict=True))
    return builder.finish(_read(outputs, slots))


def with_unknowns(width: int, unknowns: Sequence[int], outputs: Sequence[Scalar]) -> Graph:
    """The graph of the outputs, with the inputs at the positions `unknowns` placed right after the first `width`."""
    wide = to_graph(max(unknowns, default=width) + 1, outputs)
    builder, slots = Builder(width + len(unknowns)), np.zeros(wide.n_inputs, dtype=np.int64)
    slots[[*range(width), *unknowns]] = builder.inputs
    return builder.finish(builder.inline(wide, slots))


def _read(scalars: Iterable[Scalar], slots: dict[Scalar, int]) -> Slots:
    return np.fromiter(map(slots.__getitem__, scalars), dtype=np.int64)


def _node(group: list[Scalar], slots: dict[Scalar, int]) -> tuple[Node, Slots]:
    """The node that computes a group, and each member's row in it."""
    first, rows = group[0].recipe, np.arange(len(group))
    if isinstance(first, Solved):
        system = first.sources[0].recipe
        assert isinstance(system, System)
        return _implicit(system, [s.recipe.row for s in group if isinstance(s.recipe, Solved)], slots)
    sources = _read(chain.from_iterable(scalar.recipe.sources for scalar in group), slots)
    if isinstance(first, Applied):
        return Activation(first.function, sources), rows
    if isinstance(first, Times):
        return Product(sources.reshape(-1, 2).T.copy()), rows
    sums = [scalar.recipe for scalar in group if isinstance(scalar.recipe, Sum)]
    weights = np.fromiter(chain.from_iterable(row.weights for row in sums), dtype=float)
    bias, divisor = np.array([row.bias for row in sums]), np.array([row.divisor for row in sums])
    return Affine(np.repeat(rows, [len(row.sources) for row in sums]), sources, weights, bias, divisor), rows


def _implicit(system: System, wanted: list[int], slots: dict[Scalar, int]) -> tuple[Node, Slots]:
    """The system without the neurons that no wanted one depends on. What is left is as well-posed as the whole."""
    feedback, kept = np.array(system.feedback), np.unique(wanted)
    while len(wider := np.union1d(kept, np.flatnonzero(feedback[kept].any(axis=0)))) > len(kept):
        kept = wider
    functions, sources = tuple(system.functions[i] for i in kept), _read(system.sources, slots)[kept]
    node = Implicit(functions, feedback[np.ix_(kept, kept)], np.array(system.multiplier)[kept], sources)
    return node, np.searchsorted(kept, wanted)


def replay(graph: Graph, inputs: Sequence[Scalar], expressions: Expressions) -> list[Scalar]:
    """The graph's outputs as expressions of these inputs.

    The graph was simplified for inputs that are numbers, so it may have lost a term such as 0 * u. An input that may
    be undefined and is no longer read therefore guards every output.
    """
    try:
        outputs = _replay(graph, inputs, expressions)
    except Unsupported as reason:
        raise TraceError(f"the closed loop {reason}") from None
    read = set(needed(outputs))
    return [expressions.guarded(output, (scalar for scalar in inputs if scalar not in read)) for output in outputs]


def _replay_affine(node: Affine, tape: list[Scalar], expressions: Expressions) -> list[Scalar]:
    read = node.sources[: len(node.sources) // max(len(node), 1)]
    if len(read) >= WIDE and np.array_equal(node.sources, np.tile(read, len(node))):
        is_full = np.array_equal(node.rows, np.repeat(np.arange(len(node)), len(read)))
        if is_full and node.weights.all():
            weights, values = node.weights.reshape(len(node), -1), [tape[slot] for slot in read]
            return expressions.layer(weights, values, node.bias.tolist(), node.divisor.tolist())
    terms: list[list[tuple[float, Scalar | float]]] = [[(1.0, bias)] for bias in node.bias.tolist()]
    for row, source, weight in zip(node.rows.tolist(), node.sources.tolist(), node.weights.tolist(), strict=True):
        terms[row].append((weight, tape[source]))
    return [expressions.sum(row, divisor) for row, divisor in zip(terms, node.divisor.tolist(), strict=True)]


def _replay(graph: Graph, inputs: Sequence[Scalar], expressions: Expressions) -> list[Scalar]:
    tape = list(inputs)
    for node in graph.nodes:
        if isinstance(node, Affine):
            tape += _replay_affine(node, tape, expressions)
        elif isinstance(node, Product):
            tape += [expressions.times(tape[left], tape[right]) for left, right in node.sources.T]
        elif isinstance(node, Activation):
            tape += [expressions.apply(node.function, tape[source]) for source in node.sources]
        else:
            tape += expressions.solve(node.functions, node.feedback, node.multiplier, [tape[s] for s in node.sources])
    return [tape[slot] for slot in graph.outputs]
