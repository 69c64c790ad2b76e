"""The test of a cell for a cell map: its tube is cut at each jump, and every branch keeps the limits until it ends."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from verify._check.compiler import Entry, Integers, Pointer, at, bits_of, inlined, kernel
from verify._check.engine.reach.limits import HOLDS, UNKNOWN, Limits, watch
from verify._check.engine.reach.stepping import Machine, advance
from verify._check.engine.relaxations.sides import COUNT, NOW, SLOTS, STEP, choice_at, next_branch
from verify._check.engine.vectors import EPSILON, larger, smaller
from verify._check.engine.zonotope.reduction import write_influence
from verify._check.engine.zonotope.running import enter
from verify._check.engine.zonotope.tape import FAILED, Tape, coefficient, set_interval

MOST_BRANCHES = 256
# Whole numbers are exact up to here, and a power of two has none of these bits.
_LARGEST, _FRACTION = 2.0**50, 2**52 - 1
# No proof rests on the rest. Sizes are in pitches of the grid. A branch ends after so many choices, or once its errors,
# plus a share of its linear part, are so wide.
_CHOICES, _WIDE, _LINEAR_SHARE = 2, 4.0, 0.25
# It also ends once it has shrunk to the first size; or to the second, after this share of its longest.
_SMALL, _SMALLER_THAN_A_CELL, _EARLY_SHARE = 0.5, 0.9, 0.125
# Both sides of a jump get the whole set, so a box of many cells may take sides only where its tube is this narrow.
_NARROW = 2.0


class Mapping(NamedTuple):
    """Limits may begin or end up to the step `timed`. With `stops` nothing is asked beyond it.

    Otherwise a branch ends at most `longest` steps later. `weights` has one over each state's pitch, or 0. A state with
    one of the `grains` above 0 is known to be a whole multiple of it.
    """

    timed: int
    stops: bool
    longest: int
    weights: Pointer
    grains: Pointer
    entrance: Pointer
    disturbances: Pointer
    limits: Limits


class Images(NamedTuple):
    """For each cell its verdict, its steps in all, each side's influence, and the hull of all its states.

    The branches of the cells that hold give `n_ends[0]` ends: a cell's index, a step, and a box of states. `tube` is
    widened by the cells that hold and start at a timed step. The last of its `n_rows` rows stands for all later steps.
    `trail` is room for as many.
    """

    verdicts: Integers
    steps: Integers
    influence: Pointer
    hulls: Pointer
    n_ends: Integers
    ends: Pointer
    n_rows: int
    tube: Pointer
    trail: Pointer


@Entry
@kernel
def map_cells(machine: Machine, task: Mapping, cells: Pointer, count: int, images: Images, budget: Integers) -> int:
    """A cell is its first step, whether it is a single one of the grid, and its two corners.

    Returns how many were done, which is all unless the `budget[0]` steps run out or it is called off. `ends` needs
    room for `MOST_BRANCHES` of each.
    """
    tape, layout, width, n = machine.tape, machine.layout, machine.plan.fixed, machine.layout.n_states
    tape.choices[SLOTS] = layout.carried + layout.n_carried  # the rates and the requirements come later
    for index in range(count):
        cell, before, n_ends = at(cells, (2 + 2 * width) * index), budget[0], images.n_ends[0]
        for i in range(width):
            machine.plan.influence[i] = 0.0
        verdict, rows = _map_cell(machine, task, cell, index, images, budget)
        if budget[0] < 0 or machine.called_off[0]:
            return index
        images.verdicts[index], images.steps[index] = verdict, before - budget[0]
        write_influence(tape, machine.plan, at(images.influence, width * index))
        if verdict == HOLDS:
            for row in range(min(int(cell[0]), images.n_rows - 1), rows):
                _widen(at(images.tube, 2 * n * row), at(images.trail, 2 * n * row), n)
        else:
            images.n_ends[0] = n_ends
    return count


@inlined
def _map_cell(
    machine: Machine, task: Mapping, cell: Pointer, index: int, images: Images, budget: Integers
) -> tuple[int, int]:
    """The verdict, and how far the trail is filled. Each branch is followed from the cell's start."""
    tape, n, start = machine.tape, machine.layout.n_states, int(cell[0])
    hull, rows, is_coarse = at(images.hulls, 2 * n * index), 0, False
    _empty(hull, n)
    tape.choices[COUNT] = 0
    for _ in range(MOST_BRANCHES):
        enter(tape, machine.layout, task.entrance, at(cell, 2))
        _empty(machine.swept, n)
        now, room = start, _WIDE * larger(_size(tape, task, n), 1.0)
        while True:
            budget[0] -= 1
            verdict = watch(tape, machine.program, machine.layout, task.limits, task.disturbances, now, now)
            if verdict != HOLDS or budget[0] < 0:
                return verdict, 0
            _hold_states(hull, tape, n)
            if start <= task.timed:
                rows = _record(images, tape, n, now, rows)
            if task.stops and now >= task.timed:
                break
            size = _size(tape, task, n)
            if now > start and _is_done(machine, task, start, now, size, room):
                if not cell[1] and (is_coarse or size > _WIDE):
                    return UNKNOWN, 0
                _end(images, tape, n, index, now)
                break
            tape.choices[NOW], made = now, tape.choices[COUNT]
            verdict = advance(machine, task.limits, task.disturbances, now)
            if verdict != HOLDS or not _make_exact(tape, task.grains, n):
                return UNKNOWN, 0
            now, is_coarse = now + 1, is_coarse or (tape.choices[COUNT] > made and size > _NARROW)
        _widen(hull, machine.swept, n)
        if not next_branch(tape.choices):
            return HOLDS, rows
    return UNKNOWN, 0


@inlined
def _make_exact(tape: Tape, grains: Pointer, n: int) -> bool:
    """A state whose interval holds just one multiple of its grain is that multiple.

    Rounding keeps order and whole numbers, so the rounded quotients leave no multiple out.
    """
    for i in range(n):
        if grains[i] > 0:
            least, most = -np.floor(-tape.low[i] / grains[i]), np.floor(tape.high[i] / grains[i])
            if least == most and abs(least) < _LARGEST:
                value = least * grains[i]
                is_exact = abs(least) <= 2 or not bits_of(grains[i]) & _FRACTION
                slack = 0.0 if is_exact else 2 * EPSILON * abs(value)
                set_interval(tape, i, value - slack, value + slack)
    return not tape.counters[FAILED]


@inlined
def _size(tape: Tape, task: Mapping, n: int) -> float:
    size = 0.0
    for i in range(n):
        size = larger(task.weights[i] * (tape.high[i] - tape.low[i]), size)
    return size


@inlined
def _is_done(machine: Machine, task: Mapping, start: int, now: int, size: float, room: float) -> bool:
    tape, count = machine.tape, machine.tape.choices[COUNT]
    if count >= _CHOICES and choice_at(tape.choices, count - 1)[STEP] < now:
        return True
    late = now - max(start, task.timed)
    small = _SMALL if late < _EARLY_SHARE * task.longest else _SMALLER_THAN_A_CELL
    if late > 0 and (size <= small or late >= task.longest):
        return True
    for i in range(machine.layout.n_states if size > room else 0):
        linear = 0.0
        for j in range(machine.plan.fixed):
            linear += abs(coefficient(tape, i, j))
        if 2 * task.weights[i] * (tape.radius[i] - (1 - _LINEAR_SHARE) * linear) > room:
            return True
    return False


@inlined
def _end(images: Images, tape: Tape, n: int, index: int, now: int) -> None:
    end = at(images.ends, (2 + 2 * n) * images.n_ends[0])
    end[0], end[1] = float(index), float(now)
    for i in range(n):
        end[2 + i], end[2 + n + i] = tape.low[i], tape.high[i]
    images.n_ends[0] += 1


@inlined
def _record(images: Images, tape: Tape, n: int, now: int, rows: int) -> int:
    row = min(now, images.n_rows - 1)
    if row >= rows:
        _empty(at(images.trail, 2 * n * row), n)
    _hold_states(at(images.trail, 2 * n * row), tape, n)
    return max(rows, row + 1)


@inlined
def _empty(box: Pointer, n: int) -> None:
    for i in range(n):
        box[2 * i], box[2 * i + 1] = math.inf, -math.inf


@inlined
def _hold_states(box: Pointer, tape: Tape, n: int) -> None:
    for i in range(n):
        box[2 * i], box[2 * i + 1] = smaller(box[2 * i], tape.low[i]), larger(box[2 * i + 1], tape.high[i])


@inlined
def _widen(box: Pointer, other: Pointer, n: int) -> None:
    for i in range(n):
        box[2 * i], box[2 * i + 1] = smaller(box[2 * i], other[2 * i]), larger(box[2 * i + 1], other[2 * i + 1])
