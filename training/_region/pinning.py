"""Keeping a module's output at the equilibrium while its weights change.

`pin_output` would shift a module that ends in a clamp or a tanh, and so move its limits. Here the weights alone change.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_sa._shared import trace
from training._imitation.modules import act

_NEWTON_STEPS = 4
# A module that keeps the origin by construction has slopes there that are only rounding.
_NO_SLOPE = 1e-5
_DITHERS = 512
_LARGEST_DITHER = 1e-4
_UNIT = torch.ones(1, dtype=torch.float64)


def trainable(module: nn.Module) -> list[Tensor]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def exact_output(module: nn.Module, observation: Tensor, n_outputs: int) -> Tensor:
    """The output for one row as the verifier sees it: without the rounding of the module's own arithmetic."""
    graph = trace(module, [observation.shape[1]], n_outputs, role="controller").graph
    return torch.from_numpy(graph(observation[0].numpy()))


def project(module: nn.Module, observation: Tensor, target: Tensor, size: Tensor = _UNIT) -> None:
    """One Newton step towards the nearest weights that give the target output, whose entries vary by about `size`."""
    output, slopes = _linearise(module, observation)
    if slopes.isfinite().all():
        inverse = torch.linalg.pinv(slopes / size[:, None], atol=_NO_SLOPE, rtol=1e-6)
        _store(module, _weights(module) + inverse @ ((target - output) / size))


def settle(module: nn.Module, observation: Tensor, target: Tensor, size: Tensor = _UNIT) -> None:
    """Meet the target more closely than rounding the weights would, by nudging the last digits of a few at a time."""
    for _ in range(_NEWTON_STEPS):
        project(module, observation, target, size)
    slopes, weights = _linearise(module, observation)[1] / size[:, None], _weights(module)
    miss, dtype = (target - exact_output(module, observation, len(target))) / size, trainable(module)[0].dtype
    for _ in range(_DITHERS if miss.any() else 0):
        picked = torch.randperm(len(weights))[: 2 * len(target)]
        moved = (weights[picked] + torch.linalg.pinv(slopes[:, picked]) @ miss).to(dtype).double()
        nudges = moved - weights[picked]
        left = miss - slopes[:, picked] @ nudges
        if left.norm() < miss.norm() and (nudges.abs() <= _LARGEST_DITHER * weights[picked].abs()).all():
            weights[picked], miss = moved, left
    _store(module, weights)


def _linearise(module: nn.Module, observation: Tensor) -> tuple[Tensor, Tensor]:
    """The output, and its Jacobian in the trainable weights."""
    output, weights = act(module, observation)[0], trainable(module)
    rows = [torch.autograd.grad(entry, weights, retain_graph=True, materialize_grads=True) for entry in output]
    return output.detach(), torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]).double()


def _weights(module: nn.Module) -> Tensor:
    return torch.cat([weight.detach().flatten() for weight in trainable(module)]).double()


def _store(module: nn.Module, values: Tensor) -> None:
    weights = trainable(module)
    with torch.no_grad():
        for weight, part in zip(weights, values.split([weight.numel() for weight in weights]), strict=True):
            weight.copy_(part.view_as(weight))
