"""Each operation on the tape, against exact arithmetic: the affine form, its radius and its interval."""

import math
from unittest import mock

import numpy as np
import pytest
from flint import arb, ctx
from graphs import RELU, Tape, scaling
from zonotopes import (
    EXACT,
    SIZES,
    above,
    assert_encloses,
    at_most,
    below,
    facet_normals,
    follow,
    form_of,
    in_cube,
    points_of,
    random_forms,
    reduce_block,
    run_segment,
    symbols_at,
    write_forms,
)

from torch_sa._graph.elementary import Exp, Log, Reciprocal, Sin, Sqrt
from torch_sa._graph.jumps import Floor
from torch_sa._graph.nodes import Activation, Affine, Graph, Implicit, Product
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import balls
from verify._check.engine.lowering.graphs import Lowering
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.reach.limits import HOLDS, UNKNOWN
from verify._check.engine.relaxations.lines import Line
from verify._check.engine.zonotope import neuron, running
from verify._check.engine.zonotope.tape import SYMBOLS, apply_line
from verify._check.sets.frame import Frame
from verify._model.loop import ClosedLoop


class Operation:
    """One node on n slots, whose forms a test chooses."""

    def __init__(self, n, node):
        self.n, self.node = n, node
        graph, found = Graph(n, (node,), n + np.arange(n) % len(node)), []

        def unfolded(lowering, *arguments):
            found.append(lowering.values(*arguments[:3]).values[graph.outputs])
            return found[0]

        with mock.patch.object(Lowering, "outputs", unfolded):
            program = values_program(ClosedLoop.of(graph), None)
        self._program, step = program, program.layout.step
        self.instructions = program.code[step + 1 :][: 6 * program.code[step]].reshape(-1, 6)
        # The node's own slots, since the copies at the segment's end have a further allowance.
        self.slots = found[0][: len(node)]

    def run(self, rng, centres, rows, remainder, owners=(), narrow=False):
        """Returns whether it succeeded, and points within the forms: their symbols, and the sources' values."""
        machine = self._program.machine(np.eye(self.n), Accuracy(32))
        self.tape = tape = machine.tape
        tape.work[:] = np.nan
        write_forms(tape, centres, rows, remainder, owners)
        shares = in_cube(rng, rows.shape[1], 8)
        shares = shares[-3:] if narrow else shares
        with ctx.workprec(EXACT):
            signs = rng.choice([-1.0, 1.0], (len(shares), 1)) * np.where(rng.random(self.n) < 0.2, -1, 1)
            values = balls(centres) + balls(shares) @ balls(rows).T + balls(signs * remainder)
            for slot, column in enumerate(values.T if narrow else ()):
                tape.low[slot], tape.high[slot] = below(min(column)), above(max(column))
        return run_segment(tape, machine.program, machine.layout.step), shares, values

    def check(self, rng, exact, *forms, **options):
        succeeded, shares, values = self.run(rng, *forms, **options)
        with ctx.workprec(EXACT):
            results = np.array([exact(point) for point in values])[:, : len(self.slots)]
        if succeeded:
            assert_encloses(self.tape, self.slots, shares, results)
        return succeeded


def exactly_affine(node):
    def exact(point):
        sums = balls(node.bias)
        np.add.at(sums, node.rows, balls(node.weights) * point[node.sources])
        return sums / balls(node.divisor)

    return exact


def affine_node(rng, height, n, size, gain):
    rows, sources = np.nonzero(rng.random((height, n)) < (0.7 if height < 3 else 2))
    weights, divisor = gain * rng.normal(size=len(rows)), rng.choice([1.0, -3.0], height)
    return Affine(rows, sources, weights, rng.normal(size=height) * size * gain * rng.choice([0, 1, 1e6]), divisor)


@pytest.mark.parametrize(("height", "n", "operation"), [(2, 3, running.AFFINE), (5, 6, running.DENSE)])
def test_affine_maps(height, n, operation, effort):
    rng = np.random.default_rng(0)
    for trial in range(21 * effort):
        size = SIZES[trial % len(SIZES)]
        gain = rng.choice([gain for gain in (*SIZES, 1.0, 1.0) if size * gain <= 1e300])
        node = affine_node(rng, height, n, size, gain)
        found = Operation(n, node)
        assert found.instructions[0, running.OPERATION] == operation
        assert found.check(rng, exactly_affine(node), *random_forms(rng, n, size, trial), narrow=trial % 3 == 0)


@pytest.mark.parametrize("width", [16, 23, 32])
@pytest.mark.parametrize("height", [1, 5])
def test_affine_maps_of_long_rows(height, width, effort):
    rng, n = np.random.default_rng(0), 9
    node = Affine.dense(rng.normal(size=(height, n)), np.arange(n))
    forms = rng.normal(size=n), rng.normal(size=(n, width)), np.zeros(n)
    assert Operation(n, node).check(rng, exactly_affine(node), *forms)


@pytest.mark.parametrize(("n", "first"), [(2, -1.0), (2, 1e-200), (4, -1.0)])
def test_weights_that_underflow_when_they_are_divided(n, first, effort):
    rng, (rows, sources) = np.random.default_rng(0), np.nonzero(np.ones((n, n)))
    node = Affine(rows, sources, np.where(rows, 1e-200, first), np.zeros(n), np.full(n, 1e150))
    assert Operation(n, node).check(rng, exactly_affine(node), np.full(n, -1e300), np.full((n, 1), 1e299), np.zeros(n))


@pytest.mark.parametrize("n", [2, 4])
def test_an_affine_map_is_tight_and_keeps_the_narrower_interval(n, effort):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(n, n))
    found = Operation(n, Affine.dense(weights, np.arange(n), 0.3))
    found.run(rng, rng.normal(size=n), np.eye(n), np.zeros(n), narrow=True)
    widths = found.tape.high - found.tape.low
    np.testing.assert_allclose(widths[found.slots], np.abs(weights) @ widths[:n], rtol=1e-12)
    assert found.tape.remainder[found.slots].max() < 1e-13


@pytest.mark.parametrize("height", [1, 4])
def test_a_long_sum_whose_roundings_all_go_one_way(height, effort):
    rng, n = np.random.default_rng(0), 60
    rows, sources = np.nonzero(np.ones((height, n)))
    if height == 1:  # a source that is read twice keeps the row out of a dense block
        sources[-1] = sources[-2]
    node, centres = Affine(rows, sources, np.ones(len(rows)), np.ones(height), np.ones(height)), np.full(n, 1e-16)
    assert Operation(n, node).check(rng, exactly_affine(node), centres, np.zeros((n, 1)), np.zeros(n))


def test_a_source_that_a_row_reads_twice_counts_twice(effort):
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(4), 5)
    node = Affine(rows, np.tile([0, 1, 2, 3, 0], 4), rng.normal(size=20), np.zeros(4), np.ones(4))
    assert Operation(4, node).check(rng, exactly_affine(node), *random_forms(rng, 4, 1.0, 0))


@pytest.mark.parametrize("n", [2, 4])
def test_an_overflow_fails_even_if_it_cancels(n, effort):
    found = Operation(n, Affine.dense(np.tile([1e10, -1e10], (n, n // 2)), np.arange(n)))
    assert not found.run(np.random.default_rng(0), np.full(n, 1e300), np.zeros((n, 1)), np.zeros(n))[0]


def test_products_and_squares(effort):
    rng, found = np.random.default_rng(0), Operation(3, Product(np.array([[0, 1, 2], [1, 1, 0]])))
    for trial in range(60 * effort):
        size = (*SIZES, 1.0, 1.0)[trial % 9]
        centres, rows, remainder, owners = random_forms(rng, 3, size, trial)
        if trial % 5 == 0:  # nearly a square
            rows[1, :1], rows[:2, 1:] = rows[0, :1] * rng.normal(), 0
        exact = lambda x: [x[0] * x[1], x[1] * x[1], x[2] * x[0]]  # noqa: E731
        assert found.check(rng, exact, centres, rows, remainder, owners, narrow=trial % 7 == 0) or size > 1e150


def test_a_product_uses_that_its_factors_move_together(effort):
    found = Operation(2, Product(np.array([[0, 0], [1, 0]])))
    found.run(np.random.default_rng(0), np.zeros(2), np.array([[1.0], [-2.0]]), np.zeros(2))
    np.testing.assert_allclose(found.tape.high[found.slots], [0, 1], atol=1e-9)
    assert found.tape.low[found.slots[1]] == 0
    np.testing.assert_allclose(found.tape.own[found.slots], [1, 0.5])
    rows = np.array([[1.0, 0, 0, 0, 1], [3.0, 0, 0, 0, -1]])
    found.run(np.random.default_rng(0), np.zeros(2), rows, np.zeros(2))
    np.testing.assert_allclose([found.tape.centre[found.slots[0]], found.tape.own[found.slots[0]]], [1, 6])
    found.run(np.random.default_rng(0), np.full(2, 9.0), rows, np.zeros(2))
    np.testing.assert_allclose(found.tape.own[found.slots], [6, 2])


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
def test_an_exact_line_is_applied_with_room_for_its_roundings(effort):
    rng, tape = np.random.default_rng(0), machine_for(1, 4).tape
    for _ in range(60):
        pivot, value, centre, radius = (rng.normal(size=4) * rng.choice([0, 1, 1e4], 4)).tolist()
        line = Line(pivot, value, rng.normal(), 0.0, -math.inf, math.inf)
        write_forms(tape, [centre], np.array([[radius]]), [0.0])
        with ctx.workprec(EXACT):
            narrow = np.sort(rng.uniform(-0.9, 0.9, 2)) * abs(radius) + centre
            tape.low[0], tape.high[0] = narrow
            apply_line(tape, 1, 0, line, 0)
            shares = (balls(narrow)[:, None] - centre) / (radius or 1)
            assert_encloses(tape, [1], shares, value + line.slope * (balls(narrow)[:, None] - pivot))


@pytest.mark.parametrize(
    "function",
    [Tanh(), Sin(), Exp(), Log(), Sqrt(), Reciprocal(), LeakyReLU(-0.3), Clamp(-0.3, 1.1), Floor()],
    ids=repr,
)
def test_neurons(function, effort):
    rng, found, succeeded = np.random.default_rng(0), Operation(2, Activation(function, np.array([0, 1]))), 0

    def exact(point):
        with ctx.workprec(2400 if abs(point[0]) < 1e-30 else 300):
            return [function.value(v) for v in point]

    for trial in range(14 * effort):
        centres, rows, remainder, owners = random_forms(rng, 2, (*SIZES, *[0.3] * 7)[trial % 14], trial)
        if not function.is_total and trial % 4:
            centres = np.abs(centres) + 1.5 * (np.abs(rows).sum(axis=1) + remainder)
        succeeded += found.check(rng, exact, centres, rows, remainder, owners, narrow=trial % 3 == 0)
    assert succeeded >= 4 * effort


def test_errors_beyond_the_room_for_symbols_are_loose(effort):
    rng, found = np.random.default_rng(0), Operation(40, Activation(RELU, np.arange(40)))
    width = found._program.stride(Accuracy(32)) - 10
    rows = np.zeros((40, width))
    rows[:, 0] = 1
    assert found.run(rng, np.zeros(40), rows, np.zeros(40), narrow=False)[0]
    assert found.tape.counters[SYMBOLS] == width + 2
    assert found.tape.remainder[found.slots[2:]].min() >= 0.25


LAYERS = {
    "full": ([Tanh(), RELU, Clamp(-0.3, 1.1)], [[0.1, -0.2, 0.15], [0.3, 0.0, -0.1], [-0.2, 0.2, -0.05]]),
    "linear": ([LeakyReLU(1.0)] * 2, [[0.1, -0.3], [0.3, 0.15]]),
    "triangular": ([RELU, Tanh()], [[0.0, 0.0], [0.4, 0.0]]),
    "diagonal": ([RELU, RELU], [[0.45, 0.0], [0.0, -0.45]]),
}


@pytest.mark.parametrize("name", LAYERS)
def test_implicit_layers(name, effort):
    functions, feedback = LAYERS[name]
    rng, m = np.random.default_rng(0), len(functions)
    node = Implicit(tuple(functions), np.array(feedback), np.ones(m), np.arange(m))
    found = Operation(m, node)

    def exact(point):
        """The layer contracts by a half, so the last change bounds the error."""
        with ctx.workprec(200):
            solution, coupling = balls(np.zeros(m)), balls(node.feedback)
            for _ in range(80):
                arguments, before = coupling @ solution + point, solution
                solution = np.array([f.value(v).mid() for f, v in zip(functions, arguments, strict=True)])
            return solution + arb(0, (2 * max(abs(solution - before)) + 1e-50 * max(abs(point))).upper())

    for trial, size in enumerate([1e-300, 1e-20, 1.0, 1.0, 3.0, 1e9] * (1 + effort // 4)):
        assert found.check(rng, exact, *random_forms(rng, m, size, trial))


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
@pytest.mark.parametrize(("factor", "succeeds"), [(0.97, True), (1.03, True), (0.3, False), (math.nan, False)])
def test_no_implicit_layer_rests_on_its_inverse(factor, succeeds, effort, monkeypatch):
    def spoilt(feedback, slopes, rows, m, invert=neuron._invert):
        invert(feedback, slopes, rows, m)
        rows[: 2 * m * m] *= factor

    monkeypatch.setattr(neuron, "_invert", spoilt)
    found = Operation(2, Implicit((LeakyReLU(1.0),) * 2, np.diag([0.5, 0.96875]), np.ones(2), np.arange(2)))
    forms = np.array([1.0, 2.0]), np.eye(2), np.zeros(2)
    assert found.check(np.random.default_rng(0), lambda v: [2 * v[0], 32 * v[1]], *forms) == succeeds


@pytest.mark.parametrize("gain", [0.9, 0.999, 1 - 1e-13, -30.0])
def test_a_stiff_implicit_layer_is_enclosed_or_fails(gain, effort):
    """y = relu(gain y + v), whose solution lies far outside the first guess at its range."""
    rng, found = np.random.default_rng(0), Operation(1, Implicit((RELU,), np.array([[gain]]), np.ones(1), np.arange(1)))
    exact = lambda v: [max(v[0], arb(0)) / (1 - arb(gain))]  # noqa: E731
    results = [
        found.check(rng, exact, np.array([centre]), np.array([[radius]]), np.zeros(1))
        for centre, radius in [(-0.5, 1.0), (-0.999, 1.0), (0.5, 1.0), (-2.0, 1.0), (2.0, 1.0), (0.3, 0.0)]
    ]
    assert results[3]


def assert_reduced(rng, machine, rows, remainder, fresh):
    """The new set reaches as far as the old across each of its faces, and in some other directions."""
    n, tape, centres = len(rows), machine.tape, np.abs(rows).max() * rng.normal(size=len(rows)) * rng.choice([1, 1e7])
    write_forms(tape, centres.clip(-1e300, 1e300), rows, remainder, first=n)
    tape.causes[:], block = -1, np.arange(n, 2 * n)
    reduce_block(tape, machine.plan, n, n, int(fresh))
    with ctx.workprec(EXACT):
        centres, after, looser = form_of(tape, block)
        normals = np.r_[facet_normals(after[:, n:]), balls(rng.normal(size=(4, n)))]
        old, new = (
            abs(normals @ part[:, n:]).sum(axis=1) + abs(normals) @ rest
            for part, rest in ((balls(rows), balls(remainder)), (after, looser))
        )
        reach = abs(balls(rows)).sum(axis=1) + balls(remainder)
        assert (after[:, :n] == rows[:, :n]).all()
        assert (after[:, tape.counters[SYMBOLS] :] == 0).all()
        assert at_most(old, new)
        assert at_most(new[:n], 3 * n * old[:n].sum() + 1e-250)
        assert at_most(abs(after).sum(axis=1) + looser, tape.radius[block])
        assert at_most([tape.low[block], centres + reach], [centres - reach, tape.high[block]])
    assert tape.counters[SYMBOLS] <= machine.plan.most
    return (tape.remainder[block] <= 1e-4 * tape.radius[block] + 1e-250).all()


def machine_for(n, generators):
    return values_program(ClosedLoop.of(scaling(*[1.0] * n)), None).machine(np.eye(n) + 0.1, Accuracy(generators))


@pytest.mark.filterwarnings("ignore:overflow")
def test_reduction_keeps_every_point_and_the_cell_s_own_symbols(effort):
    rng = np.random.default_rng(0)
    for trial in range(28 * effort):
        n, size, most = 2 + trial % 2, SIZES[trial % len(SIZES)], rng.choice([3, 6, 12])
        fresh = n + rng.integers(0, most + 1)
        width = fresh + rng.integers(0, 9)
        rank = rng.integers(1, n + 1)  # flat sets leave no room for a rounding
        rows = size * rng.normal(size=(n, rank)) @ rng.normal(size=(rank, width))
        rows[0] *= rng.choice([1, 1e-12, 0])
        rows += size * rng.choice([0, 0, 1e-11]) * rng.normal(size=rows.shape)
        remainder = size * rng.random(n) * rng.choice([0, 0, 1e-9, 1])
        assert assert_reduced(rng, machine_for(n, most), rows, remainder, fresh)


def test_reduction_with_no_room_with_many_loose_parts_and_with_nothing_to_do(effort):
    rng, machine = np.random.default_rng(0), machine_for(6, 6)
    assert_reduced(rng, machine, rng.normal(size=(6, machine.tape.stride - 8)), np.ones(6), 9)
    assert assert_reduced(rng, machine, rng.normal(size=(6, 8)), np.ones(6), 8)
    for _ in range(6):  # nothing is merged, so only the allowances keep the intervals wide enough
        assert_reduced(rng, machine_for(2, 6), rng.normal(size=(2, 4)), np.zeros(2), 4)


def test_reduction_merges_a_line_into_one_generator_and_the_smallest_first(effort):
    rng, machine = np.random.default_rng(0), machine_for(2, 6)
    assert_reduced(rng, machine, np.outer([1.0, -3.0], rng.normal(size=9)), np.zeros(2), 2)
    assert machine.tape.counters[SYMBOLS] == 3
    rows = rng.normal(size=(2, 10)) * [1, 1, 1, 1, 1e3, 1, 1, 1e6, 1, 1]
    assert_reduced(rng, machine, rows, np.zeros(2), 10)
    assert (form_of(machine.tape, [2, 3])[1][:, 2:4] == rows[:, [7, 4]]).all()


def test_cells_and_disturbances_are_covered_to_their_last_digit(effort):
    rng, tape = np.random.default_rng(0), Tape(2)
    model = ClosedLoop(1, 1, np.zeros((0, 2)), np.zeros((1, 2)), ("w",), tape.graph(0))
    program = values_program(model, None)
    for size in (*SIZES, 5e-324) * 3 * effort:
        cell = np.sort(size * (rng.normal(size=2) * 10.0 ** rng.integers(-17, 2, 2) + rng.integers(-1, 2)))[:, None]
        symbols_at(program, cell, balls(cell))
        found = follow(program, cell, 1, disturbances=cell)
        assert found.verdicts == [HOLDS]
        assert_encloses(found.tape, [1], np.zeros((2, 0)), balls(cell))


@pytest.mark.parametrize(
    "ends", [(2.0, -3.0), (math.nan, 1.0), (0.0, math.inf), (-1e308, 1e308), (-8e307, -8e307)], ids=str
)
def test_a_cell_or_a_disturbance_that_is_empty_or_not_finite_fails(ends, effort):
    tape = Tape(2)
    graph = tape.graph(tape.apply(Tanh(), tape.sum((1.0, 0), (1.0, 1))))
    program = values_program(ClosedLoop(1, 1, np.zeros((0, 2)), np.zeros((1, 2)), ("w",), graph), None)
    assert follow(program, ends, 1, disturbances=(0, 0)).verdicts == [UNKNOWN]
    assert follow(program, (0, 0), 1, disturbances=ends).verdicts == [UNKNOWN]


def test_a_frame_takes_a_cell_to_the_states(effort):
    rng, tape = np.random.default_rng(0), Tape(3)
    program = values_program(ClosedLoop(2, 2, np.zeros((1, 2)), np.zeros((0, 2)), ("p",), tape.graph(0, 1)), None)
    for trial, size in enumerate(SIZES * effort):
        origin, cell = size * rng.normal(size=2), np.sort(rng.normal(size=(2, 3)), axis=0)
        inaccuracy = size * (0, 1e-17, 0.1)[trial % 3]
        frame = Frame(balls(origin) + arb(0, inaccuracy), size * rng.normal(size=(2, 3)))
        points = points_of(cell, in_cube(rng, 3, 8))
        with ctx.workprec(EXACT):
            states = (
                balls(origin)
                + balls(rng.choice([-inaccuracy, inaccuracy], (len(points), 2)))
                + points @ balls(frame.matrix).T
            )
        found = follow(program, cell, 0, frame=frame)
        assert_encloses(found.tape, range(3), symbols_at(program, cell, points), np.c_[states, points[:, 2]])


@pytest.mark.parametrize("size", [1e-300, 1.0, 1e300])
@pytest.mark.parametrize("skew", [1.0, 1e-9, 1e-15])
def test_the_way_back_from_the_states_holds_the_exact_inverse(size, skew):
    """The engine allows each number one rounding, besides its stated doubt."""
    matrix = np.array([[1.0, 1.0, 0.3], [1.0, 1.0 + skew, -0.7]]) * [size, size, 1e-21]
    frame = Frame(balls([0.1, 0.3]) + arb(0, 1e-20), matrix)
    weight_inaccuracy, (axes, rows) = frame.exit[0], np.hsplit(frame.exit[1:].reshape(3, 6), [1])
    rows = rows[:2]
    with ctx.workprec(EXACT), np.errstate(all="ignore"):
        (a, b), (c, d) = balls(matrix[:, :2])
        back = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
        origin = balls([0.1, 0.3]) + balls([1e-20, -1e-20])
        exact, numbers = np.c_[-back @ origin, back, -back @ balls(matrix[:, 2])], rows[:, [0, 2, 3, 4]]
        allowed = balls(np.c_[rows[:, 1], np.full((2, 3), weight_inaccuracy)]) + 2.0**-52 * abs(balls(numbers))
        assert not np.isfinite(numbers).all() or at_most(abs(exact - balls(numbers)), allowed)
    assert axes.ravel().tolist() == [-1, -1, 2]


def test_a_weight_on_the_way_back_that_underflows_is_in_doubt():
    for sign in -1, 1:
        assert Frame(np.zeros(1), np.array([[2.0**1000, sign * 2.0**-90]])).exit[0] > 0
    assert Frame(np.zeros(1), np.array([[-3.0, 0]])).exit[0] == 0


def test_only_the_identity_is_taken_for_it():
    frames = [Frame.identity(2, 1), Frame(np.array([0, 1e-300]), np.eye(2)), Frame(np.zeros(2), np.eye(2, 3) + 1e-300)]
    assert [frame.is_identity for frame in frames] == [True, False, False]
    assert frames[0].matrix.shape == (2, 3)


def test_a_root_takes_zero_only_from_what_cannot_be_negative(effort):
    def holds(argument):
        tape = Tape(2)
        graph = tape.graph(tape.apply(Sqrt(), argument(tape)), 1)
        return follow(values_program(ClosedLoop.of(graph), None), [[-1, -1], [1, 1]], 1).verdicts == [HOLDS]

    assert holds(lambda tape: tape.sum((1.0, tape.times(0, 0)), (2.0, tape.apply(RELU, 1))))
    assert holds(lambda tape: tape.times(tape.apply(LeakyReLU(-1.0), 0), tape.apply(Clamp(0.0, 1.0), 1)))
    assert not holds(lambda tape: tape.times(0, 1))
    assert not holds(lambda tape: tape.times(tape.times(0, 0), 1))
    assert not holds(lambda tape: tape.apply(LeakyReLU(0.1), 0))
    assert not holds(lambda tape: tape.sum((1.0, tape.times(0, 0)), (1.0, 1)))
    assert not holds(lambda tape: tape.sum((1.0, tape.times(0, 0)), (-1.0, tape.times(1, 1))))
    assert not holds(lambda tape: tape.sum((1.0, tape.times(0, 0)), bias=-1e-300))
    assert not holds(lambda tape: tape.sum((1.0, tape.times(0, 0)), divisor=-1.0))


def test_only_a_root_is_a_root_of_a_size(effort):
    tape = Tape(1)
    program = values_program(ClosedLoop.of(tape.graph(tape.apply(Tanh(), tape.times(0, 0)))), None)
    assert follow(program, [3, 3], 1).tape.high[0] < 1
