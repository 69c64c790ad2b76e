"""Small loops whose true regions are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from loops import assert_holds, autonomous, linear, mass_spring_damper, saturated, scalar_plant, spike
from torch import nn

from torch_sa import SASoftplus, SATanh
from verify import Plant, verify
from verify._search.linearisation import Linearisation
from verify._search.sos.solvers import Solver
from verify._search.split import branching, survey

ROTATION = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)
NEVER = {
    "growing rotation": (lambda x: 1.01 * x @ ROTATION.T, 2, "unstable equilibrium"),
    "rotation": (lambda x: x @ ROTATION.T, 2, "marginal equilibrium"),
    "identity": (lambda x: x, 2, "marginal equilibrium"),
    "doubling": (lambda x: 2 * x, 1, "unstable equilibrium"),
    "unstable very near": (lambda x: 0.5 * x + x.clamp(-1e-4, 1e-4), 1, "unstable equilibrium"),
    "unstable on one side": (lambda x: 0.5 * x + 0.6 * x.relu(), 1, "counterexample"),
}


@pytest.fixture(params=["lifted", "split"])
def method(request):
    return request.param


@pytest.mark.parametrize("name", NEVER)
@pytest.mark.parametrize("bounded", [False, True])
def test_never_certified(name, bounded):
    step, n, reason = NEVER[name]
    result = verify(*autonomous(step, n), bounds=[(-0.5, 0.5)] * n if bounded else None)
    assert not result.certified
    assert result.reason.startswith(reason)
    assert not result.contains(np.zeros(n))
    assert result.volume() == 0


@pytest.fixture
def blind(monkeypatch):
    """The search is not told what the linearisation and simulation show, and takes every start to converge."""
    sample = survey._sample

    def all_converge(*arguments):
        found = sample(*arguments)
        starts = found.spread(np.random.default_rng(0).random((256, len(found.box))))
        return replace(found, converging=starts, failing=starts[:0], volume=1.0)

    monkeypatch.setattr("verify._search.reasons.hopeless", lambda linearisation: None)
    monkeypatch.setattr(Linearisation, "counterexample", lambda *arguments, **options: None)
    monkeypatch.setattr(survey, "_sample", all_converge)


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: (calls.append(arguments), function(*arguments))[1])
    return calls


@pytest.mark.parametrize("name", NEVER)
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_never_certified_even_if_the_programs_run(name, solver, blind, monkeypatch):
    solves, lines = calls_of(monkeypatch, Solver, "solve"), []
    options = {"solver": solver, "degree": 2, "time_limit": None, "progress": lines.append}
    result = verify(*autonomous(*NEVER[name][:2]), method="lifted", **options)
    assert not result.certified
    assert all(any(stage in line for line in lines) for stage in ("global stability", "first region", "sublevel set"))
    assert len(solves) > 4


@pytest.mark.parametrize("name", NEVER)
def test_never_certified_even_if_the_cells_are_cut(name, blind, monkeypatch):
    step, n, _ = NEVER[name]
    tests = calls_of(monkeypatch, branching, "verdicts_on")
    result = verify(*autonomous(step, n), bounds=[(-0.5, 0.5)] * n, method="split", degree=2, time_limit=None)
    assert not result.certified
    assert min(test.candidate.core for test, *_ in tests) < 1e-6
    assert {test.candidate.steps for test, *_ in tests} == {1, 4, 16}


@pytest.mark.parametrize("coupling", [1, 1000, 1e-3])
def test_units_do_not_matter(coupling):
    loop = linear([[0.0, 0.0]]), Plant.linear([[0.5, coupling], [0, 0.5]], [[0], [1]])
    result = verify(*loop)
    assert result.is_global
    assert result.volume() == np.inf
    assert_holds(result, *loop)


@pytest.mark.parametrize("bounds", [None, [(-2, 2)]])
def test_cubic(bounds, method):
    loop = autonomous(lambda x: 0.5 * x + x**3, 1)
    result = verify(*loop, bounds=bounds, method=method)
    assert result.contains([[-0.70711], [-0.69], [0.69], [0.70711]]).tolist() == [False, True, True, False]
    assert_holds(result, *loop)


class Clamped(nn.Module):
    def forward(self, x):
        return torch.clamp(-0.7 * x, -1, 1)


SATURATIONS = {
    "Hardtanh": saturated()[0],
    "clamp": Clamped(),
    "two ReLUs": nn.Sequential(linear([[-0.7], [-0.7]], [1.0, -1.0]), nn.ReLU(), linear([[1.0, -1.0]], [-1.0])),
}


@pytest.mark.parametrize("name", SATURATIONS)
def test_saturation(name, method):
    result = verify(SATURATIONS[name], scalar_plant(1.2), method=method)
    assert result.contains([[-5.0001], [-4.9], [4.9], [5.0001]]).tolist() == [False, True, True, False]
    assert not result.is_global
    assert "counterexample" in result.reason
    assert_holds(result, SATURATIONS[name], scalar_plant(1.2))


def test_an_equilibrium_off_the_origin_is_certified_with_a_warning():
    loop = nn.Sequential(SASoftplus(), linear([[0.1]])), scalar_plant(0.5)
    with pytest.warns(UserWarning, match="not the origin: an offset of 0.15499"):
        result = verify(*loop)
    assert result.is_global
    assert result.equilibrium == pytest.approx([0.15499], abs=1e-5)
    assert_holds(result, *loop)


@pytest.mark.parametrize("bounds", [None, [(-3, 3)]])
def test_a_narrow_spike_is_not_missed(bounds, method):
    result = verify(*spike(), bounds=bounds, method=method)
    flanks = [[599.4 / 599.5], [600.6 / 600.5]]
    assert not result.contains(flanks).any()
    assert result.volume() > 1.9
    assert_holds(result, *spike())


def test_the_equilibrium_nearest_the_guess_is_taken():
    loop = autonomous(lambda x: 0.5 * x + x.clamp(-1e-4, 1e-4), 1)
    with pytest.warns(UserWarning, match="offset"):
        result = verify(*loop, equilibrium=[1.0], degree=2)
    assert result.equilibrium == pytest.approx([2e-4])
    assert result.certified
    assert not result.contains([0.0])


def test_a_loop_without_an_equilibrium():
    result = verify(*autonomous(lambda x: x + 1 + x * x, 1))
    assert result.reason.startswith("no equilibrium")
    assert result.equilibrium is None


@pytest.mark.parametrize("offset", [0.0, 1e-30, -1e-30, 1e-9])
def test_a_kink_on_or_beside_the_equilibrium(offset):
    loop = nn.Sequential(linear([[1.0]], [offset]), nn.ReLU(), linear([[-0.9]])), scalar_plant(0.5)
    result = verify(*loop)
    assert result.is_global
    assert_holds(result, *loop)


def test_a_kink_on_an_irrational_equilibrium():
    def step(x):
        first = 0.5 * x[..., 0] + 0.1 * SASoftplus()(x[..., 0])
        return torch.stack([first, 0.3 * x[..., 1].abs() + 0.2 * (first - x[..., 0])], -1)

    with pytest.warns(UserWarning, match="offset"):
        result = verify(*autonomous(step, 2))
    assert result.is_global
    assert_holds(result, *autonomous(step, 2))


def test_a_slow_loop_with_a_high_gain_needs_the_neurons_in_v():
    """A Lurie system beyond the circle criterion, with a step of 1e-4."""
    poles = np.array([1.0, 2.0, 3.0])
    a = np.eye(3) + 1e-4 * (np.diag(-poles) + np.eye(3, k=1))
    loop = nn.Sequential(linear([[1.0, 0, 0]]), nn.ReLU(), linear([[-50.0]])), Plant.linear(a, [[0], [0], [1e-4]])
    result = verify(*loop)
    assert result.is_global
    assert "neurons" in result.history[-1].description
    assert_holds(result, *loop)


def test_the_papers_mass_spring_damper():
    result = verify(*mass_spring_damper())
    assert result.is_global
    assert_holds(result, *mass_spring_damper())
    assert verify(*mass_spring_damper(-1)).reason.startswith("unstable equilibrium")


def test_too_low_a_degree_is_told_apart():
    """Stable, but its two linear pieces have no common quadratic V, nor one that is quadratic in the neuron."""

    def step(x):
        return torch.stack([0.995 * x[..., 1], 0.995 * (x[..., 1].abs() - x[..., 0])], -1) * 1.004

    result = verify(*autonomous(step, 2), degree=2, method="lifted")
    assert not result.certified
    assert result.reason.startswith("degree too low")


@pytest.mark.parametrize("activation", [nn.Tanh(), SATanh()], ids=str)
def test_smooth_saturation(activation, method):
    loop = nn.Sequential(linear([[-0.7]]), activation), scalar_plant(1.2)
    result = verify(*loop, method=method)
    assert result.contains([4.6])
    assert_holds(result, *loop)
