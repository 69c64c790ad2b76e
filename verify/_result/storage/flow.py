"""The certificates of the flow method as JSON, and back."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torch_sa._shared import Graph
from verify._check.flow.certificate import (
    Convergence,
    Core,
    Counterexample,
    FlowCertificate,
    Paving,
    ReachCertificate,
    Settings,
)
from verify._check.flow.grid import Grid
from verify._check.small_gain.conditions import SmallGain
from verify._model.loop import ClosedLoop
from verify._model.specification import Limit, Specification
from verify._result.storage.fields import Fields
from verify._result.storage.landing import read_region, write_region
from verify._result.storage.model import read_box, read_model, write_model
from verify._result.storage.records import (
    Record,
    read_bounds,
    read_bytes,
    read_graph,
    write_bounds,
    write_bytes,
    write_graph,
)

_RANK = np.dtype("<u4")
_MOST_PAVINGS, _MOST_BYTES = 1000, 2**27


def write_flow(certificate: FlowCertificate) -> Record:
    specification, model = certificate.specification, certificate.specification.model
    return {
        "model": None if model.is_plain else write_model(model) | {"graph": write_graph(model.graph)},
        "bounds": write_bounds(specification.bounds),
        "equilibrium": specification.equilibrium,
        **_write_proof(certificate),
    }


def read_flow(fields: Fields, graph: Graph) -> FlowCertificate:
    model = ClosedLoop.of(graph)
    if fields["model"] is not None:
        model = replace(read_model(fields, read_graph(fields.part("model").part("graph"), False)), guide=graph)
    specification = Specification.within(model, read_bounds(fields), fields.numbers("equilibrium"))
    if specification.equilibrium.shape != (graph.n_inputs,) or model.n_states != graph.n_inputs:
        raise ValueError("the graph, the model and the equilibrium differ in their number of states")
    return FlowCertificate(
        specification, _read_settings(fields.part("settings")), _read_core(fields.part("core")), _read_pavings(fields)
    )


def write_reach(certificate: ReachCertificate) -> Record:
    specification = certificate.specification
    return {
        "model": write_model(specification.model),
        "initial": specification.initial,
        "bounds": write_bounds(specification.bounds),
        "avoid": [{"bounds": write_bounds(box)} for box in specification.avoid],
        "require": list(map(_write_limit, specification.limits)),
        "steps": specification.steps,
        "box": certificate.box,
        "counterexample": certificate.counterexample and vars(certificate.counterexample),
        **({} if specification.converge else {"converge": False}),
        **({"grid": vars(certificate.grid)} if certificate.grid else {}),
        **_write_proof(certificate),
    }


def read_reach(fields: Fields, graph: Graph) -> ReachCertificate:
    model, boxes = read_model(fields, graph), list(map(read_bounds, fields.parts("avoid")))
    if any(box.shape != (model.n_states, 2) for box in boxes):
        raise fields.fault("avoid", "boxes with a pair for each state")
    specification = Specification(
        model=model,
        initial=read_box(fields, "initial"),
        bounds=read_bounds(fields),
        avoid=np.array(boxes).reshape(len(boxes), model.n_states, 2),
        limits=tuple(map(_read_limit, fields.parts("require"))),
        steps=None if fields["steps"] is None else fields.index("steps"),
        converge=fields.flag("converge") if "converge" in fields else True,
    )
    grid = fields.part("grid") if "grid" in fields else None
    return ReachCertificate(
        grid=None
        if grid is None
        else Grid(grid.numbers("pitch"), grid.index("timed"), grid.index("longest"), grid.index("work")),
        specification=specification,
        settings=_read_settings(fields.part("settings")),
        core=None if fields["core"] is None else _read_core(fields.part("core")),
        pavings=_read_pavings(fields),
        box=None if fields["box"] is None else read_box(fields, "box"),
        counterexample=None
        if fields["counterexample"] is None
        else _read_counterexample(fields.part("counterexample"), model),
    )


def _write_limit(limit: Limit) -> Record:
    return {
        "name": limit.name if len(limit.name) <= 100 else f"{limit.name:.97}...",
        "graph": write_graph(limit.quantity),
        "bounds": write_bounds(np.array([[limit.low, limit.high]])),
        "first": limit.first,
        "last": None if limit.last == math.inf else limit.last,
    }


def _read_limit(fields: Fields) -> Limit:
    (low, high), *_ = read_bounds(fields).tolist()
    last = math.inf if fields["last"] is None else fields.index("last")
    return Limit(fields.word("name"), read_graph(fields.part("graph"), False), low, high, fields.index("first"), last)


def _read_counterexample(fields: Fields, model: ClosedLoop) -> Counterexample:
    at_once = np.zeros((0, len(model.disturbances) - model.n_roundings))
    disturbances = at_once if fields["disturbances"] == [] else fields.numbers("disturbances", 2)
    return Counterexample(fields.numbers("start"), fields.numbers("parameters"), disturbances)


def _write_proof(certificate: FlowCertificate | ReachCertificate) -> Record:
    core = certificate.core
    return {
        "settings": vars(certificate.settings),
        "core": core and _write_core(core),
        "pavings": list(map(_write_paving, certificate.pavings)),
    }


def _read_settings(fields: Fields) -> Settings:
    arrays = fields.numbers("metric", 2), fields.numbers("typical")
    newer = (fields.flag("ellipsoid"), fields.number("leap")) if "ellipsoid" in fields else (False, 0.0)
    return Settings(fields.index("generators"), *arrays, fields.index("substeps"), fields.index("longest"), *newer)


def _write_core(core: Core) -> Record:
    record = {key: value for key, value in vars(core).items() if key not in ("small_gain", "region")}
    record |= {"paving": _write_paving(core.paving), "convergence": _write_convergence(core)}
    if core.region:
        record["region"] = write_region(core.region)
    if claim := core.small_gain:
        ranges = claim.ranges.reshape(len(claim.ranges), -1)
        record["small_gain"] = vars(claim) | {"cuts": write_bytes(claim.cuts), "ranges": ranges}
    return record


def _read_small_gain(fields: Fields) -> SmallGain:
    narrowings = () if fields["narrowings"] == [] else tuple(fields.indices("narrowings").tolist())
    ranges = fields.numbers("ranges", 2)
    if ranges.shape[1] % 2:
        raise fields.fault("ranges", "a row for each piece, with two numbers for each signal")
    cuts, ranges = read_bytes(fields, "cuts"), ranges.reshape(len(ranges), -1, 2)
    return SmallGain(cuts, ranges, fields.index("detail"), narrowings, fields.flag("contracts"))


def _read_core(fields: Fields) -> Core:
    return Core(
        paving=_read_paving(fields.part("paving")),
        convergence=None if fields["convergence"] is None else _read_convergence(fields.part("convergence")),
        settling=fields.index("settling"),
        settles_in=None if fields["settles_in"] is None else read_box(fields, "settles_in"),
        small_gain=_read_small_gain(fields.part("small_gain")) if "small_gain" in fields else None,
        region=read_region(fields.part("region")) if "region" in fields else None,
    )


def _write_convergence(core: Core) -> Record | None:
    return vars(core.convergence) | {"cuts": write_bytes(core.convergence.cuts)} if core.convergence else None


def _read_convergence(fields: Fields) -> Convergence:
    steps = None if fields["steps"] is None else fields.index("steps")
    return Convergence(fields.numbers("equilibrium"), read_bytes(fields, "cuts"), fields.index("work"), steps)


def _write_paving(paving: Paving) -> Record:
    work = min(paving.work, 2**31 - 1)
    return vars(paving) | {
        "cuts": write_bytes(paving.cuts),
        "ranks": write_bytes(paving.ranks.astype(_RANK)),
        "work": work,
    }


def _read_pavings(fields: Fields) -> tuple[Paving, ...]:
    if len(parts := fields.parts("pavings")) > _MOST_PAVINGS:
        raise fields.fault("pavings", f"at most {_MOST_PAVINGS} objects")
    pavings, size = [], 0
    for part in parts:
        pavings.append(_read_paving(part))
        if (size := size + len(pavings[-1].cuts) + pavings[-1].ranks.nbytes) > _MOST_BYTES:
            raise ValueError(f"its pavings unpack to more than {_MOST_BYTES:,} bytes")
    return tuple(pavings)


def _read_paving(fields: Fields) -> Paving:
    ranks = read_bytes(fields, "ranks")
    if len(ranks) % _RANK.itemsize:
        raise fields.fault("ranks", "four bytes for each cell")
    return Paving(
        origin=fields.numbers("origin"),
        frame=fields.numbers("frame", 2),
        box=read_box(fields, "box"),
        cuts=read_bytes(fields, "cuts"),
        ranks=ranks.view(_RANK).astype(np.uint32),
        work=fields.index("work"),
        timed=fields.flag("timed"),
        recursive=fields.flag("recursive"),
    )
