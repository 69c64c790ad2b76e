"""What a user takes from a result: a module, coefficients, a pickle."""

import copy
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from loops import linear, stop_after
from onnx.reference import ReferenceEvaluator
from torch import nn

from torch_sa import SATanh
from verify import Plant, load, reach, verify
from verify._check.lifted.certificate import Chart
from verify._check.lifted.lifting import Lifting
from verify._check.loop import ShiftedLoop
from verify._check.split.region import SplitRegion
from verify._model.closing import close_loop
from verify._result.monitor.layers import Program, step_of
from verify._result.monitor.monitor import monitor_of
from verify._result.monitor.neurons import own_variables

STORED = Path(__file__).parent / "stored"
BOUNDS = [(-3, 3), (-1.5, 2)]
CART = linear([[-1.0, -2.0]]), Plant.linear([[1, 0.1], [0, 1.05]], [0, 0.1], -1, 1)
LOADED = -0.7, Plant.from_equations(["a*x1 + sat(u1)"], parameters={"a": (1.1, 1.2)})
RESULTS = {
    "global": lambda: load(STORED / "v1-global.cert"),
    "lifted": lambda: load(STORED / "v1-lifted.cert"),
    "split": lambda: load(STORED / "v1-split.cert"),
    "flow": lambda: verify(*CART, bounds=BOUNDS, method="flow", progress=stop_after(3)),
    "uncertain": lambda: verify(*LOADED, bounds=[(-12, 12)], progress=stop_after(3)),
}


@cache
def made(name):
    return RESULTS[name]()


@pytest.fixture(scope="module", params=RESULTS)
def result(request):
    return made(request.param)


def samples(result, count=2000):
    """In float32, about the region."""
    centre = result.equilibrium
    reach = 3 if result.is_global else 1.2 * np.abs(result._region.extent.T - centre).max(axis=0)
    return torch.tensor(centre + reach * np.random.default_rng(0).uniform(-1, 1, (count, len(centre)))).float()


def at_the_edge(contains, result):
    """On each ray from the equilibrium, a state that is accepted while the next in float32 is not."""
    inner = torch.tensor(result.equilibrium).float().expand(200, -1)
    outer = inner + 100 * (samples(result, 200) - inner)
    for _ in range(40):
        inside = contains(middle := (inner + outer) / 2)[:, None]
        inner, outer = torch.where(inside, middle, inner), torch.where(inside, outer, middle)
    return inner


def is_true_of(result, states):
    """Without uncertainty, the flow method's module stands for its cells within the bounds."""
    if result._model.is_plain and hasattr(result._region, "_cells"):
        return torch.from_numpy(result._region._is_in_cells(states.double().numpy()))
    return result.contains(states)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_membership_errs_only_towards_no_and_seldom(result, dtype):
    contains, states = result.to_module().to(dtype).contains, samples(result).to(dtype)
    accepted, wanted = contains(states), is_true_of(result, states)
    assert not (accepted & ~wanted).any()
    assert accepted.sum() >= 0.98 * wanted.sum() > 0
    assert is_true_of(result, at_the_edge(lambda x: contains(x.to(dtype)), result)).all()
    assert contains(torch.tensor(result.equilibrium, dtype=dtype))
    assert not contains(states[:3] * torch.tensor([[torch.nan], [torch.inf], [-torch.inf]])).any()


def test_the_module_gives_v_and_its_gradient(result):
    module, states = result.to_module(), samples(result).double()
    states = states[result.contains(states)][:40]
    values, inside = module(states.reshape(4, 10, -1))
    assert values.shape == inside.shape == (4, 10)
    if not result._model.is_plain:
        assert module.lyapunov is None
        assert values.isnan().all()
    else:
        np.testing.assert_allclose(values.flatten(), result.lyapunov(states), rtol=0.01)
        assert torch.autograd.gradcheck(module.lyapunov, states[:2].requires_grad_())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", ["lifted", "uncertain"])
def test_the_module_exports_to_onnx(name, tmp_path):
    module, states = (result := made(name)).to_module(), samples(result, 50)
    options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}, "dynamo": False}
    torch.onnx.export(module, (states[:3],), tmp_path / "m.onnx", **options)
    values, inside = ReferenceEvaluator(onnx.load(tmp_path / "m.onnx")).run(None, {"x": states.numpy()})
    np.testing.assert_allclose(values, module(states)[0], rtol=1e-4)
    assert inside.tolist() == module(states)[1].tolist()


@pytest.mark.parametrize(
    "formula",
    ["(x1 + 1e4) - 1e4", "x1*x1/3", "exp(7*x1)", "1/(x1 - 0.3)", "log(x1)", "cosh(x1)", "sin(99*x1)", "floor(x1/0.1)"],
)
def test_a_radius_holds_the_error_of_float32(formula):
    graph, states = close_loop(None, Plant.from_equations([formula])).graph, torch.linspace(-2, 2, 4001)[:, None]
    values, radii = (part.numpy() for part in step_of(graph).float().enclose(states, torch.zeros_like(states)))
    is_bounded = np.isfinite(values + radii)
    assert (np.abs(values - graph(states.numpy())) <= radii)[is_bounded].all()
    assert np.median((radii / (1 + np.abs(values)))[is_bounded]) < 0.05


def test_the_module_reads_the_neurons_as_the_proof_does():
    controller = nn.Sequential(linear([[-0.7], [0.2]], [0.1, 0.3]), SATanh(), linear([[1.0, 0.5]]))
    graph = close_loop(controller, Plant.from_equations(["0.9*x1 + sat(u1) + 0.1*x1*tanh(x1)"])).graph
    loop, states = ShiftedLoop(graph, np.array([0.35])), torch.linspace(-3, 3, 101)[:, None]
    own_variables(program := Program(1), loop)
    values, radii = program.enclose(states, torch.zeros_like(states))
    wanted = Lifting(loop, Chart(loop.guess, np.eye(1), (), 1)).read(states.double().numpy())[:, 1:]
    assert (np.abs(values.numpy() - wanted) <= radii.numpy()).all()
    assert radii.max() < 1e-3


def test_the_module_follows_a_split_proof_over_its_steps():
    checked, states = made("split").history[-1]._checked, samples(made("split")).double()
    region = SplitRegion(
        checked.region.loop, replace(checked.region.candidate, steps=4, level=checked.region.candidate.level * 3)
    )
    values, inside = monitor_of(replace(checked, region=region))(states)
    np.testing.assert_allclose(values, region.lyapunov(states.numpy()))
    assert not (inside.numpy() & ~region.contains(states.numpy())).any()
    assert inside.sum() >= 0.98 * region.contains(states.numpy()).sum() > 0


def test_the_module_refuses_what_its_margins_do_not_cover():
    module = made("lifted").to_module()
    n = module.contains.n_states
    with pytest.raises(TypeError, match="float32 or float64"):
        module(torch.zeros(n).half())
    with pytest.raises(TypeError, match="float32 or float64"):
        copy.deepcopy(module).half()(torch.zeros(n))
    with pytest.raises(ValueError, match="must have shape"):
        module(torch.zeros(2 * n))
    with pytest.raises(ValueError, match="nothing was certified"):
        verify(None, Plant.from_equations(["2*x1"])).to_module()


@pytest.mark.parametrize("method", ["lifted", "split"])
def test_coefficients_are_in_the_users_coordinates(method):
    plant = Plant.from_equations(["0.5*x1 + 0.01*x2 + 1", "0.2*x2"])
    result = verify(None, plant, bounds=[(0, 5), (-9, 9)], equilibrium=[2, 0], method=method, progress=stop_after(1))
    states = samples(result).double().numpy()
    values = sum(weight * (states**powers).prod(axis=1) for powers, weight in result.coefficients().items())
    np.testing.assert_allclose(values, result.lyapunov(states), atol=1e-12)


def test_a_sum_along_the_trajectory_has_no_coefficients():
    assert made("flow").coefficients() is None


def test_a_result_survives_pickling_and_copying(result):
    states = samples(result, 100)
    for twin in pickle.loads(pickle.dumps(result)), copy.copy(result), copy.deepcopy(result):
        assert twin.certified
        assert (twin.reason, twin.volume()) == (result.reason, result.volume())
        assert twin.contains(states).tolist() == result.contains(states).tolist()
    first = result.history[0]
    assert pickle.loads(pickle.dumps(first)).contains(states).tolist() == first.contains(states).tolist()


@pytest.mark.parametrize("width", [4.0, 5.5])
def test_an_answer_survives_pickling_and_copying(width):
    answer = reach(-0.7, Plant.linear(1.2, 1, -1, 1), [(-width, width)], bounds=[(-6, 6)], steps=30)
    for twin in pickle.loads(pickle.dumps(answer)), copy.deepcopy(answer):
        assert (twin.certified, str(twin)) == (width < 5, str(answer))
        np.testing.assert_equal(twin.counterexample, answer.counterexample)


def test_only_the_checker_certifies_a_pickle():
    answer = reach(None, Plant.from_equations(["0.4375*x1"]), [(-1, 1)])
    result = verify(None, Plant.from_equations(["0.4375*x1"]), bounds=[(-1, 1)], method="flow")
    for true in answer, result, replace(result, history=result.history[:1]):
        assert true.certified
        false = pickle.dumps(true).replace(np.float64(0.4375).tobytes(), np.float64(1.4375).tobytes())
        with pytest.raises(ValueError, match="the checker refuses"):
            assert pickle.loads(false).certified
