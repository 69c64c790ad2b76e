"""Whole programs hold the trajectories of loops whose solutions are known, at no tolerance."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from flint import arb, ctx
from graphs import RELU, Tape, precise_tape, scaling
from loops import Gated
from torch import nn
from zonotopes import EXACT, assert_encloses, at_most, follow, in_cube, points_of, symbols_at

from torch_sa import REN, SASoftplus
from torch_sa._graph.elementary import Exp, Log, Reciprocal, Sin, Sqrt
from torch_sa._graph.jumps import Step
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import balls
from verify import Plant
from verify._check.arithmetic.fixed_point import _tape
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import Accuracy, cone_program, contraction_program, values_program
from verify._check.engine.reach.limits import HOLDS, UNKNOWN
from verify._check.engine.relaxations.scalar import LINE_WORK
from verify._check.loop import ShiftedLoop
from verify._check.sets.frame import Frame
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._simulation.equilibrium import nearest_equilibrium

NONE = np.zeros((0, 2))


class Loop:
    """A model, and its exact step from (states, parameters, disturbances)."""

    def __init__(self, model, step=None, substeps=0):
        self.model, self.substeps = model, substeps
        self._step = step or (lambda *inputs: precise_tape(model.graph, np.array(inputs))[model.graph.outputs])

    def after(self, states, parameters, signal):
        with ctx.workprec(400):
            for disturbances in signal:
                states = np.array(self._step(*states, *parameters, *balls(disturbances)))
        return states

    def signal(self, rng, steps):
        low, high = self.model.disturbances.T
        return np.where(rng.random((steps, len(low))) < rng.choice([0, 0.5, 1]), low, high)

    def run(self, program, sides, steps, **options):
        cell = np.r_[sides, self.model.parameters].T
        found = follow(program, cell, steps, disturbances=self.model.disturbances, **options)
        assert found.verdicts == [HOLDS]
        return cell, found.tape


def uncertain_loop():
    """Every kind of node, a parameter and a disturbance. The origin stays put."""
    tape = Tape(4)
    x, v, p, w = range(4)
    first, second = tape.sum((0.8, x), (-0.5, v)), tape.sum((0.3, x), (1.0, tape.times(w, v)))
    y, z = tape.solve([Tanh(), RELU], [[0.1, -0.3], [0.25, 0.1]], [first, second])
    a, b = tape.solve([LeakyReLU(0.2), Tanh()], [[0, 0], [0.4, 0]], [y, v])
    force = tape.times(tape.apply(Sin(), tape.times(p, x)), tape.apply(Exp(), tape.sum((0.3, v), (1.0, w))))
    rise = tape.sum((0.5, x), (0.3, z), (0.2, a), (0.3, tape.times(x, v)), divisor=1.1)
    fall = tape.sum((-0.4, force), (0.4, tape.apply(Clamp(-0.1, 0.2), b)), (0.2, tape.times(v, v)))
    return Loop(ClosedLoop(2, 2, np.array([[0.9, 1.0]]), np.array([[-0.05, 0.1]]), ("p", "w"), tape.graph(rise, fall)))


def sampled_loop():
    """dx/dt = p x + (u + w x0), with u = -2 tanh(x0) + m held, and a controller whose state m remembers x0 / 4."""
    tape, rates = Tape(4), Tape(3)
    x, m, p, w = range(4)
    held = tape.sum((-2.0, tape.apply(Tanh(), x)), (1.0, m), (1.0, tape.times(w, x)))
    graph, rate = tape.graph(tape.sum((0.25, x)), held, p), rates.sum((1.0, rates.times(2, 0)), (1.0, 1))

    def step(x, m, p, w):
        growth = (p * 0.25).exp()
        return growth * x + (growth - 1) / p * (m - 2 * x.tanh() + w * x), x / 4

    limits = np.array([[0.5, 0.55]]), np.array([[-0.02, 0.01]])
    return Loop(ClosedLoop(2, 1, *limits, ("p", "w"), graph, rates.graph(rate), 0.25), step, 2)


def flow(n, rates, solution, dt, substeps):
    """A plant in continuous time that holds no input."""
    tape = Tape(n)
    return Loop(ClosedLoop(n, n, NONE, NONE, (), Tape(n).graph(), tape.graph(*rates(tape)), dt), solution, substeps)


def rotation(dt, substeps):
    cos, sin = (lambda: arb(dt).cos()), (lambda: arb(dt).sin())
    solution = lambda x, y: (cos() * x + sin() * y, cos() * y - sin() * x)  # noqa: E731
    return flow(2, lambda tape: (1, tape.sum((-1.0, 0))), solution, dt, substeps)


def riccati(dt, substeps):
    """dx/dt = x^2."""
    return flow(1, lambda tape: [tape.times(0, 0)], lambda x: [x / (1 - x * dt)], dt, substeps)


def falling_body():
    """The path is a parabola, so the odd symbols cancel exactly."""
    solution = lambda x, v: (x + v * 0.5 + arb(0.1) / 8, v + arb(0.1) / 2)  # noqa: E731
    return flow(2, lambda tape: (1, tape.sum(bias=0.1)), solution, 0.5, 1)


LOOPS = {
    "uncertain": uncertain_loop,
    "sampled": sampled_loop,
    "rotation": lambda: rotation(0.5, 2),
    "riccati": lambda: riccati(0.25, 1),
    "falling body": falling_body,
}


def cells(rng, n, effort):
    yield np.sort(rng.normal(size=(n, 2)) * 0.3)
    yield np.repeat(rng.uniform(0.3, 0.6, (n, 1)), 2, axis=1)
    for size in (1e-3, 1e-12, 1e-40)[: effort - 1]:
        yield rng.normal(size=(n, 1)) * max(size, 0.3 * (size > 1e-20)) + [-size, size]


@pytest.mark.parametrize("name", LOOPS)
def test_the_values_hold_every_trajectory(name, effort):
    rng, loop = np.random.default_rng(0), LOOPS[name]()
    n, program = loop.model.n_states, values_program(loop.model, np.zeros(loop.model.n_states), loop.substeps)
    for sides in cells(rng, n, effort):
        for steps in (1, 4)[: 1 + (effort > 1)]:
            cell, tape = loop.run(program, sides, steps, generators=4)
            points = points_of(cell, in_cube(rng, program.width, 4))
            later = [loop.after(point[:n], point[n:], loop.signal(rng, steps)) for point in points]
            assert_encloses(tape, range(n), symbols_at(program, cell, points), np.array(later))
            assert tape.radius[:n].max() < 2 * np.ptp(sides, axis=1).max() + 0.25


@pytest.mark.parametrize("leap", [0.0, 1.0])
@pytest.mark.parametrize("name", LOOPS)
def test_an_ellipsoid_and_leaps_hold_every_trajectory(name, leap):
    rng, loop = np.random.default_rng(0), LOOPS[name]()
    n, program = loop.model.n_states, values_program(loop.model, np.zeros(loop.model.n_states), loop.substeps)
    for sides in cells(rng, n, 4):
        cell, tape = loop.run(program, sides / 4, 6, generators=3, ellipsoid=True, leap=leap)
        points = points_of(cell, in_cube(rng, program.width, 4))
        later = [loop.after(point[:n], point[n:], loop.signal(rng, 6)) for point in points]
        assert_encloses(tape, range(n), symbols_at(program, cell, points), np.array(later))


@pytest.mark.parametrize("name", LOOPS)
def test_the_contraction_program_holds_the_difference_of_any_two_trajectories(name, effort):
    rng, loop = np.random.default_rng(1), LOOPS[name]()
    n, program = loop.model.n_states, contraction_program(loop.model, np.zeros(loop.model.n_states), loop.substeps)
    sides, steps = np.sort(rng.normal(size=(n, 2)) * 0.2), 1 + effort // 2
    cell, tape = loop.run(program, np.r_[sides, [[-1, 1]] * n], steps)
    starts, ends = [], []
    for point in points_of(cell, in_cube(rng, program.width, 6)):
        states, parameters, signal = point[:n], point[2 * n :], loop.signal(rng, steps)
        with ctx.workprec(EXACT):
            other = states + (points_of(sides.T, rng.uniform(-1, 1, n)) - states) * rng.choice([1, 2.0**-20]).item()
            size = max(abs(states - other))
            first, second = (loop.after(start, parameters, signal) for start in (states, other))
            starts.append(np.r_[states, (states - other) / size * (1 - 2.0**-50), parameters])
            ends.append(np.r_[first, (first - second) / size * (1 - 2.0**-50)])
    assert_encloses(tape, range(2 * n), symbols_at(program, cell, np.array(starts)), np.array(ends))
    assert tape.radius[n : 2 * n].max() < 3


def tapes_at_rest(model):
    """Every slot at the origin, for all uncertain values."""
    uncertain = [arb(low).union(arb(high)) for low, high in np.r_[model.parameters, model.disturbances].tolist()]
    tape = precise_tape(model.graph, np.array([*balls(np.zeros(model.n_states)), *uncertain]))
    held = tape[model.graph.outputs[model.n_states - model.n_plant_states :]]
    return [tape, *(precise_tape(rates, np.r_[tape[: model.n_plant_states], held]) for rates in model.graphs[1:])]


@pytest.mark.parametrize("scale", [0.3, 1e-3])
@pytest.mark.parametrize("name", ["uncertain", "sampled", "rotation", "riccati"])
def test_a_cone_holds_every_multiple_of_its_directions(name, scale, effort):
    rng, loop = np.random.default_rng(2), LOOPS[name]()
    n, program = loop.model.n_states, cone_program(loop.model, tapes_at_rest(loop.model), scale, loop.substeps)
    for sides in [[[1, 1], [-1, 1]], [[-1, -0.9], [-0.2, -0.1]], [[-1, 1], [1, 1]]][: 1 + effort]:
        steps = 1 + effort // 2
        cell, tape = loop.run(program, np.array(sides[:n], dtype=float), steps)
        points, later = np.repeat(points_of(cell, in_cube(rng, program.width, 2)), 2, axis=0), []
        for point, t in zip(points, [scale, scale * 1e-9] * len(points), strict=False):
            with ctx.workprec(EXACT):
                later.append(loop.after(point[:n] * t, point[n:], loop.signal(rng, steps)) / t)
        assert_encloses(tape, range(n), symbols_at(program, cell, points), np.array(later))
        assert tape.radius[:n].max() < 3


@pytest.mark.parametrize(
    ("function", "centre"),
    [
        (LeakyReLU(-0.3), 0.0),
        (LeakyReLU(0.1), 0.2),
        (Clamp(-0.3, 1.1), 1.1),
        (Clamp(-0.3, 1.1), -0.5),
        (Tanh(), 0.7),
        (Exp(), 0.0),
        (Log(), 1.2),
        (Step(), 1.2),
    ],
    ids=str,
)
def test_a_cone_through_one_neuron(function, centre, effort):
    tape = Tape(1)
    graph = tape.graph(tape.apply(function, 0))
    program = cone_program(ClosedLoop.of(graph), [precise_tape(graph, [centre])], 0.5)
    for cell in np.array([[-1, 1], [0, 1], [-1, 0], [0.2, 0.3], [-0.7, -0.1], [-1e-9, 0.9], [-1e-30, 3e-30]])[
        ..., None
    ]:
        found, points = follow(program, cell, 1), np.repeat(points_of(cell, [[-1.0], [0.1], [1.0]]), 2, axis=0)
        with ctx.workprec(400):
            times = balls([[0.5], [1e-9]] * 3)
            chords = (np.vectorize(function.value)(centre + times * points) - function.value(arb(centre))) / times
        assert found.verdicts == [HOLDS]
        assert_encloses(found.tape, [0], symbols_at(program, cell, points), chords)
    for reach in ([-2.5, 1], [1, 1e10]) if centre == 1.2 else ([1, 1e10], [-1e10, -1]):
        assert follow(program, reach, 1).verdicts == [UNKNOWN]


@pytest.mark.parametrize("function", [Step(), Reciprocal(), Sqrt(), Log()], ids=repr)
def test_no_difference_is_bounded_across_a_jump_or_a_pole(function, effort):
    tape = Tape(1)
    program = contraction_program(ClosedLoop.of(tape.graph(tape.apply(function, 0))), None, 0)
    assert follow(program, [[[0.1, -1], [0.2, 1]], [[0, -1], [0.2, 1]]], 1).verdicts == [HOLDS, UNKNOWN]


def test_a_solution_that_escapes_within_the_step_fails(effort):
    program = values_program(riccati(1.0, 2).model, None, 2)
    assert follow(program, [[0.1, 0.2], [0.1, 1.01], [1.01, 1.01]], 1).verdicts == [HOLDS, UNKNOWN, UNKNOWN]


@pytest.mark.parametrize(
    ("loop", "start"), [(rotation(1.0, 4), [0.9, 0.5]), (rotation(1.0, 4), [-0.9, -0.5]), (riccati(0.5, 4), [0.6])]
)
def test_a_swept_tube_holds_the_way_between_the_steps(loop, start, effort):
    n, dt = loop.model.n_states, loop.model.dt
    found = follow(values_program(loop.model, None, loop.substeps), [start, start], 1, rows=2, sweeps=True)
    assert found.verdicts == [HOLDS]
    for time in np.linspace(0, dt, 21).tolist():
        state = (rotation if n == 2 else riccati)(time, 1).after(balls(start), [], [[]])
        assert at_most(found.tube[1, :, 0], state)
        assert at_most(state, found.tube[1, :, 1])


def decay(n, rate):
    return flow(n, lambda tape: [tape.sum((-rate, i)) for i in range(n)], None, 1.0, 1).model


def test_an_integration_whose_remainder_is_never_bounded_fails(effort):
    assert follow(values_program(decay(1, 3.0), None, 1), [1, 1], 1).verdicts == [UNKNOWN]


def test_an_integration_without_room_for_its_symbols_fails(effort):
    program, cell = values_program(decay(5, 0.1), None, 1), [[0] * 5, [1] * 5]
    cramped = replace(program, n_errors=program.n_errors + 24 - program.stride(Accuracy(8)))
    assert [follow(found, cell, 1).verdicts for found in (program, cramped)] == [[HOLDS], [UNKNOWN]]


def test_the_integration_follows_each_slope_of_a_cell_and_its_loose_part(effort):
    """dx/dt = v and dy/dt = x^2, where v is known only to within 1e-7."""
    model = flow(3, lambda tape: (2, tape.times(0, 0), tape.sum()), None, 1.0, 1).model
    program, cell = values_program(model, None, 1), np.array([[0, 0, -1.0], [0, 0, 1.0]])
    tape = follow(program, cell, 1, frame=Frame(np.array([arb(0), arb(0), arb(0, 1e-7)]), np.eye(3))).tape
    with ctx.workprec(EXACT):
        speeds = balls(cell[:, 2]) + balls([-1e-7, 1e-7])
        assert_encloses(tape, range(3), symbols_at(program, cell, balls(cell)), np.c_[speeds, speeds**2 / 3, speeds])


def test_a_cone_through_an_implicit_layer_starts_from_its_neurons_arguments(effort):
    """y = clamp(y / 2 + x) is min(2 x, 1), and x = 1/2 is its kink."""
    tape = Tape(1)
    graph = tape.graph(*tape.solve([Clamp(-1.0, 1.0)], [[0.5]], [0]))
    program = cone_program(ClosedLoop.of(graph), [balls([0.5, 1.0])], 0.01)
    for direction, slope in (1.0, 0.0), (-1.0, -2.0):
        tape = follow(program, [direction] * 2, 1).tape
        assert slope - 1e-9 < tape.low[0] <= slope <= tape.high[0] < slope + 1e-9


def test_an_integration_merges_its_errors_over_runs_of_substeps(effort):
    loop, sides = rotation(2.0, 16 * effort), np.array([[0.9, 1.0], [-0.1, 0.1]])
    program = values_program(loop.model, None, loop.substeps)
    cell, tape = loop.run(program, sides, 1)
    points = points_of(cell, in_cube(np.random.default_rng(0), 2, 4))
    later = [loop.after(point, [], [[]]) for point in points]
    assert_encloses(tape, range(2), symbols_at(program, cell, points), np.array(later))


def test_the_integration_is_of_second_order():
    radii = [follow(values_program(rotation(1.0, k).model, None, k), [[1, 0]] * 2, 1).tape.radius[0] for k in (8, 32)]
    assert radii[1] < radii[0] / 12 < 2e-3


def network(activation, bias=True):
    layers = nn.Linear(2, 4, bias), activation, nn.Linear(4, 3, bias), activation, nn.Linear(3, 1, bias)
    return nn.Sequential(*layers)


CONTROLLERS = {
    "ReLU": lambda: network(nn.ReLU()),
    "kinks at rest": lambda: network(nn.LeakyReLU(-0.4), bias=False),
    "tanh": lambda: network(nn.Tanh()),
    "SASoftplus": lambda: network(SASoftplus()),
    "REN": lambda: REN(2, 1, 3, 1),
    "ReLU REN": lambda: REN(2, 1, 3, 1, nn.ReLU()),
    "gated": Gated,
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_three_steps_of_a_traced_controller_are_enclosed(name):
    torch.manual_seed(2)
    graph = close_loop(CONTROLLERS[name](), Plant.linear([[0.9, 0.4], [-0.3, 0.3]], [0.5, 1.4], -0.6, 0.5)).graph
    rng, n, model = np.random.default_rng(0), graph.n_inputs, ClosedLoop.of(graph)
    shifted, loop = ShiftedLoop(graph, nearest_equilibrium(graph, np.zeros(n))), Loop(model)
    loop._step = lambda *states: _tape(graph, np.array(states))[graph.outputs]
    for scale in None, 0.3, 1e-3:
        program = cone_program(model, [shifted.tape], scale) if scale else values_program(model, shifted.equilibrium)
        origin = shifted.tape[:n] * bool(scale)
        for radius in 1e-3, 0.2:
            cell, tape = loop.run(program, rng.uniform(-1, 1, (n, 1)) + np.array([-radius, radius]), 3)
            points, t = points_of(cell, in_cube(rng, n, 3)), scale * rng.uniform(0.01, 1) if scale else 1.0
            with ctx.workprec(400):
                later = [(loop.after(origin + point * t, [], [[]] * 3) - origin) / t for point in points]
            assert_encloses(tape, range(n), symbols_at(program, cell, points), np.array(later))


def ill_posed():
    tape = Tape(1)
    return tape.graph(*tape.solve([RELU], [[2.0]], [0]))


def not_lipschitz():
    tape = Tape(1)
    return tape.graph(*tape.solve([Exp()], [[0.0]], [0]))


SAMPLED = sampled_loop().model
UNFIT = {
    "too few outputs": (ClosedLoop(2, 2, NONE, NONE, (), Tape(2).graph(0)), 0, (), "do not fit"),
    "too few inputs": (ClosedLoop(1, 1, np.ones((1, 2)), NONE, ("p",), scaling(0.5)), 0, (), "do not fit"),
    "other rates": (replace(SAMPLED, rates=Tape(3).graph(0, 1)), 1, (), "do not fit"),
    "no period": (replace(SAMPLED, dt=None), 1, (), "do not fit"),
    "more plant states than states": (replace(ClosedLoop.of(scaling(0.5)), n_plant_states=2), 0, (), "do not fit"),
    "no substeps": (SAMPLED, 0, (), "power of two"),
    "substeps that do not divide exactly": (SAMPLED, 3, (), "power of two"),
    "a period that underflows": (replace(SAMPLED, dt=5e-324), 2, (), "too short"),
    "a negative period": (replace(SAMPLED, dt=-1.0), 1, (), "too short"),
    "a quantity of too many inputs": (SAMPLED, 1, [Tape(6).graph(5)], "a quantity"),
    "a quantity without a value": (SAMPLED, 1, [Tape(1).graph()], "a quantity"),
    "an ill-posed loop": (ClosedLoop.of(ill_posed()), 0, (), "well-posed"),
    "an ill-posed quantity": (SAMPLED, 1, [ill_posed()], "well-posed"),
    "a layer that is not Lipschitz": (ClosedLoop.of(not_lipschitz()), 0, (), "Lipschitz"),
    "too many states": (ClosedLoop.of(Tape(257).graph(*range(257))), 0, (), "more than 256"),
}


@pytest.mark.parametrize("name", UNFIT)
def test_what_machine_code_would_misread_is_refused(name):
    model, substeps, quantities, fault = UNFIT[name]
    with pytest.raises(Rejected, match=fault):
        values_program(model, None, substeps, quantities)


def test_a_machine_has_the_room_that_the_kernels_write_to():
    tape, m = Tape(10), 40
    graph = tape.graph(tape.solve([RELU] * m, np.full((m, m), 0.01), [0] * m)[0])
    program = values_program(ClosedLoop(1, 1, np.zeros((9, 2)), NONE, tuple("abcdefghi"), graph), None)
    assert len(program.machine(np.eye(1), Accuracy(0)).tape.work) >= LINE_WORK + 5 * m + 2 * m * m
    assert program.stride(Accuracy(2000)) >= 10 + 2000 + m
    assert program.n_slots - program.layout.spare >= 10
    for generators in 0, 2000:
        small = values_program(ClosedLoop.of(scaling(0.5)), None).machine(np.eye(1), Accuracy(generators)).tape
        assert len(small.places) >= max(small.stride, 257)
        assert len(small.work) > 2 * small.stride


@pytest.mark.parametrize("generators", [-1, 4097])
def test_a_number_of_generators_out_of_range_is_refused(generators):
    with pytest.raises(Rejected, match="number of generators"):
        values_program(SAMPLED, None, 1).machine(np.eye(2), Accuracy(generators))


def test_many_steps_with_hardly_any_generators(effort):
    loop = riccati(1 / 64, 1)
    program = values_program(loop.model, None, 1)
    for generators in 0, 1:
        cell, tape = loop.run(program, np.array([[0.4, 0.5]]), 8 * effort, generators=generators)
        later = [loop.after(point, [], [[]] * 8 * effort) for point in balls(cell)]
        assert_encloses(tape, [0], symbols_at(program, cell, balls(cell)), np.array(later))
