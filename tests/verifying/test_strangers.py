"""Files that are damaged, oversized or costly to check, and honest ones that must not be taken for those."""

import base64
import json
import math
import zlib
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from torch_sa._graph.nodes import Activation, Affine, Builder
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import Polynomial, monomials_in
from verify import load
from verify._check.lifted.certificate import Chart, LiftedCertificate, Proof, Square
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._result.storage import budget
from verify._result.storage.file import Contents, write_certificate
from verify._result.storage.work import require_affordable

STORED = Path(__file__).parent / "stored"
GLOBAL, LIFTED, SPLIT = ((STORED / f"v1-{name}.cert").read_text() for name in ("global", "lifted", "split"))


@pytest.fixture
def opened(tmp_path):
    def open_(content, **options):
        (path := tmp_path / "stranger.cert").write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, **options)

    return open_


@pytest.fixture
def _unchecked(monkeypatch):
    monkeypatch.setattr("verify._api.check", lambda *args: pytest.fail("the check began"))


def changed(text, place, value):
    record = holder = json.loads(text)
    *way, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in way:
        holder = holder[key]
    holder[last] = value
    return json.dumps(record)


def packed(cuts):
    return base64.b64encode(zlib.compress(bytes(cuts), 1)).decode()


def bisections(generations):
    """The cuts of a full tree with 2^generations cells."""
    return np.repeat(np.uint8([1, 0]), [2**generations - 1, 2**generations])


def network(n, widths, function=None):
    """A dense network from n states to n, so weak that |x|^2 falls."""
    builder, rng = Builder(n), np.random.default_rng(0)
    slots = builder.inputs
    for width in [*widths, n]:
        weights = rng.normal(size=(width, len(slots))) / (4 * (width + len(slots)) ** 0.5)
        outputs = builder.add(Affine.dense(weights, slots))
        slots = builder.add(Activation(function or LeakyReLU(), outputs))
    return builder.finish(outputs)


def sector_certificate(graph, label="switch0"):
    """A global certificate with V = |x|^2, one multiplier a neuron, and one Gram block for all the variables."""
    n, spans = graph.n_inputs, zip(graph.nodes, pairwise(graph.starts), strict=True)
    names = [f"{slot}.{label}" for node, span in spans if isinstance(node, Activation) for slot in range(*span)]

    def blank(size):
        return Square(monomials_in(range(size), 1, 1), np.zeros((size, size)))

    equalities = tuple((name, Polynomial.constant(-1.0)) for name in names)
    proofs = {"positive": Proof(blank(n)), "decrease": Proof(blank(n + len(names)), (), equalities)}
    return LiftedCertificate(graph, Chart(np.zeros(n), np.eye(n)), Polynomial.quadratic(np.eye(n)), None, None, proofs)


def split_certificate(graph, generations, steps, degree=2):
    n, box = graph.n_inputs, np.array([[-1.0, 1]] * graph.n_inputs)
    terms = monomials_in(range(n), 2, degree)
    candidate = Candidate(np.zeros(n), np.eye(n), np.eye(n), box, box, Polynomial(terms, np.ones(len(terms))), steps)
    return SplitCertificate(graph, candidate, bisections(generations), np.zeros(2 * n, np.uint8))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_other_encodings_and_line_ends_read_the_same(opened, encoding):
    text = json.dumps(json.loads(GLOBAL) | {"notes": ['\N{DEGREE SIGN} \\" [[[[' * 9]}, indent=1, ensure_ascii=False)
    plain, other = opened(text), opened(text.replace("\n", "\r\n").encode(encoding))
    assert other.is_global
    assert other._notes == plain._notes
    assert other.lyapunov(plain.equilibrium + 1) == plain.lyapunov(plain.equilibrium + 1)


@pytest.mark.usefixtures("_unchecked")
def test_a_file_cut_anywhere_is_refused(opened):
    for length in [*range(0, len(GLOBAL.rstrip()), 13), len(GLOBAL.rstrip()) - 1]:
        with pytest.raises(ValueError, match="cut short"):
            opened(GLOBAL[:length])


DAMAGED = {
    "nested more than 16 deep": lambda: "[" * 100_000,
    "nested more": lambda: '{"\\\\":' * 1000,
    "occurs twice": lambda: GLOBAL.replace('"method"', '"method":"split","method"'),
    "can't decode": lambda: b'{"format":"\xff"}',
    "version 2, .* upgrade": lambda: changed(changed(GLOBAL, "version", 2), "graph", "of another kind"),
    "version, True, is not": lambda: changed(GLOBAL, "version", True),
    "holds Infinity": lambda: changed(GLOBAL, "chart.equilibrium.0", math.inf),
    "chart.equilibrium must be a list of finite": lambda: changed(GLOBAL, "chart.equilibrium.0", 10**400),
    "chart.frame must be a matrix": lambda: changed(GLOBAL, "chart.frame", [[1, 0], [1]]),
    "coefficients must be": lambda: changed(GLOBAL, "lyapunov.coefficients", ["9" * 10**5, *[0] * 10**5]),
    "steps must be a whole number": lambda: changed(GLOBAL, "chart.steps", True),
    "n_inputs must be": lambda: changed(GLOBAL, "graph.n_inputs", 2**31 - 1),
    r"graph.nodes\[0\].kind": lambda: changed(GLOBAL, "graph.nodes.0.kind", "\x1b[2J"),
    "degree 33": lambda: changed(GLOBAL, "lyapunov.monomials.0", [0] * 33),
    "notes must be a list of strings": lambda: changed(GLOBAL, "notes", "text"),
    "at most 100 lines": lambda: changed(GLOBAL, "notes", [""] * 101),
    "one name for each state": lambda: changed(GLOBAL, "names", list("abcdefgh")),
    "bounds must be a list of pairs": lambda: changed(SPLIT, "claim.bounds", [[0, 1, 2]] * 2),
    "unpacks to more than": lambda: changed(SPLIT, "cuts", packed(2**25)),
    "zlib stream": lambda: changed(SPLIT, "cuts", "AAAA"),
    "goes on after its end": lambda: changed(SPLIT, "cuts", base64.b64encode(zlib.compress(b"\0") + b"!").decode()),
    "finer than float64": lambda: changed(SPLIT, "cuts", packed(b"\1" + b"\1\0" * 10**6 + b"\0\0")),
    "more than 2,097,152 lists.*at least 2": lambda: "[" + "[]," * 2**21 + "0]",
    "more than 131,072 objects": lambda: "[" + "{}," * 2**18 + "0]",
    "more than 16,777,216 values": lambda: "[" + "0," * (2**24 + 1) + "0]",
}


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize("message", DAMAGED)
def test_one_plain_line_names_the_damage(opened, message):
    with pytest.raises(ValueError, match=message) as caught:
        opened(DAMAGED[message]())
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 400


def test_a_long_file_is_not_read(tmp_path):
    with (path := tmp_path / "sparse.cert").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="longer than 256 MiB"):
        load(path)


def with_nodes(text, *nodes):
    return changed(text, "graph.nodes", [*json.loads(text)["graph"]["nodes"], *nodes])


def many_states(n):
    return changed(GLOBAL, "graph", {"n_inputs": n, "nodes": [], "outputs": [0] * n})


def implicit(m):
    functions = [{"name": "tanh", "parameters": []}] * m
    sizes = {"feedback": [[0] * m] * m, "multiplier": [1] * m, "sources": [0] * m}
    return with_nodes(GLOBAL, {"kind": "implicit", "functions": functions, **sizes})


def activations(count):
    function = [{"name": "sa_tanh", "parameters": [1 + i]} for i in range(count)]
    return with_nodes(SPLIT, *({"kind": "activation", "function": f, "sources": [0]} for f in function))


def sparse_but_wide(m):
    """Few weights, which the split method would store as a dense matrix."""
    neurons = {"kind": "activation", "function": {"name": "leaky_relu", "parameters": [0]}, "sources": [0] * m}
    numbers = {key: [1] * m for key in ("weights", "bias", "divisor")}
    return with_nodes(SPLIT, neurons, {"kind": "affine", "rows": [*range(m)], "sources": [*range(m)], **numbers})


SMALL = sector_certificate(network(3, [40]))
ONE = Square(np.zeros((1, 0), np.int64), np.ones((1, 1)))


def with_product(names):
    return replace(SMALL, proofs={"decrease": Proof(ONE, ((tuple(names), ONE),))})


COSTLY = {
    "states": (lambda: many_states(3000), "number of states|size of its graph"),
    "implicit layer": (lambda: implicit(600), "implicit layers"),
    "activations": (lambda: activations(2000), "different activations"),
    "wide affine node": (lambda: sparse_but_wide(20_000), "size of its graph"),
    "high degree": (lambda: replace(SMALL, lyapunov=Polynomial(np.ones((1, 12), int), [1.0])), "next state|products"),
    "product of wide facts": (lambda: with_product([f"{SMALL.graph.starts[-2]}.off0"] * 12), "products of facts"),
    "long product": (lambda: with_product(["43.on0"] * 50_000), "products of facts"),
    "wide facts": (lambda: sector_certificate(network(2, [1000, 1, 500], Tanh()), "sector"), "facts"),
    "cells": (lambda: split_certificate(network(2, [50]), 22, 256), "cells times their steps"),
}


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize("name", COSTLY)
def test_a_costly_file_is_refused_before_the_check(opened, name, tmp_path):
    make, cause = COSTLY[name]
    if not isinstance(content := make(), str):
        with pytest.warns(UserWarning, match="is saved, but load will need"):
            write_certificate(Contents(content), tmp_path / "costly.cert")
        content = (tmp_path / "costly.cert").read_text()
    with pytest.raises(ValueError, match=f"over the limits: checking it could take .*({cause}).*limit_factor"):
        opened(content)


HONEST = {
    "50 states, 2 x 200 neurons": lambda: sector_certificate(network(50, [200, 200])),
    "100 states, 2 x 750 neurons": lambda: sector_certificate(network(100, [750, 750])),
    "100 states, 10 x 150 neurons": lambda: sector_certificate(network(100, [150] * 10)),
    "4 million cells in 2 states": lambda: split_certificate(network(2, [64, 64], Tanh()), 22, 16, 12),
    "4 million cells in 4 states": lambda: split_certificate(network(4, [64, 64], Tanh()), 22, 16, 6),
    "4 million cells in 6 states": lambda: split_certificate(network(6, [32, 32]), 22, 16, 4),
}


@pytest.mark.parametrize("name", HONEST)
def test_the_largest_honest_certificates_are_within_the_limits(name):
    assert require_affordable(HONEST[name](), 1).memory > 1e8


def test_those_are_of_a_kind_that_passes(tmp_path):
    write_certificate(Contents(SMALL), tmp_path / "small.cert")
    assert load(tmp_path / "small.cert").is_global


def test_the_factor_that_a_refusal_names_opens_the_file(opened, monkeypatch):
    monkeypatch.setattr(budget, "_MOST_BYTES", 2**16)
    with pytest.raises(ValueError, match="limit_factor of at least") as caught:
        opened(SPLIT)
    assert opened(SPLIT, limit_factor=int(str(caught.value).split()[-1])).certified
    assert opened(LIFTED, limit_factor=math.inf).certified


@pytest.mark.parametrize("factor", [0, -1, math.nan, None, "2"])
def test_bad_factors(opened, factor):
    with pytest.raises(ValueError, match="limit_factor must be"):
        opened(GLOBAL, limit_factor=factor)
