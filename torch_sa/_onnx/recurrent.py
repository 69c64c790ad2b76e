"""ONNX's RNN, GRU and LSTM operators, run forwards with their usual activations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

# The options that may be left out, or be given just these values.
_USUAL: dict[str, Any] = {"direction": "forward", "layout": 0, "input_forget": 0}
_ACTIVATIONS = {"Tanh": torch.tanh, "Relu": torch.relu}


@dataclass(frozen=True, eq=False)
class _Layer:
    """The three operators' inputs, in their order."""

    x: Tensor
    w: Tensor
    r: Tensor
    b: Tensor | None = None
    sequence_lens: Tensor | None = None
    h: Tensor | None = None
    c: Tensor | None = None
    peepholes: Tensor | None = None

    @classmethod
    def of(cls, inputs: Sequence[Any], **options: Any) -> _Layer:
        for name, value in options.items():
            if value != _USUAL[name]:
                raise ValueError(f"{name!r} is {value!r}, and only {_USUAL[name]!r} is supported")
        layer = cls(*inputs)
        for name in "sequence_lens", "peepholes":
            if getattr(layer, name) is not None:
                raise ValueError(f"its {name} are not supported")
        return layer

    def of_input(self, point: Tensor) -> Tensor:
        return F.linear(point, self.w[0], None if self.b is None else self.b[0].chunk(2)[0])

    def of_hidden(self, hidden: Tensor) -> Tensor:
        return F.linear(hidden, self.r[0], None if self.b is None else self.b[0].chunk(2)[1])

    def start(self, given: Tensor | None) -> Tensor:
        return self.x.new_zeros(self.x.shape[1], self.r.shape[-1]) if given is None else given[0]


def rnn(
    *inputs: Any,
    hidden_size: int = 0,
    activations: Sequence[bytes] = (b"Tanh",),
    direction: str = "forward",
    layout: int = 0,
) -> tuple[Tensor, Tensor]:
    layer = _Layer.of(inputs, direction=direction, layout=layout)
    if (name := activations[0].decode()) not in _ACTIVATIONS:
        raise ValueError(f"'activations' holds {name!r}, which is not supported")
    history = [layer.start(layer.h)]
    for point in layer.x:
        history.append(_ACTIVATIONS[name](layer.of_input(point) + layer.of_hidden(history[-1])))
    return _results(history)


def gru(
    *inputs: Any, hidden_size: int = 0, linear_before_reset: int = 0, direction: str = "forward", layout: int = 0
) -> tuple[Tensor, Tensor]:
    layer = _Layer.of(inputs, direction=direction, layout=layout)
    history = [layer.start(layer.h)]
    for point in layer.x:
        new, old = layer.of_input(point).chunk(3, -1), layer.of_hidden(hidden := history[-1]).chunk(3, -1)
        update, reset = torch.sigmoid(new[0] + old[0]), torch.sigmoid(new[1] + old[1])
        recalled = reset * old[2] if linear_before_reset else layer.of_hidden(reset * hidden).chunk(3, -1)[2]
        candidate = torch.tanh(new[2] + recalled)
        history.append(candidate + update * (hidden - candidate))
    return _results(history)


def lstm(
    *inputs: Any, hidden_size: int = 0, input_forget: int = 0, direction: str = "forward", layout: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    layer = _Layer.of(inputs, direction=direction, layout=layout, input_forget=input_forget)
    history, memory = [layer.start(layer.h)], layer.start(layer.c)
    for point in layer.x:
        admit, emit, keep, candidate = (layer.of_input(point) + layer.of_hidden(history[-1])).chunk(4, -1)
        memory = torch.sigmoid(keep) * memory + torch.sigmoid(admit) * torch.tanh(candidate)
        history.append(torch.sigmoid(emit) * torch.tanh(memory))
    return *_results(history), memory[None]


def _results(history: list[Tensor]) -> tuple[Tensor, Tensor]:
    return torch.stack(history[1:])[:, None], history[-1][None]
