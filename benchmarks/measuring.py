"""What the benchmarks share: a process for each measurement, its peak memory, and Markdown tables."""

import math
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from verify import Answer, Result, load


def isolated(function: Callable[..., Any], *arguments: Any, patience: float = math.inf) -> tuple[Any, float]:
    """The result of a call in a new process, and the most GB that it and its solvers held, sampled every 0.1 s.

    With a `patience`, the call is stopped after so many seconds or at half the machine's memory, and gives None.
    """
    peak, context = 0, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.filterwarnings, ("ignore", "the equilibrium is")) as pool:
        process = psutil.Process(pool.submit(_own_process).result())
        future, deadline = pool.submit(function, *arguments), time.monotonic() + patience
        most = psutil.virtual_memory().total / 2 if patience < math.inf else math.inf
        while wait([future], 0.1).not_done:
            if time.monotonic() > deadline or peak > most:
                process.kill()
                return None, peak / 1e9
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
    return future.result(), peak / 1e9


def _own_process() -> int:
    return psutil.Process().pid


def seconds_to_check(result: Result | Answer) -> float:
    """How long `load` takes on the saved certificate."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "certificate")
        started = time.perf_counter()
        if "confirms" not in load(Path(folder) / "certificate").reason:
            raise RuntimeError("a saved certificate fails its check")
        return time.perf_counter() - started


def stop_above(volume: float) -> Callable[[str], None]:
    """A `progress` function that acts as Ctrl-C once a checked region exceeds the volume."""

    def progress(line: str) -> None:
        if ": volume " in line and float(line.rpartition(" ")[2]) > volume:
            raise KeyboardInterrupt

    return progress


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table_head(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))
