"""Questions for `reach` whose true answers are known."""

import json

import numpy as np
import pytest
import torch
from budgets import budget
from loops import stop_at
from torch import nn

from verify import Plant, load, reach

equations = Plant.from_equations
SATURATED = -0.7, Plant.linear(1.2, 1, -1, 1)
SHEAR = None, equations(["0.5*x1 + 4*x2", "0.5*x2"])
ROTATION = None, equations(["0.6*x1 - 0.8*x2", "0.8*x1 + 0.6*x2"])
EXACT = {"dt": 1, "discretisation": "exact"}
LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2


def is_a_point(box):
    return np.ptp(box, axis=1).max() == 0


def to_the_end(*arguments, **options):
    """The answer of a search that ran its course, so that "not certified" cannot be for want of time."""
    with budget(60):
        answer = reach(*arguments, time_limit=None, **options)
    assert "time limit" not in answer.reason
    return answer


def test_nearly_all_of_a_basin():
    answer = reach(*SATURATED, [(-4.99, 4.99)])
    assert answer.certified
    assert (answer.box.tolist(), answer.settles_in.tolist(), answer.counterexample) == ([[-4.99, 4.99]], [[0, 0]], None)


def test_a_little_more_than_the_basin():
    answer = to_the_end(*SATURATED, [(-5.01, 5.01)], bounds=[(-6, 6)])
    path = answer.counterexample[:, 0]
    assert not answer.certified
    assert 5 < abs(path[0]) <= 5.01 < 6 < abs(path[-1])
    np.testing.assert_allclose(path[1:], 1.2 * path[:-1] + np.clip(-0.7 * path[:-1], -1, 1))
    assert 4.9 <= answer.box[0, 1] < 5


def test_a_spike_that_no_simulation_meets():
    def spike(x):
        return 0.5 * x + 5e6 * ((x - 0.7 + 1e-7).relu() - 2 * (x - 0.7).relu() + (x - 0.7 - 1e-7).relu())

    answer = to_the_end(spike, Plant.linear(0, 1), LINE)
    assert not answer.certified
    assert 0.6999 < answer.box[0, 1] < 0.7


def test_a_peak_within_the_bounds():
    answer = reach(*SHEAR, SQUARE, bounds=[(-4.6, 4.6)] * 2)
    assert answer.certified
    assert 4.5 <= answer.tube[:, 0, 1].max() <= 4.6


def test_a_peak_beyond_the_bounds():
    answer = reach(*SHEAR, SQUARE, bounds=[(-4.4, 4.4)] * 2, progress=stop_at("is confirmed"))
    assert not answer.certified
    assert abs(answer.counterexample[-1, 0]) > 4.4


def test_a_rotation_does_not_swell_its_tube():
    answer = reach(*ROTATION, SQUARE, steps=1000)
    truth = np.abs(np.linalg.matrix_power([[0.6, -0.8], [0.8, 0.6]], 1000)).sum(axis=1)
    assert (answer.certified, answer.tube.shape, answer.settles_in) == (True, (1001, 2, 2), None)
    assert ((truth * (1 - 1e-9) <= answer.tube[-1, :, 1]) & (answer.tube[-1, :, 1] <= 1.01 * truth)).all()


def test_a_rotation_does_not_converge():
    answer = to_the_end(*ROTATION, SQUARE)
    assert answer.box is None
    assert answer.reason.startswith("marginal")


@pytest.mark.parametrize(("kind", "truth"), [("disturbances", 0.2), ("parameters", 0.1 / 1.5)])
def test_a_constant_load_moves_the_loop_less_than_a_changing_one(kind, truth):
    answer = reach(None, equations(["-0.5*x1 + w"], **{kind: {"w": (-0.1, 0.1)}}), LINE)
    assert answer.certified
    assert all(truth <= end <= 1.02 * truth for end in answer.settles_in[0] * [-1, 1])


def test_an_uncertain_pole():
    answer = reach(None, equations(["a*x1"], parameters={"a": (-0.99, 0.99)}), LINE)
    assert answer.certified
    assert answer.settles_in.tolist() == [[0, 0]]
    answer = to_the_end(None, equations(["a*x1"], parameters={"a": (0.5, 1.0001)}), LINE)
    assert answer.box is None
    assert "for a = 1.0001" in answer.reason


@pytest.mark.parametrize(
    ("gain", "kind", "reason"),
    [(1.8, "parameters", "proved"), (1.8, "disturbances", "no neighbourhood"), (2.2, "parameters", "unstable")],
)
def test_a_switched_pair(gain, kind, reason):
    plant = equations(["k*p*x2", "k*(1 - p)*x1"], {"k": gain}, **{kind: {"p": (0, 1)}})
    answer, converges = to_the_end(None, plant, SQUARE), reason == "proved"
    assert reason in answer.reason
    assert answer.certified == converges
    assert not converges or is_a_point(answer.settles_in)


def test_each_set_point_has_its_own_equilibrium():
    class Integral(nn.Module):
        n_states = 1

        def forward(self, error, total):
            return -0.5 * total, total + 0.1 * error

    answer = reach(Integral(), equations(["0.9*x1 + u1"], output=["x1 - r"], parameters={"r": (-1, 1)}), LINE)
    assert answer.certified
    assert "its own stable equilibrium" in str(answer)
    assert answer.box.tolist() == [[-1, 1], [0, 0]]
    assert all(1 <= end < 1.1 for end in answer.settles_in[0] * [-1, 1])


def test_float32_has_a_dead_zone():
    loop = lambda x: -0.7 * ((x + 1e6) - 1e6), Plant.linear(1.2, 1)
    answer = reach(*loop, LINE, precision="float32")
    assert answer.certified
    assert answer.matches(*loop)
    assert (answer.settles_in[0] * [-1, 1] >= 0.037).all()


def test_a_loop_that_chatters_settles():
    answer = reach(None, equations(["x1 - 0.1*sign(x1)"]), LINE)
    assert answer.certified
    assert all(0.1 <= end <= 0.15 for end in answer.settles_in[0] * [-1, 1])
    assert "converges" not in str(answer)


@pytest.mark.parametrize(("gain", "is_stable"), [(2.15, True), (2.5, False)])
def test_the_differential_equation_decides_and_not_eulers_model(gain, is_stable):
    answer = to_the_end(-gain, equations(["x1 + u1"], **EXACT), LINE)
    assert answer.certified == is_stable
    assert answer.reason.startswith("unstable") != is_stable


def test_a_solution_that_blows_up_within_a_step():
    plant = equations(["-x1 + x1^2"], **EXACT)
    assert reach(None, plant, [(-0.95, 0.95)]).certified
    answer = to_the_end(None, plant, [(-2, 2)])
    assert not answer.certified
    assert 0.95 < answer.box[0, 1] < 1


def test_a_limit_is_broken_between_the_samples():
    plant = equations(["2*pi*x2", "-2*pi*x1 - 0.2*x2"], **EXACT)
    answer = reach(None, plant, [(0, 0), (1, 1)], bounds=[(-0.5, 0.5), (-2, 2)])
    assert str(answer).startswith("Refuted")
    assert np.abs(answer.counterexample[:, 0]).max() < 0.01


def test_a_stiff_plant():
    assert reach(torch.neg, equations(["-1000*x1 + u1"], dt=0.1, discretisation="exact"), LINE).certified


def widen(record):
    record["initial"] = record["box"] = [[-1.5, 1.5]]


def change_the_plant(record):
    record["graph"] = json.loads(json.dumps(record["graph"]).replace("-0.5", "-1.5"))


def narrow(record):
    record["core"]["settles_in"] = [[-0.19, 0.19]]


@pytest.mark.parametrize("falsify", [widen, change_the_plant, narrow])
def test_a_saved_answer_that_is_made_false_is_refused(falsify, tmp_path):
    plant = equations(["-0.5*x1 + w"], disturbances={"w": (-0.1, 0.1)})
    reach(None, plant, LINE, bounds=[(-1.2, 1.2)]).save(path := tmp_path / "answer.cert")
    assert load(path).certified
    falsify(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))
    refused = load(path)
    assert (refused.certified, refused.box, refused.tube, refused.settles_in) == (False, None, None, None)
    assert refused.reason.startswith("the checker refuses")
