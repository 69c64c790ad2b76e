"""The terminal set by small gain: its bounds against sums and simulation, and a false claim for each condition."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm

from tests.budgets import budget
from tests.verifying.test_flow_conditions import (
    BISTABLE,
    DISTURBED,
    PEAKING,
    SHIFTED,
    asking,
    box,
    first_state,
    graph_of,
    linear,
    model_of,
    paving,
    settings_for,
)
from torch_sa._shared import Builder, Implicit, LeakyReLU
from verify import Plant, Requirement, load, reach, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.flow.certificate import Convergence, Core, FlowCertificate
from verify._check.flow.core import check_core, entering
from verify._check.flow.loop import FlowLoop
from verify._check.meter import Meter, OverLimit
from verify._check.region import Ending
from verify._check.small_gain.conditions import SmallGain, check_small_gain, peaks_on
from verify._check.small_gain.forms import Forms, Relaxation
from verify._check.small_gain.linear import Signals
from verify._check.small_gain.powers import Powers
from verify._check.small_gain.sampling import period_of
from verify._model.loop import ClosedLoop
from verify._model.specification import Limit, Specification

HALVES = (1, 0, 0)


def everywhere(model, **options):
    return asking(model, *[0] * model.n_states, **options)


def ranges_over(specification, *sides, parameters=None):
    """For each signal, a little more than it spans on this box of states."""
    signals, states = Signals(specification), box(*sides)
    values = specification.model.parameters if parameters is None else box(parameters)
    grid = itertools.product(*(np.linspace(*side, 9) for side in np.r_[states, values]))
    found = np.array([signals.at(*np.split(np.array(point), [len(states)])) for point in grid])
    return np.r_[states, np.c_[found.min(axis=0) - 1e-3, found.max(axis=0) + 1e-3][len(states) :]]


def claim_of(specification, *sides, **options):
    return SmallGain(np.uint8([0]), ranges_over(specification, *sides)[None], 8, **options)


def proved(model, *sides, **options):
    return check_small_gain(specification := everywhere(model), claim_of(specification, *sides, **options))


def core_of(model, side, cells=0.01, settles_in=9, origin=0.0, **options):
    claim, settles_in = claim_of(everywhere(model), side, **options), settles_in and box(settles_in)
    return Core(paving(model, cells, origin=origin), None, 0, settles_in, claim)


def checked(model, core, **settings):
    return check_core(FlowLoop(everywhere(model), settings_for(model, **settings)), core, map)


def lands(model, starts, *cells):
    """Whether each cell of the states and parameters lies in the set as it is."""
    loop = FlowLoop(everywhere(model), settings_for(model))
    return replace(entering(loop, loop.identity, starts), latest=0)(np.array([cell.T for cell in cells])).hold.tolist()


def random_loop(seed):
    """Slow and fast modes that may turn, in a skewed basis, with two disturbances and a parameter."""
    rng = np.random.default_rng(seed)
    rate, turn, basis = 10 ** rng.uniform(-2.2, -1), rng.uniform(0, 4), rng.normal(size=(3, 3))
    modes = expm(rate * np.array([[-1, turn, 0], [-turn, -1, 0], [0, 0, -5]]))
    matrix, inputs = basis @ modes @ np.linalg.inv(basis), rate * rng.normal(size=(3, 3))
    model = ClosedLoop(3, 3, box((0.2, 0.6)), box((-1, 3), 0.5), ("p", "v", "w"), linear(np.c_[matrix, inputs]))
    responses = [np.eye(3)]
    while len(responses) < 25 / rate:
        responses.append(responses[-1] @ matrix)
    rests = np.linalg.solve(np.eye(3) - matrix, inputs @ [[0.2, 0.6], [1, 1], [0, 0]])
    forced = np.abs(np.array(responses) @ inputs[:, 1:]) @ [2, 0.5]
    return model, np.array(responses), rests, np.cumsum(forced, axis=0) - forced


class TestBounds:
    @pytest.mark.parametrize("seed", range(4))
    def test_every_power_lies_near_the_chord_between_its_knots(self, seed):
        powers = random_loop(seed)[1]
        found = Powers.of(powers[1], 2, np.ones(3))
        knots = found.knots[found.knots < len(powers)].astype(int)
        bend = np.linalg.matrix_power(powers[1] - np.eye(3), 2)
        assert np.abs(found.values.middle[-1]).sum(axis=1).max() <= 1.1e-6
        assert np.allclose(found.values.middle[: len(knots)], powers[knots], atol=1e-10)
        assert np.allclose(found.bends.middle[: len(knots) - 1], powers[knots[:-1]] @ bend, atol=1e-12)
        for gap, within in zip(np.diff(knots), found.within, strict=False):
            assert (np.abs(powers[:gap]) <= within).all()

    @pytest.mark.parametrize(("seed", "detail"), list(itertools.product(range(4), (1, 4, 64))))
    def test_the_ranges_hold_the_worst_case_and_are_tight_with_many_knots(self, seed, detail):
        model, _, rests, forced = random_loop(seed)
        worst = np.c_[rests.min(axis=1) - forced[-1], rests.max(axis=1) + forced[-1]]
        found = peaks_on(Signals(everywhere(model)), 2 * worst + box(1, 1, 1), model.parameters, detail).ranges
        spare = (found - worst) * [-1, 1] / np.ptp(worst, axis=1)[:, None]
        assert spare.min() > 0
        assert spare.max() < 0.01 or detail < 64

    @pytest.mark.parametrize(("seed", "detail"), list(itertools.product(range(4), (16, 64))))
    def test_a_start_is_admitted_only_if_it_keeps_the_ranges_in_the_worst_case(self, seed, detail):
        model, powers, rests, forced = random_loop(seed)
        ranges = rests.mean(axis=1)[:, None] + (np.ptp(rests, axis=1) / 2 + 1.5 * forced[-1])[:, None] * [-1, 1]
        starts = check_small_gain(everywhere(model), SmallGain(np.uint8([0]), ranges[None], detail)).starts
        for way, end in itertools.product(np.random.default_rng(seed).normal(size=(4, 3)), (0, 1)):
            sizes = np.abs(powers @ way) + 1e-300
            fails = np.where(powers @ way > 0, ranges[:, 1] - rests[:, end], rests[:, end] - ranges[:, 0])
            farthest, even = ((fails - forced) / sizes).min(), ((1.5 * forced[-1] - forced) / sizes).min()
            points = [
                np.r_[rests[:, end] + length * way, model.parameters[0, end]] for length in (farthest, 0.9 * even)
            ]
            beyond, within = lands(model, starts, *(np.c_[point, point] for point in points))
            assert not beyond
            assert within or detail < 64

    @pytest.mark.parametrize("matrix", [[[0, 1], [0, 0]], [[-1, 25], [-1.5, -1]], [[-300, 1e4], [0, 2]]])
    def test_a_period_against_quadrature(self, matrix):
        matrix, times = np.array(matrix, dtype=float), np.linspace(0, 0.5, 2001)
        found, integral = period_of(matrix, 0.5), quad_vec(lambda t: expm(matrix * t), 0, 0.5, epsrel=1e-12)[0]
        variation = np.trapezoid(np.abs(expm(matrix * times[:, None, None]) - 2 * integral), times, axis=0)
        assert np.allclose(found.integral, integral, rtol=1e-10, atol=1e-13)
        assert found.inaccuracy.max() < 1e-9 * np.abs(integral).max()
        assert (variation <= found.variation + 1e-13).all()
        assert found.variation.max() < 1.5 * variation.max()

    def test_a_plant_that_is_too_stiff_is_refused(self):
        with pytest.raises(Rejected, match="stiff"):
            period_of(np.array([[-1e5]]), 1.0)

    @pytest.mark.parametrize("formula", ["x1*x2", "x1^2", "relu(x1 - x2)/3 + 1", "1/(2 + x1) + sat(x2*x2, 1)"])
    def test_forms_hold_the_values_and_the_differences(self, formula):
        relaxation, rng = Relaxation(graph_of([formula], ["x1", "x2"]), box()), np.random.default_rng(0)
        graph, points = relaxation.graph, rng.choice(np.linspace(-1, 1, 9), (2, 2000, 2)) * [1, 0.5] + [0.25, 1]
        tapes = graph.tape(points)
        ranges = np.c_[tapes.min(axis=(1, 2)), tapes.max(axis=(1, 2))][relaxation.arguments]
        gaps, width = tapes[:, 0] - tapes[:, 1], 3 + relaxation.n_errors
        for values, apart in (tapes[:, 0], None), (gaps, np.abs(gaps).max(axis=1)[relaxation.arguments]):
            sizes = np.r_[1.0, 3, 3, np.zeros(relaxation.n_errors)]
            forms = relaxation.tape(Forms(np.eye(2, width, 1), np.zeros(2)), sizes, 3, ranges, apart)
            misses = np.abs(values - forms.weights[:, :1] - forms.weights[:, 1:3] @ values[:2]).max(axis=1)
            allowed = np.abs(forms.weights[:, 3:]) @ sizes[3:] + forms.remainder
            assert (misses <= allowed + 1e-15).all()
            assert allowed[graph.outputs] <= 5 * misses[graph.outputs]

    @pytest.mark.parametrize("seed", range(3))
    def test_forms_hold_an_implicit_layer(self, seed):
        rng, builder = np.random.default_rng(seed), Builder(3)
        skew = rng.normal(size=(3, 3)) / 2
        layer = Implicit(
            (LeakyReLU(0.7), LeakyReLU(0.8), LeakyReLU(0.7)), skew - skew.T - np.eye(3), np.ones(3), builder.inputs
        )
        relaxation = Relaxation(graph := builder.finish(builder.add(layer)), box())
        points = rng.choice([-0.5, -0.2, 0.0, 0.5], (2, 500, 3))
        (values, others), arguments = graph(points), graph(points) @ layer.feedback.T + points
        assert np.allclose(relaxation.arguments_at(points[0, 0]), arguments[0, 0])
        ranges, apart = np.c_[arguments.min(axis=(0, 1)), arguments.max(axis=(0, 1))], np.ptp(arguments, axis=0).max(0)
        cases = (
            (points[0], np.c_[values, arguments[0]], None),
            (points[0] - points[1], np.c_[values - others, arguments[0] - arguments[1]], apart),
        )
        for inputs, found, distances in cases:
            sizes = np.ones(7)
            tape = relaxation.tape(Forms(np.eye(3, 7, 1), np.zeros(3)), sizes, 4, ranges, distances)
            forms = tape.rows(np.r_[graph.outputs, relaxation.arguments])
            misses = np.abs(found - forms.weights[:, 0] - inputs @ forms.weights[:, 1:4].T).max(axis=0)
            allowed = np.abs(forms.weights[:, 4:]) @ sizes[4:] + forms.remainder
            assert (misses <= allowed + 1e-9).all()
            assert (allowed <= 4 * misses).all()

    def test_a_rounding_that_grows_with_its_operand_is_carried(self):
        """x+ = 1 + x / 2 is rounded by a tenth of x, and so may rest anywhere from 1 / 0.6 to 1 / 0.4."""
        model = replace(model_of("1 + 0.5*x1 + 0.1*(w*x1)", w=1), value_names=(), n_roundings=1)
        assert Signals(everywhere(model)).count == 1
        low, high = proved(model, (1.4, 2.6), narrowings=(0,) * 8).settles_in[0]
        assert 1.49 < low < 1 / 0.6 < 1 / 0.4 < high < 2.51

    @pytest.mark.parametrize("rate", [0.3, 3.0])
    def test_an_error_that_varies_within_a_period_is_carried(self, rate):
        """The last term is at most 1, and may push the turning x1 and x2 at their own frequency."""
        model = model_of(f"{rate}*(2*x2 - x1)", f"-{rate}*(2*x1 + x2) + step(x3)*2 - 1", "-x3", exact=True)
        matrix = rate * np.array([[-1, 2], [-2, -1]])
        worst = quad_vec(lambda t: np.abs(expm(matrix * t)[:, 1]), 0, 20 / rate, epsrel=1e-4)[0]
        ranges = np.r_[box(1e3, 1e3, 1, 1), box(1e-9, 1e-9, 1e-9)]
        for _ in range(40):
            found = peaks_on(Signals(everywhere(model)), ranges, box(), 8).ranges
            assert (found[:2, 1] > worst).all()
            ranges[4:] = np.minimum(np.abs(found[4:]), 1e3) * [-1, 1]
        assert (found[:2, 1] < 1.5 * worst).all() or rate > 1


class TestConditions:
    def test_the_ranges_are_kept(self):
        assert np.allclose(proved(DISTURBED, 0.201).settles_in, box(0.2), atol=1e-5)
        for side in 0.199, (-0.199, 1), (-1, 0.199):
            with pytest.raises(Rejected, match="keep the ranges"):
                proved(DISTURBED, side)

    def test_an_argument_keeps_its_range(self):
        """On too narrow a range the clamp is a constant, and the state then keeps its own."""
        specification = everywhere(model_of("0.5*x1 + relu(x1 - 1) + w", w=0.6))
        with pytest.raises(Rejected, match="keep the ranges"):
            check_small_gain(specification, SmallGain(np.uint8([0]), box(2, (-3, 0))[None], 8))

    @pytest.mark.parametrize("formula", ["1.001*x1", "x1", "-x1", "0.5*x1 + 0/(x1 + 0.5) + 1e-9/(x1 + 0.5)"])
    def test_the_loop_is_stable_and_defined(self, formula):
        with pytest.raises(Rejected, match="stable"):
            proved(model_of(formula), 1)

    def test_the_states_between_the_samples_count(self):
        """At each sample the turn is complete, and x1 is near zero."""
        model = model_of("2*pi*x2 - 0.1*x1", "-2*pi*x1 - 0.1*x2 + w", w=1, exact=True)
        ranges = box(1e3, 1e3, 1e3, 1e3)
        for _ in range(3):
            ranges = peaks_on(Signals(everywhere(model)), ranges, box(), 8).ranges
        # Alternating values of w swing it by 2 / (2 pi) in a period.
        assert ranges[0, 1] > 0.3

    def test_every_piece_keeps_its_ranges(self):
        def claim(model):
            halves = [ranges_over(everywhere(model), 1, parameters=side) for side in ((-1, 0), (0, 1))]
            return check_small_gain(everywhere(model), SmallGain(np.uint8(HALVES), np.array(halves), 8))

        assert np.allclose(claim(model_of("0.5*x1 + 0.4*relu(p)", p=1)).settles_in, [[0, 0.8]], atol=0.01)
        for sign in "+-":
            with pytest.raises(Rejected, match="keep the ranges"):
                claim(model_of(f"0.5*x1 + 0.6*relu(0 {sign} p)", p=1))

    def test_narrowing_covers_both_halves(self):
        found = proved(SHIFTED, 1, narrowings=(1, 0, 1)).settles_in
        assert np.allclose(found, box(0.2), atol=1e-5)
        assert found[0, 0] <= -0.2 < 0.2 <= found[0, 1]

    @pytest.mark.parametrize("sign", [1, -1])
    def test_the_ranges_keep_each_limit(self, sign):
        def limits(size):
            side = sorted([sign * size, -sign * 9])
            yield {"bounds": box(side)}
            yield {"avoid": [box(sorted([sign * size, sign * 9])), box((20, 30))]}
            yield {"limits": [first_state(DISTURBED, *side)]}
            yield {"limits": [first_state(DISTURBED, *side, 5)]}
            yield {"limits": [Limit("x + w", linear([[0, 0.5, 1]]), *side)]}

        def claim(options):
            specification = everywhere(DISTURBED, **options)
            ranges = np.tile(box(0.21), (1, Signals(specification).count, 1))
            return check_small_gain(specification, SmallGain(np.uint8([0]), ranges, 8))

        for wide, narrow in zip(limits(0.22), limits(0.19), strict=True):
            claim(wide)
            with pytest.raises(Rejected, match="keep the limits"):
                claim(narrow)
        claim({"limits": [first_state(DISTURBED, 0, 0, 0, 5)]})

    def test_a_quantity_keeps_its_range(self):
        specification = everywhere(DISTURBED, limits=[Limit("x + w", linear([[1, 0, 1]]), -0.29, 0.29)])
        with pytest.raises(Rejected, match="keep the ranges"):
            check_small_gain(specification, SmallGain(np.uint8([0]), box(0.21, 0.29)[None], 8))

    def test_a_contraction(self):
        proved(model_of("sat(0.9*x1, 1) + w", w=0.1), 9, contracts=True)
        for formula in "sat(1.1*x1, 1) + w", "0.1*step(x1) + w":
            specification = everywhere(model_of(formula, w=0.1))
            ranges = np.tile(box(9), (1, Signals(specification).count, 1))
            ranges[0, 0] *= 0.7
            check_small_gain(specification, claim := SmallGain(np.uint8([0]), ranges, 8))
            with pytest.raises(Rejected, match=r"contract|defined"):
                check_small_gain(specification, replace(claim, contracts=True))

    def test_every_signal_and_every_piece_contracts(self):
        for true, false, sides, narrowings in [
            (*(model_of("0.5*x1", f"sat({gain}*x2, 1)") for gain in (0.9, 1.1)), (9, 9), ()),
            (*(model_of("sat(p*x1, 1)", p=(0.1, gain)) for gain in (0.8, 1.2)), (9,), (1, 0, 0)),
        ]:
            proved(true, *sides, narrowings=narrowings, contracts=True)
            with pytest.raises(Rejected, match="contract"):
                proved(false, *sides, narrowings=narrowings, contracts=True)

    def test_one_side_keeps_the_states_from_a_box_to_avoid(self):
        specification = everywhere(PEAKING, avoid=[box(1, (3, 4))])
        check_small_gain(specification, claim_of(specification, 4.2, 2))
        with pytest.raises(Rejected, match="keep the limits"):
            check_small_gain(specification, claim_of(specification, 4.2, 3.1))

    def test_each_piece_has_a_range_for_each_signal(self):
        claim = claim_of(everywhere(SHIFTED), 1)
        with pytest.raises(Rejected, match="do not fit"):
            check_small_gain(everywhere(SHIFTED), replace(claim, cuts=np.uint8(HALVES)))
        with pytest.raises(Rejected, match="empty"):
            proved(PEAKING, 4.2, (2, -2))

    def test_roundings_do_not_contract(self):
        proved(DISTURBED, 1, contracts=True)
        with pytest.raises(Rejected, match="share"):
            proved(replace(DISTURBED, value_names=(), n_roundings=1), 1, contracts=True)

    def test_a_zonotope_lands_only_in_all_the_pieces_that_it_needs(self):
        """For p = 0 the pieces hold different equilibria, which do not attract each other."""
        model, sides = model_of("sat(3*x1, 1) + 0.01*p", p=1), [(-1.5, -0.5), (0.5, 1.5)]
        claim = SmallGain(np.uint8(HALVES), np.array([ranges_over(everywhere(model), side) for side in sides]), 8)
        cells = [box((x, x), side) for x in (-1, 1) for side in ((-1, -0.5), (-1, 0), (-1, 0.1), (0, 0), (0, 1))]
        starts = check_small_gain(everywhere(model), claim).starts
        assert lands(model, starts, *cells) == [True, True, False, False, False, False, False, False, False, True]
        starts = check_small_gain(everywhere(model), replace(claim, contracts=True)).starts
        assert lands(model, starts, *cells) == [True] + [False] * 9

    def test_a_start_within_the_ranges_may_leave_them(self):
        starts = proved(PEAKING, 4.2, 2).starts
        assert lands(PEAKING, starts, box(0.1, 1), box(1, 1), box(0.1, 1.1), box((5, 5), 0)) == [
            True,
            False,
            False,
            False,
        ]

    @pytest.mark.parametrize(
        "change",
        [
            {"ranges": np.zeros((2, 1, 2))},
            {"ranges": np.zeros((1, 2, 2))},
            {"ranges": np.array([[[1.0, -1.0]]])},
            {"ranges": box(1e200)[None]},
            {"narrowings": (2,)},
            {"cuts": np.uint8([2, 0, 0])},
            {"detail": 0},
            {"detail": 3},
            {"detail": 2**20},
        ],
    )
    def test_a_malformed_claim(self, change):
        with pytest.raises(Rejected):
            check_small_gain(everywhere(SHIFTED), replace(claim_of(everywhere(SHIFTED), 1), **change))

    def test_the_pieces_of_a_file_are_paid_for(self):
        with Meter(1e-5).running(), pytest.raises(OverLimit):
            proved(SHIFTED, 1, narrowings=(1,) * 40)


class TestCore:
    def test_the_box_to_settle_in(self):
        assert checked(DISTURBED, core_of(DISTURBED, 1, settles_in=0.21)).ending is Ending.ULTIMATE_BOUND
        assert checked(DISTURBED, core_of(DISTURBED, 1, contracts=True)).ending is Ending.CONTRACTION
        with pytest.raises(Rejected, match="settle"):
            checked(DISTURBED, core_of(DISTURBED, 1, settles_in=0.19))

    def test_the_cells_reach_the_set_and_count_in_the_hull(self):
        model = model_of(BISTABLE)
        found = checked(model, core_of(model, 0.1, (0.0, 0.3)))
        assert np.allclose(found.hull, [[-0.1, 0.3]])
        with pytest.raises(Rejected, match="reach its terminal set"):
            checked(model, core_of(model, 0.1, origin=1.0))

    def test_the_equilibrium_lies_in_the_set(self):
        model = model_of(BISTABLE)
        core = core_of(model, 0.1, settles_in=None, contracts=True)
        found = checked(model, core, typical=0.01)
        assert (found.ending, found.settles_in.tolist()) == (Ending.EQUILIBRIUM, [[0, 0]])
        with pytest.raises(Rejected, match="hold the equilibrium"):
            checked(model, core, typical=1.0)

    def test_the_equilibrium_stays_put(self):
        with pytest.raises(Rejected, match="stay put"):
            checked(SHIFTED, core_of(SHIFTED, 1, settles_in=None, contracts=True))

    def test_convergence_needs_the_contraction(self):
        model = model_of("sat(2*x1, 1)")
        core = core_of(model, 4, settles_in=None)
        cones = Convergence(np.zeros(1), np.uint8([0]), 100)
        for false in core, replace(core, convergence=cones, settles_in=box(9)):
            with pytest.raises(Rejected, match="must contract"):
                checked(model, false)

    def test_a_region_keeps_the_bounds(self):
        def region(side):
            core = core_of(model := model_of("0.5*x1"), 1, settles_in=None, contracts=True)
            specification = Specification.within(model, box(side), np.zeros(1))
            return check(FlowCertificate(specification, settings_for(model), core, ())).region

        assert region(1).contains(np.array([[0.0], [0.9], [1.1]])).tolist() == [True, True, False]
        for side in (-0.5, 1), (-1, 0.5):
            with pytest.raises(Rejected, match="keep the bounds"):
                region(side)


def nothing(x):
    return 0 * x[..., :1]


def small_gain_of(answer):
    return answer._checked.certificate.core.small_gain


class TestKnownAnswers:
    def test_a_lag_settles_as_tightly_and_as_fast_at_any_rate(self):
        works = []
        for h in 0.1, 1e-4:
            plant = Plant.from_equations([f"(1 - {h})*x1 + {h}*w + u1"], disturbances={"w": (-1, 1)})
            with budget(20) as paid:
                answer = reach(nothing, plant, [(-0.5, 0.5)])
            works.append(paid())
            assert answer.certified
            assert (np.abs(np.abs(answer.settles_in) - 1.01) <= 0.01).all()
        assert works[1] < 3 * works[0] + 0.5

    def test_a_square_settles_until_it_can_run_away(self):
        def answer(size):
            plant = Plant.from_equations(["0.5*x1 + x1^2 + w + u1"], disturbances={"w": (-size, size)})
            with budget(5):
                return reach(nothing, plant, [(-0.01, 0.01)])

        assert 0.2 <= answer(0.06).settles_in[0, 1] < 0.21
        refused = answer(0.07)
        assert refused.box is None
        assert "time limit" not in refused.reason

    def test_a_saved_set_with_narrower_ranges_or_another_plant_is_refused(self, tmp_path):
        plant = Plant.from_equations(["0.5*x1 + 0.1*sin(x1) + w + u1"], disturbances={"w": (-0.1, 0.1)})
        reach(nothing, plant, [(-0.1, 0.1)]).save(path := tmp_path / "proof")
        assert load(path).certified
        narrower, other, old = (json.loads(path.read_text()) for _ in range(3))
        assert old["version"] == 3
        narrower["core"]["small_gain"]["ranges"] = (np.array(old["core"]["small_gain"]["ranges"]) / 4).tolist()
        other["model"]["disturbances"] = [[-0.5, 0.5]]
        for record in narrower, other:
            path.write_text(json.dumps(record))
            assert not (loaded := load(path)).certified
            assert "keep the ranges" in loaded.reason

    def test_kinks_on_the_equilibrium_in_many_states(self):
        n = 12
        mixing = torch.tensor(np.random.default_rng(0).normal(size=(2, n, n)))
        mixing /= mixing.abs().sum(dim=2, keepdim=True)
        plant = Plant(lambda x, u: 0.99 * x + 0.025 * u, n, n)
        with budget(3):
            result = verify(
                lambda x: torch.relu(x @ mixing[0].T.to(x)) @ mixing[1].T.to(x),
                plant,
                bounds=[(-1, 1)] * n,
                method="flow",
            )
        assert result.certified
        assert result.contains(np.full((1, n), 0.01)).all()
        assert result.volume() == pytest.approx(2**n)
        assert result.history[-1]._checked.certificate.core.small_gain.contracts

    def test_a_requirement_close_to_the_excursions(self):
        plant = Plant.from_equations(["w - x1 + u1"], disturbances={"w": (-1, 1)}, dt=0.002, discretisation="exact")
        close = Requirement("abs(x1 + w)", high=2.1)
        answer = reach(nothing, plant, [(-0.9, 0.9)], require=close, precision="float32")
        assert answer.certified
        assert small_gain_of(answer)
        assert math.isclose(answer.settles_in[0, 1], 1.01, abs_tol=0.01)
