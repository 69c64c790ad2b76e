"""Explicit matrices that a user supplies, stored as they are."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_sa._ren.matrices import AXES, Sizes
from torch_sa._ren.multiplier import find_multiplier, margin
from torch_sa._ren.neurons import Neurons

Matrix = Tensor | ArrayLike | None


def read_matrices(given: Mapping[str, Matrix]) -> tuple[dict[str, Tensor], Sizes]:
    """Copies of the matrices in one dtype that rounds none of them, absent ones zero, and the sizes they imply."""
    tensors = {name: _tensor(name, value) for name, value in given.items() if value is not None}
    counts: dict[str, tuple[int, str]] = {}
    for name, tensor in tensors.items():
        if tensor.ndim != len(AXES[name]):
            raise ValueError(f"{name} must have shape ({', '.join(AXES[name])}), not {tuple(tensor.shape)}")
        for axis, count in zip(AXES[name], tensor.shape, strict=True):
            known, source = counts.setdefault(axis, (count, name))
            if count != known:
                raise ValueError(f"{name} of shape {tuple(tensor.shape)} has {count} {axis}, but {source} has {known}")
    sizes = Sizes(*(counts[axis][0] if axis in counts else 0 for axis in Sizes._fields))
    for axis in ("inputs", "outputs"):
        if not getattr(sizes, axis):
            names = ", ".join(name for name in given if axis in AXES[name])
            raise ValueError(f"the matrices have no {axis}; give at least one of {names}")
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors.values()), torch.float32)
    like = next(iter(tensors.values())).to(dtype)
    return {
        name: tensors[name].to(like) if name in tensors else like.new_zeros(sizes.shape(name)) for name in AXES
    }, sizes


def _tensor(name: str, value: Tensor | ArrayLike) -> Tensor:
    try:
        tensor = value.detach().clone() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if tensor.is_complex() or not tensor.isfinite().all():
        raise ValueError(f"{name} has an entry that is not a finite real number")
    return tensor if tensor.is_floating_point() else tensor.double()


class Given(nn.Module):
    """D11 and its multiplier as buffers, so that training cannot undo well-posedness, and the rest as parameters."""

    D11: Tensor
    multiplier: Tensor

    def __init__(self, matrices: Mapping[str, Tensor], sizes: Sizes, neurons: Neurons) -> None:
        super().__init__()
        self.sizes = sizes
        for name, matrix in matrices.items():
            if name == "D11" or not matrix.numel():
                self.register_buffer(name, matrix, persistent=bool(matrix.numel()))
            else:
                self.register_parameter(name, nn.Parameter(matrix))
        self.register_buffer("multiplier", self.D11.new_zeros(sizes.neurons, dtype=torch.float64))
        self._proved: tuple[Tensor, ...] = ()
        self.prove(neurons)

    def prove(self, neurons: Neurons) -> None:
        """Make sure of the multiplier, after a cast, a load or an edit too. Raises if the layer is not well-posed."""
        current = (self.D11, self.multiplier, neurons.slopes(self.D11.device))
        if not self.sizes.neurons or (self._proved and all(map(_same, current, self._proved))):
            return
        feedback, multiplier, slopes = (np.array(tensor.tolist()) for tensor in current)
        if not np.isfinite(feedback).all():
            raise ValueError("D11 has an entry that is not a finite real number")
        if not margin(feedback, slopes, multiplier) > 0:
            with torch.inference_mode(False):
                self.multiplier = torch.tensor(find_multiplier(feedback, slopes), device=self.D11.device)
        self._proved = (self.D11.detach().clone(), self.multiplier.clone(), current[2])

    def forward(self, neurons: Neurons) -> tuple[dict[str, Tensor], Tensor]:
        """The explicit matrices and the multiplier."""
        # Under a transform the buffers may be stand-ins whose values cannot be read.
        if not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()):
            self.prove(neurons)
        return {name: getattr(self, name) for name in AXES}, self.multiplier


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)
