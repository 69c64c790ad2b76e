"""Ever larger cubes about the core, each proved in few cells, for later tubes to end in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from verify._check.flow.proof import FlowProof
from verify._check.sets.boxes import cube
from verify._search.flow.refining import Effort, Refiner

_RUNGS = (64.0, 8.0, 2.0, 1.25)
# So many times the generators are worth their cost if they prove a cube this much wider.
_MORE_GENERATORS, _MOST_GENERATORS, _WORTHWHILE = 4, 768, 1.35


def climb(effort: Effort, most: float) -> None:
    """Up to this half-width. The effort gets a ledger with more generators if that climbs much higher."""
    size = _climb(effort, most, _RUNGS)
    settings = effort.proof.loop.settings
    generators = min(_MORE_GENERATORS * settings.generators, _MOST_GENERATORS)
    if generators >= 1.5 * settings.generators and _WORTHWHILE * size <= most:
        richer = effort.with_settings(replace(settings, generators=generators))
        if _proves(richer, size) and _proves(richer, _WORTHWHILE * size):
            effort.proof = richer.proof
            _climb(effort, most, _RUNGS[-2:])


def highest_cube(proof: FlowProof) -> float:
    """The half-width of the largest cube that is proved, or the core's."""
    assert proof.proved_core is not None
    cubes = [each.cells for each in proof.partitions if each.is_complete and not (each.timed or each.recursive)]
    return max(float(np.abs(cells.tree.box[: proof.loop.n]).max()) for cells in [proof.proved_core.cells, *cubes])


def _climb(effort: Effort, most: float, rungs: tuple[float, ...]) -> float:
    size = highest_cube(effort.proof)
    for factor in rungs:
        while factor * size <= most and _proves(effort, factor * size):
            size *= factor
    return size


def _proves(effort: Effort, size: float) -> bool:
    core = effort.proof.proved_core
    assert core is not None
    return Refiner(effort, effort.proof.open(core.cells.frame, cube(effort.proof.loop.n, size))).proves_at_once()
