"""The search for a diagonal L that makes 2 L / s - L D - D' L positive definite."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# A margin at which the search stops, being far above float32 rounding.
_AMPLE = 1e-4
# Clarabel's memory grows as the fourth power of the number of neurons.
_LARGEST_FOR_CLARABEL = 50


def margin(feedback: Floats, slopes: Floats, multiplier: Floats) -> float:
    """The relative change in each term that the inequality survives, net of this function's own rounding."""
    with np.errstate(all="ignore"):
        diagonal, product = np.diag(multiplier / slopes), multiplier[:, None] * feedback
        matrix, size = diagonal - product, diagonal + np.abs(product)
        root = np.sqrt(matrix.diagonal())
        matrix, size = ((part + part.T) / root / root[:, None] for part in (matrix, size))
    if not ((multiplier > 0).all() and np.isfinite(size).all()):
        return -np.inf
    return float(np.linalg.eigvalsh(matrix)[0] / size.sum(1).max() - 8 * len(matrix) * np.finfo(float).eps)


def find_multiplier(feedback: Floats, slopes: Floats) -> Floats:
    """A multiplier with a positive margin. Raises ValueError if none is found."""
    if not len(feedback):
        return np.ones(0)
    for i in np.flatnonzero(feedback.diagonal() * slopes >= 1):
        raise ValueError(
            f"the layer is not well-posed: neuron {i} feeds itself with D11[{i}, {i}] = {feedback[i, i]:g}, "
            f"which must be below {1 / slopes[i]:g}, the reciprocal of its activation's largest slope"
        )
    best, best_margin = None, 0.0
    for candidate in _candidates(feedback, slopes):
        if (found := margin(feedback, slopes, candidate)) > best_margin:
            best, best_margin = candidate, found
        if best_margin >= _AMPLE:
            break
    if best is None:
        raise ValueError(
            "the layer is not well-posed as far as can be proved: no positive diagonal L was found that makes "
            "2 L / s - L D11 - D11' L positive definite, where s holds the activations' largest slopes. "
            "Weaken the loops in D11, or use activations with smaller slopes"
        )
    return best


def _candidates(feedback: Floats, slopes: Floats) -> Iterator[Floats]:
    """Diagonals L that may make L M + M' L positive definite for M = 1 / s - D, cheapest first."""
    n, M = len(feedback), np.diag(1 / slopes) - feedback
    yield np.ones(n)
    # If the comparison matrix C is an M-matrix, as for any acyclic D, then (C' \ 1) / (C \ 1) will do.
    # Overstating the coupling buys margin.
    diagonal = np.diag(M.diagonal())
    for excess in (1.1, 1.001, 1.0):
        comparison = diagonal - excess * np.abs(M - diagonal)
        right, left = _positive_solution(comparison), _positive_solution(comparison.T)
        if right is not None and left is not None:
            yield left / right

    from scipy.linalg import matrix_balance

    multiplier = matrix_balance(M - diagonal, permute=False, separate=True)[1][0] ** -2.0 / M.diagonal()
    yield multiplier
    # A solver resolves only a few orders of magnitude, so each round works in the coordinates that the last one found.
    for _ in range(3):
        root = np.sqrt(multiplier * M.diagonal())
        correction = _widest(multiplier[:, None] * M / root / root[:, None])
        if correction is None:
            return
        multiplier = multiplier * correction
        yield multiplier


def _positive_solution(comparison: Floats) -> Floats | None:
    """The x with comparison @ x = 1 if that is an M-matrix. Without pivoting nothing cancels, whatever the scales."""
    n = len(comparison)
    system = np.column_stack([comparison, np.ones(n)])
    with np.errstate(all="ignore"):
        for i in range(n):
            if not system[i, i] > 0:
                return None
            row = system[i, i:] / system[i, i]
            system[:, i:] -= np.outer(system[:, i], row)
            system[i, i:] = row
    return system[:, n] if np.isfinite(system[:, n]).all() else None


def _widest(M: Floats) -> Floats | None:
    """The diagonal L of mean 1 that maximises the least eigenvalue of L M + M' L, unless that is clearly negative."""
    import cvxpy as cp

    n = len(M)
    diagonal, least = cp.Variable(n, nonneg=True), cp.Variable()
    product = cp.diag(diagonal) @ M
    problem = cp.Problem(cp.Maximize(least), [product + product.T >> least * np.eye(n), cp.sum(diagonal) == n])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # `margin` judges inaccurate solutions
            problem.solve(solver="CLARABEL" if n <= _LARGEST_FOR_CLARABEL else "SCS")
    except cp.SolverError as error:
        raise ValueError(f"the layer could not be proved well-posed, because the SDP solver failed: {error}") from error
    if diagonal.value is None or least.value < -1e-3:
        return None
    return np.maximum(diagonal.value, 1e-8)
