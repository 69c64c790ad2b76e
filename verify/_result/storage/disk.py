"""A certificate of a disk margin as JSON, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torch_sa._shared import Graph
from verify._check.disk.certificate import DiskCertificate, Storage
from verify._model.specification import Specification
from verify._result.storage.fields import Fields
from verify._result.storage.flow import _read_limit, _write_limit
from verify._result.storage.model import read_box, read_model, write_model
from verify._result.storage.records import Record, read_bounds, write_bounds


def write_disk(certificate: DiskCertificate) -> Record:
    specification = certificate.specification
    return {
        "model": write_model(specification.model),
        "initial": None if certificate.is_global else specification.initial,
        "bounds": write_bounds(specification.bounds),
        "require": list(map(_write_limit, specification.limits)),
        "sent": certificate.sent,
        "size": certificate.size,
        "cuts": certificate.cuts,
        "storages": list(map(vars, certificate.storages)),
    }


def read_disk(fields: Fields, graph: Graph) -> DiskCertificate:
    model, bounds = read_model(fields, graph), read_bounds(fields)
    initial = np.tile([-np.inf, np.inf], (len(bounds), 1)) if fields["initial"] is None else read_box(fields, "initial")
    if not len(initial) == len(bounds) == model.n_states:
        raise ValueError("initial and bounds must have a pair for each state")
    limits = tuple(map(_read_limit, fields.parts("require")))
    return DiskCertificate(
        replace(Specification.within(model, bounds), initial=initial, limits=limits),
        fields.indices("sent"),
        fields.number("size"),
        fields.indices("cuts"),
        tuple(map(_read_storage, fields.parts("storages"))),
    )


def _read_storage(fields: Fields) -> Storage:
    lists = (fields.numbers(key) for key in ("multipliers", "radii", "shares"))
    return Storage(fields.numbers("equilibrium"), fields.numbers("energy", 2), *lists)
