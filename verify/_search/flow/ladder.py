"""Ever larger cubes about the core, each proved in few cells, for later tubes to end in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from verify._check.sets.boxes import cube
from verify._search.flow.refining import Effort, Refiner

_RUNGS = (64.0, 8.0, 2.0, 1.25)
# So many times the generators are worth their cost if they prove a cube this much wider.
_MORE_GENERATORS, _MOST_GENERATORS, _WORTHWHILE = 4, 768, 1.35


def climb(effort: Effort, most: float) -> float:
    """Returns the last cube's half-width. The effort gets a ledger with more generators if that climbs much higher."""
    size = _climb(effort, most)
    settings = effort.proof.loop.settings
    generators = min(_MORE_GENERATORS * settings.generators, _MOST_GENERATORS)
    if generators < 1.5 * settings.generators or _WORTHWHILE * size > most:
        return size
    richer = effort.with_settings(replace(settings, generators=generators))
    if not (_proves(richer, size) and _proves(richer, _WORTHWHILE * size)):
        return size
    effort.proof = richer.proof
    return _climb(effort, most, _WORTHWHILE * size)


def _climb(effort: Effort, most: float, size: float | None = None) -> float:
    core = effort.proof.proved_core
    assert core is not None
    rungs = _RUNGS[-2:] if size else _RUNGS
    size = size or float(np.abs(core.cells.tree.box[: effort.proof.loop.n]).max())
    for factor in rungs:
        while factor * size <= most and _proves(effort, factor * size):
            size *= factor
    return size


def _proves(effort: Effort, size: float) -> bool:
    core = effort.proof.proved_core
    assert core is not None
    return Refiner(effort, core.cells.frame, cube(effort.proof.loop.n, size)).proves_at_once()
