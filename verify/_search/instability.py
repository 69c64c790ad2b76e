"""Lyapunov's indirect method: an equilibrium is unstable if the loop is differentiable there, and its Jacobian has an
eigenvalue outside the unit circle.

Differences of simulated steps cannot tell a kink from a slope, so the Jacobian is taken through the graph.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import arb
from scipy.linalg import expm

from torch_sa._shared import Activation, Floats, Graph, Implicit, Nonlinearity
from verify._check.arithmetic.precision import exclusive_precision
from verify._model.loop import ClosedLoop
from verify._search.forms import jacobian_with

# A kink this near an argument, as a share of its size, may lie on the true equilibrium.
_NEAR = 1e-11
# Jacobians on the sides of the kinks that agree to this share are one Jacobian.
_AGREEMENT = 1e-6
# An eigenvalue is trusted to this, or to ten times what rounding the Jacobian moves it by.
ON_THE_CIRCLE = 1e-7


@dataclass(frozen=True)
class Spectrum:
    """The spectral radius of a Jacobian, and a bound on its error."""

    radius: float
    error: float

    @property
    def is_unstable(self) -> bool:
        return self.radius > 1 + self.error


def spectrum_at(model: ClosedLoop, state: Floats, values: Floats) -> Spectrum | None:
    """At an equilibrium, for constant uncertain values. None unless the loop is seen to be differentiable there."""
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        jacobian, *others = (_step_jacobian(model, state, values, rng) for _ in range(3))
    if not np.isfinite([jacobian, *others]).all():
        return None
    if not np.allclose(others, jacobian, rtol=_AGREEMENT, atol=1e-9):
        return None
    rounded = jacobian * (1 + 1e-14 * rng.normal(size=(3, *jacobian.shape)))
    radius, *radii = np.abs(np.linalg.eigvals([jacobian, *others, *rounded])).max(axis=1)
    return Spectrum(float(radius), max(ON_THE_CIRCLE, 10 * float(np.abs(np.array(radii) - radius).max())))


def _step_jacobian(model: ClosedLoop, state: Floats, values: Floats, rng: np.random.Generator) -> Floats:
    """A plant in continuous time is at rest, so its variational equation has constant coefficients."""
    inputs, n = np.r_[state, values], model.n_plant_states
    decided = _jacobian(model.graph, inputs, len(state), rng)
    if model.rates is None or model.dt is None:
        return decided
    own, arguments = len(state) - n, np.r_[state[:n], model.graph(inputs)[len(state) - n :]]
    flow = np.zeros((len(arguments),) * 2)
    flow[:n] = model.dt * _jacobian(model.rates, arguments, len(arguments), rng)
    if not np.isfinite(flow).all():
        return np.full((len(state),) * 2, np.nan)
    return np.r_[expm(flow)[:n] @ np.r_[np.eye(n, len(state)), decided[own:]], decided[:own]]


def _jacobian(graph: Graph, inputs: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Along the first n inputs. Each kink gets a random slope between those of its sides."""
    tape = graph.tape(inputs)

    def slopes(k: int) -> Floats:
        node = graph.nodes[k]
        arguments = tape[node.sources]
        if isinstance(node, Activation):
            return _slopes([node.function] * len(node), arguments, rng)
        if isinstance(node, Implicit):
            outputs = tape[graph.starts[k] : graph.starts[k + 1]]
            return _slopes(list(node.functions), arguments + node.feedback @ outputs, rng)
        return arguments[::-1].T

    return jacobian_with(graph, slopes, n)


def _slopes(functions: list[Nonlinearity], arguments: Floats, rng: np.random.Generator) -> Floats:
    with exclusive_precision():
        balls = [f.slope(arb(v, _NEAR * max(abs(v), 1))) for f, v in zip(functions, arguments.tolist(), strict=True)]
        middles, radii = np.array([(float(ball.mid()), float(ball.rad())) for ball in balls]).T
    is_kink = radii > _AGREEMENT * np.abs(middles) + 1e-9
    return np.asarray(middles + is_kink * radii * rng.uniform(-1, 1, len(radii)))[:, None]
