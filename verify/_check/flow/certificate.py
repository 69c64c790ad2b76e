"""What a certificate of the flow method holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_sa._shared import Floats
from verify._check.certificate import Certificate
from verify._check.flow.grid import Grid
from verify._check.sets.tree import Cuts
from verify._check.small_gain.conditions import SmallGain
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class Settings:
    """How the engine goes about it. No proof rests on these.

    It keeps so many `generators` for errors, and merges those that are smallest by `metric`. It is tightest near the
    `typical` state, integrates in so many `substeps`, and follows no tube beyond `longest` steps.
    A core without cones takes the typical state for its equilibrium. For `ellipsoid` and `leap`, see `Accuracy`.
    """

    generators: int
    metric: Floats
    typical: Floats
    substeps: int
    longest: int
    ellipsoid: bool = False
    leap: float = 0.0


@dataclass(frozen=True, eq=False)
class Paving:
    """Cells of `box` times the parameters' ranges, in coordinates xi with x = origin + frame @ (xi, parameters).

    Each cell has a rank: 0 if nothing is claimed of it, and else its place in the order of proof. `work` is about the
    steps that their tubes take in all. If the cells are `timed`, their tubes keep the limits that have a span of time.
    If they are `recursive`, a tube may end in cells of lower rank in this paving, and not only in earlier pavings.
    """

    origin: Floats
    frame: Floats
    box: Floats
    cuts: Cuts
    ranks: NDArray[np.uint32]
    work: int
    timed: bool = False
    recursive: bool = False


@dataclass(frozen=True, eq=False)
class Convergence:
    """Cells that show convergence within the core.

    Without `steps` they are cones about the `equilibrium`, which no uncertain value moves. With `steps`, the loop over
    so many is a contraction on them.
    """

    equilibrium: Floats
    cuts: Cuts
    work: int
    steps: int | None = None


@dataclass(frozen=True, eq=False)
class Core:
    """Cells to which the loop returns again and again. `settling` steps after any visit it is within `settles_in`.

    With `small_gain` the cells need not return: their tubes end in that terminal set, as any other tube may. If it
    contracts and there is no `settles_in`, the loop converges to the equilibrium at the typical state.

    With `region` they need not return either: they lie in the region of that certificate, which says how the loop ends.
    """

    paving: Paving
    convergence: Convergence | None
    settling: int = 0
    settles_in: Floats | None = None
    small_gain: SmallGain | None = None
    region: Certificate | None = None


@dataclass(frozen=True, eq=False)
class FlowCertificate:
    """A region for `verify`."""

    specification: Specification
    settings: Settings
    core: Core
    pavings: tuple[Paving, ...]


@dataclass(frozen=True, eq=False)
class Counterexample:
    """A start, the parameters, and the disturbances at each step, under which a limit is broken."""

    start: Floats
    parameters: Floats
    disturbances: Floats


@dataclass(frozen=True, eq=False)
class ReachCertificate:
    """An answer of `reach`: that the specification holds from `box`, and that it fails from the counterexample.

    With a `grid`, a cell map proves the limits. A core and pavings are then needed only to show convergence.
    """

    specification: Specification
    settings: Settings
    core: Core | None
    pavings: tuple[Paving, ...]
    box: Floats | None
    counterexample: Counterexample | None
    grid: Grid | None = None
