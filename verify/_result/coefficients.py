"""A polynomial Lyapunov function in the user's coordinates."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import Polynomial
from verify._check.checker import Checked
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.split.certificate import SplitCertificate


def coefficients_of(checked: Checked) -> dict[tuple[int, ...], float] | None:
    region, local = checked.region, _local_lyapunov(checked)
    n = len(region.equilibrium)
    if local is None or local.variables.max(initial=0) >= n:
        return None
    rows = region._inverse
    expanded = local.substitute([Polynomial.linear(row) - float(row @ region.equilibrium) for row in rows])
    powers = (tuple(np.bincount(monomial, minlength=n + 1)[1:].tolist()) for monomial in expanded.monomials)
    return dict(zip(powers, expanded.coefficients.tolist(), strict=True))


def _local_lyapunov(checked: Checked) -> Polynomial | None:
    """V in the coordinates xi and any lifted variables, unless it follows the loop for some steps."""
    certificate = checked.certificate
    if isinstance(certificate, LiftedCertificate):
        return certificate.lyapunov
    if isinstance(certificate, SplitCertificate) and certificate.candidate.steps == 1:
        return certificate.candidate.lyapunov * (1 / certificate.candidate.level)
    return None
