"""Ever larger cubes about the core, each proved in few cells, for later tubes to end in."""

from __future__ import annotations

from functools import partial

import numpy as np

from verify._check.flow.certificate import Settings
from verify._check.flow.proof import FlowProof
from verify._check.sets.boxes import cube
from verify._search.flow.accuracy import Trial
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.tuning import TUNING


def climb(propagation: Propagation, most: float) -> None:
    """Up to this half-width. The propagation gets a proof with finer settings if those are worth their work."""
    size, core = _climb(propagation, most, TUNING.cube_factors), propagation.proof.proved_core
    if core and TUNING.cube_factors[-1] * size <= most:
        trial = Trial(propagation, core.cells.frame, partial(cube, propagation.proof.loop.n), most, timed=False)
        _refine(propagation, trial.finer_settings(size), size, most)


def climb_for_a_box(propagation: Propagation, most: float, share: float) -> None:
    """`climb`, with the settings that suit this share of the initial box. Without a core there are no cubes."""
    loop, core = propagation.proof.loop, propagation.proof.core
    size = _climb(propagation, most, TUNING.cube_factors) if core else 0.0
    if core or loop.specification.last_timed_step >= TUNING.fast_loop:
        trial = Trial(propagation, loop.identity, loop.specification.shrunk, share, timed=True)
        _refine(propagation, trial.finer_settings(share), size, most)


def _refine(propagation: Propagation, settings: Settings | None, size: float, most: float) -> None:
    """The new proof takes the place of the old only if it has the cube of this size too."""
    if settings:
        finer = propagation.with_settings(settings)
        if not size or size <= highest_cube(finer.proof) or _proves(finer, size):
            propagation.proof = finer.proof
            if size:
                _climb(propagation, most, TUNING.cube_factors[-2:])


def highest_cube(proof: FlowProof) -> float:
    """The half-width of the largest cube that is proved, or the core's."""
    assert proof.proved_core is not None
    cubes = [each.cells for each in proof.partitions if each.is_complete and not (each.timed or each.recursive)]
    loop, core = proof.loop, proof.proved_core
    size = float(np.abs(core.cells.tree.box[: loop.n]).max())
    for _ in range(TUNING.most_shrinkings if core.region else 0):  # such a core need not fill its box
        if core.cells.tree.covers(np.r_[cube(loop.n, size), loop.model.parameters]):
            break
        size *= TUNING.shrinking
    return max([size, *(float(np.abs(cells.tree.box[: loop.n]).max()) for cells in cubes)])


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
