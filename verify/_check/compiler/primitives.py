"""The functions that a kernel may call besides other kernels: what each means in Python, and what it compiles to."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Annotated, Any, TypeVar

import numpy as np
from llvmlite import ir

F = TypeVar("F", bound=Callable[..., Any])

# In Python, a pointer to doubles or to integers is a flat array from that place on, and a vector is four doubles.
Pointer = Annotated[Any, np.float64]
Integers = Annotated[Any, np.int64]
Vector = Any
LANES = 4
BLOCK = 2 * LANES

BOOL, INT, FLOAT = ir.IntType(1), ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(FLOAT, LANES)
_LANE = ir.IntType(32)

# Each kernel, with how LLVM is to treat its calls.
KERNELS: dict[Callable[..., Any], str] = {}


class Address(ir.PointerType):
    """The type of a pointer. LLVM's own does not say what it points to."""

    def __init__(self, element: Any) -> None:
        super().__init__()
        self.element = element

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and other.element == self.element

    def __hash__(self) -> int:
        return hash(self.element)

    def as_pointer(self, addrspace: int = 0) -> Any:
        return ir.PointerType()


def kernel(function: F) -> F:
    KERNELS[function] = "noinline"
    return function


def inlined(function: F) -> F:
    """A kernel that is copied into its callers."""
    KERNELS[function] = "alwaysinline"
    return function


def at(pointer: Pointer, offset: int) -> Pointer:
    return pointer[offset:]


def carve(pointer: Pointer, *counts: int) -> tuple[Pointer, ...]:
    """Neighbouring pieces of these lengths, each rounded up to whole blocks. Python checks the end of each."""
    ends = accumulate(((count + BLOCK - 1) & -BLOCK for count in counts), initial=0)
    return tuple(pointer[start:stop] for start, stop in pairwise(ends))


def load(pointer: Pointer, offset: int) -> Vector:
    return pointer[offset : offset + LANES].reshape(LANES).copy()


def store(pointer: Pointer, offset: int, vector: Vector) -> None:
    pointer[offset : offset + LANES] = vector


def prefetch(pointer: Pointer, offset: int) -> None:
    """A hint that this entry will soon be read."""


def splat(number: float) -> Vector:
    return np.full(LANES, number)


def multiply_add(left: Vector, right: Vector, addend: Vector) -> Vector:
    """left * right + addend, with one rounding or two."""
    return left * right + addend


def maxima(first: Vector, second: Vector) -> Vector:
    """In each lane the second, unless the first is greater. So a NaN is kept only in second place."""
    return np.where(first > second, first, second)


def minima(first: Vector, second: Vector) -> Vector:
    return np.where(first < second, first, second)


def total(vector: Vector) -> float:
    return (vector[0] + vector[2]) + (vector[1] + vector[3])


def totals(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    return np.array([total(a), total(b), total(c), total(d)])


def bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def float_of(bits: int) -> float:
    return np.int64(bits).view(np.float64)


def convert(builder: Any, value: Any, kind: Any) -> Any:
    """The value as a truth value, or as a number of a wider type."""
    if value.type == kind:
        return value
    if kind == BOOL:
        compare = builder.fcmp_unordered if value.type == FLOAT else builder.icmp_signed
        return compare("!=", value, value.type(0))
    if value.type == BOOL and kind in (INT, FLOAT):
        return convert(builder, builder.zext(value, INT), kind)
    return builder.sitofp(value, FLOAT) if value.type == INT and kind == FLOAT else require_type(value, kind)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        symbol = f"llvm.{name}." + {VECTOR: f"v{LANES}f64", FLOAT: "f64", INT: "i64"}[kind]
        signature = ir.FunctionType(kind, [kind] * len(values))
        return builder.call(
            builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol), values
        )

    return emit


def require_type(value: Any, kind: Any) -> Any:
    if value.type != kind:
        raise TypeError(f"{value.type} stands where {kind} is needed, or points to something else")
    return value


def address(builder: Any, pointer: Any, offset: Any) -> Any:
    if not isinstance(pointer.type, Address):
        raise TypeError(f"{pointer.type} is no pointer")
    return builder.gep(pointer, [require_type(offset, INT)], source_etype=pointer.type.element)


def read(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(address(builder, pointer, offset), typ=pointer.type.element)


def write(builder: Any, pointer: Any, offset: Any, value: Any) -> None:
    place = address(builder, pointer, offset)
    builder.store(require_type(value, pointer.type.element), place)


def _carve(builder: Any, pointer: Any, *counts: Any) -> tuple[Any, ...]:
    lengths = [builder.and_(builder.add(count, INT(BLOCK - 1)), INT(-BLOCK)) for count in counts[:-1]]
    return tuple(accumulate(lengths, lambda start, length: address(builder, start, length), initial=pointer))


def _load(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(address(builder, require_type(pointer, Address(FLOAT)), offset), align=8, typ=VECTOR)


def _store(builder: Any, pointer: Any, offset: Any, vector: Any) -> tuple[()]:
    place = address(builder, require_type(pointer, Address(FLOAT)), offset)
    builder.store(require_type(vector, VECTOR), place, align=8)
    return ()


def _prefetch(builder: Any, pointer: Any, offset: Any) -> tuple[()]:
    signature, symbol = ir.FunctionType(ir.VoidType(), [pointer.type, *[_LANE] * 3]), "llvm.prefetch.p0"
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol)
    builder.call(function, [address(builder, pointer, offset), _LANE(0), _LANE(3), _LANE(1)])
    return ()


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(VECTOR(None), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, LANES)(None))


def _total(builder: Any, vector: Any) -> Any:
    a, b, c, d = (builder.extract_element(vector, _LANE(lane)) for lane in range(LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


def _totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def folded(first: Any, second: Any, *orders: list[int]) -> Any:
        return builder.fadd(*(builder.shuffle_vector(first, second, ir.VectorType(_LANE, LANES)(x)) for x in orders))

    halves = [0, 1, 4, 5], [2, 3, 6, 7]
    return folded(folded(a, c, *halves), folded(b, d, *halves), [0, 4, 2, 6], [1, 5, 3, 7])


# `min` and `max` take whole numbers only, and `abs` takes none.
PRIMITIVES: dict[Any, Callable[..., Any]] = {
    at: address,
    carve: _carve,
    load: _load,
    store: _store,
    prefetch: _prefetch,
    splat: _splat,
    multiply_add: _intrinsic("fmuladd"),
    maxima: lambda builder, first, second: builder.select(builder.fcmp_ordered(">", first, second), first, second),
    minima: lambda builder, first, second: builder.select(builder.fcmp_ordered("<", first, second), first, second),
    total: _total,
    totals: _totals,
    bits_of: lambda builder, number: builder.bitcast(number, INT),
    float_of: lambda builder, bits: builder.bitcast(bits, FLOAT),
    abs: _intrinsic("fabs"),
    min: _intrinsic("smin"),
    max: _intrinsic("smax"),
    int: lambda builder, number: builder.fptosi(number, INT),
    float: lambda builder, number: convert(builder, number, FLOAT),
    np.sqrt: _intrinsic("sqrt"),
    np.floor: _intrinsic("floor"),
    np.rint: _intrinsic("rint"),
}
