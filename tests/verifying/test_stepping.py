"""Split, lifted and the global proof, cut at any payment, go on to the results of a run that is never cut."""

import pytest
from loops import linear, saturated, scalar_plant
from torch import nn

from verify import Plant, verify
from verify._runtime.deadline import OutOfTime
from verify._search.lifted.stepping import Programs
from verify._search.sos.solvers import Solver
from verify._work import SECOND, Work

UNSTABLE = linear([[-1.0, -2.0]]), Plant.linear([[1, 0.3], [0, 1.1]], [0, 0.3], -1, 1)
CASES = {
    "split": (UNSTABLE, {"bounds": [(-8, 8), (-3, 3)], "method": "split", "degree": 2}),
    "lifted": (saturated(), {"bounds": [(-9, 9)], "method": "lifted", "degree": 2}),
    "global": ((nn.Sequential(linear([[-0.7]]), nn.Tanh()), scalar_plant(0.5)), {"method": "lifted"}),
}


def rounds(result):
    return [(entry.description, entry.volume) for entry in result.history]


@pytest.mark.parametrize("name", CASES)
def test_a_step_that_is_cut_is_taken_again(name, monkeypatch):
    loop, options = CASES[name]
    whole, pay, payments = verify(*loop, time_limit=None, **options), Work.pay, iter(())

    def limited(work, units):
        pay(work, units)
        if units and next(payments, None) is None:
            raise OutOfTime

    monkeypatch.setattr(Work, "pay", limited)
    result, calls = None, 0
    while result is None or "time limit" in result.reason:
        calls, payments = calls + 1, iter(range(2**calls // 2))
        result = verify(*loop, time_limit=None, resume=result, **options)
    assert calls > 2
    assert whole.certified
    assert rounds(result) == rounds(whole)


def test_a_long_solve_is_announced(monkeypatch):
    announced, step = [], Programs.step

    def interrupt(solver, problems):
        raise KeyboardInterrupt

    monkeypatch.setattr(Solver, "solve", interrupt)
    monkeypatch.setattr(Programs, "step", lambda method: (announced.append(method.next_work), step(method)))
    controller = nn.Sequential(linear([[1 + k / 39] for k in range(39)]), nn.Tanh(), linear([[0.001] * 39]))
    assert "interrupted" in verify(controller, Plant.linear(0.5, 1), method="lifted").reason
    assert announced[-1] > SECOND > max(announced[:-1])
