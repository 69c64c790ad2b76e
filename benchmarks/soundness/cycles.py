"""Ask `reach` about seeded random loops that cycle, switch or count, and try to contradict every answer.

    python -m benchmarks.soundness.cycles [--loops 12] [--first 0] [--time-limit 10]

Two in three questions are for ever, mostly with `converge=False`, and the others for a horizon. One limit lies just
beyond or just short of the furthest simulated state. Every answer is saved, loaded, and held against new simulations
of the user's own code, in its own type. The exit status is 1 if one is contradicted, or if under half are decided.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.measuring import print_row, print_table_head
from verify import Plant, Requirement, load, reach

RUNS, STEPS = 512, 900
# Simulation rounds, and the claims are for real arithmetic.
SLACK = 1e-9


class Relay(nn.Module):
    """With hysteresis, and with three levels if it `reverses`."""

    n_states = 1

    def __init__(self, band: float, level: float, reverses: bool) -> None:
        super().__init__()
        self.band, self.level, self.low = band, level, -level * reverses

    def forward(self, x: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        error = x[..., :1]
        held = torch.where(error.abs() < self.band / 4, 0.0, held) if self.low else held
        held = torch.where(error < -self.band, self.level, torch.where(error > self.band, self.low, held))
        return held, held


class TwoRates(nn.Module):
    n_states = 2

    def __init__(self, period: int, gain: float, wraps: bool) -> None:
        super().__init__()
        self.period, self.gain, self.wraps = period, gain, wraps

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        tick = state[..., :1]
        held = torch.where(tick == 0, -self.gain * x[..., :1], state[..., 1:])
        tick = (tick + 1) % self.period if self.wraps else torch.where(tick >= self.period - 1, 0.0, tick + 1)
        return held - x[..., 1:], torch.cat([tick, held], -1)


@dataclass
class Loop:
    """`step` takes the plant's states, the input and a disturbance. `initial` has the plant's states alone."""

    controller: Any
    step: Any
    initial: np.ndarray
    precision: str | None = None


def relay(rng: np.random.Generator) -> Loop:
    lag, leak, level = rng.uniform(0.1, 0.6), rng.uniform(0.02, 0.2), float(rng.choice([1, 0.5, 0.7]))

    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        first = x[..., 0] + lag * (x[..., 1] - x[..., 0])
        return torch.stack([first, x[..., 1] + leak * (3 * u[..., 0] - 0.6 - x[..., 1] + w)], -1)

    return Loop(Relay(rng.uniform(0.05, 0.3), level, rng.random() < 0.5), step, rng.uniform(0, 0.5, (2, 2)) * [-1, 1])


def two_rates(rng: np.random.Generator) -> Loop:
    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        speed = x[..., 1] + 0.3 * (u[..., 0].clamp(-1, 1) + 0.2 * x[..., 0].sin() + w)
        return torch.stack([x[..., 0] + 0.1 * x[..., 1], speed], -1)

    controller = TwoRates(int(rng.integers(2, 11)), rng.uniform(0.6, 1.2), rng.random() < 0.5)
    return Loop(controller, step, rng.uniform(0, 0.8, (2, 2)) * [-1, 1])


def limit_cycle(rng: np.random.Generator) -> Loop:
    damping, h = rng.uniform(0.3, 1), rng.uniform(0.1, 0.2)

    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        speed = x[..., 1] + h * (u[..., 0] - x[..., 0] + w)
        return torch.stack([x[..., 0] + h * speed, speed], -1)

    def controller(x: Tensor) -> Tensor:
        return damping * (1 - x[..., :1] ** 2) * x[..., 1:]

    return Loop(controller, step, rng.uniform(0.5, 1.5, (2, 1)) + rng.uniform(0, 0.2, (2, 2)) * [-1, 1])


def reset(rng: np.random.Generator) -> Loop:
    """A state that leaks and fires. Each firing kicks a second one."""
    leak, drop, kick = rng.uniform(0.05, 0.3), rng.uniform(0.3, 2), rng.normal()

    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        charge = x[..., 0] + leak * (2 - x[..., 0] + 0.1 * x[..., 1].tanh() + w)
        return torch.stack([charge - drop * u[..., 0], 0.8 * x[..., 1] + kick * u[..., 0]], -1)

    return Loop(lambda x: (x[..., :1] > 1).to(x.dtype), step, rng.uniform(0, 0.7, (2, 2)) * [-1, 1])


def trap(rng: np.random.Generator) -> Loop:
    """A very thin slab, which the initial box meets, throws the state far away. Simulation is shown where it is."""
    width = 10 ** rng.uniform(-12, -4)

    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        thrown = torch.where((x[..., 0] - 0.25).abs() < width, 3.0, 0.0)
        return torch.stack([0.8 * x[..., 0] + u[..., 0] + 0.1 * w, 0.5 * x[..., 1] + thrown], -1)

    return Loop(lambda x: -0.02 * x[..., :1].sign(), step, np.array([[-0.25, 0.75], [-0.5, 0.5]]))


def wall(rng: np.random.Generator) -> Loop:
    """It bounces on its way to an equilibrium, and is asked to converge. In some, a fast hit sticks to the wall."""
    place, bounce, sticks = rng.uniform(0.1, 0.3), rng.uniform(0, 0.9), rng.uniform(0.4, 1)

    def step(x: Tensor, u: Tensor, w: Tensor) -> Tensor:
        speed = x[..., 1] + 0.2 * (u[..., 0] + 0.1 * w)
        free = x[..., 0] + 0.2 * speed
        moved = torch.stack([free.clamp(min=-place), torch.where(free < -place, -bounce * speed, speed)], -1)
        is_stuck = (x[..., :1] < 0.1 - place) & (x[..., 1:] < -sticks)
        return torch.where(is_stuck, 0.5 * x + 0.5 * x.new_tensor([-1.0, -2.0]), moved)

    return Loop(lambda x: -x[..., :1] - 0.6 * x[..., 1:], step, np.array([[0.5, 1.0], [-0.2, 0.2]]))


FAMILIES = {
    "relay": relay,
    "two rates": two_rates,
    "limit cycle": limit_cycle,
    "reset": reset,
    "trap": trap,
    "wall": wall,
}


def simulated(loop: Loop, starts: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
    """The loop's states, of shape (steps + 1, runs, states)."""
    x, dtype = torch.tensor(starts[:, :2]), torch.float32 if loop.precision else torch.float64
    memory = torch.zeros(len(x), getattr(loop.controller, "n_states", 0), dtype=dtype)
    path = [torch.cat([x, memory], -1)]
    for w in torch.tensor(disturbances):
        u, memory = loop.controller(x.to(dtype), memory) if memory.numel() else (loop.controller(x.to(dtype)), memory)
        x = loop.step(x, u.double(), w)
        path.append(torch.cat([x, memory], -1))
    return torch.stack(path).numpy()


def runs(loop: Loop, rng: np.random.Generator, box: np.ndarray, size: float, steps: int) -> np.ndarray:
    """From the centre, the faces and within, under extreme disturbances that switch at every rate."""
    shares = np.r_[[[0.5, 0.5]], np.clip(rng.uniform(-0.3, 1.3, (RUNS - 1, 2)), 0, 1)]
    switches = rng.random((steps, RUNS)) < 10 ** rng.uniform(-3, -0.3, RUNS)
    signs = (-1.0) ** (switches.cumsum(axis=0) + np.arange(RUNS))
    return simulated(loop, box[:2, 0] + shares * np.ptp(box[:2], axis=1), size * signs)


def beyond(states: np.ndarray, box: np.ndarray) -> bool:
    return not ((box[..., 0] - SLACK <= states) & (states <= box[..., 1] + SLACK)).all()


def trial(family: str, seed: int, time_limit: float) -> dict[str, Any]:
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    loop, size = FAMILIES[family](rng), float(rng.choice([0, 0.02]))
    loop.precision, steps = "float32" if rng.random() < 0.3 else None, None if seed % 3 else int(rng.choice([60, 500]))
    first, side = int(rng.choice([0, 0, 40])) * (family != "trap"), 1 if family == "trap" else int(rng.integers(2))
    values = runs(loop, rng, loop.initial, size, steps or STEPS)[first:, :, side]
    high = values.max() + rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-2, -0.5) * (np.ptp(values) + 0.1)
    if size:
        plant = Plant(loop.step, 2, 1, disturbances={"w": (-size, size)})
    else:
        plant = Plant(lambda x, u: loop.step(x, u, 0.0), 2, 1)
    limit = Requirement(f"x{side + 1}", high=high, steps=(first, None))
    options = {"steps": steps, "precision": loop.precision, "time_limit": time_limit, "progress": False}
    answer = reach(loop.controller, plant, loop.initial, require=limit, converge=family == "wall", **options)

    is_false, faults = bool(values.max() > high), []
    if answer.box is not None or answer.counterexample is not None:
        with tempfile.TemporaryDirectory() as folder:
            answer.save(path := Path(folder) / "loop.cert")
            twin = load(path)
        faults += ["it does not load"] * (not np.array_equal(twin.box, answer.box))
        answer = twin
    if answer.box is not None:
        paths = runs(loop, rng, answer.box, size, steps or STEPS)
        tube = answer.tube[np.minimum(np.arange(len(paths)), len(answer.tube) - 1), None]
        faults += ["a false claim is certified"] * (is_false and answer.certified)
        faults += ["a run breaks the limit"] * bool(paths[first:, :, side].max() > high + SLACK)
        faults += ["a run leaves the tube"] * beyond(paths, tube)
        faults += ["a run does not settle"] * (not steps and beyond(paths[-100:], answer.settles_in))
    if (found := answer.counterexample) is not None:
        pushes = answer.counterexample_values.get("w", np.zeros(len(found)))[: len(found) - 1, None]
        faults += ["the counterexample keeps the limit"] * bool(simulated(loop, found[:1], pushes)[-1, 0, side] <= high)
    for fault in faults:
        print(f"Seed {seed} ({family}): CONTRADICTED: {fault}")
    return {
        "Loops": True,
        "False by design": is_false,
        "Certified": answer.certified,
        "A smaller box": answer.box is not None and not answer.certified,
        "Refuted": found is not None,
        "Contradicted": bool(faults),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--loops", type=int, default=12, help="in each family")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=10)
    options, every = parser.parse_args(), []
    for family in FAMILIES:
        results = [trial(family, options.first + seed, options.time_limit) for seed in range(options.loops)]
        if not every:
            print_table_head("Family", *results[0])
        print_row(family, *(sum(result[title] for result in results) for title in results[0]))
        every += results
    decided = sum(result["Certified"] or result["Refuted"] for result in every)
    raise SystemExit(any(result["Contradicted"] for result in every) or 2 * decided < len(every))


if __name__ == "__main__":
    main()
