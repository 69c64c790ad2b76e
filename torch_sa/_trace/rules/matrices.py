"""Rules for linear systems, determinants and cross products."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_sa._graph.elementary import Log
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._trace import elimination
from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions
from torch_sa._trace.rules.arrays import Rule, Values, activate, each
from torch_sa._trace.switching.logic import sign


def _batched(function: Callable[..., Any], e: Expressions, *matrices: Values) -> Values:
    """function(e, ...) on each set of matrices, with broadcasting over the batch dimensions."""
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    stacks = [np.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices]
    results = np.array([function(e, *(stack[index] for stack in stacks)) for index in np.ndindex(batch)], dtype=object)
    return results.reshape(batch + results.shape[1:])


def _identity(a: Values) -> Values:
    return np.eye(a.shape[-2]).astype(object)


def _columns(a: Values, b: Values) -> Values:
    """A right-hand side as matrices, where torch reads it as vectors."""
    return b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b


def _divide(e: Expressions, a: Values, b: Values, left: bool = True) -> Values:
    """The x with a x = b, or if not `left` with x a = b."""
    return _batched(elimination.solve, e, a, b) if left else _divide(e, a.mT, b.mT).mT


def _triangle(a: Values, upper: bool, has_unit_diagonal: bool = False) -> Values:
    is_read = np.tri(a.shape[-1], k=-has_unit_diagonal, dtype=bool)
    return np.where(is_read.T if upper else is_read, a, _identity(a))


def _solve_triangular(
    e: Expressions, a: Values, b: Values, upper: bool, left: bool = True, unitriangular: bool = False
) -> Values:
    return _divide(e, _triangle(a, upper, unitriangular), b, left)


def _triangular_solve(
    e: Expressions, b: Values, a: Values, upper: bool = True, transpose: bool = False, unitriangular: bool = False
) -> Values:
    return _solve_triangular(e, a.mT if transpose else a, b, upper != transpose, unitriangular=unitriangular)


def _cholesky(e: Expressions, a: Values, upper: bool = False, check_errors: bool = False) -> Values:
    return _cholesky(e, a.mT).mT if upper else _batched(elimination.cholesky, e, a)


def _cholesky_solve(e: Expressions, b: Values, factor: Values, upper: bool = False) -> Values:
    lower = _triangle(factor.mT if upper else factor, upper=False)
    return _divide(e, lower.mT, _divide(e, lower, b))


def _least_squares(e: Expressions, a: Values, b: Values) -> Values:
    """The pseudoinverse of a times b. It is undefined where a loses rank, and the pseudoinverse jumps."""
    product, solve = partial(elimination.product, e), partial(elimination.solve, e)
    if a.shape[0] == a.shape[1]:
        return solve(a, b)
    if a.shape[0] > a.shape[1]:
        return solve(product(a.T, a), product(a.T, b))
    return product(a.T, solve(product(a, a.T), b))


def _lstsq(e: Expressions, a: Values, b: Values, rcond: Any = None, driver: str | None = None) -> Values:
    _require_no_cutoff(rcond)
    return _batched(_least_squares, e, a, _columns(a, b))


def _pinv(e: Expressions, a: Values, atol: Any = None, rtol: Any = None, hermitian: bool = False) -> Values:
    _require_no_cutoff(atol, rtol)
    if hermitian:
        a = np.where(np.tri(a.shape[-1], dtype=bool), a, a.mT)
    return _batched(_least_squares, e, a, _identity(a))


def _require_no_cutoff(*tolerances: Any) -> None:
    """Torch's own cutoff is at most 1e-15, and counts as rounding."""
    for tolerance in (entry for part in tolerances if part is not None for entry in np.ravel(part)):
        if not (isinstance(tolerance, int | float) and tolerance <= 1e-15):
            raise Unsupported("drops small singular values. Leave its tolerances at their defaults")


def _det(e: Expressions, a: Values) -> Values:
    return _batched(elimination.determinant, e, a)


def _log_abs_det(e: Expressions, a: Values) -> Values:
    return activate(Log(), e, activate(LeakyReLU(-1.0), e, _det(e, a)))


def _cross(e: Expressions, a: Values, b: Values, dim: int = -1) -> Values:
    turned = np.roll(a, -1, dim), np.roll(b, 1, dim), np.roll(a, 1, dim), np.roll(b, -1, dim)
    return each(lambda p, q, r, s: e.difference(e.times(p, q), e.times(r, s)), *turned)


RULES: dict[str, Rule] = {
    "_linalg_solve_ex": lambda e, a, b, left=True, check_errors=False: _divide(e, a, _columns(a, b), left),
    "linalg_inv_ex": lambda e, a, check_errors=False: _divide(e, a, _identity(a)),
    "linalg_solve_triangular": _solve_triangular,
    "triangular_solve": _triangular_solve,
    "linalg_cholesky_ex": _cholesky,
    "cholesky": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda e, factor, upper=False: _cholesky_solve(e, _identity(factor), factor, upper),
    "linalg_lstsq": _lstsq,
    "linalg_pinv": _pinv,
    "_linalg_det": _det,
    "_linalg_slogdet": lambda e, a: each(partial(sign, e), _det(e, a)),
    "trace": lambda e, a: np.array(e.sum((1.0, v) for v in a.diagonal()), dtype=object),
    "linalg_cross": _cross,
}
SECOND_RESULTS: dict[str, Rule] = {"_linalg_slogdet": _log_abs_det}
