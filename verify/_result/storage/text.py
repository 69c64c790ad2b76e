"""JSON from a stranger, measured before it is parsed."""

from __future__ import annotations

import json
import os
import reprlib
from typing import Any

import numpy as np

from verify._check.meter import OverLimit

_MOST_BYTES = 2**28
_MOST_MARKS = {"values": (b",", 2**24), "lists": (b"[", 2**21), "objects": (b"{", 2**17), "strings": (b'"', 2**21)}
_DEEPEST = 16
_CHUNK = 2**22
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def read_text(path: str | os.PathLike[str], factor: float) -> bytes:
    """The file in UTF-8 without a byte-order mark. One that is too long is not read to its end."""
    content = bytearray()
    with open(os.fspath(path), "rb") as file:
        _require_short(os.fstat(file.fileno()).st_size, factor)
        while chunk := file.read(_CHUNK):  # a pipe does not know its size
            content += chunk
            _require_short(len(content), factor)
    return content.decode(json.detect_encoding(content)).encode()


def _require_short(size: int, factor: float) -> None:
    if size > _MOST_BYTES * factor:
        raise OverLimit(f"it is longer than {_MOST_BYTES * factor / 2**20:.4g} MiB", size / _MOST_BYTES)


def require_small(text: bytes, factor: float) -> None:
    """Bound what parsing would allocate, by counting the punctuation."""
    _require_short(len(text), factor)
    for name, (mark, most) in _MOST_MARKS.items():
        if (count := text.count(mark) / (2 if name == "strings" else 1)) > most * factor:
            raise OverLimit(f"it holds more than {int(most * factor):,} {name}", count / most)


def parse(text: bytes) -> Any:
    if _depth(text) > _DEEPEST:
        raise ValueError(f"it is nested more than {_DEEPEST} deep")
    try:
        return json.loads(text.decode(), object_pairs_hook=_without_repeats, parse_constant=_refuse_constant)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is cut short, or is not JSON ({error})") from None


def _depth(text: bytes) -> int:
    """The deepest nesting outside strings. Python's parser would recurse that far."""
    structure = text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    if len(structure) > 2 * (structure.count(b"[") + structure.count(b"{") + structure.count(b'"')) + _CHUNK:
        raise ValueError("it closes brackets that it never opens")
    marks = np.frombuffer(structure, np.uint8)
    brackets = marks[~np.logical_xor.accumulate(marks == ord('"')) & (marks != ord('"'))]
    return int(np.where((brackets == ord("[")) | (brackets == ord("{")), 1, -1).cumsum().max(initial=0))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Readers differ on which of two equal keys counts, so the file would have two meanings."""
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ValueError(f"the key {reprlib.repr(key)} occurs twice in one object")
        record[key] = value
    return record


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}, but numbers must be finite")
