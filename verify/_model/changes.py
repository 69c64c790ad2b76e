"""A loop that is changed at the controller's output: by a gain, a delay, wider ranges, or a signal that is added."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from torch import Tensor

from torch_sa._shared import Affine, Builder, Floats, Graph, Slots
from verify._model.closing import driven_loop, used_inputs
from verify._model.loop import ClosedLoop
from verify._model.plants.delay import undelayed
from verify._model.plants.plant import Plant
from verify._model.plants.uncertainty import Uncertainty
from verify._model.specification import Limit, Specification


@dataclass(frozen=True)
class Change:
    """Each input gets its own constant factor within `gain`, and waits `delay` further steps.

    The plant's stated ranges are widened by the factor `tolerance` about their middles.
    """

    gain: tuple[float, float] | None = None
    delay: int = 0
    tolerance: float = 1.0

    def __str__(self) -> str:
        if self.gain:
            return "each of the controller's outputs times its own constant in [{!r}, {!r}]".format(*self.gain)
        if self.delay:
            return f"the controller's output delayed by {self.delay} further step{'s' * (self.delay > 1)}"
        if self.tolerance != 1:
            return f"each stated range {self.tolerance!r} times as wide about its middle"
        return "no change"

    def of_plant(self, plant: Plant) -> Plant:
        """A copy to close. The factors are parameters after the plant's own, and further inputs wait after its own."""
        other, n, stated = copy.copy(plant), plant._n_own_states, plant._uncertainty
        other.dynamics, other.output = undelayed(plant.dynamics), undelayed(plant.output)
        other.n_states, other.names, other.delay = n, plant.names and plant.names[:n], plant.delay + self.delay
        parameters, disturbances = (
            {name: widened(*ends, self.tolerance) for name, ends in ranges.items()}
            for ranges in (stated.parameters, stated.disturbances)
        )
        other.noise = np.vectorize(lambda size: widened(-size, size, self.tolerance)[1], [float])(plant.noise)
        if self.gain:
            other._gains = _gain_names(plant)
            names = list(other._gains.values())
            other.dynamics, other.output = _Without(other.dynamics, names), _Without(other.output, names)
            other._rates = None if plant._rates is None else _Without(plant._rates, names)
            parameters |= dict.fromkeys(names, self.gain)
        other._uncertainty = Uncertainty(parameters, disturbances)
        if other.delay:
            other._add_waiting_inputs()
        return other

    @staticmethod
    def padded(rows: Floats, given: ClosedLoop, changed: ClosedLoop, entry: Floats | Sequence[float]) -> Floats:
        """Something with a row for each state, with `entry` for the inputs that wait only in the changed loop."""
        at, count = given.n_plant_states + given.n_delayed, changed.n_states - given.n_states
        return np.concatenate([rows[:at], np.resize(np.asarray(entry, float), (count, *rows.shape[1:])), rows[at:]])

    @classmethod
    def asked_of(cls, specification: Specification, changed: ClosedLoop) -> Specification:
        """The same question about the changed loop. Further inputs that wait start at zero, and have no bounds."""
        given = specification.model
        initial = cls.padded(specification.initial, given, changed, [0.0, 0.0])
        bounds = cls.padded(specification.bounds, given, changed, [-math.inf, math.inf])
        limits = tuple(_rewired(limit, given, changed) for limit in specification.limits)
        return replace(Specification.within(changed, bounds), initial=initial, limits=limits)


def widened(low: float, high: float, factor: float) -> tuple[float, float]:
    """The nearest floats that hold the exact range."""
    middle, half = (Fraction(low) + Fraction(high)) / 2, Fraction(factor) * (Fraction(high) - Fraction(low)) / 2
    below, above = float(middle - half), float(middle + half)
    return (
        below if below <= middle - half else math.nextafter(below, -math.inf),
        above if above >= middle + half else math.nextafter(above, math.inf),
    )


def _gain_names(plant: Plant) -> dict[int, str]:
    """One for each input that the plant reads."""
    taken, prefix = {*plant._uncertainty.ranges, *(plant.names or ())}, "gain"
    while any(name.startswith(f"{prefix}_u") for name in taken):
        prefix += "_"
    return {i: f"{prefix}_u{i + 1}" for i in sorted(used_inputs(plant))}


class _Without:
    """A function that is not passed the named values."""

    def __init__(self, function: Callable[..., Tensor], names: list[str]) -> None:
        self.function, self.names = function, names

    def __call__(self, *arguments: Tensor, **values: Tensor) -> Tensor:
        return self.function(*arguments, **{name: value for name, value in values.items() if name not in self.names})


def _rewired(limit: Limit, given: ClosedLoop, changed: ClosedLoop) -> Limit:
    """A wide limit reads the same states and values as before, at their new places."""
    n = given.n_plant_states
    if limit.quantity.n_inputs <= n:
        return limit
    builder = Builder(n + changed.graph.n_inputs)
    waiting = np.arange(n + given.n_delayed, n + changed.n_delayed)
    gains = changed.n_states + np.arange(len(given.parameters), len(changed.parameters))
    read = np.delete(builder.inputs, n + np.r_[waiting, gains])
    return replace(limit, quantity=builder.finish(builder.inline(limit.quantity, read)))


@dataclass(frozen=True, eq=False)
class OpenedLoop:
    """A loop whose first node is zero, and is added to the controller's outputs, which are in the slots `sent`."""

    model: ClosedLoop
    sent: Slots

    @classmethod
    def of(cls, loop: ClosedLoop, plant: Plant) -> OpenedLoop:
        (graph, rates, sent), m = driven_loop(loop, plant), plant.n_inputs
        none = np.zeros(0, np.int64)
        zero = Affine(none, none, np.zeros(0), np.zeros(m), np.ones(m))
        closed = Graph(graph.n_inputs - m, (zero, *graph.nodes), graph.outputs)
        return cls(replace(loop, graph=closed, rates=rates), sent)

    @cached_property
    def driven(self) -> ClosedLoop:
        """With the added signal as its last disturbances. Every slot keeps its place."""
        graph, m = self.model.graph, len(self.sent)
        disturbances = np.r_[self.model.disturbances, np.tile([-1.0, 1.0], (m, 1))]
        opened = Graph(graph.n_inputs + m, graph.nodes[1:], graph.outputs)
        return replace(self.model, graph=opened, disturbances=disturbances)
