"""Attack each figure of `margins` at its very edge, by a simulation that shares no code with the library.

Every proof is saved and loaded first. The disk meets all-pass filters of exactly its size, and an adversary that saves
up its energy and spends it at once. To show that the attacks bite, each is also run on a margin that is overstated.
"""

import argparse
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from verify import Plant, Requirement, load, margins

FAMILIES = ("global", "saturated", "bent plant", "two inputs", "parameter", "trimmed", "disturbed", "cancelling")
FIGURES = ("gain", "delay", "disk", "local disk", "tolerance")
RUNS, STEPS = 512, 1500


@dataclass
class Loop:
    """x+ = p A x + B sat(u - trim) + a bend + w, with u = trim + a network of x that is 0 at 0."""

    family: str
    seed: int

    def __post_init__(self) -> None:
        rng, family = np.random.default_rng([FAMILIES.index(self.family), self.seed]), self.family
        self.n, self.m = n, m = int(rng.integers(1, 4)) + (family == "two inputs"), 1 + (family == "two inputs")
        a, b = rng.normal(size=(n, n)), rng.normal(size=(n, m))
        a *= (0.8 if family == "global" else rng.uniform(0.8, 1.1)) / np.abs(np.linalg.eigvals(a)).max()
        cost = np.eye(n)
        for _ in range(200):
            gain = np.linalg.solve(np.eye(m) + b.T @ cost @ b, b.T @ cost @ a)
            cost = np.eye(n) + a.T @ cost @ (a - b @ gain)
        inner, bias = rng.normal(size=(n, n + 2)), rng.normal(size=n + 2) * 0.3 * (family != "global")
        outer = -np.linalg.pinv(inner / np.cosh(bias) ** 2) @ gain.T
        self.a, self.b, self.inner, self.bias, self.outer = map(torch.tensor, (a, b, inner, bias, outer))
        self.radius, self.trim = 10 ** rng.uniform(-1.3, -0.6), float(family == "trimmed") * 0.05
        self.saturation = self.radius * np.abs(gain).sum() if family == "saturated" else 1e3
        self.bound = np.inf if family == "global" else self.radius * rng.uniform(3, 8)
        self.most_sent = np.inf if family == "global" else self.trim + self.radius * np.abs(gain).sum() * 4
        self.spread = 0.03 * (family == "parameter"), 0.03 * self.radius * (family == "disturbed")

    def controller(self, x):
        return self.trim + (
            torch.tanh(x @ self.inner.to(x) + self.bias.to(x)) - self.bias.to(x).tanh()
        ) @ self.outer.to(x)

    def step(self, x, u, p=None, w=None):
        pushed = (u - self.trim).clamp(-self.saturation, self.saturation) @ self.b.to(x).T
        if self.family == "bent plant":
            pushed = pushed * torch.cos(x[..., :1]) + 0.5 * x * torch.sin(x[..., -1:])
        if self.family == "cancelling":  # sectors allow these no disk from the whole box
            pushed = pushed + self.radius * (torch.tanh(x / self.radius) - torch.tanh(1.01 * x / self.radius))
        free = x @ self.a.to(x).T
        return (free if p is None else p[..., None] * free) + pushed + (0 if w is None else w[..., None])

    def margins(self, time_limit):
        ranges = {"parameters": {"p": (0.97, 1.03)}} if self.spread[0] else {}
        ranges |= {"disturbances": {"w": (-self.spread[1], self.spread[1])}} if self.spread[1] else {}
        question = {"initial": [(-self.radius, self.radius)] * self.n, "bounds": [(-self.bound, self.bound)] * self.n}
        question = {} if self.family == "global" else question | {"require": Requirement("u1", high=self.most_sent)}
        plant = Plant(self.step, self.n, self.m, **ranges)
        return margins(self.controller, plant, time_limit=time_limit, progress=False, **question)

    def fails(self, actuator, tolerance=1.0, radius=None):
        """Whether some trajectory breaks a limit or, with no disturbance, does not come to rest."""
        rng = np.random.default_rng(0)
        sizes = 10 ** rng.uniform(-2, 3, (RUNS, 1)) if self.family == "global" else radius or self.radius
        x = torch.tensor(sizes * rng.choice([-1.0, 1.0], (RUNS, self.n)))
        p, w = (torch.tensor(tolerance * half * rng.choice([-1.0, 1.0], RUNS)) for half in self.spread)
        motion = np.zeros((2, RUNS))
        for k in range(STEPS):
            u = self.controller(x)
            if not ((x.abs() <= min(self.bound, 1e12)).all() and (u[:, 0] <= self.most_sent).all()):
                return True
            w = torch.where(torch.tensor(rng.random(RUNS) < np.linspace(0, 1, RUNS)), -w, w)
            before, x = x, self.step(x, torch.tensor(actuator(u.numpy())), 1 + p, w)
            if (window := 4 * k // STEPS - 2) >= 0:
                motion[window] = np.maximum(motion[window], (x - before).abs().amax(dim=1).numpy())
        is_elsewhere = (x.abs().amax(dim=1).numpy() > 1e-3) & (motion[1] < 1e-12) & (not self.trim)
        return not self.spread[1] and bool((is_elsewhere | (motion[1] > 0.99 * motion[0] + 1e-9)).any())

    def breaks(self, figure, value):
        rng, shape = np.random.default_rng(1), (RUNS, self.m)
        if figure == "gain":
            factors = np.where(rng.random(shape) < 0.7, rng.choice(value, shape), rng.uniform(*value, shape))
            return self.fails(lambda u: factors * u)
        if figure == "delay":
            return any(self.fails(delayed(steps, shape)) for steps in range(value + 1))
        if figure in ("disk", "local disk"):
            size, radius = value if figure == "local disk" else (value, None)
            return any(self.fails(attack(size, self.trim, rng, shape), 1.0, radius) for attack in (all_pass, bursts))
        return self.fails(lambda u: u, value)


def delayed(steps, shape):
    waiting = [np.zeros(shape)] * steps

    def actuator(u):
        waiting.append(u)
        return waiting.pop(0)

    return actuator


def all_pass(size, trim, rng, shape):
    """w = +-size (c + 1/z) / (1 + c/z) applied to u + w / 2, whose gain is `size` at every frequency.

    At c = 1 that is a constant. Any other c keeps clear of 1, where the filter's own decay would outlast the run.
    """
    c, signed, state = 0.95 * np.cos(rng.uniform(0, np.pi, shape)), size * rng.choice([-1, 1], shape), np.zeros(shape)
    c[: len(c) // 8] = 1

    def actuator(u):
        mean = (u - trim + signed * state / 2) / (1 - signed * c / 2)
        passed = c * mean + state
        state[:] = mean - c * passed
        return u + signed * passed

    return actuator


def bursts(size, trim, rng, shape):
    """At random steps, the largest w either way that keeps the sum of w^2 within size^2 times that of (u + w / 2)^2."""
    saved, chance = np.zeros(shape), 10 ** rng.uniform(-1.3, 0, shape)

    def actuator(u):
        d, a = u - trim, 1 - size**2 / 4
        middle = size**2 * d / (2 * a)
        half = np.sqrt(middle**2 + (np.maximum(saved, 0) + (size * d) ** 2) / a)
        w = (middle + half * rng.choice([-1, 1], shape)) * (rng.random(shape) < chance)
        saved[:] += (size * (d + w / 2)) ** 2 - w**2
        return u + w

    return actuator


def overstated(figure, value):
    if figure == "gain":
        return value[0] / 1.2, value[1] * 1.2
    if figure == "local disk":
        return min(1.5 * value[0], 1.99), value[1]
    return {"delay": value + 1, "disk": min(1.5 * value, 1.99), "tolerance": 1.5 * value}[figure]


def attacked(family, seed, time_limit):
    """For each figure that is proved, whether it is contradicted, and whether an overstated one would be."""
    loop = Loop(family, seed)
    found = loop.margins(time_limit)
    with tempfile.TemporaryDirectory() as folder:
        for proof in found.proofs.values():
            proof.save(path := Path(folder) / "proof")
            assert load(path).certified
    proved = {figure: value for figure in FIGURES if (value := getattr(found, figure, None)) is not None}
    if local := found.proofs.get("local disk"):
        proved["local disk"] = local.size, float(local.initial.max())
    return {
        name: (loop.breaks(name, value), loop.breaks(name, overstated(name, value))) for name, value in proved.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=8, help="in each family")
    parser.add_argument("--time-limit", type=float, default=20)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES)
    options, faults = parser.parse_args(), 0
    print(f"| Family | Loops | Proved: {', '.join(FIGURES)} | Contradicted | Contradicted if overstated |")
    print("| --- " * 5 + "|")
    for family in options.only:
        counts = Counter[str]()
        for seed in range(options.loops):
            for figure, (is_false, bites) in attacked(family, seed, options.time_limit).items():
                counts.update({figure: 1, "false": int(is_false), "bites": int(bites)})
                if is_false:
                    print(f"CONTRADICTED: {figure}, for {family!r} with the seed {seed}")
        proved = ", ".join(str(counts[figure]) for figure in FIGURES)
        print(f"| {family} | {options.loops} | {proved} | {counts['false']} | {counts['bites']} |", flush=True)
        faults += counts["false"]
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
