"""From a certificate of any kind to the verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from verify._check.absorbing.region import AbsorbingCertificate, check_absorbing
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.certificate import Certificate, Map, Rejected
from verify._check.flow.certificate import FlowCertificate
from verify._check.flow.proof import FlowProof
from verify._check.flow.region import FlowRegion, check_flow, loop_of
from verify._check.lifted.lure import LureCertificate
from verify._check.lifted.lure_region import LureRegion
from verify._check.lyapunov import LEVEL_SETS, at_equilibrium
from verify._check.meter import Meter
from verify._check.region import Region
from verify._model.loop import identical
from verify._model.specification import Specification


def _lure(certificate: LureCertificate, specification: Specification, _: Map) -> Region:
    return LureRegion(at_equilibrium(specification, certificate.frame), certificate)


def _flow(certificate: FlowCertificate, _: Specification, mapper: Map) -> Region:
    return check_flow(certificate, mapper)


# For each kind of certificate, the function that gives the region that it proves, or raises `Rejected`.
KINDS: dict[type, Callable[[Any, Specification, Map], Region]] = {
    **LEVEL_SETS,
    LureCertificate: _lure,
    FlowCertificate: _flow,
    AbsorbingCertificate: lambda certificate, _, mapper: check_absorbing(certificate, mapper),
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A certificate that passed, with the region that it proves and the work that it took. Only this file makes one."""

    certificate: Certificate
    region: Region
    meter: Meter


@ieee_arithmetic()
def check(
    certificate: Certificate,
    specification: Specification | None = None,
    mapper: Map = map,
    limit_factor: float = math.inf,
) -> Checked:
    """Confirm that the certificate answers the question, or raise `Rejected` with the first fault.

    The question is by default the certificate's own. `mapper` runs the batches of cells. Work beyond the limits times
    `limit_factor` raises `OverLimit`.
    """
    specification, meter = specification or certificate.specification, Meter(limit_factor)
    require_answers(certificate.specification, specification)
    with meter.running(), single_threaded_blas:
        return Checked(certificate, KINDS[type(certificate)](certificate, specification, mapper), meter)


def check_proof(proof: FlowProof, specification: Specification) -> Checked:
    """What is proved so far, as an answer to the question. No tube is followed again."""
    proved, asked = proof.loop.specification, loop_of(specification, proof.loop.settings).specification
    if not (identical(proved.model, asked.model) and np.array_equal(proved.bounds, asked.bounds)):
        raise Rejected("the cells are proved for another loop, or within other bounds")
    assert proof.core is not None
    certificate = FlowCertificate(specification, proof.loop.settings, proof.core, proof.pavings())
    return Checked(certificate, FlowRegion(proof, specification), Meter())


def require_answers(answered: Specification, asked: Specification) -> None:
    """The loop and the equilibrium must be the same. A region within narrower bounds is an answer too."""
    if not identical(answered.model, asked.model):
        raise Rejected("the certificate is about another loop")
    if not np.array_equal(answered.equilibrium, asked.equilibrium):
        raise Rejected("the certificate is about another equilibrium")
    if not answered.bounds.shape == asked.bounds.shape == (asked.model.n_states, 2):
        raise Rejected("the certificate's bounds do not fit the loop")
    (low, high), (lowest, highest) = answered.bounds.T, asked.bounds.T
    if not ((lowest <= low) & (high <= highest)).all():
        raise Rejected("the certificate's bounds reach beyond those asked for")
