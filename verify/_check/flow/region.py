"""The region of a certificate of the flow method. S is the union of its proved cells, and of all trajectories from a
terminal set by small gain or from another method's region, if it has one.

Without uncertainty the region holds the states whose trajectories stay in S and within the bounds. With it, every
proved tube keeps the bounds, and the region holds the states that lie in S for all values of the parameters.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map, Rejected
from verify._check.engine.reach.limits import NO_LIMITS
from verify._check.flow.certificate import FlowCertificate, Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.tubes import LONGEST, TubeTest
from verify._check.meter import spend
from verify._check.region import Ending, Region, units_to_simulate
from verify._check.sets.boxes import are_within, cube
from verify._check.sets.cells import Cells, are_held
from verify._check.sets.draws import Draws
from verify._check.sets.terminal import TerminalSet, packed
from verify._model.specification import Specification
from verify._simulation.geometry import directions
from verify._simulation.rollouts import Rollout, simulator_for
from verify._work import pay

# The volume is sampled to the first relative error while the work allows, and to the second in any case. That work is a
# share of the proof's, and at least so many units.
_SAMPLES, _MOST_SAMPLES, _FINE, _ROUGH = 2048, 2**16, 0.003, 0.1
_SAMPLING_SHARE, _LEAST_SAMPLING = 0.02, 2e8
_FEWEST_SAMPLES, _BATCH_WORK = 256, 6e10
_HALVINGS = 60
# Looking up the states of so many steps in one call is far cheaper than step by step.
_STEPS_AT_ONCE = 16
# V is summed until a term is this share of the first. A slow mode adds many such terms, which must not outweigh it.
_NEGLIGIBLE = 1e-9


def loop_of(specification: Specification, settings: Settings) -> FlowLoop:
    """Tubes may leave the bounds if the region's own definition keeps to them."""
    model = specification.model
    bounds = specification.bounds if model.is_uncertain else cube(model.n_states, math.inf)
    return FlowLoop(Specification.within(model, bounds), settings)


def check_flow(certificate: FlowCertificate, mapper: Map) -> FlowRegion:
    proof = FlowProof(loop_of(certificate.specification, certificate.settings), certificate.core, mapper)
    proof.replay(certificate.pavings)
    return FlowRegion(proof, certificate.specification)


class FlowRegion(Region):
    """The region of a proof's cells as they are now. V is the sum of |xi|^2 along the whole trajectory."""

    def __init__(self, proof: FlowProof, specification: Specification) -> None:
        self.proof, core, self._loop = proof.snapshot(), proof.proved_core, proof.loop
        self._model, n = self._loop.model, self._loop.n
        if core is None or not (core.ending is Ending.EQUILIBRIUM or self._model.is_uncertain):
            raise Rejected("a loop without uncertainty must be proved to converge")
        if not are_within(specification.equilibrium, core.hull):
            raise Rejected("the core is about another equilibrium")
        self.inner = core.region
        if self.inner and not self.inner.contains(specification.equilibrium[None])[0]:
            raise Rejected("the core's region is about another equilibrium")
        if self.inner and not are_within(core.hull.T, specification.bounds).all():
            raise Rejected("the core's region does not keep the bounds")
        super().__init__(core.equilibrium, core.cells.frame.matrix[:, :n], specification.bounds)
        self.settles_in, self.ending, self._core = core.settles_in, core.ending, core
        self._cells = [core.cells, *self.proof.proved_cells()]
        self._step = simulator_for(self._model, self.states(0.3 * directions(n, 16)), self._loop.settings.substeps)
        steps = sum(partition.work for partition in proof.partitions)
        self._simulated, self._sampling_units = (
            0.0,
            max(_SAMPLING_SHARE * steps * self._test_of_starts.units, _LEAST_SAMPLING),
        )
        self._longest = self._loop.settings.longest * len(self._cells)
        self._starts: list[TerminalSet] = [core.kept.starts] if core.kept else [core.cells] * bool(self.inner)
        if not self._model.is_uncertain:
            self._terminal_set = self._find_terminal_set()

    def _surely_contains(self, states: Floats) -> np.ndarray:
        inside = self.inner.contains(states) if self.inner else np.zeros(len(states), dtype=bool)
        inside[~inside] = self._is_proved_by_cells(states[~inside])
        return inside

    def _is_proved_by_cells(self, states: Floats) -> np.ndarray:
        parameters = np.tile(self._model.parameters.T, (len(states), 1, 1))
        cells = np.concatenate([np.stack([states, states], axis=1), parameters], axis=-1)
        if self._model.is_uncertain:
            return self._test_of_starts(cells).hold
        inside = np.zeros(len(states), dtype=bool)
        likely = self._is_in_cells(states) | (are_within(states, self._core.hull) & bool(self._starts))
        inside[likely] = self._test_of_trajectories(cells[likely]).hold
        return inside

    @cached_property
    def _test_of_starts(self) -> TubeTest:
        test = self._loop.tubes(self._loop.identity, self._cells, earliest=0)
        return replace(test, latest=0, limits=NO_LIMITS)

    @cached_property
    def _test_of_trajectories(self) -> TubeTest:
        """A trajectory must stay in S and the bounds until it enters the terminal set."""
        test = self._staying([self._terminal_set, *self._starts], earliest=0)
        return replace(test, start=self._loop.identity, generators=3 * self._loop.n)

    def _staying(self, terminals: list[TerminalSet], earliest: int) -> TubeTest:
        assert self.bounds is not None
        test = self._loop.tubes(self._core.cells.frame, terminals, earliest)
        limits = test.limits._replace(quantities=np.c_[self.bounds, np.tile([0, math.inf], (self._loop.n, 1))])
        domains = packed([*self._cells[::-1], *self._starts], self._loop.width)
        return replace(test, domains=domains, limits=limits, latest=min(self._longest, LONGEST))

    def _find_terminal_set(self) -> Cells:
        """A cube about the equilibrium that lies in the region: its tube returns to it within S and the bounds.

        With a terminal set by small gain, or a core in another method's region, the cube need only lie in that.
        """
        assert self.bounds is not None
        if self._core.kept and not are_within(self._core.kept.hull.T, self.bounds).all():
            raise Rejected("the ranges of the terminal set do not keep the bounds")
        frame, size = self._core.cells.frame, 2 * max(map(self._reach_of, self._cells))
        for _ in range(_HALVINGS):
            terminal = self._loop.proved(frame, cube(self._loop.n, size := size / 2))
            if self._starts:
                test = replace(self._staying(self._starts, earliest=0), latest=0)
            else:
                test = replace(self._staying([terminal], earliest=1), latest=4 * self._core.period + 16)
            test = replace(test, error_ratio=1.0, error_margin=0.0)
            spend("measuring its region", test.latest * test.units + 2 * test.landing_units)
            if test(terminal.tree.cells(terminal.tree.leaves)).hold[0]:
                return terminal
        raise Rejected("no neighbourhood of the equilibrium is shown to lie in the region")

    def _reach_of(self, cells: Cells) -> float:
        """About the half-width of the largest cube of the core's frame that fits in the cells' box."""
        n = self._loop.n
        widths = np.abs(cells.frame.inverse @ self.frame).sum(axis=1)
        return float(
            (np.abs(cells.tree.box[:n] - cells.frame.local(self.equilibrium)[:, None]).min(axis=1) / widths).min()
        )

    def _is_in_cells(self, points: Floats) -> np.ndarray:
        assert self.bounds is not None
        inside = are_within(points[:, : self._loop.n], self.bounds)
        inside[inside] = are_held(points[inside], self._cells)
        return inside

    def _depth(self, states: Floats) -> Floats:
        """It is only 1 or -1."""
        if self._model.is_uncertain:
            self._pay_for_simulating(8 * len(states))
            pay(self._test_of_starts.units * len(states))
            return np.where(self._surely_contains(states), 1.0, -1.0)
        depth, rollout = np.full(len(states), -1.0), Rollout(self._step, states)
        near, steps = self._terminal_set.tree.box.max(), 0
        while len(rows := rollout.rows) and steps < self._longest:
            self._pay_for_simulating(len(rows), more := min(steps + 1, _STEPS_AT_ONCE))
            points = rollout.advance(more)[:-1].reshape(-1, self._loop.n)
            has_arrived = (np.abs(self.local(points)).max(axis=1) <= near).reshape(-1, len(rows))
            if self.inner:
                has_arrived |= self._core.cells.holds(points).reshape(-1, len(rows))
            ends = has_arrived | ~self._is_in_cells(points).reshape(-1, len(rows))
            depth[rows[has_arrived[ends.argmax(axis=0), np.arange(len(rows))]]] = 1
            rollout.keep(~ends.any(axis=0))
            steps += more
        return np.where(self._is_in_inner(states), 1.0, depth)

    def _is_in_inner(self, states: Floats) -> np.ndarray:
        if not self.inner:
            return np.zeros(len(states), dtype=bool)
        pay(len(states) * self.inner.units_a_cell)
        return self.inner.depth(states) >= 0

    @cached_property
    def _units_a_step(self) -> float:
        step, *rates = map(units_to_simulate, self._model.graphs)
        return (step + 4 * self._step.substeps * sum(rates)) / 3 + 200

    @property
    def _batch(self) -> int:
        """How many points are drawn at a time: few where trajectories are long and dear."""
        affordable = _BATCH_WORK / (self._units_a_step * self._loop.settings.longest)
        return int(np.clip(2 ** math.floor(math.log2(affordable)), _FEWEST_SAMPLES, _SAMPLES))

    def _pay_for_simulating(self, count: int, steps: int = 1) -> None:
        units = steps * self._units_a_step * (count + 1000)
        spend("measuring its region", units)
        self._simulated += units

    def _lyapunov(self, states: Floats) -> Floats:
        if self._model.is_uncertain:
            raise ValueError("a proof under uncertainty has no Lyapunov function; see settles_in")
        values, rollout = np.zeros(len(states)), Rollout(self._step, states)
        noise = (np.abs(self._inverse) @ np.abs(self.equilibrium) * 2.0**-48) ** 2
        floors = np.maximum((self.local(states) ** 2).sum(axis=1) * _NEGLIGIBLE / self._core.period, noise.sum())
        for _ in range(4 * self._longest):
            terms = (self.local(rollout.states) ** 2).sum(axis=1)
            values[rollout.rows] += terms
            rollout.keep((terms > floors[rollout.rows]) & (terms < math.inf))
            if not len(rollout.rows):
                break
            rollout.advance()
        return values

    @cached_property
    def _inside(self) -> tuple[Floats, float]:
        """Samples of the region and its volume."""
        assert self.bounds is not None
        draws, limit = Draws(self._cells, self.bounds), self._simulated + self._sampling_units
        found, shares, beyond_inner = [self.equilibrium[None]], np.zeros(0), np.zeros(0, dtype=bool)
        while len(shares) < _MOST_SAMPLES and _wants_more(shares, self._simulated < limit):
            states, overlaps = draws.more(self._batch)
            inside = self.depth(states) > 0
            found.append(states[inside])
            shares = np.r_[shares, inside / overlaps]
            beyond_inner = np.r_[beyond_inner, ~self._is_in_inner(states)]
        volume = draws.volume * float((shares * beyond_inner).mean())
        if self.inner:
            return np.concatenate([*found, self.inner.samples]), volume + self.inner.volume
        return np.concatenate(found), max(volume, self._least_volume())

    def _least_volume(self) -> float:
        """That of the terminal set, for when no sample hits the region."""
        if self._model.is_uncertain:
            return 0.0
        return float(np.exp(self._terminal_set.log_volumes(self._terminal_set.proved_boxes())[0]))

    @property
    def volume(self) -> float:
        assert self.bounds is not None
        return min(self._inside[1], float(np.ptp(self.bounds, axis=1).prod()))

    @property
    def samples(self) -> Floats:
        return self._inside[0]


def _wants_more(shares: Floats, has_work_left: bool) -> bool:
    if not shares.any():
        return len(shares) < 8 * _SAMPLES
    error = shares.std() / shares.mean() / math.sqrt(len(shares))
    return bool(error > (_FINE if has_work_left else _ROUGH))
