"""One step of the loop, which for a plant in continuous time is a validated integration over the held input."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, inlined, kernel
from verify._check.engine.reach.limits import BROKEN, HOLDS, UNKNOWN, Limits, watch
from verify._check.engine.relaxations.sides import SLOTS
from verify._check.engine.vectors import larger, smaller
from verify._check.engine.zonotope.ellipsoid import absorb_smallest
from verify._check.engine.zonotope.integration import (
    bounds_residuals,
    enclose_path,
    first_slopes,
    move,
    next_slopes,
    stand_still,
)
from verify._check.engine.zonotope.linearisation import Forecast
from verify._check.engine.zonotope.pairs import spare_largest
from verify._check.engine.zonotope.reduction import Reduction, complete, merge, merge_fresh, merge_smallest, take_stock
from verify._check.engine.zonotope.running import Code, Layout, copy_slot, run
from verify._check.engine.zonotope.tape import FAILED, SYMBOLS, Tape, set_interval

_ATTEMPTS = 12
RUN_LEVELS = 16


class Leaps(NamedTuple):
    """A leap may widen the states by this `share`. It costs `price` steps, and `price_each` for each that it takes.

    The rest is room. `passed` gets limits on the states on the way.
    """

    share: float
    price: float
    price_each: float
    forecast: Forecast
    speeds: Pointer
    turns: Pointer
    sides: Pointer
    passed: Pointer
    influence: Pointer


class Machine(NamedTuple):
    """A program with room to run it.

    `residuals` and `runs` are room for the integration. It also widens `swept` to hold the states between the steps.
    Once another thread sets `called_off[0]`, every step and substep is unknown.
    """

    tape: Tape
    program: Code
    layout: Layout
    plan: Reduction
    residuals: Pointer
    swept: Pointer
    runs: Integers
    called_off: Integers
    leaps: Leaps


@kernel
def advance(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Replace the states by the next ones, for disturbances within the given limits. Returns the verdict on the way."""
    verdict = take_step(machine, limits, disturbances, now)
    if verdict != HOLDS:
        return verdict
    conclude(machine)
    return UNKNOWN if machine.tape.counters[FAILED] else HOLDS


@kernel
def take_step(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Write the next states to the carried block. The symbols so far keep their meaning."""
    tape, program, layout, plan = machine.tape, machine.program, machine.layout, machine.plan
    fresh, first = tape.counters[SYMBOLS], layout.n_states + layout.n_parameters
    for i in range(layout.n_drawn):
        set_interval(tape, first + i, disturbances[2 * i], disturbances[2 * i + 1])
    if machine.called_off[0] or not run(tape, program, _segment(tape, program, layout)):
        return UNKNOWN
    take_stock(tape, plan, layout.carried, layout.n_carried, fresh)
    if plan.has_ellipsoid:
        fresh = spare_largest(tape, plan, layout.carried, layout.n_carried, fresh)
    merge(tape, plan, layout.carried, layout.n_carried, fresh)
    return _integrate(machine, limits, disturbances, now) if layout.substeps else HOLDS


@inlined
def _segment(tape: Tape, program: Code, layout: Layout) -> int:
    """Either encloses the step. A cell map takes a switch's sides one at a time, and so needs only the first."""
    if not layout.switching or tape.choices[SLOTS]:
        return layout.step
    symbols = tape.counters[SYMBOLS]
    run(tape, program, layout.switching)
    tape.counters[SYMBOLS], switch, lower = symbols, layout.switch, layout.switch + 1
    is_open = tape.high[switch] - tape.low[switch] > 0.5 and tape.high[lower] - tape.low[lower] < 0.5
    return layout.both_sides if is_open else layout.step


@kernel
def conclude(machine: Machine) -> None:
    """Make the carried states the present ones, with no more symbols than are allowed."""
    tape, layout, plan = machine.tape, machine.layout, machine.plan
    if plan.has_ellipsoid:
        absorb_smallest(tape, plan, layout.carried)
    else:
        merge_smallest(tape, plan, layout.carried, layout.n_carried)
    for i in range(layout.n_states):
        copy_slot(tape, i, layout.carried + i)
    complete(tape, 0, layout.n_states)


@kernel
def _integrate(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Merging widens, so an error is merged seldom: within its run of 4 substeps, then within that of 16, and so on."""
    tape, layout, runs, origin = machine.tape, machine.layout, machine.runs, machine.tape.counters[SYMBOLS]
    complete(tape, layout.carried, layout.n_carried)
    if not first_slopes(tape, machine.program, layout, machine.residuals, origin):
        return UNKNOWN
    for level in range(RUN_LEVELS):
        runs[level] = origin
    for done in range(1, layout.substeps + 1):
        verdict = _substep(machine, limits, disturbances, now)
        if verdict != HOLDS:
            return verdict
        next_slopes(tape, layout, origin, 3.0 if done == 1 else 2.0)
        merge_fresh(tape, machine.plan, layout.carried, layout.n_carried, runs[0])
        level = 1
        while level < RUN_LEVELS and not done & ((1 << 2 * level) - 1):
            level += 1
        if level > 1 or done == layout.substeps:
            oldest = origin if done == layout.substeps else runs[level - 1]
            merge(tape, machine.plan, layout.carried, layout.n_carried, oldest)
        for lower in range(level):
            runs[lower] = tape.counters[SYMBOLS]
        complete(tape, layout.carried, layout.n_carried)
    return HOLDS


@inlined
def _substep(machine: Machine, limits: Limits, disturbances: Pointer, now: int) -> int:
    """Prove a bound on how far the path leaves a guessed line, by assuming a larger one."""
    tape, program, layout = machine.tape, machine.program, machine.layout
    n, movers, base = layout.n_moving, at(program.code, layout.movers), tape.counters[SYMBOLS]
    if limits.probes:
        stand_still(tape, program, layout)
        if watch(tape, program, layout, limits, disturbances, now, now + 1) == BROKEN:
            return BROKEN
    for attempt in range(_ATTEMPTS + 1):
        if machine.called_off[0] or not enclose_path(tape, layout, machine.residuals, movers, base):
            return UNKNOWN
        if attempt == _ATTEMPTS or not run(tape, program, layout.rates):
            return UNKNOWN
        if bounds_residuals(tape, layout, machine.residuals, base):
            break
    for i in range(n):
        side = at(machine.swept, 2 * movers[i])
        side[0], side[1] = smaller(side[0], tape.low[layout.moving + i]), larger(side[1], tape.high[layout.moving + i])
    verdict = HOLDS if limits.probes else watch(tape, program, layout, limits, disturbances, now, now + 1)
    move(tape, layout, movers, base)
    return verdict
