"""A certificate by an absorbing set as JSON, and back: the flow method's fields, with the box and its horizon."""

from __future__ import annotations

from torch_sa._shared import Graph
from verify._check.absorbing.region import AbsorbingCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.flow import read_flow, write_flow
from verify._result.storage.records import Record


def write_absorbing(certificate: AbsorbingCertificate) -> Record:
    return {"box": certificate.box, "horizon": certificate.horizon, **write_flow(certificate.cells)}


def read_absorbing(fields: Fields, graph: Graph) -> AbsorbingCertificate:
    return AbsorbingCertificate(read_flow(fields, graph), fields.numbers("box", 2), fields.index("horizon"))
