"""Files that are damaged, oversized or costly to check, and honest ones that must not be taken for those."""

import base64
import json
import math
import re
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
from verify._check import meter
from verify._check.arithmetic.fixed_point import pay_for_fixed_point
from verify._check.checker import check
from verify._check.lifted.certificate import Chart, LiftedCertificate, Proof, Square
from verify._check.loop import shifted_loop
from verify._check.meter import CELLS, Meter, OverLimit
from verify._check.split.cells import CellTest
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._result.storage.file import Contents, write_certificate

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
    monkeypatch.setattr("verify._api.check", lambda *args, **options: pytest.fail("the check began"))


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
    """A dense network from n states to n, so weak that |x|^2 decreases."""
    builder, rng = Builder(n), np.random.default_rng(0)
    slots = builder.inputs
    for width in [*widths, n]:
        weights = rng.normal(size=(width, len(slots))) / (4 * (width + len(slots)) ** 0.5)
        outputs = builder.add(Affine.dense(weights, slots))
        slots = builder.add(Activation(function or LeakyReLU(), outputs))
    return builder.finish(outputs)


def sector_certificate(graph):
    """A global certificate with V = |x|^2, one multiplier a neuron, and one Gram block for all the variables."""
    n, spans = graph.n_inputs, zip(graph.nodes, pairwise(graph.starts), strict=True)
    names = [f"{slot}.switch0" for node, span in spans if isinstance(node, Activation) for slot in range(*span)]

    def blank(size):
        return Square(monomials_in(range(size), 1, 1), np.zeros((size, size)))

    equalities = tuple((name, Polynomial.constant(-1.0)) for name in names)
    proofs = {"positive": Proof(blank(n)), "decrease": Proof(blank(n + len(names)), (), equalities)}
    return LiftedCertificate(graph, Chart(np.zeros(n), np.eye(n)), Polynomial.quadratic(np.eye(n)), None, None, proofs)


def split_certificate(graph, generations, steps, degree=2):
    n, box = graph.n_inputs, np.array([[-1.0, 1]] * graph.n_inputs)
    terms = monomials_in(range(n), 2, degree)
    candidate = Candidate(np.zeros(n), np.eye(n), box, box, Polynomial(terms, np.ones(len(terms))), steps)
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
    "version 4, .* upgrade": lambda: changed(changed(GLOBAL, "version", 4), "graph", "of another kind"),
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
    """Few weights, but lifting holds a dense form for each slot."""
    neurons = {"kind": "activation", "function": {"name": "leaky_relu", "parameters": [0]}, "sources": [0] * m}
    numbers = {key: [1] * m for key in ("weights", "bias", "divisor")}
    return with_nodes(GLOBAL, neurons, {"kind": "affine", "rows": [*range(m)], "sources": [*range(m)], **numbers})


SMALL = sector_certificate(network(3, [40]))
ONE = Square(np.zeros((1, 0), np.int64), np.ones((1, 1)))


def with_product(names):
    return replace(SMALL, proofs={"positive": Proof(ONE, ((tuple(names), ONE),))})


def wide_facts(m):
    """Each of the last m neurons reads all of the first m, and the product of its limits is a quadratic in them."""
    graph = network(2, [m, 1, m], Tanh())
    terms = tuple(((f"{slot}.limits",), ONE) for slot in range(*graph.starts[5:7]))
    return replace(sector_certificate(graph), proofs={"positive": Proof(ONE, terms)})


COSTLY = {
    "states": (lambda: many_states(3000), "number of states|size of its graph"),
    "implicit layer": (lambda: implicit(600), "implicit layers"),
    "activations": (lambda: activations(2000), "different activations"),
    "wide affine node": (lambda: sparse_but_wide(7000), "size of its graph"),
    "high degree": (lambda: replace(SMALL, lyapunov=Polynomial(np.ones((1, 12), int), [1.0])), "next state"),
    "product of wide facts": (lambda: with_product([f"{SMALL.graph.starts[-2]}.off0"] * 12), "products of facts"),
    "long product": (lambda: with_product(["43.on0"] * 50_000), "products of facts"),
    "wide facts": (lambda: wide_facts(400), "facts about"),
    "cells": (lambda: split_certificate(network(2, [50, 50, 50]), 22, 256), "cells times their steps"),
}


@pytest.mark.parametrize("name", COSTLY)
def test_a_costly_file_is_refused_before_the_costly_step(opened, name, tmp_path):
    make, cause = COSTLY[name]
    if not isinstance(content := make(), str):
        write_certificate(Contents(content), tmp_path / "costly.cert")
        content = (tmp_path / "costly.cert").read_text()
    with pytest.raises(ValueError, match=f"over the limits: checking it could take .*({cause}).*limit_factor"):
        opened(content)


@pytest.mark.parametrize(
    ("n", "widths", "function", "degree"), [(2, [64, 64], Tanh(), 12), (4, [64, 64], Tanh(), 6), (6, [32, 32], None, 4)]
)
def test_four_million_cells_of_16_steps_are_within_the_limits(n, widths, function, degree):
    certificate, count = split_certificate(network(n, widths, function), 1, 16, degree), Meter(1)
    with count.running():
        pay_for_fixed_point(certificate.graph)
        CellTest(shifted_loop(certificate.specification), certificate.candidate).pay_for(2**22)
    with pytest.raises(OverLimit, match="cells times"):
        count.require_within(0.1)


def test_a_network_of_a_tenth_of_the_largest_size_takes_a_hundredth_of_the_limits(tmp_path):
    write_certificate(Contents(sector_certificate(network(10, [75, 75]))), tmp_path / "small.cert")
    assert load(tmp_path / "small.cert", limit_factor=0.01).is_global


@pytest.mark.parametrize("text", [GLOBAL, LIFTED, SPLIT], ids=["global", "lifted", "split"])
def test_the_count_does_not_depend_on_what_is_cached(opened, text):
    first = opened(text)._last._checked
    specification = first.certificate.specification
    for _ in range(2):
        again = check(first.certificate, specification).meter
        assert again.work == first.meter.work
        assert again.memory == first.meter.memory
    assert (CELLS in first.meter.work) == (text is SPLIT)


@pytest.mark.parametrize("text", [LIFTED, SPLIT], ids=["lifted", "split"])
def test_save_names_the_factor_that_opens_the_file(opened, monkeypatch, text, tmp_path):
    monkeypatch.setattr(meter, "_MOST_BYTES", 2**16)
    with pytest.warns(UserWarning, match="is saved, but load will need") as caught:
        opened(text, limit_factor=math.inf).save(tmp_path / "saved.cert")
    factor = int(re.search(r"at least (\d+)", str(caught[0].message))[1])
    assert load(tmp_path / "saved.cert", limit_factor=factor).certified
    with pytest.raises(ValueError, match=f"limit_factor of at least {factor}$"):
        load(tmp_path / "saved.cert", limit_factor=factor - 1)


@pytest.mark.parametrize("factor", [0, -1, math.nan, None, "2"])
def test_bad_factors(opened, factor):
    with pytest.raises(ValueError, match="limit_factor must be"):
        opened(GLOBAL, limit_factor=factor)
