"""`reach`, and `verify` on uncertain and sampled plants: arguments, interruptions, executors and pictures."""

import math
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from loops import stop_after, stop_at
from matplotlib.figure import Figure

from verify import Plant, Requirement, load, reach, verify
from verify._search.flow.boxes import BoxSearch

equations = Plant.from_equations
CART = [-1, -2], Plant.linear([[1, 0.1], [0, 1.05]], [0, 0.1], -1, 1, names=["position", "speed"])
HALVING = None, equations(["x1/2"])
SATURATED = -0.7, Plant.linear(1.2, 1, -1, 1)
LINE, START = [(-1, 1)], [(0.5, 1), (-0.2, 0.2)]
PLANTS = {
    "parameter": equations(["a*x1 + sat(u1)"], parameters={"a": (1.1, 1.2)}),
    "disturbance": equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.1, 0.1)}),
    "noise": Plant.linear(1.2, 1, -1, 1, noise=0.1),
    "exact": equations(["0.2*x1 + sat(u1)"], dt=1, discretisation="exact"),
}


def labels(figure):
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    return {text.get_text() for legend in legends for text in legend.texts}


@pytest.mark.parametrize(
    ("name", "edge", "end"), [("parameter", 5, 0), ("disturbance", 4.5, 0.2), ("noise", 5, 0.14), ("exact", 5, 0)]
)
def test_verify_covers_the_plant_as_it_is(name, edge, end, tmp_path):
    result = verify(-0.7, PLANTS[name], bounds=[(-8, 8)], progress=stop_after(2))
    result.save(tmp_path / "loop.cert")
    for each in result, load(tmp_path / "loop.cert"):
        assert each.certified
        assert each.contains([[-edge - 1e-9], [-1], [1], [edge + 1e-9]]).tolist() == [False, True, True, False]
        assert end <= each.settles_in[0, 1] <= 1.1 * end + 1e-9
        assert each.matches(-0.7, PLANTS[name])
        assert not each.matches(*SATURATED)
    assert ("asymptotically stable" in str(result)) == (end == 0)
    drawn = labels(result.plot(ax=Figure().subplots()))
    assert {"settles in", "settles"} <= drawn if end else "converges" in drawn


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("method", ["lifted", "split"])
def test_a_method_that_cannot_carry_the_plant_says_so(method, name):
    result = verify(-0.7, PLANTS[name], bounds=[(-8, 8)], method=method)
    assert result.certified == (method == "lifted" and result._model.rates is None)
    assert result.certified or f"the {method} method cannot carry" in result.reason


def test_no_global_claim_is_made_for_the_nominal_plant():
    result = verify(None, equations(["x1/2 + a*x1^3"], parameters={"a": (-1, 1)}), progress=stop_after(1))
    assert (result.certified, result.is_global, result.contains([0.71])) == (True, False, False)


def test_the_picture_follows_the_differential_equation():
    """Euler's model of this loop is stable."""
    result = verify(-2.5, equations(["x1 + u1"], dt=1, discretisation="exact"), bounds=LINE)
    assert {"converges", "does not converge"} & labels(result.plot(ax=Figure().subplots())) == {"does not converge"}


def test_the_drawn_edge_of_a_flow_region_is_its_edge():
    result = verify(*CART, bounds=[(-3, 3), (-1.5, 2)], method="flow", progress=stop_after(1))
    shaded = next(part for part in result.plot(ax=Figure().subplots()).axes[0].collections if part.filled)
    states = np.random.default_rng(0).uniform(*result._region.extent.T, (500, 2))
    assert (shaded.get_paths()[0].contains_points(states) == result.contains(states)).mean() > 0.98


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"avoid": [[(1.1, None)], [(-math.inf, -1.1)]]}, True),
        ({"avoid": [[(0.2, 0.3)]]}, False),
        ({"require": Requirement("abs(x1)", high=0.13, steps=(3, 5))}, True),
        ({"require": Requirement("abs(x1)", high=0.13, steps=(2, 5))}, False),
        ({"require": [Requirement(lambda x: x[..., 0] ** 2, high=1.1)], "steps": 4}, True),
        ({"require": [Requirement("x1", low=0.01)], "steps": 5}, True),
        ({"require": [Requirement("x1", low=0.01)], "steps": 6}, False),
    ],
)
def test_limits_are_proved_or_refuted(options, holds, tmp_path):
    reach(*HALVING, [(0.5, 1)], progress=stop_at("is confirmed"), **options).save(tmp_path / "answer.cert")
    answer = load(tmp_path / "answer.cert")
    assert (answer.certified, answer.counterexample is None) == (holds, holds)
    assert ("counterexample" in labels(answer.plot(figure=Figure()))) != holds


def test_the_values_of_a_counterexample_cause_it():
    plant = equations(["a*x1 + w"], parameters={"a": (0.4, 0.5)}, disturbances={"w": (-0.1, 0.1)})
    answer = reach(None, plant, [(0, 0)], bounds=[(-0.18, 0.18)], steps=10)
    path, values = answer.counterexample[:, 0], answer.counterexample_values
    np.testing.assert_allclose(path[1:], values["a"] * path[:-1] + values["w"])
    assert abs(path[-1]) > 0.18


def test_the_tube_holds_a_delayed_loop():
    plant = Plant.linear(1.1, 1, delay=1)
    answer, state = reach(-0.3, plant, LINE), torch.tensor([1.0, 0.0], dtype=torch.float64)
    assert answer.certified
    assert answer.box.tolist() == [[-1, 1], [0, 0]]
    for step in range(len(answer.tube) + 5):
        low, high = answer.tube[min(step, len(answer.tube) - 1)].T
        assert ((low <= state.numpy()) & (state.numpy() <= high)).all()
        state = plant(state, -0.3 * state[:1])


def test_a_controllers_state_starts_at_zero_unless_it_is_given():
    loop = lambda y, state: (state, 0.5 * state), Plant.linear(0.5, 1)
    loop[0].n_states = 1
    assert reach(*loop, LINE, bounds=[(-1.5, 1.5)]).certified
    assert reach(*loop, [(1, 1), (2, 2)], bounds=[(-1.5, 1.5)]).counterexample.tolist() == [[1, 2], [2.5, 1]]


def test_the_picture_of_an_answer():
    limits = {"bounds": [(-2, 2), (-1, 1)], "avoid": [[(None, -0.6), (None, None)]]}
    answer = reach(*CART, START, require=Requirement("position", high=0.5, steps=(30, 40)), **limits)
    figure = answer.plot(("speed", "position"), Figure())
    assert {"tube", "bounds", "avoid", "required", "initial"} <= labels(figure)
    assert [ax.get_ylabel() for ax in figure.axes] == ["position", "speed", "u1", "position", "position"]
    with pytest.raises(ValueError, match="no state is called 'sped'"):
        answer.plot(("position", "sped"), Figure())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": [(1, -1), (0, 0)]}, r"initial\[0\] is \(1, -1\), which is reversed"),
        ({"initial": [(0, math.inf), (0, 0)]}, "initial must be bounded"),
        ({"initial": [(0, math.nan), (0, 0)]}, "initial"),
        ({"initial": LINE}, "initial"),
        ({"initial": None}, "initial"),
        ({"avoid": [(0, 1), (0, 1)]}, r"avoid\[0\]"),
        ({"avoid": [[(0, 1), (1, 0)]]}, r"avoid\[0\]\[1\].*reversed"),
        ({"avoid": [[(0, 1, 2, 3), (0, 1)]]}, r"avoid\[0\]"),
        ({"avoid": 3}, "avoid must be a list of boxes"),
        ({"require": "speed < 1"}, "Requirement objects"),
        ({"require": Requirement("sped", 0)}, "sped"),
        ({"require": Requirement("speed", 0, steps=(0, 9)), "steps": 5}, "lasts to step 9"),
        ({"require": Requirement(lambda x: x, 0)}, "quantity"),
        *(({"steps": steps}, "steps must be") for steps in (0, -1, 2.5, True, 10**9)),
        ({"precision": "float16"}, "precision must be"),
        ({"time_limit": -1}, "time_limit"),
        ({"executor": 2}, "executor must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        reach(*CART, **{"initial": START} | options)


@pytest.mark.parametrize(
    ("arguments", "steps", "message"),
    [
        ((3, 0, 1), None, "formula or a function"),
        (("x1",), None, "needs a low limit"),
        (("x1", 1, 0), None, "low <= high"),
        (("x1", math.nan), None, "limits on x1"),
        (("x1", [0, 1], [1, 2]), None, "one number"),
        *((("x1", 0), steps, "steps must be a pair") for steps in (3, (3, 2), (-1, 2), (0, 1.5))),
    ],
)
def test_bad_requirements(arguments, steps, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Requirement(*arguments, steps=steps)


@pytest.mark.parametrize("cause", ["interrupted", "time limit"])
def test_an_early_end_keeps_the_last_checked_box(cause, tmp_path, monkeypatch):
    def keep_and_end(search, share, keep=BoxSearch._keep):
        keep(search, share)
        if cause == "interrupted":
            raise KeyboardInterrupt
        monkeypatch.setattr(time, "monotonic", lambda clock=time.monotonic: clock() + 1000)

    monkeypatch.setattr(BoxSearch, "_keep", keep_and_end)
    answer = reach(*CART, [(-3, 3), (-1.3, 1.3)])
    assert not answer.certified
    assert cause in answer.reason
    assert 0 < answer.box[0, 1] < 3
    answer.save(tmp_path / "answer.cert")
    assert load(tmp_path / "answer.cert").box.tolist() == answer.box.tolist()


def test_there_is_nothing_to_save_if_nothing_is_proved_or_refuted(tmp_path):
    answer = reach(*CART, START, time_limit=1e-9)
    assert "initial" in labels(answer.plot(figure=Figure()))
    with pytest.raises(ValueError, match="nothing was proved or refuted: the time limit"):
        answer.save(tmp_path / "answer.cert")


@pytest.mark.parametrize("make", [ThreadPoolExecutor, lambda count: ProcessPoolExecutor(count, get_context("spawn"))])
def test_an_executor_tests_the_cells(make, tmp_path):
    with make(1) as executor:
        submit, calls = executor.submit, []
        executor.submit = lambda *arguments: calls.append(1) or submit(*arguments)
        answer = reach(*CART, START, executor=executor)
        answer.save(tmp_path / "answer.cert")
        searched = len(calls)
        assert load(tmp_path / "answer.cert", executor=executor).certified
    assert 0 < searched < len(calls)
    assert "executor" not in str(answer)


def test_the_local_cores_take_over_from_a_cluster_with_no_workers(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr("verify._runtime.workers._MOST_PATIENCE", 0.5)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        answer = reach(*CART, START, executor=client.get_executor())
    assert answer.certified
    assert "no workers" in str(answer)
