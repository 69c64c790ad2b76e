"""Imitate a PD law near a pendulum's upright position, then train the network for its region.

    python -m benchmarks.performance.region_training
    python -m benchmarks.performance.region_training --seeds 0 1 2 --time-limit 60

Both controllers are verified with the same settings. The exit status is 1 if a checked area rises by less than half.
"""

from __future__ import annotations

import argparse
import math
import sys
import time

import torch
from torch import Tensor, nn

from torch_sa import SATanh
from training import enlarge_region, imitate
from verify import Plant

PLANT = Plant.from_equations(["x1 + dt*x2", "x2 + dt*(9.81*sin(x1) - 0.1*x2 + sat(u1, 7))"], {"dt": 0.05})
BOUNDS = [(-math.pi, math.pi), (-6, 6)]
NEAR = [(-0.2, 0.2), (-0.2, 0.2)]
TARGET = 1.5


def expert(x: Tensor) -> Tensor:
    """Near upright this gives a natural frequency of about 2 rad/s and a damping ratio of about 0.5."""
    return -14 * x[:, 0] - 2 * x[:, 1]


@torch.no_grad()
def simulated_area(controller: nn.Module) -> float:
    """The area of the states that converge without leaving the bounds, on a grid of 200 x 200 cells."""
    high = torch.tensor(BOUNDS)[:, 1]
    middles = (torch.arange(200) + 0.5) / 100 - 1
    x = torch.cartesian_prod(middles, middles) * high
    for _ in range(600):
        x = PLANT(x, controller(x))
        x = x[(x.abs() <= high).all(dim=1)]
    return int((x.norm(dim=1) < 1e-3).sum()) / 200**2 * float((2 * high).prod())


def run(seed: int, time_limit: float) -> float:
    """Print one row of the table, and return the factor by which the checked area grew."""
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(2, 8), SATanh(), nn.Linear(8, 1))
    settings = {"bounds": BOUNDS, "seed": seed, "time_limit": time_limit}
    first = imitate(expert, network, PLANT, sample_bounds=NEAR, progress=False, **settings)
    started, stamps = time.perf_counter(), {}

    def note(line: str) -> None:
        stamps[line] = time.perf_counter() - started

    second = enlarge_region(first.controller, PLANT, result=first.result, progress=note, **settings)
    total = time.perf_counter() - started
    tuning = stamps.get("verifying the tuned controller", total)
    before, after = second.before.volume(), second.result.volume()
    factor = after / before if before else math.nan
    print(
        f"| {seed} | {before:.1f} | {after:.1f} | {factor:.2f} | {simulated_area(first.controller):.1f} "
        f"| {simulated_area(second.controller):.1f} | {tuning:.0f} s | {total - tuning:.0f} s |",
        flush=True,
    )
    if not second.improved:
        print(f"Seed {seed}: {second.reason}", file=sys.stderr)
    return factor


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each verification")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Seed | Checked before | after | Factor | Simulated before | after | Tuning | Second verification |")
    print("| --- " * 8 + "|")
    factors = [run(seed, arguments.time_limit) for seed in arguments.seeds]
    return 0 if all(factor >= TARGET for factor in factors) else 1


if __name__ == "__main__":
    sys.exit(main())
