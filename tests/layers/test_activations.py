import copy
import decimal
import functools
import io
import math
import pickle

import onnx
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call, grad, hessian, jacfwd, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

from torch_sa import SASigmoid, SASoftplus, SATanh
from torch_sa.functional import _MANY, sa_sigmoid, sa_softplus, sa_tanh

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
MODULES = [SASoftplus(), SASoftplus(9.0), SASoftplus(1e-50), SATanh(), SATanh(1.171), SATanh(0.01), SASigmoid()]
DEFAULTS = [SASoftplus(), SATanh(), SASigmoid()]


@functools.cache
def truth(module, point):
    """The value and two derivatives from the textbook formula, with enough digits to survive its cancellation."""
    with decimal.localcontext(prec=760):
        x, c = decimal.Decimal(point), decimal.Decimal(getattr(module, "c", 0.5))
        if isinstance(module, SASoftplus):
            root = (c + x * x / 4).sqrt()
            exact = [x / 2 + root, (1 + x / (2 * root)) / 2, c / (4 * root**3)]
        else:
            root = (1 + (c * x) ** 2).sqrt()
            exact = [c * x / root, c / root**3, -3 * c**3 * x / root**5]
            if isinstance(module, SASigmoid):
                exact = [(1 + exact[0]) / 2, exact[1] / 2, exact[2] / 2]
        return [float(number) for number in exact]


def by_autograd(module, x):
    x = x.clone().requires_grad_()
    y = module(x)
    (first,) = torch.autograd.grad(y.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    return torch.stack([y, first, second], -1).detach()


def by_func(module, x):
    return torch.stack([vmap(f)(x) for f in (module, grad(module), grad(grad(module)))], -1)


def in_bulk(module, x):
    """Each point in a large tensor of its own, which takes the short way if its range allows."""
    rows = []
    for point in x:
        bulk = point.repeat(_MANY).requires_grad_()
        y = module(bulk)
        with torch.no_grad():
            assert torch.allclose(module(bulk), y, rtol=0, atol=0, equal_nan=True)
        rows.append([y[0].item(), torch.autograd.grad(y, bulk, torch.ones_like(y))[0][0].item()])
        rows[-1].append(by_autograd(module, bulk.detach())[0, 2].item())
    return torch.tensor(rows, dtype=y.dtype)


def whole_range(dtype):
    info = torch.finfo(dtype)
    sizes = torch.logspace(math.log10(info.tiny), math.log10(info.max) - 0.1, 40, dtype=torch.float64).tolist()
    sizes += [0.0, 0.3, 0.99, 1.0, 1.01, 2 * math.log(2), 2.0, 6.0, 17.0, 100.0, 3e3, 6e4, info.max]
    x = torch.tensor(sizes, dtype=torch.float64).to(dtype)
    return torch.cat([x, -x])


@pytest.mark.parametrize("route", [by_autograd, by_func, in_bulk])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("module", MODULES, ids=repr)
def test_value_and_derivatives_are_relatively_accurate(module, dtype, route):
    x, info = whole_range(dtype), torch.finfo(dtype)
    expected = torch.tensor([truth(module, point) for point in x.tolist()], dtype=torch.float64)
    expected = torch.where(expected.to(dtype).isinf(), expected * math.inf, expected)
    actual = route(module, x)
    assert actual.dtype == dtype
    # Half precision is computed in float32 and rounded once. Results near underflow have no relative accuracy.
    for order, ulps in enumerate([1, 1, 1] if info.bits == 16 else [4, 8, 16]):
        floor = info.tiny * (1 if order == 0 or info.bits == 16 else 1e3)
        torch.testing.assert_close(actual[:, order].double(), expected[:, order], rtol=ulps * info.eps, atol=floor)


@pytest.mark.parametrize("route", [by_autograd, by_func, in_bulk])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    ("module", "low", "high"),
    [(SASoftplus(), 0, [math.inf, 1, 0]), (SATanh(), -1, [1, 0, 0]), (SASigmoid(), 0, [1, 0, 0])],
    ids=repr,
)
def test_infinities_and_nan(module, low, high, dtype, route):
    result = route(module, torch.tensor([-math.inf, math.inf, math.nan], dtype=dtype))
    assert result[:2].tolist() == [[low, 0, 0], high]
    assert result[2, :2].isnan().all()


def test_known_answers():
    assert SASoftplus()(torch.tensor(-1e4)).item() == pytest.approx(4.8045e-5, rel=1e-5)
    assert by_autograd(SASoftplus(), torch.zeros(1))[0, 1] == 0.5
    for x in (torch.tensor([1e30]), torch.tensor([300.0], dtype=torch.float16)):
        result = by_autograd(SATanh(), x)
        assert result[0, 0] == 1
        assert result.isfinite().all()


@pytest.mark.parametrize("module", [SATanh(), SASigmoid()], ids=repr)
def test_rounding_never_leaves_the_range(module):
    assert module(torch.logspace(0, 10, 200_000)).max() == 1


@pytest.mark.parametrize("module", DEFAULTS, ids=repr)
def test_a_large_tensor_allows_what_a_small_one_does(module):
    x = torch.linspace(-9, 9, _MANY, requires_grad=True)
    expected = by_func(module, x.detach())
    torch.testing.assert_close(by_autograd(module, x.detach()), expected)
    y = module(x).mul_(2)
    for _ in range(2):
        (slopes,) = torch.autograd.grad(y, x, torch.ones(3, _MANY), is_grads_batched=True, retain_graph=True)
        torch.testing.assert_close(slopes, 2 * expected[:, 1].expand(3, -1))
        torch.testing.assert_close(torch.autograd.grad(y.sum(), x, retain_graph=True)[0], slopes[0])
    huge = torch.full((_MANY,), 1e30)
    assert torch.equal(make_fx(module)(x.detach())(huge), module(huge))


@pytest.mark.parametrize("module", DEFAULTS, ids=repr)
def test_every_mode_of_differentiation_agrees(module):
    x = torch.tensor([-1e6, -2.0, -1.0, 0.0, 0.5, 1.0, 2.0, 1e6], dtype=torch.float64)
    expected = by_autograd(module, x)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(module(forward_ad.make_dual(x, torch.ones_like(x)))).tangent
    torch.testing.assert_close(tangent, expected[:, 1], rtol=1e-13, atol=0)
    for second in (hessian(module), jacfwd(jacfwd(module))):
        torch.testing.assert_close(vmap(second)(x), expected[:, 2], rtol=1e-13, atol=0)
    inner = x[1:-1].clone().requires_grad_()
    assert torch.autograd.gradcheck(module, inner, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(module, inner, check_fwd_over_rev=True, check_batched_grad=True)


def test_compiled_values_and_gradients_match_eager():
    modules = [SASoftplus(), SATanh(1.5), SASigmoid()]

    def all_three(x):
        return torch.stack([module(row) for module, row in zip(modules, x, strict=True)])

    x = torch.tensor([-math.inf, -1e30, -1e4, -1.0, 0.0, 1e-20, 2.0, 1e4, 1e30]).repeat(3, 1).requires_grad_()
    compiled, eager = torch.compile(all_three, fullgraph=True)(x), all_three(x)
    torch.testing.assert_close(compiled, eager, rtol=1e-6, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (compiled, eager)), rtol=2e-6, atol=0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("dynamo", [True, False], ids=["dynamo", "legacy"])
def test_onnx_gets_a_short_formula_of_plain_operators(dynamo, tmp_path):
    modules, x = nn.Sequential(SASoftplus(), SATanh(1.5), SASigmoid()).eval(), torch.linspace(-3, 3, 7)
    torch.onnx.export(modules, (x,), tmp_path / "model.onnx", input_names=["x"], dynamo=dynamo)
    model = onnx.load(tmp_path / "model.onnx")
    operators = [node.op_type for node in model.graph.node if node.op_type != "Constant"]
    assert set(operators) == {"Add", "Mul", "Div", "Sqrt"}
    assert len(operators) == 17
    (y,) = ReferenceEvaluator(model).run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(y), modules(x))


@pytest.mark.parametrize("module", DEFAULTS, ids=repr)
def test_dtypes_follow_torchs_activations(module):
    linear = nn.Linear(2, 3)
    with torch.autocast("cpu", torch.bfloat16):
        y = module(linear(torch.ones(4, 2)))
    y.sum().backward()
    assert y.dtype == torch.bfloat16
    assert linear.weight.grad.isfinite().all()
    assert torch.equal(module(torch.arange(3)), module(torch.arange(3.0)))
    with pytest.raises(TypeError, match="real tensor"):
        module(torch.ones(2, dtype=torch.complex64))


@pytest.mark.parametrize("module", DEFAULTS, ids=repr)
def test_input_is_left_alone(module):
    x = torch.linspace(-3, 3, 7)
    module(x)
    assert torch.equal(x, torch.linspace(-3, 3, 7))


def test_a_function_mode_sees_one_operation_each():
    seen = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append((func, kwargs or {}))
            return func(*args, **(kwargs or {}))

    network, x = nn.Sequential(SASoftplus(2.0), SATanh(3.0), SASigmoid()), torch.ones(2)
    with Watch():
        network(x)
    assert seen == [(sa_softplus, {"c": 2.0}), (sa_tanh, {"c": 3.0}), (sa_sigmoid, {})]


def network(activation):
    return nn.Sequential(nn.Linear(2, 3), activation, nn.Linear(3, 1))


@pytest.mark.parametrize("kind", [SASoftplus, SATanh])
def test_c_survives_saving_copying_and_casting(kind):
    saved, loaded, file, x = network(kind(1.171)), network(kind()), io.BytesIO(), torch.ones(2)
    torch.save(saved.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(loaded(x), saved(x))
    assert torch.equal(functional_call(saved, saved.state_dict(), x), saved(x))
    torch.testing.assert_close(torch.export.export(saved, (x,)).module()(x), saved(x))
    for twin in (loaded, copy.deepcopy(saved).half(), pickle.loads(pickle.dumps(saved))):
        assert twin[1].c == 1.171


def test_torchs_checkpoint_loads_but_another_activations_does_not():
    source, target = network(nn.Tanh()), network(SATanh(2.0))
    target.load_state_dict(source.state_dict())
    assert target[1].c == 2.0
    assert torch.equal(target[0].weight, source[0].weight)
    with pytest.raises(RuntimeError, match="sa_softplus_c"):
        target.load_state_dict(network(SASoftplus()).state_dict())


@pytest.mark.parametrize("c", [0, -1.0, math.inf, math.nan, "1", True, torch.tensor(1.0)], ids=repr)
def test_bad_c_is_refused(c):
    for attempt in (SATanh, SASoftplus, lambda c: sa_tanh(torch.ones(1), c), lambda c: setattr(SATanh(), "c", c)):
        with pytest.raises((TypeError, ValueError), match="c must be"):
            attempt(c)
