"""Torch's `fake_quantize` operations, as the divisions, roundings and clamps that they perform.

Each takes the sandbox and then the operation's own arguments, and gives its result and the mask for its gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_sa._trace.errors import Unsupported

if TYPE_CHECKING:
    from torch_sa._trace.sandbox import Sandbox

Result = tuple[Tensor, Tensor]


def _quantise(sandbox: Sandbox, x: Tensor, scale: Any, zero: Any, axis: int | None, low: int, high: int) -> Result:
    if any(isinstance(part, Tensor) and sandbox.has_met_input(part) for part in (scale, zero)):
        raise Unsupported("has a scale or zero point that depends on the input. Fix them, with disable_observer")
    with sandbox.paused():
        # Torch holds the scale in float32 whatever the input's type is.
        scale, zero = torch.as_tensor(scale, dtype=torch.float32).flatten(), torch.as_tensor(zero).flatten()
        if zero.is_floating_point() and (zero != zero.round()).any():
            raise Unsupported("has a zero point that is no integer. Round it")
        mask = torch.ones_like(x, dtype=torch.bool)
        if not sandbox.has_met_input(x):
            narrow = x.float() if torch.equal(x.float().to(x.dtype), x) else x
            if axis is None:
                weight = torch.fake_quantize_per_tensor_affine(narrow, float(scale), int(zero), low, high)
            else:
                weight = torch.fake_quantize_per_channel_affine(narrow, scale, zero.int(), axis, low, high)
            sandbox.adopt(weight := weight.to(x.dtype))
            return weight, mask
        shape = [-1, *[1] * (x.ndim - 1 - axis % x.ndim)] if axis is not None else []
        scale, least, most = (
            part.to(x.dtype).reshape(shape) for part in (scale, low - zero.long(), high - zero.long())
        )
    with sandbox:
        return (x / scale).round().clamp(least, most) * scale, mask


def _unchanged(sandbox: Sandbox, x: Tensor) -> Result:
    with sandbox:
        return x.clone(), torch.ones_like(x, dtype=torch.bool)


def _switchable(sandbox: Sandbox, x: Tensor, scale: Tensor, zero: Tensor, is_on: Tensor, low: int, high: int) -> Result:
    _require_constant(sandbox, is_on)
    return _quantise(sandbox, x, scale, zero, None, low, high) if is_on else _unchanged(sandbox, x)


def _observed(
    sandbox: Sandbox,
    x: Tensor,
    observes: Tensor,
    is_on: Tensor,
    _least: Tensor,
    _most: Tensor,
    scale: Tensor,
    zero: Tensor,
    _rate: float,
    low: int,
    high: int,
    axis: int,
    per_row_fake_quant: bool = False,
    symmetric_quant: bool = False,
) -> Result:
    _require_constant(sandbox, observes, is_on)
    if observes:
        raise Unsupported(OBSERVING)
    if not is_on:
        return _unchanged(sandbox, x)
    return _quantise(sandbox, x, scale, zero, axis if per_row_fake_quant else None, low, high)


def _require_constant(sandbox: Sandbox, *flags: Tensor) -> None:
    if any(map(sandbox.has_met_input, flags)):
        raise Unsupported("is switched on by the input. Use torch.where")


OBSERVING = "adapts its scale to each input. Fix it first: module.apply(torch.ao.quantization.disable_observer)"
QUANTISERS: dict[str, Callable[..., Result]] = {
    "fake_quantize_per_tensor_affine_cachemask": lambda s, x, a, b, *ends: _quantise(s, x, a, b, None, *ends),
    "_fake_quantize_per_tensor_affine_cachemask_tensor_qparams": _switchable,
    "fake_quantize_per_channel_affine_cachemask": _quantise,
    "_fused_moving_avg_obs_fq_helper": _observed,
}
