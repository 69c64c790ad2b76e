"""A graph in which a switch acts after a network instead of before it.

A switch s is a step, a floor or a rounding. Each has a lower side k such that s - k is 0 or 1, and so any f(s) is
f(k) + (s - k) (f(k + 1) - f(k)). Where s may be either, a network is then enclosed on its two sides, and not on all the
values between them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_sa._shared import Activation, Affine, Builder, Floor, Graph, Implicit, Product, Round, Slots, Step

# Only the first few switches are considered, and only one that feeds so many neurons.
_MOST_SWITCHES, _FEWEST_NEURONS = 8, 16


class Sides(NamedTuple):
    """`switch` gives the switch and its lower side. `both` is the whole graph, with both its sides."""

    switch: Graph
    both: Graph


def sides_of(graph: Graph) -> Sides | None:
    """For the switch that feeds the most neurons, if any is worth it."""
    switches = [
        (index, graph.starts[index] + row)
        for index, node in enumerate(graph.nodes)
        if isinstance(node, Activation) and type(node.function) in (Step, Floor, Round)
        for row in range(len(node))
    ][:_MOST_SWITCHES]
    if not switches:
        return None
    fed = [_fed_by(graph, *switch) for switch in switches]
    neurons = [_neurons(graph, each, index) for each, (index, _) in zip(fed, switches, strict=True)]
    best = int(np.argmax([counts[-1] for counts in neurons]))
    if neurons[best][-1] < _FEWEST_NEURONS:
        return None
    (index, slot), last_read = switches[best], _last_readers(graph)

    def live_after(node: int) -> Slots:
        end = graph.starts[node + 1]
        return np.flatnonzero(fed[best][:end] & (last_read[:end] > node))

    # The sides are joined behind most of the neurons, where the fewest values are passed on.
    last = min(np.flatnonzero(2 * neurons[best] > neurons[best][-1]).tolist(), key=lambda node: len(live_after(node)))
    builder = Builder(graph.n_inputs)
    builder.inline(Graph(graph.n_inputs, graph.nodes[: index + 1], np.array([slot])), builder.inputs)
    switch = builder.finish(np.r_[slot, _lower_side(builder, graph, index, slot, np.arange(slot))])
    return Sides(switch, _with_both_sides(graph, index, slot, last, fed[best], live_after(last)))


def _fed_by(graph: Graph, index: int, slot: int) -> np.ndarray:
    """For each slot, whether it depends on this one, of the node `index`."""
    is_fed = np.arange(graph.starts[-1]) == slot
    for node, start in zip(graph.nodes[index + 1 :], graph.starts[index + 1 :], strict=False):
        reads = is_fed[node.sources]
        if isinstance(node, Affine):
            is_fed[start + node.rows[reads]] = True
        else:
            is_fed[start : start + len(node)] = (
                reads.any() if isinstance(node, Implicit) else reads.reshape(-1, len(node)).any(axis=0)
            )
    return is_fed


def _neurons(graph: Graph, is_fed: np.ndarray, index: int) -> Slots:
    """For each node, how many neurons the switch has fed up to it."""
    counts = [
        np.count_nonzero(is_fed[start : start + len(node)]) * (k > index and isinstance(node, Activation | Implicit))
        for k, (node, start) in enumerate(zip(graph.nodes, graph.starts, strict=False))
    ]
    return np.cumsum(counts)


def _last_readers(graph: Graph) -> Slots:
    """For each slot, the last node that reads it. The outputs are read after all."""
    last = np.full(graph.starts[-1], -1)
    for index, sources in enumerate([*(node.sources for node in graph.nodes), graph.outputs]):
        last[sources.ravel()] = index
    return last


def _with_both_sides(graph: Graph, index: int, slot: int, last: int, is_fed: np.ndarray, live: Slots) -> Graph:
    """The nodes up to `last` that the switch feeds are written twice. `off` and `on` give each slot's two places."""
    builder = Builder(graph.n_inputs)
    off, on = np.tile(np.arange(graph.starts[-1]), (2, 1))
    for k, (node, start) in enumerate(zip(graph.nodes, graph.starts, strict=False)):
        own = np.arange(start, start + len(node))
        off[own] = on[own] = builder.add(replace(node, sources=off[node.sources]))
        if k == index:
            lower = _lower_side(builder, graph, index, slot, off)
            (is_on,) = builder.add(_sums(off[[slot]], -1.0, lower))
            (off[slot],), (on[slot],) = lower, builder.add(Affine.dense([[1.0]], lower, 1.0))
        elif k <= last and is_fed[own].any():
            on[own[is_fed[own]]] = builder.add(replace(node, sources=on[node.sources]))[is_fed[own]]
        if k == last and len(live):
            jumps = builder.add(_sums(on[live], -1.0, off[live]))
            taken = builder.add(Product(np.array([np.full(len(live), is_on), jumps])))
            off[live] = builder.add(_sums(off[live], 1.0, taken))
    return builder.finish(off[graph.outputs])


def _lower_side(builder: Builder, graph: Graph, index: int, slot: int, places: Slots) -> Slots:
    """It is constant about each of the switch's jumps. `places` has the builder's slot for each of the graph's."""
    node = graph.nodes[index]
    assert isinstance(node, Activation)
    argument = places[node.sources[[slot - graph.starts[index]]]]
    if isinstance(node.function, Step):
        return builder.add(Affine.dense([[0.0]], argument))
    if isinstance(node.function, Floor):
        argument = builder.add(Affine.dense([[1.0]], argument, -0.5))
    return builder.add(Activation(Floor(), argument))


def _sums(first: Slots, weight: float, second: Slots) -> Affine:
    count = len(first)
    weights = np.repeat([1.0, weight], count)
    return Affine(np.tile(np.arange(count), 2), np.r_[first, second], weights, np.zeros(count), np.ones(count))
