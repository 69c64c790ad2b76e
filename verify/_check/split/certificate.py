"""What a certificate of the split method holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_sa._shared import Floats, Graph, Polynomial
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification

# Holds the memory that the cells of a certificate take to about 2 GB.
MOST_CUTS = 2**24


@dataclass(frozen=True, eq=False)
class Candidate:
    """The region of the split method, in coordinates xi with x = equilibrium + frame @ xi.

    It holds the states whose trajectories keep, for `steps` states, xi in `box`, x in `bounds` and W(xi) at or
    below `level`. The claim is that the next state after those lies in both boxes too, at a lower W than the first.
    `core` only tells the checker how to go about it.
    """

    equilibrium: Floats
    frame: Floats
    box: Floats
    bounds: Floats
    lyapunov: Polynomial
    steps: int
    level: float = 1.0
    core: float = 1.0


@dataclass(frozen=True, eq=False)
class SplitCertificate:
    """A claim, with the bisections of its box and of its core's faces that make each cell small enough to settle."""

    graph: Graph
    candidate: Candidate
    cuts: NDArray[np.uint8]
    core_cuts: NDArray[np.uint8]

    @property
    def specification(self) -> Specification:
        return Specification.within(ClosedLoop.of(self.graph), self.candidate.bounds, self.candidate.equilibrium)

    @property
    def frame(self) -> Floats:
        return self.candidate.frame
