"""Substitution for a strictly lower triangular D: one pass over the neurons, with no iteration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sa._ren.solver import Elementwise


def substitute(functions: Sequence[Elementwise], feedback: Tensor, offset: Tensor) -> Tensor | None:
    """The w with w[i] = functions[i](feedback[i] @ w + offset[i]), or None if a number is not finite."""
    drives = _by_neuron(offset)
    w = torch.zeros_like(drives)
    known = w.T
    for function, weights, drive, value in zip(functions, feedback, drives, w, strict=True):
        value.copy_(function(torch.addmv(drive, known, weights)))
    return known.reshape(offset.shape).contiguous() if math.isfinite(w.sum() + drives.sum()) else None


def substitute_adjoint(slope: Tensor, feedback: Tensor, gradient: Tensor) -> Tensor:
    """The u with u = slope * (u @ feedback + gradient), from the last neuron to the first."""
    drives = _by_neuron(gradient)
    u = torch.zeros_like(drives)
    known = u.T
    steps = zip(_by_neuron(slope), feedback.T.contiguous(), drives, u, strict=True)
    for gain, weights, drive, value in reversed(list(steps)):
        torch.mul(torch.addmv(drive, known, weights), gain, out=value)
    return known.reshape(gradient.shape)


def _by_neuron(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1]).T.contiguous()
