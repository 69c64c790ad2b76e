"""A global proof that fails names the cause."""

import re

import pytest
import torch
from loops import autonomous, stop_after

from torch_sa import SATanh
from verify import verify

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


def test_slopes_that_destabilise_are_named():
    """The two neurons nearly cancel, which their sectors cannot see."""
    reason = reason_of(lambda x: 0.5 * x + 2 * (torch.tanh(x) - torch.tanh(1.01 * x)))
    assert "with 1 of 2 nonlinearities at their greatest slope" in reason
    assert re.search(r"modulus (2\.5|1\.52)\b", reason)
