"""Global proofs for loops with integrators, and a false claim for each of their conditions."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from flint import arb, fmpq, fmpq_mat
from graphs import RELU, Tape
from loops import assert_holds, autonomous, linear
from torch import nn

from torch_sa import EquilibriumLayer, SATanh
from torch_sa._graph.smooth import Tanh
from torch_sa._shared import LeakyReLU
from verify import Plant, load, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.lure import LureCertificate, LureSystem
from verify._check.lifted.lure_region import floats_of
from verify._check.loop import ShiftedLoop
from verify._model.closing import close_loop
from verify._model.specification import Specification
from verify._search.lifted.lure import DESCRIPTION, solve
from verify._search.state import Search

SIGMA = SATanh()


def saturated(gains, height=1.0, activation=SIGMA):
    return nn.Sequential(linear([gains]), activation, linear([[-height]]))


def double_integrator(dt):
    return Plant.linear([[1, dt], [0, 1]], [0, dt])


IMPLICIT = EquilibriumLayer.from_matrices(D11=[[0.5]], D12=[[1.0]], D21=[[-0.5]], activations=[SIGMA])
LOOPS = {
    "integrator": (saturated([1.0], 0.5), Plant.linear(1, 1)),
    "double integrator": (saturated([1.0, 2.0]), double_integrator(0.1)),
    "fast, in other units": (saturated([1e3, 200.0], 5.0, nn.Tanh()), double_integrator(1e-3)),
    "at the edge": (saturated([0.3, 0.46], activation=nn.Hardtanh()), double_integrator(1.0)),
    "motor": (saturated([2.0, 0.5]), Plant.linear([[1, 0.05], [0, 0.9]], [0.001, 0.15])),
    "implicit": (IMPLICIT, Plant.linear(1, 1)),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_with_integrators_is_global(name):
    result = verify(*LOOPS[name], time_limit=None)
    assert (result.is_global, result.history[-1].description) == (True, DESCRIPTION)
    assert_holds(result, *LOOPS[name])


def test_a_double_integrator_with_a_far_orbit_is_not():
    """Its linearisation is stable, but the saturated loop has periodic solutions unless k2 > 1.5 k1."""
    controller, plant = saturated([0.3, 0.44], activation=nn.Hardtanh()), double_integrator(1.0)
    everywhere = np.tile([-np.inf, np.inf], (2, 1))
    assert solve(Search(Specification.within(close_loop(controller, plant), everywhere, np.zeros(2)))) is None


def test_the_result_is_saved_and_taken_away(tmp_path):
    result, path = verify(*LOOPS["double integrator"]), tmp_path / "proof"
    result.save(path)
    assert load(path).is_global
    assert load(path).matches(*LOOPS["double integrator"])
    assert pickle.loads(pickle.dumps(result)).is_global
    assert result.to_module().contains(torch.tensor([1e6, 0]))
    record = json.loads(path.read_text())
    assert record["version"] == 3
    path.write_text(json.dumps(record | {"energy": [["1/0"]]}))
    with pytest.raises(ValueError, match="a matrix of rationals"):
        load(path)


def claim(step, energy=((1, 0), (0, 0)), multipliers=(0, 1, 0, 0)):
    """By default V = x^2, which for x+ = x - 0.5 f(x) falls by at least 0.75 f^2."""
    n = len(energy) - 1
    exact = [[fmpq(entry) for entry in row] for row in energy], [[fmpq(entry)] for entry in multipliers]
    return LureCertificate(close_loop(*autonomous(step, n)).graph, np.zeros(n), np.eye(n), *exact)


def halving(f):
    return lambda x: x - 0.5 * f(x)


@cache
def true_claims():
    return claim(halving(SIGMA)), claim(halving(SIGMA), ((0, 0), (0, fmpq(1, 2))), (1, 0, 0, 0))


@cache
def false_claims():
    beside, (square, integral) = np.diag([1, 0, 0]).tolist(), true_claims()
    return [
        (claim(lambda x: (1 + 2**-52) * x - 0.5 * SIGMA(x)), "not proved to decrease"),
        (claim(lambda x: x - 2.5 * SIGMA(x), multipliers=(0, 5, 0, 0)), "not proved to decrease"),
        (claim(lambda x: x - 0.5 * SATanh(4.5)(x)), "not proved to decrease"),
        (claim(lambda x: x - 2 * x.clamp(-1, 1), multipliers=(0, 4, 0, 0)), "not strict"),
        (claim(halving(torch.relu)), "not proved to converge"),
        (claim(halving(lambda x: torch.relu(x - 1))), "not proved to converge"),
        (claim(halving(lambda x: (x + 5).clamp(-1, 1) - 1)), "not proved to converge"),
        (claim(halving(torch.sin)), "neurons that rise"),
        (claim(lambda x: x - 0.5 * x**3), "neurons that rise"),
        (claim(lambda x: x + 0.5 * SIGMA(x), ((-1, 0), (0, 0))), "non-negative"),
        (claim(lambda x: x + 0.5 * SIGMA(x), multipliers=(0, -1, 0, 0)), "negative"),
        (claim(halving(SIGMA), ((1, 5), (0, 0))), "non-negative"),
        (claim(halving(SIGMA), multipliers=(0, 1, 0)), "does not fit"),
        (claim(lambda x: torch.stack([halving(SIGMA)(x[..., 0]), x[..., 1]], -1), beside), "not proved to converge"),
        (replace(integral, frame=np.zeros((1, 1))), "singular"),
        (replace(square, energy=[*square.energy, [fmpq(1)]], multipliers=square.multipliers[1:]), "missing"),
        (claim(lambda x: x - 0.5 * SIGMA(x) + SIGMA(x) * SIGMA(x)), "neurons that rise"),
        (claim(lambda x: 0.5 * x), "neurons that rise"),
    ]


def test_only_a_true_claim_passes():
    assert all(check(true).region.is_global for true in true_claims())
    for false, fault in false_claims():
        with pytest.raises(Rejected, match=fault):
            check(false)


def system_of(*functions):
    """They follow each other."""
    tape, slot = Tape(1), 0
    for function in functions:
        slot = tape.apply(function, slot)
    return LureSystem(ShiftedLoop(tape.graph(tape.sum((1.0, 0), (-0.5, slot))), np.zeros(1)))


def test_the_neurons_of_each_layer_have_variables_of_their_own():
    system = system_of(Tanh(), Tanh())
    assert floats_of(system.step).tolist() == [[1, 0, -0.5]]
    assert floats_of(system.arguments).tolist() == [[1, 0, 0], [0, 1, 0]]


def test_the_neurons_are_defined_and_continuous_and_rise_at_a_limited_slope():
    def tanh_with(steepest, **flags):
        return type("Odd", (Tanh,), {"slope_limits": lambda _: (arb(0), arb(steepest)), **flags})()

    assert system_of(tanh_with(arb(1, 0.5))).steepest[0] >= fmpq(3, 2)
    for function in tanh_with(1, is_total=False), tanh_with(1, is_continuous=False), tanh_with(np.inf), tanh_with(0):
        with pytest.raises(Rejected, match="neurons that rise"):
            system_of(function)


def test_the_decrease_is_that_of_the_function_less_each_multiplier_times_its_fact():
    """For two neurons of one implicit layer, with slopes up to 2 and 1, at any s = (x, y, y+)."""
    tape, rng, k = Tape(2), np.random.default_rng(0), np.array([2, 1])
    y = tape.solve([LeakyReLU(2.0), RELU], [[0, 0.25], [-0.25, 0]], [tape.sum((3.0, 0), (1.0, 1), divisor=2.0), 1])
    graph = tape.graph(tape.sum((1.0, 0), (-0.5, y[0])), tape.sum((0.5, 1), (0.25, y[1])))
    energy, multipliers = rng.integers(-9, 9, (4, 4)), rng.integers(1, 9, (4, 2))
    exact = [[fmpq(number) for number in row] for row in multipliers.tolist()]
    found = floats_of(LureSystem(ShiftedLoop(graph, np.zeros(2))).decrease(fmpq_mat(energy.tolist()), exact))
    for s in rng.normal(size=(3, 6)):
        x, y, y_next = s.reshape(3, 2)
        now, later = np.r_[x, y], np.r_[x * [1, 0.5] + y * [-0.5, 0.25], y_next]
        v, v_next = (np.array([[1.5, 0.5, 0, 0.25], [0, 1, -0.25, 0]]) @ z for z in (now, later))
        rise, run = y_next - y, v_next - v
        growth = y_next * run - (rise**2 + y_next**2 - y**2) / (2 * k)
        facts = [growth, y * (k * v - y), y_next * (k * v_next - y_next), rise * (k * run - rise)]
        assert s @ found @ s == pytest.approx(now @ energy @ now - later @ energy @ later - (multipliers * facts).sum())
