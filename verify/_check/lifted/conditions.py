"""The conditions that a lifted certificate must meet."""

from __future__ import annotations

from collections.abc import Mapping

from flint import ctx

from torch_sa._shared import Polynomial, locate, monomials_in
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import LiftedCertificate, Proof
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.identity import confirm
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges, faces, require_defined
from verify._check.loop import ShiftedLoop

# For each name, a polynomial that must be non-negative, and the facts that its proof may use.
Obligations = dict[str, tuple[Polynomial, Facts]]


def check_lifted(certificate: LiftedCertificate, loop: ShiftedLoop) -> None:
    """Confirm every obligation, or raise `Rejected`."""
    require_defined(certificate)
    _require_vanishing(certificate.lyapunov)
    _require_vanishing(certificate.level_function)
    lifting = Lifting(loop, certificate.chart)
    with ctx.workprec(BITS):
        obligations = _global_obligations if certificate.domain is None else _local_obligations
        confirm_all(obligations(certificate, lifting), certificate.proofs)
    require_strict(certificate.proofs["decrease"], lifting.n_states)


def _require_vanishing(polynomial: Polynomial) -> None:
    if len(polynomial.part(0, 0)):
        raise Rejected("the Lyapunov function and the region's shape must vanish at the equilibrium")


def _global_obligations(certificate: LiftedCertificate, lifting: Lifting) -> Obligations:
    if certificate.shape is not None:
        raise Rejected("a region needs a domain")
    return _lyapunov_obligations(certificate.lyapunov, lifting, lifting.facts)


def _local_obligations(certificate: LiftedCertificate, lifting: Lifting) -> Obligations:
    """That the region lies in the domain is proved first, without the facts that need the domain."""
    assert certificate.domain is not None
    level_function = certificate.level_function.as_balls()
    region = {"region": Fact(1 - level_function)}
    obligations = {
        name: (face, lifting.facts.given(region)) for name, face in faces(lifting, certificate.domain).items()
    }
    facts = Ranges(lifting, certificate.domain).facts.given(region)
    if certificate.shape is not None:  # a sublevel set of V is invariant because V decreases
        obligations["invariant"] = 1 - lifting.after(level_function), facts
    return obligations | _lyapunov_obligations(certificate.lyapunov, lifting, facts)


def _lyapunov_obligations(lyapunov: Polynomial, lifting: Lifting, facts: Facts) -> Obligations:
    now = lyapunov.as_balls()
    return {"positive": (now, facts), "decrease": (now - lifting.after(now), facts)}


def confirm_all(obligations: Obligations, proofs: Mapping[str, Proof]) -> None:
    for name, (target, facts) in obligations.items():
        if name not in proofs:
            raise Rejected(f"the proof of {name!r} is missing")
        try:
            confirm(target, facts, proofs[name])
        except Rejected as fault:
            raise Rejected(f"the proof of {name!r} fails: {fault}") from None


def require_strict(decrease: Proof, n: int) -> None:
    """A proof bounds its target below by c |m|^2, so that is at least c |xi|^2 if the basis m holds every state."""
    if (locate(monomials_in(range(n), 1, 1), decrease.square.basis) < 0).any():
        raise Rejected("the decrease is not strict in every state")
