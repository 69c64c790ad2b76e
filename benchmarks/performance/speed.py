"""Every speed figure, each beside its baseline in the same run.

    python -m benchmarks.performance.speed [FOLDER] [--only PART ...]

The part `building` needs the extra `benchmarks`.
"""

import argparse
import math
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks.cases import PUBLISHED, Case, add_folder, with_bounds
from benchmarks.measuring import isolated, print_row, print_table_head, seconds_to_check, stop_above
from benchmarks.performance import large, layers
from torch_sa._polynomial import Polynomial, monomials_in
from verify import Result, verify
from verify._check.loop import ShiftedLoop
from verify._model.closing import close_loop
from verify._search.lifted.relaxation import Relaxation, Setting
from verify._search.sos import backends
from verify._search.sos.positivity import Hypotheses, Positivity
from verify._search.sos.program import Program
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.geometry import in_ball

# Seconds after which the plain matrix inequality is stopped.
PATIENCE = 90


def duration(seconds: float, gigabytes: float | None = None) -> str:
    text = f"{seconds:.3g} s" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"
    return text if gigabytes is None else f"{text}, {gigabytes:.2f} GB"


def until(path: Path, volume: float, method: str = "auto", time_limit: float = 300) -> tuple[Result, float]:
    """The call, interrupted as by Ctrl-C once a checked region exceeds the volume, and its seconds."""
    case, started = Case.read(path), time.perf_counter()
    options = {"bounds": case.bounds, "method": method, "time_limit": time_limit, "progress": stop_above(volume)}
    result = verify(case.controller, case.plant, **options)
    if not result.volume() > volume:
        raise RuntimeError(f"{case.name} did not exceed {volume}: {result.reason}")
    return result, time.perf_counter() - started


def timed_until(path: Path, volume: float, method: str, time_limit: float) -> tuple[float, float, float]:
    result, seconds = until(path, volume, method, time_limit)
    return result.volume(), seconds, seconds_to_check(result)


def dense_program(path: Path) -> tuple[int, float]:
    """The size and the seconds of one program for a quartic V, on all monomials of degree 2."""
    case, relaxation = Case.read(path), Relaxation(4, 2, dense=True)
    graph = close_loop(case.controller, case.plant).nominal
    n = graph.n_inputs
    lifting = relaxation.lift(ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(n))), np.eye(n))
    setting = Setting(relaxation, lifting, lifting.facts, 2 * in_ball(n), 0.1)
    program = Program(setting.scales)
    margin, lyapunov = program.scalar(), setting.candidate(program)
    setting.positive(program, lyapunov, margin)
    setting.vanishing(program, lyapunov - setting.after(lyapunov), margin)
    problem, started = program.lower(margin)[0], time.perf_counter()
    backends._cvxpy(SimpleNamespace(**vars(problem)), "CLARABEL")
    return max(problem.blocks), time.perf_counter() - started


def region(folder: Path) -> None:
    path = folder / "mpc_imitation_relu.json"
    (block, baseline), memory = isolated(dense_program, path)
    against = f"one dense SDP of size {block}: {duration(baseline, memory)}"
    for method in ("auto", "lifted"):
        (area, seconds, checking), memory = isolated(timed_until, path, 5, method, 300)
        work = f"An area above 5 on {path.stem}, {method} (reached {area:.3g})"
        print_row(work, duration(seconds, memory), against, f"{baseline / seconds:.3g}")
    print_row("Checking that lifted certificate", duration(checking), "its search", f"{seconds / checking:.3g}")


def published(folder: Path) -> None:
    for path in (path for path in with_bounds(folder) if len(Case.read(path).bounds) == 2):
        record = PUBLISHED.get(path.stem, 0)
        (area, seconds, _), _ = isolated(timed_until, path, record, "auto", 30)
        work = f"An area above {record} on {path.stem} (reached {area:.3g})"
        print_row(work, duration(seconds), "`time_limit=30`", f"{30 / seconds:.3g}")


def least_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    return min(timeit.repeat(work, repeat=repeats, number=1))


def building(_: Path) -> None:
    """The lower bound of a dense random quartic. Neither side counts making the polynomial, or solving."""
    import sympy
    from SumOfSquares import SOSProblem

    monomials, symbols, bound = monomials_in(range(10), 0, 4), sympy.symbols("x:10"), sympy.Symbol("t")
    values = np.random.default_rng(0).normal(size=len(monomials))
    polynomial = Polynomial(monomials, values)
    terms = (value * math.prod(symbols[k - 1] for k in row if k) for value, row in zip(values, monomials, strict=True))
    expression = sympy.Add(*terms)

    def ours() -> None:
        program = Program(np.ones(10))
        level = program.scalar()
        Positivity(program, polynomial - level, monomials_in(range(10), 0, 2), Hypotheses(), 0.0)
        program.lower(level)

    def theirs() -> None:
        problem = SOSProblem()
        problem.add_sos_constraint(expression - bound, list(symbols))
        problem.set_objective("max", problem.sym_to_var(bound))

    seconds, baseline = least_seconds(ours), least_seconds(theirs)
    work = "Building an SOS program of 10 variables and degree 4"
    print_row(work, duration(seconds), f"SumOfSquares: {duration(baseline)}", f"{baseline / seconds:.3g}")


def networks(_: Path) -> None:
    for n_states, width in (20, 100), (50, 200):
        (seconds, checking), memory = isolated(large.ours, n_states, width)
        started = time.perf_counter()
        baseline, their_memory = isolated(large.plain, n_states, width, patience=PATIENCE)
        theirs = duration(baseline or time.perf_counter() - started, their_memory)
        against = f"cvxpy and SCS: {'' if baseline else 'stopped unfinished at '}{theirs}"
        work = f"A checked global proof: {n_states} states, 2 x {width} ReLU"
        print_row(work, duration(seconds, memory), against, f"{baseline / seconds:.3g}" if baseline else "-")
        print_row("Checking that certificate", duration(checking), "its search", f"{seconds / checking:.3g}")


def modules(_: Path) -> None:
    for work, baseline, ours, theirs in layers.rows():
        print_row(work, duration(ours), f"{baseline}: {duration(theirs)}", f"{theirs / ours:.3g}")


PARTS = {part.__name__: part for part in (region, published, building, networks, modules)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    if not (args.folder.is_dir() and with_bounds(args.folder)):
        parser.error(f"{args.folder} holds no case with bounds")
    print_table_head("Work", "Ours", "Baseline", "Times faster")
    for name in args.only:
        PARTS[name](args.folder)


if __name__ == "__main__":
    main()
