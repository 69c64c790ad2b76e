"""The parts of a certificate as JSON objects, and back."""

from __future__ import annotations

import base64
import math
import zlib
from itertools import chain
from typing import Any

import numpy as np

from torch_sa._shared import (
    REGISTRY,
    Activation,
    Affine,
    Floats,
    Graph,
    Implicit,
    Monomials,
    Node,
    Nonlinearity,
    Polynomial,
    Product,
)
from verify._check.certificate import Certificate
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._check.split.certificate import MOST_CUTS, Candidate, SplitCertificate
from verify._result.storage.fields import Fields

_HIGHEST_DEGREE = 32

Record = dict[str, Any]


def write_body(certificate: Certificate) -> Record:
    graph = certificate.question.graph
    loop = {"n_inputs": graph.n_inputs, "nodes": list(map(_write_node, graph.nodes)), "outputs": graph.outputs}
    if isinstance(certificate, SplitCertificate):
        return {"method": "split", "graph": loop, **_write_split(certificate)}
    assert isinstance(certificate, LiftedCertificate)
    return {"method": "lifted", "graph": loop, **_write_lifted(certificate)}


def read_body(fields: Fields) -> Certificate:
    """Raises ValueError for a field of the wrong form. Whether the fields fit together is left to the checker."""
    if fields["method"] not in ("lifted", "split"):
        raise fields.fault("method", "'lifted' or 'split'")
    loop = fields.part("graph")
    n, outputs = loop.index("n_inputs"), loop.indices("outputs")
    if not 0 < n == len(outputs):
        raise loop.fault("n_inputs", f"positive, and the number of outputs, {len(outputs)}")
    graph = Graph(n, tuple(map(_read_node, loop.parts("nodes"))), outputs)
    return _read_split(fields, graph) if fields["method"] == "split" else _read_lifted(fields, graph)


def _write_lifted(certificate: LiftedCertificate) -> Record:
    domain, shape = certificate.domain, certificate.shape
    return {
        "chart": vars(certificate.chart),
        "lyapunov": _write_polynomial(certificate.lyapunov),
        "shape": None if shape is None else _write_polynomial(shape),
        "domain": domain and vars(domain) | {"bounds": _write_bounds(domain.bounds)},
        "proofs": {name: _write_proof(proof) for name, proof in certificate.proofs.items()},
    }


def _read_lifted(fields: Fields, graph: Graph) -> LiftedCertificate:
    chart = fields.part("chart")
    kept = tuple(chart.indices("kept").tolist())
    return LiftedCertificate(
        graph,
        Chart(chart.numbers("equilibrium"), chart.numbers("frame", 2), kept, chart.index("steps")),
        _read_polynomial(fields.part("lyapunov")),
        None if fields["shape"] is None else _read_polynomial(fields.part("shape")),
        None if fields["domain"] is None else _read_domain(fields.part("domain")),
        {name: _read_proof(proof) for name, proof in fields.named_parts("proofs").items()},
    )


def _read_domain(fields: Fields) -> Domain:
    return Domain(fields.numbers("centre"), fields.number("radius"), _read_bounds(fields))


def _write_split(certificate: SplitCertificate) -> Record:
    candidate = certificate.candidate
    return {
        "claim": {
            "equilibrium": candidate.equilibrium,
            "frame": candidate.frame,
            "error_axes": candidate.error_axes,
            "box": candidate.box,
            "bounds": _write_bounds(candidate.bounds),
            "gauge": _write_polynomial(candidate.lyapunov),
            "steps": candidate.steps,
            "level": candidate.level,
            "core": candidate.core,
        },
        "cuts": _write_cuts(certificate.cuts),
        "core_cuts": _write_cuts(certificate.core_cuts),
    }


def _read_split(fields: Fields, graph: Graph) -> SplitCertificate:
    stated = fields.part("claim")
    candidate = Candidate(
        equilibrium=stated.numbers("equilibrium"),
        frame=stated.numbers("frame", 2),
        error_axes=stated.numbers("error_axes", 2),
        box=stated.numbers("box", 2),
        bounds=_read_bounds(stated),
        lyapunov=_read_polynomial(stated.part("gauge")),
        steps=stated.index("steps"),
        level=stated.number("level"),
        core=stated.number("core"),
    )
    return SplitCertificate(graph, candidate, _read_cuts(fields, "cuts"), _read_cuts(fields, "core_cuts"))


def _write_cuts(cuts: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(cuts.tobytes())).decode()


def _read_cuts(fields: Fields, key: str) -> np.ndarray:
    stream = zlib.decompressobj()
    try:
        codes = stream.decompress(base64.b64decode(fields[key], validate=True), MOST_CUTS + 1)
    except (TypeError, ValueError, zlib.error):
        raise fields.fault(key, "a zlib stream in Base64") from None
    if len(codes) > MOST_CUTS:
        raise ValueError(f"{key} unpacks to more than the limit of {MOST_CUTS:,} cells")
    if not stream.eof or stream.unused_data:
        raise ValueError(f"{key} is cut short, or goes on after its end")
    return np.frombuffer(codes, dtype=np.uint8)


def _write_bounds(bounds: Floats) -> list[list[float | None]]:
    return [[limit if math.isfinite(limit) else None for limit in pair] for pair in bounds.tolist()]


def _read_bounds(fields: Fields) -> Floats:
    pairs = fields.entries("bounds", list, "a list of pairs")
    limits = fields.as_numbers("bounds", [[0 if limit is None else limit for limit in pair] for pair in pairs], 2)
    if limits.shape[1] != 2:
        raise fields.fault("bounds", "a list of pairs")
    return np.where([[limit is None for limit in pair] for pair in pairs], [-np.inf, np.inf], limits)


def _write_node(node: Node) -> Record:
    if isinstance(node, Affine):
        arrays = {"rows": node.rows, "weights": node.weights, "bias": node.bias, "divisor": node.divisor}
        fields: Record = {"kind": "affine", **arrays}
    elif isinstance(node, Product):
        fields = {"kind": "product"}
    elif isinstance(node, Activation):
        fields = {"kind": "activation", "function": _write_function(node.function)}
    else:
        functions = list(map(_write_function, node.functions))
        fields = {"kind": "implicit", "functions": functions, "feedback": node.feedback, "multiplier": node.multiplier}
    return fields | {"sources": node.sources}


def _read_node(fields: Fields) -> Node:
    node: Node
    match fields["kind"]:
        case "affine":
            numbers = (fields.numbers(key) for key in ("weights", "bias", "divisor"))
            node = Affine(fields.indices("rows"), fields.indices("sources"), *numbers)
        case "product":
            node = Product(fields.indices("sources", 2))
        case "activation":
            node = Activation(_read_function(fields.part("function")), fields.indices("sources"))
        case "implicit":
            functions, feedback = tuple(map(_read_function, fields.parts("functions"))), fields.numbers("feedback", 2)
            node = Implicit(functions, feedback, fields.numbers("multiplier"), fields.indices("sources"))
        case _:
            raise fields.fault("kind", "'affine', 'product', 'activation' or 'implicit'")
    if not len(node):
        raise ValueError("a node of the graph computes nothing")
    return node


def _write_function(function: Nonlinearity) -> Record:
    return {"name": function.name, "parameters": list(map(float, function.parameters))}


def _read_function(fields: Fields) -> Nonlinearity:
    if (name := fields.word("name")) not in REGISTRY:
        raise ValueError(f"the activation {name!r} is unknown; if it is your own, define it before loading")
    parameters = fields.numbers("parameters").tolist()
    try:
        function = REGISTRY[name](*parameters)
    except (TypeError, ArithmeticError):
        function = None
    if function is None or len(function.parameters) != len(parameters):
        raise fields.fault("parameters", f"the parameters of {name}")
    return function


def _write_monomials(monomials: Monomials) -> list[list[int]]:
    return [[factor - 1 for factor in row if factor] for row in monomials.tolist()]


def _read_monomials(fields: Fields, key: str) -> Monomials:
    rows = fields.entries(key, list, "a list of monomials")
    degrees = np.fromiter(map(len, rows), np.int64, len(rows))
    if (highest := degrees.max(initial=0)) > _HIGHEST_DEGREE:
        raise ValueError(f"a monomial has degree {highest}, above the limit of {_HIGHEST_DEGREE}")
    monomials = np.zeros((len(rows), highest), np.int64)
    monomials[np.arange(highest) < degrees[:, None]] = fields.as_indices(key, list(chain.from_iterable(rows)), 1) + 1
    return -np.sort(-monomials, axis=1)


def _write_polynomial(polynomial: Polynomial) -> Record:
    return {"monomials": _write_monomials(polynomial.monomials), "coefficients": polynomial.coefficients}


def _read_polynomial(fields: Fields) -> Polynomial:
    monomials, coefficients = _read_monomials(fields, "monomials"), fields.numbers("coefficients")
    if not len(set(map(np.ndarray.tobytes, monomials))) == len(monomials) == len(coefficients):
        raise ValueError("a polynomial needs one coefficient for each of its distinct monomials")
    return Polynomial(monomials, coefficients)


def _write_square(square: Square) -> Record:
    return {"basis": _write_monomials(square.basis), "gram": square.gram[np.tril_indices(len(square.gram))]}


def _read_square(fields: Fields) -> Square:
    basis, entries = _read_monomials(fields, "basis"), fields.numbers("gram")
    if len(entries) != len(basis) * (len(basis) + 1) // 2:
        raise ValueError("a Gram matrix does not fit its basis")
    gram, (rows, columns) = np.empty((len(basis), len(basis))), np.tril_indices(len(basis))
    gram[rows, columns] = gram[columns, rows] = entries
    return Square(basis, gram)


def _write_proof(proof: Proof) -> Record:
    return {
        "square": _write_square(proof.square),
        "inequalities": [{"facts": names, **_write_square(square)} for names, square in proof.inequalities],
        "equalities": [{"fact": name, **_write_polynomial(multiplier)} for name, multiplier in proof.equalities],
    }


def _read_proof(fields: Fields) -> Proof:
    return Proof(
        _read_square(fields.part("square")),
        tuple((term.words("facts"), _read_square(term)) for term in fields.parts("inequalities")),
        tuple((term.word("fact"), _read_polynomial(term)) for term in fields.parts("equalities")),
    )
