"""From the operations of a run to a program. Each is lowered to steps whose rounding its radius covers.

A value is known by its expression in the covering graph, so moving entries about costs nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from torch_sa._export.c import entrywise, lookups, reductions
from torch_sa._export.c.program import Block, Builder, Variable, pruned, read_by, variables
from torch_sa._export.c.substitution import with_substitutions
from torch_sa._trace.errors import TraceError
from torch_sa._trace.expressions import Input, Scalar, rounded, varies
from torch_sa._trace.layout import MOVES
from torch_sa._trace.performed import SAME, Performed, Run
from torch_sa._trace.roundoff import ERRORS
from torch_sa._trace.rules import SECOND_RESULTS, Values, each

RULES = entrywise.RULES | reductions.RULES | lookups.RULES


def lower(run: Run) -> tuple[Values, list[Block], Values]:
    """The program's inputs, blocks and outputs."""
    lowering = _Lowering(run)
    for performed in run.operations:
        lowering.add(performed)
    outputs = lowering.entries(np.array(run.outputs, dtype=object))
    # The state is overwritten in place, and u may be y. So what passes straight through is copied first.
    lowering.builder.label, given = "copy", set(lowering.inputs.flat)
    passed = np.array([entry in given for entry in outputs])
    outputs[passed] = lowering.builder.map("{0}", outputs[passed])
    blocks = pruned(lowering.builder.blocks, outputs)
    if lowering.missing in {*outputs, *(entry for block in blocks for entry in read_by(block))}:
        raise TraceError("the controller uses a value that no recorded operation gives, so it has no C code")
    return lowering.inputs, with_substitutions(blocks, outputs), outputs


class _Lowering:
    def __init__(self, run: Run) -> None:
        self._run, self.builder, self.inputs, self.missing = run, Builder(), variables((run.width,)), Variable()
        self._known: dict[Scalar, Any] = {run.expressions.input(i): v for i, v in enumerate(self.inputs)}

    def entries(self, values: Any) -> Values:
        return each(self._entry, values)

    def _entry(self, value: Any) -> Any:
        if not varies(value):
            return rounded(value, "a constant")
        # Other rows of the batch reach only values that no output reads.
        return self._known.get(value, 0.0 if isinstance(value.recipe, Input) else self.missing)

    def _bind(self, scalars: Values, entries: Values) -> None:
        for scalar, entry in zip(scalars.flat, entries.flat, strict=True):
            if varies(scalar):
                self._known.setdefault(scalar, entry)

    def add(self, step: Performed) -> None:
        b, name = self.builder, step.name
        b.label = name
        args, kwargs = tree_map_only((np.ndarray, Scalar), self.entries, (step.args, step.kwargs or {}))
        if name == SAME or (name in MOVES and not step.args):
            values = self.entries(step.exact)
        elif name in lookups.POOLS:
            values = lookups.POOLS[name](step.operation, b, *args, **kwargs)
        else:
            values = RULES[name](b, *args, **kwargs)
        values = np.reshape(values, step.results.shape)
        may_change_type = name == "masked_fill" or step.types != {step.dtype}
        if step.dtype == torch.bool and (name in ERRORS or (name in MOVES and may_change_type)):
            values = b.map("(float)({0} != 0.0f)", values)
        elif name in MOVES and not step.dtype.is_floating_point:
            if name == "masked_fill" or any(dtype.is_floating_point for dtype in step.types):
                values = b.map("towards_zero({0})", values)
        elif name in ERRORS or name.startswith("sa_"):
            # What the operation makes of constants alone is known exactly, and is rounded once.
            values = each(lambda y, value: value if varies(y) else rounded(y, "a constant"), step.exact, values)
        self._bind(step.results, values)
        if name in ("max", "min") and len(step.args) > 1:
            positions = SECOND_RESULTS[name](self._run.expressions, *step.args, **step.kwargs or {})
            self._bind(positions, RULES[f"arg{name}"](b, *args, **kwargs))
