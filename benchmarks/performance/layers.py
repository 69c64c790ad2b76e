"""Time the layers, forward and backward, against what a user would write without them.

    python -m benchmarks.performance.layers

Each layer and its baseline take turns, and each is given the lower quartile of its times. The activations run on one
thread and on two, and the RENs on one.
"""

import statistics
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.measuring import print_row, print_table_head
from torch_sa import REN, SASoftplus, SATanh

Row = tuple[str, str, float, float]
Step = Callable[[Tensor, Tensor], tuple[Tensor, ...]]

TURNS = 200
BATCH, NEURONS, WIDTH = 256, 64, 8
TRAINING_STEPS = 300
MOST_ITERATIONS = 1000
DAMPINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1)


def race(*runs: Callable[[], object]) -> list[float]:
    """The seconds that each run takes. Other work can only add to them, hence the lower quartile."""
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(TURNS):
        for run, record in zip(runs, times, strict=True):
            started = time.perf_counter()
            run()
            record.append(time.perf_counter() - started)
    return [statistics.quantiles(record, n=4)[0] for record in times]


def activation_row(module: torch.nn.Module, name: str, baseline: Callable[[Tensor], Tensor]) -> Row:
    x, gradient = torch.randn(1024, 256, requires_grad=True), torch.randn(1024, 256)
    ours, theirs = race(
        lambda: torch.autograd.grad(module(x), x, gradient), lambda: torch.autograd.grad(baseline(x), x, gradient)
    )
    threads = {1: "one thread", 2: "two threads"}[torch.get_num_threads()]
    return f"{type(module).__name__}, 1024 x 256, {threads}", f"`{name}`", ours, theirs


def train(ren: REN) -> None:
    """Fit a fixed nonlinear map, which strengthens the feedback as real use does."""
    mixing, optimiser = torch.randn(2 * WIDTH, 2 * WIDTH) / 2, torch.optim.Adam(ren.parameters(), lr=1e-3)
    for _ in range(TRAINING_STEPS):
        inputs = torch.randn(BATCH, 2 * WIDTH)
        optimiser.zero_grad()
        F.mse_loss(torch.cat(ren(*inputs.chunk(2, -1)), -1), torch.sin(inputs @ mixing)).backward()
        optimiser.step()


def iterates(m: dict[str, Tensor], x: Tensor, state: Tensor, damping: float) -> Iterator[Tensor]:
    """The fixed-point iteration for the neurons, from zero."""
    activation, offset, feedback = SATanh(), F.linear(x, m["D12"], m["bv"]) + F.linear(state, m["C1"]), m["D11"].T
    w = activation(offset)
    while True:
        yield w
        image = activation(torch.addmm(offset, w, feedback))
        w = image if damping == 1 else torch.lerp(w, image, damping)


def unrolled(m: dict[str, Tensor], count: int, damping: float) -> Step:
    def step(x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        w = next(w for k, w in enumerate(iterates(m, x, state, damping), 1) if k == count)
        y = F.linear(x, m["D22"], m["by"]) + F.linear(state, m["C2"]) + F.linear(w, m["D21"])
        return y, F.linear(x, m["B2"], m["bx"]) + F.linear(state, m["A"]) + F.linear(w, m["B1"])

    return step


def prebuilt(ren: REN, dtype: torch.dtype) -> tuple[Step, dict[str, Tensor]]:
    """The network's step, and the matrices that it reads as leaves, so that no backward pass reaches their making."""
    explicit = ren._explicit()
    matrices = {name: matrix.detach().to(dtype).requires_grad_() for name, matrix in explicit.matrices.items()}
    return explicit._replace(matrices=matrices, multiplier=explicit.multiplier.detach()).step, matrices


def fewest_iterations(suffices: Callable[..., bool]) -> tuple[int, float]:
    """The least count that suffices with any damping, and that damping."""
    count, best = MOST_ITERATIONS, None
    for damping in DAMPINGS:
        if suffices(count - 1, damping):
            count, best = bisect_left(range(count - 1), True, lo=1, key=partial(suffices, damping=damping)), damping
    if best is None:
        raise RuntimeError(f"{MOST_ITERATIONS} iterations do not reach the layer's accuracy")
    return count, best


def ren_row(ren: REN, work: str) -> Row:
    x, state, *gradients = (torch.randn(BATCH, WIDTH) for _ in range(4))

    def run(step: Step, matrices: dict[str, Tensor]) -> tuple[Tensor, ...]:
        dtype = matrices["D11"].dtype
        inputs = [part.detach().to(dtype).requires_grad_() for part in (x, state)]
        outputs = step(*inputs)
        return *outputs, *torch.autograd.grad(outputs, [*inputs, *matrices.values()], [g.to(dtype) for g in gradients])

    step, matrices = prebuilt(ren, torch.float32)
    exact = run(*prebuilt(ren, torch.float64))

    def error(step: Step) -> float:
        """The largest relative error among the outputs and the gradients."""
        return max(((a - b).norm() / b.norm()).item() for a, b in zip(run(step, matrices), exact, strict=True))

    # Both end at float32's rounding, where an error is noise, so within a factor of two counts as the same.
    wanted = 2 * error(step)
    count, damping = fewest_iterations(lambda count, damping: error(unrolled(matrices, count, damping)) <= wanted)
    baseline = unrolled(matrices, count, damping)
    ours, theirs = race(lambda: run(step, matrices), lambda: run(baseline, matrices))
    return work, f"{count} unrolled iterations" + ("" if damping == 1 else f", damped by {damping}"), ours, theirs


def rows() -> list[Row]:
    """The work, its baseline, our seconds and the baseline's seconds."""
    threads = torch.get_num_threads()
    try:
        torch.manual_seed(0)
        found = []
        for count in 2, 1:
            torch.set_num_threads(count)
            found.append(activation_row(SASoftplus(), "F.softplus", F.softplus))
            found.append(activation_row(SATanh(), "torch.tanh", torch.tanh))
        for form in ("Acyclic", "Full"):
            ren = REN(WIDTH, WIDTH, NEURONS, WIDTH, acyclic=form == "Acyclic")
            work = f"{form} REN, {NEURONS} neurons, batch {BATCH}"
            found.append(ren_row(ren, f"{work}, as initialised"))
            train(ren)
            found.append(ren_row(ren, f"{work}, trained"))
        return found
    finally:
        torch.set_num_threads(threads)


def main() -> None:
    print_table_head("Forward and backward", "Baseline", "Ours, ms", "Baseline, ms", "Ours / baseline")
    for work, baseline, ours, theirs in rows():
        print_row(work, baseline, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
