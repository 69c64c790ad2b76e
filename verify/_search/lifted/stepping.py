"""What the regional and the global search share: which programs are affordable, and the work of the next step."""

from __future__ import annotations

import math
from dataclasses import dataclass

from verify._runtime.memory import available
from verify._search.agenda import Agenda, Task
from verify._search.lifted.relaxation import Relaxation
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.positivity import gram_bytes
from verify._search.sos.solvers import work_of_block


@dataclass(frozen=True)
class Solve:
    """A task that solves a program for about so much work."""

    task: Task
    work: float

    def __call__(self) -> Task | None:
        return self.task()


class Programs(Agenda):
    """A step solves about one program."""

    name = "lifted"

    @property
    def next_work(self) -> float:
        return self.tasks[0].work if self.tasks and isinstance(self.tasks[0], Solve) else 0.0

    def affords(self, relaxation: Relaxation, solves: int, block: int = 0) -> bool:
        """Whether so many solves are worth starting. Without a `block`, judged before any lifting."""
        n, size = len(self.search.bounds), self.search.lifted_size
        dense = math.comb(size, relaxation.degree // 2) * relaxation.dense
        block = block or max(math.comb(n + relaxation.state_degree, n) - 1 + size - n, dense)
        is_asked = self.search.degree == relaxation.degree > 2
        return (is_asked or solves * work_of_block(block) <= SETTINGS.most_work) and gram_bytes(block) <= available()
