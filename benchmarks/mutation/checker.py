"""Break the trusted code in many small ways, and see that the tests notice.

    python -m benchmarks.mutation.checker                         every file in checker.toml and checker_*.toml
    python -m benchmarks.mutation.checker implicit lifted/        the files whose paths hold these words
    python -m benchmarks.mutation.checker --again earlier.txt     the mutants that an earlier run printed as unexplained

checker.toml gives each file its quick tests, the functions on which no proof rests, and the surviving mutants that
are harmless, each with its reason. The run fails on any other survivor, and on a reason that no survivor needs.
It works on a temporary copy, and needs `os.fork`.
"""

import argparse
import compileall
import gc
import importlib
import importlib.util
import os
import shutil
import signal
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import pytest

from benchmarks.mutation.mutants import Mutant, mutants

ROOT = Path(__file__).parents[2]
PACKAGES = ("torch_sa", "verify")
PYTEST = ("-x", "-q", "--assert=plain", "--tb=no", "--capture=no", "-p", "no:cacheprovider")
# A mutant is taken to hang after this many times the processor time of the unchanged tests.
PATIENCE = 5


def enter_copy(folder: Path) -> None:
    """Work in a copy, with the libraries that it needs loaded once for all the forks."""
    for name in (*PACKAGES, "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)
    compileall.compile_dir(folder, quiet=2)
    os.chdir(folder)
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", OMP_NUM_THREADS="1")
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    importlib.import_module("verify._api")
    gc.freeze()  # or each fork would walk, and so copy, all of PyTorch


def passes(path: str, tests: list[str], seconds: float) -> bool:
    """Whether the tests pass in a fork, which imports the file's package and those after it afresh."""
    if not (child := os.fork()):
        try:
            stale = PACKAGES[PACKAGES.index(Path(path).parts[0]) :]
            for name in [name for name in sys.modules if name.partition(".")[0] in stale]:
                del sys.modules[name]
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            os._exit(pytest.main([*PYTEST, *tests]))
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def survivors(path: str, tests: list[str], chosen: list[Mutant]) -> list[Mutant]:
    original, started = Path(path).read_text(), children_seconds()
    if not passes(path, tests, 0):
        sys.exit(f"the tests of {path} fail before any change")
    seconds = PATIENCE * (children_seconds() - started)
    Path(importlib.util.cache_from_source(path)).unlink()
    found = []
    for mutant in chosen:
        Path(path).write_text(mutant.source)
        if passes(path, tests, seconds):
            found.append(mutant)
    Path(path).write_text(original)
    return found


def children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def judge(path: str, entry: dict[str, Any], skipped: list[str], again: set[str] | None) -> Counter[str]:
    """Run one file's mutants, print what is amiss, and count."""
    every = list(mutants(Path(path).read_text(), [*skipped, *entry.get("skip", [])]))
    chosen = [mutant for mutant in every if again is None or f"{path}\t{mutant.name}" in again]
    alive, harmless = survivors(path, entry["tests"], chosen) if chosen else [], entry.get("harmless", {})
    unexplained = [mutant for mutant in alive if mutant.name not in harmless]
    for mutant in unexplained:
        print(f"UNEXPLAINED\t{path}\t{mutant.name}\tline {mutant.line}", flush=True)
    possible = {mutant.name for mutant in every if mutant in alive or mutant not in chosen}
    for name in (needless := sorted(harmless.keys() - possible)):
        print(f"NEEDLESS REASON\t{path}\t{name}", flush=True)
    counts = {"Mutants": len(chosen), "Caught": len(chosen) - len(alive), "Harmless": len(alive) - len(unexplained)}
    return Counter(counts | {"Unexplained": len(unexplained), "Needless reasons": len(needless)})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--again", type=Path)
    options = parser.parse_args()
    settings = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    for part in sorted(Path(__file__).parent.glob("checker_*.toml")):
        settings["files"] |= tomllib.loads(part.read_text())["files"]
    paths = [path for path in settings["files"] if any(word in path for word in options.words or [""])]
    if not paths:
        parser.error(f"no file matches; choose from {', '.join(settings['files'])}")
    again = options.again and {"\t".join(line.split("\t")[1:3]) for line in options.again.read_text().splitlines()}

    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        enter_copy(Path(folder))
        counts = {path: judge(path, settings["files"][path], settings["skip"], again) for path in paths}
        os.chdir(ROOT)

    from benchmarks.measuring import print_row, print_table_head  # only now, as it imports the packages

    titles, total = list(counts[paths[0]]), sum(counts.values(), Counter())
    print_table_head("File", *titles)
    for path, count in (counts | {"All": total}).items():
        print_row(path, *(count[title] for title in titles))
    print(
        f"\nThat took {time.monotonic() - started:.0f} s, with {children_seconds():.0f} s of processor time in tests."
    )
    return int(bool(total["Unexplained"] or total["Needless reasons"]))


if __name__ == "__main__":
    sys.exit(main())
