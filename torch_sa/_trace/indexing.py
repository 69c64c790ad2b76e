"""Indexing by the input in the forms that never reach ATen whole, or whose result has no fixed size."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.rules.lookups import VARYING_SIZE
from torch_sa._trace.sandbox import Sandbox, tensors_in

Index = tuple[Any, ...]


def one_hot(input: Tensor, num_classes: int = -1) -> Tensor:
    """Rows of the identity, since torch's own one_hot reads the indices' values."""
    if num_classes < 0:
        raise Unsupported("has a number of classes that depends on the input. Pass num_classes")
    return torch.eye(num_classes, dtype=torch.int64).index_select(0, input.flatten()).reshape(*input.shape, -1)


def read(sandbox: Sandbox, source: Tensor, index: Index) -> Tensor | Masked:
    """source[index], for an index that has met the input."""
    if _is_masked(index):
        return Masked(sandbox, index[0].clone(), source[_unmasked(index)].clone())
    if not _is_single(index):
        return source[index]
    shape = source[tree_map_only(Tensor, lambda part: 0, index)].shape
    return source[_lengthened(index)].reshape(shape)


def write(target: Tensor, index: Index, value: Any) -> None:
    """target[index] = value, for an index that has met the input."""
    if not isinstance(value, Masked):
        target[_lengthened(index) if _is_single(index) and np.ndim(value) == 0 else index] = value
    elif _is_masked(index):
        value.write(target[_unmasked(index)], index[0])
    else:
        raise Unsupported(VARYING_SIZE)


def _is_single(index: Index) -> bool:
    """Whether all its tensors are integers that torch would read as Python numbers."""
    has_sequence = any(isinstance(part, list | tuple | np.ndarray) for part in index)
    return not has_sequence and all(part.ndim == 0 and part.dtype != torch.bool for part in tensors_in(index))


def _lengthened(index: Index) -> Index:
    """The index with tensors of length one, which reach ATen as tensors."""
    return tuple(part[None] if isinstance(part, Tensor) else part for part in index)


def _is_masked(index: Index) -> bool:
    """Whether it is a mask followed by plain positions and slices."""
    first, *others = index
    is_mask = isinstance(first, Tensor) and first.dtype == torch.bool
    return is_mask and all(type(part) in (int, slice) or part is ... for part in others)


def _unmasked(index: Index) -> Index:
    return (slice(None),) * index[0].ndim + index[1:]


class Masked:
    """x[mask], held as all of x. It can only be changed entry by entry, and written back under the same mask."""

    def __init__(self, sandbox: Sandbox, mask: Tensor, values: Tensor) -> None:
        self._sandbox, self._mask, self._values = sandbox, mask, values

    def write(self, target: Tensor, mask: Tensor) -> None:
        if not self._fits(mask, target.ndim):
            self._refuse("__setitem__")
        spread = mask.reshape(*mask.shape, *[1] * (target.ndim - mask.ndim))
        target.copy_(torch.where(spread, self._values, target))

    def _fits(self, mask: Tensor, rank: int) -> bool:
        """Whether a selection by this mask, from a tensor of this rank, pairs off with this one."""
        if rank != self._values.ndim or mask.shape != self._mask.shape:
            return False
        with self._sandbox.paused():
            if isinstance(self._sandbox, Recorder):
                return np.array_equal(self._sandbox.read(mask), self._sandbox.read(self._mask))
            return torch.equal(mask, self._mask)

    def _apply(self, function: Callable[..., Tensor], /, *args: Any, **kwargs: Any) -> Masked:
        for operand in tree_leaves((args, kwargs)):
            if isinstance(operand, Masked):
                is_aligned = self._fits(operand._mask, operand._values.ndim)
            else:
                is_aligned = getattr(operand, "ndim", 0) <= self._values.ndim - self._mask.ndim
            if not is_aligned or "out" in kwargs:
                self._refuse(function.__name__)
        args, kwargs = tree_map_only(Masked, lambda operand: operand._values, (args, kwargs))
        return Masked(self._sandbox, self._mask, function(*args, **kwargs))

    def _refuse(self, name: str, *_: Any) -> NoReturn:
        self._sandbox.refuse(name, VARYING_SIZE)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Masked:
        first = next(leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Masked))
        if not _is_entrywise(func.__name__):
            first._refuse(func.__name__)
        return first._apply(func, *args, **kwargs or {})

    def __getattr__(self, name: str) -> Callable[..., Masked]:
        if name.startswith("_"):
            raise AttributeError(name)
        if not _is_entrywise(name):
            self._refuse(name)
        return partial(self._apply, getattr(Tensor, name), self)


def _is_entrywise(name: str) -> bool:
    """Whether ATen knows a function of this name that works entry by entry, and not in place."""
    if name.endswith("_") or name in ("max", "min") or not hasattr(torch.ops.aten, name):
        return False
    packet = getattr(torch.ops.aten, name)
    return any(torch.Tag.pointwise in getattr(packet, overload).tags for overload in packet.overloads())


def _operator(function: Callable[..., Tensor], order: int = 1) -> Callable[..., Masked]:
    return lambda self, *others: self._apply(function, *(self, *others)[::order])


def _refusal(name: str) -> Callable[..., NoReturn]:
    return lambda self, *others: self._refuse(name)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(Masked, f"__{_name}__", _operator(getattr(operator, _name)))
    setattr(Masked, f"__r{_name}__", _operator(getattr(operator, _name), -1))
for _name in ("neg", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Masked, f"__{_name}__", _operator(getattr(operator, _name)))
for _name in ("__bool__", "__len__", "__iter__", "__getitem__", "__setitem__", "__matmul__", "__float__"):
    setattr(Masked, _name, _refusal(_name))
