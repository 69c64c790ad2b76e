"""Drawing states and having the expert label them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from training._arrays import numbers, pairs, whole
from training._imitation.experts import Expert
from training._imitation.task import Labels, Task, check_plant
from training._loop.rollout import simulate
from training._stabilisation.goal import Goal
from verify import Plant
from verify._shared import show

Proposal = Callable[[int], Floats]

# The expert labels so many states at a time.
_BATCHES = 256, 1024
_GOOD_SHARE = 0.2
_TRIES_PER_SAMPLE = 100
# Runs end once they move by this share of their fastest step.
_FIRST_RUNS, _LONGEST_RUN, _SLOWED = 16, 400, 0.02
# A run is lost if it ends this factor beyond the box and beyond a quarter of the runs, or ever gets so many boxes away.
_LOST, _GONE = 10.0, 1e4
# States beside the runs lie up to this factor farther out, and about this share of the box aside.
_FARTHER, _ASIDE = 1.5, 0.2


def sample(
    expert: Expert, plant: Plant, bounds: Any, count: int = 10_000, *, equilibrium: Any = None, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """`count` states spread evenly over the part of `bounds` where the expert answers, and its inputs there.

    The expert maps a tensor of states (k, n_states) to inputs (k, n_inputs), with NaN where it has no answer.
    If it answers in only a small part of the box, that part is found by working outwards from `equilibrium`.
    Any parameters of the plant that it takes are at the middles of their ranges.
    """
    check_plant(plant)
    box, count = read_box(bounds, "bounds", plant), whole(count, "count")
    task = Task(expert, plant, equilibrium, half_widths(box))
    require_in_box(task.rest_state, box, "bounds")
    labels = in_box(task, box, count, whole(seed, "seed", 0), task.nominal)
    return labels.states, labels.inputs


def in_box(task: Task, box: Floats, count: int, seed: int, values: Callable[[int], Tensor]) -> Labels:
    """Labels all over the part of the box where the expert answers. `values` gives so many rows of uncertain values."""
    batch = int(np.clip(count, *_BATCHES))

    def label(propose: Proposal) -> Labels:
        states = propose(batch)
        inside = torch.from_numpy(states[((box[:, 0] <= states) & (states <= box[:, 1])).all(axis=1)])
        return task.label(inside, values(len(inside)))

    propose = _proposal(label, batch, box, task.rest_state[0].numpy(), np.random.default_rng(seed))
    return _gather(lambda: label(propose), batch, count, "narrow the bounds").pick(slice(count))


def _runs(task: Task, goal: Goal, count: int, low: Tensor, high: Tensor) -> tuple[Labels, int]:
    """Labels along so many of the expert's runs, without those that it loses; and how many labels it gave in all."""

    def law(states: Tensor, values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return task.advise(states, values).clamp(low, high), memory

    def distance(states: Tensor) -> Tensor:
        return ((states - goal.centre) / goal.state_size).abs().amax(dim=1).nan_to_num(_GONE).clamp(max=_GONE)

    def is_going(states: Tensor) -> Tensor:
        return (distance(states) < _GONE) & (goal.reach(states) <= 1)

    moments, fastest, ends = [], 0.0, torch.zeros(count, dtype=torch.float64)
    for moment in simulate(task.environment, law, goal.starts(count), 0, task.draw(_LONGEST_RUN, count), is_going):
        moments.append(moment)
        ends[moment.rows] = distance(moment.states)
        speed = float(((moment.states - moment.before) / goal.state_size).norm(dim=1).median())
        if speed <= _SLOWED * (fastest := max(fastest, speed)):
            break
    # Under set-points or disturbances, good runs may end far beyond the box.
    is_kept = ends < min(_LOST * max(float(ends.quantile(0.25)), 1), _GONE)
    parts = [Labels(each.before, each.values, each.inputs).pick(is_kept[each.rows]) for each in moments]
    return Labels.join([task.label(task.rest_state), *parts]), sum(len(each.rows) for each in moments)


def along_runs(task: Task, goal: Goal, count: int, low: Tensor, high: Tensor) -> Labels:
    """Labels in random order: half on the expert's own runs from the goal's box, and half beside those."""
    first, given = _runs(task, goal, _FIRST_RUNS, low, high)
    if not given:
        raise ValueError("the expert answers at hardly any state of initial")
    if len(first.states) == 1:
        raise ValueError(
            f"under the expert, all of {_FIRST_RUNS} runs from initial move far away; "
            "check the sign of its input, or pass a smaller box"
        )
    more = _FIRST_RUNS * (count // 2 - len(first.states)) // len(first.states)
    passed = Labels.join([first, _runs(task, goal, more, low, high)[0]]) if more > 0 else first
    passed = passed.pick(torch.randperm(len(passed.states))[: count // 2])
    missing = count - len(passed.states)

    def beside() -> Labels:
        near = passed.pick(torch.randint(len(passed.states), (missing,)))
        moves = (near.states - goal.centre) * _FARTHER ** torch.rand(missing, 1)
        return task.label(goal.centre + moves + _ASIDE * goal.state_size * torch.randn_like(moves), near.values)

    others = _gather(beside, missing, missing, "pass sample_bounds").pick(slice(missing))
    return Labels.join([passed, others]).pick(torch.randperm(count))


def _gather(label: Callable[[], Labels], batch: int, count: int, advice: str) -> Labels:
    parts: list[Labels] = []
    found = 0
    while found < count:
        if (tried := batch * len(parts)) > _TRIES_PER_SAMPLE * max(count, batch):
            raise ValueError(f"the expert answered at only {found} of {tried} states; {advice}")
        parts.append(label())
        found += len(parts[-1].states)
    return Labels.join(parts)


def read_box(bounds: Any, name: str, plant: Plant, n_memory: int = 0) -> Floats:
    """The finite box of the plant's states. Pairs for a controller's `n_memory` states may follow theirs."""
    n, given = plant.n_states, np.atleast_2d(numbers(bounds, name, infinite=True))
    return pairs(given[:n] if len(given) == n + n_memory else given, name, n)


def half_widths(box: Floats) -> Tensor:
    widths = np.ptp(box, axis=1)
    return torch.from_numpy(np.where(widths > 0, widths / 2, 1))


def require_in_box(state: Tensor, box: Floats, name: str) -> None:
    centre = state[0].numpy()
    if not ((box[:, 0] < centre) & (centre < box[:, 1])).all():
        advice = "; pass the operating point as equilibrium" * (not centre.any())
        raise ValueError(f"the equilibrium {show(centre)} is not inside {name}{advice}")


def _proposal(
    label: Callable[[Proposal], Labels], batch: int, box: Floats, centre: Floats, rng: np.random.Generator
) -> Proposal:
    """A uniform distribution that covers the expert's domain, and not too much else."""

    def uniform(count: int, share: float = 1) -> Floats:
        return centre + share * (rng.uniform(box[:, 0], box[:, 1], (count, len(box))) - centre)

    for halvings in range(40):
        known = label(partial(uniform, share=0.5**halvings)).states.numpy()
        if len(known) >= _GOOD_SHARE * batch:
            break
    else:
        raise ValueError(f"the expert answers at hardly any state, even near the equilibrium {show(centre)}")
    if not halvings:
        return uniform
    propose, size = _ellipsoid(known, rng)
    for _ in range(100):
        known = np.vstack([known[-batch // 4 :], label(propose).states.numpy()])
        before, (propose, size) = size, _ellipsoid(known, rng)
        if size <= before:
            break
    return propose


def enclose(points: Floats) -> tuple[Floats, Floats]:
    """The centre c and a triangular M of an ellipsoid {c + M u : |u| <= 1} that holds the points with room to spare."""
    middle, n = points.mean(axis=0), points.shape[1]
    frame = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))
    return middle, frame * (1 + 0.5 / n) * np.linalg.norm(np.linalg.solve(frame, (points - middle).T), axis=0).max()


def _ellipsoid(points: Floats, rng: np.random.Generator) -> tuple[Proposal, float]:
    """The uniform distribution on an ellipsoid around the points, and its log volume."""
    (middle, frame), n = enclose(points), points.shape[1]

    def draw(count: int) -> Floats:
        rays = rng.standard_normal((count, n))
        rays *= rng.random((count, 1)) ** (1 / n) / np.linalg.norm(rays, axis=1, keepdims=True)
        return middle + rays @ frame.T

    return draw, float(np.log(np.diag(frame)).sum())
