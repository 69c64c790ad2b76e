"""Where integer tensors behave as the whole numbers that the graph takes them for.

Every integer that depends on the input is kept to values that a float32 holds exactly. So none wraps round, and none is
rounded when it meets a float. The graph is undefined elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sa._trace.errors import Unsupported
from torch_sa._trace.expressions import Value, lattice_of, rounded, varies
from torch_sa._trace.sandbox import tensors_in
from torch_sa._trace.unknowns import Unknowns

LAST_EXACT = 2.0**24


def is_integer(dtype: torch.dtype) -> bool:
    return not dtype.is_floating_point and dtype != torch.bool


def range_of(dtype: torch.dtype) -> float:
    """A size up to which every float32 fits the type."""
    return (torch.iinfo(dtype).max + 1) * (1 - 2.0**-24)


def kept_below(unknowns: Unknowns, value: Value, watched: Value, limit: float) -> Value:
    """The value, made undefined where the size of `watched` passes the limit, unless its lattice rules that out."""
    lattice = lattice_of(watched)
    if not varies(watched) or (lattice and -limit <= lattice.low and lattice.high <= limit):
        return value
    return unknowns.below(value, unknowns.size(watched), limit)


def require_constants_below(constants: list[Value], limit: float, kind: str) -> None:
    for constant in constants:
        if limit < abs(number := rounded(constant, "a constant")) < float("inf"):
            raise Unsupported(f"meets the integer {number:.0f}, which {kind} may not hold. Rescale it")


def require_scalars_to_fit(operands: tuple[Any, ...], depends: Callable[[Tensor], bool]) -> None:
    """Among integers, torch casts a plain number to the tensor's type, where it may wrap round."""
    tensors = tensors_in(operands)
    if any(tensor.is_floating_point() for tensor in tensors):
        return
    numbers = [part for part in operands if isinstance(part, int)]
    numbers += [int(tensor) for tensor in tensors if not tensor.ndim and not depends(tensor)]
    for dtype in {tensor.dtype for tensor in tensors if is_integer(tensor.dtype) and depends(tensor)}:
        require_constants_below([max(n, -n - 1) for n in numbers], torch.iinfo(dtype).max, str(dtype))
