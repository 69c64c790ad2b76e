"""The benchmark cases, and their reader. README.md in this folder gives their format and their sources."""

import argparse
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa.functional import sa_tanh
from verify import Plant, Requirement

FOLDER = Path(__file__).parent
ACTIVATIONS = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "sa_tanh": sa_tanh,
    "sigmoid": torch.sigmoid,
    "linear": nn.Identity(),
}
FUNCTIONS = {name: getattr(torch, name) for name in ("sin", "cos", "tan", "tanh", "exp", "sqrt", "clip")}
# Area or volume in each source; docs/benchmarks.md says where they are not like for like.
PUBLISHED = {
    "mpc_imitation_relu": 3.01,
    "yin_pendulum_tanh": 1.74,
    "pauli_pendulum_tanh": 0.11,
    "yang_pendulum_relu": 203,
    "yang_path_tracking_relu": 14.1,
    "yin_vehicle_tanh": 9167,
    "yang_pendulum_output_relu": 7.65,
    "yang_quadrotor2d_relu": 4.48,
    "yang_quadrotor2d_output_relu": 3.2e-8,
    "li_cartpole_tanh": 393,
}


class Network(nn.Module):
    def __init__(self, layers: list[dict[str, Any]]) -> None:
        super().__init__()
        self.layers = [
            (*(torch.tensor(layer[key], dtype=torch.float64) for key in "Wb"), _activation(layer)) for layer in layers
        ]

    def forward(self, z: Tensor) -> Tensor:
        for weight, bias, activation in self.layers:
            z = activation(nn.functional.linear(z, weight, bias))
        return z


def _activation(layer: dict[str, Any]) -> Any:
    if layer["activation"] == "leaky_relu":
        return partial(nn.functional.leaky_relu, negative_slope=layer["slope"])
    return ACTIVATIONS[layer["activation"]]


def _evaluate(formulas: list[str], known: dict[str, Any], definitions: dict[str, str], **vectors: Tensor) -> Tensor:
    """A case's formulas are Python, so run only cases that you trust."""
    scope = FUNCTIONS | known
    for letter, vector in vectors.items():
        scope |= {f"{letter}{i}": entry for i, entry in enumerate(vector.unbind(-1), 1)}
    for name, formula in definitions.items():
        scope[name] = eval(formula, {}, scope)
    return torch.stack([eval(formula, {}, scope) for formula in formulas], -1)


class Controller(nn.Module):
    """u = scale * (network(features(x)) - its value at 0, if asked) + offset."""

    def __init__(self, case: dict[str, Any]) -> None:
        super().__init__()
        self.body, self.features, self.constants = (
            Network(case["layers"]),
            case.get("network_input"),
            case["plant"]["constants"],
        )
        self.scale, self.offset = (
            torch.tensor(case["output"][key], dtype=torch.float64) for key in ("scale", "offset")
        )
        at_zero = self.network(torch.zeros(case["plant"]["n_states"], dtype=torch.float64))
        self.shift = at_zero * case["output"]["subtract_value_at_zero"]

    def network(self, x: Tensor) -> Tensor:
        return self.body(_evaluate(self.features, self.constants, {}, x=x) if self.features else x)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * (self.network(x) - self.shift) + self.offset


def _plant(stated: dict[str, Any]) -> Plant:
    known = stated["constants"] | {"dt": stated["dt"]}
    for name, layers in stated.get("networks", {}).items():
        known[name] = partial(lambda network, *inputs: network(torch.stack(inputs, -1)).unbind(-1), Network(layers))

    def dynamics(x: Tensor, u: Tensor, **values: Tensor) -> Tensor:
        u = u.clamp(*stated["input_saturation"]) if stated["input_saturation"] else u
        return _evaluate(stated["equations"], known | values, stated.get("intermediate", {}), x=x, u=u)

    keys = ["parameters", "disturbances", "noise", *(["dt", "discretisation"] if stated.get("continuous") else [])]
    return Plant(
        dynamics, stated["n_states"], stated["n_inputs"], **{key: stated[key] for key in keys if key in stated}
    )


def record(path: Path) -> dict[str, Any]:
    """A case with a `base` changes that case of the folder above."""
    case = json.loads(path.read_text())
    if "base" not in case:
        return case
    base = record(path.parent.parent / f"{case['base']}.json")
    return base | case | {"plant": base["plant"] | case["plant"]}


@dataclass(frozen=True)
class Case:
    """`question` has the arguments of `reach`, if the case asks one of its own. `precision` is the controller's."""

    name: str
    controller: Controller
    plant: Plant
    bounds: list[list[float]]
    equilibrium: list[float]
    question: dict[str, Any]
    precision: str | None

    @classmethod
    def named(cls, name: str, folder: Path = FOLDER) -> "Case":
        return cls.read(folder / f"{name}.json")

    @classmethod
    def read(cls, path: Path) -> "Case":
        case = record(path)
        equilibrium = case.get("equilibrium", [0.0] * case["plant"]["n_states"])
        question = _question(case["reach"]) if "reach" in case else {}
        loop = Controller(case), _plant(case["plant"])
        return cls(path.stem, *loop, case.get("bounds") or [], equilibrium, question, case.get("precision"))

    def box(self, share: float) -> np.ndarray:
        """The box about the equilibrium with this share of each of the bounds' widths."""
        return np.array(self.equilibrium)[:, None] + share * np.ptp(self.bounds, axis=1)[:, None] * [-0.5, 0.5]


def _question(stated: dict[str, Any]) -> dict[str, Any]:
    rules = [Requirement(rule["expression"], *rule["within"], steps=rule["steps"]) for rule in stated["requirements"]]
    return {"initial": stated["initial"], "steps": stated["steps"], "avoid": stated["avoid"], "require": rules}


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, nargs="?", default=FOLDER, help="by default benchmarks/cases")


def with_bounds(folder: Path) -> list[Path]:
    """The files of the cases that ask for a region."""
    return [path for path in sorted(folder.glob("*.json")) if record(path).get("bounds")]
