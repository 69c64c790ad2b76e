"""Finding neurons that each read all before them, as an acyclic layer's do, so that one loop can compute them."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from torch_sa._export.c.program import PRODUCTS, Block, Fold, Map, Substitution, Variable, count_reads
from torch_sa._export.c.spelling import literal
from torch_sa._trace.rules import Values


def with_substitutions(blocks: list[Block], outputs: Values) -> list[Block]:
    reads, merged, position = count_reads(blocks, outputs), [], 0
    while position < len(blocks):
        block, position = _chain(blocks, position, reads) or (blocks[position], position + 1)
        merged.append(block)
    return merged


def _chain(blocks: list[Block], position: int, reads: Counter[Any]) -> tuple[Block, int] | None:
    """The chain that starts here, and the position after it."""
    known: list[Variable] = []
    formulas, offsets, rows = [], [], []
    while position < len(blocks) and isinstance(fold := blocks[position], Fold) and fold.formula == PRODUCTS:
        offset, weights, terms = (list(operand.flat) for operand in fold.operands)
        if not known and len(terms) == 1 and isinstance(terms[0], Variable):
            known = list(terms)
        if fold.results.ndim or terms != known or offset[0] in known or any(isinstance(w, Variable) for w in weights):
            break
        activation = blocks[position + 1] if position + 1 < len(blocks) else None
        formula = _activation(activation, total) if reads[total := fold.results.item()] == 1 else None
        position += 1 + bool(formula)
        known.append(blocks[position - 1].results.item())
        formulas.append(formula or "{0}")
        offsets.append(offset[0])
        rows.append(weights)
    if len(rows) < 2:
        return None
    feedback = [row + [0.0] * (len(rows) - len(row)) for row in rows]
    operands = tuple(np.array(part, dtype=object) for part in (known[0], offsets, feedback))
    return Substitution("substitution", tuple(formulas), operands, np.array(known, dtype=object)), position


def _activation(block: Block | None, total: Variable) -> str | None:
    """The block's formula, if it is a function of the total alone."""
    if not isinstance(block, Map) or block.results.ndim:
        return None
    entries = [operand.item() for operand in block.operands]
    if [entry for entry in entries if isinstance(entry, Variable)] != [total]:
        return None
    return block.formula.format(*("{0}" if entry is total else literal(entry, inline=True) for entry in entries))
