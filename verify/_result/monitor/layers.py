"""Functions in torch that also bound their own error in float32, and so in float64.

As in a graph, each layer appends values to a tape, here of shape (points, slots). A radius bounds the distance from
a computed value to the real one. The allowances are in units of twice float32's roundoff; the spare half covers the
rounding of the constants and of the radii themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_sa._shared import (
    Activation,
    Affine,
    Floats,
    Graph,
    Nonlinearity,
    PiecewiseLinear,
    Polynomial,
    Product,
    Slots,
)

UNIT, TINY = 2.0**-23, 2.0**-125
# Eight units in the last place of the result, the argument and 1, as for a controller, and as much to spare.
_FUNCTION_ERROR = 16 * UNIT


class Constants(nn.Module):
    """A module that keeps arrays as buffers, and computes in the type of its input."""

    def __init__(self, **arrays: ArrayLike) -> None:
        super().__init__()
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(np.array(array)))

    def floats(self, name: str, like: Tensor) -> Tensor:
        stored = self.get_buffer(name)
        if not {stored.dtype, like.dtype} <= {torch.float32, torch.float64}:
            raise TypeError("the module and its states must be in float32 or float64; its margins cover no other type")
        return stored.to(like.dtype)

    def pick(self, name: str, tape: Tensor) -> Tensor:
        return tape.index_select(1, self.get_buffer(name))


class Linear(Constants):
    def __init__(self, matrix: Floats, sources: Slots, bias: Floats) -> None:
        share = (np.count_nonzero(matrix, axis=1) + 4) * UNIT
        sizes = (np.abs(matrix) + TINY * (matrix != 0)).T
        floor = share * (np.abs(bias) + TINY / UNIT)
        super().__init__(matrix=matrix.T, sources=sources, bias=bias, sizes=sizes, share=share, floor=floor)

    def forward(self, tape: Tensor) -> Tensor:
        return self.pick("sources", tape) @ self.floats("matrix", tape) + self.floats("bias", tape)

    def radius(self, tape: Tensor, radii: Tensor, _: Tensor) -> Tensor:
        sizes, share = self.floats("sizes", tape), self.floats("share", tape)
        inherited = (self.pick("sources", radii) + TINY) @ sizes
        rounded = share * (self.pick("sources", tape).abs() @ sizes + inherited)
        return inherited + rounded + self.floats("floor", tape)


class Multiply(Constants):
    def __init__(self, left: Slots, right: Slots) -> None:
        super().__init__(left=left, right=right)

    def forward(self, tape: Tensor) -> Tensor:
        return self.pick("left", tape) * self.pick("right", tape)

    def radius(self, tape: Tensor, radii: Tensor, values: Tensor) -> Tensor:
        left, right = self.pick("left", radii) + TINY, self.pick("right", radii) + TINY
        inherited = self.pick("left", tape).abs() * right + left * (self.pick("right", tape).abs() + right)
        return (1 + 4 * UNIT) * inherited + UNIT * values.abs() + TINY


class Apply(Constants):
    """A function whose slope is at most `slope` in size or, without one, that is monotone on each side of zero."""

    def __init__(self, function: Callable[[Tensor], Tensor], slope: float | None, sources: Slots) -> None:
        super().__init__(sources=sources)
        self.function, self.slope, self.floor = function, slope, float(not isinstance(function, PiecewiseLinear))

    def forward(self, tape: Tensor) -> Tensor:
        return self.function(self.pick("sources", tape))

    def radius(self, tape: Tensor, radii: Tensor, values: Tensor) -> Tensor:
        middle = self.pick("sources", tape)
        reach = self.pick("sources", radii) * (1 + 4 * UNIT) + 2 * UNIT * middle.abs() + TINY
        if self.slope is None:
            low, high = middle - reach, middle + reach
            extremes = self.function(torch.stack([low, high, torch.minimum(low.clamp(min=0), high)]))
            inherited = (extremes - values).abs().sum(dim=0)  # unlike a maximum, a sum keeps NaN in every runtime
        else:
            inherited = self.slope * reach
        return inherited + _FUNCTION_ERROR * (2 * values.abs() + middle.abs() + inherited + self.floor) + TINY


def is_built_in(function: Nonlinearity) -> bool:
    """Of these, each without a bound on its slope is monotone on each side of zero, and so is each auxiliary."""
    return type(function).__module__.startswith("torch_sa.")


def slope_of(function: Nonlinearity) -> float | None:
    limits = function.slope_limits()
    if function.is_continuous and function.is_total and all(limit.is_finite() for limit in limits):
        return max(float(limit.abs_upper()) for limit in limits)
    if is_built_in(function):
        return None
    raise ValueError(f"to_module cannot bound the rounding of {function.name}, whose slope has no limits")


class Program(nn.Module):
    """Layers on one tape. Each method that adds some returns the slots that they write."""

    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.layers, self.size = nn.ModuleList(), n_inputs

    def forward(self, states: Tensor) -> Tensor:
        """The last layer's values."""
        tape = values = states
        for layer in self.layers:
            tape = torch.cat([tape, values := layer(tape)], dim=1)
        return values

    def enclose(self, states: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """The last layer's values and radii."""
        tape, values, errors = states, states, radii
        for layer in self.layers:
            values = layer(tape)
            errors = layer.radius(tape, radii, values)  # type: ignore[operator]
            tape, radii = torch.cat([tape, values], dim=1), torch.cat([radii, errors], dim=1)
        return values, errors

    def append(self, layer: Constants, count: int) -> Slots:
        self.layers.append(layer)
        self.size += count
        return np.arange(self.size - count, self.size)

    def linear(self, matrix: Floats, sources: Slots, bias: ArrayLike = 0.0) -> Slots:
        return self.append(Linear(matrix, sources, np.full(len(matrix), bias, dtype=float)), len(matrix))

    def copy(self, sources: Slots) -> Slots:
        return self.linear(np.eye(len(sources)), sources)

    def coordinates(self, origin: Floats, inverse: Floats) -> Slots:
        """inverse @ (x - origin). The difference comes first, so that a state near the origin keeps its digits."""
        return self.linear(inverse, self.linear(np.eye(len(origin)), np.arange(len(origin)), -origin))

    def polynomial(self, polynomial: Polynomial, variables: Slots) -> Slots:
        slots = np.r_[self.linear(np.zeros((1, 1)), variables[:1], 1.0), variables]
        terms, *factors = slots[polynomial.monomials].T
        for factor in factors:
            terms = self.append(Multiply(terms, factor), len(terms))
        return self.linear(np.asarray(polynomial.coefficients, dtype=float)[None], terms)

    def graph(self, graph: Graph) -> None:
        """The graph's nodes, in its own slots. The program must be empty."""
        for node in graph.nodes:
            if isinstance(node, Affine):
                sources, columns = np.unique(np.r_[0, node.sources], return_inverse=True)
                matrix = np.zeros((len(node), len(sources)))
                np.add.at(matrix, (node.rows, columns[1:]), node.weights)
                self.linear(matrix / node.divisor[:, None], sources, node.bias / node.divisor)
            elif isinstance(node, Product):
                self.append(Multiply(*node.sources), len(node))
            elif isinstance(node, Activation):
                self.append(Apply(node.function, slope_of(node.function), node.sources), len(node))
            else:
                raise ValueError(
                    "to_module cannot write out an implicit layer, which this proof reads; "
                    "the region of method='flow' needs none"
                )


def step_of(graph: Graph) -> Program:
    program = Program(graph.n_inputs)
    program.graph(graph)
    program.copy(graph.outputs)
    return program


def is_within(values: Tensor, radii: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Whether every real value lies within the real limits. A limit that is near a value rounds about as that does."""
    reach = radii * (1 + 4 * UNIT) + 2 * UNIT * values.abs() + TINY
    return ((low <= values - reach) & (values + reach <= high)).all(dim=-1)


def sides(boxes: Sequence[Floats]) -> dict[str, Floats]:
    low, high = np.concatenate(boxes).T
    return {"low": low, "high": high}
