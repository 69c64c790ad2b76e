"""Certified volumes on a folder of cases, beside the published ones and what converges in simulation.

    python -m benchmarks.performance.regions [FOLDER] [--method auto] [--time-limit 300] [--only NAME ...]

Each case runs in a process of its own, so that the memory is its own peak.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from benchmarks.cases import PUBLISHED, Case, add_folder, with_bounds
from benchmarks.measuring import isolated, print_row, print_table_head, seconds_to_check
from verify import Result, verify

_MOST_STEPS, _FEWEST_INSIDE = 50_000, 50


@torch.no_grad()
def staying(case: Case, centre: Tensor, starts: Tensor) -> Tensor:
    """Which trajectories converge without leaving the bounds."""
    bounds = torch.tensor(case.bounds, dtype=torch.float64)
    converges, states, running = torch.zeros(len(starts), dtype=torch.bool), starts, torch.arange(len(starts))
    for _ in range(_MOST_STEPS):
        stays = ((bounds[:, 0] <= states) & (states <= bounds[:, 1])).all(-1)
        is_near = ((states - centre) / (bounds[:, 1] - bounds[:, 0])).abs().amax(-1) < 1e-3
        converges[running[stays & is_near]] = True
        following = case.plant(states[stays & ~is_near], case.controller(states[stays & ~is_near]))
        moves = (following != states[stays & ~is_near]).any(-1)
        states, running = following[moves], running[stays & ~is_near][moves]
        if not len(running):
            break
    return converges


def share_of_staying(case: Case, result: Result) -> str:
    """The region's share of the sampled states that stay, if there are enough of those to tell."""
    starts = torch.from_numpy(qmc.scale(qmc.Sobol(len(case.bounds), rng=0).random(2**12), *np.transpose(case.bounds)))
    stays, inside = staying(case, torch.from_numpy(result.equilibrium), starts), result.contains(starts)
    if (inside & ~stays).any():
        raise RuntimeError(f"simulation contradicts the certificate of {case.name}")
    return f"{inside.sum() / stays.sum():.0%}" if inside.sum() >= _FEWEST_INSIDE else "-"


def measure(path: Path, method: str, time_limit: float) -> list[object]:
    """One row of the table, but for the memory."""
    case = Case.read(path)
    options = {"bounds": case.bounds, "equilibrium": case.equilibrium, "method": method, "time_limit": time_limit}
    started = time.perf_counter()
    result = verify(case.controller, case.plant, progress=False, **options)
    seconds = time.perf_counter() - started
    if not result.certified:
        return [case.name, f"not certified: {result.reason}"]
    figures = [PUBLISHED.get(case.name, "none"), f"{result.volume():.4g}", share_of_staying(case, result)]
    times = [f"{seconds:.0f} s", f"{seconds_to_check(result):.1f} s"]
    return [case.name, len(case.bounds), *figures, result.history[-1].description, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    args = parser.parse_args()
    paths = [path for path in with_bounds(args.folder) if not args.only or path.stem in args.only]
    if not paths:
        parser.error(f"{args.folder} holds no such case with bounds")
    print_table_head("Case", "States", "Published", "Certified", "Of staying", "Proof", "Time", "Check", "Memory")
    for path in paths:
        cells, gigabytes = isolated(measure, path, args.method, args.time_limit)
        print_row(*cells, f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
