"""A graph's slots as affine forms, given a range for the argument of each nonlinearity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_sa._shared import Activation, Affine, Floats, Graph, Implicit, Product, Slots
from verify._check.arithmetic.implicit import WellPosed, require_lipschitz
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.engine.lowering.functions import lines_and_slopes
from verify._check.engine.lowering.graphs import arguments_of, never_negative
from verify._check.engine.lowering.roundings import as_noise
from verify._check.intervals import FloatIntervals
from verify._check.small_gain.bounds import centred, raised, require_moderate, rounding, sizes_of


class Forms(NamedTuple):
    """Each number is its row of `weights` times the variables, to within its `remainder`. The first variable is 1."""

    weights: Floats
    remainder: Floats

    @classmethod
    def join(cls, *parts: Forms) -> Forms:
        return cls(np.concatenate([part.weights for part in parts]), np.concatenate([part.remainder for part in parts]))

    def rows(self, index: Slots | slice) -> Forms:
        return Forms(self.weights[index], self.remainder[index])

    def bound(self, sizes: Floats) -> Floats:
        """On the absolute value of each, for variables of these sizes."""
        return raised(np.abs(self.weights) @ sizes + self.remainder)

    def mapped(self, matrix: Floats, sizes: Floats) -> Forms:
        slack = self.remainder + rounding(matrix.shape[1]) * self.bound(sizes)
        return Forms(matrix @ self.weights, raised(np.abs(matrix) @ slack))

    def plus(self, other: Forms, sizes: Floats) -> Forms:
        total = Forms(self.weights + other.weights, self.remainder + other.remainder)
        return Forms(total.weights, raised(total.remainder + rounding(1) * total.bound(sizes)))


@dataclass(frozen=True, eq=False)
class _Sums:
    """An affine node on the slots that it reads. Each number has been rounded once."""

    sources: Slots
    weights: Floats | sparse.csr_array
    magnitudes: Floats | sparse.csr_array
    bias: Floats
    n_terms: Slots

    @classmethod
    def of(cls, node: Affine) -> _Sums:
        sources, columns = np.unique(node.sources, return_inverse=True)
        with np.errstate(all="ignore"):
            weights, bias = node.weights / node.divisor[node.rows], node.bias / node.divisor
        require_moderate(weights, bias)
        shape = len(node), len(sources)
        matrices = [sparse.csr_array((each, (node.rows, columns)), shape) for each in (weights, np.abs(weights))]
        if shape[0] * shape[1] <= 8 * len(weights) + 1024:
            matrices = [matrix.toarray() for matrix in matrices]
        return cls(sources, matrices[0], matrices[1], bias, 2 * np.bincount(node.rows, minlength=len(node)) + 1)


class Relaxation:
    """A graph whose last inputs, the `roundings`, are taken as noise where that is possible.

    `arguments` are the slots that its nonlinearities read. Each of those has one of the `n_errors` variables. The
    arguments within implicit layers get slots after the graph's own.
    """

    def __init__(self, graph: Graph, roundings: Floats) -> None:
        noisy = as_noise(graph, np.abs(roundings).max(axis=1)) if len(roundings) else None
        self.graph, noise = noisy or (graph, None)
        nodes, starts = self.graph.nodes, self.graph.starts
        require_lipschitz(self.graph)
        with exclusive_precision():
            self._layers = [WellPosed(node).node for node in nodes if isinstance(node, Implicit)]
        self._sums = {node: _Sums.of(node) for node in nodes if isinstance(node, Affine)}
        self._noise = {
            node: rows
            for node, start in zip(nodes, starts, strict=False)
            if noise is not None and (rows := noise[start : start + len(node)]).nnz
        }
        self._is_size = never_negative(self.graph, noise)
        nonlinear = [node for node in nodes if node not in self._sums]
        self.n_slots = starts[-1] + sum(map(len, self._layers))
        read = [node.sources.ravel() for node in nonlinear if not isinstance(node, Implicit)]
        self.arguments = np.unique(np.concatenate([np.arange(starts[-1], self.n_slots), *read]))
        self.n_errors = sum(map(len, nonlinear))
        self.n_weights = sum(len(node.rows) for node in self._sums) + sum(10 * len(node) ** 2 for node in self._layers)

    def arguments_at(self, inputs: Floats) -> Floats:
        """In floating point."""
        tape, pairs = self.graph.tape(inputs), zip(self.graph.nodes, self.graph.starts, strict=False)
        inner = arguments_of(self.graph, tape)
        layers = [inner[start : start + len(node)] for node, start in pairs if isinstance(node, Implicit)]
        return np.concatenate([tape, *layers])[self.arguments]

    def tape(self, inputs: Forms, sizes: Floats, first: int, ranges: Floats, apart: Floats | None = None) -> Forms:
        """The forms of all slots, which hold as long as each argument lies in its range.

        The errors are the variables from `first` on, and their `sizes` are filled in. With `apart`, the forms are those
        of the difference of two such runs, whose arguments are at most so far apart.
        """
        graph, n_inputs = self.graph, self.graph.n_inputs
        tape, spare = Forms(np.zeros((self.n_slots, len(sizes))), np.zeros(self.n_slots)), graph.starts[-1]
        tape.weights[:n_inputs], tape.remainder[:n_inputs] = inputs.rows(slice(n_inputs))
        bounds = np.r_[tape.rows(slice(n_inputs)).bound(sizes), np.zeros(graph.starts[-1] - n_inputs), 1.0]
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            written = slice(start, start + len(node))
            weights, remainder = forms = tape.rows(written)
            if isinstance(node, Affine):
                sums = self._sums[node]
                weights[:, :first] = sums.weights @ tape.weights[sums.sources, :first]
                weights[:, 0] += sums.bias * (apart is None)
                terms = sums.magnitudes @ bounds[sums.sources] + np.abs(sums.bias) * (apart is None)
                remainder[:] = raised(sums.magnitudes @ tape.remainder[sums.sources] + rounding(sums.n_terms) * terms)
            else:
                sources, inner = node.sources.reshape(-1, len(node)), spare + np.arange(len(node))
                places = np.searchsorted(self.arguments, inner[None] if isinstance(node, Implicit) else sources)
                offsets, slopes, errors = self._lines(node, ranges[places], None if apart is None else apart[places])
                weights[:, :first] = (slopes[..., None] * tape.weights[sources, :first]).sum(axis=0)
                weights[:, 0] += offsets
                slack = tape.remainder[sources] + rounding(3) * bounds[sources]
                errors = errors + (np.abs(slopes) * slack).sum(axis=0) + rounding(3) * np.abs(offsets)
                sizes[first : first + len(node)] = raised(errors)
                weights[np.arange(len(node)), first + np.arange(len(node))] = 1
                first += len(node)
                if isinstance(node, Implicit):
                    weights[:], remainder[:] = _solved(node.feedback, slopes[0], forms, sizes)
                    arguments = forms.mapped(node.feedback, sizes).plus(tape.rows(node.sources), sizes)
                    (tape.weights[inner], tape.remainder[inner]), spare = arguments, spare + len(node)
            bounds[written] = forms.bound(sizes)
            if node in self._noise:
                remainder[:] = raised(remainder + self._noise[node] @ bounds)
                bounds[written] = forms.bound(sizes)
            require_moderate(bounds[written])
        return tape

    def _lines(
        self, node: Activation | Implicit | Product, ranges: Floats, apart: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """Each output is its offset, plus its slopes times its arguments, to within its error."""
        if isinstance(node, Product):
            (p, a), (q, b) = map(centred, ranges)
            if apart is not None:
                return np.zeros(len(node)), np.array([q, p]), b * apart[0] + a * apart[1]
            shift = a * b / 2 * (node.sources[0] == node.sources[1])  # a square lies above its tangent
            return shift - p * q, np.array([q, p]), a * b - shift + rounding(3) * (a * b + np.abs(p * q))
        if isinstance(node, Activation):
            found = lines_and_slopes(node.function, ranges[0], self._is_size[node.sources])
        else:
            pairs = zip(node.functions, ranges[0], strict=True)
            found = np.hstack([lines_and_slopes(function, each[None], np.array([False])) for function, each in pairs])
        pivot, value, slope, error, least, most = found
        if apart is not None:
            slope, spread = centred(np.c_[least, most])
            return np.zeros(len(node)), slope[None], spread * apart[0]
        return value - slope * pivot, slope[None], error + rounding(2) * (np.abs(value) + np.abs(slope * pivot))


def _solved(feedback: Floats, slopes: Floats, lines: Forms, sizes: Floats) -> Forms:
    """y with M y = w, for M = I - diag(slopes) feedback. If |I - C M| <= k <= 1/2, then |y - C w| <= 2 k |C w|."""
    require_moderate(feedback, slopes)
    exact, identity = FloatIntervals.of, np.eye(len(slopes))
    matrix = exact(identity) - exact(slopes[:, None]) * exact(feedback)
    inverse = np.linalg.pinv(matrix.middle).astype(float)
    leak = raised(sizes_of(exact(identity) - exact(inverse) @ matrix).sum(axis=1).max())
    if not leak <= 0.5:
        raise Rejected("an implicit layer is not proved to have a solution on the ranges of the terminal set")
    found = lines.mapped(inverse, sizes)
    return Forms(found.weights, raised(found.remainder + 2 * leak * found.bound(sizes).max()))
