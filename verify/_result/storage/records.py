"""The parts that every kind of certificate is made of, as JSON objects, and back."""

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
from verify._check.split.certificate import MOST_CUTS
from verify._result.storage.fields import Fields

_HIGHEST_DEGREE = 32

Record = dict[str, Any]


def write_graph(graph: Graph) -> Record:
    return {"n_inputs": graph.n_inputs, "nodes": list(map(_write_node, graph.nodes)), "outputs": graph.outputs}


def read_graph(fields: Fields, is_loop: bool = True) -> Graph:
    n, outputs = fields.index("n_inputs"), fields.indices("outputs")
    if not (0 < n == len(outputs) if is_loop else 0 < n < 2**20):
        raise fields.fault("n_inputs", f"positive, and the number of outputs, {len(outputs)}")
    return Graph(n, tuple(map(_read_node, fields.parts("nodes"))), outputs)


def write_bounds(bounds: Floats) -> list[list[float | None]]:
    return [[limit if math.isfinite(limit) else None for limit in pair] for pair in bounds.tolist()]


def read_bounds(fields: Fields) -> Floats:
    pairs = fields.entries("bounds", list, "a list of pairs")
    limits = fields.as_numbers("bounds", [[0 if limit is None else limit for limit in pair] for pair in pairs], 2)
    if limits.shape[1] != 2:
        raise fields.fault("bounds", "a list of pairs")
    return np.where([[limit is None for limit in pair] for pair in pairs], [-np.inf, np.inf], limits)


def write_bytes(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def read_bytes(fields: Fields, key: str) -> np.ndarray:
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


def write_monomials(monomials: Monomials) -> list[list[int]]:
    return [[factor - 1 for factor in row if factor] for row in monomials.tolist()]


def read_monomials(fields: Fields, key: str) -> Monomials:
    rows = fields.entries(key, list, "a list of monomials")
    degrees = np.fromiter(map(len, rows), np.int64, len(rows))
    if (highest := degrees.max(initial=0)) > _HIGHEST_DEGREE:
        raise ValueError(f"a monomial has degree {highest}, above the limit of {_HIGHEST_DEGREE}")
    monomials = np.zeros((len(rows), highest), np.int64)
    monomials[np.arange(highest) < degrees[:, None]] = fields.as_indices(key, list(chain.from_iterable(rows)), 1) + 1
    return -np.sort(-monomials, axis=1)


def write_polynomial(polynomial: Polynomial) -> Record:
    return {"monomials": write_monomials(polynomial.monomials), "coefficients": polynomial.coefficients}


def read_polynomial(fields: Fields) -> Polynomial:
    monomials, coefficients = read_monomials(fields, "monomials"), fields.numbers("coefficients")
    if not len(set(map(np.ndarray.tobytes, monomials))) == len(monomials) == len(coefficients):
        raise ValueError("a polynomial needs one coefficient for each of its distinct monomials")
    return Polynomial(monomials, coefficients)
