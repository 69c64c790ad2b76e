"""What is to be imitated: the expert, the plant, and the equilibrium and input limits that they imply."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._arrays import numbers, vector
from training._loop.environment import Environment
from training._loop.trim import is_at_rest, nearest_root
from training._mpc.tube import TubeMPC
from verify import Plant
from verify._shared import input_limits, show

Expert = Callable[[Tensor], Any]

# How far rounding may have moved an equilibrium: so much, or this share of a larger state.
_ROUNDING = 0.1


def evaluate(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    """Call a user's function on copies, in float64 unless it only takes float32, and answer in float64."""
    with torch.no_grad():
        try:
            answer = function(*(argument.double().clone() for argument in arguments))
        except RuntimeError as error:
            if not any(word in str(error) for word in ("dtype", "scalar type")):
                raise
            answer = function(*(argument.float().clone() for argument in arguments))
        return torch.as_tensor(answer, dtype=torch.float64, device="cpu").detach()


class Task:
    """An expert on a plant. Every tensor that goes in or out is a batch of float64 rows."""

    def __init__(self, expert: Expert, plant: Plant, equilibrium: Any = None) -> None:
        check_plant(plant)
        if not callable(expert):
            raise TypeError(f"expert must be a function from states to inputs, not {expert!r}")
        if isinstance(expert, TubeMPC) and expert.K.shape != (plant.n_inputs, plant.n_states):
            raise ValueError(f"the expert {expert!r} does not fit {plant!r}")
        self.expert = copy.deepcopy(expert).cpu().eval() if isinstance(expert, nn.Module) else expert
        self.plant = plant
        self.guess = expert.equilibrium if equilibrium is None and isinstance(expert, TubeMPC) else equilibrium
        guess = read_state(self.guess, plant)
        self.environment = Environment(plant, guess)
        self.rest_state = self._equilibrium_near(guess)

    def _equilibrium_near(self, guess: Tensor) -> Tensor:
        """The equilibrium under the expert, or else with no input, of which the guess is a rounding; or the guess."""

        def unforced(states: Tensor) -> Tensor:
            return self.step(states, states.new_zeros(len(states), self.plant.n_inputs))

        def advised(states: Tensor) -> Tensor:
            return self.step(states, self.advise(states))

        if is_at_rest(guess, unforced(guess)) or is_at_rest(guess, advised(guess)):
            return guess
        for step in advised, unforced:
            state = nearest_root(lambda states, step=step: step(states) - states, guess)  # type: ignore[misc]
            if is_at_rest(state, step(state)) and ((state - guess).abs() <= _ROUNDING * guess.abs().clamp(min=1)).all():
                return state
        return guess

    def advise(self, states: Tensor) -> Tensor:
        """The expert's inputs, with NaN where it has none."""
        inputs, shape = evaluate(self.expert, states), (len(states), self.plant.n_inputs)
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs
        if inputs.shape != shape:
            raise ValueError(
                f"the expert must map states of shape {tuple(states.shape)} to inputs of shape {shape}, "
                f"but gave {tuple(inputs.shape)}"
            )
        return torch.where(inputs.isfinite(), inputs, torch.nan)

    def label(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The states at which the expert answers, and its answers."""
        inputs = self.advise(states)
        answered = inputs.isfinite().all(dim=1)
        return states[answered], inputs[answered]

    @torch.no_grad()
    def observe(self, states: Tensor, values: Tensor | None = None) -> Tensor:
        """What the controller sees of the states, under the environment's `values` or else nominally."""
        return self.environment.observe(states, values)

    @torch.no_grad()
    def step(self, states: Tensor, inputs: Tensor, values: Tensor | None = None) -> Tensor:
        return self.environment.move(states, inputs, values)

    def rest_input(self) -> Tensor:
        """The input that holds the plant at the equilibrium: zero if that does, and otherwise the expert's."""
        state, advice = self.label(self.rest_state)
        if not len(state):
            raise ValueError(f"the expert gives no input at the equilibrium {show(self.rest_state[0].numpy())}")
        for held in (torch.zeros_like(advice), advice):
            if is_at_rest(state, self.step(state, held)):
                return held
        raise ValueError(
            f"{show(state[0].numpy())} is no equilibrium of the plant, with zero input or with the expert's, "
            "and none was found near it; pass the right one as equilibrium"
        )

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
