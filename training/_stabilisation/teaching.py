"""The stages of training: a start from the LQR, and then rounds through the loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from training._loop.learner import Learner
from training._loop.policy import Step
from training._loop.units import spread
from training._region.objective import pick
from training._stabilisation.goal import Goal
from training._stabilisation.regulator import Regulator, easiest, output_limits, state_feedback

_TRIAL_STARTS, _BATCH = 512, 48
_FITTING_STEPS, _FITTING_RATE = 500, 0.05
_ROUND_STEPS, _ROUND_RATE, _FIRST_RATE = 80, 0.005, 0.02
_HORIZONS = 12, 80
_WALL, _WALL_WEIGHT = 0.9, 10.0
_NEURON_WEIGHT, _CELL_WEIGHT, _LOCAL_WEIGHT, _SPEED_WEIGHT = 0.3, 0.5, 0.3, 0.1
# Errors and costs below these shares of the usual ones count for little.
_CLOSE_FIT, _SETTLED, _STRAIGHT = 1e-4, 1e-2, 1e-3
_STRETCH = 4.0


class Teacher:
    """Trains the learner towards the goal. `hard` holds the starts that have failed, in simulation or in a proof."""

    def __init__(self, learner: Learner, goal: Goal, candidates: list[Regulator]) -> None:
        self.learner, self.goal, self.hard = learner, goal, goal.starts(_BATCH)
        rank = torch.linalg.matrix_rank(
            learner.linearisation.C[0] * goal.state_size / learner.measurement_size[:, None]
        )
        self._can_copy = not learner.policy.n_memory and rank == len(goal.state_size)
        self.regulator, input_size = self._choose(candidates)
        learner.use_units(input_size)

    def _choose(self, candidates: list[Regulator]) -> tuple[Regulator, Tensor]:
        """The regulator whose cost guides training, and the size of the inputs that it needs."""
        learner, room = self.learner, torch.tensor(math.inf)
        if self._can_copy:
            self._limits = output_limits(learner.policy)
            regulator = easiest(learner, self.goal, candidates, self._limits)
            room = (self._limits[1] - self._limits[0]) / 2
        else:
            # A controller that must estimate the state cannot be as bold as one that sees it.
            regulator = [each for each in candidates if each.time_constant <= 1.5 * candidates[0].time_constant][-1]
        return regulator, torch.minimum(spread((regulator.gain * learner.state_size).T), room)

    def start(self) -> None:
        """Keep weights that work already. Otherwise copy the LQR, or else minimise its cost."""
        learner = self.learner
        if learner.time_constant() < 3 * self.regulator.time_constant and not self.find_failures():
            return
        if self._can_copy:
            learner.restart()
            learner.pin()
            self._copy_regulator()
        if learner.time_constant() > 3 * self.regulator.time_constant:
            learner.stabilise_locally(self.regulator.input_size)

    def find_failures(self) -> float:
        """The share of starts that fail in simulation. They join the hard ones."""
        starts = torch.cat([self.goal.starts(_TRIAL_STARTS), self.hard[-_TRIAL_STARTS // 4 :]])
        fails = self.goal.trial(self.learner, self.learner.stepper(), starts, self._time_constant()).fails
        self.remember(starts[fails])
        return float(fails.double().mean())

    def remember(self, starts: Tensor) -> None:
        self.hard = torch.cat([self.hard, starts])[-_TRIAL_STARTS:]

    def train(self, width_weight: float) -> None:
        """One round through the loop. `width_weight` scales the penalties on what widens an enclosure."""
        horizon = round(min(max(3 * self._time_constant(), _HORIZONS[0]), _HORIZONS[1]))
        rate = _ROUND_RATE if self._can_copy else _FIRST_RATE
        self.learner.descend(lambda step: self._loss(step, horizon, width_weight), _ROUND_STEPS, rate)

    def _time_constant(self) -> float:
        return min(self.learner.time_constant(), 4 * self.regulator.time_constant)

    def _copy_regulator(self) -> None:
        """Fit the module to the LQR along the LQR's trajectories, with neurons that are as nearly linear as may be."""
        learner, expert = self.learner, state_feedback(self.learner, self.regulator, self._limits)
        horizon = min(math.ceil(3 * self.regulator.time_constant), 4 * _HORIZONS[1])
        with torch.no_grad():
            states = self._run_cells(expert, self.goal.starts(_TRIAL_STARTS), horizon)[0].unflatten(1, (3, -1))
            cells = states.transpose(1, 2).flatten(0, 1)
            cells = cells[(learner.distance(cells) < 4).all(dim=1)]
            cells = self._stretched(cells)
            seen = learner.environment.observe(cells.flatten(0, 1)).unflatten(0, (-1, 3))
            gain = learner.gain(expert) * learner.measurement_size
        size = spread(gain.T)

        def loss(step: Step) -> Tensor:
            rows = pick(seen).transpose(0, 1).flatten(0, 1)
            with layer_bends(learner.policy) as bends:
                errors = (step(rows, rows[:, :0])[0] - expert(rows, rows[:, :0])[0]) / size
            slopes = (learner.gain(step) * learner.measurement_size - gain) / size[:, None]
            misfit = errors.square().mean() + slopes.square().mean() + _CLOSE_FIT
            return misfit.log() + crookedness(bends)

        learner.descend(loss, _FITTING_STEPS, _FITTING_RATE)

    def _stretched(self, cells: Tensor) -> Tensor:
        """Cells of shape (count, 3, n), moved outwards within the bounds, so that a proof can go beyond the box."""
        moves, factors = cells - self.goal.centre, _STRETCH ** torch.rand(len(cells), 1, 1, dtype=cells.dtype)
        most = 1 / self.goal.reach(cells).amax(dim=1)[:, None, None]
        return self.goal.centre + moves * torch.minimum(factors, most.clamp(min=1))

    def _run_cells(self, step: Step, starts: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
        values = self.learner.environment.draw(horizon, len(starts)).repeat(1, 3, 1)
        return self.learner.run(step, self.goal.cells(starts), values)

    def _loss(self, step: Step, horizon: int, width_weight: float) -> Tensor:
        learner, goal = self.learner, self.goal
        starts = torch.cat([goal.starts(_BATCH // 2), pick(self.hard, _BATCH // 2)])
        states, inputs = self._run_cells(step, starts, horizon)
        walls = (goal.reach(states[1:]).amax(dim=0) - _WALL).relu().log1p().mean()

        cells = states.detach()[torch.randint(horizon, (4,))].unflatten(1, (3, -1)).transpose(1, 2).flatten(0, 1)
        moments = self._stretched(cells).transpose(0, 1).flatten(0, 1)
        with layer_bends(learner.policy) as bends:
            step(learner.environment.observe(moments), moments.new_zeros(len(moments), learner.policy.n_memory))
        width = _CELL_WEIGHT * goal.bends(states).log1p().mean() + _NEURON_WEIGHT * crookedness(bends)
        return self._aim(step, states, inputs) + _WALL_WEIGHT * walls + width_weight * width

    def _aim(self, step: Step, states: Tensor, inputs: Tensor) -> Tensor:
        """What the loop should do well, apart from keeping the bounds and being easy to prove."""
        return self._cost(states, inputs) + _LOCAL_WEIGHT * self.learner.local_cost(step, self.regulator.input_size)

    def _cost(self, states: Tensor, inputs: Tensor) -> Tensor:
        """The log of the LQR's cost, and a little of that of what remains, each relative to the start's."""
        moves, efforts = states - self.goal.centre, (inputs - self.learner.held) / self.regulator.input_size
        first, last = ((moves[[0, -1]] @ self.regulator.cost) * moves[[0, -1]]).sum(dim=2)
        first = first + _SETTLED * (self.regulator.cost.diagonal() @ self.goal.state_size**2)
        total = (moves[:-1] / self.goal.state_size).square().sum(dim=(0, 2)) + efforts.square().sum(dim=(0, 2)) + last
        return ((total / first + _SETTLED).log() + _SPEED_WEIGHT * (last / first + _SETTLED**2).log()).mean()


def crookedness(bends: list[Tensor]) -> Tensor | float:
    """A proof's work grows as a power of the bends, so their logarithm counts."""
    return sum((bend + _STRAIGHT).log() for bend in bends)


@contextmanager
def layer_bends(module: nn.Module) -> Iterator[list[Tensor]]:
    """For a call on cells, how much the neurons that each linear layer reads bend, relative to how much they change.

    Bends that cancel in the output still add up in an enclosure.
    """
    bends: list[Tensor] = []

    def record(layer: nn.Linear, arguments: tuple[Tensor, ...]) -> None:
        if arguments[0].requires_grad and arguments[0].ndim == 2 and len(arguments[0]) % 3 == 0:
            near, middle, far = arguments[0].chunk(3)
            weights = layer.weight.abs().sum(dim=0)
            change = (far - near).abs().mean(dim=0) @ weights
            bends.append((near + far - 2 * middle).abs().mean(dim=0) @ weights / (change + 1e-12))

    with ExitStack() as hooks:
        for layer in module.modules():
            if isinstance(layer, nn.Linear):
                hooks.enter_context(layer.register_forward_pre_hook(record))
        yield bends
