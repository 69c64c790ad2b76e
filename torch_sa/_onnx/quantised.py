"""QuantizeLinear and DequantizeLinear, as which `fake_quantize` is exported. Whole numbers are held as reals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from torch import Tensor

from torch_sa._onnx.program import Operator, Step

Limits = tuple[int, int]

# The least and greatest value of each narrow type, by its code in ONNX.
LIMITS: dict[int, Limits] = {2: (0, 255), 3: (-128, 127), 4: (0, 65535), 5: (-32768, 32767)}
_UINT8 = 2
# These give entries of their first input or their limits, and so cannot overflow.
_PASSING = ("Clip", "Flatten", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze")


def with_limits(steps: Iterable[Step], stored: dict[str, Limits]) -> Iterator[Step]:
    """The steps, with each quantiser's range. `stored` has those of the narrow constants."""
    narrow = dict(stored)
    for step in steps:
        if step.operator == "QuantizeLinear":
            attributes, zero = dict(step.attributes), (*step.inputs, "")[2]
            code = attributes.pop("output_dtype", 0) or _UINT8
            if (limits := narrow.get(zero) if zero else LIMITS.get(code)) is None or step.inputs[0] in narrow:
                raise ValueError(f"{step} is supported only from floats to integers of 8 or 16 bits")
            narrow[step.outputs[0]], step = limits, replace(step, attributes=attributes | {"limits": limits})
        elif step.operator in _PASSING and step.inputs[0] in narrow:
            narrow[step.outputs[0]] = narrow[step.inputs[0]]
        elif step.operator != "DequantizeLinear" and not narrow.keys().isdisjoint(step.inputs):
            raise ValueError(f"{step} computes on integers of 8 or 16 bits. Export in the QDQ format, or in float32")
        yield step


def _along(values: Tensor | None, x: Tensor, axis: int) -> Tensor | float:
    """A scale or zero point, shaped to go with x."""
    if values is None:
        return 0.0
    shape = () if values.numel() == 1 else (-1, *[1] * (x.ndim - 1 - range(x.ndim)[axis]))
    return values.double().reshape(shape)


def _quantise(
    x: Tensor, scale: Tensor, zero: Tensor | None = None, *, limits: Limits, axis: int = 1, saturate: int = 1
) -> Tensor:
    return ((x / _along(scale, x, axis)).round() + _along(zero, x, axis)).clamp(*limits)


def _dequantise(x: Tensor, scale: Tensor, zero: Tensor | None = None, axis: int = 1) -> Tensor:
    return (x.double() - _along(zero, x, axis)) * _along(scale, x, axis)


QUANTISED: dict[str, Operator] = {"QuantizeLinear": _quantise, "DequantizeLinear": _dequantise}
