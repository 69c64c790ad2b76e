"""What belongs to one call. A search may outlive it, and go on in another."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from verify._runtime.deadline import Deadline
from verify._runtime.workers import Workers

T = TypeVar("T")
U = TypeVar("U")


@dataclass(eq=False)
class Call:
    """`on_line` takes each line of progress, and `on_gain` is told of each better result.

    A caller that asks only whether the box is proved turns off `narrows`, and gets the first ultimate bound found.
    """

    deadline: Deadline = field(default_factory=Deadline)
    workers: Workers = field(default_factory=Workers)
    on_line: Callable[[str], None] = lambda _: None
    on_gain: Callable[[], None] = lambda: None
    started: float = field(default_factory=time.monotonic)
    narrows: bool = True

    def report(self, line: str) -> None:
        self.on_line(line)

    def test_cells(self, test: Callable[[T], U], batches: Iterable[T]) -> Iterator[U]:
        return self.workers.test_cells(test, batches)

    def renew(self, other: Call) -> None:
        """Become the other call, for all that hold this one or its methods."""
        vars(self).update(vars(other))
