import numpy as np
import pytest
from flint import arb

from torch_sa._polynomial import Polynomial, distinct, locate, monomials_in


def random_polynomial(rng, degree):
    monomials = monomials_in(range(3), 0, degree)
    return Polynomial(monomials, rng.normal(size=len(monomials)) * rng.integers(2, size=len(monomials)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", [lambda p: p, Polynomial.as_balls], ids=["floats", "balls"])
def test_arithmetic_agrees_with_values(seed, form):
    rng = np.random.default_rng(seed)
    p, q, r = (form(random_polynomial(rng, degree)) for degree in (3, 2, 1))
    points = rng.normal(size=(20, 3))
    np.testing.assert_allclose((p * q - 2 * r**2 + 1)(points), p(points) * q(points) - 2 * r(points) ** 2 + 1)
    np.testing.assert_allclose(p.substitute([q, r, q])(points), p(np.stack([q(points), r(points), q(points)], -1)))


def test_only_exact_zeros_are_dropped():
    x = Polynomial.variable(0)
    assert len(x * arb(1) - x) == 0
    nearly = x * (arb(1) / 3) * 3 - x
    assert len(nearly) == len(nearly.as_floats()) == 1


def test_floats_do_not_round_once_they_meet_balls():
    product = (Polynomial.variable(0).as_balls() + 0.1) * 0.3
    assert product.part(0, 0).coefficients[0].contains(arb(0.1) * arb(0.3))
    assert not product.part(0, 0).coefficients[0].is_exact()


def test_monomials_beyond_64_bit_keys_stay_apart():
    rows = np.full((3, 12), 1000)
    rows[1, -1] = 999
    assert len(distinct(rows)[0]) == 2
    assert locate(rows[1:2], rows[::2]).tolist() == [-1]
