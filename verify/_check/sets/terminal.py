"""The sets in which a tube can end, and their form for the engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected
from verify._check.engine.reach.terminal import NODES, POLYTOPE, Sets
from verify._check.engine.zonotope.running import WEIGHTS


class TerminalSet(Protocol):
    """A set of states and parameters. That it is fit to end a proof is for its maker to show."""

    def encoded(self) -> tuple[int, Polytope, Slots, Floats]:
        """Its kind in the engine, a polytope about it, and the further integers and numbers that this kind reads."""


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points at which each row of a `linear_map` lies within its `limits`, which may be infinite."""

    linear_map: Floats
    limits: Floats

    def encoded(self) -> tuple[int, Polytope, Slots, Floats]:
        return POLYTOPE, self, np.zeros(0, np.int64), np.zeros(0)


def packed(sets: Sequence[TerminalSet], width: int) -> Sets:
    """The sets as they are now, for a loop with so many states and parameters."""
    records, numbers, starts, place, n_rows = [], [np.zeros(0)], [len(sets)], 0, 0
    for kind, polytope, integers, others in (each.encoded() for each in sets):
        count = len(polytope.limits)
        if (polytope.limits.shape, polytope.linear_map.shape) != ((count, 2), (1 + (WEIGHTS + width) * count,)):
            raise Rejected("a terminal set does not fit the loop")
        records += [np.array([kind, place, count]), integers]
        numbers += [polytope.limits.ravel(), polytope.linear_map, others]
        starts.append(starts[-1] + NODES + len(integers))
        place, n_rows = place + sum(map(len, numbers[-3:])), n_rows + count
    return Sets(
        len(sets), width, n_rows, np.concatenate([np.array(starts[:-1], np.int64), *records]), np.concatenate(numbers)
    )


NO_SETS = packed([], 0)
