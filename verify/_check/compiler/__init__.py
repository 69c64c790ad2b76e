"""Compiles a small part of Python to machine code, through LLVM. It needs no C compiler.

A kernel is an ordinary function of whole numbers, doubles, vectors, pointers and tuples of these, and Python can run it
as it stands. The compiler keeps every operation and its order; only `multiply_add` may save a rounding.
"""

# ruff: noqa: F401
from verify._check.compiler.linking import Entry, interpreting
from verify._check.compiler.primitives import (
    BLOCK,
    LANES,
    Integers,
    Pointer,
    Vector,
    at,
    bits_of,
    carve,
    float_of,
    inlined,
    kernel,
    load,
    maxima,
    minima,
    multiply_add,
    prefetch,
    splat,
    store,
    total,
    totals,
)
