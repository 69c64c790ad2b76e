"""The nearest changes at which the loop is seen to fail. They end the search for each margin, and prove nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Activation, Floats, Implicit
from verify._check.disk.certificate import is_global
from verify._model.changes import OpenedLoop, widened
from verify._model.description import inputs_at
from verify._model.specification import Specification
from verify._runtime.outcome import Edge
from verify._search.diagnosis import instability
from verify._search.flow.dynamics import Dynamics
from verify._search.margins.linear import MOST_DELAY, MOST_FACTOR, LinearLoop, patterns
from verify._simulation.rollouts import Scenarios, Simulator, work_to_simulate
from verify._work import SECOND, pay

_UNSTABLE = "the linearisation is unstable"
_FATES = ("", "breaks a limit", "overflows or becomes undefined", "runs away", "does not converge")
# Round guesses: the starts, the values in each pass, and a run's time constants and most work.
_STARTS, _VALUES, _TIME_CONSTANTS, _RUN_WORK = 32, 12, 24, 0.5 * SECOND
# In units of a start's distance: a trajectory that has run away, one that has if it still recedes, and one at home.
_FAR, _RECEDING, _HOME = 1e9, 100.0, 1e-3


class Failures:
    def __init__(self, specification: Specification, opened: OpenedLoop, dynamics: Dynamics) -> None:
        self._specification, self._dynamics, model = specification, dynamics, specification.model
        self._step, self._m = Simulator(opened.driven, dynamics.step.substeps), len(opened.sent)
        self._must_converge = not (model.is_disturbed or model.has_jumps)
        # In a linear loop a wide excursion says nothing that the eigenvalues do not.
        self._is_bent = any(isinstance(node, Activation | Implicit) for each in model.graphs for node in each.nodes)
        probes = dynamics.centre + np.r_[np.zeros((1, model.n_states)), np.diag(dynamics.scales)]
        sent = inputs_at(model, probes, np.tile(dynamics.step.ranges.mean(axis=1), (len(probes), 1)))
        sizes = np.nan_to_num(np.abs(sent - sent[0]), posinf=0).max(axis=0)
        self.trim, self.sizes = sent[0], np.where(sizes > 0, sizes, 1)
        self.has_trim = bool((np.abs(self.trim) > 1e-6 * self.sizes).any())
        self.linear = LinearLoop.of(opened, dynamics, self.sizes)

    @cached_property
    def gain(self) -> tuple[Edge | None, Edge | None]:
        """A factor moves an equilibrium whose input is not zero, and the linearisation with it."""
        linear = self.linear.gain if self.linear else (None, None)
        low, high = (
            self._nearest(lambda values: self._fates(gains=values), None if self.has_trim else known, last)
            for known, last in zip(linear, (1 / MOST_FACTOR, MOST_FACTOR), strict=True)
        )
        return low, high

    @cached_property
    def delay(self) -> Edge | None:
        known = self.linear.delay if self.linear else None
        edge, first, last = known and Edge(known, _UNSTABLE), 1, known - 1 if known else MOST_DELAY
        while first <= last:
            values = np.unique(np.geomspace(first, last, _VALUES).round().astype(int))
            if not (fates := self._fates(delays=values)).any():
                break
            index = int(np.flatnonzero(fates)[0])
            edge = _simulated(int(values[index]), fates[index])
            first, last = int(values[index - 1]) + 1 if index else first, int(values[index]) - 1
        return edge or None

    @cached_property
    def tolerance(self) -> Edge | None:
        good, bad = 1.0, MOST_FACTOR
        known = self._is_unstable_within(bad) if len(self._specification.model.parameters) else False
        for _ in range(13 * known):
            good, bad = (good, middle) if self._is_unstable_within(middle := (good * bad) ** 0.5) else (middle, bad)
        return self._nearest(lambda values: self._fates(widths=values), bad if known else None, MOST_FACTOR)

    @cached_property
    def disk(self) -> Edge | None:
        """On an input that rests at 0, a disk holds the factors between (2 - size) / (2 + size) and its inverse."""
        edges = [Edge(self.linear.disk, _UNSTABLE)] if self.linear and self.linear.disk < 2 else []
        for edge in filter(None, () if self.has_trim or self._dynamics.model.is_uncertain else self.gain):
            size = 2 * abs(edge.value - 1) / (edge.value + 1)
            edges += [Edge(size, f"{edge.cause} at a gain of {edge.value:.4g}")] * (edge.cause != _UNSTABLE)
        return min(edges, default=None)

    @cached_property
    def phase(self) -> Edge | None:
        return Edge(self.linear.phase, _UNSTABLE) if self.linear and self.linear.phase else None

    def _is_unstable_within(self, factor: float) -> bool:
        dynamics, model = self._dynamics, self._specification.model
        wider = replace(
            model, parameters=np.array([widened(low, high, factor) for low, high in model.parameters.tolist()])
        )
        return bool(instability(replace(dynamics, model=wider, step=replace(dynamics.step, model=wider))))

    def _nearest(self, fates_of: Callable[[Floats], np.ndarray], known: float | None, last: float) -> Edge | None:
        """The first factor from 1 towards `known`, or else `last`, that fails in simulation."""
        edge, good, bad = None if known is None else Edge(known, _UNSTABLE), 1.0, known or last
        while abs(np.log(bad / good)) > 2e-3:
            values = np.geomspace(good, bad, _VALUES + 1)[1:]
            if edge:
                values[-1] = bad * (good / bad) ** (0.1 / _VALUES)
            if not (fates := fates_of(values)).any():
                break
            index = int(np.flatnonzero(fates)[0])
            good, bad = float(values[index - 1]) if index else good, float(values[index])
            edge = _simulated(bad, fates[index])
        return edge

    @cached_property
    def _starts(self) -> Floats:
        """Corners of the box or, for a global claim, states at many distances."""
        rng, dynamics, box = np.random.default_rng(0), self._dynamics, self._specification.initial
        if is_global(self._specification):
            distances = np.geomspace(0.1, 1000, _STARTS)[:, None]
            return dynamics.centre + dynamics.scales * distances * rng.normal(size=(_STARTS, len(box)))
        sides = rng.integers(2, size=(_STARTS, len(box)))
        count = min(2 ** min(len(box), 30), _STARTS)
        if count == 2 ** len(box):
            sides[:] = (np.arange(_STARTS)[:, None] >> np.arange(len(box))) & 1
        starts = np.where(sides, box[:, 1], box[:, 0])
        return starts if self._specification.model.is_uncertain or self._m > 1 else starts[:count]

    @np.errstate(all="ignore")
    def _fates(
        self, gains: Floats | None = None, delays: np.ndarray | None = None, widths: Floats | None = None
    ) -> np.ndarray:
        """For each value, the index in `_FATES` of what befalls some trajectory. The unchanged loop runs too."""
        specification, dynamics, model, starts = self._specification, self._dynamics, self._dynamics.model, self._starts
        count = 1 + len(next(each for each in (gains, delays, widths) if each is not None))
        factors, waits, stretch = (
            np.repeat(np.r_[neutral, np.full(count - 1, neutral) if each is None else each], len(starts))
            for each, neutral in ((gains, 1.0), (delays, 0), (widths, 1.0))
        )
        states, rows = np.tile(starts, (count, 1)), np.arange(count * len(starts))
        changed = np.tile(np.resize(patterns(self._m), (len(starts), self._m)), (count, 1))
        factors, middle = 1 + (factors[:, None] - 1) * changed, dynamics.step.ranges.mean(axis=1)
        scenarios = Scenarios(model, len(starts), np.random.default_rng(0))
        price = work_to_simulate(model.graph, len(rows)) * 2 + 1e5
        price += 4 * self._step.substeps * work_to_simulate(model.rates, len(rows)) if model.rates else 0
        wanted = _TIME_CONSTANTS * dynamics.time_constant + 12 * waits.max() + specification.last_timed_step
        window = max(int(min(max(wanted, 400), _RUN_WORK / price)) // 4, 25)
        queue, is_broken = np.zeros((waits.max() + 1, len(rows), self._m)), np.zeros(len(rows), dtype=bool)
        lows, highs = np.full((4, *states.shape), np.inf), np.full((4, *states.shape), -np.inf)
        for now in range(4 * window):
            pay(work_to_simulate(model.graph, len(rows)) + 1e5)
            values = middle + stretch[:, None] * (np.tile(scenarios.values, (count, 1)) - middle)
            is_broken |= self._breaks(states, values, now)
            queue[now % len(queue)] = sent = inputs_at(model, states, values)
            added = factors * queue[(now - waits) % len(queue), rows] - sent
            states = np.clip(self._step(states, np.c_[values, added]), -1e50, 1e50)
            lows[now // window] = np.minimum(lows[now // window], states)
            highs[now // window] = np.maximum(highs[now // window], states)
            scenarios.change()
        distances = (np.maximum(highs - dynamics.centre, dynamics.centre - lows) / dynamics.scales).max(axis=2)
        at_first = np.maximum(np.abs((np.tile(starts, (count, 1)) - dynamics.centre) / dynamics.scales).max(axis=1), 1)
        stays_put = not len(model.parameters) and not (self.has_trim and gains is not None)
        _, early, late, last = distances if stays_put else ((highs - lows) / dynamics.scales).max(axis=2)
        is_steady = (np.abs(last / late - 1) < 1e-3) & (np.abs(late / early - 1) < 1e-3) & (last > _HOME * at_first)
        comes_home = np.tile((last < _HOME * at_first)[: len(starts)], count) & self._must_converge
        is_receding = (np.diff(distances, axis=0) > 0).all(axis=0) & (distances[-1] > _RECEDING * at_first)
        is_gone = ~(distances[-1] < _FAR * at_first) | (is_receding & comes_home & self._is_bent)
        fates = np.select([is_broken, np.isnan(distances[-1]), is_gone, is_steady & comes_home], [1, 2, 3, 4])
        fates = fates.reshape(count, -1)[1:]
        return np.asarray(fates[np.arange(count - 1), (fates > 0).argmax(axis=1)])

    def _breaks(self, states: Floats, values: Floats, now: int) -> np.ndarray:
        specification, (low, high) = self._specification, self._specification.bounds.T
        found = ((states < low) | (states > high)).any(axis=1)
        for limit in specification.limits:
            if limit.first <= now <= limit.last:
                quantity = specification.measure(limit, states, values)
                found |= (quantity < limit.low) | (quantity > limit.high)
        return np.asarray(found)


def _simulated(value: float, fate: int) -> Edge:
    return Edge(value, f"a simulated trajectory {_FATES[fate]}")
