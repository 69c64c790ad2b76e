"""Driving the engine, and comparing what it leaves on the tape with exact values, at no tolerance."""

import math
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
from flint import arb, ctx

from torch_sa._polynomial import balls
from verify._check.compiler import Entry, at, kernel
from verify._check.engine.lowering.program import Accuracy
from verify._check.engine.reach import decrease, quadratics
from verify._check.engine.reach.limits import NO_LIMITS
from verify._check.engine.reach.tubes import Outcomes, ReachAvoid, follow_cells
from verify._check.engine.relaxations import scalar
from verify._check.engine.vectors import TINY, padded
from verify._check.engine.zonotope import running
from verify._check.engine.zonotope.reduction import complete, merge_fresh, merge_smallest
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, SYMBOLS
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import packed

# Sums of products of two floats are exact at this precision.
EXACT = 4400
SIZES = (1e-300, 1e-160, 1e-20, 1.0, 1e20, 1e150, 1e300)


@Entry
@kernel
def run_segment(tape, program, segment):
    return 1 if running.run(tape, program, segment) else 0


@Entry
@kernel
def reduce_block(tape, plan, first, count, fresh):
    merge_fresh(tape, plan, first, count, fresh)
    merge_smallest(tape, plan, first, count)
    complete(tape, first, count)
    return 0


@Entry
@kernel
def line_and_slopes(kind, data, anchor, low, high, found, work):
    found[0], found[1], found[2], found[3], found[4], found[5] = scalar.line_of(kind, data, anchor, low, high, work)
    found[6], found[7] = scalar.slopes_of(kind, data, anchor, low, high)
    return 0


@Entry
@kernel
def expand_slots(taylor, tape, first, quadratic):
    quadratics.expand(taylor, tape, first, quadratic)
    return 0


@Entry
@kernel
def bound_quadratic(quadratic, n, enough, found):
    found[0], found[1] = decrease.least(quadratic, n, enough, at(found, 2)), decrease.greatest(quadratic, n)
    return 0


def extremes(quadratic, n, enough=math.inf):
    found = np.zeros(2 + 2 * n * (n + 1))
    bound_quadratic(quadratic, n, enough, found)
    return found[:2].tolist()


def above(ball):
    """The least float that is not below the ball."""
    near = float(ball.mid())
    return near if ball <= near else math.nextafter(near, math.inf)


def below(ball):
    return -above(-ball)


def at_most(small, large):
    """For numbers that are exact, or known far more closely than a float can tell."""
    small, large = balls(small), balls(large)
    return all(ball.is_finite() for ball in (*small.flat, *large.flat)) and not np.any(small > large)


def in_cube(rng, n, count):
    """Corners, all of them if there are few, and then points of the faces and of the inside."""
    corners = np.array(list(product((-1.0, 1.0), repeat=n))) if 2**n <= count else rng.choice([-1.0, 1.0], (count, n))
    others = np.where(rng.random((count // 2, n)) < 0.5, rng.integers(-1, 2, n), rng.uniform(-1, 1, (count // 2, n)))
    return np.r_[corners, others]


def form_of(tape, slots):
    """The centres, the generators and the loose parts, exactly."""
    width = max(tape.counters[SYMBOLS], *tape.length[slots], *(tape.column[slots] + 1) * (tape.own[slots] > 0))
    rows = np.zeros((len(slots), width))
    for row, slot in zip(rows, slots, strict=True):
        row[: tape.length[slot]] = tape.rows[slot * tape.stride :][: tape.length[slot]]
        if tape.own[slot]:
            row[tape.column[slot]] += tape.own[slot]
    return balls(tape.centre[slots]), balls(rows), balls(tape.remainder[slots])


def ball_of(tape):
    """The columns whose symbols lie in the unit ball."""
    return slice(tape.counters[BALL_START], tape.counters[BALL_STOP])


def spreads(rows, ball):
    """How far each row of exact numbers reaches, if the symbols of this slice lie in the unit ball."""
    lengths = np.array([sum(row * row, arb(0)).nonnegative_part().sqrt() for row in rows[:, ball]])
    return abs(np.delete(rows, ball, axis=1)).sum(axis=1) + lengths


def write_forms(tape, centres, rows, remainder, owners=(), first=0):
    """Fill slots from `first` on, with the least valid radii. Each of the `owners` has its last symbol as its own."""
    tape.rows[:] = np.nan  # what lies beyond a row's length must never be read
    tape.counters[:] = 0
    tape.counters[SYMBOLS] = rows.shape[1]
    tape.column[: len(rows)] = max(rows.shape[1] - len(rows), 0) + np.arange(len(rows))  # as left by earlier steps
    for slot, (centre, row, rest) in enumerate(zip(centres, rows.copy(), remainder, strict=True), first):
        with ctx.workprec(EXACT):
            radius = max(above(abs(balls(row)).sum() + rest), TINY)
            tape.low[slot], tape.high[slot] = below(arb(centre) - radius), above(arb(centre) + radius)
        tape.centre[slot], tape.radius[slot], tape.remainder[slot], tape.own[slot] = centre, radius, rest, 0
        if slot in owners and row.any() and row[row != 0][-1] > 0:
            column = np.flatnonzero(row)[-1]
            tape.own[slot], tape.column[slot], row[column] = row[column], column, 0
        length = tape.length[slot] = padded(int(np.flatnonzero(row).max(initial=-1)) + 1)
        tape.rows[slot * tape.stride :][:length] = np.r_[row, np.zeros(4)][:length]


def random_forms(rng, n, size, trial):
    """Wide, narrow or off-centre; with or without loose parts; with rows of any length, and own symbols."""
    width, owners = rng.choice([1, 3, 6, 9]), [[], range(n), range(0, n, 2), range(n)][trial % 4]
    centres = size * rng.normal(size=n) * rng.choice([1, 1, 1, 0])
    spread = size * rng.choice([1, 1, 1e-3, 1e-15, 0])
    rows = spread * rng.normal(size=(n, width)) * (np.arange(width) < rng.integers(0, width + 2, (n, 1)))
    own = np.zeros((n, n))
    columns = np.arange(n) if trial % 8 in (1, 2, 5) else rng.permutation(n)
    own[owners, columns[owners]] = (spread or size) * rng.uniform(0.1, 1, len(owners))
    remainder = size * rng.random(n) * rng.choice([0, 0, 1e-9, 1])
    return centres, np.c_[rows, own] if len(owners) else rows, remainder, owners


def facet_normals(generators):
    """The axes and, in each plane of two neighbouring axes, the normal of every generator."""
    n = len(generators)
    normals = list(balls(np.eye(n)))
    for i, j in combinations(range(n), 2) if n <= 3 else [(0, 1), (n - 2, n - 1)]:
        for first, second in generators[[i, j]].T:
            if not (first == 0 or second == 0):
                normals.append(normals[i] * second - normals[j] * first)
    return np.array(normals)


def assert_encloses(tape, slots, symbols, values):
    """With the first symbols as given, the others can give these values. Both arrays have a row for each point."""
    slots, known = list(slots), symbols.shape[1]
    with ctx.workprec(EXACT):
        centres, rows, remainder = form_of(tape, slots)
        assert at_most(spreads(rows, ball_of(tape)) + remainder, tape.radius[slots]), "a radius is too small"
        assert (tape.radius[slots] >= TINY).all()
        assert at_most(tape.low[slots], values), "a value is below its interval"
        assert at_most(values, tape.high[slots]), "a value is above its interval"
        residuals, free = values - centres - balls(symbols) @ rows[:, :known].T, rows[:, known:]
        normals = facet_normals(free)
        free = np.c_[balls(np.zeros((len(slots), known))), free]
        reach = spreads(normals @ free, ball_of(tape)) + abs(normals) @ remainder
        assert at_most(abs(residuals @ normals.T), reach), "a value is outside its affine form"


def follow(program, cells, steps, *, frame=None, disturbances=(), generators=8, rows=0, sweeps=False, **options):
    """Follow cells, each its lower and its upper corner. The tape is left with the last one's last states.

    A leap counts as the work of one step unless it is given a `price`, so it is taken even where it would not pay.
    """
    n, cells = program.layout.n_states, np.array(cells, dtype=float, order="C").reshape(-1, 2, program.width)
    budget, called_off = np.array(options.pop("budget", (10**9, 0)))[:, None]
    price = options.pop("price", 1.0)
    count, accuracy = len(cells), Accuracy(generators, options.pop("ellipsoid", False), options.pop("leap", 0.0))
    task = ReachAvoid(
        earliest=steps,
        latest=steps,
        terminals=packed([], 0),
        domains=packed([], 0),
        error_ratio=math.inf,
        error_margin=math.inf,
        entrance=(frame or Frame.identity(n, program.width - n)).entrance,
        n_signals=max(np.size(disturbances) // max(2 * program.layout.n_disturbances, 1), 1),
        disturbances=np.array(disturbances, dtype=float),
        limits=NO_LIMITS,
    )._replace(**options)
    tube, machine = np.tile([math.inf, -math.inf], (rows, n, 1)), program.machine(np.eye(n), accuracy, called_off)
    machine = machine._replace(leaps=machine.leaps._replace(share=accuracy.leap, price=price, price_each=0.0))
    numbers, machine.tape.rows[:] = np.full((3, count), -9), np.nan
    outcomes = Outcomes(
        *numbers, np.zeros((count, program.width)), rows, sweeps, tube, np.zeros_like(tube), np.zeros(count)
    )
    done = follow_cells(machine, task, cells, count, outcomes, budget)
    verdicts, last, terminals = numbers[:, :done].tolist()
    return SimpleNamespace(
        verdicts=verdicts,
        steps=last,
        terminals=terminals,
        influence=outcomes.influence,
        tube=tube,
        tape=machine.tape,
        budget=budget,
        work=outcomes.work,
    )


def points_of(cell, shares):
    """Exact points of a cell, for shares from -1 to 1."""
    with ctx.workprec(EXACT):
        low, high = balls(cell)
        return (low + high) / 2 + balls(shares) * (high - low) / 2


def symbols_at(program, cell, points):
    """The values of the cell's own symbols at these points."""
    tape, slots = follow(program, cell, 0).tape, program.layout.spare + np.arange(program.width)
    with ctx.workprec(EXACT):
        centres, rows, _ = form_of(tape, slots)
        symbols = (points - centres) / np.array([arb(1) if side == 0 else side for side in rows.diagonal()])
        assert at_most(abs(symbols), 1.0), "the symbols do not reach over the cell"
    return symbols
