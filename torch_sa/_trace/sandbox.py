"""Running a user's code in float64, with no randomness and no writes to tensors that outlive the call."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, UntypedStorage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sa._graph.smooth import Softplus
from torch_sa._trace.errors import HIDDEN_STATE, RANDOM, TraceError, Unsupported
from torch_sa._trace.rules import SOFTPLUS_THRESHOLD
from torch_sa._trace.subject import Subject

Result = TypeVar("Result")

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
_UNSET = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")


def tensors_in(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def address(tensor: Tensor) -> int | None:
    """What a tensor shares with its views."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else None


def promote(tensor: Tensor) -> Tensor:
    """The same numbers in a dense float64 tensor, unless they are integers."""
    dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return dense.double() if dense.is_floating_point() else dense


def name_of(operation: Any) -> str:
    """The name that an ATen operation shares with its overloads and its in-place form."""
    return str(operation.overloadpacket.__name__).removesuffix("_")


def bind(operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {argument.name: value for argument, value in zip(operation._schema.arguments, args, strict=False)} | kwargs


class Sandbox(TorchDispatchMode):
    """Every floating-point operand is promoted exactly to float64, and a cast to another precision does nothing."""

    def __init__(self, subject: Subject) -> None:
        super().__init__()
        self.subject = subject
        self.refusal: TraceError | None = None
        self.is_paused = False
        # Holding the storages keeps their addresses from being used again.
        self._made: dict[int | None, UntypedStorage] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled while tracing, and skipping would import dynamo

    def run(self, function: Callable[[], Result]) -> Result:
        """Call the function in this mode. A refusal counts even if the user's code catches it."""
        try:
            with self:
                return function()
        finally:
            if self.refusal is not None:
                raise self.refusal from None

    def refuse(self, operation: str, reason: object) -> NoReturn:
        frames, frame = [], inspect.currentframe()
        while frame is not None and frame.f_code is not Sandbox.run.__code__:
            frames.append(frame)
            frame = frame.f_back
        place = self.subject.place(frames[::-1])
        self.refusal = self.refusal or TraceError(f"cannot trace {place}: {operation!r} {reason}")
        raise self.refusal

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Let operations through untouched."""
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    def adopt(self, tensor: Tensor) -> None:
        """Note that this call made the tensor, and so may write to it."""
        if tensor.layout == torch.strided:
            self._made[address(tensor)] = tensor.untyped_storage()

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.is_paused or func.namespace in ("prim", "profiler"):
            return func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE):
                with self:  # inference mode delivers composite operations whole
                    return func._op_dk(_COMPOSITE, *args, **kwargs)
            try:
                return self._dispatch(func, args, kwargs)
            except Unsupported as reason:
                self.refuse(name_of(func), reason)

    def _dispatch(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, arguments = name_of(operation), bind(operation, args, kwargs)
        if name == "lift_fresh":
            self.adopt(fresh := promote(args[0]))
            return fresh
        if operation.is_view or name in _UNMARKED_VIEWS:
            return operation(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise Unsupported(RANDOM)
        if "batch_norm" in name and arguments.get("training"):
            raise Unsupported("normalises by statistics of its input. Use BatchNorm with running statistics")
        if name == "softplus" and arguments.get("threshold", SOFTPLUS_THRESHOLD) >= SOFTPLUS_THRESHOLD:
            args = (args[0], arguments.get("beta", 1), Softplus.THRESHOLD)

        written = [a.name for a in operation._schema.arguments if a.alias_info and a.alias_info.is_write]
        targets = tensors_in([arguments.get(key) for key in written])
        if any(address(target) not in self._made for target in targets):
            raise Unsupported(f"writes to a tensor that outlives the call. {HIDDEN_STATE}")
        if torch.Tag.inplace_view in operation.tags and name not in ("resize", "resize_as", "set"):
            return operation(*args, **kwargs)
        args, kwargs = tree_map_only(Tensor, promote, (args, kwargs))
        dtype = kwargs.get("dtype")
        if dtype is not None and dtype.is_floating_point and tensors_in(args):
            self.cast(args[0], dtype)
            kwargs["dtype"] = torch.float64

        def compute() -> Any:
            result = tree_map_only(Tensor, promote, operation(*args, **kwargs))
            operands = {address(tensor) for tensor in tensors_in((args, kwargs))}
            for tensor in tensors_in(result):
                if address(tensor) not in operands:
                    self.adopt(tensor)
            return result.fill_(torch.nan) if name in _UNSET and result.is_floating_point() else result

        return self.execute(operation, args, kwargs, compute)

    def cast(self, tensor: Any, dtype: torch.dtype) -> None:
        """Called before a cast to this floating-point type is ignored."""

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        return compute()
