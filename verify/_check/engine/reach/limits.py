"""Whether a set of states keeps the limits: on quantities within spans of time, and outside the boxes to avoid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from verify._check.compiler import Pointer, at, kernel
from verify._check.engine.zonotope.running import Code, Layout, run
from verify._check.engine.zonotope.tape import FAILED, SYMBOLS, Tape, set_interval

# All of the set keeps the limits; that is not proved; all of it breaks one.
HOLDS, UNKNOWN, BROKEN = range(3)


class Limits(NamedTuple):
    """Each quantity has a low and a high limit, and its first and last step. The first quantities are the states.

    Each box to avoid has a low and a high limit for each state. With `probes`, only a breach is of interest.
    """

    n_quantities: int
    quantities: Pointer
    n_states: int
    n_boxes: int
    boxes: Pointer
    probes: bool


NO_LIMITS = Limits(0, np.zeros(1), 0, 0, np.zeros(1), False)


@kernel
def watch(
    tape: Tape, program: Code, layout: Layout, limits: Limits, disturbances: Pointer, start: int, end: int
) -> int:
    """The verdict on states that occur between two steps, for disturbances within the given limits.

    The code has each quantity's segment and slot. Each quantity gets new symbols for the disturbances, as those of
    the step are not yet made, or are merged already.
    """
    quantities = layout.quantities if start == end else layout.quantities_between
    entries, symbols, verdict = at(program.code, quantities), tape.counters[SYMBOLS], HOLDS
    if tape.counters[FAILED]:
        return UNKNOWN
    for i in range(limits.n_quantities):
        rule = at(limits.quantities, 4 * i)
        low, high, first, last = rule[0], rule[1], rule[2], rule[3]
        if first <= start and end <= last:
            for k in range(layout.n_watched if entries[2 * i] else 0):
                slot = layout.n_states + layout.n_parameters + k
                set_interval(tape, slot, disturbances[2 * k], disturbances[2 * k + 1])
            if entries[2 * i] and not run(tape, program, entries[2 * i]):
                return UNKNOWN
            tape.counters[SYMBOLS], slot = symbols, entries[2 * i + 1]
            if tape.high[slot] < low or tape.low[slot] > high:
                return BROKEN
            if not (low <= tape.low[slot] and tape.high[slot] <= high):
                verdict = UNKNOWN
    for k in range(limits.n_boxes):
        box, is_apart, is_inside = at(limits.boxes, 2 * k * limits.n_states), False, True
        for i in range(limits.n_states):
            low, high = tape.low[entries[2 * i + 1]], tape.high[entries[2 * i + 1]]
            is_apart |= high < box[2 * i] or low > box[2 * i + 1]
            is_inside &= box[2 * i] <= low and high <= box[2 * i + 1]
        if is_inside:
            return BROKEN
        if not is_apart:
            verdict = UNKNOWN
    return verdict
