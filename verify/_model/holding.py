"""Parting a plant's rates into what is held between two samples and what moves with the state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torch_sa._shared import Affine, Expressions, Graph, Implicit, Node, Slots, replay, to_graph

# What a slot depends on. A slot has the highest kind of those that it reads.
_CONSTANT, _HELD, _MOVING = range(3)


def split_rates(graph: Graph, n: int) -> tuple[Graph, Graph]:
    """Two graphs, `held` and `rates`, with graph(x, v) = rates(x, held(x, v)) for the first n inputs and outputs.

    `held` gives all that the rates read which depends on v alone, so it does not read x.
    """
    kinds = _kinds(graph, n)
    read = [graph.outputs[:n]]
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        rows, sources = _edges(node)
        read.append(sources[kinds[start + rows] == _MOVING])
    slots = np.unique(np.concatenate(read))
    held = slots[kinds[slots] == _HELD]
    return replace(graph, outputs=held), _reading(graph, n, held)


def _edges(node: Node) -> tuple[Slots, Slots]:
    """Each pair of a row of the node and a slot that it depends on."""
    if isinstance(node, Affine):
        return node.rows, node.sources
    rows = np.arange(len(node))
    if isinstance(node, Implicit):
        return np.repeat(rows, len(node)), np.tile(node.sources, len(node))
    return np.broadcast_to(rows, node.sources.shape).ravel(), node.sources.ravel()


def _kinds(graph: Graph, n: int) -> NDArray[np.int64]:
    kinds = np.full(graph.starts[-1], _CONSTANT)
    kinds[:n], kinds[n : graph.n_inputs] = _MOVING, _HELD
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        rows, sources = _edges(node)
        np.maximum.at(kinds, start + rows, kinds[sources])
    return kinds


def _reading(graph: Graph, n: int, held: Slots) -> Graph:
    """The first n outputs, as a function of the first n inputs and of the values in these slots."""
    places = np.arange(graph.starts[-1])
    places[n:] += len(held)
    places[held] = n + np.arange(len(held))
    nodes = tuple(replace(node, sources=places[node.sources]) for node in graph.nodes)
    wide = Graph(graph.n_inputs + len(held), nodes, places[graph.outputs[:n]])
    # The outputs no longer need the other inputs, so going through expressions drops them.
    expressions = Expressions(fold=False)
    inputs = [expressions.input(position) for position in range(wide.n_inputs)]
    return to_graph(n + len(held), replay(wide, inputs, expressions))
