"""From an expert to a verified network in one call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_sa._shared import Floats
from training._arrays import whole
from training._imitation.apprentice import prove_box
from training._imitation.experts import Expert, Recording, read_recording
from training._imitation.finishing import SaturatedWithState, pin_output, saturate
from training._imitation.fitting import train
from training._imitation.following import error_in_loop
from training._imitation.modules import act, working_copy
from training._imitation.objective import Objective
from training._imitation.sampling import along_runs, half_widths, in_box, read_box, require_in_box
from training._imitation.task import Labels, Task, check_plant, default_equilibrium, plant_limits, read_state
from training._interruption import Interrupted, unproved
from training._loop.environment import Environment
from training._loop.policy import Policy, read_policy
from training._stabilisation.goal import Goal
from training._stabilisation.recipe import goal_for, read_boxes
from training._verification import check_reach, check_verification
from verify import Plant, Result, reach, verify
from verify._shared import close_loop, reporter

_HELD_OUT = 1000
_TIME_FOR_A_BOX = 600
# The equilibrium may lie this share of their widths outside the recorded states, as runs end short of it.
_OUTSIDE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Imitation:
    """What `imitate` returns.

    Attributes:
        controller: the trained copy, with its output pinned and any clamp appended.
        result: the `Result` of `verify` for that controller, or with `initial` the `Answer` of `reach`.
        error: the root-mean-square error in the saturated input, on held-out states. For a controller with state it is
            along the first 10 steps. It is NaN if Ctrl-C came before any state was labelled.
        reason: why training ended, if it aimed at a box or was interrupted.
    """

    controller: nn.Module
    result: Result | Any
    error: float
    reason: str = ""

    def __repr__(self) -> str:
        ending = f"\n  {'training':<12}{self.reason}" if self.reason else ""
        return f"{self.result}\n  {'imitation':<12}RMS error {self.error:.3g}{ending}"


def imitate(
    expert: Expert | tuple[Any, Any],
    module: nn.Module,
    plant: Plant,
    *,
    bounds: Any = None,
    initial: Any = None,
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
    loop, from a state of zero. Ctrl-C returns the weights so far, with whatever is proved of them.

    Args:
        expert: a `TubeMPC`, any function from a tensor of states (k, n_states) to inputs (k, n_inputs), or recorded
            data `(states, inputs)`. A function marks with NaN a state where it has no answer. It gets the plant's
            parameters and disturbances that it takes by keyword, as tensors of shape (k,).
        module: a module from the plant's output to its input, with or without state. It is left untouched.
            It sees `plant.output(x)`, while the expert sees x.
        plant: the dynamics. Training and proof cover its parameters, disturbances and noise.
        bounds: a (low, high) pair for each state: the box to verify in, and by default to sample in.
        initial: a box of starts. With it the expert is sampled along its runs from there, training goes on as in
            `stabilise` until the box is proved, and `reach` takes the place of `verify`.
        sample_bounds: the finite box to sample in, or from which to take recorded data. A function needs one of the
            three boxes.
        samples: how many states a function labels before training. Its later calls grow with this number.
        steps: how many steps Adam takes in all. A step through the loop counts as 25.
        u_min, u_max: input limits. Those of a `TubeMPC` (the box around its `inputs`) and of `Plant.linear` apply too.
            No clamp is appended if `Plant.linear` already has one at the same limits.
        equilibrium: the state to stabilise, where zero input or the expert's holds the plant; by default a
            `TubeMPC`'s, or else the origin. It may be rounded, by up to 0.1 or a tenth of each entry.
        seed: fixes sampling and training, so that only the module's initial weights vary the controller. Torch's
            global generator is seeded for the call, and restored after it.
        progress: as for `verify`.
        options: passed on to `verify`, and checked before training starts. So `time_limit` is for the proof alone.
            With `initial` they go to `reach`, and `time_limit`, by default 600 s, covers all after the first fit.
            Training does not aim at `avoid` or `require`, which only the proof reads.
    """
    report = reporter(progress, time.monotonic())
    samples, steps, seed = whole(samples, "samples"), whole(steps, "steps"), whole(seed, "seed", 0)
    check_plant(plant)
    source = read_recording(expert, plant) if isinstance(expert, tuple | list) else expert
    guess = read_state(default_equilibrium(source, plant, equilibrium), plant)
    policy = read_policy(working_copy(module), Environment(plant, guess).observe(guess), plant.n_inputs)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        boxes = None if initial is None else read_boxes(close_loop(policy.module, plant), plant, initial, bounds)
        box, name = _sampled_box(source, plant, policy.n_memory, bounds if boxes is None else None, sample_bounds)
        if box is not None:
            task = Task(source, plant, equilibrium, half_widths(box))
            require_in_box(task.rest_state, box, name)
        elif boxes is not None:
            task = Task(source, plant, equilibrium, Goal(*boxes, guess).own_size)
        else:
            raise TypeError("imitate needs bounds or sample_bounds, or initial, to know where to sample")

        torch.default_generator.manual_seed(seed)
        limits, goal = task.limits(u_min, u_max), None
        prove: Callable[..., Any]
        if boxes is None:
            check_verification("imitate", policy.module, plant, task.rest_state[0].numpy(), bounds, options)
            prove = partial(verify, plant=plant, bounds=bounds, equilibrium=task.guess, progress=progress, **options)
        else:
            require_in_box(task.rest_state, boxes[1], "bounds")
            goal = goal_for(task.environment, *boxes, task.rest_state, task.rest_input())
            options |= {"initial": initial, "bounds": bounds, "equilibrium": task.rest_state[0].numpy()}
            check_reach("imitate", policy.module, plant, options)
            prove = partial(reach, plant=plant, **options)
        lesson = _Lesson(task, policy, limits, goal, prove, report)
        try:
            return lesson.run(*lesson.labels(box, samples, seed), steps, options.get("time_limit", _TIME_FOR_A_BOX))
        except KeyboardInterrupt as stop:
            return lesson.so_far(stop.module if isinstance(stop, Interrupted) else None)


def _sampled_box(
    source: Expert, plant: Plant, n_memory: int, bounds: Any, sample_bounds: Any
) -> tuple[Floats | None, str]:
    """The box from which the labels come, if they do come from one, and its name."""
    if sample_bounds is not None:
        return read_box(sample_bounds, "sample_bounds", plant, n_memory), "sample_bounds"
    if isinstance(source, Recording):
        box = torch.stack(source.states.aminmax(dim=0), dim=1).numpy()
        return box + _OUTSIDE * np.ptp(box, axis=1, keepdims=True) * [-1, 1], "the range of the recorded states"
    return None if bounds is None else read_box(bounds, "bounds", plant, n_memory), "bounds"


@dataclass(eq=False)
class _Lesson:
    """The long work of one call. `controller` and `held_out` are what it has made so far."""

    task: Task
    policy: Policy
    limits: tuple[Floats, Floats]
    goal: Goal | None
    prove: Callable[..., Any]
    report: Callable[[str], None]
    controller: nn.Module | None = None
    held_out: Labels | None = None

    def labels(self, box: Floats | None, samples: int, seed: int) -> tuple[Labels, Labels]:
        """Those to train on, and those that are held out."""
        task, count = self.task, samples + min(_HELD_OUT, math.ceil(samples / 4))
        if box is None:
            assert self.goal is not None
            data = along_runs(task, self.goal, count, *map(torch.from_numpy, self.limits))
        elif isinstance(task.expert, Recording):
            data = _recorded(task, task.expert, box)
            samples = len(data.states) - min(_HELD_OUT, math.ceil(len(data.states) / 10))
        else:
            data = in_box(task, box, count, seed, lambda rows: task.draw(1, rows)[0])
        return data.pick(slice(samples)), data.pick(slice(samples, None))

    def run(self, data: Labels, held_out: Labels, steps: int, time_for_box: float | None) -> Imitation:
        self.held_out, count = held_out, len(data.states) + len(held_out.states)
        self.report(
            f"the data holds {count} states" if self.task.is_recorded else f"the expert labelled {count} states"
        )
        objective = Objective(self.task, data, self.limits, recentre=self.goal is not None)
        self.controller = _finish(train(self.policy, objective, data, steps, self.report), self.task, *self.limits)
        if self.goal is not None:
            arguments = objective, data, self.goal, self.prove, time_for_box, self.report
            self.controller, answer, reason = prove_box(self.controller, *arguments)
            return Imitation(self.controller, answer, self._error(self.controller), reason)
        error = self._error(self.controller)
        self.report(f"trained to an RMS error of {error:.3g}; verifying")
        return Imitation(self.controller, self.prove(self.controller), error)

    def so_far(self, network: nn.Module | None) -> Imitation:
        """What Ctrl-C leaves, given the weights that training had reached if it was under way."""
        if self.controller is not None:
            controller, reason = self.controller, "the call was interrupted after the fit"
        elif network is not None:
            controller, reason = _finish(network, self.task, *self.limits), "training was interrupted"
        else:
            controller = _finish(self.policy.module, self.task, *self.limits)
            reason = "the call was interrupted before any training"
        return Imitation(controller, unproved(self.prove, controller), self._error(controller), reason)

    @torch.no_grad()
    def _error(self, controller: nn.Module) -> float:
        if (labels := self.held_out) is None:
            return math.nan
        task, (low, high) = self.task, map(torch.from_numpy, self.limits)
        policy = Policy(controller, task.observe(task.rest_state))
        # The error is the network's own, so the values that the expert does not read are nominal.
        labels = labels._replace(values=labels.values * task.read_values)
        if policy.n_memory:
            return error_in_loop(policy, task, labels, low, high)
        errors = act(controller, task.observe(*labels[:2])).clamp(low, high) - labels.inputs.clamp(low, high)
        return float(errors.square().mean().sqrt())


def _recorded(task: Task, recording: Recording, box: Floats) -> Labels:
    """The data within the box, in random order. It is taken to be from the nominal plant, measured with noise."""
    low, high = torch.from_numpy(box.T.copy())
    inside = ((low <= recording.states) & (recording.states <= high)).all(dim=1).nonzero()[:, 0]
    if len(inside) < 2:
        raise ValueError(f"only {len(inside)} of the recorded states lie in sample_bounds")
    values = task.draw(1, len(recording.states))[0]
    values[:, : len(task.environment.named(values))] = 0
    return Labels(recording.states, values, recording.inputs).pick(inside[torch.randperm(len(inside))])


def _finish(network: nn.Module, task: Task, low: Floats, high: Floats) -> nn.Module:
    at_rest = task.observe(task.rest_state)
    policy = Policy(network, at_rest)
    # A second clamp at the plant's own limits would change nothing, and make the proof harder.
    needs_clamp = not np.array_equal((low, high), plant_limits(task.plant))
    if policy.n_memory:
        return SaturatedWithState(policy, low, high).eval() if needs_clamp else network
    controller = pin_output(network, at_rest, task.rest_input())
    return saturate(controller, low, high) if needs_clamp else controller
