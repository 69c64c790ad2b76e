"""Running the loop, to see where it converges and to differentiate its trajectories. Nothing here is a proof."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._imitation.modules import act
from training._imitation.sampling import enclose
from verify import Plant
from verify._shared import in_cube

_STATES, _DRAWS = 4096, 32_768
_ARRIVED = 1e-3
_PATIENCE, _MOST_STEPS = 400, 20_000
_OVERSHOOT = 1.25


class Census(NamedTuple):
    """Evenly spread states that converge within the box and ones that do not.

    `volume` is that of the former, and `duration` the median number of steps that they take.
    """

    converging: Tensor
    failing: Tensor
    volume: float
    duration: float


class Simulator:
    """A controller on a plant, about an equilibrium in a box. States are float64 rows."""

    def __init__(self, controller: nn.Module, plant: Plant, box: Floats, centre: Floats) -> None:
        self.controller, self.plant, self.centre = controller, plant, torch.from_numpy(centre[None])
        self.low, self.high = torch.from_numpy(box.T.copy())
        self._output = _in_own_type(plant.output, self.centre)
        self.move = _in_own_type(plant, self.centre, self.centre.new_zeros(1, plant.n_inputs))

    def observe(self, states: Tensor) -> Tensor:
        return self._output(states).reshape(len(states), -1)

    def control(self, states: Tensor) -> Tensor:
        return act(self.controller, self.observe(states))

    def step(self, states: Tensor) -> Tensor:
        return self.move(states, self.control(states))

    def reach(self, states: Tensor) -> Tensor:
        """How far each state lies on the way from the equilibrium to the box's edge, which is at 1."""
        moves = states - self.centre
        return torch.maximum(moves / (self.high - self.centre), moves / (self.low - self.centre)).amax(dim=-1)

    def run(self, states: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Where each trajectory ends, and its greatest reach. One that gets well outside the box ends there."""
        path = [states]
        for _ in range(steps):
            with torch.no_grad():
                going = (self.reach(states) < _OVERSHOOT)[:, None]
            # Ended rows step from the equilibrium, as an overflow in them would spoil the gradient of all.
            states = torch.where(going, self.step(torch.where(going, states, self.centre)), states)
            path.append(states)
        return states, self.reach(torch.stack(path[1:])).amax(dim=0)

    @torch.no_grad()
    def census(self, known: Tensor, rng: np.random.Generator, wait: float = _MOST_STEPS) -> Census:
        """Simulate from all over an ellipsoid around the `known` states, until no more trajectories arrive.

        The first must arrive within `wait` steps.
        """
        starts, share = self._spread(known, rng)
        near = _ARRIVED * (known - self.centre).abs().amax(dim=0)
        states, rows, arrivals, last = starts, torch.arange(len(starts)), torch.zeros(len(starts)), wait
        for step in range(1, _MOST_STEPS):
            if not len(rows) or step > last:
                break
            states = self.step(states)
            arrived = ((states - self.centre).abs() <= near).all(dim=1)
            if arrived.any():
                arrivals[rows[arrived]], last = step, 2 * step + _PATIENCE
            going = ~arrived & (self.reach(states) <= 1)
            states, rows = states[going], rows[going]
        converges = arrivals > 0
        volume = share * int(converges.sum())
        return Census(starts[converges], starts[~converges], volume, float(arrivals[converges].median()))

    def _spread(self, known: Tensor, rng: np.random.Generator) -> tuple[Tensor, float]:
        """States in the box, and the volume that each stands for. Random ones would hide a round's gain in noise."""
        (middle, frame), n = enclose(known.numpy()), self.plant.n_states
        cube = in_cube(n + 1, _DRAWS, int(rng.integers(2**31))).clip(1e-12, 1 - 1e-12)
        rays = special.ndtri(cube[:, 1:])
        rays *= cube[:, :1] ** (1 / n) / np.linalg.norm(rays, axis=1, keepdims=True)
        states = torch.from_numpy(middle + rays @ frame.T)
        states = states[(self.reach(states) <= 1).cumsum(dim=0) <= _STATES]
        size = np.diag(frame).prod() * math.pi ** (n / 2) / math.gamma(n / 2 + 1)
        return states[self.reach(states) <= 1], float(size) / len(states)


def _in_own_type(function: Callable[..., Tensor], *trial: Tensor) -> Callable[..., Tensor]:
    """The function on float64 tensors, differentiably, even if it only takes float32."""
    dtype = torch.float64
    try:
        function(*(argument.clone() for argument in trial))
    except RuntimeError:
        dtype = torch.float32
    return lambda *arguments: function(*(argument.to(dtype, copy=True) for argument in arguments)).double()
