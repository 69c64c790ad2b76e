"""From one call of an ATen operation to the expressions of its results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Expressions, Scalar, Value, lattice_of, varies
from torch_sa._trace.layout import MOVES, SELECTORS, WINDOWS, move
from torch_sa._trace.rules import RULES, SECOND_RESULTS, Values, arithmetic, each, lookups, switches
from torch_sa._trace.sandbox import bind, name_of, tensors_in
from torch_sa._trace.switching.logic import truth
from torch_sa._trace.switching.rounding import trunc

KNOWN = frozenset({*RULES, *WINDOWS, *MOVES, *lookups.RULES})
# These record any constant that is recorded already. The others do so only in a trace where they meet the input.
# Stored graphs are compared number by number, so nothing may be added here.
BASIC = frozenset({*arithmetic.RULES, *WINDOWS, *MOVES})


def rule_name(operation: Any, kwargs: dict[str, Any]) -> str:
    return "floor_divide" if kwargs.get("rounding_mode") else name_of(operation)


@dataclass(frozen=True)
class Deferred:
    """An entry whose expression is made only if it is read, such as the index that comes with a maximum."""

    make: Callable[[], Value]


@dataclass(frozen=True)
class Call:
    """An operation and its arguments. `read` gives a tensor's entries as they were before the call."""

    operation: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    read: Callable[[Tensor], Values]

    @property
    def name(self) -> str:
        return rule_name(self.operation, self.kwargs)

    def values(self, e: Expressions) -> Values:
        """The entries of the first result, as real numbers."""
        arguments = bind(self.operation, self.args, self.kwargs)
        selectors = tensors_in([arguments.get(name) for name in SELECTORS])
        if self.name == "embedding" or any(map(self._varies, selectors)):
            return self._look_up(e, selectors)
        if self.name in MOVES:
            if any(argument.is_out for argument in self.operation._schema.arguments):
                raise Unsupported("is not supported with out=. Assign its result instead")
            return move(self.operation, arguments, self.read)
        return self._run(partial(WINDOWS[self.name], self.operation) if self.name in WINDOWS else RULES[self.name], e)

    def further(self, e: Expressions, size: int) -> Values:
        """The entries of a result after the first."""

        @cache
        def entries() -> Values:
            if self.name not in SECOND_RESULTS:
                raise Unsupported(f"reads a further result of {self.name!r}, which has no expression. Do without it")
            return self._run(SECOND_RESULTS[self.name], e).ravel()

        def entry(position: int) -> Value:
            return e.scalar(entries()[position])

        return np.array([Deferred(partial(entry, position)) for position in range(size)], dtype=object)

    def _run(self, rule: Callable[..., Values], e: Expressions) -> Values:
        args, kwargs = tree_map_only(Tensor, self.read, (self.args, self.kwargs))
        return rule(e, *args, **kwargs)

    def _varies(self, tensor: Tensor) -> bool:
        return any(map(varies, self.read(tensor).flat))

    def _look_up(self, e: Expressions, selectors: list[Tensor]) -> Values:
        has_mask = any(selector.dtype in (torch.bool, torch.uint8) for selector in selectors)
        if has_mask and self.name == "index_put":
            return self._run(lookups.put_under_mask, e)
        if has_mask and self.name not in ("where", "masked_fill"):
            raise Unsupported(lookups.VARYING_SIZE)
        if self.name not in lookups.RULES:
            raise Unsupported("has an index that depends on the input. Use indexing, gather or scatter")
        return self._run(lookups.RULES[self.name], e)

    def stored(self, e: Expressions, values: Values, dtype: torch.dtype) -> Values:
        """The values as a tensor of this type holds them: reals as they are, integers truncated, masks as 0 or 1."""
        if dtype.is_floating_point:
            return values
        if self.name.startswith("bitwise") and dtype != torch.bool:
            raise Unsupported("works on the bits of integers. Use it on boolean masks only")
        if self.name not in switches.RULES:
            self._require_no_hidden_cast(dtype)
            is_plain_move = self.name in MOVES and all(t.dtype == dtype for t in tensors_in(self.args))
            if dtype != torch.bool or not is_plain_move or self.name == "masked_fill":
                convert = truth if dtype == torch.bool else trunc
                values = each(lambda v: convert(e, v) if isinstance(v, Scalar) else v, values)
        if dtype != torch.bool and dtype.itemsize < 4 and not all(_fits(v, dtype) for v in values.flat):
            raise Unsupported(f"may overflow {dtype}. Use torch.int64")
        return values

    def _require_no_hidden_cast(self, dtype: torch.dtype) -> None:
        has_reals = any(tensor.is_floating_point() for tensor in tensors_in(self.args))
        if dtype.is_complex or (has_reals and self.name not in MOVES):
            raise Unsupported(f"casts a value that depends on the input to {dtype}. Keep it a real number")


def _fits(value: Value, dtype: torch.dtype) -> bool:
    lattice, limits = lattice_of(value), torch.iinfo(dtype)
    return lattice is not None and limits.min <= lattice.low and lattice.high <= limits.max
