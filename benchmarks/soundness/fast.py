"""Attack the tubes and ultimate bounds of fast, noisy loops, which a terminal set by small gain mostly proves.

    python -m benchmarks.soundness.fast [--loops 48] [--first 0] [--time-limit 6]

Each answer is saved and loaded. Its attack starts at corners of the box, takes the parameter at an end of its range,
and gives the wind and the noise the signs that push one state furthest at one step in the linearised loop. The exit
status is 1 if an answer is contradicted, or if under half of the loops get a terminal set by small gain. Two loops in
five are followed in long leaps.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor, nn

from benchmarks.measuring import print_row, print_table_head
from verify import Answer, Plant, load, reach
from verify._check.flow.certificate import Settings
from verify._search.flow.accuracy import Trial
from verify._search.flow.dynamics import Dynamics

SCHEMES, RUNS, TIME_CONSTANTS, SLACK = ("euler", "rk4", "exact"), 96, 14, 1e-6


@dataclass
class FastLoop:
    """A plant with a product, a sine, an unknown gain and wind, under a network that is near its LQR gain."""

    controller: nn.Module
    matrices: list[Tensor]
    dt: float
    scheme: str
    noise: float
    precision: str | None

    @classmethod
    def of(cls, seed: int) -> "FastLoop":
        rng = np.random.default_rng([seed, 4])
        n, kind = int(rng.integers(1, 6)), (nn.Tanh, nn.Hardtanh, nn.Softsign, nn.ELU)[seed % 4]
        a, b = rng.normal(size=(n, n)) * 2 - 3 * np.eye(n), rng.normal(size=(n, 1)) * 4
        gain, inner = b.T @ solve_continuous_are(a, b, np.eye(n), np.eye(1)), rng.normal(size=(8, n)) * 2
        layers = nn.Linear(n, 8, bias=False), nn.Linear(8, 1, bias=False)
        layers[0].weight.data, layers[1].weight.data = torch.tensor(inner), torch.tensor(-gain @ np.linalg.pinv(inner))
        precision = "float32" if rng.random() < 0.4 else None
        controller = nn.Sequential(layers[0], kind(), layers[1]).to(torch.float32 if precision else torch.float64)
        pushes = rng.normal(size=(4, n)) * [[1], [1], [10 ** rng.uniform(-1.5, -0.3)], [0.05]]
        matrices = [torch.tensor(each) for each in (a, b, *pushes)]
        return cls(controller, matrices, 10 ** rng.uniform(-2.7, -1.3), SCHEMES[seed % 3], 0.01, precision)

    def rates(self, x: Tensor, u: Tensor, p: Tensor, w: Tensor) -> Tensor:
        (a, b, bend, wave, wind, load), first, p = self.matrices, x[..., :1], p[..., None]
        terms = bend * first * x[..., -1:] + wave * (torch.sin(2 * first) - 2 * first) + wind * w[..., None] + load * p
        return x @ a.T + (1 + 0.1 * p) * (u @ b.T) + terms

    def plant(self) -> Plant:
        ranges = {"parameters": {"p": (-1, 1)}, "disturbances": {"w": (-1, 1)}, "noise": self.noise}
        return Plant(self.rates, len(self.matrices[0]), 1, dt=self.dt, discretisation=self.scheme, **ranges)

    def step(self, x: Tensor, p: Tensor, signals: Tensor) -> list[Tensor]:
        """The states on the way to the next sample. `signals` has the wind and then the noise."""
        measured = x + self.noise * signals[..., 1:]
        u, w = self.controller(measured.float() if self.precision else measured).double(), signals[..., 0]
        if self.scheme == "euler":
            return [x + self.dt * self.rates(x, u, p, w)]
        count, way = int(np.ceil(self.dt / 0.004)) if self.scheme == "exact" else 1, [x]
        for _ in range(count):
            x, h = way[-1], self.dt / count
            second = self.rates(x + h / 2 * (first := self.rates(x, u, p, w)), u, p, w)
            third = self.rates(x + h / 2 * second, u, p, w)
            way.append(x + h / 6 * (first + 2 * (second + third) + self.rates(x + h * third, u, p, w)))
        return way[1:]


def attack(loop: FastLoop, answer: Answer, rng: np.random.Generator) -> tuple[str | None, float]:
    """A fault, and the least ratio of a width of `settles_in` to the width that is reached."""
    n, point = len(answer.box), (torch.zeros(len(answer.box)).double(), torch.zeros(len(answer.box) + 1).double())
    slopes = torch.autograd.functional.jacobian(lambda x, v: loop.step(x, torch.zeros(()), v)[-1], point)
    matrix, inputs = (each.numpy() for each in slopes)
    steps = int(TIME_CONSTANTS * 1.2 / (1 - np.abs(np.linalg.eigvals(matrix)).max())) + 20
    aims, is_late = np.eye(n)[np.arange(RUNS) % n] * rng.choice([-1, 1], (RUNS, 1)), np.arange(RUNS) < RUNS / 2
    times, signals = np.where(is_late, steps, rng.integers(1, steps // 8 + 2, RUNS)), np.ones((steps, RUNS, n + 1))
    for now in reversed(range(steps)):
        signals[now] = np.where(aims @ inputs > 0, 1, -1)
        aims = np.where((now < times)[:, None], aims @ matrix, aims)
    x, p = torch.tensor(np.where(aims > 0, *answer.box.T[::-1])), torch.tensor(rng.choice([-1.0, 1.0], RUNS))
    with torch.no_grad():
        for now, signal in enumerate(torch.tensor(signals), 1):
            x = (way := loop.step(x, p, signal))[-1]
            if _is_beyond(x, answer.tube[min(now, len(answer.tube) - 1)]):
                return f"the tube is left at step {now}", np.inf
    ratio = float((np.ptp(answer.settles_in, axis=1) / np.ptp(x.numpy(), axis=0)).min())
    return "the loop ends outside settles_in" if _is_beyond(torch.cat(way), answer.settles_in) else None, ratio


def _is_beyond(states: Tensor, box: np.ndarray) -> bool:
    return not ((box[:, 0] - SLACK <= states.numpy()) & (states.numpy() <= box[:, 1] + SLACK)).all()


@contextmanager
def with_long_leaps() -> Iterator[None]:
    """The search leaps much further than would pay, and keeps so few generators that most go into the ellipsoid."""
    settings = Dynamics.settings

    def coarse(dynamics: Dynamics, longest: float = 0) -> Settings:
        return replace(settings(dynamics, longest), generators=6 * len(dynamics.centre), ellipsoid=True, leap=0.3)

    with patch.object(Dynamics, "settings", coarse), patch.object(Trial, "finer_settings", return_value=None):
        yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--loops", type=int, default=48)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=6)
    options, found = parser.parse_args(), {scheme: [] for scheme in SCHEMES}
    for seed in range(options.first, options.first + options.loops):
        loop, rng = FastLoop.of(seed), np.random.default_rng([seed, 5])
        box = 10 ** rng.uniform(-1.7, -0.7) * np.tile([-1, 1], (len(loop.matrices[0]), 1))
        leaps = with_long_leaps() if seed % 5 < 2 else nullcontext()
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder, leaps:
            limits = {"precision": loop.precision, "time_limit": options.time_limit, "progress": False}
            if (answer := reach(loop.controller, loop.plant(), box, **limits)).box is None:
                found[loop.scheme].append((False, False, False, np.inf))
                continue
            answer.save(path := Path(folder) / "proof")
            loaded, is_by_small_gain = load(path), '"small_gain"' in path.read_text()
        fault, ratio = attack(loop, loaded, rng) if np.array_equal(loaded.box, answer.box) else (loaded.reason, np.inf)
        if fault:
            print(f"Seed {seed}: {fault}", flush=True)
        found[loop.scheme].append((True, is_by_small_gain, bool(fault), ratio))
    print_table_head("Discretisation", "Loops", "With a box", "By small gain", "Contradicted", "Tightest settles_in")
    for scheme, rows in found.items():
        *counts, ratios = zip(*rows, strict=True) if rows else ((), (), (), (np.inf,))
        print_row(scheme, len(rows), *map(sum, counts), f"{min(ratios):.3f}")
    rows = [row for each in found.values() for row in each]
    raise SystemExit(any(row[2] for row in rows) or 2 * sum(row[1] for row in rows) < len(rows))


if __name__ == "__main__":
    main()
