"""What a tube is asked: its limits, the boxes that it avoids, and the proved cells that it must lie in."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from graphs import Tape, scaling
from zonotopes import follow

from torch_sa._graph.elementary import Log
from torch_sa._polynomial import balls
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import values_program
from verify._check.engine.reach.limits import BROKEN, HOLDS, UNKNOWN, Limits
from verify._check.engine.reach.terminal import OPEN, PAVING, PROVED
from verify._check.sets.admissible import AdmissibleSet, AdmissibleStarts
from verify._check.sets.frame import Frame, linear_map
from verify._check.sets.terminal import Polytope, packed
from verify._model.loop import ClosedLoop

NONE, ANY = np.zeros((0, 2)), (-math.inf, math.inf, 0, math.inf)


def limits_of(n, quantities=(), boxes=(), probes=False):
    return Limits(len(quantities), np.array(quantities, float), n, len(boxes), np.array(boxes, float), probes)


def doubling(*quantities):
    return values_program(ClosedLoop.of(scaling(2.0)), None, 0, quantities)


def outcomes(found):
    return list(zip(found.verdicts, found.steps, strict=True))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_is_kept_in_doubt_or_broken(sign, effort):
    cells = np.sort(sign * np.array([[0.1, 0.24], [0.2, 0.26], [0.26, 0.4], [1.1, 2], [0.25, 0.25]]))
    found = follow(doubling(), cells, 2, limits=limits_of(1, [(-1, 1, 0, math.inf)]))
    assert outcomes(found) == [(HOLDS, 2), (UNKNOWN, 2), (BROKEN, 2), (BROKEN, 0), (UNKNOWN, 2)]


def test_a_limit_is_closed(effort):
    cells = [[-1, 1], [1, 2], [-2, -1], [1, 1]]
    found = follow(doubling(), cells, 0, limits=limits_of(1, [(-1, 1, 0, 0)]))
    assert found.verdicts == [HOLDS, UNKNOWN, UNKNOWN, HOLDS]


def test_a_limit_counts_from_its_first_step_to_its_last(effort):
    for first, last, outcome in (1, 2, (BROKEN, 1)), (2, 2, (HOLDS, 4)), (2, 3, (BROKEN, 3)):
        assert outcomes(follow(doubling(), [1, 1], 4, limits=limits_of(1, [(3, 5, first, last)]))) == [outcome]


def test_a_quantity_is_limited_and_must_be_defined(effort):
    tape = Tape(1)
    program = doubling(tape.graph(tape.apply(Log(), 0)), Tape(1).graph(0))
    limits = limits_of(1, [ANY, (-math.inf, 1, 0, 9), (-9, 2.5, 0, 9)])
    found = follow(program, [[0.5, 1.2], [1, 1.4], [1.4, 2], [-0.1, 0.5], [1.3, 1.3]], 1, limits=limits)
    assert found.verdicts == [HOLDS, UNKNOWN, BROKEN, UNKNOWN, BROKEN]


def test_a_box_to_avoid_is_closed_and_needs_every_side(effort):
    program, limits = (
        values_program(ClosedLoop.of(scaling(1, 1)), None),
        limits_of(2, boxes=[[7, 8, 7, 8], [0, 1, 2, 3]]),
    )
    sides = [
        ([1.1, 2], [2, 3], HOLDS),
        ([0, 1], [1, 1.9], HOLDS),
        ([-1, -0.1], [2, 3], HOLDS),
        ([1, 2], [2, 3], UNKNOWN),
        ([0, 1], [1, 2], UNKNOWN),
        ([-0.1, 1], [2, 3], UNKNOWN),
        ([0, 1], [2, 3.1], UNKNOWN),
        ([0, 1], [2, 3], BROKEN),
        ([7, 7], [8, 8], BROKEN),
    ]
    found = follow(program, [np.c_[x, y] for x, y, _ in sides], 0, limits=limits)
    assert found.verdicts == [verdict for _, _, verdict in sides]


def test_a_probe_goes_on_through_doubt_and_proves_nothing(effort):
    found = follow(doubling(), [[0.9, 1.1], [0, 0.1]], 2, limits=limits_of(1, [(-1, 1, 0, 9)], probes=True))
    assert outcomes(found) == [(BROKEN, 1), (UNKNOWN, 2)]


def thrown_ball():
    """From (0, v) the height is 0 again after the step if v is 1, and 1/4 half way."""
    rates, height = Tape(2), Tape(2)
    model = ClosedLoop(2, 2, NONE, NONE, (), Tape(2).graph(), rates.graph(1, rates.sum(bias=-2.0)), 1.0)
    return values_program(model, None, 4, [height.graph(height.sum((10.0, 0)))])


@pytest.mark.parametrize(
    ("limits", "verdict"),
    [
        (limits_of(2, [(-1, 0.5, 0, 1)]), HOLDS),
        (limits_of(2, [(-1, 0.249, 0, 1)]), UNKNOWN),
        (limits_of(2, [(-1, 0.2, 0, 1)], probes=True), BROKEN),
        (limits_of(2, [(-1, 0.251, 0, 1)], probes=True), UNKNOWN),
        (limits_of(2, [(-1, 0.2, 0, 0)], probes=True), UNKNOWN),
        (limits_of(2, [(-1, 0.2, 1, 2)]), HOLDS),
        (limits_of(2, [(-1, 0.2, 0, 0)]), HOLDS),
        (limits_of(2, [ANY, ANY, (-9, 2.49, 0, 1)]), UNKNOWN),
        (limits_of(2, [ANY, ANY, (-9, 5, 0, 1)]), HOLDS),
        (limits_of(2, boxes=[[0.1, 0.11, 0.7, 0.8]]), UNKNOWN),
    ],
)
def test_limits_hold_between_the_steps(limits, verdict, effort):
    assert follow(thrown_ball(), [[0, 1], [0, 1]], 1, limits=limits).verdicts == [verdict]


def test_limits_between_the_steps_count_from_the_present_one(effort):
    """The height is 0 at the first step, and -2 at the second."""
    for last, outcome in (1, (HOLDS, 2)), (2, (UNKNOWN, 2)):
        limits = limits_of(2, [(-0.5, 9, 1, last)])
        assert outcomes(follow(thrown_ball(), [[0, 1], [0, 1]], 2, limits=limits)) == [outcome]


def test_a_probe_between_the_steps_reads_each_state_in_its_place(effort):
    rates = Tape(3)
    model = ClosedLoop(3, 3, NONE, NONE, (), Tape(3).graph(), rates.graph(*[rates.sum()] * 3), 1.0)
    limits = limits_of(3, [(k - 0.1, k + 0.1, 0, 9) for k in range(3)], probes=True)
    assert follow(values_program(model, None, 1), [range(3)] * 2, 1, limits=limits).verdicts == [UNKNOWN]


def test_each_step_has_its_own_disturbances_and_the_last_go_on(effort):
    tape = Tape(3)
    graph = tape.graph(tape.sum((1.0, 0), (1.0, 1), (10.0, 2)))
    program = values_program(ClosedLoop(1, 1, NONE, np.zeros((2, 2)), ("v", "w"), graph), None)
    found = follow(program, [0, 0], 3, disturbances=[[[1, 2], [0, 0]], [[0, 0], [-1, 3]]], rows=4)
    np.testing.assert_allclose(found.tube[:, 0], [[0, 0], [1, 2], [-9, 32], [-19, 62]], atol=1e-9)


def test_the_tube_holds_the_proved_cells_and_its_last_row_all_later_steps(effort):
    program, limits = values_program(ClosedLoop.of(scaling(2.0, -1.0)), None), limits_of(2, [(-9, 20, 0, 9)])
    cells = [[[1, 1], [2, 1]], [[6, 7], [6, 7]], [[-1, 2], [0, 2]]]
    found = follow(program, cells, 3, rows=3, limits=limits)
    assert found.verdicts == [HOLDS, BROKEN, HOLDS]
    np.testing.assert_allclose(found.tube, [[[-1, 2], [1, 2]], [[-2, 4], [-2, -1]], [[-8, 16], [-2, 2]]], atol=1e-9)


def test_a_cell_without_its_steps_has_no_verdict(effort):
    for budget, done in ((7, 0), 2), ((6, 0), 2), ((5, 0), 1), ((99, 1), 0):
        assert follow(doubling(), [[0, 1]] * 3, 3, budget=budget).verdicts == [HOLDS] * done


def paving(frame, box, tree):
    """The tree is PROVED, OPEN or (axis, cut, lower tree, upper tree)."""
    nodes, records, cuts = [tree], [], []
    for node in nodes:
        is_cut = isinstance(node, tuple)
        records += [len(nodes), node[0]] if is_cut else [node, 0]
        cuts.append(float(node[1]) if is_cut else 0.0)
        nodes += node[2:] if is_cut else ()
    encoding = PAVING, Polytope(frame.exit, np.array(box, float)), np.array(records), np.array(cuts)
    return SimpleNamespace(encoded=lambda: encoding)


def pavings_of(*trees):
    return packed([paving(*tree) for tree in trees], len(trees[0][1]))


def random_tree(rng, box, depth, proved):
    if not depth or rng.random() < 0.1:
        if rng.random() < 0.15:
            return OPEN
        proved[tuple(slice(*side) for side in box)] = True
        return PROVED
    axis = int(np.argmax(np.ptp(box, axis=1) + rng.random(2)))
    halves, cut = [box.copy(), box.copy()], box[axis].sum() // 2
    halves[0][axis, 1] = halves[1][axis, 0] = cut
    return axis, cut, *(random_tree(rng, half, depth - 1, proved) for half in halves)


def test_a_box_is_covered_just_if_all_its_points_lie_in_proved_cells(effort):
    rng, program, box = (
        np.random.default_rng(0),
        values_program(ClosedLoop.of(scaling(1, 1)), None),
        np.array([[0, 8]] * 2),
    )
    for _ in range(3 * effort):
        proved = np.zeros((8, 8), dtype=bool)
        pavings = pavings_of((Frame.identity(2, 0), box, random_tree(rng, box, 5, proved)))
        low = rng.integers(-1, 16, (40, 2)) / 2
        high = low + rng.integers(1, 6, (40, 2)) / 2
        padded = np.pad(proved, 3)
        expected = [
            padded[tuple(slice(math.floor(a) + 3, math.ceil(b) + 3) for a, b in zip(*cell, strict=True))].all()
            for cell in zip(low, high, strict=True)
        ]
        found = follow(program, np.stack([low, high], axis=1), 0, terminals=pavings)
        assert (np.array(found.verdicts) == HOLDS).tolist() == expected


def test_a_point_on_a_cut_needs_a_proved_cell(effort):
    for tree, verdict in ((0, 0.5, OPEN, OPEN), UNKNOWN), ((0, 0.5, PROVED, OPEN), HOLDS):
        pavings = pavings_of((Frame.identity(1, 0), [[0, 1]], tree))
        assert follow(doubling(), [0.5, 0.5], 0, terminals=pavings).verdicts == [verdict]


def test_a_domain_is_covered_just_if_every_branch_is_proved(effort):
    for lacking in range(9):
        leaves = [OPEN if k == lacking else PROVED for k in range(8)]
        a, b, c, d = ((0, k + 1, *leaves[k : k + 2]) for k in range(0, 8, 2))
        pavings = pavings_of((Frame.identity(1, 0), [[0, 8]], (0, 4, (0, 2, a, b), (0, 6, c, d))))
        assert (follow(doubling(), [0, 8], 0, domains=pavings).verdicts == [HOLDS]) == (lacking == 8)


@pytest.mark.parametrize("side", [2, 3])
def test_a_tree_too_deep_to_search_covers_nothing(side, effort):
    tree = OPEN
    for _ in range(600):
        tree = (0, 0.5, tree, PROVED) if side == 2 else (0, 0.5, PROVED, tree)
    pavings = pavings_of((Frame.identity(1, 0), [[0, 1]], tree))
    assert follow(doubling(), [0.4, 0.6], 0, terminals=pavings).verdicts == [UNKNOWN]


def test_a_paving_is_tested_in_its_own_frame_with_the_parameters(effort):
    """The second paving is |x - 3 - p| <= 0.2 and |y - x + 3 + p| <= 0.1, for p from 0 to 1."""
    program = values_program(ClosedLoop(2, 2, np.array([[0.0, 1]]), NONE, ("p",), Tape(3).graph(0, 1)), None)
    frame = Frame(np.array([3.0, 0]), np.array([[2.0, 0, 1], [2, 1, 0]]))
    box = [[-0.1, 0.1], [-0.1, 0.1], [0, 1]]
    pavings = pavings_of((Frame.identity(2, 1), box, PROVED), (frame, box, PROVED))
    inside = np.array([[-0.09, -0.09, 0], [0.09, 0.09, 1]])
    beyond = [inside + 0.02 * sign * np.eye(3)[axis] for axis in range(3) for sign in (-1, 1)]
    found = follow(program, [inside, *beyond], 0, frame=frame, terminals=pavings)
    assert found.verdicts == [HOLDS] + [UNKNOWN] * 6
    assert found.terminals[0] == 1


def test_a_tube_must_stay_in_a_domain_until_it_reaches_a_terminal_set_in_time(effort):
    program, frame = values_program(ClosedLoop.of(scaling(0.5)), None), Frame.identity(1, 0)
    domains = (frame, [[-9, 0]], PROVED), (frame, [[0, 9]], (0, 3, PROVED, (0, 4, OPEN, PROVED)))
    options = {"terminals": pavings_of((frame, [[-1, 1]], PROVED)), "domains": pavings_of(*domains)}
    found = follow(
        program, [[0.1, 0.2], [4.1, 5], [6.5, 7], [-5, -4.1], [8.5, 8.9], [9.5, 9.6]], 1, latest=3, **options
    )
    assert outcomes(found) == [(HOLDS, 1), (HOLDS, 3), (UNKNOWN, 1), (HOLDS, 3), (UNKNOWN, 3), (UNKNOWN, 0)]


def polytope(rows, limits):
    rows = balls(np.array(rows, float))
    return Polytope(linear_map(rows[:, 0], rows[:, 1:]), np.array(limits, float))


@pytest.mark.parametrize("narrowed", [None, *((row, end) for row in range(12) for end in range(2))])
def test_a_polytope_holds_a_zonotope_just_if_each_of_its_rows_does(narrowed, effort):
    """The zonotope is thin and slanted, so the box about it is not held. There are more rows than spare slots."""
    program = values_program(ClosedLoop.of(scaling(1, 1)), None)
    frame, angles = Frame(np.array([1.0, 2]), np.array([[1, 0.01], [1, -0.01]])), np.arange(12) * np.pi / 12
    normals = np.c_[np.cos(angles), np.sin(angles)]
    limits = (3 + normals @ frame.origin)[:, None] + (np.abs(normals @ frame.matrix).sum(axis=1)[:, None] + 1e-9) * [
        -1,
        1,
    ]
    if narrowed:
        limits[narrowed] += 2e-9 * (1 - 2 * narrowed[1])
    elsewhere = paving(frame, [[5, 6]] * 2, (0, 5.5, PROVED, OPEN))
    terminals = packed([elsewhere, elsewhere, polytope(np.c_[np.full(12, 3), normals], limits)], 2)
    found = follow(program, [[-1, -1], [1, 1]], 0, frame=frame, terminals=terminals)
    assert (found.verdicts, found.terminals) == (([UNKNOWN], [-1]) if narrowed else ([HOLDS], [2]))
    assert terminals.n_rows == 16


def admissible(parameters, limits):
    """Two outputs of two powers of (x1 - 1 - p, x2)."""
    shift = polytope([[-1, 1, 0, -1], [0, 0, 1, 0], [0, 0, 0, 1]], []).linear_map
    powers = np.array([[[1, 0], [0, 1]], [[0, 2], [-1, 0.5]]])
    return AdmissibleStarts(np.array([parameters], float), shift, np.array([[1.0, -1], [0, 3]]), powers, limits)


def held_by(pieces, cell, frame=None):
    program = values_program(ClosedLoop(2, 2, np.array([[0.0, 2]]), NONE, ("p",), Tape(3).graph(0, 1)), None)
    frame = frame or Frame(np.array([1.0, 0]), np.eye(2, 3) + np.eye(2, 3, 2))
    terminals = packed([polytope([[0, 0, 1, 0]], [[8, 9]]), AdmissibleSet(pieces)], 3)
    return follow(program, cell, 0, frame=frame, terminals=terminals).terminals == [1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("narrowed", [None, (0, 0), (0, 1), (1, 0), (1, 1)])
def test_an_admissible_set_holds_a_zonotope_just_if_each_output_of_each_power_does(narrowed, sign, effort):
    """The shifted states are (t + s / 8, t), so the first output of the first power is far less than on their box."""
    frame, limits = Frame(np.array([1.0, 0]), np.array([[1, 0.125, 1], [1, 0, 0]])), np.array([[1, 48], [41, 27]]) / 8
    if narrowed:
        limits[narrowed] -= 2e-9
    cell = np.sort([[sign, 0, 0], [2 * sign, sign, 2]], axis=0)
    assert held_by([admissible((0, 2), limits + 1e-9)], cell, frame) == (narrowed is None)


@pytest.mark.parametrize(
    ("side", "needed"),
    [((0, 0.5), [0]), ((0, 1), [0]), ((1, 2), [1]), ((1.5, 2), [1]), ((1, 1), [0, 1]), ((0.9, 1.1), [0, 1])],
)
def test_an_admissible_set_asks_each_piece_that_the_parameters_need(side, needed, effort):
    for empty in range(2):
        pieces = [admissible((k, k + 1), np.full((2, 2), -1.0 if k == empty else 1.0)) for k in range(2)]
        assert held_by(pieces, [[0, 0, side[0]], [0, 0, side[1]]]) == (empty not in needed)


def test_only_a_row_that_copies_a_value_is_exact_on_its_limits(effort):
    program = values_program(ClosedLoop(1, 1, np.array([[0.0, 1]]), NONE, ("p",), Tape(2).graph(0)), None)
    rows = {(0, 0, 1): HOLDS, (0, 1, 0): HOLDS, (1e-30, 0, 1): UNKNOWN, (0, 1e-30, 1): UNKNOWN, (0, 2, 0): UNKNOWN}
    for row, verdict in rows.items():
        terminals = packed([polytope([row], [[0.25, 0.5]])], 2)
        assert follow(program, [[0.25, 0.25], [0.5, 0.5]], 0, terminals=terminals).verdicts == [verdict]


def test_a_set_of_another_width_is_refused():
    with pytest.raises(Rejected, match="does not fit"):
        packed([polytope([[0, 1, 1]], [[0, 1]])], 3)


def test_the_search_of_a_tree_has_room_for_all_that_it_puts_off(effort):
    tree = PROVED
    for _ in range(300):
        tree = (0, 0.58, tree, PROVED)
    terminals = pavings_of((Frame.identity(1, 0), [[0, 1]], (0, 0.55, PROVED, tree)))
    assert follow(doubling(), [0.4, 0.6], 0, terminals=terminals).verdicts == [UNKNOWN]


def test_a_side_is_blamed_for_the_errors_that_its_own_errors_cause():
    """The first side is gone after one step, but its error is squared again and again. The second only adds its own."""
    tape = Tape(3)
    first, second, third = (tape.times(k, k) for k in range(3))
    graph = tape.graph(tape.sum((0.0, 0)), tape.sum((1.0, 1)), tape.sum((2.0, first), (0.1, second), (1.0, third)))
    found = follow(values_program(ClosedLoop.of(graph), None), [[-1, -1, 0], [1, 1, 0]], 5)
    assert found.influence[0, 0] > 5 * found.influence[0, 1] > 0
