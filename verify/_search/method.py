"""What the scheduler needs of a search: explicit state, which advances by steps of counted work."""

from __future__ import annotations

from abc import ABC, abstractmethod


class Method(ABC):
    """A search that reads no clock, so that it takes the same steps on every run."""

    name: str
    is_finished: bool = False

    @abstractmethod
    def step(self) -> None:
        """Do one small piece of work, and pay for it. A step that is cut short may be taken again."""

    @property
    def next_work(self) -> float:
        """About the work of the next step, where that is large."""
        return 0.0

    @property
    def prospect(self) -> float:
        """The volume that the work in hand is predicted to reach, or 0 without a prediction."""
        return 0.0
