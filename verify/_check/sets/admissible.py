"""The starts from which the outputs of a linear loop keep their limits, as a terminal set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.engine.reach.terminal import ADMISSIBLE
from verify._check.sets.terminal import Polytope


@dataclass(frozen=True, eq=False)
class AdmissibleStarts:
    """For parameters within these limits, the states at which |outputs @ power @ z| keeps the limits for each power.

    z is the first rows of `shift`, a linear map of the states and parameters whose other rows copy the parameters.
    """

    parameters: Floats
    shift: Floats
    outputs: Floats
    powers: Floats
    limits: Floats

    @property
    def nbytes(self) -> int:
        return self.limits.nbytes + 2 * (self.powers.nbytes + self.outputs.nbytes + self.shift.nbytes)

    def numbers(self) -> Floats:
        """Neighbouring powers ask nearly the same, so they are tried in an order that spreads them."""
        width = self.outputs.shape[1] + len(self.parameters)
        order = np.argsort(np.arange(len(self.powers)) * 0.618 % 1)
        powers = np.c_[_exact_maps(self.powers, width), self.limits][order]
        return np.r_[self.parameters.ravel(), self.shift, _exact_maps(self.outputs[None], width)[0], powers.ravel()]


@dataclass(frozen=True, eq=False)
class AdmissibleSet:
    """The pieces' limits on the parameters cover their whole ranges."""

    pieces: Sequence[AdmissibleStarts]

    def encoded(self) -> tuple[int, Polytope, Slots, Floats]:
        return ADMISSIBLE, Polytope(np.zeros(1), np.zeros((0, 2))), *self._arrays

    @property
    def n_rows(self) -> int:
        """The most rows that one test applies to a zonotope."""
        return sum((len(each.powers) + 1) * sum(each.outputs.shape) for each in self.pieces)

    @cached_property
    def _arrays(self) -> tuple[Slots, Floats]:
        parts = [each.numbers() for each in self.pieces]
        places = np.cumsum([0, *map(len, parts)])
        records = [(place, *each.limits.shape) for place, each in zip(places, self.pieces, strict=False)]
        return np.r_[len(parts), np.ravel(records)].astype(np.int64), np.concatenate(parts)


def _exact_maps(matrices: Floats, width: int) -> Floats:
    """A `linear_map` for each matrix, which reads no parameter."""
    count, n_rows, n = matrices.shape
    rows = np.zeros((count, n_rows, 3 + width))
    rows[..., 0], rows[..., 3 : 3 + n] = -1, matrices
    return np.c_[np.zeros(count), rows.reshape(count, -1)]
