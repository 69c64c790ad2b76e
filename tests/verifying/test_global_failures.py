"""A global proof that fails names the cause."""

import re

import pytest
import torch
from loops import autonomous, stop_after

from torch_sa import SATanh
from verify import Plant, verify

SIGMA = SATanh()


def reason_of(step, n=1):
    result = verify(*autonomous(step, n), method="lifted", degree=2, progress=stop_after(1))
    assert not result.is_global
    return result.reason


@pytest.mark.parametrize("unit", [1.0, 1e-4, 300.0])
def test_other_equilibria_are_named(unit):
    reason = reason_of(lambda x: 0.5 * x + unit * 5 * (SIGMA(x / unit - 10) + SIGMA(torch.full_like(x, 10))))
    places = sorted(float(place) / unit for place in re.findall(r" at \((.*?)\)", reason))
    assert places[-1] == pytest.approx(19.9, abs=0.01)
    assert places[:-1] in ([], [pytest.approx(10.0, abs=0.1)])


def test_a_start_that_diverges_is_named():
    assert "moves away" in reason_of(lambda x: -0.5 * x - x**3)


def test_a_drift_that_rounds_to_zero_is_no_equilibrium():
    assert "also has an equilibrium" not in reason_of(lambda x: x - 0.5 * x * torch.sigmoid(-x * x))


@pytest.mark.parametrize(
    ("law", "highest", "cause"),
    [
        ("a*x1 - 0.5*tanh(x1)", 1.01, r"for a = 1.01, in simulation, the trajectory from \(.*\) moves away"),
        ("0.5*x1 + a*(tanh(x1 - 10) + tanh(10))", 5.0, r"for a = 5, the loop also has an equilibrium at"),
        ("0.5*x1 + a*(tanh(x1) - tanh(1.01*x1))", 0.9, r"sectors alone cannot prove convergence, since for a = 0.7"),
    ],
)
def test_under_uncertainty_the_values_are_named_too(law, highest, cause):
    plant = Plant.from_equations([law], parameters={"a": (0.5, highest)})
    assert re.search(cause, verify(None, plant, method="lifted", progress=stop_after(1)).reason)


def test_slopes_that_destabilise_are_named():
    """The two neurons nearly cancel, which their sectors cannot see."""
    reason = reason_of(lambda x: 0.5 * x + 2 * (torch.tanh(x) - torch.tanh(1.01 * x)))
    assert "with 1 of 2 nonlinearities at their greatest slope" in reason
    assert re.search(r"modulus (2\.5|1\.52)\b", reason)
