"""How each kind of certificate is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_sa._shared import Graph
from verify._check.absorbing.region import AbsorbingCertificate
from verify._check.certificate import Certificate
from verify._check.disk.certificate import DiskCertificate
from verify._check.flow.certificate import FlowCertificate, ReachCertificate
from verify._check.flow.counters import counted
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.gain import GainCertificate
from verify._check.lifted.lure import LureCertificate
from verify._check.lifted.uncertain import UncertainCertificate
from verify._check.split.certificate import SplitCertificate
from verify._model.specification import Specification
from verify._result.storage.absorbing import read_absorbing, write_absorbing
from verify._result.storage.disk import read_disk, write_disk
from verify._result.storage.fields import Fields
from verify._result.storage.flow import read_flow, read_reach, write_flow, write_reach
from verify._result.storage.gain import read_gain, write_gain
from verify._result.storage.lifted import read_lifted, read_uncertain, write_lifted, write_uncertain
from verify._result.storage.lure import read_lure, write_lure
from verify._result.storage.records import Record, read_graph, write_graph
from verify._result.storage.split import read_split, write_split


@dataclass(frozen=True)
class Format:
    """The `method` that a file names, the first `version` that has it, and the way to and from its other fields."""

    method: str
    version: int
    write: Callable[[Any], Record]
    read: Callable[[Fields, Graph], Certificate | ReachCertificate]


FORMATS: dict[type, Format] = {
    LiftedCertificate: Format("lifted", 1, write_lifted, read_lifted),
    SplitCertificate: Format("split", 1, write_split, read_split),
    FlowCertificate: Format("flow", 2, write_flow, read_flow),
    ReachCertificate: Format("reach", 2, write_reach, read_reach),
    AbsorbingCertificate: Format("absorbing", 3, write_absorbing, read_absorbing),
    UncertainCertificate: Format("uncertain", 3, write_uncertain, read_uncertain),
    DiskCertificate: Format("disk", 3, write_disk, read_disk),
    GainCertificate: Format("l2_gain", 3, write_gain, read_gain),
    LureCertificate: Format("lure", 3, write_lure, read_lure),
}


def _version_for(specification: Specification) -> int:
    """The first version whose readers know all that the claim means. In version 2, float32 means the narrow rules."""
    model, is_late = specification.model, any(limit.is_late for limit in specification.limits)
    return 3 if (model.n_roundings and not model.is_narrow) or is_late or specification.has_wide_limits else 1


def _is_new_to_reach(certificate: Certificate | ReachCertificate) -> bool:
    """Version 2 has no cell map, asks every loop to converge, and cannot follow a counter to a counterexample."""
    if not isinstance(certificate, ReachCertificate):
        return False
    specification = certificate.specification
    counts = bool(certificate.counterexample) and counted(specification).specification is not specification
    return bool(certificate.grid) or not specification.converge or counts


def _has_a_newer_core(certificate: Certificate | ReachCertificate) -> bool:
    core = certificate.core if isinstance(certificate, FlowCertificate | ReachCertificate) else None
    return bool(core and (core.small_gain or core.region))


def write_body(certificate: Certificate | ReachCertificate) -> Record:
    """A file has the lowest version that can state its claim, so that the most releases read it."""
    stored = FORMATS[type(certificate)]
    model = certificate.specification.model
    graph = model.graph if isinstance(certificate, ReachCertificate | DiskCertificate) else model.nominal
    return {
        "version": max(
            stored.version,
            3 * _is_new_to_reach(certificate),
            _version_for(certificate.specification),
            3 * _has_a_newer_core(certificate),
        ),
        "method": stored.method,
        "graph": write_graph(graph),
        **stored.write(certificate),
    }


def read_body(fields: Fields) -> Certificate | ReachCertificate:
    """Raises ValueError for a field of the wrong form. Whether the fields fit together is left to the checker."""
    known = [stored for stored in FORMATS.values() if stored.version <= fields["version"]]
    for stored in known:
        if fields["method"] == stored.method:
            return stored.read(fields, read_graph(fields.part("graph"), is_loop=stored.method not in ("reach", "disk")))
    raise fields.fault("method", " or ".join(repr(stored.method) for stored in known))
