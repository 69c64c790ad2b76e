"""How time and memory grow with neurons and with states.

    python -m benchmarks.performance.scaling [--method auto] [--time-limit 45]

Each plant is a row of coupled unstable oscillators with saturated inputs, so no proof is global. Each controller has
two hidden ReLU layers and is fitted to the plant's LQR.
"""

import argparse
import time

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import nn

from benchmarks.measuring import isolated, print_row, print_table_head
from verify import Plant, verify

SIZES = [(2, 32), (2, 100), (2, 320), (4, 32), (6, 32), (10, 32), (20, 100), (40, 320)]


def loop(n_states: int, n_neurons: int) -> tuple[nn.Module, Plant]:
    masses, step = n_states // 2, 0.2
    springs = 0.5 * np.eye(masses) + 0.2 * (np.eye(masses, k=1) + np.eye(masses, k=-1))
    a = np.eye(n_states) + step * np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]])
    b = step * np.eye(n_states, masses, -masses)
    cost = solve_discrete_are(a, b, np.eye(n_states), np.eye(masses))
    gain = torch.from_numpy(-np.linalg.solve(np.eye(masses) + b.T @ cost @ b, b.T @ cost @ a))

    torch.manual_seed(0)
    width = n_neurons // 2
    layers = nn.Linear(n_states, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, masses)
    controller = nn.Sequential(*layers).double()
    optimiser = torch.optim.Adam(controller.parameters(), lr=3e-3)
    for x in torch.randn(1000, 128, n_states, dtype=torch.float64):
        optimiser.zero_grad()
        (controller(x) - x @ gain.T).square().mean().backward()
        optimiser.step()
    controller[-1].bias.data -= controller(torch.zeros(n_states, dtype=torch.float64)).data
    return controller, Plant.linear(a, b, -1, 1)


def measure(n_states: int, n_neurons: int, method: str, time_limit: float) -> list[str]:
    controller, plant = loop(n_states, n_neurons)
    started = time.perf_counter()
    result = verify(
        controller, plant, bounds=[(-3, 3)] * n_states, method=method, time_limit=time_limit, progress=False
    )
    seconds = f"{time.perf_counter() - started:.0f} s"
    if not result.certified:
        return ["none", "none", seconds]
    return [f"{result.history[0].seconds:.1f} s", f"{result.volume() ** (1 / n_states):.2f}", seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--time-limit", type=float, default=45)
    parser.add_argument("--method", default="auto")
    args = parser.parse_args()
    print_table_head("States", "Neurons", "First region", "Side of an equal cube", "Time", "Memory")
    for n_states, n_neurons in SIZES:
        cells, gigabytes = isolated(measure, n_states, n_neurons, args.method, args.time_limit)
        print_row(n_states, n_neurons, *cells, f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
