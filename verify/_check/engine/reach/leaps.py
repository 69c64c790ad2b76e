"""A leap: several steps on one linearisation, where a step moves the states little against their width."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import LANES, Pointer, inlined, kernel
from verify._check.engine.reach.limits import HOLDS, Limits, watch
from verify._check.engine.reach.stepping import Machine, conclude, take_step
from verify._check.engine.vectors import clear, larger, padded, smaller
from verify._check.engine.zonotope.linearisation import foresee, has_room, iterate, restore_states, widen_states
from verify._check.engine.zonotope.reduction import merge, tighten
from verify._check.engine.zonotope.tape import FAILED, MOVING, SYMBOLS, size_of

# A leap of fewer steps does not pay.
_SHORTEST, _LONGEST, _FIRST_PAUSE = 3, 256, 8
# A leap also widens the states, so it must be so many times as quick as its plain steps.
_WORTH = 1.5
# The room for what the guessed way misses: so many times the forecast, and these shares of half the way and of the
# state's size, which outweighs all rounding.
_CAUTION, _OF_THE_WAY, _OF_THE_SIZE = 1.2, 0.03, 2.0**-32


class Pacing(NamedTuple):
    """The step from which to leap, the most steps to take at once, and how long to wait if that does not pay."""

    resume: int
    most: int
    pause: int


@inlined
def first_pacing(machine: Machine, resume: int) -> Pacing:
    """The first leap is one step, which gives a forecast. That of the cell before must not count."""
    forecast, height = machine.leaps.forecast, padded(machine.layout.n_states)
    clear(forecast.jacobian, 0, height * height)
    clear(forecast.biases, 0, height * (padded(machine.plan.fixed) + LANES))
    clear(forecast.misses, 0, height)
    return Pacing(resume, 1, _FIRST_PAUSE)


@inlined
def paced(pacing: Pacing, now: int, planned: int, taken: int) -> Pacing:
    if taken < min(planned, 2) or planned < min(_SHORTEST, pacing.most):
        return Pacing(now + pacing.pause, 1, pacing.pause + (pacing.pause >> 1))
    return Pacing(now, min(_SHORTEST * taken, _LONGEST), _FIRST_PAUSE if taken >= _SHORTEST else pacing.pause)


@kernel
def leap(machine: Machine, limits: Limits, disturbances: Pointer, now: int, most: int) -> tuple[int, int]:
    """Take up to so many steps, at each of which the limits hold. Returns how many were planned, and how many taken.

    With none taken, the states stay as they are.
    """
    tape, layout, plan, leaps = machine.tape, machine.layout, machine.plan, machine.leaps
    n, symbols, taken, minor = layout.n_states, tape.counters[SYMBOLS], 0, 0
    if tape.counters[FAILED] or not has_room(tape, n):
        return 0, 0
    foresee(tape, n, plan.fixed, leaps.forecast, leaps.speeds, leaps.turns)
    steps = _planned(machine)
    if most > 1 and steps < _WORTH * (leaps.price + leaps.price_each * steps):
        return 0, 0
    steps = min(steps, _unchanged(limits, now, most))
    _choose_sides(machine, steps)
    for i in range(plan.fixed):
        leaps.influence[i] = plan.influence[i]
    widen_states(tape, layout, steps, leaps.sides)
    for i in range(n):
        leaps.passed[2 * i], leaps.passed[2 * i + 1] = tape.low[i], tape.high[i]
    is_kept = watch(tape, machine.program, layout, limits, disturbances, now, now) == HOLDS
    if is_kept and take_step(machine, limits, disturbances, now) == HOLDS and not tape.counters[FAILED]:
        taken, minor = iterate(tape, layout, plan.fixed, symbols, steps, leaps.sides, leaps.forecast)
    tape.counters[MOVING] = 0
    for i in range(plan.fixed):
        change = taken * (plan.influence[i] - leaps.influence[i]) if taken else 0.0
        plan.influence[i] = larger(leaps.influence[i] + change, 0.0)
    if taken:
        tighten(tape, layout.carried, n)
        merge(tape, plan, layout.carried, n, minor)
        conclude(machine)
    else:
        restore_states(tape, layout, symbols)
        tape.counters[FAILED] = 0
    return steps, taken


@inlined
def _unchanged(limits: Limits, now: int, most: int) -> int:
    """Up to `most`, the steps before another limit begins to count."""
    for i in range(limits.n_quantities):
        wait = limits.quantities[4 * i + 2] - now
        most = max(int(wait), 1) if 0 < wait < most else most
    return most


@inlined
def _planned(machine: Machine) -> int:
    """The steps that widen the states by about the given share."""
    leaps, weights, width, pace = machine.leaps, machine.plan.weights, 0.0, 0.0
    for i in range(machine.layout.n_states):
        width += weights[i] * machine.tape.radius[i]
        pace += weights[i] * (leaps.speeds[i] / 2 + leaps.forecast.misses[i])
    steps = 1 + leaps.share * width / pace
    return int(smaller(steps, float(_LONGEST))) if steps >= 1 else 1


@inlined
def _choose_sides(machine: Machine, steps: int) -> None:
    tape, leaps, half = machine.tape, machine.leaps, (steps - 1) / 2
    for i in range(machine.layout.n_states):
        missed = half * half / 2 * leaps.turns[i] + 2 * half * leaps.forecast.misses[i]
        room = _OF_THE_WAY * half * leaps.speeds[i] + _OF_THE_SIZE * size_of(tape, i)
        leaps.sides[i] = _CAUTION * missed + room
