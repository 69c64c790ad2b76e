"""Each bound that small gain rests on, against ball arithmetic at no tolerance, or against the exact flow."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from flint import ctx
from graphs import PRECISE, RELU, Tape, precise_tape
from scipy.linalg import expm

from tests.verifying.test_flow_conditions import asking, box, graph_of, linear
from torch_sa._shared import Clamp, LeakyReLU, Sqrt, balls
from verify._check.arithmetic.matrices import inverse
from verify._check.certificate import Rejected
from verify._check.intervals import FloatIntervals
from verify._check.small_gain import peaks
from verify._check.small_gain.bounds import centred, raised, require_moderate, sizes_of
from verify._check.small_gain.forms import Forms, Relaxation, _solved
from verify._check.small_gain.linear import LinearLoop, Signals
from verify._check.small_gain.powers import Powers
from verify._check.small_gain.sampling import period_of
from verify._model.loop import ClosedLoop
from verify._model.specification import Limit


@pytest.fixture(autouse=True)
def precise():
    with ctx.workprec(PRECISE):
        yield


def at_most(small, large):
    small, large = balls(small), balls(large)
    return all(ball.is_finite() for ball in (*small.flat, *large.flat)) and not np.any(small > large)


def stands_for(found, weights, remainder, sizes):
    """Whether the forms hold all that these exact ones do."""
    return at_most(abs(weights - balls(found.weights)) @ balls(sizes) + remainder, found.remainder)


class TestNumbers:
    def test_sums_and_sizes_are_rounded_up(self):
        assert at_most(balls(1.0) + 2.0**-60, raised(1 + 2.0**-60))
        assert at_most(balls(1e-200) * 1e-200, raised(1e-200 * 1e-200))
        assert sizes_of(FloatIntervals(np.array(-1.0), np.array(0.5))) >= 1.5

    def test_a_middle_may_be_rounded_to_either_end(self):
        ranges = 1 + 2.0**-52 * np.array([[0, 1], [1, 2]])
        middle, radius = centred(ranges)
        assert at_most(abs(balls(ranges.T) - middle), radius)

    @pytest.mark.parametrize("number", [1e61, -1e61, np.nan])
    def test_one_number_that_is_not_moderate_is_refused(self, number):
        with pytest.raises(Rejected, match="moderate"):
            require_moderate(np.zeros(1), np.array([0, number]))

    def test_powers_that_never_fade_are_given_up(self):
        with pytest.raises(Rejected, match="not proved stable"):
            Powers.of(np.eye(1), 1, np.ones(1))


def layered(weights):
    """Sums, neurons and products that read each other."""
    (a, b, c, d), tape = weights, Tape(2)
    first = tape.sum((a, 0), (b, 1), bias=c, divisor=3.0)
    neurons = [tape.apply(f, slot) for f in (LeakyReLU(-0.3), Clamp(-0.1, 0.7)) for slot in (0, first)]
    products = tape.times(0, 1), tape.times(1, 1), tape.times(first, neurons[1])
    return tape.graph(tape.sum((d, neurons[1]), (-1.0, products[0]), (a, first)), tape.sum(bias=c, divisor=7.0))


def assert_holds(relaxation, inputs, sizes, variables, values, ranges, apart=None):
    """With the first variables as given, the errors can give these values. Both have a column for each point."""
    first, sizes = len(sizes), np.r_[sizes, np.zeros(relaxation.n_errors)]
    inputs = Forms(np.pad(inputs.weights, ((0, 0), (0, relaxation.n_errors))), inputs.remainder)
    weights, remainder = map(balls, relaxation.tape(inputs, sizes, first, ranges, apart).rows(slice(len(values))))
    allowed = abs(weights[:, first:]) @ balls(sizes[first:]) + remainder
    assert at_most(abs(values - weights[:, :first] @ variables), allowed[:, None])


def hull(values):
    return np.nextafter(np.c_[values.astype(float).min(axis=1), values.astype(float).max(axis=1)], [-np.inf, np.inf])


class TestForms:
    @pytest.mark.parametrize("loose", [0, 1])
    def test_sums_and_images(self, loose):
        rng = np.random.default_rng(0)
        for _ in range(5):
            one, other = (Forms(rng.normal(size=(3, 2)), loose * rng.random(3)) for _ in range(2))
            sizes, matrix = rng.random(2), rng.normal(size=(2, 3))
            (weights, remainder), exact = map(balls, one), balls(matrix)
            assert at_most(abs(weights) @ sizes + remainder, one.bound(sizes))
            assert stands_for(one.mapped(matrix, sizes), exact @ weights, abs(exact) @ remainder, sizes)
            assert stands_for(one.plus(other, sizes), weights + other.weights, remainder + other.remainder, sizes)

    def test_a_long_sum_whose_small_terms_are_all_lost(self):
        tape, count = Tape(1), 200
        ones = [tape.sum((1.0, 0)) for _ in range(count)]
        graph = tape.graph(tape.sum((1.0, 0), *((2.0**-53, slot) for slot in ones)))
        (node,), start = graph.nodes[-1:], graph.starts[-2]
        wide = replace(node, bias=np.zeros(count), divisor=np.ones(count))  # so many rows make it sparse
        graph = replace(graph, nodes=(*graph.nodes[:-1], wide), outputs=np.array([start]))
        values, inputs = precise_tape(graph, [1.0])[:, None], Forms(np.ones((1, 1)), np.zeros(1))
        assert_holds(Relaxation(graph, box()), inputs, np.ones(1), balls([[1.0]]), values, box())

    @pytest.mark.parametrize(("spread", "loose"), [(0, 0), (1e-9, 0), (1, 0), (0, 0.5)])
    @pytest.mark.parametrize("centre", [0, 1, 1e6])
    def test_every_slot_and_its_difference(self, centre, spread, loose):
        """On a set with no width, nothing is left but the allowances for rounding."""
        rng, corners = np.random.default_rng(0), np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 0)], float).T
        for _ in range(3):
            relaxation = Relaxation(graph := layered(rng.normal(size=4)), box())
            inputs = Forms(np.c_[centre * rng.normal(size=2), np.diag(rng.normal(size=2))], np.full(2, loose))
            sizes, variables = np.array([1, spread, spread]), balls(np.r_[np.ones((1, 5)), spread * corners])
            points = balls(inputs.weights) @ variables + loose * corners
            values = np.array([precise_tape(graph, point) for point in points.T]).T
            ranges = hull(values[relaxation.arguments])
            assert_holds(relaxation, inputs, sizes, variables, values, ranges)
            moves = Forms(inputs.weights * [0, 1, 1], inputs.remainder)
            gaps = values - values[:, -1:]
            assert_holds(relaxation, moves, sizes, variables, gaps, ranges, hull(abs(gaps))[relaxation.arguments, 1])

    def test_a_product_differs_by_both_its_factors(self):
        """Near the corner (1, 1) it changes by the sum of their changes, of which the middle slopes give none."""
        tape, step = Tape(2), 2.0**-9
        relaxation = Relaxation(graph := tape.graph(tape.times(0, 1)), box())
        gaps = (precise_tape(graph, [1.0, 1.0]) - precise_tape(graph, [1 - step] * 2))[:, None]
        inputs, sizes = Forms(np.eye(2, 3, 1), np.zeros(2)), np.array([1, step, step])
        assert_holds(relaxation, inputs, sizes, balls(sizes[:, None]), gaps, box(1, 1), sizes[1:])

    def test_each_implicit_layer_has_its_own_arguments(self):
        tape, slots = Tape(1), [0]
        for _ in range(3):
            slots = tape.solve([RELU], [[0.5]], slots)
        relaxation = Relaxation(tape.graph(*slots), box())
        found = relaxation.tape(Forms(np.eye(1, 4), np.zeros(1)), np.eye(4)[0], 1, box(*[(1, 9)] * 3))
        assert np.allclose(found.weights[relaxation.arguments, 0], [2, 4, 8])

    def test_an_implicit_layer_must_be_lipschitz(self):
        tape = Tape(1)
        with pytest.raises(Rejected, match="Lipschitz"):
            Relaxation(tape.graph(*tape.solve([Sqrt()], [[0.5]], [0])), box())

    @pytest.mark.parametrize("loose", [0, 1])
    def test_a_layer_that_is_nearly_singular(self, loose):
        lines, sizes = Forms(np.array([[1.0], [0.3]]), np.full(2, loose)), np.ones(1)
        feedback, slopes = np.array([[0, 1 / 0.7], [(1 - 1e-9) / 0.3, 0]]), np.array([0.7, 0.3])
        exact = inverse(np.eye(2) - balls(slopes[:, None]) * feedback, "")
        found = _solved(feedback, slopes, lines, sizes)
        assert stands_for(found, exact @ lines.weights, abs(exact) @ lines.remainder, sizes)
        with pytest.raises(Rejected, match="solution"):
            _solved(np.ones((2, 2)), np.full(2, 0.5), lines, sizes)

    @pytest.mark.parametrize("side", [(-1, 0), (0, 1)])
    def test_noise_adds_to_the_remainder(self, side):
        relaxation = Relaxation(graph_of(["2*x1 + w"], ["x1", "w"]), box(side))
        found = relaxation.tape(Forms(np.ones((1, 1)), np.ones(1)), np.ones(1), 1, box())
        assert found.remainder[relaxation.graph.outputs] >= 3


def reached(forms, sizes, known):
    """The interval of each form, given its first variables."""
    middle, count = forms.weights[:, : len(known)] @ known, len(known)
    radius = np.abs(forms.weights[:, count:]) @ sizes[count:] + forms.remainder
    return np.c_[middle - radius, middle + radius]


class TestLinearLoop:
    def test_a_difference_reads_the_states_and_no_uncertain_value(self):
        matrix, apart = np.arange(1.0, 22).reshape(3, 7), np.array([0.1, 0.2, 0.3])
        model = ClosedLoop(3, 3, box(1, (2, 5)), box(3, (1, 9)), tuple("pqvw"), linear(matrix))
        loop = Signals(asking(model, 0, 0, 0)).linearised(box(4, 5, (1, 6)), model.parameters, apart)
        assert np.array_equal(loop.following.weights * loop.sizes, np.pad(matrix[:, :3] * apart, ((0, 0), (3, 2))))
        assert loop.following.remainder.max() < 1e-12

    @pytest.mark.parametrize(
        ("formula", "names", "least"), [("3*x1", ["x1"], 6), ("x1 + 3*w", ["x1", "sample", "w"], 5)]
    )
    def test_only_the_last_inputs_of_a_wide_quantity_are_roundings(self, formula, names, least):
        model = ClosedLoop(1, 1, box(), box(1), (), graph_of(["x1 + w"], ["x1", "w"]), n_roundings=1)
        loop = Signals(asking(model, 0, limits=[Limit("", graph_of([formula], names), -9, 9)])).linearised(
            box(2, 9), box()
        )
        assert least <= reached(loop.rows, loop.sizes, np.ones(1))[-1, 1] < least + 0.01
        assert len(loop.sizes) == 2

    def test_a_graph_that_does_not_fit_or_is_too_large(self, monkeypatch):
        model = ClosedLoop.of(linear([[0.5]]))
        with pytest.raises(Rejected, match="do not fit"):
            Signals(asking(replace(model, graph=linear([[0.5], [9]])), 0))
        monkeypatch.setattr("verify._check.small_gain.linear.MOST_TERMS", 4)
        with pytest.raises(Rejected, match="too large"):
            Signals(asking(model, 0))

    @pytest.mark.parametrize("turn", [0, 2 * np.pi])
    @pytest.mark.parametrize(("start", "wobble", "noise"), [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, 1)])
    def test_a_period_against_the_exact_flow(self, turn, start, wobble, noise):
        """The plant turns under a held input with noise, and under a switch s = +-1 that may flip at any time.

        The signals are x1, x2, x3, the arguments x3 and x2 - s, the quantity w - x2, and the three rates.
        """
        names, switch = ["x1", "x2", "x3", "p", "w"], f"{wobble}*(2*step(x3) - 1)"
        rates = [f"{turn}*x2", f"u - {turn}*x1 + {switch}", f"1e-20*relu(x2 - {switch})"]
        graphs = graph_of([f"p + {noise}*w"], names), graph_of(rates, [*names[:3], "u"])
        model = ClosedLoop(3, 3, box(9), box(1), ("p",), *graphs, 1.0, n_roundings=1)
        quantity = Limit("", graph_of([f"{noise}*w - x2"], [*names[:3], *"abc", *names[3:]]), -9, 9)
        signals, state = Signals(asking(model, 0, 0, 0, limits=[quantity])), start * np.array([1.0, 2.0])
        matrix, times = turn * np.array([[0, 1.0], [-1, 0]]), np.linspace(0, 1, 201)
        slopes = np.r_[matrix @ state + [0, start], 0] + np.array([[0, noise, 0]]) * [[-1], [1]]
        loop = signals.linearised(np.r_[box(*[9] * (signals.count - 3)), slopes.T], model.parameters)

        flows = expm(matrix * times[:, None, None])
        pushes = np.r_[np.zeros((1, 2)), expm(matrix * (times[1:, None, None] - 1 / 400))[..., 1] / 200]
        middle = flows @ state + start * np.cumsum(pushes, axis=0)
        radius = noise * np.abs(np.cumsum(pushes, axis=0)) + wobble * np.cumsum(np.abs(pushes), axis=0)
        known = np.r_[1.0, start, state, 0]
        rows, following = reached(loop.rows, loop.sizes, known), reached(loop.following, loop.sizes, known)
        assert (following[:2] * [-1, 1] >= np.c_[radius[-1] - middle[-1], radius[-1] + middle[-1]] - 1e-3).all()
        quantity = signals.limited[0]
        for signal, sign, i, more in (0, 1, 0, 0), (1, 1, 1, 0), (quantity - 1, 1, 1, wobble), (quantity, -1, 1, noise):
            own = rows[loop.owners == signal]
            assert own[:, 0].min() <= (sign * middle[:, i] - radius[:, i]).min() - more + 1e-3
            assert own[:, 1].max() >= (sign * middle[:, i] + radius[:, i]).max() + more - 1e-3

    @pytest.mark.parametrize("rate", [-0.3, -40.0, 3.0])
    def test_the_integral_over_a_period(self, rate):
        found = period_of(np.array([[rate]]), 0.7)
        assert at_most(abs((balls(rate) * 0.7).expm1() / rate - found.integral), found.inaccuracy)

    def test_a_period_must_not_underflow(self):
        with pytest.raises(Rejected, match="too short"):
            period_of(np.zeros((1, 1)), 1e-300)


class ExactPeaks:
    """A loop of two states, a parameter and three inputs, with its sums in balls. Each cause may be left out."""

    def __init__(self, seed, extent, pushed, driven, loose):
        rng, self.sizes = np.random.default_rng(seed), np.array([1, 0.5 * extent, extent, 2 * extent, 1, 2, 3])
        basis, scales = rng.normal(size=(2, 2)), np.repeat([pushed, 1, driven], [2, 2, 3])
        matrix = basis @ np.array([[0.7, 0.2], [-0.2, 0.7]]) @ np.linalg.inv(basis)
        following, rows = scales * rng.normal(size=(2, 2, 7))
        following[:, 2:4], rows[:, 0] = matrix, 1e9 * rows[:, 0]
        following, rows = Forms(following, loose * rng.random(2)), Forms(rows, loose * rng.random(2))
        loop = LinearLoop(np.zeros(1), np.zeros(2), self.sizes, following, rows, np.arange(2))
        self.found = found = peaks.Peaks(loop, 1 + seed % 2)
        self.knots, rest = found.powers.knots.astype(int), balls(found.rest)

        (constant, states, free), (pushes, matrix, inputs), (offsets, outputs, direct) = (
            np.split(balls(each), [2, 4], axis=-1) for each in (self.sizes, following.weights, rows.weights)
        )
        self.extent = states + abs(rest) @ constant
        self.shifts = abs(outputs @ rest + offsets - np.outer(found.centres, [1, 0])) @ constant
        drift = abs(matrix @ rest + pushes - rest) @ constant + following.remainder
        self.responses = np.array([*itertools.accumulate([matrix] * self.knots[-1], np.matmul, initial=outputs)])
        terms = abs(self.responses @ inputs) @ free + abs(self.responses) @ drift
        self.forced = np.cumsum(np.r_[[abs(direct) @ free + rows.remainder], terms], axis=0)


CAUSES = [(1, 0, 0, 0), (1, 1, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1), (1, 1, 1, 1)]


@pytest.mark.parametrize(("seed", "causes"), list(itertools.product(range(2), CAUSES)))
def test_the_peaks_against_their_sums(seed, causes, monkeypatch):
    monkeypatch.setattr(peaks, "_ENTRIES_AT_ONCE", 1 + 20 * seed)
    exact = ExactPeaks(seed, *causes)
    found, knots, responses, extent = exact.found, exact.knots, exact.responses, exact.extent
    assert at_most(extent, found.extent)
    assert at_most(exact.forced[knots], found.forced)
    assert at_most(exact.shifts + exact.forced[knots[-1]] + abs(responses[-1]) @ extent, found.radii)

    # With no room at all, every knot has a limit, which is less than zero by all that it answers for.
    starts = found.starts_within(found.centres[:, None] * [1, 1], box(1))
    limits = starts.limits + abs(responses[knots] - balls(starts.outputs) @ balls(starts.powers)) @ extent
    for k, (early, late) in enumerate(itertools.pairwise(knots)):
        for step in {early, min(early + 1, late), (early + late) // 2, late - 1, late}:
            share = balls(float(step - early)) / int(late - early)
            sag = abs(responses[step] - (1 - share) * responses[early] - share * responses[late]) @ extent
            assert at_most(
                (1 - share) * limits[k] + share * limits[k + 1] + sag + exact.shifts + exact.forced[step], 0.0
            )
    # However much room there is, the first knot keeps a start within its extent.
    assert np.array_equal(found.starts_within(box(1e20, 1e20), box(1)).powers, [np.eye(2)])


@pytest.mark.parametrize("radius", [0.0, 0.1])
def test_a_response_allows_for_the_radius_of_a_power_and_for_its_own_rounding(radius):
    found, sizes = ExactPeaks(0, 1, 0, 0, 0).found, np.ones(2)
    middle = -np.random.default_rng(0).random((4, 2, 2))
    powers, outputs = FloatIntervals(middle, np.full(middle.shape, radius)), balls(found.outputs)
    unknown = abs(outputs) @ powers.radius
    assert at_most((abs(outputs @ middle - found.outputs @ middle) + unknown) @ sizes, found._inaccuracy(powers, sizes))
    assert at_most((abs(outputs @ middle) + unknown) @ sizes, found._largest(powers, sizes))
