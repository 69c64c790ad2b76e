"""The checks of the certificates whose regions may end flow's tubes: those of the lifted and split methods."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from torch_sa._shared import Floats
from verify._check.certificate import Certificate, Map, Rejected
from verify._check.engine.lowering.program import pay_for_writing
from verify._check.equilibrium import pay_for_equilibrium
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.conditions import check_lifted
from verify._check.lifted.region import LiftedRegion, UncertainRegion
from verify._check.lifted.uncertain import UncertainCertificate, check_uncertain
from verify._check.loop import ShiftedLoop, shifted_loop
from verify._check.region import require_usable
from verify._check.split.certificate import SplitCertificate
from verify._check.split.cover import check_cells
from verify._check.split.region import SplitRegion
from verify._model.loop import ClosedLoop, identical
from verify._model.specification import Specification

LevelSet: TypeAlias = LiftedRegion | SplitRegion


def _lifted(certificate: LiftedCertificate, specification: Specification, _: Map) -> LevelSet:
    loop = at_equilibrium(specification, certificate.frame)
    check_lifted(certificate, loop)
    return LiftedRegion(loop, certificate)


def _split(certificate: SplitCertificate, specification: Specification, mapper: Map) -> LevelSet:
    pay_for_writing(specification.model.graph)  # too large a graph is refused before its equilibrium is examined
    loop = at_equilibrium(specification, certificate.frame)
    check_cells(certificate, loop, mapper)
    return SplitRegion(loop, certificate.candidate)


LEVEL_SETS: dict[type, Callable[[Any, Specification, Map], LevelSet]] = {
    LiftedCertificate: _lifted,
    UncertainCertificate: lambda certificate, *_: UncertainRegion(check_uncertain(certificate), certificate),
    SplitCertificate: _split,
}


def check_level_set(certificate: Certificate, model: ClosedLoop, mapper: Map) -> LevelSet:
    """The bounded region that the certificate proves for this loop, or raises `Rejected`."""
    if type(certificate) not in LEVEL_SETS:
        raise Rejected("tubes can end only in a region of the lifted or the split method")
    specification = certificate.specification
    if not identical(specification.model, model):
        raise Rejected("the region in which the tubes end is about another loop")
    region = LEVEL_SETS[type(certificate)](certificate, specification, mapper)
    if region.is_global:
        raise Rejected("the region in which the tubes end must be bounded")
    return region


def at_equilibrium(specification: Specification, frame: Floats) -> ShiftedLoop:
    pay_for_equilibrium(specification.model)
    loop = shifted_loop(specification)
    require_usable(frame, specification.model.n_states)
    return loop
