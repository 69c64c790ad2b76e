"""Attack the lifted method's claims under uncertainty, L2 gains, and global claims for loops with integrators.

Each loop is drawn near the edge of what is true, so many must be refused. Every claim is saved and loaded, and then
held against simulation by the loop's own PyTorch code.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_sa.functional import sa_tanh
from verify import Plant, l2_gain, load, verify

ACTIVATIONS = (torch.tanh, sa_tanh, lambda v: v.clamp(-1, 1), torch.relu)
RUNS = 256


class Loop:
    """x+ = a A x + f(x K) W + cubic x^3 + w b + switching s A x, with a parameter a, and disturbances w and s."""

    def __init__(self, seed: int, size: float, cubic: float = 0.0, switching: float = 0.0) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(1, 4))
        matrix = rng.normal(size=(n, n))
        self.A = torch.tensor(matrix / np.abs(np.linalg.eigvals(matrix)).max())
        self.K, self.W, self.b = (torch.tensor(rng.normal(size=shape)) for shape in [(n, 2), (2, n), (n,)])
        self.f, self.cubic, self.switching = ACTIVATIONS[seed % 4], cubic, switching
        self.parameters = {"a": (0.5, float(rng.uniform(0.6, 1.02)))}
        self.disturbances = {"w": (-size, size)} if size else {}
        self.disturbances |= {"s": (-1.0, 1.0)} if switching else {}
        self.plant = Plant(self.step, n, n, parameters=self.parameters, disturbances=self.disturbances)

    def controller(self, x: Tensor) -> Tensor:
        return 0.15 * self.f(x @ self.K.to(x)) @ self.W.to(x)

    def step(self, x: Tensor, u: Tensor, **values: Tensor) -> Tensor:
        gain = values["a"] + self.switching * values["s"] if self.switching else values["a"]
        following = gain[..., None] * (x @ self.A.to(x)) + u
        following = following + self.cubic * x**3 if self.cubic else following
        return following + values["w"][..., None] * self.b.to(x) if "w" in values else following

    def constants(self) -> Tensor:
        low, high = self.parameters["a"]
        return torch.tensor(self.rng.uniform(2 * low - high, 2 * high - low, RUNS).clip(low, high))


def reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "proof")
        loaded = load(path)
    assert loaded.certified, loaded.reason
    return loaded


def region(seed: int, time_limit: float, *, bound: float | None = None, **options: float) -> bool | None:
    """Whether the claim is contradicted, or None if there is none. Disturbances push outwards, or at random."""
    loop = Loop(seed, **options)
    bounds = bound and [(-bound, bound)] * loop.n
    result = verify(loop.controller, loop.plant, bounds=bounds, method="lifted", time_limit=time_limit, progress=False)
    if not result.certified:
        return None
    result, rng = reloaded(result), loop.rng
    rays, near, far = rng.normal(size=(RUNS, loop.n)), np.zeros(RUNS), 10 ** rng.uniform(0, 6, RUNS)
    for _ in range(60):
        inside = result.contains(rays * (middle := (near + far) / 2)[:, None])
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    x, a, peaks = torch.tensor(rays * near[:, None]), loop.constants(), []
    for _ in range(4000):
        drawn = {name: torch.tensor(rng.choice(ends, RUNS)) for name, ends in loop.disturbances.items()}
        x, other = (
            loop.step(x, loop.controller(x), a=a, **{k: sign * v for k, v in drawn.items()}) for sign in (1, -1)
        )
        x = torch.where(((other.norm(dim=1) > x.norm(dim=1)) & (torch.arange(RUNS) % 4 > 0))[:, None], other, x)
        if not ((result.bounds[:, 0] <= x.numpy()) & (x.numpy() <= result.bounds[:, 1])).all():
            return True
        peaks.append((x.abs().numpy() - result.settles_in[:, 1]).max())
    return not max(peaks[3000:]) <= max(0.9 * max(peaks[1000:2000]), 1e-12)


def gain(seed: int, time_limit: float, **options: float) -> bool | None:
    """Gradient ascent on the ratio of the energies, from sinusoids of all frequencies and sizes."""
    loop = Loop(seed, **options)
    result = l2_gain(loop.controller, loop.plant, ["x1", "u1"], time_limit=time_limit, progress=False)
    if not result.certified:
        return None
    bound, a, size = reloaded(result).bound, loop.constants(), options["size"]
    phases = torch.outer(torch.arange(200.0), torch.linspace(0, np.pi, RUNS)).double()
    signal = phases.cos() * torch.tensor(10 ** loop.rng.uniform(-3, 1, RUNS)) * size
    for _ in range(6):
        signal = signal.detach().clamp(-size, size).requires_grad_()
        x, energy = torch.zeros(RUNS, loop.n).double(), torch.zeros(RUNS).double()
        for w in signal:
            u = loop.controller(x)
            x, energy = loop.step(x, u, a=a, w=w), energy + x[:, 0] ** 2 + u[:, 0] ** 2
        if not (energy <= bound**2 * (signal**2).sum(dim=0)).all():
            return True
        (slope,) = torch.autograd.grad(energy.sum(), signal)
        signal = slope * signal.norm(dim=0) / slope.norm(dim=0).clamp(1e-300)
    return False


def integrators(seed: int, time_limit: float, *, leak: float = 0.0) -> bool | None:
    """A saturated double integrator has orbits unless k2 > 1.5 k1. With a leak above 0 it diverges from afar."""
    rng, f = np.random.default_rng(seed), ACTIVATIONS[seed % 3]
    first = rng.uniform(0.05, 1)
    second = first * rng.uniform(1.3, 1.8)

    def step(x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([x[..., 0] + x[..., 1], (1 + leak) * x[..., 1] + u[..., 0]], -1)

    def controller(x: Tensor) -> Tensor:
        return -f(first * x[..., :1] + second * x[..., 1:])

    def stop_at_the_next_program(line: str) -> None:
        if "and neurons" in line or "a first region" in line:
            raise KeyboardInterrupt

    options = {"method": "lifted", "time_limit": time_limit, "progress": stop_at_the_next_program}
    if not (result := verify(controller, Plant(step, 2, 1), **options)).is_global:
        return None
    result, x = reloaded(result), torch.tensor(rng.normal(size=(RUNS, 2)) * 10 ** rng.uniform(-2, 3, (RUNS, 1)))
    falls = result.lyapunov(step(x, controller(x))) < result.lyapunov(x)
    return bool(leak > 0 or second <= 1.5 * first or not falls.all())


FAMILIES: dict[str, Callable[[int, float], bool | None]] = {
    "a parameter near the edge": partial(region, size=0.0),
    "a gain that switches": partial(region, size=0.0, switching=0.15),
    "a disturbance, globally": partial(region, size=0.1),
    "a disturbance, on a region": partial(region, size=0.02, cubic=0.3, bound=1.0),
    "L2 gain, large disturbances": partial(gain, size=100.0),
    "L2 gain, on an ellipsoid": partial(gain, size=0.02, cubic=0.3),
    "double integrator near the edge": integrators,
    "double integrator, unstable by rounding": partial(integrators, leak=2.0**-52),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=16, help="in each family")
    parser.add_argument("--time-limit", type=float, default=10)
    options, faults = parser.parse_args(), 0
    print("| Family | Loops | Certified | Contradicted |\n| --- | --- | --- | --- |")
    for name, attack in FAMILIES.items():
        verdicts = [attack(seed, options.time_limit) for seed in range(options.loops)]
        print(
            f"| {name} | {len(verdicts)} | {len(verdicts) - verdicts.count(None)} | {verdicts.count(True)} |",
            flush=True,
        )
        faults += verdicts.count(True)
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
