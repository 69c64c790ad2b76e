"""The choice of a solver, within the memory at hand, and the count of its work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from verify._runtime import memory
from verify._search.sos import worker
from verify._work import SECOND, pay

# Above this, the default choice moves from Clarabel to SCS.
_CLARABEL_BYTES = 1e9


class SolverFailure(Exception):
    """The solver gave no usable answer."""


class NoSolution(SolverFailure):
    """The solver ran, but what it returned is no solution; the program may have none."""


@dataclass(frozen=True, eq=False)
class Conic:
    """The problem that `backends` describes."""

    matrix: Any
    right: NDArray[np.float64]
    gain: NDArray[np.float64]
    free: int
    nonnegative: int
    blocks: list[int]
    precision: float
    goal: list[Any] | None = None


def clarabel_bytes(blocks: list[int]) -> float:
    """Clarabel holds each block's scaling as a dense matrix over its triangle."""
    return 53.0 * sum((size * (size + 1) // 2) ** 2 for size in blocks)


def work_of_block(size: int) -> float:
    """About that of a solve with one dense block. It only announces a program, and decides whether to start it."""
    return 2.5 * SECOND * (size / 45) ** 5


def work_of_iteration(blocks: list[int], name: str = "SCS") -> float:
    """Fitted to benchmark cases. SCS takes each block's eigenvalues, and the others factorise over its triangle."""
    sizes = np.array(blocks, dtype=float)
    entries = sizes * (sizes + 1) / 2
    return float((sizes**2 * (110 + 0.3 * sizes) if name == "SCS" else entries**2 * (70 + 0.01 * entries)).sum())


class Solver:
    """A solver by name, or for None the one that suits each problem's size."""

    def __init__(self, name: str | None = None) -> None:
        self.name = None if name is None else _known(name)

    def solve(self, problems: Sequence[Conic]) -> list[tuple[NDArray[np.float64], str]]:
        """Each problem's solution and status. The problems are solved side by side if memory allows."""
        needs = [clarabel_bytes(problem.blocks) for problem in problems]
        if len(problems) > 1 and sum(needs) > _CLARABEL_BYTES:
            return [answer for problem in problems for answer in self.solve([problem])]
        name = self.name or ("CLARABEL" if sum(needs) <= _CLARABEL_BYTES and not problems[0].goal else "SCS")
        if name == "CLARABEL" and sum(needs) > memory.available():
            raise SolverFailure(
                f"a Gram block of size {max(problems[0].blocks)} would take Clarabel about {sum(needs) / 1e9:.0f} GB; "
                "leave solver unset, or use 'SCS'"
            )
        replies = worker.call([(name, vars(problem)) for problem in problems])
        answers = []
        for problem, reply in zip(problems, replies, strict=True):
            if isinstance(reply, str):
                raise SolverFailure(f"{name} failed: {reply}")
            pay(
                (reply[2] + 2)
                * (work_of_iteration(problem.blocks, name) + problem.matrix.nnz * (10 if name == "SCS" else 200))
            )
            answers.append((reply[0], f"{name} ({reply[1]})"))
            if reply[0].shape != problem.gain.shape or not np.isfinite(reply[0]).all():
                raise NoSolution(f"{name} returned no finite solution ({reply[1]})")
        return answers


def _known(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"solver must be a name such as 'CLARABEL', 'SCS' or 'MOSEK', not {name!r}")
    if name.upper() not in ("CLARABEL", "SCS"):
        import cvxpy
        from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

        usable = [
            installed
            for installed in cvxpy.installed_solvers()
            if {"PSD", "SvecPSD"}
            & {cone.__name__ for cone in getattr(SOLVER_MAP_CONIC.get(installed), "SUPPORTED_CONSTRAINTS", ())}
        ]
        if name.upper() not in usable:
            raise ValueError(
                f"solver {name!r} is not an installed semidefinite solver; choose from {', '.join(usable)}"
            )
    return name.upper()
