"""Several steps on one linearisation, against exact arithmetic."""

import math
from dataclasses import replace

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
from verify._check.engine.reach.leaps import leap
from verify._check.engine.reach.limits import BROKEN, HOLDS, NO_LIMITS, UNKNOWN, Limits
from verify._check.engine.reach.stepping import take_step
from verify._check.engine.zonotope.linearisation import foresee, iterate, widen_states
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, FAILED, SYMBOLS
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import Polytope, packed
from verify._model.loop import ClosedLoop

NONE = np.zeros((0, 2))
# This trial is a shift register, whose last state shows an error only in the middle of a leap. Its result is wide.
SHIFT = 14


def disturbed(graph, n, *limits):
    return values_program(
        ClosedLoop(n, n, NONE, np.array(limits, float).reshape(-1, 2), ("w",) * len(limits), graph), None
    )


class LinearLeap:
    """A random linear loop, set of states and forecast. One cause, or all, takes the states off the guessed way."""

    def __init__(self, trial):
        rng, self.n, size = np.random.default_rng(trial), (2, 3, 5)[trial % 3], SIZES[1:-1][trial % 5]
        n, (noisy, loose, rounded, bent, misguided) = (
            self.n,
            np.r_[np.eye(5), np.ones((1, 5)), np.zeros((1, 5))][trial % 7],
        )
        self.steps, slopes = (7, 12, 2, 1)[trial // 7], rng.normal(size=(n, n)) * (0.15 if bent or trial > 6 else 0)
        self.matrix, self.bias = np.eye(n) + slopes, size * rng.normal(size=n) * 0.1 * misguided
        self.gains = size * rng.normal(size=(n, 6)) * [1, 1, 1, 1, 0.1, 0.1] * noisy
        self.centres, self.rows = size * rng.normal(size=n) * (1 if bent else 1e5), size * rng.normal(size=(n, 18))
        self.centres *= not bent or noisy
        self.remainder, self.added = size * rng.random((2, n)) * [[loose], [rounded]]
        self.guess, self.ball = (
            slopes + 0.03 * misguided * rng.normal(size=(n, n)),
            slice(8, 16) if trial % 2 else slice(0, 0),
        )
        if trial == SHIFT:
            self.steps, self.matrix, self.guess = 7, np.eye(n, k=-1), np.eye(n, k=-1) - np.eye(n)
            self.gains = size * np.eye(n)[:, [0, 0, 0, 0, 4, 4]]
        affine = Affine.dense(np.c_[self.matrix, self.gains], np.arange(n + 6), self.bias)
        self.program, self.rng = disturbed(Graph(n + 6, (affine,), n + 6 + np.arange(n)), n, *[(-1, 1)] * 6), rng
        self.roomy = 1e3 * size + np.abs(self.centres)

    def take(self, sides):
        """The steps that it takes, with each step's remainder raised by `added`."""
        n, machine = self.n, self.program.machine(np.eye(self.n), Accuracy(32, True, 1.0))
        self.tape, layout, leaps = machine.tape, machine.layout, machine.leaps
        write_forms(tape := self.tape, self.centres, self.rows, self.remainder)
        tape.counters[BALL_START], tape.counters[BALL_STOP], tape.work[:] = self.ball.start, self.ball.stop, np.nan
        leaps.forecast.jacobian[: n * (n + -n % 4)] = np.pad(self.guess, ((0, 0), (0, -n % 4))).ravel()
        foresee(tape, n, n, leaps.forecast, leaps.speeds, leaps.turns)
        widen_states(tape, layout, self.steps, sides := sides - 2 * self.remainder)
        self.wide = form_of(tape, np.arange(n))[:2]
        assert take_step(machine, NO_LIMITS, np.tile([-1.0, 1], 6), 0) == HOLDS
        tape.remainder[layout.carried :][:n] += self.added * 1.0001
        tape.work[:] = np.nan
        taken, minor = iterate(tape, layout, n, 18, self.steps, sides, leaps.forecast)
        assert not taken or minor - 18 == 2 * (tape.counters[SYMBOLS] - minor)
        return taken

    def exactly(self):
        """The most that the guessed way misses before the last step; and the centre and generators after it."""
        (middle, wide), matrix, misses = self.wide, balls(self.matrix), []
        centre, part, others = (
            balls(self.centres),
            balls(np.pad(self.rows, ((0, 0), (0, 2)))),
            balls(np.diag(self.remainder)),
        )
        for j in range(self.steps):
            place = balls(2.0 * j) / max(self.steps - 1, 1) - 1
            missed = spreads(part - wide[:, :20] - place * wide[:, 20:40], self.ball) + abs(others).sum(axis=1)
            misses.append((abs(centre - middle - place * wide[:, 40]) + missed).astype(float))
            centre, part = matrix @ centre + balls(self.bias), matrix @ part
            others = np.c_[matrix @ others, balls(self.gains), balls(np.diag(self.added))]
        return np.max(misses, axis=0), centre, part, others


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
@pytest.mark.parametrize("trial", [*range(15), 19, 20, 26], ids="{}-interpreted".format)
def test_a_leap_holds_every_step_of_a_linear_loop_whatever_the_forecast(trial):
    """The last states lie in the result, with their own symbols. It ends early if any state would leave its set."""
    case = LinearLeap(trial)
    assert case.take(case.roomy * 1e3) == case.steps
    n, tape = case.n, case.tape
    with ctx.workprec(EXACT):
        missed, centre, part, others = case.exactly()
        found, after, looser = form_of(tape, case.program.layout.carried + np.arange(n))
        new = after[:, 18 : tape.counters[SYMBOLS]]
        normals = np.r_[facet_normals(new[:, :3]), balls(case.rng.normal(size=(6, n)))]
        needed = abs(normals @ (centre - found)) + spreads(normals @ (part[:, :18] - after[:, :18]), case.ball)
        needed += abs(normals @ others).sum(axis=1)
        reach = abs(normals @ new).sum(axis=1) + abs(normals) @ looser
        assert at_most(needed, reach)
        assert trial == SHIFT or at_most(reach[:n], 6 * needed[:n].sum() + 1e-6 * case.roomy.max())
    if missed[-1] > 1e-9 * case.roomy[-1]:
        assert case.take(np.r_[case.roomy[:-1] * 1e3, 0.999 * missed[-1]]) < case.steps


@pytest.mark.filterwarnings("ignore:invalid", "ignore:divide")
def test_a_leap_with_no_room_or_beyond_a_limit_changes_nothing():
    """Rows of any length: some have no room for the moving symbols, some none for the errors of all steps."""
    rng, n = np.random.default_rng(0), 2
    graph = Graph(
        n + 24, (Affine.dense(np.c_[np.eye(n), rng.normal(size=(n, 24))], np.arange(n + 24)),), n + 24 + np.arange(n)
    )
    program, taken = replace(disturbed(graph, n, *[(-1, 1)] * 24), n_errors=-56), []
    for width, high in (4, 1e9), (4, 0.0), (24, 1e9), (32, 1e9), (50, 1e9), (52, 1e9), (60, 1e9), (64, 1e9), (100, 1e9):
        machine = program.machine(np.eye(n), Accuracy(4, True, 1.0))
        write_forms(tape := machine.tape, [1.0, 2.0], rng.normal(size=(n, width)), [0.1, 0.2])
        before, limits = form_of(tape, [0, 1]), Limits(1, np.array([-1e9, high, 0, 9]), n, 0, np.zeros(1), False)
        taken.append(leap(machine, limits, np.tile([-1.0, 1], 24), 0, 1)[1])
        assert not tape.counters[FAILED]
        if not taken[-1]:
            assert tape.counters[SYMBOLS] == width
            assert all((old == new).all() for old, new in zip(before, form_of(tape, [0, 1]), strict=True))
    assert taken[:2] == [1, 0]
    assert taken[-1] == 0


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
    plain, found = (follow(program, cell, steps, leap=share, **options) for share in (0.0, 0.1))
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


def test_a_leap_that_would_save_no_work_is_left_out():
    program, cell = pendulum(0.004, (0.0, 0.0))[1], [[0.3, 0.8], [0.45, 1.0]]
    options = {"disturbances": (0.0, 0.0), "ellipsoid": True, "rows": 61, "leap": 0.1}
    cheap, dear = (follow(program, cell, 60, price=price, **options).tube for price in (1.0, 300.0))
    assert len(np.unique(cheap, axis=0)) < 50  # the steps of a leap share one row
    assert len(np.unique(dear, axis=0)) == 61


def ramp(*quantities):
    """The first state rises by 2^-8 a step."""
    tape = Tape(1)
    return values_program(ClosedLoop.of(tape.graph(tape.sum((1.0, 0), bias=2.0**-8))), None, 0, quantities)


def limited(*rule, probes=False):
    return Limits(1, np.array(rule, float), 1, 0, np.zeros(1), probes)


def test_a_limit_of_one_step_is_met_at_that_step(effort):
    for step in (2, 3, 6, 12, 21, 30):
        for high, outcome in (1 + (step + 0.5) / 256, (HOLDS, 40)), (1 + (step - 0.5) / 256, (UNKNOWN, step)):
            rules = np.array([(-9, 9, 0, math.inf), (-9, high, step, step)])
            found = follow(
                ramp(Tape(1).graph(0)), [0, 1], 40, leap=0.5, limits=Limits(2, rules, 1, 0, np.zeros(1), False)
            )
            assert (found.verdicts[0], found.steps[0]) == outcome
            assert found.work[0] < 30


@pytest.mark.filterwarnings("ignore:divide")
def test_a_leap_is_planned_to_end_where_a_limit_begins_interpreted():
    for first, planned in (7, 2), (14, 9), (16, 10), (5, 10), (0, 10):
        machine = ramp().machine(np.eye(1), Accuracy(8, True, 0.5))
        write_forms(machine.tape, [0.0], np.ones((1, 1)), [0.0])
        machine = machine._replace(leaps=machine.leaps._replace(share=0.5))
        assert leap(machine, limited(-9, 9, first, 99), np.zeros(0), 5, 10)[0] == planned


def test_the_last_row_of_a_tube_holds_all_later_steps(effort):
    for rows in 6, 7, 8:
        tube = follow(ramp(), [0, 1], 40, leap=0.5, rows=rows).tube
        assert tube[-1, 0, 0] <= (rows - 1) / 256 < 1 + 40 / 256 <= tube[-1, 0, 1]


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
