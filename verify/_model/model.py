"""A closed loop whose plant is uncertain, or follows its differential equation between the samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Activation, Floats, Graph


@dataclass(frozen=True, eq=False)
class Model:
    """One step of the loop, as a function of its states and of what is uncertain.

    The states are the plant's `n_plant_states`, then any delayed inputs, then the controller's. `parameters` are
    constant in time, and `disturbances` may change at every step; each has a row (low, high) for each value.
    The error in a noisy measurement is a disturbance, after the named ones. `names` label both kinds, in order.
    The last `n_roundings` disturbances, which have no names, stand for the controller's rounding errors.

    `graph` reads (states, parameters, disturbances). Without `rates` it gives the next states. With `rates` it gives
    the next values of the states after the plant's, followed by the values that are held for `dt`. Meanwhile the
    plant's states follow dx/dt = rates(x, held values).
    """

    n_states: int
    n_plant_states: int
    parameters: Floats
    disturbances: Floats
    names: tuple[str, ...]
    graph: Graph
    rates: Graph | None = None
    dt: float | None = None
    n_roundings: int = 0

    @classmethod
    def of(cls, graph: Graph) -> Model:
        """The loop x+ = graph(x)."""
        return cls(graph.n_inputs, graph.n_inputs, np.zeros((0, 2)), np.zeros((0, 2)), (), graph)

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
