"""The memory at hand, and the refusal of work that would not fit in it."""

from __future__ import annotations

import psutil
from torch import nn

from verify._runtime.quotas import memory_left

_BYTES_A_WEIGHT = 600


class TooLarge(MemoryError):
    """Some work would need more memory than there is."""


def available() -> float:
    """The bytes that are free, on this machine and in this container."""
    return float(min(psutil.virtual_memory().available, memory_left()))


def require(size: float, work: str, advice: str) -> None:
    """Raise `TooLarge` unless `size` bytes are at hand."""
    if size > (free := available()):
        raise TooLarge(f"{work} would take about {size / 1e9:.3g} GB, but {free / 1e9:.3g} GB is free; {advice}")


def require_room_to_trace(controller: object) -> None:
    """Each weight becomes a term of the graph, and then a ball."""
    if isinstance(controller, nn.Module):
        tensors = [*controller.parameters(), *controller.buffers()]
        count = sum(tensor.numel() for tensor in tensors if not nn.parameter.is_lazy(tensor))
        require(_BYTES_A_WEIGHT * count, f"a controller of {count} weights", "use fewer or narrower layers")
