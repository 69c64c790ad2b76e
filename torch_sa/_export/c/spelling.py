"""Numbers, tables and a user's words as C text."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

_LARGEST = float(np.finfo(np.float32).max)
_WIDTH = 112


def single(number: float) -> float:
    """The nearest finite float32. No value of a proved run is near infinity, so the largest float compares alike."""
    return 0.0 if math.isnan(number) else float(np.float32(min(max(number, -_LARGEST), _LARGEST)))


def hexadecimal(number: float) -> str:
    return re.sub(r"\.?0*p", "p", single(number).hex()) + "f"


def literal(number: float, *, inline: bool = False) -> str:
    """A float32, exact to the bit: in decimal if that is short, and else in hexadecimal with the decimal beside it."""
    if abs(value := single(number)) < 2**24 and (value * 256).is_integer():
        text = f"{value!r}f"
    else:
        text = f"{hexadecimal(value)} /* {np.float32(value)!s} */"
    return f"({text})" if inline and text.startswith("-") else text


def table(values: np.ndarray, spell: Callable[[Any], str], indent: str = "") -> str:
    """The initialiser of an array."""
    inner = indent + "    "
    if values.ndim > 1:
        return "{\n" + "".join(f"{inner}{table(row, spell, inner)},\n" for row in values) + indent + "}"
    text = ", ".join(map(spell, values.tolist()))
    if len(text) + len(indent) < _WIDTH - (0 if indent else 50):
        return f"{{{text}}}"
    lines = textwrap.fill(text, _WIDTH, initial_indent=inner, subsequent_indent=inner, break_on_hyphens=False)
    return f"{{\n{lines},\n{indent}}}"


def harmless(text: str) -> str:
    """Text that can neither end a comment nor continue a line, and has no trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]'<>=+-]", "_", text)[:80]
