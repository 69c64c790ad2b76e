"""The state of one call of `verify`: the question, and the best checked answer so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf

from numpy.linalg import LinAlgError

from torch_sa._graph.nodes import Floats
from verify._check.certificate import Certificate, Rejected, Tiling
from verify._check.checker import check
from verify._check.lifting import Rest
from verify._loop.behaviour import Behaviour
from verify._memory import TooLarge
from verify._result import Round
from verify._sos.solvers import Solver, SolverFailure
from verify._workers import Workers


@dataclass(eq=False)
class Search:
    """`bounds` has shape (n, 2), with infinite entries where the user set none."""

    behaviour: Behaviour
    bounds: Floats
    degree: int | None
    solver: Solver
    workers: Workers
    report: Callable[[str], None]
    started: float
    history: list[Round] = field(default_factory=list)
    failure: str | None = None
    rejection: str | None = None
    oversized: str | None = None
    counterexample: str | None = None
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def rest(self) -> Rest:
        return self.behaviour.rest

    @property
    def limits(self) -> Floats:
        """The bounds on the deviation from the equilibrium."""
        return self.bounds - self.rest.state[:, None]

    @property
    def lifted_size(self) -> int:
        """The states, neurons and products, which is about the least Gram block of the lifted method."""
        return len(self.bounds) + sum(map(len, self.rest.units))

    @property
    def volume(self) -> float:
        return self.history[-1].volume if self.history else -1.0

    def offer(self, certificate: Certificate | Tiling, description: str) -> bool:
        """Whether the checker accepts the certificate. It becomes the answer if its region is the largest so far."""
        self.solver.remaining()
        try:
            entry = Round._of(check(certificate, self.workers.examine), self.started, description)
        except Rejected as fault:
            self.rejection = str(fault)
            self.report(f"{description}: refused by the checker, as {fault}")
            return False
        if entry.volume > self.volume:
            self.history.append(entry)
            self.report(
                f"{description}: " + (f"volume {entry.volume:.4g}" if entry.volume < inf else "globally stable")
            )
        return True

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """A part of the search. A numerical failure or a lack of memory ends it, and is kept for the reason."""
        self.solver.remaining()
        self.report(description)
        try:
            yield
        except TooLarge as error:
            self.oversized = self.oversized or str(error)
            self.report(f"skipped, as {error}")
        except (SolverFailure, ArithmeticError, LinAlgError, MemoryError) as error:
            self.failure = str(error) or type(error).__name__
            self.report(f"the solver gave up: {error}")
        except Rejected as fault:
            self.rejection = str(fault)
