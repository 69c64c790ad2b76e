"""Tracing comparisons, rounding and look-ups, exactly at ties too."""

import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from flint import arb
from torch import nn

from torch_sa import export
from torch_sa._graph.jumps import Step
from torch_sa._graph.nodes import Activation, Implicit
from torch_sa._trace.errors import TraceError, Unsupported
from torch_sa._trace.expressions import Expressions
from torch_sa._trace.tracer import trace
from verify import Plant
from verify._model.closing import close_loop

# On this grid float64 is exact, and every kind of tie occurs.
GRID = torch.tensor([*itertools.product(np.arange(-2.5, 2.6, 0.5), repeat=3)])
RANDOM = torch.from_numpy(np.random.default_rng(0).uniform(-3, 3, (200, 3)))
ACTIONS = torch.tensor([-0.7, 0.1, 0.0], dtype=torch.float64)
GAINS = torch.arange(9.0).reshape(3, 3).sin().double()


def other(x):
    return x.roll(1, -1)


def rows(x):
    return torch.arange(len(x))


def assigned(target, index, value):
    target[index] = value
    return target


def in_place(x):
    mask = x > 0
    mask &= other(x) < 1
    mask |= x == -1
    return x.clone().masked_fill_(mask, 2).floor_().remainder_(3) + x.clone().ge_(0.5) + x.clone().sign_()


def under_masks(x):
    y, far = x.clone(), x[:, 0].abs() > 1
    y[y > 1] -= 2.5
    y[x < 0] = 1 - torch.sin(x[x < 0]) * other(x)[x < 0].abs()
    y[far] = ACTIONS * y[far]
    y[far, 1] = 2 / x[far, 0]
    return y


SWITCHES = {
    **{name: lambda x, name=name: getattr(x, name)(other(x)) for name in ("gt", "ge", "lt", "le", "eq", "ne")},
    **{name: getattr(torch, name) for name in ("sign", "sgn", "floor", "ceil", "round", "trunc", "fix", "frac")},
    "infinite limits": lambda x: (x < torch.tensor([torch.inf, 1, -torch.inf])) & x.isfinite() & ~x.isnan(),
    "isclose": lambda x: torch.isclose(x, other(x), atol=0.5, rtol=0),
    "logic": lambda x: ((x > 0) & ~(other(x) > 1) | (x <= -2)) ^ (other(x) < 0),
    "logical functions": lambda x: x.logical_and(other(x) > 0).logical_or(x.logical_not()).logical_xor(other(x)),
    "arithmetic of masks": lambda x: ((x > 0) + (x > 1)) * (other(x) > 0),
    "any and all": lambda x: (x > 0).any(-1) * 2 + x.all(-1) + (x > 1).sum(-1) + x.count_nonzero(-1),
    "where": lambda x: torch.where(x > other(x), x.sin(), 2 - x),
    "where of numbers": lambda x: torch.where(x >= 0.5, 0.3, -0.1) + torch.where(x < 0, 1, 3) + x.where(x != 1, 7.0),
    "nested where": lambda x: torch.where(x > 1, 2.0, torch.where(x < -1, other(x), x)),
    "mask times a value": lambda x: (x > 0) * other(x) + (x <= 0).to(x.dtype) * 3 + 0.1 * (x > 1),
    "masked_fill": lambda x: x.masked_fill(x.abs() <= 0.5, 4) + x.masked_fill(x[:, :1] > 0, torch.tensor(2.0)),
    "assigned under a mask": lambda x: assigned(x.clone(), x > 1, 0.0) + assigned(x.clone(), x[:, 0] < 0, ACTIONS),
    "in place": in_place,
    "read and written under masks": under_masks,
    "heaviside": lambda x: torch.heaviside(x, other(x)),
    "copysign": lambda x: other(x).copysign(x + 0.5),
    "shrinking": lambda x: nn.Hardshrink(1.0)(x) + nn.Threshold(0.5, -3.0)(x),
    "remainder": lambda x: x % 1.5 + x % -2 + 2 % (x + 4),
    "fmod": lambda x: x.fmod(1.5) + x.fmod(other(x).abs() + 1),
    "rounded division": lambda x: x // 1.5 + x.div(-2, rounding_mode="floor") + x.div(2, rounding_mode="trunc"),
    "decimals": lambda x: (x / 2).round(decimals=1) + (10 * x).round(decimals=-1),
    "quantiser": lambda x: x + ((x / 2).round() * 2 - x).detach(),
    "casts": lambda x: x.long() * 0.1 + x.int() / 3 + x.bool() + (x > 0).byte(),
    "assigned to integers": lambda x: assigned(torch.zeros(x.shape, dtype=torch.int64), slice(None), x),
    "integers": lambda x: x.long() % 2 + x.long() // 3 + (x.round() == 1) + (x.floor() / 2 >= 0.5) + (x.sign() == 0),
    "saturated": lambda x: (x.clamp(-1, 1) == x) + 2 * (x.clamp(-1, 1) >= 1) + 4 * x.relu().sign(),
    "argmax": lambda x: torch.stack([x.argmax(-1), x.argmin(1), x.max(-1).indices, x.min(1)[1]], -1),
    "argmax of many": lambda x: (x[:, :, None] * torch.arange(-3, 3)).round().flatten(1).argmax(-1),
    "argmax of a mask": lambda x: (x > 0).long().argmax(-1),
    "argmax with a masked action": lambda x: x.masked_fill(ACTIONS < 0, -torch.inf).argmax(-1),
    "arithmetic of an index": lambda x: x.argmax(-1) * 0.4 - 1 + (x.argmax(-1) == 1) + (x.argmin(-1) < 2),
    "discrete action": lambda x: ACTIONS[x.argmax(-1)] + ACTIONS.take(x.argmin(-1)) + ACTIONS[x.argmax(-1) - 2],
    "gain schedule": lambda x: (GAINS[x.argmax(-1)] * x).sum(-1) + GAINS.index_select(1, x.argmin(-1)).T.sum(-1),
    "two indices": lambda x: GAINS[x.argmax(-1), (x[:, 0] > 0).long()] + x[rows(x), x.argmin(-1)],
    "indices apart": lambda x: (x[:, :, None] * GAINS)[:, None].expand(-1, 2, -1, -1)[rows(x), :, x.argmax(-1), 0],
    "gather": lambda x: x.sin().gather(1, x.argmax(1, True)) + x.take_along_dim(x.argmin(1, True), 1),
    "one_hot": lambda x: F.one_hot(x.argmax(-1), 3).double() @ GAINS,
    "embedding": lambda x: F.embedding(x.argmax(-1), GAINS),
    "scatter": lambda x: torch.zeros_like(x).scatter_(1, x.argmax(1, True), 1.0).scatter(1, x.argmin(1, True), x),
    "assigned at an index": lambda x: assigned(x.clone(), (rows(x), x.argmax(-1)), x[:, 0].sin()),
    "bins": lambda x: ACTIONS[x.clamp(0, 2).long()] + ACTIONS[(x.floor().long() + 1).clamp(0, 2)],
    "bucketize": lambda x: ACTIONS[torch.bucketize(x, torch.tensor([-1.0, 0.5]))],
    "searchsorted": lambda x: torch.searchsorted(torch.tensor([-1.0, 0.5, 0.5]), x, right=True),
}
GUARDED = {
    "root": lambda x: torch.where(x > 1, x.sqrt(), x),
    "root from zero": lambda x: torch.where(x <= 0, x, x.sqrt()),
    "root of a polynomial": lambda x: torch.where(x.abs() > 1, (x * x - 1).sqrt(), 0),
    "logarithm": lambda x: torch.where((x > 0.5) & (other(x) > 0), x.log() * other(x).log(), 1),
    "quotient": lambda x: torch.where(x.abs() < 1e-3, 1, x.sin() / x),
    "quotient but at zero": lambda x: torch.where(x != 0, x.sin() / x, 1),
    "negative divisor": lambda x: torch.where(x < -0.25, 1 / x, x),
    "both branches": lambda x: torch.where(x > 0.25, x**-1.5, (1 - x).log()),
    "inverse functions": lambda x: torch.where(x.abs() < 0.75, x.asin(), x) + torch.where(x > 1, x.acosh(), 0),
    "masked_fill": lambda x: (1 / x).masked_fill(x == 0, 0),
}
CONTINUOUS = {
    "leaky": lambda x: torch.where(x > 0, x, 0.1 * x),
    "abs": lambda x: x * x.sign(),
    "relu": lambda x: (x @ GAINS >= 0.3) * (x @ GAINS - 0.3),
    "saturation": lambda x: torch.where(x > 1, 1, torch.where(x < -1, -1, x)),
    "saturation by sign": lambda x: torch.where(x.abs() > 0.3, 0.3 * x.sign(), x),
    "saturation by masks": lambda x: (x > 2) * 2 + (x <= 2) * x,
    "dead zone": lambda x: torch.where(x.abs() < 0.5, 0, x - 0.5 * x.sign()),
    "drag": lambda x: 0.3 * x.sign() * x**2 + torch.where(x > 0, x**2, -2 * x**2),
}


def jumps(graph):
    return [node for node in graph.nodes if isinstance(node, Activation) and not node.function.is_continuous]


def require_same(function, graph):
    x = torch.cat([GRID, RANDOM])
    np.testing.assert_allclose(
        graph(x), function(x).reshape(len(x), -1).double(), rtol=1e-7, atol=1e-7, equal_nan=False
    )


@pytest.mark.parametrize("function", [*SWITCHES.values(), *GUARDED.values()], ids=[*SWITCHES, *GUARDED])
def test_the_graph_has_the_same_values_at_ties_and_elsewhere(function):
    require_same(function, trace(function, [3]).graph)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_switch_has_no_jump(name):
    graph = trace(CONTINUOUS[name], [3]).graph
    require_same(CONTINUOUS[name], graph)
    assert not jumps(graph)


@pytest.mark.parametrize("name", ["integers", "saturated", "arithmetic of an index", "two indices", "gather", "casts"])
def test_no_jump_is_touched_on_a_whole_region(name):
    graph = trace(SWITCHES[name], [3]).graph
    tape = graph.tape(RANDOM)
    assert jumps(graph)
    for node in jumps(graph):
        assert all(node.function.slope(arb(v, 1e-9)) == 0 for v in tape[node.sources].ravel())


def test_the_least_gap_between_branches_stays_a_jump():
    assert jumps(trace(lambda x: torch.where(x > 0.1, 0.3, 3 * x), [1]).graph)
    assert jumps(trace(lambda x: torch.where(x == 0, 1, x), [1]).graph)


def random_switch(generator, depth):
    """A piecewise linear function of one variable, in numbers that keep float64 exact."""
    number = float(generator.integers(-4, 5)) / 2
    if not depth:
        return [lambda x: x, lambda x: number * x, lambda x: x - number, lambda x: 0 * x + number][
            generator.integers(4)
        ]
    a, b, c = (random_switch(generator, generator.integers(depth)) for _ in range(3))
    compare = [torch.gt, torch.ge, torch.lt, torch.le, torch.eq, torch.ne][generator.integers(6)]
    forms = [
        lambda x: torch.where(compare(a(x), b(x)), a(x), b(x)),
        lambda x: torch.where(compare(a(x), number), b(x), c(x)),
        lambda x: compare(a(x), b(x)) * c(x),
        lambda x: a(x).sign() * b(x),
        lambda x: a(x).clamp(number, number + 1) - b(x),
        lambda x: a(x).abs() + b(x).relu(),
        lambda x: (a(x) / 4).floor() + (b(x) / 2).trunc() + (c(x) / 2).round(),
    ]
    return forms[generator.integers(len(forms))]


def test_random_switches_are_rewritten_exactly():
    generator, x = np.random.default_rng(0), torch.arange(-5, 5, 1 / 16, dtype=torch.float64)[:, None]
    switches = [random_switch(generator, 3) for _ in range(25)]

    def function(x):
        return torch.cat([switch(x) for switch in switches], -1)

    np.testing.assert_allclose(trace(function, [1]).graph(x), function(x), atol=1e-12)


def test_one_state_at_a_time():
    def policy(x):
        choice = torch.mv(GAINS, x).argmax()
        return GAINS[choice] @ x + GAINS[1, choice] + assigned(torch.zeros_like(x), choice, 1.0) @ ACTIONS

    np.testing.assert_allclose(trace(policy, [3]).graph(RANDOM)[:, 0], list(map(policy, RANDOM)))


def test_an_exported_program_with_discrete_actions():
    class Policy(nn.Module):
        def forward(self, x):
            return SWITCHES["one_hot"](x) + GAINS[x.argmin(-1)]

    require_same(Policy(), trace(torch.export.export(Policy(), (RANDOM[:2],)), [3]).graph)


def test_the_entries_of_a_table_are_not_rounded():
    graph = trace(lambda x: ACTIONS[x.argmax(-1)], [3]).graph
    assert graph(np.eye(3))[:, 0].tolist() == ACTIONS.tolist()


def test_what_torch_leaves_undefined_stays_so():
    assert np.isnan(trace(lambda x: torch.where(x > -1, x.sqrt(), 0), [1]).graph([-0.5]))
    assert np.isnan(trace(lambda x: torch.where(x.log() > 0, x, x), [1]).graph([-0.5]))
    assert np.isnan(trace(lambda x: (x > 1) * x.sqrt(), [1]).graph([-0.5]))
    assert np.isnan(trace(lambda x: ACTIONS[(x / 9).long()], [1]).graph([[30.0], [-40.0]])).all()


def test_a_closed_loop_keeps_its_switches():
    plant = Plant(lambda x, u: x + u - 0.5 * x.sign(), 3, 1)
    graph = close_loop(SWITCHES["discrete action"], plant).graph
    require_same(lambda x: plant(x, SWITCHES["discrete action"](x)[:, None]), graph)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x if x[0, 0] > 0 else -x, "torch.where"),
        (lambda x: x + x[x > 0].sum(), "size varies.*torch.where"),
        (lambda x: x * len(x[x > 0]), "size varies"),
        (lambda x: assigned(x.clone(), x > 0, x[x >= 0]), "size varies"),
        (lambda x: assigned(x.clone(), x > 0, x[x > 0] + x[x >= 0]), "size varies"),
        (lambda x: assigned(x.clone(), x > 0, torch.cumsum(x[x > 0], 0)), "size varies"),
        (lambda x: assigned(x.clone(), x > 0, x[x > 0] * ACTIONS), "size varies"),
        (lambda x: x.masked_select(x > 0), "size varies"),
        (lambda x: x.masked_fill(x > 0, -torch.inf).softmax(-1), "large finite number"),
        (lambda x: F.one_hot(x.argmax(-1)), "num_classes"),
        (lambda x: x.long() & 1, "bits of integers"),
        (lambda x: x.to(torch.int8), "overflow"),
        (lambda x: x.sum(-1, dtype=torch.int64), "casts"),
        (lambda x: torch.bucketize(x, ACTIONS), "rising order"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(TraceError, match=message):
        trace(function, [3])


@pytest.mark.parametrize(
    ("function", "name"), [(torch.sign, "step"), (lambda x: x % math.tau, "floor"), (torch.round, "round")]
)
def test_export_refuses_a_jump_by_name(function, name):
    with pytest.raises(ValueError, match=f"'{name}'.*no polynomial form"):
        export(function, 1)


def test_export_takes_a_continuous_switch():
    assert export(CONTINUOUS["leaky"], 1).exact


def test_an_implicit_layer_takes_no_jump():
    with pytest.raises(ValueError, match="step, which jumps"):
        Implicit((Step(),), np.zeros((1, 1)), np.ones(1), np.zeros(1, dtype=int))
    with pytest.raises(Unsupported, match="step, which jumps"):
        Expressions().solve([Step()], np.zeros((1, 1)), np.ones(1), [0.0])
