"""A method whose state is the tuple of calls that it has yet to make."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from verify._search.method import Method
from verify._search.state import Search

# A call, with its arguments bound, that returns the call to follow it. It changes none of those arguments.
Task: TypeAlias = "Callable[[], Task | None]"


class Agenda(Method):
    """`tasks` has the next call of each stage. A stage ends when a call returns None, or fails numerically."""

    def __init__(self, search: Search, *tasks: Task) -> None:
        self.search, self.tasks = search, tasks

    def step(self) -> None:
        following = None
        with self.search.stage():
            following = self.tasks[0]()
        tasks = (following, *self.tasks[1:]) if following else self.tasks[1:]
        self.tasks, self.is_finished = tasks, not tasks
