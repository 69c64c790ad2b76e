"""The state of one call of `verify`: the question, and the best checked answer so far."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from math import inf

import numpy as np
from numpy.linalg import LinAlgError

from torch_sa._shared import Floats
from verify._check.certificate import Certificate, Rejected
from verify._check.checker import Checked, check
from verify._check.loop import ShiftedLoop, shifted_loop
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._runtime.memory import TooLarge
from verify._runtime.workers import Workers
from verify._search.linearisation import Linearisation
from verify._search.sos.solvers import Solver, SolverFailure
from verify._work import Work


@dataclass(frozen=True, eq=False)
class Found:
    """A checked certificate, found `seconds` after the search began."""

    checked: Checked
    volume: float
    seconds: float
    description: str


@dataclass(eq=False)
class Search:
    """`history` holds the regions in order of rising volume. `earlier_seconds` are those of the calls before this."""

    specification: Specification
    degree: int | None = None
    solver: Solver = field(default_factory=Solver)
    call: Call = field(default_factory=Call)
    history: list[Found] = field(default_factory=list)
    earlier_seconds: float = 0.0
    counter: Work = field(default_factory=Work)
    obstacle: str | None = None
    failure: str | None = None
    rejection: str | None = None
    oversized: str | None = None
    counterexample: str | None = None
    unstable_slopes: str | None = None
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(shifted_loop(self.specification))

    @cached_property
    def unproved_equilibrium(self) -> str | None:
        """Why the checker cannot enclose the equilibrium of the question's graph, if it cannot."""
        try:
            shifted_loop(self.specification)
        except Rejected as fault:
            return str(fault)
        return None

    @property
    def is_plain(self) -> bool:
        """Whether every method applies: the loop is its graph, and has a proved equilibrium."""
        return self.specification.model.is_plain and self.unproved_equilibrium is None

    @property
    def loop(self) -> ShiftedLoop:
        return self.linearisation.loop

    @property
    def bounds(self) -> Floats:
        return self.specification.bounds

    @property
    def at_rest(self) -> np.ndarray:
        """The states after the plant's that `bounds` leave out. A loop starts with these at zero."""
        is_own = np.arange(len(self.bounds)) < self.specification.model.n_plant_states
        return np.asarray(~is_own & np.isinf(self.bounds).all(axis=1))

    @property
    def limits(self) -> Floats:
        """The bounds on the deviation from the equilibrium."""
        return self.bounds - self.loop.equilibrium[:, None]

    @property
    def lifted_size(self) -> int:
        """The states, neurons and products, which is about the least Gram block of the lifted method."""
        return len(self.bounds) + sum(map(len, self.loop.units))

    @property
    def volume(self) -> float:
        return self.history[-1].volume if self.history else -1.0

    @property
    def workers(self) -> Workers:
        return self.call.workers

    def report(self, line: str) -> None:
        self.call.report(line)

    def offer(self, certificate: Certificate, description: str) -> bool:
        """Whether the checker accepts the certificate. It becomes the answer if its region is the largest so far."""
        try:
            checked = check(certificate, self.specification, self.workers.test_cells)
        except Rejected as fault:
            self.rejection = str(fault)
            self.report(f"{description}: refused by the checker, as {fault}")
            return False
        self.keep(checked, description)
        return True

    def keep(self, checked: Checked, description: str, includes: Checked | None = None) -> None:
        """A region that `includes` the best one replaces it, and is no smaller, whatever their samples say."""
        if checked.region.volume > self.volume or (self.history and self.history[-1].checked is includes):
            volume = max(checked.region.volume, self.volume)
            seconds = self.earlier_seconds + time.monotonic() - self.call.started
            smaller = [found for found in self.history if found.volume < volume]
            self.history = [*smaller, Found(checked, volume, seconds, description)]
            self.report(f"{description}: " + (f"volume {volume:.4g}" if volume < inf else "proved from every state"))

    @contextmanager
    def stage(self, description: str = "") -> Iterator[None]:
        """A part of the search. A numerical failure or a lack of memory ends it, and is kept for the reason."""
        if description:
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
