"""The whole job in one run: train a small controller, verify it, and write the plot and the certificate.

Run it as `python -m training._demo [folder]`, or as `make demo`.
"""

from __future__ import annotations

import sys
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_sa import SATanh
from verify import Plant, load, verify


def pendulum(x: Tensor, u: Tensor) -> Tensor:
    """An inverted pendulum with a cubic sine and a weak motor, stepped by 0.1 s."""
    angle, speed = x[..., 0], x[..., 1]
    torque = angle - angle**3 / 6 - 0.2 * speed + torch.clamp(u[..., 0], -0.7, 0.7)
    return torch.stack([angle + 0.1 * speed, speed + 0.1 * torque], -1)


def train(controller: nn.Module, plant: Plant, steps: int = 200) -> None:
    """Minimise a quadratic cost along trajectories of the closed loop."""
    optimiser = torch.optim.Adam(controller.parameters(), lr=0.03)
    for _ in range(steps):
        x, cost = torch.rand(128, plant.n_states) - 0.5, torch.zeros(())
        for _ in range(25):
            u = controller(x)
            x = plant(x, u)
            cost = cost + x.square().mean() + 0.1 * u.square().mean()
        optimiser.zero_grad()
        cost.backward()
        optimiser.step()


def main(folder: Path) -> int:
    torch.manual_seed(0)
    plant = Plant(pendulum, n_states=2, n_inputs=1)
    controller = nn.Sequential(nn.Linear(2, 4, bias=False), SATanh(), nn.Linear(4, 1, bias=False))
    print("Training ...", flush=True)
    train(controller, plant)

    result = verify(controller, plant, bounds=[(-2, 2), (-2, 2)], time_limit=90, progress=True)
    print(result)
    if not result.certified:
        return 1
    folder.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(folder / "pendulum.png", dpi=130)
    result.save(folder / "pendulum.cert")
    print(f"Wrote {folder / 'pendulum.png'} and {folder / 'pendulum.cert'}")
    return 0 if load(folder / "pendulum.cert").certified else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo")))
