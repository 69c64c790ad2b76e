"""The ellipsoid and the pairs, against exact arithmetic: no point is lost, and little is added."""

import numpy as np
import pytest
from flint import ctx
from graphs import Tape, scaling
from zonotopes import (
    EXACT,
    SIZES,
    at_most,
    ball_of,
    facet_normals,
    follow,
    form_of,
    run_segment,
    spreads,
    write_forms,
)

from torch_sa._graph.nodes import Activation, Affine, Graph
from torch_sa._graph.nonlinearities import LeakyReLU
from torch_sa._polynomial import balls
from verify._check.compiler import Entry, kernel
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.reach.limits import HOLDS
from verify._check.engine.zonotope import running
from verify._check.engine.zonotope.ellipsoid import absorb_smallest
from verify._check.engine.zonotope.pairs import spare_largest
from verify._check.engine.zonotope.reduction import complete, take_stock
from verify._check.engine.zonotope.tape import BALL_START, BALL_STOP, FAILED, MOVING, SYMBOLS, finish, narrow
from verify._model.loop import ClosedLoop


@Entry
@kernel
def reduce_states(tape, plan, first, fresh):
    take_stock(tape, plan, first, plan.n_states, tape.counters[SYMBOLS])
    others = spare_largest(tape, plan, first, plan.n_states, fresh)
    absorb_smallest(tape, plan, first)
    complete(tape, first, plan.n_states)
    return others


def machine_for(n, generators):
    program = values_program(ClosedLoop.of(scaling(*[1.0] * n)), None)
    machine = program.machine(np.eye(n) + 0.1, Accuracy(200, ellipsoid=True))
    own = machine.plan.most - 200
    return machine._replace(plan=machine.plan._replace(kept=own + generators // 2, most=own + generators))


def reduced(machine, rows, fresh, ball=slice(0, 0), remainder=None):
    """How far the set reaches before and after, across the new one's faces and in some other directions."""
    n, tape, block = len(rows), machine.tape, np.arange(len(rows), 2 * len(rows))
    remainder = np.zeros(n) if remainder is None else remainder
    write_forms(tape, np.zeros(n), rows, remainder, first=n)
    tape.counters[BALL_START], tape.counters[BALL_STOP], tape.work[:] = ball.start, ball.stop, np.nan
    assert fresh <= reduce_states(tape, machine.plan, n, int(fresh)) <= rows.shape[1] + n
    assert not tape.counters[FAILED]
    assert tape.counters[SYMBOLS] <= machine.plan.most
    with ctx.workprec(EXACT):
        _, after, looser = form_of(tape, block)
        assert (after[:, :n] == rows[:, :n]).all()
        assert (after[:, tape.counters[SYMBOLS] :] == 0).all()
        assert at_most(spreads(after, ball_of(tape)) + looser, tape.radius[block])
        normals = np.r_[facet_normals(after[:, n:][:, :10]), balls(np.random.default_rng(0).normal(size=(6, n)))]
        errors = np.arange(after.shape[1]) >= n, np.arange(rows.shape[1]) >= n
        old = spreads(normals @ balls(rows * errors[1]), ball) + abs(normals) @ balls(remainder)
        new = spreads(normals @ np.where(errors[0], after, balls(0.0)), ball_of(tape)) + abs(normals) @ looser
        assert at_most(old, new)
    return old, new


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
def test_the_ellipsoid_and_the_pairs_keep_every_point(effort):
    rng = np.random.default_rng(0)
    for trial in range(28 * effort):
        n, size, most = (2, 3, 5)[trial % 3], SIZES[trial % len(SIZES)], rng.choice([0, 3, 6])
        machine, ball = machine_for(n, most), slice(0, 0)
        width, rank = machine.plan.most + rng.integers(1, 9), rng.integers(1, n + 1)  # flat sets leave no room
        rows = size * rng.normal(size=(n, rank)) @ (rng.normal(size=(rank, width)) * 10.0 ** rng.integers(-3, 1, width))
        rows[0] *= rng.choice([1, 1e-12, 0])
        rows += size * rng.choice([0, 0, 1e-11, 1e-2]) * rng.normal(size=rows.shape)
        if trial % 2:
            ball = slice((machine.plan.most - most) // 2, machine.plan.most - most)
            rows[:, n : ball.start] = 0
        remainder = size * rng.random(n) * rng.choice([0, 0, 1e-9, 1])
        old, new = reduced(machine, rows, rng.integers(machine.plan.most - most, width + 1), ball, remainder)
        assert at_most(new[:n], 3 * n * old[:n].sum() + 1e-250)


@pytest.mark.parametrize("n", [2, 3])
def test_one_segment_or_an_ellipsoid_alone_is_kept_to_its_last_digits(n, effort):
    """So no room is left but the allowances."""
    rng, machine = np.random.default_rng(0), machine_for(n, 0)
    for trial in range(12 * effort):
        rows, ball = np.zeros((n, 9)), slice(4, 8)
        rows[:, slice(8, 9) if trial % 2 else ball] = (
            rng.normal(size=(n, 1)) + rng.normal(size=(n, 1 if trial % 2 else 4)) * 1e-9
        )
        old, new = reduced(machine, rows, 9, ball, 1e-8 * np.arange(n) * (trial % 3 == 2))
        assert at_most(new[:n], old[:n] * (1 + 1e-9))


def test_parallel_generators_become_their_sum(effort):
    rng = np.random.default_rng(0)
    for fresh, width in (2, 100), (16, 16), (16, 16), (16, 16):
        machine = machine_for(2, 200 if fresh == 2 else 4)
        lines = np.array([[1.0, 0.7], [0.9, -1]])[:, rng.integers(0, 2, width)] * rng.normal(size=width)
        old, new = reduced(machine, lines, fresh)
        assert at_most(new[:2], old[:2] * (1 + 1e-6))
        assert fresh > 2 or np.count_nonzero(np.abs(machine.tape.rows[2 * machine.tape.stride :][:width]) > 1e-9) < 40


def test_a_step_s_largest_errors_come_first(effort):
    machine, rows = machine_for(2, 20), np.random.default_rng(0).normal(size=(2, 12))
    rows[:, [7, 10]] *= 1e4
    write_forms(machine.tape, np.zeros(2), rows, np.zeros(2), first=2)
    assert reduce_states(machine.tape, machine.plan, 2, 5) == 7
    np.testing.assert_allclose(
        machine.tape.rows.reshape(-1, machine.tape.stride)[2:4, 5:7], rows[:, [7, 10]], rtol=0.01
    )


def test_a_row_with_no_room_for_the_ellipsoid_fails(effort):
    machine = machine_for(2, 4)
    for spare, fails in (13, True), (14, False):
        write_forms(machine.tape, np.zeros(2), np.ones((2, machine.tape.stride - spare)), np.zeros(2), first=2)
        reduce_states(machine.tape, machine.plan, 2, int(machine.tape.counters[SYMBOLS]))
        assert machine.tape.counters[FAILED] == fails


def kinked(mixing, kink, is_network):
    """|mixing x| beyond the kink, in the first state: by a network's neurons, or by neurons with slots."""
    if not is_network:
        tape = Tape(2)
        parts = [
            tape.apply(LeakyReLU(0.0), tape.sum(*zip(sign * mixing, (0, 1), strict=True), bias=-kink))
            for sign in (1, -1)
        ]
        return tape.graph(tape.sum(*((1.0, part) for part in parts)), parts[0])
    matrix = np.outer([1.0, -1] * 4, mixing)
    output = np.ones((2, 8)) / 4
    hidden = Affine.dense(matrix, np.arange(2), -kink), Activation(LeakyReLU(0.0), np.arange(2, 10))
    return Graph(2, (*hidden, Affine.dense(output, np.arange(10, 18))), np.array([18, 19]))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("is_network", [False, True])
@pytest.mark.parametrize(("has_ball", "moves"), [(True, False), (False, True), (True, True)])
def test_a_neuron_sees_just_as_far_as_the_ball_and_the_moving_symbols_reach(is_network, has_ball, moves, effort):
    rng, ball = np.random.default_rng(0), slice(4, 12) if has_ball else slice(0, 0)
    for size in (1.0, 1.0, 1e-200, 1e200) * effort:
        rows, mixing = size * rng.normal(size=(2, 36)), rng.normal(size=2)
        rows[:, 8:12] *= 0.1
        row = mixing @ rows / size
        if moves:
            a, b = np.delete(row[:16], ball), np.delete(row[16:32], ball)
            reach = (
                max(np.abs(a + b).sum(), np.abs(a - b).sum()) + np.abs(row[32:]).sum() + np.linalg.norm(row[16:][ball])
            )
        else:
            reach = np.abs(np.delete(row, ball)).sum()
        reach += np.linalg.norm(row[ball])
        for share in (1 - 1e-6, 1 + 1e-6)[: 1 + (size == 1)]:
            program = values_program(ClosedLoop.of(kinked(mixing, share * size * reach, is_network)), None)
            machine = program.machine(np.eye(2), Accuracy(64))
            tape, step = machine.tape, program.layout.step
            assert (running.NETWORK in program.code[step + 1 :: 6][: program.code[step]]) == is_network
            write_forms(tape, np.zeros(2), rows, np.zeros(2))
            tape.counters[[BALL_START, BALL_STOP, MOVING]] = ball.start, ball.stop, 16 * moves
            assert run_segment(tape, machine.program, step)
            high = tape.high[program.layout.carried] / (size * reach)
            assert high > 0.99e-6 if share < 1 else high < 1e-9


def test_a_radius_and_a_narrowed_interval_are_rounded_outwards():
    rng, tape, ball = np.random.default_rng(0), machine_for(1, 0).tape, slice(4, 8)
    for trial in range(140):
        size = SIZES[trial % len(SIZES)]
        row = size * rng.normal(size=(1, 20)) * (rng.random(20) < rng.choice([0.15, 1]))
        centre, remainder = size * rng.choice([0, 1, 1e6, -1e6]), size * rng.choice([0, 0.3])
        write_forms(tape, [centre], row, [remainder], [0] * (trial % 2 if row[0, 16:].any() else 0))
        tape.counters[[BALL_START, BALL_STOP, MOVING]] = 4, 8, 8
        with np.errstate(all="ignore"), ctx.workprec(EXACT):
            if not tape.own[0]:
                finish(tape, 0, centre, remainder, -np.inf, np.inf)
                assert at_most(spreads(balls(row), ball) + remainder, tape.radius[:1])
            narrow(tape, 0)
            a, b, rest = np.split(balls(row), [8, 16], axis=1)
            for sign in 1, -1:
                reach = spreads(a + sign * b, ball)[0] + abs(rest).sum() + remainder
                assert at_most([tape.low[0], centre + reach], [centre - reach, tape.high[0]])


def test_errors_do_not_compound_with_the_sampling_rate():
    """A damped rotation under a disturbance, with few generators. The true width is much the same at any rate."""
    widths = {}
    for steps in 200, 4000:
        tape, dt = Tape(3), 20 / steps
        following = tape.sum((1 - 0.5 * dt, 0), (dt, 1)), tape.sum((1 - 0.5 * dt, 1), (-dt, 0), (dt, 2))
        program = values_program(
            ClosedLoop(2, 2, np.zeros((0, 2)), np.array([[-1.0, 1]]), ("w",), tape.graph(*following)), None
        )
        matrix = np.array([[1 - 0.5 * dt, dt], [-dt, 1 - 0.5 * dt]])
        exact = dt * sum(abs(np.linalg.matrix_power(matrix, k)[0, 1]) for k in range(steps))
        for ellipsoid in False, True:
            found = follow(program, np.zeros((2, 2)), steps, disturbances=[-1, 1], generators=12, ellipsoid=ellipsoid)
            assert found.verdicts == [HOLDS]
            widths[steps, ellipsoid] = found.tape.high[0] / exact
    assert all(1 <= widths[steps, True] < 1.5 for steps in (200, 4000))
    assert widths[4000, False] > 2
