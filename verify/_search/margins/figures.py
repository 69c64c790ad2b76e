"""Which change to try next for one margin. Each margin is a method of the one scheduler."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from verify._search.margins.trials import Proved, Trial
from verify._search.method import Method
from verify._work import SECOND

# A trial is put aside after this work, or this share of all that its margin has had. Round guesses.
_FIRST_WORK, _SHARE = 3 * SECOND, 0.4
# A margin is sought up to this share short of where the loop fails, and is refined to about the same.
SHORT = 0.012
_DIGITS, _LEAST_SHARE = 4, 2**-10


class Figure(Method):
    """`value` is the most that is proved. `failure` says why the nearest change beyond it is not."""

    def __init__(self, name: str, trial_for: Callable[[Any], Trial], report: Callable[[str], None]) -> None:
        self.name, self._trial_for, self._report = name, trial_for, report
        self.value: Any = None
        self.proofs: dict[Any, Proved] = {}
        self.failure: str | None = None
        self._trials: dict[Any, Trial] = {}
        self._work = 0.0

    @property
    def _allowance(self) -> float:
        return max(_FIRST_WORK, _SHARE * self._work)

    def _work_on(self, value: Any) -> float:
        return self._trials[value].work if value in self._trials else 0.0

    def standing(self, value: Any) -> str | None:
        return self._trials[value].standing if value in self._trials else None

    def _try(self, value: Any, until: float) -> Trial:
        """What a trial has proved is kept, even if the search is stopped just then."""
        if value not in self._trials:
            self._trials[value] = self._trial_for(value)
        trial, before = self._trials[value], self._trials[value].work
        try:
            trial.run(until)
        finally:
            self._work += trial.work - before
            if trial.proved:
                self.value, self.proofs[value] = value, trial.proved
            if trial.proved or trial.failure:
                del self._trials[value]
        if trial.proved:
            self._report(f"{self.name}: proved with {trial.proved.change}")
        self.failure = trial.failure or self.failure
        return trial


class Steps(Figure):
    """Whole numbers in turn from 0, up to what `most` gives once 0 is proved."""

    def __init__(self, most: Callable[[], int], *others: Any) -> None:
        super().__init__(*others)
        self._most = most

    def step(self) -> None:
        if self.value is not None and self.value >= self._most():
            self.is_finished = True
            return
        steps = 0 if self.value is None else self.value + 1
        self.is_finished = bool(self._try(steps, self._work_on(steps) + self._allowance).failure)


@dataclass(frozen=True)
class Way:
    """From one size of a change to another: a number, or both ends of a range. Only a way from 0 is not geometric."""

    start: tuple[float, ...]
    end: tuple[float, ...]

    def at(self, share: float) -> tuple[float, ...]:
        """Rounded towards the start to a few digits, so that the figure that is printed is the one that is proved."""
        found = []
        for start, end in zip(self.start, self.end, strict=True):
            value = start * (end / start) ** share if start else end * share
            digits = Context(_DIGITS, ROUND_FLOOR if end > start else ROUND_CEILING)
            found.append(start if value == start else float(digits.create_decimal(repr(value))))
        return tuple(found)

    def is_short(self, first: float, second: float) -> bool:
        return all(
            math.isclose(one, other, rel_tol=max(_slack(other), 2e-3) if start else SHORT)
            for start, one, other in zip(self.start, self.at(first), self.at(second), strict=True)
        )


def _slack(factor: float) -> float:
    """A factor near 1 is resolved more finely."""
    return min(SHORT, abs(math.log(factor)) / 20)


def short_of(factor: float) -> float:
    """A factor just nearer to 1."""
    return float(factor * (1 + _slack(factor)) ** (1 if factor < 1 else -1))


class Ladder(Figure):
    """Bisects each of its `ways` in turn, which start from the value that is then proved.

    A trial that takes too long is put aside for a nearer one, and taken up again once the margin has had enough work.
    """

    def __init__(self, ways: Callable[[Figure], Iterator[Way]], *others: Any) -> None:
        super().__init__(*others)
        self._ways = ways(self)
        self._way: Way | None = None

    def step(self) -> None:
        if self._way is None:
            self._way, self._trials = next(self._ways, None), {}
            self._reached, self._failed, self._aside = 0.0, math.inf, list[float]()
            self.is_finished = self._way is None
        elif (share := self._next_share(way := self._way)) is None:
            self._way = None
        else:
            trial = self._try(way.at(share), max(self._allowance, 1.5 * self._work_on(way.at(share))))
            self._reached = share if trial.proved else self._reached
            self._failed = share if trial.failure else self._failed
            self._aside = [each for each in {*self._aside, share} if self._reached < each < self._failed]
            self._trials = {key: each for key, each in self._trials.items() if key in map(way.at, self._aside)}
            self.proofs = {key: proof for key, proof in self.proofs.items() if key == self.value}

    def _next_share(self, way: Way) -> float | None:
        nearest = min([self._failed, *self._aside])
        if self._aside and self._work_on(way.at(nearest)) < self._allowance / 2:
            return nearest
        if self.value is None and nearest < math.inf:
            share = nearest / (2 if self._aside else 8)
            if share >= _LEAST_SHARE and way.at(share) != way.start:
                return share
            return nearest if self._aside else None
        if way.is_short(self._reached, min(nearest, 1)) and (self.value or way.at(0.5) == way.start):
            return None
        return 1.0 if nearest == math.inf and self._reached else (self._reached + min(nearest, 1)) / 2
