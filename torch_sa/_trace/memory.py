"""What a callable could remember: seeing whether a call changed it, and putting it back."""

from __future__ import annotations

import contextlib
import io
import operator
import types
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._trace.errors import HIDDEN_STATE, RANDOM
from torch_sa._trace.outside import unwatchable
from torch_sa._trace.reachable import (
    ATOMS,
    GENERATORS,
    INSIDE,
    attributes_of,
    is_own,
    is_users,
    names_in,
    pickled_state,
    script_attributes,
    walk,
)

# A larger array, such as a replay buffer, is watched but not copied.
_LARGEST_COPY = 10**6
_ABSENT = object()


class Memory:
    """A fingerprint of all that a later call could read, apart from the positions of random generators.

    A tensor that `is_kept` from a call's input counts by its shape alone, since reading its entries is refused.
    """

    def __init__(self, function: object, is_kept: Callable[[Tensor], bool]) -> None:
        self._items = dict(walk(function))
        self._marks = {
            path: tuple(item.shape) if isinstance(item, Tensor) and is_kept(item) else _fingerprint(item)
            for path, item in self._items.items()
        }
        self._namespaces = {id(table): table for item in self._items.values() if (table := _namespace(item))}
        self._numbers = {
            (key, name): repr(value)
            for key, table in self._namespaces.items()
            for name, value in list(table.items())
            if isinstance(value, int | float) and name[:2] != "__"
        }

    def change_since(self, before: Memory) -> str | None:
        """Words for a change, which complete "the controller ...", or None if it is shown that there is none."""
        for path in {**before._marks, **self._marks}:
            if before._marks.get(path, _ABSENT) != self._marks.get(path, _ABSENT):
                owner = path.partition(INSIDE)[0].removesuffix(".")
                if isinstance(self._items.get(owner), GENERATORS) or "random_state" in path:
                    return RANDOM
                return f"changes {owner!r} from one call to the next. {HIDDEN_STATE}"
        for (_, name), _ in self._numbers.items() ^ before._numbers.items():
            return f"changes {name!r} from one call to the next. {HIDDEN_STATE}"
        for path, item in self._items.items():
            if INSIDE not in path and (finding := unwatchable(item)):
                return finding
            if _is_sealed(item):
                return f"holds {path!r}, an iterator that cannot be shown to stay in its place. {HIDDEN_STATE}"
        return None


def _namespace(item: object) -> dict[str, Any] | None:
    if isinstance(item, types.FunctionType) and is_users(item) and not is_own(item):
        return item.__globals__
    return vars(item) if isinstance(item, types.ModuleType) else None


def _is_sealed(item: object) -> bool:
    """Whether it is an iterator whose position only compiled code knows."""
    if not isinstance(item, Iterator) or isinstance(item, types.GeneratorType | io.IOBase):
        return False
    return attributes_of(item) is None and pickled_state(item) is None


def _fingerprint(item: Any) -> Hashable:
    if isinstance(item, Tensor):
        if item.layout != torch.strided or item.is_meta or item.is_quantized or nn.parameter.is_lazy(item):
            return item.dtype
        item = item.detach().cpu().to(torch.complex128 if item.is_complex() else torch.float64).numpy(force=True)
    if isinstance(item, np.ndarray):
        return item.shape, hash(item.tobytes())
    if isinstance(item, dict | list | tuple | deque | set):
        return len(item)
    if isinstance(item, types.GeneratorType):
        return item.gi_frame and item.gi_frame.f_lasti
    if isinstance(item, io.IOBase):
        return _position(item)
    if isinstance(item, types.FunctionType):
        return item.__code__
    if isinstance(item, type | types.BuiltinFunctionType):
        return item.__qualname__
    if isinstance(item, bytearray | memoryview):
        return bytes(item)
    return repr(item) if isinstance(item, ATOMS) else type(item).__qualname__


def _position(file: io.IOBase) -> Hashable:
    """How far a file has been read. One that is being iterated over cannot tell, and equals nothing."""
    if file.closed or not file.readable() or not file.seekable():
        return None
    try:
        return file.tell()
    except OSError:
        return object()


class Snapshot:
    """The user's attributes, containers, closures and globals as they are now.

    Libraries' insides are left alone, and so are random generators, which other threads may be using.
    """

    def __init__(self, function: object) -> None:
        # A layer is cast and put in eval mode even if only a library's object holds it.
        items = (item for path, item in walk(function) if INSIDE not in path or isinstance(item, nn.Module))
        self._undo = [undo for item in items for undo in _undoing(item)]

    def restore(self) -> None:
        for undo in self._undo:
            undo()


def _undoing(item: Any) -> Iterator[Callable[[], object]]:
    if isinstance(item, (*ATOMS, *GENERATORS, Tensor)):
        return
    if isinstance(item, torch.jit.ScriptModule):
        plain = {name: value for name, value in script_attributes(item).items() if name != "training"}
        yield from (partial(item._c.setattr, name, value) for name, value in plain.items() if _is_settable(value))
    elif isinstance(item, nn.Module):
        yield from (partial(_refill, t, t.copy()) for t in (vars(item), item._parameters, item._buffers, item._modules))
    elif isinstance(item, type):
        if is_users(item):
            yield partial(_reset_class, item, dict(vars(item)))
    elif isinstance(item, types.FunctionType):
        yield from _undoing_function(item)
    elif isinstance(item, dict | list | deque | set):
        yield partial(_refill, item, dict(item) if isinstance(item, dict) else list(item))
    elif isinstance(item, np.ndarray):
        if item.flags.writeable and item.size <= _LARGEST_COPY:
            yield partial(_reset_array, item, item.copy())
    elif hasattr(type(item), "cache_clear"):
        if not item.cache_info().currsize:
            yield item.cache_clear
    elif isinstance(item, types.ModuleType):
        numbers = {name: value for name, value in vars(item).items() if isinstance(value, ATOMS)}
        yield from [partial(_rebind, vars(item), numbers)] if is_users(item) else []
    elif isinstance(item, types.SimpleNamespace) or is_users(type(item)):
        yield from [] if (table := attributes_of(item)) is None else [partial(_refill, table, dict(table))]


def _is_settable(value: object) -> bool:
    return isinstance(value, (*ATOMS, Tensor, list))


def _undoing_function(function: types.FunctionType) -> Iterator[Callable[[], object]]:
    if not is_users(function):
        return
    for cell in function.__closure__ or ():
        if cell != types.CellType():
            yield partial(setattr, cell, "cell_contents", cell.cell_contents)
    if not is_own(function):
        table = function.__globals__
        yield partial(_rebind, table, {name: table.get(name, _ABSENT) for name in names_in(function.__code__)})
    yield partial(_refill, vars(function), dict(vars(function)))


def _rebind(table: dict[str, Any], bindings: dict[str, Any]) -> None:
    for name, value in bindings.items():
        if value is _ABSENT:
            table.pop(name, None)
        else:
            table[name] = value


def _entries(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, contents: Any) -> None:
    now, before = _entries(container), _entries(contents)
    if len(now) == len(before) and all(map(operator.is_, now, before)):
        return
    container.clear()
    if isinstance(container, dict):
        for key, value in contents.items():
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)


def _reset_class(kind: type, members: dict[str, Any]) -> None:
    for name, value in {**dict.fromkeys(vars(kind), _ABSENT), **members}.items():
        if vars(kind).get(name, _ABSENT) is not value:
            with contextlib.suppress(AttributeError, TypeError):
                delattr(kind, name) if value is _ABSENT else setattr(kind, name, value)


def _reset_array(array: np.ndarray, contents: np.ndarray) -> None:
    if array.shape == contents.shape and array.tobytes() != contents.tobytes():
        array[...] = contents
