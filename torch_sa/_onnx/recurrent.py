"""ONNX's RNN, GRU and LSTM operators, run forwards with their usual activations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

# The options that may be left out, or be given just these values.
_USUAL: dict[str, Any] = {"direction": "forward", "layout": 0, "input_forget": 0}
_ACTIVATIONS = {"Tanh": torch.tanh, "Relu": torch.relu}

Affine = Callable[[Tensor], Tensor]


def rnn(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    sequence_lens: Tensor | None = None,
    h: Tensor | None = None,
    *,
    hidden_size: int = 0,
    activations: tuple[bytes, ...] = (b"Tanh",),
    direction: str = "forward",
    layout: int = 0,
) -> tuple[Tensor, Tensor]:
    ahead, back = _maps(w, r, b, sequence_lens, direction=direction, layout=layout)
    if (name := activations[0].decode()) not in _ACTIVATIONS:
        raise ValueError(f"'activations' holds {name!r}, which is not supported")
    history = [_start(h, x, r)]
    for point in x:
        history.append(_ACTIVATIONS[name](ahead(point) + back(history[-1])))
    return _results(history)


def gru(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    sequence_lens: Tensor | None = None,
    h: Tensor | None = None,
    *,
    hidden_size: int = 0,
    linear_before_reset: int = 0,
    direction: str = "forward",
    layout: int = 0,
) -> tuple[Tensor, Tensor]:
    ahead, back = _maps(w, r, b, sequence_lens, direction=direction, layout=layout)
    history = [_start(h, x, r)]
    for point in x:
        new, old = ahead(point).chunk(3, -1), back(hidden := history[-1]).chunk(3, -1)
        update, reset = torch.sigmoid(new[0] + old[0]), torch.sigmoid(new[1] + old[1])
        recalled = reset * old[2] if linear_before_reset else back(reset * hidden).chunk(3, -1)[2]
        candidate = torch.tanh(new[2] + recalled)
        history.append(candidate + update * (hidden - candidate))
    return _results(history)


def lstm(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    sequence_lens: Tensor | None = None,
    h: Tensor | None = None,
    c: Tensor | None = None,
    peepholes: Tensor | None = None,
    *,
    hidden_size: int = 0,
    input_forget: int = 0,
    direction: str = "forward",
    layout: int = 0,
) -> tuple[Tensor, Tensor, Tensor]:
    if peepholes is not None:
        raise ValueError("its input 'P', the peepholes, is not supported")
    ahead, back = _maps(w, r, b, sequence_lens, direction=direction, layout=layout, input_forget=input_forget)
    history, memory = [_start(h, x, r)], _start(c, x, r)
    for point in x:
        admit, emit, keep, candidate = (ahead(point) + back(history[-1])).chunk(4, -1)
        memory = torch.sigmoid(keep) * memory + torch.sigmoid(admit) * torch.tanh(candidate)
        history.append(torch.sigmoid(emit) * torch.tanh(memory))
    return *_results(history), memory[None]


def _maps(w: Tensor, r: Tensor, b: Tensor | None, lengths: Tensor | None, **options: Any) -> tuple[Affine, Affine]:
    """The affine maps of the input and of the hidden vector, once the options are known to be the usual ones."""
    for name, value in options.items():
        if value != _USUAL[name]:
            raise ValueError(f"{name!r} is {value!r}, and only {_USUAL[name]!r} is supported")
    if lengths is not None:
        raise ValueError("its input 'sequence_lens' is not supported")
    first, second = (None, None) if b is None else b[0].chunk(2)
    return lambda x: F.linear(x, w[0], first), lambda h: F.linear(h, r[0], second)


def _start(given: Tensor | None, x: Tensor, r: Tensor) -> Tensor:
    return x.new_zeros(x.shape[1], r.shape[-1]) if given is None else given[0]


def _results(history: list[Tensor]) -> tuple[Tensor, Tensor]:
    return torch.stack(history[1:])[:, None], history[-1][None]
