"""Every slot of a graph as a linear form, in floating point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_sa._shared import Affine, Floats, Graph, Implicit, Node


def next_state_forms(graph: Graph, states: Floats, through: Callable[[int, Floats], Floats]) -> Floats:
    """The forms of the next state, from those of the state, one in each row.

    `through(k, arguments)` gives the outputs' forms of the nonlinear node k. Its arguments' forms have the shape
    (units, arguments, variables).
    """
    forms = np.zeros((graph.starts[-1], states.shape[1]))
    forms[: graph.n_inputs] = states
    for k, (node, start) in enumerate(zip(graph.nodes, graph.starts, strict=False)):
        if isinstance(node, Affine):
            forms[start : start + len(node)] = node.linear(forms)
        else:
            forms[start : start + len(node)] = through(k, forms[np.atleast_2d(node.sources).T])
    return forms[graph.outputs]


def jacobian_with(graph: Graph, slopes: Callable[[int], Floats], n: int | None = None) -> Floats:
    """Along the first n inputs, if the units of node k have `slopes(k)`, of shape (units, arguments)."""

    def through(k: int, arguments: Floats) -> Floats:
        return linearised(graph.nodes[k], slopes(k), arguments, np.zeros_like(arguments[:, 0]))[1]

    return next_state_forms(graph, np.eye(graph.n_inputs, n), through)


def linearised(node: Node, slopes: Floats, arguments: Floats, rest: Floats) -> tuple[Floats, Floats]:
    """For outputs = slopes . arguments + rest: the arguments with any feedback in them, and the outputs."""
    if isinstance(node, Implicit):
        drive = arguments[:, 0] + node.feedback @ rest
        arguments = np.linalg.solve(np.eye(len(node)) - node.feedback * slopes[:, 0], drive).astype(float)[:, None]
    return arguments, rest + (slopes[:, :, None] * arguments).sum(axis=1)
