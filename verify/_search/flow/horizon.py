"""The settings of the engine for a question about so many steps, where there is no equilibrium to go by."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._model.specification import Specification
from verify._search.flow.dynamics import generators_for, substeps_for
from verify._search.flow.tuning import TUNING
from verify._simulation.rollouts import Simulator, simulator_for
from verify._work import at_most


def over_a_horizon(specification: Specification) -> tuple[FlowLoop, Simulator, Floats]:
    """The loop, its simulation, and how far its trajectories lie apart in each state."""
    model, (low, high) = specification.model, specification.initial.T
    shares = np.r_[np.full((1, len(low)), 0.5), np.random.default_rng(0).random((31, len(low)))]
    path = [low + shares * (high - low)]
    step = simulator_for(model, path[0][:8], TUNING.most_substeps)
    with at_most(TUNING.run_work / 2):
        while len(path) <= (specification.steps or 0) and np.abs(states := step(path[-1])).max() < 1e100:
            path.append(states)
    paths = np.array(path)
    scales = np.ptp(paths, axis=1).max(axis=0) / 2 + 1e-3 * np.ptp(paths[:, 0], axis=0)
    scales += 1e-9 * np.abs(paths).max(axis=(0, 1))
    scales, points = (
        np.where(scales > 0, scales, 1.0),
        paths[np.linspace(0, len(paths) - 1, 7).astype(int), np.arange(7)[::-1]],
    )
    substeps = substeps_for(model, points, scales)
    settings = Settings(generators_for(model), np.diag(1 / scales), points[-1], substeps, 1)
    return FlowLoop(specification, settings), simulator_for(model, points, substeps), scales


def accurate(loop: FlowLoop, scales: Floats, mapper: Map, may_fail: bool) -> FlowLoop:
    """The loop with as many substeps as keep the centre's own tube thin, while more of them help."""
    model, specification, width = loop.model, loop.specification, math.inf
    start, steps = np.r_[specification.initial, model.parameters].mean(axis=1), specification.last_timed_step
    while 0 < loop.settings.substeps < TUNING.most_substeps:
        calm = model.disturbances.mean(axis=1)[None, :, None].repeat(2, axis=2)
        test = replace(loop.tubes(loop.identity, [], steps, timed=True), rows=steps + 1, disturbances=calm)
        hull = test.on(np.tile(start, (1, 2, 1)), mapper).hull
        before, width = width, float((np.ptp(hull, axis=2) / scales).max()) if len(hull) else math.inf
        if width <= TUNING.centre_width or math.inf > width > 0.7 * before or (may_fail and width == math.inf):
            break
        loop = FlowLoop(specification, replace(loop.settings, substeps=2 * loop.settings.substeps))
    return loop
