"""Which of a graph's values get a slot, and the sums and networks that give them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torch_sa._shared import Graph, Slots
from verify._check.engine.lowering.assembly import LayerNoise, Terms
from verify._check.engine.lowering.folding import all_terms, folded_terms
from verify._check.engine.lowering.layers import Layer, networks_of
from verify._check.engine.lowering.roundings import Noise, for_networks, has_linear_growth, only
from verify._check.engine.zonotope.noise import ARGUMENT, NEURON_OFFSET, OWN, SUM_OFFSET
from verify._check.meter import GRAPH, spend


class Network(NamedTuple):
    """A matrix for each layer and one for the `outputs`, each of which reads the one before by index."""

    layers: list[Layer]
    matrices: list[Terms]
    noises: list[LayerNoise | None]
    outputs: Slots


class Schedule(NamedTuple):
    """Slots are the graph's, and after them come further outputs of networks.

    `networks` lists them by the first slot of the node after which they run. No node writes a slot that `is_skipped`.
    `noise` is what the networks leave to be added after each node.
    """

    sums: Terms
    is_skipped: np.ndarray
    networks: dict[int, list[Network]]
    noise: Noise | None = None


def plain_schedule(graph: Graph) -> Schedule:
    return Schedule(all_terms(graph), np.zeros(graph.starts[-1], dtype=bool), {})


def fused_schedule(graph: Graph, noise: Noise | None = None) -> Schedule:
    """A reader that has other terms too keeps its bias, and gets the network's part of it as one more term."""
    chains, networks, size = networks_of(graph), defaultdict(list), graph.starts[-1]
    chains = [chain for chain in chains if noise is None or all(has_linear_growth(x.node.function) for x in chain)]
    layers = [layer for chain in chains for layer in chain]
    fixed = [slot for x in layers for slot in (*x.arguments, *x.readers)]
    if noise is not None:
        noise = for_networks(graph, noise, layers)
        fixed += np.union1d(*noise.nonzero()).tolist()
    sums, unread = folded_terms(graph, fixed)
    skipped = [*unread, *(slot for x in layers for slot in (*x.arguments, *x.neurons))]
    for chain in chains:
        last, is_inside = chain[-1], np.isin(sums.sources, chain[-1].neurons)
        is_whole = ~np.isin(last.readers, sums.rows[~is_inside])
        matrices = [sums.part(layer.arguments)[0] for layer in chain]
        readers = sums.only(is_inside).part(last.readers)[0]
        outputs = np.where(is_whole, last.readers, size + np.arange(len(is_whole)))
        matrices.append(readers._replace(bias=np.where(is_whole, readers.bias, 0.0)))
        network = Network(chain, matrices, [None] * len(matrices) if noise is None else _noises(chain, noise), outputs)
        networks[graph.starts[graph.nodes.index(last.node)]].append(network)
        others = sums.only(~is_inside)
        sums = others._replace(
            rows=np.r_[others.rows, last.readers[~is_whole]],
            sources=np.r_[others.sources, outputs[~is_whole]],
            weights=np.r_[others.weights, np.ones(np.count_nonzero(~is_whole))],
        )
        skipped, size = [*skipped, *last.readers[is_whole]], size + len(outputs)
    return Schedule(sums, np.isin(np.arange(size), skipped), networks, None if noise is None else _rest(chains, noise))


def _noises(chain: list[Layer], noise: Noise) -> list[LayerNoise | None]:
    """For each layer, and for the outputs. Those are written early, so of other slots they read only the neurons."""
    one, found, before = noise.shape[0], list[LayerNoise | None](), chain[0].neurons[:0]
    for layer in [*chain, None]:
        rows = noise[layer.arguments if layer else chain[-1].readers]
        columns = np.setdiff1d(rows.indices, [one]) if layer else np.intersect1d(rows.indices, before)
        spend(GRAPH, 10 * len(columns) * rows.shape[0], 32 * len(columns) * rows.shape[0])
        vectors = np.r_[np.zeros((SUM_OFFSET, rows.shape[0])), rows[:, np.r_[one, columns]].toarray().T]
        if layer:
            for index, read in (OWN, layer.neurons), (ARGUMENT, layer.arguments), (NEURON_OFFSET, [one]):
                vectors[index] = noise[layer.neurons, np.broadcast_to(read, layer.neurons.shape)]
        columns = np.where(np.isin(columns, before), -1 - np.searchsorted(before, columns), columns)
        found.append(LayerNoise(vectors, columns) if vectors.any() else None)
        before = layer.neurons if layer else before
    return found


def _rest(chains: list[list[Layer]], noise: Noise) -> Noise:
    """The noise that `_noises` leaves out."""
    hidden = [slot for chain in chains for x in chain for slot in (*x.arguments, *x.neurons)]
    readers = [slot for chain in chains for slot in chain[-1].readers]

    def is_left(rows: Slots, columns: Slots) -> np.ndarray:
        is_offset = np.isin(rows, readers) & (columns == noise.shape[0])
        return ~(np.isin(rows, hidden) | np.isin(columns, hidden) | is_offset)

    return only(noise, is_left)
