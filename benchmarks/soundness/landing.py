"""Attack proofs whose tubes end in a region of the lifted method.

    python -m benchmarks.soundness.landing [--loops 4] [--time-limit 10] [--states N]

Every kink lies on the equilibrium, and each family but the first hides a fault. Flow's own search for a core is
switched off and an early region is taken, so that small loops land too. With `--states` all runs as usual.
Every claim is saved, loaded and simulated.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

from verify import Plant, Requirement, load, reach, verify
from verify._search.flow import landing
from verify._search.flow.terminal import CoreSearch
from verify._search.flow.tuning import TUNING
from verify._work import SECOND

FAMILIES = ("ordinary", "trap", "limit near the equilibrium", "parameter", "disturbance")
STARTS, STEPS, BOUND = 4096, 400, 3.0


class Loop:
    def __init__(self, family: str, seed: int, n: int | None) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = n or int(rng.integers(2, 4))
        self.turn, self.inner, self.outer = (torch.tensor(np.linalg.qr(rng.normal(size=(n, n)))[0]) for _ in range(3))
        self.trap = rng.uniform(0.3, 1.5) if family == "trap" else None
        self.spread, self.push = 0.02 * (family == "parameter"), 0.002 * (family == "disturbance")
        # It begins once the start is left behind, and about when the slowest run has come to keep it.
        self.late = (int(rng.integers(10, 40)), rng.uniform(0.005, 0.05)) if family.startswith("limit") else None
        self.initial = rng.uniform(-0.6, 0.6, (n, 1)) + np.array([-0.05, 0.05])

    def controller(self, x):
        return torch.abs(x @ self.inner.to(x)) @ self.outer.to(x)

    def step(self, x, u, a=None, w=None):
        first = 0.1 * x[..., :1] ** 2 + (0 if w is None else w[..., None])
        if self.trap:
            first = first + 40 * (x[..., :1] - self.trap).clamp(0, 0.1)
        later = 0.8 * x @ self.turn.to(x) + 0.17 * u + torch.cat([first, 0 * x[..., 1:]], -1)
        return later if a is None else later + a[..., None] * x

    def plant(self) -> Plant:
        parameters = {"a": (-self.spread, self.spread)} if self.spread else {}
        disturbances = {"w": (-self.push, self.push)} if self.push else {}
        return Plant(self.step, self.n, self.n, parameters=parameters, disturbances=disturbances)

    def paths(self, starts: np.ndarray) -> np.ndarray:
        def extreme(size: float) -> torch.Tensor:
            return torch.tensor(self.rng.choice([-size, size], len(starts)))

        path, a, w = [torch.tensor(starts)], extreme(self.spread), extreme(self.push)
        for _ in range(STEPS):
            w = torch.where(torch.arange(len(w)) % 2 == 0, w, extreme(self.push))
            path.append(self.step(path[-1], self.controller(path[-1]), a, w))
        return torch.stack(path).numpy()

    def draw(self, box: np.ndarray) -> np.ndarray:
        return box[:, 0] + self.rng.uniform(-0.2, 1.2, (STARTS, self.n)).clip(0, 1) * np.ptp(box, axis=1)


def is_within(states: np.ndarray, boxes: np.ndarray, slack: float = 1e-9) -> bool:
    return bool(((boxes[..., 0] - slack <= states) & (states <= boxes[..., 1] + slack)).all())


def reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "proof")
        return load(path)


def attack_reach(loop: Loop, bounds: np.ndarray, time_limit: float) -> bool | None:
    """Whether simulation contradicts the answer, or None if no tube landed."""
    late = loop.late and Requirement("x1", high=loop.late[1], steps=(loop.late[0], None))
    answer = reach(
        loop.controller, loop.plant(), loop.initial, bounds=bounds, require=late, time_limit=time_limit, progress=False
    )
    if answer.box is None or not answer._checked.certificate.core.region:
        return None
    answer = reloaded(answer)
    paths = loop.paths(loop.draw(answer.box))
    tube = answer.tube[np.minimum(np.arange(len(paths)), len(answer.tube) - 1), None]
    is_late_kept = not loop.late or paths[loop.late[0] :, :, 0].max() <= loop.late[1]
    settles = is_within(paths[-1], answer.settles_in, 1e-3)
    return not (is_within(paths, tube) and is_within(paths, bounds) and is_late_kept and settles)


def attack_region(loop: Loop, bounds: np.ndarray, time_limit: float) -> bool | None:
    result = verify(loop.controller, loop.plant(), bounds=bounds, time_limit=time_limit, progress=False)
    if not (result.certified and getattr(result.history[-1]._checked.region, "inner", None)):
        return None
    result, starts = reloaded(result), loop.draw(result.history[-1]._checked.region.extent)
    paths = loop.paths(starts[result.contains(starts)])
    return not (is_within(paths, bounds) and is_within(paths[-1], result.settles_in, 1e-3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=4, help="in each family")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--states", type=int)
    options, faults = parser.parse_args(), 0
    step = CoreSearch.step if options.states else lambda self: setattr(self, "is_finished", True)
    tuning = TUNING if options.states else replace(TUNING, landing_work=(SECOND, SECOND))
    print("| Family | Questions | Landed | Contradicted |\n| --- | --- | --- | --- |")
    for index, family in enumerate(FAMILIES):
        verdicts = []
        for seed in range(options.loops):
            loop = Loop(family, len(FAMILIES) * seed + index, options.states)
            bounds = np.tile([-BOUND, BOUND], (loop.n, 1))
            attacks = [attack_reach] if loop.late else [attack_reach, attack_region]
            with patch.object(CoreSearch, "step", step), patch.object(landing, "TUNING", tuning):
                verdicts += [attack(loop, bounds, options.time_limit) for attack in attacks]
        landed = len(verdicts) - verdicts.count(None)
        print(f"| {family} | {len(verdicts)} | {landed} | {verdicts.count(True)} |", flush=True)
        faults += verdicts.count(True)
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
