"""The user's calls of torch functions, as they reach a sandbox."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_sa._trace.arrays import Array, to_tensor
from torch_sa._trace.primitives import _CONSTRUCTORS, _EXITS, _STRICT, Primitives
from torch_sa._trace.sandbox import Sandbox, tensors_in
from torch_sa._trace.steps import EXIT


class Intercepting(Primitives):
    """Adds to the sandbox's steps those that ATen never sees, and keeps the types of a subject that is not promoted."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        self.sandbox = sandbox

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        sandbox, kwargs, name = self.sandbox, kwargs or {}, getattr(func, "__name__", "")
        if sandbox.is_paused or (name in _STRICT and not sandbox.subject.is_promoted):
            return func(*args, **kwargs)
        if name in ("__repr__", "__format__") and sandbox.has_met_input(args[0]):
            return f"<traced tensor of shape {tuple(args[0].shape)}>"  # text would carry the value away
        if name in _CONSTRUCTORS and sandbox.subject.uses_numpy:
            args = tuple(to_tensor(part) if _holds_entries(part) else part for part in args)
        if name == "numpy" and sandbox.subject.uses_numpy and sandbox.has_met_input(args[0]):
            return args[0].as_subclass(Array)
        if leaving := _leaving(name, args, kwargs):
            sandbox.note(EXIT, leaving)
        if str(getattr(func, "__module__", "")).startswith("torch_sa"):
            return self._own_function(func, types, args, kwargs)
        return super().__torch_function__(func, types, args, kwargs)

    def _own_function(self, func: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        """One of the project's own functions, which are recorded whole and computed in float64."""
        sandbox, (x, *others) = self.sandbox, args
        wide = x if sandbox.subject.is_promoted else x.double()
        result = super().__torch_function__(func, types, (wide, *others), kwargs)
        if sandbox.note(func.__name__, tree_leaves((args, kwargs))):
            sandbox.mark(result)
        sandbox.finish_function(func.__name__, x, kwargs, result)
        if wide is x:
            return result
        return x.copy_(result) if result is wide else result.to(x.dtype)


def _holds_entries(operand: object) -> bool:
    """Whether it is what NumPy made of an `Array`: an array of tensors."""
    return isinstance(operand, np.ndarray) and operand.dtype == object


def _leaving(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    if name in _CONSTRUCTORS:
        return tensors_in([part for part in (*args, *kwargs.values()) if isinstance(part, list | tuple)])
    return tensors_in(args) if name in _EXITS else []
