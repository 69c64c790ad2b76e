"""An undecided reason says where the search stood, what widens its tubes, and whether more time would help."""

import re

import numpy as np
import pytest
import torch
from budgets import budget
from loops import linear
from torch import nn

from torch_sa import REN
from verify import Plant, Requirement, reach, verify
from verify._model.closing import close_loop
from verify._search import outlook
from verify._search.outlook import Growth
from verify._simulation.rollouts import Simulator
from verify._simulation.widening import apportion
from verify._work import SECOND

QUIET = {"time_limit": None, "progress": False}


def sources(controller, plant, cell, steps=1, precision=None):
    model = close_loop(controller, plant, precision)
    cell = np.r_[np.array(cell, dtype=float), model.parameters].T
    return dict(apportion(Simulator(model, 8), cell, np.asarray, steps, np.eye(model.n_states)))


def test_uncertain_values_are_weighed_by_their_worst_effect():
    """After three steps of x+ = x/2 + ..., each has added 1.75 times its size."""
    plant = Plant.from_equations(
        ["0.75*x1 + u1 + gust + load"], parameters={"load": (-1, 1)}, disturbances={"gust": (-2, 2)}, noise=20
    )
    expected = {"the noise on measurement 1": 5 / 8, "the disturbance gust": 2 / 8, "the parameter load": 1 / 8}
    assert sources(-0.25, plant, [(0, 1)], 3) == pytest.approx(expected)


def test_terms_are_weighed_by_how_far_they_stray_from_a_line():
    """On [-1, 1], ReLU strays by 1/4 from its best line, and a product of two states by 1."""
    plant = Plant.from_equations(["angle*rate + u1", "0.5*rate"], names=["angle", "rate"])
    controller = nn.Sequential(linear([[1.0, 0.0]]), nn.ReLU())
    expected = {"the plant's product in angle and rate": 0.8, "the controller's ReLU": 0.2}
    assert sources(controller, plant, [(-1, 1)] * 2) == pytest.approx(expected)


@pytest.mark.parametrize("precision", [None, "float32"])
@pytest.mark.parametrize(("gains", "layer"), [((3.0, 0.01), 1), ((0.01, 300.0), 2)])
def test_the_layer_that_bends_is_told_from_the_other_and_from_the_plant(gains, layer, precision):
    controller = nn.Sequential(linear([[gains[0]]]), nn.Tanh(), linear([[gains[1]]]), nn.Tanh())
    plant = Plant.from_equations(["1e-4*tanh(2*x1) + u1"], delay=1)
    found = sources(controller, plant, [(-1, 1), (0, 0)], precision=precision)
    assert next(iter(found)) == f"the controller's tanh (layer {layer} of 2)"
    assert "the plant's tanh in x1" in found
    assert ("the controller's rounding" in found) == bool(precision)


def test_a_term_of_the_rates_is_weighed_against_one_that_is_held():
    """Both errors act for the whole step, so their shares are as 3 to 1."""
    plant = Plant.from_equations(["3*abs(x2) + sat(u1)", "0*x2"], dt=0.1, discretisation="exact")
    found = sources(nn.Sequential(linear([[0.0, 1.0]]), nn.LeakyReLU(-1.0)), plant, [(0, 0), (-0.5, 0.5)])
    assert found["the plant's abs in x2"] == pytest.approx(0.75)
    assert found["the controller's abs"] == pytest.approx(0.25)


def test_an_implicit_layer_is_named():
    torch.manual_seed(0)
    controller = REN(1, 1, 2, 3).double()
    found = sources(controller, Plant.linear(0.5, 1), [(-30, 30)] * 4, 2)
    assert all(name.startswith("the controller's") for name in found)
    assert sum(found.values()) == pytest.approx(1)


def test_nothing_is_blamed_in_a_linear_loop():
    assert not sources(-0.25, Plant.linear(1, 1), [(-1, 1)], 5)


def rippled(n, first="", **options):
    """This is x+ = x/2, but only narrow cells show it, and the narrower the farther out."""
    rows = [f"0.5*x{i} + x{i % n + 1}*(sin(x{i})**2 + cos(x{i})**2 - 1)" for i in range(1, n + 1)]
    return Plant.from_equations([rows[0] + first, *rows[1:]], **options)


def stopped(seconds, call, *question, **options):
    with budget(seconds) as paid:
        result = call(*question, **options, **QUIET)
    assert paid() < 1.1 * seconds + 0.3
    return result


def test_a_search_that_has_hardly_begun_names_its_stage():
    reason = stopped(0.003, reach, None, rippled(3), [(-8, 8)] * 3).reason
    assert "the time limit was reached while simulating in search of a counterexample" in reason
    assert "too short to show how its result grows, so raise time_limit" in reason


def test_a_box_within_reach_is_proved_with_the_advised_work():
    question = None, rippled(3), [(-12, 12)] * 3
    answer = stopped(0.4, reach, *question)
    assert "while proving ever larger parts of the box; of 256 simulated trajectories, none was seen" in answer.reason
    factor = re.search(r"the whole box needs about (\d+) times the work, so raise time_limit", answer.reason)[1]
    assert stopped(0.4 * 2 * int(factor), reach, *question, resume=answer).certified


def test_a_box_beyond_reach_is_sent_to_training():
    answer = stopped(0.7, reach, -0.1, rippled(6, " + u1", output=["x1"]), [(-80, 80)] * 6)
    assert "has grown too wide; to first order, it is widened most by the plant's " in answer.reason
    assert "raise time_limit" not in answer.reason
    assert "more time is unlikely to prove all of it" in answer.reason
    assert "training.stabilise" in answer.reason
    forecast = float(re.search(r"would prove about ([\d.]+) of the box", answer.reason)[1])
    assert answer.box[0, 1] / 80 < forecast < 0.1


def test_the_limit_that_a_tube_fails_is_named():
    rules = [Requirement("x1", high=1e6), Requirement("x2", high=1, steps=(3, 3))]
    answer = stopped(0.4, reach, None, rippled(6), [(-7, 7)] * 6, steps=3, require=rules, avoid=[[(1e6, None)] * 6])
    assert "at step 3, the tube of one failed cell is not shown to keep the requirement x2 <= 1" in answer.reason
    assert "fewer steps" in answer.reason
    assert "stabilise" not in answer.reason


def test_starts_that_fail_in_simulation_are_counted_and_get_no_more_time():
    """x+ = 1.2 x + clamp(-0.7 x) recovers just from |x| < 5."""
    reason = stopped(5, reach, -0.7, Plant.from_equations(["1.2*x1 + sat(u1)"]), [(-10, 10)]).reason
    tried, failed = map(int, re.search(r"of (\d+) simulated trajectories, (\d+) were seen to fail", reason).groups())
    assert 128 <= failed < tried
    assert "the search has ended, so more time would not help" in reason
    assert "training.stabilise" in reason


@pytest.mark.parametrize("call", [reach, verify])
def test_without_a_terminal_set_the_widest_term_is_named(call):
    law = "0.9*x1 + w + 30*x1*(sin(x1 + v)**2 + cos(x1 + v)**2 - 1)"
    plant = Plant.from_equations([law], disturbances={"w": (-0.1, 0.1), "v": (-1, 1)})
    reason = stopped(5, call, None, plant, **{"initial" if call is reach else "bounds": [(-9, 9)]}).reason
    assert re.search(r"a tube from the equilibrium is widened most by the plant's \w+ in x1 and v", reason), reason
    assert "raise time_limit" not in reason


def test_a_region_that_still_grows_gets_more_time():
    reason = stopped(0.5, verify, None, rippled(4), bounds=[(-8, 8)] * 4, method="flow").reason
    assert "while flow was paving outwards from the terminal set" in reason
    assert re.search(r"of \d+ simulated trajectories, none was seen to leave the bounds", reason)
    assert "widened most by the plant's " in reason
    assert "in the last half of the work, so raise time_limit" in reason


def test_a_region_that_has_all_but_stopped_is_sent_to_training(monkeypatch):
    monkeypatch.setattr(outlook, "_TELLING", 0)
    question, options = (-0.7, Plant.from_equations(["1.2*x1 + sat(u1)"])), {"bounds": [(-8, 8)], "method": "flow"}
    whole = stopped(5, verify, *question, **options)
    reason = stopped(0.02, verify, *question, resume=whole, **options).reason
    assert "all but stood still in the last half of the work, so more time may add little" in reason
    assert "training.enlarge_region" in reason
    assert "raise time_limit" not in reason


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(1, "was first found"), (3, "grew by 50%"), (4.5, "too short"), (10, "grew by only 2.0%"), (20, "stood still")],
)
def test_growth_is_that_in_the_last_half_of_the_work(seconds, words):
    growth = Growth()
    for work, size in (1, 1.0), (2, 1.5), (8, 1.53):
        growth.note(work * SECOND, size * (work <= seconds))
    assert words in growth.advice(seconds * SECOND, "the region", None)
