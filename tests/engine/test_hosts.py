"""The engine on the machines that it meets: a first run, no home folder, no executable memory, and quotas."""

import ctypes
import errno
import math
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from torch_sa._graph.elementary import Sin
from torch_sa._graph.rectifiers import ELU
from torch_sa._graph.smooth import Tanh
from verify import Plant, _api, reach, verify
from verify._check.compiler import Entry, Integers, kernel, linking
from verify._check.engine.lowering import functions, tabulation
from verify._check.kernels import load_kernels
from verify._runtime import memory, quotas, workers

PENDULUM = ["x2", "9.81*sin(x1) + sat(u1, 8)"]
GAIN, BOX = [-20, -6], [(-0.1, 0.1)] * 2


@kernel
def next_one(n: int, out: Integers) -> int:
    return n + 1


def test_no_call_compiles_once_the_kernels_are_loaded(monkeypatch):
    entries = {
        value
        for name, module in list(sys.modules.items())
        for value in (vars(module).values() if name.startswith("verify.") else ())
        if isinstance(value, Entry)
    }
    for entry in entries:
        monkeypatch.setattr(entry, "_loaded", {})
    load_kernels()
    assert all(entry._loaded for entry in entries)
    monkeypatch.setattr(linking, "_load", lambda _: pytest.fail("a kernel was not ready"))
    assert reach(GAIN, Plant.from_equations(PENDULUM, dt=0.05, discretisation="exact"), BOX, steps=3).certified
    plant = Plant.from_equations(["0.5*x1 + 0.1*tanh(u1)"])
    for method in "split", "lifted", "flow":
        assert verify([-0.5], plant, bounds=(-1, 1), method=method, degree=2).certified


@pytest.mark.parametrize(
    "call", [lambda *a, **k: verify(*a, bounds=(-1, 1), **k), lambda *a, **k: reach(*a, [(-1, 1)], **k)]
)
def test_compiling_does_not_count_against_the_time_limit(monkeypatch, call):
    clock = time.monotonic
    monkeypatch.setattr(_api, "load_kernels", lambda: monkeypatch.setattr(time, "monotonic", lambda: clock() + 1000))
    assert call([-0.7], Plant.linear(1.2, 1), time_limit=100).certified
    assert time.monotonic is not clock


@pytest.mark.parametrize("home", [None, "absent"])
@pytest.mark.parametrize("setting", [{}, {"TORCH_SA_CACHE": "~/code"}, {"XDG_CACHE_HOME": "~/.cache"}])
def test_with_no_home_folder_nothing_is_written(monkeypatch, tmp_path, home, setting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", setting)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path.replace("~", str(tmp_path / home)) if home else path)
    assert Entry(next_one)(1, np.zeros(1, np.int64)) == 2
    assert not list(tmp_path.iterdir())


def test_a_tilde_in_the_setting_is_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "TORCH_SA_CACHE": "~/code"})
    Entry(next_one).load()
    assert [path.suffix for path in (tmp_path / "code").iterdir()] == [".o"]


def test_only_the_table_of_a_fixed_built_in_function_is_kept(monkeypatch, tmp_path):
    class Own(Tanh):
        pass

    made = []
    monkeypatch.setenv("TORCH_SA_CACHE", str(tmp_path))
    monkeypatch.setattr(tabulation, "derivatives_of", lambda f: made.append(f) or np.array([len(made), np.nan]))
    asked = [Tanh(), Sin(), ELU(1.0), ELU(2.0), ELU(0.5), Own()]
    assert [functions._derivatives(each)[0] for each in 2 * asked] == [1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 7, 8]
    (damaged := next(tmp_path.glob("tanh-*"))).write_bytes(damaged.read_bytes()[:-1] + b"!")
    assert functions._derivatives(Tanh())[0] == 9
    monkeypatch.setattr(functions, "_SOURCES", b"another release")
    assert functions._derivatives(Tanh())[0] == 10


def test_a_full_disk_leaves_no_draft_in_the_cache(monkeypatch, tmp_path):
    def fill(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("TORCH_SA_CACHE", str(tmp_path))
    monkeypatch.setattr(Path, "write_bytes", fill)
    assert Entry(next_one)(1, np.zeros(1, np.int64)) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="it restricts a process as Linux does")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_where_executable_memory_is_denied_one_line_says_so():
    """The child restricts itself, as systemd's MemoryDenyWriteExecute does."""
    if not (child := os.fork()):
        try:
            if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
                os._exit(2)
            Entry(next_one)(1, np.zeros(1, np.int64))
        except PermissionError as denial:
            os._exit(0 if "may not make memory executable" in str(denial) and "\n" not in str(denial) else 1)
        finally:
            os._exit(1)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) == 2:
        pytest.skip("this kernel has no such restriction")
    assert status == 0


@pytest.fixture
def container(monkeypatch, tmp_path):
    """Lays out the files of control groups, on a machine of 64 cores."""
    monkeypatch.setattr(quotas, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    quotas.cpu_quota.cache_clear()
    yield lay_out
    quotas.cpu_quota.cache_clear()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"memberships": "0::/", "cpu.max": "max 100000"}, 64),
        ({"memberships": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"memberships": "0::/", "cpu.max": "10000 100000"}, 1),
        ({"memberships": "0::/a/b", "a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ({"memberships": "0::/a", "other/cpu.max": "100000 100000", "a/cpu.max": "garbled"}, 64),
        ({"memberships": "2:cpu,cpuacct:/host/id", "cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 50000}, 4),
        ({"memberships": "2:cpu,cpuacct:/", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 50000}, 64),
    ],
)
def test_the_threads_follow_the_quota(container, files, cores):
    container(files)
    assert workers.cores() == cores


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({"memberships": "0::/", "memory.max": "max", "memory.current": 5}, math.inf),
        ({"memberships": "0::/", "memory.max": 900, "memory.current": 1000}, 0),
        ({"memberships": "0::/a/b", "a/memory.max": 900, "a/memory.current": 800, "a/b/memory.max": 500}, 100),
        (
            {"memberships": "0::/", "memory.max": 900, "memory.current": 800, "memory.stat": "anon 9\nactive_file 50"},
            150,
        ),
        (
            {"memberships": "4:memory:/job", "memory/job/memory.limit_in_bytes": 900}
            | {"memory/job/memory.usage_in_bytes": 700, "memory/job/memory.stat": "total_inactive_file 30"},
            230,
        ),
    ],
)
def test_the_memory_at_hand_follows_the_quota(container, files, left):
    container(files)
    assert quotas.memory_left() == left
    assert memory.available() <= left
