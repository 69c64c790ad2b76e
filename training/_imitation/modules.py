"""Working on a user's module without knowing how it is built."""

from __future__ import annotations

import copy
from collections import Counter
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn


def working_copy(module: nn.Module) -> nn.Module:
    """A copy in eval mode, which is the mode that is verified."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"the controller must be a torch.nn.Module, not {module!r}")
    return copy.deepcopy(module).eval()


def example(module: nn.Module) -> Tensor:
    """A tensor of the type and on the device that the module computes in."""
    return next((weight for weight in module.parameters() if weight.is_floating_point()), torch.zeros(())).detach()


def act(module: nn.Module, observations: Tensor) -> Tensor:
    """The module's output as rows, of the type and on the device of the observations."""
    output = module(observations.to(example(module)))
    if not isinstance(output, Tensor):
        raise TypeError(f"the controller must return one tensor here, not a {type(output).__name__}")
    return output.reshape(len(observations), -1).to(observations)


def last_layer(module: nn.Module, observation: Tensor) -> nn.Linear | None:
    """The linear layer that gives the module's output, if it runs once, has no hooks, and shares no weight."""
    calls: list[tuple[nn.Linear, Tensor, int]] = []
    uses = Counter(id(weight) for _, weight in module.named_parameters(remove_duplicate=False))

    def record(layer: Any, arguments: tuple[Tensor, ...], output: Tensor) -> None:
        calls.append((layer, output, output._version))

    with ExitStack() as hooks, torch.no_grad():
        for layer in module.modules():
            is_plain = type(layer) is nn.Linear and not (layer._forward_hooks or layer._forward_pre_hooks)
            if is_plain and all(uses[id(weight)] == 1 for weight in layer.parameters()):
                hooks.enter_context(layer.register_forward_hook(record))
        answer = module(observation.to(example(module)).clone())
    runs = Counter(layer for layer, *_ in calls)
    calls = [call for call in calls if runs[call[0]] == 1]
    # An in-place activation returns the same tensor, but raises its version.
    last = [layer for layer, output, version in calls if output is answer and output._version == version]
    return next(iter(last), None)


def reinitialise(module: nn.Module) -> None:
    """Draw fresh weights in the layers that know how. Frozen weights and buffers stay."""
    kept = [*module.buffers(), *(weight for weight in module.parameters() if not weight.requires_grad)]
    values = [tensor.clone() for tensor in kept]
    with torch.no_grad():
        for layer in module.modules():
            if callable(reset := getattr(layer, "reset_parameters", None)):
                reset()
        for tensor, value in zip(kept, values, strict=True):
            tensor.copy_(value)
