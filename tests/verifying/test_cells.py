"""The split method: its enclosures hold the true values, and false claims are refused."""

import base64
import json
import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from flint import arb, ctx
from loops import Gated, assert_holds, autonomous, linear, saturated, scalar_plant, spike, stop_after
from torch import nn

from torch_sa import REN, EquilibriumLayer, SASoftplus, SATanh
from torch_sa._graph.nonlinearities import REGISTRY
from torch_sa._polynomial import Polynomial, monomials_in
from verify import Plant, load, verify
from verify._check.cells.cover import leaves, roots
from verify._check.cells.scalar import enclosure
from verify._check.cells.stepping import Stepper
from verify._check.cells.taylor import Expansion
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.loop import ShiftedLoop
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._problem.closing import close_loop
from verify._problem.equilibrium import nearest_equilibrium

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")

PARAMETERS = {"leaky_relu": [0.1], "clamp": [-0.3, 1.1], "sa_softplus": [0.4], "sa_tanh": [1.7], "softplus": [3.0]}
FUNCTIONS = [
    kind(*PARAMETERS.get(name, [])) for name, kind in REGISTRY.items() if kind.__module__.startswith("torch_sa")
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.name)
def test_lines_enclose_the_function_in_ball_arithmetic(function):
    rng = np.random.default_rng(0)
    centre = rng.choice([-1, 1], 900) * 10 ** rng.uniform(-6, 2.5, 900)
    radius = 10 ** rng.uniform(-12, 1, 900)
    with np.errstate(all="ignore"):
        lines = enclosure(function)(centre, radius)
    tested = 0
    with ctx.workprec(200):
        for c, r, value, slope, error in zip(centre, radius, *lines, strict=True):
            for share in (-1, -0.3, 0, 0.6, 1) if np.isfinite(error) else ():
                move = arb(r) * share
                assert abs(function.value(move + c) - value - slope * move) <= error
                tested += 1
    assert tested > 500


def test_an_activation_without_curvature_is_enclosed_by_its_slopes():
    class Plain(REGISTRY["tanh"]):
        def curvature(self, v):
            return None

    centre, radius = np.linspace(-3, 3, 41), np.full(41, 0.05)
    value, slope, error = enclosure(Plain())(centre, radius)
    for move in (-radius, radius / 3, radius):
        assert (np.abs(np.tanh(centre + move) - value - slope * move) <= error).all()
    assert error.max() < 0.01


def network(activation, bias=True):
    layers = nn.Linear(2, 4, bias), activation, nn.Linear(4, 3, bias), activation, nn.Linear(3, 1, bias)
    return nn.Sequential(*layers)


CONTROLLERS = {
    "ReLU": lambda: network(nn.ReLU()),
    "kinks at rest": lambda: network(nn.LeakyReLU(-0.4), bias=False),
    "tanh": lambda: network(nn.Tanh()),
    "SASoftplus": lambda: network(SASoftplus()),
    "REN": lambda: REN(2, 1, 3, 1),
    "ReLU REN": lambda: REN(2, 1, 3, 1, nn.ReLU()),
    "gated": Gated,
}


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("scale", [None, 0.3, 1e-3])
def test_three_steps_and_a_polynomial_are_enclosed(name, scale):
    torch.manual_seed(2)
    rng = np.random.default_rng(0)
    graph = close_loop(CONTROLLERS[name](), Plant.linear([[0.9, 0.4], [-0.3, 0.3]], [0.5, 1.4], -0.6, 0.5)).graph
    n, cells = graph.n_inputs, 300
    loop, frame = ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(n))), np.eye(n) + 0.5 * np.eye(n, k=1)
    monomials = monomials_in(range(n), 2, 5)
    lyapunov = Polynomial(monomials, rng.normal(size=len(monomials)))
    terms = np.concatenate(
        [rng.uniform(-1, 1, (1, n, cells)), np.eye(n)[..., None] * 10 ** rng.uniform(-3, -0.5, cells)]
    )
    shares = np.sign(rng.normal(size=(40, n, 1))) * rng.uniform(size=(40, n, 1)) ** (np.arange(40) % 2)[:, None, None]
    t = scale * rng.uniform(0.01, 1, (40, 1, 1)) if scale else 1.0
    points = t * (terms[0] + np.einsum("kac,aic->kic", shares, terms[1:])).transpose(0, 2, 1)
    step, errors = Stepper(loop, frame, np.linalg.qr(rng.normal(size=(n, n)))[0], scale), np.zeros((0, n, cells))
    for _ in range(3):
        points = (graph(loop.equilibrium + points @ frame.T) - loop.equilibrium) @ np.linalg.inv(frame).T
        with np.errstate(all="ignore"):
            terms, errors, _ = step(terms, errors)
            model = Expansion(lyapunov, n, scale)(terms, errors)
        lines = terms[0] + np.einsum("kac,aic->kic", shares, terms[1:])
        assert np.isfinite(errors).mean() > 0.7
        assert not (np.abs((points / t).transpose(0, 2, 1) - lines) > np.abs(errors).sum(axis=0) + 1e-10).any()
        s, values = shares[..., 0], lyapunov(points) / np.squeeze(t, -1) ** 2 if scale else lyapunov(points)
        estimate = model.constant + s @ model.linear + np.einsum("ka,kb,abc->kc", s, s, model.square)
        assert not (np.abs(values - estimate) > model.error + 1e-9).any()
        assert not (values < model.least() - 1e-9).any()


def test_the_cells_fill_the_box():
    box = np.array([[-1.0, 2.0], [0.0, 1.0]])
    cells = leaves(roots(box, cones=False), np.array([1, 2, 0, 0, 1, 0, 0], dtype=np.uint8))
    assert np.ptp(cells, axis=0).prod(axis=0).tolist() == [1.5, 0.75, 0.375, 0.375]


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
    "shrunk errors": reclaim(error_axes=[[0.1, 0], [0, 0.1]]),
    "no core": reclaim(core=0.0),
    "no steps": reclaim(steps=0),
    "narrow bounds": reclaim(bounds=[[-0.5, 0.5], [-3, 3]]),
    "equilibrium outside": reclaim(bounds=[[1, 8], [-3, 3]]),
    "zero gauge": reclaim(gauge={"monomials": [], "coefficients": []}),
    "linear term": lifted_gauge,
    "another plant": stronger_plant,
    "dropped cell": recut(lambda cuts: cuts[:-1]),
    "extra cell": recut(lambda cuts: cuts + b"\0"),
    "one cell": recut(lambda cuts: b"\0"),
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


SPIKE = spike()[0]


def uniform_certificate(step, half_width, **fields):
    """W = x^2 on an interval cut into 4096 equal cells."""
    graph, box = close_loop(*autonomous(step, 1)).graph, np.array([[-half_width, half_width]])
    candidate = Candidate(np.zeros(1), np.eye(1), np.eye(1), box, box, Polynomial.variable(0) ** 2, 1, 100.0, 0.01)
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
        (lambda x: 2 * x, {"lyapunov": -(Polynomial.variable(0) ** 2)}, "cell"),
        (lambda x: 0.5 * x + 1e-9 * x * torch.tanh(1 / (x - 1)), {}, "cell"),
        (lambda x: 0.5 * x + 1e-9 * x * torch.sqrt(x + 1), {}, "cell"),
    ],
    ids=["unstable very near", "on one side", "spike", "leaves bounds", "not invariant", "hidden pole", "root"],
)
def test_false_claims_fail_however_fine_the_cells(step, fields, fault):
    check(uniform_certificate(lambda x: 0.5 * x, 2.0))
    with pytest.raises(Rejected, match=fault):
        check(uniform_certificate(step, 2.0, **fields))


@pytest.mark.parametrize("size", [1e-170, 1e-310, 1.0, 1e25, 1e300])
@pytest.mark.parametrize("reach", [10.0, 1e308])
def test_extreme_magnitudes_prove_nothing_false(size, reach):
    """Underflow and overflow must fail a test, not pass it. This loop diverges from 3."""
    graph = close_loop(*autonomous(lambda x: x / 2 + 3 * (x - 1).relu(), 1)).graph
    box, lyapunov = np.array([[-1.0, reach]]), size * Polynomial.variable(0) ** 2
    for core in (0.5, reach):
        candidate = Candidate(np.zeros(1), np.eye(1), np.eye(1), box, box, lyapunov, 1, 10 * size, core)
        with pytest.raises(Rejected):
            check(SplitCertificate(graph, candidate, np.zeros(1, np.uint8), np.zeros(2, np.uint8)))


def test_every_batch_of_cells_must_come_back():
    with pytest.raises(ValueError, match="shorter"):
        check(uniform_certificate(lambda x: 2 * x, 2.0), mapper=lambda test, batches: [])


def test_a_lying_search_does_not_get_past_the_checker(monkeypatch):
    def everything_falls(search, test, cells):
        return np.ones(cells.shape[-1], dtype=bool), np.zeros(cells.shape[-1]), cells[0]

    monkeypatch.setattr("verify._search.split.refining._test_cells", everything_falls)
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


@pytest.mark.parametrize(("n", "first"), [(2, "split"), (7, "lifted")])
def test_auto_picks_and_explains(n, first):
    result = verify(*autonomous(lambda x: 0.5 * x, n), bounds=[(-1, 1)] * n, progress=stop_after(1))
    assert f"method: {first}" in str(result)
    assert ("cells" in result.history[0].description) == (first == "split")


def test_a_dead_neuron_in_an_implicit_layer_leaves_the_cells_provable():
    matrices = {"D11": [[0, 0.3], [-0.3, 0]], "D12": [[1.0], [0.5]], "D21": [[0.2, 0.1]], "bv": [0.0, -5.0]}
    loop = EquilibriumLayer.from_matrices(**matrices, activations=[SATanh(), nn.ReLU()]), scalar_plant(0.5)
    result = verify(*loop, bounds=[(-1, 1)], method="split")
    assert result.volume() > 1.9
    assert_holds(result, *loop)
