"""Each condition of a cell map, with a claim that only it rejects; and the grid and the counters that it rests on."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from budgets import budget
from graphs import Tape
from loops import remembered

from tests.verifying.test_flow_conditions import FLIPPING, HALVING, asking, box, first_state, graph_of, model_of, paving
from torch_sa._shared import Step
from verify import Plant, Requirement, reach
from verify._check.certificate import Rejected
from verify._check.flow.certificate import Core, Counterexample, ReachCertificate, Settings
from verify._check.flow.counters import counted
from verify._check.flow.grid import Grid, Lattice, single_cells
from verify._check.flow.loop import FlowLoop
from verify._check.flow.mapping import CellMap, closed_map
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import check_reach, conclude_map
from verify._check.meter import OverLimit
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.requirements import read_specification
from verify._model.specification import Limit

# It climbs to 1, drops by 1, and climbs again.
SAW = ["where(x1 > 1, x1 - 1, 0.9*x1 + 0.25)"]


@remembered
def question(formulas, initial, bounds=None, avoid=(), require=(), steps=None, **options):
    plant = Plant.from_equations(formulas, **options)
    return read_specification(close_loop(None, plant), plant, initial, bounds, avoid, require, steps, False)


def claim(specification, pitch=2.0**-6, timed=None, longest=8, **changes):
    model = specification.model
    n, timed = model.n_states, specification.last_timed_step if timed is None else timed
    settings = Settings(16, np.eye(n), specification.initial.mean(axis=1), 4 * (model.rates is not None), 8)
    grid = Grid(np.full(n + len(model.parameters), pitch), timed, longest, 0)
    return replace(ReachCertificate(specification, settings, None, (), specification.initial, None, grid), **changes)


def rejects(certificate, words="keep the limits"):
    with pytest.raises(Rejected, match=words):
        check_reach(certificate)


def paths(specification, steps, *values):
    states = [np.linspace(*specification.initial.T, 41)]
    for _ in range(steps):
        states.append(specification.model.graph(np.c_[states[-1], np.tile(values, (41, 1))]))
    return np.array(states)


def holds(box, states):
    return bool(((box[..., 0] <= states) & (states <= box[..., 1])).all())


class TestLimits:
    def test_the_true_claim_passes_with_a_tube_and_a_box_that_hold_the_trajectories(self):
        specification = question(SAW, [(-3, -2.9)], [(-3, 1.2)])
        checked, path = check_reach(claim(specification)), paths(specification, 200)
        assert checked.certified
        assert all(holds(checked.tube[min(k, len(checked.tube) - 1)], states) for k, states in enumerate(path))
        assert np.ptp(checked.tube[1]) < 0.1
        assert holds(checked.settles_in, path[100:])
        assert checked.settles_in[0, 0] > -0.1

    def test_a_bound_that_only_the_cycle_breaks(self):
        rejects(claim(question(SAW, [(-3, -2.9)], [(-3, 1.02)])))

    def test_a_box_to_avoid_beyond_the_jump(self):
        rejects(claim(question(SAW, [(0.5, 0.6)], avoid=[[(0, 0.3)]])))

    def test_a_breach_after_many_tubes(self):
        rejects(claim(question(["0.99*x1 + 0.01"], [(0, 0)], [(-1, 0.95)])))

    def test_a_breach_from_a_thin_part_of_the_box(self):
        formulas = ["where(abs(x1 - 0.7) < 1e-9, 3, 0.5*x1)"]
        assert check_reach(claim(question(formulas, [(0, 1)], [(-1, 4)]))).certified
        rejects(claim(question(formulas, [(0, 1)], [(-1, 2)])))

    @pytest.mark.parametrize("kind", ["parameters", "disturbances"])
    @pytest.mark.parametrize("bounds", [(-1.9, 3), (-3, 1.9)])
    def test_a_breach_at_either_end_of_a_range(self, kind, bounds):
        ranges = {kind: {"w": (-0.2, 0.2)}}
        assert check_reach(claim(question(["0.9*x1 + w"], [(0, 0)], [(-3, 3)], **ranges), 2.0**-4)).certified
        rejects(claim(question(["0.9*x1 + w"], [(0, 0)], [bounds], **ranges), 2.0**-4))

    def test_the_states_between_the_samples(self):
        """A damped swing, of which the samples see only whole turns."""
        turn = ["-0.5*x1 + 2*pi*x2", "-2*pi*x1 - 0.5*x2"]
        options = {"dt": 1, "discretisation": "exact", "initial": [(1, 1), (0, 0)]}
        fine = Settings(16, np.eye(2), np.zeros(2), 64, 8)
        assert check_reach(
            claim(question(turn, bounds=[(-1, 2), (-2, 2)], **options), 2.0**-3, settings=fine)
        ).certified
        rejects(claim(question(turn, bounds=[(-0.6, 2), (-2, 2)], **options), 2.0**-3, settings=fine))

    def test_both_of_two_cycles_are_in_the_box_to_settle_in(self):
        checked = check_reach(claim(question(["0.5*x1 + where(x1 > 0, 1, -2)"], [(-9, 9)])))
        assert np.allclose(checked.settles_in, [[-4, 2]], atol=0.05)
        assert holds(checked.settles_in, np.array([[-4], [2]]))


class TestTime:
    COUNTER = ("mod(x1 + 1, 10)",), [(0, 0)]

    def asks(self, *span, steps=None, timed=None):
        return claim(question(*self.COUNTER, require=Requirement("x1", high=6, steps=span), steps=steps), timed=timed)

    def test_a_requirement_holds_at_just_its_steps(self):
        assert check_reach(self.asks(10, 16)).certified
        rejects(self.asks(9, 16))
        rejects(self.asks(10, 17))

    def test_a_late_requirement_holds_for_ever(self):
        rejects(self.asks(10, None))

    def test_the_last_step_of_a_horizon_counts(self):
        checked = check_reach(self.asks(10, None, steps=16))
        assert checked.tube[:, 0].tolist() == [[k % 10] * 2 for k in range(17)]
        assert checked.settles_in is None
        rejects(self.asks(10, None, steps=17))

    @pytest.mark.parametrize(("span", "steps"), [((17, 17), None), ((17, None), 17), ((3, 17), 20)])
    def test_steps_that_are_not_told_apart_keep_their_limits(self, span, steps):
        rejects(self.asks(*span, steps=steps, timed=4))

    def test_a_horizon_that_is_proved_for_ever_has_a_row_for_each_step(self):
        specification = question(SAW, [(-3, -2.9)], require=Requirement("x1", low=-0.5, steps=(90, 95)), steps=100)
        checked = check_reach(claim(specification, timed=20))
        assert holds(checked.tube[:, None], paths(specification, 100))
        assert checked.settles_in is None

    def test_the_tube_holds_a_branch_that_ends_long_before_the_others(self):
        formula = "where(x1 > 4, clamp(x1 + 1, 0, 12), where(x1 > 0, 5.01, 0.99*x1 - 0.01))"
        specification = question([formula], [(-0.01, 0.01)], require=Requirement("x1", high=9, steps=(1, 1)))
        tube = check_reach(claim(specification, 2.0**-3, longest=40)).tube
        assert all(holds(tube[min(k, len(tube) - 1)], states) for k, states in enumerate(paths(specification, 60)))

    def test_the_tube_has_a_row_for_each_timed_step_if_there_is_room(self, monkeypatch):
        assert check_reach(self.asks(3, 3)).tube[:, 0].tolist() == [[0, 0], [1, 1], [2, 2], [3, 3], [0, 9], [0, 9]]
        monkeypatch.setattr("verify._check.flow.mapping._MOST_ROWS", 3)
        assert check_reach(self.asks(3, 3)).tube[:, 0].tolist() == [[0, 0], [1, 1], [0, 9]]

    def test_branches_that_end_before_a_requirement_keep_their_step(self):
        """The first state chatters, so that its branches end at every few steps. The second counts."""
        formulas, initial = ["x1 - 0.01*sign(x1)", "mod(x2 + 1, 10)"], [(-0.1, 0.1), (0, 0)]
        assert check_reach(
            claim(question(formulas, initial, require=Requirement("x2", 2.5, 3.5, steps=(23, 23))))
        ).certified
        rejects(claim(question(formulas, initial, require=Requirement("x2", high=2.5, steps=(23, 23)))))


class TestCertificate:
    TRUE = claim(question(SAW, [(0, 1)], [(-1, 2)]))

    def test_it_does_not_prove_convergence(self):
        rejects(replace(self.TRUE, specification=replace(self.TRUE.specification, converge=True)), "converges")

    @pytest.mark.parametrize("sides", [[[0, 1.1]], [[-0.1, 1]], [[0.6, 0.4]], [[0, 1], [0, 1]]])
    def test_the_box_is_part_of_the_initial_one(self, sides):
        rejects(replace(self.TRUE, box=box(*sides)), "box")

    def test_no_side_of_the_box_is_empty_and_a_tube_has_a_length(self):
        true = claim(question(["0.5*x1", "0.5*x2"], [(0, 1), (0, 1)]))
        rejects(replace(true, box=np.array([[0, 1], [0.6, 0.4]])), "empty")
        for longest in 0, 2**40:
            rejects(replace(true, grid=replace(true.grid, longest=longest)), "too long")

    def test_a_smaller_box_is_not_certified(self):
        assert not check_reach(replace(self.TRUE, box=np.array([[0.2, 0.8]]))).certified

    @pytest.mark.parametrize(
        "pitch", [[0.1], [0.0], [-0.25], [math.nan], [math.inf], [0.25, 0.25], [2.0**-950], [2.0**-60]]
    )
    def test_the_pitch_is_a_power_of_two_that_floats_can_count_in(self, pitch):
        rejects(replace(self.TRUE, grid=Grid(np.array(pitch), 0, 8, 0)), "grid")

    def test_a_horizon_has_a_step_and_asks_for_no_convergence(self):
        asked = asking(HALVING, 1, limits=[first_state(HALVING, -1, 1, 2)], steps=3)
        assert check_reach(claim(asked)).certified
        assert not check_reach(claim(asked, box=None)).certified
        rejects(claim(asking(HALVING, 1, steps=0)), "horizon")

    def test_a_horizon_lasts_as_long_as_its_requirements(self):
        specification = question(SAW, [(0, 1)], require=Requirement("x1", high=-5, steps=(9, 9)))
        rejects(claim(replace(specification, steps=5)), "horizon")

    def test_a_map_that_is_not_closed_proves_nothing(self):
        true = self.TRUE
        (cells := CellMap(true.specification, true.settings, true.grid, true.box)).advance(map)
        for conclusion in conclude_map, CellMap.tube, CellMap.settles_in:
            with pytest.raises(Rejected, match="not followed"):
                conclusion(cells)

    def test_a_false_counterexample_beside_it(self):
        found = Counterexample(np.array([0.5]), np.zeros(0), np.zeros((5, 0)))
        rejects(replace(self.TRUE, counterexample=found), "counterexample")

    def test_a_grid_that_is_a_little_too_coarse_is_refined(self):
        tight = claim(question(SAW, [(0, 1)], [(-1, 1.2)]), 2.0**-3)
        assert check_reach(tight).certificate.grid.pitch < 2.0**-3

    def test_cells_that_spread_for_ever_stop_at_the_stated_work(self):
        rejects(
            claim(question(["x1 + 0.3"], [(0, 1)]), 1.0, longest=5000),
            "more steps",
        )

    def test_the_stated_work_is_paid_first(self):
        heavy = replace(self.TRUE, grid=replace(self.TRUE.grid, work=2**31 - 1))
        with pytest.raises(OverLimit):
            check_reach(heavy, limit_factor=0.01)


class TestCore:
    """The loop is thrown over its equilibrium on the way. From beyond 6 it goes to another one, at 8."""

    PLANT = Plant.from_equations(["where(x1 > 6, 0.5*x1 + 4, where(x1 > 2, 0.5 - x1, 0.5*x1))"])

    @pytest.fixture
    def true(self):
        return self.claim()

    @classmethod
    @cache
    def claim(cls):
        """The core and the cells of a proof for a small box, beside a map for a large one."""
        with budget(5):
            small = reach(None, cls.PLANT, [(-0.5, 0.5)], time_limit=None)._checked.certificate
        specification = replace(small.specification, initial=np.array([[1.0, 3]]))
        return replace(
            small, specification=specification, box=specification.initial, grid=Grid(np.array([2.0**-5]), 0, 20, 0)
        )

    def test_the_loop_converges_from_where_the_map_settles(self, true):
        checked = check_reach(true)
        assert checked.certified
        assert not checked.settles_in.any()

    def test_a_second_equilibrium(self, true):
        box = np.array([[1.0, 7]])
        rejects(replace(true, specification=replace(true.specification, initial=box), box=box), "do not cover")

    def test_a_core_without_cells_about_it(self, true):
        rejects(replace(true, pavings=()), "do not cover")

    def test_a_core_of_another_question(self, true):
        proof = FlowProof(FlowLoop(true.specification, true.settings), true.core, map)
        proof.replay(true.pavings)
        other = question(["0.5*x1"], [(1, 3)])
        for asked, settings in (other, true.settings), (true.specification, replace(true.settings)):
            with pytest.raises(Rejected, match="different questions"):
                conclude_map(closed_map(asked, settings, true.grid, true.box, map), proof)
        ending = replace(true.specification, steps=3)
        assert conclude_map(closed_map(ending, true.settings, true.grid, true.box, map), proof).core is None

    def test_an_ultimate_bound_is_no_convergence_and_cells_count_in_the_states_own_frame(self):
        model = model_of(FLIPPING)
        core, asked = Core(paving(model, 1.1), None, 0, box(9)), asking(model, (0.9, 1))
        settles = claim(replace(asked, converge=False), core=core, pavings=(paving(model, 2),))
        assert check_reach(settles).certified
        rejects(replace(settles, specification=asked), "must be proved to converge")
        rejects(replace(settles, pavings=(paving(model, 2, scale=0.1),)), "do not cover")


class TestGrid:
    @pytest.mark.parametrize("pitch", [2.0**-300, 0.25, 2.0**300])
    def test_the_cells_and_the_halves_of_a_box_cover_it(self, pitch):
        lattice = Lattice(np.array([pitch]), np.zeros(1), np.array([[-math.inf, math.inf]]))
        ends = sorted([*(pitch * np.array([-2.5, -1, 0, 0.3, 1, 4])), 5e-324, -5e-324])
        for low, high in itertools.combinations_with_replacement(ends, 2):
            first, last = lattice.indices(box := np.array([[low, high]]))
            cells = lattice.boxes(*[single_cells(first, last)[1]] * 2)
            assert cells[0, 0] <= low < cells[0, 1]
            assert high <= cells[-1, 1]
            assert np.array_equal(cells[1:, 0], cells[:-1, 1])
            if len(cells) > 1:
                (a, b), (c, d) = lattice.halves(box, np.zeros(1, int))
                assert low == a < b == c < d == high

    @pytest.mark.parametrize("grain", [1.0, 0.1, 3.3e-3, 2000.0])
    def test_they_hold_every_multiple_of_a_grain(self, grain):
        lattice = Lattice(np.ones(1), np.array([grain]), np.array([[-math.inf, math.inf]]))
        for least, most in itertools.combinations(range(-7, 8), 2):
            box = lattice.boxes(np.array([[float(least)]]), np.array([[float(most)]]))
            first, last = lattice.indices(box)
            assert (first, last) == (least, most)
            cells, halves = lattice.boxes(*[single_cells(first, last)[1]] * 2), lattice.halves(box, np.zeros(1, int))
            for k, (low, high) in enumerate(cells, least):
                assert low <= k * Fraction(grain) <= high
                assert sum(low <= k * Fraction(grain) <= high for low, high in halves) == 1

    def test_each_side_has_its_own_pitch_and_may_be_halved(self):
        whole, box = np.tile([-math.inf, math.inf], (2, 1)), np.array([[0.0, 0, 2, 4]])
        lattice = Lattice(np.ones(2), np.zeros(2), whole)
        assert lattice.halves(box, np.ones(1, int)).tolist() == [[0, 0, 2, 2], [0, 2, 2, 4]]
        with pytest.raises(Rejected, match="too fine"):
            lattice.indices(box - [2.0**60, 0, 0, 0])
        for pitch in 0.3, 2.0**-950, 2.0**950:
            with pytest.raises(Rejected, match="power of two"):
                Lattice(np.array([1, pitch]), np.zeros(2), whole)

    def test_single_cells_in_several_sides(self):
        rows, cells = single_cells(np.array([[0.0, 5, -1], [7, 7, 7]]), np.array([[1.0, 5, 1], [7, 8, 7]]))
        wanted = [(0, *cell) for cell in itertools.product([0, 1], [5], [-1, 0, 1])] + [(1, 7, 7, 7), (1, 7, 8, 7)]
        assert sorted(map(tuple, np.c_[rows, cells].tolist())) == wanted


class TestCounters:
    @pytest.mark.parametrize(
        ("formula", "start", "grain"),
        [
            ("mod(x1 + 1, 4)", (0, 0), 1),
            ("mod(x1 + 1, 4)", (0.5, 0.5), 0.5),
            ("mod(x1 + 1, 4)", (0, 1), 0),
            ("mod(x1 + 1, 2.5)", (0, 0), 0.5),
            ("(x1 + 3)/(-1)", (0, 0), 3),
            ("x1/2 + 1", (0, 0), 0),
            ("x1/3 + 1", (0, 0), 0),
            ("x1 + x2", (0, 0), 0),
            ("x1*x2", (1, 1), 0),
            ("x1*x1", (0.5, 0.5), 0),
            ("sin(x1)", (1, 1), 0),
            ("where(x2 > 0, 0.0033, 0)", (0, 0), 0.0033),
            ("where(x2 > 0, 0.3, 0.7)", (0, 0), 0),
            ("clamp(x1 + 2, 0.5, 7)", (2, 2), 0.5),
            ("clamp(x1 + 2, 0, 7.25)", (2, 2), 0.25),
            ("clamp(x1 + x2, 0, 7)", (2, 2), 0),
            ("abs(x1 - 2)", (2, 2), 2),
            ("0*x2 + x1", (0, 0), 1),
            ("x1", (1e-300, 1e-300), 0),
        ],
    )
    def test_the_grain_of_a_state(self, formula, start, grain):
        assert counted(question([formula, "0.5*x2"], [start, (-1, 1)])).grains.tolist() == [grain, 0]

    def test_a_state_that_reads_one_which_loses_its_grain_loses_its_own(self):
        assert not counted(question(["x2", "x3", "sin(x3)"], [(1, 1)] * 3)).grains.any()

    def test_a_state_in_continuous_time_has_none(self):
        assert not counted(question(["1"], [(0, 0)], dt=1, discretisation="exact")).grains.any()

    @pytest.mark.parametrize(
        "jump", ["x1 > 3", "x1 >= 3", "x1 < 2.75", "floor(x1/3)", "ceil(x1/4)", "floor(-x1*0.75)", "round(x1/2)"]
    )
    def test_a_moved_jump_has_the_same_values_on_the_multiples(self, jump):
        asked = question(
            ["x1 + 0.5", f"({jump}) + sin(x2)"], [(0, 0), (0, 1)], require=Requirement(f"({jump}) + x2", high=9)
        )
        moved, states = counted(asked).specification, np.c_[np.arange(-24, 25) / 2, np.zeros(49)]
        assert np.array_equal(moved.model.graph(states), asked.model.graph(states))
        assert np.array_equal(moved.limits[0].quantity(states), asked.limits[0].quantity(states))
        for nudge in () if "round" in jump else (-1e-9, 1e-9):
            for graph in moved.model.graph, moved.limits[0].quantity:
                assert np.allclose(graph(states + nudge), graph(states), atol=1e-6)

    def test_a_grain_is_a_float_and_no_disturbance_has_one(self):
        model = model_of("x1 + step(w)", "step(w)/3", "x3 + w", w=1)
        assert counted(asking(model, 0, 0, 0)).grains.tolist() == [1, 0, 0]

    def test_a_controller_counts_beside_a_plant_in_continuous_time(self):
        """The requirement reads the plant's state, and then all three at the sample."""
        none, step = np.zeros((0, 2)), graph_of(["j + 1", "k + 2", "j"], ["x", "j", "k"])
        model = ClosedLoop(3, 1, none, none, (), step, graph_of(["u"], ["x", "u"]), 1.0)
        quantity = graph_of(["step(x) + 2*step(k)"], ["now", "x", "j", "k"])
        found = counted(asking(model, 0, 0, 0, limits=[Limit("", quantity, -9, 9)]))
        assert found.grains.tolist() == [0, 1, 2]
        assert found.specification.limits[0].quantity(np.full((1, 4), 1e-9)).tolist() == [[1]]

    def test_a_negative_divisor_moves_no_jump_across_a_multiple(self):
        tape = Tape(1)
        model = ClosedLoop.of(tape.graph(tape.apply(Step(), tape.sum((1.0, 0), divisor=-2.0))))
        moved = counted(asking(model, 0)).specification.model.graph
        assert moved(np.array([[-1.0], [0], [1]])).tolist() == [[1], [0], [0]]

    def test_a_start_that_is_no_point_meets_the_jump_as_it_is(self):
        formulas = ["where(x1 > 0, 5, 0)"]
        assert check_reach(claim(question(formulas, [(0, 0)], [(-1, 1)]))).certified
        rejects(claim(question(formulas, [(0, 1e-9)], [(-1, 1)])))
