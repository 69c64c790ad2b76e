"""The ONNX operators that apply one scalar function to each entry."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._graph.smooth import Softplus
from torch_sa._onnx.program import Operator, float32

_LEAK, _FIFTH = float32(0.01), float32(0.2)
_SELU_ALPHA, _SELU_GAMMA = float32(1.6732632423543772), float32(1.0507009873554805)


def _without_options(function: Callable[[Tensor], Tensor]) -> Operator:
    return lambda x: function(x)


def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    return F.prelu(x.reshape(1, -1), slope.expand_as(x).flatten()).reshape(x.shape)


def _shrink(x: Tensor, bias: float = 0.0, lambd: float = 0.5) -> Tensor:
    if bias == lambd:
        return F.softshrink(x, lambd)
    return torch.where(x < -lambd, x + bias, torch.where(x > lambd, x - bias, 0.0))


_AS_IN_TORCH = """
    Abs Acos Acosh Asin Asinh Atan Atanh Ceil Cos Cosh Erf Exp Expm1 Floor IsNaN Log Log1p Neg Reciprocal Relu Round
    Sigmoid Sign Sin Sinh Sqrt Tan Tanh
    """.split()  # noqa: SIM905

ACTIVATIONS: dict[str, Operator] = {
    **{name: _without_options(getattr(torch, name.lower())) for name in _AS_IN_TORCH},
    "Celu": lambda x, alpha=1.0: F.celu(x, alpha),
    "Elu": lambda x, alpha=1.0: F.elu(x, alpha),
    "Gelu": lambda x, approximate="none": F.gelu(x, approximate=approximate),
    "HardSigmoid": lambda x, alpha=_FIFTH, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": _without_options(F.hardswish),
    "LeakyRelu": lambda x, alpha=_LEAK: F.leaky_relu(x, alpha),
    "Mish": _without_options(F.mish),
    "PRelu": _prelu,
    "Selu": lambda x, alpha=_SELU_ALPHA, gamma=_SELU_GAMMA: gamma * F.elu(x, alpha),
    "Shrink": _shrink,
    "Softplus": lambda x: F.softplus(x, threshold=Softplus.THRESHOLD),
    "Softsign": _without_options(F.softsign),
    "Swish": lambda x, alpha=1.0: x * torch.sigmoid(alpha * x),
    "ThresholdedRelu": lambda x, alpha=1.0: torch.where(x > alpha, x, 0.0),
}
