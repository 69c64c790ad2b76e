"""What training minimises."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sa._shared import Floats
from training._imitation.task import Labels, Task
from training._loop.units import spread

_PROBE = 0.02
_NEAR = 1.0
_SATURATED = 0.9
_GAIN_WEIGHT = 0.1


class Examples(NamedTuple):
    """Observations, the range of outputs that counts as right for each, and the weight of its error."""

    observations: Tensor
    low: Tensor
    high: Tensor
    weights: Tensor

    def pick(self, rows: Tensor) -> Examples:
        return Examples(*(part[rows] for part in self))

    def join(self, other: Examples) -> Examples:
        return Examples(*(torch.cat(parts) for parts in zip(self, other, strict=True)))


class Objective:
    """The error after saturation, plus the errors of the value and the gain at the equilibrium.

    States and inputs are measured by their spread in the first samples, so their units do not matter.
    With `recentre`, the expert's own offset at the equilibrium is taken from all its inputs, and needs no bend.
    """

    def __init__(self, task: Task, data: Labels, limits: tuple[Floats, Floats], *, recentre: bool = False) -> None:
        states, inputs = data.states, data.inputs
        self.task, self.rest_input = task, task.rest_input()
        self.low, self.high = (torch.from_numpy(side) for side in limits)
        self.state_size = spread(states - task.rest_state)
        self.input_size = spread(inputs.clamp(self.low, self.high) - self.rest_input)

        # Secants on both sides of every axis stand for the gain: a kink at the equilibrium cannot match them all.
        moves = _PROBE * torch.diag(self.state_size)
        probes, _, advice = task.label(task.rest_state + torch.cat([0 * moves[:1], moves, -moves]))
        self.probes = task.observe(probes)
        self.rises = advice.clamp(self.low, self.high)[1:] - advice[0]
        self.rise_size = spread(self.rises)
        self.offset = recentre * (advice[0] - self.rest_input)

    def examples(self, labels: Labels) -> Examples:
        """Errors near the equilibrium weigh more, and where the expert saturates, any output beyond it is right.

        A tube MPC levels off a little short of its limits. That counts as saturated too, or a small network would
        spend its neurons on the plateau, which the clamp gives almost for free.
        """
        states, inputs = labels.states, (labels.inputs - self.offset).clamp(self.low, self.high)
        moves = (inputs - self.rest_input) / _SATURATED
        low = torch.where(self.rest_input + moves <= self.low, -torch.inf, inputs)
        high = torch.where(self.rest_input + moves >= self.high, torch.inf, inputs)
        distances = ((states - self.task.rest_state) / self.state_size).square().mean(dim=1, keepdim=True)
        seen = self.task.observe(states, labels.values)
        return Examples(seen, low, high, 1 / ((distances + _NEAR**2) * self.input_size**2))

    def __call__(self, law: Callable[[Tensor], Tensor], batch: Examples) -> Tensor:
        outputs = law(torch.cat([self.probes, batch.observations]))
        rest, probed, outputs = outputs.split([1, len(self.rises), len(batch.observations)])
        error = (batch.weights * (outputs - outputs.detach().clamp(batch.low, batch.high)).square()).mean()
        offset = ((rest - self.rest_input) / (_NEAR * self.input_size)).square().mean()
        gain = ((probed - rest - self.rises) / self.rise_size).square().sum() / max(1, self.rises.numel())
        return error + offset + _GAIN_WEIGHT * gain
