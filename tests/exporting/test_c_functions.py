"""The functions in generated C keep their error bounds. The whole proof is `benchmarks.soundness.c_functions`."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from compiled import needs_gcc

from benchmarks.soundness.c_functions import CLAIMS, prove
from benchmarks.soundness.compiled import FUSED, PLAIN, Compiled
from torch_sa import to_c
from torch_sa._export.c.library import FUNCTIONS, SOURCE
from torch_sa._trace.roundoff import FUNCTION_ROUNDINGS


@pytest.mark.parametrize("name", ["approx_tanh", "approx_sigmoid", "approx_erf", "approx_atan", "approx_log1p"])
def test_a_bound_is_proved(name):
    assert prove(name, CLAIMS[name]) > 10


def test_each_approximation_has_a_claim_within_its_radius():
    by_argument = {"approx_sin", "approx_cos", "approx_tan", "approx_atan2"}
    assert {name for name in FUNCTIONS if name.startswith(("approx_", "sa_"))} - by_argument <= set(CLAIMS)
    assert max(claim.bound for claim in CLAIMS.values()) <= FUNCTION_ROUNDINGS


@pytest.mark.parametrize(
    ("old", "new", "bound"),
    [
        ("1.33333333e-1f", "1.34e-1f", 4),
        ("size > 10.0f", "size > 7.0f", 4),
        ("2.12194440e-4f", "2.0e-4f", 4),
        ("", "", 0.25),
    ],
)
def test_a_wrong_function_or_bound_is_not_proved(old, new, bound):
    with pytest.raises(AssertionError, match="is not shown"):
        prove("approx_tanh", replace(CLAIMS["approx_tanh"], bound=bound), SOURCE.replace(old, new))


def others(x):
    """What rests on an argument by hand."""
    a, b = x[:, :1], x[:, 1:]
    powers = (b.abs() ** k for k in (0.99609375, -0.0078125, 1.2999999523162842))
    return torch.cat([a.sin(), a.cos(), a.tan(), torch.atan2(a, b), F.elu(b), F.softplus(b, 3), *powers], -1)


@needs_gcc
@pytest.mark.parametrize("flags", [PLAIN, FUSED], ids=" ".join)
def test_the_others_over_their_whole_range(flags):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3000, 2)) * np.exp(generator.uniform(-45, 45, (3000, 2)) * generator.random((3000, 1)))
    x[:1000, 0] = np.pi / 2 * generator.integers(-(10**6), 10**6, 1000)
    x = np.float32(x).astype(float)
    exact = others(torch.from_numpy(x)).numpy()
    offsets = np.r_[[0] * 3, [1] * 3, [0] * 3]
    error = np.abs(Compiled(to_c(others, 2), flags)(x) - exact)
    assert (error <= 12 * 2.0**-24 * (np.abs(exact) + offsets) + 2.0**-122).all()
