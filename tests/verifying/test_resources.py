"""Executors, and problems beyond the memory at hand."""

import os
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
from loops import assert_holds, linear, pendulum
from torch import nn

from verify import Plant, verify
from verify._runtime import memory


def run(**options):
    controller, plant = nn.Sequential(linear([[-3.0, -2.0]]), nn.Tanh()), Plant(pendulum, 2, 1)
    result = verify(controller, plant, bounds=[(-0.5, 0.5)] * 2, method="split", degree=2, time_limit=None, **options)
    assert_holds(result, controller, plant)
    return result


@pytest.fixture(scope="module")
def expected():
    return run().volume()


@pytest.mark.parametrize("make", [ThreadPoolExecutor, lambda count: ProcessPoolExecutor(count, get_context("spawn"))])
def test_an_executor_gives_the_same_region(make, expected):
    with make(2) as executor:
        result = run(executor=executor)
        assert executor.submit(abs, -1).result() == 1  # it is left open
    assert result.volume() == expected
    assert "executor" not in str(result)


def test_a_dask_worker_dies_in_mid_run(expected):
    from distributed import Client, LocalCluster

    class Sabotaged(Executor):
        def __init__(self, client):
            self.inner, self.victim, self.count = client.get_executor(), min(client.run(os.getpid).values()), 0

        def submit(self, *arguments):
            future = self.inner.submit(*arguments)
            self.count += 1
            if self.count == 10:
                psutil.Process(self.victim).kill()
            return future

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        executor = Sabotaged(client)
        result = run(executor=executor)
        assert executor.count > 20
        assert executor.victim not in client.run(os.getpid).values()
    assert result.volume() == expected
    assert "executor" not in str(result)


def test_the_local_cores_take_over_from_a_broken_executor(expected):
    class Broken(Executor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(OSError("the cluster is gone"))
            return future

    result = run(executor=Broken())
    assert result.volume() == expected
    assert "the cluster is gone" in str(result)


def test_the_time_limit_holds_on_an_executor_that_never_answers():
    class Silent(Executor):
        def submit(self, *arguments):
            return Future()

    options = {"bounds": (-1, 1), "method": "split", "time_limit": 1, "executor": Silent()}
    result = verify(linear([[0.0]]), Plant.linear(0.5, 1), **options)
    assert not result.certified
    assert "time limit" in result.reason


def test_something_else_than_an_executor_is_refused():
    with pytest.raises(TypeError, match="get_executor"):
        run(executor=4)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "from verify import Plant, verify\n"
        "print('start')\n"
        "for method in ('lifted', 'split'):\n"
        "    print(verify(lambda x: -0.1 * x, Plant.linear(0.5, 1), bounds=(-1, 1), method=method).certified)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["start", "True", "True"]


def test_a_huge_controller_is_refused_before_it_is_traced():
    controller = nn.Sequential(nn.Linear(1, 10**6, device="meta"), nn.Linear(10**6, 10**6, device="meta"))
    with pytest.raises(MemoryError, match=r"1000003000000 weights would take about .* GB.*narrower"):
        verify(controller, Plant.linear(0.5, 1))


def test_a_program_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    controller = nn.Sequential(nn.Linear(1, 200, bias=False), nn.Tanh(), linear([[1e-4] * 200]))
    result = verify(controller, Plant.linear(0.5, 1), method="lifted")
    assert not result.certified
    assert result.reason.startswith("too large: lifting 200 neurons would take about")


def test_a_gauge_with_too_many_monomials_is_refused():
    plant = Plant.linear(0.5 * np.eye(8), np.ones(8))
    result = verify(linear([[0.0] * 8]), plant, bounds=[(-1, 1)] * 8, method="split", degree=12)
    assert "125970 monomials" in result.reason
    assert "lower the degree" in result.reason
