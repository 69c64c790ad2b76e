"""The search for the largest dilation at which a program succeeds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from verify._search.agenda import Task
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.stepping import Solve
from verify._search.sos.solvers import NoSolution


@dataclass(frozen=True)
class Bisection:
    """Seeks the largest factor, up to `most`, at which `attempt` succeeds: by ever longer strides from 1 at first."""

    attempt: Callable[[float], bool]
    most: float
    work: float
    precision: float = SETTINGS.precision
    then: Task | None = None
    least: float = 1e-9
    good: float = 0.0
    bad: float = math.inf
    trials: int = 0
    is_answered: bool = False

    def __call__(self) -> Task | None:
        most, stride = min(self.most, SETTINGS.largest_dilation), 2.0**self.trials
        factor = min(most, max(self.good * stride, 1.0)) if self.bad == math.inf else self.bad / stride
        factor, failure = math.sqrt(self.good * self.bad) if self.good > 0 and self.bad < math.inf else factor, None
        try:
            holds = self.attempt(factor)
        except NoSolution as error:
            holds, failure = False, error
        good, bad = (factor, self.bad) if holds else (self.good, factor)
        later = replace(self, good=good, bad=bad, trials=self.trials + 1, is_answered=self.is_answered or not failure)
        if good < most and bad > max(self.precision * good, self.least) and later.trials < SETTINGS.trials:
            return Solve(later, self.work)
        if failure and not later.is_answered:
            raise failure
        return self.then
