"""Simulated trajectories of a loop, for its picture. Nothing here is a proof."""

from __future__ import annotations

import time
from dataclasses import dataclass
from enum import Enum

import numpy as np

from torch_sa._shared import Floats
from verify._simulation.rollouts import Rollout, Scenarios, Simulator

_STRIDE, _MOST_STEPS, _MOST_SECONDS = 25, 30_000, 3.0
# In widths of the view: how near counts as arrived, how far as gone for good, and how short a step as at rest.
_ARRIVED, _GONE, _AT_REST = 1e-4, 1e6, 1e-12


class Fate(Enum):
    CONVERGES = "converges"
    SETTLES = "settles"
    FAILS = "does not converge"
    UNDECIDED = "undecided"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The shown states, one row a step."""

    path: Floats
    fate: Fate


def simulate(
    step: Simulator, starts: Floats, goal: Floats | None, shown: list[int], widths: Floats, *, varies: bool
) -> list[Trajectory]:
    """Follow each start until it stays in the box `goal`, runs away or rests elsewhere, or the time is up.

    `widths` are those of the view along the shown states. Any other state is measured by how far it has moved.
    What is uncertain takes extreme values if it `varies`, and else the middle of its range.
    """
    paths, fates = [[start[None, shown]] for start in starts], [Fate.UNDECIDED] * len(starts)
    scales = np.zeros_like(starts)
    scales[:, shown] = widths
    scenarios = Scenarios(step.model, len(starts), np.random.default_rng(0)) if varies else None
    arrival = (
        Fate.SETTLES
        if varies and step.model.is_uncertain and goal is not None and np.ptp(goal, axis=1).any()
        else Fate.CONVERGES
    )
    is_disturbed = varies and bool(len(step.model.disturbances))
    rollout, begun = Rollout(step, starts, scenarios), time.monotonic()
    for _ in range(_MOST_STEPS // _STRIDE):
        rows, passed = rollout.rows, rollout.advance(_STRIDE)[1:]
        with np.errstate(all="ignore"):
            scales = np.maximum(scales, np.abs(passed - starts[rows]).max(axis=0))
            scales[:, shown] = widths
            converges, fails = _verdicts(passed, goal, scales, shown, is_disturbed)
        for column, row in enumerate(rows):
            paths[row].append(passed[:, column, shown])
            fates[row] = arrival if converges[column] else Fate.FAILS if fails[column] else Fate.UNDECIDED
        rollout.keep(going := ~(converges | fails))
        scales = scales[going]
        if not going.any() or time.monotonic() - begun > _MOST_SECONDS:
            break
    return [Trajectory(np.concatenate(path), fate) for path, fate in zip(paths, fates, strict=True)]


def _verdicts(
    passed: Floats, goal: Floats | None, scales: Floats, shown: list[int], is_disturbed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which trajectories stayed in the goal for all these steps, and which will never get there."""
    is_gone = ~np.isfinite(passed[-1]).all(axis=-1) | (np.abs(passed[-1] - passed[0]) > _GONE * scales)[:, shown].any(
        -1
    )
    # Without disturbances, coming back to the same state, at once or after a short cycle, means doing so for ever.
    repeats = (np.abs(passed[:-1] - passed[-1]) <= _AT_REST * scales).all(axis=-1).any(axis=0)
    if goal is None:
        return np.zeros_like(is_gone), is_gone
    near = _ARRIVED * scales + 1e-12 * np.abs(goal).max(axis=1)
    converges = (np.abs(passed - np.clip(passed, *goal.T)) <= near).all(axis=(0, 2)) & ~is_gone
    return converges, is_gone | (repeats & (not is_disturbed))
