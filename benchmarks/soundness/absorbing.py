"""Attack global claims by an absorbing set, with loops that are linear but for a bounded network.

Each family but the first hides a fault far from the equilibrium. Every claim is saved, loaded, and simulated from
starts of all sizes, with extreme values of what is uncertain.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from verify import Plant, load, verify
from verify._search.absorbing import DESCRIPTION

FAMILIES = ("ordinary", "far equilibrium", "far orbit", "parameter past the edge")


def loop_of(family: str, seed: int):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    matrix = rng.normal(size=(n, n))
    matrix = torch.tensor(matrix / np.abs(np.linalg.eigvals(matrix)).max())
    inner, outer = torch.tensor(rng.normal(size=(n, 4))), torch.tensor(rng.normal(size=(4, n)) / 10)
    far = 10 ** rng.uniform(1, 4)
    push = {"far equilibrium": 20 * far, "far orbit": -20 * far}.get(family, 0.0)
    highest = 1.001 if family == "parameter past the edge" else 0.6

    def step(x, u, a, w):
        beyond = (x - far).clamp(0, 1) + (x + far).clamp(-1, 0)
        return a[..., None] * (x @ matrix) + u + push * beyond + w[..., None]

    ranges = {"parameters": {"a": (0.5, highest)}, "disturbances": {"w": (-0.01, 0.01)}}
    return (lambda x: torch.tanh(x @ inner.to(x)) @ outer.to(x)), step, n, ranges


def is_contradicted(result, controller, step, n: int, highest: float) -> bool:
    rng, count = np.random.default_rng(0), 512
    x = torch.tensor(rng.normal(size=(count, n)) * 10 ** rng.uniform(-2, 8, (count, 1)))
    a, w = (torch.tensor(rng.choice(ends, count)) for ends in ([0.5, highest], [-0.01, 0.01]))
    for _ in range(2000):
        w = torch.where(torch.tensor(rng.random(count) < np.linspace(0, 1, count)), -w, w)
        x = step(x, controller(x), a, w)
    low, high = result.settles_in.T
    return not ((low <= x.numpy()) & (x.numpy() <= high)).all()


def stop_at_a_region(line: str) -> None:
    if ": volume" in line:
        raise KeyboardInterrupt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=16, help="in each family")
    parser.add_argument("--time-limit", type=float, default=10)
    options, faults = parser.parse_args(), 0
    print("| Family | Loops | Global | Contradicted |\n| --- | --- | --- | --- |")
    for family in FAMILIES:
        proved = contradicted = 0
        for seed in range(options.loops):
            controller, step, n, ranges = loop_of(family, seed)
            plant = Plant(step, n, n, **ranges)
            result = verify(controller, plant, method="flow", time_limit=options.time_limit, progress=stop_at_a_region)
            if result.is_global:
                assert result.history[-1].description == DESCRIPTION
                with tempfile.TemporaryDirectory() as folder:
                    result.save(path := Path(folder) / "proof")
                    loaded = load(path)
                assert loaded.is_global
                proved += 1
                contradicted += is_contradicted(loaded, controller, step, n, ranges["parameters"]["a"][1])
        print(f"| {family} | {options.loops} | {proved} | {contradicted} |", flush=True)
        faults += contradicted
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
