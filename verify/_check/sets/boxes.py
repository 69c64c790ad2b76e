"""Boxes, with a row (low, high) for each side; lists of them, step by step; and cells, given by two corners."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torch_sa._shared import Floats, Slots


def cube(n: int, half_width: float) -> Floats:
    return np.tile([-half_width, half_width], (n, 1)).astype(float)


def empty_hull(rows: int, n: int) -> Floats:
    return np.tile([math.inf, -math.inf], (rows, n, 1))


def hull_of(hulls: Sequence[Floats]) -> Floats:
    """Step by step. A short hull has nothing at the steps beyond its end."""
    whole = empty_hull(max(map(len, hulls)), hulls[0].shape[1])
    for hull in hulls:
        widen(whole[: len(hull)], hull)
    return whole


def widen(box: Floats, other: Floats) -> None:
    np.minimum(box[..., 0], other[..., 0], out=box[..., 0])
    np.maximum(box[..., 1], other[..., 1], out=box[..., 1])


def over_all_steps(hull: Floats) -> Floats:
    return np.stack([hull[..., 0].min(axis=0), hull[..., 1].max(axis=0)], axis=-1)


def bisect(cells: Floats, axes: Slots) -> Floats:
    """Each cell's lower and upper half along its axis, one after the other."""
    halves, rows = np.repeat(cells, 2, axis=0), 2 * np.arange(len(cells))
    low, high = halves[rows, 0, axes], halves[rows, 1, axes]
    halves[rows, 1, axes] = halves[rows + 1, 0, axes] = np.clip((low + high) / 2, low, high)
    return halves


def are_within(points: Floats, box: Floats) -> np.ndarray:
    """Whether each point lies in the box. Another box does if both rows of its transpose do."""
    return np.asarray(((box[:, 0] <= points) & (points <= box[:, 1])).all(axis=-1))
