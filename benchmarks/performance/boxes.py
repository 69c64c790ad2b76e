"""`reach` on a folder of cases: from a box about each equilibrium, and on the competition's own questions.

    python -m benchmarks.performance.boxes [FOLDER] [--time-limit 120] [--only NAME ...] [--against COMMIT]

Each runs in a process of its own, so that the memory is its own peak. With `--against`, that commit is unpacked from
the clone and gets the same questions. A quick question is then asked in turns, and each side is given its least time.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, add_folder
from benchmarks.measuring import isolated, print_row, print_table_head, seconds_to_check
from verify import Answer, Plant, reach

ROOT = Path(__file__).parents[2]
# The share of each of the bounds' widths that is asked about. From `crazyflie_planar_wide_relu` on, that is
# more than can be proved in time.
BOXES = [
    ("cartpole_tanh", 0.35),
    ("arch_cartpole_tanh", 0.15),
    ("yin_vehicle_tanh", 0.45),
    ("planar_quadrotor_relu", 0.64),
    ("yang_quadrotor2d_relu", 0.4),
    ("chain10_relu", 0.155),
    ("quadrotor_tanh", 0.27),
    ("li_quadrotor3d_tanh", 0.001),
    ("chain20_tanh", 0.1),
    ("chain40_relu", 0.09),
    ("uncertain/cartpole_unknown_masses", 0.25),
    ("uncertain/vehicle_actuator", 0.2),
    ("uncertain/planar_quadrotor_windy", 0.5),
    ("uncertain/cartpole_sampled", 0.3),
    ("deployed/quadrotor_real", 0.25),
    ("deployed/crazyflie_noisy", 0.25),
    ("deployed/crazyflie_real", 0.1),
    ("deployed/crazyflie_float32", 0.33),
    ("deployed/crazyflie_500hz", 0.33),
    ("deployed/crazyflie_1000hz", 0.3),
    ("crazyflie_planar_wide_relu", 0.3),
    ("quadrotor_tanh", 0.6),
    ("published/dfki_pendubot_relu", 0.03),
    ("published/scg_ppo_quadrotor3d_tanh", 0.1),
    ("published/raptor_x500_gru", 0.01),
    ("published/l2f_crazyflie_fast_tanh", 0.001),
]
_TURNS, _QUICK = 3, 5.0
_ONE_TURN = "import sys; from benchmarks.performance.boxes import one_turn; one_turn(*sys.argv[1:])"


def ask(path: Path, share: float | None, time_limit: float) -> tuple[Answer, float, float]:
    """The answer, the part of the box that is proved, and the seconds."""
    case = Case.read(path)
    question = case.question if share is None else {"initial": case.box(share), "equilibrium": case.equilibrium}
    question = question | ({"precision": case.precision} if case.precision else {})
    started = time.perf_counter()
    answer = reach(case.controller, case.plant, time_limit=time_limit, progress=False, **question)
    seconds = time.perf_counter() - started
    proved = 0 if answer.box is None else np.ptp(answer.box, axis=1).sum()
    return answer, float(proved / np.ptp(question["initial"], axis=1).sum()), seconds


def verdict(answer: Answer, part: float) -> str:
    if answer.counterexample is not None:
        return "refuted"
    return "proved" if answer.certified else f"{part:.2g} of it proved" if part else "undecided"


def measure(path: Path, share: float | None, time_limit: float) -> list[object]:
    """One row of the table, but for the name and the memory."""
    answer, part, seconds = ask(path, share, time_limit)
    words, n_states = verdict(answer, part), Case.read(path).plant.n_states
    words = f"{share * part:.3g} proved" if share and words.endswith("of it proved") else words
    check = "-" if words == "undecided" else f"{seconds_to_check(answer):.1f} s"
    return [n_states, share or "its own", words, f"{seconds:.{int(seconds < 10)}f} s", check]


def one_turn(path: str, arguments: str) -> None:
    """Without a path it only has the kernels compiled."""
    if path:
        answer, part, seconds = ask(Path(path), *json.loads(arguments))
        print(json.dumps([seconds, part, verdict(answer, part)]))
    else:
        reach(None, Plant.from_equations(["0.5*x1"]), [(-1, 1)], progress=False)


def run_in(folder: Path, path: Path | str, *arguments: float | None) -> bytes:
    command = [sys.executable, "-W", "ignore", "-c", _ONE_TURN, path, json.dumps(arguments)]
    return subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})


def compare(questions: list[tuple[str, Path, float | None]], time_limit: float, commit: str) -> None:
    """Both sides run this benchmark's code, which calls only public functions."""
    with tempfile.TemporaryDirectory() as name:
        other = Path(name)
        subprocess.run(
            ["tar", "-x", "-C", other], input=subprocess.check_output(["git", "archive", commit], cwd=ROOT), check=True
        )
        shutil.rmtree(other / "benchmarks")
        shutil.copytree(ROOT / "benchmarks", other / "benchmarks")
        for folder in ROOT, other:
            run_in(folder, "")
        print_table_head("Case", "Box", "Ours", commit, "Times faster", "Times the box")
        for name, path, share in questions:
            turns = []
            while len(turns) < _TURNS and not any(seconds > _QUICK for turn in turns for seconds, *_ in turn):
                turns.append(
                    [json.loads(run_in(folder, path.resolve(), share, time_limit)) for folder in (ROOT, other)]
                )
            ours, theirs = (min(side) for side in zip(*turns, strict=True))
            sides = [f"{words} in {seconds:.3g} s" for seconds, _, words in (ours, theirs)]
            wider = f"{ours[1] / theirs[1]:.3g}" if theirs[1] else "-"
            print_row(name, share or "its own", *sides, f"{theirs[0] / ours[0]:.3g}", wider)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="cases, or folders of them such as arch")
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit that has reach")
    args = parser.parse_args()
    asked = [*BOXES, *((f"arch/{path.stem}", None) for path in sorted(args.folder.glob("arch/*.json")))]
    questions = [
        (name, path, share)
        for name, share in asked
        if (path := args.folder / f"{name}.json").is_file()
        and (not args.only or {name, name.split("/")[0]} & {*args.only})
    ]
    if not questions:
        parser.error(f"{args.folder} holds no such case")
    if args.against:
        compare(questions, args.time_limit, args.against)
        return
    print_table_head("Case", "States", "Box", "Verdict", "Time", "Check", "Memory")
    for name, path, share in questions:
        cells, gigabytes = isolated(measure, path, share, args.time_limit)
        print_row(name, *cells, f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
