"""What checking a certificate would cost, from its sizes alone. Each function prices a stage of the checker.

No verdict rests on this. It takes the certificate's fields as they come, fitting together or not.
"""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Activation, Affine, Graph, Implicit, PiecewiseLinear, Polynomial
from verify._check.cells.settling import batch_size
from verify._check.cells.taylor import MOST_MONOMIALS, MOST_STATES
from verify._check.certificate import Certificate
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.split.certificate import SplitCertificate
from verify._result.storage.budget import BALL, BALL_BYTES, CALL, CELLS, MULTIPLY_ADD, Budget
from verify._result.storage.expansion import monomial_count, own_counts, price_proofs

# The search for the equilibrium walks the graph at most this often, at a precision that costs this much more.
_WALKS, _PRECISE = 26, 4
# The checker refuses more steps than this before it does the work.
_MOST_STEPS = 256
# Halving more often than this along every axis leaves no float between a cell's ends.
_MOST_HALVINGS = 2100
_STATES, _GRAPH, _IMPLICIT = "its number of states", "the size of its graph", "its implicit layers"


def require_affordable(certificate: Certificate, factor: float) -> Budget:
    """Raises OverLimit unless the cost is within the limits times the factor."""
    budget = Budget()
    _price_equilibrium(budget, certificate.question.graph)
    if isinstance(certificate, SplitCertificate):
        _price_cells(budget, certificate)
    elif isinstance(certificate, LiftedCertificate):
        _price_lifting(budget, certificate)
        budget.require_within(factor)  # pricing the proofs walks the graph too
        price_proofs(budget, certificate)
    budget.require_within(factor)
    return budget


def _units(graph: Graph) -> int:
    return sum(len(node) for node in graph.nodes if not isinstance(node, Affine))


def _layers(graph: Graph) -> list[int]:
    return [len(node) for node in graph.nodes if isinstance(node, Implicit)]


def _dense_entries(node: Affine) -> int:
    return len(node) * len(np.unique(node.sources))


def _price_walks(budget: Budget, graph: Graph, columns: int, walks: float, precision: float = 1) -> None:
    """Carrying a row of balls for each slot through the graph."""
    tape = graph.starts[-1] * columns
    budget.spend(_GRAPH, walks * (4 * BALL * tape + 20 * CALL * len(graph.nodes)), held=BALL_BYTES * precision * tape)
    for node in (node for node in graph.nodes if isinstance(node, Affine)):
        terms = len(node.rows)
        if terms <= 4 * len(node):
            balls, sums = terms * columns, 0
        else:
            dense = _dense_entries(node)
            balls, sums = terms + dense + dense // len(node) * columns, dense * columns
        budget.spend(_GRAPH, walks * (3 * BALL * balls + precision * MULTIPLY_ADD * sums), passing=BALL_BYTES * balls)


def _price_equilibrium(budget: Budget, graph: Graph) -> None:
    n, units = graph.n_inputs, _units(graph)
    _price_walks(budget, graph, n + 1, _WALKS, _PRECISE)
    budget.spend(_STATES, _WALKS * _PRECISE * 2 * MULTIPLY_ADD * n**3, passing=8 * _PRECISE * BALL_BYTES * n**2)
    budget.spend(_GRAPH, (5 * _WALKS + 300) * CALL * units, held=10_000 * units)
    for m in _layers(graph):
        seconds = 8 * _PRECISE * MULTIPLY_ADD * m * m * (m + n) + 60 * BALL * m * m + 40 * CALL * (m + 30)
        budget.spend(_IMPLICIT, _WALKS * seconds, held=8 * _PRECISE * BALL_BYTES * m * m)


def _price_lifting(budget: Budget, certificate: LiftedCertificate) -> None:
    graph, kept = certificate.graph, len(certificate.chart.kept)
    n, steps = graph.n_inputs, min(certificate.chart.steps, 2)
    size = n + kept + steps * sum(sum(own_counts(node)) for node in graph.nodes)
    for _ in range(steps):
        _price_walks(budget, graph, size, 2)  # a region that reads the neurons lifts them again
    products = n * n + 2 * steps * sum(m * m for m in _layers(graph))
    seconds = MULTIPLY_ADD * size * products + 100 * CALL * steps * _units(graph) + 4 * BALL * size * kept
    budget.spend(_GRAPH, seconds, held=BALL_BYTES * size * kept)
    if certificate.domain is not None:
        spans = 2 * n + 3 * kept + steps * (2 * _units(graph) + 10 * sum(_layers(graph)))
        budget.spend(_GRAPH, spans * (BALL * (n * n + 3 * size) + 100 * CALL))
        # The volume is measured on 1024 rays, each of which may cross the edge many times.
        reads_neurons = certificate.level_function.variables.max(initial=0) >= n
        _price_samples(budget, graph, certificate.level_function, 2**17, 1, reads_neurons)


def _price_samples(budget: Budget, graph: Graph, lyapunov: Polynomial, points: int, steps: int, walks: bool) -> None:
    """Measuring the region in floating point, 8192 points at a time."""
    seconds = 1e-8 * len(lyapunov) * (lyapunov.degree + 1)
    if walks:
        weights = sum(len(node.rows) for node in graph.nodes if isinstance(node, Affine))
        seconds += 2e-8 * graph.starts[-1] + 1e-9 * weights + sum(1e-6 * m + 1e-8 * m * m for m in _layers(graph))
    numbers = 2 * len(lyapunov) + 3 * graph.starts[-1] * walks + 32 * graph.n_inputs
    budget.spend("measuring its region", points * steps * seconds, passing=8192 * 8 * numbers)


def _price_cells(budget: Budget, certificate: SplitCertificate) -> None:
    graph, lyapunov = certificate.graph, certificate.candidate.lyapunov
    n, steps, layers = graph.n_inputs, min(certificate.candidate.steps, _MOST_STEPS), _layers(graph)
    width = graph.starts[-1] + 2 * n
    reads = sum(len(np.unique(node.sources)) if isinstance(node, Affine) else node.sources.size for node in graph.nodes)
    dense = 2 * n * n + sum(_dense_entries(node) for node in graph.nodes if isinstance(node, Affine))
    dense += sum(2 * m * m for m in layers)
    budget.spend(_GRAPH, 30 * BALL * dense + 1000 * CALL * _units(graph), held=3 * BALL_BYTES * dense)

    functions = {node.function for node in graph.nodes if isinstance(node, Activation)}
    groups = [set(node.functions) for node in graph.nodes if isinstance(node, Implicit)]
    tables = sum(not isinstance(function, PiecewiseLinear) for function in functions.union(*groups))
    budget.spend("its many different activations", 2.0 * tables, held=8e6 * tables)

    monomials = min(monomial_count(n, max(lyapunov.degree, 2)), MOST_MONOMIALS)
    batch = batch_size(width)
    on_a_cell = (
        1e-8 * (width + reads) * (n + 2)
        + 1e-10 * (3 * n + 2) * dense
        + 1e-10 * monomials * (monomials + 200)
        + 3e-9 * (steps + 20) * n**3
        + sum(1e-6 * m * (n + 2) + 2e-7 * m * m + 2e-9 * m**3 for m in layers)
    )
    on_a_batch = CALL * (20 * len(graph.nodes) + reads / 4 + sum(1000 + 100 * len(group) for group in groups) + 50 * n)
    numbers = (5 * n + 8) * (width + reads) + 4 * monomials + 4 * (steps + 2) * n * n + sum(6 * m * m for m in layers)
    for cuts, roots in (certificate.cuts, 1), (certificate.core_cuts, 2 * n):
        cells = int(np.count_nonzero(cuts == 0))
        if _generations(cuts, roots, limit := _MOST_HALVINGS * min(n, MOST_STATES)) > limit:
            raise ValueError(f"its cells are halved more than {limit} times over, which is finer than float64")
        seconds = steps * (cells * on_a_cell + math.ceil(cells / batch) * on_a_batch)
        cells_bytes = (40 * n + 16) * (len(cuts) + roots)
        budget.spend(CELLS, seconds, passing=cells_bytes + 8 * min(batch, cells) * numbers)
    _price_samples(budget, graph, lyapunov, 2**17, steps, True)


def _generations(cuts: np.ndarray, roots: int, most: int) -> int:
    """The depth of the tree of bisections, counted no further than just beyond `most`."""
    start, size, depth = 0, roots, 0
    while size and depth <= most:
        start, size, depth = start + size, 2 * int(np.count_nonzero(cuts[start : start + size])), depth + 1
    return depth
