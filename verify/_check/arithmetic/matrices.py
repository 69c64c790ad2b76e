"""Linear algebra on arrays of balls."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import arb, arb_mat
from numpy.typing import ArrayLike, NDArray

from torch_sa._shared import Affine, Floats, Graph, Slots, balls
from verify._check.certificate import Rejected
from verify._check.meter import BALL, BALL_BYTES, CALL, GRAPH, MULTIPLY_ADD, spend

Balls = NDArray[Any]


def zeros(*shape: int) -> Balls:
    return np.full(shape, arb(0), dtype=object)


def _pack(array: ArrayLike) -> arb_mat:
    matrix = np.asarray(array)
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _unpack(matrix: arb_mat) -> Balls:
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def product(left: ArrayLike, right: ArrayLike) -> Balls:
    """The product of two matrices of floats or balls."""
    return _unpack(_pack(left) * _pack(right))


def inverse(matrix: ArrayLike, name: str) -> Balls:
    """An enclosure of the inverse of every matrix in the balls."""
    try:
        return _unpack(_pack(matrix).inv())
    except ZeroDivisionError:
        raise Rejected(f"{name} is not proved invertible") from None


def midpoints(array: Balls) -> Balls:
    return np.frompyfunc(arb.mid, 1, 1)(array)


def norm(vector: Balls) -> arb:
    """An exact upper bound on the Euclidean norm."""
    return sum((entry.abs_upper() ** 2 for entry in vector), arb(0)).sqrt().upper()


def _is_sparse(node: Affine) -> bool:
    return len(node.rows) <= 4 * len(node)


def dense_weights(node: Affine) -> tuple[Slots, Balls]:
    """The slots that a node reads, and its weights on them as a matrix."""
    sources, columns = np.unique(node.sources, return_inverse=True)
    weights = zeros(len(node), len(sources))
    np.add.at(weights, (node.rows, columns), balls(node.weights))
    return sources, weights


def linear_part(node: Affine, tape: Balls) -> Balls:
    """The node without its bias, applied to a tape that holds one row of balls for each slot."""
    if _is_sparse(node) or tape.shape[1] == 1:
        sums = zeros(len(node), tape.shape[1])
        np.add.at(sums, node.rows, balls(node.weights)[:, None] * tape[node.sources])
    else:
        sources, weights = dense_weights(node)
        sums = product(weights, tape[sources])
    return sums if (node.divisor == 1).all() else sums / balls(node.divisor)[:, None]


def pay_for_walks(graph: Graph, columns: int, walks: int, dearer: int = 1) -> None:
    """Pay for carrying a row of balls for each slot through the graph, at a precision that is so many times dearer."""
    tape, entries, products = graph.starts[-1] * columns, 0, 0
    for node in (node for node in graph.nodes if isinstance(node, Affine)):
        if _is_sparse(node):
            entries += len(node.rows) * columns
        else:
            sources = len(np.unique(node.sources))
            entries += len(node.rows) + sources * (len(node) + columns)
            products += sources * len(node) * columns
    walk = BALL * (4 * tape + 3 * entries) + dearer * MULTIPLY_ADD * products + 20 * CALL * len(graph.nodes)
    spend(GRAPH, walks * walk, BALL_BYTES * (dearer * tape + entries))


def is_positive_definite(matrix: Balls) -> bool:
    """Whether every symmetric matrix M in the balls is proved positive definite.

    Floating point only suggests a diagonal scaling S and a factor L. If S M S - L L' is strictly diagonally dominant
    with a positive diagonal, it is positive definite by Gershgorin's theorem, and then so is M.
    """
    if len(matrix) <= 1:
        return all(entry > 0 for entry in matrix.ravel())
    try:
        scale, factor = _suggest_factor(matrix.astype(float))
    except np.linalg.LinAlgError:
        return False
    scaled = matrix * balls(scale)[:, None] * balls(scale)
    return _is_diagonally_dominant(scaled - product(factor, factor.T))


def _suggest_factor(matrix: Floats) -> tuple[Floats, Floats]:
    """Powers of two that bring the diagonal near 1, and a Cholesky factor that leaves half the least eigenvalue."""
    if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
        raise np.linalg.LinAlgError
    scale = 2.0 ** -np.round(np.log2(matrix.diagonal()) / 2)
    with np.errstate(over="ignore"):
        scaled = matrix * scale[:, None] * scale
    spare = np.linalg.eigvalsh(scaled)[0] / 2
    return scale, np.linalg.cholesky(scaled - spare * np.eye(len(matrix)))


def _is_diagonally_dominant(matrix: Balls) -> bool:
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, arb(0))
    return all(entry > others for entry, others in zip(matrix.diagonal(), sizes.sum(axis=1), strict=True))


def frame_inverse(frame: Floats) -> Balls:
    """The rows are scaled first, as when the checker tests the frame, so that the states' units cost no accuracy."""
    sizes = balls(np.abs(frame).max(axis=1))
    return inverse(balls(frame) / sizes[:, None], "the frame") / sizes
