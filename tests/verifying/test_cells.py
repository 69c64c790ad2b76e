"""The split method: false claims are refused, and true ones are found. tests/engine has its enclosures."""

import base64
import json
import math
import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from graphs import RELU, Tape, X, Y, scaling
from loops import assert_holds, autonomous, linear, saturated, scalar_plant, spike, stop_after
from torch import nn

from torch_sa import EquilibriumLayer, SATanh
from torch_sa._graph.elementary import Reciprocal
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import Polynomial
from verify import Plant, load, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.loop import shifted_loop
from verify._check.meter import CELLS
from verify._check.split.cells import Verdicts
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._check.split.cover import leaves, roots, verdicts_on
from verify._check.split.region import SplitRegion
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._search.split.sampling import on_faces

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")


def test_the_cells_fill_the_box():
    box = np.array([[-1.0, 2.0], [0.0, 1.0]])
    cells = leaves(roots(box, cones=False), np.array([1, 2, 0, 0, 1, 0, 0], dtype=np.uint8))
    assert np.ptp(cells, axis=1).prod(axis=1).tolist() == [1.5, 0.75, 0.375, 0.375]


@pytest.mark.parametrize(("n", "level"), [(8, 1e-8), (8, 0.5), (12, 1e-3), (3, 1e-30)])
def test_a_thin_region_has_its_volume_and_extent(n, level):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] * np.geomspace(1, 1e-3, n)
    graph = close_loop(linear(np.zeros((1, n))), Plant.linear(np.eye(n) / 2, np.ones(n))).graph
    box, gauge = np.tile([-1.0, 1.0], (n, 1)), Polynomial.quadratic(np.linalg.inv(axes @ axes.T))
    candidate = Candidate(np.zeros(n), 2 * np.eye(n), box, 2 * box, gauge, 1, level)
    region = SplitRegion(shifted_loop(Specification.within(ClosedLoop.of(graph), 2 * box, np.zeros(n))), candidate)
    ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1)
    assert region.volume / (ball * abs(np.linalg.det(2 * level**0.5 * axes))) == pytest.approx(1, rel=0.02)
    assert region.extent[:, 1] / (2 * level**0.5 * np.linalg.norm(axes, axis=1)) == pytest.approx(0.85, abs=0.16)


def test_samples_reach_the_faces_of_every_dimension():
    faces = np.c_[np.eye(4), -np.eye(4) / 2, np.ones(4) / 2]
    reached = (on_faces(faces, 500, np.random.default_rng(0)) @ faces).reshape(4, 500, -1)
    assert reached.max() <= 1
    are_met = reached > 1 - 1e-6
    assert (are_met.sum(axis=2).T >= [1, 2, 3, 4]).all()
    assert are_met.sum(axis=2).min(axis=1).tolist() == [1, 2, 3, 4]
    assert are_met[-1].any(axis=0).all()


LOOP = linear([[-1.0, -2.0]]), Plant.linear([[1, 0.1], [0, 1.05]], [0, 0.1], -1, 1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = verify(*LOOP, bounds=[(-8, 8), (-3, 3)], method="split", progress=stop_after(3))
    assert_holds(result, *LOOP)
    result.save(path := tmp_path_factory.mktemp("cells") / "loop.cert")
    assert load(path).volume() == result.volume()
    return path.read_text()


def recut(change, key="cuts"):
    def forge(record):
        cuts = change(zlib.decompress(base64.b64decode(record[key])))
        record[key] = base64.b64encode(zlib.compress(cuts)).decode()

    return forge


def reclaim(**fields):
    return lambda record: record["claim"].update(fields)


def stronger_plant(record):
    last = record["graph"]["nodes"][-1]
    last["weights"] = [1.02 * weight for weight in last["weights"]]


def lifted_gauge(record):
    record["claim"]["gauge"]["monomials"].append([0])
    record["claim"]["gauge"]["coefficients"].append(1e-9)


FORGERIES = {
    "larger level": reclaim(level=3.0),
    "larger core": reclaim(core=1.0),
    "no core": reclaim(core=0.0),
    "no steps": reclaim(steps=0),
    "narrow bounds": reclaim(bounds=[[-0.5, 0.5], [-3, 3]]),
    "equilibrium outside": reclaim(bounds=[[1, 8], [-3, 3]]),
    "zero gauge": reclaim(gauge={"monomials": [], "coefficients": []}),
    "linear term": lifted_gauge,
    "another plant": stronger_plant,
    "dropped cell": recut(lambda cuts: cuts[:-1]),
    "extra cell": recut(lambda cuts: cuts + b"\0"),
    "no cells": recut(lambda cuts: b""),
    "unknown axis": recut(lambda cuts: b"\7" + cuts[1:]),
    "dropped cone": recut(lambda cuts: cuts[:-1], "core_cuts"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_split_certificate_is_refused(saved, name, tmp_path):
    record = json.loads(saved)
    FORGERIES[name](record)
    (tmp_path / "forged").write_text(json.dumps(record))
    assert "checker refuses" in load(tmp_path / "forged").reason


@pytest.mark.parametrize(
    "change",
    [reclaim(error_axes=[[0.1, 0], [0, 0.1]]), recut(lambda cuts: bytes(4), "core_cuts")],
    ids=["error axes", "whole faces"],
)
def test_a_true_claim_does_not_rest_on_its_hints(saved, change, tmp_path):
    change(record := json.loads(saved))
    (tmp_path / "changed").write_text(json.dumps(record))
    assert load(tmp_path / "changed").certified


def whole_certificate(graph, lyapunov, box, **fields):
    """With no cuts, so that the checker must find them."""
    n, box = graph.n_inputs, np.array(box, dtype=float)
    candidate = replace(Candidate(np.zeros(n), np.eye(n), box, box, lyapunov, 1, 100.0, 0.25), **fields)
    return SplitCertificate(graph, candidate, np.zeros(1, np.uint8), np.zeros(2 * n, np.uint8))


def test_a_cell_that_fails_is_cut_further_and_paid_for():
    coarse = whole_certificate(scaling(0.5, 0.5), X * X + Y * Y, [[-1, 1]] * 2)
    in_core = whole_certificate(scaling(0.5, 0.5), X * X + Y * Y, [[-0.25, 0.25]] * 2)
    assert check(coarse).meter.work[CELLS] > 2 * check(in_core).meter.work[CELLS]


@pytest.mark.parametrize(("n", "core"), [(1, 2.0**-40), (14, 0.01)], ids=["rounds", "cells"])
def test_further_cutting_has_a_limit(n, core):
    """Both claims are true."""
    lyapunov = Polynomial.quadratic(np.eye(n))
    with pytest.raises(Rejected, match="cell"):
        check(whole_certificate(scaling(*[0.5] * n), lyapunov, [[-1, 1]] * n, core=core))


def in_the_core(graph, level=0.05):
    """At this level the whole region lies in the core, and its image far within the box."""
    return whole_certificate(graph, X * X, [[-0.9, 0.9]], level=level, core=0.24)


def map_of(step, n=1):
    return close_loop(*autonomous(step, n)).graph


def bump(x, centre, height):
    """A triangle of half-width 0.01."""
    return height * (1 - 100 * (x - centre).abs()).relu()


def shear(x):
    return torch.stack([0.5 * x[..., 0] + 0.8 * x[..., 1], 0.5 * x[..., 1]], -1)


# Each makes a true claim from the first number, and from the second a false one that breaks only the named condition.
CONDITIONS = {
    "cones decrease": (lambda gain: in_the_core(scaling(gain)), (0.999, 1.0, "cone")),
    "cones decrease on the negative side": (
        lambda gain: in_the_core(map_of(lambda x: x / 2 - gain * (-x).relu())),
        (0.49, 0.51, "cone"),
    ),
    "cones decrease out to the edge of the core": (
        lambda knee: in_the_core(map_of(lambda x: x / 2 + 6 * (x - knee).relu())),
        (0.26, 0.2, "cone"),
    ),
    "cones allow for higher terms": (
        lambda size: whole_certificate(scaling(0.5), X * X - size * X**4, [[-0.25, 0.25]]),
        (1.0, 14.0, "cone"),
    ),
    "cones land in the bounds": (
        lambda low: whole_certificate(scaling(-0.9), X * X, [[-0.25, 0.25]], bounds=np.array([[low, 0.25]])),
        (-0.23, -0.22, "cone"),
    ),
    "cones land in the box": (
        lambda high: whole_certificate(scaling(-0.9), X * X, [[-0.25, high]], bounds=np.array([[-9.0, 9.0]])),
        (0.23, 0.22, "cone"),
    ),
    "cells just beyond the core are tested": (
        lambda gain: in_the_core(map_of(lambda x: x / 2 + gain * (x - 0.26).relu()), level=0.09),
        (3.0, 4.0, "cell"),
    ),
    "cells land in the bounds": (
        lambda low: whole_certificate(scaling(-0.9), X * X, [[-2, 2]], bounds=np.array([[low, 2.0]])),
        (-1.85, -1.75, "cell"),
    ),
    "cells land in the box": (
        lambda high: whole_certificate(scaling(-0.9), X * X, [[-2, high]], bounds=np.array([[-9.0, 9.0]])),
        (1.85, 1.75, "cell"),
    ),
    "cells land behind a face that they move towards": (
        lambda high: whole_certificate(map_of(shear, 2), X * X + 4 * Y * Y, [[-1, 1], [-0.5, high]]),
        (0.6, 0.65, "cell"),
    ),
    "a cell whose centre is outside the bounds is tested": (
        lambda high: whole_certificate(
            map_of(lambda x: x / 2 + bump(x, 1.1, -2.0)), X * X, [[-0.5, 4]], bounds=np.array([[-0.5, high]])
        ),
        (1.05, 1.11, "cell"),
    ),
    "a cell whose centre is above the level is tested": (
        lambda level: whole_certificate(map_of(lambda x: x / 2 + bump(x, 1.1, 0.6)), X * X, [[-2, 4]], level=level),
        (1.15, 1.25, "cell"),
    ),
    "the last step is not excused by leaving": (
        lambda high: whole_certificate(map_of(lambda x: x / 2 + 9 * (x > 1)), X * X, [[-2, high]]),
        (0.9, 1.1, "cell"),
    ),
    "roundings in an affine map count": (
        lambda offset: whole_certificate(cancelling(offset), X * X, [[-2, 2]], core=2.0**-3),
        (1.0, 2.0**60, "cell"),
    ),
    "an undefined value fails, even times zero": (
        lambda pole: whole_certificate(times_zero(pole), X * X, [[-2, 2]]),
        (3.0, 1.5, "cell"),
    ),
    "an implicit layer's solution lies in its guessed range": (
        lambda knee: whole_certificate(runaway(knee), X * X, [[-0.25, 2]]),
        (2.5, 1.97, "cell"),
    ),
}


def cancelling(offset):
    """x / 2 + ((relu(x - 1) + offset) - offset) k, where k is 4 if floats would lose the inner term, and else 1/4."""
    tape = Tape(1)
    lost = tape.sum((1.0, tape.apply(RELU, tape.sum((1.0, 0), bias=-1.0))), (0.0, 0), bias=offset)
    step = tape.apply(RELU, tape.sum((1.0, lost), bias=-offset))
    return tape.graph(tape.sum((0.5, 0), (4.0 if offset > 1e17 else 0.25, step)))


def times_zero(pole):
    tape = Tape(1)
    bounded = tape.apply(Tanh(), tape.apply(Reciprocal(), tape.sum((1.0, 0), bias=-pole)))
    return tape.graph(tape.sum((0.5, 0), (0.0, bounded)))


def runaway(knee):
    """x / 2 + y, where y = relu(0.99 y + x - knee) is 100 (x - knee) beyond the knee."""
    tape = Tape(1)
    (y,) = tape.solve([RELU], [[0.99]], [tape.sum((1.0, 0), bias=-knee)])
    return tape.graph(tape.sum((0.5, 0), (1.0, y)))


@pytest.mark.parametrize("name", CONDITIONS)
def test_each_condition_rejects_a_false_claim_next_to_a_true_one(name):
    make, (true, false, fault) = CONDITIONS[name]
    check(make(true))
    with pytest.raises(Rejected, match=f"not proved on a {fault}"):
        check(make(false))


UNUSABLE = {
    "does not fit": [{"box": np.ones((2, 2))}, {"box": np.ones((1, 3))}],
    "out of range": [{"core": 0.0}, {"core": 1.5}, {"level": 0.0}, {"level": np.inf}, {"steps": 0}, {"steps": 257}],
    "not bounded": [{"box": np.array([[-1, np.inf]])}],
    "not inside": [{"box": np.array([[0.0, 1]])}, {"box": np.array([[-1.0, 0]])}, {"bounds": np.array([[0.0, 1]])}],
    "vanish to second order": [{"lyapunov": X * X + 1e-9 * X}, {"lyapunov": X * X - 1.0}, {"lyapunov": X * X + Y * Y}],
    "too many monomials": [{"lyapunov": X * X + X**201}],
    "too large a coefficient": [{"lyapunov": X * X - 1e31 * X**4}],
}


@pytest.mark.parametrize("fault", UNUSABLE)
def test_a_claim_beyond_what_the_argument_covers_is_refused(fault):
    true = whole_certificate(scaling(0.5), X * X, [[-1, 1]])
    for fields in UNUSABLE[fault]:
        with pytest.raises(Rejected, match=fault):
            check(replace(true, candidate=replace(true.candidate, **fields)))


@pytest.mark.parametrize(("n", "degree"), [(21, 2), (10, 5)])
def test_too_many_states_or_monomials_are_refused(n, degree):
    with pytest.raises(Rejected, match="too many monomials"):
        check(whole_certificate(scaling(*[0.5] * n), X**degree, [[-1, 1]] * n))


@pytest.mark.parametrize(
    ("cuts", "fault"), [([], "incomplete"), ([1, 0], "incomplete"), ([2, 0, 0], "incomplete"), ([0, 0], "too long")]
)
def test_the_cuts_must_be_a_whole_tree(cuts, fault):
    with pytest.raises(Rejected, match=fault):
        leaves(roots(np.array([[-1.0, 1.0]]), cones=False), np.array(cuts, np.uint8))


def test_the_batches_hold_every_cell():
    def test(cells, called_off):
        return Verdicts(cells > 0, cells, cells, 1)

    test.batch = 2
    found = verdicts_on(test, np.arange(5), map)
    assert (found.lower_bound.tolist(), found.steps) == ([0, 1, 2, 3, 4], 3)


def test_the_cones_start_from_every_face_of_the_cube():
    faces = roots(np.zeros((2, 2)), cones=True).reshape(4, 4).tolist()
    assert sorted(faces) == [[-1, -1, -1, 1], [-1, -1, 1, -1], [-1, 1, 1, 1], [1, -1, 1, 1]]


SPIKE = spike()[0]


def uniform_certificate(step, half_width, **fields):
    """W = x^2 on an interval cut into 4096 equal cells."""
    graph, box = close_loop(*autonomous(step, 1)).graph, np.array([[-half_width, half_width]])
    candidate = Candidate(np.zeros(1), np.eye(1), box, box, X**2, 1, 100.0, 0.01)
    return SplitCertificate(
        graph, replace(candidate, **fields), np.repeat(np.uint8([1, 0]), [4095, 4096]), np.zeros(2, np.uint8)
    )


@pytest.mark.parametrize(
    ("step", "fields", "fault"),
    [
        (lambda x: 0.5 * x + x.clamp(-1e-9, 1e-9), {}, "core"),
        (lambda x: 0.5 * x + 0.6 * x.relu() - 0.6 * (x - 1e-6).relu(), {}, "core"),
        (lambda x: 0.5 * x + SPIKE(x), {}, "cell"),
        (lambda x: -0.9 * x, {"bounds": np.array([[-1.0, 2.0]])}, "cell"),
        (lambda x: 2 * x, {"lyapunov": -(X**2)}, "cell"),
        (lambda x: 0.5 * x + 1e-9 * x * torch.tanh(1 / (x - 1)), {}, "cell"),
        (lambda x: 0.5 * x + 1e-9 * x * torch.sqrt(x + 1), {}, "cell"),
    ],
    ids=["unstable very near", "on one side", "spike", "leaves bounds", "not invariant", "hidden pole", "root"],
)
def test_false_claims_fail_however_fine_the_cells(step, fields, fault):
    check(uniform_certificate(lambda x: 0.5 * x, 2.0))
    with pytest.raises(Rejected, match=fault):
        check(uniform_certificate(step, 2.0, **fields))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("size", [1e-170, 1e-310, 1.0, 1e25, 1e300])
@pytest.mark.parametrize("reach", [10.0, 1e308])
def test_extreme_magnitudes_prove_nothing_false(size, reach):
    """Underflow and overflow must fail a test, not pass it. This loop diverges from 3."""
    graph = close_loop(*autonomous(lambda x: x / 2 + 3 * (x - 1).relu(), 1)).graph
    box, lyapunov = np.array([[-1.0, reach]]), size * X**2
    for core in (0.5, reach):
        candidate = Candidate(np.zeros(1), np.eye(1), box, box, lyapunov, 1, 10 * size, core)
        with pytest.raises(Rejected):
            check(SplitCertificate(graph, candidate, np.zeros(1, np.uint8), np.zeros(2, np.uint8)))


def test_every_batch_of_cells_must_come_back():
    with pytest.raises(ValueError, match="shorter"):
        check(uniform_certificate(lambda x: 2 * x, 2.0), mapper=lambda test, batches: [])


def test_a_lying_search_does_not_get_past_the_checker(monkeypatch):
    def everything_falls(test, cells, mapper):
        return Verdicts(np.ones(len(cells), dtype=bool), np.zeros(len(cells)), cells[:, 0], 0)

    def too_high(graph, candidate, *cuts):
        return SplitCertificate(graph, replace(candidate, level=100 * candidate.level), *cuts)

    monkeypatch.setattr("verify._search.split.branching.verdicts_on", everything_falls)
    monkeypatch.setattr("verify._search.split.branching.SplitCertificate", too_high)
    result = verify(*saturated(), bounds=[(-9, 9)], method="split")
    assert not result.certified
    assert "did not pass the checker" in result.reason


def test_a_division_by_zero_stays_outside():
    loop = autonomous(lambda x: 0.5 * x + 1e-6 * x / (x - 1), 1)
    result = verify(*loop, bounds=[(-2, 2)], method="split")
    assert result.contains([[-0.9], [0.9], [1.0]]).tolist() == [True, True, False]


def test_invariant_bounds_cut_the_region():
    loop = nn.Sequential(SATanh(), linear([[0.3]])), scalar_plant(0.5)
    result = verify(*loop, bounds=[(-1, 3)], method="split")
    assert result.contains([[-1.0001], [-0.9999], [2.9999], [3.0001]]).tolist() == [False, True, True, False]


def test_several_steps_succeed_where_one_quadratic_cannot():
    loop = autonomous(lambda x: 0.9 * torch.stack([x[..., 1], x[..., 1].abs() - x[..., 0]], -1), 2)
    result = verify(*loop, bounds=[(-1, 1), (-1, 1)], method="split", degree=2)
    assert "steps" in result.history[-1].description
    assert_holds(result, *loop)


@pytest.mark.parametrize("n", [2, 7])
def test_auto_starts_with_flow_and_explains(n):
    result = verify(*autonomous(lambda x: 0.5 * x, n), bounds=[(-1, 1)] * n, progress=stop_after(1))
    assert result.certified
    assert "method: flow" in str(result)


def test_a_dead_neuron_in_an_implicit_layer_leaves_the_cells_provable():
    matrices = {"D11": [[0, 0.3], [-0.3, 0]], "D12": [[1.0], [0.5]], "D21": [[0.2, 0.1]], "bv": [0.0, -5.0]}
    loop = EquilibriumLayer.from_matrices(**matrices, activations=[SATanh(), nn.ReLU()]), scalar_plant(0.5)
    result = verify(*loop, bounds=[(-1, 1)], method="split")
    assert result.volume() > 1.9
    assert_holds(result, *loop)
