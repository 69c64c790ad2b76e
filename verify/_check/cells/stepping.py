"""One step of the loop on many cells, in the coordinates xi.

Each slot is enclosed as terms[0] + terms[1:] . s + rho, where s in [-1, 1]^n runs over the cell. Each operation makes
its rho a linear function of its arguments' rho, plus a bounded local error. A bound on |rho| goes forwards and only
serves to find ranges. The outputs' error is found backwards, so that errors of opposite sign cancel between layers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from flint import ctx

from torch_sa._shared import Activation, Affine, Floats, Implicit, Node, Product, Slots, balls
from verify._check.cells.scalar import ROUNDING, TINY, ConeEnclosure, Enclosure, enclosure, middle_of
from verify._check.certificate import Rejected
from verify._check.loop import BITS, ShiftedLoop
from verify._check.matrices import Balls, inverse, zeros
from verify._check.units import Neuron, Unit

_UNIT = 2.0**-52
_TRACE = 2.0**-10
_NEWTON_STEPS = 5
_LEAST_SHARE = 2.0**-30


@dataclass(frozen=True, eq=False)
class Output:
    """What an operation gives. `pull` maps weights on its slots' rho to weights on its arguments' rho."""

    terms: Floats
    bound: Floats
    local: Floats
    pull: Callable[[Floats], Floats] | None


Operation = Callable[[Floats, Floats], Output]


def _radius(terms: Floats, bound: Floats) -> Floats:
    return (np.abs(terms[1:]).sum(axis=0) + bound) * (1 + ROUNDING) + TINY


class _Linear:
    """y = matrix v + bias, for a matrix and a bias of balls."""

    def __init__(self, matrix: Balls, bias: Balls) -> None:
        numbers, doubts = np.vectorize(middle_of, otypes=[float, float])(np.c_[matrix, bias])
        self._matrix, self._bias = np.ascontiguousarray(numbers[:, :-1]), numbers[:, -1:]
        self._sizes = np.abs(self._matrix)
        self._growth = 1 + (matrix.shape[1] + 4) * _UNIT
        slack = 2 * doubts + (matrix.shape[1] + 4) * _UNIT * np.abs(numbers)
        self._slack, self._floor = slack[:, :-1].sum(axis=1, keepdims=True), slack[:, -1:] + TINY

    def __call__(self, terms: Floats, bound: Floats) -> Output:
        size = np.maximum(terms.max(axis=(0, 1), initial=0), -terms.min(axis=(0, 1), initial=0))
        local = self._slack * (len(terms) * size + bound.max(axis=0, initial=0)) + self._floor
        result = self._matrix @ terms
        result[0] += self._bias
        return Output(result, (self._sizes @ bound + local) * self._growth, local, partial(np.matmul, self._matrix.T))


def _scalar(enclose: Enclosure, terms: Floats, bound: Floats) -> Output:
    radius = _radius(terms, bound)
    value, slope, error = enclose(terms[0], radius)
    result, steepness = slope * terms, np.abs(slope)
    result[0] = value
    local = error + ROUNDING * steepness * radius + TINY
    return Output(result, (steepness * bound + local) * (1 + ROUNDING), local, partial(np.multiply, slope))


def _product(terms: Floats, bound: Floats) -> Output:
    """a b = a0 b0 + b0 (a - a0) + a0 (b - b0) + (a - a0) (b - b0). The arguments are the a's, then the b's."""
    half, radius = terms.shape[1] // 2, _radius(terms, bound)
    size = np.abs(terms[0]) + radius
    local = radius[:half] * radius[half:] + ROUNDING * size[:half] * size[half:] + TINY
    output = _weighted_sum(np.roll(terms[0], half, axis=0), terms, bound, local)
    output.terms[0] = terms[0, :half] * terms[0, half:]
    return output


def _cone_product(slopes: Floats, doubts: Floats, scale: float, terms: Floats, bound: Floats) -> Output:
    """((a + t da) (b + t db) - a b) / t = b da + a db + t da db."""
    half, size = terms.shape[1] // 2, np.abs(terms[0]) + _radius(terms, bound)
    slack = (2 * doubts + ROUNDING * np.abs(slopes)) * size
    local = scale * size[:half] * size[half:] * (1 + ROUNDING) + slack[:half] + slack[half:] + TINY
    return _weighted_sum(slopes, terms, bound, local)


def _weighted_sum(weights: Floats, terms: Floats, bound: Floats, local: Floats) -> Output:
    half, parts, bounds = len(local), weights * terms, np.abs(weights) * bound
    bound = (bounds[:half] + bounds[half:] + local) * (1 + ROUNDING)
    return Output(parts[:, :half] + parts[:, half:], bound, local, lambda pulled: weights * np.tile(pulled, (1, 2, 1)))


def _implicit(
    feedback: Floats, enclose: Enclosure, guess: Callable[[Floats], Floats], terms: Floats, bound: Floats
) -> Output:
    """y = f(D y + v). For any terms Y of y, f(D (Y + rho) + v) - Y = a D rho + r with a slope a and a bounded r.

    With C an approximate inverse of I - a D, a box that rho -> rho + C (f - Y - rho) maps strictly into itself holds
    a fixed point of it, and C is invertible. So the box holds the layer's one solution.
    """
    n = len(feedback)
    argument = _Linear(balls(np.c_[feedback, np.eye(n)]), zeros(n))
    solution, box = np.zeros_like(terms), np.zeros_like(bound)
    solution[0] = guess(terms[0])
    proved_terms, proved_box = np.full_like(terms, np.nan), np.full_like(bound, np.nan)
    for _ in range(_NEWTON_STEPS):
        joint = np.concatenate([solution, terms], axis=1)
        inner = argument(joint, np.concatenate([box, bound]))
        outer = _scalar(enclose, inner.terms, inner.bound)
        assert outer.pull is not None
        slope, defect = outer.pull(np.ones_like(bound)), outer.terms - solution
        matrix = np.eye(n) - np.nan_to_num(slope.T, posinf=0, neginf=0)[:, :, None] * feedback
        approximate = np.linalg.inv(matrix)
        rounding = (n + 100) * _UNIT
        leak = np.abs(np.eye(n) - approximate @ matrix) + rounding * (1 + np.abs(approximate) @ (2 + np.abs(matrix)))
        noise = outer.local + np.abs(slope) * (bound + inner.local)
        remainder = np.abs(defect).sum(axis=0) + noise
        image = (_each(np.abs(approximate), remainder) + _each(leak, box)) * (1 + rounding)
        proved = (image < box).all(axis=0) & ~(proved_box.sum(axis=0) <= image.sum(axis=0))
        proved_terms[..., proved], proved_box[:, proved] = solution[..., proved], image[:, proved]
        correction = np.einsum("cij,kjc->kic", approximate, defect)
        solution = solution + correction
        box = 2 * _each(np.abs(approximate), noise) + 0.2 * np.abs(correction).sum(axis=0) * (box.any(axis=0))
        box += _LEAST_SHARE * box.sum(axis=0)  # a neuron that is flat here still gets the others' rounding
    return Output(proved_terms, proved_box, proved_box, None)


def _each(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("cij,jc->ic", matrices, vectors)


def _by_function(node: Implicit) -> Enclosure:
    groups = {f: [i for i, other in enumerate(node.functions) if other == f] for f in set(node.functions)}

    def enclose(centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, error = (np.empty_like(centre) for _ in range(3))
        for function, rows in groups.items():
            value[rows], slope[rows], error[rows] = enclosure(function)(centre[rows], radius[rows])
        return value, slope, error

    return enclose


class Stepper:
    """Encloses xi -> xi+ or, given a scale, the map d -> (xi+ at t d) / t for all t in (0, scale].

    Each step's new error is boxed along the columns of the orthogonal matrix `axes`.
    """

    def __init__(self, loop: ShiftedLoop, frame: Floats, axes: Floats, scale: float | None = None) -> None:
        self._loop, self._axes, self._scale, graph = loop, axes, scale, loop.graph
        n = graph.n_inputs
        if axes.shape != (n, n) or not np.abs(axes @ axes.T - np.eye(n)).max() <= ROUNDING:
            raise Rejected("the axes of the error are not orthogonal")
        with ctx.workprec(BITS):
            back, origin = inverse(frame, "the frame"), zeros(n) if scale else loop.tape[:n]
            # The tape holds xi, then the graph's slots, then xi+.
            self._operations: list[tuple[Slots, Operation]] = [(np.arange(n), _Linear(balls(frame), origin))]
            for node, start, units in zip(graph.nodes, graph.starts, loop.units, strict=False):
                sources, operation = self._lower(node, start, units)
                self._operations.append((n + sources, operation))
            self._operations.append((n + graph.outputs, _Linear(back, -(back @ origin))))
        self._starts = [n, *(n + start for start in graph.starts), 2 * n + graph.starts[-1]]
        self._rounding = 4 * (self._starts[-1] + 100) * _UNIT

    def _lower(self, node: Node, start: int, units: Sequence[Unit]) -> tuple[Slots, Operation]:
        scale, at_equilibrium = self._scale, self._loop.tape
        if isinstance(node, Affine):
            sources, columns = np.unique(node.sources, return_inverse=True)
            matrix = zeros(len(node), len(sources) + 1)
            np.add.at(matrix, (node.rows, columns), balls(node.weights))
            matrix[:, -1] = zeros(len(node)) if scale else balls(node.bias)
            matrix /= balls(node.divisor)[:, None]
            return sources, _Linear(matrix[:, :-1], matrix[:, -1])
        if isinstance(node, Product):
            slopes, doubts = np.array([middle_of(v) for v in at_equilibrium[node.sources[::-1].ravel()]]).T[..., None]
            return node.sources.ravel(), partial(_cone_product, slopes, doubts, scale) if scale else _product
        enclose: Enclosure
        if scale:
            enclose = ConeEnclosure(cast(Sequence[Neuron], units), scale)
        else:
            enclose = enclosure(node.function) if isinstance(node, Activation) else _by_function(node)
        if isinstance(node, Activation):
            return node.sources, partial(_scalar, enclose)
        offsets, solution = (
            at_equilibrium[slots].astype(float) * bool(scale) for slots in (node.sources, start + np.arange(len(node)))
        )

        def guess(centre: Floats) -> Floats:
            return ((node.solve(offsets + (scale or 1) * centre.T) - solution) / (scale or 1)).T

        return node.sources, partial(_implicit, node.feedback, enclose, guess)

    @property
    def width(self) -> int:
        """The number of slots, which sets the cost of a cell."""
        return self._starts[-1]

    def __call__(self, terms: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Both steps' states are terms[0] + terms[1:] . s + errors . e, for some e with entries in [-1, 1].

        The third array says how much of the new error each entry of s is to blame for; no proof rests on it.
        """
        n, cells = terms.shape[1:]
        tape, bounds, outputs = self._forward(terms, np.abs(errors).sum(axis=0))
        weights, (fresh, blame) = np.zeros((n, self.width, cells)), np.zeros((2, n, cells))
        weights[:, -n:] = self._axes.T[..., None]
        for (sources, operation), output, start in reversed(
            list(zip(self._operations, outputs, self._starts, strict=False))
        ):
            own = weights[:, start : start + len(output.local)]
            sizes = np.abs(own)
            fresh += np.einsum("isc,sc->ic", sizes, output.local)
            if not isinstance(operation, _Linear):
                spans = np.abs(tape[1 : 1 + n].take(sources, axis=1)).reshape(n, -1, *output.local.shape).sum(axis=1)
                blame += np.einsum("asc,sc->ac", spans, sizes.sum(axis=0) * output.local / (spans.sum(axis=0) + TINY))
            if output.pull is not None:
                _scatter(weights, sources, output.pull(own))
        # The backward pass rounds by a share of the same sums taken in absolute value, which the forward bound is.
        # The same share covers the axes' departure from orthogonality.
        fresh = fresh * (1 + self._rounding) + n * n * self._rounding / _TRACE * bounds[-n:].sum(axis=0)
        fresh += TINY / _TRACE * (1 + bounds.sum(axis=0))  # for weights that underflowed on the way back
        fresh[:, ~np.isfinite(bounds.sum(axis=0) + tape.sum(axis=(0, 1)))] = np.nan
        carried = np.einsum("ijc,ejc->eic", weights[:, :n], errors)
        return tape[: 1 + n, -n:], self._axes @ np.concatenate([carried, np.eye(n)[..., None] * fresh]), blame

    def _forward(self, terms: Floats, noise: Floats) -> tuple[Floats, Floats, list[Output]]:
        """The incoming error goes along as further terms, since a mere bound on it would swell at every layer.

        A trace of it goes into the bounds too, which covers the rounding here and sizes that of the backward pass.
        """
        n, cells = noise.shape
        if noise.any():
            terms = np.concatenate([terms, np.eye(n)[..., None] * noise])
        tape, bounds = np.empty((len(terms), self.width, cells)), np.empty((self.width, cells))
        tape[:, :n], bounds[:n] = terms, _TRACE * noise
        outputs = []
        for (sources, operation), start, stop in zip(self._operations, self._starts, self._starts[1:], strict=False):
            output = operation(tape.take(sources, axis=1), bounds.take(sources, axis=0))
            if output.pull is None:  # the backward pass stops here, so those terms become a local error
                bound = (output.bound + np.abs(output.terms[1 + n :]).sum(axis=0)) * (1 + ROUNDING)
                output.terms[1 + n :] = 0
                output = Output(output.terms, bound, bound, None)
            tape[:, start:stop], bounds[start:stop] = output.terms, output.bound
            outputs.append(output)
        return tape, bounds, outputs


def _scatter(weights: Floats, sources: Slots, values: Floats) -> None:
    """weights[:, sources] += values, where sources may repeat."""
    if len(sources) and (np.diff(sources) == 1).all():
        weights[:, sources[0] : sources[-1] + 1] += values
    else:
        for source, row in zip(sources.tolist(), values.swapaxes(0, 1), strict=True):
            weights[:, source] += row
