"""For each condition of the flow check, a false claim that only it rejects, and beside it a true one that passes."""

import ast
import math
from dataclasses import replace

import numpy as np
import pytest

from torch_sa._shared import Affine, Builder, Expressions, Floor, Graph, Step, to_graph
from verify import load
from verify._check.certificate import Rejected
from verify._check.checker import check, check_proof
from verify._check.equilibrium import proved_equilibrium
from verify._check.flow import ranges
from verify._check.flow.certificate import (
    Convergence,
    Core,
    Counterexample,
    FlowCertificate,
    Paving,
    ReachCertificate,
    Settings,
)
from verify._check.flow.core import check_core
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import check_reach, conclude
from verify._check.flow.region import loop_of
from verify._check.flow.tubes import Tubes
from verify._check.loop import ShiftedLoop
from verify._check.meter import OverLimit
from verify._check.region import Ending
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import packed
from verify._check.sets.tree import Tree
from verify._model.loop import ClosedLoop
from verify._model.specification import Limit, Specification
from verify._result.storage.file import Contents, write_certificate

HALVES, QUARTERS = (1, 0, 0), (1, 1, 1, 0, 0, 0, 0)
# It has stable equilibria at 0 and 1, and an unstable one between them.
BISTABLE = "0.5*x1 + 1.5*x1^2 - x1^3"
# It has a stable orbit through 1 and -1.
FLIPPING = "sat(-2*x1, 1)"
# A damped turn in each unit of time, along an ellipse that is four times as wide as it is high.
TURNING = "8*pi*x2 - x1", "-pi/2*x1 - x2"


def box(*sides):
    """A number stands for the side from its negative to it."""
    return np.array([(-side, side) if np.isscalar(side) else side for side in sides], dtype=float).reshape(-1, 2)


def graph_of(formulas, names):
    """The formulas as a graph. That is a hundred times quicker than tracing a plant."""
    e = Expressions(fold=False)
    known = {"pi": math.pi} | {name: e.input(i) for i, name in enumerate(names)}
    rules = {
        ast.Add: lambda a, b: e.sum([(1.0, a), (1.0, b)]),
        ast.Sub: e.difference,
        ast.USub: lambda a: e.times(-1.0, a),
        ast.Mult: e.times,
        ast.Div: e.divide,
        ast.Pow: lambda a, b: e.power(a, int(b)),
        "sat": lambda a, limit: e.clamp(a, -limit, limit),
        "relu": lambda a: e.maximum(a, 0.0),
        "floor": lambda a: e.apply(Floor(), a),
        "step": lambda a: e.apply(Step(), a),
    }

    def read(node):
        match node:
            case ast.BinOp(left, operator, right):
                return rules[type(operator)](read(left), read(right))
            case ast.UnaryOp(operator, operand):
                return rules[type(operator)](read(operand))
            case ast.Call(ast.Name(name), arguments):
                return rules[name](*map(read, arguments))
        return known[node.id] if isinstance(node, ast.Name) else float(node.value)

    return to_graph(len(names), [read(ast.parse(text.replace("^", "**"), mode="eval").body) for text in formulas])


def model_of(*formulas, p=None, w=None, exact=False):
    """`p` and `w` are the sides of a parameter and a disturbance of these names."""
    n, values = len(formulas), tuple(name for name, side in (("p", p), ("w", w)) if side is not None)
    sides = [box() if side is None else box(side) for side in (p, w)]
    names = [*(f"x{i + 1}" for i in range(n)), *values]
    if exact:
        return ClosedLoop(n, n, *sides, values, graph_of(values, names), graph_of(formulas, names), 1.0)
    return ClosedLoop(n, n, *sides, values, graph_of(formulas, names))


def linear(matrix):
    builder = Builder(len(matrix[0]))
    return builder.finish(builder.add(Affine.dense(np.array(matrix, dtype=float), builder.inputs)))


HALVING = ClosedLoop.of(linear([[0.5]]))
# x1 peaks at 4.5 after one step from (1, 1).
PEAKING = ClosedLoop.of(linear([[0.5, 4], [0, 0.5]]))
SHIFTED = ClosedLoop(1, 1, box(0.1), box(), ("p",), linear([[0.5, 1]]))
DISTURBED = ClosedLoop(1, 1, box(), box(0.1), ("w",), linear([[0.5, 1]]))


def paving(model, *sides, cuts=(0,), ranks=None, origin=0.0, scale=1.0, shear=0.0, **flags):
    n, ranks = model.n_states, [1] * cuts.count(0) if ranks is None else ranks
    frame = np.c_[scale * np.eye(n), np.full((n, len(model.parameters)), shear)]
    return Paving(np.full(n, origin), frame, box(*sides), np.uint8(cuts), np.uint32(ranks), 100, **flags)


def cones(model, *sides, at=0.0, cone_cuts=(0,), **options):
    return Core(paving(model, *sides, **options), Convergence(np.full(model.n_states, at), np.uint8(cone_cuts), 100))


def contracting(model, side, steps, settles_in=9, cuts=(0,)):
    convergence = Convergence(np.zeros(1), np.uint8(cuts), 100, steps)
    return Core(paving(model, side), convergence, 0, box(settles_in))


def settings_for(model, typical=0.0, longest=60):
    n = model.n_states
    return Settings(8 * n, np.eye(n), np.full(n, typical), 256 if model.rates else 0, longest)


def asking(model, *initial, bounds=None, avoid=(), limits=(), steps=None):
    n = model.n_states
    bounds = box(*[math.inf] * n) if bounds is None else bounds
    return Specification(model, box(*initial), bounds, np.reshape(avoid, (-1, n, 2)), tuple(limits), steps)


def first_state(model, low, high, *steps):
    return Limit("x1", linear(np.eye(1, model.n_states)), low, high, *steps)


def proved_core(model, core, bounds=None, **settings):
    specification = asking(model, *[0] * model.n_states, bounds=bounds)
    return check_core(FlowLoop(specification, settings_for(model, **settings)), core, map)


def claim(specification, core, *pavings, **changes):
    """That the whole initial box is proved. By default it is one timed cell."""
    model, initial = specification.model, specification.initial
    pavings = pavings or (paving(model, *initial, timed=True),)
    return replace(ReachCertificate(specification, settings_for(model), core, pavings, initial, None), **changes)


def refutation(specification, start, steps=0, parameters=(), disturbances=None):
    disturbances = np.zeros((steps, 0)) if disturbances is None else np.reshape(disturbances, (-1, 1))
    found = Counterexample(np.array(start, dtype=float), np.array(parameters, dtype=float), disturbances)
    return ReachCertificate(specification, settings_for(specification.model), None, (), None, found)


def region_claim(model, core, *pavings, bounds=None, equilibrium=0.0, **settings):
    n = model.n_states
    bounds = box(*[math.inf] * n) if bounds is None else bounds
    specification = Specification.within(model, bounds, np.full(n, equilibrium))
    return FlowCertificate(specification, settings_for(model, **settings), core, pavings)


def refused(words):
    return pytest.raises(Rejected, match=words)


class TestCore:
    def test_the_loop_returns_to_it(self):
        assert proved_core(DISTURBED, Core(paving(DISTURBED, 0.21), None, 0, box(9))).ending is Ending.ULTIMATE_BOUND
        with refused("to return"):
            proved_core(DISTURBED, Core(paving(DISTURBED, 0.19), None, 0, box(9)))

    def test_it_returns_to_ranked_cells(self):
        model = ClosedLoop(1, 1, box(), box((0.6, 0.7)), ("w",), linear([[0, 1]]))
        proved_core(model, Core(paving(model, 1, cuts=QUARTERS, ranks=[0, 1, 1, 1]), None, 0, box(9)))
        with refused("to return"):
            proved_core(model, Core(paving(model, 1, cuts=QUARTERS, ranks=[1, 1, 1, 0]), None, 0, box(9)))

    def test_its_tubes_keep_the_limits(self):
        proved_core(PEAKING, cones(PEAKING, 1, 1), bounds=box(4.6, 4.6))
        with refused("to return"):
            proved_core(PEAKING, cones(PEAKING, 1, 1), bounds=box(4.4, 4.4))

    def test_it_covers_every_value_of_a_parameter(self):
        calm, wild = (model_of("p*x1", p=(0, high)) for high in (0.9, 1.8))
        proved_core(calm, Core(paving(calm, 1, cuts=(2, 0, 0)), None, 0, box(9)))
        with refused("every value"):
            proved_core(wild, Core(paving(wild, 1, cuts=(2, 0, 0), ranks=[1, 0]), None, 0, box(9)))

    @pytest.mark.parametrize("side", [(-0.19, 0.21), (-0.21, 0.19)])
    def test_it_settles_in_the_stated_box(self, side):
        core = Core(paving(DISTURBED, 1), None, 20, box(0.21))
        assert proved_core(DISTURBED, core).settles_in.tolist() == [[-0.21, 0.21]]
        with refused("to settle"):
            proved_core(DISTURBED, replace(core, settles_in=box(side)))

    @pytest.mark.parametrize("stated", [box(9, 0.001), box(9)])
    def test_it_settles_in_every_state(self, stated):
        with refused("to settle"):
            proved_core(PEAKING, Core(paving(PEAKING, 1, 1), None, 0, stated))

    def test_it_says_where_it_settles(self):
        with refused("does not say"):
            proved_core(DISTURBED, Core(paving(DISTURBED, 1), None))

    def test_the_box_to_settle_in_holds_a_whole_period(self):
        model = model_of(FLIPPING)
        core = Core(paving(model, (0.9, 1.1)), None, 10, box(1.01))
        assert proved_core(model, core).period == 2
        with refused("to settle"):
            proved_core(model, replace(core, settles_in=box((0.9, 1.1))))

    @pytest.mark.parametrize(("settling", "true", "false"), [(0, 4, 2), (2, 2, 0.3)])
    def test_the_box_to_settle_in_holds_between_the_samples(self, settling, true, false):
        model = model_of(*TURNING, exact=True)
        proved_core(model, Core(paving(model, 1, 1), None, settling, box(true, 4)))
        with refused("to settle"):
            proved_core(model, Core(paving(model, 1, 1), None, settling, box(false, 4)))


class TestCones:
    def test_the_equilibrium_has_a_value_for_each_slot_of_the_rates(self):
        model = model_of("p*sat(x1, 1) - 2*x1", p=1, exact=True)
        model = replace(model, graph=graph_of(["0.5*p"], ["x1", "p"]))
        assert len(proved_equilibrium(model, np.zeros(1)).tapes[1]) == model.rates.starts[-1]

    def test_a_plain_loop_shares_no_equilibrium_with_an_uncertain_one(self):
        model = model_of("0.5*x1 + 1 + p", p=1)
        assert ShiftedLoop(graph_of(["0.5*x1 + 1"], ["x1"]), np.zeros(1), model).equilibrium.tolist() == [2]

    @pytest.mark.parametrize("sign", [1, -1])
    def test_each_face_shrinks(self, sign):
        calm, wild = (model_of(f"sat(0.5*x1 + {sign * gain}*relu({sign}*x1), 0.5)") for gain in (0.4, 0.5))
        assert proved_core(calm, cones(calm, 1, cone_cuts=QUARTERS)).ending is Ending.EQUILIBRIUM
        with refused("cone"):
            proved_core(wild, cones(wild, 1, cone_cuts=QUARTERS))

    def test_a_cell_on_one_face_counts(self):
        model, cuts = model_of("sat(x1, 0.5)", "0.5*x2"), (2, 2, 2, 0, 0, 0, 0)
        with refused("cone"):
            proved_core(model, cones(model, 1, 1, cone_cuts=cuts))

    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize(("origin", "middle"), [(1, 0), (0, 1), (0.5, 0.5)])
    def test_they_reach_from_the_equilibrium_over_the_core(self, sign, origin, middle):
        model = model_of(BISTABLE if sign > 0 else BISTABLE.replace("+", "-"))
        side, place = sign * middle + box(0.05)[0], {"origin": sign * origin}
        assert proved_core(model, cones(model, side, at=sign, **place)).settles_in.tolist() == [[sign, sign]]
        with refused("cone"):
            proved_core(model, cones(model, side, at=0.0, **place))

    def test_their_frame_does_not_move_with_a_parameter(self):
        model = model_of(BISTABLE + " + p*x1*(x1 - 1)/1000", p=(1, 1.001))
        proved_core(model, cones(model, 0.05))
        with refused("must not move"):
            proved_core(model, cones(model, 0.05, shear=1.0))

    @pytest.mark.parametrize("kind", ["p", "w"])
    @pytest.mark.parametrize("exact", [False, True])
    def test_no_uncertain_value_moves_the_equilibrium(self, kind, exact):
        options = {kind: (0, 1e-30), "exact": exact}
        still, moved = (model_of(f"-0.5*x1 + {term}", "-0.5*x2", **options) for term in (f"{kind}*x1", kind))
        assert proved_core(still, cones(still, 1, 1)).ending is Ending.EQUILIBRIUM
        with refused("stay put"):
            proved_core(moved, cones(moved, 1, 1))

    def test_they_shrink_for_every_value(self):
        calm, wild = (model_of("sat(p*x1, 0.5)", p=(0.5, high)) for high in (0.9, 1.0))
        proved_core(calm, cones(calm, 1))
        with refused("cone"):
            proved_core(wild, cones(wild, 1))

    def test_the_rates_are_expanded_about_the_equilibrium(self):
        model = model_of("x1^3 - x1^5", exact=True)
        assert proved_core(model, cones(model, (0.99, 1.01), at=1.0)).equilibrium.tolist() == [1]
        model = model_of("sat(x1, 1) - 0.5*x1", exact=True)
        proved_core(model, cones(model, (1.9, 2.1), at=2.0))
        with refused("cone"):
            proved_core(model, cones(model, 2.1), longest=4)

    def test_and_about_the_values_that_are_held_there(self):
        graph, rates = graph_of(["0.5*z", "x/2 - 0.5"], ["x", "z"]), graph_of(["0.75*x - 1 - 2*u^2"], ["x", "u"])
        model, point = ClosedLoop(2, 1, box(), box(), (), graph, rates, 1.0), np.array([2.0, 0.0])
        assert proved_core(model, cones(model, 0.1, 0.1, at=point, origin=point)).equilibrium.tolist() == [2, 0]

    def test_a_stated_box_holds_the_equilibrium(self):
        proved_core(HALVING, replace(cones(HALVING, 1), settles_in=box(0)))
        with refused("to settle"):
            proved_core(HALVING, replace(cones(HALVING, 1), settles_in=box((0.1, 1))))

    def test_the_equilibrium_has_the_loops_size(self):
        with refused("number of states"):
            proved_core(PEAKING, replace(cones(HALVING, 1), paving=paving(PEAKING, 1, 1)))

    def test_the_scale_is_a_float_with_room(self):
        with refused("out of range"):
            proved_core(HALVING, cones(HALVING, 1e120))


class TestContraction:
    def test_differences_shrink(self):
        assert proved_core(SHIFTED, contracting(SHIFTED, 1, 1)).ending is Ending.CONTRACTION
        model = model_of("sat(x1 + p, 0.5)", p=0.1)
        with refused("to contract"):
            proved_core(model, contracting(model, 1, 1))

    def test_no_jump_lies_between_two_cells(self):
        model = model_of("0.1*x1 + 0.5*floor(x1) + 0.25 + p", p=0.01)
        proved_core(model, contracting(model, (0.1, 0.9), 1, cuts=HALVES))
        with refused("to contract"):
            proved_core(model, contracting(model, 0.9, 1, cuts=HALVES))

    def test_the_fixed_point_is_on_no_periodic_orbit(self):
        model = model_of(FLIPPING + " + p", p=0.01)
        with refused("to hold an equilibrium"):
            proved_core(model, contracting(model, (0.9, 1.1), 2))

    def test_the_box_maps_into_itself(self):
        """On an orbit of period two, K + 1 steps return if K is odd."""
        model = model_of(FLIPPING + " + p", p=0.01)
        with refused("to contract"):
            proved_core(model, contracting(model, (0.9, 1.1), 1))

    def test_it_takes_a_step(self):
        with refused("at least one step"):
            proved_core(SHIFTED, contracting(SHIFTED, 1, 0))

    def test_rounding_errors_are_not_shared(self):
        proved_core(DISTURBED, contracting(DISTURBED, 1, 1))
        with refused("rounding"):
            proved_core(replace(DISTURBED, value_names=(), n_roundings=1), contracting(DISTURBED, 1, 1))

    @pytest.mark.parametrize("typical", [-1 - 1e-5, -0.5, 0.0])
    def test_the_stated_equilibrium_is_the_one_it_converges_to(self, typical):
        model = model_of(BISTABLE.replace("+", "-"))
        core = replace(contracting(model, 0.05, 1), paving=paving(model, 0.05, origin=-1.0, scale=-1.0))
        assert proved_core(model, core, typical=-1.0).ending is Ending.EQUILIBRIUM
        with refused("stated state"):
            proved_core(model, core, typical=typical)


class TestPavings:
    def test_a_tube_ends_in_proved_cells(self):
        model = model_of(BISTABLE)
        assert check_reach(claim(asking(model, (0.2, 0.3)), cones(model, 0.05))).certified
        with refused("to end in proved cells"):
            check_reach(claim(asking(model, (0.9, 1.1)), cones(model, 0.05)))

    @pytest.mark.parametrize("ranks", [[1, 1], [1, 2], [2, 1]])
    def test_cells_do_not_prove_each_other(self, ranks):
        model = model_of(BISTABLE)
        side, core = (0.9, 1.2), cones(model, 0.05)
        halves = paving(model, side, cuts=HALVES, ranks=ranks, timed=True, recursive=True)
        wholes = [paving(model, side, ranks=[rank], timed=True) for rank in ranks]
        for pavings in [halves], wholes:
            with refused("to end in proved cells"):
                check_reach(claim(asking(model, side), core, *pavings))

    def test_a_tube_may_end_in_cells_of_lower_rank(self):
        cells = paving(HALVING, (0, 1), cuts=QUARTERS, ranks=[1, 2, 3, 4], timed=True, recursive=True)
        specification, short = asking(HALVING, (0, 1)), settings_for(HALVING, longest=1)
        assert check_reach(claim(specification, cones(HALVING, 0.3), cells, settings=short)).certified
        for worse in replace(cells, recursive=False), replace(cells, ranks=cells.ranks[::-1]):
            with refused("to end in proved cells"):
                check_reach(claim(specification, cones(HALVING, 0.3), worse, settings=short))

    def test_an_unranked_cell_is_no_goal(self):
        model = model_of(BISTABLE)
        partial = paving(model, (-0.2, 1.4), cuts=QUARTERS, ranks=[1, 0, 0, 0])
        with refused("to end in proved cells"):
            check_reach(
                claim(asking(model, (0.9, 1.1)), cones(model, 0.05), partial, paving(model, (0.9, 1.1), timed=True))
            )

    @pytest.mark.parametrize(
        ("kept", "broken"),
        [
            ({"bounds": box(4.6, 9)}, {"bounds": box(4.4, 9)}),
            ({"avoid": box((4.6, 5), 9)}, {"avoid": box((4.4, 5), 9)}),
            ({"limits": [first_state(PEAKING, -9, 4.6)]}, {"limits": [first_state(PEAKING, -9, 4.4)]}),
        ],
    )
    def test_an_untimed_paving_keeps_the_permanent_limits(self, kept, broken):
        """The timed cell ends in it at once."""
        proof = cones(PEAKING, 0.1, 0.1), paving(PEAKING, 1.001, 1.001), paving(PEAKING, 1, 1, timed=True)
        assert check_reach(claim(asking(PEAKING, 1, 1, **kept), *proof)).certified
        with refused("to keep the limits"):
            check_reach(claim(asking(PEAKING, 1, 1, **broken), *proof))

    @pytest.mark.parametrize("steps", [(3, 3), (0, 3), (3, 5)])
    def test_a_tube_does_not_end_before_a_timed_limit(self, steps):
        """It starts in the core, and is at 0.125 at step 3."""
        kept, broken = (asking(HALVING, (1, 1), limits=[first_state(HALVING, low, 2, *steps)]) for low in (0.01, 0.2))
        assert check_reach(claim(kept, cones(HALVING, 2))).certified
        with refused("to keep the limits"):
            check_reach(claim(broken, cones(HALVING, 2)))
        with refused("do not cover"):
            check_reach(claim(broken, cones(HALVING, 2), paving(HALVING, (1, 1))))

    def test_a_late_limit_is_kept_from_its_first_step(self):
        """The states are 1, 0.5, 0.25 and so on."""
        check_reach(claim(asking(HALVING, (1, 1), limits=[first_state(HALVING, -1, 0.3, 2)]), cones(HALVING, 0.2)))
        with refused("to keep the limits"):
            check_reach(claim(asking(HALVING, (1, 1), limits=[first_state(HALVING, -1, 0.3, 1)]), cones(HALVING, 0.2)))

    def test_the_core_keeps_a_late_limit_from_its_start(self):
        with refused("to return to it"):
            check_reach(claim(asking(HALVING, (1, 1), limits=[first_state(HALVING, 0.01, 2, 5)]), cones(HALVING, 2)))

    def test_under_a_late_limit_no_tube_ends_in_timed_cells(self):
        """A 1 passes along the states, and is in x4 at step 3. From x3 it is there at step 1, before the limit."""
        model = ClosedLoop.of(linear(np.eye(4, k=-1)))
        limit, core = Limit("x4", linear([[0, 0, 0, 1]]), -0.5, 0.5, 2), cones(model, 0.1, 0.1, 0.1, 0.1)
        near = paving(model, 0.01, 0.01, (0.9, 1.1), 0.01, timed=True)
        check_reach(claim(asking(model, 0, 0, (1, 1), 0, limits=[limit]), core, near))
        start = paving(model, (1, 1), 0, 0, 0, timed=True, ranks=[2])
        with refused("to keep the limits"):
            check_reach(claim(asking(model, (1, 1), 0, 0, 0, limits=[limit]), core, near, start))

    @pytest.mark.parametrize("model", [SHIFTED, DISTURBED], ids=["parameter", "disturbance"])
    def test_a_wide_limit_is_kept_for_every_uncertain_value(self, model):
        def check(quantity, high):
            limits = [Limit("wide", linear([quantity]), -1, high)] * 2
            check_reach(claim(asking(model, 0, limits=limits, steps=2), None))

        for quantity, peak in ([0, 0, 1], 0.1), ([1, 0, 1], 0.25), ([1, 0, -1], 0.25 if model is DISTURBED else 0.1):
            check(quantity, 1.01 * peak)
            with refused("to keep the limits"):
                check(quantity, 0.99 * peak)
        with refused("does not fit"):
            check([1, 0], 9)

    def test_a_limit_on_a_bare_disturbance_reads_that_of_its_own_step(self):
        def question(high, step):
            limit = Limit("w", Graph(3, (), np.array([2])), -1, high, step, step)
            return claim(asking(DISTURBED, 0, limits=[limit], steps=2), None)

        check_reach(question(0.101, 0))
        with refused("to keep the limits"):
            check_reach(question(0.05, 0))
        refuted = replace(question(0.05, 1), box=None)
        late, early = (Counterexample(np.zeros(1), np.zeros(0), np.array(w)) for w in ([[0], [0.1]], [[0.1], [0]]))
        with refused("not proved to break"):
            check_reach(replace(refuted, counterexample=early))
        assert check_reach(replace(refuted, counterexample=late)).breach == 1

    def test_a_wide_limit_is_kept_between_the_samples(self):
        """The state less its sample is 0 at each sample, and comes to 1 just before the next."""
        model, drift = model_of("w", w=1, exact=True), linear([[1, -1, 0]])
        check_reach(claim(asking(model, 5, limits=[Limit("drift", drift, -1.05, 1.05)], steps=3), None))
        with refused("to keep the limits"):
            check_reach(claim(asking(model, 5, limits=[Limit("drift", drift, -1.05, 0.99)], steps=3), None))

    def test_a_tube_lasts_to_the_last_step(self):
        model = ClosedLoop.of(linear([[2]]))
        assert check_reach(claim(asking(model, 1, bounds=box(9), steps=3), None)).tube.shape == (4, 1, 2)
        with refused("to keep the limits$"):
            check_reach(claim(asking(model, 1, bounds=box(9), steps=4), None))

    def test_only_a_claim_with_a_last_step_has_no_core(self):
        with refused("needs a core"):
            check_reach(claim(asking(ClosedLoop.of(linear([[2]])), 1), None))

    def test_the_limits_hold_between_the_samples(self):
        model = model_of(*TURNING, exact=True)
        assert check_reach(claim(asking(model, 0, (1, 1), bounds=box(3.5, 2), steps=1), None)).certified
        with refused("to keep the limits"):
            check_reach(claim(asking(model, 0, (1, 1), bounds=box(3, 2), steps=1), None))

    def test_a_disturbance_may_change_and_a_parameter_may_not(self):
        graph = linear([[-0.5, 1]])
        constant, varying = (
            asking(replace(model, graph=graph), 0, bounds=box(0.11), steps=9) for model in (SHIFTED, DISTURBED)
        )
        assert check_reach(claim(constant, None)).certified
        with refused("to keep the limits"):
            check_reach(claim(varying, None))

    def test_one_failing_cell_among_many_is_found(self):
        cuts = (1,) * 255 + (0,) * 256
        cells = replace(paving(HALVING, 1, cuts=cuts, timed=True), work=0)
        with refused("to keep the limits"):
            check_reach(claim(asking(HALVING, 1, bounds=box((-2, 0.999)), steps=1), None, cells))


class TestAnswer:
    @pytest.mark.parametrize("side", [(-1, 0.9), (-0.9, 1)])
    def test_the_cells_box_covers_the_stated_one(self, side):
        with refused("do not cover"):
            check_reach(claim(asking(PEAKING, 1, 1, steps=1), None, paving(PEAKING, 1, side, timed=True)))

    @pytest.mark.parametrize(("ranks", "side"), [([1, 0], (-1, 0)), ([0, 1], (0, 1))])
    def test_the_ranked_cells_cover_it(self, ranks, side):
        cells, whole = paving(HALVING, 1, cuts=HALVES, ranks=ranks, timed=True), asking(HALVING, 1, steps=1)
        assert not check_reach(claim(whole, None, cells, box=box(side))).certified
        with refused("do not cover"):
            check_reach(claim(whole, None, cells))

    def test_a_late_limit_begins_within_the_horizon(self):
        with refused("ends before a requirement"):
            check_reach(claim(asking(HALVING, (1, 1), limits=[first_state(HALVING, 5, 6, 4)], steps=3), None))

    def test_a_side_without_width_does_not_excuse_a_cell(self):
        cells = paving(PEAKING, (1, 1), 1, cuts=(2, 0, 0), timed=True)
        assert check_reach(claim(asking(PEAKING, (1, 1), 1, steps=1), None, cells)).certified
        with refused("do not cover"):
            check_reach(claim(asking(PEAKING, (1, 1), 1, steps=1), None, replace(cells, ranks=np.uint32([1, 0]))))

    def test_the_cells_cover_every_value_of_a_parameter(self):
        cells = paving(SHIFTED, 1, cuts=(2, 0, 0), ranks=[1, 0], timed=True)
        with refused("do not cover"):
            check_reach(claim(asking(SHIFTED, 1, steps=1), None, cells))

    @pytest.mark.parametrize("frame", [{"scale": 0.1}, {"origin": -0.95}])
    def test_the_cells_are_in_the_states_own_coordinates(self, frame):
        specification = asking(HALVING, 1, bounds=box((-9, 0.5)), steps=1)
        with refused("do not cover"):
            check_reach(claim(specification, None, paving(HALVING, 1, timed=True, **frame)))

    @pytest.mark.parametrize("stated", [box((-2, 1), 1), box(1, (-1, 2)), box(1)])
    def test_the_box_is_part_of_the_question(self, stated):
        with refused("no part"):
            check_reach(claim(asking(PEAKING, 1, 1, steps=1), None, paving(PEAKING, 2, 2, timed=True), box=stated))

    def test_the_cells_are_timed(self):
        broken = asking(HALVING, 1, limits=[first_state(HALVING, 5, 6, 1, 1)], steps=1)
        with refused("do not cover"):
            check_reach(claim(broken, None, paving(HALVING, 1)))

    def test_the_box_is_not_reversed(self):
        with refused("do not cover"):
            check_reach(claim(asking(HALVING, 1, steps=1), None, box=box((1, -1))))

    def test_without_a_box_nothing_is_certified(self):
        checked = check_reach(claim(asking(HALVING, 1, steps=1), None, box=None))
        assert (checked.certified, checked.tube) == (False, None)

    def test_only_uncertainty_or_a_switch_excuses_convergence(self):
        for model in DISTURBED, model_of("x1 + 0.1 - 0.2*step(x1)"):
            core = Core(paving(model, 0.4, cuts=QUARTERS), None, 0, box(9))
            assert check_reach(claim(asking(model, 0.1), core)).core.ending is Ending.ULTIMATE_BOUND
        assert check_reach(claim(asking(HALVING, 1), cones(HALVING, 0.1))).certified
        model = model_of(FLIPPING)
        with refused("must be proved to converge"):
            check_reach(claim(asking(model, 1), Core(paving(model, 1.1), None, 0, box(9))))

    def test_a_ledger_answers_only_its_own_question(self):
        easy, hard = (
            FlowLoop(asking(HALVING, 1, bounds=box(size), steps=1), settings_for(HALVING)) for size in (2, 0.5)
        )
        proof = FlowProof(easy, None, map, records=True)
        proof.replay((paving(HALVING, 1, timed=True),))
        assert conclude(easy, proof, box(1), None).certified
        assert not conclude(easy, proof, None, None).certified
        assert not conclude(easy, None, box(1), None).certified
        with refused("no part"):
            conclude(hard, proof, box(1), None)


class TestTube:
    @pytest.mark.parametrize("most_rows", [20_000, 3])
    @pytest.mark.parametrize("earlier", [0, 1, 2, 3])
    def test_it_holds_each_step_and_its_last_row_all_later_ones(self, earlier, most_rows, monkeypatch):
        """The start lies in an earlier paving at once or after some steps, and peaks only after that."""
        monkeypatch.setattr("verify._check.flow.proof._MOST_ROWS", most_rows)
        matrix = np.array([[0.8, 4], [0, 0.8]])
        model, start = ClosedLoop.of(linear(matrix)), np.array([0.0, 1.0])
        pavings = [paving(model, 7.8, 0.55), paving(model, 6.5, 0.7), paving(model, 4.1, 0.9)][:earlier]
        last = paving(model, 0, (1, 1), timed=True)
        tube = check_reach(claim(asking(model, 0, (1, 1)), cones(model, 7, 0.55), *pavings, last)).tube
        path = np.array([np.linalg.matrix_power(matrix, k) @ start for k in range(100)])
        rows = tube[np.minimum(np.arange(100), len(tube) - 1)]
        assert ((rows[..., 0] <= path) & (path <= rows[..., 1])).all()
        assert np.ptp(tube[0], axis=1).max() < 1e-9

    def test_it_goes_on_after_a_landing_in_the_same_paving(self):
        model = ClosedLoop(1, 1, box(), box((-1.01, -1)), ("w",), linear([[0.9, 1]]))
        cuts, core = (1,) * 31 + (0,) * 32, Core(paving(model, (-10.2, -5)), None, 0, box(99))
        cells = paving(model, (-6, 8), cuts=cuts, ranks=range(1, 33), timed=True, recursive=True)
        tube, state = check_reach(claim(asking(model, (-6, 8)), core, cells)).tube, 8.0
        for step in range(40):
            low, high = tube[min(step, len(tube) - 1), 0]
            assert low <= state <= high
            state = 0.9 * state - 1

    def test_and_after_one_beyond_its_last_row(self):
        proof = FlowProof(FlowLoop(asking(HALVING, 1), settings_for(HALVING)), cones(HALVING, 0.1), map, records=True)
        partition = proof.open(proof.loop.identity, box(1), recursive=True)
        partition.hull, partition.landings = box(1, 5, 2)[:, None], {partition: {7}}
        assert proof.tube(partition)[:, 0].tolist() == box(1, 5, 5).tolist()

    def test_a_ledger_without_records_gives_none(self):
        proof = FlowProof(FlowLoop(asking(HALVING, 1), settings_for(HALVING)), cones(HALVING, 0.1), map)
        proof.replay((paving(HALVING, 1, timed=True),))
        with pytest.raises(ValueError, match="no record"):
            proof.tube(proof.partitions[0])


class TestCounterexample:
    def test_it_breaks_a_limit(self):
        specification = asking(PEAKING, 1, 1, bounds=box(4.4, 9))
        assert check_reach(refutation(specification, [1, 1], 5)).breach == 1
        for start, steps in ([1, 0.9], 5), ([1, 1], 0):
            with refused("not proved to break"):
                check_reach(refutation(specification, start, steps))

    @pytest.mark.parametrize("broken", range(4))
    def test_the_limit_that_is_named_is_the_one_that_is_broken(self, broken):
        """They are a bound, a requirement and two boxes to avoid. One step takes the state to 0.5."""
        kept, away = [(0.6 if k == broken else -9, 9) for k in (0, 1)], [(0.4, 0.6), (5, 6)]
        avoid, limits = [box(away[k != broken]) for k in (2, 3)], [first_state(HALVING, *kept[1])]
        specification = asking(HALVING, (1, 1), bounds=box(kept[0]), avoid=avoid, limits=limits)
        assert check_reach(refutation(specification, [1], 1)).broken_limit == broken

    def test_touching_a_bound_is_no_breach(self):
        with refused("not proved to break"):
            check_reach(refutation(asking(PEAKING, 1, 1, bounds=box(4.5, 9)), [1, 1], 5))

    @pytest.mark.parametrize("start", [[1, 1.1], [-1.1, -1]])
    def test_it_starts_in_the_box(self, start):
        with refused("outside"):
            check_reach(refutation(asking(PEAKING, 1, 1, bounds=box(4.51, 9)), start, 5))

    def test_its_values_are_in_range(self):
        shifted, disturbed = (asking(model, 0, bounds=box(0.14)) for model in (SHIFTED, DISTURBED))
        assert check_reach(refutation(shifted, [0], 2, [0.1])).breach == 2
        assert check_reach(refutation(disturbed, [0], disturbances=[0, -0.1, -0.1])).breach == 3
        for false in refutation(shifted, [0], 1, [0.2]), refutation(disturbed, [0], disturbances=[0, 0.2]):
            with refused("outside"):
                check_reach(false)

    def test_it_breaks_within_the_steps_in_question(self):
        model = ClosedLoop.of(linear([[2]]))
        assert check_reach(refutation(asking(model, 1, bounds=box(9), steps=4), [1], 4)).breach == 4
        with refused("does not fit"):
            check_reach(refutation(asking(model, 1, bounds=box(9), steps=3), [1], 4))

    def test_it_breaks_a_timed_limit_in_its_time(self):
        late, early = (asking(HALVING, 1, limits=[first_state(HALVING, 0.2, 2, 1, last)]) for last in (3, 2))
        assert check_reach(refutation(late, [1], 9)).breach == 3
        with refused("not proved to break"):
            check_reach(refutation(early, [1], 9))

    def test_it_may_break_between_the_samples(self):
        specification = asking(model_of(*TURNING, exact=True), 0, (1, 1), bounds=box(3, 2))
        assert check_reach(refutation(specification, [0, 1], 1)).breach == 1

    def test_it_does_not_choose_the_rounding_errors(self):
        specification = asking(replace(DISTURBED, value_names=(), n_roundings=1), 0, bounds=box(0.05))
        with refused("does not fit"):
            check_reach(refutation(specification, [0], disturbances=[0.1]))
        with refused("not proved to break"):
            check_reach(refutation(specification, [0], 3))

    def test_a_breach_at_the_start_loads_again(self, tmp_path):
        certificate = refutation(asking(DISTURBED, 1, bounds=box(0.5)), [1], disturbances=[])
        write_certificate(Contents(certificate), tmp_path / "breach.cert")
        assert load(tmp_path / "breach.cert").counterexample.tolist() == [[1]]


class TestRegion:
    def test_a_state_is_in_it_only_if_its_trajectory_stays_in_the_cells(self):
        region = check(region_claim(PEAKING, cones(PEAKING, 0.1, 0.1), paving(PEAKING, 1, 1))).region
        states = np.array([[0.9, 0.1], [0.0, 0.24], [0.0, 0.26], [1.01, 0.0], [0.9, 0.9]])
        assert region.contains(states).tolist() == [True, True, False, False, False]

    def test_and_within_the_bounds(self):
        bounds = box((-1, 0.5), 1)
        region = check(region_claim(PEAKING, cones(PEAKING, 0.1, 0.1), paving(PEAKING, 1, 1), bounds=bounds)).region
        assert region.contains(np.array([[0, 0.12], [0, 0.13], [0, -0.13]])).tolist() == [True, False, True]

    def test_and_within_them_between_the_samples(self):
        model = model_of(*TURNING, exact=True)
        region = check(region_claim(model, cones(model, 1, 1), bounds=box(1, 1))).region
        assert region.contains(np.array([[0, 0.2], [0, 0.35]])).tolist() == [True, False]

    def test_an_unranked_cell_is_not_in_it(self):
        cells = paving(HALVING, 1, cuts=QUARTERS, ranks=[0, 1, 1, 1])
        region = check(region_claim(HALVING, cones(HALVING, 0.1), cells)).region
        assert region.contains(np.array([[-0.6], [-0.4], [0.9]])).tolist() == [False, True, True]

    def test_the_equilibrium_is_inside_the_bounds(self):
        with refused("no neighbourhood"):
            check(region_claim(HALVING, cones(HALVING, 1), bounds=box((0.1, 1))))

    @pytest.mark.parametrize("asked", [[1, 0], [0, -1]])
    def test_the_core_is_about_the_equilibrium_in_question(self, asked):
        with refused("another equilibrium"):
            check(region_claim(PEAKING, cones(PEAKING, 0.1, 0.1), equilibrium=np.array(asked, dtype=float)))

    def test_a_loop_without_uncertainty_converges(self):
        model = model_of(FLIPPING)
        with refused("must be proved to converge"):
            check(region_claim(model, Core(paving(model, 1.1), None, 0, box(9))))

    def test_under_uncertainty_every_tube_keeps_the_bounds(self):
        proof = Core(paving(DISTURBED, 0.3), None, 0, box(9)), paving(DISTURBED, 1)
        region = check(region_claim(DISTURBED, *proof, bounds=box(1.1))).region
        assert region.contains(np.array([[0.99], [1.01]])).tolist() == [True, False]
        with refused("to keep the limits"):
            check(region_claim(DISTURBED, *proof, bounds=box(0.9)))

    def test_a_start_is_proved_for_every_value_of_a_parameter(self):
        cells = paving(SHIFTED, 1, cuts=(1, 0, 2, 0, 0), ranks=[1, 1, 0])
        region = check(region_claim(SHIFTED, contracting(SHIFTED, 0.3, 1), cells)).region
        assert region.contains(np.array([[-0.9], [0.9]])).tolist() == [True, False]
        with pytest.raises(ValueError, match="no Lyapunov function"):
            region.lyapunov(np.zeros((1, 1)))

    def test_v_falls_beside_a_slow_mode(self):
        model = ClosedLoop.of(linear([[0, 0], [0, 0.999]]))
        region = check(region_claim(model, cones(model, 2, 2), longest=300)).region
        before, after = region.lyapunov(np.array([[1, 0.03], [0, 0.03 * 0.999]]))
        assert before - after == pytest.approx(1, rel=0.01)

    def test_a_ledger_answers_only_its_own_question(self):
        certificate = region_claim(DISTURBED, Core(paving(DISTURBED, 0.3), None, 0, box(9)))
        proof = FlowProof(loop_of(certificate.specification, certificate.settings), certificate.core, map)
        assert check_proof(proof, certificate.specification).region.ending is Ending.ULTIMATE_BOUND
        for change in {"bounds": box(0.1)}, {"model": replace(DISTURBED, disturbances=box(1))}:
            with refused("another loop, or within other bounds"):
                check_proof(proof, replace(certificate.specification, **change))


class TestSizes:
    def test_a_test_of_tubes_fits_its_loop_and_the_hull_holds_every_batch(self):
        loop = FlowLoop(asking(HALVING, 1), settings_for(HALVING))
        test, wide = replace(loop.tubes(loop.identity, [], 1), rows=2), Cells(Frame.identity(2, 0), Tree(box(1, 1)))
        joined = Tubes.join(test(box(side).T[None]) for side in [(0, 1), (2, 4)])
        assert joined.hull == pytest.approx(np.array([box((0, 4)), box((0, 2))]))
        for changes in {"generators": 10**9}, {"terminals": packed([wide], 2)}:
            with refused("generators is out of range|terminal set does not fit"):
                replace(test, **changes)
        with refused("cell does not fit"):
            test(box(1, 1).T[None])

    def test_a_terminal_set_fits_its_frame_and_a_quantity_is_one_number(self):
        with refused("does not fit its frame"):
            Cells(Frame.identity(1, 0), Tree(box(1, 1))).encoded()
        with refused("requirement"):
            FlowLoop(asking(HALVING, 1, limits=[Limit("", linear([[1], [9]]), -1, 1)]), settings_for(HALVING))

    @pytest.mark.parametrize("slot", [2, 3])
    def test_a_quantity_that_is_a_bare_disturbance_takes_its_whole_range(self, slot):
        def keeping(size):
            model = ClosedLoop(1, 1, box(), box(0.1, 0.1), ("v", "w"), linear([[0.5, 1, 1]]))
            limit = Limit("", Graph(4, (), np.array([slot])), -size, size, 0, 0)
            return claim(asking(model, 1, limits=[limit], steps=1), None)

        assert check_reach(keeping(0.11)).certified
        with refused("keep the limits"):
            check_reach(keeping(0.09))

    """The machine code checks no index."""

    TRUE = claim(asking(PEAKING, 1, 1, steps=1), None)

    @pytest.mark.parametrize(
        "change",
        [
            {"origin": np.zeros(1)},
            {"frame": np.eye(2, 3)},
            {"box": box(1)},
            {"box": box(1, (1, -1))},
            {"box": box(1, 1e301)},
            {"box": box(1, math.nan)},
            {"ranks": np.uint32([1, 1])},
            {"cuts": np.uint8([3, 0, 0]), "ranks": np.uint32([1, 1])},
            {"cuts": np.uint8([1, 0])},
            {"cuts": np.uint8([0, 0])},
        ],
    )
    def test_a_paving_fits_the_loop(self, change):
        with refused("not fit|not bounded|list of cells"):
            check_reach(replace(self.TRUE, pavings=(replace(self.TRUE.pavings[0], **change),)))

    @pytest.mark.parametrize(
        "change",
        [{"metric": np.eye(1)}, {"typical": np.zeros(1)}, {"longest": 0}, {"generators": 10**6}, {"generators": -1}],
    )
    def test_the_settings_fit_it(self, change):
        with refused("not fit|out of range"):
            check_reach(replace(self.TRUE, settings=replace(self.TRUE.settings, **change)))

    @pytest.mark.parametrize(
        "change",
        [
            {"initial": box(1)},
            {"bounds": box(9)},
            {"avoid": box((8, 9))[None]},
            {"limits": (first_state(HALVING, -9, 9),)},
            {"steps": 10**7},
            {"model": replace(PEAKING, graph=linear([[1, 1]]))},
            {"model": replace(PEAKING, graph=linear(np.eye(2, 3)))},
            {"model": replace(PEAKING, n_plant_states=3)},
        ],
    )
    def test_the_question_fits_it(self, change):
        with refused("not fit|out of range"):
            check_reach(replace(self.TRUE, specification=replace(self.TRUE.specification, **change)))

    @pytest.mark.parametrize("side", [(1, -1), math.inf])
    def test_a_range_is_one(self, side):
        model = replace(DISTURBED, graph=linear([[0.5, 1, 1]]), disturbances=box(1, side))
        with refused("range of an uncertain value"):
            check_reach(claim(asking(model, 1, steps=1), None))

    @pytest.mark.parametrize("dt", [-1.0, 0.0, math.inf])
    def test_time_runs_forwards(self, dt):
        with refused("too short|to keep the limits"):
            check_reach(claim(asking(replace(model_of(*TURNING, exact=True), dt=dt), 1, 1, steps=1), None))

    def test_a_huge_loop_is_refused_before_it_gets_a_frame(self):
        with refused("more than 256"):
            FlowLoop(asking(replace(HALVING, parameters=box(*[1] * 256)), 1), settings_for(HALVING))

    def test_a_goals_frame_is_invertible(self):
        with refused("frame"):
            proved_core(DISTURBED, Core(paving(DISTURBED, 1, scale=0.0), None, 0, box(9)))


class TestLedger:
    def test_a_search_marks_only_cells_that_hold_and_its_record_passes_again(self):
        specification = asking(HALVING, 1, bounds=box((-0.6, 2)))
        proof = FlowProof(FlowLoop(specification, settings_for(HALVING)), cones(HALVING, 0.1), map, records=True)
        partition = proof.open(proof.loop.identity, box(1), timed=True)
        tree, options = partition.cells.tree, {"latest": 60, "error_ratio": 9.0, "error_margin": 9.0, "steps_each": 9.0}
        lower, _ = tree.cut(tree.leaves, np.array([0]))
        tree.cut(np.array([lower]), np.array([0]))
        proof.attempt(partition, tree.leaves, **options)
        checked = conclude(proof.loop, proof, box((-0.5, 1)), None)
        assert checked.certificate.pavings[0].ranks.tolist() == [1, 0, 1]
        np.testing.assert_array_equal(check_reach(checked.certificate).tube, checked.tube)
        assert len(proof.continued(specification, map).partitions) == 1
        with refused("another question"):
            proof.continued(asking(HALVING, 1), map)


class TestMeter:
    def test_the_stated_work_is_paid_for(self):
        certificate = claim(asking(HALVING, 1, steps=1), None, replace(paving(HALVING, 1, timed=True), work=10**13))
        with pytest.raises(OverLimit, match="its cells"):
            check_reach(certificate, limit_factor=1)

    def test_dear_spare_tubes_are_few_enough_to_be_paid_for(self):
        model = ClosedLoop.of(linear(0.5 * np.eye(4)))
        certificate = claim(asking(model, *[1] * 4), cones(model, *[1] * 4), paving(model, *[1] * 4, timed=True))
        certificate = replace(certificate, settings=replace(certificate.settings, longest=9 * 10**5, generators=4096))
        assert check_reach(certificate, limit_factor=0.06).certified

    def test_so_is_the_room_for_a_counterexample(self):
        model = ClosedLoop(1, 1, box(), box(*[1] * 4000), (), linear(np.ones((1, 4001))), n_roundings=4000)
        with pytest.raises(OverLimit, match="its counterexample"):
            check_reach(refutation(asking(model, 1), [1], 10**6), limit_factor=1)

    def test_and_each_further_goal(self):
        stones = [paving(HALVING, (k, k + 0.5)) for k in range(40)]
        last = replace(paving(HALVING, 1, timed=True), work=10**9)
        assert check_reach(claim(asking(HALVING, 1), cones(HALVING, 0.1), last), limit_factor=1).certified
        with pytest.raises(OverLimit, match="its cells"):
            check_reach(claim(asking(HALVING, 1), cones(HALVING, 0.1), *stones, last), limit_factor=1)


def test_the_ranges_of_a_quantity_are_the_whole_line_where_it_may_be_undefined(monkeypatch):
    quantity, boxes = graph_of(["1/x1"], ["x1"]), np.array([box((1, 2)), box(1)])
    (low, high), unknown = ranges.ranges_over(quantity, boxes)
    assert 0.49 < low <= 0.5 < 1 <= high < 1.01
    assert unknown.tolist() == [-math.inf, math.inf]
    monkeypatch.setattr(ranges, "MOST_STATES", 0)
    assert np.isinf(ranges.ranges_over(quantity, boxes)).all()
