"""Running a program's steps, and refusing beforehand those that have no faithful translation."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from torch_sa._onnx.legacy import LEGACY
from torch_sa._onnx.ml import ML
from torch_sa._onnx.operators import STANDARD
from torch_sa._onnx.patterns import FUSED
from torch_sa._onnx.program import Step
from torch_sa._onnx.quantised import QUANTISED

OPERATORS = STANDARD | LEGACY | ML | FUSED | QUANTISED


def require_supported(steps: Sequence[Step]) -> None:
    """Refuse unknown operators and attributes."""
    if unknown := [step for step in steps if step.operator not in OPERATORS]:
        others = sorted({step.operator for step in unknown} - {unknown[0].operator})
        raise ValueError(f"{unknown[0]} is not supported" + (f", nor {', '.join(map(repr, others))}" if others else ""))
    for step in steps:
        parameters = inspect.signature(OPERATORS[step.operator]).parameters
        if unread := sorted(step.attributes.keys() - parameters.keys()):
            raise ValueError(f"the attribute {unread[0]!r} of {step} is not supported")


def run(steps: Iterable[Step], values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Add every step's results to the values, and return them."""
    for step in steps:
        # Before opset 18 only the number of its outputs tells Split how many parts to make.
        implied: dict[str, Any] = {"num_outputs": len(step.outputs)} if step.operator == "Split" else {}
        arguments = [values[name] if name else None for name in step.inputs]
        try:
            returned = OPERATORS[step.operator](*arguments, **implied | step.attributes)
        except (ArithmeticError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{step} fails: {error}") from error
        results = [returned] if isinstance(returned, Tensor) else returned
        if any(step.outputs[len(results) :]):
            raise ValueError(f"{step} is not supported with {len(step.outputs)} outputs")
        values.update(zip(step.outputs, results, strict=False))
    return values
