"""The semialgebraic activations as functions."""

import math

import torch
from torch import Tensor

__all__ = ["sa_sigmoid", "sa_softplus", "sa_tanh"]


def sa_softplus(x: Tensor, c: float = math.log(2) ** 2) -> Tensor:
    return x / 2 + torch.sqrt(c + x * x / 4)


def sa_tanh(x: Tensor, c: float = 1.0) -> Tensor:
    return c * x * torch.rsqrt(1 + (c * x) ** 2)


def sa_sigmoid(x: Tensor) -> Tensor:
    return (1 + sa_tanh(x, 0.5)) / 2
