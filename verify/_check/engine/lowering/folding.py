"""A graph's affine rows as terms, and short sums put into those that read them, so that they need no slots."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from torch_sa._shared import Affine, Floats, Graph, Slots
from verify._check.engine.lowering.assembly import Terms

_LEAST_NORMAL = 2.0**-1022
# A folded row has at most so many terms, and exact numbers of at most so many bits, which so round to normal floats.
MOST_TERMS, _MOST_BITS = 8, 900
_BIAS = -1

# The exact weight of each source, and the bias.
_Row = dict[int, Fraction]


def terms_of(node: Affine, sources: Slots, bias: Floats) -> Terms:
    """The quotients by the divisor round once, or underflow by less than the least normal number."""
    with np.errstate(all="ignore"):
        weights, offsets = node.weights / node.divisor[node.rows], bias / node.divisor
    underflows = ((np.abs(weights) < _LEAST_NORMAL) & (node.weights != 0)).any()
    return Terms(node.rows, sources, weights, offsets, np.zeros(len(node)), _LEAST_NORMAL * underflows)


def all_terms(graph: Graph) -> Terms:
    """Those of all affine nodes, with the graph's slots for rows and sources."""
    bias, parts = np.zeros(graph.starts[-1]), [Terms(graph.outputs[:0], graph.outputs[:0], *np.zeros((3, 0)))]
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        if isinstance(node, Affine):
            terms = terms_of(node, node.sources, node.bias)
            parts.append(terms._replace(rows=terms.rows + start))
            bias[start : start + len(node)] = terms.bias
    rows, sources, weights = (np.concatenate([part[field] for part in parts]) for field in range(3))
    return Terms(rows, sources, weights, bias, np.zeros(len(bias)), max(part.weight_inaccuracy for part in parts))


def folded_terms(graph: Graph, fixed: Sequence[int]) -> tuple[Terms, Slots]:
    """`all_terms`, and the rows that nothing reads any more. The `fixed` rows stay as they are.

    A row is put into its reader if it has no other, or only one term. That is exact, and each number rounds once.
    """
    terms, rows, changed = all_terms(graph), _short_rows(graph, fixed), {}
    read = np.concatenate([graph.outputs, *(node.sources.ravel() for node in graph.nodes)])
    reads = np.bincount(read, minlength=graph.starts[-1])
    for slot in rows:
        for source in [source for source in rows[slot] if source in rows]:
            if (reads[source] == 1 or len(rows[source]) <= 2) and (row := _with(rows[slot], source, rows[source])):
                rows[slot] = changed[slot] = row
    kept, bias = ~np.isin(terms.rows, list(changed)), terms.bias.copy()
    bias[list(changed)] = [float(row[_BIAS]) for row in changed.values()]
    pairs = np.array([(slot, source) for slot, row in changed.items() for source in row if source != _BIAS], np.int64)
    slots, sources = pairs.reshape(-1, 2).T
    folded = terms._replace(
        rows=np.r_[terms.rows[kept], slots],
        sources=np.r_[terms.sources[kept], sources],
        weights=np.r_[terms.weights[kept], [float(changed[slot][source]) for slot, source in pairs.tolist()]],
        bias=bias,
    )
    reads -= np.bincount(terms.sources[np.isin(terms.rows, list(rows))], minlength=len(reads))
    for slot in reversed(rows):
        if reads[slot]:
            reads[[source for source in rows[slot] if source != _BIAS]] += 1
    return folded, np.array([slot for slot in rows if not reads[slot]], dtype=np.int64)


def _short_rows(graph: Graph, fixed: Sequence[int]) -> dict[int, _Row]:
    """In the order of their slots."""
    rows: dict[int, _Row] = {}
    is_free = ~np.isin(np.arange(graph.starts[-1]), fixed)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        if isinstance(node, Affine):
            is_short = np.bincount(node.rows, minlength=len(node)) <= MOST_TERMS
            is_short &= is_free[start : start + len(node)]
            for i in np.flatnonzero(is_short).tolist():
                rows[start + i] = {_BIAS: Fraction(node.bias[i]) / Fraction(node.divisor[i])}
            for k in np.flatnonzero(is_short[node.rows]).tolist():
                i, source = int(node.rows[k]), int(node.sources[k])
                weight = Fraction(node.weights[k]) / Fraction(node.divisor[i])
                rows[start + i][source] = rows[start + i].get(source, 0) + weight
    return rows


def _with(row: _Row, source: int, inner: _Row) -> _Row | None:
    """The row with the source written out, unless that makes it too long or a number too unwieldy."""
    merged = {other: weight for other, weight in row.items() if other != source}
    for other, weight in inner.items():
        merged[other] = merged.get(other, 0) + row[source] * weight
    bits = max(part.bit_length() for weight in merged.values() for part in weight.as_integer_ratio())
    return merged if len(merged) <= MOST_TERMS + 1 and bits <= _MOST_BITS else None
