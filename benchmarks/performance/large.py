"""Global proofs for large ReLU networks, and the same matrix inequality written plainly in cvxpy."""

import math
import time

import numpy as np
import torch
from torch import nn

from benchmarks.measuring import seconds_to_check
from verify import Plant, verify

# The product of norms must miss by this factor, so that the proof needs the network's structure.
LOOP_GAIN = 2.5


def matrices(n_states: int, width: int) -> tuple[np.ndarray, np.ndarray, nn.Sequential]:
    """A, B and a controller, scaled so that the plant's peak gain times the layers' norms is LOOP_GAIN."""
    rng, n_inputs = np.random.default_rng(0), n_states // 5
    a = np.linalg.qr(rng.normal(size=(n_states, n_states)))[0] * rng.uniform(0.5, 1, n_states)
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
    b = rng.normal(size=(n_states, n_inputs))
    torch.manual_seed(0)
    layers = nn.Linear(n_states, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, n_inputs)
    controller = nn.Sequential(*layers).double().requires_grad_(False)
    responses = np.linalg.solve(np.exp(1j * np.linspace(0, np.pi, 500))[:, None, None] * np.eye(n_states) - a, b)
    norms = [np.linalg.norm(layer.weight.numpy(), 2) for layer in controller[::2]]
    return a, b * LOOP_GAIN / (np.linalg.norm(responses, 2, axis=(1, 2)).max() * math.prod(norms)), controller


def ours(n_states: int, width: int) -> tuple[float, float]:
    """The seconds of the whole call, and of checking its saved certificate."""
    a, b, controller = matrices(n_states, width)
    started = time.perf_counter()
    result = verify(controller, Plant.linear(a, b), progress=False)
    seconds = time.perf_counter() - started
    if not result.is_global:
        raise RuntimeError(f"not certified globally: {result.reason}")
    return seconds, seconds_to_check(result)


def plain(n_states: int, width: int) -> float:
    """The seconds to build and solve the inequality, in deviations from the equilibrium and with no check."""
    import cvxpy

    a, b, controller = matrices(n_states, width)
    first, second, last = (layer.weight.numpy() for layer in controller[::2])
    started, size = time.perf_counter(), n_states + 2 * width
    state, outputs = np.eye(n_states, size), np.eye(2 * width, size, n_states)
    following = a @ state + b @ last @ outputs[width:]
    arguments = np.concatenate([first @ state, second @ outputs[:width]])
    energy, multipliers = cvxpy.Variable((n_states, n_states), symmetric=True), cvxpy.Variable(2 * width, nonneg=True)
    sectors = outputs.T @ cvxpy.diag(multipliers) @ (arguments - outputs)
    decrease = state.T @ energy @ state - following.T @ energy @ following - sectors - sectors.T
    problem = cvxpy.Problem(cvxpy.Minimize(0), [energy >> np.eye(n_states), decrease >> 1e-3 * np.eye(size)])
    problem.solve(solver="SCS")
    if problem.status != "optimal":
        raise RuntimeError(f"the baseline ended as {problem.status}")
    return time.perf_counter() - started
