"""The proofs that a region {q <= 1} lies within each face of its domain."""

from __future__ import annotations

from torch_sa._shared import Monomials, Polynomial
from verify._check.lifted.certificate import Domain, Proof
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import faces
from verify._search.sos.positivity import Hypotheses, Positivity
from verify._search.sos.program import Floats, Program
from verify._search.sos.solvers import Solver


def prove_inside(
    lifting: Lifting, domain: Domain, basis: Monomials, region: Hypotheses, scales: Floats, solver: Solver
) -> dict[str, Proof] | None:
    """face >= 0 wherever the hypotheses hold, for each face; None if one is not proved."""
    program, constraints = Program(scales), {}
    margins = []
    for name, face in unit_faces(lifting, domain).items():
        margins.append(program.scalar())
        constraints[name] = Positivity(program, face[0], basis, region, margins[-1], face[1])
    unknowns = program.maximise(sum(margins[1:], margins[0]), solver)
    if min(constraint.slack(unknowns) for constraint in constraints.values()) <= 0:
        return None
    return {name: constraint.proof(unknowns) for name, constraint in constraints.items()}


def unit_faces(lifting: Lifting, domain: Domain) -> dict[str, tuple[Polynomial, float]]:
    """Each face in floating point, with its size."""
    found = {name: face.as_floats() for name, face in faces(lifting, domain).items()}
    return {name: (face, float(abs(face.coefficients).max())) for name, face in found.items()}
