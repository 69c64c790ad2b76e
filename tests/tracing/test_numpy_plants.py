"""Dynamics written with NumPy are the same plant as those written with torch."""

import numpy as np
import pytest
import torch

from verify import Plant
from verify._model.closing import close_loop

A, B = np.array([[0.0, 1], [-2, -0.5]]), np.array([[0.0], [1]])
TEXT = ["x2", "-2*x1 - 0.5*x2 + sin(x1) + sat(u1)"]


def filled(x, u):
    rates = np.zeros_like(x)
    rates[0] = x[1]
    rates[1] = -2 * x[0] - 0.5 * x[1] + np.sin(x[0]) + np.clip(u[0], -1, 1)
    return rates


FORMS = {
    "array": lambda x, u: np.array([x[1], -2 * x[0] - 0.5 * x[1] + np.sin(x[0]) + np.clip(u[0], -1, 1)]),
    "list": lambda x, u: [x[1], -2 * x[0] - 0.5 * x[1] + np.sin(x[0]) + np.clip(u[0], -1, 1)],
    "column": lambda x, u: np.array([[x[1]], [-2 * x[0] - 0.5 * x[1] + np.sin(x[0]) + np.clip(u[0], -1, 1)]]),
    "matrices": lambda x, u: A @ x + B @ (np.clip(u, -1, 1) + np.sin(x[:1])),
    "batch": lambda x, u: x @ A.T + (np.clip(u, -1, 1) + np.sin(x[..., :1])) @ B.T,
    "filled": filled,
}
LATE = {"dt": 0.1, "discretisation": "euler", "delay": 1}
CASES = [*((form, LATE) for form in FORMS), ("array", {}), ("list", {"delay": 2})]


@pytest.mark.parametrize(("form", "options"), CASES, ids=str)
def test_the_loop_and_the_call_agree_with_the_equations(form, options):
    plant, same = Plant(FORMS[form], 2, 1, **options), Plant.from_equations(TEXT, **options)
    generator = torch.Generator().manual_seed(0)
    # A batch as long as the state lets code for one vector run on it by accident.
    for batch, gradient in [((), False), ((2,), False), ((2,), True), ((3, 1), True)]:
        x, u = (torch.randn(*batch, n, dtype=torch.float64, generator=generator) for n in (plant.n_states, 1))
        ours, theirs = (each(x.requires_grad_(gradient), u) for each in (plant, same))
        assert type(ours) is torch.Tensor
        torch.testing.assert_close(ours, theirs)
        if gradient:
            torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), x) for each in (ours, theirs)))
    points = x.detach().numpy()
    ours, theirs = (close_loop([-1, -1], each).nominal(points) for each in (plant, same))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_uncertain_values_and_an_output_map():
    def rates(x, u, m):
        return np.array([x[1], u[0] / np.sqrt(m)])

    options = {"dt": 0.1, "discretisation": "euler", "delay": 1, "parameters": {"m": (1, 2), "r": (0, 1)}}
    plant = Plant(rates, 2, 1, output=lambda x, r: np.array([np.sin(x[0] - r), x[1]]), **options)
    same = Plant.from_equations(["x2", "u1/sqrt(m)"], output=["sin(x1 - r)", "x2"], **options)
    points = torch.linspace(1, 2, 20, dtype=torch.float64).reshape(4, 5)
    np.testing.assert_allclose(*(close_loop([-1, -1], each).graph(points.numpy()) for each in (plant, same)))
    x, m, r = points[:, :3], points[:, 3], points[:, 4]
    torch.testing.assert_close(plant(x, r, m=m), same(x, r, m=m))
    torch.testing.assert_close(plant.output(x, r=r), same.output(x, r=r))
