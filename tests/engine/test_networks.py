"""Networks as one instruction, and sums folded into their readers, against exact arithmetic."""

from unittest import mock

import numpy as np
import pytest
from flint import ctx
from graphs import RELU, Tape, precise_tape
from zonotopes import (
    EXACT,
    above,
    assert_encloses,
    at_most,
    below,
    follow,
    in_cube,
    random_forms,
    run_segment,
    write_forms,
)

from torch_sa._graph.elementary import Log, Sin, Sqrt
from torch_sa._graph.nodes import Activation, Affine, Builder, Product
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import Tanh
from torch_sa._polynomial import balls
from verify._check.certificate import Rejected
from verify._check.engine.lowering import assembly, schedule
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.zonotope import hidden, network, neuron, running
from verify._check.engine.zonotope.tape import SYMBOLS
from verify._model.loop import ClosedLoop

LINEAR = LeakyReLU(1.0)


class Net(Builder):
    def __init__(self, n, seed=0):
        super().__init__(n)
        self.rng = np.random.default_rng(seed)

    def sums(self, sources, count, gain=1.0, bias=0.3):
        weights = gain * self.rng.normal(size=(count, len(sources))) / np.sqrt(len(sources))
        return self.add(Affine.dense(weights, sources, bias * self.rng.normal(size=count)))

    def layer(self, sources, count, function=RELU, **options):
        return self.add(Activation(function, self.sums(sources, count, **options)))

    def loop(self, outputs):
        return self.finish(np.resize(outputs, len(self.inputs)))


def chain(n, widths, n_outputs, function, seed=0, bias=0.3):
    net = Net(n, seed)
    slots = net.inputs
    for width in widths:
        slots = net.layer(slots, width, function, bias=bias)
    return net.loop(net.sums(slots, n_outputs, bias=bias))


def by_matrices(n, function, *matrices):
    net = Net(n)
    slots = net.inputs
    for matrix in matrices[:-1]:
        slots = net.add(Activation(function, net.add(Affine.dense(matrix, slots))))
    return net.loop(net.add(Affine.dense(matrices[-1], slots)))


class Step:
    """One step of a graph, on forms that a test chooses."""

    def __init__(self, graph):
        self.graph, self.program = graph, values_program(ClosedLoop.of(graph), None)
        code, step = self.program.code, self.program.layout.step
        self.instructions = code[step + 1 :][: 6 * code[step]].reshape(-1, 6)
        self.networks = self.instructions[self.instructions[:, running.OPERATION] == running.NETWORK]

    def enter(self, centres, rows, remainder, owners=(), narrow=False):
        """Whether the step succeeds, and points within the forms: their symbols, and the inputs' values."""
        rng, n, rows = np.random.default_rng(0), self.graph.n_inputs, np.array(rows, dtype=float)
        machine = self.program.machine(np.eye(n), Accuracy(32))
        self.tape = tape = machine.tape
        tape.work[:] = np.nan
        write_forms(tape, centres, rows, remainder, owners)
        shares = in_cube(rng, rows.shape[1], 8)[-3 if narrow else 0 :]
        with ctx.workprec(EXACT):
            values = balls(centres) + balls(shares) @ balls(rows).T
            values += balls(rng.choice([-1.0, 1.0], (len(shares), n)) * remainder)
            for slot, column in enumerate(values.T if narrow else ()):
                tape.low[slot], tape.high[slot] = below(min(column)), above(max(column))
        return run_segment(tape, machine.program, machine.layout.step), shares, values

    def run(self, *forms, slots=None, **options):
        """Whether it succeeds. If so, the slots must hold the outputs, by default as the next states."""
        succeeded, shares, values = self.enter(*forms, **options)
        if not succeeded:
            return False
        self.slots = self.program.layout.carried + np.arange(self.graph.n_inputs) if slots is None else slots
        with mock.patch("graphs.PRECISE", 2400):
            outputs = np.array([precise_tape(self.graph, point)[self.graph.outputs] for point in values])
        assert_encloses(self.tape, self.slots, shares, outputs[:, : len(self.slots)])
        return True

    def run_network(self, *forms, **options):
        """The same for the network's own slots, since their copies have a further allowance."""
        ((first, count),) = self.networks[:, [running.FIRST, running.COUNT]]
        return self.run(*forms, slots=first + np.arange(count), **options)


SHAPES = [(1, [5], 1), (2, [9, 6], 1), (3, [6, 9, 5], 2), (6, [8, 8], 5)]


@pytest.mark.parametrize("function", [LINEAR, RELU, Clamp(-0.3, 0.5), Tanh(), Sin()], ids=repr)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_network_holds_its_values(shape, function, effort):
    rng = np.random.default_rng(0)
    for trial in range(4 * effort):
        size = (1.0, 0.1, 1e-20, 10.0, 1e-300, 1e20, 1e-160, 1e200 if isinstance(function, LeakyReLU) else 1.0)[
            trial % 8
        ]
        step = Step(chain(*shape, function, trial, bias=0.3 * size * (trial % 3 > 0)))
        succeeded = step.run_network(*random_forms(rng, shape[0], size, trial + 1), narrow=trial % 3 == 0)
        assert succeeded or (size > 1e12 and function == Sin())


def test_the_inputs_rows_cancel_with_room_for_their_roundings(effort):
    """Each neuron is zero but for rounding, and so any that seems to be active or idle must not count as such."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        shares = rng.uniform(1, 2, (5, 1))
        step = Step(by_matrices(2, RELU, shares * [1.0, -1 / 3], np.ones((1, 5))))
        assert step.run_network(np.zeros(2), np.outer([1, 3], rng.normal(size=2)), np.zeros(2))
        assert step.tape.radius[step.slots] < 1e-12


@pytest.mark.parametrize("gains", [(1e-200, 1e-200, 1e100), (1e-200, 1, 1e-200), (1e100, 1e-300, 1e-200)], ids=str)
def test_coefficients_that_underflow_on_the_way(gains, effort):
    shapes = (5, 1), (5, 5), (1, 5)
    step = Step(by_matrices(1, LeakyReLU(1e-30), *(np.full(s, gain) for s, gain in zip(shapes, gains, strict=True))))
    for centre in -2e200, 0, 2e200:
        assert step.run_network([centre], [[1e200]], [0.0])


def test_a_network_fails_where_it_overflows_or_is_undefined(effort):
    ones, first = np.ones((5, 1)), np.eye(5)[:1] + 1e-300
    assert not Step(by_matrices(1, Tanh(), 1e300 * ones, first)).run([0.0], [[1e8]], [0.0])
    assert not Step(by_matrices(1, Tanh(), 1e300 * ones, first)).run([1e8], [[0.0]], [0.0])
    offsets = np.array([[1, 0]] * 4 + [[1, 1]])
    for matrices in [offsets, first], [offsets, np.abs(np.eye(5) - 1), first]:
        step = Step(by_matrices(2, Log(), *matrices))
        assert len(step.networks) == 1
        assert step.run([9.0, 0.0], [[1.0], [0.0]], [0.0, 0.0])
        assert not step.run([9.0, -8.5], [[1.0], [0.0]], [0.0, 0.0])


def test_a_layer_of_roots_takes_zero_only_if_no_argument_can_be_negative(effort):
    for last, holds in (1.0, True), (-1.0, False):
        net = Net(1)
        squares = net.add(Product(np.zeros((2, 1), np.int64)))
        roots = net.add(Activation(Sqrt(), net.add(Affine.dense([[1.0]] * 4 + [[last]], squares))))
        step = Step(net.loop(net.sums(roots, 1)))
        assert len(step.networks) == 1
        assert step.run([0.0], [[1.0]], [0.0]) == holds


@pytest.fixture
def arguments(monkeypatch):
    """The limits on the arguments of each layer that Python runs."""
    seen = []

    def watched(room, layer, *others):
        seen.append((room.before.low[: layer.n_neurons].copy(), room.before.high[: layer.n_neurons].copy()))
        hidden.find_lines(room, layer, *others)

    monkeypatch.setattr(network, "find_lines", watched)
    return seen


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
@pytest.mark.parametrize("function", [LeakyReLU(-0.3), Tanh()], ids=repr)
@pytest.mark.parametrize("shape", [(2, [17], 1), (2, [9, 14], 1), (5, [6, 17, 13], 5)], ids=str)
def test_a_network_is_as_tight_as_its_neurons_one_by_one(shape, function, arguments, effort, monkeypatch):
    graph, n = chain(*shape, function), shape[0]
    fused = values_program(ClosedLoop.of(graph), None)
    monkeypatch.setattr(schedule, "networks_of", lambda graph: [])
    plain = Step(graph)
    layers = plain.instructions[plain.instructions[:, running.OPERATION] == running.NEURONS]
    for widths in 0.1 / np.arange(1, n + 1) ** 2, 10.0 / np.arange(1, n + 1):
        arguments.clear()
        ours, theirs = (follow(program, [0.1 - widths, 0.1 + widths], 1) for program in (fused, plain.program))
        for limits, (count, code) in zip(arguments, layers[:, [running.COUNT, running.CODE]], strict=True):
            slots = plain.program.code[code + neuron.SOURCE :: neuron.NEURON][:count]
            np.testing.assert_allclose(limits, [theirs.tape.low[slots], theirs.tape.high[slots]], rtol=1e-6)
        for name in "centre", "radius", "low", "high":
            np.testing.assert_allclose(getattr(ours.tape, name)[:n], getattr(theirs.tape, name)[:n], rtol=1e-6)
        np.testing.assert_allclose(ours.influence, theirs.influence, rtol=1e-6 if shape[2] == 1 else 0.1)


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
def test_exact_lines_pass_a_network_with_room_for_their_roundings(effort, monkeypatch):
    """Each neuron is a line of its own, so every limit is met at a corner, and only the allowances are to spare."""
    rng, seen = np.random.default_rng(0), []

    def exact_lines(room, layer, *_):
        numbers = rng.normal(size=(3, layer.height)) * rng.choice([0, 1, 1, 1e6], (3, 1))
        pivot, value, slope = numbers  # large terms that cancel leave the later allowances small
        pivot[:] = np.where(rng.random() < 0.3, room.before.centre[: layer.height], pivot)
        value[:] = np.where(rng.random() < 0.4, slope * (pivot - room.before.centre[: layer.height]), value)
        for field, vector in zip(room.lines, [*numbers, 0.0, -np.inf, np.inf], strict=True):
            field[: layer.height] = vector
        seen.append([x[: layer.n_neurons].copy() for x in (room.before.low, room.before.high, *numbers)])

    def sizes_seen(room, layer, *others):
        seen[-1].append(room.after.size[: layer.n_neurons].copy())
        return hidden.give_symbols(room, layer, *others)

    monkeypatch.setattr(network, "find_lines", exact_lines)
    monkeypatch.setattr(network, "give_symbols", sizes_seen)
    for trial in range(80):
        n, size = 1 + trial % 2, rng.choice([1e-305, 1.0, 1.0, 1e-8])
        step = Step(chain(n, [7, 7][: 1 + trial % 3], n, LINEAR, trial, bias=size * rng.choice([0, 1, 1e8])))
        seen.clear()
        succeeded, shares, values = step.enter(*random_forms(rng, n, size, trial), narrow=trial % 5 == 0)
        assert succeeded
        with ctx.workprec(EXACT):
            *layers, outputs = (node for node in step.graph.nodes if isinstance(node, Affine))
            for node, (low, high, pivot, value, slope, sizes) in zip(layers, seen, strict=True):
                sums = sums_of(node, values)
                assert at_most(low, sums)
                assert at_most(sums, high)
                values = balls(value) + balls(slope) * (sums - balls(pivot))
                assert at_most(abs(values), sizes)
            slots = step.networks[0, running.FIRST] + np.arange(n)
            assert_encloses(step.tape, slots, shares, sums_of(outputs, values))


def sums_of(layer, values):
    return values @ balls(layer.weights.reshape(len(layer), -1)).T + balls(layer.bias)


@pytest.mark.parametrize("long", ["inputs", "neurons"])
def test_a_long_sum_whose_roundings_all_go_one_way(long, effort):
    """Each small term is lost when it is added to the first."""
    n, count = (120, 5) if long == "inputs" else (1, 6000)
    first, last = np.ones((count, n)), np.ones((1, count))
    (first if long == "inputs" else last)[:, 1:] = 1e-16
    step = Step(by_matrices(n, LINEAR, first, last))
    assert step.run_network(np.ones(n), np.zeros((n, 1)), np.zeros(n))
    assert step.run_network(np.zeros(n), np.ones((n, 1)), np.zeros(n))


def test_errors_beyond_the_room_for_symbols_are_loose(effort, monkeypatch):
    graph, forms = chain(3, [24, 12], 2, RELU, bias=0.0), (np.zeros(3), np.eye(3), np.zeros(3))
    step = Step(graph)
    assert step.run_network(*forms)
    assert step.tape.counters[SYMBOLS] == 3 + 36
    width = step.tape.stride - 18
    assert step.run_network(np.zeros(3), np.eye(3, width), np.zeros(3))
    assert width < step.tape.counters[SYMBOLS] <= step.tape.stride - 8
    monkeypatch.setattr(assembly, "MOST_ERRORS", 5)
    step = Step(graph)
    assert step.run_network(*forms)
    assert step.tape.counters[SYMBOLS] == 3 + 5 + 2


def with_a_linear_law(net):
    return net.sums(np.r_[net.layer(net.layer(net.inputs, 6), 6), net.inputs], 2)


def in_parallel(net):
    return net.sums(np.r_[net.layer(net.layer(net.inputs, 6), 6), net.layer(net.inputs, 5, Tanh())], 2)


def in_a_row(net):
    first = net.sums(net.layer(net.inputs, 6), 2)
    return net.sums(net.layer(np.r_[net.add(Activation(Tanh(), first)), net.inputs], 5), 2)


def with_late_readers(net):
    neurons = net.layer(net.inputs, 6)
    first = net.add(Activation(Tanh(), net.sums(neurons, 1)))
    return np.r_[first, net.sums(np.r_[neurons, first], 1)]


def with_inputs_to_each_layer(net):
    return net.sums(net.layer(np.r_[net.layer(net.inputs, 8), net.inputs], 6), 2)


def with_a_later_value_to_a_layer(net):
    neurons = net.layer(net.inputs, 8)
    return net.sums(net.layer(np.r_[neurons, net.add(Product(net.inputs[:, None]))], 6), 2)


def with_a_layer_and_an_output_as_readers(net):
    neurons = net.layer(net.inputs, 8)
    return np.r_[net.sums(neurons, 1), net.sums(net.layer(neurons, 6), 1)]


def with_an_argument_as_a_factor(net):
    arguments = net.sums(net.inputs, 6)
    return np.r_[net.add(Product(arguments[[[0], [0]]])), net.sums(net.add(Activation(RELU, arguments)), 1)]


def with_a_neuron_as_a_factor(net):
    neurons = net.layer(net.inputs, 7)
    return np.r_[net.add(Product(neurons[:2, None])), net.sums(neurons, 1)]


def with_an_argument_as_an_output(net):
    arguments = net.sums(net.inputs, 6)
    return np.r_[arguments[0], net.sums(net.add(Activation(RELU, arguments[::-1])), 1)]


def with_a_neuron_read_twice(net):
    neurons = net.layer(net.inputs, 6)
    return net.sums(np.r_[neurons, neurons[0]], 2)


def with_a_source_read_twice(net):
    return net.sums(net.layer(np.r_[net.inputs, 0], 6), 2)


def with_an_argument_shared(net):
    arguments = net.sums(net.inputs, 6)
    return net.sums(net.add(Activation(RELU, np.r_[arguments, arguments[0]])), 2)


def with_many_readers(net):
    return net.sums(net.add(Product(net.sums(net.layer(net.inputs, 5), 6).reshape(2, 3))), 2)


WIRINGS = {
    with_a_linear_law: 1,
    in_parallel: 2,
    in_a_row: 2,
    with_late_readers: 1,
    with_inputs_to_each_layer: 1,
    with_a_later_value_to_a_layer: 1,
    with_a_layer_and_an_output_as_readers: 1,
    with_an_argument_as_a_factor: 1,
    with_a_neuron_as_a_factor: 1,
    with_an_argument_as_an_output: 1,
    with_a_neuron_read_twice: 1,
    with_a_source_read_twice: 0,
    with_an_argument_shared: 1,
    with_many_readers: 0,
}


@pytest.mark.parametrize("wiring", WIRINGS, ids=lambda wiring: wiring.__name__)
def test_networks_among_other_nodes(wiring, effort):
    rng, net = np.random.default_rng(0), Net(2)
    step = Step(net.loop(wiring(net)))
    assert len(step.networks) == WIRINGS[wiring]
    for trial in range(3 * effort):
        assert step.run(*random_forms(rng, 2, 1.0, trial))


def random_graph(seed):
    """Nodes of every width that read whole earlier nodes, or stray slots."""
    net = Net(2, seed)
    rng, nodes = net.rng, [net.inputs]
    for _ in range(rng.integers(2, 6)):
        read = nodes[-1] if rng.random() < 0.7 else nodes[rng.integers(len(nodes))]
        read = np.r_[read, rng.integers(0, nodes[-1].max() + 1, rng.choice([0, 0, 0, 1, 2]))]
        count, function = rng.choice([1, 2, 5, 7]), [RELU, Tanh()][rng.integers(2)]
        nodes.append(net.layer(read, count, function) if rng.random() < 0.6 else net.sums(read, count))
    return net.loop(np.r_[net.sums(nodes[-1], 1), rng.integers(0, nodes[-1].max())])


def test_graphs_that_are_wired_at_random():
    rng, steps = np.random.default_rng(0), [Step(random_graph(seed)) for seed in range(60)]
    assert all(step.run(*random_forms(rng, 2, 1.0, trial)) for trial, step in enumerate(steps))
    assert sum(len(step.networks) for step in steps) >= 15


def test_a_value_without_a_slot_is_never_read():
    terms = assembly.Terms(np.array([0]), np.array([-1]), np.ones(1), np.zeros(1), np.zeros(1))
    with pytest.raises(Rejected, match="no slot"):
        assembly.Assembler(1).affine(terms)
    with pytest.raises(Rejected, match="no slot"):
        assembly.Assembler(1).network(terms.sources, [], [], [])


def test_folded_sums_cancel_exactly(effort):
    """y = (x / 3 + 0.1) / 7, and the output is 21 y less x and less the float nearest to 0.3."""
    tape = Tape(1)
    y = tape.sum((1.0, tape.sum((1.0, 0), divisor=3.0)), bias=0.1, divisor=7.0)
    step = Step(tape.graph(tape.sum((21.0, y), (-1.0, 0), bias=-0.3)))
    assert len(step.instructions) == 1
    assert step.run([5.0], [[1.0]], [0.0])
    assert 0 < step.tape.low[step.slots] < step.tape.high[step.slots] < 1e-16


def test_a_sum_that_is_read_elsewhere_keeps_its_slot(effort):
    tape = Tape(3)
    scaled, mixed = tape.sum((0.3, 0), bias=0.2), tape.sum((0.7, 1), (0.1, 2))
    twice = tape.sum((2.0, scaled), (-0.5, scaled), (1.5, mixed))
    step = Step(tape.graph(tape.times(scaled, mixed), twice, tape.sum((1.0, twice), (0.3, tape.sum((3.0, scaled))))))
    assert step.run([1.0, -2.0, 0.5], np.eye(3), np.zeros(3))


@pytest.mark.parametrize(("gain", "size"), [(1e-200, 1e300), (1e200, 1e-200), (1 / 3, 1.0)])
def test_sums_are_not_folded_into_numbers_that_do_not_fit(gain, size, effort):
    tape, slot = Tape(1), 0
    for _ in range(40 if size == 1 else 2):
        slot = tape.sum((gain, slot))
    step = Step(tape.graph(slot))
    assert len(step.instructions) > 1
    assert step.run([size], [[size / 2]], [0.0])
