"""What `reach` is asked, as one value for the search and the checker."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._model.model import Model


@dataclass(frozen=True, eq=False)
class Limit:
    """A function of the plant's states stays between `low` and `high`, from step `first` to step `last`."""

    name: str
    quantity: Graph
    low: float
    high: float
    first: int = 0
    last: float = math.inf

    @property
    def is_permanent(self) -> bool:
        return self.first == 0 and self.last == math.inf


@dataclass(frozen=True, eq=False)
class Specification:
    """From all of `initial`, does the loop stay within `bounds` and its `limits`, and out of each box to `avoid`?

    With `steps`, only so many are in question. Without, the loop must also converge or, if it cannot, settle.
    A box has a row (low, high) for each state.
    """

    model: Model
    initial: Floats
    bounds: Floats
    avoid: Floats
    limits: tuple[Limit, ...] = ()
    steps: int | None = None

    @classmethod
    def within(cls, model: Model, bounds: Floats) -> Specification:
        """Only the bounds, for wherever the loop may start."""
        return cls(model, bounds, bounds, np.zeros((0, model.n_states, 2)))

    @property
    def last_timed_step(self) -> int:
        """From this step on, only the permanent limits hold; or nothing is asked at all."""
        if self.steps is not None:
            return self.steps
        return int(max((limit.last for limit in self.limits if not limit.is_permanent), default=0))

    def shrunk(self, share: float) -> Floats:
        """The initial box, scaled about its centre."""
        if share >= 1:
            return self.initial
        low, high = self.initial.T
        margin = (1 - share) * (high - low) / 2
        return np.stack([low + margin, np.maximum(high - margin, low + margin)], axis=1)
