"""A closed loop's fields as JSON, and back."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._model.loop import ClosedLoop
from verify._result.storage.fields import Fields
from verify._result.storage.records import Record, read_graph, write_graph


def read_box(fields: Fields, key: str) -> Floats:
    box = np.zeros((0, 2)) if fields[key] == [] else fields.numbers(key, 2)
    if box.shape[1] != 2:
        raise fields.fault(key, "a list of pairs")
    return box


def write_model(model: ClosedLoop) -> Record:
    stored = ["n_states", "n_plant_states", "parameters", "disturbances", "dt", "n_roundings"]
    stored += ["digest"] * bool(model.digest)
    rates = model.rates and write_graph(model.rates)
    return {key: getattr(model, key) for key in stored} | {"names": model.value_names, "rates": rates}


def read_model(file: Fields, graph: Graph) -> ClosedLoop:
    fields = file.part("model")
    is_continuous = fields["rates"] is not None
    model = ClosedLoop(
        n_states=fields.index("n_states"),
        n_plant_states=fields.index("n_plant_states"),
        parameters=read_box(fields, "parameters"),
        disturbances=read_box(fields, "disturbances"),
        value_names=fields.words("names"),
        graph=graph,
        rates=read_graph(fields.part("rates"), False) if is_continuous else None,
        dt=fields.number("dt") if is_continuous else None,
        n_roundings=fields.index("n_roundings"),
        is_narrow=fields.index("n_roundings") > 0 and file.index("version") < 3,
        digest=fields.word("digest") if "digest" in fields else "",
    )
    n_values = len(model.parameters) + len(model.disturbances)
    if model.n_roundings > len(model.disturbances) or len(model.value_names) != n_values - model.n_roundings:
        raise fields.fault("names", "one name for each uncertain value but the roundings")
    if (
        graph.n_inputs != model.n_states + n_values
        or not 0 < model.n_states <= len(graph.outputs) + model.n_plant_states <= 2**20
    ):
        raise ValueError("the model's graph does not fit its states and uncertain values")
    return model
