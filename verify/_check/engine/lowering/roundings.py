"""A controller's rounding errors as noise on the slots that they enter, so that they need no slots of their own.

Noise is a sparse matrix with a row for each slot, and a column for each slot and then for the number 1. Any number may
be added to a slot that is at most its row times the absolute values of those. docs/engine.md has the derivation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import arb
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from torch_sa._shared import Activation, Affine, Floats, Graph, LeakyReLU, Node, Nonlinearity, Product, Slots
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.engine.lowering.layers import Layer
from verify._check.engine.zonotope.noise import SPARE
from verify._check.meter import CALL, GRAPH, spend

Noise: TypeAlias = sparse.csr_array

# No bound is smaller, so no product of two underflows.
_LEAST = 2.0**-400
# In a sum whose value no output needs, as in the guard against overflow, a term with a smaller weight counts as noise.
_NEGLIGIBLE = 2.0**-30
# A sum whose size alone is needed is computed if it has at most so many parts, since these may cancel.
_SHORT = 4


class _Links(NamedTuple):
    """Slot `readers[k]` reads `sources[k]`, and is only a copy of it where `is_copy`, unless it reads another too.

    A slot's size is at most its `offsets` plus its sources' sizes times the `gains`, which may be infinite.
    """

    readers: Slots
    sources: Slots
    gains: Floats
    is_copy: np.ndarray
    offsets: Floats

    def matrix(self, kept: np.ndarray, offsets: Floats) -> Noise:
        n, kept, rows = len(offsets), kept & (self.gains > 0), np.flatnonzero(offsets)
        places = np.r_[self.readers[kept], rows], np.r_[self.sources[kept], np.full(len(rows), n)]
        return _raised(sparse.csr_array((np.r_[self.gains[kept], offsets[rows]], places), (n, n + 1)))

    def needed(self, kept: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The roots, and all that they read through these links."""
        n, firsts = len(roots), np.flatnonzero(roots)
        places = np.r_[self.readers[kept], np.full(len(firsts), n)], np.r_[self.sources[kept], firsts]
        reads = sparse.csr_array((np.ones(len(places[0])), places), (n + 1, n + 1))
        return np.isin(np.arange(n), breadth_first_order(reads, n, return_predecessors=False))


def as_noise(graph: Graph, limits: Floats) -> tuple[Graph, Noise] | None:
    """A graph without the last inputs, whose sizes have these limits, and noise under which it does all the same.

    None if one of them, or a product with one, is needed for more than a term of a sum.
    """
    slots, first = np.arange(graph.starts[-1]), graph.n_inputs - len(limits)
    links = _links(graph, limits)
    readers, sources, gains = links[:3]
    is_sum, is_product, is_neuron = (_are(graph, kind) for kind in (Affine, Product, Activation))
    is_size = _are(graph, Activation, LeakyReLU(-1.0))
    is_error = (first <= slots) & (slots < graph.n_inputs)
    is_error[readers[is_product[readers] & is_error[sources]]] = True

    is_term, is_output = is_sum[readers] & (gains > 0), np.isin(slots, graph.outputs)
    is_moved = is_term & is_error[sources]
    matters = links.needed(~is_sum[readers] | (is_term & ~is_moved), is_output)
    is_moved |= is_term & ~matters[readers] & (gains < _NEGLIGIBLE)
    is_kept = ~is_sum[readers] | (is_term & ~is_moved)
    n_parts = np.bincount(readers[is_kept], minlength=len(slots)) + (links.offsets > 0)
    may_cancel = np.isin(slots, sources[is_size[readers]]) & (n_parts > 1) & (n_parts <= _SHORT)
    is_live = links.needed(is_kept, is_output | ~is_error & (may_cancel | ~(is_sum | is_size)))
    if (is_live & is_error).any():
        return None

    sizes, is_dead = links.matrix(~is_live[readers], np.where(is_live, 0, links.offsets)), np.r_[~is_live, False]
    noise = links.matrix(is_moved & is_live[readers], np.zeros(len(slots)))
    noise = _eliminated(noise, sizes, lambda _, columns: is_dead[columns])
    is_kept &= is_live[readers]
    owners = _owners(links, is_kept, is_neuron & ~is_output, noise)
    stays = is_live & (owners == slots)
    numbers = (np.cumsum(stays) - 1)[owners]
    entries, count = noise.tocoo(), int(stays.sum())
    places = numbers[entries.row], np.r_[numbers, count][entries.col]
    reduced = _part(graph, first, stays, is_kept, numbers)
    return reduced, _raised(sparse.csr_array((entries.data, places), (count, count + 1)))


def has_linear_growth(function: Nonlinearity) -> bool:
    return math.isfinite(sum(_growth(function)))


def for_networks(graph: Graph, noise: Noise, layers: Sequence[Layer]) -> Noise:
    """Noise that is no smaller, and needs the size of a hidden neuron only on that neuron or on its layer's readers."""
    n = noise.shape[0]
    layer_of, may_read = np.full(n + 1, len(layers)), np.zeros((n, len(layers) + 2), dtype=bool)
    for k, layer in enumerate(layers):
        layer_of[layer.neurons], layer_of[layer.arguments] = k, -1
        may_read[layer.readers, k] = may_read[layer.neurons] = True
    may_read[:, len(layers)] = True
    links = _links(graph, np.zeros(0))
    plain = links.matrix(links.gains > 0, links.offsets)
    sizes = _raised(plain + only(noise, np.equal)[:, :-1] @ plain + only(noise, np.not_equal))
    return _eliminated(noise, sizes, lambda rows, columns: ~may_read[rows, layer_of[columns]])


def lengthened(noise: Noise, count: int) -> Noise:
    """For a graph with so many more slots."""
    entries, n = noise.tocoo(), noise.shape[0]
    places = entries.row, entries.col + count * (entries.col == n)
    return sparse.csr_array((entries.data, places), (n + count, n + count + 1))


def only(noise: Noise, is_kept: Callable[[Slots, Slots], np.ndarray]) -> Noise:
    """The entries whose row and column pass the test."""
    entries = noise.tocoo()
    kept = is_kept(entries.row, entries.col)
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


def _raised(bounds: Noise) -> Noise:
    """Each entry, a rounded sum of products or quotients of positive numbers, made an upper bound on the exact one."""
    with np.errstate(over="ignore"):
        bounds.data = np.maximum(bounds.data * SPARE, _LEAST)
    return bounds


def _eliminated(noise: Noise, sizes: Noise, is_unwanted: Callable[[Slots, Slots], np.ndarray]) -> Noise:
    """Put in for each unwanted entry's slot the bound on its size. That reads only earlier slots, so this ends."""
    while (unwanted := only(noise, is_unwanted)).nnz:
        work = noise.nnz + np.diff(sizes.indptr)[unwanted.indices].sum()
        spend(GRAPH, 50 * CALL + 30 * (work + noise.shape[0]), 40 * min(work, noise.shape[0] ** 2))
        noise = _raised(only(noise, lambda *places: ~is_unwanted(*places)) + unwanted[:, :-1] @ sizes)
    return noise


def _are(graph: Graph, kind: type, function: Nonlinearity | None = None) -> np.ndarray:
    """Which slots are written by nodes of this kind, and of this function if one is given."""
    found = [type(node) is kind and function in (None, getattr(node, "function", None)) for node in graph.nodes]
    return np.repeat([False, *found], [graph.n_inputs, *map(len, graph.nodes)])


def _growth(function: Nonlinearity) -> tuple[float, float]:
    """A gain and an offset with |f(v)| <= gain |v| + offset for all v."""
    if function.is_total and (most := max(map(abs, function.limits()))) < math.inf:
        return 0.0, float(most)
    if not (function.is_total and function.is_continuous):
        return math.inf, math.inf
    with exclusive_precision():
        numbers = [*function.slope_limits(), function.value(arb(0))]
        *slopes, offset = (limits_of(abs(number))[1] if number.is_finite() else math.inf for number in numbers)
    return max(slopes), offset


def _links(graph: Graph, limits: Floats) -> _Links:
    """Of products, only one with a limited input has a bound: that limit times the other factor's size."""
    known, none = np.zeros(graph.starts[-1]), graph.outputs[:0]
    parts = [(none, none, np.zeros(0), np.zeros(0, dtype=bool))]
    known[graph.n_inputs - len(limits) : graph.n_inputs] = np.maximum(limits, _LEAST)
    offsets = known.copy()
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        rows, written = np.arange(node.sources.size) % max(len(node), 1), offsets[start : start + len(node)]
        gains, is_copy = np.full(len(rows), math.inf), np.zeros(len(rows), dtype=bool)
        if isinstance(node, Affine):
            rows, is_copy = node.rows, (node.weights == node.divisor[node.rows]) & (node.bias[node.rows] == 0)
            gains, written[:] = _quotients(node.weights, node.divisor[rows]), _quotients(node.bias, node.divisor)
        elif isinstance(node, Product):
            gains = np.where(known[node.sources].any(axis=0), known[node.sources[::-1]], math.inf).ravel()
        elif isinstance(node, Activation):
            gains[:], written[:] = _growth(node.function)
        parts.append((start + rows, node.sources.ravel(), gains, is_copy))
    readers, sources, gains, is_copy = map(np.concatenate, zip(*parts, strict=True))
    return _Links(readers, sources, gains, is_copy, offsets)


def _quotients(numbers: Floats, divisors: Floats) -> Floats:
    """Their sizes, to within one rounding or too large. Only zero gives zero."""
    with np.errstate(all="ignore"):
        return np.where(numbers == 0, 0.0, np.maximum(np.abs(numbers / divisors), _LEAST))


def _owners(links: _Links, is_kept: np.ndarray, is_neuron: np.ndarray, noise: Noise) -> Slots:
    """Each slot; but for a noisy copy of a neuron that nothing else reads, the neuron, which takes over the noise.

    That noise may depend only on the sizes of the neuron and of its argument.
    """
    n, readers, sources = len(is_neuron), links.readers[is_kept], links.sources[is_kept]
    source_of, is_copy = np.full(n, -1), np.isin(np.arange(n), links.readers[is_kept & links.is_copy])
    source_of[readers] = sources
    is_copy &= (np.bincount(readers, minlength=n) == 1) & (np.diff(noise.indptr) > 0)
    is_copy &= is_neuron[source_of] & (np.bincount(sources, minlength=n)[source_of] == 1)
    entries = noise.tocoo()
    neurons = source_of[entries.row]
    is_copy[entries.row[(entries.col != neurons) & (entries.col != source_of[neurons]) & (entries.col < n)]] = False
    return np.where(is_copy, source_of, np.arange(n))


def _part(graph: Graph, n_inputs: int, stays: np.ndarray, is_kept: np.ndarray, numbers: Slots) -> Graph:
    """The graph of the slots that stay and the links that are kept, with these new numbers for the old slots."""
    nodes: list[Node] = []
    groups = np.split(is_kept, np.cumsum([node.sources.size for node in graph.nodes]))
    for node, start, kept in zip(graph.nodes, graph.starts, groups, strict=False):
        own = stays[start : start + len(node)]
        if isinstance(node, Affine):
            kept = kept & own[node.rows]
            terms = (np.cumsum(own) - 1)[node.rows[kept]], numbers[node.sources[kept]], node.weights[kept]
            nodes.append(Affine(*terms, node.bias[own], node.divisor[own]))
        else:
            nodes.append(replace(node, sources=numbers[node.sources[..., own]]))
    return Graph(n_inputs, tuple(node for node in nodes if len(node)), numbers[graph.outputs])
