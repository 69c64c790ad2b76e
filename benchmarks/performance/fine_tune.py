"""How much `resume=` saves when a box is proved again after a small change of the controller.

    python -m benchmarks.performance.fine_tune

The controller's gain changes by 0.1%. Both calls are for the changed controller, one with the earlier answer as hints.
"""

import time

from benchmarks.cases import Case
from benchmarks.measuring import print_row, print_table_head
from verify import reach

SHARES = {
    "planar_quadrotor_relu": 0.6,
    "uncertain/cartpole_unknown_masses": 0.25,
    "uncertain/planar_quadrotor_windy": 0.5,
}


def measure(case: Case, share: float) -> list[object]:
    earlier, seconds = reach(case.controller, case.plant, case.box(share), progress=False), []
    for resume in None, earlier:
        started = time.perf_counter()
        answer = reach(lambda x: case.controller(1.001 * x), case.plant, case.box(share), resume=resume, progress=False)
        seconds.append(time.perf_counter() - started)
        if not answer.certified:
            raise RuntimeError(f"{case.name} is not proved: {answer.reason}")
    return [f"{seconds[0]:.1f} s", f"{seconds[1]:.1f} s", f"{seconds[1] / seconds[0]:.2f}"]


def main() -> None:
    print_table_head("Case", "Box", "Afresh", "With hints", "Ratio")
    for name, share in SHARES.items():
        print_row(name, share, *measure(Case.named(name), share))


if __name__ == "__main__":
    main()
