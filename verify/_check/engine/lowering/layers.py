"""Finding the networks in a graph: chains of dense layers whose neurons nothing else reads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torch_sa._shared import Activation, Affine, Graph, Slots

# Fewer neurons are cheaper one by one, as are those whose weights fill less than this share of their matrix.
_FEWEST_NEURONS, _DENSITY = 5, 0.4
# `GROWTH` must cover a sum over a network's inputs and errors.
_MOST_SOURCES = 2**15
# Further layers are left to run neuron by neuron, which bounds the work of writing a program.
MOST_LAYERS = 128


@dataclass(frozen=True, eq=False)
class Layer:
    """Slots of a graph. Each argument is a sum of sources that its neuron alone reads. The readers are sums too."""

    node: Activation
    sources: Slots
    arguments: Slots
    neurons: Slots
    readers: Slots

    def feeds(self, other: Layer) -> bool:
        return np.array_equal(self.readers, np.sort(other.arguments)) and np.array_equal(other.sources, self.neurons)


def networks_of(graph: Graph) -> list[list[Layer]]:
    """In each, a layer feeds the next. The last has no more readers than neurons, and none is a layer's argument."""
    chains: list[list[Layer]] = []
    ends: dict[int, list[Layer]] = {}
    for layer in _layers_of(graph)[:MOST_LAYERS]:
        chain = ends.get(int(layer.sources[0]))
        if chain is None or not chain[-1].feeds(layer):
            chains.append(chain := [])
        chain.append(layer)
        ends[int(layer.neurons[0])] = chain
    is_argument = np.zeros(graph.starts[-1], dtype=bool)
    for chain in chains:
        is_argument[chain[0].arguments] = True
    return [
        chain
        for chain in chains
        if len(chain[-1].readers) <= len(chain[-1].neurons) and not is_argument[chain[-1].readers].any()
    ]


def _layers_of(graph: Graph) -> list[Layer]:
    """In the order of their nodes. Neurons are of one layer if readers that they share connect them."""
    size, nodes = graph.starts[-1], list(zip(graph.nodes, graph.starts, strict=False))
    terms = [(node.rows + start, node.sources) for node, start in nodes if isinstance(node, Affine)]
    if not terms:
        return []
    rows, sources = np.concatenate(terms, axis=1)
    reads = sparse.csr_array((np.ones(len(rows)), (rows, sources)), (size, size))
    read_by = reads.T.tocsr()
    others = np.concatenate(
        [graph.outputs, *(node.sources.ravel() for node in graph.nodes if not isinstance(node, Affine))]
    )
    other_reads = np.bincount(others, minlength=size)
    n_terms, n_readers = np.bincount(rows, minlength=size), np.bincount(sources, minlength=size)
    # A matrix has one place for each pair of a row and a source.
    is_argument = (n_terms > 0) & (n_terms == np.diff(reads.indptr)) & (n_readers == 0) & (other_reads == 1)
    is_neuron = (n_readers > 0) & (n_readers == np.diff(read_by.indptr)) & (other_reads == 0)
    layers = []
    for node, start in nodes:
        if isinstance(node, Activation) and len(node) >= _FEWEST_NEURONS:
            fitting = np.flatnonzero(is_argument[node.sources] & is_neuron[start : start + len(node)])
            for group in connected_rows(read_by[start + fitting], _FEWEST_NEURONS):
                arguments, neurons = node.sources[fitting[group]], start + fitting[group]
                read, readers = (
                    np.unique(part.indices).astype(np.int64) for part in (reads[arguments], read_by[neurons])
                )
                if n_terms[arguments].sum() >= _DENSITY * len(group) * len(read) and len(read) <= _MOST_SOURCES:
                    layers.append(Layer(node, read, arguments, neurons, readers))
    return layers


def connected_rows(links: sparse.csr_array, fewest: int = 1) -> list[Slots]:
    """The groups of at least so many rows that shared columns connect."""
    count = links.shape[0]
    if count < fewest:
        return []
    links = links[:, np.unique(links.indices)]
    labels = connected_components(sparse.bmat([[None, links], [links.T, None]]), directed=False)[1][:count]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) >= fewest)]
