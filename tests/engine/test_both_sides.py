"""A switch that feeds a network is enclosed on its two sides."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import Tape, precise_tape
from zonotopes import assert_encloses, follow, in_cube, points_of, symbols_at

from torch_sa._graph.smooth import Tanh
from torch_sa._shared import Activation, Affine, Builder, Floor, LeakyReLU, Product, Round, Step
from verify._check.engine.lowering.program import values_program
from verify._check.engine.lowering.switches import sides_of
from verify._check.engine.reach.limits import HOLDS
from verify._model.loop import ClosedLoop

NONE = np.zeros((0, 2))


def wrapped(seed, width=10, switch=Step, shift=0.0):
    """Two states, and a network that reads the first plus ten times a switch on it.

    The outputs also read the switch itself, another switch, a product with it and a value from before the network.
    """
    rng, builder = np.random.default_rng(seed), Builder(2)
    arguments = builder.add(Affine.dense(np.eye(2)[::-1], builder.inputs, shift))
    switches = builder.add(Activation(switch(), arguments))[::-1]
    features = builder.add(Affine.dense([[1, 0, 10], [0, 1, 0]], np.r_[builder.inputs, switches[0]]))
    slots, early = features, builder.add(Product(np.array([features, builder.inputs])))
    for function in LeakyReLU(), Tanh():
        weights = rng.normal(size=(width, len(slots))) / np.sqrt(len(slots))
        slots = builder.add(Activation(function, builder.add(Affine.dense(weights, slots, rng.normal(size=width)))))
    action = builder.add(Affine.dense(rng.normal(size=(1, width)), slots))
    weights = np.c_[0.5 * np.eye(2), [0.1, -0.2], 1e-3 * rng.normal(size=(2, 4))]
    return builder.finish(builder.add(Affine.dense(weights, np.r_[builder.inputs, action, switches, early])))


@pytest.mark.parametrize("switch", [Step, Floor, Round])
@pytest.mark.parametrize("seed", range(2))
def test_both_sides_are_the_same_function(seed, switch):
    graph, halves = wrapped(seed, switch=switch), np.arange(-6, 7).repeat(2).reshape(-1, 2) / 2
    sides, points = sides_of(graph), np.r_[2 * np.random.default_rng(0).normal(size=(50, 2)), halves]
    assert sides.both(points) == pytest.approx(graph(points), abs=1e-13)
    assert set((sides.switch(points) @ [1, -1]).tolist()) == {0, 1}


def test_a_switch_feeds_all_of_an_implicit_layer_and_may_be_an_output():
    tape, rng = Tape(2), np.random.default_rng(0)
    switch = tape.apply(Step(), 0)
    slots = tape.solve([Tanh()] * 16, rng.uniform(-0.05, 0.05, (16, 16)), [switch, *[1] * 15])
    graph, points = tape.graph(slots[-1], switch), rng.normal(size=(20, 2))
    assert sides_of(graph).both(points) == pytest.approx(graph(points), abs=1e-11)


def test_a_switch_that_feeds_few_neurons_is_left_alone():
    assert sides_of(wrapped(0, width=6)) is None


@pytest.mark.parametrize(("is_sampled", "switch"), [(False, Step), (True, Floor)])
@pytest.mark.parametrize("sides", [[-1e-3, 2e-3], [-0.3, 0.1], [0, 1e-9], [1e-3, 2e-3], [-2e-3, -1e-3]])
def test_a_step_holds_every_trajectory_on_and_beside_the_switch(sides, is_sampled, switch, effort):
    """The sampled plant's rates are the two held values, for a time of 1."""
    rng, graph = np.random.default_rng(0), wrapped(1, switch=switch)
    model = ClosedLoop(2, 2, NONE, NONE, (), graph, *[Tape(4).graph(2, 3), 1.0] * is_sampled)
    program, cell = values_program(model, np.zeros(2), int(is_sampled)), np.array([sides, [0.2, 0.201]]).T
    found, points = follow(program, cell, 1), points_of(cell, in_cube(rng, 2, 6))
    assert found.verdicts == [HOLDS]
    later = [precise_tape(graph, point)[graph.outputs] + is_sampled * point for point in points]
    assert_encloses(found.tape, range(2), symbols_at(program, cell, points), np.array(later))


@pytest.mark.parametrize(("switch", "shift"), [(Step, 0.0), (Floor, 0.0), (Round, 0.5)])
def test_a_thin_cell_across_the_switch_is_no_wider_than_the_true_jump(switch, shift):
    graph, cell = wrapped(1, switch=switch, shift=shift), np.array([[-1e-6, 0.2], [1e-6, 0.2]])
    program = values_program(ClosedLoop.of(graph), None)
    plain = replace(program, layout=program.layout._replace(switching=0))
    jump = np.ptp(graph(cell), axis=0) / 2
    assert follow(program, cell, 1).tape.radius[:2] == pytest.approx(jump, abs=2e-4)
    assert (follow(plain, cell, 1).tape.radius[:2] > 1.5 * jump).all()
