"""Train controllers without an expert, and prove them.

    python -m benchmarks.performance.stabilisation [FOLDER] [--only NAME ...] [--seeds 0 1 2 3 4] [--time-limit 600]

Only the cases' plants, input limits and bounds are used. A box of 0.25 is a
quarter of each width of the bounds. `verify` is interrupted at its first region above the target.
The exit status is 1 unless each target is met for at least 4 of 5 seeds.
"""

import argparse
import sys
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from benchmarks.cases import add_folder, record
from benchmarks.measuring import print_row, print_table_head, stop_above
from benchmarks.performance.seeds import meets_quota
from training import saturate, stabilise
from verify import Plant, verify

WIDTH = 16


class Target(NamedTuple):
    """The `box` must be proved or, if there is a `volume`, `verify` must certify more than that."""

    file: str
    box: float = 0.25
    volume: float | None = None


TARGETS = {
    "cartpole_unknown_masses": Target("uncertain/cartpole_unknown_masses.json"),
    "quadrotor_tanh": Target("quadrotor_tanh.json"),
    "yang_quadrotor2d_relu": Target("yang_quadrotor2d_relu.json", box=0.2, volume=100),
}


def run(case: dict[str, Any], target: Target, seed: int, time_limit: float) -> bool:
    """Print one row of the table, and say whether the target is met."""
    given, bounds = case["plant"], np.array(case["bounds"], dtype=float)
    constants = given["constants"] | {"dt": given["dt"]}
    plant = Plant.from_equations(given["equations"], constants, parameters=given.get("parameters"))
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(plant.n_states, WIDTH), nn.Tanh(), nn.Linear(WIDTH, plant.n_inputs))
    module = saturate(network, *given["input_saturation"])

    started = time.perf_counter()
    initial = target.box * bounds
    outcome = stabilise(module, plant, initial, bounds=bounds, time_limit=time_limit, seed=seed, progress=False)
    seconds, proved = time.perf_counter() - started, outcome.result.box
    box = 0 if proved is None else np.ptp(proved[0]) / np.ptp(bounds[0])
    if target.volume is None:
        print_row(case["name"], seed, f"{box:.3g}", f"{seconds:.0f} s", "")
        return outcome.result.certified
    result = verify(outcome.controller, plant, bounds=bounds, progress=stop_above(target.volume))
    found = f"{result.volume():.4g} after {result.history[-1].seconds:.0f} s" if result.certified else "none"
    print_row(case["name"], seed, f"{box:.3g}", f"{seconds:.0f} s", found)
    return result.certified and result.volume() > target.volume


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--only", nargs="+", choices=TARGETS, help="by default, all that the folder holds")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--time-limit", type=float, default=600, help="seconds for each call of stabilise")
    args = parser.parse_args()
    names = args.only or [name for name in TARGETS if (args.folder / TARGETS[name].file).is_file()] or list(TARGETS)
    if missing := [TARGETS[name].file for name in names if not (args.folder / TARGETS[name].file).is_file()]:
        parser.error(f"{args.folder} lacks {', '.join(missing)}")
    print_table_head("Case", "Seed", "Proved box", "Training and proof", "Volume by verify")
    outcomes = {}
    for name in names:
        case = record(args.folder / TARGETS[name].file)
        outcomes[name] = [run(case, TARGETS[name], seed, args.time_limit) for seed in args.seeds]
    return 0 if meets_quota(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
