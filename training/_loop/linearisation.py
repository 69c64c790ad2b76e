"""The plant's linearisations at an operating point, and the quadratic cost of a controller on them."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from training._loop.environment import Environment

_PLANTS = 8
_NEEDS_GRADIENTS = "training through the loop needs a plant and an output map that torch can differentiate"
# A controller's state has no known unit. It counts only so that it cannot drift.
_MEMORY_WEIGHT = 0.01


def jacobians(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """The Jacobian at each row, of a function that treats rows apart."""
    with torch.enable_grad():
        rows = rows.detach().clone().requires_grad_()
        try:
            outputs = function(rows)
        except RuntimeError as error:
            raise TypeError(f"{_NEEDS_GRADIENTS}: {error}") from error
        if not outputs.requires_grad:
            raise TypeError(_NEEDS_GRADIENTS)
        columns = outputs.sum(dim=0)
        return torch.stack([torch.autograd.grad(column, rows, retain_graph=True)[0] for column in columns], dim=1)


class Linearisation:
    """x+ = A x + B u and y = C x, for several values of the parameters. The first of each is the nominal one."""

    def __init__(self, environment: Environment, state: Tensor, held: Tensor) -> None:
        n, count = state.shape[1], _PLANTS if environment.plant.parameters else 1
        values = environment.draw(1, count)[0]
        values[0], values[:, len(environment.plant.parameters) :] = 0, 0
        point = torch.cat([state, held], dim=1).expand(count, -1)
        both = jacobians(lambda rows: environment.move(rows[:, :n], rows[:, n:], values), point)
        self.A, self.B = both[..., :n], both[..., n:]
        self.C = jacobians(lambda rows: environment.observe(rows, values), point[:, :n])

    def closed(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The maps from (x, memory) to its next value and to u, under a gain from (y, memory) to (u, next memory)."""
        (_, n, m), p = self.B.shape, self.C.shape[1]
        decided = torch.cat([gain[:, :p] @ self.C, gain[:, p:].expand(len(self.C), -1, -1)], dim=2)
        free = torch.nn.functional.pad(self.A, (0, decided.shape[2] - n))
        return torch.cat([free + self.B @ decided[:, :m], decided[:, m:]], dim=1), decided[:, :m]

    def time_constant(self, gain: Tensor) -> float:
        """The steps in which the nominal loop's slowest mode falls by e, or infinity if it does not fall."""
        matrix = self.closed(gain.detach())[0][0]
        radius = float(torch.linalg.eigvals(matrix).abs().max()) if matrix.isfinite().all() else math.inf
        return -1 / math.log(max(radius, 0.1)) if radius < 1 else math.inf

    def log_cost(self, gain: Tensor, state_size: Tensor, input_size: Tensor, doublings: int = 10) -> Tensor:
        """The log of the sum of |x / state_size|^2 + |u / input_size|^2 over 2^doublings steps, from unit starts."""
        power, inputs = self.closed(gain)
        n_memory = power.shape[1] - len(state_size)
        sizes = torch.cat([state_size, state_size.new_ones(n_memory)])
        weights = torch.cat([torch.ones_like(state_size), state_size.new_full((n_memory,), _MEMORY_WEIGHT)])
        power, inputs = power * sizes / sizes[:, None], inputs * sizes / input_size[:, None]
        cost = torch.diag(weights) + inputs.mT @ inputs
        # An unstable loop would overflow, so both matrices are kept apart from the logs of their scales.
        power_scale = cost_scale = power.new_zeros(len(power), 1, 1)
        for _ in range(doublings):
            scale = (power_scale + _size(power).log()).clamp(min=0)
            power = power * (power_scale - scale).clamp(max=500).exp()
            cost = cost * (-2 * scale).exp() + power.mT @ cost @ power
            cost, cost_scale = cost / _size(cost), cost_scale + 2 * scale + _size(cost).log()
            power, power_scale = power @ power, 2 * scale
        return ((cost.diagonal(dim1=1, dim2=2) @ weights).log() + cost_scale.flatten()).mean()


def _size(matrices: Tensor) -> Tensor:
    return matrices.detach().abs().amax(dim=(1, 2), keepdim=True)
