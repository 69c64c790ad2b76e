"""What the controller and the Lyapunov candidate minimise."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from training._loop.units import spread
from training._region.candidate import Candidate
from training._region.simulation import Census, Simulator

_BATCH = 128
_HORIZONS = 4, 24
_DECREASE = 0.2
_SHARPNESS = 4.0
_RIM = 0.3
_WALL, _WALL_WEIGHT = 0.97, 10.0
_NEAREST = 0.02


def pick(states: Tensor, count: int = _BATCH) -> Tensor:
    return states[torch.randint(len(states), (count,))] if len(states) else states


class Objective:
    """The condition is that a trajectory stays in the box, and that V is lower after `horizon` steps.

    The controller is trained on the states at the rim of the candidate's region that break it. The candidate is trained
    to meet it on the states that converge, and to have just those in its region {V <= 1}.
    """

    def __init__(self, simulator: Simulator, candidate: Candidate, original: Census, closeness: float) -> None:
        self.simulator, self.candidate, self.closeness = simulator, candidate, closeness
        self.horizon = min(max(round(original.duration / 6), _HORIZONS[0]), _HORIZONS[1])
        # V does not see a controller's state, so it must wait until that has had its effect.
        self.horizon *= 2 if simulator.policy.n_memory else 1

        # Nearness to the original is measured on the next state, where a change beyond a saturation does not count.
        # It is relative to the distance from the equilibrium, which makes it hold the gain there too.
        centre, states = simulator.centre, original.converging
        shares = _NEAREST ** torch.rand(len(states), 1, dtype=states.dtype)
        with torch.no_grad():
            self.anchors = centre + shares * (states - centre)
            self.wanted = simulator.response(self.anchors)
            effects = (self.wanted - simulator.coast(self.anchors)) / shares
        sizes = shares * spread(states - centre)
        kept = self.wanted.isfinite().all(dim=1) & effects.isfinite().all(dim=1)
        self.units = sizes * spread((effects * shares / sizes)[kept].norm(dim=1))
        self.anchors, self.wanted, self.units = self.anchors[kept], self.wanted[kept], self.units[kept]

    @torch.no_grad()
    def rim(self, census: Census) -> tuple[Tensor, Tensor]:
        """The converging states with the highest V, and the failing ones with the lowest: the counterexamples."""
        count = 1 + int(_RIM * len(census.converging))
        inner = census.converging[self.candidate(census.converging).argsort()[-count:]]
        outer = census.failing[self.candidate(census.failing).argsort()[:count]]
        ends = self.simulator.run(outer, self.horizon)[0] if len(outer) else outer
        return inner, outer[ends.isfinite().all(dim=1)]

    def separation(self, census: Census) -> Tensor:
        """How badly {V <= 1} matches the states that converge."""
        inside, outside = pick(census.converging), pick(census.failing)
        heights = _SHARPNESS * self.candidate(torch.cat([inside, outside]))
        return softplus(torch.cat([heights[: len(inside)], -heights[len(inside) :]])).mean()

    def __call__(self, census: Census, inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        """The controller's loss and the candidate's, on a random batch."""
        # The anchors reach close to the equilibrium, where even samples would miss a loss of stability.
        good = torch.cat([pick(states, _BATCH // 3) for states in (inner, census.converging, self.anchors)])
        starts = torch.cat([good, pick(outer)])
        ends, reach = self.simulator.run(starts, self.horizon)
        before, after = self.candidate(torch.cat([starts, ends])).chunk(2)
        rises = torch.where(self.simulator.has_settled(ends), 0, (after - before + _DECREASE).relu())
        faults = rises + _WALL_WEIGHT * (reach - _WALL).relu()
        return faults.mean() + self.closeness * self._drift(), rises[: len(good)].mean() + self.separation(census)

    def _drift(self) -> Tensor:
        rows = torch.randint(len(self.anchors), (_BATCH,))
        errors = (self.simulator.response(self.anchors[rows]) - self.wanted[rows]) / self.units[rows]
        return errors.square().sum(dim=1).mean()
