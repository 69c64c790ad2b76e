"""From a certificate of any kind to the verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.cells.cover import Map, check_cells
from verify._check.certificate import Certificate, Rejected
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.conditions import check_lifted
from verify._check.lifted.region import LiftedRegion
from verify._check.loop import ShiftedLoop
from verify._check.region import Region
from verify._check.split.certificate import SplitCertificate
from verify._check.split.region import SplitRegion
from verify._problem.question import Question, identical

_WORST_CONDITION = 1e10


@dataclass(frozen=True)
class Kind:
    """A kind of certificate. `confirm` raises `Rejected` unless its conditions hold, and `region` is what it proves."""

    confirm: Callable[[Any, ShiftedLoop, Map], None]
    region: Callable[[Any, ShiftedLoop], Region]


KINDS: dict[type, Kind] = {
    LiftedCertificate: Kind(
        confirm=lambda certificate, loop, _: check_lifted(certificate, loop),
        region=lambda certificate, loop: LiftedRegion(loop, certificate),
    ),
    SplitCertificate: Kind(
        confirm=check_cells,
        region=lambda certificate, loop: SplitRegion(loop, certificate.candidate),
    ),
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A certificate that passed, with the region that it proves. Only `check` makes one."""

    certificate: Certificate
    region: Region


def check(certificate: Certificate, question: Question | None = None, mapper: Map = map) -> Checked:
    """Confirm that the certificate answers the question, or raise `Rejected` with the first fault.

    The question is by default the certificate's own. `mapper` runs the batches of cells.
    """
    kind, answered = KINDS[type(certificate)], certificate.question
    if question is not None:
        _require_same_question(answered, question)
    loop = ShiftedLoop(answered.graph, answered.equilibrium)
    _require_usable(certificate.frame)
    kind.confirm(certificate, loop, mapper)
    return Checked(certificate, kind.region(certificate, loop))


def _require_same_question(answered: Question, asked: Question) -> None:
    """The loop and the equilibrium must be the same. A region within narrower bounds is an answer too."""
    if not identical(answered.graph, asked.graph):
        raise Rejected("the certificate is about another loop")
    if not np.array_equal(answered.equilibrium, asked.equilibrium):
        raise Rejected("the certificate is about another equilibrium")
    if answered.bounds.shape != asked.bounds.shape:
        raise Rejected("the certificate's bounds do not fit the loop")
    (low, high), (lowest, highest) = answered.bounds.T, asked.bounds.T
    if not ((lowest <= low) & (high <= highest)).all():
        raise Rejected("the certificate's bounds reach beyond those asked for")


def _require_usable(frame: Floats) -> None:
    """The proof needs only an invertible frame, but a result evaluates its region through the inverse in floats."""
    sizes = np.abs(frame).max(axis=1, keepdims=True, initial=0)
    if not (frame.size and sizes.all() and np.linalg.cond(frame / sizes) < _WORST_CONDITION):
        raise Rejected("the frame is too near to singular")
