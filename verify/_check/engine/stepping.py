"""One step of the loop, which for a plant in continuous time is a validated integration over the held input."""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import LANES, Pointer, at, inlined, kernel
from verify._check.engine.limits import BROKEN, DOUBTFUL, HOLDS, Limits, watch
from verify._check.engine.reduction import Reduction, reduce
from verify._check.engine.rows import GROWTH, ROUNDING, TINY, clear, larger, smaller
from verify._check.engine.running import Code, copy_slot, run
from verify._check.engine.tape import (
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

    `remainders` is room for the integration, which also widens `swept` to hold each moving state between the steps.
    """

    tape: Tape
    program: Code
    layout: Layout
    plan: Reduction
    remainders: Pointer
    swept: Pointer


@kernel
def advance(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Replace the states by the next ones, for disturbances within the given limits. Returns the verdict on the way."""
    tape, program, layout, plan = machine.tape, machine.program, machine.layout, machine.plan
    fresh, first = tape.counters[SYMBOLS], layout.n_states + layout.n_parameters
    for i in range(layout.n_disturbances):
        set_interval(tape, first + i, disturbances[2 * i], disturbances[2 * i + 1])
    if not run(tape, program, layout.step):
        return DOUBTFUL
    reduce(tape, plan, layout.carried, layout.n_carried, fresh)
    for i in range(layout.n_moving):
        machine.remainders[i] = 0.0
    for _ in range(layout.substeps):
        fresh = tape.counters[SYMBOLS]
        verdict = _substep(machine, limits, now)
        if verdict != HOLDS:
            return verdict
        reduce(tape, plan, layout.carried, layout.n_carried, fresh)
    for i in range(layout.n_states):
        copy_slot(tape, i, layout.carried + i)
    return DOUBTFUL if tape.counters[FAILED] else HOLDS


@inlined
def _substep(machine: Machine, limits: Limits, now: int) -> int:
    """Write x(t) = x(0) + t k + r(t) for a guessed slope k, and prove a bound on r by assuming a larger one.

    Then x(h) is x(0) plus h times the mean of the rate, in which the symbols that are odd about h / 2 cancel.
    """
    tape, program, layout = machine.tape, machine.program, machine.layout
    n, movers, base = layout.n_moving, at(program.code, layout.movers), tape.counters[SYMBOLS]
    for i in range(n):
        copy_slot(tape, layout.moving + i, layout.carried + movers[i])
    if limits.probes and watch(tape, program, layout.quantities_between, limits, now, now + 1) == BROKEN:
        return BROKEN
    if base + 2 * n + 1 >= tape.stride - 2 * LANES or not run(tape, program, layout.rates):
        return DOUBTFUL
    _guess_slopes(tape, layout, base)
    for attempt in range(_ATTEMPTS + 1):
        _enclose_path(machine, movers, base)
        if attempt == _ATTEMPTS or not run(tape, program, layout.rates):
            return DOUBTFUL
        if _bounds_remainders(machine, base):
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


@kernel
def sum_of_two(tape: Tape, slot: int, first: int, weight: float, second: int) -> None:
    """slot = first + weight * second."""
    tape.places[0], tape.places[1], tape.work[0], tape.work[1] = first, second, 1.0, weight
    affine(tape, slot, tape.places, tape.work, 2, 0.0, 0.0, 0.0)


@inlined
def _guess_slopes(tape: Tape, layout: Layout, base: int) -> None:
    """k is the rate at the start without its errors. Any form in the symbols that are constant in time would do."""
    for i in range(layout.n_moving):
        slope = layout.spare + i
        copy_slot(tape, slope, layout.rate + i)
        clear(row_of(tape, slope), base, tape.length[slope])
        finish(tape, slope, tape.centre[slope], 0.0, -math.inf, math.inf)


@inlined
def _enclose_path(machine: Machine, movers: Pointer, base: int) -> None:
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
        row[base + 1 + n + i] = machine.remainders[i]
        finish(
            tape,
            slot,
            tape.centre[slot],
            tape.loose[slot] + ROUNDING * size_of(tape, slot) + ROUNDING * abs(row[base]) + TINY,
            -math.inf,
            math.inf,
        )


@inlined
def _bounds_remainders(machine: Machine, base: int) -> bool:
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
        holds &= needed[i] < machine.remainders[i]
    _renew(machine.remainders, needed, n, holds)
    return holds


@inlined
def _renew(remainders: Pointer, needed: Pointer, n: int, holds: bool) -> None:
    """The next bounds to assume. All grow while any fails, or coupled states would take turns to fail."""
    for i in range(n):
        remainders[i] = (1.1 if holds else 1.5) * needed[i]
