"""Numbers from the user, checked and put in one form."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torch_sa._shared import Floats


def numbers(values: Any, name: str, *, infinite: bool = False) -> Floats:
    """A float64 copy of a number, a nested list, an array or a tensor."""
    try:
        array = np.array(values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of real numbers, not {values!r}") from None
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{name} must hold {'' if infinite else 'finite '}numbers only")
    return array


def vector(values: Any, name: str, size: int) -> Floats:
    """So many numbers, which are zeros for None."""
    array = np.zeros(size) if values is None else np.atleast_1d(numbers(values, name))
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {array.shape}")
    return array


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def pairs(values: Any, name: str, size: int | None = None, *, infinite: bool = False) -> Floats:
    """A box as an array of shape (size, 2). A lone pair is a box of one dimension."""
    box = np.atleast_2d(numbers(values, name, infinite=infinite))
    if box.shape != (size or len(box), 2):
        count = "each" if size is None else f"each of the {size}"
        raise ValueError(f"{name} must hold a (low, high) pair for {count} coordinates, but has shape {box.shape}")
    for i, (low, high) in enumerate(box):
        if low > high or low == np.inf or high == -np.inf:
            raise ValueError(f"{name}[{i}] is ({low:g}, {high:g}), which holds no number")
    return box
