"""Linear algebra on arrays of balls."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import arb, arb_mat
from numpy.typing import ArrayLike, NDArray

from torch_sa._shared import Affine, balls
from verify._check.certificate import Rejected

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


def linear_part(node: Affine, tape: Balls) -> Balls:
    """The node without its bias, applied to a tape that holds one row of balls for each slot."""
    if len(node.rows) <= 4 * len(node) or tape.shape[1] == 1:
        sums = zeros(len(node), tape.shape[1])
        np.add.at(sums, node.rows, balls(node.weights)[:, None] * tape[node.sources])
    else:
        sources, columns = np.unique(node.sources, return_inverse=True)
        weights = zeros(len(node), len(sources))
        np.add.at(weights, (node.rows, columns), balls(node.weights))
        sums = product(weights, tape[sources])
    return sums if (node.divisor == 1).all() else sums / balls(node.divisor)[:, None]


def is_positive_definite(matrix: Balls) -> bool:
    """Whether every symmetric matrix in the balls is proved positive definite.

    Floating point only suggests a scaling S and a factor L. The proof is that S M S - L L' is strictly diagonally
    dominant with a positive diagonal, in ball arithmetic.
    """
    if len(matrix) <= 1:
        return all(entry > 0 for entry in matrix.ravel())
    approximate = matrix.astype(float)
    if not (np.isfinite(approximate).all() and (approximate.diagonal() > 0).all()):
        return False
    scale = 2.0 ** -np.round(np.log2(approximate.diagonal()) / 2)
    with np.errstate(over="ignore"):
        scaled = approximate * scale[:, None] * scale
    try:
        factor = np.linalg.cholesky(scaled - np.linalg.eigvalsh(scaled)[0] / 2 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    rest = matrix * balls(scale)[:, None] * balls(scale) - product(factor, factor.T)
    diagonal = rest.diagonal().copy()
    np.fill_diagonal(rest, arb(0))
    return all(entry > others for entry, others in zip(diagonal, np.abs(rest).sum(axis=1), strict=True))
