"""The flow method's test of a cell: its tube keeps the limits until it lies within cells that are already proved."""

from __future__ import annotations

import math
from typing import NamedTuple

from verify._check.compiler import Entry, Integers, Pointer, at, inlined, kernel
from verify._check.engine.reach.leaps import first_pacing, leap, paced
from verify._check.engine.reach.limits import BROKEN, HOLDS, UNKNOWN, Limits, watch
from verify._check.engine.reach.stepping import Machine, advance
from verify._check.engine.reach.terminal import Sets, holding, landing
from verify._check.engine.vectors import larger, smaller
from verify._check.engine.zonotope.reduction import Reduction, write_influence
from verify._check.engine.zonotope.running import enter
from verify._check.engine.zonotope.tape import FAILED, Tape, coefficient


class ReachAvoid(NamedTuple):
    """What a tube must do.

    At some step from `earliest` to `latest` it must lie within one of the `terminals`; if there are none, reaching
    `earliest` is enough. Until then it must lie within one of the `domains`, if there are any.
    `disturbances` has the limits for each of `n_signals` steps, of which the last go on for ever.

    A tube is given up once its errors exceed `error_ratio` times its largest linear part, plus `error_margin`.
    """

    earliest: int
    latest: int
    terminals: Sets
    domains: Sets
    error_ratio: float
    error_margin: float
    entrance: Pointer
    n_signals: int
    disturbances: Pointer
    limits: Limits


class Outcomes(NamedTuple):
    """For each cell its verdict, its last step, the terminal set that it reached, and each side's influence.

    `work` is what each tube cost, in steps. With leaps that is less than their number.

    `tube` is widened to hold the states of every proved cell, step by step; with `sweeps`, each step also holds the way
    there. The last of its `n_rows` rows stands for all later steps. `trail` is room for as many.
    """

    verdicts: Integers
    steps: Integers
    terminals: Integers
    influence: Pointer
    n_rows: int
    sweeps: bool
    tube: Pointer
    trail: Pointer
    work: Pointer


@Entry
@kernel
def follow_cells(
    machine: Machine, task: ReachAvoid, cells: Pointer, count: int, outcomes: Outcomes, budget: Integers
) -> int:
    """Returns how many cells were done, which is all unless the `budget[0]` steps run out or it is called off."""
    width, influence = machine.plan.fixed, machine.plan.influence
    for index in range(count):
        for i in range(width):
            influence[i] = 0.0
        enter(machine.tape, machine.layout, task.entrance, at(cells, 2 * width * index))
        verdict, last, terminal = _follow(machine, task, outcomes, budget, at(outcomes.work, index))
        if budget[0] < 0 or machine.called_off[0]:
            return index
        outcomes.verdicts[index], outcomes.steps[index], outcomes.terminals[index] = verdict, last, terminal
        write_influence(machine.tape, machine.plan, at(outcomes.influence, width * index))
        if verdict == HOLDS:
            _widen(outcomes.tube, outcomes.trail, min(last + 1, outcomes.n_rows) * machine.layout.n_states)
    return count


@inlined
def _follow(
    machine: Machine, task: ReachAvoid, outcomes: Outcomes, budget: Integers, work: Pointer
) -> tuple[int, int, int]:
    """A probe only looks for a breach, and so goes on where a limit may or may not hold.

    A leap keeps the limits on its way, but is not tested against the domains.
    """
    tape, layout, probes, largest = machine.tape, machine.layout, task.limits.probes, 0.0
    due = 0.0
    _empty(machine.swept, layout.n_states)
    may_leap = machine.leaps.share > 0 and not (probes or task.domains.n_sets or outcomes.sweeps)
    now, pacing, work[0] = 0, first_pacing(machine, task.n_signals - 1), 1.0
    while now <= task.latest:
        signal = at(task.disturbances, 2 * layout.n_disturbances * min(now, task.n_signals - 1))
        verdict = watch(tape, machine.program, layout, task.limits, signal, now, now)
        if verdict == BROKEN or (verdict == UNKNOWN and not probes):
            return verdict, now, -1
        _record(machine, outcomes, now)
        if task.domains.n_sets and holding(tape, layout, task.domains) < 0:
            return UNKNOWN, now, -1
        if now >= task.earliest:
            earned = task.terminals.pace * work[0]
            terminal, cost = landing(tape, layout, task.terminals, due <= earned)
            due = larger(due, earned + cost)
            if terminal >= 0 or not task.terminals.n_sets:
                return UNKNOWN if probes or tape.counters[FAILED] else HOLDS, now, terminal
        linear, whole = _sizes(tape, machine.plan)
        largest = larger(linear, largest)
        if now == task.latest or whole - linear > task.error_ratio * largest + task.error_margin:
            return UNKNOWN, now, -1
        budget[0] -= 1
        if budget[0] < 0:
            break
        taken = 0
        if may_leap and now >= pacing.resume:
            end = task.earliest if now < task.earliest else task.latest
            planned, taken = leap(machine, task.limits, signal, now, min(end - now, pacing.most))
            pacing = paced(pacing, now, planned, taken)
            work[0] += machine.leaps.price + machine.leaps.price_each * taken if planned else 0.0
        for later in range(now + 1, now + taken):
            _record_passed(machine, outcomes, later)
        if not taken:
            verdict, taken, work[0] = advance(machine, task.limits, signal, now), 1, work[0] + 1
            if verdict != HOLDS:
                return verdict, now + 1, -1
        now += taken
    return UNKNOWN, 0, -1


@inlined
def _sizes(tape: Tape, plan: Reduction) -> tuple[float, float]:
    """The weighted width of the part of the states that is linear in the cell, and that of the whole."""
    linear = whole = 0.0
    for i in range(plan.n_states):
        whole += plan.weights[i] * tape.radius[i]
        for j in range(plan.fixed):
            linear += plan.weights[i] * abs(coefficient(tape, i, j))
    return linear, whole


@inlined
def _empty(box: Pointer, n: int) -> None:
    for i in range(n):
        box[2 * i], box[2 * i + 1] = math.inf, -math.inf


@inlined
def _widen(box: Pointer, other: Pointer, n: int) -> None:
    for i in range(n):
        box[2 * i], box[2 * i + 1] = smaller(box[2 * i], other[2 * i]), larger(box[2 * i + 1], other[2 * i + 1])


@inlined
def _record_passed(machine: Machine, outcomes: Outcomes, now: int) -> None:
    """For a step within the last leap."""
    n = machine.layout.n_states
    if outcomes.n_rows:
        row = at(outcomes.trail, 2 * n * min(now, outcomes.n_rows - 1))
        if now < outcomes.n_rows:
            _empty(row, n)
        _widen(row, machine.leaps.passed, n)


@inlined
def _record(machine: Machine, outcomes: Outcomes, now: int) -> None:
    tape, n = machine.tape, machine.layout.n_states
    if outcomes.n_rows:
        row = at(outcomes.trail, 2 * n * min(now, outcomes.n_rows - 1))
        if now < outcomes.n_rows:
            _empty(row, n)
        for i in range(n):
            row[2 * i], row[2 * i + 1] = smaller(row[2 * i], tape.low[i]), larger(row[2 * i + 1], tape.high[i])
        if outcomes.sweeps:
            _widen(row, machine.swept, n)
        _empty(machine.swept, n)
