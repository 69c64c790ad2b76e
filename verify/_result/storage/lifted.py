"""A lifted certificate as JSON, and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats, Graph
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._check.lifted.uncertain import Stage, UncertainCertificate
from verify._model.specification import Specification
from verify._result.storage.fields import Fields
from verify._result.storage.model import read_model, write_model
from verify._result.storage.records import (
    Record,
    read_bounds,
    read_graph,
    read_monomials,
    read_polynomial,
    write_bounds,
    write_graph,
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
    return LiftedCertificate(
        graph,
        _read_chart(fields.part("chart")),
        read_polynomial(fields.part("lyapunov")),
        None if fields["shape"] is None else read_polynomial(fields.part("shape")),
        None if fields["domain"] is None else _read_domain(fields.part("domain")),
        {name: _read_proof(proof) for name, proof in fields.named_parts("proofs").items()},
    )


def write_uncertain(certificate: UncertainCertificate) -> Record:
    return write_question(certificate.specification) | {
        "start": certificate.start,
        "stages": list(map(write_stage, certificate.stages)),
        "end": certificate.end,
    }


def read_uncertain(fields: Fields, graph: Graph) -> UncertainCertificate:
    start, stages = read_frame(fields, "start"), tuple(map(read_stage, fields.parts("stages")))
    return UncertainCertificate(read_question(fields, graph), start, stages, read_frame(fields, "end"))


def write_question(specification: Specification) -> Record:
    return {
        "model": write_model(specification.model) | {"graph": write_graph(specification.model.graph)},
        "bounds": write_bounds(specification.bounds),
        "equilibrium": specification.equilibrium,
    }


def read_question(fields: Fields, nominal: Graph) -> Specification:
    model = replace(read_model(fields, read_graph(fields.part("model").part("graph"), False)), guide=nominal)
    equilibrium = fields.numbers("equilibrium")
    if not len(equilibrium) == model.n_states == nominal.n_inputs:
        raise ValueError("the graph, the model and the equilibrium differ in their number of states")
    return Specification.within(model, read_bounds(fields), equilibrium)


def read_frame(fields: Fields, key: str) -> Floats | None:
    return None if fields[key] is None else fields.numbers(key, 2)


def write_stage(stage: Stage) -> Record:
    return {
        "chart": vars(stage.chart),
        "lyapunov": write_polynomial(stage.lyapunov),
        "rate": stage.rate,
        "level": stage.level,
        "proofs": {name: _write_proof(proof) for name, proof in stage.proofs.items()},
    }


def read_stage(fields: Fields) -> Stage:
    return Stage(
        _read_chart(fields.part("chart")),
        read_polynomial(fields.part("lyapunov")),
        {name: _read_proof(proof) for name, proof in fields.named_parts("proofs").items()},
        None if fields["rate"] is None else fields.number("rate"),
        fields.number("level"),
    )


def _read_chart(fields: Fields) -> Chart:
    kept = tuple(fields.indices("kept").tolist())
    return Chart(fields.numbers("equilibrium"), fields.numbers("frame", 2), kept, fields.index("steps"))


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
