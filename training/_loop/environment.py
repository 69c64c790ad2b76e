"""The plant as a controller meets it: with its parameters, disturbances and noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from verify import Plant

# The chance that a disturbance changes sides in a step lies between these powers of ten.
_SWITCHING = -2.5, -0.3
_INTERIOR_SHARE = 0.25


class Environment:
    """A plant on float64 rows, even if it only takes float32.

    A row of `values` places each parameter, disturbance and measurement error in its range, from -1 to 1.
    Without `values` the plant is the nominal one.
    """

    def __init__(self, plant: Plant, state: Tensor) -> None:
        self.plant = plant
        self._output = _in_own_type(plant.output, state)[0]
        self._move, self.precision = _in_own_type(plant, state, state.new_zeros(1, plant.n_inputs))
        self._ranges = plant.parameters | plant.disturbances
        self.n_measurements = self._output(state).numel()
        self._noise = torch.from_numpy(np.resize(plant.noise, self.n_measurements if plant.noise.any() else 0))
        self.n_values = len(self._ranges) + len(self._noise)

    def draw(self, steps: int, count: int, interior_share: float = _INTERIOR_SHARE) -> Tensor:
        """Values for `count` trajectories, of shape (steps, count, n_values). Most are extreme, as the worst are."""
        first = 2 * torch.rand(count, self.n_values, dtype=torch.float64) - 1
        first = torch.where(torch.rand(first.shape) < interior_share, first, first.sign())
        chances = 10 ** torch.empty(first.shape).uniform_(*_SWITCHING)
        chances[:, : len(self.plant.parameters)] = 0
        switches = (torch.rand(steps, *first.shape) < chances).cumsum(dim=0)
        return first * (1 - 2 * (switches % 2))

    def observe(self, states: Tensor, values: Tensor | None = None) -> Tensor:
        seen = self._output(states, **self.named(values)).reshape(len(states), self.n_measurements)
        if values is None or not len(self._noise):
            return seen
        return seen + self._noise * values[:, len(self._ranges) :]

    def move(self, states: Tensor, inputs: Tensor, values: Tensor | None = None) -> Tensor:
        return self._move(states, inputs, **self.named(values))

    def named(self, values: Tensor | None) -> dict[str, Tensor]:
        """The parameters and disturbances, in their own units."""
        if values is None:
            return {}
        ranges = enumerate(self._ranges.items())
        return {name: (low + high) / 2 + (high - low) / 2 * values[:, i] for i, (name, (low, high)) in ranges}


def _in_own_type(function: Callable[..., Tensor], *trial: Tensor) -> tuple[Callable[..., Tensor], float]:
    """The function on float64 tensors, differentiably, even if it only takes float32, and the rounding of its type."""
    dtype = torch.float64
    try:
        with torch.no_grad():
            function(*(argument.clone() for argument in trial))
    except RuntimeError:
        dtype = torch.float32

    def call(*arguments: Tensor, **values: Tensor) -> Tensor:
        answer = function(*(argument.to(dtype, copy=True) for argument in arguments), **values)
        return torch.as_tensor(answer, dtype=torch.float64)

    return call, torch.finfo(dtype).eps
