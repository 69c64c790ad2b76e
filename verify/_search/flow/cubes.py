"""Ever larger cubes about the core, each proved in few cells, for later tubes to end in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from verify._check.flow.proof import FlowProof
from verify._check.sets.boxes import cube
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.tuning import TUNING


def climb(propagation: Propagation, most: float) -> None:
    """Up to this half-width. The propagation gets a proof with more generators if that climbs much higher."""
    size = _climb(propagation, most, TUNING.cube_factors)
    settings = propagation.proof.loop.settings
    generators = min(TUNING.more_generators * settings.generators, TUNING.most_generators)
    if generators >= 1.5 * settings.generators and TUNING.wider_cube * size <= most:
        richer = propagation.with_settings(replace(settings, generators=generators))
        if _proves(richer, size) and _proves(richer, TUNING.wider_cube * size):
            propagation.proof = richer.proof
            _climb(propagation, most, TUNING.cube_factors[-2:])


def highest_cube(proof: FlowProof) -> float:
    """The half-width of the largest cube that is proved, or the core's."""
    assert proof.proved_core is not None
    cubes = [each.cells for each in proof.partitions if each.is_complete and not (each.timed or each.recursive)]
    return max(float(np.abs(cells.tree.box[: proof.loop.n]).max()) for cells in [proof.proved_core.cells, *cubes])


def _climb(propagation: Propagation, most: float, rungs: tuple[float, ...]) -> float:
    size = highest_cube(propagation.proof)
    for factor in rungs:
        while factor * size <= most and _proves(propagation, factor * size):
            size *= factor
    return size


def _proves(propagation: Propagation, size: float) -> bool:
    core = propagation.proof.proved_core
    assert core is not None
    return BranchAndBound(
        propagation, propagation.proof.open(core.cells.frame, cube(propagation.proof.loop.n, size))
    ).proves_at_once()
