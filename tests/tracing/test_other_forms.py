"""NumPy code, TorchScript and exported programs are traced as they are, and an error names its true cause."""

import io

import numpy as np
import pytest
import scipy.special
import torch
from torch import nn

from torch_sa import SATanh, export
from torch_sa._trace.errors import TraceError
from torch_sa._trace.tracer import trace

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*LeafSpec", "ignore:.*not writable")

K, GOAL = np.array([[0.3, -0.7], [1.1, 0.2]]), [3.0, 0.5]
POINTS = np.random.default_rng(0).normal(size=(12, 2))


def filled(x):
    rates = np.zeros_like(x)
    rates[..., 0] = x[..., 1]
    rates[..., 1:] = -np.sin(x[..., :1]) * K[0, :1]
    rates += K[1]
    return rates


NUMPY = {
    "gain": lambda x: -K @ (x - np.array(GOAL)),
    "rows": lambda x: (x - GOAL) @ K.T,
    "row": lambda x: K[0] @ x,
    "integers": lambda x: np.array([[1, 2]]) @ x,
    "reversed": lambda x: K[::-1] @ x,
    "dot": lambda x: np.dot(K, x) + K.dot(x) + x.dot(K) + np.dot(2, x),
    "scalars": lambda x: np.float64(0.1) * x + x / np.sqrt(2) - np.float32(0.3) + x ** np.int64(2),
    "clip": lambda x: np.clip(K @ x, -0.1, 0.1) + np.clip(x, None, K[0]) + x.clip(-K[1], K[1]),
    "network": lambda x: K @ np.tanh(K @ np.maximum(K @ x + GOAL, 0)) + scipy.special.expit(x),
    "literal": lambda x: np.array([x[1], -np.sin(x[0]) - 0.1 * x[1], 1.0]),
    "asarray": lambda x: np.tanh(K @ np.asarray(x)),
    "joins": lambda x: np.concatenate([np.hstack([x, 1.0]), np.stack([x[1], x[0]]), np.append(x, GOAL)]),
    "reductions": lambda x: np.sum(x**2, axis=-1) + np.max(x, -1) + np.linalg.norm(x, axis=-1) + np.mean(x, -1),
    "forms": lambda x: np.einsum("i,ij,j", x, K, x) + np.outer(x, x).sum() + np.inner(x, K[0]),
    "column": lambda x: np.squeeze(K @ x.copy().reshape(-1, 1)).astype(np.float64),
    "switches": lambda x: np.where(x > 0.1, np.sign(x), x % 0.7) + np.round(3 * x) + np.arctan2(x, 2),
    "solve": lambda x: np.linalg.solve(np.outer(x, x) + np.eye(2), K @ x),
    "filled": filled,
}


@pytest.mark.parametrize("name", NUMPY)
def test_numpy_code(name):
    expected = np.array([np.ravel(NUMPY[name](point)) for point in POINTS])
    traced = trace(NUMPY[name], [2])
    np.testing.assert_allclose(traced.graph(POINTS), expected, rtol=1e-12, atol=1e-14)
    assert not traced.notes


def test_numpy_code_for_one_point_that_also_runs_on_a_batch():
    def pendulum(x, u):
        rates = np.zeros_like(x)
        rates[0], rates[1] = x[1], u[0] - np.sin(x[0])
        return rates

    traced = trace(pendulum, [2, 1], 2)
    np.testing.assert_allclose(traced.graph([1.0, 2, 3]), [2, 3 - np.sin(1)])
    assert "one vector" in traced.notes[0]
    with pytest.raises(TraceError, match="mixes the rows"):
        trace(lambda x: np.pi * x - x.mean(0), [2])


def test_numpy_constants_around_a_network():
    net = nn.Sequential(nn.Linear(2, 2), SATanh())
    graph = trace(lambda x: net((x - np.array(GOAL)).float()) @ K.T, [2]).graph
    np.testing.assert_allclose(graph(POINTS), net.double()(torch.from_numpy(POINTS - GOAL)).detach().numpy() @ K.T)


def test_numpy_on_constants_is_numpy():
    gain = torch.from_numpy(K)
    graph = trace(lambda x: x * np.linalg.eigvalsh(gain.to(x))[0].item(), [1]).graph
    assert graph([1.0]) == np.linalg.eigvalsh(K)[0]


def test_a_numpy_plant_and_state():
    assert trace(lambda x, u: K @ x + K[:, :1] @ u, [2, 1], 2).graph([1.0, 0, 1]).tolist() == [0.6, 2.2]

    def integral(x, state):
        return -K[0] @ x - state, state + np.sum(x)

    integral.n_states = 1
    assert trace(integral, [2], stateful=True).graph([1.0, 0, 1]).tolist() == [-1.3, 2]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.sinc(x), "'numpy.sinc'.*torch"),
        (lambda x: np.add.reduce(x), "'numpy.add'"),
        (lambda x: np.add(x[0], 1, out=np.zeros(2)), "writes into an array"),
        (lambda x: np.asarray(x, dtype=float), "dtype="),
        (lambda x: x * float(K[0] @ x), "out of torch"),
        (lambda x: x if np.linalg.norm(x) < 1e7 else -x, "decision"),
        (lambda x: np.ones((1, 3)) @ x, "Check the sizes"),
    ],
)
def test_numpy_code_that_is_refused(function, message):
    with pytest.raises(TraceError, match=message):
        trace(function, [2])


@pytest.fixture
def net():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 1))
    net(torch.randn(9, 2))
    return net.eval()


def reloaded(program, library):
    library.save(program, file := io.BytesIO())
    file.seek(0)
    return library.load(file)


def exported(module, batch, **options):
    return torch.export.export(module, (torch.ones(batch, 2),), **options)


def inside_a_function(module):
    return lambda x: module(x)


FORMS = {
    "frozen": lambda net: torch.jit.freeze(torch.jit.script(net)),
    "frozen trace from a file": lambda net: reloaded(
        torch.jit.freeze(torch.jit.trace(net, torch.ones(1, 2))), torch.jit
    ),
    "frozen in a function": lambda net: inside_a_function(torch.jit.freeze(torch.jit.script(net))),
    "frozen in a module": lambda net: nn.Sequential(torch.jit.freeze(torch.jit.script(net))).eval(),
    "program": lambda net: exported(net, 1),
    "program from a file": lambda net: reloaded(exported(net, 5), torch.export),
    "module": lambda net: exported(net, 3).module(),
    "decomposed": lambda net: exported(net, 2).run_decompositions(),
    "free batch": lambda net: reloaded(exported(net, 4, dynamic_shapes=[{0: torch.export.Dim("n")}]), torch.export),
    "module in a function": lambda net: inside_a_function(exported(net, 3).module()),
    "module in a module": lambda net: nn.Sequential(exported(net, 1).module()),
}


@pytest.mark.parametrize("name", FORMS)
def test_compiled_forms(name, net):
    traced = trace(FORMS[name](net), [2], 1, stateful=True)
    np.testing.assert_allclose(traced.graph(POINTS), net(torch.tensor(POINTS).float()).detach(), atol=1e-6)
    assert not traced.notes


class Filter(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 1)

    def forward(self, x, state):
        y, state = self.lstm((x.float() * torch.tensor([1.0, 2.0]))[None], state)
        return y[0], state


@pytest.mark.filterwarnings("ignore:The tensor attributes")
@pytest.mark.parametrize("batch", [1, 3])
def test_an_exported_program_with_state(batch):
    module, points = Filter(), np.hstack([POINTS, POINTS[::-1]])
    program = torch.export.export(module, (torch.ones(batch, 2), (torch.ones(1, batch, 1), torch.ones(1, batch, 1))))
    expected = trace(module, [2], stateful=True).graph(points)
    np.testing.assert_allclose(trace(program, [2], stateful=True).graph(points), expected, rtol=1e-12)


def test_exported_programs_that_are_refused(net):
    class Centred(nn.Module):
        def forward(self, x):
            return x - x.mean(0)

    with pytest.raises(TraceError, match="mixes the rows"):
        export(exported(Centred(), 4), 2)
    with pytest.raises(TraceError, match="Check the sizes"):
        export(exported(net, 4), 3)
    with pytest.raises(TraceError, match="random"):
        export(exported(nn.Dropout(), 4), 2)


def fussy(x):
    if len(x) == 64:
        raise ValueError("a batch of this size")
    return x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x * gain, "NameError"),  # noqa: F821
        (lambda x: x.size.count(), "AttributeError"),
        (lambda x, u, w: x, "TypeError"),
        (lambda x: x * {}["size"], "KeyError"),
        (lambda x: (torch.ones(1, 2) @ x).missing(), "AttributeError"),
        (lambda x: x @ torch.ones(2, 1, dtype=torch.int64), "RuntimeError"),
        (fussy, "some inputs"),
    ],
)
def test_right_sizes_are_not_blamed(function, message):
    with pytest.raises(TraceError, match=message) as refusal:
        trace(function, [2])
    assert "the sizes" not in str(refusal.value)
