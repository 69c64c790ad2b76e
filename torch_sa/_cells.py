"""Torch's recurrent cells with semialgebraic gates."""

from typing import Any

from torch import Tensor, nn
from torch.nn.functional import linear

from torch_sa.functional import sa_sigmoid, sa_tanh


class SALSTMCell(nn.RNNCellBase):
    """`nn.LSTMCell` with `SASigmoid` for the logistic function and `SATanh()` for tanh.

    It has the same arguments and parameter names, so each loads the other's state dict.
    """

    def __init__(
        self, input_size: int, hidden_size: int, bias: bool = True, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__(input_size, hidden_size, bias, num_chunks=4, device=device, dtype=dtype)

    def forward(self, input: Tensor, hx: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The next hidden and cell states, from an input (..., input_size) and the present ones, by default zero."""
        if hx is not None and (isinstance(hx, Tensor) or len(hx) != 2):
            raise TypeError("SALSTMCell takes its state as a pair (h, c)")
        hidden, cell = (_state(self, input, part) for part in hx or (None, None))
        gates = linear(input, self.weight_ih, self.bias_ih) + linear(hidden, self.weight_hh, self.bias_hh)
        admit, keep, candidate, emit = gates.chunk(4, -1)
        cell = sa_sigmoid(keep) * cell + sa_sigmoid(admit) * sa_tanh(candidate)
        return sa_sigmoid(emit) * sa_tanh(cell), cell


class SAGRUCell(nn.RNNCellBase):
    """`nn.GRUCell` with `SASigmoid` for the logistic function and `SATanh()` for tanh.

    It has the same arguments and parameter names, so each loads the other's state dict.
    """

    def __init__(
        self, input_size: int, hidden_size: int, bias: bool = True, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__(input_size, hidden_size, bias, num_chunks=3, device=device, dtype=dtype)

    def forward(self, input: Tensor, hx: Tensor | None = None) -> Tensor:
        """The next hidden state, from an input (..., input_size) and the present one, by default zero."""
        hidden = _state(self, input, hx)
        from_input = linear(input, self.weight_ih, self.bias_ih).chunk(3, -1)
        from_hidden = linear(hidden, self.weight_hh, self.bias_hh).chunk(3, -1)
        reset = sa_sigmoid(from_input[0] + from_hidden[0])
        keep = sa_sigmoid(from_input[1] + from_hidden[1])
        candidate = sa_tanh(from_input[2] + reset * from_hidden[2])
        return candidate + keep * (hidden - candidate)


def _state(cell: nn.RNNCellBase, input: Tensor, state: Tensor | None) -> Tensor:
    """The state, or zeros for None, once its shape and the input's are known to fit the cell."""
    name, shape = type(cell).__name__, (*input.shape[:-1], cell.hidden_size)
    if input.shape[-1:] != (cell.input_size,):
        raise ValueError(f"{name} takes inputs of shape (..., {cell.input_size}), not {tuple(input.shape)}")
    if state is None:
        return input.new_zeros(shape)
    if state.shape != shape:
        raise ValueError(f"{name} needs a state of shape {shape} for this input, not {tuple(state.shape)}")
    return state
