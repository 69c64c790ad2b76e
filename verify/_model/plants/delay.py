"""An input that acts some steps after it is decided. Meanwhile it waits among the plant's states, oldest first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from verify._model.plants.uncertainty import in_one_batch

_LONGEST = 1000


def read_delay(delay: Any) -> int:
    if isinstance(delay, bool) or not isinstance(delay, Integral):
        raise TypeError(f"delay must be a whole number of steps, not {delay!r}; divide a time by dt")
    if not 0 <= int(delay) <= _LONGEST:
        raise ValueError(f"delay must be from 0 to {_LONGEST} steps, not {delay}")
    return int(delay)


def waiting_names(inputs: Sequence[str], delay: int) -> list[str]:
    return [f"{name:.80}[k-{age}]" for age in range(delay, 0, -1) for name in inputs]


class Delayed:
    """What a function gives for the first n states and the oldest input, followed by the inputs that then wait."""

    def __init__(self, function: Callable[..., Tensor], n: int) -> None:
        self.function, self.n = function, n

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        x, u = in_one_batch([x, u], values)
        own, oldest, waiting = x.tensor_split([self.n, self.n + u.shape[-1]], -1)
        result = self.function(own.clone(), oldest.clone(), **values)
        return torch.cat([result.reshape(own.shape), waiting, u.to(result)], -1)


class OfOwnStates:
    """A function of the first n states."""

    def __init__(self, function: Callable[..., Tensor], n: int) -> None:
        self.function, self.n = function, n

    def __call__(self, x: Tensor, /, **values: Tensor) -> Tensor:
        return self.function(x[..., : self.n], **values)


def undelayed(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A delayed plant's step or output map on its own states. Tracing that costs the same for any delay."""
    return function.function if isinstance(function, Delayed | OfOwnStates) else function
