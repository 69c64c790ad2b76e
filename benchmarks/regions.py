"""Certified volumes on a folder of cases, beside the published ones and what converges in simulation.

    python benchmarks/regions.py FOLDER [--method auto] [--time-limit 300] [--only NAME ...]

A case is a JSON file with `layers`, `output`, `plant` and `bounds`, as docs/benchmarks.md describes.
Each runs in a process of its own, so that the memory is its own peak.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from cases import PUBLISHED, Case, with_bounds
from measuring import isolated, print_row, print_table_head, seconds_to_check
from scipy.stats import qmc
from torch import Tensor, nn

from verify import Plant, verify


@torch.no_grad()
def simulate(
    controller: nn.Module, plant: Plant, bounds: Tensor, centre: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    """Which trajectories converge, and which do so without leaving the bounds."""
    converges, stays = torch.zeros(len(starts), dtype=torch.bool), torch.ones(len(starts), dtype=torch.bool)
    states, running = starts, torch.arange(len(starts))
    for _ in range(5000):
        stays[running] &= ((bounds[:, 0] <= states) & (states <= bounds[:, 1])).all(-1)
        distance = ((states - centre) / (bounds[:, 1] - bounds[:, 0])).abs().amax(-1)
        converges[running[distance < 1e-4]] = True
        going = (distance >= 1e-4) & (distance < 1e3)
        if not going.any():
            break
        states, running = plant(states[going], controller(states[going])), running[going]
    return converges, converges & stays


def measure(path: Path, method: str, time_limit: float) -> list[object]:
    """One row of the table, but for the memory."""
    case = Case.read(path)
    started = time.perf_counter()
    result = verify(
        case.controller, case.plant, bounds=case.bounds, method=method, time_limit=time_limit, progress=False
    )
    seconds = time.perf_counter() - started
    if not result.certified:
        return [case.name, f"not certified: {result.reason}"]
    checking = seconds_to_check(result)

    bounds = torch.tensor(case.bounds, dtype=torch.float64)
    starts = torch.from_numpy(qmc.scale(qmc.Sobol(len(bounds), rng=0).random(2**13), *np.transpose(case.bounds)))
    converges, stays = simulate(case.controller, case.plant, bounds, torch.from_numpy(result.equilibrium), starts)
    inside = result.contains(starts)
    if (inside & ~stays).any():
        raise RuntimeError(f"simulation contradicts the certificate of {case.name}")
    shares = [f"{inside.sum() / truth.sum():.0%}" for truth in (stays, converges)]
    proof = result.history[-1].description.rpartition(", ")[2]
    times = [f"{seconds:.0f} s", f"{checking:.1f} s ({checking / seconds:.0%})"]
    return [case.name, PUBLISHED.get(case.name, "none"), f"{result.volume():.4g}", *shares, proof, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    args = parser.parse_args()
    paths = [path for path in with_bounds(args.folder) if not args.only or path.stem in args.only]
    if not paths:
        parser.error(f"{args.folder} holds no such case with bounds")
    print_table_head(
        "Case", "Published", "Certified", "Of staying", "Of converging", "Proof", "Time", "Check", "Memory"
    )
    for path in paths:
        cells, gigabytes = isolated(measure, path, args.method, args.time_limit)
        print_row(*cells, f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
