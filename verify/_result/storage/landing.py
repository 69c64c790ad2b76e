"""The certificate within whose region a core lies, as JSON, and back. It states its own loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch_sa._shared import Graph
from verify._check.certificate import Certificate
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.uncertain import UncertainCertificate
from verify._check.split.certificate import SplitCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.lifted import read_lifted, read_uncertain, write_lifted, write_uncertain
from verify._result.storage.records import Record, read_graph, write_graph
from verify._result.storage.split import read_split, write_split

_WRITERS: dict[type, tuple[str, Callable[[Any], Record]]] = {
    LiftedCertificate: ("lifted", write_lifted),
    SplitCertificate: ("split", write_split),
    UncertainCertificate: ("uncertain", write_uncertain),
}
_READERS: dict[str, Callable[[Fields, Graph], Certificate]] = {
    "lifted": read_lifted,
    "split": read_split,
    "uncertain": read_uncertain,
}


def write_region(certificate: Certificate) -> Record:
    method, write = _WRITERS[type(certificate)]
    return {"method": method, "graph": write_graph(certificate.specification.model.nominal), **write(certificate)}


def read_region(fields: Fields) -> Certificate:
    if (method := fields.word("method")) not in _READERS:
        raise fields.fault("method", " or ".join(map(repr, _READERS)))
    return _READERS[method](fields, read_graph(fields.part("graph")))
