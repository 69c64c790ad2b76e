"""Replace a policy by a small SATanh network that imitates it, and for which `reach` proves a box.

    python -m benchmarks.performance.distillation [FOLDER] [--only NAME ...] [--seeds 0 1 2 3 4]

A box of 0.1 is a tenth of each width of the case's bounds, about the goal. The cost is the squared distance from the
goal, summed along runs from that box. A seed meets the target if the box is proved within 600 s, at no more
than 1.2 times the policy's cost. The exit status is 1 unless at least 4 of 5 seeds do.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import nn

from benchmarks.cases import Case, add_folder
from benchmarks.measuring import print_row, print_table_head
from benchmarks.performance.seeds import meets_quota
from torch_sa import SATanh
from training import imitate

WIDTH, MOST_COST, MOST_SECONDS = 32, 1.2, 600
STARTS, STEPS = 1024, 300


class Target(NamedTuple):
    """The goal is where the policy was meant to rest, which need not be where it does."""

    box: float
    goal: list[float]


TARGETS = {
    "published/scg_ppo_quadrotor3d_tanh": Target(0.1, [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]),
    "quadrotor_tanh": Target(0.25, [0] * 12),
}


@torch.no_grad()
def cost(controller: nn.Module, case: Case, box: np.ndarray, goal: list[float]) -> float:
    states, total = torch.from_numpy(qmc.scale(qmc.Sobol(len(box), rng=0).random(STARTS), *box.T)), 0.0
    for _ in range(STEPS):
        total += float((states - torch.tensor(goal)).square().sum(dim=1).mean())
        states = case.plant(states, controller(states))
    return total


def run(case: Case, target: Target, seed: int, progress: bool) -> bool:
    """Print one row of the table, and say whether the target is met."""
    plant, box = case.plant, case.box(target.box) + np.subtract(target.goal, case.equilibrium)[:, None]
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(plant.n_states, WIDTH), SATanh(), nn.Linear(WIDTH, plant.n_inputs))
    started = time.perf_counter()
    outcome = imitate(
        case.controller, network, plant, initial=box, equilibrium=target.goal, seed=seed, progress=progress
    )
    seconds, proved = time.perf_counter() - started, outcome.result.box
    share = 0 if proved is None else target.box * np.ptp(proved[0]) / np.ptp(box[0])
    ours, theirs = (cost(each, case, box, target.goal) for each in (outcome.controller.double(), case.controller))
    print_row(case.name, seed, f"{share:.3g}", f"{ours / theirs:.2f}", f"{outcome.error:.3g}", f"{seconds:.0f} s")
    return outcome.result.certified and ours <= MOST_COST * theirs and seconds <= MOST_SECONDS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--progress", action="store_true")
    args = parser.parse_args()
    if not (names := [name for name in args.only if (args.folder / f"{name}.json").is_file()]):
        parser.error(f"{args.folder} holds none of {', '.join(args.only)}")
    print_table_head("Policy", "Seed", "Proved box", "Cost / the policy's", "RMS error", "Training and proof")
    outcomes = {}
    for name in names:
        case = Case.named(name, args.folder)
        outcomes[name] = [run(case, TARGETS[name], seed, args.progress) for seed in args.seeds]
    return 0 if meets_quota(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
