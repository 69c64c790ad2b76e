"""From an expert to a verified network in one call."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._arrays import whole
from training._imitation.finishing import SaturatedWithState, pin_output, saturate
from training._imitation.fitting import fit
from training._imitation.following import error_in_loop
from training._imitation.modules import act, working_copy
from training._imitation.sampling import read_box, sample
from training._imitation.task import Expert, Task, plant_limits
from training._loop.policy import Policy, read_policy
from training._verification import check_verification
from verify import Plant, Result, verify
from verify._shared import reporter

_HELD_OUT = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Imitation:
    """What `imitate` returns.

    Attributes:
        controller: the trained copy, with its output pinned and any clamp appended.
        result: the `Result` of `verify` for that controller.
        error: the root-mean-square error in the saturated input, on held-out states of the nominal plant. For a
            controller with state it is along the first 10 steps.
    """

    controller: nn.Module
    result: Result
    error: float

    def __repr__(self) -> str:
        return f"{self.result}\n  {'imitation':<12}RMS error {self.error:.3g}"


def imitate(
    expert: Expert,
    module: nn.Module,
    plant: Plant,
    *,
    bounds: Any = None,
    sample_bounds: Any = None,
    samples: int = 10_000,
    steps: int = 10_000,
    u_min: Any = None,
    u_max: Any = None,
    equilibrium: Any = None,
    seed: int = 0,
    progress: bool | Callable[[str], None] | None = None,
    **options: Any,
) -> Imitation:
    """Train a copy of the module to act like the expert, and verify it on the plant.

    The steps are `sample`, `fit`, `pin_output`, `saturate` and `verify`. A module with state is trained through the
    loop, from a state of zero.

    Args:
        expert: a `TubeMPC`, or any function from a tensor of states (k, n_states) to inputs (k, n_inputs).
            A NaN marks a state where it has no answer.
        module: a module from the plant's output to its input, with or without state. It is left untouched.
            It sees `plant.output(x)`, while the expert sees x.
        plant: the dynamics. Training and proof cover its parameters, disturbances and noise.
        bounds: a (low, high) pair for each state: the box to verify in, and by default to sample in.
        sample_bounds: the finite box to sample in. One of the two boxes is required.
        samples: how many states the expert labels before training.
        steps: how many steps Adam takes in all. A step through the loop counts as 25.
        u_min, u_max: input limits. Those of a `TubeMPC` (the box around its `inputs`) and of `Plant.linear` apply too.
            No clamp is appended if `Plant.linear` already has one at the same limits.
        equilibrium: the state to stabilise, where zero input or the expert's holds the plant; by default a
            `TubeMPC`'s, or else the origin. It may be rounded, by up to 0.1 or a tenth of each entry.
        seed: fixes sampling and training, so that only the module's initial weights vary the controller. The global
            random state is not used.
        progress: as for `verify`.
        options: passed on to `verify`, and checked before training starts. So `time_limit` is for the proof alone.
    """
    report = reporter(progress, time.monotonic())
    task, samples, steps = Task(expert, plant, equilibrium), whole(samples, "samples"), whole(steps, "steps")
    if bounds is None and sample_bounds is None:
        raise TypeError("imitate needs bounds or sample_bounds, to know where to sample")
    policy = read_policy(working_copy(module), task.observe(task.rest_state), plant.n_inputs)
    given, name = (bounds, "bounds") if sample_bounds is None else (sample_bounds, "sample_bounds")
    box, equilibrium = read_box(given, name, task.rest_state, policy.n_memory), task.rest_state[0].numpy()
    low, high = task.limits(u_min, u_max)
    check_verification("imitate", policy.module, plant, equilibrium, bounds, options)

    states, inputs = sample(expert, plant, box, samples + _HELD_OUT, equilibrium=equilibrium, seed=seed)
    report(f"the expert labelled {len(states)} states")
    data = states[:samples], inputs[:samples]
    network = fit(
        expert,
        module,
        plant,
        data,
        steps=steps,
        u_min=low,
        u_max=high,
        equilibrium=equilibrium,
        seed=seed,
        progress=report,
    )
    controller = _finish(network, task, low, high)
    error = _error(controller, task, states[samples:], inputs[samples:], torch.from_numpy(low), torch.from_numpy(high))
    report(f"trained to an RMS error of {error:.3g}; verifying")
    result = verify(controller, plant, bounds=bounds, equilibrium=task.guess, progress=progress, **options)
    return Imitation(controller, result, error)


def _finish(network: nn.Module, task: Task, low: Floats, high: Floats) -> nn.Module:
    at_rest = task.observe(task.rest_state)
    policy = Policy(network, at_rest)
    # A second clamp at the plant's own limits would change nothing, and make the proof harder.
    needs_clamp = not np.array_equal((low, high), plant_limits(task.plant))
    if policy.n_memory:
        return SaturatedWithState(policy, low, high).eval() if needs_clamp else network
    controller = pin_output(network, at_rest, task.rest_input())
    return saturate(controller, low, high) if needs_clamp else controller


@torch.no_grad()
def _error(controller: nn.Module, task: Task, states: Tensor, inputs: Tensor, low: Tensor, high: Tensor) -> float:
    policy = Policy(controller, task.observe(task.rest_state))
    if policy.n_memory:
        return error_in_loop(policy, task, states, low, high)
    errors = act(controller, task.observe(states)).clamp(low, high) - inputs.clamp(low, high)
    return float(errors.square().mean().sqrt())
