"""Running the tests on each mutant of the files in a table.

Each test runs once as it is, which fills the caches and shows the lines that it reaches. Each mutant then gets a fork,
in which its code takes the place of the functions' own, and only the tests that reach the change are run. So a file of
kernels must name tests that interpret them, and a test must call the checker itself, and not only as it is imported.

A table gives each file
  tests         regular expressions for its quick tests
  skip          the functions on which no proof rests
  harmless      reasons, each with the survivors that it explains; `*` stands for any text
  unwitnessed   survivors that drop a part of an allowance or a margin that no known input needs

The last are counted apart, as they are not shown to be sound. A run fails on any other survivor, and on a reason that
no survivor needs. `left_out` has the reasons why some files are in no table.
"""

import argparse
import gc
import os
import re
import signal
import sys
import threading
import time
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FrameType, FunctionType
from typing import Any

import pytest

from benchmarks.measuring import print_row, print_table_head
from benchmarks.mutation.mutants import Mutant, mutants

ROOT = Path(__file__).parents[2]
SURVIVED = 255
# A mutant is taken to hang after this many times the processor time of the unchanged test.
PATIENCE = 5


@dataclass(frozen=True, eq=False)
class Run:
    """A test's run before any change, with the lines that it reached in each file."""

    test: pytest.Item
    seconds: float
    lines: dict[str, set[int]]

    def passes_in_time(self) -> bool:
        """For a fork, which the timer ends."""
        signal.setitimer(signal.ITIMER_PROF, 1 + PATIENCE * self.seconds)
        return passes(self.test)


class Trials:
    """A plugin for pytest that takes over the running of the tests."""

    def __init__(self, files: dict[str, Any], skipped: list[str], again: set[str] | None, step: int) -> None:
        self._files, self._skipped, self._again, self._step = files, skipped, again, step
        self._runs: dict[pytest.Item, Run] = {}
        self.counts: dict[str, Counter[str]] = {}

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        for path, entry in self._files.items():
            patterns = [re.compile(pattern) for pattern in entry["tests"]]
            tests = [test for test in session.items if any(pattern.search(test.nodeid) for pattern in patterns)]
            self.counts[path] = count = self._judge(path, entry, tests)
            if len(self.counts) == 1:
                print_table_head("File", *count)
            print_row(path, *count.values())
        return True

    def _run(self, test: pytest.Item) -> Run:
        if test not in self._runs:
            self._runs[test] = traced(test, list(self._files))
        return self._runs[test]

    def _judge(self, path: str, entry: dict[str, Any], tests: list[pytest.Item]) -> Counter[str]:
        started = processor_seconds()
        every = list(mutants((ROOT / path).read_text(), [*self._skipped, *entry.get("skip", [])]))
        chosen = [mutant for mutant in every if self._again is None or f"{path}\t{mutant.name}" in self._again]
        chosen = chosen[:: self._step]
        alive = list(survivors(path, list(map(self._run, tests)), chosen)) if chosen else []
        harmless = [name for names in entry.get("harmless", {}).values() for name in names]
        listed = harmless + entry.get("unwitnessed", [])
        others = [mutant for mutant in alive if not any(fits(name, mutant) for name in harmless)]
        unexplained = [mutant for mutant in others if not any(fits(name, mutant) for name in listed)]
        for mutant in unexplained:
            print(f"UNEXPLAINED\t{path}\t{mutant.name}\tline {mutant.lines.start}", flush=True)
        possible = [mutant for mutant in every if mutant in alive or mutant not in chosen]
        for name in (needless := [name for name in listed if not any(fits(name, mutant) for mutant in possible)]):
            print(f"NEEDLESS REASON\t{path}\t{name}", flush=True)
        counts = {"Mutants": len(chosen), "Caught": len(chosen) - len(alive), "Harmless": len(alive) - len(others)}
        counts |= {"Unwitnessed": len(others) - len(unexplained), "Unexplained": len(unexplained)}
        return Counter(counts | {"Needless reasons": len(needless), "Seconds": round(processor_seconds() - started)})


def fits(name: str, mutant: Mutant) -> bool:
    """A star between two spaces is a product."""
    parts = re.split(r"(?<! )\*|\*(?! )", name)
    return bool(re.fullmatch(".*".join(map(re.escape, parts)), mutant.name, re.DOTALL))


def survivors(path: str, runs: list[Run], chosen: list[Mutant]) -> Iterator[Mutant]:
    """The quickest tests come first, and before them those that last caught a mutant.

    The unchanged source must survive, or a test that cannot be run twice would seem to catch every mutant.
    """
    runs.sort(key=lambda run: run.seconds)
    gc.unfreeze()
    live = [f for f in gc.get_objects() if type(f) is FunctionType and f.__code__.co_filename == str(ROOT / path)]
    gc.freeze()  # or each fork would walk, and so copy, all of PyTorch
    source = (ROOT / path).read_text()
    unchanged = Mutant("", range(len(source)), source)
    for mutant in unchanged, *chosen:
        reaching = [run for run in runs if any(line in mutant.lines for line in run.lines[path])]
        if not (child := os.fork()):
            try:
                warnings.showwarning = lambda *_: None
                os.environ["TORCH_SA_CACHE"] = os.devnull  # nothing that a mutant makes may be kept
                swap_in(mutant, path, live)
                failing = (min(k, SURVIVED - 1) for k, run in enumerate(reaching) if not run.passes_in_time())
                os._exit(next(failing, SURVIVED))
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if mutant is unchanged:
            if status != SURVIVED:
                pytest.exit(f"the tests of {path} fail in a fork before any change, with the status {status}", 1)
        elif status == SURVIVED:
            yield mutant
        elif status > 0:
            runs.insert(0, runs.pop(runs.index(reaching[status])))


def swap_in(mutant: Mutant, path: str, live: list[FunctionType]) -> None:
    codes = {code.co_qualname: code for code in outer_codes(compile(mutant.source, ROOT / path, "exec"))}
    for cached in vars(sys.modules[path.removesuffix(".py").replace("/", ".")]).values():
        if getattr(cached, "__wrapped__", None) in live and hasattr(cached, "cache_clear"):
            cached.cache_clear()
    for function in live:
        function.__code__ = codes.get(function.__code__.co_qualname, function.__code__)


def outer_codes(code: CodeType) -> Iterator[CodeType]:
    """Those of a module's functions and methods."""
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and "<" not in inner.co_qualname:
            yield inner
            yield from outer_codes(inner)


def passes(test: pytest.Item) -> bool:
    """Through pytest's hooks for each phase, since the report of a failure would cost more than most of these tests."""
    try:
        test.ihook.pytest_runtest_setup(item=test)
        test.runtest()
    except BaseException:
        return False
    test.ihook.pytest_runtest_makereport(
        item=test, call=pytest.CallInfo.from_call(lambda: None, "call")
    )  # for tmp_path
    test.ihook.pytest_runtest_teardown(item=test, nextitem=None)
    test._initrequest()
    return True


def traced(test: pytest.Item, paths: list[str]) -> Run:
    lines: dict[str, set[int]] = {str(ROOT / path): set() for path in paths}

    def note(frame: FrameType, *_: object) -> Any:
        if (reached := lines.get(frame.f_code.co_filename)) is not None:
            reached.add(frame.f_lineno)
            return note
        return None

    started = time.process_time()
    threading.settrace(note)
    sys.settrace(note)
    has_passed = passes(test)
    sys.settrace(None)
    threading.settrace(None)
    if not has_passed:
        pytest.exit(f"{test.nodeid} fails before any change", 1)
    return Run(test, time.process_time() - started, dict(zip(paths, lines.values(), strict=True)))


def processor_seconds() -> float:
    """Those of this process and of its forks."""
    return sum(os.times()[:4])


def main(name: str, description: str | None) -> int:
    """Run the tables whose names start with this one. Without `tests` of their own, their files' name the modules."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--again", type=Path)
    parser.add_argument("--every", type=int, default=1)
    options = parser.parse_args()
    settings, *parts = (tomllib.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob(f"{name}*.toml")))
    known = {path: entry for table in (settings, *parts) for path, entry in table["files"].items()}
    files = {path: entry for path, entry in known.items() if any(word in path for word in options.words or [""])}
    if not files:
        parser.error(f"no file matches; choose from {', '.join(known)}")
    again = options.again and {"\t".join(line.split("\t")[1:3]) for line in options.again.read_text().splitlines()}
    modules = settings.get("tests") or {test.partition("::")[0] for entry in files.values() for test in entry["tests"]}

    os.chdir(ROOT)
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    trials, unused = Trials(files, settings["skip"], again, options.every), ("cacheprovider", "faulthandler", "logging")
    flags = ["-qq", "--assert=plain", "--capture=no", *(f"-pno:{plugin}" for plugin in unused)]
    if pytest.main([*flags, *sorted(modules)], [trials]):
        return 1
    titles, total = next(iter(trials.counts.values())), sum(trials.counts.values(), Counter())
    print_row("All", *(total[title] for title in titles))
    return int(bool(total["Unexplained"] or total["Needless reasons"]))
