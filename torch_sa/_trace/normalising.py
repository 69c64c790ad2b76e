"""The rounding of LayerNorm, whose mean and variance have errors of their own that all its entries share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_sa._graph.elementary import Sqrt
from torch_sa._trace.expressions import Scalar, Value
from torch_sa._trace.roundoff import FUNCTION_ROUNDINGS, SMALLEST_NORMAL, UNIT, Error
from torch_sa._trace.rules import Values, each
from torch_sa._trace.unknowns import Unknowns


def rounded_layer_norm(unknowns: Unknowns, arguments: dict[str, Any]) -> Values:
    x, n = arguments["input"], math.prod(arguments["normalized_shape"])
    gains = 1.0 if arguments["weight"] is None else arguments["weight"].ravel()
    shifts = 0.0 if arguments["bias"] is None else arguments["bias"].ravel()
    return np.reshape([_row(unknowns, row, gains, shifts, arguments["eps"]) for row in x.reshape(-1, n)], x.shape)


def _row(unknowns: Unknowns, row: Values, gains: Any, shifts: Any, eps: float) -> Values:
    """The variance may come from two passes, from Welford's updates, or as the mean square less the squared mean."""
    e, n, tiny = unknowns.e, len(row), SMALLEST_NORMAL / UNIT

    def rounded(value: Value, size: Value, count: int) -> Scalar:
        return unknowns.round(value, size, Error(count, np.array(size), strain=n))

    mean, mean_size = e.sum(((1.0, v) for v in row), n), e.sum(((1.0, unknowns.size(v)) for v in row), n)
    spread = e.sum([(1.0, e.sum(((1.0, e.power(e.difference(v, mean), 2)) for v in row), n)), (1.0, eps)])
    centre = rounded(mean, mean_size, 2 * n + 8)
    spread = rounded(spread, e.sum([(1.0, spread), (1.0, e.power(mean, 2))]), 4 * n + 16)
    scale = e.divide(1.0, e.apply(Sqrt(), spread))

    def entry(v: Value, gain: Value, shift: Value) -> Scalar:
        value = e.dot([(gain, e.times(e.difference(v, centre), scale)), (1.0, shift)])
        reach = e.times(e.sum([(1.0, unknowns.size(v)), (33 / 32, mean_size), (1.0, tiny)]), scale)
        size = e.dot([(unknowns.term_size(gain), e.sum([(1.0, reach), (1.0, tiny)])), (1.0, unknowns.size(shift))])
        return rounded(value, size, FUNCTION_ROUNDINGS)

    return each(entry, row, gains, shifts)
