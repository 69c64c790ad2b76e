"""Loops that do not converge, or that jump on the way, as a user asks about them."""

import json
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from budgets import budget
from torch import nn

from verify import Plant, Requirement, load, reach
from verify._check.certificate import Rejected
from verify._check.flow.mapping import CellMap
from verify._model.closing import close_loop
from verify._model.requirements import read_specification
from verify._runtime.deadline import OutOfTime
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.flow.boxes import BoxSearch
from verify._search.flow.survey import Survey

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")
equations = Plant.from_equations


class Relay(nn.Module):
    n_states = 1

    def __init__(self, low=19.0, high=21.0, power=1.0):
        super().__init__()
        self.low, self.high, self.power = low, high, power

    def forward(self, x, on):
        on = torch.where(x[..., :1] < self.low, self.power, torch.where(x[..., :1] > self.high, 0.0, on))
        return on, on


class TwoRates(nn.Module):
    """The outer loop runs at every tenth step."""

    n_states = 2

    def forward(self, x, state):
        tick = state[..., :1]
        speed = torch.where(tick == 0, -x[..., :1], state[..., 1:])
        return 5 * (speed - x[..., 1:]), torch.cat([(tick + 1) % 10, speed], -1)


def room(**options):
    return equations(["-0.1*(x1 - 10) + 2*u1"], **{"dt": 0.1, "discretisation": "euler"} | options)


CART = Plant.linear([[1, 0.05], [0, 1]], [0, 0.05], -3, 3)
THERMOSTAT = Relay(), room(), [(19.5, 20.5)]


def ask(*arguments, work=10, narrows=False, **options):
    """Unless it `narrows` where the loop settles, the search is interrupted at the first grid that proves the box."""

    def progress(line):
        if line.startswith("1 of the box is proved by") and not narrows:
            raise KeyboardInterrupt

    with budget(work):
        return reach(*arguments, time_limit=None, progress=progress, **options)


def follows(answer, steps=300):
    """Whether simulated trajectories keep to the tube, and end where the loop is said to settle."""
    model, rng, (low, high) = answer._loop, np.random.default_rng(0), answer.box.T
    states, tube = low + rng.random((64, len(low))) * (high - low), answer.tube
    for step in range((answer.steps or steps) + 1):
        row = tube[min(step, len(tube) - 1)]
        if not ((row[:, 0] - 1e-9 <= states) & (states <= row[:, 1] + 1e-9)).all():
            return False
        states = answer._step(states, np.where(rng.random((64, len(model.disturbances))) < 0.5, *model.disturbances.T))
    box = answer.settles_in
    return box is None or bool(((box[:, 0] - 1e-6 <= states) & (states <= box[:, 1] + 1e-6)).all())


@pytest.fixture(scope="module")
def thermostat():
    return ask(*THERMOSTAT, bounds=[(18, 22)], converge=False, narrows=True)


def test_a_thermostat_settles_in_its_band(thermostat):
    assert thermostat.certified
    assert follows(thermostat)
    assert np.allclose(thermostat.settles_in, [[18.91, 21.09], [0, 1]], atol=0.1)


def test_nothing_is_said_of_an_equilibrium(thermostat):
    assert thermostat.equilibrium is None
    assert not thermostat.converge
    assert str(thermostat).startswith("Certified: every start keeps the limits for ever\n")
    assert "settles in  [18." in str(thermostat)
    page = thermostat._page(None, ["a.cert"]).document
    assert "for ever, and settles in the listed box" in page
    assert "Convergence, to an equilibrium or to a cycle" in page
    assert "converges" not in page


def test_it_is_saved_in_format_3_and_checked_again(thermostat, tmp_path):
    thermostat.save(path := tmp_path / "a.cert")
    for twin in load(path), pickle.loads(pickle.dumps(thermostat)):
        assert twin.certified
        assert not twin.converge
        assert np.array_equal(twin.settles_in, thermostat.settles_in)
        assert twin.matches(*THERMOSTAT[:2])
    record = json.loads(path.read_text())
    assert record["version"] == 3
    path.write_text(json.dumps(record | {"converge": True}))
    assert "does not prove that the loop converges" in load(path).reason


def test_resume_takes_the_same_question_only(thermostat):
    again = ask(*THERMOSTAT, bounds=[(18, 22)], converge=False, resume=thermostat, work=0.001)
    assert again.certified
    assert not ask(*THERMOSTAT, bounds=[(18, 22)], resume=thermostat, work=0.001).certified


def test_a_search_that_is_stopped_goes_on():
    answer = None
    for _ in range(40):
        answer = ask(*THERMOSTAT, bounds=[(18.85, 21.15)], converge=False, resume=answer, work=0.1)
        if answer.certified:
            break
        assert "time limit" in answer.reason
    assert answer.certified


def test_a_limit_within_the_band_is_refuted():
    answer = ask(*THERMOSTAT, bounds=[(18, 20.9)], converge=False)
    assert answer.counterexample[-1, 0] > 20.9
    assert answer.box is None


def test_a_part_of_a_refuted_box_is_proved(tmp_path):
    plant = equations(["where(x1 > 3, 9, where(x1 > 1, x1 - 1, 0.9*x1 + 0.25))"])
    ask(None, plant, [(-4, 4)], bounds=[(-5, 5)], converge=False).save(tmp_path / "a.cert")
    answer = load(tmp_path / "a.cert")
    assert answer.counterexample is not None
    assert 2 < answer.box[0, 1] <= 3


def test_a_thermostat_with_all_options_at_once():
    plant = room(discretisation="exact", noise=0.1, delay=2)
    answer = ask(Relay(), plant, [(19.5, 20.5)], bounds=[(18, 22)], precision="float32", converge=False)
    assert answer.certified
    assert answer.settles_in[1:].tolist() == [[0, 1]] * 3


def test_a_relay_in_other_units_with_a_late_requirement():
    plant = equations(["(300 - x1)/50 + 600*u1"], dt=0.5, discretisation="euler")
    late = Requirement("x1", 348, 352, steps=(400, None))
    answer = ask(Relay(349.5, 350.5, 3.3e-3), plant, [(330, 335)], require=late, converge=False)
    assert answer.certified
    assert follows(answer)


@pytest.mark.parametrize("precision", [None, "float32"])
def test_two_rates_with_a_counter_modulo_ten(precision):
    bounds = [(-2, 2), (-2, 2), (0, 9), (-2, 2)]
    answer = ask(TwoRates(), CART, [(-0.5, 0.5)] * 2, bounds=bounds, precision=precision, converge=False, narrows=True)
    assert answer.certified
    assert np.abs(answer.settles_in[:2]).max() < 1e-3
    assert answer.settles_in[2].tolist() == [0, 9]
    assert answer.matches(TwoRates(), CART)


def test_a_state_in_float32_is_rounded_unless_it_starts_and_stays_whole():
    class Timer(nn.Module):
        n_states = 1

        def __init__(self, stride):
            super().__init__()
            self.stride = stride

        def forward(self, x, time):
            return -0.5 * x, torch.where(time > 6.5, 0.0, time + self.stride)

    def width(stride, start):
        plant, initial = equations(["x1 + u1"]), [(-1, 1), (start, start)]
        return np.ptp(ask(Timer(stride), plant, initial, steps=3, precision="float32").tube[3, 1])

    assert width(1, 0) < 1e-12
    assert width(1, 0.1) > 1e-7
    assert width(0.1, 0) > 1e-8
    assert width(1, -(2**21)) > 0.1


def test_a_counter_in_the_plant_over_a_horizon_and_its_counterexample(tmp_path):
    plant = equations(
        ["x + 0.1*now", "now", "mod(k + 1, 4)"],
        names=["x", "held", "k"],
        definitions={"now": "where(k < 0.5, u1, held)"},
    )
    question = [-1, 0, 0], plant, [(-1, 1), (0, 0), (0, 0)]
    answer = ask(*question, bounds=[(-2, 2), (-2, 2), (0, 3)], steps=12)
    assert answer.certified
    assert follows(answer)
    ask(*question, require=Requirement("abs(x)", high=0.2, steps=(12, 12)), steps=12, work=1).save(tmp_path / "a.cert")
    assert load(tmp_path / "a.cert").counterexample[-1, 0] ** 2 == pytest.approx(0.6**6)


def test_a_car_of_which_some_starts_touch_the_wall():
    speed = {"v": "sat(x2 + 0.0015*u1 - 0.0025*cos(3*x1), 0.07)"}
    plant = equations(["max(x1 + v, -1.2)", "where(x1 + v <= -1.2, 0, v)"], definitions=speed)
    goal = Requirement("x1", low=0.45, steps=(130, 130))
    answer = ask(lambda x: torch.tanh(300 * x[..., 1:] - 0.5), plant, [(-0.6, -0.4), (0, 0)], require=goal, steps=130)
    assert answer.certified
    assert follows(answer)


def two_gains(x):
    return torch.where(x[..., :1].abs() > 0.5, -3 * x[..., :1].sign() - x[..., 1:], -x[..., :1] - 2 * x[..., 1:])


SWITCHED = two_gains, equations(["x1 + 0.1*x2", "x2 + 0.1*u1"]), [(-1.5, 1.5), (-0.3, 0.3)]


def test_a_search_has_not_ended_while_it_seeks_a_cell_map(monkeypatch):
    monkeypatch.setattr(BoxSearch, "is_finished", True)
    monkeypatch.setattr(CellMap, "advance", Mock(side_effect=OutOfTime))
    reason = ask(*SWITCHED).reason
    assert "has ended" not in reason
    assert "a cell map is still being sought" in reason


def test_no_more_time_is_advised_where_simulation_fails(monkeypatch):
    monkeypatch.setattr(CellMap, "advance", Mock(side_effect=OutOfTime))
    reason = ask(None, equations(["x1^2"]), [(-1.5, 1.5)], converge=False).reason
    assert "the time limit was reached" in reason
    assert "more time may help" not in reason


def test_a_refused_cell_map_gives_a_reason(monkeypatch):
    monkeypatch.setattr(CellMap, "advance", Mock(side_effect=Rejected("it is too large")))
    assert "it is too large" in ask(None, equations(["where(x1 > 0, -1, 1)"]), [(1, 2)], converge=False, work=1).reason


def test_no_limit_is_blamed_where_there_is_none():
    reason = ask(None, equations(["sqrt(abs(x1) - 1e-9) + 0.5"]), [(-1, 2)], converge=False, work=0.5).reason
    assert "the loop may be undefined" in reason
    assert "a limit may" not in reason


def test_a_loop_that_converges_after_a_switch(tmp_path):
    ask(*SWITCHED, bounds=[(-1.7, 1.7), (-2.4, 2.4)]).save(tmp_path / "a.cert")
    answer = load(tmp_path / "a.cert")
    assert answer.certified
    assert answer.converge
    assert np.abs(answer.settles_in).max() < 1e-4
    assert follows(answer)


@pytest.mark.parametrize("steps", [200, 1000])
def test_an_on_off_heater_over_a_horizon(steps):
    answer = ask(lambda x: (x < 20).to(x.dtype), room(), [(19.5, 20.5)], bounds=[(18, 22)], steps=steps)
    assert answer.certified
    assert len(answer.tube) == steps + 1
    assert answer.settles_in is None


OSCILLATOR = None, equations(["x2", "(1 - x1^2)*x2 - x1"], dt=0.2, discretisation="euler"), [(1.2, 1.5), (2.3, 2.4)]


def test_a_limit_cycle_asked_with_the_default_names_a_call_that_works():
    limits = [(-3, 3), (-3.5, 3.5)]
    refused = ask(*OSCILLATOR, bounds=limits)
    assert not refused.certified
    assert "converge=False" in refused.reason
    answer = ask(*OSCILLATOR, bounds=limits, converge=False)
    assert answer.certified
    assert follows(answer)


def test_a_conserved_quantity_names_its_cause_and_a_call_that_works():
    tanks = None, equations(["0.9*x1 + 0.1*x2", "0.9*x2 + 0.1*x1"]), [(1.4, 1.5), (1, 1.1)]
    refused = ask(*tanks, bounds=[(0, 4)] * 2, converge=False)
    assert not refused.certified
    assert "conserved quantity or a very slow mode" in refused.reason
    assert "steps=" in refused.reason
    assert "time limit" not in refused.reason
    assert joined(reasons.CELLS_SPREAD, refused.reason).count("steps=") == 1
    assert ask(*tanks, bounds=[(0, 4)] * 2, converge=False, steps=500).certified


def test_a_slow_mode_is_not_taken_for_a_conserved_quantity():
    def survey(rate):
        plant = equations([f"x1 + {rate}*(350 - x1)", "x2/2"])
        loop, initial = close_loop(None, plant), [(350 - 1e-9, 350), (0, 1)]
        return Survey.of(read_specification(loop, plant, initial, None, (), (), None))

    assert not survey(1 / 3000).is_conservative()
    assert survey(0).is_conservative()


def test_a_slow_loop_at_two_rates_gets_its_grids_at_once_and_a_narrow_end():
    """It moves by under 5% in the first hundred steps, and simulating all of its way costs more than the proof."""
    slow = Plant.linear([[1, 0.002], [0, 1]], [0, 0.05])
    answer = ask(TwoRates(), slow, [(-1, 1), (0, 0)], bounds=[(-2, 2)] * 2, converge=False, narrows=True, work=2.5)
    assert answer.certified
    assert np.abs(answer.settles_in[0]).max() < 0.05


def test_a_breach_beyond_the_first_short_simulation_is_found():
    plant = equations(["x1 + (1 - x1)/270", "-x2"])
    answer = ask(None, plant, [(0, 0), (1, 1)], require=Requirement("x1", high=0.9), converge=False)
    assert len(answer.counterexample) == 622


def test_a_loop_that_does_converge_settles_in_a_point(tmp_path):
    answer = ask([-1, -2], CART, [(-0.5, 0.5)] * 2, bounds=[(-2, 2)] * 2, converge=False)
    assert answer.certified
    assert not answer.settles_in.any()
    assert answer.equilibrium is None
    assert "converges to" in str(answer)
    assert "settles in" not in str(answer) + answer._in_words().summary  # no trajectory ever enters the point
    answer.save(tmp_path / "a.cert")
    assert json.loads((tmp_path / "a.cert").read_text())["version"] == 3


@pytest.mark.parametrize("value", [None, 0, "no"])
def test_converge_is_true_or_false(value):
    with pytest.raises(TypeError, match="converge must be True or False"):
        reach(*THERMOSTAT, converge=value)
