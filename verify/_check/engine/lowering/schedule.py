"""Which of a graph's values get a slot, and the sums and networks that give them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torch_sa._shared import Graph, Slots
from verify._check.engine.lowering.assembly import Terms
from verify._check.engine.lowering.folding import all_terms, folded_terms
from verify._check.engine.lowering.layers import Layer, networks_of


class Network(NamedTuple):
    """A matrix for each layer and one for the `outputs`, each of which reads the one before by index."""

    layers: list[Layer]
    matrices: list[Terms]
    outputs: Slots


class Schedule(NamedTuple):
    """Slots are the graph's, and after them come further outputs of networks.

    `networks` lists them by the first slot of the node after which they run. No node writes a slot that `is_skipped`.
    """

    sums: Terms
    is_skipped: np.ndarray
    networks: dict[int, list[Network]]


def plain_schedule(graph: Graph) -> Schedule:
    return Schedule(all_terms(graph), np.zeros(graph.starts[-1], dtype=bool), {})


def fused_schedule(graph: Graph) -> Schedule:
    """A reader that has other terms too keeps its bias, and gets the network's part of it as one more term."""
    chains, networks, size = networks_of(graph), defaultdict(list), graph.starts[-1]
    layers = [layer for chain in chains for layer in chain]
    sums, unread = folded_terms(graph, [slot for x in layers for slot in (*x.arguments, *x.readers)])
    skipped = [*unread, *(slot for x in layers for slot in (*x.arguments, *x.neurons))]
    for chain in chains:
        last, is_inside = chain[-1], np.isin(sums.sources, chain[-1].neurons)
        is_whole = ~np.isin(last.readers, sums.rows[~is_inside])
        matrices = [sums.part(layer.arguments)[0] for layer in chain]
        readers = sums.only(is_inside).part(last.readers)[0]
        outputs = np.where(is_whole, last.readers, size + np.arange(len(is_whole)))
        network = Network(chain, [*matrices, readers._replace(bias=np.where(is_whole, readers.bias, 0.0))], outputs)
        networks[graph.starts[graph.nodes.index(last.node)]].append(network)
        others = sums.only(~is_inside)
        sums = others._replace(
            rows=np.r_[others.rows, last.readers[~is_whole]],
            sources=np.r_[others.sources, outputs[~is_whole]],
            weights=np.r_[others.weights, np.ones(np.count_nonzero(~is_whole))],
        )
        skipped, size = [*skipped, *last.readers[is_whole]], size + len(outputs)
    return Schedule(sums, np.isin(np.arange(size), skipped), networks)
