"""Global proofs for loops with integrators, and a false claim for each of their conditions."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from flint import fmpq
from loops import assert_holds, autonomous, linear
from torch import nn

from torch_sa import EquilibriumLayer, SATanh
from verify import Plant, load, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.lure import LureCertificate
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


def test_only_a_true_claim_passes():
    assert check(claim(halving(SIGMA))).region.is_global
    integral = claim(halving(SIGMA), ((0, 0), (0, fmpq(1, 2))), (1, 0, 0, 0))
    assert check(integral).region.is_global
    beside = np.diag([1, 0, 0]).tolist()
    for false, fault in [
        (claim(lambda x: (1 + 2**-52) * x - 0.5 * SIGMA(x)), "not proved to decrease"),
        (claim(lambda x: x - 2.5 * SIGMA(x), multipliers=(0, 5, 0, 0)), "not proved to decrease"),
        (claim(lambda x: x - 0.5 * SATanh(4.5)(x)), "not proved to decrease"),
        (claim(lambda x: x - 2 * x.clamp(-1, 1), multipliers=(0, 4, 0, 0)), "not strict"),
        (claim(halving(torch.relu)), "not proved to converge"),
        (claim(halving(torch.sin)), "neurons that rise"),
        (claim(lambda x: x - 0.5 * x**3), "neurons that rise"),
        (claim(lambda x: x + 0.5 * SIGMA(x), ((-1, 0), (0, 0))), "non-negative"),
        (claim(lambda x: x + 0.5 * SIGMA(x), multipliers=(0, -1, 0, 0)), "negative"),
        (claim(halving(SIGMA), ((1, 1), (-1, 0))), "non-negative"),
        (claim(halving(SIGMA), multipliers=(0, 1, 0)), "does not fit"),
        (claim(lambda x: torch.stack([halving(SIGMA)(x[..., 0]), x[..., 1]], -1), beside), "not proved to converge"),
        (replace(integral, frame=np.zeros((1, 1))), "singular"),
    ]:
        with pytest.raises(Rejected, match=fault):
            check(false)
