"""`reach` on a folder of cases: from a box about each equilibrium, and on the competition's own questions.

    python -m benchmarks.performance.boxes [FOLDER] [--time-limit 120] [--only NAME ...]

Each runs in a process of its own, so that the memory is its own peak.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, add_folder
from benchmarks.measuring import isolated, print_row, print_table_head, seconds_to_check
from verify import reach

# The share of each of the bounds' widths that is asked about.
SHARES = {
    "cartpole_tanh": 0.35,
    "arch_cartpole_tanh": 0.15,
    "yin_vehicle_tanh": 0.45,
    "planar_quadrotor_relu": 0.64,
    "yang_quadrotor2d_relu": 0.4,
    "chain10_relu": 0.155,
    "quadrotor_tanh": 0.27,
    "li_quadrotor3d_tanh": 0.001,
    "chain20_tanh": 0.1,
    "chain40_relu": 0.09,
    "uncertain/cartpole_unknown_masses": 0.25,
    "uncertain/vehicle_actuator": 0.2,
    "uncertain/planar_quadrotor_windy": 0.5,
    "uncertain/cartpole_sampled": 0.3,
}


def measure(path: Path, share: float | None, time_limit: float) -> list[object]:
    """One row of the table, but for the name and the memory."""
    case = Case.read(path)
    question = case.question if share is None else {"initial": case.box(share), "equilibrium": case.equilibrium}
    question = question | ({"precision": case.precision} if case.precision else {})
    started = time.perf_counter()
    answer = reach(case.controller, case.plant, time_limit=time_limit, progress=False, **question)
    seconds = time.perf_counter() - started
    if answer.counterexample is not None:
        verdict = "refuted"
    elif answer.box is None:
        return [case.plant.n_states, share or "its own", "undecided", f"{seconds:.0f} s", "-"]
    else:
        part = np.ptp(answer.box, axis=1).sum() / np.ptp(question["initial"], axis=1).sum()
        verdict = "proved" if answer.certified else f"{part:.2g} of it proved"
    return [case.plant.n_states, share or "its own", verdict, f"{seconds:.0f} s", f"{seconds_to_check(answer):.1f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    args = parser.parse_args()
    asked = SHARES | dict.fromkeys(f"arch/{path.stem}" for path in sorted(args.folder.glob("arch/*.json")))
    names = [name for name in asked if (args.folder / f"{name}.json").is_file() and name in (args.only or asked)]
    if not names:
        parser.error(f"{args.folder} holds no such case")
    print_table_head("Case", "States", "Box", "Verdict", "Time", "Check", "Memory")
    for name in names:
        cells, gigabytes = isolated(measure, args.folder / f"{name}.json", asked[name], args.time_limit)
        print_row(name, *cells, f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
