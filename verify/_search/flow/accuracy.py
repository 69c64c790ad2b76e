"""Choosing how finely tubes are followed, by the widest box that each setting proves at once.

A setting that proves a box wider by some factor needs fewer cells by a power of that, and so may cost as much more.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import Recipe
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._search.flow.branching import Bisection, Propagation
from verify._search.flow.tuning import TUNING


class Trial:
    """Tries the `box` of each size up to `most`, in as few cells as the core needed. It marks nothing as proved.

    The parameters' ranges shrink with a share of the initial box, since they may need cutting at every size.
    """

    def __init__(
        self, propagation: Propagation, frame: Frame, box: Callable[[float], Floats], most: float, timed: bool
    ) -> None:
        proof, core = propagation.proof.snapshot(), propagation.proof.proved_core
        test = proof.test_for(proof.open(frame, box(most), timed))
        self._test = replace(test, latest=min(test.latest, max(propagation.latest, test.earliest)), rows=0)
        self._bisection = Bisection(propagation.proof.mapper, 4 * core.n_tubes - 3 if core else 1)
        self._loop, self._is_timed, self._box, self._most = proof.loop, timed, box, most
        self._error_margin, self._recipes = propagation.error_margin, {proof.loop.settings.substeps: test.recipe}

    def finer_settings(self, size: float) -> Settings | None:
        """Those that are worth their work, if any are. The search for the widest box starts at this size."""
        first = settings = self._loop.settings
        (size, work), power = self._widest(settings, size), min(self._loop.n, TUNING.steepest)
        if self._is_timed and self._loop.model.is_disturbed:
            power *= TUNING.steeper
        for refined in _with_an_ellipsoid, _with_shorter_leaps, _with_more_generators, _with_more_substeps:
            while size < self._most and (finer := refined(settings)) and (dearer := self._work(finer, size)):
                wider = size * TUNING.resolution * max(dearer / (work or dearer), 1) ** (1 / power)
                if wider > self._most or not self._work(finer, wider):
                    break
                settings, (size, work) = finer, self._widest(finer, wider)
        return None if settings is first else settings

    def _work(self, settings: Settings, size: float) -> float:
        """That of the tubes that hold, or 0 if the box fails."""
        test = replace(self._test, generators=settings.generators, ellipsoid=settings.ellipsoid, leap=settings.leap)
        test = replace(test, recipe=self._recipe(settings))
        parameters, middles = self._loop.model.parameters, self._loop.model.parameters.mean(axis=1, keepdims=True)
        if self._is_timed and size < self._most:
            parameters = middles + size / self._most * (parameters - middles)
        tubes = self._bisection(test, Tree(np.r_[self._box(size), parameters]), self._error_margin)
        return float(test.units * tubes.work.sum()) if tubes else 0.0

    def _recipe(self, settings: Settings) -> Recipe:
        if settings.substeps not in self._recipes:
            loop = FlowLoop(self._loop.specification, settings)
            self._recipes[settings.substeps] = loop.tubes(loop.identity, [], 0).recipe
        return self._recipes[settings.substeps]

    def _widest(self, settings: Settings, size: float) -> tuple[float, float]:
        """The largest size that holds, and its work; or else the least that was tried, and 0."""
        low, work, high = size, self._work(settings, size), math.inf
        while not work and low > TUNING.smallest_trial * size:
            low, work, high = low / 2, self._work(settings, low / 2), low
        while work and low < self._most and high > low * TUNING.resolution:
            middle = min(2 * low, math.sqrt(low * high), self._most)
            if found := self._work(settings, middle):
                low, work = middle, found
            else:
                high = middle
        return low, work


def _with_an_ellipsoid(settings: Settings) -> Settings | None:
    return None if settings.ellipsoid else replace(settings, ellipsoid=True)


def _with_shorter_leaps(settings: Settings) -> Settings | None:
    half = settings.leap / 2
    return replace(settings, leap=half if half >= TUNING.least_leap else 0.0) if half else None


def _with_more_generators(settings: Settings) -> Settings | None:
    generators = min(2 * settings.generators, TUNING.most_generators)
    return replace(settings, generators=generators) if generators >= 1.5 * settings.generators else None


def _with_more_substeps(settings: Settings) -> Settings | None:
    return replace(settings, substeps=2 * settings.substeps) if 0 < settings.substeps < TUNING.most_substeps else None
