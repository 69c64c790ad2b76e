"""Imitation by a controller with state, which learns through the loop to follow the expert's trajectories."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from training._imitation.objective import Objective
from training._imitation.task import Task
from training._loop.learner import Learner
from training._loop.policy import Policy, Step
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


def follow(
    policy: Policy, objective: Objective, samples: Tensor, steps: int, report: Callable[[str], None]
) -> nn.Module:
    """A trained copy of the policy's module, which holds the equilibrium with a state of zero."""
    task = objective.task
    learner = Learner(policy, task.environment, task.rest_state, objective.rest_input, objective.state_size, Deadline())
    learner.pin()
    shown = _demonstrate(objective, samples[torch.randint(len(samples), (_DEMONSTRATIONS,))])
    learner.stabilise_locally(objective.input_size)
    count, loss = math.ceil(steps / _STEP_COST / _ROUNDS), partial(_loss, learner, objective, shown)
    best, least, rate = copy.deepcopy(policy.state_dict()), math.inf, _RATE
    for index in range(1, _ROUNDS + 1):
        learner.descend(lambda step: loss(step, torch.randint(_DEMONSTRATIONS, (_BATCH,))), count, rate)
        with torch.no_grad():
            value = float(loss(learner.stepper(), torch.arange(_DEMONSTRATIONS)))
        report(f"round {index} of {_ROUNDS}: loss {value:.3g} through the loop")
        if value < least:
            best, least = copy.deepcopy(policy.state_dict()), value
        else:
            policy.load_state_dict(best)
            rate /= 3
    return learner.finished()


@torch.no_grad()
def error_in_loop(policy: Policy, task: Task, states: Tensor, low: Tensor, high: Tensor) -> float:
    """The RMS difference from the expert's input, along the policy's own nominal trajectories from these states."""
    step, memory, errors = policy.stepper(), states.new_zeros(len(states), policy.n_memory), []
    for _ in range(_FEWEST_STEPS):
        inputs, memory = step(task.observe(states), memory)
        errors.append(inputs.clamp(low, high) - task.advise(states).clamp(low, high))
        states = task.step(states, inputs.clamp(low, high))
        kept = states.isfinite().all(dim=1)
        states, memory = states[kept], memory[kept]
        if not len(states):
            break
    return float(torch.cat(errors).square().nanmean().sqrt())


def _demonstrate(objective: Objective, states: Tensor) -> Demonstrations:
    """Run the expert until most of its trajectories have arrived."""
    task, path, inputs, labelled = objective.task, [states], [], [torch.ones(len(states), dtype=torch.bool)]
    values = task.environment.draw(_MOST_STEPS, len(states))
    for now in values:
        advice = task.advise(states).clamp(objective.low, objective.high)
        inputs.append(torch.where(advice.isfinite(), advice, objective.rest_input))
        states = task.step(states, inputs[-1], now)
        labelled.append(labelled[-1] & advice.isfinite().all(dim=1) & states.isfinite().all(dim=1))
        states = torch.where(labelled[-1][:, None], states, task.rest_state)
        path.append(states)
        distances = ((states - task.rest_state) / objective.state_size).abs().amax(dim=1)
        if len(inputs) >= _FEWEST_STEPS and distances.median() < _ARRIVED:
            break
    return Demonstrations(torch.stack(path), torch.stack(inputs), values[: len(inputs)], torch.stack(labelled[1:]))


def _loss(learner: Learner, objective: Objective, shown: Demonstrations, step: Step, rows: Tensor) -> Tensor:
    """The log of each trajectory's distance from the expert's, so that one that is lost does not outweigh the rest."""

    def saturated(measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        inputs, following = step(measurements, memory)
        return inputs.clamp(objective.low, objective.high), following

    wanted = Demonstrations(*(part[:, rows] for part in shown))
    states, inputs = learner.run(saturated, wanted.states[0], wanted.values)
    errors = ((states - wanted.states)[1:] / objective.state_size).square().mean(dim=2)
    errors = errors + _INPUT_WEIGHT * ((inputs - wanted.inputs) / objective.input_size).square().mean(dim=2)
    distance = (torch.where(wanted.labelled, errors, 0).mean(dim=0) + _CLOSE).log().mean()
    return distance + _LOCAL_WEIGHT * learner.local_cost(step, objective.input_size)
