"""The proofs of an equilibrium, of a well-posed implicit layer, and of a positive definite matrix."""

import numpy as np
import pytest
from flint import arb, ctx
from graphs import PRECISE, RELU, Tape, precise_tape, scaling

from torch_sa._graph.elementary import Exp, Reciprocal, Sqrt
from torch_sa._graph.nodes import Activation, Affine, Graph, Implicit
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import balls
from verify._check.arithmetic import fixed_point, matrices
from verify._check.arithmetic.fixed_point import enclose_fixed_point
from verify._check.arithmetic.implicit import WellPosed
from verify._check.arithmetic.matrices import inverse, is_positive_definite, linear_part, norm
from verify._check.certificate import Rejected
from verify._check.loop import ShiftedLoop


def every_node():
    tape = Tape(2)
    curved = tape.apply(Tanh(), tape.sum((1, 0), (-2, 1), bias=1, divisor=3.0))
    first, second = tape.solve([RELU, Tanh()], [[0.25, 0.125], [-0.125, 0.25]], [tape.sum((1, 0), bias=1), 1])
    return tape.graph(tape.sum((0.5, curved), (0.25, second)), tape.sum((0.5, tape.times(first, curved)), bias=0.1))


def test_the_enclosure_holds_a_fixed_point():
    graph = every_node()
    tape = enclose_fixed_point(graph, np.zeros(2))
    assert all(map(arb.overlaps, tape, precise_tape(graph, tape[:2])))
    assert all(map(arb.overlaps, tape[:2], tape[graph.outputs]))
    assert all(0 < x.rad() < 1e-60 for x in tape[:2])


def test_one_exact_state_does_not_make_an_equilibrium():
    tape = Tape(2)
    graph = tape.graph(tape.sum((0.5, 0)), tape.sum((0.25, 1), bias=1))
    with ctx.workprec(2000):
        assert enclose_fixed_point(graph, np.zeros(2))[1].contains(arb(4) / 3)


def test_slopes_hold_between_the_points_of_a_box():
    graph, corners = every_node(), balls([[0.25, 0.5], [0.2578125, 0.49609375]])
    with ctx.workprec(PRECISE):
        _, slopes = fixed_point._defect(graph, np.array([a.union(b) for a, b in corners.T]))
        first, second = (precise_tape(graph, corner)[graph.outputs] - corner for corner in corners)
        assert all(map(arb.contains, slopes @ (corners[1] - corners[0]), second - first))
    assert all(slope.rad() < 0.05 for slope in slopes.ravel())


def vee(gap):
    """The second state has x+ = x + |x| + gap, with no fixed point for a positive gap."""
    tape = Tape(2)
    return tape.graph(tape.sum((0.5, 0)), tape.sum((1, 1), (1, tape.apply(LeakyReLU(-1), 1)), bias=gap))


@pytest.mark.parametrize("gap", [1e-70, 1e-120, 1e-250])
def test_a_near_miss_at_a_kink_fails_only_krawczyks_inclusion(gap):
    with pytest.raises(Rejected, match="no equilibrium is proved to exist near the stated"):
        enclose_fixed_point(vee(gap), np.array([0, gap]))


def test_slopes_are_taken_about_the_point():
    """The loop contracts about zero, but at 1 it has a kink that just misses a fixed point."""
    tape = Tape(1)
    kink = tape.apply(RELU, tape.sum((1, 0), bias=-1))
    graph = tape.graph(tape.sum((0.5, 0), (1, kink), (1e-80, tape.sum(bias=1)), bias=0.5))
    with ctx.workprec(PRECISE), pytest.raises(Rejected, match="no equilibrium is proved"):
        fixed_point._krawczyk(graph, balls([1.0]))


def test_a_state_that_maps_to_zero_is_no_equilibrium():
    assert enclose_fixed_point(scaling(0.5, bias=-0.5), np.ones(1))[0].contains(-1)


@pytest.mark.parametrize("place", [0.0, -1e9])
def test_a_box_is_narrow_relative_to_its_place(place):
    width = 1e-60 * (1 + abs(place))
    fixed_point._require_narrow(np.array([arb(0, width / 2)]), balls([place]))
    with pytest.raises(Rejected, match="near enough"):
        fixed_point._require_narrow(np.array([arb(0, 2 * width)]), balls([place]))


def test_a_box_that_is_not_finite_includes_nothing():
    assert not fixed_point._includes(np.array([arb(0, np.inf)]), np.array([arb(0)]))


def test_a_wide_enclosure_is_refused(monkeypatch):
    """Without Newton's steps the box holds the fixed point, but its midpoint is not that point."""
    monkeypatch.setattr(fixed_point, "_NEWTON_STEPS", 1)
    tape = Tape(2)
    graph = tape.graph(tape.sum((0.5, 0)), tape.sum((0.1, tape.apply(Tanh(), 1)), bias=0.01))
    with pytest.raises(Rejected, match="near enough"):
        enclose_fixed_point(graph, np.zeros(2))


def test_a_singular_preconditioner_proves_nothing(monkeypatch):
    """With C = 0 the map is the identity, which takes every box into itself."""
    monkeypatch.setattr(fixed_point, "_preconditioner", lambda slopes: balls(np.zeros((1, 1))))
    monkeypatch.setattr(fixed_point, "_includes", lambda box, image: True)
    with pytest.raises(Rejected, match="preconditioner is not proved invertible"):
        enclose_fixed_point(scaling(1.0, bias=1.0), np.zeros(1))


def test_a_drift_has_no_equilibrium():
    with pytest.raises(Rejected, match="not proved invertible"):
        enclose_fixed_point(scaling(1.0, bias=1e-300), np.zeros(1))


def test_every_slot_must_be_defined_at_the_equilibrium():
    shift, reciprocal = Affine.dense([[1.0]], np.array([0]), 1.0), Activation(Reciprocal(), np.array([0, 1]))
    with pytest.raises(Rejected, match="not finite"):
        enclose_fixed_point(Graph(1, (shift, reciprocal), np.array([0])), np.zeros(1))


@pytest.mark.parametrize(("outputs", "guess"), [([0, 0], [0.0]), ([0], [0.0, 0.0])])
def test_a_loop_and_its_equilibrium_have_the_same_states(outputs, guess):
    with pytest.raises(Rejected, match="number of states"):
        ShiftedLoop(Graph(1, (), np.array(outputs)), np.array(guess))


def test_the_neurons_of_an_implicit_layer_are_centred_with_their_feedback():
    loop = ShiftedLoop(every_node(), np.zeros(2))
    outputs = loop.tape[loop.graph.starts[3] : loop.graph.starts[4]]
    assert all(unit.value.overlaps(output) for unit, output in zip(loop.units[3], outputs, strict=True))


def layer(functions, feedback, multiplier=1.0):
    n = len(functions)
    return Implicit(tuple(functions), np.array(feedback, float), np.full(n, multiplier), np.zeros(n, np.int64))


class Flat(LeakyReLU):
    def slope_limits(self):
        return arb(0), arb(0)


class Partial(LeakyReLU):
    is_total = False


ILL_POSED = {
    "no solution or two": (layer([RELU], [[2]]), "not proved well-posed"),
    "on the edge": (layer([RELU], [[1]]), "not proved well-posed"),
    "through a pair": (layer([RELU, RELU], [[0, 1.5], [1.5, 0]]), "not proved well-posed"),
    "a steep activation": (layer([LeakyReLU(3.0)], [[0.5]]), "not proved well-posed"),
    "a negative multiplier": (layer([RELU, RELU], [[0, 0], [0, 2]], [1.0, -1.0]), "not positive"),
    "a zero multiplier": (layer([RELU], [[2]], 0.0), "not positive"),
    "a decreasing activation": (layer([RELU, LeakyReLU(-1.0)], [[0, 0], [0, -2]]), "not rising"),
    "a constant activation": (layer([Flat()], [[0]]), "not rising"),
    "an unbounded slope": (layer([Exp()], [[-1]]), "not Lipschitz"),
    "a root": (layer([Sqrt()], [[-1]]), "not Lipschitz"),
    "a partial function": (layer([Partial()], [[-1]]), "not Lipschitz"),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_an_ill_posed_layer_is_rejected(name):
    node, fault = ILL_POSED[name]
    with pytest.raises(Rejected, match=fault):
        ShiftedLoop(Graph(1, (node,), np.array([1])), np.zeros(1))


@pytest.mark.parametrize(("feedback", "suggested"), [(2.0, 1.0), (0.75, 0.6), (1.0, 0.0)])
def test_the_suggested_margin_is_not_trusted(monkeypatch, feedback, suggested):
    monkeypatch.setattr("verify._check.arithmetic.implicit.eigvalsh", lambda *matrices: [suggested])
    with pytest.raises(Rejected, match="not proved well-posed"):
        WellPosed(layer([RELU], [[feedback]]))


def test_a_margin_of_zero_bounds_no_error(monkeypatch):
    monkeypatch.setattr("verify._check.arithmetic.implicit.eigvalsh", lambda *matrices: [0.0])
    with pytest.raises(Rejected, match="not proved well-posed"):
        WellPosed(layer([RELU], [[0.5]]))


@pytest.mark.parametrize("feedback", [[[0, 0], [0, 0]], [[0.875, 0], [0, 0]], [[0.5, 3], [-0.125, 0.5]]])
def test_the_solution_lies_within_the_distance_of_any_guess(feedback):
    """Every neuron is on its linear piece, so the solution is known exactly."""
    node, offsets = layer([RELU, Clamp(-99, 99)], feedback, [0.25, 4.0]), balls([1.0, 2])
    with ctx.workprec(PRECISE):
        posed, solution = WellPosed(node), inverse(np.eye(2) - feedback, "") @ offsets
        for error in balls([[1.0, 0], [0, 1], [1, -1]]):
            residual = posed.feedback @ (solution - error) + offsets - (solution - error)
            assert all(map(arb.overlaps, posed.distance(residual), error))
            assert all(map(arb.overlaps, posed.residual_gains() @ residual, error))
        assert all(map(arb.contains, posed.solution(offsets + arb(0, 0.5)), solution * 1.25))


def test_a_distance_is_rounded_outwards():
    posed, residual = WellPosed(layer([RELU], [[0.3]], 0.7)), balls([1.0])
    with ctx.workprec(4):
        coarse = posed.distance(residual)
    assert coarse[0].contains(posed.distance(residual)[0])


def test_the_guess_at_a_solution_is_not_trusted(monkeypatch):
    monkeypatch.setattr(WellPosed, "_guess", lambda self, offsets: balls([7.0]))
    assert WellPosed(layer([RELU], [[0.5]])).solution(balls([1.0]))[0].contains(2)


INDEFINITE = [
    [[0]],
    [[arb(1, 1.5)]],
    [[1, 1], [1, 1]],
    [[1, 0], [0, -1]],
    [[1, -2], [-2, 1]],
    [[1, 0], [0, arb(1, 1.5)]],
    [[1, arb(0, 1.5)], [arb(0, 1.5), 1]],
    [[1, 0], [0, arb(np.nan)]],
]


@pytest.mark.parametrize("matrix", INDEFINITE, ids=str)
def test_definiteness_must_hold_for_the_whole_ball(matrix):
    assert not is_positive_definite(balls(np.array(matrix, dtype=object)))


@pytest.mark.parametrize("matrix", INDEFINITE[2:], ids=str)
@pytest.mark.parametrize("factor", [np.zeros((2, 2)), 9 * np.eye(2)])
def test_the_suggested_factor_is_not_trusted(monkeypatch, matrix, factor):
    monkeypatch.setattr(matrices, "_suggest_factor", lambda matrix: (np.ones(2), factor))
    assert not is_positive_definite(balls(np.array(matrix, dtype=object)))


@pytest.mark.parametrize(
    "matrix", [np.zeros((0, 0)), [[1e-300]], [[1e-200, 0.999], [0.999, 1e200]], 0.1 * np.eye(3) + 1]
)
def test_a_definite_matrix_passes_at_any_scale(matrix):
    assert is_positive_definite(balls(matrix))


def test_a_norm_is_bounded_above():
    assert 5 <= norm(np.array([arb(-2, 1), arb(4)])) < 5.001
    with ctx.workprec(PRECISE):
        root = arb(2).sqrt()
    assert norm(balls([1.0, 1.0])) >= root


@pytest.mark.parametrize("width", [3, 6], ids=["sparse", "dense"])
def test_repeated_terms_of_an_affine_node_add_up_exactly(width):
    rows, sources = np.repeat([0, 1], width), np.arange(2 * width) % 2
    node = Affine(rows, sources, np.r_[1e20, 1, 1, [0] * (2 * width - 4), 6], np.ones(2), np.array([1.0, 2]))
    with ctx.workprec(PRECISE):
        assert (linear_part(node, balls(np.eye(2))) == [[arb(1e20) + 1, 1], [0, 3]]).all()
