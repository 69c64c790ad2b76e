"""The fields of a JSON object, each read as the type that it must have."""

from __future__ import annotations

import reprlib
from itertools import chain
from typing import Any

import numpy as np

from torch_sa._shared import Floats, Slots

_LONGEST_WORD = 100


class Fields:
    """An object of the file. `place` is the way to it, by which every fault is named."""

    def __init__(self, record: Any, place: str = "") -> None:
        if type(record) is not dict:
            raise ValueError(f"{place} must be an object, not {reprlib.repr(record)}")
        self._record, self._prefix = record, f"{place}." if place else ""

    def __contains__(self, key: str) -> bool:
        return key in self._record

    def __getitem__(self, key: str) -> Any:
        if key not in self._record:
            raise ValueError(f"the field {key!r} is missing" + f" from {self._prefix[:-1]}" * bool(self._prefix))
        return self._record[key]

    def fault(self, key: str, wanted: str) -> ValueError:
        return ValueError(f"{self._prefix}{key} must be {wanted}, not {reprlib.repr(self[key]):.80}")

    def part(self, key: str) -> Fields:
        return Fields(self[key], self._prefix + key)

    def parts(self, key: str) -> list[Fields]:
        entries = self.entries(key, dict, "a list of objects")
        return [Fields(entry, f"{self._prefix}{key}[{i}]") for i, entry in enumerate(entries)]

    def named_parts(self, key: str) -> dict[str, Fields]:
        inner = self.part(key)
        if any(len(name) > _LONGEST_WORD for name in inner._record):
            raise self.fault(key, f"an object whose keys have at most {_LONGEST_WORD} characters")
        return {name: inner.part(name) for name in inner._record}

    def entries(self, key: str, kind: type, wanted: str) -> list[Any]:
        if type(values := self[key]) is not list or not set(map(type, values)) <= {kind}:
            raise self.fault(key, wanted)
        return values

    def word(self, key: str) -> str:
        if type(value := self[key]) is not str or len(value) > _LONGEST_WORD:
            raise self.fault(key, f"a string of at most {_LONGEST_WORD} characters")
        return value

    def words(self, key: str, longest: int = _LONGEST_WORD) -> tuple[str, ...]:
        wanted = f"a list of strings of at most {longest} characters"
        if any(len(value) > longest for value in self.entries(key, str, wanted)):
            raise self.fault(key, wanted)
        return tuple(self[key])

    def flag(self, key: str) -> bool:
        if type(self[key]) is not bool:
            raise self.fault(key, "true or false")
        return self[key]

    def index(self, key: str) -> int:
        return int(self.indices(key, 0))

    def indices(self, key: str, ndim: int = 1) -> Slots:
        return self.as_indices(key, self[key], ndim)

    def as_indices(self, key: str, values: Any, ndim: int) -> Slots:
        array = _array(values, ndim)
        if array is None or not ((array == np.floor(array)) & (array >= 0) & (array < 2**31)).all():
            raise self.fault(key, _SHAPES[ndim].format("whole number") + " from 0 to 2^31 - 1")
        return array.astype(np.int64)

    def number(self, key: str) -> float:
        return float(self.numbers(key, 0))

    def numbers(self, key: str, ndim: int = 1) -> Floats:
        return self.as_numbers(key, self[key], ndim)

    def as_numbers(self, key: str, values: Any, ndim: int) -> Floats:
        if (array := _array(values, ndim)) is None or not np.isfinite(array).all():
            raise self.fault(key, _SHAPES[ndim].format("finite number"))
        return array


_SHAPES = ("a {}", "a list of {}s", "a matrix of {}s")


def _array(values: Any, ndim: int) -> Floats | None:
    """The types are tested first: NumPy would take true for 1, and pad every entry to the length of one long string."""
    level = [values]
    for _ in range(ndim):
        if set(map(type, level)) != {list} or len(set(map(len, level))) != 1:
            return None
        level = list(chain.from_iterable(level))
    try:
        return np.array(values, dtype=float) if set(map(type, level)) <= {int, float} else None
    except OverflowError:
        return None
