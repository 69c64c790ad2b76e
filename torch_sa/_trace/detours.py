"""Stand-ins for the functions of other libraries that offer no hook, such as `torch.from_numpy` and SciPy's tables.

They are in place only while code that can reach them runs on `Array`s. For any other argument, and so for other
threads, each calls the original.
"""

from __future__ import annotations

import sys
import threading
import types
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial, wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode

from torch_sa._trace.arrays import Array, is_traced, on_arrays, to_tensor
from torch_sa._trace.distributions import stand_ins
from torch_sa._trace.reachable import is_interpolator, is_own, is_users, names_in, walk
from torch_sa._trace.tables.libraries import INTERPOLATING_FUNCTIONS, INTERPOLATORS

_TYPED = {"FloatTensor": torch.float32, "DoubleTensor": torch.float64}
_ABSENT = object()
_LOCK = threading.Lock()
# For each place that holds a stand-in: how many calls need it, and what was there before.
_USERS: Counter[tuple[int, str]] = Counter()
_ORIGINALS: dict[tuple[int, str], Any] = {}


@contextmanager
def detours(function: object, *, with_distributions: bool = False) -> Iterator[None]:
    """Let the function hand `Array`s to these libraries, and if asked build distributions that check nothing."""
    with ExitStack() as stack:
        for place in [*_places(function), *(stand_ins() if with_distributions else ())]:
            stack.enter_context(_replaced(*place))
        yield


def needs_detours(function: object) -> bool:
    return bool(_places(function))


def is_tracing() -> bool:
    """Whether this thread is in a sandbox, where the detours are in place already."""
    return _get_current_dispatch_mode() is not None


def _places(function: object) -> list[tuple[Any, str, Any]]:
    """Each module, class, namespace or closure in which the function may look one up, with its name and stand-in."""
    reached = [item for _, item in walk(function)]
    code = [item for item in reached if isinstance(item, types.FunctionType) and is_users(item) and not is_own(item)]
    names = {name for item in code for name in names_in(item.__code__)}
    places: list[tuple[Any, str, Any]] = []
    replacements = {}
    for owner, name, stand_in in _functions():
        original = _ORIGINALS.get((id(owner), name), getattr(owner, name))
        replacement = stand_in(original)
        replacements[id(original)] = replacements[id(replacement)] = replacement
        if name in names:
            places.append((owner, name, replacement))
    for item in code:  # from torch import from_numpy
        table = item.__globals__
        bound: list[tuple[Any, str, Any]] = [
            (table, name, table[name]) for name in names_in(item.__code__) if name in table
        ]
        bound += [
            (cell, "cell_contents", cell.cell_contents) for cell in item.__closure__ or () if cell != types.CellType()
        ]
        places += [(owner, name, replacements[id(value)]) for owner, name, value in bound if id(value) in replacements]
    if any(map(is_interpolator, reached)) or "interpolate" in names:
        import scipy.interpolate

        for name, follow in INTERPOLATORS.items():
            kind = getattr(scipy.interpolate, name)
            places.append((kind, "__call__", _either(follow, kind.__call__)))
    return places


def _functions() -> Iterator[tuple[Any, str, Callable[[Any], Any]]]:
    """Each function's module and name, and what makes its stand-in from it."""
    yield torch, "from_numpy", partial(_either, _from_numpy)
    yield from ((torch, name, _constructor) for name in _TYPED)
    yield from ((np.linalg, name, _solver) for name in ("solve", "inv"))
    if (module := sys.modules.get("scipy.interpolate")) is not None:
        yield from ((module, name, partial(_either, follow)) for name, follow in INTERPOLATING_FUNCTIONS.items())


def _from_numpy(array: Any) -> Tensor:
    return to_tensor(array).as_subclass(Array)


@cache
def _either(follow: Callable[..., Tensor], original: Callable[..., Any]) -> Callable[..., Any]:
    if hasattr(original, "is_stand_in"):
        return original

    @wraps(original)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if not is_traced((args, kwargs)):
            args = tuple(np.asarray(part) if isinstance(part, Array) else part for part in args)
            return original(*args, **kwargs)
        name = type(args[0]).__name__ if original.__name__ == "__call__" else original.__name__
        return on_arrays(name, follow, args, kwargs)

    stand_in.is_stand_in = True  # type: ignore[attr-defined]
    return stand_in


@cache
def _solver(original: Callable[..., Any]) -> Callable[..., Any]:
    """np.array of an `Array`'s entries gives an array of objects, which NumPy's solvers refuse."""

    def converted(part: Any) -> Any:
        is_objects = isinstance(part, np.ndarray) and part.dtype == object
        return _from_numpy(part) if is_objects and any(isinstance(entry, Array) for entry in part.flat) else part

    @wraps(original)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        return original(*map(converted, args), **kwargs)

    return stand_in


@cache
def _constructor(original: Any) -> type:
    """A class that passes for one such as `torch.FloatTensor`, in `isinstance` and `Tensor.type` too."""

    class Passing(type):
        def __call__(cls, *args: Any, **kwargs: Any) -> Tensor:
            if len(args) == 1 and not kwargs and (is_traced(args) or isinstance(args[0], Array)):
                return _from_numpy(args[0]).to(original.dtype)
            return original(*args, **kwargs)

        def __instancecheck__(cls, instance: object) -> bool:
            return isinstance(instance, original)

        def __getattr__(cls, name: str) -> Any:
            return getattr(original, name)

    return Passing(f"torch.{original.__name__}", (), {})


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute, or an entry of a dictionary, until the last call that needs it ends."""
    key = id(owner), name
    with _LOCK:
        if not _USERS[key]:
            table = owner if isinstance(owner, dict) else getattr(owner, "__dict__", None)
            _ORIGINALS[key] = getattr(owner, name) if table is None else table.get(name, _ABSENT)
            _put(owner, name, value)
        _USERS[key] += 1
    try:
        yield
    finally:
        with _LOCK:
            _USERS[key] -= 1
            if not _USERS[key]:
                del _USERS[key]
                _put(owner, name, _ORIGINALS.pop(key))


def _put(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, dict):
        owner[name] = value
    elif value is _ABSENT:
        delattr(owner, name)
    else:
        setattr(owner, name, value)
