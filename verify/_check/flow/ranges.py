"""Proved limits on a quantity over boxes of states."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._check.engine.lowering.program import MOST_STATES
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.sets.boxes import cube
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification


def ranges_over(quantity: Graph, boxes: Floats) -> Floats:
    """A row (low, high) for each box, and the whole line where the quantity is not proved to be defined.

    It is the first state after one step of a loop that sets every state to the quantity.
    """
    n = quantity.n_inputs
    if n > MOST_STATES:
        return cube(len(boxes), math.inf)
    model = ClosedLoop.of(Graph(n, quantity.nodes, quantity.outputs.repeat(n)))
    loop = FlowLoop(
        Specification.within(model, cube(n, math.inf)), Settings(4 * n, np.eye(n), boxes[0].mean(axis=1), 0, 1)
    )
    test = replace(loop.tubes(loop.identity, [], earliest=1), rows=2)
    hulls = (test(box.T[None]).hull for box in boxes)
    return np.array([hull[1, 0] if len(hull) == 2 else [-math.inf, math.inf] for hull in hulls])
