"""Imitation for a box: the rounds of `stabilise`, with nearness to the expert in place of the LQR's cost."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from training._imitation.following import demonstrate, distance_from
from training._imitation.modules import example, working_copy
from training._imitation.objective import Objective
from training._imitation.task import Labels
from training._loop.learner import Learner
from training._loop.policy import Policy, Step
from training._stabilisation.goal import Goal
from training._stabilisation.recipe import Rounds
from training._stabilisation.regulator import Regulator
from training._stabilisation.teaching import Teacher, crookedness, layer_bends
from verify import Answer
from verify._shared import Deadline

_BATCH, _DEMONSTRATIONS = 256, 256
_STEPS, _RATE = 1000, 0.02
# The weight of the neurons' bends is 0.1 at first, and 2, 8 and 32 after undecided proofs. On a policy for a
# quadrotor, 2 about doubles the box that is proved at once, and 8 makes the network nearly as easy to prove as a gain.
_FIRST_WEIGHT, _LATER_WEIGHT = 0.1, 0.5
# An error below this counts for little.
_CLOSE = 1e-3


class Apprentice(Teacher):
    """It keeps as close to the expert as the proof allows. The LQR's cost counts only while simulated starts fail."""

    def __init__(
        self, learner: Learner, goal: Goal, candidates: list[Regulator], objective: Objective, data: Labels
    ) -> None:
        self._objective, self._states, self._is_failing = objective, data.states, False
        self._examples = objective.examples(data)
        super().__init__(learner, goal, candidates)
        if learner.policy.n_memory:
            self._shown = demonstrate(objective, goal.starts(min(_DEMONSTRATIONS, len(data.states))))

    def _choose(self, candidates: list[Regulator]) -> tuple[Regulator, Tensor]:
        """The regulator that is about as fast as the imitation."""
        steps = min(self.learner.time_constant(), candidates[-1].time_constant)
        return min(candidates, key=lambda each: abs(math.log(each.time_constant / steps))), self._objective.input_size

    def start(self) -> None:
        if not self.learner.policy.n_memory:
            self._straighten(_FIRST_WEIGHT)
        if self.learner.time_constant() == math.inf:
            self.learner.stabilise_locally(self.regulator.input_size)

    def find_failures(self) -> float:
        share = super().find_failures()
        self._is_failing = share > 0
        return share

    def train(self, width_weight: float) -> None:
        if self._is_failing or self.learner.policy.n_memory:
            super().train(width_weight)
        else:
            self._straighten(_LATER_WEIGHT * width_weight**2)

    def _aim(self, step: Step, states: Tensor, inputs: Tensor) -> Tensor:
        return self._misfit(step) + (super()._aim(step, states, inputs) if self._is_failing else 0)

    def _misfit(self, step: Step) -> Tensor:
        if self.learner.policy.n_memory:
            rows = torch.randint(self._shown.states.shape[1], (_BATCH // 4,))
            return distance_from(self._shown, self.learner, self._objective, step, rows)
        batch = self._examples.pick(torch.randint(len(self._states), (_BATCH,)))
        return (self._objective(lambda seen: step(seen, seen[:, :0])[0], batch) + _CLOSE).log()

    def _straighten(self, weight: float) -> None:
        """Fit the labels again, with neurons that are more nearly linear across the cells of a proof."""
        learner = self.learner

        def loss(step: Step) -> Tensor:
            middles = self._states[torch.randint(len(self._states), (_BATCH // 4,))]
            seen = learner.environment.observe(self.goal.cells_about(middles))
            with layer_bends(learner.policy) as bends:
                step(seen, seen[:, :0])
            return self._misfit(step) + weight * crookedness(bends)

        learner.descend(loss, _STEPS, _RATE)


def prove_box(
    controller: nn.Module,
    objective: Objective,
    data: Labels,
    goal: Goal,
    prove: Callable[..., Answer],
    time_limit: float | None,
    report: Callable[[str], None],
) -> tuple[nn.Module, Answer, str]:
    """A copy of the controller, trained on until `reach` proves the box, with its answer and why training ended."""
    task, started, seconds = objective.task, time.monotonic(), time_limit or math.inf
    policy = Policy(working_copy(controller).cpu(), task.observe(task.rest_state))
    # A run that follows a set-point far beyond the box is not one that fails.
    goal.state_size = torch.maximum(goal.state_size, objective.state_size)
    operating_point = task.rest_state, objective.rest_input, goal.state_size
    learner = Learner(policy, task.environment, *operating_point, Deadline(started + seconds), objective.input_size)
    learner.pin()
    teacher = partial(Apprentice, objective=objective, data=data)
    rounds = Rounds(learner, goal, partial(prove, progress=report), started, seconds, report, teacher)
    trained, answer, reason = rounds.run()
    return trained.to(example(controller).device), answer, reason
