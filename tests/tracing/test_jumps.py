"""The discontinuous functions are exact at ties, flat between jumps, and have no finite slope on one."""

import math

import numpy as np
import pytest
import torch
from flint import arb, ctx

from torch_sa._graph.jumps import Floor, Round, Step
from torch_sa._graph.nonlinearities import REGISTRY

EXACT = {Step(): lambda v: int(v > 0), Floor(): math.floor, Round(): round}
JUMPS = {Step(): [0.0], Floor(): [-3.0, 0.0, 1.0, 2.0**40], Round(): [-2.5, -0.5, 0.5, 1.5, 2.0**40 + 0.5]}
SIZES = np.r_[np.geomspace(1e-300, 1e300, 61), np.arange(0, 4, 0.25), 2.0**52 - 0.5, 2.0**52 + 1]
POINTS = [math.nextafter(v, towards) for v in np.r_[SIZES, -SIZES].tolist() for towards in (-math.inf, v, math.inf)]


def test_only_these_functions_jump():
    built_in = {name: kind for name, kind in REGISTRY.items() if kind.__module__.startswith("torch_sa")}
    assert {name for name, kind in built_in.items() if not kind.is_continuous} == {"step", "floor", "round"}


@pytest.mark.parametrize("function", EXACT, ids=repr)
def test_values_at_points_are_exact(function):
    expected = list(map(EXACT[function], POINTS))
    assert function(torch.tensor(POINTS, dtype=torch.float64)).tolist() == expected
    with ctx.workprec(128):
        assert all(function.value(arb(v)) == value for v, value in zip(POINTS, expected, strict=True))
    assert function(torch.tensor(math.nan)).isnan()
    assert not function.value(arb(math.nan)).is_finite()


@pytest.mark.parametrize("function", EXACT, ids=repr)
def test_a_ball_on_a_jump_holds_both_sides_and_has_no_slope(function):
    for jump in JUMPS[function]:
        for low, high in (jump, jump), (jump - 0.25, jump), (jump, jump + 0.25), (jump - 2, jump + 3):
            ball = arb(low).union(arb(high))
            assert all(function.value(ball).contains(EXACT[function](v)) for v in (low, jump, high))
            assert not function.slope(ball).is_finite()
            assert not function.curvature(ball).is_finite()


@pytest.mark.parametrize("function", EXACT, ids=repr)
def test_a_ball_between_jumps_is_flat(function):
    for centre in (jump + side for jump in JUMPS[function] for side in (-0.25, 0.25)):
        ball = arb(centre, 0.2499)
        assert function.value(ball) == EXACT[function](centre)
        assert function.slope(ball) == function.curvature(ball) == 0
