"""Interpolation in torch, as sums of ramps, which have no jump and need no index.

A segment's ramp rises from 0 to 1 as the argument crosses the segment, going away from the knot nearest to zero. A
spline is its value at that knot plus a polynomial in each ramp. A table of several axes is a product of such sums.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._graph.nodes import Floats
from torch_sa._trace.errors import Unsupported

# A piece of a spline meets the next if it misses it by less than this share of its own largest term.
_GAP = 1e-11


@dataclass(frozen=True)
class Knots:
    """One axis. Beyond its ends the value is held, unless the outer pieces are `extended`."""

    points: Floats
    extended: bool = False

    def __post_init__(self) -> None:
        points = self.points
        if points.ndim != 1 or len(points) < 2 or not (np.isfinite(points).all() and (np.diff(points) > 0).all()):
            raise Unsupported("needs two or more finite knots in rising order. Sort them, and remove repeated ones")

    @property
    def centre(self) -> int:
        return int(np.abs(self.points).argmin())

    def ramps(self, t: Tensor) -> Tensor:
        """Each segment's ramp, along a new last axis. Neighbours share their hinges, whose bounds then cancel."""
        centre, last, t = self.centre, len(self.points) - 1, t[..., None]
        offset = t - float(self.points[centre])
        right = [offset.relu(), (t - t.new_tensor(self.points[centre + 1 :])).relu()]
        left = (t.new_tensor(self.points[:centre]) - t).relu()
        if self.extended:
            nothing = torch.zeros_like(t)
            right[0] = offset if centre == 0 else nothing if centre == last else right[0]
            right[1] = torch.cat([right[1][..., :-1], nothing], -1) if centre < last else right[1]
            left = torch.cat([nothing, left[..., 1:]], -1) if centre else left
        before, after = torch.cat([left, right[0] - offset], -1), torch.cat(right, -1)
        spans = torch.cat([before[..., 1:] - before[..., :-1], after[..., :-1] - after[..., 1:]], -1)
        return spans / t.new_tensor(np.diff(self.points))

    def of_values(self, values: Any) -> Any:
        """The weights of one and of the ramps, from the values at the knots along the first axis."""
        centre = self.centre
        outward = values[:centre] - values[1 : centre + 1], values[centre + 1 :] - values[centre:-1]
        return np.concatenate([values[centre : centre + 1], *outward])

    def of_pieces(self, derivatives: Floats, meet: bool = False) -> Floats:
        """The weights of one and of each power of the ramps, from derivatives[order, segment] at each left end.

        The pieces are tested for gaps, unless they are known to `meet`.
        """
        centre, count = self.centre, len(derivatives)
        widths = np.diff(self.points).reshape(-1, *[1] * (derivatives.ndim - 2))
        forward = np.array([part * widths**d / math.factorial(d) for d, part in enumerate(derivatives)])
        reversal = np.array([[(-1) ** d * math.comb(k, d) for k in range(count)] for d in range(count)], dtype=float)
        backward = np.tensordot(reversal, forward, 1)
        if not meet and (np.abs(backward[0, :-1] - forward[0, 1:]) > _GAP * np.abs(forward[:, :-1]).max(0)).any():
            raise Unsupported("has pieces that do not meet. Write the jumps with torch.where or torch.bucketize")
        start = forward[0, centre] if centre < len(widths) else backward[0, -1]
        powers = np.concatenate([backward[1:, :centre], forward[1:, centre:]], axis=1)
        return np.concatenate([start[None], *powers])


def evaluate(axes: Sequence[Knots], weights: Tensor, arguments: Sequence[Tensor]) -> Tensor:
    """The table at arguments of one shape. `weights` has a dimension for each axis, and then those of an entry."""
    shape, result = arguments[0].shape, weights
    for position, (axis, t) in enumerate(zip(axes, arguments, strict=True)):
        ramps, size = axis.ramps(t.reshape(-1)), weights.shape[position]
        degree = (size - 1) // ramps.shape[-1]
        terms = torch.cat([torch.ones_like(ramps[:, :1]), ramps, *(ramps**d for d in range(2, degree + 1))], -1)
        if position == 0:
            result = terms[:, :size] @ weights.reshape(size, -1)
        else:
            result = (terms[:, :size, None] * result.reshape(len(terms), size, -1)).sum(1)
    return result.reshape((*shape, *weights.shape[len(axes) :]))


def outside(y: Tensor, t: Tensor, axis: Knots, below: Any, above: Any) -> Tensor:
    """The result, with other values beyond the axis's ends. None leaves it as it is, and NaN leaves it undefined."""
    t = t.reshape((*t.shape, *[1] * (y.ndim - t.ndim)))
    for fill, room in (below, lambda: t - float(axis.points[0])), (above, lambda: float(axis.points[-1]) - t):
        if fill is not None and np.isnan(fill).all():
            y = y + 0 * room().sqrt()
        elif fill is not None:
            y = torch.where(room() < 0, y.new_tensor(np.asarray(fill, dtype=float)), y)
    return y
