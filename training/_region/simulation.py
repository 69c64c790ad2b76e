"""Running the loop, to see where it converges and to differentiate its trajectories. Nothing here is a proof."""

from __future__ import annotations

import math
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._imitation.sampling import enclose
from training._loop.environment import Environment
from training._loop.policy import Policy, Step
from training._loop.rollout import measuring, roll_out, simulate
from verify import Plant
from verify._shared import in_cube

_STATES, _DRAWS = 4096, 32_768
_ARRIVED = 1e-3
_PATIENCE, _MOST_STEPS = 400, 20_000
_OVERSHOOT = 1.25
# A census repeats its disturbances after so many steps.
_PERIOD = 200
_CALM_RUNS, _SETTLING_MARGIN = 128, 1.5
# A controller's state needs about so many steps to show in the plant's.
_LAG = 8


class Census(NamedTuple):
    """Evenly spread states that converge within the box and ones that do not.

    `volume` is that of the former, and `duration` the median number of steps that they take.
    """

    converging: Tensor
    failing: Tensor
    volume: float
    duration: float


class Simulator:
    """A controller on a plant, about an equilibrium of both in a box. States are the plant's, in float64 rows.

    `excursions` is how far the uncertain values push each state from the equilibrium, under the first weights.
    """

    def __init__(self, controller: nn.Module, plant: Plant, box: Floats, equilibrium: Floats) -> None:
        self.plant, point = plant, torch.from_numpy(equilibrium[None])
        self.centre, self.rest_memory = point[:, : plant.n_states], point[:, plant.n_states :]
        self.low, self.high = torch.from_numpy(box.T.copy())
        self.environment = Environment(plant, self.centre)
        self.policy = Policy(controller, self.environment.observe(self.centre))
        self._lag = _LAG if self.policy.n_memory else 1
        self.excursions = torch.zeros_like(self.low)
        if self.environment.n_values:
            with torch.no_grad():
                path = self._path(self.centre.expand(_CALM_RUNS, -1), self.rest_memory, _PERIOD)
            self.excursions = _SETTLING_MARGIN * (path - self.centre).nan_to_num().abs().amax(dim=(0, 1))

    def control(self, states: Tensor) -> Tensor:
        """The nominal input, with the controller's state at its equilibrium."""
        return self.policy.stepper()(self.environment.observe(states), self.rest_memory.expand(len(states), -1))[0]

    def response(self, states: Tensor) -> Tensor:
        """The nominal loop's states as soon as the whole controller has shown in them."""
        return self._nominal_end(self.policy.stepper(), states)

    def coast(self, states: Tensor) -> Tensor:
        """What `response` would be under the equilibrium's input."""
        held = self.control(self.centre).expand(len(states), -1)
        return self._nominal_end(lambda _, memory: (held, memory), states)

    def _nominal_end(self, step: Step, states: Tensor) -> Tensor:
        values = states.new_zeros(self._lag, len(states), self.environment.n_values)
        memory = self.rest_memory.expand(len(states), -1)
        return roll_out(self.environment, step, states, memory, values, centre=self.centre).states[-1]

    def has_settled(self, states: Tensor) -> Tensor:
        """Whether uncertain values alone could keep each state this far out."""
        return ((states - self.centre).abs() <= self.excursions + _ARRIVED**2 * (self.high - self.low)).all(dim=1)

    def reach(self, states: Tensor) -> Tensor:
        """How far each state lies on the way from the equilibrium to the box's edge, which is at 1."""
        moves = states - self.centre
        return torch.maximum(moves / (self.high - self.centre), moves / (self.low - self.centre)).amax(dim=-1)

    def run(self, states: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Where each trajectory ends, and its greatest reach. One that gets well outside the box ends there."""
        path = self._path(states, torch.zeros_like(self.rest_memory), steps)
        return path[-1], self.reach(path[1:]).amax(dim=0)

    def _path(self, states: Tensor, memory: Tensor, steps: int) -> Tensor:
        return roll_out(
            self.environment,
            self.policy.stepper(),
            states,
            memory.expand(len(states), -1),
            self.environment.draw(steps, len(states)),
            centre=self.centre,
            is_going=lambda now: self.reach(now) < _OVERSHOOT,
        ).states

    @torch.no_grad()
    def census(self, known: Tensor, rng: np.random.Generator, wait: float = _MOST_STEPS) -> Census:
        """Simulate from all over an ellipsoid around the `known` states, until no more trajectories arrive.

        The first must arrive within `wait` steps.
        """
        starts, share = self._spread(known, rng)
        near = _ARRIVED * (known - self.centre).abs().amax(dim=0) + self.excursions
        law, values = measuring(self.environment, self.policy.stepper()), self.environment.draw(_PERIOD, len(starts))
        arrivals, last = torch.zeros(len(starts)), wait

        def has_arrived(states: Tensor) -> Tensor:
            return ((states - self.centre).abs() <= near).all(dim=1)

        def is_going(states: Tensor) -> Tensor:
            return ~has_arrived(states) & (self.reach(states) <= 1)

        moments = simulate(self.environment, law, starts, self.policy.n_memory, cycle(values), is_going)
        for step, moment in enumerate(moments, 1):
            if (arrived := has_arrived(moment.states)).any():
                arrivals[moment.rows[arrived]], last = step, 2 * step + _PATIENCE
            if step >= min(last, _MOST_STEPS):
                break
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
