"""ONNX's RNN, GRU and LSTM operators."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_sa._onnx.activations import ACTIVATIONS
from torch_sa._onnx.program import Operator

Activation = Callable[[Tensor], Any]
State = tuple[Tensor, ...]

_GATES = ("Elu", "HardSigmoid", "LeakyRelu", "Relu", "Sigmoid", "Softplus", "Softsign", "Tanh", "ThresholdedRelu")
_IS_REVERSED = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}


@dataclass(frozen=True, eq=False)
class _Cell:
    """The weights and activations of one direction."""

    w: Tensor
    r: Tensor
    b: Tensor | None
    peepholes: Tensor | None
    activations: Sequence[Activation]
    linear_before_reset: bool

    def of_input(self, point: Tensor) -> Tensor:
        return F.linear(point, self.w, None if self.b is None else self.b.chunk(2)[0])

    def of_hidden(self, hidden: Tensor) -> Tensor:
        return F.linear(hidden, self.r, None if self.b is None else self.b.chunk(2)[1])

    def peeping(self, gate: Tensor, position: int, memory: Tensor) -> Tensor:
        return gate if self.peepholes is None else gate + self.peepholes.chunk(3)[position] * memory


def _rnn_step(cell: _Cell, point: Tensor, hidden: Tensor) -> State:
    (squash,) = cell.activations
    return (squash(cell.of_input(point) + cell.of_hidden(hidden)),)


def _gru_step(cell: _Cell, point: Tensor, hidden: Tensor) -> State:
    gate, squash = cell.activations
    new, old = cell.of_input(point).chunk(3, -1), cell.of_hidden(hidden).chunk(3, -1)
    update, reset = gate(new[0] + old[0]), gate(new[1] + old[1])
    recalled = reset * old[2] if cell.linear_before_reset else cell.of_hidden(reset * hidden).chunk(3, -1)[2]
    candidate = squash(new[2] + recalled)
    return (candidate + update * (hidden - candidate),)


def _lstm_step(cell: _Cell, point: Tensor, hidden: Tensor, memory: Tensor) -> State:
    gate, squash, read = cell.activations
    admit, emit, keep, candidate = (cell.of_input(point) + cell.of_hidden(hidden)).chunk(4, -1)
    memory = gate(cell.peeping(keep, 2, memory)) * memory + gate(cell.peeping(admit, 0, memory)) * squash(candidate)
    return gate(cell.peeping(emit, 1, memory)) * read(memory), memory


def _activations(names: Sequence[str], alphas: Sequence[float], betas: Sequence[float]) -> list[Activation]:
    """Each function that has an alpha or a beta takes the next one of its list, or else its default."""
    spellings = {name.casefold(): name for name in _GATES}
    unused = {"alpha": list(alphas), "beta": list(betas)}
    functions: list[Activation] = []
    for name in names:
        if name.casefold() not in spellings:
            raise ValueError(f"'activations' holds {name!r}, which is not supported")
        function = ACTIVATIONS[spellings[name.casefold()]]
        taken = inspect.signature(function).parameters
        options = {key: values.pop(0) for key, values in unused.items() if values and key in taken}
        functions.append(partial(function, **options))
    return functions


def _scan(step: Callable[..., State], x: Tensor, state: State, is_reversed: bool) -> State:
    """The hidden state at each time, followed by the parts of the last state."""
    history = []
    for point in x.flip(0) if is_reversed else x:
        state = step(point, *state)
        history.append(state[0])
    return torch.stack(history[::-1] if is_reversed else history), *state


def _layer(
    step: Callable[..., State],
    usual: Sequence[str],
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    sequence_lens: Tensor | None = None,
    h: Tensor | None = None,
    c: Tensor | None = None,
    peepholes: Tensor | None = None,
    *,
    activation_alpha: Sequence[float] = (),
    activation_beta: Sequence[float] = (),
    activations: Sequence[str] = (),
    direction: str = "forward",
    hidden_size: int = 0,
    input_forget: int = 0,
    layout: int = 0,
    linear_before_reset: int = 0,
) -> State:
    if input_forget:
        raise ValueError("'input_forget' is not supported")
    if len(_IS_REVERSED.get(direction, ())) != len(w):
        raise ValueError(f"'direction' is {direction!r}, but it has weights for {len(w)}")
    starts = [h, c] if step is _lstm_step else [h]
    if layout:
        x, starts = x.transpose(0, 1), [None if start is None else start.transpose(0, 1) for start in starts]
    if sequence_lens is not None and set(sequence_lens.tolist()) != {len(x)}:
        raise ValueError("'sequence_lens' that stop short of the whole sequence are not supported")
    functions = _activations(activations or [*usual] * len(w), activation_alpha, activation_beta)

    passes = []
    for k, is_reversed in enumerate(_IS_REVERSED[direction]):
        own = functions[k * len(usual) : (k + 1) * len(usual)]
        cell = _Cell(w[k], r[k], _part(b, k), _part(peepholes, k), own, bool(linear_before_reset))
        state = tuple(x.new_zeros(x.shape[1], r.shape[-1]) if start is None else start[k] for start in starts)
        passes.append(_scan(partial(step, cell), x, state, is_reversed))
    history, *last = (torch.stack(parts, -3) for parts in zip(*passes, strict=True))
    return tuple(part.movedim(-2, 0) if layout else part for part in (history, *last))


def _part(weights: Tensor | None, direction: int) -> Tensor | None:
    return None if weights is None else weights[direction]


RECURRENT: dict[str, Operator] = {
    "GRU": partial(_layer, _gru_step, ["Sigmoid", "Tanh"]),
    "LSTM": partial(_layer, _lstm_step, ["Sigmoid", "Tanh", "Tanh"]),
    "RNN": partial(_layer, _rnn_step, ["Tanh"]),
}
