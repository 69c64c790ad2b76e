"""A certificate of an L2 gain as JSON, and back."""

from __future__ import annotations

from torch_sa._shared import Graph
from verify._check.lifted.gain import GainCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.lifted import read_frame, read_question, read_stage, write_question, write_stage
from verify._result.storage.records import Record

_LONGEST_LABEL = 10_000


def write_gain(certificate: GainCertificate) -> Record:
    return write_question(certificate.specification) | {
        "outputs": [label[:_LONGEST_LABEL] for label in certificate.outputs],
        "bound": certificate.bound,
        "storage": write_stage(certificate.storage),
        "stages": list(map(write_stage, certificate.stages)),
        "end": certificate.end,
        "is_local": certificate.is_local,
    }


def read_gain(fields: Fields, graph: Graph) -> GainCertificate:
    return GainCertificate(
        read_question(fields, graph),
        fields.words("outputs", _LONGEST_LABEL),
        fields.number("bound"),
        read_stage(fields.part("storage")),
        tuple(map(read_stage, fields.parts("stages"))),
        read_frame(fields, "end"),
        fields.flag("is_local"),
    )
