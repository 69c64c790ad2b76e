import math
import pickle

import numpy as np
import pytest
import torch
from flint import fmpq, fmpq_mat
from torch import nn

from torch_sa import REN, EquilibriumLayer, SASigmoid, SASoftplus, SATanh


def layer_with(feedback, activations=None):
    identity = torch.eye(len(feedback), dtype=feedback.dtype if torch.is_tensor(feedback) else torch.float64)
    return EquilibriumLayer.from_matrices(
        D11=feedback, D12=identity, D21=identity, activations=activations or nn.ReLU()
    )


def is_exactly_well_posed(layer):
    """Sylvester's criterion in rational arithmetic, for slopes of 1."""
    explicit = layer._explicit()
    L = [fmpq(*value.as_integer_ratio()) for value in explicit.multiplier.tolist()]
    D = [[fmpq(*value.as_integer_ratio()) for value in row] for row in explicit.matrices["D11"].tolist()]
    H = [[2 * L[i] * int(i == j) - L[i] * D[i][j] - L[j] * D[j][i] for j in range(len(L))] for i in range(len(L))]
    return min(L) > 0 and all(fmpq_mat([row[:k] for row in H[:k]]).det() > 0 for k in range(1, len(L) + 1))


def test_the_implicit_mass_spring_damper_takes_a_backward_euler_step():
    dt, k1, k2 = 0.05, -0.122, -1.27
    D11 = [[0, dt, 0, 0, 0], [-dt / 2, 0, -dt / 2, dt, -dt], [0, 0.1, 0, 0, 0], [k1, k2, 0, 0, 0], [k1, k2, 0, 0, 0]]
    activations = [nn.Identity(), nn.Identity(), SATanh(), SASoftplus(), SASoftplus()]
    layer = EquilibriumLayer.from_matrices(
        D11=D11, D12=np.eye(5, 2), D21=np.eye(2, 5), bv=[0, -dt, 0, 1, -1], activations=activations
    )
    x = torch.tensor([[1.0, -2.0], [0.0, 0.0], [30.0, 5.0]], dtype=torch.float64)
    position, speed = layer(x).T
    u = SASoftplus()(k1 * position + k2 * speed + 1) - SASoftplus()(k1 * position + k2 * speed - 1) - 1
    rate = torch.stack([speed, -position / 2 - SATanh()(0.1 * speed) / 2 + u], -1)
    torch.testing.assert_close(layer(x), x + dt * rate, rtol=0, atol=1e-13)
    assert layer.matrices()["D11"].tolist() == D11
    assert is_exactly_well_posed(layer)


@pytest.mark.parametrize(
    ("feedback", "activation"),
    [
        ([[2.0]], nn.ReLU()),
        ([[1.0]], nn.ReLU()),
        ([[0.9]], SATanh(1.171)),
        ([[0, 1], [1, 0]], nn.ReLU()),
        ([[0, 1e-6], [1.001e6, 0]], nn.Tanh()),
        ([[0, 0, -2.1], [2.1, 0, 0], [0, 2.1, 0]], nn.ReLU()),
    ],
)
def test_a_layer_that_is_not_provably_well_posed_is_refused(feedback, activation):
    with pytest.raises(ValueError, match="not well-posed"):
        layer_with(feedback, activation)


def test_a_small_slope_allows_more_feedback():
    w = layer_with([[3.9]], SASigmoid())(torch.ones(1).double())
    torch.testing.assert_close(w, SASigmoid()(3.9 * w + 1))


def scaled(matrix, decades, rng):
    scale = 10 ** rng.uniform(-decades, decades, len(matrix))
    return matrix * scale / scale[:, None]


@pytest.mark.parametrize("kind", ["deep", "shuffled", "rotating", "marginal", "cycle"])
def test_a_multiplier_is_found_whatever_the_scales(kind):
    rng = np.random.default_rng(0)
    X, order = rng.normal(size=(12, 12)), rng.permutation(12)
    feedback = {
        "deep": np.tril(100 * X, -1),
        "shuffled": np.tril(100 * X, -1)[order][:, order],
        "rotating": scaled(5 * (X - X.T), 5, rng),
        "marginal": scaled((1 - 1e-6) * np.eye(12) - X[:6].T @ X[:6] + X - X.T, 2, rng),
        "cycle": scaled(np.array([[0, 0, -1.9], [1.9, 0, 0], [0, 1.9, 0]]), 3, rng),
    }[kind]
    layer = layer_with(feedback)
    assert is_exactly_well_posed(layer)
    x = torch.from_numpy(rng.normal(size=(4, len(feedback))))
    w = layer(x).detach()
    assert ((w - torch.relu(w @ feedback.T + x)).abs() <= 1e-13 * (w @ abs(feedback).T + x.abs()).amax(1, True)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_matrices_round_trip_exactly(dtype):
    torch.manual_seed(0)
    source, other = (REN(2, 1, 4, 3, SATanh(2.0), contraction=0.9).to(dtype) for _ in range(2))
    rebuilt, loaded = (REN.from_matrices(**layer.matrices(), activations=SATanh(2.0)) for layer in (source, other))
    loaded.load_state_dict(rebuilt.state_dict())
    x, state = torch.randn(5, 2, dtype=dtype), torch.randn(5, 3, dtype=dtype)
    for twin in (rebuilt, loaded, pickle.loads(pickle.dumps(rebuilt))):
        assert (twin.n_inputs, twin.n_outputs, twin.n_neurons, twin.n_states) == (2, 1, 4, 3)
        torch.testing.assert_close(twin.matrices(), source.matrices(), rtol=0, atol=0)
        torch.testing.assert_close(twin(x, state), source(x, state), rtol=0, atol=0)


def test_the_matrices_are_copied_and_absent_ones_are_zero():
    A = np.array([[0.1]])
    layer = REN.from_matrices(A=A, B2=torch.ones(1, 1), C2=[[2]])
    A[0, 0] = 7
    assert [part.item() for part in layer(torch.ones(1).double(), torch.ones(1).double())] == [2, 1.1]


def test_training_leaves_the_feedback_alone():
    layer = layer_with([[0.5]])
    layer(torch.ones(1).double()).backward()
    torch.optim.SGD(layer.parameters(), lr=10).step()
    assert layer.matrices()["D11"].item() == 0.5
    assert layer.matrices()["D12"].item() == pytest.approx(-19)


def test_well_posedness_is_proved_again_after_a_change():
    x, layer = torch.ones(1).double(), layer_with([[0.5]], SATanh())
    layer.activations[0].c = 3.0
    with pytest.raises(ValueError, match="not well-posed"):
        layer(x)
    layer = layer_with([[0.5]])
    layer.load_state_dict(layer.state_dict() | {"weights.D11": torch.tensor([[2.0]])})
    with pytest.raises(ValueError, match="not well-posed"):
        layer(-x)
    with pytest.raises(ValueError, match="not well-posed"):
        layer_with([[1 - 1e-10]]).float()(x.float())
    assert is_exactly_well_posed(layer_with(np.tril(np.full((12, 12), 100.0), -1)).float())


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"D12": [[1.0]], "D21": [[1.0, 2.0]]}, "D21 .* 2 neurons, but D12 has 1"),
        ({"D12": [1.0], "D21": [[1.0]]}, r"D12 must have shape \(neurons, inputs\)"),
        ({"D12": [[math.nan]], "D21": [[1.0]]}, "D12 .* not a finite"),
        ({"D22": [[1.0], [1.0, 2.0]]}, "D22 is not a rectangular"),
        ({"D11": [[0.0]], "D21": [[1.0]]}, "no inputs"),
        ({"D12": [[1.0]]}, "no outputs"),
        ({"D12": [[1.0]], "D21": [[1.0]]}, "activations"),
    ],
)
def test_bad_matrices_are_named(matrices, message):
    with pytest.raises(ValueError, match=message):
        EquilibriumLayer.from_matrices(**matrices)
