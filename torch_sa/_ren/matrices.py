"""The explicit form of a recurrent equilibrium network, and its evaluation."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import linear

from torch_sa._ren.equilibrium import equilibrium

# What counts the rows and the columns of each matrix.
AXES: dict[str, tuple[str, ...]] = {
    "A": ("states", "states"),
    "B1": ("states", "neurons"),
    "B2": ("states", "inputs"),
    "C1": ("neurons", "states"),
    "D11": ("neurons", "neurons"),
    "D12": ("neurons", "inputs"),
    "C2": ("outputs", "states"),
    "D21": ("outputs", "neurons"),
    "D22": ("outputs", "inputs"),
    "bx": ("states",),
    "bv": ("neurons",),
    "by": ("outputs",),
}


class Sizes(NamedTuple):
    inputs: int
    outputs: int
    neurons: int
    states: int

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(getattr(self, axis) for axis in AXES[name])


class Explicit(NamedTuple):
    """The equations

        next state = A state + B1 w + B2 x + bx
                 w = activations(C1 state + D11 w + D12 x + bv)
                 y = C2 state + D21 w + D22 x + by

    together with the diagonal multiplier that shows the second to have exactly one solution.
    """

    matrices: dict[str, Tensor]
    multiplier: Tensor
    activations: Sequence[nn.Module]

    def step(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The output and the next state. A state of None stands for a network that has none."""
        w = self.neurons(self.drive("D12", "bv", x), state)
        y = self.read("C2", "D21", self.drive("D22", "by", x), state, w)
        return y, None if state is None else self.read("A", "B1", self.drive("B2", "bx", x), state, w)

    def drive(self, weight: str, bias: str, x: Tensor) -> Tensor:
        """The part of an equation that depends on neither state nor neurons."""
        return linear(x, self.matrices[weight], self.matrices[bias])

    def neurons(self, drive: Tensor, state: Tensor | None) -> Tensor | None:
        """The neurons' outputs w, or None if there are no neurons."""
        if not self.activations:
            return None
        return self.solve(drive if state is None else drive + linear(state, self.matrices["C1"]))

    def solve(self, offset: Tensor) -> Tensor:
        """The w with w = activations(D11 w + offset)."""
        return equilibrium(offset, self.matrices["D11"], self.multiplier, self.activations)

    def read(self, on_state: str, on_neurons: str, drive: Tensor, state: Tensor | None, w: Tensor | None) -> Tensor:
        """The output or the next state, from its two matrices and its drive."""
        total = drive if state is None else drive + linear(state, self.matrices[on_state])
        return total if w is None else total + linear(w, self.matrices[on_neurons])
