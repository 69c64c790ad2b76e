"""Drawing states and having the expert label them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Floats
from training._arrays import numbers, pairs, whole
from training._imitation.task import Expert, Task
from verify import Plant
from verify._shared import show

Proposal = Callable[[int], Floats]

_BATCH = 1024
_GOOD_SHARE = 0.2
_TRIES_PER_SAMPLE = 100


def sample(
    expert: Expert, plant: Plant, bounds: Any, count: int = 10_000, *, equilibrium: Any = None, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """`count` states spread evenly over the part of `bounds` where the expert answers, and its inputs there.

    The expert maps a tensor of states (k, n_states) to inputs (k, n_inputs), with NaN where it has no answer.
    If it answers in only a small part of the box, that part is found by working outwards from `equilibrium`.
    """
    task, count = Task(expert, plant, equilibrium), whole(count, "count")
    box = read_box(bounds, "bounds", task.rest_state)
    propose = _proposal(task, box, np.random.default_rng(whole(seed, "seed", 0)))
    batches, found, tried = [], 0, 0
    while found < count:
        if tried > _TRIES_PER_SAMPLE * max(count, _BATCH):
            raise ValueError(f"the expert answered at only {found} of {tried} states; narrow the bounds")
        batches.append(_labelled(task, box, propose(_BATCH)))
        found, tried = found + len(batches[-1][0]), tried + _BATCH
    states, inputs = (torch.cat(part)[:count] for part in zip(*batches, strict=True))
    return states, inputs


def read_box(bounds: Any, name: str, rest_state: Tensor, n_memory: int = 0) -> Floats:
    """The finite box of the plant's states. Pairs for a controller's `n_memory` states may follow theirs."""
    centre, given = rest_state[0].numpy(), np.atleast_2d(numbers(bounds, name, infinite=True))
    box = pairs(given[: len(centre)] if len(given) == len(centre) + n_memory else given, name, len(centre))
    if not ((box[:, 0] < centre) & (centre < box[:, 1])).all():
        raise ValueError(f"the equilibrium {show(centre)} is not inside {name}")
    return box


def _labelled(task: Task, box: Floats, states: Floats) -> tuple[Tensor, Tensor]:
    inside = torch.from_numpy(states[((box[:, 0] <= states) & (states <= box[:, 1])).all(axis=1)])
    return task.label(inside) if len(inside) else (inside, inside.new_empty(0, task.plant.n_inputs))


def _proposal(task: Task, box: Floats, rng: np.random.Generator) -> Proposal:
    """A uniform distribution that covers the expert's domain, and not too much else."""
    centre = task.rest_state[0].numpy()

    def uniform(count: int) -> Floats:
        return rng.uniform(box[:, 0], box[:, 1], (count, len(box)))

    for halvings in range(40):
        known = _labelled(task, box, centre + (uniform(_BATCH) - centre) / 2**halvings)[0].numpy()
        if len(known) >= _GOOD_SHARE * _BATCH:
            break
    else:
        raise ValueError(f"the expert answers at hardly any state, even near the equilibrium {show(centre)}")
    if not halvings:
        return uniform
    propose, size = _ellipsoid(known, rng)
    for _ in range(100):
        known = np.vstack([known[-_BATCH // 4 :], _labelled(task, box, propose(_BATCH))[0].numpy()])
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
