"""What the meter is paid for the test of cells."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Activation, Affine, Graph, Implicit, PiecewiseLinear
from verify._check.meter import BALL, BALL_BYTES, CELLS, GRAPH, spend
from verify._check.split.certificate import Candidate

# A smaller batch costs about as much as one of this size.
_FEWEST_CELLS = 256
_TABLE_UNITS, _TABLE_BYTES = 2e9, 8e6


def pay_for_cell_steps(graph: Graph, count: int) -> None:
    """Pay for so many steps of a cell through the loop."""
    columns, slots = graph.n_inputs + 2, graph.starts[-1]
    implicit = sum(2 * (m + 100) * m * m + 1000 * columns * m for m in _layer_sizes(graph))
    size = columns * (30 * slots + _matrix_entries(graph) / 3) + 1000 * len(graph.nodes) + implicit
    batch = slots * columns * 10 + 6 * sum(m * m for m in _layer_sizes(graph))
    spend(CELLS, count * size, 8 * _FEWEST_CELLS * batch)


def pay_for_cells(graph: Graph, candidate: Candidate, count: int) -> None:
    """Pay for testing so many cells against a candidate."""
    n, steps = graph.n_inputs, max(count, _FEWEST_CELLS) * candidate.steps
    monomials = math.comb(n + candidate.lyapunov.degree, n)
    pay_for_cell_steps(graph, steps)
    spend(CELLS, steps * (monomials * (monomials + 200) / 10 + 3 * (candidate.steps + 20) * n**3), 80 * n * count)


def pay_for_set_up(graph: Graph) -> None:
    """Pay for the graph's dense matrices, and for a table of each smooth function."""
    entries = _matrix_entries(graph)
    spend(GRAPH, 30 * BALL * entries, 3 * BALL_BYTES * entries)
    functions = {node.function for node in graph.nodes if isinstance(node, Activation)}
    functions.update(*(node.functions for node in graph.nodes if isinstance(node, Implicit)))
    tables = sum(not isinstance(function, PiecewiseLinear) for function in functions)
    spend("its many different activations", _TABLE_UNITS * tables, _TABLE_BYTES * tables)


def _layer_sizes(graph: Graph) -> list[int]:
    return [len(node) for node in graph.nodes if isinstance(node, Implicit)]


def _matrix_entries(graph: Graph) -> int:
    affine = sum(len(node) * len(np.unique(node.sources)) for node in graph.nodes if isinstance(node, Affine))
    return affine + 2 * graph.n_inputs**2 + sum(2 * m * m for m in _layer_sizes(graph))
