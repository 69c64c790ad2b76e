"""Numbers as users pass them: lists, arrays, tensors and any nesting of these."""

from __future__ import annotations

import re
import reprlib
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats

_DEEPEST = 8


def count(value: int, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def floats(values: Any, name: str) -> Floats:
    """A float64 copy, which is exact for every floating-point type up to float64."""
    nested = _nested(values, name, _DEEPEST)
    try:
        return np.array(nested, dtype=float)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64") from None
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None


def finite(values: Any, name: str) -> Floats:
    array = floats(values, name)
    if not array.size:
        raise ValueError(f"{name} is empty")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def number(value: Any, name: str) -> float:
    array = finite(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array.item()


def real_type(x: Tensor) -> torch.dtype:
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def _nested(values: Any, name: str, depth: int) -> Any:
    if isinstance(values, Tensor):
        values = values.tolist()
    elif hasattr(values, "__array__"):
        values = np.asarray(values).tolist()
    if isinstance(values, list | tuple | range) and depth:
        return [_nested(value, name, depth - 1) for value in values]
    if isinstance(values, Real) and not isinstance(values, bool):
        return values
    has_comma = isinstance(values, str) and re.fullmatch(r"\W*\d+,\d+\S*\s*", values)
    cause = ", which is text with a decimal comma: write a point, and no quotes" if has_comma else ""
    raise TypeError(f"{name} takes only real numbers, not {reprlib.repr(values)}{cause}")
