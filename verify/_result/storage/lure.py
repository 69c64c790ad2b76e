"""A certificate by a Lur'e function as JSON, and back. A rational is a string such as "-1f/20", in hexadecimal."""

from __future__ import annotations

import re
from collections.abc import Sequence

from flint import fmpq

from torch_sa._shared import Graph
from verify._check.lifted.lure import LureCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.records import Record

_RATIONAL = re.compile("-?[0-9a-f]{1,20000}/[1-9a-f][0-9a-f]{0,19999}")


def write_lure(certificate: LureCertificate) -> Record:
    return {
        "equilibrium": certificate.equilibrium,
        "frame": certificate.frame,
        "energy": _write_rationals(certificate.energy),
        "multipliers": _write_rationals(certificate.multipliers),
    }


def read_lure(fields: Fields, graph: Graph) -> LureCertificate:
    exact = (_read_rationals(fields, key) for key in ("energy", "multipliers"))
    return LureCertificate(graph, fields.numbers("equilibrium"), fields.numbers("frame", 2), *exact)


def _write_rationals(rows: Sequence[Sequence[fmpq]]) -> list[list[str]]:
    return [[f"{int(number.p):x}/{int(number.q):x}" for number in row] for row in rows]


def _read_rationals(fields: Fields, key: str) -> list[list[fmpq]]:
    wanted = "a matrix of rationals, each of two hexadecimal numbers with at most 20,000 digits"
    rows = fields.entries(key, list, wanted)
    if not all(type(text) is str and _RATIONAL.fullmatch(text) for row in rows for text in row):
        raise fields.fault(key, wanted)
    return [[fmpq(*(int(part, 16) for part in text.split("/"))) for text in row] for row in rows]
