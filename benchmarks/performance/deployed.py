"""What it costs that a loop runs in float32, or ten times as fast: the planar Crazyflie, as ratios in one run.

    python -m benchmarks.performance.deployed [--box 0.2 0.3] [--time-limit 120] [--against COMMIT]

A cell-step is the least time of many turns. A proof is the processor time of `reach` on the box, which is a share of
each of the bounds' widths. With `--against`, that commit's packages are unpacked from the clone, and do the same.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.measuring import print_row, print_table_head
from verify import reach
from verify._check.flow.loop import FlowLoop
from verify._check.flow.tubes import TubeTest

ROOT = Path(__file__).parents[2]
PLAIN, FLOAT32, FAST = "crazyflie_planar_tanh", "deployed/crazyflie_float32", "deployed/crazyflie_1000hz"
# So many cells of this box take so many steps, which is long enough for their generators to be merged.
_CELLS, _SMALL_BOX, _STEPS, _TURNS = 4, 0.05, 64, 8


def tubes_of(case: Case) -> TubeTest:
    """With the settings that the search picks."""
    options = {"steps": _STEPS, "precision": case.precision, "progress": False}
    certificate = reach(case.controller, case.plant, case.box(_SMALL_BOX), **options)._checked.certificate
    loop = FlowLoop(certificate.specification, certificate.settings)
    return loop.tubes(loop.identity, [], _STEPS)


def cell_steps() -> list[float]:
    """The microseconds of a plain one and of one in float32, which take turns."""
    cases = [Case.named(name) for name in (PLAIN, FLOAT32)]
    tests, cells = list(map(tubes_of, cases)), np.tile(cases[0].box(_SMALL_BOX).T, (_CELLS, 1, 1))
    times = np.zeros((_TURNS, len(tests)))
    for turn, k in np.ndindex(times.shape):
        started = time.process_time()
        if not tests[k](cells).hold.all():
            raise RuntimeError("a cell did not take all its steps")
        times[turn, k] = time.process_time() - started
    return (1e6 * times.min(axis=0) / _CELLS / _STEPS).tolist()


def proof(name: str, share: float, time_limit: float) -> tuple[float, bool]:
    """The seconds, and whether the whole box is proved."""
    case, started = Case.named(name), time.process_time()
    options = {"equilibrium": case.equilibrium, "time_limit": time_limit, "progress": False}
    is_proved = reach(case.controller, case.plant, case.box(share), **options).certified
    return time.process_time() - started, is_proved


def column(shares: list[float], time_limit: float) -> list[str]:
    plain, rounded = cell_steps()
    entries = [f"{rounded / plain:.3g} ({rounded:.3g} µs over {plain:.3g})"]
    for share in shares:
        (slow, has_slow), (fast, has_fast) = (proof(name, share, time_limit) for name in (PLAIN, FAST))
        ratio = "unknown" if not has_slow else f"{'' if has_fast else 'over '}{fast / slow:.2g}"
        entries.append(f"{ratio} ({fast:.3g} s{', unproved,' * (not has_fast)} over {slow:.3g})")
    return entries


def column_of(commit: str, shares: list[float], time_limit: float) -> list[str]:
    """This benchmark, on that commit's packages."""
    call = f"from {__spec__.name} import column, json; print(json.dumps(column({shares}, {time_limit})))"
    with tempfile.TemporaryDirectory() as unpacked:
        archive = subprocess.check_output(["git", "archive", commit, "torch_sa", "verify"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", unpacked], input=archive, check=True)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([unpacked, str(ROOT)])}
        return json.loads(subprocess.check_output([sys.executable, "-c", call], cwd=unpacked, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--box", type=float, nargs="*", default=[0.2, 0.3])
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--against", metavar="COMMIT", help="4d06d91 or a later commit")
    args = parser.parse_args()
    columns = {"Ours": column(args.box, args.time_limit)}
    if args.against:
        columns[args.against] = column_of(args.against, args.box, args.time_limit)
    print_table_head("Ratio", *columns)
    titles = ["A cell-step, float32 over plain", *(f"A box of {share}, 1000 Hz over 100 Hz" for share in args.box)]
    for row in zip(titles, *columns.values(), strict=True):
        print_row(*row)


if __name__ == "__main__":
    main()
