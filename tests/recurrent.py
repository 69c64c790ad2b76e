"""A controller with state, of the form in which users write one."""

from torch import nn


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell, nn.Linear(cell.hidden_size, 1)

    def forward(self, y, state):
        state = self.cell(y, state)
        return self.head(state[0] if isinstance(state, tuple) else state), state
