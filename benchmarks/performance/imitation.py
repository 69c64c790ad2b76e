"""Imitate a tube MPC with small networks, and certify each loop.

    python -m benchmarks.performance.imitation                          # everything
    python -m benchmarks.performance.imitation relu --seeds 0 3 --time-limit 60

The exit status is 1 if a loop is not certified, or a planar one only on less area than the MPC's feasible set.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import cont2discrete
from torch import nn

from benchmarks.measuring import print_row, print_table_head
from torch_sa import SASoftplus, SATanh
from training import TubeMPC, imitate
from verify import Plant

PARTS = ("labelling", "relu", "softplus", "tanh", "cartpole")
ACTIVATIONS = {"relu": nn.ReLU, "softplus": SASoftplus, "tanh": SATanh, "cartpole": nn.ReLU}


class Problem(NamedTuple):
    expert: TubeMPC
    plant: Plant
    bounds: list[tuple[float, float]]


def planar() -> Problem:
    """The paper's second example. No input recovers |x2| >= 2."""
    A, B = [[1, 0.1], [0, 1.05]], [0, 0.1]
    expert = TubeMPC(A, B, 5, 1, 10, inputs=(-1, 1), disturbances=(-0.1, 0.1), disturbance_matrix=B)
    return Problem(expert, Plant.linear(A, B, -1, 1), [(-25, 25), (-2.1, 2.1)])


def cart_pole() -> Problem:
    """Position, speed, angle and its rate, linearised upright and sampled at 20 Hz, with a force of up to 10 N."""
    cart, bob, length, g = 1.0, 0.1, 0.5, 9.81
    F = np.array([[0, 1, 0, 0], [0, 0, -bob * g / cart, 0], [0, 0, 0, 1], [0, 0, (cart + bob) * g / cart / length, 0]])
    G = np.array([[0], [1 / cart], [0], [-1 / cart / length]])
    A, B, *_ = cont2discrete((F, G, np.eye(4), np.zeros((4, 1))), 0.05)
    expert = TubeMPC(A, B, [1, 1, 10, 1], 0.1, 20, inputs=(-10, 10), disturbances=(-0.5, 0.5), disturbance_matrix=B)
    return Problem(expert, Plant.linear(A, B, -10, 10), [(-2, 2), (-3, 3), (-0.6, 0.6), (-3, 3)])


def label_grid(expert: TubeMPC) -> tuple[float, float]:
    """The feasible area on a 250 x 250 grid, and the seconds that labelling it takes."""
    x1, x2 = np.linspace(-3, 3, 250), np.linspace(-2, 2, 250)
    started = time.perf_counter()
    labels = expert(np.stack(np.meshgrid(x1, x2), -1))
    return np.isfinite(labels).sum() * (x1[1] - x1[0]) * (x2[1] - x2[0]), time.perf_counter() - started


def simulated_volume(controller: nn.Module, problem: Problem) -> float:
    """The volume of the states in the box that converge, from 20,000 random ones. They may leave the box on the way."""
    low, high = np.array(problem.bounds).T
    x = torch.tensor(np.random.default_rng(0).uniform(low, high, (20_000, len(low))), dtype=torch.float32)
    with torch.no_grad():
        for _ in range(1000):
            x = problem.plant(x, controller(x))
            x = x[x.norm(dim=1) < 1e6]
    return int((x.norm(dim=1) < 1e-3).sum()) / 20_000 * float(np.prod(high - low))


def run(part: str, problem: Problem, seed: int, options: dict[str, Any]) -> float:
    """Print one row of the table, and return the certified volume."""
    torch.manual_seed(seed)
    activation: Callable[[], nn.Module] = ACTIVATIONS[part]
    n = problem.plant.n_states
    network = nn.Sequential(nn.Linear(n, 5), activation(), nn.Linear(5, 5), activation(), nn.Linear(5, 1))
    started, lines = time.perf_counter(), {}

    def note(line: str) -> None:
        lines[line] = time.perf_counter() - started

    outcome = imitate(
        problem.expert, network, problem.plant, bounds=problem.bounds, seed=seed, progress=note, **options
    )
    total = time.perf_counter() - started
    training = next(seconds for line, seconds in lines.items() if line.startswith("trained"))
    gain = torch.autograd.functional.jacobian(outcome.controller, torch.zeros(n)).numpy()
    gain_error = np.linalg.norm(gain - problem.expert.K) / np.linalg.norm(problem.expert.K)
    simulated = simulated_volume(outcome.controller, problem)
    certified = f"{outcome.result.volume():.3g}" if outcome.result.certified else f"none: {outcome.result.reason}"
    errors, times = (f"{outcome.error:.3f}", f"{gain_error:.1%}"), (f"{training:.0f} s", f"{total - training:.0f} s")
    print_row(part, seed, *errors, f"{simulated:.3g}", certified, *times)
    return outcome.result.volume()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", help="by default 0 to 9 for relu, and 0 for the rest")
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each verification")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--degree", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    options = {"time_limit": arguments.time_limit, "method": arguments.method, "degree": arguments.degree}
    torch.set_num_threads(1)

    example = planar()
    feasible_area, seconds = label_grid(example.expert)
    print(f"Labelled a 250 x 250 grid in {seconds:.1f} s. The feasible set has area {feasible_area:.2f}.\n")
    parts = [part for part in arguments.parts or PARTS if part != "labelling"]
    if not parts:
        return 0
    print_table_head(
        "Case", "Seed", "RMS error", "Gain error", "Simulated volume", "Certified volume", "Training", "Verification"
    )
    passed = []
    for part in parts:
        problem, target = (cart_pole(), 0.0) if part == "cartpole" else (example, feasible_area)
        for seed in arguments.seeds or range(10 if part == "relu" else 1):
            passed.append(run(part, problem, seed, options) > target)
    print(f"\n{sum(passed)} of {len(passed)} reached their target.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
