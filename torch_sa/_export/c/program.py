"""A program of loops over arrays of float32 numbers. Masks and integers are held as floats, which is exact.

An entry of an array is a `Variable`, or a Python float for a constant.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_sa._trace.rules import Values


class Variable:
    """A number that is computed, or given, once in each step."""

    __slots__ = ()


def variables(shape: tuple[int, ...]) -> Values:
    return np.array([Variable() for _ in range(math.prod(shape))], dtype=object).reshape(shape)


@dataclass(frozen=True, eq=False)
class Map:
    """results = formula(operands), entry by entry. The formula is C, with {0}, {1} and so on for the operands."""

    label: str
    formula: str
    operands: tuple[Values, ...]
    results: Values


@dataclass(frozen=True, eq=False)
class Fold:
    """Each result starts as the first operand, and takes a `formula` for each entry of the others' further axes.

    The formula is a C statement that changes `total`.
    """

    label: str
    formula: str
    operands: tuple[Values, ...]
    results: Values


@dataclass(frozen=True, eq=False)
class Substitution:
    """results[0] = first, and results[i + 1] = formulas[i](offsets[i] + feedback[i] @ results[: i + 1]).

    The operands are (first, offsets, feedback).
    """

    label: str
    formulas: tuple[str, ...]
    operands: tuple[Values, ...]
    results: Values


Block = Map | Fold | Substitution
PRODUCTS = "total += {0} * {1};"


class Builder:
    """Collects blocks. Each gets the present `label`, which names the operation that it is part of."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.label = ""

    def map(self, formula: str, *operands: Any) -> Values:
        arrays = np.broadcast_arrays(*map(as_entries, operands))
        self.blocks.append(Map(self.label, formula, tuple(arrays), results := variables(arrays[0].shape)))
        return results

    def fold(self, formula: str, start: Any, *terms: Any, axes: int = 1) -> Values:
        """Run over the last `axes` axes of the terms."""
        arrays = np.broadcast_arrays(*map(as_entries, terms))
        start = np.broadcast_to(as_entries(start), arrays[0].shape[: arrays[0].ndim - axes])
        if not arrays[0].size:
            return start
        self.blocks.append(Fold(self.label, formula, (start, *arrays), results := variables(start.shape)))
        return results


def as_entries(operand: Any) -> Values:
    if isinstance(operand, np.ndarray) and operand.dtype == object:
        return operand
    return np.array(operand) if isinstance(operand, Variable) else np.asarray(operand, dtype=float).astype(object)


def read_by(block: Block) -> list[Variable]:
    return [entry for operand in block.operands for entry in operand.flat if isinstance(entry, Variable)]


def count_reads(blocks: list[Block], outputs: Values) -> Counter[Any]:
    return Counter([*outputs.flat, *(entry for block in blocks for entry in read_by(block))])


def pruned(blocks: list[Block], outputs: Values) -> list[Block]:
    """The blocks that the outputs need, each cut down along every axis, and without axes of length one."""
    wanted, kept = set(outputs.flat), []
    for block in reversed(blocks):
        shape = block.results.shape
        is_wanted = np.reshape([entry in wanted for entry in block.results.flat], shape)
        if not is_wanted.any():
            continue
        used = [np.unique(places) for places in np.nonzero(is_wanted)] if shape else []
        grid: Any = (*np.ix_(*used), ...)
        short = [len(places) for places in used if len(places) > 1]
        *operands, results = (
            array[grid].reshape([*short, *(n for n in array.shape[len(shape) :] if n > 1)])
            for array in (*block.operands, block.results)
        )
        kept.append(block := replace(block, operands=tuple(operands), results=results))
        wanted.update(read_by(block))
    return kept[::-1]
