"""Making a loop's description, and reading the controller's outputs from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._model.loop import ClosedLoop
from verify._model.plants.plant import Plant
from verify._model.statement import Description, lines_of


def describe(controller: Any, plant: Plant, sensor: Graph, noise: Floats) -> Description:
    inputs = plant._input_names or tuple(f"u{i + 1}" for i in range(plant.n_inputs))
    noisy = tuple(np.flatnonzero(noise).tolist())
    return Description(
        plant._statement, lines_of(controller), inputs, sensor, noisy, plant._period, plant.discretisation
    )


def inputs_at(loop: ClosedLoop, states: Floats, values: Floats) -> Floats:
    """What the controller sends, without rounding, for rows of the loop's states and of its uncertain values."""
    assert loop.description is not None
    assert loop.controller is not None
    sensor, noisy, named = loop.description.sensor, list(loop.description.noisy), values[:, : len(loop.value_names)]
    measured = sensor(np.c_[states[:, : loop.n_plant_states], named][:, : sensor.n_inputs])
    measured[:, noisy] += named[:, named.shape[1] - len(noisy) :]
    sent = loop.controller(np.c_[measured, states[:, loop.n_plant_states + loop.n_delayed :]])
    return sent[:, : len(loop.description.input_names)]
