"""Simulated trajectories of a loop, for its picture. Nothing here is a proof."""

from __future__ import annotations

import time
from dataclasses import dataclass
from enum import Enum

import numpy as np

from torch_sa._shared import Floats, Graph

_STRIDE, _MOST_STEPS, _MOST_SECONDS = 25, 30_000, 3.0
# In widths of the view: how near counts as arrived, how far as gone for good, and how short a step as at rest.
_ARRIVED, _GONE, _AT_REST = 1e-4, 1e6, 1e-12


class Fate(Enum):
    CONVERGES = "converges"
    FAILS = "does not converge"
    UNDECIDED = "undecided"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The shown states, one row a step."""

    path: Floats
    fate: Fate


def simulate(
    graph: Graph, starts: Floats, equilibrium: Floats | None, shown: list[int], widths: Floats
) -> list[Trajectory]:
    """Follow each start until it reaches the equilibrium, runs away or rests elsewhere, or the time is up.

    `widths` are those of the view along the shown states. Any other state is measured by how far it has moved.
    """
    paths, fates = [[start[None, shown]] for start in starts], [Fate.UNDECIDED] * len(starts)
    rows, states, scales = np.arange(len(starts)), starts, np.zeros_like(starts)
    scales[:, shown] = widths
    begun = time.monotonic()
    for _ in range(_MOST_STEPS // _STRIDE):
        passed = _passed(graph, states)
        with np.errstate(all="ignore"):
            scales = np.maximum(scales, np.abs(passed - starts[rows]).max(axis=0))
            scales[:, shown] = widths
            converges, fails = _verdicts(passed, equilibrium, scales, shown)
        for column, row in enumerate(rows):
            paths[row].append(passed[:, column, shown])
            fates[row] = Fate.CONVERGES if converges[column] else Fate.FAILS if fails[column] else Fate.UNDECIDED
        going = ~(converges | fails)
        rows, states, scales = rows[going], passed[-1, going], scales[going]
        if not len(rows) or time.monotonic() - begun > _MOST_SECONDS:
            break
    return [Trajectory(np.concatenate(path), fate) for path, fate in zip(paths, fates, strict=True)]


def _passed(graph: Graph, states: Floats) -> Floats:
    """The next states, with the step as the first axis."""
    passed = [graph(states)]
    while len(passed) < _STRIDE:
        passed.append(graph(passed[-1]))
    return np.stack(passed)


def _verdicts(
    passed: Floats, equilibrium: Floats | None, scales: Floats, shown: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Which trajectories stayed at the equilibrium for all these steps, and which will never get there."""
    is_gone = ~np.isfinite(passed[-1]).all(axis=-1) | (np.abs(passed[-1] - passed[0]) > _GONE * scales)[:, shown].any(
        -1
    )
    # Coming back to the same state, at once or after a short cycle, means doing so for ever.
    repeats = (np.abs(passed[:-1] - passed[-1]) <= _AT_REST * scales).all(axis=-1).any(axis=0)
    if equilibrium is None:
        return np.zeros_like(is_gone), is_gone
    near = _ARRIVED * scales + 1e-12 * np.abs(equilibrium)
    converges = (np.abs(passed - equilibrium) <= near).all(axis=(0, 2)) & ~is_gone
    return converges, is_gone | repeats
