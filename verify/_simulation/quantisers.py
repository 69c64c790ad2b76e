"""The equilibrium that is meant in a quantised loop, which has fixed points only by accident, or none."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from torch_sa._shared import Activation, Affine, Floats, Floor, Graph, Node, Round
from verify._simulation.equilibrium import nearest_equilibrium


def quantised_equilibrium(graph: Graph, guess: Floats, box: Floats | None = None) -> Floats | None:
    """The stable equilibrium of the loop without its quantisers, or the guess if that is within a step of it.

    None if there is no such point, as where a floor wraps an angle, or if the loop has a stable fixed point that is
    as near.
    """
    if not any(map(_is_quantiser, graph.nodes)):
        return None
    exact = nearest_equilibrium(graph, guess, box)
    stable = exact if exact is not None and _is_stable(graph, exact) else None
    if stable is not None and _is_within_a_step(graph, stable, guess):
        return None
    smooth = replace(graph, nodes=tuple(map(_smoothed, graph.nodes)))
    meant = nearest_equilibrium(smooth, guess, box)
    if meant is None or not _is_stable(smooth, meant):
        return None
    if np.array_equal(graph(guess), guess) or _is_within_a_step(graph, meant, guess):
        return guess
    return None if stable is not None and np.linalg.norm(stable - guess) < np.linalg.norm(meant - guess) else meant


def _is_quantiser(node: Node) -> TypeGuard[Activation]:
    return isinstance(node, Activation) and isinstance(node.function, Floor | Round)


def _smoothed(node: Node) -> Node:
    """A staircase as the line through the middles of its steps."""
    if not _is_quantiser(node):
        return node
    ones, offset = np.ones(len(node)), -0.5 * isinstance(node.function, Floor)
    return Affine(np.arange(len(node)), node.sources, ones, offset * ones, ones)


def _is_within_a_step(graph: Graph, state: Floats, other: Floats) -> bool:
    """Whether no quantiser's argument differs by more than one step between the two states."""
    slots = np.concatenate([node.sources for node in graph.nodes if _is_quantiser(node)])
    return bool((np.ptp(graph.tape([state, other])[slots], axis=1) <= 1).all())


def _is_stable(graph: Graph, state: Floats) -> bool:
    spacing = 1e-7 * np.maximum(np.abs(state), 1e-2)
    slopes = (graph(state + np.diag(spacing)) - graph(state)) / spacing[:, None]
    return bool(np.isfinite(slopes).all() and np.abs(np.linalg.eigvals(slopes)).max() < 1 - 1e-7)
