"""The choice of a solver, within the memory and the time at hand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from verify._runtime import memory
from verify._runtime.deadline import Deadline, OutOfTime
from verify._search.sos import worker

# Above this, the default choice moves from Clarabel to SCS.
_CLARABEL_BYTES = 1e9
# A rough cost of one solve on one core. It only decides which programs are worth starting.
_SECONDS_AT_BLOCK_45 = 2.5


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


class Solver:
    """A solver by name, or for None the one that suits each problem's size, until a deadline."""

    def __init__(self, name: str | None = None, deadline: Deadline | None = None) -> None:
        self.name = None if name is None else _known(name)
        self._deadline = deadline or Deadline()

    def affords(self, block: int, solves: int) -> bool:
        """Whether so many solves with a dense block of this size are likely to end in time."""
        return solves * _SECONDS_AT_BLOCK_45 * (block / 45) ** 5 <= self._deadline.remaining()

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
        seconds = self._deadline.remaining()
        try:
            # The solver's own limit comes early enough for its last iterate to be checked.
            replies = worker.call([(name, vars(problem), min(0.8 * seconds, 1e9)) for problem in problems], seconds)
        except TimeoutError:
            raise OutOfTime from None
        answers = []
        for problem, reply in zip(problems, replies, strict=True):
            if isinstance(reply, str):
                raise SolverFailure(f"{name} failed: {reply}")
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
