"""The speed of the cell engine: on one core, on two, and on first use.

    python -m benchmarks.performance.engine [FOLDER] [--against COMMIT]

With `--against`, that commit is unpacked from the clone, and its engine takes the same cells through the same steps.
They take many short turns, and each is given its least time, since other load on the machine slows them unequally.
"""

import argparse
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np

from benchmarks.cases import Case, add_folder
from benchmarks.measuring import print_row, print_table_head
from verify._check.flow.certificate import Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import Tubes, TubeTest
from verify._check.sets.boxes import cube
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._runtime.workers import Workers

NAMES = ("yin_pendulum_tanh", "cartpole_tanh", "yin_vehicle_tanh", "planar_quadrotor_relu", "quadrotor_tanh")
# The cells lie in this share of the bounds, are this share as wide, and take so many steps.
_SPREAD, _WIDTH, _STEPS, _CELLS = 0.2, 0.02, 8, 2048
_TURNS = 20

# As many generators for each state as the split method keeps.
_GENERATORS = 5

# The other commit's own copy of this benchmark builds its tubes.
_OTHER = f"""
import sys
from functools import partial
from pathlib import Path

if Path("benchmarks/engine.py").exists():
    sys.path.insert(0, "benchmarks")
    import engine
else:
    from benchmarks.performance import engine
follow = partial(*engine.tubes_of(engine.Case.read(Path(sys.argv[1])), {_GENERATORS}))
while sys.stdin.readline():
    print(engine.seconds_for(follow), flush=True)
"""


def tubes_of(case: Case, generators_each: int) -> tuple[TubeTest, np.ndarray]:
    graph, centre, widths = (
        close_loop(case.controller, case.plant).nominal,
        np.array(case.equilibrium),
        np.ptp(case.bounds, axis=1),
    )
    settings = Settings(generators_each * len(centre), np.diag(1 / widths), centre, 0, 1)
    loop = FlowLoop(Specification.within(ClosedLoop.of(graph), cube(len(centre), math.inf)), settings)
    middles = centre + _SPREAD * widths * np.random.default_rng(0).uniform(-0.5, 0.5, (_CELLS, len(centre)))
    return loop.tubes(loop.identity, [], _STEPS), middles[:, None] + _WIDTH * widths * [[-0.5], [0.5]]


def seconds_for(follow: Callable[[], Tubes]) -> float:
    started = time.perf_counter()
    if not follow().hold.all():
        raise RuntimeError("a cell did not take all its steps")
    return time.perf_counter() - started


def on_one_core(path: Path, commit: str | None) -> None:
    follow, work = partial(*tubes_of(Case.read(path), _GENERATORS)), f"A cell-step of {path.stem}"
    if commit is None:
        print_row(work, f"{1e6 * min(seconds_for(follow) for _ in range(_TURNS)) / _CELLS / _STEPS:.3g} µs", "", "")
        return
    with tempfile.TemporaryDirectory() as unpacked:
        archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
        subprocess.run(["tar", "-x", "-C", unpacked], input=archive, check=True)
        environment = os.environ | {"PYTHONPATH": unpacked, "OMP_NUM_THREADS": "1"}
        command, times = [sys.executable, "-c", _OTHER, path.resolve()], []
        with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, cwd=unpacked, env=environment) as other:
            for _ in range(_TURNS):
                other.stdin.write(b"\n")
                other.stdin.flush()
                times.append((float(other.stdout.readline()), seconds_for(follow)))
    theirs, ours = 1e6 * np.min(times, axis=0) / _CELLS / _STEPS
    print_row(work, f"{ours:.3g} µs", f"{commit}: {theirs:.3g} µs", f"{theirs / ours:.3g}")


def on_two_cores(folder: Path) -> None:
    test, cells = tubes_of(Case.read(folder / "planar_quadrotor_relu.json"), 16)
    test, cells = replace(test, earliest=4 * _STEPS, latest=4 * _STEPS), np.tile(cells, (8, 1, 1))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        ways = {"by default": Workers(), "with a `ProcessPoolExecutor`": Workers(pool)}
        mappers = [map, *(workers.test_cells for workers in ways.values())]
        times = [[seconds_for(partial(test.on, cells, mapper, test.latest)) for mapper in mappers] for _ in range(8)]
    one, *others = np.min(times, axis=0)
    for (way, workers), two in zip(ways.items(), others, strict=True):
        if workers.failure:
            raise RuntimeError(workers.failure)
        print_row(f"{len(cells)} tubes on 2 cores, {way}", f"{two:.3g} s", f"1 core: {one:.3g} s", f"{one / two:.3g}")


def on_first_use() -> None:
    call = (
        "import time; from verify import Plant, reach; started = time.perf_counter(); "
        "plant = Plant.from_equations(['0.5*tanh(x1)']); "
        "assert reach(None, plant, [(-1, 1)], progress=False).certified; "
        "print(time.perf_counter() - started)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"TORCH_SA_CACHE": cache}
        first, later = (float(subprocess.check_output([sys.executable, "-c", call], env=environment)) for _ in range(2))
    print_row(
        "A small `reach` in a new process, from the cache",
        f"{later:.2g} s",
        f"compiling: {first:.2g} s",
        f"{first / later:.3g}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit that has this benchmark")
    args = parser.parse_args()
    print_table_head("Work", "Ours", "Baseline", "Times faster")
    for path in filter(Path.is_file, (args.folder / f"{name}.json" for name in NAMES)):
        on_one_core(path, args.against)
    on_two_cores(args.folder)
    on_first_use()


if __name__ == "__main__":
    main()
