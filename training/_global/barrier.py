"""The circle criterion as a barrier, and its minimisation over the weights and the certificate together.

Let G map (state, p) to (next state, q), and let T = diag(R, S) with R triangular and S diagonal. If

    M = I - (T G / T)' (T G / T)

is positive definite, then V = |R state|^2 falls at every state, by the S-procedure with the multipliers S^2.
Each round minimises |change of the response|^2 / weight - log det M, at a higher weight than the last. The logarithm is
continued as a parabola below a small margin, so the search may start where M is indefinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize
from torch import Tensor

from torch_sa._shared import Floats
from training._global.neurons import SectorLoop
from training._global.response import Response
from training._loop.policy import Policy
from training._region.pinning import trainable

# The constants are round guesses.
MARGIN = 0.01  # of M's eigenvalues; the parabola begins at twice this
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 0.02  # the price of moving a weight by its tensor's size, as a share of the loss
_SMALLEST_WEIGHT = 0.1
_PROBES, _MEMORY, _BALANCINGS, _FITTING_STEPS = 16, 30, 30, 150


class Barrier:
    """It moves the policy's weights in place, with the change of R since the round began and with log S.

    `change` is that of the response at the present weights.
    """

    def __init__(self, policy: Policy, loop: SectorLoop, response: Response) -> None:
        self._policy, self._loop, self._response, n = policy, loop, response, loop.n_states
        self._weights = trainable(policy)
        self._runs, self.change, self._damping = response.run(policy), 0.0, _FIRST_DAMPING
        # V can fall no faster than the loop does, at rest or with every slope at its gentlest.
        gentlest = float(torch.linalg.eigvals(loop.with_slopes(loop.flattest)).abs().max())
        rate = min(response.rate, 1 - gentlest) if gentlest < 1 else response.rate
        self._stretch = torch.ones(n + len(loop.flattest), dtype=torch.float64)
        self._stretch[:n] = (2 * rate) ** -0.5

        self._turn = torch.zeros(n, n, dtype=torch.float64, requires_grad=True)
        self._logs = torch.zeros(len(loop.flattest), dtype=torch.float64, requires_grad=True)
        self.renew_certificate()

    def renew_certificate(self) -> None:
        """Fit one to the present weights, from the Lyapunov function of the loop with each slope at its middle."""
        with torch.no_grad():
            fixed, n = self._loop(), self._loop.n_states
            middle = fixed[0, :n, :n].numpy()
            growth = max(1, np.abs(np.linalg.eigvals(middle)).max() * math.exp(self._response.rate / 2))
            energy = solve_discrete_lyapunov(middle.T / growth, np.eye(n))
            self._frame = torch.linalg.cholesky(torch.from_numpy(energy + energy.T), upper=True)
            self._turn.zero_()
            self._balance()

        def loss() -> Tensor:
            return _barrier(self._slack(fixed)).log1p() + _LEAST_DAMPING * self._turn.square().sum()

        variables = [self._turn, self._logs]
        _minimise(loss, variables, np.ones(sum(each.numel() for each in variables)), _FITTING_STEPS)

    @torch.no_grad()
    def _balance(self) -> None:
        """Osborne's iteration: scale each nonlinearity so that its row and its column are alike in size."""
        n = self._loop.n_states
        squares = (self._scaled(self._loop()) * self._stretch[:, None] * self._stretch).square().mean(dim=0)
        for _ in range(_BALANCINGS):
            rows, columns = squares.sum(dim=1), squares.sum(dim=0)
            factors = torch.where((rows > 0) & (columns > 0), columns / rows, 1) ** 0.25
            factors[:n] = 1
            squares = squares * factors[:, None] / factors
            self._logs += factors[n:].log() / 2

    def _root(self) -> Tensor:
        return (self._turn.triu(1) + torch.diag(self._turn.diagonal().exp())) @ self._frame

    def _scaled(self, matrices: Tensor) -> Tensor:
        scaling = torch.block_diag(self._root(), torch.diag(self._logs.exp()))
        return torch.linalg.solve_triangular(scaling, scaling @ matrices, upper=True, left=False)

    def _slack(self, matrices: Tensor) -> Tensor:
        """M at each corner, with the states' part relative to the loop's rate of decay."""
        scaled = self._scaled(matrices)
        return (torch.eye(scaled.shape[1]) - scaled.mT @ scaled) * self._stretch[:, None] * self._stretch

    @torch.no_grad()
    def margin(self) -> float:
        return float(torch.linalg.eigvalsh(self._slack(self._loop())).min())

    @torch.no_grad()
    def height(self) -> float:
        """The barrier's value."""
        return float(_barrier(self._slack(self._loop())))

    def descend(self, weight: float, steps: int) -> bool:
        """One round, which is undone unless simulation confirms its gain. The damping is Levenberg's."""
        variables, near = [*self._recentred(), *self._weights], self._response.errors_near(self._policy, self._runs)
        start, before = [each.detach().clone() for each in variables], self.height() + self.change**2 / weight
        sizes = [max(float(each.square().mean().sqrt()), _SMALLEST_WEIGHT) for each in start[2:]]

        def errors() -> Tensor:
            moves = [(now - old) / size for now, old, size in zip(self._weights, start[2:], sizes, strict=True)]
            step = torch.cat([move.flatten() for move in (self._turn, *moves)])
            return torch.cat([near() / math.sqrt(weight), step * math.sqrt(self._damping * before)])

        def loss() -> Tensor:
            return _barrier(self._slack(self._loop())) + errors().square().sum()

        predicted = _minimise(loss, variables, self._curvatures(variables, errors()).rsqrt().numpy(), steps)
        runs = self._response.run(self._policy)
        change = self._response.change(runs)
        gain = before - self.height() - change**2 / weight
        hoped = before - predicted
        factor = 1 / 3 if gain > 0.75 * hoped else 1 if gain > 0.25 * hoped else 10
        self._damping = max(factor * self._damping, _LEAST_DAMPING)
        if gain > 0:
            self._runs, self.change = runs, change
        else:
            with torch.no_grad():
                for each, old in zip(variables, start, strict=True):
                    each.copy_(old)
        return gain > 0

    @torch.no_grad()
    def _recentred(self) -> list[Tensor]:
        """The certificate's variables, in coordinates that make V's level sets balls."""
        self._frame = self._root()
        return [self._turn.zero_(), self._logs]

    def _curvatures(self, variables: list[Tensor], errors: Tensor) -> Tensor:
        """The diagonal of the loss's Gauss-Newton matrix, from random probes. It sets each variable's unit."""
        slack = self._slack(self._loop())
        values, vectors = torch.linalg.eigh(slack.detach())
        vectors = vectors * values.clamp(min=2 * MARGIN).rsqrt()[:, None]
        residuals = torch.cat([(vectors.mT @ slack @ vectors).flatten(), errors * math.sqrt(2)])
        probes = (_gradient(residuals @ torch.randn_like(residuals), variables, keep=True) for _ in range(_PROBES))
        return 1 + torch.stack(list(probes)).square().mean(dim=0)


def _barrier(slack: Tensor) -> Tensor:
    if not slack.isfinite().all():
        return slack.sum() * math.nan
    values = torch.linalg.eigvalsh(slack)
    short = (1 - values / (2 * MARGIN)).clamp(min=0)
    # Adding the eigenvalue itself puts the least at 1, so that a margin which is ample earns nothing more.
    safe = values.clamp(min=2 * MARGIN, max=1)
    return (safe - 1 - safe.log() + (1 - 2 * MARGIN) * short + short.square() / 2).sum()


def _gradient(value: Tensor, variables: list[Tensor], keep: bool = False) -> Tensor:
    parts = torch.autograd.grad(value, variables, retain_graph=keep, materialize_grads=True)
    return torch.cat([part.flatten().double() for part in parts])


def _minimise(loss: Callable[[], Tensor], variables: list[Tensor], units: Floats, steps: int) -> float:
    """The least loss that L-BFGS finds. Its point is left in the variables, also on Ctrl-C."""
    start = torch.cat([each.detach().flatten().double() for each in variables]).numpy()
    best, least = np.zeros(len(start)), math.inf

    @torch.no_grad()
    def store(point: Floats) -> None:
        parts = torch.from_numpy(start + units * point).split([each.numel() for each in variables])
        for each, part in zip(variables, parts, strict=True):
            each.copy_(part.view_as(each))

    def evaluate(point: Floats) -> tuple[float, Floats]:
        nonlocal best, least
        store(point)
        value = loss()
        height, slopes = float(value.detach()), units * _gradient(value, variables).numpy()
        if not np.isfinite([height, *slopes]).all():
            return 2 * least + 1, np.zeros(len(point))
        if height < least:
            best, least = point.copy(), height
        return height, slopes

    try:
        minimize(
            evaluate, best, jac=True, method="L-BFGS-B", options={"maxfun": steps, "maxcor": _MEMORY, "ftol": 1e-6}
        )
    finally:
        store(best)
    return least
