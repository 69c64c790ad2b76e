"""The one allocator of the kernels' memory. Machine code checks no index, so scratch space is measured, not stated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.engine.relaxations.sides import LIST
from verify._check.engine.zonotope.tape import COUNTERS, Tape

# One of the kernels' functions `*_room`, and its arguments after the tape.
Need = tuple[Callable[..., Any], *tuple[Any, ...]]


@dataclass
class _Ruler:
    """Stands in for an array, and notes how far the pieces reach that are cut from it."""

    length: int

    def __getitem__(self, piece: slice) -> _Ruler:
        self.length = max(self.length, int(piece.stop))
        return _Ruler(0)


@dataclass(frozen=True)
class Scratch:
    """The lengths of a tape's `work` and `places`."""

    work: int = 0
    places: int = 0

    def meeting(self, *needs: Need, stride: int | None = None) -> Scratch:
        """Enough for these needs too. They may depend on the length of a row only if that is given."""
        tape = SimpleNamespace(work=_Ruler(self.work), places=_Ruler(self.places), stride=stride)
        for room, *sizes in needs:
            room(tape, *sizes)
        return Scratch(tape.work.length, tape.places.length)


def new_tape(n_slots: int, stride: int, scratch: Scratch) -> Tape:
    centre, radius, remainder, own, low, high = (np.zeros(n_slots) for _ in range(6))
    length, column, counters, causes, choices, places = (
        np.zeros(count, np.int64) for count in (n_slots, n_slots, COUNTERS, 2 * stride, LIST, scratch.places)
    )
    rows, work = aligned(n_slots * stride), aligned(scratch.work)
    return Tape(
        rows, stride, centre, radius, remainder, own, low, high, length, column, counters, causes, choices, work, places
    )


def aligned(count: int) -> Floats:
    """Zeros that start on a cache line, so that no vector of a row straddles two."""
    room = np.zeros(count + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + count]
