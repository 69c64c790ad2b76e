"""Code that uses NumPy on its input. The input is given as a tensor that does NumPy's operations in torch."""

from __future__ import annotations

import types
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sa._trace.errors import ESCAPE, Unsupported
from torch_sa._trace.reachable import is_interpolator, is_own, is_users, names_in

_UNKNOWN = "is not supported on values that depend on the input. Write it with torch"
_CONVERSIONS = frozenset({"from_numpy", "FloatTensor", "DoubleTensor"})
_SEQUENCES = (np.ndarray, list, tuple)


def uses_numpy(reached: Iterable[object]) -> bool:
    """Whether any of the objects is NumPy, one of its arrays or functions, or code that expects its arrays."""
    return any(
        isinstance(item, np.ndarray | np.generic | np.ufunc | type(np.dot))
        or (isinstance(item, types.ModuleType) and item.__name__.partition(".")[0] == "numpy")
        or item is np.array
        or item is np.asarray
        or is_interpolator(item)
        or (isinstance(item, types.FunctionType) and _converts(item))
        for item in reached
    )


def _converts(function: types.FunctionType) -> bool:
    return is_users(function) and not is_own(function) and not _CONVERSIONS.isdisjoint(names_in(function.__code__))


def to_tensor(value: Any) -> Tensor:
    """An array, a number or a nested list as one tensor. Its entries may be tensors."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return to_tensor(value.tolist())
    if isinstance(value, list | tuple) and any(isinstance(leaf, Tensor | np.ndarray) for leaf in tree_leaves(value)):
        return torch.stack(_alike(value))
    return torch.tensor(np.array(value, order="C"))


def _alike(values: Iterable[Any]) -> list[Tensor]:
    """The values as tensors of the one type that NumPy would compute in. A Python number has little say in that."""
    values = list(values)
    tensors = [to_tensor(value) for value in values]
    typed = [t.dtype for t, value in zip(tensors, values, strict=True) if type(value) not in (bool, int, float)]
    dtype = reduce(torch.promote_types, typed or [torch.float64])
    if not dtype.is_floating_point:
        dtype = reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
    return [tensor.to(dtype) for tensor in tensors]


def _dot(a: Any, b: Any) -> Tensor:
    a, b = _alike([a, b])
    if not a.ndim or not b.ndim:
        return a * b
    return a @ b if b.ndim <= 2 else torch.tensordot(a, b, ([-1], [-2]))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Tensor:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    return torch.clamp(*_alike([a, -np.inf if low is None else low, np.inf if high is None else high]))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Tensor:
    """A case that always holds hides all later ones, and the default, which may then be NaN."""
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = choice if condition is True else torch.where(to_tensor(condition).bool(), *_alike([choice, default]))
    return default


def _concatenate(arrays: Any, axis: int | None = 0) -> Tensor:
    return torch.cat([part.flatten() if axis is None else part for part in _alike(arrays)], axis or 0)


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduced(a: Any, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        a = to_tensor(a)
        return function(a, tuple(range(a.ndim)) if axis is None else axis, keepdim=keepdims)

    return reduced


def _filled(value: float) -> Callable[..., Tensor]:
    return lambda a, dtype=None: torch.full_like(a, value, dtype=dtype and _torch_type(dtype))


def _torch_type(dtype: Any) -> torch.dtype:
    return dtype if isinstance(dtype, torch.dtype) else getattr(torch, np.dtype(dtype).name)


# Torch has each of these universal functions under the same name, or under the one given.
_UNIVERSAL = {
    name: name
    for name in """
    absolute add arccos arcsin arcsinh arctan arctan2 arctanh ceil cos cosh deg2rad divide exp expm1 floor floor_divide
    fmod greater greater_equal hypot less less_equal log log10 log1p log2 logaddexp logical_and logical_not logical_or
    matmul maximum minimum multiply negative not_equal positive rad2deg reciprocal remainder sign sin sinh sqrt square
    subtract tan tanh trunc bitwise_and bitwise_or
    """.split()  # noqa: SIM905
} | {"power": "pow", "fabs": "abs", "equal": "eq", "rint": "round", "invert": "bitwise_not", "expit": "sigmoid"}
_UNIVERSAL |= {"radians": "deg2rad", "degrees": "rad2deg"}

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.inner: lambda a, b: torch.inner(*_alike([a, b])),
    np.outer: lambda a, b: torch.outer(*(part.flatten() for part in _alike([a, b]))),
    np.cross: lambda a, b: torch.linalg.cross(*torch.broadcast_tensors(*_alike([a, b]))),
    np.einsum: lambda formula, *operands: torch.einsum(formula, *_alike(operands)),
    np.linalg.solve: lambda a, b: torch.linalg.solve(*_alike([a, b])),
    np.linalg.inv: torch.linalg.inv,
    np.linalg.norm: lambda x, ord=None, axis=None, keepdims=False: torch.linalg.norm(x, ord, axis, keepdims),
    np.clip: _clip,
    np.round: lambda a: torch.round(a),
    np.where: lambda condition, x, y: torch.where(to_tensor(condition).bool(), *_alike([x, y])),
    np.select: _select,
    np.sum: _reduction(torch.sum),
    np.mean: _reduction(torch.mean),
    **dict.fromkeys((np.max, np.amax), _reduction(torch.amax)),
    **dict.fromkeys((np.min, np.amin), _reduction(torch.amin)),
    np.argmax: lambda a, axis=None: torch.argmax(a, axis),
    np.argmin: lambda a, axis=None: torch.argmin(a, axis),
    np.concatenate: _concatenate,
    np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
    np.stack: lambda arrays, axis=0: torch.stack(_alike(arrays), axis),
    np.hstack: lambda tup: torch.hstack(_alike(tup)),
    np.vstack: lambda tup: torch.vstack(_alike(tup)),
    np.column_stack: lambda tup: torch.column_stack(_alike(tup)),
    np.reshape: lambda a, shape: a.reshape(shape),
    np.ravel: lambda a: a.flatten(),
    np.squeeze: lambda a, axis=None: a.squeeze() if axis is None else a.squeeze(axis),
    np.expand_dims: lambda a, axis: a.unsqueeze(axis),
    np.transpose: lambda a, axes=None: a.permute(axes or tuple(reversed(range(a.ndim)))),
    np.atleast_1d: torch.atleast_1d,
    np.atleast_2d: torch.atleast_2d,
    np.copy: lambda a: a.clone(),
    np.zeros_like: _filled(0.0),
    np.ones_like: _filled(1.0),
    np.empty_like: _filled(np.nan),
    np.shape: lambda a: tuple(a.shape),
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.numel(),
}


def _is_constant(operands: Any) -> bool:
    """Whether a sandbox is running, and knows that no operand has met the input."""
    sandbox: Any = _get_current_dispatch_mode()
    tensors = [leaf for leaf in tree_leaves(operands) if isinstance(leaf, Tensor)]
    return sandbox is not None and not any(map(sandbox.has_met_input, tensors))


def is_traced(operands: Any) -> bool:
    """Whether an operand is, or holds, an `Array` that may depend on the input."""
    leaves = tree_leaves(operands)
    held = [entry for leaf in leaves if isinstance(leaf, np.ndarray) and leaf.dtype == object for entry in leaf.flat]
    arrays = [leaf for leaf in (*leaves, *held) if isinstance(leaf, Array)]
    return bool(arrays) and not _is_constant(arrays)


def on_arrays(name: str, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call what follows a library's function in torch."""
    if (sandbox := _get_current_dispatch_mode()) is not None:
        sandbox.steps.calls_numpy = True  # type: ignore[attr-defined]
    try:
        return function(*args, **kwargs)
    except Unsupported as reason:
        refuse(name, str(reason))


def _in_numpy(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    args, kwargs = tree_map_only(Array, lambda array: array.as_subclass(Tensor), (args, kwargs))
    return function(*args, **kwargs)


def refuse(name: str, reason: str) -> NoReturn:
    sandbox: Any = _get_current_dispatch_mode()
    if sandbox is not None:
        sandbox.refuse(name, reason)
    raise TypeError(f"{name!r} {reason}")


class Array(Tensor):
    """A tensor that takes NumPy's arrays as operands, and answers NumPy's functions with tensors."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """An array of objects, each a tensor of one entry, on which NumPy does its arithmetic through torch."""
        if _is_constant(self):
            return _in_numpy(np.asarray, (self, dtype), {})
        if dtype is not None and np.dtype(dtype) != object:
            refuse("__array__", f"{ESCAPE}, or leave out NumPy's dtype=")
        entries = np.empty(tuple(self.shape), dtype=object)
        for index in np.ndindex(entries.shape):
            entries[index] = self[index].clone()
        return entries

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if _is_constant((inputs, kwargs)):
            return _in_numpy(getattr(ufunc, method), inputs, kwargs)
        if "out" in kwargs:
            refuse(f"numpy.{ufunc.__name__}", "writes into an array. Write a = a + b in place of a += b")
        if method != "__call__" or kwargs or ufunc.__name__ not in _UNIVERSAL:
            refuse(f"numpy.{ufunc.__name__}", _UNKNOWN)
        return on_arrays(f"numpy.{ufunc.__name__}", getattr(torch, _UNIVERSAL[ufunc.__name__]), _alike(inputs), {})

    def __array_function__(self, func: Any, kinds: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if func not in (np.zeros_like, np.ones_like, np.empty_like) and _is_constant((args, kwargs)):
            return _in_numpy(func, args, kwargs)
        if func not in FUNCTIONS:
            refuse(f"numpy.{func.__name__}", _UNKNOWN)
        return on_arrays(f"numpy.{func.__name__}", FUNCTIONS[func], args, kwargs)

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, to_tensor(value).to(self.dtype) if isinstance(value, _SEQUENCES) else value)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def dot(self, tensor: Any) -> Tensor:
        return _dot(self, tensor)

    def clip(self, min: Any = None, max: Any = None) -> Tensor:
        return _clip(self, min, max)

    def copy(self) -> Tensor:
        return self.clone()

    def astype(self, dtype: Any) -> Tensor:
        return self.to(_torch_type(dtype), copy=True)


def _operator(name: str, *, in_place: bool = False) -> Callable[[Tensor, Any], Tensor]:
    method = getattr(Tensor, name)

    def operator(self: Tensor, other: Any) -> Tensor:
        if not isinstance(other, _SEQUENCES):
            return method(self, other)
        return method(self, to_tensor(other)) if in_place else method(*_alike([self, other]))

    return operator


for _name in "add", "sub", "mul", "truediv", "floordiv", "mod", "pow":
    setattr(Array, f"__i{_name}__", _operator(f"__i{_name}__", in_place=True))
for _name in "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul":
    setattr(Array, f"__{_name}__", _operator(f"__{_name}__"))
    setattr(Array, f"__r{_name}__", _operator(f"__r{_name}__"))
for _name in "lt", "le", "gt", "ge":
    setattr(Array, f"__{_name}__", _operator(f"__{_name}__"))
