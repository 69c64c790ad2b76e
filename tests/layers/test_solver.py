import copy
import math

import pytest
import torch
from torch import nn

from torch_sa import SASigmoid, SASoftplus, SATanh
from torch_sa._ren.equilibrium import equilibrium
from torch_sa._ren.neurons import Neurons, slope_limit
from torch_sa._ren.solver import solve

SMOOTH = [SATanh(3.0), SASoftplus(), SASigmoid(), nn.Tanh(), nn.Sigmoid(), nn.Softplus(2.0), nn.Identity()]
ALL = [*SMOOTH, nn.ReLU(inplace=True), nn.LeakyReLU(0.1), nn.Hardtanh(-1, 2), nn.ReLU6()]
ROTATION = torch.tensor([[0.0, 3.0], [-3.0, 0.0]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def problem(activations, symmetric=1.0, skew=1.0, margin=0.1, spread=0.0):
    """A feedback matrix and multiplier that are well-posed by this margin, with neurons scaled over 10^spread."""
    n, neurons = len(activations), Neurons(activations)
    X, Y = torch.randn(n, n // 2, dtype=torch.float64), torch.randn(n, n, dtype=torch.float64)
    root = 10 ** (spread * torch.rand(n, dtype=torch.float64))
    monotone = symmetric * X @ X.T / n + margin * torch.eye(n) + skew * (Y - Y.T) / math.sqrt(n)
    return neurons, torch.diag(1 / neurons.slopes("cpu")) - monotone * root / root[:, None], root**2


@pytest.mark.parametrize("activation", ALL, ids=repr)
def test_slope_limit_is_the_true_one(activation):
    v = torch.linspace(-200, 200, 400_001, dtype=torch.float64)
    chords = Neurons([activation])(v[:, None])[:, 0].diff() / v.diff()
    assert chords.min() >= 0
    assert 1 - 1e-4 < chords.max() / slope_limit(activation) < 1 + 1e-9


def test_known_answer_on_which_plain_iteration_cycles():
    offset = torch.tensor([-1.0, 4.0], dtype=torch.float64)

    def solution(b):
        return equilibrium(b, ROTATION, torch.ones(2), [nn.ReLU()] * 2)

    torch.testing.assert_close(solution(offset), offset.new_tensor([1.1, 0.7]), rtol=1e-14, atol=0)
    jacobian = torch.autograd.functional.jacobian(solution, offset)
    torch.testing.assert_close(jacobian, offset.new_tensor([[0.1, 0.3], [-0.3, 0.1]]), rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"symmetric": 0, "skew": 100, "margin": 1e-3}, {"symmetric": 1e3, "skew": 0}, {"margin": 1e-8, "spread": 3}],
    ids=["mild", "rotating", "stiff", "marginal"],
)
@pytest.mark.parametrize(
    "activations", [[nn.ReLU()] * 6, [nn.Hardtanh()] * 6, [SATanh()] * 6, ALL], ids=["relu", "clamp", "tanh", "mixed"]
)
def test_the_residual_is_rounding_at_every_scale(activations, options):
    neurons, feedback, multiplier = problem(activations, **options)
    offset = torch.randn(17, len(feedback), dtype=torch.float64) * torch.logspace(-8, 8, 17)[:, None]
    w = solve(neurons, feedback, offset, neurons.slopes("cpu"), multiplier)
    size = (w.abs() @ feedback.abs().T + offset.abs() + w.abs()).amax(-1, keepdim=True)
    assert ((w - neurons(w @ feedback.T + offset)).abs() <= 1e-14 * size).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("acyclic", [False, True])
@pytest.mark.parametrize("n", [5, 40])
def test_a_planted_solution_is_found(n, acyclic, dtype):
    neurons, feedback, multiplier = problem((ALL * 4)[:n], margin=0.5)
    feedback = feedback.tril(-1) / 2 if acyclic else feedback
    v = torch.randn(2, 3, n, dtype=torch.float64)
    offset = (v - neurons(v) @ feedback.T).to(dtype)
    w = solve(neurons, feedback.to(dtype), offset, neurons.slopes("cpu"), multiplier)
    torch.testing.assert_close(w, neurons(v).to(dtype), rtol=0, atol=200 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("acyclic", [False, True])
@pytest.mark.parametrize("activation", [SATanh(), SATanh(0.3), nn.ReLU()], ids=repr)
def test_the_short_kernels_agree_with_the_module_at_every_scale(activation, acyclic, dtype):
    hooked = copy.deepcopy(activation)
    hooked.register_forward_hook(lambda module, inputs, output: output)
    _, feedback, multiplier = problem([activation] * 40, margin=0.5)
    feedback = (feedback.tril(-1) / 2 if acyclic else feedback).to(dtype)
    offset = (torch.randn(256, 40) * torch.logspace(-25, 25, 256)[:, None]).to(dtype).requires_grad_()
    short, plain = (equilibrium(offset, feedback, multiplier, [module] * 40) for module in (activation, hooked))
    gradients = [torch.autograd.grad(w.sum(), offset)[0] for w in (short, plain)]
    for actual, expected in ((short, plain), gradients):
        size = expected.abs().amax(-1, keepdim=True) + 1e-30
        assert ((actual - expected).abs() <= 500 * torch.finfo(dtype).eps * size).all()


@pytest.mark.parametrize("feedback", [ROTATION, 100 * ROTATION, ROTATION.tril()], ids=["mild", "hard", "acyclic"])
def test_rows_that_are_not_finite_give_nan_and_disturb_no_other(feedback):
    offset = torch.tensor([[1, 2], [math.nan, 0], [0, math.inf], [-3, 0.5]], dtype=torch.float64, requires_grad=True)
    w, alone = (equilibrium(b, feedback, torch.ones(2), [SATanh()] * 2) for b in (offset, offset[[0, 3]]))
    assert w[1:3].isnan().all()
    torch.testing.assert_close(w[[0, 3]], alone, rtol=0, atol=1e-14)
    together, apart = (torch.autograd.grad(y.sum(), offset)[0][[0, 3]] for y in (w, alone))
    torch.testing.assert_close(together, apart, rtol=0, atol=1e-13)


@pytest.mark.parametrize("gain", [2.0, 1.0, math.nan])
def test_an_equation_without_a_solution_raises(gain):
    with pytest.raises(RuntimeError, match="did not converge"):
        solve(torch.relu, torch.tensor([[gain]]), torch.ones(1), torch.ones(1), torch.ones(1))


def test_a_solution_that_overflows_raises():
    with pytest.raises(RuntimeError, match="overflows"):
        solve(torch.relu, torch.tensor([[0.99]]), torch.tensor([1e38]), torch.ones(1), torch.ones(1))


def test_newtons_method_runs_under_inference_mode():
    _, feedback, multiplier = problem(ALL, skew=100)
    offset = torch.randn(3, len(ALL), dtype=torch.float64)
    with torch.inference_mode():
        w = equilibrium(offset.clone(), feedback, multiplier, ALL)
    assert torch.equal(w, equilibrium(offset, feedback, multiplier, ALL))


@pytest.mark.parametrize("kind", ["mild", "hard", "acyclic"])
def test_first_and_second_derivatives(kind):
    activations = [*SMOOTH[:3], nn.LeakyReLU(0.1)]
    _, feedback, multiplier = problem(activations, skew=30 if kind == "hard" else 0.3, margin=1.0)
    feedback = feedback.tril(-1) if kind == "acyclic" else feedback
    inputs = torch.randn(2, 4, dtype=torch.float64, requires_grad=True), feedback.requires_grad_()

    def solution(offset, feedback):
        return equilibrium(offset, feedback, multiplier, activations)

    assert torch.autograd.gradcheck(solution, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solution, inputs, fast_mode=True)


def test_backward_keeps_nothing_of_the_iterations():
    offset = torch.randn(5, 2, dtype=torch.float64, requires_grad=True)
    w = equilibrium(offset, 100 * ROTATION, torch.ones(2), [SATanh()] * 2)
    saved = [tensor.shape for tensor in w.grad_fn.saved_tensors]
    assert saved == [(5, 2), (2, 2), (5, 2)]
    assert w.grad_fn.next_functions[0][0].variable is offset
