"""A Lur'e function for a loop with integrators, as in the criteria of Tsypkin and of Jury and Lee.

With every neuron's slope at zero, the states in the kernel N of (A - I)^n do not decay. So the matrix M of V's decrease
must vanish on N, and V's own on (A - I) N. These equations are solved exactly, which is a facial reduction. Among their
solutions, a semidefinite program finds one that is positive definite in all other directions.
"""

from __future__ import annotations

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.linalg import block_diag, null_space, solve_triangular

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.lifted.lure import N_MULTIPLIERS, LureCertificate, LureSystem, identity, rational
from verify._check.lifted.lure_region import floats_of
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.expression import KNOWN
from verify._search.sos.program import Program, triangle
from verify._search.state import Search
from verify._work import pay

DESCRIPTION = "a Lur'e function, in exact arithmetic"


def solve(search: Search) -> LureCertificate | None:
    """The certificate, if the loop has an integrator and the solver finds a margin."""
    if search.lifted_size > SETTINGS.largest_lure:
        return None
    try:
        system = LureSystem(search.loop)
    except Rejected:
        return None
    n, size = system.n, system.size
    change = fmpq_mat([row[:n] for row in system.step.tolist()]) - identity(n)
    if not (marginal := _kernel(change**n)).ncols():
        return None
    search.report(f"global stability with {DESCRIPTION}")
    pay(2e7 + 400 * size**5)
    flat, level = _padded(marginal, 2 * size - n), _padded(change * marginal, size)

    def conditions(unknowns: list[fmpq]) -> tuple[fmpq_mat, fmpq_mat, list[list[fmpq]]]:
        energy, multipliers = _unpacked(unknowns, system)
        return energy, system.decrease(energy, multipliers), multipliers

    axes = identity(size * (size + 1) // 2 + N_MULTIPLIERS * (size - n)).tolist()
    equations = [(energy * level).entries() + (M * flat).entries() for energy, M, _ in map(conditions, axes)]
    solutions = _kernel(fmpq_mat(equations).transpose())
    if not solutions.ncols():
        return None

    near = search.linearisation
    arguments = np.linalg.norm(floats_of(system.arguments)[:, :n] @ near.frame, axis=1)
    outputs = np.where(arguments > 0, arguments * [float(k) for k in system.steepest], 1.0)
    scales = block_diag(near.frame, np.diag(np.tile(outputs, 2)))
    views = _others(scales[:size, :size], level), _others(scales, flat) / near.rate**0.5
    parts = [conditions(column) for column in solutions.transpose().tolist()]
    blocks = [np.array([view.T @ floats_of(part[k]) @ view for part in parts]) for k, view in enumerate(views)]
    signed = np.array([floats_of(fmpq_mat(part[2])) * outputs**2 for part in parts]).reshape(len(parts), -1)
    blocks += [column[:, None, None] for column in signed.T if column.any()]
    if (weights := _most_definite(blocks, search)) is None:
        return None
    energy, multipliers = _unpacked((solutions * fmpq_mat([[rational(w)] for w in weights.tolist()])).entries(), system)
    return LureCertificate(search.loop.graph, search.loop.guess, near.frame, energy.tolist(), multipliers)


def _most_definite(blocks: list[Floats], search: Search) -> Floats | None:
    """Weights for which each block's weighted sum is positive definite. A block has a matrix for each weight."""
    triangles = [triangle(block.shape[1]) for block in blocks]
    entries = np.hstack([block[:, i, j] * stored for block, (i, j, stored) in zip(blocks, triangles, strict=True)])
    is_diagonal = np.concatenate([i == j for i, j, _ in triangles])
    orthonormal, upper = np.linalg.qr(entries.T)
    program = Program(np.ones(0), precision=0.1)
    unknowns, margin = program.free(len(entries)), program.scalar()
    cones = np.concatenate([program.semidefinite(block.shape[1]).columns for block in blocks])
    matrix = np.c_[orthonormal, -1.0 * is_diagonal, -np.eye(len(cones)), np.zeros(len(cones))]
    matrix = np.r_[matrix, [np.r_[is_diagonal @ orthonormal, np.zeros(1 + len(cones)), -is_diagonal.sum()]]]
    rows, columns = np.nonzero(matrix)
    places = np.r_[unknowns, margin.columns, cones, KNOWN]
    program.add_equations(len(matrix), rows, places[columns], matrix[rows, columns])
    weights: Floats = solve_triangular(upper, program.maximise(margin, search.solver)[unknowns])
    is_definite = all(np.linalg.eigvalsh(np.tensordot(weights, block, 1))[0] > 0 for block in blocks)
    return weights if is_definite else None


def _others(scales: Floats, directions: fmpq_mat) -> Floats:
    """A well-scaled basis of the directions beside the given ones."""
    given = np.linalg.solve(scales, floats_of(directions))
    return scales @ null_space((given / np.linalg.norm(given, axis=0).clip(1e-300)).T)


def _unpacked(unknowns: list[fmpq], system: LureSystem) -> tuple[fmpq_mat, list[list[fmpq]]]:
    energy, (rows, columns) = fmpq_mat(system.size, system.size), np.tril_indices(system.size)
    for i, j, entry in zip(rows.tolist(), columns.tolist(), unknowns, strict=False):
        energy[i, j] = energy[j, i] = entry
    return energy, np.array(unknowns[len(rows) :], dtype=object).reshape(N_MULTIPLIERS, -1).tolist()


def _kernel(matrix: fmpq_mat) -> fmpq_mat:
    """A basis, as columns."""
    reduced, rank = matrix.rref()
    rows = reduced.tolist()[:rank]
    pivots = [next(j for j, entry in enumerate(row) if entry) for row in rows]
    free = [j for j in range(matrix.ncols()) if j not in pivots]
    basis = fmpq_mat(matrix.ncols(), len(free))
    for k, j in enumerate(free):
        basis[j, k] = 1
        for pivot, row in zip(pivots, rows, strict=True):
            basis[pivot, k] = -row[j]
    return basis


def _padded(columns: fmpq_mat, height: int) -> fmpq_mat:
    return fmpq_mat(columns.tolist() + [[0] * columns.ncols()] * (height - columns.nrows()))
