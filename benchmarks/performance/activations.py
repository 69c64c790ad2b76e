"""SATanh against tanh on the same loops: the gains that are proved globally, and the regions.

    python -m benchmarks.performance.activations [FOLDER] [--time-limit 20]

The lifted method alone gives a Lyapunov function in closed form. With "auto", an absorbing set may prove the loop too.
The cases' networks were trained with tanh, and keep their weights.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import cases
from benchmarks.measuring import print_row, print_table_head
from benchmarks.performance.regions import share_of_staying
from torch_sa.functional import sa_tanh
from verify import Plant, verify

Activation = Callable[[Tensor], Tensor]

ACTIVATIONS: dict[str, Activation] = {"tanh": torch.tanh, "SATanh": sa_tanh}
CASES = {"cartpole_tanh": ("auto",), "pauli_pendulum_tanh": ("lifted", "auto")}
OSCILLATOR, DOUBLE_INTEGRATOR = ([[0.9, 0.3], [-0.3, 0.9]], [0, 1]), ([[1, 0.1], [0, 1]], [0, 0.1])
# Each loop is x+ = A x + B (g w . f(K x) - r relu(x1)), and the gain g takes these values. The ReLU is not bounded, so
# it rules out an absorbing set.
LOOPS = {
    "One neuron on a damped oscillator": (*OSCILLATOR, [[0, 1]], [-1], 0, (0.5, 1, 1.5, 1.8)),
    "Two neurons that nearly cancel": ([[0.5]], [1], [[1], [1.2]], [1, -1], 0, (0.25, 0.5, 1, 2, 4)),
    "The same beside a ReLU": ([[0.5]], [1], [[1], [1.2]], [1, -1], 0.2, (0.25, 0.5, 1, 2, 4)),
    "One neuron on an integrator": ([[1.0]], [1], [[1]], [-1], 0, (0.5, 1, 1.5, 1.95)),
    "One neuron on a double integrator": (*DOUBLE_INTEGRATOR, [[1, 2]], [-1], 0, (0.5, 2, 8)),
    "Two neurons on a double integrator": (*DOUBLE_INTEGRATOR, [[1, 0], [0, 1]], [-1, -2], 0, (0.5, 1, 2)),
}


class Layer(nn.Module):
    def __init__(self, activation: Activation, inner: list[list[float]], outer: np.ndarray, relu: float) -> None:
        super().__init__()
        self.activation, self.inner, self.outer = activation, torch.tensor(inner).double(), torch.tensor(outer).double()
        self.relu = relu

    def forward(self, x: Tensor) -> Tensor:
        u = self.activation(x @ self.inner.T) @ self.outer[:, None]
        return u - self.relu * x[..., :1].relu() if self.relu else u


def largest_gain(name: str, activation: Activation, method: str, time_limit: float) -> object:
    A, B, inner, outer, relu, gains = LOOPS[name]
    proved: object = "none"
    for gain in gains:
        controller, plant = Layer(activation, inner, gain * np.array(outer), relu), Plant.linear(A, B)
        if not verify(controller, plant, method=method, time_limit=time_limit, progress=False).is_global:
            break
        proved = gain
    return proved


def region(path: Path, activation: Activation, method: str, time_limit: float) -> str:
    with patch.dict(cases.ACTIVATIONS, tanh=activation):
        case = cases.Case.read(path)
    result = verify(
        case.controller, case.plant, bounds=case.bounds, method=method, time_limit=time_limit, progress=False
    )
    return f"{result.volume():.3g} ({share_of_staying(case, result)})" if result.certified else "none"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cases.add_folder(parser)
    parser.add_argument("--time-limit", type=float, default=20)
    args = parser.parse_args()
    present = {name: methods for name, methods in CASES.items() if (args.folder / f"{name}.json").is_file()}
    if not present:
        parser.error(f"{args.folder} holds none of {', '.join(CASES)}")
    columns = [(activation, method) for method in ("lifted", "auto") for activation in ACTIVATIONS]
    print_table_head("Largest gain proved globally", "Gains tried", *map(", ".join, columns))
    for name, (*_, gains) in LOOPS.items():
        found = [largest_gain(name, ACTIVATIONS[each], method, args.time_limit) for each, method in columns]
        print_row(name, ", ".join(map(str, gains)), *found)
    print()
    print_table_head("Volume, and share of staying", "Method", *ACTIVATIONS)
    for name, methods in present.items():
        for method in methods:
            path = args.folder / f"{name}.json"
            print_row(name, method, *(region(path, each, method, args.time_limit) for each in ACTIVATIONS.values()))


if __name__ == "__main__":
    main()
