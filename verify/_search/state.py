"""The state of one call of `verify`: the question, and the best checked answer so far."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from threading import Lock

import numpy as np
from numpy.linalg import LinAlgError

from torch_sa._shared import Floats
from verify._check.certificate import Certificate, Rejected
from verify._check.checker import Checked, check
from verify._check.loop import ShiftedLoop, shifted_loop
from verify._model.specification import Specification
from verify._runtime.deadline import Deadline
from verify._runtime.memory import TooLarge
from verify._runtime.workers import Workers
from verify._search.linearisation import Linearisation
from verify._search.sos.solvers import Solver, SolverFailure

_COUNTING = Lock()


@dataclass(frozen=True, eq=False)
class Answer:
    """A checked certificate, found `seconds` after the search began."""

    checked: Checked
    seconds: float
    description: str


@dataclass(eq=False)
class Search:
    """`history` holds the answers in order of rising volume. The first `n_plant_states` states are the plant's."""

    specification: Specification
    degree: int | None
    deadline: Deadline
    solver: Solver
    workers: Workers
    report: Callable[[str], None]
    started: float
    n_plant_states: int | None = None
    history: list[Answer] = field(default_factory=list)
    work: int = 0
    on_gain: Callable[[], None] | None = None
    on_prediction: Callable[[float], None] | None = None
    obstacle: str | None = None
    failure: str | None = None
    rejection: str | None = None
    oversized: str | None = None
    counterexample: str | None = None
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
        is_own = np.arange(len(self.bounds)) < (self.n_plant_states or len(self.bounds))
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
        return self.history[-1].checked.region.volume if self.history else -1.0

    def spend(self, units: float) -> None:
        """Count work, from any thread. Raises `OutOfTime` if the call must stop."""
        with _COUNTING:
            self.work += int(units)
        self.deadline.remaining()

    def offer(self, certificate: Certificate, description: str) -> bool:
        """Whether the checker accepts the certificate. It becomes the answer if its region is the largest so far."""
        self.deadline.remaining()
        try:
            checked = check(certificate, self.specification, self.workers.test_cells)
        except Rejected as fault:
            self.rejection = str(fault)
            self.report(f"{description}: refused by the checker, as {fault}")
            return False
        self.keep(checked, description)
        return True

    def keep(self, checked: Checked, description: str, includes: Checked | None = None) -> None:
        """A region that `includes` the best one replaces it, whatever their sampled volumes say."""
        volume = checked.region.volume
        if volume > self.volume or (self.history and self.history[-1].checked is includes):
            smaller = [answer for answer in self.history if answer.checked.region.volume < volume]
            self.history = [*smaller, Answer(checked, time.monotonic() - self.started, description)]
            self.report(f"{description}: " + (f"volume {volume:.4g}" if volume < inf else "globally stable"))
            if self.on_gain:
                self.on_gain()

    def predict(self, volume: float) -> None:
        """Say what the next piece of work is meant to reach."""
        if self.on_prediction:
            self.on_prediction(volume)

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """A part of the search. A numerical failure or a lack of memory ends it, and is kept for the reason."""
        self.deadline.remaining()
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
