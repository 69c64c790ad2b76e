"""A lifted certificate as JSON, and back."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import (
    Graph,
)
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._result.storage.fields import Fields
from verify._result.storage.records import (
    Record,
    read_bounds,
    read_monomials,
    read_polynomial,
    write_bounds,
    write_monomials,
    write_polynomial,
)


def write_lifted(certificate: LiftedCertificate) -> Record:
    domain, shape = certificate.domain, certificate.shape
    return {
        "chart": vars(certificate.chart),
        "lyapunov": write_polynomial(certificate.lyapunov),
        "shape": None if shape is None else write_polynomial(shape),
        "domain": domain and vars(domain) | {"bounds": write_bounds(domain.bounds)},
        "proofs": {name: _write_proof(proof) for name, proof in certificate.proofs.items()},
    }


def read_lifted(fields: Fields, graph: Graph) -> LiftedCertificate:
    chart = fields.part("chart")
    kept = tuple(chart.indices("kept").tolist())
    return LiftedCertificate(
        graph,
        Chart(chart.numbers("equilibrium"), chart.numbers("frame", 2), kept, chart.index("steps")),
        read_polynomial(fields.part("lyapunov")),
        None if fields["shape"] is None else read_polynomial(fields.part("shape")),
        None if fields["domain"] is None else _read_domain(fields.part("domain")),
        {name: _read_proof(proof) for name, proof in fields.named_parts("proofs").items()},
    )


def _read_domain(fields: Fields) -> Domain:
    return Domain(fields.numbers("centre"), fields.number("radius"), read_bounds(fields))


def _write_square(square: Square) -> Record:
    return {"basis": write_monomials(square.basis), "gram": square.gram[np.tril_indices(len(square.gram))]}


def _read_square(fields: Fields) -> Square:
    basis, entries = read_monomials(fields, "basis"), fields.numbers("gram")
    if len(entries) != len(basis) * (len(basis) + 1) // 2:
        raise ValueError("a Gram matrix does not fit its basis")
    gram, (rows, columns) = np.empty((len(basis), len(basis))), np.tril_indices(len(basis))
    gram[rows, columns] = gram[columns, rows] = entries
    return Square(basis, gram)


def _write_proof(proof: Proof) -> Record:
    return {
        "square": _write_square(proof.square),
        "inequalities": [{"facts": names, **_write_square(square)} for names, square in proof.inequalities],
        "equalities": [{"fact": name, **write_polynomial(multiplier)} for name, multiplier in proof.equalities],
    }


def _read_proof(fields: Fields) -> Proof:
    return Proof(
        _read_square(fields.part("square")),
        tuple((term.words("facts"), _read_square(term)) for term in fields.parts("inequalities")),
        tuple((term.word("fact"), read_polynomial(term)) for term in fields.parts("equalities")),
    )
