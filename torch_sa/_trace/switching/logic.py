"""Comparisons and logic. A truth value is an expression that is 0 or 1.

Discrete values tie on whole regions, where a proof could not tell a step's side. So no step is put on such a tie.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch_sa._graph.nonlinearities import Clamp
from torch_sa._trace.expressions import Expressions, Scalar, Value, lattice_of, varies
from torch_sa._trace.switching.piecewise import step

# Up to so many candidates for a maximum are compared in pairs, which is tighter than against a running maximum.
_ALL_PAIRS = 16


def positive(e: Expressions, v: Value) -> Scalar:
    v = e.scalar(v)
    if (lattice := lattice_of(v)) is None:
        return step(e, v)
    if lattice.low > 0 or lattice.high <= 0:
        return e.guarded(float(lattice.low > 0), [v])
    if lattice.is_whole:
        return v if _is_truth(v) else e.apply(Clamp(0.0, 1.0), v)
    return step(e, e.difference(v, float(lattice.grain / 2)))


def greater(e: Expressions, a: Value, b: Value) -> Scalar:
    """a > b, where either may be an infinite constant."""
    if any(not isinstance(side, Scalar) and math.isinf(side) for side in (a, b)):
        left, right = (0.0 if isinstance(side, Scalar) else side for side in (a, b))
        return e.guarded(float(left > right), [a, b])
    if isinstance(a, Scalar) and not isinstance(b, Scalar) and 0 <= b < len(e.thresholds.get(a, ())):
        return e.thresholds[a][math.floor(b)]
    if isinstance(b, Scalar) and not isinstance(a, Scalar) and 0 < a <= len(e.thresholds.get(b, ())):
        return negation(e, e.thresholds[b][math.ceil(a) - 1])
    return positive(e, e.difference(a, b))


def at_least(e: Expressions, a: Value, b: Value) -> Scalar:
    return negation(e, greater(e, b, a))


def equal(e: Expressions, a: Value, b: Value) -> Scalar:
    return e.times(at_least(e, a, b), at_least(e, b, a))


def truth(e: Expressions, v: Value) -> Scalar:
    """v != 0."""
    return e.scalar(v) if _is_truth(v) else negation(e, equal(e, v, 0.0))


def negation(e: Expressions, a: Value) -> Scalar:
    return e.difference(1.0, a)


def conjunction(e: Expressions, truths: Sequence[Value]) -> Scalar:
    if len(truths) < 2:
        return e.scalar(truths[0] if len(truths) else 1.0)
    half = len(truths) // 2
    return e.times(conjunction(e, truths[:half]), conjunction(e, truths[half:]))


def disjunction(e: Expressions, truths: Sequence[Value]) -> Scalar:
    return negation(e, conjunction(e, [negation(e, part) for part in truths]))


def sign(e: Expressions, v: Value) -> Scalar:
    return e.difference(greater(e, v, 0.0), greater(e, 0.0, v))


def count(e: Expressions, thresholds: Sequence[Scalar]) -> Scalar:
    """The integer k for which thresholds[j] says whether k > j. Comparisons and look-ups then reuse them."""
    total = e.sum((1.0, threshold) for threshold in thresholds)
    if varies(total):
        e.thresholds.setdefault(total, tuple(thresholds))
    return total


def argmax(e: Expressions, row: Sequence[Value]) -> Scalar:
    """The first position of the maximum, which is the last entry that exceeds all before it."""
    is_earlier, thresholds = e.scalar(1.0), []
    for is_record in reversed(_records(e, row)):
        is_earlier = e.times(is_earlier, negation(e, is_record))
        thresholds.append(negation(e, is_earlier))
    return count(e, thresholds[::-1])


def _records(e: Expressions, row: Sequence[Value]) -> list[Scalar]:
    """Whether each entry after the first exceeds all before it."""
    if len(row) <= _ALL_PAIRS:
        return [conjunction(e, [greater(e, row[i], rival) for rival in row[:i]]) for i in range(1, len(row))]
    records, best = [], row[0]
    for entry in row[1:]:
        records.append(greater(e, entry, best))
        best = e.maximum(best, entry)
    return records


def _is_truth(v: Value) -> bool:
    lattice = lattice_of(v)
    return lattice is not None and lattice.is_whole and lattice.low >= 0 and lattice.high <= 1
