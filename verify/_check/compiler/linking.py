"""Calling a kernel from Python: compiling it, keeping its machine code on disk, and passing its arguments."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from verify._check.compiler.cache import cached, digest_of_sources
from verify._check.compiler.primitives import BOOL, FLOAT, INT, KERNELS, Address, read
from verify._check.compiler.translation import Translator, leaves, shaped_like

_TYPES = {"bool": BOOL, "int": INT, "float": FLOAT, "int64": Address(INT), "float64": Address(FLOAT)}
_SYMBOL = "entry"
_compiling = threading.Lock()


class Entry:
    """A kernel that returns a whole number. Its arguments are numbers, contiguous arrays, and tuples of these.

    Other threads run during a call.
    """

    is_interpreted = False

    def __init__(self, function: Callable[..., int]) -> None:
        self._function = function
        # The kernels that it can call, and the constants that they read, are imported by now or lie beside it.
        self._folders = sorted({_folder_of(file) for file in {__file__, *(f.__code__.co_filename for f in KERNELS)}})
        self._digest = digest_of_sources(self._folders)
        self._loaded: dict[tuple[str, ...], tuple[Any, Any]] = {}

    def __call__(self, *arguments: Any) -> int:
        values = leaves(arguments)
        kinds = tuple(map(_kind, values))
        if self.is_interpreted:
            flat = (value.reshape(-1) if isinstance(value, np.ndarray) else value for value in values)
            with np.errstate(all="ignore"):
                return self._function(*shaped_like(arguments, flat))
        words = np.array([_word(value) for value in values], dtype=np.int64)
        return self._compiled(arguments, kinds)(words.ctypes.data)

    def load(self) -> None:
        """Have the machine code ready for arguments of the annotated types."""
        arguments = _blanks(self._function)
        self._compiled(arguments, tuple(map(_kind, leaves(arguments))))

    def _compiled(self, arguments: tuple[Any, ...], kinds: tuple[str, ...]) -> Any:
        with _compiling:
            if kinds not in self._loaded:
                _require_executable_memory()
                self._loaded[kinds] = _load(self._machine_code(arguments, kinds))
        return self._loaded[kinds][0]

    def _machine_code(self, arguments: tuple[Any, ...], kinds: tuple[str, ...]) -> bytes:
        def compiled() -> bytes:
            if digest_of_sources(self._folders) != self._digest:
                raise RuntimeError("the package's source files have changed since they were imported; restart Python")
            return _optimised(_translated(self._function, arguments, kinds))

        name = self._function.__module__, self._function.__qualname__
        key = name, kinds, self._digest, llvmlite.__version__, _processor()
        return cached(f"{self._function.__name__}.o", key, compiled)


@contextmanager
def interpreting() -> Iterator[None]:
    """Let Python run the kernels, a thousand times more slowly and with every index checked."""
    Entry.is_interpreted = True
    try:
        yield
    finally:
        Entry.is_interpreted = False


def _folder_of(file: str) -> Path:
    """Each part of the checker counts whole, so that the order of imports does not matter."""
    checker, folders = Path(__file__).parents[1], Path(file).parents
    return next((folder for folder in folders if folder.parent == checker), folders[0])


def _require_executable_memory() -> None:
    """LLVM would load the code all the same, and the first call would end the process."""
    try:
        llvm.check_jit_execution()
    except OSError:
        raise PermissionError(
            "the checker compiles its kernels as it runs, but this process may not make memory executable; "
            "lift that restriction, such as systemd's MemoryDenyWriteExecute or SELinux's denial of execmem"
        ) from None


def _blanks(owner: Any) -> tuple[Any, ...]:
    """A value of the annotated type for each parameter of a function, or each field of a named tuple."""

    def blank(hint: Any) -> Any:
        if get_args(hint):
            return np.zeros(0, get_args(hint)[1])
        return hint(*_blanks(hint)) if issubclass(hint, tuple) else hint()

    return tuple(blank(hint) for name, hint in get_type_hints(owner, include_extras=True).items() if name != "return")


def _kind(value: Any) -> str:
    if isinstance(value, np.ndarray):
        kind = value.dtype.name if value.flags.c_contiguous and value.dtype.isnative else "scattered"
    else:
        kind = type(value.item() if isinstance(value, np.generic) else value).__name__
    if kind not in _TYPES:
        raise TypeError(f"a kernel cannot take an argument of the kind {kind}")
    return kind


def _word(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return int(np.float64(value).view(np.int64)) if isinstance(value, float | np.floating) else int(value)


def _translated(function: Callable[..., int], arguments: tuple[Any, ...], kinds: tuple[str, ...]) -> Any:
    """A module whose one public function takes the arguments as an array of 64-bit words."""
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(INT, [Address(INT)]), _SYMBOL)
    start, body = entry.append_basic_block(), entry.append_basic_block()
    ir.IRBuilder(start).branch(body)
    builder, values = ir.IRBuilder(body), []
    for i, kind in enumerate(kinds):
        unpack = {"bool": builder.trunc, "int": builder.bitcast, "float": builder.bitcast}.get(kind, builder.inttoptr)
        values.append(unpack(read(builder, entry.args[0], INT(i)), _TYPES[kind]))
    builder.ret(Translator(module).call(builder, function, shaped_like(arguments, iter(values))))
    return module


@cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say, and then the processor's name decides
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)


def _optimised(module: Any) -> bytes:
    """The kernels are written in vectors where that pays, and their other loops are short."""
    machine, parsed = _machine(), llvm.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = machine.triple, str(machine.target_data)
    parsed.verify()
    options = llvm.PipelineTuningOptions(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(parsed, passes)
    return machine.emit_object(parsed)


def _load(code: bytes) -> tuple[Any, Any]:
    """The function, and the engine that must outlive it."""
    machine = _machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(engine.get_function_address(_SYMBOL)), engine
