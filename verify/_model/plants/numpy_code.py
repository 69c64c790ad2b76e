"""Functions written with NumPy, as functions of tensors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from threading import RLock
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import INSIDE, Array, detours, is_tracing, needs_detours, to_tensor, uses_numpy, walk
from verify._model.plants.uncertainty import in_one_batch

_SOLVERS, _SOLVING = ("solve", "inv"), RLock()


def on_tensors(function: Callable[..., Any]) -> Callable[..., Tensor]:
    reached = (item for path, item in walk(function) if INSIDE not in path)
    return NumpyCode(function) if uses_numpy(reached) else function


class NumpyCode:
    """Gives a tensor, for any batch and with gradients, even if the function is written for one vector.

    Its arguments are then `Array`s, which do NumPy's operations in torch. The tracer hands those over itself.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._has_detours = needs_detours(function)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Where `inspect` finds the signature."""
        return self.function.forward if isinstance(self.function, nn.Module) else self.function

    def __call__(self, x: Tensor, /, *others: Tensor, **values: Tensor) -> Tensor:
        if type(x) is not Tensor:
            vectors = x, *others

            def call() -> Any:
                """It may be made twice, so the function gets copies."""
                named = {name: value.clone().as_subclass(Array) for name, value in values.items()}
                return self.function(*(v.clone() if isinstance(v, Tensor) else v for v in vectors), **named)

            with detours(self.function) if self._has_detours and not is_tracing() else nullcontext():
                return _vector(_solving(call), x)
        with suppress(Exception), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            result = self.function(*(part.clone() for part in (x, *others)), **values)
            needs_gradient = any(part.requires_grad for part in (x, *others, *values.values()))
            if isinstance(result, Tensor) or (x.ndim == 1 and not needs_gradient):
                return _vector(result, x)
        x, *rest = in_one_batch([x, *others], values)
        batch = x.shape[:-1]

        def on_arrays(vectors: list[Tensor], named: dict[str, Tensor]) -> Tensor:
            return self(*(vector.as_subclass(Array) for vector in vectors), **named).as_subclass(Tensor)

        with suppress(IndexError):  # only code that is written for a batch has a second index
            rows = [vector.reshape(-1, vector.shape[-1]) for vector in (x, *rest)]
            result = torch.vmap(on_arrays)(rows, {name: v.expand(batch).flatten() for name, v in values.items()})
            return result.reshape(*batch, -1).to(x)
        return on_arrays([x, *rest], values)


def _solving(call: Callable[[], Any]) -> Any:
    """Run the call, which may solve with a matrix that np.array built from the entries of an `Array`.

    That is an array of objects, which NumPy's solvers refuse and offer no hook for. Only if they do so are they
    wrapped, for one more call. On any other arguments, as from another thread, a wrapper changes nothing.
    """
    try:
        return call()
    except TypeError as fault:
        if not str(getattr(getattr(fault, "ufunc", None), "__name__", "")).startswith(_SOLVERS):
            raise
    with _SOLVING:
        originals = {name: getattr(np.linalg, name) for name in _SOLVERS}
        try:
            vars(np.linalg).update({name: partial(_with_arrays, solver) for name, solver in originals.items()})
            return call()
        finally:
            vars(np.linalg).update(originals)


def _with_arrays(solver: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    def converted(part: Any) -> Any:
        has_tensors = isinstance(part, np.ndarray | list | tuple) and any(
            isinstance(entry, Tensor) for entry in np.asarray(part, dtype=object).flat
        )
        return to_tensor(part).as_subclass(Array) if has_tensors else part

    return solver(*map(converted, arguments), **keywords)


def _vector(result: Any, x: Tensor) -> Tensor:
    """For one point, a row or a column counts as a vector. NumPy's results stay fit for NumPy's operations."""
    tensor = to_tensor(result)
    if x.ndim == 1 and tensor.ndim == 2 and 1 in tensor.shape:
        tensor = tensor.flatten()
    return tensor.as_subclass(Array) if isinstance(x, Array) else tensor
