"""Tracing shares the process with the user's other threads, and with whatever else their code names."""

import functools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch import nn

from torch_sa._trace import draws
from torch_sa._trace.errors import TraceError
from torch_sa._trace.reachable import walk
from torch_sa._trace.tracer import trace
from verify import Plant, load, reach


@contextmanager
def beside(draw):
    drawn, stop = [], threading.Event()

    def loop():
        while not stop.wait(0.0002):
            drawn.append(draw())

    (thread := threading.Thread(target=loop)).start()
    try:
        yield drawn
    finally:
        stop.set()
        thread.join()


def from_torch(generator):
    return lambda: torch.rand(1, dtype=torch.float64, generator=generator).item()


SOURCES = {
    "python": lambda: random.random,
    "python, gaussian": lambda: lambda source=random.Random(0): source.gauss(),  # noqa: B008
    "python, unwatchable": lambda: functools.partial(random.Random(0).random),
    "numpy": lambda: np.random.rand,
    "numpy, gaussian": lambda: np.random.RandomState(0).randn,
    "numpy, generator": lambda: np.random.default_rng(0).random,
    "torch": lambda: from_torch(None),
    "torch, generator": lambda: from_torch(torch.Generator()),
}


@pytest.mark.parametrize("name", [name for name in SOURCES if "unwatchable" not in name])
def test_another_threads_draws_are_neither_blamed_nor_undone(name):
    draw = SOURCES[name]()
    with beside(draw) as drawn:
        while len(drawn) < 20:
            assert trace(lambda x: 2 * x if draw else x, [1]).graph([1.0]) == [2]
    assert len(set(drawn)) == len(drawn)


@pytest.mark.parametrize("name", SOURCES)
def test_a_draw_of_its_own_is_still_found(name, monkeypatch):
    monkeypatch.setattr(draws, "_PATIENCE", 0.05)
    draw = SOURCES[name]()
    with beside(draw) as drawn, pytest.raises(TraceError, match="draws random numbers"):
        trace(lambda x: -x if draw() == 0.123 else x, [1])
    assert len(set(drawn)) == len(drawn)


def test_traces_in_several_threads_restore_the_switches():
    network = nn.Sequential(nn.Linear(2, 3), nn.Dropout(), nn.Linear(3, 1))
    with ThreadPoolExecutor(3) as pool:
        values = set(pool.map(lambda _: trace(lambda x: network(x), [2]).graph([1.0, 2.0]).item(), range(6)))
    assert len(values) == 1
    assert torch.backends.mkldnn.enabled
    assert network.training
    assert network[0].weight.dtype == torch.float32


class Checked(nn.Linear):
    def check(self, path=None):
        self.answer = load(path) if path else reach(self, Plant.linear(0.5, 1), [(-1, 1)], steps=1)
        return self.answer.certified


def test_a_module_that_names_this_library_and_keeps_its_answer():
    module = Checked(1, 1)
    assert module.check()
    assert module.check()
    assert not any(type(item).__module__.startswith("llvmlite") for _, item in walk(module))


def test_an_object_that_answers_to_any_name():
    class Proxy:
        __slots__ = ("unset",)

        def __getattr__(self, name):
            return Proxy()

    proxy = Proxy()
    assert trace(lambda x: 2 * x if proxy else x, [1]).graph([1.0]) == [2]
