"""The split method's test of a cell. With W the polynomial, D the domain and K the number of steps, the region is

    R = {xi : the first K states of the trajectory from xi lie in D, and W <= level at each}.

A cell is settled if it misses R, or if on all its points in D the K-th next state lies in D and has a lower W.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import Entry, Integers, Pointer, at, inlined, kernel
from verify._check.engine.reach.limits import HOLDS, Limits
from verify._check.engine.reach.quadratics import (
    ERROR,
    LINEAR,
    Taylor,
    expand,
    greatest,
    least,
    taylor_room,
    value_at_centre,
)
from verify._check.engine.reach.stepping import Machine, advance
from verify._check.engine.vectors import TINY, larger
from verify._check.engine.zonotope.reduction import errors_of
from verify._check.engine.zonotope.running import copy_slot, enter, transform
from verify._check.engine.zonotope.tape import FAILED, Tape, sum_of_two

# A cell of the domain; a cone, which is not excused by missing R; a state, of which it is asked whether it lies in R.
CELL, CONE, POINT = range(3)


class Condition(NamedTuple):
    """`domain` has the low and high limit of each xi, and then of each state. `first` and `later` are room."""

    kind: int
    steps: int
    level: float
    core: float
    entrance: Pointer
    exit: Pointer
    domain: Pointer
    taylor: Taylor
    no_limits: Limits
    first: Pointer
    later: Pointer


@Entry
@kernel
def settle_cells(
    machine: Machine,
    condition: Condition,
    cells: Pointer,
    count: int,
    holds: Integers,
    lower_bounds: Pointer,
    influence: Pointer,
) -> int:
    """For each cell: whether the condition holds, a level below which R misses it, and each side's share of the error.

    Returns the number of steps taken.
    """
    n, taken = machine.layout.n_states, 0
    for index in range(count):
        cell, inaccuracies = at(cells, 2 * n * index), at(influence, n * index)
        for i in range(n):
            inaccuracies[i], machine.plan.influence[i] = cell[n + i] - cell[i], 0.0
        enter(machine.tape, machine.layout, condition.entrance, cell)
        if condition.kind == POINT:
            holds[index] = 1 if _is_member(machine, condition) else 0
        elif condition.kind == CELL and _is_in_core(cell, n, condition.core):
            holds[index], lower_bounds[index] = 1, -math.inf
        else:
            lower_bounds[index], steps = _follow(machine, condition)
            holds[index] = 1 if steps == condition.steps and _decreases(machine, condition, inaccuracies) else 0
            taken += steps
    return taken


@inlined
def _is_in_core(cell: Pointer, n: int, core: float) -> bool:
    is_inside = True
    for i in range(n):
        is_inside &= -core <= cell[i] and cell[n + i] <= core
    return is_inside


@kernel
def _step(machine: Machine, condition: Condition) -> bool:
    """Take a step and find the new xi, in the first spare slots. False if that is not proved defined."""
    if advance(machine, condition.no_limits, condition.domain, 0) != HOLDS:
        return False
    _look(machine, condition)
    return not machine.tape.counters[FAILED]


@inlined
def _look(machine: Machine, condition: Condition) -> None:
    for i in range(machine.layout.n_states):
        transform(machine.tape, machine.layout, condition.exit, machine.layout.spare + i, 0, i)


@inlined
def _side(machine: Machine, k: int) -> int:
    """The slot that the domain's k-th pair of limits is for."""
    n = machine.layout.n_states
    return machine.layout.spare + k if k < n else k - n


@inlined
def _follow(machine: Machine, condition: Condition) -> tuple[float, int]:
    """Take K steps, or as many as it takes to show that the cell misses R. Returns the lower bound and their number."""
    tape, taylor, xi, bound = machine.tape, condition.taylor, machine.layout.spare, -math.inf
    if tape.counters[FAILED]:
        return bound, 0
    for k in range(2 * taylor.n):
        copy_slot(tape, xi + taylor.n + k, _side(machine, k))
    expand(taylor, tape, xi, condition.first)
    for step in range(condition.steps):
        if condition.kind == CELL:
            bound = math.inf if _is_outside(machine, condition.domain) else _raised(tape, condition, xi, step, bound)
        if bound > condition.level or not _step(machine, condition):
            return bound, step
    return bound, condition.steps


@inlined
def _is_outside(machine: Machine, domain: Pointer) -> bool:
    is_outside = False
    for k in range(2 * machine.layout.n_states):
        slot = _side(machine, k)
        is_outside |= machine.tape.high[slot] < domain[2 * k] or machine.tape.low[slot] > domain[2 * k + 1]
    return is_outside


@inlined
def _raised(tape: Tape, condition: Condition, xi: int, step: int, bound: float) -> float:
    """The greater of the bound and one on W at this step, which cannot be greater if W at the centre is not."""
    taylor, room = condition.taylor, taylor_room(tape, condition.taylor)[0]
    if step == 0:
        return larger(least(condition.first, taylor.n, condition.level, room), bound)
    if not value_at_centre(taylor, tape, xi) > bound:
        return bound
    expand(taylor, tape, xi, condition.later)
    return larger(least(condition.later, taylor.n, condition.level, room), bound)


@inlined
def _decreases(machine: Machine, condition: Condition, influence: Pointer) -> bool:
    taylor, decrease, n = condition.taylor, condition.later, condition.taylor.n
    expand(taylor, machine.tape, machine.layout.spare, decrease)
    error = condition.first[ERROR] + decrease[ERROR]
    for k in range(LINEAR + n + n * n):
        decrease[k] = condition.first[k] - decrease[k]
    decrease[ERROR] = error
    if least(decrease, n, 0.0, taylor_room(machine.tape, taylor)[0]) > 0:
        return _lands(machine, condition)
    if error < math.inf:
        errors = errors_of(machine.tape, machine.plan, 0, n)
        _influence(decrease, n, errors, machine.plan.influence, influence)
    return False


@inlined
def _lands(machine: Machine, condition: Condition) -> bool:
    """Whether the last states lie in D. A state of D also stays behind a face that it does not move towards."""
    tape, n = machine.tape, machine.layout.n_states
    move = machine.layout.spare + 3 * n
    for k in range(2 * n):
        slot = _side(machine, k)
        is_above, is_below = condition.domain[2 * k] <= tape.low[slot], tape.high[slot] <= condition.domain[2 * k + 1]
        if not (is_above and is_below):
            sum_of_two(tape, move, slot, -1.0, machine.layout.spare + n + k)
            if condition.kind == CONE or not ((is_above or tape.low[move] >= 0) and (is_below or tape.high[move] <= 0)):
                return False
    return not tape.counters[FAILED]


@inlined
def _influence(decrease: Pointer, n: int, errors: float, shares: Pointer, influence: Pointer) -> None:
    """Each side's part in the quadratic and in its error. `influence` holds the sides' lengths at first."""
    perimeter = whole = TINY
    for i in range(n):
        perimeter += influence[i]
    for i in range(n):
        shares[i] = errors * shares[i] + influence[i] * perimeter / 2
        whole += shares[i]
    for i in range(n):
        influence[i] = abs(decrease[LINEAR + i]) + 2 * decrease[ERROR] * shares[i] / whole
        for j in range(n):
            influence[i] += abs(decrease[LINEAR + n + n * i + j])


@inlined
def _is_member(machine: Machine, condition: Condition) -> bool:
    tape, taylor = machine.tape, condition.taylor
    _look(machine, condition)
    for step in range(condition.steps):
        if tape.counters[FAILED] or (step > 0 and not _step(machine, condition)):
            return False
        for k in range(2 * taylor.n):
            slot = _side(machine, k)
            if not (condition.domain[2 * k] <= tape.low[slot] and tape.high[slot] <= condition.domain[2 * k + 1]):
                return False
        expand(taylor, tape, machine.layout.spare, condition.later)
        if not -math.inf < greatest(condition.later, taylor.n) <= condition.level:
            return False
    return True
