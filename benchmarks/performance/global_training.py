"""Train a REN on a damper from its position alone, then tune it until the loop is proved globally.

    python -m benchmarks.performance.global_training
    python -m benchmarks.performance.global_training --seeds 0 --acyclic

A seed passes if its loop is proved globally within 300 s of its training, at a quadratic cost at most 10% higher.
The exit status is 1 unless four in five pass.
"""

from __future__ import annotations

import argparse
import sys
import time

import torch
from torch import Tensor

from benchmarks.measuring import print_row, print_table_head
from benchmarks.performance.seeds import meets_quota
from torch_sa import REN
from training import enlarge_region
from verify import Plant

# The plant of cases/damper_satanh.json.
PLANT = Plant.linear(
    [[0.9992022353938299, 0.019914901281187024], [-0.07965960512474808, 0.9912362748813551]],
    [0.0007977646061700586, 0.07965960512474808],
    output=[[1, 0]],
)
STARTS = torch.tensor([1.0, 2.0])
WELL_TRAINED = 60  # the cost is 42 under the LQR of the whole state, and 210 with no input
MOST_RISE, MOST_SECONDS = 0.1, 300


def cost(ren: REN, x: Tensor, steps: int) -> Tensor:
    """The mean over the starts of the sum of |x|^2 + u^2."""
    step, memory, total = ren.stepper(), None, torch.zeros(())
    for _ in range(steps):
        u, memory = step(x[:, :1], memory)
        total = total + x.square().sum() + u.square().sum()
        x = PLANT(x, u)
    return total / len(x)


def starts(count: int) -> Tensor:
    return STARTS * (2 * torch.rand(count, 2) - 1)


def trained(seed: int, acyclic: bool) -> REN:
    """A poor training is begun again, since any stable loop would be within 10% of its cost."""
    torch.manual_seed(seed)
    while True:
        ren = REN(n_inputs=1, n_outputs=1, n_neurons=8, n_states=2, acyclic=acyclic, keep_origin=True)
        train(ren)
        with torch.no_grad():
            if cost(ren, starts(200), 300) < WELL_TRAINED:
                return ren


def train(ren: REN) -> None:
    optimiser = torch.optim.Adam(ren.parameters(), lr=0.03, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 120)
    for _ in range(schedule.T_max):
        optimiser.zero_grad()
        cost(ren, starts(32), 60).log().backward()
        torch.nn.utils.clip_grad_norm_(ren.parameters(), 0.3)
        optimiser.step()
        schedule.step()


def run(seed: int, acyclic: bool) -> bool:
    """Print one row of the table, and return whether the seed passes."""
    ren = trained(seed, acyclic)
    started = time.perf_counter()
    outcome = enlarge_region(ren, PLANT, seed=seed, progress=False)
    torch.manual_seed(seed)
    seconds, tests = time.perf_counter() - started, starts(1000)
    with torch.no_grad():
        before, after = (float(cost(each, tests, 500)) for each in (ren, outcome.controller))
    verdicts = ("yes" if each.is_global else "no" for each in (outcome.before, outcome.result))
    print_row(seed, *verdicts, f"{before:.2f}", f"{after:.2f}", f"{after / before - 1:+.1%}", f"{seconds:.0f} s")
    print(f"Seed {seed}, before: {outcome.before.reason}\nSeed {seed}, tuning: {outcome.reason}", file=sys.stderr)
    return outcome.result.is_global and after <= (1 + MOST_RISE) * before and seconds <= MOST_SECONDS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5)))
    parser.add_argument("--acyclic", action="store_true", help="a REN with no implicit layer")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print_table_head("Seed", "Proved global before", "after", "Cost before", "after", "Change", "Time")
    passes = [run(seed, arguments.acyclic) for seed in arguments.seeds]
    return 0 if meets_quota({"damper_satanh": passes}) else 1


if __name__ == "__main__":
    sys.exit(main())
