"""What a certificate holds. Nothing in it is trusted, except that its graph is the loop in question."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_sa._graph.nodes import Floats, Graph
from torch_sa._polynomial import Monomials, Polynomial

# Holds the memory that the cells of a certificate take to about 2 GB.
MOST_CUTS = 2**24


class Rejected(Exception):
    """The checker could not confirm a claim."""


@dataclass(frozen=True, eq=False)
class Square:
    """The polynomial m' gram m, with m the basis monomials."""

    basis: Monomials
    gram: Floats


@dataclass(frozen=True, eq=False)
class Proof:
    """target = square + the sum of square * product of named inequalities + the sum of polynomial * named equality."""

    square: Square
    inequalities: tuple[tuple[tuple[str, ...], Square], ...] = ()
    equalities: tuple[tuple[str, Polynomial], ...] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates about an equilibrium: x = equilibrium + frame @ xi.

    The nonlinear part of each slot in `kept` becomes a variable of its own. With two `steps`, the neurons at the
    next state are lifted too.
    """

    equilibrium: Floats
    frame: Floats
    kept: tuple[int, ...] = ()
    steps: int = 1


@dataclass(frozen=True, eq=False)
class Domain:
    """The states with |xi - centre| <= radius whose x lies within `bounds`, an array of shape (n, 2)."""

    centre: Floats
    radius: float
    bounds: Floats


@dataclass(frozen=True, eq=False)
class Certificate:
    """The claim that `lyapunov` decreases on an invariant region, with a proof of each part.

    Without a domain the region is the whole space. With one it is {shape <= 1}, or {lyapunov <= 1} if there is
    no shape, and it is claimed to lie in the domain.
    """

    graph: Graph
    chart: Chart
    lyapunov: Polynomial
    shape: Polynomial | None
    domain: Domain | None
    proofs: Mapping[str, Proof]

    @property
    def gauge(self) -> Polynomial:
        """The polynomial that is at most 1 on a local region."""
        return self.lyapunov if self.shape is None else self.shape


@dataclass(frozen=True, eq=False)
class Claim:
    """The region of the split method, in coordinates xi with x = equilibrium + frame @ xi.

    It holds the states whose trajectories keep, for `steps` states, xi in `box`, x in `bounds` and gauge(xi) at or
    below `level`. The claim is that the next state after those lies in both boxes too, at a lower gauge than the first.
    `error_axes` and `core` only tell the checker how to go about it.
    """

    equilibrium: Floats
    frame: Floats
    error_axes: Floats
    box: Floats
    bounds: Floats
    gauge: Polynomial
    steps: int
    level: float = 1.0
    core: float = 1.0


@dataclass(frozen=True, eq=False)
class Tiling:
    """A claim, with the bisections of its box and of its core's faces that make each cell small enough to settle."""

    graph: Graph
    claim: Claim
    cuts: NDArray[np.uint8]
    core_cuts: NDArray[np.uint8]
