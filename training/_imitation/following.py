"""Imitation by a controller with state, which learns through the loop to follow the expert's trajectories."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from training._imitation.objective import Objective
from training._imitation.task import Labels, Task
from training._interruption import Interrupted
from training._loop.learner import Learner
from training._loop.policy import Policy, Step
from training._loop.rollout import clamped, measuring, simulate
from verify._shared import Deadline

_DEMONSTRATIONS, _BATCH = 1024, 96
_FEWEST_STEPS, _MOST_STEPS, _ARRIVED = 10, 40, 0.1
# A step through the loop costs about as much as so many on labels alone.
_STEP_COST = 25
_ROUNDS, _RATE = 4, 0.02
_INPUT_WEIGHT, _LOCAL_WEIGHT = 0.1, 0.2
_CLOSE = 0.01


class Demonstrations(NamedTuple):
    """The expert's trajectories, by step and then by start, and the uncertain values that they met.

    `labelled` is false from the step at which the expert has no answer.
    """

    states: Tensor
    inputs: Tensor
    values: Tensor
    labelled: Tensor


def follow(policy: Policy, objective: Objective, data: Labels, steps: int, report: Callable[[str], None]) -> nn.Module:
    """A trained copy of the policy's module, which holds the equilibrium with a state of zero."""
    task = objective.task
    operating_point = task.rest_state, objective.rest_input, objective.state_size
    learner = Learner(policy, task.environment, *operating_point, Deadline(), objective.input_size)
    learner.begin()
    try:
        _rounds(learner, objective, data.states, steps, report)
        return learner.finished()
    except KeyboardInterrupt:
        raise Interrupted(learner.finished()) from None


def _rounds(learner: Learner, objective: Objective, samples: Tensor, steps: int, report: Callable[[str], None]) -> None:
    policy, number = learner.policy, min(max(len(samples) // 4, _BATCH), _DEMONSTRATIONS)
    shown = demonstrate(objective, samples[torch.randint(len(samples), (number,))])
    learner.stabilise_locally(objective.input_size)
    count = math.ceil(steps / _STEP_COST / _ROUNDS)

    def loss(step: Step, rows: Tensor) -> Tensor:
        local = learner.local_cost(step, objective.input_size)
        return distance_from(shown, learner, objective, step, rows) + _LOCAL_WEIGHT * local

    best, least, rate = copy.deepcopy(policy.state_dict()), math.inf, _RATE
    for index in range(1, _ROUNDS + 1):
        learner.descend(lambda step: loss(step, torch.randint(number, (_BATCH,))), count, rate)
        with torch.no_grad():
            value = float(loss(learner.stepper(), torch.arange(number)))
        report(f"round {index} of {_ROUNDS}: loss {value:.3g} through the loop")
        if value < least:
            best, least = copy.deepcopy(policy.state_dict()), value
        else:
            policy.load_state_dict(best)
            rate /= 3


def error_in_loop(policy: Policy, task: Task, starts: Labels, low: Tensor, high: Tensor) -> float:
    """The RMS difference from the expert's input, along the policy's own trajectories from these states."""
    law = measuring(task.environment, clamped(policy.stepper(), low, high))
    moments = simulate(task.environment, law, starts.states, policy.n_memory, [starts.values] * _FEWEST_STEPS)
    errors = [now.inputs - task.advise(now.before, now.values).clamp(low, high) for now in moments]
    return float(torch.cat(errors).square().nanmean().sqrt()) if errors else math.nan


def demonstrate(objective: Objective, starts: Tensor) -> Demonstrations:
    """Run the expert until most of its trajectories have arrived."""
    task, count = objective.task, len(starts)

    def law(states: Tensor, values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return (task.advise(states, values) - objective.offset).clamp(objective.low, objective.high), memory

    values, labelled = task.draw(_MOST_STEPS, count), torch.zeros(_MOST_STEPS, count, dtype=torch.bool)
    path, inputs = task.rest_state.repeat(_MOST_STEPS + 1, count, 1), objective.rest_input.repeat(_MOST_STEPS, count, 1)
    path[0], length = starts, 1
    for length, moment in enumerate(simulate(task.environment, law, starts, 0, values), 1):
        finite = moment.states.isfinite().all(dim=1)
        rows = moment.rows[finite]
        path[length, rows], inputs[length - 1, rows] = moment.states[finite], moment.inputs[finite]
        labelled[length - 1, rows] = True
        distances = ((path[length] - task.rest_state) / objective.state_size).abs().amax(dim=1)
        if length >= _FEWEST_STEPS and distances.median() < _ARRIVED:
            break
    return Demonstrations(path[: length + 1], inputs[:length], values[:length], labelled[:length])


def distance_from(shown: Demonstrations, learner: Learner, objective: Objective, step: Step, rows: Tensor) -> Tensor:
    """The log of each trajectory's distance from the expert's, so that one that is lost does not outweigh the rest."""
    wanted = Demonstrations(*(part[:, rows] for part in shown))
    states, inputs = learner.run(clamped(step, objective.low, objective.high), wanted.states[0], wanted.values)
    errors = ((states - wanted.states)[1:] / objective.state_size).square().mean(dim=2)
    errors = errors + _INPUT_WEIGHT * ((inputs - wanted.inputs) / objective.input_size).square().mean(dim=2)
    return (torch.where(wanted.labelled, errors, 0).mean(dim=0) + _CLOSE).log().mean()
