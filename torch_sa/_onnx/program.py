"""An ONNX graph as plain data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

# None marks an axis of no fixed size.
Shape = tuple[int | None, ...]
# It returns one tensor, or a sequence of them.
Operator = Callable[..., Any]


def float32(default: float) -> float:
    """Attributes are float32 numbers, and so are their defaults."""
    return float(np.float32(default))


@dataclass(frozen=True)
class Step:
    """One node. An empty name stands for an optional input or output that is absent."""

    operator: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    name: str = ""

    def __str__(self) -> str:
        operator = self.operator.rpartition(".")[2]
        return f"the operator {operator!r}" + (f" (node {self.name!r})" if self.name else "")


@dataclass(frozen=True, eq=False)
class Program:
    """Steps in the order in which they run, with the stored tensors in float64, int64 or bool."""

    inputs: dict[str, Shape]
    outputs: tuple[str, ...]
    constants: dict[str, Tensor]
    steps: tuple[Step, ...]


def needed(steps: Sequence[Step], outputs: Iterable[str]) -> tuple[Step, ...]:
    """The steps whose results reach the outputs."""
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            wanted.update(filter(None, step.inputs))
            kept.append(step)
    return tuple(reversed(kept))
