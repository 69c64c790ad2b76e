"""Working on a user's module without knowing how it is built."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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


def outer_layers(module: nn.Module, observation: Tensor) -> tuple[list[nn.Linear], nn.Linear | None]:
    """The linear layers that read the module's input, and the one that gives its output, if there is one.

    Only plain layers count: those that run once, have no hooks, and share no weight.
    """
    calls: list[tuple[nn.Linear, Tensor, Tensor, int]] = []
    uses = Counter(id(weight) for _, weight in module.named_parameters(remove_duplicate=False))
    given = observation.to(example(module)).clone()

    def record(layer: Any, arguments: tuple[Tensor, ...], output: Tensor) -> None:
        calls.append((layer, arguments[0], output, output._version))

    with ExitStack() as hooks, torch.no_grad():
        for layer in module.modules():
            is_plain = type(layer) is nn.Linear and not (layer._forward_hooks or layer._forward_pre_hooks)
            if is_plain and all(uses[id(weight)] == 1 for weight in layer.parameters()):
                hooks.enter_context(layer.register_forward_hook(record))
        answer = module(given)
    runs = Counter(layer for layer, *_ in calls)
    calls = [call for call in calls if runs[call[0]] == 1]
    # An in-place activation returns the same tensor, but raises its version.
    last = [layer for layer, _, output, version in calls if output is answer and output._version == version]
    return [layer for layer, read, *_ in calls if read is given], next(iter(last), None)


@contextmanager
def in_units(module: nn.Module, observation: Tensor, reads: Tensor, writes: Tensor) -> Iterator[None]:
    """Make the outer layers' weights refer to inputs of size `reads` and outputs of size `writes`, for a while.

    The module's function is the same throughout, but one learning rate and the usual initialisation now suit it
    whatever the units. The sizes are rounded to powers of two, so the change is exact.
    """
    first, last = outer_layers(module, observation)
    reads, writes = (size.log2().round().exp2().to(example(module)) for size in (reads, writes))

    def rescale(power: int) -> None:
        with torch.no_grad():
            for layer in first:
                layer.weight.mul_(reads**power)
            for weight in last.parameters() if last else ():
                weight.t().div_(writes**power)

    with ExitStack() as hooks:
        for layer in first:
            hooks.enter_context(layer.register_forward_pre_hook(lambda _, arguments: arguments[0] / reads))
        if last:
            hooks.enter_context(last.register_forward_hook(lambda _, __, output: output * writes))
        rescale(1)
        hooks.callback(rescale, -1)
        yield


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
