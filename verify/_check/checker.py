"""From a certificate to the obligations that it must meet, and the verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import ctx

from torch_sa._graph.nodes import Floats
from torch_sa._polynomial import Polynomial, locate, monomials_in
from verify._check.cells.cover import Map, check_cells
from verify._check.certificate import Certificate, Rejected, Tiling
from verify._check.identity import confirm
from verify._check.lifting import BITS, Fact, Facts, Lifting, Rest
from verify._check.ranges import Ranges, faces, require_defined

_WORST_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Checked:
    """A certificate that passed, with the equilibrium that it is about. Only `check` makes one."""

    certificate: Certificate | Tiling
    rest: Rest


def check(certificate: Certificate | Tiling, mapper: Map = map) -> Checked:
    """Confirm the certificate, or raise `Rejected` with the first fault. `mapper` runs the batches of cells."""
    chart = certificate.claim if isinstance(certificate, Tiling) else certificate.chart
    rest = Rest(certificate.graph, chart.equilibrium)
    _require_usable(chart.frame)
    if isinstance(certificate, Tiling):
        check_cells(certificate, rest, mapper)
    else:
        require_defined(certificate)
        _check_lifted(certificate, Lifting(rest, certificate.chart))
    return Checked(certificate, rest)


def _require_usable(frame: Floats) -> None:
    """The proof needs only an invertible frame, but a result evaluates its region through the inverse in floats."""
    sizes = np.abs(frame).max(axis=1, keepdims=True, initial=0)
    if not (frame.size and sizes.all() and np.linalg.cond(frame / sizes) < _WORST_CONDITION):
        raise Rejected("the frame is too near to singular")


def _check_lifted(certificate: Certificate, lifting: Lifting) -> None:
    with ctx.workprec(BITS):
        for name, (target, facts) in _obligations(certificate, lifting).items():
            if name not in certificate.proofs:
                raise Rejected(f"the proof of {name!r} is missing")
            try:
                confirm(target, facts, certificate.proofs[name])
            except Rejected as fault:
                raise Rejected(f"the proof of {name!r} fails: {fault}") from None
    states = monomials_in(range(lifting.n_states), 1, 1)
    if (locate(states, certificate.proofs["decrease"].square.basis) < 0).any():
        raise Rejected("the decrease is not strict in every state")


def _obligations(certificate: Certificate, lifting: Lifting) -> dict[str, tuple[Polynomial, Facts]]:
    """Each polynomial that must be non-negative, with the facts that its proof may use."""
    lyapunov, gauge = certificate.lyapunov.as_balls(), certificate.gauge.as_balls()
    if len(lyapunov.part(0, 0)) or len(gauge.part(0, 0)):
        raise Rejected("the Lyapunov function and the region's shape must vanish at the equilibrium")
    obligations, facts = {}, lifting.facts
    if certificate.domain is not None:
        # That the region lies in the domain is proved first, without the facts that need the domain.
        region = {"region": Fact(1 - gauge)}
        for name, face in faces(lifting, certificate.domain).items():
            obligations[name] = face, facts.given(region)
        facts = Ranges(lifting, certificate.domain).facts.given(region)
        if certificate.shape is not None:
            obligations["invariant"] = 1 - lifting.after(gauge), facts
    elif certificate.shape is not None:
        raise Rejected("a region needs a domain")
    return obligations | {"positive": (lyapunov, facts), "decrease": (lyapunov - lifting.after(lyapunov), facts)}
