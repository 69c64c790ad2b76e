"""The reader of benchmark cases, whose format docs/benchmarks.md describes."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from verify import Plant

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


@dataclass(frozen=True)
class Case:
    name: str
    controller: Controller
    plant: Plant
    bounds: list[list[float]]

    @classmethod
    def read(cls, path: Path) -> "Case":
        case = json.loads(path.read_text())
        constants = case["plant"]["constants"] | ({"dt": case["plant"]["dt"]} if case["plant"]["dt"] else {})
        plant = Plant.from_equations(case["plant"]["equations"], constants)
        return cls(case["name"], Controller(case), plant, case["bounds"])


def with_bounds(folder: Path) -> list[Path]:
    """The files of the cases that ask for a region."""
    return [path for path in sorted(folder.glob("*.json")) if json.loads(path.read_text()).get("bounds")]
