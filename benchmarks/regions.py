"""Certified volumes on a folder of cases, beside the published ones and what converges in simulation.

    python benchmarks/regions.py FOLDER [--method auto] [--time-limit 300] [--only NAME ...]

A case is a JSON file with `layers`, `output`, `plant` and `bounds`, as docs/benchmarks.md describes.
Each runs in a process of its own, so that the memory is its own peak.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor, nn

from verify import Plant, load, verify

ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "linear": nn.Identity()}
# Area or volume in each source; docs/benchmarks.md says where they are not like for like.
PUBLISHED = {
    "mpc_imitation_relu": 3.01,
    "yin_pendulum_tanh": 1.74,
    "pauli_pendulum_tanh": 0.11,
    "yang_pendulum_relu": 203,
    "yang_path_tracking_relu": 14.1,
    "yin_vehicle_tanh": 9167,
}


class Controller(nn.Module):
    """u = clip(scale * (network(features(x)) - its value at 0, if asked) + offset)."""

    def __init__(self, case: dict[str, Any]) -> None:
        super().__init__()
        self.output, self.limits = case["output"], case["plant"]["input_saturation"]
        self.features = Plant.from_equations(case["network_input"]).dynamics if "network_input" in case else None
        self.layers = [
            (*(torch.tensor(layer[key], dtype=torch.float64) for key in "Wb"), ACTIVATIONS[layer["activation"]])
            for layer in case["layers"]
        ]

    def network(self, x: Tensor) -> Tensor:
        z = self.features(x, x[..., :1]) if self.features else x
        for weight, bias, activation in self.layers:
            z = activation(nn.functional.linear(z, weight, bias))
        return z

    def forward(self, x: Tensor) -> Tensor:
        y = (
            self.network(x) - self.network(torch.zeros_like(x))
            if self.output["subtract_value_at_zero"]
            else self.network(x)
        )
        u = self.output["scale"] * y + self.output["offset"]
        return u.clamp(*self.limits) if self.limits else u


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


def measure(path: Path, method: str, time_limit: float) -> str:
    """One row of the table."""
    warnings.filterwarnings("ignore", "the equilibrium is")
    case = json.loads(path.read_text())
    constants = case["plant"]["constants"] | ({"dt": case["plant"]["dt"]} if case["plant"]["dt"] else {})
    controller, plant = Controller(case), Plant.from_equations(case["plant"]["equations"], constants)
    started = time.perf_counter()
    result = verify(controller, plant, bounds=case["bounds"], method=method, time_limit=time_limit, progress=False)
    seconds = time.perf_counter() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if not result.certified:
        return f"| {case['name']} | not certified: {result.reason} |"
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "certificate")
        started = time.perf_counter()
        if not load(Path(folder) / "certificate").certified:
            raise RuntimeError(f"the saved certificate of {case['name']} fails its check")
        checking = time.perf_counter() - started

    bounds = torch.tensor(case["bounds"], dtype=torch.float64)
    starts = torch.from_numpy(qmc.scale(qmc.Sobol(len(bounds), rng=0).random(2**13), *np.transpose(case["bounds"])))
    converges, stays = simulate(controller, plant, bounds, torch.from_numpy(result.equilibrium), starts)
    inside = result.contains(starts)
    if (inside & ~stays).any():
        raise RuntimeError(f"simulation contradicts the certificate of {case['name']}")
    shares = [f"{inside.sum() / truth.sum():.0%}" for truth in (stays, converges)]
    proof = result.history[-1].description.rpartition(", ")[2]
    cells = [case["name"], PUBLISHED.get(case["name"], "none"), f"{result.volume():.4g}", *shares, proof]
    return "| " + " | ".join(map(str, [*cells, f"{seconds:.0f} s", f"{checking:.1f} s", f"{megabytes:.0f} MB"])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    args = parser.parse_args()
    paths = [path for path in sorted(args.folder.glob("*.json")) if not args.only or path.stem in args.only]
    paths = [path for path in paths if json.loads(path.read_text()).get("bounds")]
    if not paths:
        parser.error(f"{args.folder} holds no such case with bounds")
    print("| Case | Published | Certified | Of staying | Of converging | Proof | Time | Check | Memory |")
    print("| --- " * 9 + "|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for path in paths:
            print(pool.submit(measure, path, args.method, args.time_limit).result(), flush=True)


if __name__ == "__main__":
    main()
