"""Expressions at random inputs. Samples only choose between forms that are equal wherever both are defined."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torch_sa._graph.nodes import Floats
from torch_sa._trace.expressions import Input, Scalar
from torch_sa._trace.schedule import FIRST_UNKNOWN, needed, with_unknowns

_COUNT = 256


def inputs_of(scalars: Sequence[Scalar]) -> set[int]:
    """The positions of the inputs that the scalars read."""
    return {scalar.recipe.position for scalar in needed(scalars) if isinstance(scalar.recipe, Input)}


def sample(scalars: Sequence[Scalar]) -> Floats:
    """A row of values for each point where all are finite. Half the points are moderate, and half of any scale."""
    read = sorted(inputs_of(scalars))
    unknowns = [position for position in read if position >= FIRST_UNKNOWN]
    generator, width = np.random.default_rng(0), 1 + max(read[: len(read) - len(unknowns)], default=0)
    scales = np.concatenate([np.full((_COUNT, width), 3.0), 10 ** generator.uniform(-6, 3, (_COUNT, width))])
    points = np.pad(scales * generator.normal(size=scales.shape), [(0, 0), (0, len(unknowns))])
    values = with_unknowns(width, unknowns, scalars)(points)
    return values[np.isfinite(values).all(axis=1)]
