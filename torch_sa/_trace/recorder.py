"""Following each entry of each tensor through the user's code.

The tensors are ordinary ones. Beside each storage that holds a traced entry lies an array of the same length with
the entries' expressions, so views and in-place operations need no rules of their own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from torch_sa._trace.errors import BRANCH, ESCAPE, RANDOM, UNKNOWN, TraceError, Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, varies
from torch_sa._trace.layout import MOVES
from torch_sa._trace.operations import BASIC, KNOWN, Call, Deferred, rule_name
from torch_sa._trace.rules import Values, each
from torch_sa._trace.sandbox import FACTORIES, Sandbox, is_random, promote, tensors_in
from torch_sa._trace.schedule import needed
from torch_sa._trace.subject import Subject, address

_DECISIONS = frozenset({"equal", "allclose", "nonzero"})


class Recorder(Sandbox):
    """Records one call. `earlier` is the recorder of the call before."""

    def __init__(self, subject: Subject, expressions: Expressions, earlier: Recorder | None) -> None:
        super().__init__(subject)
        self.expressions = expressions
        self._cells: dict[int | None, Values] = {}
        self._types: dict[int | None, torch.dtype] = {}
        # Each operation that met the input, with its other operands. Constants that take the same steps are recorded
        # too, so that net(x) - net(0) is exactly zero at zero. Other constants, such as weights, are only computed.
        self._steps: set[Hashable] = set(earlier._steps) if earlier else set()
        self.followed_constants = False
        # What is drawn, or computed by an unknown function, counts as further inputs from this position on. Each has
        # the refusal that it causes if it is used. So a policy may sample an action beside the mean that it returns.
        self.first_unknown = 0
        self._refusals: dict[Scalar, TraceError] = {}

    def input(self, position: int) -> Scalar:
        """The value that the subject is given at this position."""
        return self.expressions.input(position)

    def require_known(self, values: Iterable[Any]) -> None:
        """Refuse if any of the values needs a result that has no expression."""
        scalars = [value for value in values if isinstance(value, Scalar)] if self._refusals else []
        for scalar in needed(scalars):
            if scalar in self._refusals:
                self.refusal = self.refusal or self._refusals[scalar]
                raise self.refusal

    def require_known_in(self, tensors: list[Tensor]) -> None:
        self.require_known(entry for tensor in tensors if self.depends(tensor) for entry in self.read(tensor).flat)

    def _unknown(self, result: Any, refusal: TraceError) -> Any:
        for tensor in tensors_in(result):
            start = self.first_unknown + len(self._refusals)
            entries = [self.expressions.input(start + k) for k in range(tensor.numel())]
            self._refusals |= dict.fromkeys(entries, refusal)
            self.write(tensor, np.array(entries, dtype=object))
        return result

    def _places(self, tensor: Tensor) -> np.ndarray:
        places = np.array(tensor.storage_offset())
        for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
            places = np.add.outer(places, stride * np.arange(size))
        return places

    def _entries(self, tensor: Tensor) -> Values | None:
        """The tensor's expressions, with None for plain constants, or None if it has no others."""
        if (cells := self._cells.get(address(tensor))) is None:
            return None
        if tensor.dtype != self._types[address(tensor)] or tensor.is_neg():
            raise Unsupported("reinterprets the bits of a value. Use .clone()")
        entries = np.asarray(cells[self._places(tensor)], dtype=object)
        if any(isinstance(entry, Deferred) for entry in entries.flat):
            entries = each(lambda entry: entry.make() if isinstance(entry, Deferred) else entry, entries)
        return entries if any(entry is not None for entry in entries.flat) else None

    def depends(self, tensor: Tensor) -> bool:
        """Whether an entry of the tensor itself depends on the input."""
        entries = self._entries(tensor)
        return entries is not None and any(map(varies, entries.flat))

    def read(self, tensor: Tensor) -> Values:
        """Each entry's expression, or its value if it is a plain constant."""
        if tensor.is_complex():
            raise Unsupported("uses complex numbers. Write the real and imaginary parts separately")
        numbers, entries = tensor.double().numpy(force=True).astype(object), self._entries(tensor)
        return numbers if entries is None else each(lambda entry, number: entry or number, entries, numbers)

    def write(self, tensor: Tensor, values: Any) -> None:
        self.adopt(tensor)
        self._types.setdefault(address(tensor), tensor.dtype)
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        cells = self._cells.get(address(tensor), np.empty(0, dtype=object))
        if len(cells) < size:
            cells = self._cells[address(tensor)] = np.concatenate([cells, np.full(size - len(cells), None)])
        entries = each(lambda value: value if isinstance(value, Scalar | Deferred) else None, values)
        cells[self._places(tensor).ravel()] = entries.ravel()

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        name = rule_name(operation, kwargs)
        if name in FACTORIES or name == "_linalg_check_errors":
            return compute()
        outputs = {argument.name for argument in operation._schema.arguments if argument.is_out}
        kwargs = {key: value for key, value in kwargs.items() if key not in outputs}
        is_known = operation.namespace == "aten" and name in KNOWN
        dependent = [tensor for tensor in tensors_in((args, kwargs)) if self.depends(tensor)]
        if is_random(operation):
            return self._unknown(compute(), self.error(name, RANDOM))
        if dependent and not is_known:
            if torch.Tag.pointwise in operation.tags and name not in _DECISIONS:
                return self._unknown(compute(), self.error(name, UNKNOWN))
            self.require_known_in(dependent)
            is_read = name == "_local_scalar_dense"
            is_decision = name in _DECISIONS or (is_read and dependent[0].dtype == torch.bool)
            raise Unsupported(BRANCH if is_decision else ESCAPE if is_read else UNKNOWN)
        if not (is_known and self._is_in_use(name, dependent) and self.follows(name, (args, kwargs), dependent)):
            return self._constant(operation, compute())

        # An in-place operation overwrites its operand, so that is read first. Torch then checks the sizes.
        before = {id(tensor): self.read(tensor) for tensor in tensors_in((args, kwargs))}
        result = compute()
        first, *others = tensors_in(result)
        if not dependent and not (first.is_floating_point() and first.itemsize >= 4):
            return self._constant(operation, result)
        call = Call(operation, args, kwargs, lambda tensor: before[id(tensor)])
        try:
            values = self._values(operation, args, kwargs, call.read)
            self.write(first, call.stored(self.expressions, values, first.dtype))
        except Unsupported:
            if dependent:
                raise
            return self._constant(operation, result)
        for tensor in others if dependent else ():
            self.write(tensor, call.further(self.expressions, tensor.numel()))
        return result

    def _values(self, operation: Any, args: Any, kwargs: dict[str, Any], read: Callable[[Tensor], Values]) -> Values:
        return Call(operation, args, kwargs, read).values(self.expressions)

    def _is_in_use(self, name: str, dependent: list[Tensor]) -> bool:
        """Whether an operation may be recorded on constants. Most may only once they have met the input."""
        if name in BASIC:
            return True
        if dependent:
            self._steps.add(name)
        self.followed_constants |= not dependent and name in self._steps
        return name in self._steps

    def _constant(self, operation: Any, result: Any) -> Any:
        """Forget the expressions of whatever an unrecorded operation wrote over."""
        if operation._schema.is_mutable:
            for tensor in tensors_in(result):
                if address(tensor) in self._cells:
                    self.write(tensor, None)
        return result

    def follows(self, name: Hashable, operands: Any, dependent: list[Tensor]) -> bool:
        """Whether to record a step: it meets the input or a recorded constant, or repeats a step of the input."""
        leaves, _ = tree_flatten(operands)
        tensors = tensors_in(leaves)
        if dependent:
            if len(dependent) == 1 and name not in MOVES:
                self._steps.add(_step(name, leaves, dependent[0]))
            return True
        if any(self._entries(tensor) is not None for tensor in tensors):
            return True
        for tensor in tensors:
            # Without a second tensor, a step is too common to tell a constant input from a weight, unless it is zero.
            is_telling = len(tensors) > 1 or not tensor.any()
            if is_telling and tensor.is_floating_point() and _step(name, leaves, tensor) in self._steps:
                self.followed_constants = True
                return True
        return False


def _step(name: Hashable, leaves: list[Any], data: Tensor) -> Hashable:
    """What identifies an operation apart from one of its operands."""

    def mark(leaf: Any) -> Hashable:
        if isinstance(leaf, Tensor):
            return None if leaf is data else (math.prod(leaf.shape), hash(promote(leaf).numpy(force=True).tobytes()))
        return repr(leaf)

    return name, *map(mark, leaves)
