"""Where independent work runs: on threads of this process or, for batches of cells, on the user's executor."""

from __future__ import annotations

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import TypeVar

from verify._check.arithmetic.modes import single_threaded_blas, single_threaded_torch
from verify._runtime.deadline import OutOfTime
from verify._runtime.quotas import cpu_quota
from verify._work import counted_in, pay, running

T = TypeVar("T")
U = TypeVar("U")

_MOST_SUBMITTED = 256
# An executor is given up when it sends no answer for this share of the time limit, within these limits in seconds.
_PATIENCE, _LEAST_PATIENCE, _MOST_PATIENCE = 0.2, 2.0, 30.0


def cores() -> int:
    """Those that the process may run on, and no more than its container's quota keeps busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, cpu_quota()))


def _interrupt() -> None:
    raise KeyboardInterrupt


class Workers:
    """Maps that keep the order of their items and end when the search that uses them is stopped."""

    def __init__(self, executor: Executor | None = None, time_limit: float | None = None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {executor!r}; "
                "for a Dask client, pass client.get_executor()"
            )
        self._executor = executor
        self._patience = min(max(_PATIENCE * (time_limit or math.inf), _LEAST_PATIENCE), _MOST_PATIENCE)
        self.failure: str | None = None

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """On the local cores, with the BLAS and PyTorch held to one thread for each.

        A function with a method `call_off` is told when its results are no longer wanted.
        """
        work = running()

        def counted(item: T) -> U:
            with counted_in(work), single_threaded_torch():
                return function(item)

        with single_threaded_blas, ThreadPoolExecutor(cores()) as pool:
            try:
                yield from self._results(pool, counted, items, 2 * cores(), math.inf)
            except BaseException as error:  # the threads must end before the pool lets go
                getattr(function, "call_off", lambda: None)()
                if work and isinstance(error, KeyboardInterrupt):
                    work.poll = _interrupt
                raise

    def test_cells(self, test: Callable[[T], U], batches: Iterable[T]) -> Iterator[U]:
        """On the executor. If that fails or is silent, the local cores take over for good."""
        left = deque(batches)
        if self._executor is not None and self.failure is None:
            try:
                with closing(self._results(self._executor, test, list(left), _MOST_SUBMITTED, self._patience)) as found:
                    for verdicts in found:
                        left.popleft()
                        yield verdicts
            except (OutOfTime, KeyboardInterrupt):
                getattr(test, "call_off", lambda: None)()
                raise
            except Exception as error:
                self.failure = f"the executor failed, so the local cores took over: {type(error).__name__}: {error}"
        yield from self.map(test, left)

    def _results(
        self, pool: Executor, function: Callable[[T], U], items: Iterable[T], ahead: int, patience: float
    ) -> Generator[U, None, None]:
        pending: deque[Future[U]] = deque()
        try:
            for item in items:
                pay(0)
                pending.append(pool.submit(function, item))
                if len(pending) >= ahead:
                    yield self._first(pending, patience)
            while pending:
                yield self._first(pending, patience)
        finally:
            for future in pending:
                future.cancel()

    def _first(self, pending: deque[Future[U]], patience: float) -> U:
        begun = time.monotonic()
        while not pending[0].done():
            pay(0)
            if time.monotonic() - begun > patience:
                raise TimeoutError(f"no answer came in {patience:.0f} s; it may have no workers")
            with suppress(TimeoutError):
                pending[0].exception(0.05)  # in short waits, since an interrupt need not wake a long one
        return pending.popleft().result()
