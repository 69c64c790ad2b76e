"""Everything that a callable can reach: attributes, containers, closures, globals, and the insides of other objects."""

from __future__ import annotations

import contextvars
import dis
import gc
import io
import logging
import os
import random
import sys
import threading
import types
import warnings
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Part = tuple[object, Any]

ATOMS = (bool, int, float, complex, str, bytes, type(None), np.generic)
GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator, torch.Generator)
# The name of a part that belongs to a library's object starts with this.
INSIDE = "<"
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "torch_sa"}
# The code in these folders wraps the user's, but its globals hold nothing of theirs.
_OWN_FOLDERS = tuple(f"{Path(__file__).parents[2] / package}{os.sep}" for package in ("verify", "training"))
# What a graph module keeps from its making.
_COMPILERS = ("meta", "shape_env", "range_constraints")
_LEAVES = (
    *(types.ModuleType, types.CodeType, types.FrameType, io.IOBase, logging.Filterer, threading.Thread),
    *(torch.ScriptFunction, torch.ScriptMethod, torch.fx.Graph, torch._ops.OperatorBase, torch._ops.OpOverloadPacket),
    *(torch.UntypedStorage, torch.export.ExportedProgram),
)


def join(path: str, name: object) -> str:
    return f"{path}.{name}" if path else str(name)


def is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def is_users(item: object) -> bool:
    """Whether a function, class or Python module was written outside the libraries that the tracer knows."""
    if isinstance(item, types.FunctionType):
        # A wrapper takes the `__module__` of what it wraps, and generated code has none.
        return not is_library(item.__globals__.get("__name__", "generated"))
    return not is_library(getattr(item, "__name__" if isinstance(item, types.ModuleType) else "__module__", None))


def is_own(function: types.FunctionType) -> bool:
    """Whether the function is one of this project's, whose globals lead on to its solvers and caches."""
    return str(function.__globals__.get("__file__")).startswith(_OWN_FOLDERS)


def is_interpolator(item: object) -> bool:
    """Whether it is `scipy.interpolate`, or one of its functions, classes or objects."""
    if isinstance(item, types.ModuleType):
        return item.__name__.startswith("scipy.interpolate")
    kinds = [item] if isinstance(item, types.FunctionType | type) else type(item).__mro__
    return any(str(kind.__module__).startswith("scipy.interpolate") for kind in kinds)


def attributes_of(item: object) -> dict[str, Any] | None:
    """The object's `__dict__`, without asking a `__getattr__` that may answer to any name."""
    try:
        table = type(item).__getattribute__(item, "__dict__")
    except (AttributeError, TypeError):
        return None
    return table if isinstance(table, dict) else None


def names_in(code: types.CodeType) -> list[str]:
    """The globals, attributes and strings that the code names, in its inner functions too."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += names_in(constant)
        elif isinstance(constant, str):
            names.append(constant)
    return names


def walk(root: object) -> Iterator[tuple[str, Any]]:
    """Each reachable object with its path."""
    seen: dict[int, object] = {}
    modules = _Modules()
    queue = deque([("", root)])
    while queue:
        path, item = queue.popleft()
        if isinstance(item, (*ATOMS, Tensor)) or (isinstance(item, np.ndarray) and item.dtype != object):
            yield path, item
        elif id(item) not in seen:
            seen[id(item)] = item
            yield path, item
            modules.meet(path, item)
            queue.extend((join(path, name), part) for name, part in _parts(item))
        if not queue:
            queue.extend(modules.named())


class _Modules:
    """Follows those members of Python modules that the user's code names.

    An installed package is entered only if some of the code met so far is its own.
    """

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._packages: set[str] = set()
        self._unvisited: list[tuple[str, dict[str, Any]]] = []

    def meet(self, path: str, item: object) -> None:
        if isinstance(item, types.FunctionType) and is_users(item) and not is_own(item):
            self._names.update(names_in(item.__code__))
            self._packages.add(_package(item.__globals__))
        elif isinstance(item, types.ModuleType) and is_users(item):
            is_installed = "-packages" in (vars(item).get("__file__") or "")
            if not is_installed or _package(vars(item)) in self._packages:
                self._unvisited.append((path, {name: part for name, part in vars(item).items() if name[:2] != "__"}))

    def named(self) -> Iterator[tuple[str, Any]]:
        for path, table in self._unvisited:
            yield from ((join(path, name), table.pop(name)) for name in sorted(self._names.intersection(table)))


def _package(namespace: dict[str, Any]) -> str:
    return str(namespace.get("__name__")).partition(".")[0]


def pickled_state(item: object) -> Any:
    """What pickle would store of an object, or None if it cannot."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return item.__reduce_ex__(2)
        except Exception:
            return None


def script_attributes(module: torch.jit.ScriptModule) -> dict[str, Any]:
    """The weights, buffers and other attributes that TorchScript keeps outside Python."""
    attributes = torch._C._jit_debug_module_iterators(module._c)["named_attributes"]  # type: ignore[attr-defined]
    return {name: value for name, value in attributes if not isinstance(value, torch._C.ScriptModule)}


def _parts(item: Any) -> Iterator[Part]:
    if isinstance(item, _LEAVES):
        return
    if isinstance(item, types.MethodType):
        yield from (("self", item.__self__), (getattr(item, "__name__", "method"), item.__func__))
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, nn.Module):
        yield from _module_parts(item)
    elif isinstance(item, type):
        if is_users(item):
            yield from ((name, part) for name, part in vars(item).items() if _is_member(name, part))
            yield "__bases__", item.__bases__
    else:
        yield from _contents(item)
        is_open = isinstance(item, types.SimpleNamespace) or is_users(type(item))
        for name, part in list((attributes_of(item) or {}).items()):
            if name != "gauss_next":  # a part of a generator's position
                yield (name if is_open else f"{INSIDE}{name}>"), part
        if is_open:
            yield "__class__", type(item)


def _is_member(name: str, part: object) -> bool:
    """Whether an entry of a class is the user's, and not Python's bookkeeping."""
    return isinstance(part, types.FunctionType) or not (name.endswith("__") or name == "_abc_impl")


def _function_parts(function: types.FunctionType) -> Iterator[Part]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            yield name, cell.cell_contents
    if is_users(function):
        table = function.__globals__
        named = [(name, table[name]) for name in names_in(function.__code__) if name in table and name[:2] != "__"]
        # Which libraries a function of this project names still says whether it uses NumPy.
        yield from (pair for pair in named if not is_own(function) or isinstance(pair[1], types.ModuleType))
        yield from ((name, sys.modules[name]) for name in _imports(function.__code__) if name in sys.modules)
        yield from (("defaults", function.__defaults__), ("keywords", function.__kwdefaults__))
        yield from vars(function).items()


def _imports(code: types.CodeType) -> list[str]:
    if dis.opmap["IMPORT_NAME"] not in code.co_code[::2]:
        return []
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def _module_parts(module: nn.Module) -> Iterator[Part]:
    if isinstance(module, torch.jit.ScriptModule):
        yield from (*module.named_children(), *script_attributes(module).items())
        return
    yield from (*module._modules.items(), *module._parameters.items(), *module._buffers.items())
    skipped = {"_modules", "_parameters", "_buffers", *(_COMPILERS if isinstance(module, torch.fx.GraphModule) else ())}
    yield from (pair for pair in vars(module).items() if pair[0] not in skipped)
    yield "__class__", type(module)


def _contents(item: Any) -> Iterator[Part]:
    """What an object holds apart from its `__dict__`."""
    if isinstance(item, dict):
        yield from list(item.items())
    elif isinstance(item, list | tuple | deque | set | frozenset):
        yield from enumerate(list(item))
    elif isinstance(item, np.ndarray):
        yield from enumerate(item.flat)
    elif isinstance(item, partial):
        yield from (("func", item.func), *enumerate(item.args), *item.keywords.items())
    elif isinstance(item, types.BuiltinMethodType | types.MethodWrapperType):
        yield "self", item.__self__
    elif isinstance(item, weakref.ref):
        yield "target", item()
    elif isinstance(item, contextvars.ContextVar):
        yield "value", item.get(None)
    elif isinstance(item, GENERATORS):
        # Other threads may move its position, which is watched apart. Its seed counts the generators that it spawned.
        source = getattr(item, "_bit_generator", item)
        yield f"{INSIDE}seed>", getattr(source, "seed_seq", None)
    elif all(is_users(kind) for kind in type(item).__mro__[:-1]):
        yield from _slots(item)
    else:
        yield from _insides(item)


def _slots(item: object) -> Iterator[Part]:
    for kind in type(item).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, types.MemberDescriptorType):
                with suppress(AttributeError):
                    yield name, member.__get__(item)


def _is_scope(item: object) -> bool:
    """Whether it is a generator's frame, or the namespace of a Cython function's module."""
    return isinstance(item, types.FrameType) or (isinstance(item, dict) and "__builtins__" in item)


def _insides(item: object) -> Iterator[Part]:
    """The state of a library's object, which compiled code may keep: what it pickles, or else what it refers to."""
    state = pickled_state(item)
    if isinstance(state, tuple):
        yield f"{INSIDE}state>", state[1:3]
        return
    if hasattr(type(item), "cache_info"):
        yield "__wrapped__", getattr(item, "__wrapped__", None)
    referents = [part for part in gc.get_referents(item) if not _is_scope(part)]
    if isinstance(item, property | staticmethod | classmethod):
        yield from enumerate(referents)
    else:
        yield f"{INSIDE}referents>", referents
