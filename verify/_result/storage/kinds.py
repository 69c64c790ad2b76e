"""How each kind of certificate is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_sa._shared import Graph
from verify._check.certificate import Certificate
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.split.certificate import SplitCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.lifted import read_lifted, write_lifted
from verify._result.storage.records import Record, read_graph, write_graph
from verify._result.storage.split import read_split, write_split


@dataclass(frozen=True)
class Format:
    """The `method` that a file names, and the way to and from its fields beside the graph."""

    method: str
    write: Callable[[Any], Record]
    read: Callable[[Fields, Graph], Certificate]


FORMATS: dict[type, Format] = {
    LiftedCertificate: Format("lifted", write_lifted, read_lifted),
    SplitCertificate: Format("split", write_split, read_split),
}


def write_body(certificate: Certificate) -> Record:
    stored = FORMATS[type(certificate)]
    return {"method": stored.method, "graph": write_graph(certificate.question.graph), **stored.write(certificate)}


def read_body(fields: Fields) -> Certificate:
    """Raises ValueError for a field of the wrong form. Whether the fields fit together is left to the checker."""
    for stored in FORMATS.values():
        if fields["method"] == stored.method:
            return stored.read(fields, read_graph(fields.part("graph")))
    raise fields.fault("method", " or ".join(repr(stored.method) for stored in FORMATS.values()))
