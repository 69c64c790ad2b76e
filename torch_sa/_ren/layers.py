"""The recurrent equilibrium network and its memoryless case."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_sa._activations import SATanh
from torch_sa._ren.direct import Direct
from torch_sa._ren.given import Given, Matrix, read_matrices
from torch_sa._ren.matrices import AXES, Explicit, Sizes
from torch_sa._ren.neurons import Neurons, slope_limit

Activations = nn.Module | Sequence[nn.Module] | None


class _Network(nn.Module):
    """What the two layers share: activations, and `weights` that yield the explicit matrices."""

    weights: Direct | Given

    def __init__(self, sizes: Sizes, activations: Activations) -> None:
        super().__init__()
        for axis, count in sizes._asdict().items():
            least = 1 if axis in ("inputs", "outputs") else 0
            if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
                raise ValueError(f"n_{axis} must be an integer of at least {least}, not {count!r}")
        self.n_inputs, self.n_outputs, self.n_neurons = sizes.inputs, sizes.outputs, sizes.neurons
        self.activations = _own_copies(activations, sizes.neurons)

    @classmethod
    def _from_matrices(cls, given: Mapping[str, Matrix], activations: Activations) -> Self:
        matrices, sizes = read_matrices(given)
        if activations is None and sizes.neurons:
            raise ValueError(f"the matrices have {sizes.neurons} neurons; give their `activations`")
        layer = cls.__new__(cls)
        _Network.__init__(layer, sizes, activations)
        layer.weights = Given(matrices, sizes, Neurons(layer._per_neuron()))
        return layer

    def extra_repr(self) -> str:
        return f"n_inputs={self.n_inputs}, n_outputs={self.n_outputs}, n_neurons={self.n_neurons}"

    def _per_neuron(self) -> list[nn.Module]:
        modules = list(self.activations)
        return modules * self.n_neurons if len(modules) == 1 else modules

    def _explicit(self) -> Explicit:
        activations = self._per_neuron()
        matrices, multiplier = self.weights(Neurons(activations))
        return Explicit(matrices, multiplier, activations)

    def _check_input(self, x: Tensor) -> None:
        if x.shape[-1:] != (self.n_inputs,):
            raise ValueError(
                f"{type(self).__name__} takes inputs of shape (..., {self.n_inputs}), not {tuple(x.shape)}"
            )


class EquilibriumLayer(_Network):
    """y = D21 w + D22 x + by, where w solves w = activation(D11 w + D12 x + bv).

    The equation has exactly one solution for every value of the parameters.
    See docs/layers.md#equilibrium-layers.

    Args:
        activations: one module for all neurons, or a list with one each; by default `SATanh()`. The layer keeps copies.
        acyclic: make D11 strictly lower triangular, so that a neuron reads only those before it.
        lipschitz: a bound on the Lipschitz constant from x to y, in the Euclidean norm.
        keep_origin: choose the biases so that x = 0 gives y = 0.

    Attributes:
        n_inputs, n_outputs, n_neurons: as given.
        activations: the layer's copies, in an `nn.ModuleList`.
        weights: the module that holds the parameters, from which `matrices` are built.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_neurons: int,
        activations: Activations = None,
        *,
        acyclic: bool = False,
        lipschitz: float | None = None,
        keep_origin: bool = False,
    ) -> None:
        sizes = Sizes(n_inputs, n_outputs, n_neurons, 0)
        super().__init__(sizes, activations)
        self.weights = Direct(sizes, acyclic, None, _positive("lipschitz", lipschitz), keep_origin)

    @classmethod
    def from_matrices(
        cls,
        *,
        D11: Matrix = None,
        D12: Matrix = None,
        D21: Matrix = None,
        D22: Matrix = None,
        bv: Matrix = None,
        by: Matrix = None,
        activations: Activations = None,
    ) -> Self:
        """The layer with exactly these numbers, absent ones zero. Raises ValueError unless provably well-posed."""
        return cls._from_matrices({"D11": D11, "D12": D12, "D21": D21, "D22": D22, "bv": bv, "by": by}, activations)

    def matrices(self) -> dict[str, Tensor]:
        """The explicit matrices, by the names that `from_matrices` takes."""
        return {name: matrix for name, matrix in self._explicit().matrices.items() if "states" not in AXES[name]}

    def stepper(self) -> Callable[[Tensor], Tensor]:
        """`forward` with the matrices built once, for a rollout. Take a new one after each optimiser step."""
        return partial(self._step, self._explicit())

    def forward(self, x: Tensor) -> Tensor:
        """The output (..., n_outputs) for an input (..., n_inputs)."""
        return self._step(self._explicit(), x)

    def _step(self, explicit: Explicit, x: Tensor) -> Tensor:
        self._check_input(x)
        return explicit.step(x, None)[0]


class REN(_Network):
    """The recurrent equilibrium network

        next state = A state + B1 w + B2 x + bx
                 w = activation(C1 state + D11 w + D12 x + bv)
                 y = C2 state + D21 w + D22 x + by

    The equation for w has exactly one solution for every value of the parameters.
    See docs/layers.md#equilibrium-layers.

    Args:
        activations: one module for all neurons, or a list with one each; by default `SATanh()`. The layer keeps copies.
        acyclic: make D11 strictly lower triangular, so that a neuron reads only those before it.
        contraction: a rate in (0, 1]. Under the same inputs, the distance between two states shrinks by this factor
            each step, in a metric that the parameters define.
        lipschitz: a bound on the Lipschitz constant from input sequence to output sequence, in the Euclidean norm.
            It implies contraction.
        keep_origin: choose the biases so that x = 0 and state = 0 give y = 0 and next state = 0.

    Attributes:
        n_inputs, n_outputs, n_neurons: as given.
        activations: the layer's copies, in an `nn.ModuleList`.
        weights: the module that holds the parameters, from which `matrices` are built.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_neurons: int,
        n_states: int,
        activations: Activations = None,
        *,
        acyclic: bool = False,
        contraction: float | None = None,
        lipschitz: float | None = None,
        keep_origin: bool = False,
    ) -> None:
        sizes = Sizes(n_inputs, n_outputs, n_neurons, n_states)
        super().__init__(sizes, activations)
        contraction = _positive("contraction", contraction)
        if contraction is not None and contraction > 1:
            raise ValueError(f"contraction must be a rate in (0, 1], not {contraction}")
        self.weights = Direct(sizes, acyclic, contraction, _positive("lipschitz", lipschitz), keep_origin)

    @classmethod
    def from_matrices(
        cls,
        *,
        A: Matrix = None,
        B1: Matrix = None,
        B2: Matrix = None,
        C1: Matrix = None,
        D11: Matrix = None,
        D12: Matrix = None,
        C2: Matrix = None,
        D21: Matrix = None,
        D22: Matrix = None,
        bx: Matrix = None,
        bv: Matrix = None,
        by: Matrix = None,
        activations: Activations = None,
    ) -> Self:
        """The network with exactly these numbers, absent ones zero. Raises ValueError unless provably well-posed."""
        given = {"A": A, "B1": B1, "B2": B2, "C1": C1, "D11": D11, "D12": D12, "C2": C2, "D21": D21, "D22": D22}
        return cls._from_matrices(given | {"bx": bx, "bv": bv, "by": by}, activations)

    @property
    def n_states(self) -> int:
        """The size of the state."""
        return self.weights.sizes.states

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, n_states={self.n_states}"

    def matrices(self) -> dict[str, Tensor]:
        """The explicit matrices, by the names that `from_matrices` takes."""
        return self._explicit().matrices

    def stepper(self) -> Callable[..., tuple[Tensor, Tensor]]:
        """`forward` with the matrices built once, for a rollout. Take a new one after each optimiser step."""
        return partial(self._step, self._explicit())

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output and the next state, for an input (..., n_inputs) and a state (..., n_states), by default zero."""
        return self._step(self._explicit(), x, state)

    def sequence(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The outputs (time, ..., n_outputs) and the last state, for inputs (time, ..., n_inputs)."""
        if x.ndim < 2 or not len(x):
            raise ValueError(f"a sequence has shape (time, ..., n_inputs) with a step or more, not {tuple(x.shape)}")
        explicit, state = self._explicit(), self._start(x[0], state)
        if not self.n_states:
            return explicit.step(x, None)[0], state
        outputs = []
        for now in x:
            y, state = self._step(explicit, now, state)
            outputs.append(y)
        return torch.stack(outputs), state

    def _start(self, x: Tensor, state: Tensor | None) -> Tensor:
        self._check_input(x)
        if state is None:
            return x.new_zeros(*x.shape[:-1], self.n_states)
        if state.shape[-1:] != (self.n_states,):
            raise ValueError(f"this REN takes a state of shape (..., {self.n_states}), not {tuple(state.shape)}")
        return state

    def _step(self, explicit: Explicit, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = self._start(x, state)
        y, following = explicit.step(x, state if self.n_states else None)
        return y, state if following is None else following


def _own_copies(activations: Activations, n_neurons: int) -> nn.ModuleList:
    """One module for all neurons or one for each, none shared, so that each loads its own constants."""
    if isinstance(activations, Sequence | nn.ModuleList):
        modules = list(activations)
        if len(modules) != n_neurons:
            raise ValueError(
                f"{n_neurons} neurons need as many activations or one module, not a list of {len(modules)}"
            )
    else:
        modules = [SATanh() if activations is None else activations]
    for module in modules:
        slope_limit(module)
    return nn.ModuleList(copy.deepcopy(module) for module in modules)


def _positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number or None, not {value!r}")
    return float(value)
