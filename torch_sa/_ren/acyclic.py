"""Substitution for a strictly lower triangular D: one pass over the neurons, with no iteration.

The time goes into calling kernels, not into running them. So one table, with a row for each neuron, starts as the
offsets and is overwritten by the answers. A neuron's input is then one product of the table with a row of I + D.
"""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_sa._ren.neurons import Neurons


def substitute(neurons: Neurons, feedback: Tensor, offset: Tensor) -> Tensor | None:
    """The w with w = neurons(w @ feedback.T + offset), or None if a number is not finite."""
    # Inference mode makes each call cheaper, but what it creates has to be copied for autograd. A user's own
    # activation might keep such a tensor.
    with torch.inference_mode() if neurons.are_stock else nullcontext():
        table = _table(offset)
        if not math.isfinite(table.sum()):
            return None
        known, v = table.T, torch.empty_like(table[0])
        for write, weights, row in zip(neurons.writers(v), _with_identity(feedback), table.unbind(), strict=True):
            write(torch.mv(known, weights, out=v), row)
    return known.clone().reshape(offset.shape) if math.isfinite(table.sum()) else None


def substitute_adjoint(slope: Tensor, feedback: Tensor, gradient: Tensor) -> Tensor:
    """The u with u = slope * (u @ feedback + gradient), from the last neuron to the first."""
    with torch.inference_mode():
        table = _table(gradient)
        known, v = table.T, torch.empty_like(table[0])
        steps = zip(_table(slope).unbind(), _with_identity(feedback.T), table.unbind(), strict=True)
        for gain, weights, row in reversed(list(steps)):
            torch.mul(torch.mv(known, weights, out=v), gain, out=row)
    return known.clone().reshape(gradient.shape)


def _table(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1]).T.clone(memory_format=torch.contiguous_format)


def _with_identity(feedback: Tensor) -> tuple[Tensor, ...]:
    return feedback.clone(memory_format=torch.contiguous_format).fill_diagonal_(1.0).unbind()
