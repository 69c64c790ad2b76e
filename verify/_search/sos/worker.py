"""Solver processes. A solve runs in one so that a deadline or Ctrl-C can end it, and a crash cannot end the caller."""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import Any

from verify._search.sos import backends
from verify._work import pay

_idle: list[subprocess.Popen[bytes]] = []


def call(requests: Sequence[tuple[Any, ...]]) -> list[backends.Answer | str]:
    """Run `backends.solve(*request)` for all requests at once, each giving its answer or the text of its error."""
    processes: list[subprocess.Popen[bytes]] = []
    replies: dict[int, backends.Answer | str] = {}
    try:
        processes.extend(_acquire() for _ in requests)
        threads = [
            threading.Thread(target=_exchange, args=(process, request, replies), daemon=True)
            for process, request in zip(processes, requests, strict=True)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                pay(0)  # raises if the search must stop
                thread.join(0.05)  # in short waits, since an interrupt need not wake a long one
    finally:
        answered = dict(replies)
        for process in processes:
            if process.pid in answered:
                _idle.append(process)
            else:
                _stop(process)
    return [
        answered.get(process.pid, f"its process ended with code {process.returncode}, perhaps for lack of memory")
        for process in processes
    ]


def _acquire() -> subprocess.Popen[bytes]:
    with contextlib.suppress(IndexError):
        while (process := _idle.pop()).poll() is not None:
            _stop(process)
        return process
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", backends.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )


def _exchange(process: Any, request: tuple[Any, ...], replies: dict[int, backends.Answer | str]) -> None:
    with contextlib.suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        replies[process.pid] = pickle.load(process.stdout)


def _stop(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _stop(_idle.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
