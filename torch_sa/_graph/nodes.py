"""A function as a list of nodes that append scalars to a tape.

The tape starts with the inputs; a place on it is a slot. A graph means its nodes in real arithmetic, with every
stored float taken exactly. So whoever builds one copies numbers into it and never combines two of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._ren.solver import solve

Floats = NDArray[np.float64]
Slots = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Affine:
    """y[i] = (bias[i] + the sum of weights[k] * tape[sources[k]] over all k with rows[k] = i) / divisor[i]."""

    rows: Slots
    sources: Slots
    weights: Floats
    bias: Floats
    divisor: Floats

    def __post_init__(self) -> None:
        if not (len(self.rows) == len(self.sources) == len(self.weights) and len(self.bias) == len(self.divisor)):
            raise ValueError("an affine node's arrays differ in length")
        if ((self.rows < 0) | (self.rows >= len(self))).any():
            raise ValueError("an affine node writes to a row that it does not have")
        if not all(np.isfinite(a).all() for a in (self.weights, self.bias, self.divisor)) or not self.divisor.all():
            raise ValueError("an affine node has a number that is not finite, or divides by zero")

    @classmethod
    def dense(cls, weight: ArrayLike, sources: Slots, bias: ArrayLike = 0.0) -> Affine:
        """y = weight @ tape[sources] + bias."""
        matrix = np.asarray(weight, dtype=float)
        rows, columns = np.nonzero(matrix)
        return cls(
            rows, sources[columns], matrix[rows, columns], np.full(len(matrix), bias, float), np.ones(len(matrix))
        )

    def __len__(self) -> int:
        return len(self.bias)

    @cached_property
    def _map(self) -> tuple[sparse.csr_array | Floats, slice | Slots]:
        """A matrix, and the slots that it multiplies. That of a full layer is dense, which is far faster."""
        matrix = sparse.csr_array(
            (self.weights, (self.rows, self.sources)), (len(self), self.sources.max(initial=0) + 1)
        )
        read = np.flatnonzero(np.bincount(self.sources))
        if matrix.nnz >= max(0.9 * len(self) * len(read), 256):
            return matrix[:, read].toarray(), read
        return matrix, slice(matrix.shape[1])

    def magnitude(self, tape: Floats) -> Floats:
        """The sum of the sizes of each row's terms."""
        matrix, read = self._map
        return (abs(matrix) @ np.abs(tape[read]) + np.abs(self.bias)[:, None]) / np.abs(self.divisor)[:, None]

    def linear(self, tape: Floats) -> Floats:
        """The node without its bias."""
        matrix, read = self._map
        return matrix @ tape[read] / self.divisor[:, None]

    def evaluate(self, tape: Floats) -> Floats:
        matrix, read = self._map
        return (matrix @ tape[read] + self.bias[:, None]) / self.divisor[:, None]


@dataclass(frozen=True, eq=False)
class Product:
    """y[i] = tape[sources[0, i]] * tape[sources[1, i]]."""

    sources: Slots

    def __post_init__(self) -> None:
        if self.sources.ndim != 2 or len(self.sources) != 2:
            raise ValueError("a product node needs two rows of sources")

    def __len__(self) -> int:
        return self.sources.shape[1]

    def evaluate(self, tape: Floats) -> Floats:
        return tape[self.sources[0]] * tape[self.sources[1]]


@dataclass(frozen=True, eq=False)
class Activation:
    """y[i] = function(tape[sources[i]])."""

    function: Nonlinearity
    sources: Slots

    def __len__(self) -> int:
        return len(self.sources)

    def evaluate(self, tape: Floats) -> Floats:
        return self.function(torch.from_numpy(tape[self.sources])).numpy()


@dataclass(frozen=True, eq=False)
class Implicit:
    """The solution y of y[i] = functions[i](feedback[i] @ y + tape[sources[i]]).

    With slopes in [0, s[i]] and L = diag(multiplier) > 0, it exists and is unique if
    2 L / s - L feedback - feedback' L is positive definite. The multiplier is a hint that the checker tests.
    """

    functions: tuple[Nonlinearity, ...]
    feedback: Floats
    multiplier: Floats
    sources: Slots

    def __post_init__(self) -> None:
        n = len(self)
        if len(self.functions) != n or self.feedback.shape != (n, n) or self.multiplier.shape != (n,):
            raise ValueError("an implicit node's arrays differ in size")
        if not (np.isfinite(self.feedback).all() and np.isfinite(self.multiplier).all()):
            raise ValueError("an implicit node has a number that is not finite")
        for function in self.functions:
            if not function.is_continuous:
                raise ValueError(f"an implicit node has the activation {function.name}, which jumps")

    def __len__(self) -> int:
        return len(self.sources)

    def evaluate(self, tape: Floats) -> Floats:
        return self.solve(tape[self.sources].T).T

    def solve(self, offsets: Floats) -> Floats:
        """The solution for each row of offsets; NaN for a row so large that solving it would overflow."""
        offsets = np.where(np.abs(offsets) < 1e100, offsets, np.nan)
        groups = {f: [i for i, other in enumerate(self.functions) if other == f] for f in set(self.functions)}

        def activation(v: torch.Tensor) -> torch.Tensor:
            y = torch.empty_like(v)
            for function, columns in groups.items():
                y[..., columns] = function(v[..., columns])
            return y

        slopes = [float(function.slope_limits()[1]) for function in self.functions]
        arrays = (torch.tensor(a, dtype=torch.float64) for a in (self.feedback, offsets, slopes, self.multiplier))
        return solve(self.functions[0] if len(groups) == 1 else activation, *arrays).numpy()


Node = Affine | Product | Activation | Implicit


@dataclass(frozen=True, eq=False)
class Graph:
    """The function from the first `n_inputs` slots to the slots `outputs`."""

    n_inputs: int
    nodes: tuple[Node, ...]
    outputs: Slots

    def __post_init__(self) -> None:
        reads = [*(node.sources for node in self.nodes), self.outputs]
        for sources, written in zip(reads, self.starts, strict=True):
            if ((sources < 0) | (sources >= written)).any():
                raise ValueError("the graph reads a slot before it is written")

    @cached_property
    def starts(self) -> list[int]:
        """The first slot of each node, and last the length of the tape."""
        return np.cumsum([self.n_inputs, *map(len, self.nodes)]).tolist()

    def tape(self, inputs: ArrayLike) -> Floats:
        """Every slot's value in float64, of shape (slots, ...), for inputs of shape (..., n_inputs)."""
        points = np.asarray(inputs, dtype=float)
        columns = points.reshape(-1, self.n_inputs).T
        tape = np.empty((self.starts[-1], columns.shape[1]))
        tape[: self.n_inputs] = columns
        with np.errstate(all="ignore"):
            for node, start in zip(self.nodes, self.starts, strict=False):
                tape[start : start + len(node)] = node.evaluate(tape)
        return tape.reshape(len(tape), *points.shape[:-1])

    def __call__(self, inputs: ArrayLike) -> Floats:
        return np.moveaxis(self.tape(inputs)[self.outputs], 0, -1)


class Builder:
    """Collects nodes into a graph."""

    def __init__(self, n_inputs: int) -> None:
        self.inputs: Slots = np.arange(n_inputs)
        self._nodes: list[Node] = []
        self._size = n_inputs

    def add(self, node: Node) -> Slots:
        """Append a node and return the slots that it writes."""
        self._nodes.append(node)
        self._size += len(node)
        return np.arange(self._size - len(node), self._size)

    def inline(self, graph: Graph, inputs: Slots) -> Slots:
        """Append a whole graph, reading its inputs from these slots, and return its outputs' slots."""
        moved = np.concatenate([inputs, self._size + np.arange(graph.starts[-1] - graph.n_inputs)])
        for node in graph.nodes:
            self.add(replace(node, sources=moved[node.sources]))
        return moved[graph.outputs]

    def finish(self, outputs: Slots) -> Graph:
        return Graph(len(self.inputs), tuple(self._nodes), np.asarray(outputs, dtype=np.int64))
