"""Teach a REN that sees only the position to imitate a tube MPC, and certify it.

    python -m benchmarks.performance.ren_imitation [--seeds 0 1 2 3 4] [--time-limit 300]

The target is a certified area, from a controller state of zero, of half the MPC's feasible set. The exit status is 1
unless at least 4 of 5 seeds meet it.
"""

import argparse
import sys
import time

import numpy as np
import torch
from scipy.stats import qmc

from benchmarks.measuring import print_row, print_table_head
from benchmarks.performance.imitation import label_grid, planar
from benchmarks.performance.seeds import meets_quota
from torch_sa import REN
from training import imitate
from verify import Plant

PLANT = Plant.linear([[1, 0.1], [0, 1.05]], [0, 0.1], -1, 1, output=[[1, 0]])


def run(seed: int, time_limit: float, feasible_area: float) -> bool:
    """Print one row of the table, and say whether the target is met."""
    expert, _, bounds = planar()
    torch.manual_seed(seed)
    ren = REN(n_inputs=1, n_outputs=1, n_neurons=4, n_states=2, acyclic=True, keep_origin=True)
    started = time.perf_counter()
    outcome = imitate(expert, ren, PLANT, bounds=bounds, seed=seed, time_limit=time_limit, progress=False)
    seconds = time.perf_counter() - started
    starts = qmc.scale(qmc.Sobol(2, rng=0).random(2**15), *np.transpose(bounds))
    area = outcome.result.contains(np.c_[starts, np.zeros_like(starts)]).mean() * np.ptp(bounds, axis=1).prod()
    print_row(seed, f"{outcome.error:.3f}", f"{area:.3g}", f"{area / feasible_area:.0%}", f"{seconds:.0f} s")
    return bool(area >= feasible_area / 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each verification")
    args = parser.parse_args()
    feasible_area, _ = label_grid(planar().expert)
    print_table_head("Seed", "RMS error", "Certified area", "Of the feasible set", "Time")
    return 0 if meets_quota({"REN": [run(seed, args.time_limit, feasible_area) for seed in args.seeds]}) else 1


if __name__ == "__main__":
    sys.exit(main())
