"""What stands in the way of the flow method: the loop, one value of a parameter, or the question itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._model import wording
from verify._model.specification import Specification
from verify._search import reasons
from verify._search.flow.dynamics import Dynamics
from verify._search.instability import ON_THE_CIRCLE, spectrum_at
from verify._simulation.rollouts import Rollout, Scenarios, Simulator

# Shares of the states' scales: a difference for a slope, a step that counts as rest, and less than any terminal set.
_NUDGE, _AT_REST, _BESIDE = 1e-6, 1e-11, 1e-10
_SCENARIOS, _STAGES, _NEWTON_STEPS = 32, 4, 8
# A terminal set is at least about this many times as wide as the lasting excursions.
_ROOM = 1.1
# So many trajectories are searched, for so many steps, for a state at which something is undefined.
_STARTS, _STEPS = 64, 200


def instability(dynamics: Dynamics) -> str | None:
    """Why a search would be in vain: the equilibrium is marginal or unstable, perhaps only for some parameters."""
    model, middle = dynamics.model, dynamics.step.ranges.mean(axis=1)
    if model.has_jumps:
        return None
    spectrum = None if dynamics.is_stable else spectrum_at(model, dynamics.centre, middle)
    if spectrum and spectrum.radius >= 1 - ON_THE_CIRCLE:
        return reasons.not_contracting(spectrum, wording.parameter_values(model, middle))
    for state, reason in _unstable(dynamics, *_equilibria(dynamics, len(model.parameters))):
        # Beside one that moves, the loop may still settle in a small box.
        if np.array_equal(state, dynamics.centre) or not np.abs(dynamics.excursions).max() < 1:
            return reason
    return None


def _unstable(dynamics: Dynamics, states: Floats, values: Floats, radii: Floats) -> Iterator[tuple[Floats, str]]:
    """The most unstable of these equilibria first, each with its reason."""
    middle = dynamics.step.ranges.mean(axis=1)
    for row in np.argsort(-radii)[: min(4, np.count_nonzero(radii > 1))]:
        spectrum = spectrum_at(dynamics.model, states[row], np.r_[values[row], middle[values.shape[1] :]])
        if spectrum and spectrum.is_unstable:
            yield states[row], reasons.not_contracting(spectrum, wording.named_values(dynamics.model, values[row]))


@np.errstate(all="ignore")
def _equilibria(dynamics: Dynamics, count: int) -> tuple[Floats, Floats, Floats]:
    """The equilibrium, continued from the nominal one to many constant choices of the first `count` uncertain values.

    Returns the states, those choices, and rough spectral radii, which are NaN where it was lost.
    """
    model, step, scales, n = dynamics.model, dynamics.step, dynamics.scales, len(dynamics.centre)
    middle = step.ranges.mean(axis=1)
    if not count:
        return np.zeros((0, n)), np.zeros((0, 0)), np.zeros(0)
    targets = np.tile(middle, (_SCENARIOS, 1))
    targets[:, :count] = Scenarios(model, _SCENARIOS, np.random.default_rng(0)).values[:, :count]
    states, rest = np.tile(dynamics.centre, (_SCENARIOS, 1)), _AT_REST + 1e-14 * np.abs(dynamics.centre) / scales

    def slopes(values: Floats) -> tuple[Floats, Floats]:
        probes = states[:, None] + _NUDGE * scales * np.eye(n + 1, n, -1)
        moved = step(probes, values.repeat(n + 1, axis=0))
        jacobians = ((moved[:, 1:] - moved[:, :1]) / (_NUDGE * scales)).transpose(0, 2, 1)
        return (moved[:, 0] - states) / scales, np.nan_to_num(jacobians, posinf=0, neginf=0)

    for stage in reversed(range(_STAGES)):
        values = targets + (middle - targets) * stage / _STAGES
        for _ in range(_NEWTON_STEPS):
            if not (np.abs(step(states, values) - states) / scales > rest).any():
                break
            defects, jacobians = slopes(values)
            states = states + scales * (np.linalg.pinv(np.eye(n) - jacobians) @ defects[..., None])[..., 0]
    defects, jacobians = slopes(targets)
    radii = np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
    return states, targets[:, :count], np.where((np.abs(defects) <= rest).all(axis=1), radii, np.nan)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Sentences about one question."""

    specification: Specification

    def limit_at_the_equilibrium(self, dynamics: Dynamics) -> str | None:
        """A limit that no neighbourhood of the equilibrium keeps."""
        centre = dynamics.centre
        if dynamics.is_on_a_jump or not np.allclose(dynamics.step(centre), centre, 1e-12, _BESIDE * dynamics.scales):
            return None
        moves = np.diag(np.maximum(_BESIDE * dynamics.scales, 4 * np.spacing(np.abs(centre))))
        for place, states in ("at", centre[None]), ("just beside", centre + np.r_[moves, -moves]):
            if fault := self._fault(states, np.inf):
                return reasons.limit_at_the_equilibrium(fault, place, centre)
        return None

    def no_terminal_set(self, dynamics: Dynamics) -> str:
        """Why the search for a terminal set may have failed."""
        model, n = dynamics.model, len(dynamics.centre)
        states, values, radii = _equilibria(dynamics, len(model.value_names))
        for _, reason in _unstable(dynamics, states, values, radii):
            return reason
        for row in np.flatnonzero(np.isnan(radii))[: 0 if model.has_jumps else 1]:
            return reasons.equilibrium_lost(wording.named_values(model, values[row]))
        for row in np.flatnonzero(~np.isnan(radii)):
            if fault := self._fault(states[row, None], np.inf, values[row]):
                case = wording.named_values(model, values[row])
                return reasons.limit_at_the_equilibrium(fault, "at", states[row], case)
        excursions, frame = dynamics.excursions, dynamics.frame(follows_parameters=True)
        if 0 < np.abs(excursions).max() < 1e3:
            sides = np.r_[_ROOM * excursions, model.parameters]
            corners = np.where(np.random.default_rng(0).random((256, len(sides))) < 0.5, *sides.T)
            cases = np.c_[corners[:, n:], np.tile(model.disturbances.mean(axis=1), (len(corners), 1))]
            if fault := self._fault(frame.states(corners)[:, :n], np.inf, cases):
                return reasons.limit_near_the_excursions(fault)
        return reasons.no_terminal_set(model.is_uncertain)

    def undefined(self, step: Simulator) -> str | None:
        """A simulated state from the initial box at which a requirement, or the loop's next step, is undefined."""
        specification, rng = self.specification, np.random.default_rng(0)
        low, high = specification.initial.T
        states = low + np.clip(2 * rng.random((_STARTS, len(low))) - 0.5, 0, 1) * (high - low)
        rollout = Rollout(step, states, scenarios := Scenarios(specification.model, _STARTS, rng))
        for now in range(min(specification.steps or _STEPS, _STEPS) + 1):
            if not np.abs(states).max() < 1e30:
                break
            for limit in specification.limits:
                if limit.first <= now <= limit.last:
                    for state in states[~np.isfinite(specification.measure(limit, states, scenarios.values))][:1]:
                        return reasons.undefined_requirement(limit.name, state, now)
            before, states = rollout.advance()
            for state in before[np.isnan(states).any(axis=1) & (now != specification.steps)][:1]:
                return reasons.undefined_step(state, now)
        return None

    def simulated_failure(self, step: Simulator, start: Floats, values: Floats, breach: int | None) -> str:
        """The trajectory under these `values`, which repeat, breaks a limit by step `breach`, or else never arrives."""
        states, fault = start[None], self._fault(start[None], 0, values[0])
        for now in range(breach or 0):
            sampled, held = states, values[now % len(values)]
            *between, states = step.path(sampled, held)
            if between and now + 1 == breach:
                fault = self._fault(np.concatenate(between), now + 0.5, held, sampled)
        if breach:
            fault = self._fault(states, breach, values[breach % len(values)]) or fault
        origin = self._trajectory(start, values[0])
        if breach is not None:
            return f"in simulation, {origin} comes to where {fault or 'a limit is broken'}, at step {breach}"
        fate = (
            "overflows or becomes undefined"
            if self.specification.steps
            else "was not seen to come near the equilibrium"
        )
        return f"in simulation, {origin} {fate}"

    def counterexample(self, start: Floats, parameters: Floats, limit: int, breach: int) -> str:
        broken = wording.limit_named(self.specification, limit, self.specification.model.state_names)
        return f"counterexample: {self._trajectory(start, parameters)} breaks {broken} by step {breach}"

    def _trajectory(self, start: Floats, values: Floats) -> str:
        case = wording.parameter_values(self.specification.model, values)
        return f"the trajectory from {wording.point(start, self.specification.initial)}" + f" with {case}" * bool(case)

    def _fault(
        self, states: Floats, now: float, uncertain: Floats | None = None, sampled: Floats | None = None
    ) -> str | None:
        """The first limit that is broken or undefined at one of these states, at this step."""
        specification = self.specification
        low, high = specification.bounds.T
        verdicts = ["broken" * is_broken for is_broken in ((states < low) | (states > high)).any(axis=0).tolist()]
        for limit in specification.limits:
            is_due = limit.first <= now <= limit.last
            values = specification.measure(limit, states, uncertain, sampled) if is_due else np.zeros(0)
            is_broken = bool(((values < limit.low) | (values > limit.high)).any())
            verdicts.append("broken" * is_broken if np.isfinite(values).all() else "undefined")
        for low, high in specification.avoid.transpose(0, 2, 1):
            verdicts.append("broken" * bool(((low <= states) & (states <= high)).all(axis=1).any()))
        for index in np.flatnonzero(list(map(bool, verdicts)))[:1]:
            return f"{wording.limit_named(specification, index, specification.model.state_names)} is {verdicts[index]}"
        return None
