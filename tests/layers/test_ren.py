import copy
import math
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.func import functional_call, hessian, jacfwd, jacrev, stack_module_state, vmap
from torch.overrides import TorchFunctionMode

from torch_sa import REN, EquilibriumLayer, SASigmoid, SASoftplus, SATanh
from torch_sa._ren.equilibrium import equilibrium

MIXED = [SATanh(3.0), nn.ReLU(), SASigmoid(), SASoftplus(), nn.Identity()]
SLOPES = torch.tensor([3, 1, 0.25, 1, 1], dtype=torch.float64)
GUARANTEES = [{}, {"contraction": 0.8}, {"lipschitz": 2.0}, {"contraction": 0.5, "lipschitz": 0.3}]
both_forms = pytest.mark.parametrize("acyclic", [False, True], ids=["full", "acyclic"])


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def scramble(layer, size=1.0):
    for parameter in layer.parameters():
        nn.init.normal_(parameter, std=size)
    return layer


def least_eigenvalue(layer):
    """Of the well-posedness inequality for the matrices as rounded, scaled to a unit diagonal."""
    explicit = layer._explicit()
    half = explicit.multiplier[:, None] * (torch.diag(1 / SLOPES) - explicit.matrices["D11"].double())
    root = half.diagonal().sqrt()
    return torch.linalg.eigvalsh((half + half.T) / 2 / root / root[:, None])[0]


def linearisation(layer, count=20):
    """[[A, B], [C, D]] with each neuron's slope drawn from the two ends of its range."""
    m = {name: matrix.double() for name, matrix in layer.matrices().items()}
    gains = torch.diag_embed(SLOPES * torch.randint(2, (count, 5), generator=torch.Generator().manual_seed(0)))
    w = torch.linalg.solve(torch.eye(5) - gains @ m["D11"], gains @ torch.cat([m["C1"], m["D12"]], 1))
    direct = torch.cat([torch.cat([m["A"], m["B2"]], 1), torch.cat([m["C2"], m["D22"]], 1)])
    return direct + torch.cat([m["B1"], m["D21"]]) @ w


def spectral_radius(layer):
    return torch.linalg.eigvals(linearisation(layer)[:, :3, :3]).abs().max()


def peak_gain(layer):
    system = linearisation(layer).to(torch.complex128)
    z = torch.exp(1j * torch.linspace(0, math.pi, 9, dtype=torch.float64))[:, None, None, None]
    response = system[:, 3:, :3] @ torch.linalg.inv(z * torch.eye(3) - system[:, :3, :3]) @ system[:, :3, 3:]
    return torch.linalg.matrix_norm(response + system[:, 3:, 3:], 2).max()


@both_forms
@pytest.mark.parametrize("options", GUARANTEES, ids=str)
@pytest.mark.parametrize("size", [0.0, 1e-6, 1.0, 1e3, 1e8])
def test_every_parameter_value_is_well_posed_in_float32(size, options, acyclic):
    layer = scramble(REN(2, 2, 5, 3, MIXED, acyclic=acyclic, **options), size)
    assert least_eigenvalue(layer) > 1e-6
    assert all(part.isfinite().all() for part in layer(torch.randn(4, 2), torch.randn(4, 3)))
    assert not (acyclic and layer.matrices()["D11"].triu().any())


@both_forms
def test_a_singular_gram_matrix_keeps_the_margin(acyclic):
    layer = scramble(EquilibriumLayer(2, 2, 5, MIXED, acyclic=acyclic), 1e4)
    layer.weights.X.data[1:] = 0
    assert least_eigenvalue(layer) > 1e-6


@both_forms
@pytest.mark.parametrize(
    ("measure", "options", "bound"),
    [
        (spectral_radius, {"contraction": 0.8}, 0.8),
        (spectral_radius, {"contraction": 0.5, "lipschitz": 3.0}, 0.5),
        (peak_gain, {"lipschitz": 2.0}, 2.0),
        (peak_gain, {"contraction": 0.9, "lipschitz": 0.3}, 0.3),
    ],
)
def test_training_against_a_guarantee_approaches_it_but_never_breaks_it(measure, options, bound, acyclic):
    layer, values = REN(2, 2, 5, 3, MIXED, acyclic=acyclic, **options), []
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.3, maximize=True)
    for _ in range(40):
        optimiser.zero_grad()
        value = measure(layer)
        value.backward()
        optimiser.step()
        values.append(value.item())
        assert least_eigenvalue(layer) > 1e-6
    assert 0.9 * bound < max(values) < bound


@both_forms
def test_trajectories_obey_both_guarantees_after_large_steps(acyclic):
    layer = REN(2, 2, 5, 3, MIXED, acyclic=acyclic, contraction=0.7, lipschitz=1.5).double()
    x = torch.randn(4, 2, 8, 2, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([*layer.parameters(), x], lr=1.0, maximize=True)
    for _ in range(12):
        optimiser.zero_grad()
        moved, pushed = (pair.diff(dim=1).square().sum((0, 1, 3)) for pair in (layer.sequence(x)[0], x))
        gains = (moved / pushed).sqrt()
        gains.sum().backward()
        optimiser.step()
        assert gains.max() < 1.5
    _, last = layer.sequence(torch.randn(50, 1, 2).double(), torch.randn(8, 3).double())
    assert last.diff(dim=0).norm() < 100 * 0.7**50


@both_forms
def test_a_memoryless_layer_keeps_its_lipschitz_bound(acyclic):
    layer = EquilibriumLayer(3, 2, 5, MIXED, acyclic=acyclic, lipschitz=4.0)
    x, optimiser, values = torch.randn(16, 3), torch.optim.Adam(layer.parameters(), lr=0.5, maximize=True), []
    for _ in range(25):
        optimiser.zero_grad()
        value = torch.linalg.matrix_norm(vmap(jacrev(layer))(x), 2).max()
        value.backward()
        optimiser.step()
        values.append(value.item())
    assert 3.6 < max(values) < 4


@both_forms
@pytest.mark.parametrize("options", GUARANTEES, ids=str)
def test_the_origin_stays_an_equilibrium(options, acyclic):
    layer = scramble(REN(2, 2, 5, 3, MIXED, acyclic=acyclic, keep_origin=True, **options).double())
    assert layer.matrices()["bv"].all()
    assert torch.cat(layer(torch.zeros(2, dtype=torch.float64))).abs().max() < 1e-13


@both_forms
@pytest.mark.parametrize("options", [{}, {"contraction": 0.9, "lipschitz": 2.0, "keep_origin": True}], ids=str)
def test_gradients_in_inputs_and_parameters(options, acyclic):
    layer = scramble(REN(2, 1, 3, 2, acyclic=acyclic, **options).double())
    names, values = zip(*layer.named_parameters(), strict=True)
    inputs = [torch.randn(2, 2, dtype=torch.float64, requires_grad=True) for _ in range(2)]

    def step(x, state, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (x, state))

    assert torch.autograd.gradcheck(step, (*inputs, *values), fast_mode=True)
    assert torch.autograd.gradgradcheck(step, (*inputs, *values), fast_mode=True)


@both_forms
@pytest.mark.parametrize("options", [{}, {"contraction": 0.95}, {"lipschitz": 10.0}], ids=str)
def test_a_new_network_learns_a_delay(options, acyclic):
    layer, x = REN(1, 1, 8, 2, acyclic=acyclic, **options), torch.randn(3, 64, 1)
    optimiser, target = torch.optim.Adam(layer.parameters(), lr=0.05), x[:-1].tanh()
    for _ in range(50):
        optimiser.zero_grad()
        loss = (layer.sequence(x)[0][1:] - target).square().mean()
        loss.backward()
        optimiser.step()
    assert loss < 0.1 * target.square().mean()
    assert all(parameter.grad.any() for parameter in layer.parameters())


@pytest.mark.parametrize("options", GUARANTEES, ids=str)
@pytest.mark.parametrize(("n_neurons", "n_states"), [(0, 0), (0, 2), (3, 0), (3, 2)])
def test_forward_stepper_and_sequence_follow_the_equations(n_neurons, n_states, options):
    layer, x = scramble(REN(2, 1, n_neurons, n_states, **options).double(), 0.5), torch.randn(3, 4, 2).double()
    m, step, state = layer.matrices(), layer.stepper(), torch.zeros(4, n_states, dtype=torch.float64)
    outputs, last = layer.sequence(x)
    for now, output in zip(x, outputs, strict=True):
        w = equilibrium(
            state @ m["C1"].T + now @ m["D12"].T + m["bv"],
            m["D11"],
            layer._explicit().multiplier,
            [SATanh()] * n_neurons,
        )
        y = state @ m["C2"].T + w @ m["D21"].T + now @ m["D22"].T + m["by"]
        following = state @ m["A"].T + w @ m["B1"].T + now @ m["B2"].T + m["bx"]
        torch.testing.assert_close((layer(now, state), step(now, state), output), ((y, following), (y, following), y))
        state = following
    torch.testing.assert_close(last, state)
    outputs.sum().backward()
    assert layer.weights.D22.grad.all()
    assert layer(x[0, :0])[0].shape == (0, 1)


def test_torch_func_agrees_with_autograd():
    layers, x = [scramble(EquilibriumLayer(2, 1, 5, MIXED).double()) for _ in range(2)], torch.randn(3, 2).double()
    first = layers[0]
    torch.testing.assert_close(vmap(first)(x), first(x))
    torch.testing.assert_close(jacfwd(first)(x), torch.autograd.functional.jacobian(first, x))
    expected = torch.autograd.functional.hessian(first, x[0])
    for second in (hessian(first), jacfwd(jacfwd(first)), jacrev(jacrev(first))):
        torch.testing.assert_close(second(x[0])[0], expected)
    ensemble = vmap(lambda state: functional_call(first, state, x))(stack_module_state(layers)[0])
    torch.testing.assert_close(ensemble, torch.stack([layer(x) for layer in layers]))


@both_forms
def test_autocast_leaves_the_feedback_in_float32(acyclic):
    network, x = nn.Sequential(nn.Linear(2, 2), EquilibriumLayer(2, 1, 5, MIXED, acyclic=acyclic)), torch.randn(8, 2)
    with torch.autocast("cpu", torch.bfloat16):
        y, feedback = network(x), network[1].matrices()["D11"]
    y.sum().backward()
    assert torch.equal(feedback, network[1].matrices()["D11"])
    torch.testing.assert_close(y.float(), network(x), rtol=0, atol=0.03)
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_compiling_gives_the_same_values_and_gradients():
    layer, x = EquilibriumLayer(2, 1, 4), torch.randn(3, 2, requires_grad=True)
    results = torch.compile(layer, backend="aot_eager")(x), layer(x)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), [x, layer.weights.X]) for y in results))


def test_saving_and_copying_keep_the_function():
    saved, x = scramble(REN(2, 1, 2, 2, [SATanh(2.0), SATanh(0.5)], lipschitz=2.0)), torch.randn(3, 2)
    loaded = REN(2, 1, 2, 2, [SATanh()] * 2, lipschitz=2.0)
    loaded.load_state_dict(saved.state_dict())
    for twin in (loaded, copy.deepcopy(saved), pickle.loads(pickle.dumps(saved))):
        torch.testing.assert_close(twin(x), saved(x), rtol=0, atol=0)


@both_forms
def test_a_hook_on_one_neurons_activation_counts(acyclic):
    hooked, x = EquilibriumLayer(2, 1, 2, [nn.ReLU()] * 2, acyclic=acyclic), 5 * torch.randn(20, 2)
    hooked.activations[0].register_forward_hook(lambda module, inputs, output: output.clamp(max=1))
    expected = EquilibriumLayer.from_matrices(**hooked.matrices(), activations=[nn.Hardtanh(0, 1), nn.ReLU()])
    torch.testing.assert_close(hooked(x), expected(x))


def test_a_function_mode_sees_the_equilibrium_as_one_operation():
    seen = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    layer = REN(2, 1, 3, 2, nn.Tanh())
    with Watch():
        layer(torch.ones(2))
    assert seen.count(equilibrium) == 1
    assert torch.tanh not in seen


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: REN(0, 1, 1, 1), "n_inputs"),
        (lambda: REN(1, 1, 1.5, 1), "n_neurons"),
        (lambda: REN(1, 1, 1, -1), "n_states"),
        (lambda: REN(1, 1, 1, 1, contraction=1.1), "contraction"),
        (lambda: REN(1, 1, 1, 1, contraction=True), "contraction"),
        (lambda: REN(1, 1, 1, 1, lipschitz=math.nan), "lipschitz"),
        (lambda: REN(1, 1, 1, 1, nn.GELU()), "GELU"),
        (lambda: REN(1, 1, 1, 1, nn.ReLU), "an instance"),
        (lambda: REN(1, 1, 1, 1, type("Doubled", (nn.ReLU,), {})()), "Doubled"),
        (lambda: REN(1, 1, 1, 1, nn.LeakyReLU(-0.1)), "negative slope"),
        (lambda: REN(1, 1, 1, 1, nn.Softplus(threshold=1)), "threshold"),
        (lambda: REN(1, 1, 3, 1, [nn.ReLU()] * 2), "3 neurons"),
        (lambda: REN(2, 1, 1, 1)(torch.ones(3)), r"inputs of shape \(\.\.\., 2\)"),
        (lambda: REN(2, 1, 1, 1)(torch.ones(2), torch.ones(2)), r"state of shape \(\.\.\., 1\)"),
        (lambda: REN(2, 1, 1, 1).sequence(torch.ones(2)), "time"),
        (lambda: REN(1, 1, 1, 1).half()(torch.ones(1).half()), "autocast"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_no_solver_is_imported_for_an_easy_layer():
    code = (
        "import sys, torch_sa;"
        "torch_sa.EquilibriumLayer.from_matrices(D11=[[0, 0], [9, 0]], D22=[[1]], activations=torch_sa.SATanh());"
        "print([name for name in ('cvxpy', 'clarabel', 'scs') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
