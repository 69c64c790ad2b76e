"""`l2_gain`: known answers, python-control as a peer, the result, and a false claim for each condition."""

import math
import pickle
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from loops import linear, stop_at
from torch import nn

from torch_sa import SATanh
from torch_sa._shared import Affine, Builder, Graph
from verify import Plant, l2_gain, load
from verify._check.certificate import Rejected
from verify._check.lifted.gain import check_gain
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._search.lifted.gain import GainSearch
from verify._search.state import Search

SQUASH = nn.Sequential(SATanh(), linear([[-0.4]]))
LIMITS = [(-0.25, 0.25)]


def disturbed(*equations, size=1.0, **options):
    return Plant.from_equations(list(equations), disturbances={"w": (-size, size)}, **options)


@cache
def limited():
    return l2_gain(SQUASH, disturbed("0.9*x1 + u1 + w", size=0.1), "x1", bounds=LIMITS)


@pytest.fixture
def near():
    return limited()


def test_known_answers(near):
    assert 2 <= l2_gain(None, disturbed("0.5*x1 + w"), "x1").bound <= 2.06
    assert 10 <= l2_gain(SQUASH, disturbed("0.9*x1 + u1 + w", size=1000), "x1").bound <= 10.3
    assert 2 <= near.bound <= 2.06


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_loop_has_its_h_infinity_norm(seed):
    """The states are in units from 1e-3 to 1e3, and so are the ranges. The graph is written out, to save tracing."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (m, n), (m, m)])
    A *= rng.uniform(0.5, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    units, builder = 10 ** rng.uniform(-3, 3, n), Builder(n + m)
    rows = np.block([[A / units, B], [C / units, D]]) * np.r_[units, np.ones(m)][:, None]
    nominal = Graph(n, (Affine.dense(rows[:n, :n], np.arange(n)),), np.arange(n, 2 * n))
    graph, ranges = (
        builder.finish(builder.add(Affine.dense(rows, builder.inputs))),
        10 ** rng.uniform(-3, 3, (m, 1)) * [-1, 1],
    )
    model = ClosedLoop(n, n, np.zeros((0, 2)), ranges, ("w",) * m, graph, guide=nominal)
    search = GainSearch(
        Search(Specification.within(model, np.tile([-np.inf, np.inf], (n, 1)), np.zeros(n))), ("y",) * m
    )
    search.run()
    bound = search.best.certificate.bound
    assert 1 <= bound / control.norm(control.ss(A, B, C, D, dt=1), "inf", tol=1e-9) <= 1.03


def test_the_worst_parameter_counts_and_an_output_may_read_the_input():
    plant = disturbed("a*x1 + u1 + w", parameters={"a": (0.6, 1.2)})
    assert math.hypot(1, 0.4) * 5 <= l2_gain(-0.4, plant, ["x1", lambda x, u: u[..., 0]]).bound <= 5.5


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        (Plant.from_equations(["0.5*x1"]), {}, "no disturbance"),
        (disturbed("0.5*x1 + w + p", parameters={"p": (-1, 1)}), {}, "a parameter moves the equilibrium"),
        (disturbed("0.5*x1 + w + p*(tanh(x1 + 1) - 0.7615941559557649)", parameters={"p": (0, 0.1)}), {}, "rounding"),
        (disturbed("w - x1", dt=0.1, discretisation="exact"), {}, "cannot carry exact sampling"),
        (disturbed("0.5*x1 + w + 0.1*floor(x1 + 0.5)"), {}, "cannot carry a jump"),
        (disturbed("1.5*x1 + w"), {}, "unstable equilibrium"),
        (disturbed("0.5*x1 + x1^2 + w", size=0.07), {}, "no storage function"),
        (disturbed("0.5*x1 + w"), {"bounds": [(-1.99, 3)]}, "within the bounds"),
    ],
)
def test_a_failure_names_its_cause(plant, options, cause, tmp_path):
    result = l2_gain(None, plant, "x1", time_limit=None, **options)
    assert (result.certified, result.bound) == (False, math.inf)
    assert cause in result.reason
    result.report(tmp_path / "page.html")
    with pytest.raises(ValueError, match="nothing was certified"):
        result.save(tmp_path / "proof")


def test_a_kink_on_the_equilibrium_has_no_linearised_gain(near):
    """Its sides have the gains 2 and 5."""
    result = l2_gain(None, disturbed("0.5*x1 + 0.3*max(x1, 0) + w"), "x1")
    assert 5 <= result.bound <= 5.1
    assert "no one gain, as a kink" in str(result)
    assert "about 2, for the nominal loop" in str(near)


def test_bad_outputs_are_named():
    for output, error, words in [([], TypeError, "formula"), (3, TypeError, "formula"), ("x7", ValueError, "x7")]:
        with pytest.raises(error, match=words):
            l2_gain(None, disturbed("0.5*x1 + w"), output)


def test_an_interruption_keeps_the_last_bound():
    result = l2_gain(SQUASH, disturbed("0.9*x1 + u1 + w", size=0.1), "x1", progress=stop_at("an invariant ellipsoid"))
    assert 10 <= result.bound <= 10.3
    assert "interrupted" in result.reason


def test_it_is_saved_pickled_and_reported(near, tmp_path):
    plant = disturbed("0.9*x1 + u1 + w", size=0.1)
    near.save(tmp_path / "proof")
    for copy in load(tmp_path / "proof"), pickle.loads(pickle.dumps(near)):
        assert (copy.bound, copy.bounds.tolist()) == (near.bound, [[-0.25, 0.25]])
        assert str(copy).startswith(f"Certified: an L2 gain of at most {near.bound}")
        assert copy.matches(SQUASH, plant, ["x1"])
        assert not copy.matches(SQUASH, plant, "2*x1")
    near.report(tmp_path / "page.html")
    assert "data:image/png" in (tmp_path / "page.html").read_text()
    text = (tmp_path / "proof").read_text()
    (tmp_path / "proof").write_text(text.replace(f'"bound":{near.bound}', '"bound":1.99'))
    assert load(tmp_path / "proof").bound == math.inf


def test_each_part_of_the_certificate_is_needed(near):
    true = near._checked.certificate
    assert check_gain(true).stays_in[0, 1] <= 0.25
    asked, model = true.specification, true.specification.model
    free = replace(asked, bounds=np.array([[-np.inf, np.inf]]))
    as_parameter = replace(model, parameters=model.disturbances, disturbances=model.parameters)
    silent = replace(model, graph=replace(model.graph, outputs=model.graph.outputs[:1]))
    for fields, fault in [
        ({"bound": 1.999}, "'decrease' fails"),
        ({"bound": -true.bound}, "from 0 up"),
        ({"bound": math.inf}, "from 0 up"),
        ({"outputs": (), "specification": replace(asked, model=silent)}, "does not fit its outputs"),
        ({"outputs": ("x1", "x1")}, "does not fit its outputs"),
        ({"specification": replace(asked, model=as_parameter)}, "no disturbance"),
        ({"specification": replace(asked, bounds=np.array([[-0.19, 1]]))}, "within the bounds"),
        ({"specification": replace(asked, model=replace(model, disturbances=9 * model.disturbances))}, "'contracts'"),
        ({"end": None, "specification": replace(asked, bounds=np.array([[-np.inf, 1]]))}, "within the bounds"),
        ({"end": None, "specification": free}, "not known to hold"),
        ({"end": true.end / 2}, "'next' fails"),
        ({"stages": ()}, "no stage"),
        ({"is_local": False}, "'contracts' fails"),
        ({"storage": replace(true.storage, lyapunov=true.storage.lyapunov + 1.0)}, "vanish"),
    ]:
        with pytest.raises(Rejected, match=fault):
            check_gain(replace(true, **fields))
