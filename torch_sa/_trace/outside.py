"""Watching a call for compiled functions that consult the world outside it: clocks, entropy, files, other threads."""

from __future__ import annotations

import gc
import inspect
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch_sa._trace.draws import Draws
from torch_sa._trace.errors import RANDOM, TraceError
from torch_sa._trace.reachable import is_library

# The compiled functions of these modules depend only on their arguments, whose changes are seen elsewhere.
_SELF_CONTAINED = frozenset(
    """
    _abc _bisect _codecs _collections _contextvars _decimal _functools _hashlib _heapq _json _operator _pickle _random
    _sre _statistics _string _struct _thread _typing _warnings _weakref array builtins cmath collections decimal flint
    functools itertools math numpy operator re scipy sys time.sleep torch typing unicodedata weakref
    _io.flush _io.write _io.writelines
    """.split()  # noqa: SIM905
)
_EXCEPTIONS = frozenset({"input", "open", "start_new_thread", "start_joinable_thread", "_to_dlpack"})
_CLOCKS = frozenset({"time", "datetime", "_datetime"})
# What these do stays out of a result.
_BYSTANDERS = frozenset({"importlib", "_frozen_importlib", "linecache", "logging", "warnings", "_py_warnings"})
_NUMERICAL = frozenset({"torch", "torch_sa", "scipy"})
_COMPILED = (types.BuiltinFunctionType, types.MethodDescriptorType, types.ClassMethodDescriptorType)


class Watch:
    """After a watched call, `finding` completes "the controller ...", or is None.

    A call that `is_first` may load what it needs, but may not read a clock or draw a seed. A draw from a generator
    that outlives the call raises `TraceError`.
    """

    def __init__(self, function: object, role: str, *, is_first: bool) -> None:
        self._draws, self._refusal = Draws(function), TraceError(f"the {role} {RANDOM}")
        self.finding: str | None = None
        self._is_first, self._prints = is_first, 0
        self._outer: set[types.FrameType] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        try:
            with self._draws.guarding(), self._profiling():
                yield
        finally:
            if self._draws.found:
                raise self._refusal from None

    @contextmanager
    def _profiling(self) -> Iterator[None]:
        profiler, collects = sys.getprofile(), gc.isenabled()
        self._outer = set(_stack(inspect.currentframe()))
        gc.disable()  # another object's finaliser would pass for a part of the call
        sys.setprofile(self._event)
        try:
            yield
        finally:
            sys.setprofile(profiler if callable(profiler) else None)
            if profiler is not None and not callable(profiler):
                profiler.enable()  # cProfile
            if collects:
                gc.enable()
            self._outer = set()

    def _event(self, frame: types.FrameType, event: str, function: Any) -> None:
        if self._draws.is_draw(frame, event, function):
            self._draws.found = True
            raise self._refusal  # before the generator moves
        if function is print and event.startswith("c_"):
            self._prints += 1 if event == "c_call" else -1
        elif event == "c_call" and not self._prints and self.finding is None:
            self.finding = self._judge(frame, _home(function), function.__name__)

    def _judge(self, frame: types.FrameType, home: str, name: str) -> str | None:
        is_unseeded = name == "seed" and (home == "torch" or (home == "_random" and frame.f_locals.get("a") is None))
        if is_unseeded or name in ("urandom", "getrandom"):
            return RANDOM if self._is_users(frame, frozenset({"torch"})) else None
        if _is_self_contained(home, name) or (self._is_first and home not in _CLOCKS):
            return None
        return _finding(home, name) if self._is_users(frame, frozenset() if name == "open" else _NUMERICAL) else None

    def _is_users(self, frame: types.FrameType, trusted: frozenset[str]) -> bool:
        """Whether the user's code asked for what the frame does, other than through a trusted package."""
        callers = [f.f_globals.get("__name__", "generated") for f in _stack(frame) if f not in self._outer]
        packages = [str(name).partition(".")[0] for name in callers]
        if not _BYSTANDERS.isdisjoint(packages):
            return False
        deciding = (package for package in packages if package in trusted or not is_library(package))
        return next((package not in trusted for package in deciding), False)


def unwatchable(item: object) -> str | None:
    """The finding on a `partial`, which calls a compiled function where no watch sees it."""
    if not (isinstance(item, partial) and isinstance(item.func, types.BuiltinFunctionType)):
        return None
    home, name = _home(item.func), item.func.__name__
    return None if _is_self_contained(home, name) else _finding(home, name)


def _is_self_contained(home: str, name: str) -> bool:
    return (home in _SELF_CONTAINED or f"{home}.{name}" in _SELF_CONTAINED) and name not in _EXCEPTIONS


def _finding(home: str, name: str) -> str:
    return (
        f"calls {home.lstrip('_')}.{name}, which cannot be shown to do the same on every call. "
        "Call it beforehand, or pass what it gives as an input"
    )


@contextmanager
def unwatched() -> Iterator[None]:
    """Suspend a watch, which would only slow the tracer's own work."""
    profiler = sys.getprofile()
    if not isinstance(getattr(profiler, "__self__", None), Watch):
        yield
        return
    sys.setprofile(None)
    try:
        yield
    finally:
        sys.setprofile(profiler)


def _stack(frame: types.FrameType | None) -> Iterator[types.FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _home(function: Any) -> str:
    """The package that defines a compiled function or method."""
    if function.__module__:
        return str(function.__module__).partition(".")[0]
    owner = function.__self__
    for kind in (owner if isinstance(owner, type) else type(owner)).__mro__:
        if isinstance(vars(kind).get(function.__name__), _COMPILED):
            return kind.__module__.partition(".")[0]
    return "builtins"
