"""Rounding errors as noise: the enclosure holds the graph's exact values, and mostly little more.

The errors here are large, and all signs agree, so that the extremes are reached and no term can be left out.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
from flint import ctx
from graphs import RELU, precise_tape
from torch import nn
from zonotopes import EXACT, assert_encloses, at_most, follow, form_of, in_cube, points_of, symbols_at, write_forms

from torch_sa import SASoftplus
from torch_sa._graph.elementary import Exp, Log, Sqrt
from torch_sa._graph.jumps import Floor
from torch_sa._graph.nodes import Activation, Affine, Builder, Implicit, Product
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.smooth import Softplus, Tanh
from torch_sa._graph.special import Asin
from torch_sa._polynomial import balls
from verify import Plant
from verify._check.compiler import BLOCK
from verify._check.engine.lowering.program import Accuracy, values_program
from verify._check.engine.lowering.roundings import _growth, as_noise, has_linear_growth
from verify._check.engine.reach.limits import HOLDS
from verify._check.engine.zonotope import running
from verify._check.engine.zonotope.noise import SUM_OFFSET, add_noise, noise_of_neurons, noise_of_sums, widen
from verify._check.engine.zonotope.sums import Ranges
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop

ABS, LINEAR, UNKNOWNS = LeakyReLU(-1.0), LeakyReLU(1.0), 80


class Rounded(Builder):
    """A loop of two states, written as the tracer writes one in float32."""

    def __init__(self, seed=0, signs=(1,), limits=(-1.0, 1.0)):
        super().__init__(2 + UNKNOWNS)
        self.x, self._unknowns = self.inputs[:2], iter(self.inputs[2:])
        self.rng, self._signs, self._limits = np.random.default_rng(seed), signs, limits

    def matrix(self, *shape):
        return self.rng.uniform(0.5, 1, shape) * self.rng.choice(self._signs, shape) / shape[-1]

    def sums(self, matrix, sources, bias=0.0, errors=None):
        if errors is not None:
            matrix, sources = np.c_[matrix, np.eye(len(errors))], np.r_[sources, errors]
        node = Affine.dense(matrix, np.asarray(sources), bias)
        return self.add(replace(node, weights=-4 * node.weights, bias=-4 * node.bias, divisor=-4 * node.divisor))

    def apply(self, function, slots):
        return self.add(Activation(function, np.asarray(slots)))

    def unknowns(self, count):
        return np.array([next(self._unknowns) for _ in range(count)])

    def errors(self, matrix, slots, offset=0.02):
        radii = self.sums(np.abs(matrix) / 8, self.apply(ABS, slots), offset)
        return self.add(Product(self.rng.permutation([self.unknowns(len(radii)), radii])))

    def rounded(self, slots, *others):
        one = np.eye(len(slots))
        return self.sums(one, slots, errors=self.errors(np.tile(one, 1 + len(others)), np.r_[slots, *others]))

    def linear(self, sources, count, sized=None, bias=0.0):
        sized = sources if sized is None else sized
        errors = self.errors(self.matrix(count, len(sized)), sized)
        return self.sums(self.matrix(count, len(sources)), sources, bias, errors)

    def layer(self, sources, function=LINEAR, sized=None):
        self.arguments = self.linear(sources, 5, sized)
        self.neurons = self.apply(function, self.arguments)
        return self.rounded(self.neurons, self.arguments)

    def model(self, outputs):
        graph, ranges = self.finish(np.resize(outputs, 2)), np.tile(self._limits, (UNKNOWNS, 1))
        return ClosedLoop(2, 2, np.zeros((0, 2)), ranges, (), graph, n_roundings=UNKNOWNS)


def count_of(program, operation):
    code, step = program.code, program.layout.step
    return int((code[step + 1 :][: 6 * code[step] : 6] == operation).sum())


def compare(model, cell, trials=2):
    """Asserts the enclosure. Returns the program, and how much wider each state is than the exact values."""
    rng, program, cell = np.random.default_rng(0), values_program(model, None), np.array(cell, float)
    found = follow(program, cell, 1, disturbances=model.disturbances, generators=256)
    assert found.verdicts == [HOLDS]
    corners = in_cube(rng, 2, 4)[[0, 3, 1, 2, 4, 5]]
    points = points_of(cell, corners[np.r_[0, 0, 1, 1, 2 + np.arange(trials) % 4]])
    sides = np.r_[np.tile([[0], [1]], (2, UNKNOWNS)), rng.integers(0, 2, (trials, UNKNOWNS))]
    inputs = np.c_[points, balls(model.disturbances[0][sides])]
    values = np.array([np.array(precise_tape(model.graph, row))[model.graph.outputs] for row in inputs])
    with ctx.workprec(EXACT):
        assert_encloses(found.tape, [0, 1], symbols_at(program, cell, points), values)
    spread = np.ptp(values.astype(float), axis=0)
    return program, (found.tape.high[:2] - found.tape.low[:2])[spread > 0] / spread[spread > 0]


def two_layers(net, n_outputs=2):
    return net.linear(net.layer(net.layer(net.rounded(net.x))), n_outputs)


def sizes_from_the_tape(net):
    other = net.sums(net.matrix(1, 2), net.x)
    return net.linear(net.layer(net.layer(net.x, sized=other), sized=other), 2, sized=other)


def sizes_from_an_earlier_layer(net, function=LINEAR):
    first = net.layer(net.x, function)
    return net.linear(net.layer(first), 2, sized=first)


def sizes_from_earlier_arguments(net):
    first, arguments = net.layer(net.x), net.arguments
    return net.linear(net.layer(first, sized=arguments), 2)


def sizes_after_the_network(net):
    hidden = net.layer(net.x)
    return net.linear(net.linear(hidden, 1), 2, sized=hidden)


def two_networks_and_a_bypass(net):
    first, second = net.layer(net.x), net.layer(net.x, LeakyReLU(2.0))
    return net.linear(np.r_[first, second, net.x], 2)


def the_size_of_a_long_sum(net):
    hidden = net.layer(net.x)
    return net.linear(net.layer(hidden, sized=net.linear(hidden, 2)), 2)


def a_constant_radius(net):
    return net.sums(np.eye(2), net.x, errors=net.unknowns(2))


def a_product_of_two_errors(net):
    return net.sums(np.eye(2), net.x, errors=net.add(Product(np.tile(net.unknowns(2), (2, 1)))))


def a_noisy_neuron_with_a_symbol(net):
    square = net.add(Product(np.array([net.x, net.x])))
    return net.rounded(net.apply(Clamp(0.0, 2.0), square))


def a_neuron_that_is_also_read_unrounded(net):
    neurons = net.apply(LINEAR, net.x)
    return net.sums(np.c_[np.eye(2), -np.eye(2)], np.r_[net.rounded(neurons), neurons])


def a_neuron_that_is_also_an_output(net):
    neuron = net.apply(LINEAR, net.x[:1])
    return np.r_[net.rounded(neuron), neuron]


def not_quite_copies(net):
    first, second = net.apply(LINEAR, net.x)
    doubled = net.sums([[2.0]], [first], errors=net.errors([[1]], [first]))
    return np.r_[doubled, net.sums([[1.0]], [second], 0.5, net.errors([[1]], [second]))]


def a_sum_of_two_neurons(net):
    neurons = net.apply(LINEAR, net.x)
    return net.sums([[1.0, 1.0]], neurons, errors=net.unknowns(1))


def a_copy_with_the_size_of_a_later_value(net):
    neurons = net.apply(LINEAR, net.x)
    return net.rounded(neurons, net.apply(LINEAR, net.sums(net.matrix(2, 2), net.x)))


def an_implicit_layer(net):
    offsets = net.rounded(net.x)
    return net.rounded(net.add(Implicit((LeakyReLU(0.5),) * 2, np.array([[0, 0.2], [0.1, 0]]), np.ones(2), offsets)))


# Each with its number of networks, and a limit on how much too wide its enclosure is.
SHAPES = [
    (two_layers, 1, 1.5),
    (lambda net: two_layers(net, 1), 1, 1.5),
    (sizes_from_the_tape, 1, 1.5),
    (sizes_from_an_earlier_layer, 1, 1.5),
    (lambda net: sizes_from_an_earlier_layer(net, Clamp(-0.5, 0.5)), 1, 1.5),
    (lambda net: sizes_from_an_earlier_layer(net, Softplus()), 1, 4),
    (lambda net: sizes_from_an_earlier_layer(net, LeakyReLU(-3.0)), 1, 4),
    (lambda net: sizes_from_an_earlier_layer(net, Exp()), 0, 2),
    (sizes_from_earlier_arguments, 1, 1.5),
    (sizes_after_the_network, 1, 1.5),
    (two_networks_and_a_bypass, 2, 1.5),
    (the_size_of_a_long_sum, 1, 1.5),
    (a_constant_radius, 0, 1.01),
    (a_product_of_two_errors, 0, np.inf),
    (a_noisy_neuron_with_a_symbol, 0, np.inf),
    (a_neuron_that_is_also_read_unrounded, 0, 1.01),
    (a_neuron_that_is_also_an_output, 0, 1.1),
    (not_quite_copies, 0, 1.1),
    (a_sum_of_two_neurons, 0, 1.01),
    (a_copy_with_the_size_of_a_later_value, 0, 1.2),
    (an_implicit_layer, 0, 1.3),
]


@pytest.mark.parametrize(("shape", "n_networks", "widest"), SHAPES)
def test_noise_covers_the_errors(shape, n_networks, widest, effort):
    for cell in [[1, 2], [1, 2]], [[-2, -1], [-2, -1]], [[1, 1], [1.5, 1.5]]:
        net = Rounded()
        program, excess = compare(net.model(shape(net)), cell, 0)
        assert (program.layout.n_drawn, count_of(program, running.NETWORK)) == (0, n_networks)
        assert (excess < widest).all()


@pytest.mark.parametrize("function", [RELU, Tanh(), Softplus()], ids=lambda function: function.name)
def test_so_it_does_with_any_signs_and_ranges(function):
    for seed in range(6):
        net = Rounded(seed, (-1, 1), [(-1.0, 1.0), (-3.0, 0.5), (0.5, 2.0)][seed % 3])
        hidden = net.layer(net.layer(net.rounded(net.x), function), function)
        model = net.model(net.rounded(net.linear(hidden, 1 + seed % 2, bias=0.3)))
        compare(model, net.rng.normal(size=2) + 10.0 ** -(seed // 2) * np.array([[0], [1]]), 6)


@pytest.mark.parametrize("limits", [(-3.0, 0.5), (-0.5, 3.0)])
def test_an_error_counts_with_the_larger_end_of_its_range(limits):
    net = Rounded(limits=limits)
    compare(net.model(net.rounded(a_constant_radius(net))), [[1, 2], [1, 2]])


def test_an_error_that_is_more_than_a_term_keeps_its_slot():
    for read in lambda net: net.unknowns(2), lambda net: net.errors(np.eye(2), net.x):
        net = Rounded()
        program, _ = compare(net.model(net.apply(Tanh(), read(net))), [[1, 2], [1, 2]])
        assert program.layout.n_drawn == UNKNOWNS


def test_a_disturbance_before_the_errors_keeps_its_symbol():
    net = Rounded()
    both = net.sums([[1, 1], [1, -1]], np.r_[net.x[:1], net.unknowns(1)])
    model = replace(net.model(net.sums([[1, 1]], net.rounded(both))), n_roundings=UNKNOWNS - 1)
    program, excess = compare(model, [[2, 2], [2, 2]])
    assert program.layout.n_drawn == 1
    assert (excess < 1.6).all()


def test_the_size_of_a_short_difference_is_not_that_of_its_parts():
    net = Rounded()
    errors = net.errors(np.eye(2), net.sums(np.eye(2), net.x, -350.0), 0.0)
    assert (compare(net.model(net.sums(np.eye(2), net.x, errors=errors)), [[351, 352]] * 2)[1] < 1.001).all()


def test_a_weight_that_underflows_still_counts():
    net = Rounded(limits=(-1e-300, 1e-300))
    radii = net.apply(ABS, net.x)
    for _ in range(3):
        radii = net.add(replace(Affine.dense(1e-200 * np.eye(2), radii), divisor=np.full(2, 1e200)))
    model = net.model(net.sums(np.eye(2), net.x, errors=net.add(Product(np.array([net.unknowns(2), radii])))))
    graph, noise = as_noise(model.graph, model.disturbances[:, 1])
    assert (noise[graph.outputs, [0, 1]] > 0).all()


def test_only_a_function_that_is_bounded_or_lipschitz_everywhere_grows_linearly():
    assert all(map(has_linear_growth, [Tanh(), ABS, Softplus()]))
    assert not any(map(has_linear_growth, [Exp(), Sqrt(), Asin(), Floor()]))
    assert _growth(LeakyReLU(-3.0))[0] >= 3


@pytest.mark.parametrize("owners", [[], [1]])
@pytest.mark.parametrize("centre", [-1.0, 1.0, 0.0])
@pytest.mark.parametrize("weight", [1e-300, 1e-17, 0.3])
def test_widening_keeps_a_slots_errors_and_rounds_outwards(owners, centre, weight):
    net = Rounded()
    tape = values_program(net.model(net.x), None).machine(np.eye(2), Accuracy(8)).tape
    scale = abs(centre) or 1e-30
    write_forms(tape, [-scale / 3, centre], scale * np.array([[0, 0], [0.1, 0.2]]), [0, 0.4 * scale], owners)
    tape.low[1], tape.high[1], count = centre - scale / 2, centre + scale / 2, tape.counters[0]
    with ctx.workprec(EXACT):
        (_, (row,), remainder), noise = form_of(tape, [1]), balls(weight) * balls(scale / 3)
        ends = balls([tape.low[1], tape.high[1]]) + noise * np.array([-1, 1])
        widen(tape, 1, np.array([1, 1, 0]), np.array([0, weight]))
        _, (later,), later_remainder = form_of(tape, [1])
        assert at_most(abs(row[1:]).sum() + remainder + noise, abs(later[1:]).sum() + later_remainder)
        assert at_most(tape.low[1], ends[0]) and at_most(ends[1], tape.high[1])  # noqa: PT018
    assert tape.counters[0] == count + (not owners)


def test_so_does_the_noise_of_a_layer():
    numbers, noise = np.array([1.0, -1.0, 0.0, 3.0] * 2), np.array([1e-17, 1e-17, 0, 1e9, 0.1, 0, 0, 0])
    ranges = Ranges(*(x.copy() for x in (numbers, abs(numbers), abs(numbers), numbers, numbers, abs(numbers))))
    floor = add_noise(ranges, noise, 8)
    with ctx.workprec(EXACT):
        exact, more = balls(numbers), balls(noise) + 2.0**-1000
        assert at_most(ranges.low, exact - more) and at_most(exact + more, ranges.high)  # noqa: PT018
        assert at_most(abs(exact) + more, [ranges.remainder, ranges.size])
    assert floor > 2.0**-900 * 1e9


def test_an_unknown_end_gives_no_size():
    ranges, noise = Ranges(*np.ones((6, BLOCK))), np.zeros(BLOCK)
    ranges.low[0], data = np.nan, np.r_[1.0, np.ones((SUM_OFFSET + 3) * BLOCK - 1), -1]
    noise_of_neurons(ranges, ranges, data, BLOCK, noise)
    assert np.isnan(noise).tolist() == [True] + [False] * 7
    noise_of_sums(None, ranges, data, BLOCK, noise)
    assert np.isnan(noise).all()


def verdicts(model, *starts):
    cells = [[[start] * 2] * 2 for start in starts]
    return [v == HOLDS for v in follow(values_program(model, None), cells, 1, disturbances=model.disturbances).verdicts]


def test_a_noisy_square_may_be_negative(effort):
    for inner in lambda net: net.add(Product(np.array([net.x, net.x]))), lambda net: net.apply(ABS, net.x):
        net = Rounded()
        roots = net.apply(Sqrt(), net.sums(np.eye(2), net.rounded(inner(net))))
        assert verdicts(net.model(roots), 0.0, 1.0) == [False, True]


@pytest.mark.parametrize("is_read", [False, True])
def test_a_guard_on_hidden_sizes_is_kept_and_leaves_the_network_whole(is_read, effort):
    net = Rounded()
    outputs, sizes = net.linear(net.layer(net.x), 2), net.apply(ABS, net.neurons)
    room = net.sums(np.full((1, 5), -(2.0**-40) / 5), sizes, 1.0)
    guard = net.apply(Log(), room)
    if is_read:
        outputs = net.add(Affine(np.r_[0, 1, 1], np.r_[outputs, guard], np.r_[1.0, 1, 0], np.zeros(2), np.ones(2)))
    model = net.model(outputs)
    assert count_of(values_program(model, None), running.NETWORK) == 1
    edge = 2.0**40 / model.graph.tape(np.r_[1e9, 1e9, np.ones(UNKNOWNS)])[sizes].mean() * 1e9
    assert verdicts(model, 0.6 * edge, 1.001 * edge, -1.3 * edge) == [True, False, False]


def test_a_small_weight_that_an_output_needs_is_no_noise():
    net = Rounded()
    outputs = net.sums(2.0**60 * np.eye(2), net.apply(LINEAR, net.sums(2.0**-60 * np.eye(2), net.rounded(net.x))))
    assert (compare(net.model(outputs), [[1, 2], [1, 2]])[1] < 1.001).all()


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU, SASoftplus])
def test_a_traced_network_costs_little_more_than_in_real_arithmetic(activation):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 24), activation(), nn.Linear(24, 24), activation(), nn.Linear(24, 1))
    plant, point = Plant.linear(np.zeros((2, 2)), [1, -2]), np.array([0.3, -0.7])
    model, plain = (close_loop(network, plant, precision) for precision in ("float32", None))
    program, exact = values_program(model, point), values_program(replace(model, is_narrow=True), point)
    assert program.units(Accuracy(16)) < 2 * values_program(plain, point).units(Accuracy(16))
    tape, reference = (follow(p, [point] * 2, 1, disturbances=model.disturbances).tape for p in (program, exact))
    assert tape.high[0] - tape.low[0] < 1.3 * (reference.high[0] - reference.low[0])
    outputs = model.graph(np.c_[np.tile(point, (model.n_roundings, 1)), np.eye(model.n_roundings)])[:, 0]
    worst = np.sign(outputs - model.graph(np.r_[point, np.zeros(model.n_roundings)])[0])
    for sign in -1, 1:
        value = precise_tape(model.graph, np.r_[point, sign * worst])[model.graph.outputs[0]]
        assert tape.low[0] < value < tape.high[0]
