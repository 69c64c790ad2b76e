"""What is to be imitated: the expert, the plant, and the equilibrium and input limits that they imply."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from training._arrays import numbers, vector
from training._imitation.experts import Expert, Function, Recording
from training._loop.environment import Environment
from training._loop.trim import is_at_rest, nearest_rest, nearest_root
from training._loop.units import spread
from training._mpc.tube import TubeMPC
from verify import Plant
from verify._shared import input_limits, show

# How far rounding may have moved an equilibrium: so much, or this share of a larger state or size.
_ROUNDING = 0.1
# An expert's own error, as from a solver's tolerance, may be this share of the sizes.
_TOLERANCE = 1e-3
_PROBE = 0.02
# The share of set-points that lie within their ranges, and not at the ends.
_INTERIOR_SHARE = 0.8


class Labels(NamedTuple):
    """States, the environment's uncertain values at each, and the expert's inputs there."""

    states: Tensor
    values: Tensor
    inputs: Tensor

    def pick(self, rows: Tensor | slice) -> Labels:
        return Labels(*(part[rows] for part in self))

    @classmethod
    def join(cls, parts: list[Labels]) -> Labels:
        return cls(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


class Task:
    """An expert on a plant. Every tensor that goes in or out is a batch of float64 rows.

    `size` is how far the states of interest lie from the equilibrium. Without `values`, the plant is the nominal one.
    """

    def __init__(self, expert: Expert, plant: Plant, equilibrium: Any = None, size: Tensor | None = None) -> None:
        check_plant(plant)
        self.expert, self.plant, self._function = expert, plant, Function(expert, plant)
        self.is_recorded, self.passes_values = isinstance(expert, Recording), bool(self._function.taken)
        self.guess = default_equilibrium(expert, plant, equilibrium)
        guess = read_state(self.guess, plant)
        self.environment, self._size = Environment(plant, guess), torch.ones_like(guess[0]) if size is None else size
        names = [*plant.parameters, *plant.disturbances, *[""] * self.environment.n_values]
        self.read_values = torch.tensor([name in self._function.taken for name in names[: self.environment.n_values]])
        self._held: Tensor | None
        self.rest_state, self._held = self._operating_point(guess) or (guess, None)

    def _operating_point(self, guess: Tensor) -> tuple[Tensor, Tensor] | None:
        """The equilibrium under the expert, or else with no input, of which the guess is a rounding, and its input."""
        environment, size, zero = self.environment, self._size, guess.new_zeros(1, self.plant.n_inputs)
        probes = self.advise(guess + _PROBE * torch.cat([0 * guess, torch.diag(size), -torch.diag(size)]))
        advice, input_size = probes[:1], spread((probes[1:] - probes[:1]).nan_to_num() / _PROBE)

        def is_near(state: Tensor) -> bool:
            return bool(((state - guess).abs() <= _ROUNDING * torch.maximum(guess.abs(), size).clamp(min=1)).all())

        def polished(state: Tensor, held: Tensor) -> tuple[Tensor, Tensor] | None:
            """The exact operating point, if the expert misses it by no more than its own error."""
            if is_at_rest(environment, state, held, size):
                return state, held
            found = nearest_rest(environment, state, size, [(held, input_size)]) if held.isfinite().all() else None
            if found is None or self.is_recorded:
                return found
            moves = torch.cat([(found[0] - state) / size, (found[1] - held) / input_size], dim=1)
            return found if moves.abs().max() <= _TOLERANCE else None

        def root(law: Callable[[Tensor], Tensor]) -> Tensor:
            return nearest_root(lambda states: (self.step(states, law(states)) - states) / size, guess, size)

        if is_at_rest(environment, guess, zero, size):
            # Zero is exact. But an input may also have no effect there, or several may cancel.
            is_own = (advice.abs() > input_size).any() and is_at_rest(environment, guess, advice, size)
            return guess, advice if is_own else zero
        if (found := polished(guess, advice)) and is_near(found[0]):
            return found
        state = root(self.advise)
        if is_near(state) and (found := polished(state, self.advise(state))):
            return (found[0], zero) if is_at_rest(environment, found[0], zero, size) else found
        state = root(lambda states: zero.expand(len(states), -1))
        return (state, zero) if is_near(state) and is_at_rest(environment, state, zero, size) else None

    def draw(self, steps: int, count: int) -> Tensor:
        """As the environment does, but what the expert reads must be learned all over its range."""
        return self.environment.draw(steps, count, *[_INTERIOR_SHARE] * self.passes_values)

    def nominal(self, count: int) -> Tensor:
        return torch.zeros(count, self.environment.n_values, dtype=torch.float64)

    def advise(self, states: Tensor, values: Tensor | None = None) -> Tensor:
        """The expert's inputs, with NaN where it has none."""
        named = self.environment.named(self.nominal(len(states)) if values is None else values)
        inputs, shape = self._function(states, named), (len(states), self.plant.n_inputs)
        # A solver's answers for one state at a time are often columns.
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs[..., 0] if inputs.shape == (*shape, 1) else inputs
        if inputs.shape != shape:
            raise ValueError(
                f"the expert must map states of shape {tuple(states.shape)} to inputs of shape {shape}, "
                f"but gave {tuple(inputs.shape)}"
            )
        return torch.where(inputs.isfinite(), inputs, torch.nan)

    def label(self, states: Tensor, values: Tensor | None = None) -> Labels:
        """The states at which the expert answers, and its answers."""
        values = self.nominal(len(states)) if values is None else values
        inputs = self.advise(states, values) if len(states) else states.new_empty(0, self.plant.n_inputs)
        return Labels(states, values, inputs).pick(inputs.isfinite().all(dim=1))

    @torch.no_grad()
    def observe(self, states: Tensor, values: Tensor | None = None) -> Tensor:
        """What the controller sees of the states."""
        return self.environment.observe(states, values)

    @torch.no_grad()
    def step(self, states: Tensor, inputs: Tensor, values: Tensor | None = None) -> Tensor:
        return self.environment.move(states, inputs, values)

    def rest_input(self) -> Tensor:
        """The input that holds the plant at the equilibrium."""
        place = show(self.rest_state[0].numpy())
        if not len(self.label(self.rest_state).states):
            raise ValueError(f"the expert gives no input at the equilibrium {place}")
        if self._held is None:
            raise ValueError(
                f"{place} is no equilibrium of the plant, with zero input or with the expert's, "
                "and none was found near it; pass the right one as equilibrium"
            )
        return self._held

    def limits(self, u_min: Any = None, u_max: Any = None) -> tuple[Floats, Floats]:
        """The tightest of the given limits, a `TubeMPC`'s, and a linear plant's."""
        boxes = [read_limits(u_min, u_max, self.plant.n_inputs), plant_limits(self.plant)]
        if isinstance(self.expert, TubeMPC):
            low, high = self.expert.inputs.bounds().T
            boxes.append((low, high))
        low, high = np.max([box[0] for box in boxes], axis=0), np.min([box[1] for box in boxes], axis=0)
        held = self.rest_input()[0].numpy()
        if not ((low < held) & (held < high)).all():
            raise ValueError(
                f"the input at the equilibrium, {show(held)}, must lie strictly between "
                f"the limits {show(low)} and {show(high)}"
            )
        return low, high


def check_plant(plant: Any) -> None:
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a Plant, such as Plant.linear(A, B), not {plant!r}")


def default_equilibrium(expert: Any, plant: Plant, equilibrium: Any) -> Any:
    if isinstance(expert, TubeMPC) and expert.K.shape != (plant.n_inputs, plant.n_states):
        raise ValueError(f"the expert {expert!r} does not fit {plant!r}")
    return expert.equilibrium if equilibrium is None and isinstance(expert, TubeMPC) else equilibrium


def read_state(equilibrium: Any, plant: Plant) -> Tensor:
    return torch.from_numpy(vector(equilibrium, "equilibrium", plant.n_states)[None])


def plant_limits(plant: Plant) -> tuple[Floats, Floats]:
    """Where the plant is known to saturate its input."""
    if limits := input_limits(plant):
        return limits[0].numpy(), limits[1].numpy()
    return read_limits(None, None, plant.n_inputs)


def read_limits(u_min: Any, u_max: Any, size: int | None = None) -> tuple[Floats, Floats]:
    """Two arrays of one length, with infinities for absent limits."""
    sides = []
    for name, given, absent in (("u_min", u_min, -np.inf), ("u_max", u_max, np.inf)):
        if isinstance(given, list | tuple):
            given = [absent if entry is None else entry for entry in given]
        sides.append(numbers(absent if given is None else given, name, infinite=True).ravel())
    size = size or max(1, *map(len, sides))
    if any(len(side) not in (1, size) for side in sides):
        raise ValueError(f"u_min and u_max must each be one number, or one for each of the {size} inputs")
    low, high = (np.resize(side, size) for side in sides)
    if not (low < high).all():
        raise ValueError(f"u_min must be below u_max, but they are {show(low)} and {show(high)}")
    return low, high
