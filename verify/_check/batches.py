"""Handing batches of cells to a mapper, which may call them off."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Map

T = TypeVar("T")


class _Job(Generic[T]):
    """All its batches in this process share one flag, so `call_off` also ends those that have yet to start."""

    def __init__(self, test: Callable[[Floats, Slots], T]) -> None:
        self._test, self._called_off = test, np.zeros(1, np.int64)

    def __call__(self, cells: Floats) -> T:
        return self._test(cells, self._called_off)

    def call_off(self) -> None:
        self._called_off[0] = 1


def mapped(test: Callable[[Floats, Slots], T], batches: Sequence[Floats], mapper: Map) -> Iterator[T]:
    """The result of each batch. The test is also given the flag for `Program.machine`."""
    return (found for _, found in zip(batches, mapper(_Job(test), batches), strict=True))
