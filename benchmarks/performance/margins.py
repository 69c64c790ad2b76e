"""`margins` on two trained controllers, and on seeded linear loops beside python-control.

    python -m benchmarks.performance.margins [FOLDER] [--time-limit 120] [--only NAME ...]

The names are those of the cases, and "linear". The run fails if a linear loop's margin is beyond python-control's, or
more than 3% short of it.
"""

import argparse
import time

import control
import numpy as np

from benchmarks.cases import Case, add_folder
from benchmarks.measuring import print_row, print_table_head
from verify import Plant, margins

# The share of each of the bounds' widths that is asked about.
SHARES = {"cartpole_tanh": 0.2, "yin_vehicle_tanh": 0.05}
# No gain below this is sought.
LEAST_GAIN = 1e-3


def linear_loop(seed: int) -> tuple[np.ndarray, Plant, control.StateSpace]:
    """A plant of 2 to 5 states, stable or not, with an LQR gain; and the loop's transfer function."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    a *= rng.uniform(0.8, 1.3) / np.abs(np.linalg.eigvals(a)).max()
    gain = control.dlqr(a, b, np.eye(n), 10 ** rng.uniform(-1, 1))[0]
    return -gain, Plant.linear(a, b), control.ss(a, b, gain, 0, dt=1)


def classical(loop: control.StateSpace) -> tuple[float, float, float]:
    """The lower and upper gain margins, and the disk margin. The phase may also cross over at either end."""
    factors = control.stability_margins(loop, returnall=True, method="poly")[0]
    factors = np.r_[factors, [-1 / loop(z).real for z in (1, -1)]]
    disk = control.disk_margins(loop, np.linspace(0, np.pi, 5001))[0]
    return factors[factors < 1].max(initial=LEAST_GAIN), factors[factors > 1].min(), disk


def shortfalls(seed: int, box: bool = False, time_limit: float | None = None) -> np.ndarray:
    """By what share the two ends of the gain and the disk fall short of python-control's. Below 0 is beyond."""
    gain, plant, loop = linear_loop(seed)
    found = margins(gain, plant, [(-1, 1)] * plant.n_states if box else None, time_limit=time_limit, progress=False)
    (low, high), (least, most, disk) = found.gain or (1, 1), classical(loop)
    return np.array([low / least - 1, 1 - high / most, 1 - (found.disk or 0) / disk])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder(parser)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=[*SHARES, "linear"])
    parser.add_argument("--box", action="store_true", help="ask the linear loops about a box, not every state")
    args, is_faulty = parser.parse_args(), False
    for name in (name for name in SHARES if name in args.only and (args.folder / f"{name}.json").is_file()):
        case, started = Case.named(name, args.folder), time.perf_counter()
        box, options = case.box(SHARES[name]), {"equilibrium": case.equilibrium, "time_limit": args.time_limit}
        found = margins(case.controller, case.plant, box, progress=True, **options)
        print(f"{name}, from a box of {SHARES[name]}, in {time.perf_counter() - started:.0f} s\n{found}\n", flush=True)
    if "linear" in args.only:
        print_table_head("Seed", "Lower gain, short by", "Upper gain", "Disk", "Time")
        for seed in range(20):
            started = time.perf_counter()
            found = shortfalls(seed, args.box, args.time_limit)
            print_row(seed, *(f"{share:.1%}" for share in found), f"{time.perf_counter() - started:.1f} s")
            is_faulty |= not ((found >= 0) & (found <= 0.03)).all()
    raise SystemExit(is_faulty)


if __name__ == "__main__":
    main()
