"""What simulation shows of a loop over a long time, with no equilibrium to go by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.counters import counted
from verify._check.flow.tubes import LONGEST
from verify._check.sets.boxes import over_all_steps, widen
from verify._model.specification import Specification
from verify._search.flow.tuning import TUNING
from verify._simulation.rollouts import Rollout, Scenarios, Simulator, simulator_for
from verify._work import pay, spent

_STARTS, _FIRST_STEPS, _NUDGED_STEPS, _POINTS = 32, 32, 2048, 7


@dataclass(frozen=True, eq=False)
class Survey:
    """Trajectories from the initial box over so many `steps`, which stay within `hull`.

    `lasting` has each one's own hull over the second half, and `last` its last state. Each side of their box has
    `moved` so far since the quarter before. If it `is_steady`, that is little, and is not the start of a slow drift.
    `points` are some of their states, from first to last.
    """

    step: Simulator
    steps: int
    hull: Floats
    lasting: Floats
    last: Floats
    moved: Floats
    points: Floats
    is_steady: bool
    is_whole: np.ndarray

    @classmethod
    def of(cls, specification: Specification, is_calm: bool = False) -> Survey:
        """If it `is_calm`, each uncertain value keeps the middle of its range."""
        model, rng, (low, high) = specification.model, np.random.default_rng(0), specification.initial.T
        starts = low + np.clip(2 * rng.random((_STARTS, len(low))) - 0.5, 0, 1) * (high - low)
        grains = counted(specification).grains
        step = simulator_for(model, starts[:8], TUNING.most_substeps)
        rollout, end = (
            Rollout(step, starts, None if is_calm else Scenarios(model, _STARTS, rng)),
            spent() + TUNING.survey_work,
        )
        hull, lasting, points = over_all_steps(_hulls(starts)), _hulls(starts), [starts[0]]
        steps, is_steady, most = 0, False, specification.steps or LONGEST // 4
        moved, middles = np.zeros(len(low)), list[Floats]()
        while not is_steady and steps < most and spent() < end:
            more, before = min(max(steps, _FIRST_STEPS), most - steps), over_all_steps(lasting)
            lasting, taken = _followed(rollout, more)
            widen(hull, over_all_steps(lasting))
            steps, points = steps + taken, [*points, *rollout.states[len(points) % _STARTS :][:3]]
            moved, middles = np.abs(over_all_steps(lasting) - before).max(axis=1), [*middles, lasting.mean(axis=2)]
            if taken < more:
                break
            if steps > 2 * _FIRST_STEPS and (moved <= TUNING.steady * np.ptp(hull, axis=1)).all():
                is_steady = not _is_creeping(np.array(middles[-3:]))
        chosen = np.array(points)[np.linspace(0, len(points) - 1, _POINTS).astype(int)]
        return cls(step, steps, hull, lasting, rollout.states, moved, chosen, is_steady, grains > 0)

    @property
    def scales(self) -> Floats:
        """How far each state ranges. One that stays put is given a small share of its size."""
        widths, sizes = np.ptp(self.hull, axis=1), np.abs(self.hull).max(axis=1)
        return np.where(widths > 1e-9 * sizes, widths, np.where(sizes > 0, 1e-3 * sizes, 1.0))

    @property
    def keeps_moving(self) -> bool:
        """Whether some trajectory is seen to go on swinging."""
        return self.is_steady and bool((np.ptp(self.lasting, axis=2) > 2 * TUNING.steady * self.scales).any())

    @property
    def drifting(self) -> int | None:
        """The state whose range moved furthest, if the loop is not steady."""
        return None if self.is_steady else int((self.moved / self.scales).argmax())

    @property
    def lasting_widths(self) -> Floats:
        return np.ptp(over_all_steps(self.lasting), axis=1)

    def is_conservative(self) -> bool:
        """Whether most trajectories, once nudged, stay about that far from where they would have been.

        A slow mode looks the same at first, so the time is doubled for as long as that is cheap.
        """
        if not self.is_steady:
            return False
        nudges = TUNING.steady * self.scales * ~self.is_whole * np.random.default_rng(0).normal(size=self.last.shape)
        rollout, end = Rollout(self.step, np.r_[self.last, self.last + nudges]), spent() + TUNING.survey_work / 4

        def distances(steps: int) -> Floats:
            plain, nudged = np.split(_followed(rollout, steps)[0], 2)
            return (np.abs(plain - nudged).max(axis=2) / self.scales).max(axis=1)

        distances(self.steps // 2)
        before, steps = distances(self.steps // 2), self.steps
        while True:
            after = distances(steps)
            is_kept = ((after > 0.05 * TUNING.steady) & (np.abs(after - before) < 0.1 * before)).mean() > 0.6
            if not is_kept or steps >= _NUDGED_STEPS or spent() > end:
                return bool(is_kept)
            before, steps = after, 2 * steps


def _is_creeping(middles: Floats) -> bool:
    """Whether, on most trajectories, a state went on in the same way in the last and longer of three spans of time."""
    before, after = np.diff(middles, axis=0)
    is_further = (np.sign(before) == np.sign(after)) & (np.abs(after) > 1.2 * np.abs(before))
    return bool(((is_further & (np.abs(after) > 1e-9 * np.abs(middles[-1]))).mean(axis=0) > 0.7).any())


def _hulls(states: Floats) -> Floats:
    return np.stack([states, states], axis=-1)


def _followed(rollout: Rollout, steps: int) -> tuple[Floats, int]:
    """Each trajectory's hull, and the steps taken, which are fewer if one overflows or is undefined."""
    hulls = _hulls(rollout.states)
    for taken in range(steps):
        pay(3e4)
        before, states = rollout.advance()
        if not np.abs(states).max() < 1e100:
            rollout.states = before
            return hulls, taken
        widen(hulls, _hulls(states))
    return hulls, steps
