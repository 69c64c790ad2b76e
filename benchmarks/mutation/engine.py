"""Break the engine and the split checker in many small ways, and see that the tests notice.

    python -m benchmarks.mutation.engine                       every file in engine.toml
    python -m benchmarks.mutation.engine tape split/           the files whose paths hold these words
    python -m benchmarks.mutation.engine --again earlier.txt   the mutants that an earlier run printed as unexplained
    python -m benchmarks.mutation.engine --every 3             a third of each file's mutants

It is `checker.py` for code that is slow to set up. Each file's tests run once, which fills the tables, and then in a
fork for each mutant, whose code takes the place of the functions' own. So a file of kernels must name tests that
interpret them. A reason in engine.toml may stand for several mutants, with `*` for any text.

Besides the `harmless` survivors, `unwitnessed` ones drop a part of an allowance or a margin that no known input
needs. They are counted apart, as they are not shown to be sound.
"""

import argparse
import gc
import os
import re
import signal
import sys
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import pytest

from benchmarks.measuring import print_row, print_table_head
from benchmarks.mutation.checker import PATIENCE, ROOT, children_seconds
from benchmarks.mutation.mutants import Mutant, mutants

SURVIVED = 255


class Trials:
    """A plugin for pytest that takes over the running of the tests."""

    def __init__(self, files: dict[str, Any], skipped: list[str], again: set[str] | None, step: int) -> None:
        self._files, self._skipped, self._again, self._step = files, skipped, again, step
        self.counts: dict[str, Counter[str]] = {}

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        for path, entry in self._files.items():
            patterns = [re.compile(pattern) for pattern in entry["tests"]]
            tests = [test for test in session.items if any(pattern.search(test.nodeid) for pattern in patterns)]
            self.counts[path] = self._judge(path, entry, tests)
        return True

    def _judge(self, path: str, entry: dict[str, Any], tests: list[pytest.Item]) -> Counter[str]:
        every = list(mutants((ROOT / path).read_text(), [*self._skipped, *entry.get("skip", [])]))
        chosen = [mutant for mutant in every if self._again is None or f"{path}\t{mutant.name}" in self._again]
        chosen = chosen[:: self._step]
        alive = list(survivors(path, tests, chosen)) if chosen else []
        harmless = [name for names in entry.get("harmless", {}).values() for name in names]
        listed = harmless + entry.get("unwitnessed", [])
        others = [mutant for mutant in alive if not any(fits(name, mutant) for name in harmless)]
        unexplained = [mutant for mutant in others if not any(fits(name, mutant) for name in listed)]
        for mutant in unexplained:
            print(f"UNEXPLAINED\t{path}\t{mutant.name}\tline {mutant.line}", flush=True)
        possible = [mutant for mutant in every if mutant in alive or mutant not in chosen]
        for name in (needless := [name for name in listed if not any(fits(name, mutant) for mutant in possible)]):
            print(f"NEEDLESS REASON\t{path}\t{name}", flush=True)
        counts = {"Mutants": len(chosen), "Caught": len(chosen) - len(alive), "Harmless": len(alive) - len(others)}
        counts |= {"Unwitnessed": len(others) - len(unexplained), "Unexplained": len(unexplained)}
        return Counter(counts | {"Needless reasons": len(needless)})


def fits(name: str, mutant: Mutant) -> bool:
    """A star between two spaces is a product."""
    parts = re.split(r"(?<! )\*|\*(?! )", name)
    return bool(re.fullmatch(".*".join(map(re.escape, parts)), mutant.name, re.DOTALL))


def survivors(path: str, tests: list[pytest.Item], chosen: list[Mutant]) -> Iterator[Mutant]:
    """The quickest tests come first, and before them those that last caught a mutant."""
    seconds = {test: timed(test) for test in tests}
    tests, limit = sorted(tests, key=seconds.__getitem__), 1 + PATIENCE * sum(seconds.values())
    gc.unfreeze()
    live = [f for f in gc.get_objects() if type(f) is FunctionType and f.__code__.co_filename == str(ROOT / path)]
    gc.freeze()  # or each fork would walk, and so copy, all of PyTorch
    for mutant in chosen:
        if not (child := os.fork()):
            try:
                signal.setitimer(signal.ITIMER_PROF, limit)
                os.environ["TORCH_SA_CACHE"] = os.devnull  # nothing that a mutant makes may be kept
                swap_in(mutant, path, live)
                os._exit(next((min(k, SURVIVED - 1) for k, test in enumerate(tests) if not passes(test)), SURVIVED))
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == SURVIVED:
            yield mutant
        else:
            tests.insert(0, tests.pop(max(status, 0)))


def swap_in(mutant: Mutant, path: str, live: list[FunctionType]) -> None:
    codes = {code.co_qualname: code for code in outer_codes(compile(mutant.source, ROOT / path, "exec"))}
    for function in live:
        function.__code__ = codes.get(function.__code__.co_qualname, function.__code__)


def outer_codes(code: CodeType) -> Iterator[CodeType]:
    """Those of a module's functions and methods."""
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and "<" not in inner.co_qualname:
            yield inner
            yield from outer_codes(inner)


def passes(test: pytest.Item) -> bool:
    """Through pytest's hooks for each phase, since a report would cost more than most of these tests."""
    try:
        test.ihook.pytest_runtest_setup(item=test)
        test.runtest()
    except BaseException:
        return False
    test.ihook.pytest_runtest_teardown(item=test, nextitem=None)
    test._initrequest()
    return True


def timed(test: pytest.Item) -> float:
    started = time.process_time()
    if not passes(test):
        pytest.exit(f"{test.nodeid} fails before any change", 1)
    return time.process_time() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--again", type=Path)
    parser.add_argument("--every", type=int, default=1)
    options = parser.parse_args()
    settings = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    files = {path: entry for path, entry in settings["files"].items() if any(w in path for w in options.words or [""])}
    if not files:
        parser.error(f"no file matches; choose from {', '.join(settings['files'])}")
    again = options.again and {"\t".join(line.split("\t")[1:3]) for line in options.again.read_text().splitlines()}

    os.chdir(ROOT)
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    trials, unused = Trials(files, settings["skip"], again, options.every), ("cacheprovider", "faulthandler", "logging")
    flags = ["-qq", "--assert=plain", "--capture=no", *(f"-pno:{name}" for name in unused)]
    if pytest.main([*flags, *settings["tests"]], [trials]):
        return 1
    titles, total = list(next(iter(trials.counts.values()))), sum(trials.counts.values(), Counter())
    print_table_head("File", *titles)
    for path, count in (trials.counts | {"All": total}).items():
        print_row(path, *(count[title] for title in titles))
    print(f"\nThat took {time.process_time() + children_seconds():.0f} s of processor time.")
    return int(bool(total["Unexplained"] or total["Needless reasons"]))


if __name__ == "__main__":
    sys.exit(main())
