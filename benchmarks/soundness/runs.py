"""The search for a trajectory that contradicts a tube, a limit or a box to settle in, and the replay of a breach."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.soundness.loops import Floats, Random
from benchmarks.soundness.systems import System
from verify import Answer, Requirement

RUNS, STEPS, ASCENTS = 192, 120, 2
# Runs that seem not to settle are repeated for so many times as long. By then their distance must shrink to this share.
LONGER, SHRUNK = 10, 0.7


@dataclass(frozen=True)
class Runs:
    """Starts (runs, n), parameters (runs, parameters) and signals (steps, runs, signals)."""

    starts: Floats
    parameters: Floats
    signals: Floats

    @torch.no_grad()
    def paths(self, system: System) -> Floats:
        return system.paths(*map(torch.from_numpy, (self.starts, self.parameters, self.signals))).numpy()


@dataclass(frozen=True)
class Limits:
    """Bounds, boxes to avoid, and an upper limit on `direction` . x + `weight` u during a span of steps, or always.

    u is the first input that the `controller` sends, held between the samples. A span may have no end.
    """

    bounds: Floats
    avoid: tuple[Floats, ...] = ()
    direction: Floats | None = None
    high: float = np.inf
    span: tuple[int, int | None] | None = None
    weight: float = 0.0
    controller: Any = None

    def options(self) -> dict[str, Any]:
        """The arguments of `reach`."""
        options = {"bounds": self.bounds if np.isfinite(self.bounds).any() else None, "avoid": list(self.avoid)}
        if self.direction is not None:
            row = torch.from_numpy(self.direction)
            quantity = (lambda x, u: x @ row + self.weight * u[..., 0]) if self.weight else lambda x: x @ row
            options["require"] = Requirement(quantity, high=self.high, steps=self.span)
        return options

    def quantity(self, paths: Floats) -> Floats:
        """The greatest value of the limited quantity on each run."""
        first, last = self.span or (0, None)
        values, end = paths @ self.direction, len(paths) if last is None else last + 1
        sent = np.zeros_like(values[:, -1])
        if self.weight:
            with torch.no_grad():
                samples = torch.from_numpy(paths[:, -1].reshape(-1, paths.shape[-1]))
                sent = self.weight * self.controller(samples).numpy().reshape(*sent.shape, -1)[..., 0]
        found = [(values[:, -1] + sent)[first:end]]
        if paths.shape[1] > 1:
            found.append((values[1:] + sent[:-1, None])[first : end - 1].reshape(-1, paths.shape[2]))
        return np.concatenate(found).max(axis=0, initial=-np.inf)

    def excess(self, paths: Floats) -> Floats:
        """How far each run breaks a limit. An undefined state breaks all."""
        found = [beyond(paths, self.bounds).max(axis=(0, 1))]
        found += [-beyond(paths, box).min(axis=(0, 1)) for box in self.avoid]
        found += [] if self.direction is None else [self.quantity(paths) - self.high]
        return np.nan_to_num(np.max(found, axis=0), nan=np.inf)


def beyond(states: Floats, box: Floats) -> Floats:
    """How far each state lies outside the box."""
    return np.maximum(box[..., 0] - states, states - box[..., 1]).max(axis=-1)


def worst_runs(system: System, rng: Random, starts: Floats, box: Floats | None, steps: int) -> Runs:
    """Runs that each push one state as far as they can at one step, and a quarter that stay as they were drawn.

    The uncertain values go to the ends of their ranges, by the gradient's sign. So do the starts, if they have a box.
    """
    count, n = starts.shape
    signals = rng.choice([-1.0, 1.0], (steps, count, system.n_signals))
    signals[:, : count // 8] = signals[:1, : count // 8]
    runs = Runs(starts.copy(), rng.uniform(-2, 2, (count, len(system.parameters))).clip(-1, 1), signals)
    times = np.where(rng.random(count) < 0.5, steps, rng.geometric(0.2, count)).clip(max=steps)
    aims = torch.from_numpy(np.eye(n)[rng.integers(n, size=count)] * rng.choice([-1, 1], (count, 1)))
    aims[: count // 4] = 0
    for _ in range(ASCENTS):
        inputs = [torch.tensor(part, requires_grad=True) for part in (runs.starts, runs.parameters, runs.signals)]
        reached = system.paths(*inputs, substeps=1)[times, -1, np.arange(count)]
        slopes = torch.autograd.grad((reached * aims).nansum(), inputs, materialize_grads=True)
        ends = (runs.starts,) * 2 if box is None else box.T, (-1.0, 1.0), (-1.0, 1.0)
        moved = [
            np.where(slope > 0, high, np.where(slope < 0, low, part.detach()))
            for part, slope, (low, high) in zip(inputs, slopes, ends, strict=True)
        ]
        runs = Runs(*moved)
    return runs


def runs_from(system: System, rng: Random, box: Floats, steps: int) -> Runs:
    """From the box's corners, faces and interior, and from the planted states in it."""
    low, high = box.T
    starts = np.clip(low + rng.uniform(-0.5, 1.5, (RUNS, len(box))) * (high - low), low, high)
    for row, suspect in enumerate(system.loop.suspects):
        starts[row, : len(suspect)] = np.clip(suspect, low[: len(suspect)], high[: len(suspect)])
    return worst_runs(system, rng, starts, box, steps)


def broken_limit(system: System, runs: Runs, paths: Floats, limits: Limits) -> str | None:
    return _named("a limit is broken", runs, limits.excess(paths) > _slack(system, paths))


def left_tube(system: System, runs: Runs, paths: Floats, tube: Floats) -> str | None:
    rows = tube[np.minimum(np.arange(len(paths)), len(tube) - 1), None]
    return _named("the tube is left", runs, ~(beyond(paths[:, -1], rows).max(axis=0) <= _slack(system, paths)))


def unsettled(system: System, runs: Runs, paths: Floats, box: Floats) -> str | None:
    """A run that ends outside the box and comes no nearer. A slow loop cannot be told from such a one."""
    rows = np.flatnonzero(_lingers(system, paths, box))[:16]
    if system.is_slow or not len(rows):
        return None
    longer = Runs(runs.starts[rows], runs.parameters[rows], np.tile(runs.signals[:, rows], (LONGER, 1, 1)))
    return _named("the loop does not settle in its box", longer, _lingers(system, longer.paths(system), box))


def _lingers(system: System, paths: Floats, box: Floats) -> np.ndarray:
    _, earlier, _, last = (beyond(part, box).max(axis=(0, 1)) for part in np.array_split(paths, 4))
    return ~(last <= np.maximum(SHRUNK * earlier, _slack(system, paths)))


def false_counterexample(system: System, answer: Answer, initial: Floats, limits: Limits) -> str | None:
    """It must start in the box, use allowed values, and break a limit when it is run again."""
    path, values = answer.counterexample, answer.counterexample_values
    names = [name for name in values if name not in system.parameters]
    scales = [1.0 if name in system.disturbances else system.noise for name in names]
    signals = np.reshape([values[name][: len(path) - 1] for name in names], (len(names), len(path) - 1)).T / scales
    runs = Runs(path[:1], np.array([[values[name] for name in system.parameters]]), signals[:, None])
    if beyond(path[0], initial) > 0 or np.abs(np.r_[runs.parameters[0], signals.ravel()]).max(initial=0) > 1:
        return "the counterexample starts outside the box, or uses a value outside its range"
    with torch.no_grad():  # a breach between the samples may be brief
        paths = system.paths(*map(torch.from_numpy, (runs.starts, runs.parameters, runs.signals)), 1024).numpy()
    return _named("the counterexample breaks no limit", runs, limits.excess(paths) < -_slack(system, paths))


def _slack(system: System, paths: Floats) -> Floats:
    return system.tolerance * (1 + np.nan_to_num(np.abs(paths), posinf=0).max(axis=(0, 1, 3)))


def _named(words: str, runs: Runs, faulty: np.ndarray) -> str | None:
    return f"{words}, from {runs.starts[faulty][0].tolist()}" if faulty.any() else None
