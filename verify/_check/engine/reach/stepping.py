"""One step of the loop, which for a plant in continuous time is a validated integration over the held input."""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import LANES, Integers, Pointer, at, inlined, kernel
from verify._check.engine.reach.limits import BROKEN, HOLDS, UNKNOWN, Limits, watch
from verify._check.engine.vectors import GROWTH, ROUNDING, TINY, add_scaled, larger, padded, set_scaled, smaller
from verify._check.engine.zonotope.reduction import Reduction, complete, merge, merge_fresh, merge_smallest
from verify._check.engine.zonotope.running import Code, copy_slot, run
from verify._check.engine.zonotope.tape import (
    FAILED,
    SYMBOLS,
    Tape,
    affine,
    extend,
    finish,
    new_symbol,
    row_of,
    set_interval,
    size_of,
)

_ATTEMPTS = 12
RUN_LEVELS = 16


class Layout(NamedTuple):
    """Where a program keeps what. The tape starts with the states, the parameters and the disturbances.

    The segment `step` writes the block `carried`, which starts with the next states. In continuous time it goes on with
    the held values, and the states listed at `movers` have yet to move: the segment `rates` reads them from the block
    `moving`, and writes their rates to the block `rate`. `quantities` and `quantities_between` are for `watch`.
    """

    n_states: int
    n_parameters: int
    n_disturbances: int
    step: int
    carried: int
    n_carried: int
    quantities: int
    spare: int
    substeps: int = 0
    substep: float = 0.0
    rates: int = 0
    n_moving: int = 0
    movers: int = 0
    moving: int = 0
    rate: int = 0
    quantities_between: int = 0


class Machine(NamedTuple):
    """A program with room to run it.

    `residuals` and `runs` are room for the integration. It also widens `swept` to hold the states between the steps.
    Once another thread sets `called_off[0]`, every step and substep ends in doubt.
    """

    tape: Tape
    program: Code
    layout: Layout
    plan: Reduction
    residuals: Pointer
    swept: Pointer
    runs: Integers
    called_off: Integers


@kernel
def advance(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Replace the states by the next ones, for disturbances within the given limits. Returns the verdict on the way."""
    tape, program, layout, plan = machine.tape, machine.program, machine.layout, machine.plan
    fresh, first = tape.counters[SYMBOLS], layout.n_states + layout.n_parameters
    for i in range(layout.n_disturbances):
        set_interval(tape, first + i, disturbances[2 * i], disturbances[2 * i + 1])
    if machine.called_off[0] or not run(tape, program, layout.step):
        return UNKNOWN
    merge_fresh(tape, plan, layout.carried, layout.n_carried, fresh)
    if layout.substeps:
        verdict = _integrate(machine, limits, now)
        if verdict != HOLDS:
            return verdict
    merge_smallest(tape, plan, layout.carried, layout.n_carried)
    for i in range(layout.n_states):
        copy_slot(tape, i, layout.carried + i)
    complete(tape, 0, layout.n_states)
    return UNKNOWN if tape.counters[FAILED] else HOLDS


@kernel
def _integrate(machine: Machine, limits: Limits, now: int) -> int:
    """Merging widens, so an error is merged seldom: within its run of 4 substeps, then within that of 16, and so on."""
    tape, layout, runs, origin = machine.tape, machine.layout, machine.runs, machine.tape.counters[SYMBOLS]
    complete(tape, layout.carried, layout.n_carried)
    if not _first_slopes(machine, origin):
        return UNKNOWN
    for level in range(RUN_LEVELS):
        runs[level] = origin
    for done in range(1, layout.substeps + 1):
        verdict = _substep(machine, limits, now)
        if verdict != HOLDS:
            return verdict
        _next_slopes(tape, layout, origin, 3.0 if done == 1 else 2.0)
        merge_fresh(tape, machine.plan, layout.carried, layout.n_carried, runs[0])
        level = 1
        while level < RUN_LEVELS and not done & ((1 << 2 * level) - 1):
            level += 1
        if level > 1 or done == layout.substeps:
            merge(
                tape,
                machine.plan,
                layout.carried,
                layout.n_carried,
                origin if done == layout.substeps else runs[level - 1],
            )
        for lower in range(level):
            runs[lower] = tape.counters[SYMBOLS]
        complete(tape, layout.carried, layout.n_carried)
    return HOLDS


@inlined
def _substep(machine: Machine, limits: Limits, now: int) -> int:
    """Write x(t) = x(0) + t k + r(t) for a guessed slope k, and prove a bound on r by assuming a larger one.

    Then x(h) is x(0) plus h times the mean of the rate, in which the symbols that are odd about h / 2 cancel.
    """
    tape, program, layout = machine.tape, machine.program, machine.layout
    n, movers, base = layout.n_moving, at(program.code, layout.movers), tape.counters[SYMBOLS]
    if limits.probes:
        _stand_still(machine)
        if watch(tape, program, layout.quantities_between, limits, now, now + 1) == BROKEN:
            return BROKEN
    if machine.called_off[0] or base + 2 * n + 1 >= tape.stride - 2 * LANES:
        return UNKNOWN
    for attempt in range(_ATTEMPTS + 1):
        _enclose_path(machine, movers, base)
        if attempt == _ATTEMPTS or not run(tape, program, layout.rates):
            return UNKNOWN
        if _bounds_residuals(machine, base):
            break
    for i in range(n):
        side = at(machine.swept, 2 * movers[i])
        side[0], side[1] = smaller(side[0], tape.low[layout.moving + i]), larger(side[1], tape.high[layout.moving + i])
    verdict = HOLDS if limits.probes else watch(tape, program, layout.quantities_between, limits, now, now + 1)
    for i in range(n):
        row = row_of(tape, layout.rate + i)
        for column in range(base, base + n + 1):
            row[column] = 0.0
        sum_of_two(tape, layout.spare + n, layout.carried + movers[i], layout.substep, layout.rate + i)
        copy_slot(tape, layout.carried + movers[i], layout.spare + n)
    return verdict


@inlined
def _stand_still(machine: Machine) -> None:
    """Make the moving states those at the start of the substep."""
    layout = machine.layout
    for i in range(layout.n_moving):
        copy_slot(machine.tape, layout.moving + i, layout.carried + machine.program.code[layout.movers + i])


@kernel
def sum_of_two(tape: Tape, slot: int, first: int, weight: float, second: int) -> None:
    """slot = first + weight * second."""
    tape.places[0], tape.places[1], tape.work[0], tape.work[1] = first, second, 1.0, weight
    affine(tape, slot, tape.places, tape.work, 2, 0.0, 0.0, 0.0)


@inlined
def _first_slopes(machine: Machine, origin: int) -> bool:
    """The first k is the rate at the start. Any form would do whose symbols, those before `origin`, stay constant.

    The spare slots hold each k, then one slot to work in, and then each rate of the substep before.
    """
    tape, layout = machine.tape, machine.layout
    _stand_still(machine)
    is_defined = run(tape, machine.program, layout.rates)
    for i in range(layout.n_moving if is_defined else 0):
        _cut_off(tape, layout.spare + i, layout.rate + i, origin)
        copy_slot(tape, layout.spare + layout.n_moving + 1 + i, layout.spare + i)
        machine.residuals[i] = 0.0
    tape.counters[SYMBOLS] = origin
    return is_defined


@inlined
def _next_slopes(tape: Tape, layout: Layout, origin: int, weight: float) -> None:
    """Extrapolate the last two rates to the middle of the next substep."""
    for i in range(layout.n_moving):
        slope, rate, before = layout.spare + i, layout.rate + i, layout.spare + layout.n_moving + 1 + i
        extend(tape, rate, origin)
        extend(tape, before, origin)
        set_scaled(row_of(tape, before), 1 - weight, row_of(tape, before), 0, origin)
        add_scaled(row_of(tape, before), weight, row_of(tape, rate), origin)
        tape.centre[before] = weight * tape.centre[rate] + (1 - weight) * tape.centre[before]
        _cut_off(tape, slope, before, origin)
        copy_slot(tape, before, rate)


@inlined
def _cut_off(tape: Tape, slot: int, source: int, origin: int) -> None:
    """The source's centre and its symbols before `origin`, as a form of its own."""
    length = min(tape.length[source], padded(origin))
    set_scaled(row_of(tape, slot), 1.0, row_of(tape, source), 0, length)
    for column in range(origin, length):
        row_of(tape, slot)[column] = 0.0
    tape.length[slot], tape.own[slot] = length, 0.0
    finish(tape, slot, tape.centre[source], 0.0, -math.inf, math.inf)


@inlined
def _enclose_path(machine: Machine, movers: Integers, base: int) -> None:
    """With t = (1 + s) h / 2, the path is x(0) + k h / 2 + s k h / 2 + r.

    The symbol `base` is s, the next n are s times each slope's deviation from its centre, and the next n are r.
    """
    tape, layout = machine.tape, machine.layout
    n, half = layout.n_moving, layout.substep / 2
    tape.counters[SYMBOLS] = base
    for _ in range(2 * n + 1):
        new_symbol(tape, -1, -1)
    for i in range(n):
        slot, slope = layout.moving + i, layout.spare + i
        sum_of_two(tape, slot, layout.carried + movers[i], half, slope)
        extend(tape, slot, base + 2 * n + 1)
        row = row_of(tape, slot)
        row[base], row[base + 1 + i] = half * tape.centre[slope], half * tape.radius[slope] * (1 + ROUNDING)
        row[base + 1 + n + i] = machine.residuals[i]
        finish(
            tape,
            slot,
            tape.centre[slot],
            tape.remainder[slot] + ROUNDING * size_of(tape, slot) + ROUNDING * abs(row[base]) + TINY,
            -math.inf,
            math.inf,
        )


@inlined
def _bounds_residuals(machine: Machine, base: int) -> bool:
    """Whether r, the integral of the rate less k, stays strictly within its assumed bounds. These are then renewed.

    An odd symbol is at most |s|, so its integral is at most h / 4.
    """
    tape, layout = machine.tape, machine.layout
    n, holds, excess = layout.n_moving, True, layout.spare + layout.n_moving
    needed = at(tape.work, LANES)
    for i in range(n):
        extend(tape, layout.rate + i, base + n + 1)
        sum_of_two(tape, excess, layout.rate + i, -1.0, layout.spare + i)
        odd = 0.0
        for column in range(base, base + n + 1):
            odd += abs(row_of(tape, excess)[column])
        needed[i] = layout.substep * (size_of(tape, excess) * GROWTH - 0.75 * odd) + TINY
        holds &= needed[i] < machine.residuals[i]
    _renew(machine.residuals, needed, n, holds)
    return holds


@inlined
def _renew(residuals: Pointer, needed: Pointer, n: int, holds: bool) -> None:
    """The next bounds to assume. All grow while any fails, or coupled states would take turns to fail."""
    for i in range(n):
        residuals[i] = (1.2 if holds else 1.5) * needed[i]
