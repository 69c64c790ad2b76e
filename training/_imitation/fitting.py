"""Training a module on an expert's labels, and on those of the states that it visits itself."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from training._arrays import numbers, whole
from training._imitation.following import follow
from training._imitation.modules import act, example, in_units, reinitialise, working_copy
from training._imitation.objective import Examples, Objective, spread
from training._imitation.task import Expert, Task
from training._loop.policy import read_policy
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
    `imitate`.

    Small networks often settle in a poor minimum, so the given weights first compete with four fresh sets. The winner
    trains on for four rounds, before each of which the expert labels states from the learner's own trajectories. A
    module with state is trained through the loop instead, to follow the expert's trajectories from those states.

    The loss is the error in the input, plus the errors in the value and the gain at the equilibrium. Where the expert
    is at least 90% of the way to a limit, any output beyond the expert's counts as right. This leaves the plateau to
    the clamp and frees the neurons for the rest, at the price of errors up to 10% of the limit there. A module that
    begins and ends with `nn.Linear` is trained in units that suit the data.
    """
    report, steps, seed = reporter(progress, time.monotonic()), whole(steps, "steps"), whole(seed, "seed", 0)
    task, learner = Task(expert, plant, equilibrium), working_copy(module)
    policy = read_policy(learner, task.observe(task.rest_state), plant.n_inputs)
    states, inputs = _read_samples(samples, plant)
    objective, device = Objective(task, states, inputs, task.limits(u_min, u_max)), example(learner).device
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        if policy.n_memory:
            return follow(policy.cpu(), objective, states, steps, report).to(device)
        _regress(learner.cpu(), objective, states, inputs, steps, report)
    learner.zero_grad()
    return learner.to(device)


def _regress(
    learner: nn.Module, objective: Objective, states: Tensor, inputs: Tensor, steps: int, report: Callable[[str], None]
) -> None:
    data, trial = objective.examples(states, inputs), steps * 2 // (5 * _STARTS)
    with in_units(learner, data.observations[:1], spread(data.observations), objective.input_size):
        _choose_start(learner, objective, data, trial, report)
        optimiser, remaining = _adam(learner), steps - _STARTS * trial
        rates = _falling(remaining)
        for index in range(_ROUNDS):
            data = data.join(objective.examples(*objective.task.label(_visited(learner, objective, states))))
            share = rates[index * remaining // _ROUNDS : (index + 1) * remaining // _ROUNDS]
            loss = _descend(learner, optimiser, objective, data, share)
            report(f"round {index + 1} of {_ROUNDS}: loss {loss:.3g} on {len(data.weights)} states")
    if not math.isfinite(loss):
        raise FloatingPointError("training diverged: the module's output is no longer finite")


def _read_samples(samples: Any, plant: Plant) -> tuple[Tensor, Tensor]:
    if not (isinstance(samples, tuple | list) and len(samples) == 2):
        raise TypeError("samples must be a pair of states and inputs, as sample returns")
    states, inputs = numbers(samples[0], "the sampled states"), numbers(samples[1], "the sampled inputs")
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if states.shape[1:] != (plant.n_states,) or inputs.shape != (len(states), plant.n_inputs) or not len(states):
        raise ValueError(
            f"samples must have shapes (k, {plant.n_states}) and (k, {plant.n_inputs}) with k > 0, "
            f"not {states.shape} and {inputs.shape}"
        )
    return torch.from_numpy(states), torch.from_numpy(inputs)


def _choose_start(
    learner: nn.Module, objective: Objective, data: Examples, steps: int, report: Callable[[str], None]
) -> None:
    """Train the given weights and some fresh ones briefly, and leave the best in the learner."""
    given = copy.deepcopy(learner.state_dict())
    best, least = given, math.inf
    for index in range(_STARTS):
        if index:
            learner.load_state_dict(given)
            reinitialise(learner)
        loss = _descend(learner, _adam(learner), objective, data, _falling(steps))
        report(f"start {index + 1} of {_STARTS}: loss {loss:.3g}")
        if loss < least:
            best, least = copy.deepcopy(learner.state_dict()), loss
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
        objective(learner, data.pick(torch.randint(len(data.weights), (_BATCH,)))).backward()
        optimiser.step()
    with torch.no_grad():
        return float(objective(learner, data))


def _visited(learner: nn.Module, objective: Objective, samples: Tensor) -> Tensor:
    """States along the learner's trajectories, as far as these stay near the samples and off the equilibrium."""
    task, states = objective.task, samples[torch.randint(len(samples), (_TRAJECTORIES,))]
    reach, visited = 2 * (samples - task.rest_state).abs().amax(dim=0), [states]
    rows = torch.arange(len(states))
    for values in task.environment.draw(_HORIZON, len(states)):
        with torch.no_grad():
            inputs = act(learner, task.observe(states, values[rows])).clamp(objective.low, objective.high)
        states = task.step(states, inputs, values[rows])
        distances = (states - task.rest_state).abs()
        kept = (distances <= reach).all(dim=1) & (distances > 0.01 * reach).any(dim=1)
        states, rows = states[kept], rows[kept]
        if not len(states):
            break
        visited.append(states)
    pool = torch.cat(visited)
    return pool[torch.randperm(len(pool))[:_VISITS]]
