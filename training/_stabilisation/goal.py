"""The box to be proved, as simulation sees it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sa._shared import Floats
from training._loop.learner import Learner
from training._loop.policy import Step

# A cell's half-width, as a share of the initial box's.
_CELL = 0.25
_CALM_RUNS, _ARRIVED = 32, 0.1
_TIME_CONSTANTS, _FEWEST_STEPS, _MOST_STEPS = 8, 40, 2000


class Trial(NamedTuple):
    """For each cell, whether it fails and how much it bends."""

    fails: Tensor
    bends: Tensor


class Goal:
    """From `initial`, stay within `bounds` and come to `centre`. A cell is three starts on a line."""

    def __init__(self, initial: Floats, bounds: Floats, centre: Tensor) -> None:
        self.centre = centre
        self.low, self.high = torch.from_numpy(initial.T.copy())
        self._rooms = torch.from_numpy(bounds.T.copy()) - centre
        extents = torch.maximum(self.high - centre[0], centre[0] - self.low)
        rooms = self._rooms.abs().amin(dim=0)
        # A state that starts at rest still moves, so it takes its size from its bounds or from the other states.
        others = torch.where(rooms.isfinite(), rooms / 4, float(extents.max()) or 1.0)
        self.state_size = torch.where(extents > 0.05 * others, extents, others)
        # Without bounds, a narrow side may also be one in other units.
        self.own_size = torch.where(rooms.isfinite() | (extents == 0), self.state_size, extents)

    def starts(self, count: int) -> Tensor:
        """Corners of the box, and as many states within it."""
        shares = torch.rand(count, len(self.low), dtype=torch.float64)
        shares[::2] = shares[::2].round()
        return self.low + shares * (self.high - self.low)

    def cells(self, starts: Tensor) -> Tensor:
        """The starts, then the middles and then the far ends of cells that reach from them into the box."""
        moves = _CELL * (self.high - self.low) / 2 * (2 * torch.rand_like(starts) - 1)
        ends = starts + 2 * moves
        ends = torch.where((self.low <= ends) & (ends <= self.high), ends, starts - 2 * moves)
        return torch.cat([starts, (starts + ends) / 2, ends])

    def cells_about(self, middles: Tensor) -> Tensor:
        """Cells of the same form about any states."""
        moves = _CELL * self.state_size * (2 * torch.rand_like(middles) - 1)
        return torch.cat([middles - moves, middles, middles + moves])

    def reach(self, states: Tensor) -> Tensor:
        """How far each state lies on the way from the centre to the bounds, which are at 1."""
        moves = states - self.centre
        return torch.maximum(moves / self._rooms[0], moves / self._rooms[1]).amax(dim=-1)

    def bends(self, states: Tensor) -> Tensor:
        """How far each cell's middle strays from its chord, over time. A zonotope must be widened by about as much."""
        near, middle, far = (states / self.state_size).chunk(3, dim=1)
        strays = ((near + far - 2 * middle).square().mean(dim=2) + 1e-12).sqrt()
        return strays.sum(dim=0) / _CELL**2

    @torch.no_grad()
    def trial(self, learner: Learner, step: Step, starts: Tensor, time_constant: float) -> Trial:
        """Simulate a cell at each start. It must end about as near the centre as runs from the centre do."""
        steps = round(min(max(_TIME_CONSTANTS * time_constant, _FEWEST_STEPS), _MOST_STEPS))
        values = learner.environment.draw(steps, len(starts)).repeat(1, 3, 1)
        values = torch.cat([values, learner.environment.draw(steps, _CALM_RUNS)], dim=1)
        states = learner.run(step, torch.cat([self.cells(starts), self.centre.expand(_CALM_RUNS, -1)]), values).states
        states, calm = states[:, :-_CALM_RUNS], states[:, -_CALM_RUNS:]
        near = _ARRIVED + 2 * learner.distance(calm).max().clamp(max=1)
        succeeds = (self.reach(states) <= 1).all(dim=0) & (learner.distance(states[-1]) <= near)
        return Trial(~succeeds.view(3, -1).all(dim=0), self.bends(states))
