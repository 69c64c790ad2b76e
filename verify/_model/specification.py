"""What is asked of a loop, as one value for the search and the checker."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._model.loop import ClosedLoop, identical


@dataclass(frozen=True, eq=False)
class Limit:
    """A quantity stays between `low` and `high`, from step `first` to step `last`.

    Its graph reads the plant's states. A *wide* one goes on to read all the loop's states at the latest sample, the
    parameters, and that step's disturbances; the input that the controller sends is a function of these.
    """

    name: str
    quantity: Graph
    low: float
    high: float
    first: int = 0
    last: float = math.inf

    @property
    def is_permanent(self) -> bool:
        return self.first == 0 and self.last == math.inf

    @property
    def is_late(self) -> bool:
        """Whether it begins after the start, and then holds for ever."""
        return self.first > 0 and self.last == math.inf

    def is_same(self, other: Limit) -> bool:
        numbers = [(limit.low, limit.high, limit.first, limit.last) for limit in (self, other)]
        return numbers[0] == numbers[1] and identical(self.quantity, other.quantity)


@dataclass(frozen=True, eq=False)
class Specification:
    """From all of `initial`, does the loop stay within `bounds` and its `limits`, and out of each box to `avoid`?

    With `steps`, only so many are in question. Without, the loop must also converge or, if it cannot, settle;
    unless `converge` is false.

    A box has a row (low, high) for each state. `verify` asks from how much of the bounds the loop converges, and
    gives the `equilibrium`, a guess in floating point which the checker refines.
    """

    model: ClosedLoop
    initial: Floats
    bounds: Floats
    avoid: Floats
    limits: tuple[Limit, ...] = ()
    steps: int | None = None
    equilibrium: Floats = field(default_factory=lambda: np.zeros(0))
    converge: bool = True

    @classmethod
    def within(cls, model: ClosedLoop, bounds: Floats, equilibrium: Floats | None = None) -> Specification:
        """Only the bounds, for wherever the loop may start."""
        point = np.zeros(0) if equilibrium is None else equilibrium
        return cls(model, bounds, bounds, np.zeros((0, model.n_states, 2)), equilibrium=point)

    def differences(self, other: Specification) -> list[str]:
        """What differs, by exact comparison. The order of the boxes to avoid and of the limits does not count."""
        sides = (self.limits, other.limits), (other.limits, self.limits)
        agreements = {
            "loop": identical(self.model, other.model),
            "initial": np.array_equal(self.initial, other.initial),
            "bounds": np.array_equal(self.bounds, other.bounds),
            "avoid": {tuple(box.flat) for box in self.avoid} == {tuple(box.flat) for box in other.avoid},
            "require": all(any(map(limit.is_same, theirs)) for ours, theirs in sides for limit in ours),
            "steps": self.steps == other.steps,
            "converge": self.converge == other.converge,
            "equilibrium": np.array_equal(self.equilibrium, other.equilibrium),
        }
        return [key for key, agrees in agreements.items() if not agrees]

    @property
    def last_timed_step(self) -> int:
        """From this step on, the limits are those that hold for ever; or nothing is asked at all."""
        if self.steps is not None:
            return self.steps
        return int(max((limit.first if limit.last == math.inf else limit.last for limit in self.limits), default=0))

    @property
    def has_wide_limits(self) -> bool:
        return any(limit.quantity.n_inputs > self.model.n_plant_states for limit in self.limits)

    def measure(
        self, limit: Limit, states: Floats, values: Floats | None = None, sampled: Floats | None = None
    ) -> Floats:
        """The quantity in floating point, for rows of states. By default they are samples, under the middle values."""
        model, n = self.model, self.model.n_plant_states
        if limit.quantity.n_inputs <= n:
            return limit.quantity(states[..., :n])[..., 0]
        values = np.r_[model.parameters, model.disturbances].mean(axis=1) if values is None else values
        parts = states[..., :n], states if sampled is None else sampled, values
        rows = [np.broadcast_to(part, (*states.shape[:-1], part.shape[-1])) for part in parts]
        return limit.quantity(np.concatenate(rows, axis=-1))[..., 0]

    def shrunk(self, share: float) -> Floats:
        """The initial box, scaled about its centre."""
        if share >= 1:
            return self.initial
        low, high = self.initial.T
        margin = (1 - share) * (high - low) / 2
        return np.stack([low + margin, np.maximum(high - margin, low + margin)], axis=1)
