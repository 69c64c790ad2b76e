"""Exported constraints hold on the module's values, and fail off them."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from torch import nn

from torch_sa import REN, EquilibriumLayer, SALSTMCell, SASigmoid, SASoftplus, SATanh
from torch_sa._export.constraints import export


class Square(nn.Module):
    def forward(self, x):
        return x * x.roll(1, -1) / 3


EXACT = [
    nn.ReLU(),
    nn.LeakyReLU(),
    nn.LeakyReLU(0.5),
    nn.LeakyReLU(1.7e-3 + 1),
    nn.PReLU(init=-0.3),
    nn.Hardtanh(-0.3, 0.7),
    nn.Identity(),
    SASoftplus(),
    SATanh(1.171),
    SASigmoid(),
    Square(),
]
ENCLOSED = [nn.Tanh(), nn.Sigmoid(), nn.Softplus(), nn.Softplus(2.5, 50)]


def network(activation, seed):
    torch.manual_seed(seed)
    layers = nn.Linear(2, 4), activation, nn.Linear(4, 3), nn.Linear(3, 3), activation, nn.Linear(3, 2)
    return nn.Sequential(*layers).double()


def violation(described, values):
    gaps = [abs(p(values)) for p in described.equalities] + [-p(values) for p in described.inequalities]
    return np.max(gaps, axis=0)


def assert_pins_down(described, x, expected):
    values = described.lift(x)
    np.testing.assert_array_equal(values[:, described.inputs], x)
    np.testing.assert_allclose(values[:, described.outputs], expected.detach(), atol=1e-10)
    assert described.exact
    assert violation(described, values).max() < 1e-10
    for variable in range(len(described.inputs), len(described.variables)):
        for change in -0.1, 0.1:
            moved = values.copy()
            moved[:, variable] += change
            assert violation(described, moved).min() > 1e-6, described.variables[variable]


@pytest.mark.parametrize("activation", EXACT, ids=repr)
@pytest.mark.parametrize("seed", range(2))
def test_exact_constraints_hold_on_the_graph_and_fail_off_it(activation, seed):
    net = network(activation, seed)
    x = 3 * torch.randn(100, 2, dtype=torch.float64)
    assert_pins_down(export(net, 2), x, net(x))


@pytest.mark.parametrize("activation", [a for a in EXACT if not isinstance(a, nn.Identity | Square)], ids=repr)
def test_one_neuron_has_no_other_solution(activation):
    described, grid = export(activation, 1), np.linspace(-3, 3, 121)
    for x in -2.0, -0.1, 0.4, 1.5:
        true = described.lift([x])
        free = np.meshgrid(*[true[k] + grid for k in range(1, len(true))])
        candidates = np.stack([np.full_like(free[0], x), *free], -1).reshape(-1, len(true))
        np.testing.assert_allclose(candidates[violation(described, candidates) < 1e-9], [true], atol=1e-12)


def test_coefficients_are_never_rounded():
    described = export(lambda x: nn.functional.leaky_relu(0.3 * (0.1 * x + 0.7) / 3, 0.01) * 0.9, 1)
    x = Fraction(-11)
    inner = Fraction(0.1) * x + Fraction(0.7)
    scaled = Fraction(0.3) * inner
    leaked = Fraction(0.01) * scaled / 3
    steps = [x, inner, scaled, scaled / 3, leaked, leaked * Fraction(0.9)]
    values = [min(steps, key=lambda step: abs(step - Fraction(value))) for value in described.lift([-11.0])]
    for equality in described.equalities:
        terms = zip(equality.coefficients, equality.monomials, strict=True)
        assert sum(Fraction(c) * np.prod([values[k - 1] for k in row if k] or [Fraction(1)]) for c, row in terms) == 0


@pytest.mark.parametrize("activation", ENCLOSED, ids=repr)
@pytest.mark.parametrize("bounds", [None, [(-1, 2), (0.5, 3)], [(-np.inf, 2), (0.5, 3)]])
def test_enclosures_hold_on_the_graph_and_exclude_far_points(activation, bounds):
    net = network(activation, 0)
    x = 3 * torch.randn(500, 2, dtype=torch.float64)
    x = x if bounds is None else x.clamp(*torch.tensor(bounds, dtype=torch.float64).T)
    described = export(net, 2, bounds=bounds)
    values = described.lift(x)
    assert not described.exact
    np.testing.assert_allclose(values[:, described.outputs], net(x).detach(), atol=1e-10)
    assert violation(described, values).max() < 1e-12
    values[:, described.variables.index("z1")] += 20
    assert violation(described, values).min() > 1


def test_tanh_is_not_taken_for_satanh_and_a_box_tightens_its_sector():
    wide, tight = export(nn.Tanh(), 1), export(nn.Tanh(), 1, bounds=[(-1, 1)])
    assert wide.lift([1.0])[wide.outputs] == pytest.approx(np.tanh(1))
    assert violation(wide, [0.5, 0.35]) <= 0 < violation(tight, [0.5, 0.35])
    assert violation(tight, [1.5, np.tanh(1.5)]) > 0


def test_slopes_tie_neurons_together():
    described = export(nn.Tanh(), 2)
    assert violation(described, [1.0, 1.2, 0.7, 0.8]) < 0 < violation(described, [1.0, 1.2, 0.7, 0.6])


@pytest.mark.parametrize(("n_neurons", "n_states"), [(3, 2), (0, 2), (3, 0)])
def test_a_ren_exports_exactly(n_neurons, n_states):
    torch.manual_seed(0)
    ren, z = REN(2, 1, n_neurons, n_states).double(), torch.randn(30, 2 + n_states, dtype=torch.float64)
    assert_pins_down(export(ren, 2), z, torch.cat(ren(z[:, :2], z[:, 2:]), -1))


def test_an_implicit_layer_with_a_known_solution():
    layer = EquilibriumLayer.from_matrices(
        D11=[[0, 3], [-3, 0]], D12=np.eye(2), D21=np.eye(2), activations=[nn.ReLU(), nn.ReLU()]
    )
    assert_pins_down(export(layer, 2), torch.tensor([[-1.0, 4.0]]), torch.tensor([[1.1, 0.7]], dtype=torch.float64))


def test_gates_export_exactly_with_state_after_inputs():
    torch.manual_seed(0)
    cell, z = SALSTMCell(1, 1).double(), torch.randn(30, 3, dtype=torch.float64)
    described, (h, c) = export(cell, 1), cell(z[:, :1], (z[:, 1:2], z[:, 2:]))
    assert_pins_down(described, z, torch.cat([h, h, c], -1))
    names = [described.variables[k] for k in described.inputs + described.outputs]
    assert names == ["x1", "s1", "s2", "y1", "s1_next", "s2_next"]


def test_it_prints_readably():
    described = export(lambda x: 3 * torch.relu(2 * x[..., 0] - x[..., 1] + 0.5), 2)
    assert str(described).splitlines() == [
        "Exact description in 4 variables: 2 equalities, 2 inequalities",
        "inputs: x1, x2",
        "outputs: y1",
        "  -2*x1*z1 + x2*z1 + z1^2 - 0.5*z1 = 0",
        "  -3*z1 + y1 = 0",
        "  z1 >= 0",
        "  -2*x1 + x2 + z1 - 0.5 >= 0",
    ]


def test_lift_and_constraints_take_tensors_of_any_batch_shape():
    described = export(network(SATanh(), 0), 2)
    values = described.lift(torch.randn(3, 5, 2, requires_grad=True))
    assert values.shape == (3, 5, len(described.variables))
    assert described.equalities[0](torch.tensor(values, requires_grad=True)).shape == (3, 5)


def test_bad_arguments():
    with pytest.raises(TypeError, match="whole number"):
        export(nn.ReLU(), 1.5)
    with pytest.raises(ValueError, match="at least 1"):
        export(nn.ReLU(), 0)
    with pytest.raises(ValueError, match="low < high"):
        export(nn.ReLU(), 1, bounds=[(1, -1)])
    described = export(nn.ReLU(), 2)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\)"):
        described.lift(np.zeros(4))
    with pytest.raises(ValueError, match="lift"):
        described.equalities[0](np.zeros(2))
