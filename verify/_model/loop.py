"""The closed loop, as one value for every search and for the checker."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Activation, Floats, Graph, Node, Nonlinearity
from verify._model.statement import Description


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """One step of the loop, as a function of its states and of what is uncertain.

    The states are the plant's `n_plant_states`, then `n_delayed` inputs that wait, then the controller's.
    `parameters` are constant in time, `disturbances` may change at every step, and each value has a row (low, high).
    The error in a noisy measurement is a disturbance, after the named ones. `value_names` label both kinds, in order.
    The last `n_roundings` disturbances, which have no names, stand for the controller's rounding errors. If the
    loop `is_narrow`, they follow the rules of format version 2, which assume more of the runtime.

    `graph` reads (states, parameters, disturbances). Without `rates` it gives the next states. With `rates` it gives
    the next values of the states after the plant's, followed by the values that are held for `dt`. Meanwhile the
    plant's states follow dx/dt = rates(x, held values).

    The fields from `n_delayed` on describe the loop, and no proof reads them. `controller` is the controller's own
    graph in real arithmetic, from (measurements, state) to (inputs, next state). `deployed` is the one in the loop,
    which also reads the roundings. A file holds neither, but may hold the `digest` of `deployed`, which generated
    C states too.
    """

    n_states: int
    n_plant_states: int = field(compare=False)  # it bears on a step only through the shape of `rates`
    parameters: Floats
    disturbances: Floats
    value_names: tuple[str, ...]
    graph: Graph
    rates: Graph | None = None
    dt: float | None = None
    n_roundings: int = 0
    is_narrow: bool = False
    n_delayed: int = field(default=0, compare=False)
    state_names: tuple[str, ...] = field(default=(), compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    digest: str = field(default="", compare=False)
    controller: Graph | None = field(default=None, compare=False)
    deployed: Graph | None = field(default=None, compare=False)
    guide: Graph | None = field(default=None, compare=False)
    description: Description | None = field(default=None, compare=False)

    @classmethod
    def of(cls, graph: Graph) -> ClosedLoop:
        """The loop x+ = graph(x)."""
        return cls(graph.n_inputs, graph.n_inputs, np.zeros((0, 2)), np.zeros((0, 2)), (), graph)

    @property
    def is_plain(self) -> bool:
        """Whether the loop is x+ = graph(x), with nothing uncertain and nothing between the samples."""
        return self.rates is None and not self.is_uncertain

    @property
    def nominal(self) -> Graph:
        """For searches, a map from state to next state: with each range's midpoint, no rounding, and Euler's step."""
        return self.graph if self.is_plain or self.guide is None else self.guide

    @cached_property
    def bare(self) -> ClosedLoop:
        """Without the graphs that no proof reads, to be sent to other processes."""
        return replace(self, controller=None, deployed=None, guide=None, description=None)

    @property
    def graphs(self) -> list[Graph]:
        return [self.graph] if self.rates is None else [self.graph, self.rates]

    @property
    def has_jumps(self) -> bool:
        nodes = (node for graph in self.graphs for node in graph.nodes)
        return any(isinstance(node, Activation) and not node.function.is_continuous for node in nodes)

    @property
    def is_disturbed(self) -> bool:
        """Whether any disturbance is more than a rounding of the controller's."""
        return len(self.disturbances) > self.n_roundings

    @property
    def is_uncertain(self) -> bool:
        return bool(len(self.parameters) or len(self.disturbances))


def identical(left: object, right: object) -> bool:
    """Whether two loops or graphs, or two of their parts, agree in structure and in every number that a proof reads."""
    if left is right or type(left) is not type(right):
        return left is right
    if isinstance(left, ClosedLoop | Graph | Node):
        return all(identical(getattr(left, f.name), getattr(right, f.name)) for f in fields(left) if f.compare)
    if isinstance(left, Nonlinearity) and isinstance(right, Nonlinearity):
        return left.parameters == right.parameters
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(identical, left, right))
    return np.array_equal(np.asarray(left), np.asarray(right))
