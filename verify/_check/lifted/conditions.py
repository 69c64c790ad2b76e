"""The conditions that a lifted certificate must meet."""

from __future__ import annotations

from flint import ctx

from torch_sa._shared import Polynomial, locate, monomials_in
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.identity import confirm
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges, faces, require_defined
from verify._check.loop import BITS, ShiftedLoop


def check_lifted(certificate: LiftedCertificate, loop: ShiftedLoop) -> None:
    """Confirm every obligation, or raise `Rejected`."""
    require_defined(certificate)
    lifting = Lifting(loop, certificate.chart)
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


def _obligations(certificate: LiftedCertificate, lifting: Lifting) -> dict[str, tuple[Polynomial, Facts]]:
    """Each polynomial that must be non-negative, with the facts that its proof may use."""
    lyapunov, level_function = certificate.lyapunov.as_balls(), certificate.level_function.as_balls()
    if len(lyapunov.part(0, 0)) or len(level_function.part(0, 0)):
        raise Rejected("the Lyapunov function and the region's shape must vanish at the equilibrium")
    obligations, facts = {}, lifting.facts
    if certificate.domain is not None:
        # That the region lies in the domain is proved first, without the facts that need the domain.
        region = {"region": Fact(1 - level_function)}
        for name, face in faces(lifting, certificate.domain).items():
            obligations[name] = face, facts.given(region)
        facts = Ranges(lifting, certificate.domain).facts.given(region)
        if certificate.shape is not None:
            obligations["invariant"] = 1 - lifting.after(level_function), facts
    elif certificate.shape is not None:
        raise Rejected("a region needs a domain")
    return obligations | {"positive": (lyapunov, facts), "decrease": (lyapunov - lifting.after(lyapunov), facts)}
