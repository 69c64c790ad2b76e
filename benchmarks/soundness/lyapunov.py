"""Verify seeded random loops, and try to contradict every certificate.

    python -m benchmarks.soundness.lyapunov [--loops 576] [--first 0] [--time-limit 4] [--rounds 4]
        [--processes 2] [--verbose]

The same attack also runs on claims that are false by construction, to show what it can find. The exit status is 1 if a
certificate is contradicted or a loop crashes. It is 1 too if the run shows little: if more than one in twenty of the
false claims goes unnoticed, or under half of the loops that may be stable are certified.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_row, print_table_head
from benchmarks.soundness.attack import EPS, Claim, attack
from benchmarks.soundness.loops import FAMILIES, METHODS, Floats, Loop, Random, make_loop, plan
from verify import load, verify

LEAST_CAUGHT = 0.95


@dataclass
class Outcome:
    """`altered` and `inflated` say whether the attack caught that false claim, and are None if there was none."""

    seed: int
    unstable: bool = False
    certified: bool = False
    is_global: bool = False
    contradiction: str | None = None
    crash: str | None = None
    altered: bool | None = None
    inflated: bool | None = None
    reason: str = ""
    seconds: float = 0.0

    def __str__(self) -> str:
        verdict = self.contradiction or self.crash or ("certified" if self.certified else self.reason)
        return f"{self.seed} ({', '.join(plan(self.seed))}), {self.seconds:.1f} s: {verdict}"


def interrupt_after(rounds: int) -> Callable[[str], None]:
    volumes = iter(range(1, rounds))

    def progress(line: str) -> None:
        if ": volume" in line and next(volumes, None) is None:
            raise KeyboardInterrupt

    return progress


def known_fault(loop: Loop, claim: Claim, rng: Random) -> str | None:
    """What contradicts the claim by the loop's construction, or by its bounds."""
    if loop.unstable and np.abs(claim.centre).max() < np.sqrt(EPS):
        return "the equilibrium is unstable by construction"
    for trap in loop.traps:
        # A planted orbit is exact only up to rounding, which moves it by far less than this.
        size = np.sqrt(EPS) * np.linalg.norm(trap, keepdims=True)
        if np.linalg.norm(trap - claim.centre) > size and claim.contains(claim.cloud(trap, size)).all():
            return f"the region holds the planted state {trap.tolist()}"
    if loop.bounds is not None:
        rim = claim.edge(rng.normal(size=(64, len(claim.centre))), 8)[:, : len(loop.bounds)]
        if ((rim < loop.bounds[:, 0]) | (rim > loop.bounds[:, 1])).any():
            return "the region reaches beyond the bounds"
    return None


def altered(claim: Claim, rng: Random) -> Claim:
    """The claim for a loop that stands still on a small sphere in the region, and runs backwards inside it."""
    ray = rng.normal(size=(1, len(claim.centre)))
    span = 10 ** rng.uniform(-1, 1) * ray[0] if claim.is_global else claim.edge(ray, 4)[0] - claim.centre
    span = span * rng.uniform(0.3, 0.8)
    while not claim.contains(claim.centre + np.outer([0.9, 1, 1.1], span)).all():
        span = span / 2

    def step(states: Floats) -> Floats:
        after = claim.step(states)
        distance = np.linalg.norm(states - claim.centre - span, axis=-1, keepdims=True) / np.linalg.norm(span)
        return after + (states - after) * 1.1 / (1 + distance**2 * 10)

    return replace(claim, step=step)


def inflated(claim: Claim, trap: Floats) -> Claim:
    """The claim for its region, enlarged until it reaches a tenth beyond a state that does not converge."""
    reach = np.linalg.norm(claim.edge((trap - claim.centre)[None], 8) - claim.centre)
    factor = 1.1 * np.linalg.norm(trap - claim.centre) / reach
    return replace(claim, contains=lambda states: claim.contains(claim.centre + (states - claim.centre) / factor))


def reloaded(result: Any, claim: Claim, rng: Random) -> None:
    """Raise unless the saved certificate loads as the same region and function."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "loop.cert")
        twin = load(Path(folder) / "loop.cert")
    if not twin.certified or twin.is_global != result.is_global:
        raise RuntimeError(f"the saved certificate loads as another verdict: {twin.reason}")
    states = claim.centre + rng.normal(size=(512, len(claim.centre))) * 10 ** rng.uniform(-4, 1, (512, 1))
    inside = result.contains(states)
    np.testing.assert_array_equal(twin.contains(states), inside)
    np.testing.assert_array_equal(twin.lyapunov(states[inside]), result.lyapunov(states[inside]))


def examine(outcome: Outcome, time_limit: float, rounds: int) -> None:
    loop, method, rng = make_loop(outcome.seed), plan(outcome.seed)[1], np.random.default_rng([outcome.seed, 1])
    outcome.unstable = loop.unstable
    options = {"bounds": loop.bounds, "method": method, "time_limit": time_limit, "progress": interrupt_after(rounds)}
    result = verify(loop.controller, loop.plant(), **options)
    outcome.certified, outcome.is_global, outcome.reason = result.certified, result.is_global, result.reason
    if not result.certified:
        return
    claim = Claim(loop.step, result.contains, result.lyapunov, result.equilibrium, result.is_global, loop.steepness)
    outcome.contradiction = known_fault(loop, claim, rng) or attack(claim, rng, loop.suspects)
    reloaded(result, claim, rng)
    if not outcome.contradiction:
        outcome.altered = attack(altered(claim, rng), rng, loop.suspects) is not None
        if loop.traps:
            outcome.inflated = attack(inflated(claim, loop.traps[0]), rng, loop.suspects) is not None


def trial(seed: int, time_limit: float, rounds: int) -> Outcome:
    outcome, started = Outcome(seed), time.monotonic()
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            examine(outcome, time_limit, rounds)
    except Exception:
        outcome.crash = traceback.format_exc()
    outcome.seconds = time.monotonic() - started
    return outcome


def outcomes(seeds: range, run: Callable[[int], Any], processes: int, kind: type) -> Iterator[Any]:
    """Each seed's outcome, in order. If a process dies, the seeds left unfinished count as crashed."""
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"))
    try:
        for seed, future in [(seed, pool.submit(run, seed)) for seed in seeds]:
            yield kind(seed, crash=repr(error)) if (error := future.exception()) else future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def caught(verdicts: list[bool | None]) -> tuple[int, int]:
    return verdicts.count(True), len(verdicts) - verdicts.count(None)


def print_counts(heading: str, groups: dict[str, list[Outcome]]) -> None:
    titles = ["Loops", "Unstable by design", "Certified", "Global", "Contradicted", "Crashed"]
    print_table_head(heading, *titles, "Altered loops caught", "Inflated regions caught")
    for name, group in groups.items():
        flags = [(True, o.unstable, o.certified, o.is_global, o.contradiction, o.crash) for o in group]
        counts = [sum(map(bool, column)) for column in zip(*flags, strict=True)]
        controls = caught([o.altered for o in group]), caught([o.inflated for o in group])
        if group:
            print_row(name, *counts, *(f"{found} of {made}" for found, made in controls))
    print()


def report(results: list[Outcome]) -> bool:
    """Print the counts and the seeds at fault, and say whether all is well."""
    families = {f"{family}, {method}": (family, method) for family in FAMILIES for method in METHODS}
    by_family = {name: [o for o in results if plan(o.seed)[:2] == key] for name, key in families.items()}
    kinds = sorted({plan(o.seed)[2] for o in results})
    print_counts("Family, method", by_family | {"All": results})
    print_counts("Controller", {kind: [o for o in results if plan(o.seed)[2] == kind] for kind in kinds})
    for o in results:
        remarks = {
            f"CONTRADICTED: {o.contradiction}": o.contradiction,
            f"CRASHED: {o.crash}": o.crash,
            "the attack missed the altered loop": o.altered is False,
            "the attack missed the inflated region": o.inflated is False,
        }
        for remark in filter(remarks.get, remarks):
            print(f"Seed {o.seed} ({', '.join(plan(o.seed))}): {remark}")
    found, made = caught([verdict for o in results for verdict in (o.altered, o.inflated)])
    is_telling = found >= LEAST_CAUGHT * made
    if 2 * sum(o.certified for o in results) < sum(not o.unstable for o in results):
        print("Too few loops were certified to show much. Raise --time-limit, or use an idle machine.")
        is_telling = False
    return is_telling and not any(o.contradiction or o.crash for o in results)


def campaign_parser(description: str | None, loops: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--loops", type=positive(int), default=loops)
    parser.add_argument("--first", type=positive(int, or_zero=True), default=0, help="the first loop's seed")
    parser.add_argument("--time-limit", type=positive(float), default=4.0, help="seconds of search for each loop")
    parser.add_argument("--processes", type=positive(int), default=2)
    parser.add_argument("--verbose", action="store_true", help="print each loop's verdict to standard error")
    return parser


def positive(kind: Callable[[str], float], or_zero: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not ((value := kind(text)) > 0 or (or_zero and value == 0)):
            raise argparse.ArgumentTypeError(f"must be positive{' or 0' * or_zero}, not {text}")
        return value

    return number


def campaign(
    options: argparse.Namespace, run: Callable[[int], Any], kind: type, judge: Callable[[list[Any]], bool]
) -> int:
    """Run and report the seeds that the options name. Returns the exit status."""
    seeds, results, started = range(options.first, options.first + options.loops), [], time.monotonic()
    for outcome in outcomes(seeds, run, options.processes, kind):
        results.append(outcome)
        if options.verbose:
            print(outcome, file=sys.stderr)
    is_well = judge(results)
    print(f"Seeds {seeds[0]} to {seeds[-1]} took {time.monotonic() - started:.0f} s.")
    return 0 if is_well else 1


def main() -> int:
    parser = campaign_parser(__doc__, 32 * len(FAMILIES) * len(METHODS))
    parser.add_argument("--rounds", type=positive(int), default=4, help="checked regions after which a search stops")
    options = parser.parse_args()
    return campaign(options, partial(trial, time_limit=options.time_limit, rounds=options.rounds), Outcome, report)


if __name__ == "__main__":
    sys.exit(main())
