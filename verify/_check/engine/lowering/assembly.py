"""Writing a program: the instructions, and the data that they read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected
from verify._check.compiler import BLOCK
from verify._check.engine.lowering.layers import connected_rows
from verify._check.engine.lowering.memory import Scratch, aligned
from verify._check.engine.vectors import padded
from verify._check.engine.zonotope import dense, hidden, neuron, running
from verify._check.engine.zonotope.sums import in_blocks

# Rows that read at least this many sources, and this share of those that their group reads, form a dense block.
_FEWEST_SOURCES, _DENSITY = 4, 0.4
# Errors beyond this many in a step get no symbol.
MOST_ERRORS = 1024


class Terms(NamedTuple):
    """Row `rows[k]` has the term `weights[k]` times the slot `sources[k]`, and each row has an inaccurate bias."""

    rows: Slots
    sources: Slots
    weights: Floats
    bias: Floats
    inaccuracies: Floats
    weight_inaccuracy: float = 0.0

    def only(self, kept: np.ndarray) -> Terms:
        return self._replace(rows=self.rows[kept], sources=self.sources[kept], weights=self.weights[kept])

    def part(self, rows: Slots) -> tuple[Terms, Slots]:
        """These rows, numbered in this order; and the sources that they read, by whose index they now do."""
        places = np.full(len(self.bias), -1)
        places[rows] = np.arange(len(rows))
        own = self.only(places[self.rows] >= 0)
        sources, columns = np.unique(own.sources, return_inverse=True)
        renumbered = own._replace(
            rows=places[own.rows], sources=columns, bias=own.bias[rows], inaccuracies=own.inaccuracies[rows]
        )
        return renumbered, sources


class LayerNoise(NamedTuple):
    """The vectors and the columns that `zonotope/noise.py` describes, with a graph's slots."""

    vectors: Floats
    columns: Slots


class Assembler:
    """The code starts with an empty segment, so the place 0 stands for no segment.

    `scratch` is what the instructions need, and `n_sides` the number of a cell's sides. The costs are
    those of `Program`.
    """

    def __init__(self, n_sides: int) -> None:
        self._n_sides = n_sides
        self.n_slots = self.n_errors = self.cost = self.plain_cost = 0
        self.scratch = Scratch()
        self._code: list[int] = [0]
        self._numbers: list[Floats] = []
        self._n_numbers = 0
        self._instructions: list[list[int]] = []

    def reserve(self, count: int) -> Slots:
        self.n_slots += count
        return np.arange(self.n_slots - count, self.n_slots)

    def code(self, entries: Sequence[int] | Slots) -> int:
        place = len(self._code)
        self._code += np.ravel(entries).tolist()
        return place

    def numbers(self, entries: Sequence[float] | Floats) -> int:
        """Each piece starts on a cache line."""
        piece = np.ravel(np.asarray(entries, dtype=float))
        place = self._n_numbers
        self._numbers += [piece, np.zeros(-len(piece) % 8)]
        self._n_numbers += len(piece) + len(self._numbers[-1])
        return place

    def end_segment(self) -> int:
        """The place of a segment of the instructions since the last."""
        instructions, self._instructions = self._instructions, []
        return self.code([len(instructions), *np.ravel(instructions).tolist()]) if instructions else 0

    def arrays(self) -> tuple[Slots, Floats]:
        numbers = np.concatenate([*self._numbers, np.zeros(8)], out=aligned(self._n_numbers + 8))
        return np.array(self._code, dtype=np.int64), numbers

    def _emit(self, operation: int, count: int, code: int, numbers: int = 0, sources: int = 0, room: int = 0) -> Slots:
        slots = self.reserve(room or count)
        if count:
            self._instructions.append([operation, int(slots[0]), count, code, numbers, sources])
        return slots

    def affine(self, terms: Terms) -> Slots:
        """The slots of the rows, which need not be neighbours."""
        slots = np.full(len(terms.bias), -1)
        _require_slots(terms.sources)
        self.cost += len(terms.rows) + len(slots)
        for rows in _dense_blocks(terms):
            slots[rows] = self._dense(terms, rows)
        rows = np.flatnonzero(slots < 0)
        slots[rows] = self._sparse(terms, rows)
        return slots

    def block(self, sources: Slots) -> Slots:
        """Neighbouring copies of the slots, with no symbols of their own. A source of -1 is zero.

        Sums that were written last, and so have no reader, are such a block already.
        """
        operation, first, count = self._instructions[-1][:3] if self._instructions else (-1, 0, 0)
        if operation == running.AFFINE and np.array_equal(sources, first + np.arange(count)):
            return sources
        rows, zeros = np.flatnonzero(sources >= 0), np.zeros(len(sources))
        return self._sparse(Terms(rows, sources[rows], np.ones(len(rows)), zeros, zeros), np.arange(len(sources)))

    def overwrite(self, first: int, sources: Slots) -> None:
        """Copy the slots to the `block` from `first` on."""
        rows, zeros = np.arange(len(sources)), np.zeros(len(sources))
        _require_slots(sources)
        self._sparse(Terms(rows, sources, np.ones(len(rows)), zeros, zeros), rows)
        self._instructions[-1][running.FIRST] = first

    def constants(self, values: Floats, inaccuracies: Floats) -> Slots:
        none = np.zeros(0, dtype=np.int64)
        return self._sparse(Terms(none, none, np.zeros(0), values, inaccuracies), np.arange(len(values)))

    def _sparse(self, terms: Terms, rows: Slots) -> Slots:
        order = np.argsort(terms.rows, kind="stable")
        starts = np.searchsorted(terms.rows[order], np.arange(len(terms.bias) + 1))
        code: list[int] = []
        numbers = [terms.weight_inaccuracy]
        for row in rows:
            own = order[starts[row] : starts[row + 1]]
            code += [len(own), *terms.sources[own].tolist()]
            numbers += [terms.bias[row], terms.inaccuracies[row], *terms.weights[own].tolist()]
        return self._emit(running.AFFINE, len(rows), self.code(code), self.numbers(numbers))

    def _dense(self, terms: Terms, rows: Slots) -> Slots:
        own, sources = terms.part(rows)
        data = _matrix_of(own, len(sources))
        n_rows = padded(len(rows))
        self.scratch = self.scratch.meeting((dense.dense_room, n_rows, len(sources)))
        return self._emit(running.DENSE, n_rows, self.code(sources), self.numbers(data), len(sources))[: len(rows)]

    def widen(self, slots: Slots, noise: sparse.csr_array, places: Slots) -> None:
        """Add a row of noise to each slot, which nothing has read yet. `places` has the slot for each column."""
        code: list[int] = []
        numbers: list[float] = []
        offsets, noise = noise[:, [-1]].toarray().ravel(), noise[:, :-1]
        for slot, offset, start, stop in zip(slots, offsets, noise.indptr, noise.indptr[1:], strict=False):
            code += [slot, stop - start, *places[noise.indices[start:stop]]]
            numbers += [offset, *noise.data[start:stop]]
        _require_slots(np.array(code))
        self._instructions.append([running.WIDEN, 0, len(slots), self.code(code), self.numbers(numbers), 0])
        self.n_errors, self.cost = self.n_errors + len(slots), self.cost + 2 * len(slots)
        self.plain_cost += 2 * noise.nnz

    def layer_noise(self, noise: LayerNoise | None, places: Slots) -> int:
        """Its place, for `network`."""
        if noise is None:
            return -1
        vectors = np.pad(noise.vectors, ((0, 0), (0, -noise.vectors.shape[1] % BLOCK)))
        _require_slots(places[noise.columns[noise.columns >= 0]])
        columns = np.where(noise.columns < 0, noise.columns, places[np.maximum(noise.columns, 0)])
        self.plain_cost += vectors.size // 6 + 5 * vectors.shape[1]
        return self.numbers(np.r_[len(columns), np.zeros(BLOCK - 1), vectors.ravel(), columns])

    def network(
        self, inputs: Slots, layers: Sequence[Terms], functions: Sequence[Sequence[Sequence[int]]], noises: list[int]
    ) -> Slots:
        """The slots of the last layer's sums. Each other layer has neurons, and each reads the one before by index."""
        _require_slots(inputs)
        counts = [len(inputs), *(len(terms.bias) for terms in layers)]
        matrices = [self.numbers(_matrix_of(terms, count)) for terms, count in zip(layers, counts, strict=False)]
        height, n_neurons = in_blocks(max(counts)), sum(counts[1:-1])
        most = in_blocks(len(inputs) + min(n_neurons, MOST_ERRORS) + BLOCK)
        code = [len(inputs), len(functions), height, most, self._n_sides, *inputs.tolist()]
        for records, matrix, noise in zip(functions, matrices, noises, strict=False):
            kind = min(record[neuron.KIND] for record in records)  # a root is of a size only if all are
            anchors = [record[neuron.ANCHOR] for record in records]
            code += [len(records), matrix, noise, kind, records[0][neuron.DATA], *anchors]
        self.scratch = self.scratch.meeting((hidden.network_room, code))
        self.n_errors += counts[-1] + n_neurons * (counts[-1] > 1)
        self.cost += len(inputs) * (n_neurons + counts[-1]) // 2 + 8 * counts[-1]
        carried = np.minimum(np.cumsum(counts[:-2]), most)
        self.plain_cost += 50 * n_neurons + int((carried + 8) @ np.multiply(counts[1:-1], counts[2:])) // 12
        place = self.code([*code, matrices[-1], noises[-1]])
        return self._emit(running.NETWORK, counts[-1], place, room=padded(counts[-1]) + 1)[: counts[-1]]

    def products(self, left: Slots, right: Slots) -> Slots:
        self.n_errors += len(left)
        self.cost += 4 * len(left)
        return self._emit(running.PRODUCT, len(left), self.code(np.c_[left, right]))

    def neurons(self, records: Sequence[Sequence[int]]) -> Slots:
        self.n_errors += len(records)
        self.cost += 8 * len(records)
        self.scratch = self.scratch.meeting((neuron.neurons_room, len(records)))
        return self._emit(running.NEURONS, len(records), self.code(np.array(records, dtype=np.int64)))

    def implicit(self, records: Sequence[Sequence[int]], offsets: Slots, feedback: Floats) -> tuple[Slots, Slots]:
        """The slots of the layer's outputs, and of its neurons' arguments."""
        m = len(offsets)
        y, z, w = (self.n_slots + np.arange(3 * m)).reshape(3, m)
        code = self.code(np.r_[np.ravel(records), w, np.c_[np.tile(y, (m, 1)), offsets].ravel()])
        self._emit(running.IMPLICIT, m, code, self.numbers(np.c_[feedback, np.ones(m)]), room=3 * m)
        self.n_errors += m
        self.cost += 10 * m * m * (2 + m // 8)
        self.scratch = self.scratch.meeting((neuron.implicit_room, m))
        return y, z


def _require_slots(sources: Slots) -> None:
    if (sources < 0).any():
        raise Rejected("the program reads a value that has no slot")


def _matrix_of(terms: Terms, n_sources: int) -> Floats:
    """Terms that read their sources by index, as `weigh` reads them, and then row by row."""
    n_rows = len(terms.bias)
    matrix, offsets = np.zeros((in_blocks(n_rows), in_blocks(n_sources))), np.zeros((2, in_blocks(n_rows)))
    matrix[terms.rows, terms.sources] = terms.weights
    offsets[:, :n_rows] = terms.bias, terms.inaccuracies
    head = np.r_[terms.weight_inaccuracy, np.zeros(BLOCK - 1), offsets.ravel()]
    return np.r_[head, matrix.T[:n_sources].ravel(), matrix.ravel()]


def _dense_blocks(terms: Terms) -> list[Slots]:
    """Groups of long rows that read much the same sources, each source once."""
    if len(terms.rows) < 2 * _FEWEST_SOURCES:
        return []
    sources, columns = np.unique(terms.sources, return_inverse=True)
    counts = sparse.csr_array((np.ones(len(columns)), (terms.rows, columns)), (len(terms.bias), len(sources)))
    lengths = np.bincount(terms.rows, minlength=len(terms.bias))
    rows = np.flatnonzero((lengths >= _FEWEST_SOURCES) & (lengths == np.diff(counts.indptr)))
    groups = [rows[group] for group in connected_rows(counts[rows])]
    areas = [len(group) * len(np.unique(counts[group].indices)) for group in groups]
    return [
        group
        for group, area in zip(groups, areas, strict=True)
        if lengths[group].sum() >= max(_DENSITY * area, 3 * _FEWEST_SOURCES)
    ]
