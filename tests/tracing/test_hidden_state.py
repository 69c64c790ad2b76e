"""A trace is refused unless every call is shown to be the same function, and tracing leaves no mark."""

import array
import collections
import contextvars
import cProfile
import datetime
import functools
import io
import itertools
import logging
import os
import queue
import random
import secrets
import sys
import threading
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from torch import nn

from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace
from verify import Plant, verify

STORED = None
CALLS = 0


def gain_of(function, **options):
    return trace(function, [1], **options).graph([1.0])[0]


class Holder(nn.Module):
    def __init__(self, held, step):
        super().__init__()
        self.held, self.step = held, step

    def forward(self, x):
        return self.step(self, x)


def in_a_class():
    class Rescaled(nn.Module):
        scale = None

        def forward(self, x):
            if Rescaled.scale is None:
                Rescaled.scale = x.abs().max()
            return x / self.scale

    return Rescaled()


def in_an_attribute(convert):
    def step(self, x):
        if self.held is None:
            self.held = convert(x.abs().max())
        return x / self.held

    return Holder(None, step)


def in_a_closure():
    scale = None

    def law(x):
        nonlocal scale
        scale = float(x.abs().max()) if scale is None else scale
        return x / scale

    return law


def in_a_global(x):
    global STORED
    if STORED is None:
        STORED = x[0].clone()
    return x - STORED


def in_a_cache():
    cache = functools.cache(list)

    def law(x):
        if not cache():
            cache().append(x.max().item())
        return x * cache()[0]

    return law


def in_a_failed_call(self, x):
    self.held = self.held or x.max().item()
    return torch.ones(1, 1) @ x * self.held


FIRST_CALLS = {
    "tensor": lambda: in_an_attribute(torch.detach),
    "number": lambda: in_an_attribute(float),
    "array": lambda: in_an_attribute(lambda v: torch.tensor(v.numpy())),
    "decision": lambda: in_an_attribute(lambda v: 2.0 if v > 1e4 else 1.0),
    "text": lambda: in_an_attribute(lambda v: float(f"{v:.3f}")),
    "class": in_a_class,
    "closure": in_a_closure,
    "global": lambda: in_a_global,
    "cache": in_a_cache,
    "nested": lambda: Holder({"a": [{}]}, lambda self, x: x - self.held["a"][0].setdefault("origin", x[0])),
    "failed call": lambda: Holder(None, in_a_failed_call),
    "batch size": lambda: Holder({}, lambda self, x: x / self.held.setdefault("size", len(x))),
    "clock": lambda: Holder({}, lambda self, x: x * (self.held or self.held.update(t=time.time()) or self.held)["t"]),
    "seed": lambda: Holder([], lambda self, x: x * (self.held or self.held.append(random.random()) or self.held)[0]),
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_state_set_by_the_first_call(name):
    with pytest.raises(TraceError):
        trace(FIRST_CALLS[name](), [1])
    assert STORED is None


@pytest.mark.parametrize("convert", [torch.detach, float])
def test_first_call_state_where_no_walk_reaches(convert):
    def law(x):
        if not hasattr(sys, "stored_scale"):
            sys.stored_scale = convert(x.abs().max())
        return x / sys.stored_scale

    with pytest.raises(TraceError, match=r"earlier call|first call differs"):
        trace(law, [1])
    del sys.stored_scale


def test_a_first_call_that_differs_far_away():
    def step(self, x):
        cut, self.held = (0 * x if self.held else (x - 1e7).relu()), True
        return x + cut

    with pytest.raises(TraceError, match="first call differs"):
        trace(Holder(False, step), [1])


class Slotted:
    __slots__ = ("count",)

    def __init__(self):
        self.count = 0

    def __getitem__(self, key):
        self.count += 1
        return self.count


def bump(holder):
    holder.count = getattr(holder, "count", 0) + 1
    return holder.count


def count_globally(_):
    def inner():
        globals()["CAL" + "LS".upper()] += 1

    inner()
    return 0


def first_of(iterator):
    for value in iterator:
        return value


def schedule():
    yield from itertools.repeat(0, 10**6)


def settings():
    module = types.ModuleType("settings")
    module.history = []
    return module


def cached_list():
    return functools.lru_cache(maxsize=2)(lambda: [])


COUNTERS = {
    "count": (itertools.count, next),
    "cycle": (lambda: itertools.cycle([0] * 999 + [1]), next),
    "range": (lambda: iter(range(10**6)), first_of),
    "zip": (lambda: zip(range(999), range(999), strict=True), next),
    "generator": (schedule, first_of),
    "bound method": (lambda: itertools.count().__next__, lambda step: step()),
    "flat": (lambda: np.zeros(999).flat, first_of),
    "slots": (Slotted, lambda held: held[0]),
    "function attribute": (lambda: lambda: None, bump),
    "thread local": (threading.local, bump),
    "namespace": (types.SimpleNamespace, bump),
    "module": (settings, lambda held: held.history.append(0)),
    "global": (list, count_globally),
    "set": (lambda: {0}, lambda held: held.add(held.pop() + 1)),
    "rotation": (lambda: collections.deque(range(999)), lambda held: held.rotate()),
    "bytes": (bytearray, lambda held: held.append(0)),
    "array": (lambda: array.array("d"), lambda held: held.append(0)),
    "numpy": (lambda: np.zeros(1), lambda held: np.add(held, 1, out=held)),
    "tensor through numpy": (lambda: torch.zeros(1), lambda held: np.add(held.numpy(), 1, out=held.numpy())),
    "cache": (cached_list, lambda held: held().append(0)),
    "context": (lambda: contextvars.ContextVar("n"), lambda held: held.set(held.get(0) + 1)),
    "queue": (queue.Queue, lambda held: held.put(0)),
    "simple queue": (queue.SimpleQueue, lambda held: held.put(0)),
    "stream": (lambda: io.StringIO("0\n" * 999), first_of),
}


@pytest.mark.parametrize("name", COUNTERS)
def test_counters_and_iterators(name):
    make, advance = COUNTERS[name]
    held = make()
    with pytest.raises(TraceError, match=r"changes|cannot be shown"):
        trace(lambda x: (advance(held), x)[1], [1])


def test_a_counter_for_single_points():
    calls = []
    with pytest.raises(TraceError, match="changes 'calls'"):
        trace(lambda x: (calls.extend([0] * (len(x) == 1)), x)[1], [1])
    assert not calls


def test_a_counter_for_the_modules_own_type():
    def step(self, x):
        self.held += x.dtype == torch.float32
        return x

    module = Holder(0, step)
    module.register_buffer("weight", torch.ones(1))
    with pytest.raises(TraceError, match="changes 'held'"):
        trace(module, [1])


DRAWS = {
    "RandomState": np.random.RandomState(0).rand,
    "bit generator": np.random.PCG64(0).random_raw,
    "scipy": functools.partial(scipy.stats.norm().rvs, random_state=np.random.RandomState(0)),
    "system": random.SystemRandom().random,
    "secrets": lambda: secrets.randbelow(9),
    "new generator": lambda: np.random.default_rng().random(),
    "torch seed": lambda: torch.Generator().seed(),
    "new Random": lambda: random.Random().random(),
    "torch": functools.partial(torch.rand, 1, generator=torch.Generator()),
}


@pytest.mark.parametrize("name", DRAWS)
def test_private_generators(name):
    draw = DRAWS[name]
    with pytest.raises(TraceError, match="random numbers"):
        trace(lambda x: -x if draw() == 0.123 else x, [1])


@pytest.mark.parametrize(
    ("read", "name"),
    [
        (time.monotonic, "time.monotonic"),
        (functools.partial(time.time), "time.time"),
        (datetime.datetime.now, "datetime.now"),
        (lambda: os.path.exists("stop"), "stat"),
        (lambda: open(__file__).close(), "open"),
    ],
)
def test_the_world_outside(read, name):
    with pytest.raises(TraceError, match=f"calls .*{name}"):
        trace(lambda x: -x if read() == 0.123 else x, [1])


def test_a_decision_on_another_thread():
    with ThreadPoolExecutor(1) as pool, pytest.raises(TraceError):
        trace(lambda x: 0 * x if pool.submit(lambda: bool(x.max() > 1e7)).result() else x, [1])


def test_plants_and_output_maps_are_held_to_the_same():
    rng = np.random.RandomState(0)
    with pytest.raises(TraceError, match="the plant draws"):
        verify(torch.neg, Plant(lambda x, u: x + u + (rng.rand() < 1e-9), 1, 1))
    with pytest.raises(TraceError, match="output map"):
        verify(torch.neg, Plant(lambda x, u: x + u, 1, 1, output=in_a_closure()))


class Cutoff(nn.Module):
    def forward(self, x):
        size: float = x.abs().max().tolist()
        return 0 * x if size > 5e6 else x


def cutoff(x):
    copy = torch.zeros(())
    copy.copy_(x.max())
    size: float = copy.tolist()
    return 0 * x if size > 5e6 else x


class Printed(nn.Module):
    def forward(self, x):
        return 0 * x if "e+09" in str(x) else x


class Branching(nn.Module):
    def forward(self, x):
        return 0 * x if float(x.max()) > 5e6 else x


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        return x if self.calls < 1000 else -x


class Careful(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gains", torch.tensor([2.0]))

    def forward(self, x):
        assert x.dim() == 2, f"bad input {x}"
        gains: list[float] = self.gains.tolist()
        return gains[0] * x.view(x.size(0), -1)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript():
    scripted = torch.jit.script(cutoff)
    refused = [
        (nn.Sequential(torch.jit.script(Cutoff())), "'tolist'"),
        (torch.jit.script(nn.Sequential(Cutoff())), "'tolist'"),
        (lambda x: scripted(x), "'tolist'"),
        (torch.jit.script(Printed()), "'str'"),
        (torch.jit.script(Branching()), "out of torch"),
        (torch.jit.script(Counting()), "changes 'calls'"),
    ]
    for function, message in refused:
        with pytest.raises(TraceError, match=message):
            trace(function, [1])
    assert gain_of(torch.jit.script(Careful())) == 2


class Lazy(nn.Module):
    gain = None

    @functools.cached_property
    def offset(self):
        return torch.zeros(1)

    def forward(self, x):
        if self.gain is None:
            self.gain = torch.full((1, 1), 2.0, dtype=x.dtype)
            self.width = x.relu().shape[-1]
        return x @ self.gain + self.offset


def by_shape():
    cache = {}
    return lambda x: x * cache.setdefault(x.shape, torch.full_like(x, 2))


def chatty(x):
    logging.getLogger(__name__).warning("called with %s", x)
    warnings.warn("called", stacklevel=1)
    print(x)
    return 2 * x


def with_unused(held):
    return lambda x: 2 * x if held is not None else x


STEADY = {
    "lazy constants": Lazy,
    "lazy constants in a closure": lambda: lambda x, lazy=Lazy(): lazy(x),  # noqa: B008
    "cache by shape": by_shape,
    "lru_cache": lambda: lambda x, gain=functools.cache(lambda: torch.tensor([[2.0]])): x @ gain(),  # noqa: B008
    "messages": lambda: chatty,
    "unused": lambda: with_unused([np.random.RandomState(0), itertools.count(), schedule(), threading.Lock(), time]),
    "seeded afresh": lambda: (
        lambda x: x * (2 + (np.random.default_rng(0).random() > 1) + (random.Random(0).random() > 1))
    ),
    "scipy": lambda: lambda x: x * scipy.linalg.inv([[0.5]]).item(),
}


@pytest.mark.filterwarnings("ignore:called")
@pytest.mark.parametrize("name", STEADY)
def test_what_does_not_change_is_accepted(name):
    function = STEADY[name]()
    assert gain_of(function) == 2
    assert function(torch.ones(1, 1)).dtype == torch.float32


def test_a_gain_loaded_by_the_first_call(tmp_path):
    np.save(tmp_path / "gain.npy", 2.0)
    gain = functools.cache(lambda: float(np.load(tmp_path / "gain.npy")))
    assert gain_of(lambda x: gain() * x) == 2


def test_a_profiler_keeps_running():
    with cProfile.Profile() as profiler:
        trace(torch.neg, [1])
        assert sys.getprofile() is profiler


def moody(module):
    return 1 if module.training else 2


class Decorated(nn.Module):
    @torch.no_grad()
    def forward(self, x):
        return (1 if self.training else 2) * x


@pytest.mark.parametrize("module", [Decorated(), Holder(None, lambda self, x: moody(self) * x)])
def test_training_mode_is_noted_wherever_it_is_read(module):
    traced = trace(module, [1])
    assert traced.graph([1.0]) == [2]
    assert "eval-mode" in traced.notes[0]
