"""Rewriting the steps of early opsets, where an operator meant something other than it does now."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torch_sa._onnx.activations import ACTIVATIONS
from torch_sa._onnx.operators import NORMALISED_EXPONENTIALS, STANDARD
from torch_sa._onnx.program import Operator, Step

_BROADCASTING = ("Add", "And", "Div", "Equal", "Greater", "Less", "Mul", "Or", "Pow", "Sub", "Xor")


def upgraded(step: Step, opset: int) -> Step:
    """A step of this opset, in terms of the current operators and those in `LEGACY`."""
    operator, attributes = step.operator, dict(step.attributes)
    if opset < 7:
        if operator in ("BatchNormalization", "Dropout"):
            attributes["training_mode"] = not attributes.pop("is_test", 0)
        attributes.pop("output_sequence", None)  # it only says whether a recurrent layer's first output may be absent
        is_broadcast = attributes.pop("broadcast", 0)
        if operator in _BROADCASTING and not is_broadcast:
            attributes.pop("axis", None)
        if (operator in _BROADCASTING and "axis" in attributes) or operator == "PRelu":
            operator = f"legacy.{operator}"
    if opset < 13 and operator in NORMALISED_EXPONENTIALS:
        operator = f"legacy.{operator}"
    if opset < 29 and operator == "Gemm":
        operator = "legacy.Gemm"
    return replace(step, operator=operator, attributes=attributes)


def _aligned(y: Tensor, x: Tensor, axis: int) -> Tensor:
    """y, shaped to broadcast against the axes of x from this one on."""
    if y.numel() == 1:
        return y.reshape(())
    if (trailing := x.ndim - range(x.ndim)[axis] - y.ndim) < 0:
        raise ValueError(f"the shape {tuple(y.shape)} does not fit {tuple(x.shape)} from the axis {axis} on")
    return y.reshape(*y.shape, *[1] * trailing)


def _from_axis(operator: Operator, x: Tensor, y: Tensor, axis: int) -> Any:
    return operator(x, _aligned(y, x, axis))


def _prelu(x: Tensor, slope: Tensor) -> Any:
    """A vector of slopes has one for each channel."""
    return ACTIVATIONS["PRelu"](x, _aligned(slope, x, 1) if slope.ndim == 1 < x.ndim else slope)


def _on_trailing_axes(operator: Operator, x: Tensor, axis: int = 1) -> Tensor:
    return operator(x.reshape(math.prod(x.shape[:axis]), -1), axis=-1).reshape(x.shape)


def _gemm(
    a: Tensor, b: Tensor, c: Tensor | None = None, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Any:
    """It took only matrices, but MATLAB passes its image-shaped input as it is."""
    return STANDARD["Gemm"](a.flatten(1) if a.ndim > 2 else a, b, c, alpha, beta, transA, transB)


LEGACY: dict[str, Operator] = {
    **{f"legacy.{name}": partial(_from_axis, STANDARD[name]) for name in _BROADCASTING},
    **{f"legacy.{name}": partial(_on_trailing_axes, STANDARD[name]) for name in NORMALISED_EXPONENTIALS},
    "legacy.Gemm": _gemm,
    "legacy.PRelu": _prelu,
}
