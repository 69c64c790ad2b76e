"""What a certificate of the lifted method holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Graph, Monomials, Polynomial
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification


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
class LiftedCertificate:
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
    def specification(self) -> Specification:
        everywhere = np.tile([-np.inf, np.inf], (self.graph.n_inputs, 1))
        return Specification.within(
            ClosedLoop.of(self.graph), everywhere if self.domain is None else self.domain.bounds, self.chart.equilibrium
        )

    @property
    def frame(self) -> Floats:
        return self.chart.frame

    @property
    def level_function(self) -> Polynomial:
        """The polynomial that is at most 1 on a local region."""
        return self.lyapunov if self.shape is None else self.shape
