"""What reports and pictures say of a loop beyond its graph. No proof reads it, and no file holds it."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_sa._shared import Graph

# The arguments that a plant was made from, each as lines of text.
Statement = dict[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Description:
    """The plant and the controller as the user gave them.

    `sensor` gives the measurements from the plant's own states and any named values. `noisy` lists those with noise.
    `period` is the time between the samples, if that is known.
    """

    plant: Statement
    controller: tuple[str, ...]
    input_names: tuple[str, ...]
    sensor: Graph
    noisy: tuple[int, ...]
    period: float | None
    discretisation: str | None


def statement(**arguments: Any) -> Statement:
    """Those that are given. They are written down at once, since the user may change them later."""
    return {name: lines for name, value in arguments.items() if (lines := lines_of(value))}


def lines_of(value: Any) -> tuple[str, ...]:
    """Formulas, named values, a matrix, a module or a function as text. Every number keeps all its digits."""
    if value is None:
        return ()
    if isinstance(value, Mapping):
        return tuple(f"{name} = {' '.join(lines_of(entry))}" for name, entry in value.items())
    if isinstance(value, nn.Module):
        try:
            return tuple(repr(value).splitlines())
        except Exception:  # a faulty extra_repr must not cost a proof
            return (type(value).__name__,)
    if all(hasattr(value, name) for name in "ABCD"):
        return tuple(f"{name}: {line}" for name in "ABCD" for line in lines_of(getattr(value, name)))
    if hasattr(value, "num") and hasattr(value, "den"):
        return tuple(str(value).splitlines())
    if callable(value):
        return (f"the code of {getattr(value, '__qualname__', type(value).__name__)}",)
    try:
        array = np.asarray(value.detach().cpu().double() if isinstance(value, Tensor) else value)
    except (ValueError, TypeError, RuntimeError):
        return (reprlib.repr(value),)
    if array.dtype.kind == "U" and array.ndim < 2:
        return tuple(array.ravel().tolist())
    rows = [list(map(str, row)) for row in np.atleast_2d(array).tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return tuple("  ".join(map(str.rjust, row, widths)) for row in rows)
