"""A solver that misbehaves, a deadline, an interrupt and bad arguments."""

import numpy as np
import pytest
from loops import assert_holds, saturated

from verify import Plant, verify
from verify._runtime.deadline import OutOfTime
from verify._search.sos import backends, worker
from verify._search.sos.solvers import Solver

FAULTS = {
    "raises": lambda size: "RuntimeError: out of order",
    "panics": lambda size: "PanicException: index out of bounds",
    "NaN": lambda size: (np.full(size, np.nan), "Solved", 1),
    "zeros": lambda size: (np.zeros(size), "Solved", 1),
    "noise": lambda size: (np.random.default_rng(0).uniform(size=size), "Solved", 1),
}


def break_solver(monkeypatch, fault, when=lambda: True):
    call = worker.call
    monkeypatch.setattr(
        worker,
        "call",
        lambda requests: [fault(len(r[1]["gain"])) for r in requests] if when() else call(requests),
    )


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("bounds", [None, [(-3, 3)]])
def test_a_broken_solver_gives_no_proof(name, bounds, monkeypatch):
    break_solver(monkeypatch, FAULTS[name])
    result = verify(*saturated(), bounds=bounds, method="lifted")
    assert not result.certified
    assert result.reason.startswith("solver failure")


def test_a_lying_search_does_not_get_past_the_checker(monkeypatch):
    monkeypatch.setattr("verify._search.sos.positivity.Positivity.slack", lambda self, unknowns: 1.0)
    result = verify(*saturated(), method="lifted")
    assert not result.is_global
    assert not result.contains([5.001])


def interrupt(size):
    raise KeyboardInterrupt


def time_out(size):
    raise OutOfTime


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (FAULTS["raises"], "out of order"),
        (FAULTS["NaN"], "solver failure"),
        (interrupt, "interrupted"),
        (time_out, "time limit"),
    ],
)
def test_trouble_in_round_two_keeps_round_one(fault, reason, monkeypatch):
    lines = []
    break_solver(monkeypatch, fault, lambda: any("volume" in line for line in lines))
    result = verify(*saturated(), method="lifted", progress=lines.append)
    assert len(result.history) == 1
    assert reason in result.reason
    assert_holds(result, *saturated())


def test_a_numerical_failure_keeps_the_last_region(monkeypatch):
    def singular(*arguments):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr("verify._search.lifted.strategy.problem_b", singular)
    result = verify(*saturated(), method="lifted")
    assert "Singular matrix" in result.reason
    assert_holds(result, *saturated())


def test_no_time_at_all():
    result = verify(*saturated(), time_limit=1e-9)
    assert not result.certified
    assert "time limit" in result.reason


def fake_backend(monkeypatch, tmp_path, source):
    (tmp_path / "backend.py").write_text(source)
    monkeypatch.setattr(backends, "__file__", str(tmp_path / "backend.py"))
    monkeypatch.setattr(worker, "_idle", [])


def test_the_time_limit_ends_a_solve_that_never_returns(monkeypatch, tmp_path):
    fake_backend(monkeypatch, tmp_path, "import threading; threading.Event().wait()")
    assert "time limit" in verify(*saturated(), method="lifted", time_limit=1).reason
    assert worker._idle == []


def test_a_solver_that_kills_its_process(monkeypatch, tmp_path):
    fake_backend(monkeypatch, tmp_path, "import os; os._exit(7)")
    assert "ended with code 7" in verify(*saturated(), method="lifted", bounds=[(-1, 1)]).reason


def test_an_error_in_the_worker_comes_back_as_text():
    assert "AttributeError" in worker.call([("CLARABEL", {})])[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(3, -3)]}, "low < high"),
        ({"bounds": [(np.nan, 3)]}, "low < high"),
        ({"bounds": [(-1, 1)] * 2}, "each of the 1 states"),
        ({"bounds": "wide"}, "pair"),
        ({"bounds": [(1, 2)]}, "not inside bounds"),
        ({"equilibrium": [0, 0]}, "each of the 1 states"),
        ({"equilibrium": [np.inf]}, "finite"),
        ({"method": "magic"}, "method"),
        ({"degree": 3}, "even"),
        ({"time_limit": -1}, "time_limit"),
        ({"solver": "nonesuch"}, "choose from CLARABEL, SCS"),
        ({"solver": "OSQP"}, "semidefinite"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments_are_named_before_any_solve(options, message, monkeypatch):
    monkeypatch.setattr(Solver, "solve", lambda *args: pytest.fail("a solve began"))
    with pytest.raises((ValueError, TypeError), match=message):
        verify(*saturated(), **options)


def test_sizes_that_do_not_match():
    with pytest.raises(ValueError, match="controller"):
        verify(saturated()[0], Plant.linear(np.eye(2), np.ones(2)))
