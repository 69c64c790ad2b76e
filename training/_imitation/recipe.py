"""From an expert to a verified network in one call."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from training._arrays import whole
from training._imitation.finishing import pin_output, saturate
from training._imitation.fitting import check_learner, fit
from training._imitation.modules import act, working_copy
from training._imitation.sampling import read_box, sample
from training._imitation.task import Expert, Task, plant_limits
from training._verification import check_verification
from verify import Plant, Result, verify
from verify._shared import reporter

_HELD_OUT = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Imitation:
    """A trained controller, the verdict on it, and its root-mean-square error on states held out from training."""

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

    The steps are `sample`, `fit`, `pin_output`, `saturate` and `verify`.

    Args:
        expert: a `TubeMPC`, or any function from a tensor of states (k, n_states) to inputs (k, n_inputs).
            A NaN marks a state where it has no answer.
        module: a module without state, from the plant's output to its input. It is left untouched.
        plant: the dynamics.
        bounds: a (low, high) pair for each state: the box to verify in, and by default to sample in.
        sample_bounds: the box to sample in.
        samples: how many states the expert labels before training.
        steps: how many steps Adam takes in all.
        u_min, u_max: input limits, beside those of a `TubeMPC` and of `Plant.linear`.
        equilibrium: the state to stabilise, by default the origin.
        seed: fixes every random choice. The global random state is not used.
        progress: as for `verify`.
        options: passed on to `verify`.
    """
    report = reporter(progress, time.monotonic())
    task, samples, steps = Task(expert, plant, equilibrium), whole(samples, "samples"), whole(steps, "steps")
    if bounds is None and sample_bounds is None:
        raise TypeError("imitate needs bounds or sample_bounds, to know where to sample")
    box = read_box(bounds, "bounds", task) if sample_bounds is None else read_box(sample_bounds, "sample_bounds", task)
    low, high = task.limits(u_min, u_max)
    check_learner(working_copy(module), task)
    check_verification("imitate", working_copy(module), task, bounds, options)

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
    controller = pin_output(network, task.observe(task.rest_state), task.rest_input())
    # A second clamp at the plant's own limits would change nothing, and make the proof harder.
    if not np.array_equal((low, high), plant_limits(plant)):
        controller = saturate(controller, low, high)

    with torch.no_grad():
        limits = torch.from_numpy(low), torch.from_numpy(high)
        errors = act(controller, task.observe(states[samples:])).clamp(*limits) - inputs[samples:].clamp(*limits)
    error = float(errors.square().mean().sqrt())
    report(f"trained to an RMS error of {error:.3g}; verifying")
    result = verify(controller, plant, bounds=bounds, equilibrium=equilibrium, progress=progress, **options)
    return Imitation(controller, result, error)
