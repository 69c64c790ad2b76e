"""Functions written with NumPy, as functions of tensors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import INSIDE, Array, detours, is_tracing, needs_detours, to_tensor, uses_numpy, walk
from verify._model.plants.uncertainty import in_one_batch


def on_tensors(function: Callable[..., Any]) -> Callable[..., Tensor]:
    """What SymPy's lambdify wrote may give a list without naming NumPy."""
    reached = [item for path, item in walk(function) if INSIDE not in path]
    is_lambdified = any(isinstance(item, FunctionType) and item.__name__ == "_lambdifygenerated" for item in reached)
    return NumpyCode(function) if is_lambdified or uses_numpy(reached) else function


class NumpyCode:
    """Gives a tensor, for any batch and with gradients, even if the function is written for one vector.

    Its arguments are then `Array`s, which do NumPy's operations in torch. The tracer hands those over itself.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._library = function, np.array  # by which the tracer knows NumPy code
        self._has_detours = needs_detours(function)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Where `inspect` finds the signature."""
        return self.function.forward if isinstance(self.function, nn.Module) else self.function

    def __call__(self, x: Tensor, /, *others: Tensor, **values: Tensor) -> Tensor:
        if type(x) is not Tensor:
            named = {name: value.as_subclass(Array) for name, value in values.items()}
            with detours(self.function) if self._has_detours and not is_tracing() else nullcontext():
                return _vector(self.function(x, *others, **named), x)
        with suppress(Exception), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            result = self.function(*(part.clone() for part in (x, *others)), **values)
            needs_gradient = any(part.requires_grad for part in (x, *others, *values.values()))
            if isinstance(result, Tensor) or (x.ndim == 1 and not needs_gradient):
                return _vector(result, x)
        x, *rest = in_one_batch([x, *others], values)
        batch = x.shape[:-1]

        def on_arrays(vectors: list[Tensor], named: dict[str, Tensor]) -> Tensor:
            arrays = (vector.clone().as_subclass(Array) for vector in vectors)
            return self(*arrays, **{name: value.clone() for name, value in named.items()}).as_subclass(Tensor)

        with suppress(IndexError):  # only code that is written for a batch has a second index
            rows = [vector.reshape(-1, vector.shape[-1]) for vector in (x, *rest)]
            result = torch.vmap(on_arrays)(rows, {name: v.expand(batch).flatten() for name, v in values.items()})
            return result.reshape(*batch, -1).to(x)
        return on_arrays([x, *rest], values)


def _vector(result: Any, x: Tensor) -> Tensor:
    """For one point, a row or a column counts as a vector. NumPy's results stay fit for NumPy's operations."""
    tensor = to_tensor(result)
    if x.ndim == 1 and tensor.ndim == 2 and 1 in tensor.shape:
        tensor = tensor.flatten()
    return tensor.as_subclass(Array) if isinstance(x, Array) else tensor
