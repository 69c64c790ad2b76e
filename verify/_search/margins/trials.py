"""Attempts to prove the claim for one changed loop. Each can be put aside, and taken up again."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from torch_sa._shared import Floats
from verify._check.disk.conditions import CheckedDisk
from verify._check.flow.reach import CheckedReach
from verify._check.region import Ending
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._runtime.deadline import Deadline, OutOfTime
from verify._search import reasons
from verify._search.flow.reach import ReachSearch
from verify._search.margins.storage import StorageSearch
from verify._search.methods import Verification, only_global
from verify._search.state import Found, Search
from verify._work import pay, spent

_ONLY_SETTLES = "the loop is proved to settle in a box, but not to converge"


@dataclass(frozen=True, eq=False)
class Proved:
    """What the checker confirmed of a loop, and the words for how that differs from the one given."""

    proof: CheckedReach | Found | CheckedDisk
    loop: ClosedLoop
    change: str

    @property
    def ending(self) -> Ending:
        if isinstance(self.proof, CheckedDisk):
            return Ending.EQUILIBRIUM
        ended = self.proof.checked.region if isinstance(self.proof, Found) else self.proof.core
        assert ended is not None
        return ended.ending


class Trial(ABC):
    """It has ended once `proved` or `failure` is set. Until then, `standing` may say how far it has come."""

    proved: Proved | None = None
    failure: str | None = None
    standing: str | None = None
    work: float = 0.0

    @abstractmethod
    def run(self, until: float) -> None:
        """Go on until the end, or until `work` has reached so much."""


class _Allowance(Deadline):
    """Also ends a search at a count of its own work."""

    def __init__(self, outer: Deadline) -> None:
        self._outer, self.until, self.used = outer, math.inf, 0

    def remaining(self) -> float:
        self.used = max(self.used, spent())
        if self.used > self.until:
            raise OutOfTime
        return self._outer.remaining()


class _Searched(Trial):
    """A whole search of `reach` or `verify`, which counts its own work. `must_converge` rules out a mere bound."""

    def __init__(self, specification: Specification, change: str, must_converge: bool, call: Call) -> None:
        self._specification, self._change, self._must_converge = specification, change, must_converge
        self._allowance = _Allowance(call.deadline)
        self._call = replace(
            call, deadline=self._allowance, on_line=lambda _: None, on_gain=lambda: None, narrows=False
        )

    def run(self, until: float) -> None:
        self._allowance.until = until
        proof, reason, cause = self._search()
        if proof:
            found = Proved(proof, self._specification.model, self._change)
            is_enough = not (self._must_converge and found.ending is Ending.ULTIMATE_BOUND)
            self.proved, self.failure = (found, None) if is_enough else (None, _ONLY_SETTLES)
        elif cause not in (reasons.OUT_OF_TIME, reasons.INTERRUPTED):
            self.failure = reason
        before, self.work = self.work, self._allowance.used
        if cause == reasons.INTERRUPTED:
            raise KeyboardInterrupt
        pay(self.work - before)

    @abstractmethod
    def _search(self) -> tuple[CheckedReach | Found | None, str, str | None]:
        """The proof of the whole claim if there is one, the reason, and what stopped the search if it may go on."""


class _WholeBox(ReachSearch):
    """It ends when the whole box fails, since no part of it is wanted. Under a disturbance later tries may pass."""

    @property
    def stage(self) -> str:
        return self._stage

    def step(self) -> None:
        super().step()
        self.is_finished |= bool(self._failing) or (self.falls_short and not self.specification.model.is_disturbed)


class BoxTrial(_Searched):
    def __init__(self, specification: Specification, guess: Floats, point: Floats | None, *others: Any) -> None:
        super().__init__(specification, *others)
        self._reach = _WholeBox(specification, guess, point, self._call)

    def _search(self) -> tuple[CheckedReach | None, str, str | None]:
        checked, reason = self._reach.run()
        self.standing = f"its proof was still {self._reach.stage}"
        return checked if checked and checked.certified else None, reason, self._reach.cause


class GlobalTrial(_Searched):
    def __init__(self, specification: Specification, point: Floats, *others: Any) -> None:
        super().__init__(specification, *others)
        asked = Specification.within(specification.model, specification.bounds, point)
        self._whole = Verification(Search(asked, call=self._call), "auto")

    def _search(self) -> tuple[Found | None, str, str | None]:
        with only_global():
            reason, search = self._whole.run(), self._whole.search
        found = search.history[-1] if search.history and search.history[-1].checked.region.is_global else None
        self.standing = next(iter(search.remarks), None)
        return found, self.standing or reason, self._whole.cause


class StorageTrial(Trial):
    def __init__(self, search: StorageSearch, loop: ClosedLoop, change: str) -> None:
        self._search, self._loop, self._change = search, loop, change

    def run(self, until: float) -> None:
        search, begun = self._search, spent() - self.work
        while not (search.checked or search.failure) and self.work < until:
            search.step()
            self.work = spent() - begun
        self.proved = Proved(search.checked, self._loop, self._change) if search.checked else None
        self.failure = search.failure


class InTurn(Trial):
    """The second is begun if the first fails."""

    def __init__(self, first: Trial, second: Trial) -> None:
        self._first, self._second = first, second

    def run(self, until: float) -> None:
        first, second = self._first, self._second
        try:
            if not first.failure:
                first.run(until)
            if first.failure:
                second.run(until - first.work)
        finally:
            self.proved, self.failure, self.work = (
                first.proved or second.proved,
                second.failure,
                first.work + second.work,
            )


class Refused(Trial):
    """One that cannot be begun."""

    def __init__(self, failure: str) -> None:
        self.failure = failure

    def run(self, until: float) -> None:
        pass
