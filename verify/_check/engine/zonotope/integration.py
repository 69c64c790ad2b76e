"""The parts of a substep of the integration. Over it, x(t) = x(0) + t k + r(t) for a guessed slope k.

`residuals` has the assumed bound on each state's r, and then room for as many more.
"""

from __future__ import annotations

import math

from verify._check.compiler import LANES, Integers, Pointer, at, inlined
from verify._check.engine.vectors import GROWTH, ROUNDING, TINY, add_scaled, padded, set_scaled
from verify._check.engine.zonotope.running import Code, Layout, copy_slot, run
from verify._check.engine.zonotope.tape import SYMBOLS, Tape, extend, finish, new_symbol, row_of, size_of, sum_of_two


@inlined
def stand_still(tape: Tape, program: Code, layout: Layout) -> None:
    """Make the moving states those at the start of the substep."""
    for i in range(layout.n_moving):
        copy_slot(tape, layout.moving + i, layout.carried + program.code[layout.movers + i])


@inlined
def first_slopes(tape: Tape, program: Code, layout: Layout, residuals: Pointer, origin: int) -> bool:
    """The first k is the rate at the start. Any form would do whose symbols, those before `origin`, stay constant.

    The spare slots hold each k, then one slot to work in, and then each rate of the substep before.
    """
    stand_still(tape, program, layout)
    is_defined = run(tape, program, layout.rates)
    for i in range(layout.n_moving if is_defined else 0):
        _cut_off(tape, layout.spare + i, layout.rate + i, origin)
        copy_slot(tape, layout.spare + layout.n_moving + 1 + i, layout.spare + i)
        residuals[i] = 0.0
    tape.counters[SYMBOLS] = origin
    return is_defined


@inlined
def next_slopes(tape: Tape, layout: Layout, origin: int, weight: float) -> None:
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
def enclose_path(tape: Tape, layout: Layout, residuals: Pointer, movers: Integers, base: int) -> bool:
    """With t = (1 + s) h / 2, the path is x(0) + k h / 2 + s k h / 2 + r.

    The symbol `base` is s, the next n are s times each slope's deviation from its centre, and the next n are r.
    Returns whether there is room for them.
    """
    n, half = layout.n_moving, layout.substep / 2
    if base + 2 * n + 1 >= tape.stride - 2 * LANES:
        return False
    tape.counters[SYMBOLS] = base
    for _ in range(2 * n + 1):
        new_symbol(tape, -1, -1)
    for i in range(n):
        slot, slope = layout.moving + i, layout.spare + i
        sum_of_two(tape, slot, layout.carried + movers[i], half, slope)
        extend(tape, slot, base + 2 * n + 1)
        row = row_of(tape, slot)
        row[base], row[base + 1 + i] = half * tape.centre[slope], half * tape.radius[slope] * (1 + ROUNDING)
        row[base + 1 + n + i] = residuals[i]
        remainder = tape.remainder[slot] + ROUNDING * size_of(tape, slot) + ROUNDING * abs(row[base]) + TINY
        finish(tape, slot, tape.centre[slot], remainder, -math.inf, math.inf)
    return True


@inlined
def bounds_residuals(tape: Tape, layout: Layout, residuals: Pointer, base: int) -> bool:
    """Whether r, the integral of the rate less k, stays strictly within its assumed bounds. These are then renewed.

    An odd symbol is at most |s|, so its integral is at most h / 4.
    """
    n, holds, excess = layout.n_moving, True, layout.spare + layout.n_moving
    needed = at(residuals, n)
    for i in range(n):
        extend(tape, layout.rate + i, base + n + 1)
        sum_of_two(tape, excess, layout.rate + i, -1.0, layout.spare + i)
        odd = 0.0
        for column in range(base, base + n + 1):
            odd += abs(row_of(tape, excess)[column])
        needed[i] = layout.substep * (size_of(tape, excess) * GROWTH - 0.75 * odd) + TINY
        holds &= needed[i] < residuals[i]
    _renew(residuals, needed, n, holds)
    return holds


@inlined
def _renew(residuals: Pointer, needed: Pointer, n: int, holds: bool) -> None:
    """The next bounds to assume. All grow while any fails, or coupled states would take turns to fail."""
    for i in range(n):
        residuals[i] = (1.2 if holds else 1.5) * needed[i]


@inlined
def move(tape: Tape, layout: Layout, movers: Integers, base: int) -> None:
    """x(h) is x(0) plus h times the mean of the rate, in which the symbols that are odd about h / 2 cancel."""
    n = layout.n_moving
    for i in range(n):
        row = row_of(tape, layout.rate + i)
        for column in range(base, base + n + 1):
            row[column] = 0.0
        sum_of_two(tape, layout.spare + n, layout.carried + movers[i], layout.substep, layout.rate + i)
        copy_slot(tape, layout.carried + movers[i], layout.spare + n)
