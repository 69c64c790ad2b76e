"""Comparing a graph with the callable that it came from, to within what rounding explains of each output.

Rounding is measured by running again with each operation's result disturbed a little more than rounding could. That
follows amplification and jumps as they are, where a worst-case bound would swamp the outputs of a deep graph.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_sa._graph.nodes import Activation, Affine, Floats, Graph, Implicit, Node
from torch_sa._graph.nonlinearities import PiecewiseLinear
from torch_sa._trace.calling import Convention
from torch_sa._trace.errors import TraceError
from torch_sa._trace.layout import MOVES
from torch_sa._trace.sandbox import Sandbox, name_of, tensors_in
from torch_sa._trace.subject import Subject

Flags = NDArray[np.bool_]

# Each disturbance is run with both signs, so that one of the two crosses a jump that rounding could cross.
_PAIRS = 3
# An output may be off by this many times the most that a disturbance moved it.
_MARGIN = 16
# Relative to the output or the input, a wider tolerance shows no mismatch, and a wider one than the second no match.
_JUDGED, _CONVINCING = 1 / 8, 1e-4
# An activation's formula may cancel terms as large as its argument, up to about this size.
_CANCELLED = 8.0
_SOLVER_ROUNDINGS = 16
_LARGEST_COUNT = 2**12


@dataclass(frozen=True)
class Precision:
    """The relative size of a disturbance, the size of underflow, and the size from which overflow is near."""

    noise: float
    tiny: float
    huge: float

    @classmethod
    def of(cls, subject: Subject) -> Precision:
        if subject.is_promoted:
            return cls(2.0**-44, torch.finfo(torch.float64).tiny, 1e150)
        # Code that is called in float64 may still compute a part in float32.
        info = torch.finfo(torch.float32 if subject.dtype == torch.float64 else subject.dtype)
        return cls(4 * info.eps, info.tiny, info.max**0.5)


class Mismatch(TraceError):
    """The graph and the callable differ by more than rounding explains."""


def compare(graph: Graph, convention: Convention, points: Tensor, values: Tensor) -> NDArray[np.int64]:
    """For each output, the number of points at which the graph convincingly gives these values. Raises `Mismatch`.

    Points where the graph is undefined do not count, since nothing is ever proved of them.
    """
    subject, precision = convention.subject, Precision.of(convention.subject)
    inputs, expected = points.numpy(force=True), values.numpy(force=True)
    found, spread = _with_spread(graph, inputs, precision)
    if found.shape != expected.shape:
        raise TraceError(
            f"the size of the {subject.role}'s output depends on the batch. Keep the batch dimension first"
        )
    if not subject.is_promoted:
        spread[~np.isfinite(expected)] = np.nan  # the graph has no overflow
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(found), np.abs(inputs).max(axis=1, keepdims=True))

        def wrong() -> Flags:
            return (_MARGIN * spread <= _JUDGED * size) & ~(np.abs(found - expected) <= _MARGIN * spread)

        if wrong().any():
            # The graph leaves out roundings that the code has, as in (x + 1e6) - 1e6.
            spread += _spread_of_code(convention, points, precision)
        if (rows := wrong().any(axis=1)).any():
            row = rows.argmax()
            raise Mismatch(f"gives {found[row]} at {inputs[row]}, but the {subject.role} itself gives {expected[row]}")
        return (_MARGIN * spread <= _CONVINCING * size).sum(axis=0)


def are_defined(graph: Graph, points: Tensor, subject: Subject) -> Tensor:
    """Whether the graph is defined at each point, and far from overflow."""
    return torch.from_numpy(_in_range(graph.tape(points.numpy()), Precision.of(subject)))


def _in_range(tape: Floats, precision: Precision) -> Flags:
    return np.abs(tape).max(axis=0) < precision.huge


def _with_spread(graph: Graph, inputs: Floats, precision: Precision) -> tuple[Floats, Floats]:
    """The outputs, and how far disturbances move them, which is NaN where that cannot be told."""
    generator, count = np.random.default_rng(0), len(inputs)

    def noise(rows: int) -> Floats:
        drawn = generator.standard_normal((rows, _PAIRS * count))
        return np.hstack([np.zeros((rows, count)), drawn, -drawn])

    def moved(values: Floats) -> Floats:
        runs = values.reshape(len(values), -1, count)
        return np.abs(runs - runs[:, :1]).max(axis=1)

    tape = np.empty((graph.starts[-1], (1 + 2 * _PAIRS) * count))
    tape[: graph.n_inputs] = np.tile(inputs.T, 1 + 2 * _PAIRS)
    near_pole = np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            values = node.evaluate(tape)
            size = _rounded_size(node, tape, values)
            values = values + noise(len(node)) * np.where(_is_short(size), 0, precision.noise * size + precision.tiny)
            tape[start : start + len(node)] = values
            if isinstance(node, Activation) and not node.function.is_total:
                near_pole |= (moved(values) > _JUDGED * np.abs(values[:, :count])).any(axis=0)
        spread = moved(tape[graph.outputs]) + precision.noise * np.abs(tape[graph.outputs, :count]) + precision.tiny
    spread[:, near_pole | ~_in_range(tape[:, :count], precision)] = np.nan
    return tape[graph.outputs, :count].T, spread.T


def _rounded_size(node: Node, tape: Floats, values: Floats) -> Floats:
    """The size that a node's rounding errors are relative to."""
    if isinstance(node, Affine):
        return node.magnitude(tape)
    if isinstance(node, Implicit):
        terms = np.abs(values) + np.abs(node.feedback) @ np.abs(values) + np.abs(tape[node.sources])
        return _SOLVER_ROUNDINGS * terms
    if isinstance(node, Activation):
        if isinstance(node.function, PiecewiseLinear) or not node.function.is_continuous:
            return np.zeros_like(values)
        if node.function.is_total:
            return np.abs(values) + np.minimum(np.abs(tape[node.sources]), _CANCELLED * (1 - 2.0**-20))
    return np.abs(values)


def _is_short(values: Floats) -> Flags:
    """Whether each has so few digits that it was not rounded, as flags, indices and counts have."""
    return (np.abs(values) <= _LARGEST_COUNT) & (np.rint(256 * values) == 256 * values)


class _Disturbing(Sandbox):
    """Disturbs each result that depends on the input."""

    def __init__(self, subject: Subject, noise: float, seed: int) -> None:
        super().__init__(subject)
        self._noise, self._generator = noise, np.random.default_rng(seed)

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        result = compute()
        if name_of(operation) not in MOVES and any(map(self.has_met_input, tensors_in((args, kwargs)))):
            for tensor in tensors_in(result):
                self.disturb(tensor)
        return result

    def disturb(self, tensor: Tensor) -> Tensor:
        """Disturb the entries in place, unless they are all flags, indices or counts."""
        if tensor.is_floating_point():
            shares = self._noise * self._generator.standard_normal(tuple(tensor.shape))
            if not (tensor == tensor.round()).all() or (tensor.abs() > _LARGEST_COUNT).any():
                tensor.mul_(torch.as_tensor(1 + shares))
        return tensor


def _spread_of_code(convention: Convention, points: Tensor, precision: Precision) -> Floats:
    """How far disturbances move the callable's own outputs."""
    subject = convention.subject

    def run(noise: float, seed: int) -> Floats:
        subject.reset()
        rows = []
        for index, part in enumerate([points] if convention.any_batch else points.split(1)):
            sandbox = _Disturbing(subject, noise, seed + _PAIRS * index)
            rows.append(convention.run(sandbox, sandbox.disturb(part.clone())))
        return torch.cat(rows).numpy(force=True)

    plain = run(0.0, 0)
    runs = np.array([run(sign * precision.noise, seed) for seed in range(_PAIRS) for sign in (1, -1)])
    return np.where(np.isfinite(plain), np.abs(runs - plain).max(axis=0), 0)
