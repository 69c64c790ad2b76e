"""Ask `reach` and `verify` about seeded random loops of up to 8 states, and try to contradict every answer.

    python -m benchmarks.soundness.flow [--loops 180] [--first 0] [--time-limit 4] [--processes 2] [--verbose]

Any 45 consecutive seeds have every family. A limit for `reach` lies just beyond or just short of the worst trajectory
that an attack finds. The exit status is 1 if an answer is contradicted, if a loop crashes, or if under half of the
loops get a proof or a counterexample.
"""

import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_row, print_table_head
from benchmarks.soundness.attack import Claim, attack, quick_attack
from benchmarks.soundness.loops import FAMILIES, Floats, Random, unit
from benchmarks.soundness.lyapunov import campaign, campaign_parser, caught, known_fault
from benchmarks.soundness.runs import (
    RUNS,
    STEPS,
    Limits,
    Runs,
    beyond,
    broken_limit,
    false_counterexample,
    left_tube,
    runs_from,
    unsettled,
    worst_runs,
)
from benchmarks.soundness.systems import SMOOTH, SWITCHES, System, sampled, single_precision, uncertain, with_function
from verify import load, reach, verify

# Half of a box to settle in is a false claim only if the box is wider than rounding makes it.
WIDE = 1e-6
SLOW = ("linearisation on the edge", "sector gain on the edge", "thin cone")
MODELS = {"uncertain": uncertain, "sampled": sampled, "float32": single_precision}
# Each family, with the questions that it is asked in turn: `reach`, or a method of `verify`.
PLAN = [
    *((family, ("flow",)) for family in FAMILIES),
    *((family, ("reach",)) for family in FAMILIES if family not in SLOW),
    *((family, (question,)) for family in MODELS for question in ("reach", "reach", "reach", "flow")),
    *((name, ("reach", "flow", "split", "lifted")) for name in SMOOTH | SWITCHES),
]


@dataclass
class Outcome:
    """`halved` says whether the attack caught a box to settle in of half the width, and is None if none was tried."""

    seed: int
    is_false: bool = False
    certified: bool = False
    in_part: bool = False
    refuted: bool = False
    contradiction: str | None = None
    crash: str | None = None
    halved: bool | None = None
    reason: str = ""
    n_states: int = 0
    search_seconds: float = 0.0
    seconds: float = 0.0

    def __str__(self) -> str:
        loop = f"{', '.join(plan(self.seed))}, {self.n_states} states"
        return f"{self.seed} ({loop}), {self.search_seconds:.1f} of {self.seconds:.1f} s: {verdict(self)}"


def plan(seed: int) -> tuple[str, str]:
    turn, position = divmod(seed, len(PLAN))
    family, questions = PLAN[position]
    return family, questions[(turn + position) % len(questions)]


def make_system(seed: int) -> System:
    (family, question), rng = plan(seed), np.random.default_rng([seed, 2])
    torch.manual_seed(seed)
    n = int(rng.choice([1, 2, 2, 3, 4, 5, 6, 8] if question in ("reach", "flow") else [1, 2]))
    if family in MODELS:
        return MODELS[family](rng, n)
    if family not in FAMILIES:
        return with_function(rng, n, family)
    make, kinds = FAMILIES[family]
    loop = make(rng, str(rng.choice(kinds)), n)
    loop.suspects += loop.traps
    return System(loop, is_slow=family in SLOW)


def initial_box(system: System, rng: Random) -> Floats:
    """About the origin or beside it, and wide enough for a planted state. A controller's state starts at zero."""
    n, traps = len(system.loop.A), system.loop.traps
    if traps:
        box = np.abs(traps[0][:n, None]) * rng.uniform(1.01, 1.5, (n, 2)) * [-1, 1]
    else:
        widths = rng.uniform(0.3, 1, (n, 1)) * (rng.random((n, 1)) < 0.85)
        box = 10 ** rng.uniform(-1.3, -0.2) * (rng.normal(0, 0.3, (n, 1)) + widths * [-1, 1])
    return np.r_[box, np.zeros((system.loop.n_states - n, 2))]


def tempting_limits(system: System, rng: Random, paths: Floats) -> Limits:
    """One limit near the furthest that these paths go: a bound, a box to avoid, or a requirement.

    A requirement may hold from a step onwards, and may read the input.
    """
    n, kind = system.loop.n_states, rng.integers(4)
    limits, direction = Limits(np.tile([-np.inf, np.inf], (n, 1))), np.zeros(n)
    if system.loop.traps or not np.abs(paths).max() < 1e3:
        return limits
    if kind < 2:
        gains = np.abs(paths).max(axis=(0, 1, 2)) / (np.abs(paths[0]).max(axis=(0, 1)) + 1e-9)
        direction[side := gains[: len(system.loop.A)].argmax()] = 1
    else:
        direction[: len(system.loop.A)] = unit(rng, len(system.loop.A))
    first, margin = int(rng.integers(1, 6)), rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-3, -0.7)
    if margin < 0 and (paths @ direction).max() <= (paths[0] @ direction).max():
        kind = 3  # a breach at the start would tempt nobody
    limits = replace(limits, direction=direction, span=(first, first + int(rng.integers(3))) if kind == 3 else None)
    if kind == 3 and rng.random() < 0.4:
        limits = replace(limits, span=(first, None))
    if kind >= 2 and n == len(system.loop.A) and not (system.noise or system.precision) and rng.random() < 0.5:
        limits = replace(limits, weight=float(rng.normal()), controller=system.loop.controller)
    values = limits.quantity(paths)
    high = float(values.max() + margin * (np.ptp(values) + np.abs(values).max()))
    if kind >= 2:
        return replace(limits, high=high)
    box = limits.bounds.copy()
    box[side, 1 - kind] = high
    return Limits(box) if kind == 0 else Limits(limits.bounds, (box,))


def reloaded(result: Any, *names: str) -> Any:
    """The saved certificate, which must load with the same values of these attributes."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "loop.cert")
        twin = load(Path(folder) / "loop.cert")
    for name in ("certified", "settles_in", *names):
        if not np.array_equal(getattr(twin, name), getattr(result, name)):
            raise RuntimeError(f"the saved certificate loads with another {name}: {twin.reason}")
    return twin


def timed(outcome: Outcome, search: Callable[[], Any]) -> Any:
    started, result = time.monotonic(), search()
    outcome.search_seconds = time.monotonic() - started
    outcome.certified, outcome.reason = result.certified, result.reason
    return result


def judge_settling(outcome: Outcome, system: System, runs: Runs, paths: Floats, box: Floats) -> str | None:
    fault = unsettled(system, runs, paths, box)
    if not fault and system.effect and not system.speed and np.ptp(box, axis=1).max() > WIDE:
        halved = box + np.ptp(box, axis=1)[:, None] / 4 * [1, -1]
        outcome.halved = unsettled(system, runs, paths, halved) is not None
    return fault


def examine_reach(outcome: Outcome, system: System, rng: Random, options: dict[str, Any]) -> str | None:
    initial, steps = initial_box(system, rng), None if rng.random() < 0.7 else int(rng.integers(8, 20))
    paths = runs_from(system, rng, initial, steps or 20).paths(system)
    limits, n = tempting_limits(system, rng, paths), len(system.loop.A)
    outcome.is_false = bool(limits.excess(paths).max() > 0 or (system.loop.traps and not steps))
    own = replace(limits, direction=None if limits.direction is None else limits.direction[:n]).options()
    answer = timed(
        outcome, partial(reach, system.loop.controller, system.plant(), initial, steps=steps, **own, **options)
    )
    outcome.in_part, outcome.refuted = (
        answer.box is not None and not answer.certified,
        answer.counterexample is not None,
    )
    if outcome.refuted and (fault := false_counterexample(system, answer, initial, limits)):
        return fault
    if outcome.certified and outcome.is_false:
        return "a claim that is false by design is certified"
    twin = reloaded(answer, "box", "counterexample") if outcome.refuted or answer.box is not None else None
    if answer.box is None:
        return None
    if not steps and any((beyond(trap, answer.box[: len(trap)]) < -1e-6) for trap in system.loop.traps):
        return "the box holds a planted state"
    runs = runs_from(system, rng, answer.box, steps or STEPS)
    paths = runs.paths(system)
    faults = [
        broken_limit(system, runs, paths, limits),
        *(left_tube(system, runs, paths, a.tube) for a in (answer, twin)),
    ]
    faults += [] if steps else [judge_settling(outcome, system, runs, paths, answer.settles_in)]
    return next(filter(None, faults), None)


def examine_region(outcome: Outcome, system: System, rng: Random, options: dict[str, Any]) -> str | None:
    loop, method = system.loop, plan(outcome.seed)[1]
    size = np.linalg.norm(loop.traps[0]) if loop.traps else 0.5
    loop.bounds, outcome.is_false = size * rng.uniform(1.1, 4, (len(loop.A), 2)) * [-1, 1], loop.unstable
    result = timed(
        outcome, partial(verify, loop.controller, system.plant(), bounds=loop.bounds, method=method, **options)
    )
    if not result.certified:
        return None
    twin = reloaded(result)
    claim = Claim(loop.step, twin.contains, twin.lyapunov, twin.equilibrium, False, loop.steepness)
    if system.is_plain:
        fault = known_fault(loop, claim, rng) or (quick_attack if method == "flow" else attack)(
            claim, rng, loop.suspects
        )
        if fault:
            return fault
    rim = claim.edge(rng.normal(size=(RUNS // 4, loop.n_states)), 4)
    starts = np.concatenate([claim.centre + share * (rim - claim.centre) for share in (1, 1, 0.9, 0.3)])
    if not len(starts := starts[result.contains(starts)]):
        return None
    runs = worst_runs(system, rng, starts, None, STEPS)
    paths, limits = runs.paths(system), Limits(loop.bounds)
    return broken_limit(system, runs, paths[..., : len(loop.A)], limits) or judge_settling(
        outcome, system, runs, paths, result.settles_in
    )


def trial(seed: int, time_limit: float) -> Outcome:
    outcome, started = Outcome(seed), time.monotonic()
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            system, examine = make_system(seed), examine_reach if plan(seed)[1] == "reach" else examine_region
            options = {"precision": system.precision, "time_limit": time_limit, "progress": False}
            outcome.n_states = system.loop.n_states
            outcome.contradiction = examine(outcome, system, np.random.default_rng([seed, 3]), options)
    except Exception:
        outcome.crash = traceback.format_exc()
    outcome.seconds = time.monotonic() - started
    return outcome


def group_of(seed: int) -> str:
    family, question = plan(seed)
    name = "smooth functions" if family in SMOOTH else "switches" if family in SWITCHES else family
    return f"{'planted faults' if family in FAMILIES else name}, {question}"


def report(results: list[Outcome]) -> bool:
    """Print the counts and the seeds at fault, and say whether all is well."""
    titles = ["Loops", "False by design", "Certified", "A smaller box", "Refuted", "Contradicted", "Crashed"]
    print_table_head("Family, question", *titles, "Halved boxes caught")
    groups = {
        name: [o for o in results if group_of(o.seed) == name] for name in sorted({group_of(o.seed) for o in results})
    }
    for name, group in (groups | {"All": results}).items():
        flags = [(True, o.is_false, o.certified, o.in_part, o.refuted, o.contradiction, o.crash) for o in group]
        counts = [sum(map(bool, column)) for column in zip(*flags, strict=True)]
        print_row(name, *counts, "{} of {}".format(*caught([o.halved for o in group])))
    print()
    faulty = [o for o in results if o.contradiction or o.crash]
    for o in faulty:
        print(f"Seed {o.seed} ({', '.join(plan(o.seed))}): {'CRASHED' if o.crash else 'CONTRADICTED'}: {verdict(o)}")
    slowest = max(results, key=lambda o: o.search_seconds)
    print(f"The longest search took {slowest.search_seconds:.1f} s, at seed {slowest.seed}.")
    is_telling = 2 * sum(o.certified or o.in_part or o.refuted for o in results) >= len(results)
    if not is_telling:
        print("Too few loops were decided to show much. Raise --time-limit, or use an idle machine.")
    return is_telling and not faulty


def verdict(o: Outcome) -> str:
    return o.crash or o.contradiction or ("certified" if o.certified else "a smaller box; " * o.in_part + o.reason)


def main() -> int:
    options = campaign_parser(__doc__, 4 * len(PLAN)).parse_args()
    return campaign(options, partial(trial, time_limit=options.time_limit), Outcome, report)


if __name__ == "__main__":
    sys.exit(main())
