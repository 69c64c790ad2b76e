"""Finding inputs at which a graph is defined, where that is a small part of space, such as the range of a table."""

from __future__ import annotations

import numpy as np

from torch_sa._graph.elementary import Log, Sqrt
from torch_sa._graph.nodes import Activation, Floats, Graph

_ROUNDS, _TRIALS = 200, 16


def inside_domain(graph: Graph, count: int) -> Floats:
    """Up to so many points. Each descends on the shortfall of roots and logarithms, by random steps of any size."""
    roots = [
        node.sources for node in graph.nodes if isinstance(node, Activation) and type(node.function) in (Sqrt, Log)
    ]
    generator, rows = np.random.default_rng(0), np.arange(count)
    points = generator.normal(size=(count, graph.n_inputs))
    for _ in range(_ROUNDS if roots else 0):
        steps = generator.normal(size=(count, _TRIALS, 1)) * 10 ** generator.uniform(-6, 7, (count, _TRIALS, 1))
        steps[:, 0] = 0
        trials = (
            points[:, None] + steps * np.eye(graph.n_inputs)[generator.integers(graph.n_inputs, size=steps.shape[:2])]
        )
        arguments = graph.tape(trials)[np.concatenate(roots)]
        # An argument that is not a number yet counts for more than any that is.
        shortfall = np.nan_to_num(np.log1p(np.maximum(-arguments, 0)), nan=1e3).sum(axis=0)
        points = trials[rows, shortfall.argmin(axis=1)]
        if not shortfall.min(axis=1).any():
            break
    return points[np.isfinite(graph.tape(points)).all(axis=0)]
