"""Trajectories of the loop in torch: with gradients, or under an expert that cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from training._loop.environment import Environment
from training._loop.policy import Step

# From states, uncertain values and memory to inputs and the next memory.
Law = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Trajectories(NamedTuple):
    """States of shape (steps + 1, count, n), and inputs of shape (steps, count, m)."""

    states: Tensor
    inputs: Tensor


def _is_finite(states: Tensor) -> Tensor:
    return states.isfinite().all(dim=1)


def roll_out(
    environment: Environment,
    step: Step,
    states: Tensor,
    memory: Tensor,
    values: Tensor,
    *,
    centre: Tensor,
    is_going: Callable[[Tensor], Tensor] = _is_finite,
) -> Trajectories:
    """One step for each row of `values`. A trajectory stays where it is once `is_going` fails."""
    path, inputs = [states], []
    for now in values:
        going = is_going(states.detach())[:, None]
        # Ended rows step from the centre, as an overflow in them would spoil the gradient of all.
        safe = torch.where(going, states, centre)
        decided, memory = step(environment.observe(safe, now), torch.where(going, memory, 0))
        states = torch.where(going, environment.move(safe, decided, now), states)
        path.append(states)
        inputs.append(decided)
    return Trajectories(torch.stack(path), torch.stack(inputs))


class Moment(NamedTuple):
    """One step of the trajectories that are still going. `rows` says which those are."""

    rows: Tensor
    before: Tensor
    values: Tensor
    inputs: Tensor
    states: Tensor


def measuring(environment: Environment, step: Step) -> Law:
    return lambda states, values, memory: step(environment.observe(states, values), memory)


def clamped(step: Step, low: Tensor, high: Tensor) -> Step:
    def saturated(measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        inputs, following = step(measurements, memory)
        return inputs.clamp(low, high), following

    return saturated


@torch.no_grad()
def simulate(
    environment: Environment,
    law: Law,
    states: Tensor,
    n_memory: int,
    values: Iterable[Tensor],
    is_going: Callable[[Tensor], Tensor] = _is_finite,
) -> Iterator[Moment]:
    """Steps from a memory of zero, without gradients. A trajectory ends on `is_going`, or where it gets no input."""
    rows, memory = torch.arange(len(states)), states.new_zeros(len(states), n_memory)
    for now in values:
        inputs, memory = law(states, now[rows], memory)
        known = inputs.isfinite().all(dim=1)
        rows, before, inputs, memory = rows[known], states[known], inputs[known], memory[known]
        if not len(rows):
            return
        states = environment.move(before, inputs, now[rows])
        yield Moment(rows, before, now[rows], inputs, states)
        going = is_going(states)
        rows, states, memory = rows[going], states[going], memory[going]
        if not len(rows):
            return
