"""Conic data in each solver's own format. Run as a script, this file serves requests on standard input.

The problem is: maximise gain . x subject to matrix @ x = right, where x is `free` free entries, then `nonnegative`
non-negative ones, then for each of `blocks` the lower triangle of a positive semidefinite matrix, row by row, with
off-diagonal entries times sqrt(2). The optimum is wanted to the relative `precision`. Clarabel and SCS are given
the dual, which is the smaller form for them.

A `goal` is a list of matrices that, applied in turn, map x to a square matrix. Any x that makes its symmetric part
positive definite will do, so SCS stops at the first.

The file imports nothing of the project, so that a worker starts without loading PyTorch.
"""

from __future__ import annotations

import math
import os
import pickle
import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Answer = tuple[NDArray[np.float64], str, int]

_STRIDE, _MOST_STRIDES = 25, 80
_LEAST_PROGRESS = 0.25
# Strides to wait for that progress, and how many if the goal is missed by less than _NEAR.
_PATIENCE, _PATIENCE_WHEN_NEAR, _NEAR = 6, 40, 2e-3


def least_eigenvalue(goal: list[Any], unknowns: NDArray[np.float64]) -> float:
    for matrix in goal:
        unknowns = matrix @ unknowns
    square = unknowns.reshape(math.isqrt(len(unknowns)), -1)
    return float(np.linalg.eigvalsh(square + square.T)[0] / 2) if np.isfinite(square).all() else -math.inf


def solve(name: str, problem: dict[str, Any]) -> Answer:
    """The solution as the solver left it, the solver's status, and its iterations."""
    data = SimpleNamespace(**problem)
    if name == "CLARABEL":
        return _clarabel(data)
    if name == "SCS":
        return _scs(data)
    return _cvxpy(data, name)


def _clarabel(data: SimpleNamespace) -> Answer:
    import clarabel

    def close_enough(info: Any) -> bool:
        allowed = data.precision * abs(info.cost_dual)
        residual = max(info.res_primal, info.res_dual)
        return abs(info.cost_primal - info.cost_dual) <= allowed and residual <= min(1e-6, 1e-3 * allowed)

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.chordal_decomposition_enable = False, False
    settings.max_iter, settings.max_threads = 80, 1
    settings.direct_solve_method = "faer" if max(data.blocks, default=0) > 12 else "qdldl"
    # Multipliers of equalities are often redundant, and the default then leaves the linear systems singular.
    settings.static_regularization_constant = 1e-7
    cones = [clarabel.ZeroConeT(data.free), clarabel.NonnegativeConeT(data.nonnegative)]
    cones += map(clarabel.PSDTriangleConeT, data.blocks)
    quadratic, constraints = sparse.csc_matrix((len(data.right),) * 2), sparse.csc_matrix(-data.matrix.T)
    solver = clarabel.DefaultSolver(quadratic, data.right, constraints, -data.gain, cones, settings)
    solver.set_termination_callback(close_enough)
    answer = solver.solve()
    return np.array(answer.z), str(answer.status), answer.iterations


def _scs(data: SimpleNamespace) -> Answer:
    import scs

    order = [np.arange(data.free + data.nonnegative)]
    for size in data.blocks:  # SCS reads the lower triangle column by column
        order.append(order[-1].max(initial=-1) + 1 + np.argsort(np.tril_indices(size)[1], kind="stable"))
    rows = np.concatenate(order)
    arrays = {"A": sparse.csc_matrix(-data.matrix[:, rows].T), "b": -data.gain[rows], "c": data.right}
    cones = {"z": data.free, "l": data.nonnegative, "s": data.blocks}
    settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 10_000}
    if data.goal:
        settings |= {"max_iters": _STRIDE, "adaptive_scale": False}
    solver, deficits = scs.SCS(arrays, cones, verbose=False, **settings), list[float]()
    while True:
        answer = solver.solve()
        found = (
            answer["y"][np.argsort(rows)],
            answer["info"]["status"],
            answer["info"]["iter"] + _STRIDE * len(deficits),
        )
        if not data.goal or answer["info"]["iter"] < _STRIDE:
            return found
        deficits.append(-least_eigenvalue(data.goal, found[0]))
        # Without a solution the deficit levels off, so that twice the iterations hardly lower it.
        stalled = min(deficits) >= (1 - _LEAST_PROGRESS) * min(deficits[: max(len(deficits) // 2, 1)])
        patience = _PATIENCE_WHEN_NEAR if min(deficits) < _NEAR else _PATIENCE
        if not 0 <= deficits[-1] < math.inf or len(deficits) >= (patience if stalled else _MOST_STRIDES):
            return found


def _cvxpy(data: SimpleNamespace, name: str) -> Answer:
    import cvxpy

    parts: list[Any] = [cvxpy.Variable(data.free)] if data.free else []
    parts += [cvxpy.Variable(data.nonnegative, nonneg=True)] if data.nonnegative else []
    for size in data.blocks:
        rows, columns = np.tril_indices(size)
        entries = cvxpy.Variable((size, size), PSD=True)[rows, columns]
        parts.append(cvxpy.multiply(np.where(rows == columns, 1, np.sqrt(2)), entries))
    unknowns = cvxpy.hstack(parts)
    program = cvxpy.Problem(cvxpy.Maximize(data.gain @ unknowns), [data.matrix @ unknowns == data.right])
    program.solve(solver=name)
    found = np.full(len(data.gain), np.nan) if unknowns.value is None else unknowns.value
    return found, program.status, 20  # not every solver tells its iterations


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not mix with the replies
    while True:
        try:
            request = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply: Answer | str = solve(*request)
        except BaseException as error:  # a Rust panic is no Exception
            reply = f"{type(error).__name__}: {error}"
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
