"""The certificate file: JSON, as docs/certificate-format.md describes it. Reading one runs no code from it."""

from __future__ import annotations

import base64
import json
import math
import os
import secrets
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_sa._graph.nodes import Activation, Affine, Floats, Graph, Implicit, Node, Product
from torch_sa._graph.nonlinearities import REGISTRY, Nonlinearity
from torch_sa._polynomial import Monomials, Polynomial, distinct
from verify._check.certificate import MOST_CUTS, Certificate, Chart, Claim, Domain, Proof, Square, Tiling
from verify._loop.names import read_names

_FORMAT = "torch-sa certificate"
_VERSION = 1
_HIGHEST_DEGREE = 32

Record = dict[str, Any]


def write_certificate(
    certificate: Certificate | Tiling, notes: Sequence[str], path: str | os.PathLike[str], names: Sequence[str] = ()
) -> None:
    """Replace the file in one step, so that a failure leaves what was there."""
    record = {"format": _FORMAT, "version": _VERSION, "notes": list(notes), **_write_body(certificate)}
    if names:
        record["names"] = list(names)
    text = json.dumps(record, allow_nan=False, separators=(",", ":"), default=lambda array: array.tolist())
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_certificate(path: str | os.PathLike[str]) -> tuple[Certificate | Tiling, tuple[str, ...], tuple[str, ...]]:
    """The unchecked certificate in a file, its notes and its names. Raises ValueError if the file holds none."""
    try:
        record = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a torch-sa certificate, or is cut short: {error}") from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a torch-sa certificate")
    if record.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, and this release reads version {_VERSION}; "
            "upgrade torch-sa"
        )
    try:
        return _read_body(record), tuple(map(str, record["notes"])), read_names(record.get("names", []), "names")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the field {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _write_body(certificate: Certificate | Tiling) -> Record:
    graph = certificate.graph
    loop = {"n_inputs": graph.n_inputs, "nodes": list(map(_write_node, graph.nodes)), "outputs": graph.outputs}
    if isinstance(certificate, Tiling):
        return {"method": "split", "graph": loop, **_write_tiling(certificate)}
    return {"method": "lifted", "graph": loop, **_write_lifted(certificate)}


def _read_body(record: Record) -> Certificate | Tiling:
    if record["method"] not in ("lifted", "split"):
        raise ValueError(f"the method {record['method']!r:.40} is unknown")
    loop = record["graph"]
    graph = Graph(_integer(loop["n_inputs"]), tuple(map(_read_node, loop["nodes"])), _integers(loop["outputs"], 1))
    return _read_tiling(record, graph) if record["method"] == "split" else _read_lifted(record, graph)


def _write_lifted(certificate: Certificate) -> Record:
    domain, shape = certificate.domain, certificate.shape
    return {
        "chart": vars(certificate.chart),
        "lyapunov": _write_polynomial(certificate.lyapunov),
        "shape": None if shape is None else _write_polynomial(shape),
        "domain": domain and vars(domain) | {"bounds": _write_bounds(domain.bounds)},
        "proofs": {name: _write_proof(proof) for name, proof in certificate.proofs.items()},
    }


def _read_lifted(record: Record, graph: Graph) -> Certificate:
    chart, domain, shape = (record[key] for key in ("chart", "domain", "shape"))
    kept, steps = tuple(map(_integer, chart["kept"])), _integer(chart["steps"])
    if domain is not None:
        domain = Domain(
            _floats(domain["centre"], 1), float(_floats(domain["radius"], 0)), _read_bounds(domain["bounds"])
        )
    return Certificate(
        graph,
        Chart(_floats(chart["equilibrium"], 1), _floats(chart["frame"], 2), kept, steps),
        _read_polynomial(record["lyapunov"]),
        None if shape is None else _read_polynomial(shape),
        domain,
        {name: _read_proof(proof) for name, proof in record["proofs"].items()},
    )


def _write_tiling(tiling: Tiling) -> Record:
    claim = tiling.claim
    return {
        "claim": vars(claim) | {"bounds": _write_bounds(claim.bounds), "gauge": _write_polynomial(claim.gauge)},
        "cuts": _write_cuts(tiling.cuts),
        "core_cuts": _write_cuts(tiling.core_cuts),
    }


def _read_tiling(record: Record, graph: Graph) -> Tiling:
    fields = record["claim"]
    claim = Claim(
        equilibrium=_floats(fields["equilibrium"], 1),
        frame=_floats(fields["frame"], 2),
        error_axes=_floats(fields["error_axes"], 2),
        box=_floats(fields["box"], 2),
        bounds=_read_bounds(fields["bounds"]),
        gauge=_read_polynomial(fields["gauge"]),
        steps=_integer(fields["steps"]),
        level=float(_floats(fields["level"], 0)),
        core=float(_floats(fields["core"], 0)),
    )
    return Tiling(graph, claim, _read_cuts(record["cuts"]), _read_cuts(record["core_cuts"]))


def _write_cuts(cuts: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(cuts.tobytes())).decode()


def _read_cuts(text: str) -> np.ndarray:
    stream = zlib.decompressobj()
    codes = stream.decompress(base64.b64decode(text, validate=True), MOST_CUTS + 1)
    if len(codes) > MOST_CUTS or not stream.eof:
        raise ValueError(f"a list of cells is cut short, or longer than the limit of {MOST_CUTS}")
    return np.frombuffer(codes, dtype=np.uint8)


def _write_bounds(bounds: Floats) -> list[list[float | None]]:
    return [[limit if math.isfinite(limit) else None for limit in pair] for pair in bounds.tolist()]


def _read_bounds(pairs: list[list[float | None]]) -> Floats:
    return np.array(
        [
            [
                absent if limit is None else _floats(limit, 0)
                for limit, absent in zip(pair, (-np.inf, np.inf), strict=True)
            ]
            for pair in pairs
        ]
    )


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


def _read_node(record: Record) -> Node:
    if record["kind"] == "product":
        return Product(_integers(record["sources"], 2))
    sources = _integers(record["sources"], 1)
    if record["kind"] == "affine":
        weights, bias, divisor = (_floats(record[key], 1) for key in ("weights", "bias", "divisor"))
        return Affine(_integers(record["rows"], 1), sources, weights, bias, divisor)
    if record["kind"] == "activation":
        return Activation(_read_function(record["function"]), sources)
    if record["kind"] == "implicit":
        functions = tuple(map(_read_function, record["functions"]))
        return Implicit(functions, _floats(record["feedback"], 2), _floats(record["multiplier"], 1), sources)
    raise ValueError(f"the node kind {record['kind']!r} is unknown")


def _write_function(function: Nonlinearity) -> Record:
    return {"name": function.name, "parameters": list(map(float, function.parameters))}


def _read_function(record: Record) -> Nonlinearity:
    if record["name"] not in REGISTRY:
        raise ValueError(f"the activation {record['name']!r} is unknown; if it is your own, define it before loading")
    return REGISTRY[record["name"]](*_floats(record["parameters"], 1).tolist())


def _write_monomials(monomials: Monomials) -> list[list[int]]:
    return [[factor - 1 for factor in row if factor] for row in monomials.tolist()]


def _read_monomials(rows: list[list[int]]) -> Monomials:
    degree = max(map(len, rows), default=0)
    if degree > _HIGHEST_DEGREE:
        raise ValueError(f"a monomial has degree {degree}, above the limit of {_HIGHEST_DEGREE}")
    padded = [sorted((_integer(index) + 1 for index in row), reverse=True) + [0] * (degree - len(row)) for row in rows]
    return np.array(padded, dtype=np.int64).reshape(len(rows), degree)


def _write_polynomial(polynomial: Polynomial) -> Record:
    return {"monomials": _write_monomials(polynomial.monomials), "coefficients": polynomial.coefficients}


def _read_polynomial(record: Record) -> Polynomial:
    monomials, coefficients = _read_monomials(record["monomials"]), _floats(record["coefficients"], 1)
    if not len(distinct(monomials)[0]) == len(monomials) == len(coefficients):
        raise ValueError("a polynomial needs one coefficient for each of its distinct monomials")
    return Polynomial(monomials, coefficients)


def _write_square(square: Square) -> Record:
    return {"basis": _write_monomials(square.basis), "gram": square.gram[np.tril_indices(len(square.gram))]}


def _read_square(record: Record) -> Square:
    basis, entries = _read_monomials(record["basis"]), _floats(record["gram"], 1)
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


def _read_proof(record: Record) -> Proof:
    return Proof(
        _read_square(record["square"]),
        tuple((tuple(map(str, term["facts"])), _read_square(term)) for term in record["inequalities"]),
        tuple((str(term["fact"]), _read_polynomial(term)) for term in record["equalities"]),
    )


def _integer(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**31:
        raise ValueError(f"{value!r:.40} is not an index")
    return value


def _integers(values: Any, ndim: int) -> np.ndarray:
    array = _floats(values, ndim)
    if not ((array == np.floor(array)) & (array >= 0) & (array < 2**31)).all():
        raise ValueError("a list of indices holds something else")
    return array.astype(np.int64)


def _floats(values: Any, ndim: int) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "if" or array.ndim != ndim or not np.isfinite(array).all():
        raise ValueError(f"{values!r:.40} is not an array of finite numbers with {ndim} dimensions")
    return array.astype(float)
