"""Where independent work runs: on threads of this process or, for batches of cells, on the user's executor."""

from __future__ import annotations

import math
import os
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache, cached_property, lru_cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from torch_sa._graph.nodes import Floats
from verify._check.cells.scalar import exclusive_precision
from verify._check.cells.settling import Examiner, Findings
from verify._check.lifting import Rest
from verify._sos.solvers import OutOfTime, Solver

T = TypeVar("T")
U = TypeVar("U")

# Threads share the interpreter between their array operations, so more than this gain nothing.
_MOST_THREADS = 8
_MOST_SUBMITTED = 256


class Workers:
    """Maps that keep the order of their items and end at the solver's deadline."""

    def __init__(self, solver: Solver, executor: Executor | None = None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {executor!r}; "
                "for a Dask client, pass client.get_executor()"
            )
        self._solver, self._executor = solver, executor
        self.failure: str | None = None

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        """On the local cores, with the BLAS held to one thread for each."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(cores, _MOST_THREADS)
        with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
            try:
                yield from self._results(pool, function, items, 2 * threads)
            except KeyboardInterrupt:
                self._solver.deadline = -math.inf  # the threads must end before the pool lets go
                raise

    def examine(self, examiner: Examiner, batches: Iterable[Floats]) -> Iterator[Findings]:
        """On the executor. If that fails, the local cores take over for good."""
        left = deque(batches)
        if self._executor is not None and self.failure is None:
            try:
                with closing(self._results(self._executor, _Portable(examiner), list(left), _MOST_SUBMITTED)) as found:
                    for findings in found:
                        left.popleft()
                        yield findings
            except OutOfTime:
                raise
            except Exception as error:
                self.failure = f"the executor failed, so the local cores took over: {type(error).__name__}: {error}"
        yield from self.map(examiner, left)

    def _results(
        self, pool: Executor, function: Callable[[T], U], items: Iterable[T], ahead: int
    ) -> Generator[U, None, None]:
        pending: deque[Future[U]] = deque()
        try:
            for item in items:
                self._solver.remaining()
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
            self._solver.remaining()
            with suppress(TimeoutError):
                pending[0].exception(0.05)  # in short waits, since an interrupt need not wake a long one
        return pending.popleft().result()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _Portable:
    """An examiner that another process builds again, once, from the loop and the claim."""

    def __init__(self, examiner: Examiner) -> None:
        self._examiner = examiner

    def __call__(self, cells: Floats) -> Findings:
        return self._examiner(cells)

    @cached_property
    def _recipe(self) -> tuple[bytes, bytes]:
        examiner = self._examiner
        return pickle.dumps((examiner.rest.graph, examiner.rest.guess)), pickle.dumps(
            (examiner.claim, examiner.magnified)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_examine_afar, *self._recipe)


def _examine_afar(loop: bytes, claim: bytes, cells: Floats) -> Findings:
    with exclusive_precision():
        examiner = _examiner(loop, claim)
    with _libraries().limit(limits=1, user_api="blas"):
        return examiner(cells)


@lru_cache(4)
def _examiner(loop: bytes, claim: bytes) -> Examiner:
    return Examiner(_rest(loop), *pickle.loads(claim))


@lru_cache(2)
def _rest(loop: bytes) -> Rest:
    return Rest(*pickle.loads(loop))
