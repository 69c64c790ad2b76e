"""The sector program, which loops with many neurons go through."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from loops import assert_holds, stop_after
from torch import nn

from torch_sa import EquilibriumLayer, SASoftplus, SATanh
from verify import Plant, load, verify
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._model.closing import close_loop
from verify._search.lifted.sectors import DESCRIPTION
from verify._search.sos.inequality import MatrixInequality
from verify._search.sos.solvers import Solver

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")


def network(widths, activation=nn.ReLU, n=3):
    torch.manual_seed(0)
    sizes = [n, *widths]
    layers = [part for pair in zip(sizes, widths, strict=False) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers, nn.Linear(widths[-1], 1))


def plant(pole=0.7, gain=0.15, limit=None):
    a = [[pole, 0.9, 0], [0, 0.5, 0.3], [0, -0.3, 0.5]]
    return Plant.linear(a, [0, 0, gain], limit and -limit, limit)


@pytest.mark.parametrize("limit", [None, 0.01, 1.0])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU, nn.Hardtanh, nn.Tanh, nn.Sigmoid, SATanh, SASoftplus])
def test_a_wide_network_is_certified_globally(activation, limit):
    controller, system = network([24, 24], activation), plant(limit=limit)
    result = verify(controller, system, method="lifted")
    assert result.is_global
    assert result.history[-1].description == DESCRIPTION
    assert_holds(result, controller, system)


def test_kinks_on_the_equilibrium_and_an_implicit_layer():
    torch.manual_seed(0)
    controller = nn.Sequential(nn.Linear(3, 36, bias=False), nn.ReLU(), EquilibriumLayer(36, 1, 6))
    result = verify(controller, plant(gain=0.01), method="lifted")
    assert result.history[-1].description == DESCRIPTION
    assert_holds(result, controller, plant(gain=0.01))


def test_a_global_proof_fails_for_an_unstable_plant(tmp_path):
    controller = network([24, 24])
    result = verify(controller, plant())
    result.save(tmp_path / "proof")
    assert load(tmp_path / "proof").is_global
    with pytest.raises(Rejected, match="decrease"):
        check(replace(result._last._checked.certificate, graph=close_loop(controller, plant(pole=1.2)).graph))


def test_a_local_proof_holds_and_no_larger_one_passes():
    """The plant has a product, which has a sector only on a domain, and diverges from far out."""
    controller = network([24, 24], nn.Tanh, n=2)
    system = Plant.from_equations(["0.6*x1 + x1*x2", "0.5*x2 + x1^2 + 0.1*u1"])
    result = verify(controller, system, bounds=[(-2, 2), (-0.1, 2)], method="lifted", progress=stop_after(2))
    assert result.history[-1].description == DESCRIPTION
    assert_holds(result, controller, system)
    certificate = result._last._checked.certificate
    with pytest.raises(Rejected):
        check(replace(certificate, lyapunov=certificate.lyapunov * 0.9))
    with pytest.raises(Rejected):
        check(replace(certificate, domain=replace(certificate.domain, radius=100.0)))


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize(("coupling", "is_feasible"), [(0.49, True), (0.6, False)])
def test_a_banded_inequality_is_split_into_blocks(solver, coupling, is_feasible):
    size = 24
    inequality, places = MatrixInequality(np.arange(size) // 2), np.arange(size)
    scale = inequality.free(1)
    inequality.normalise(scale)
    inequality.add(places, places, scale, 1.0)
    inequality.add(places[1:], places[:-1], inequality.define(scale[None], np.array([2.0])), coupling)
    assert [len(clique) for clique in inequality.cliques()] == [4] * 11
    assert (inequality.solve(Solver(solver)) is not None) == is_feasible
