"""Where independent work runs: on threads of this process or, for batches of cells, on the user's executor."""

from __future__ import annotations

import os
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

from torch_sa._shared import Floats
from verify._check.arithmetic import ieee_arithmetic, single_threaded_blas
from verify._check.cells.scalar import exclusive_precision
from verify._check.cells.settling import CellTest, Verdicts
from verify._check.loop import ShiftedLoop
from verify._runtime.deadline import Deadline, OutOfTime

T = TypeVar("T")
U = TypeVar("U")

# Threads share the interpreter between their array operations, so more than this gain nothing.
_MOST_THREADS = 8
_MOST_SUBMITTED = 256


class Workers:
    """Maps that keep the order of their items and end at the deadline."""

    def __init__(self, deadline: Deadline, executor: Executor | None = None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {executor!r}; "
                "for a Dask client, pass client.get_executor()"
            )
        self._deadline, self._executor = deadline, executor
        self.failure: str | None = None

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """On the local cores, with the BLAS held to one thread for each."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(cores, _MOST_THREADS)
        with single_threaded_blas, ThreadPoolExecutor(threads) as pool:
            try:
                yield from self._results(pool, function, items, 2 * threads)
            except KeyboardInterrupt:
                self._deadline.expire()  # the threads must end before the pool lets go
                raise

    def test_cells(self, test: CellTest, batches: Iterable[Floats]) -> Iterator[Verdicts]:
        """On the executor. If that fails, the local cores take over for good."""
        left = deque(batches)
        if self._executor is not None and self.failure is None:
            try:
                with closing(self._results(self._executor, _Portable(test), list(left), _MOST_SUBMITTED)) as found:
                    for verdicts in found:
                        left.popleft()
                        yield verdicts
            except OutOfTime:
                raise
            except Exception as error:
                self.failure = f"the executor failed, so the local cores took over: {type(error).__name__}: {error}"
        yield from self.map(test, left)

    def _results(
        self, pool: Executor, function: Callable[[T], U], items: Iterable[T], ahead: int
    ) -> Generator[U, None, None]:
        pending: deque[Future[U]] = deque()
        try:
            for item in items:
                self._deadline.remaining()
                pending.append(pool.submit(function, item))
                if len(pending) >= ahead:
                    yield self._first(pending)
            while pending:
                yield self._first(pending)
        finally:
            for future in pending:
                future.cancel()

    def _first(self, pending: deque[Future[U]]) -> U:
        while not pending[0].done():
            self._deadline.remaining()
            with suppress(TimeoutError):
                pending[0].exception(0.05)  # in short waits, since an interrupt need not wake a long one
        return pending.popleft().result()


class _Portable:
    """A test that another process builds again, once, from the loop and the candidate."""

    def __init__(self, test: CellTest) -> None:
        self._test = test

    def __call__(self, cells: Floats) -> Verdicts:
        return self._test(cells)

    @cached_property
    def _recipe(self) -> tuple[bytes, bytes]:
        test = self._test
        return pickle.dumps((test.loop.graph, test.loop.guess)), pickle.dumps((test.candidate, test.cones))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_test_remotely, *self._recipe)


@ieee_arithmetic()
def _test_remotely(loop: bytes, candidate: bytes, cells: Floats) -> Verdicts:
    with exclusive_precision():
        test = _test(loop, candidate)
    with single_threaded_blas:
        return test(cells)


@lru_cache(4)
def _test(loop: bytes, candidate: bytes) -> CellTest:
    return CellTest(_shifted_loop(loop), *pickle.loads(candidate))


@lru_cache(2)
def _shifted_loop(loop: bytes) -> ShiftedLoop:
    return ShiftedLoop(*pickle.loads(loop))
