"""Several steps on one linearisation, against exact arithmetic."""

import math

import numpy as np
import pytest
from flint import ctx
from graphs import RELU, Tape, precise_tape
from zonotopes import (
    EXACT,
    SIZES,
    assert_encloses,
    at_most,
    facet_normals,
    follow,
    form_of,
    in_cube,
    points_of,
    spreads,
    symbols_at,
    write_forms,
)

from torch_sa._graph.elementary import Log, Sin
from torch_sa._graph.nodes import Affine, Graph
from torch_sa._polynomial import balls
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.reach.limits import BROKEN, HOLDS, NO_LIMITS, UNKNOWN, Limits
from verify._check.engine.reach.stepping import take_step
from verify._check.engine.zonotope.linearisation import foresee, iterate, widen_states
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, SYMBOLS
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import Polytope, packed
from verify._model.loop import ClosedLoop

NONE = np.zeros((0, 2))


def disturbed(graph, n, *limits):
    return values_program(
        ClosedLoop(n, n, NONE, np.array(limits, float).reshape(-1, 2), ("w",) * len(limits), graph), None
    )


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
@pytest.mark.parametrize("trial", range(21), ids="{}-interpreted".format)
def test_a_leap_holds_every_step_of_a_linear_loop_whatever_the_forecast(trial):
    """Each state on the way lies in the set that was linearised, and the last in the result, with its own symbols."""
    rng, n, size = np.random.default_rng(trial), (2, 3, 5)[trial % 3], SIZES[1:-1][trial % 5]
    steps, slopes = rng.choice([1, 2, 7, 12]), rng.normal(size=(n, n)) * rng.choice([0, 0.03, 0.15, 0.15])
    matrix, bias = np.eye(n) + slopes, size * rng.normal(size=n) * rng.choice([0, 0.1])
    gains = size * rng.normal(size=(n, 2)) * rng.choice([0, 0.01, 0.3])
    graph = Graph(n + 2, (Affine.dense(np.c_[matrix, gains], np.arange(n + 2), bias),), n + 2 + np.arange(n))
    machine = disturbed(graph, n, (-1, 1), (-1, 1)).machine(np.eye(n), Accuracy(32, True, 1.0))
    tape, layout, leaps, base = machine.tape, machine.layout, machine.leaps, 20
    centres, rows = size * rng.normal(size=n) * rng.choice([1, 1e5]), size * rng.normal(size=(n, 18))
    remainder, ball = size * rng.random(n) * rng.choice([0, 0, 0.1]), slice(8, 16) if trial % 2 else slice(0, 0)
    write_forms(tape, centres, rows, remainder)
    tape.counters[BALL_START], tape.counters[BALL_STOP], tape.work[:] = ball.start, ball.stop, np.nan
    guess = slopes + rng.choice([0, 0.03]) * rng.normal(size=(n, n))
    leaps.forecast.jacobian[: n * (n + -n % 4)] = np.pad(guess, ((0, 0), (0, -n % 4))).ravel()
    foresee(tape, n, n, leaps.forecast, leaps.speeds, leaps.turns)
    sides = (np.abs(centres) * 0.1 + 10 * size) * rng.choice([0.1, 0.4, 2, 100]) * rng.uniform(0.5, 1, n)
    widen_states(tape, layout, steps, sides)
    middle, wide, _ = form_of(tape, np.arange(n))
    assert take_step(machine, NO_LIMITS, np.array([-1.0, 1, -1, 1]), 0) == HOLDS
    taken, _ = iterate(tape, layout, n, 18, steps, sides, leaps.forecast)
    assert 1 <= taken <= steps
    with ctx.workprec(EXACT):
        centre, part, others = balls(centres), balls(np.pad(rows, ((0, 0), (0, 2)))), balls(np.diag(remainder))
        for j in range(taken):
            place = balls(2.0 * j) / max(steps - 1, 1) - 1
            missed = spreads(part - wide[:, :base] - place * wide[:, base : 2 * base], ball) + abs(others).sum(axis=1)
            assert at_most(abs(centre - middle - place * wide[:, 2 * base]) + missed, sides)
            centre, part = balls(matrix) @ centre + balls(bias), balls(matrix) @ part
            others = np.c_[balls(matrix) @ others, balls(gains)]
        found, after, looser = form_of(tape, layout.carried + np.arange(n))
        new = after[:, 18 : tape.counters[SYMBOLS]]
        normals = np.r_[facet_normals(new[:, :4]), balls(rng.normal(size=(6, n)))]
        needed = abs(normals @ (centre - found)) + spreads(normals @ (part[:, :18] - after[:, :18]), ball)
        needed += abs(normals @ others).sum(axis=1)
        reach = abs(normals @ new).sum(axis=1) + abs(normals) @ looser
        assert at_most(needed, reach)
        assert at_most(reach[:n], 6 * needed[:n].sum() + 1e-6 * (size + sides.max()))


def pendulum(dt, *limits):
    """It hits a stiff spring at the angle 0.5."""
    tape = Tape(3)
    spring = tape.apply(RELU, tape.sum((1.0, 0), bias=-0.5))
    speed = tape.sum((1 - dt, 1), (-dt, tape.apply(Sin(), 0)), (-20 * dt, spring), (dt, 2))
    graph = tape.graph(tape.sum((1.0, 0), (dt, 1)), speed)
    return graph, disturbed(graph, 2, *limits)


@pytest.mark.parametrize("ellipsoid", [False, True])
def test_leaps_hold_every_trajectory_at_every_step_for_less_work(ellipsoid, effort):
    rng, steps, limits = np.random.default_rng(0), 30 * effort, (-0.05, 0.1)
    (graph, program), cell = pendulum(0.004, limits), np.array([[0.3, 0.8], [0.45, 1.0]])
    options = {"disturbances": limits, "rows": steps + 1, "generators": 8, "ellipsoid": ellipsoid}
    plain, found = (follow(program, cell, steps, leap=leap, **options) for leap in (0.0, 0.1))
    assert found.verdicts == [HOLDS]
    assert found.work[0] < 0.7 * plain.work[0]
    assert (np.ptp(found.tube, axis=2) < 1.5 * np.ptp(plain.tube, axis=2)).all()
    points, ends = points_of(cell, in_cube(rng, 2, 4)[:5]), []
    for states, push in zip(points, (*limits, *limits, 0.0), strict=True):
        for low, high in found.tube.transpose(0, 2, 1):
            assert at_most([low, states], [states, high])
            last, states = states, precise_tape(graph, np.r_[states, balls([push])])[graph.outputs]
        ends.append(last)
    assert_encloses(found.tape, range(2), symbols_at(program, cell, points), np.array(ends))
    after_another = follow(program, [cell + 0.3, cell], steps, leap=0.1, **options)
    assert np.array_equal(after_another.tape.high[:2], found.tape.high[:2])


def ramp():
    """The first state rises by 2^-8 a step."""
    tape = Tape(1)
    return disturbed(tape.graph(tape.sum((1.0, 0), bias=2.0**-8)), 1)


def limited(*rule, probes=False):
    return Limits(1, np.array([rule], float), 1, 0, np.zeros(1), probes)


def test_a_limit_of_one_step_is_met_at_that_step(effort):
    for step in range(20, 20 + 3 * effort):
        for high, outcome in (1 + (step + 0.5) / 256, (HOLDS, 40)), (1 + (step - 0.5) / 256, (UNKNOWN, step)):
            found = follow(ramp(), [0, 1], 40, leap=0.5, limits=limited(-9, high, step, step))
            assert (found.verdicts[0], found.steps[0]) == outcome
            assert found.work[0] < 30


def test_no_leap_passes_a_box_to_avoid(effort):
    """The box is thinner than a step, and the cell is wide along it."""
    tape = Tape(2)
    program = disturbed(tape.graph(tape.sum((1.0, 0), bias=2.0**-8), 1), 2)
    limits = Limits(0, np.zeros(1), 2, 1, np.array([29.5 / 256, 30.5 / 256, -9, 9]), False)
    found = follow(program, [[0, -1], [0, 1]], 40, leap=0.5, limits=limits)
    assert (found.verdicts, found.steps) == ([BROKEN], [30])
    assert found.work[0] < 30


def test_a_leap_into_the_undefined_is_taken_back(effort):
    tape = Tape(2)
    program = disturbed(tape.graph(tape.sum((1.0, 0), (-1.0, 1)), tape.sum((1.0, 1), (0.0, tape.apply(Log(), 0)))), 2)
    for steps, verdict in (31, HOLDS), (34, UNKNOWN):
        found = follow(program, [[1, 1 / 32], [9, 1 / 32]], steps, leap=0.5)
        assert found.verdicts == [verdict]


def test_each_step_is_taken_by_itself_where_it_must_be_seen(effort):
    domain = packed([Polytope(Frame.identity(1, 0).exit, np.array([[-9.0, 9]]))], 1)
    for options in {"domains": domain}, {"sweeps": True}, {"limits": limited(-9, 9, 0, math.inf, probes=True)}:
        assert follow(ramp(), [0, 1], 20, leap=0.5, **options).work[0] == 21


def test_a_signal_is_followed_step_by_step_until_its_last_limits(effort):
    tape, signal = Tape(2), np.zeros((12, 1, 2))
    signal[10] = 0.25
    program = disturbed(tape.graph(tape.sum((1.0, 0), (1.0, 1))), 1, (0, 0))
    found = follow(program, [0, 1], 40, leap=0.5, disturbances=signal)
    assert found.work[0] < 30
    np.testing.assert_allclose([found.tape.low[0], found.tape.high[0]], [0.25, 1.25], atol=1e-6)


def test_a_sampled_plant_leaps_too():
    """dx/dt = u with u = -x held, so a step multiplies by 1 - dt."""
    tape, rates, dt = Tape(1), Tape(2), 2.0**-8
    model = ClosedLoop(1, 1, NONE, NONE, (), tape.graph(tape.sum((-1.0, 0))), rates.graph(1), dt)
    found = follow(values_program(model, None, 2), [1, 2], 300, leap=0.1, ellipsoid=True)
    assert found.work[0] < 100
    with ctx.workprec(EXACT):
        ends = balls([1.0, 2.0]) * balls(1 - dt) ** 300
        assert at_most([found.tape.low[0], ends[1], found.tape.high[0]], [ends[0], found.tape.high[0], ends[1] * 1.001])
