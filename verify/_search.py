"""The state of one call of `verify`: the question, and the best checked answer so far."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch_sa._graph.nodes import Floats
from verify._check.certificate import Certificate, Rejected
from verify._check.checker import check
from verify._check.lifting import Rest
from verify._loop.behaviour import Behaviour
from verify._region import Region
from verify._result import Round
from verify._sos.solvers import Solver, SolverFailure


@dataclass(eq=False)
class Search:
    """`bounds` has shape (n, 2), with infinite entries where the user set none."""

    behaviour: Behaviour
    bounds: Floats
    degree: int | None
    solver: Solver
    report: Callable[[str], None]
    started: float
    history: list[Round] = field(default_factory=list)
    failure: str | None = None
    rejection: str | None = None
    counterexample: str | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def rest(self) -> Rest:
        return self.behaviour.rest

    @property
    def limits(self) -> Floats:
        """The bounds on the deviation from the equilibrium."""
        return self.bounds - self.rest.state[:, None]

    @property
    def volume(self) -> float:
        return self.history[-1].volume if self.history else -1.0

    def offer(self, certificate: Certificate, description: str) -> bool:
        """Whether the checker accepts the certificate. It becomes the answer if its region is the largest so far."""
        self.solver.remaining()
        try:
            region = Region(check(certificate))
        except Rejected as fault:
            self.rejection = str(fault)
            self.report(f"{description}: refused by the checker, as {fault}")
            return False
        if region.volume > self.volume:
            self.history.append(Round(region.volume, time.monotonic() - self.started, description, region))
            self.report(f"{description}: " + ("globally stable" if region.is_global else f"volume {region.volume:.4g}"))
        return True

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """A part of the search. A failure of the solver ends it, and is kept for the result's reason."""
        self.solver.remaining()
        self.report(description)
        try:
            yield
        except SolverFailure as error:
            self.failure = str(error)
            self.report(f"the solver gave up: {error}")
        except Rejected as fault:
            self.rejection = str(fault)
