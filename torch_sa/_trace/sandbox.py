"""Running a user's code with no randomness, and no tensor that carries the input from one call to the next."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, UntypedStorage
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from torch_sa._graph.smooth import Softplus
from torch_sa._trace.errors import HIDDEN_STATE, RANDOM, TraceError, Unsupported
from torch_sa._trace.outside import unwatched
from torch_sa._trace.quantising import QUANTISERS
from torch_sa._trace.rules import SOFTPLUS_THRESHOLD
from torch_sa._trace.steps import COPIES, Steps
from torch_sa._trace.subject import Subject, address

Result = TypeVar("Result")

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
# These read only the shape of their tensor.
FACTORIES = frozenset(
    {"empty_like", "full_like", "ones_like", "zeros_like", "is_same_size"}
    | {"new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"}
)
_UNSET = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")


def tensors_in(tree: object) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def promote(tensor: Tensor) -> Tensor:
    """The same numbers in a dense float64 tensor, unless they are integers."""
    dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return dense.double() if dense.is_floating_point() else dense


def name_of(operation: Any) -> str:
    """The name that an ATen operation shares with its overloads and its in-place form."""
    return str(operation.overloadpacket.__name__).removesuffix("_")


def is_random(operation: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in operation.tags


def bind(operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {argument.name: value for argument, value in zip(operation._schema.arguments, args, strict=False)} | kwargs


class Sandbox(TorchDispatchMode):
    """Runs one call, and notes its `steps`.

    If the subject `is_promoted`, every floating-point operand is promoted exactly to float64, and a cast to another
    precision does nothing.
    """

    def __init__(self, subject: Subject) -> None:
        super().__init__()
        self.subject = subject
        self.refusal: TraceError | None = None
        self.is_paused = False
        # Holding the storages keeps their addresses from being used again.
        self._made: dict[int | None, UntypedStorage] = {}
        self._from_input: dict[int | None, StorageWeakRef] = {}
        self.steps = Steps()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled while tracing, and skipping would import dynamo

    def run(self, function: Callable[[], Result]) -> Result:
        """Call the function in this mode. A refusal counts even if the user's code catches it."""
        try:
            with self:
                return function()
        finally:
            self.subject.kept |= self._from_input
            if self.refusal is not None:
                raise self.refusal from None

    def refuse(self, operation: str, reason: object) -> NoReturn:
        self.refusal = self.refusal or self.error(operation, reason)
        raise self.refusal

    def error(self, operation: str, reason: object) -> TraceError:
        """The refusal of an operation that is running now."""
        frames, frame = [], inspect.currentframe()
        while frame is not None and frame.f_code is not Sandbox.run.__code__:
            frames.append(frame)
            frame = frame.f_back
        place = self.subject.place(frames[::-1])
        return TraceError(f"cannot trace {place}: {operation!r} {reason}")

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

    def mark(self, tensor: Tensor) -> None:
        """Note that the tensor holds the input, or something computed from it."""
        if tensor.layout == torch.strided:
            with torch._C.DisableTorchFunction():
                self._from_input[address(tensor)] = StorageWeakRef(tensor.untyped_storage())

    def has_met_input(self, tensor: Tensor) -> bool:
        """Whether any entry of the tensor's storage may depend on the input."""
        with torch._C.DisableTorchFunction():
            return address(tensor) in self._from_input

    def note(self, name: str, operands: list[Any]) -> bool:
        """Add an operation to the steps if it meets the input, and say whether it does."""
        with torch._C.DisableTorchFunction(), self.paused():
            tensors = [operand for operand in operands if isinstance(operand, Tensor)]
            if any(map(self.subject.is_kept, tensors)):
                self.refuse(name, f"reads a value kept from an earlier call. {HIDDEN_STATE}")
            numbers = [operand for operand in operands if isinstance(operand, int | float)]
            self.steps.add_literals([number for number in numbers if isinstance(number, float)])
            if not any(map(self.has_met_input, tensors)):
                return False
            constants = [tensor for tensor in tensors if not self.has_met_input(tensor)]
            self.steps.add(name, [*numbers, *(t.clone() if address(t) in self._made else t for t in constants)])
            return True

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.is_paused or func.namespace in ("prim", "profiler"):
            return func(*args, **kwargs)
        with unwatched(), torch._C.DisableTorchFunction():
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
            self.adopt(fresh := self._prepared(args[0]))
            if fresh.is_floating_point():
                self.steps.add_literals(fresh.double().numpy(force=True))
            return fresh
        if name == "_assert_tensor_metadata":  # an exported program checks its types
            return None if self.subject.is_promoted else operation(*args, **kwargs)
        if operation.is_view or name in _UNMARKED_VIEWS:
            return operation(*args, **kwargs)
        if name in QUANTISERS:
            return QUANTISERS[name](self, *args, **kwargs)
        if "batch_norm" in name and arguments.get("training"):
            raise Unsupported("normalises by statistics of its input. Use BatchNorm with running statistics")
        if name == "softplus" and arguments.get("threshold", SOFTPLUS_THRESHOLD) >= SOFTPLUS_THRESHOLD:
            args = (args[0], arguments.get("beta", 1), Softplus.THRESHOLD)

        written = [a.name for a in operation._schema.arguments if a.alias_info and a.alias_info.is_write]
        targets = tensors_in([arguments.get(key) for key in written])
        if any(address(target) not in self._made for target in targets):
            if is_random(operation):
                raise Unsupported(RANDOM)
            raise Unsupported(f"writes to a tensor that outlives the call. {HIDDEN_STATE}")
        if torch.Tag.inplace_view in operation.tags and name not in ("resize", "resize_as", "set"):
            return operation(*args, **kwargs)
        leaves, nesting = tree_flatten((args, kwargs))
        meets_input = self.note(name, leaves[1:] if name in FACTORIES else leaves)
        if is_random(operation):
            # What is drawn is followed as the input is, and is refused if it reaches the output or a decision.
            meets_input = True
            self.steps.add(name, [])
        leaves = [self._prepared(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        args, kwargs = tree_unflatten(leaves, nesting)
        dtype = kwargs.get("dtype")
        if dtype is not None and dtype.is_floating_point and tensors_in(args) and self.subject.is_promoted:
            kwargs["dtype"] = torch.float64

        call = self._call_on_input if meets_input else self.call

        def compute() -> Any:
            result = tree_map_only(Tensor, self._prepared, call(operation, args, kwargs))
            self.steps.completed += meets_input and name not in COPIES and name != "cat"
            operands = {address(tensor) for tensor in leaves if isinstance(tensor, Tensor)}
            for tensor in tensors_in(result):
                if address(tensor) not in operands:
                    self.adopt(tensor)
                if meets_input:
                    self.mark(tensor)
                self._note_type(tensor.dtype if dtype is None else dtype, meets_input)
            return result.fill_(torch.nan) if name in _UNSET and result.is_floating_point() else result

        return self.execute(operation, args, kwargs, compute)

    def _prepared(self, tensor: Tensor) -> Tensor:
        if self.subject.is_promoted:
            return promote(tensor)
        return tensor if tensor.layout == torch.strided else tensor.to_dense()

    def _note_type(self, dtype: torch.dtype, meets_input: bool) -> None:
        """A type narrower than float32 rounds too coarsely to be ignored, unless the input itself has it."""
        if not dtype.is_floating_point or dtype.itemsize >= 4:
            return
        if not meets_input:
            self.steps.rounds_constants = True
        elif dtype != self.subject.dtype and not (self.subject.is_promoted and self.subject.weight_types == {dtype}):
            raise Unsupported(f"rounds a value that depends on the input to {dtype}. Remove the cast, or autocast")

    def _call_on_input(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if name_of(operation) == "_linalg_check_errors":
            return None  # the graph is undefined where a matrix is singular, so the result is never compared
        result = self.call(operation, args, kwargs)
        if self.subject.is_promoted and isinstance(result, Tensor) and result.dtype == torch.float32:
            # Masks and integers turn into torch's default type, as in 0.1 * mask.
            return self.call(operation, tree_map_only(Tensor, Tensor.double, args), kwargs)
        return result

    def finish_function(self, name: str, x: Tensor, options: dict[str, Any], result: Tensor) -> None:
        """Called on the float64 result of one of the project's own functions, which are recorded whole."""

    def call(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return operation(*args, **kwargs)

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        return compute()
