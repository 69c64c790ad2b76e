"""Training a module on an expert's labels, and on those of the states that it visits itself."""

from __future__ import annotations

import copy
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from training._arrays import whole
from training._imitation.experts import Expert, read_samples
from training._imitation.following import follow
from training._imitation.modules import act, example, reinitialise, working_copy
from training._imitation.objective import Examples, Objective
from training._imitation.task import Labels, Task, check_plant
from training._interruption import Interrupted
from training._loop.policy import Policy, read_policy
from training._loop.rollout import clamped, measuring, simulate
from training._loop.units import spread
from verify import Plant
from verify._shared import reporter

_STARTS = 5
_ROUNDS = 4
_BATCH = 256
_LEARNING_RATE = 0.02
_TRAJECTORIES = 128
_HORIZON = 100
_VISITS = 1500


def fit(
    expert: Expert,
    module: nn.Module,
    plant: Plant,
    samples: tuple[Any, Any],
    *,
    steps: int = 10_000,
    u_min: Any = None,
    u_max: Any = None,
    equilibrium: Any = None,
    seed: int = 0,
    progress: bool | Callable[[str], None] | None = None,
) -> nn.Module:
    """A copy of the module, trained by `steps` steps of Adam to act like the expert once it is saturated.

    `samples` holds states and the expert's inputs there, as `sample` returns them. The other arguments are those of
    `imitate`. An expert that takes the plant's parameters labels those states again, under many values.

    Small networks often settle in a poor minimum, so the given weights first compete with four fresh sets. The winner
    trains on for four rounds, before each of which the expert labels states from the learner's own trajectories. A
    module with state is trained through the loop instead, to follow the expert's trajectories from those states.

    The loss is the error in the input, plus the errors in the value and the gain at the equilibrium. Where the expert
    is at least 90% of the way to a limit, any output beyond the expert's counts as right. This leaves the plateau to
    the clamp and frees the neurons for the rest, at the price of errors up to 10% of the limit there.

    Ctrl-C returns the weights so far, with a warning.
    """
    report, steps, seed = reporter(progress, time.monotonic()), whole(steps, "steps"), whole(seed, "seed", 0)
    check_plant(plant)
    states, inputs = read_samples(samples, plant, "samples")
    task = Task(expert, plant, equilibrium, spread(states - states.mean(dim=0)))
    policy = read_policy(working_copy(module), task.observe(task.rest_state), plant.n_inputs)
    limits = task.limits(u_min, u_max)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        values = task.draw(1, len(states))[0]
        data = task.label(states, values) if task.passes_values else Labels(states, values, inputs)
        try:
            return train(policy, Objective(task, data, limits), data, steps, report)
        except Interrupted as stop:
            warnings.warn("training was interrupted; these are the weights so far", stacklevel=2)
            return stop.module


def train(policy: Policy, objective: Objective, data: Labels, steps: int, report: Callable[[str], None]) -> nn.Module:
    """A trained copy of the policy's module. On Ctrl-C, `Interrupted` holds one."""
    device, policy = example(policy).device, copy.deepcopy(policy).cpu()
    try:
        return (follow if policy.n_memory else _regress)(policy, objective, data, steps, report).to(device)
    except Interrupted as stop:
        raise Interrupted(stop.module.to(device)) from None
    except KeyboardInterrupt:
        raise Interrupted(policy.exported().module.to(device)) from None


def _regress(
    policy: Policy, objective: Objective, labels: Labels, steps: int, report: Callable[[str], None]
) -> nn.Module:
    task, learner, data = objective.task, policy.module, objective.examples(labels)
    seen = torch.cat([task.observe(task.rest_state), data.observations])
    policy.use_units(seen, objective.rest_input, objective.input_size)
    trial = steps * 2 // (5 * _STARTS)
    _choose_start(learner, objective, data, trial, report)
    optimiser, remaining = _adam(learner), steps - _STARTS * trial
    rates = _falling(remaining)
    for index in range(_ROUNDS):
        if not task.is_recorded:
            data = data.join(objective.examples(_visited(policy, objective, labels.states)))
        share = rates[index * remaining // _ROUNDS : (index + 1) * remaining // _ROUNDS]
        loss = _descend(learner, optimiser, objective, data, share)
        report(f"round {index + 1} of {_ROUNDS}: loss {loss:.3g} on {len(data.weights)} states")
    if not math.isfinite(loss):
        raise FloatingPointError("training diverged: the module's output is no longer finite")
    return policy.exported().module


def _choose_start(
    learner: nn.Module, objective: Objective, data: Examples, steps: int, report: Callable[[str], None]
) -> None:
    """Train the given weights and some fresh ones briefly, and leave the best in the learner."""
    given = copy.deepcopy(learner.state_dict())
    best, least = given, math.inf
    try:
        for index in range(_STARTS):
            if index:
                learner.load_state_dict(given)
                reinitialise(learner)
            loss = _descend(learner, _adam(learner), objective, data, _falling(steps))
            if loss < least:
                best, least = copy.deepcopy(learner.state_dict()), loss
            report(f"start {index + 1} of {_STARTS}: loss {loss:.3g}")
    except KeyboardInterrupt:
        if least < math.inf:
            learner.load_state_dict(best)
        raise
    learner.load_state_dict(best)


def _adam(learner: nn.Module) -> torch.optim.Adam:
    return torch.optim.Adam(learner.parameters(), betas=(0.9, 0.99), fused=True)


def _falling(steps: int) -> list[float]:
    """Learning rates along half a cosine."""
    return [_LEARNING_RATE * (1 + math.cos(math.pi * step / steps)) / 2 for step in range(steps)]


def _descend(
    learner: nn.Module, optimiser: torch.optim.Optimizer, objective: Objective, data: Examples, rates: list[float]
) -> float:
    """One step for each learning rate. Returns the loss on all the data."""
    for rate in rates:
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        objective(partial(act, learner), data.pick(torch.randint(len(data.weights), (_BATCH,)))).backward()
        optimiser.step()
    with torch.no_grad():
        return float(objective(partial(act, learner), data))


def _visited(policy: Policy, objective: Objective, samples: Tensor) -> Labels:
    """Labels along the learner's trajectories, as far as these stay near the samples and off the equilibrium."""
    task, starts = objective.task, samples[torch.randint(len(samples), (_TRAJECTORIES,))]
    reach = 2 * (samples - task.rest_state).abs().amax(dim=0)

    def is_going(states: Tensor) -> Tensor:
        distances = (states - task.rest_state).abs()
        return (distances <= reach).all(dim=1) & (distances > 0.01 * reach).any(dim=1)

    law = measuring(task.environment, clamped(policy.stepper(), objective.low, objective.high))
    moments = list(simulate(task.environment, law, starts, 0, task.draw(_HORIZON, len(starts)), is_going))
    states = torch.cat([starts[:0], *(moment.before for moment in moments)])
    values = torch.cat([task.nominal(0), *(moment.values for moment in moments)])
    # An expert may be slow, so the number of samples limits these labels too.
    rows = torch.randperm(len(states))[: min(_VISITS, len(samples) // 2)]
    return task.label(states[rows], values[rows])
