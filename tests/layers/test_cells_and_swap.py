import math

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from torch_sa import EquilibriumLayer, SAGRUCell, SALSTMCell, SASigmoid, SASoftplus, SATanh, _cells, swap_activations

CELLS = [(SALSTMCell, nn.LSTMCell), (SAGRUCell, nn.GRUCell)]


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("ours", "theirs"), CELLS)
def test_a_cell_differs_from_torchs_only_in_its_activations(ours, theirs, bias, batch, monkeypatch):
    cell, reference, x = ours(2, 3, bias), theirs(2, 3, bias), torch.randn(*batch, 2)
    cell.load_state_dict(reference.state_dict())
    state = reference(x)
    monkeypatch.setattr(_cells, "sa_tanh", torch.tanh)
    monkeypatch.setattr(_cells, "sa_sigmoid", torch.sigmoid)
    torch.testing.assert_close((cell(x), cell(x, hx=state)), (state, reference(x, state)))


@pytest.mark.parametrize("kind", [SALSTMCell, SAGRUCell])
def test_cell_gradients(kind):
    cell, x = kind(2, 3, dtype=torch.float64), torch.randn(2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: cell(x, cell(x)), x)
    assert torch.autograd.gradgradcheck(lambda x: cell(x, cell(x)), x, fast_mode=True)


def test_cells_name_a_wrong_shape():
    with pytest.raises(ValueError, match="inputs of shape"):
        SAGRUCell(2, 3)(torch.ones(3))
    with pytest.raises(ValueError, match=r"state of shape \(4, 3\)"):
        SAGRUCell(2, 3)(torch.ones(4, 2), torch.ones(1, 3))
    with pytest.raises(TypeError, match="pair"):
        SALSTMCell(2, 3)(torch.ones(2), torch.ones(2, 3))


def test_swap_copies_the_model_and_measures_the_change():
    shared = nn.Tanh()
    inner = nn.Sequential(nn.Sigmoid(), nn.Softplus(beta=2), EquilibriumLayer(3, 1, 2, nn.Tanh()))
    model, x = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), shared, nn.Dropout(), shared, inner), torch.randn(9, 2)
    swapped, report = swap_activations(model, x)
    assert [type(swapped.get_submodule(name)) for name in report.swapped] == [SATanh, SASigmoid, SASoftplus, SATanh]
    assert swapped[4] is swapped[2]
    assert swapped[5][1](torch.zeros(1)).item() == pytest.approx(math.log(2) / 2)
    assert type(model[2]) is nn.Tanh
    assert swapped[0].weight is not model[0].weight
    assert all(each.training and each[1].num_batches_tracked == 0 for each in (model, swapped))
    change = swapped.eval()(x) - model.eval()(x)
    assert report.max_change == pytest.approx(change.abs().max().item())
    assert 0 < report.rms_change <= report.max_change
    assert report.remaining == ()


@pytest.mark.parametrize(("ours", "theirs"), CELLS)
def test_swap_keeps_a_cells_weights(ours, theirs):
    model = prune.l1_unstructured(theirs(2, 3), "weight_hh", 0.5)
    swapped, report = swap_activations(model, torch.randn(4, 2))
    assert type(swapped) is ours
    torch.testing.assert_close(swapped.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert 0 < report.max_change < 0.1


def test_swap_names_what_it_cannot_reach():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.memory, self.gate = nn.LSTM(2, 2), nn.Sigmoid()

        def forward(self, x):
            return {"u": torch.tanh(self.gate(self.memory(x)[0])), "v": x.sigmoid_()}

    x = torch.ones(3, 2)
    with pytest.warns(UserWarning, match="could not swap"):
        _, report = swap_activations(Model(), x)
    assert report.remaining == ("lstm in memory", "tanh in Model", "sigmoid in Model")
    assert "Could not swap: lstm in memory" in str(report)
    assert torch.equal(x, torch.ones(3, 2))


def test_swap_needs_a_module_and_inputs():
    with pytest.raises(TypeError, match="example inputs"):
        swap_activations(nn.Tanh())
    with pytest.raises(TypeError, match="Module"):
        swap_activations(torch.tanh, torch.ones(1))
