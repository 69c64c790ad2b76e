"""The memory at hand, and the refusal of work that would not fit in it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil
from torch import nn

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_A_WEIGHT = 600


class TooLarge(MemoryError):
    """Some work would need more memory than there is."""


def available() -> float:
    """The bytes that are free, on this machine and in this container."""
    free = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return free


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
