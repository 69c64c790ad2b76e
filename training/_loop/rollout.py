"""Differentiable trajectories of the loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from training._loop.environment import Environment
from training._loop.policy import Step


class Trajectories(NamedTuple):
    """States of shape (steps + 1, count, n), and inputs of shape (steps, count, m)."""

    states: Tensor
    inputs: Tensor


def roll_out(
    environment: Environment,
    step: Step,
    states: Tensor,
    memory: Tensor,
    values: Tensor,
    *,
    centre: Tensor,
    is_going: Callable[[Tensor], Tensor],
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
